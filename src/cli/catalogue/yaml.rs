//! Reads YAML 1.2, in which `no` and `2027-01-01` are text.

use std::collections::HashMap;

use anyhow::{Context, anyhow, bail, ensure};
use indexmap::IndexMap;
use saphyr_parser::{Event, Parser, ScalarStyle, StrInput, Tag};
use serde_json::value::RawValue;

use super::document::{Ambiguous, MAX_DEPTH, Node};
use crate::model::{error::quoted, number::Number};

/// Aliases can make a short file very large.
const MAX_COPIED_BYTES: usize = 256 << 20;
const MERGE_KEY: &str = "<<";

/// One node for each document that is not empty.
pub fn read(text: &str) -> anyhow::Result<Vec<Node>> {
    let mut reader = Reader { parser: Parser::new_from_str(text), line: 1, anchors: HashMap::new(), copied_bytes: 0 };
    reader.documents().map_err(|error| anyhow!("line {}: {error}", reader.line))
}

struct Reader<'a> {
    parser: Parser<'a, StrInput<'a>>,
    line: usize,
    anchors: HashMap<usize, Node>,
    copied_bytes: usize,
}

impl<'a> Reader<'a> {
    fn next(&mut self) -> anyhow::Result<Event<'a>> {
        match self.parser.next_event().context("the text ends too early")? {
            Ok((event, span)) => {
                self.line = span.start.line();
                Ok(event)
            }
            Err(error) => {
                self.line = error.marker().line();
                bail!("not valid YAML: {} at column {}", error.info(), error.marker().col() + 1)
            }
        }
    }

    fn documents(&mut self) -> anyhow::Result<Vec<Node>> {
        let mut documents = Vec::new();
        loop {
            match self.next()? {
                Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd => {}
                Event::StreamEnd => return Ok(documents),
                event => documents.extend(Some(self.node(event, 0)?).filter(|node| !matches!(node, Node::Null))),
            }
        }
    }

    fn node(&mut self, start: Event<'a>, depth: usize) -> anyhow::Result<Node> {
        ensure!(depth < MAX_DEPTH, "it is nested more than {MAX_DEPTH} deep");
        let (node, anchor) = match start {
            Event::Alias(anchor) => {
                let node = self.anchors.get(&anchor).context("an alias cannot stand inside its own anchor")?;
                count_copy(node, depth, &mut self.copied_bytes)?;
                return Ok(node.clone());
            }
            Event::Scalar(text, style, anchor, tag) => {
                check_tag(tag.as_deref())?;
                let is_text = style != ScalarStyle::Plain || tag.is_some_and(|tag| tag.suffix == "str");
                (if is_text { Node::Text(text.into()) } else { plain(&text, self.line) }, anchor)
            }
            Event::SequenceStart(anchor, tag) => {
                check_tag(tag.as_deref())?;
                (self.list(depth)?, anchor)
            }
            Event::MappingStart(anchor, tag) => {
                check_tag(tag.as_deref())?;
                (self.map(depth)?, anchor)
            }
            _ => bail!("not valid YAML: a value is missing"),
        };
        // The parser numbers anchors from 1.
        if anchor > 0 {
            count_copy(&node, depth, &mut self.copied_bytes)?;
            self.anchors.insert(anchor, node.clone());
        }
        Ok(node)
    }

    fn list(&mut self, depth: usize) -> anyhow::Result<Node> {
        let mut elements = Vec::new();
        loop {
            match self.next()? {
                Event::SequenceEnd => return Ok(Node::List(elements)),
                event => elements.push(self.node(event, depth + 1)?),
            }
        }
    }

    fn map(&mut self, depth: usize) -> anyhow::Result<Node> {
        let mut members = IndexMap::new();
        let mut merged = Vec::new();
        loop {
            let (name, style) = match self.next()? {
                Event::MappingEnd => break,
                Event::Scalar(name, style, ..) => (name.into_owned(), style),
                _ => bail!("a key must be text; put a value that starts with {{{{ in quotes"),
            };
            ensure!(!members.contains_key(&name), "{} is given twice; keep one", quoted(&name));
            let start = self.next()?;
            let is_merge = name == MERGE_KEY && style == ScalarStyle::Plain;
            match self.node(start, depth + 1)? {
                Node::List(sources) if is_merge => merged.extend(sources),
                source if is_merge => merged.push(source),
                value => drop(members.insert(name, value)),
            }
        }
        for source in merged {
            let Node::Map(source) = source else { bail!("`{MERGE_KEY}` takes a mapping, or a list of them") };
            for (name, value) in source {
                members.entry(name).or_insert(value);
            }
        }
        Ok(Node::Map(members))
    }
}

fn check_tag(tag: Option<&Tag>) -> anyhow::Result<()> {
    match tag.filter(|tag| !tag.is_yaml_core_schema()) {
        Some(tag) => bail!("the tag {} is not known; write the value itself", quoted(&format!("!{}", tag.suffix))),
        None => Ok(()),
    }
}

fn count_copy(node: &Node, depth: usize, bytes: &mut usize) -> anyhow::Result<()> {
    *bytes += size_of::<Node>() + node.text().map_or(0, str::len);
    ensure!(depth < MAX_DEPTH, "it is nested more than {MAX_DEPTH} deep");
    ensure!(*bytes <= MAX_COPIED_BYTES, "its aliases make it larger than {} MiB", MAX_COPIED_BYTES >> 20);
    if let Node::List(elements) = node {
        return elements.iter().try_for_each(|element| count_copy(element, depth + 1, bytes));
    }
    node.members().try_for_each(|(name, member)| {
        *bytes += name.len();
        count_copy(member, depth + 1, bytes)
    })
}

/// A value without quotes.
fn plain(text: &str, line: usize) -> Node {
    match text {
        "" | "~" | "null" | "Null" | "NULL" => Node::Null,
        "true" | "True" | "TRUE" => Node::Bool(true),
        "false" | "False" | "FALSE" => Node::Bool(false),
        _ if !is_number(text) => Node::Text(text.into()),
        _ => RawValue::from_string(text.into())
            .map_or_else(|_| Node::Ambiguous(Ambiguous { text: text.into(), line }), Node::Number),
    }
}

fn is_number(text: &str) -> bool {
    let has_digits = |prefix: &str, radix: u32| {
        text.strip_prefix(prefix)
            .is_some_and(|rest| !rest.is_empty() && rest.chars().all(|digit| digit.is_digit(radix)))
    };
    let is_special = [".inf", ".nan"].iter().any(|name| text.trim_start_matches(['+', '-']).eq_ignore_ascii_case(name));
    Number::read(text).is_some() || has_digits("0x", 16) || has_digits("0o", 8) || is_special
}

#[cfg(test)]
mod tests {
    fn as_json(yaml: &str) -> Result<String, String> {
        let documents = super::read(yaml).map_err(|error| error.to_string())?;
        serde_json::to_string(&documents).map_err(|error| error.to_string())
    }

    #[test]
    fn values_stay_as_they_were_written() {
        for (yaml, json) in [
            ("[no, on, 2027-01-01, 12:30, 1.2.0, 1_000]", r#"[["no","on","2027-01-01","12:30","1.2.0","1_000"]]"#),
            ("[1.10, 1e3, -0, 12345678901234567890.10]", "[[1.10,1e3,-0,12345678901234567890.10]]"),
            ("{200: '1', a: !!str 1, b: ~, c: True, d: }", r#"[{"200":"1","a":"1","b":null,"c":true,"d":null}]"#),
            ("a: &x {p: 1, q: 2}\nb: {<<: *x, p: 3}", r#"[{"a":{"p":1,"q":2},"b":{"p":3,"q":2}}]"#),
            ("---\na: 1\n---\n---\na: |\r\n  x\r\n  y\r\n", r#"[{"a":1},{"a":"x\ny\n"}]"#),
        ] {
            assert_eq!(as_json(yaml).as_deref(), Ok(json), "{yaml}");
        }
    }

    #[test]
    fn a_fault_names_its_line() {
        let doubling = (1..40).map(|n| format!(", &a{n} [*a{0}, *a{0}]", n - 1)).collect::<String>();
        for (yaml, start) in [
            ("a: 1\nzip: 01234", "line 2: 01234 may be text or a number"),
            ("a: +4312345", "line 1: +4312345 may be"),
            ("a: .inf", "line 1: .inf may be"),
            ("a: 1\na: 2", "line 2: \"a\" is given twice"),
            ("a:\n  b: {{ data.x }}", "line 2: a key must be text"),
            ("a: !include b.yaml", "line 1: the tag \"!include\""),
            ("a: 1\n b: 2", "line 2: not valid YAML"),
            ("a: &x [*x]", "line 1: an alias cannot"),
            (&"- ".repeat(200), "line 1: it is nested"),
            (&format!("[&a0 {}{doubling}]", "x".repeat(1 << 16)), "line 1: its aliases make it larger"),
        ] {
            let error = as_json(yaml).unwrap_err();
            assert!(error.starts_with(start), "{error}");
        }
    }
}
