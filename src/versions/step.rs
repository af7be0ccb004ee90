//! Makes one version's `data` from the next newer one's.
//!
//! It splits only the objects and arrays that a pointer goes through, so all else is copied token for token.

use std::{borrow::Cow, fmt, slice};

use bytes::Bytes;
use indexmap::IndexMap;
use serde::{
    Deserializer,
    de::{MapAccess, Visitor},
};
use serde_json::{Value, value::RawValue};

use super::pointers::{self, Rule};
use crate::{
    model::{
        error::{Error, Result, quoted},
        event::version::Version,
    },
    template::{MAX_PARSED_VALUES, MemberTemplate, MemberValues},
};

/// Stands in for `item` where a pointer has no `*`.
const NO_ITEM: &str = "null";

pub struct Step {
    rules: Rule,
    values: MemberValues,
    template_count: usize,
}

impl Step {
    /// An error names its place within the version.
    pub fn new(version: &Version) -> Result<Self> {
        let mut rules = Rule::Named(IndexMap::new());
        let mut add = |place: &str, pointer: &str, rule: Rule| {
            let segments = pointers::segments(pointer).map_err(|message| Error::invalid(place, message))?;
            rules.insert(&segments, rule).map_err(|message| Error::invalid(place, message))?;
            Ok::<_, Error>(segments)
        };
        let mut templates = Vec::new();
        for (index, (pointer, template)) in version.set.iter().enumerate() {
            let place = format!("set[{}]", quoted(pointer));
            let has_item = pointers::has_item(&add(&place, pointer, Rule::Set(index))?);
            templates.push(MemberTemplate { place, template, has_item });
        }
        for (index, pointer) in version.remove.iter().enumerate() {
            add(&format!("remove[{index}]"), pointer, Rule::Remove)?;
        }
        Ok(Self { rules, values: MemberValues::new(&templates)?, template_count: templates.len() })
    }

    pub fn is_quick(&self) -> bool {
        self.values.is_quick
    }

    pub fn apply(&self, data: &Bytes) -> Result<Bytes, String> {
        let text = str::from_utf8(data).map_err(|error| error.to_string())?;
        let mut planner = Planner { items: vec![Vec::new(); self.template_count], parsed: 0 };
        let plan = planner.plan(&self.rules, "data", Some(text), NO_ITEM)?;
        let rendered = self.values.render(data, &planner.items)?;
        let values: Vec<Vec<Vec<&RawValue>>> = serde_json::from_str(&rendered).map_err(|error| error.to_string())?;
        let mut writer = Writer {
            values: values.iter().map(|of_template| of_template.iter()).collect(),
            written: String::with_capacity(text.len() + rendered.len()),
        };
        writer.write(&plan);
        Ok(writer.written.into())
    }
}

/// A part of the older `data`, before the templates have been rendered.
enum Part<'a> {
    Absent,
    Kept(&'a str),
    /// The next value of the template with this index.
    Rendered(usize),
    /// Each member has its name as JSON. A new object is left out if it stays empty.
    Object {
        members: Vec<(Cow<'a, str>, Part<'a>)>,
        is_new: bool,
    },
    Array(Vec<Part<'a>>),
}

struct Planner<'a> {
    /// For each template, the `item` of each value that is needed.
    items: Vec<Vec<&'a str>>,
    parsed: usize,
}

impl<'a> Planner<'a> {
    /// `json` is the newer value of the member `name`, if it has one.
    fn plan(&mut self, rule: &Rule, name: &str, json: Option<&'a str>, item: &'a str) -> Result<Part<'a>, String> {
        let is_index = |name: &String| name.parse::<usize>().is_ok();
        match (rule, json) {
            (Rule::Set(template), _) => {
                self.items[*template].push(item);
                Ok(Part::Rendered(*template))
            }
            (Rule::Remove, _) | (Rule::EachElement(_), None) => Ok(Part::Absent),
            (Rule::Named(named), None) if named.keys().any(is_index) => Ok(Part::Absent),
            (Rule::Named(named), None) => Ok(Part::Object { members: self.members(named, "{}", item)?, is_new: true }),
            (Rule::Named(named), Some(json)) if json.starts_with('{') => {
                Ok(Part::Object { members: self.members(named, json, item)?, is_new: false })
            }
            (Rule::Named(named), Some(json)) if json.starts_with('[') && named.keys().all(is_index) => {
                let elements = self.elements(json)?.enumerate();
                let plan = |(index, element): (usize, &'a str)| match named.get(itoa::Buffer::new().format(index)) {
                    Some(rule) => self.plan(rule, name, Some(element), item),
                    None => Ok(Part::Kept(element)),
                };
                elements.map(plan).collect::<Result<_, _>>().map(Part::Array)
            }
            (Rule::EachElement(each), Some(json)) if json.starts_with('[') => {
                let parts = self.elements(json)?.map(|element| self.plan(each, name, Some(element), element));
                parts.collect::<Result<_, _>>().map(Part::Array)
            }
            (_, Some(json)) if json == "null" || !rule.sets_anything() => Ok(Part::Kept(json)),
            (Rule::Named(_), Some(_)) => Err(format!("`set` needs an object at {}", quoted(name))),
            (Rule::EachElement(_), Some(_)) => Err(format!("`set` needs an array at {}", quoted(name))),
        }
    }

    /// Members keep their places, and new ones come last.
    fn members(
        &mut self,
        named: &IndexMap<String, Rule>,
        json: &'a str,
        item: &'a str,
    ) -> Result<Vec<(Cow<'a, str>, Part<'a>)>, String> {
        let found = serde_json::Deserializer::from_str(json).deserialize_map(RawMembers);
        let found = found.map_err(|error| error.to_string())?;
        self.count(found.len() + named.len())?;
        let mut is_met = vec![false; named.len()];
        let mut members = Vec::with_capacity(found.len() + named.len());
        for (key, value) in found {
            let part = match named.get_full(&*name_in(key)) {
                Some((index, name, rule)) => {
                    is_met[index] = true;
                    self.plan(rule, name, Some(value), item)?
                }
                None => Part::Kept(value),
            };
            members.push((key.into(), part));
        }
        for ((name, rule), _) in named.iter().zip(is_met).filter(|(_, is_met)| !is_met) {
            members.push((Value::from(name.as_str()).to_string().into(), self.plan(rule, name, None, item)?));
        }
        Ok(members)
    }

    fn elements(&mut self, json: &'a str) -> Result<impl Iterator<Item = &'a str> + use<'a>, String> {
        let elements: Vec<&RawValue> = serde_json::from_str(json).map_err(|error| error.to_string())?;
        self.count(elements.len())?;
        Ok(elements.into_iter().map(RawValue::get))
    }

    fn count(&mut self, values: usize) -> Result<(), String> {
        self.parsed += values;
        if self.parsed > MAX_PARSED_VALUES {
            return Err(format!("its pointers go through more than {MAX_PARSED_VALUES} values of the event"));
        }
        Ok(())
    }
}

/// The text of a JSON string.
fn name_in(key: &str) -> Cow<'_, str> {
    if key.contains('\\') {
        serde_json::from_str::<String>(key).unwrap_or_default().into()
    } else {
        key.trim_matches('"').into()
    }
}

/// Reads an object's names and values as they are written, repeats included.
struct RawMembers;

impl<'de> Visitor<'de> for RawMembers {
    type Value = Vec<(&'de str, &'de str)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut members = Vec::new();
        while let Some((key, value)) = map.next_entry::<&RawValue, &RawValue>()? {
            members.push((key.get(), value.get()));
        }
        Ok(members)
    }
}

/// Writes the parts in the order in which they were planned, which is that of each template's values.
struct Writer<'a> {
    values: Vec<slice::Iter<'a, Vec<&'a RawValue>>>,
    written: String,
}

impl Writer<'_> {
    /// Returns false if the part is to be left out. The caller then takes back what was written for it.
    fn write(&mut self, part: &Part<'_>) -> bool {
        match part {
            Part::Absent => return false,
            Part::Kept(json) => self.written.push_str(json),
            Part::Rendered(template) => match self.values[*template].next().and_then(|value| value.first()) {
                Some(value) => self.written.push_str(value.get()),
                None => return false,
            },
            Part::Object { members, is_new } => {
                let has_any = self.list('{', members.iter().map(|(key, part)| (Some(&**key), part)), '}');
                return has_any || !is_new;
            }
            Part::Array(elements) => {
                self.list('[', elements.iter().map(|part| (None, part)), ']');
            }
        }
        true
    }

    /// Returns whether anything stands between the brackets.
    fn list<'p>(
        &mut self,
        open: char,
        parts: impl Iterator<Item = (Option<&'p str>, &'p Part<'p>)>,
        close: char,
    ) -> bool {
        self.written.push(open);
        let mut has_any = false;
        for (key, part) in parts {
            let start = self.written.len();
            self.written.extend(has_any.then_some(','));
            self.written.extend(key.into_iter().flat_map(|key| [key, ":"]));
            if self.write(part) {
                has_any = true;
            } else {
                self.written.truncate(start);
            }
        }
        self.written.push(close);
        has_any
    }
}
