//! A JSON or YAML file as a tree in which numbers keep their spelling.

use anyhow::{Context, ensure};
use indexmap::IndexMap;
use serde::{Serialize, Serializer, ser::Error};
use serde_json::value::RawValue;

/// As deep as the server reads.
pub const MAX_DEPTH: usize = 128;

#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub enum Node {
    Null,
    Bool(bool),
    Number(Box<RawValue>),
    Text(String),
    List(Vec<Node>),
    Map(IndexMap<String, Node>),
    Ambiguous(Ambiguous),
}

/// Such as `01234` in YAML, which would lose its zero as a number. It is an error only in the parts of a file that are used.
#[derive(Clone, Debug)]
pub struct Ambiguous {
    pub text: String,
    pub line: usize,
}

impl Serialize for Ambiguous {
    fn serialize<S: Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
        let Self { text, line } = self;
        Err(S::Error::custom(format!(
            "line {line}: {text:.80} may be text or a number; put it in quotes, or write the number as JSON does"
        )))
    }
}

impl Node {
    pub fn from_json(json: &str) -> anyhow::Result<Self> {
        Self::nested(serde_json::from_str(json)?, 0)
    }

    fn nested(raw: &RawValue, depth: usize) -> anyhow::Result<Self> {
        ensure!(depth < MAX_DEPTH, "it is nested more than {MAX_DEPTH} deep");
        let json = raw.get();
        Ok(match json.bytes().next().context("it is empty")? {
            b'{' => {
                let members: IndexMap<String, &RawValue> = serde_json::from_str(json)?;
                let members = members.into_iter().map(|(name, raw)| Ok((name, Self::nested(raw, depth + 1)?)));
                Self::Map(members.collect::<anyhow::Result<_>>()?)
            }
            b'[' => {
                let elements: Vec<&RawValue> = serde_json::from_str(json)?;
                Self::List(elements.into_iter().map(|raw| Self::nested(raw, depth + 1)).collect::<anyhow::Result<_>>()?)
            }
            b'"' => Self::Text(serde_json::from_str(json)?),
            b'n' => Self::Null,
            b't' | b'f' => Self::Bool(json == "true"),
            _ => Self::Number(raw.to_owned()),
        })
    }

    /// A member, or an element by its index.
    pub fn get(&self, step: &str) -> Option<&Self> {
        match self {
            Self::Map(members) => members.get(step),
            Self::List(elements) => elements.get(step.parse::<usize>().ok()?),
            _ => None,
        }
    }

    pub fn members(&self) -> impl Iterator<Item = (&String, &Self)> {
        let members = if let Self::Map(members) = self { Some(members) } else { None };
        members.into_iter().flatten()
    }

    /// A string, or a number as it was written.
    pub fn text(&self) -> Option<&str> {
        match self {
            Self::Text(text) | Self::Ambiguous(Ambiguous { text, .. }) => Some(text),
            Self::Number(number) => Some(number.get()),
            _ => None,
        }
    }
}
