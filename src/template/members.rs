//! The templates of one version's `set`. They become one program, so together they are bounded as one template is.

use std::sync::Arc;

use bytes::Bytes;
use minijinja::{Value, value::Object};

use super::{
    data::{self, ParsedCount},
    mistakes::{self, Mistake},
    output::Marking,
    rendering,
    source::{self, LOOP_PREFIX, Piece},
    syntax_tree::Program,
};
use crate::model::{
    error::{Error, Result},
    hook::template::Template,
};

/// The variable with each template's elements. A template that reads it is refused, like any unknown name.
const ELEMENTS: &str = "elements";
const VARIABLES: [&str; 3] = ["data", "range", "dict"];

pub struct MemberTemplate<'a> {
    /// What errors call it.
    pub place: String,
    pub template: &'a Template,
    /// It is rendered once for each element of an array, which it sees as `item`.
    pub has_item: bool,
}

impl MemberTemplate<'_> {
    /// Refuses a template that can never work. Returns whether rendering it is quick.
    fn check(&self) -> Result<bool> {
        let (_, mut usage) = Program::compile(source::pieces_at(&self.place, self.template)?, Marking::Off)?;
        let is_known = |name: &str| VARIABLES.contains(&name) || (name == "item" && self.has_item);
        if let Some((name, _)) = usage.reads.drain(..).find(|(name, _)| !is_known(name)) {
            let known = "it sees the newer `data`, and `item` if its pointer has a `*`";
            return Err(Error::invalid(&self.place, format!("the template reads `{name:.60}`, but {known}")));
        }
        match mistakes::find(self.template, &usage).into_iter().next() {
            Some(Mistake::Certain(message)) => Err(Error::invalid(&self.place, message)),
            _ => Ok(usage.passes.is_some()),
        }
    }

    /// Writes a list with an entry for each rendering. An entry is a list of the value, or empty if there is none.
    fn pieces(&self, index: usize) -> Result<Vec<Piece>> {
        let mut value = source::pieces_at(&self.place, self.template)?;
        if let [Piece::Jinja { place, source }] = &value[..] {
            value = vec![Piece::Optional { place: place.clone(), source: source.clone() }];
        }
        let source = format!("{LOOP_PREFIX}item in {ELEMENTS}[{index}] %}}{{% endfor %}}");
        let mut pieces = vec![Piece::Json(if index == 0 { "[" } else { ",[" }.into())];
        pieces.extend([Piece::LoopStart { place: self.place.clone(), source }, Piece::Json("[".into())]);
        pieces.extend(value);
        pieces.extend([Piece::Json("]".into()), Piece::LoopEnd, Piece::Json("]".into())]);
        Ok(pieces)
    }
}

pub struct MemberValues {
    program: Program,
    /// No template has a loop of its own, or anything else whose work only the fuel bounds.
    pub is_quick: bool,
}

impl MemberValues {
    pub fn new(templates: &[MemberTemplate<'_>]) -> Result<Self> {
        let mut is_quick = true;
        let mut pieces = vec![Piece::Json("[".into())];
        for (index, template) in templates.iter().enumerate() {
            is_quick &= template.check()?;
            pieces.extend(template.pieces(index)?);
        }
        pieces.push(Piece::Json("]".into()));
        Ok(Self { program: Program::compile(pieces, Marking::Off)?.0, is_quick })
    }

    /// Renders each template once for each of its `items`, which lie within `data`. Returns the JSON of a list with an
    /// entry for each template, as `MemberTemplate::pieces` describes it; or an error message.
    pub fn render(&self, data: &Bytes, items: &[Vec<&str>]) -> Result<String, String> {
        let parsed_count = ParsedCount::default();
        let value = |json: &str| data::part(data, json, &parsed_count);
        let list = |items: &Vec<&str>| Value::from(items.iter().map(|item| value(item)).collect::<Vec<_>>());
        let variables = MemberVariables {
            data: value(str::from_utf8(data).map_err(|error| error.to_string())?),
            elements: items.iter().map(list).collect::<Vec<_>>().into(),
        };
        rendering::run(&self.program, Value::from_object(variables), &parsed_count)
    }
}

#[derive(Debug)]
struct MemberVariables {
    data: Value,
    elements: Value,
}

impl Object for MemberVariables {
    fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
        self.get_value_by_str(key.as_str()?)
    }

    fn get_value_by_str(self: &Arc<Self>, key: &str) -> Option<Value> {
        match key {
            "data" => Some(self.data.clone()),
            ELEMENTS => Some(self.elements.clone()),
            _ => None,
        }
    }
}
