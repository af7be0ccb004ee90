//! Stops a validation that takes too many steps, or too much time, memory or stack.
//!
//! The library has no such limits. But it reads the data only through a trait, so `Node` charges for every read, and
//! unwinds when the allowance is used up.

use std::{
    borrow::Cow,
    cell::RefCell,
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    time::{Duration, Instant},
};

use jsonschema::{
    JsonType,
    json::{self, Json, NodeIdentity, SerdeJson},
};
use serde_json::{Map, Number, Value};

const BASE_STEPS: usize = 200_000;
const STEPS_PER_BYTE: usize = 50;
const TEXT_BYTES_PER_STEP: usize = 16;
/// The library asks for a node's identity when it follows a `$ref`, and may then store a result.
const STEPS_PER_REFERENCE: usize = 4;
/// Steps do not count a pattern's backtracking, so there is a limit on time too.
const MAX_TIME: Duration = Duration::from_secs(2);
const MAX_TIME_TO_EXPLAIN: Duration = Duration::from_millis(500);
const CHARGES_PER_CLOCK_READING: u32 = 32;
/// A longer gap between two readings means that the process was not running.
const MAX_GAP: Duration = Duration::from_millis(250);
/// Half of a thread's stack.
const MAX_STACK_BYTES: usize = 1 << 20;
const MAX_FAULTS: usize = 500;
const BASE_FAULT_BYTES: usize = 4 << 20;
/// A fault under `anyOf` or `oneOf` holds a copy of its value.
const COPIES_OF_DATA: usize = 3;

#[derive(Clone, Copy)]
pub struct Allowance {
    steps: usize,
    time: Duration,
    fault_bytes: usize,
}

impl Allowance {
    pub fn to_check(size: usize) -> Self {
        Self { steps: BASE_STEPS + STEPS_PER_BYTE * size, time: MAX_TIME, fault_bytes: 0 }
    }

    pub fn to_explain(data: &Value, size: usize) -> Self {
        let fault_bytes = BASE_FAULT_BYTES + COPIES_OF_DATA * memory_of(data);
        Self { time: MAX_TIME_TO_EXPLAIN, fault_bytes, ..Self::to_check(size) }
    }
}

#[derive(derive_more::Display)]
pub enum Limit {
    #[display("is over the limit of {} steps and {} more for each byte", BASE_STEPS, STEPS_PER_BYTE)]
    Steps,
    #[display("is over the limit of {} seconds", MAX_TIME.as_secs())]
    Time,
    #[display("nests its rules beyond the limit of {} MiB of stack", MAX_STACK_BYTES >> 20)]
    Stack,
    #[display("finds more than {} faults, or too large ones", MAX_FAULTS)]
    Faults,
}

pub struct Exhausted {
    pub limit: Limit,
    /// The address of the deepest value in which a fault was found.
    pub deepest_fault: Option<usize>,
}

struct Meter {
    left: Allowance,
    faults: usize,
    charges: u32,
    clock_read_at: Instant,
    stack_start: usize,
    deepest_fault: Option<usize>,
    deepest_path_bytes: usize,
}

thread_local! {
    static METER: RefCell<Option<Meter>> = const { RefCell::new(None) };
}

/// Runs a validation of `Node`s.
pub fn run<T>(allowance: Allowance, validate: impl FnOnce() -> T) -> Result<T, Exhausted> {
    METER.set(Some(Meter {
        left: allowance,
        faults: 0,
        charges: 0,
        clock_read_at: Instant::now(),
        stack_start: stack_position(),
        deepest_fault: None,
        deepest_path_bytes: 0,
    }));
    let result = catch_unwind(AssertUnwindSafe(validate));
    let deepest_fault = METER.take().and_then(|meter| meter.deepest_fault);
    result.map_err(|cause| match cause.downcast() {
        Ok(limit) => Exhausted { limit: *limit, deepest_fault },
        Err(panic) => resume_unwind(panic),
    })
}

fn stack_position() -> usize {
    let local = 0_u8;
    std::ptr::from_ref(std::hint::black_box(&local)).addr()
}

impl Meter {
    fn charge_steps(&mut self, steps: usize) -> Result<(), Limit> {
        self.left.steps = self.left.steps.checked_sub(steps).ok_or(Limit::Steps)?;
        self.charges = self.charges.wrapping_add(1);
        if self.charges.is_multiple_of(CHARGES_PER_CLOCK_READING) {
            let now = Instant::now();
            let gap = now - std::mem::replace(&mut self.clock_read_at, now);
            self.left.time = self.left.time.checked_sub(gap.min(MAX_GAP)).ok_or(Limit::Time)?;
        }
        if self.stack_start.abs_diff(stack_position()) > MAX_STACK_BYTES { Err(Limit::Stack) } else { Ok(()) }
    }

    fn charge_fault(&mut self, node: Node<'_>) -> Result<(), Limit> {
        if node.path_bytes > self.deepest_path_bytes {
            self.deepest_path_bytes = node.path_bytes;
            self.deepest_fault = Some(address_of(node.value));
        }
        self.faults += 1;
        let bytes = node.path_bytes + memory_of(node.value);
        self.left.fault_bytes = self.left.fault_bytes.checked_sub(bytes).ok_or(Limit::Faults)?;
        if self.faults > MAX_FAULTS { Err(Limit::Faults) } else { Ok(()) }
    }
}

fn charge(how: impl FnOnce(&mut Meter) -> Result<(), Limit>) {
    if let Some(Err(limit)) = METER.with_borrow_mut(|meter| meter.as_mut().map(how)) {
        // Unlike `panic!`, this logs nothing.
        resume_unwind(Box::new(limit));
    }
}

fn charge_steps(steps: usize) {
    charge(|meter| meter.charge_steps(steps));
}

fn charge_text(text: &str) {
    charge_steps(1 + text.len() / TEXT_BYTES_PER_STEP);
}

/// For work that reads all of a value.
fn charge_whole(value: &Value) {
    charge_steps(memory_of(value) / size_of::<Value>());
}

fn memory_of(value: &Value) -> usize {
    let inside = match value {
        Value::String(text) => text.len(),
        Value::Array(items) => items.iter().map(memory_of).sum(),
        Value::Object(members) => members.iter().map(|(name, member)| name.len() + memory_of(member)).sum(),
        _ => 0,
    };
    size_of::<Value>() + inside
}

pub fn address_of(value: &Value) -> usize {
    std::ptr::from_ref(value).addr()
}

pub struct Metered;

impl Json for Metered {
    type Node<'a> = Node<'a>;
    type PreparedKey = String;
    type StringBuffer = ();

    const KEYS_PER_LOOKUP: usize = SerdeJson::KEYS_PER_LOOKUP;
    const ACYCLIC: bool = true;

    fn prepare_key(key: &str) -> String {
        key.to_owned()
    }

    fn with_string_node<T>((): &mut (), string: &str, use_node: impl FnOnce(Node<'_>) -> T) -> T {
        use_node(Node::root(&Value::from(string)))
    }
}

/// A part of the data, with about the length of the path to it, which each fault in it holds as text.
pub struct Located<'a, T: ?Sized> {
    value: &'a T,
    path_bytes: usize,
}

pub type Node<'a> = Located<'a, Value>;

impl<T: ?Sized> Copy for Located<'_, T> {}

impl<T: ?Sized> Clone for Located<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<'a> Node<'a> {
    pub fn root(value: &'a Value) -> Self {
        Self { value, path_bytes: 0 }
    }

    fn read(&self) -> &'a Value {
        charge_steps(1);
        self.value
    }
}

impl<'a> json::Node<'a, Metered> for Node<'a> {
    type Object = Located<'a, Map<String, Value>>;
    type Array = Located<'a, [Value]>;
    type Number = &'a Number;

    fn as_object(&self) -> Option<Self::Object> {
        Some(Located { value: self.read().as_object()?, path_bytes: self.path_bytes })
    }

    fn as_array(&self) -> Option<Self::Array> {
        Some(Located { value: self.read().as_array()?.as_slice(), path_bytes: self.path_bytes })
    }

    fn as_string(&self) -> Option<Cow<'a, str>> {
        charge_text(self.value.as_str().unwrap_or_default());
        self.value.as_str().map(Cow::from)
    }

    fn as_number(&self) -> Option<&'a Number> {
        self.read().as_number()
    }

    fn as_boolean(&self) -> Option<bool> {
        self.read().as_bool()
    }

    fn is_null(&self) -> bool {
        self.read().is_null()
    }

    fn json_type(&self) -> JsonType {
        json::Node::<SerdeJson>::json_type(&self.read())
    }

    fn equals_value(&self, expected: &Value) -> bool {
        charge_whole(expected);
        json::cmp::equal(self.value, expected)
    }

    /// With the other methods overridden, the library calls this only to report a fault.
    fn to_value(&self) -> Cow<'a, Value> {
        charge(|meter| meter.charge_fault(*self));
        Cow::Borrowed(self.value)
    }

    fn identity(&self) -> Option<NodeIdentity> {
        charge_steps(STEPS_PER_REFERENCE);
        Some(NodeIdentity::new(address_of(self.value)))
    }
}

impl<'a> json::Object<'a, Metered> for Located<'a, Map<String, Value>> {
    type Node = Node<'a>;
    type MemberName = &'a str;
    type MembersIter = Children<serde_json::map::Iter<'a>>;

    fn len(&self) -> usize {
        self.value.len()
    }

    fn get(&self, name: &String) -> Option<Node<'a>> {
        let value = json::Object::<SerdeJson>::get(&self.value, name);
        charge_text(name);
        Some(Node { value: value?, path_bytes: self.path_bytes + 1 + name.len() })
    }

    fn members(&self) -> Self::MembersIter {
        Children { rest: self.value.iter(), path_bytes: self.path_bytes }
    }
}

impl<'a> json::Array<'a, Metered> for Located<'a, [Value]> {
    type Node = Node<'a>;
    type ElementsIter = Children<std::slice::Iter<'a, Value>>;

    fn len(&self) -> usize {
        self.value.len()
    }

    fn elements(&self) -> Self::ElementsIter {
        Children { rest: self.value.iter(), path_bytes: self.path_bytes }
    }

    fn is_unique(&self) -> bool {
        self.value.iter().for_each(charge_whole);
        json::unique::is_unique(self.value)
    }
}

pub struct Children<Rest> {
    rest: Rest,
    path_bytes: usize,
}

impl<'a> Iterator for Children<serde_json::map::Iter<'a>> {
    type Item = (&'a str, Node<'a>);

    fn next(&mut self) -> Option<Self::Item> {
        let (name, value) = self.rest.next()?;
        charge_text(name);
        Some((name, Node { value, path_bytes: self.path_bytes + 1 + name.len() }))
    }
}

impl<'a> Iterator for Children<std::slice::Iter<'a, Value>> {
    type Item = Node<'a>;

    fn next(&mut self) -> Option<Node<'a>> {
        charge_steps(1);
        Some(Node { value: self.rest.next()?, path_bytes: self.path_bytes + "/0".len() })
    }
}
