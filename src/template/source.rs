//! Splits a template into the JSON that is sent unchanged and the strings that are MiniJinja.

use indexmap::IndexMap;
use serde_json::{Value, value::RawValue};

use crate::model::{
    error::{Error, Result},
    hook::template::Template,
};

const MAX_BYTES: usize = 16 << 10;
const MAX_NESTING: usize = 32;
pub enum Piece {
    Json(String),
    /// `place` is like `template.items[0].title`.
    Jinja {
        place: String,
        source: String,
    },
}

pub fn pieces(template: &Template) -> Result<Vec<Piece>> {
    let json = template.json();
    if json.len() > MAX_BYTES {
        return Err(Error::invalid(
            "template",
            format!("the template is {} bytes long; the limit is 16 KiB", json.len()),
        ));
    }
    let mut pieces = Vec::new();
    split(json, "template".into(), 0, &mut pieces)?;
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
            Value::String(source) if ["{{", "{%", "{#"].iter().any(|start| source.contains(start)) => {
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
