//! Splits a template into the JSON that is sent unchanged and the strings that are MiniJinja.

use std::sync::LazyLock;

use indexmap::IndexMap;
use minijinja::{
    machinery::{self, Token, ast::Stmt},
    syntax::SyntaxConfig,
};
use serde_json::{Value, value::RawValue};

use crate::model::{
    error::{Error, Result},
    template::Template,
};

const MOST_BYTES: usize = 16 << 10;
const MOST_NESTING: usize = 32;
// MiniJinja's parser recurses on each of these, and does not always limit its depth.
const MOST_TOKENS_IN_A_TAG: usize = 256;
const MOST_BRACKETS: usize = 12;
const MOST_BRANCHES: usize = 64;

static SYNTAX: LazyLock<SyntaxConfig> =
    LazyLock::new(|| SyntaxConfig::builder().keep_trailing_newline(true).build().unwrap_or_default());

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
    if json.len() > MOST_BYTES {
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
    if depth > MOST_NESTING {
        return Err(Error::invalid("template", format!("the template is nested more than {MOST_NESTING} deep")));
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

/// An error in a template's string, with its byte offset.
pub struct Fault {
    pub offset: usize,
    pub cause: String,
}

impl Fault {
    pub fn in_string(self, place: &str, source: &str) -> Error {
        let before = &source[..source.floor_char_boundary(self.offset)];
        let (line, column) = (before.split('\n').count(), before.chars().rev().take_while(|c| *c != '\n').count() + 1);
        Error::invalid(place, format!("{place}, line {line}, column {column}: {:.300}", self.cause))
    }
}

impl From<minijinja::Error> for Fault {
    fn from(error: minijinja::Error) -> Self {
        let cause =
            error.detail().map_or_else(|| error.kind().to_string(), |detail| format!("{}: {detail}", error.kind()));
        Self { offset: error.range().map_or(0, |range| range.start), cause }
    }
}

pub fn parse(source: &str) -> Result<Stmt<'_>, Fault> {
    let (mut tokens, mut brackets, mut branches, mut previous_starts_block) = (0, 0_usize, 0_usize, false);
    // A bad token is skipped here, because the parser reports it with its position.
    for (token, span) in machinery::tokenize(source, false, SYNTAX.clone()).map_while(Result::ok) {
        tokens += 1;
        match token {
            Token::VariableStart | Token::BlockStart => tokens = 0,
            Token::BracketOpen | Token::ParenOpen | Token::BraceOpen => brackets += 1,
            Token::BracketClose | Token::ParenClose | Token::BraceClose => brackets = brackets.saturating_sub(1),
            Token::Ident(word) if previous_starts_block && word.starts_with("end") => {
                branches = branches.saturating_sub(1)
            }
            Token::Ident("if" | "elif" | "for" | "with") if previous_starts_block => branches += 1,
            _ => {}
        }
        previous_starts_block = matches!(token, Token::BlockStart);
        if tokens > MOST_TOKENS_IN_A_TAG || brackets > MOST_BRACKETS || branches > MOST_BRANCHES {
            return Err(Fault { offset: span.start_offset as usize, cause: TOO_DEEP.into() });
        }
    }
    Ok(machinery::parse(source, "template", SYNTAX.clone())?)
}

pub const TOO_DEEP: &str = "this is too long or too deeply nested; split it up";
