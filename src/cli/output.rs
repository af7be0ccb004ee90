//! Tables for people, or one JSON object a line for scripts. Remarks go to standard error.

use std::io::{self, Write};

use serde_json::Value;
use tabwriter::TabWriter;

use super::terminal::printable;

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => printable(text),
        Value::Array(items) if items.is_empty() => "-".into(),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(", "),
        other => printable(&other.to_string()),
    }
}

fn aligned(rows: impl Iterator<Item = Vec<String>>) -> io::Result<()> {
    let mut table = TabWriter::new(io::stdout().lock());
    rows.into_iter().try_for_each(|row| writeln!(table, "{}", row.join("\t")))?;
    table.flush()
}

impl Output {
    /// Unlike `println!`, this does not panic when the reader of a pipe has gone.
    pub fn line(self, text: impl std::fmt::Display) -> io::Result<()> {
        writeln!(io::stdout().lock(), "{text}")
    }

    pub fn say(self, remark: &str) {
        let _ = writeln!(io::stderr(), "{}", printable(remark));
    }

    pub fn warn(self, warning: &str) {
        self.say(&format!("warning: {warning}"));
    }

    pub fn table(self, items: &[Value], columns: &[(&str, &str)]) -> io::Result<()> {
        if self.json {
            return items.iter().try_for_each(|item| self.line(item));
        }
        let heading = columns.iter().map(|(heading, _)| heading.to_string()).collect();
        let row = |item: &Value| columns.iter().map(|(_, at)| cell(item.pointer(at).unwrap_or(&Value::Null))).collect();
        aligned([heading].into_iter().chain(items.iter().map(row)))
    }

    /// Prints one object, with one member on each line.
    pub fn object(self, object: &Value) -> anyhow::Result<()> {
        fn members(prefix: &str, object: &Value, depth: usize, rows: &mut Vec<Vec<String>>) {
            for (name, value) in object.as_object().into_iter().flatten() {
                match value {
                    Value::Object(_) if depth > 0 => members(&format!("{prefix}{name}."), value, depth - 1, rows),
                    _ => rows.push(vec![printable(&format!("{prefix}{name}")), cell(value)]),
                }
            }
        }
        let mut rows = Vec::new();
        members("", object, 2, &mut rows);
        Ok(if self.json { self.line(object) } else { aligned(rows.into_iter()) }?)
    }
}
