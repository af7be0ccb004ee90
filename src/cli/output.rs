//! Tables for people, or one JSON object a line for scripts. Remarks go to standard error.

use std::io::{self, Write};

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use serde_json::{
    Value,
    value::{RawValue, to_raw_value},
};
use tabwriter::TabWriter;

/// An object whose members are kept as JSON text, so that a number keeps its digits.
pub type Members = IndexMap<String, Box<RawValue>>;

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

/// Writes control characters as JSON escapes, so that a terminal does not act on them.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            shown += &format!("\\u{:04x}", u32::from(c));
        } else {
            shown.push(c);
        }
    }
    shown
}

/// A count that may have stopped early.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Count {
    count: u64,
    has_more: bool,
}

fn cell(json: &str) -> String {
    if let Ok(items) = serde_json::from_str::<Option<Vec<&RawValue>>>(json) {
        let cells: Vec<_> = items.iter().flatten().map(|item| cell(item.get())).collect();
        return if cells.is_empty() { "-".into() } else { cells.join(", ") };
    }
    if let Ok(Count { count, has_more }) = serde_json::from_str(json) {
        return format!("{count}{}", if has_more { "+" } else { "" });
    }
    printable(&serde_json::from_str::<String>(json).unwrap_or_else(|_| json.into()))
}

fn aligned(rows: Vec<Vec<String>>) -> io::Result<()> {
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

    pub fn table(self, items: &[impl Serialize], columns: &[(&str, &str)]) -> io::Result<()> {
        if self.json {
            return items.iter().try_for_each(|item| self.line(serde_json::to_string(item)?));
        }
        let mut rows = vec![columns.iter().map(|(heading, _)| heading.to_string()).collect()];
        for item in items {
            let item = serde_json::to_value(item)?;
            rows.push(
                columns.iter().map(|(_, at)| cell(&item.pointer(at).unwrap_or(&Value::Null).to_string())).collect(),
            );
        }
        aligned(rows)
    }

    /// Prints one object, with one member on each line.
    pub fn object(self, object: &impl Serialize) -> anyhow::Result<()> {
        fn add_rows(prefix: &str, object: &RawValue, depth: usize, rows: &mut Vec<Vec<String>>) {
            for (name, value) in serde_json::from_str::<Members>(object.get()).unwrap_or_default() {
                if depth > 0 && value.get().starts_with('{') {
                    add_rows(&format!("{prefix}{name}."), &value, depth - 1, rows);
                } else {
                    rows.push(vec![printable(&format!("{prefix}{name}")), cell(value.get())]);
                }
            }
        }
        let object = to_raw_value(object)?;
        let mut rows = Vec::new();
        add_rows("", &object, 2, &mut rows);
        Ok(if self.json { self.line(object) } else { aligned(rows) }?)
    }
}
