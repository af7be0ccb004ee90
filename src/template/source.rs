//! Splits a template into the JSON that is sent unchanged and the strings that are MiniJinja.

use indexmap::IndexMap;
use serde_json::{Value, value::RawValue};

use crate::model::{
    error::{Error, Result},
    hook::template::Template,
};

const MAX_BYTES: usize = 16 << 10;
const MAX_NESTING: usize = 32;
pub const FOR: &str = "$for";
pub const DO: &str = "$do";
/// What stands before the text of `$for` in the source of a `Piece::LoopStart`.
pub const LOOP_PREFIX: &str = "{% for ";

pub enum Piece {
    Json(String),
    /// `place` is like `template.items[0].title`.
    Jinja {
        place: String,
        source: String,
    },
    /// Like `Jinja`, but it writes nothing if it is one expression that finds nothing.
    Optional {
        place: String,
        source: String,
    },
    /// The pieces up to the matching `LoopEnd` are written once for each item. `source` is a loop with an empty body.
    LoopStart {
        place: String,
        source: String,
    },
    LoopEnd,
}

/// The loop and the body of an object that stands for a list.
pub fn as_loop<'a>(members: &IndexMap<String, &'a RawValue>) -> Option<(String, &'a RawValue)> {
    let (each, body) = members.get(FOR).zip(members.get(DO)).filter(|_| members.len() == 2)?;
    Some((serde_json::from_str(each.get()).ok()?, body))
}

pub fn has_tags(text: &str) -> bool {
    ["{{", "{%", "{#"].iter().any(|start| text.contains(start))
}

pub fn pieces(template: &Template) -> Result<Vec<Piece>> {
    pieces_at("template", template)
}

/// `place` is what errors call the template.
pub fn pieces_at(place: &str, template: &Template) -> Result<Vec<Piece>> {
    let json = template.json();
    if json.len() > MAX_BYTES {
        return Err(Error::invalid(place, format!("the template is {} bytes long; the limit is 16 KiB", json.len())));
    }
    let mut pieces = Vec::new();
    split(json, place.into(), 0, &mut pieces)?;
    Ok(pieces)
}

fn split(json: &str, place: String, depth: usize, pieces: &mut Vec<Piece>) -> Result<()> {
    let unreadable =
        |error: serde_json::Error| Error::invalid(&place, format!("not JSON that everyone can read: {error}"));
    if depth > MAX_NESTING {
        return Err(Error::invalid("template", format!("the template is nested more than {MAX_NESTING} deep")));
    }
    if json.starts_with('{') {
        let members: IndexMap<String, &RawValue> = serde_json::from_str(json).map_err(unreadable)?;
        if let Some((each, body)) = as_loop(&members) {
            let source = format!("{LOOP_PREFIX}{each} %}}{{% endfor %}}");
            add_json("[", pieces);
            pieces.push(Piece::LoopStart { place: format!("{place:.200}.{FOR}"), source });
            split(body.get(), format!("{place}.{DO}"), depth + 1, pieces)?;
            pieces.push(Piece::LoopEnd);
            add_json("]", pieces);
            return Ok(());
        }
        add_json("{", pieces);
        for (index, (name, value)) in members.iter().enumerate() {
            add_json(&format!("{}{}:", if index == 0 { "" } else { "," }, Value::from(name.as_str())), pieces);
            split(value.get(), format!("{place}.{name:.40}"), depth + 1, pieces)?;
        }
        add_json("}", pieces);
    } else if json.starts_with('[') {
        let elements: Vec<&RawValue> = serde_json::from_str(json).map_err(unreadable)?;
        add_json("[", pieces);
        for (index, element) in elements.iter().enumerate() {
            add_json(if index == 0 { "" } else { "," }, pieces);
            split(element.get(), format!("{place}[{index}]"), depth + 1, pieces)?;
        }
        add_json("]", pieces);
    } else {
        match serde_json::from_str(json).map_err(unreadable)? {
            Value::String(source) if has_tags(&source) => {
                pieces.push(Piece::Jinja { place: format!("{place:.200}"), source });
            }
            _ => add_json(json, pieces),
        }
    }
    Ok(())
}

fn add_json(json: &str, pieces: &mut Vec<Piece>) {
    match pieces.last_mut() {
        Some(Piece::Json(last)) => last.push_str(json),
        _ => pieces.push(Piece::Json(json.into())),
    }
}
