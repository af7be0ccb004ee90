//! How two schemas differ, and whom each difference can harm.

#[cfg(test)]
mod cases;
mod shape;

use std::collections::{BTreeSet, HashSet, VecDeque};

use indexmap::IndexSet;
use serde_json::Value;

use self::shape::{Root, Shape, branch_beside_null, list, spelling};
use super::subschemas::below;

/// References can make two small schemas into very many pairs.
const MAX_STEPS: usize = 200_000;
const MAX_VALUES_SHOWN: usize = 5;

const LOWER_BOUNDS: [&str; 5] = ["minimum", "exclusiveMinimum", "minLength", "minItems", "minProperties"];
const UPPER_BOUNDS: [&str; 5] = ["maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties"];
const OTHER_LIMITS: [&str; 5] = ["pattern", "format", "multipleOf", "uniqueItems", "dependentRequired"];
/// A change in one of these may allow more, or less, or both. They apply to the value itself.
const OPAQUE_IN_PLACE: [&str; 7] = ["oneOf", "not", "if", "then", "else", "dependentSchemas", "dependencies"];
/// The same, for those that apply to its members or elements.
const OPAQUE_WITHIN: [&str; 9] = [
    "prefixItems",
    "additionalItems",
    "unevaluatedItems",
    "contains",
    "minContains",
    "maxContains",
    "patternProperties",
    "propertyNames",
    "unevaluatedProperties",
];
const OPAQUE_BY_NAME: [&str; 3] = ["dependentSchemas", "dependencies", "patternProperties"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Harm {
    Nobody,
    /// Data of the new schema may not fit the old one.
    Readers,
    /// Data of the old schema may not fit the new one.
    Publishers,
    Both,
    /// It cannot be told, as in a `oneOf`.
    Unknown,
}

impl Harm {
    fn of(is_wider: bool, is_narrower: bool) -> Self {
        match (is_wider, is_narrower) {
            (false, false) => Self::Nobody,
            (true, false) => Self::Readers,
            (false, true) => Self::Publishers,
            (true, true) => Self::Both,
        }
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Difference {
    pub harm: Harm,
    pub sentence: String,
}

impl Difference {
    /// The sentence, as the reason why a change is breaking.
    pub fn as_reason(&self) -> String {
        let doubt = " (hooklog cannot tell whether that is safe, so it counts as breaking)";
        format!("{}{}", self.sentence, if self.harm == Harm::Unknown { doubt } else { "" })
    }
}

/// What a conversion does to data of the new schema, as pointers in which `*` stands for an array's elements.
#[derive(Clone, Copy, Default)]
pub struct Edits<'a> {
    /// These members are not compared.
    pub set: &'a [&'a str],
    /// These count as absent.
    pub removed: &'a [&'a str],
}

pub fn differences(old: Option<&Value>, new: Option<&Value>, edits: Edits<'_>) -> Vec<Difference> {
    if old == new && edits.removed.is_empty() {
        return Vec::new();
    }
    let old = Root::of(old);
    let new = Root::of(new);
    let mut comparison = Comparison { edits, waiting: VecDeque::new(), found: IndexSet::new(), steps: 0 };
    let top = Place { pointer: String::new(), shown: "data".into(), doubt: None };
    comparison.queue(top.clone(), vec![&old.schema], vec![&new.schema]);
    let mut seen = HashSet::new();
    while let Some(pair) = comparison.waiting.pop_front() {
        if comparison.steps > MAX_STEPS {
            comparison.note(&top, Harm::Unknown, "has schemas too large to compare");
            break;
        }
        let before = Shape::of(&old, &pair.old);
        let after = Shape::of(&new, &pair.new);
        comparison.steps += before.parts.len() + after.parts.len();
        let addresses =
            |schemas: &[&Value]| schemas.iter().map(|schema| std::ptr::from_ref(*schema)).collect::<Vec<_>>();
        // Above an edited member, the same two schemas differ in other ways than elsewhere.
        let is_above_edit = pair.place.is_above(edits.set) || pair.place.is_above(edits.removed);
        let own_place = is_above_edit.then(|| pair.place.pointer.clone());
        if seen.insert((addresses(&pair.old), addresses(&pair.new), pair.place.doubt.is_some(), own_place)) {
            comparison.compare(&pair.place, &before, &after);
        }
    }
    comparison.found.into_iter().collect()
}

#[derive(Clone)]
struct Place {
    pointer: String,
    /// Such as `data.lines[].sku`.
    shown: String,
    /// Inside a keyword such as `oneOf`: the sentence that stands for any difference.
    doubt: Option<String>,
}

impl Place {
    fn inner(&self, step: &str, shown: &str) -> Self {
        Self {
            pointer: format!("{:.1000}", below(&self.pointer, step)),
            shown: format!("{:.200}", format!("{}{shown}", self.shown)),
            doubt: self.doubt.clone(),
        }
    }

    fn is_among(&self, pointers: &[&str]) -> bool {
        pointers.contains(&self.pointer.as_str())
    }

    fn is_above(&self, pointers: &[&str]) -> bool {
        pointers.iter().any(|pointer| pointer.strip_prefix(&self.pointer).is_some_and(|rest| rest.starts_with('/')))
    }

    fn doubting(&self, keyword: &str) -> Self {
        let own = || format!("`{}` has a change in `{keyword}`", self.shown);
        Self { doubt: Some(self.doubt.clone().unwrap_or_else(own)), ..self.clone() }
    }
}

struct Pair<'a> {
    place: Place,
    old: Vec<&'a Value>,
    new: Vec<&'a Value>,
}

struct Comparison<'a> {
    edits: Edits<'a>,
    /// Breadth first, so a definition with many uses is reported at its shortest path, and no schema fills the stack.
    waiting: VecDeque<Pair<'a>>,
    found: IndexSet<Difference>,
    steps: usize,
}

impl<'a> Comparison<'a> {
    fn queue(&mut self, place: Place, old: Vec<&'a Value>, new: Vec<&'a Value>) {
        self.steps += 1;
        if old.len() + new.len() > 0 && !place.is_among(self.edits.set) {
            self.waiting.push_back(Pair { place, old, new });
        }
    }

    fn note(&mut self, place: &Place, harm: Harm, predicate: &str) {
        self.found.insert(match &place.doubt {
            Some(doubt) => Difference { harm: Harm::Unknown, sentence: doubt.clone() },
            None => Difference { harm, sentence: format!("`{}` {predicate}", place.shown) },
        });
    }

    fn doubt(&mut self, place: &Place, keyword: &str) {
        self.note(&place.doubting(keyword), Harm::Unknown, "");
    }

    fn compare(&mut self, place: &Place, old: &Shape<'a>, new: &Shape<'a>) {
        if old.has_unknown_reference || new.has_unknown_reference {
            return self.note(place, Harm::Unknown, "has a `$ref` that is not a plain pointer");
        }
        let shared = self.compare_kinds(place, old, new);
        if shared.iter().all(|kind| *kind == "null") {
            return;
        }
        for keyword in LOWER_BOUNDS.into_iter().chain(UPPER_BOUNDS).chain(OTHER_LIMITS) {
            self.compare_limit(place, keyword, old, new);
        }
        if shared.contains("object") {
            self.compare_members(place, old, new);
        }
        if shared.contains("array") {
            self.compare_elements(place, old, new);
        }
        self.compare_alternatives(place, old, new);
        for keyword in OPAQUE_IN_PLACE.into_iter().chain(OPAQUE_WITHIN) {
            self.compare_opaque(place, keyword, old, new);
        }
    }

    /// Returns the kinds of value that both allow.
    fn compare_kinds(&mut self, place: &Place, old: &Shape<'a>, new: &Shape<'a>) -> shape::Kinds {
        let kinds = |shape: &Shape<'a>| {
            let mut kinds = shape.kinds();
            // `data` itself is always an object.
            kinds.retain(|kind| *kind == "object" || !place.pointer.is_empty());
            kinds
        };
        let before = kinds(old);
        let after = kinds(new);
        match (old.values(), new.values()) {
            (Some(old), Some(new)) => {
                if let Some(added) = listing(new.difference(&old)) {
                    self.note(place, Harm::Readers, &format!("may now be {added}"));
                }
                if let Some(removed) = listing(old.difference(&new)) {
                    self.note(place, Harm::Publishers, &format!("may no longer be {removed}"));
                }
            }
            (old_values, new_values) => {
                if before != after {
                    let harm = Harm::of(!after.is_subset(&before), !before.is_subset(&after));
                    self.note(
                        place,
                        harm,
                        &format!("was {}, and is now {}", old.in_words(&before), new.in_words(&after)),
                    );
                }
                if let Some(values) = listing(old_values.iter().flatten()) {
                    self.note(place, Harm::Readers, &format!("is no longer limited to {values}"));
                }
                if let Some(values) = listing(new_values.iter().flatten()) {
                    self.note(place, Harm::Publishers, &format!("is now limited to {values}"));
                }
            }
        }
        &before & &after
    }

    fn compare_limit(&mut self, place: &Place, keyword: &str, old: &Shape<'a>, new: &Shape<'a>) {
        let is_count = LOWER_BOUNDS.contains(&keyword) && !keyword.ends_with("inimum");
        let limits = |shape: &Shape<'a>| -> BTreeSet<String> {
            let all = shape.all(keyword).into_iter().map(spelling);
            all.filter(|limit| limit != "false" && !(is_count && limit == "0")).collect()
        };
        let before = limits(old);
        let after = limits(new);
        let number = |limits: &BTreeSet<String>| limits.first().filter(|_| limits.len() == 1)?.parse::<f64>().ok();
        let harm = match number(&before).zip(number(&after)).filter(|(old, new)| old != new) {
            Some((old, new)) if LOWER_BOUNDS.contains(&keyword) => Harm::of(new < old, new > old),
            Some((old, new)) if UPPER_BOUNDS.contains(&keyword) => Harm::of(new > old, new < old),
            _ => Harm::of(!before.is_subset(&after), !after.is_subset(&before)),
        };
        let predicate = match (listing(before.iter()), listing(after.iter())) {
            _ if harm == Harm::Nobody => return,
            (Some(old), Some(new)) => format!("had `{keyword}` {old}, and now has {new}"),
            (Some(old), None) => format!("no longer has `{keyword}` {old}"),
            (None, new) => format!("now has `{keyword}` {}", new.unwrap_or_default()),
        };
        self.note(place, harm, &predicate);
    }

    fn compare_members(&mut self, place: &Place, old: &Shape<'a>, new: &Shape<'a>) {
        let old_names = old.names();
        let new_names = new.names();
        let old_required = old.required();
        let new_required = new.required();
        for name in old_names.union(&new_names) {
            self.steps += old.parts.len() + new.parts.len();
            let member = place.inner(name, &format!(".{name}"));
            let was_there = old_names.contains(name);
            let is_there = new_names.contains(name) && !member.is_among(self.edits.removed);
            // A conversion makes the missing parents of what it sets.
            let is_set = member.is_among(self.edits.set) || (!is_there && member.is_above(self.edits.set));
            if is_set || !(was_there || is_there) {
                continue;
            }
            if !is_there {
                self.note(&member, Harm::Both, "is removed");
            } else if !was_there {
                self.compare_added(member, name, new_required.contains(name), old, new);
            } else {
                match (old_required.contains(name), new_required.contains(name)) {
                    (false, true) => self.note(&member, Harm::Publishers, "is now required"),
                    (true, false) => self.note(&member, Harm::Readers, "is no longer required"),
                    _ => {}
                }
                self.queue(member, old.member(name), new.member(name));
            }
        }
        match (old.is_closed(), new.is_closed()) {
            (false, true) => self.note(place, Harm::Publishers, "now refuses other members"),
            (true, false) => self.note(place, Harm::Readers, "now allows other members"),
            _ => self.queue(place.inner("*", ".*"), old.all("additionalProperties"), new.all("additionalProperties")),
        }
    }

    fn compare_added(&mut self, member: Place, name: &str, is_required: bool, old: &Shape<'a>, new: &Shape<'a>) {
        let harm = Harm::of(false, is_required);
        self.note(&member, harm, if is_required { "is new, and required" } else { "is new" });
        let says_something = |schema: &&Value| schema.as_object().is_some_and(|keywords| !keywords.is_empty());
        if old.is_closed() {
            self.note(&member, Harm::Readers, "does not fit the old schema, which refuses other members");
        } else if !old.all("patternProperties").is_empty() {
            self.doubt(&member, "patternProperties");
        } else if old.all("unevaluatedProperties").iter().any(says_something) {
            self.doubt(&member, "unevaluatedProperties");
        } else if old.member(name).iter().any(says_something) {
            self.queue(member, old.member(name), new.member(name));
        }
    }

    fn compare_elements(&mut self, place: &Place, old: &Shape<'a>, new: &Shape<'a>) {
        if old.all("items").into_iter().chain(new.all("items")).any(Value::is_array) {
            return self.compare_opaque(place, "items", old, new);
        }
        self.queue(place.inner("*", "[]"), old.all("items"), new.all("items"));
    }

    /// Unlike in `oneOf`, a branch of `anyOf` cannot make another's data unfit, so each is judged alone.
    fn compare_alternatives(&mut self, place: &Place, old: &Shape<'a>, new: &Shape<'a>) {
        let choices = |shape: &Shape<'a>| -> Vec<(bool, Vec<&'a Value>)> {
            let parts = shape.parts.iter().filter(|part| branch_beside_null(part.schema).is_none());
            let choices = parts.filter_map(|part| {
                let mut branches: Vec<_> = list(part.schema.get("anyOf")?).collect();
                branches.sort_by_key(|branch| branch["type"].as_str());
                Some((part.spares_null, branches))
            });
            choices.collect()
        };
        let before = choices(old);
        let after = choices(new);
        let outline = |(spares_null, branches): &(bool, Vec<&Value>)| (*spares_null, branches.len());
        if !before.iter().map(outline).eq(after.iter().map(outline)) {
            return self.doubt(place, "anyOf");
        }
        for ((_, old), (_, new)) in before.into_iter().zip(after) {
            old.into_iter().zip(new).for_each(|(old, new)| self.queue(place.clone(), vec![old], vec![new]));
        }
    }

    /// The keyword must hold the same schemas, but for notes such as `description`.
    fn compare_opaque(&mut self, place: &Place, keyword: &str, old: &Shape<'a>, new: &Shape<'a>) {
        let before = held_by(old, keyword);
        let after = held_by(new, keyword);
        if !before.iter().map(|(label, _)| label).eq(after.iter().map(|(label, _)| label)) {
            return self.doubt(place, keyword);
        }
        for ((_, old), (_, new)) in before.into_iter().zip(after) {
            let inside = place.doubting(keyword);
            let inside = if OPAQUE_IN_PLACE.contains(&keyword) { inside } else { inside.inner(keyword, "") };
            if old.is_object() && new.is_object() {
                self.queue(inside, vec![old], vec![new]);
            } else if old != new {
                self.doubt(place, keyword);
            }
        }
    }
}

/// Each value that the keyword holds, with a label that says where.
fn held_by<'a>(shape: &Shape<'a>, keyword: &str) -> Vec<(String, &'a Value)> {
    let mut held = Vec::new();
    for part in &shape.parts {
        let label = |step: &dyn std::fmt::Display| format!("{}/{step}", part.spares_null);
        match part.schema.get(keyword) {
            Some(Value::Array(list)) => held.extend(list.iter().enumerate().map(|(at, one)| (label(&at), one))),
            Some(Value::Object(named)) if OPAQUE_BY_NAME.contains(&keyword) => {
                held.extend(named.iter().map(|(name, one)| (label(name), one)));
            }
            one => held.extend(one.map(|one| (label(&""), one))),
        }
    }
    held
}

/// `None` if there are no values.
fn listing<'v>(mut values: impl Iterator<Item = &'v String>) -> Option<String> {
    let shown: Vec<String> = values.by_ref().take(MAX_VALUES_SHOWN).map(|value| format!("{value:.80}")).collect();
    let more = if values.next().is_some() { ", …" } else { "" };
    (!shown.is_empty()).then(|| shown.join(", ") + more)
}
