//! Writes values as JSON or as text, up to a size limit.

use minijinja::{Error, Value, value::ValueKind};

use super::{
    data::{Json, is_absent},
    error::failure,
    number::ExactNumber,
};

pub const MAX_BYTES: usize = 4 << 20;
pub const TOO_LARGE: &str = "a text or a list is over 4 MiB";

/// Unicode reserves these two characters for a program's own use. They are replaced if an event contains them.
pub const MARK_START: char = '\u{fdd0}';
pub const MARK_END: char = '\u{fdd1}';

/// Whether the output of each `{{ … }}` is put between `MARK_START` and `MARK_END`.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Marking {
    #[default]
    Off,
    On,
}

pub fn text(value: &Value, marking: Marking) -> Result<String, Error> {
    let mut output = BoundedText::default();
    output.push_text(value)?;
    Ok(if marking == Marking::On { marked(&output.written) } else { output.written })
}

pub fn json(value: &Value, marking: Marking) -> Result<String, Error> {
    let mut output = BoundedText { marking, ..BoundedText::default() };
    output.push_json(value).map(|()| output.written)
}

fn marked(text: &str) -> String {
    format!("{MARK_START}{}{MARK_END}", text.replace([MARK_START, MARK_END], "\u{fffd}"))
}

#[derive(Default)]
pub struct BoundedText {
    pub written: String,
    marking: Marking,
}

impl BoundedText {
    pub fn push(&mut self, text: &str) -> Result<(), Error> {
        if self.written.len() + text.len() > MAX_BYTES {
            return Err(failure(TOO_LARGE));
        }
        self.written.push_str(text);
        Ok(())
    }

    /// Writes a string without quotes, `null` as nothing, and anything else as JSON.
    pub fn push_text(&mut self, value: &Value) -> Result<(), Error> {
        match value.as_str() {
            Some(text) => self.push(text),
            None if is_absent(value) => Ok(()),
            None => self.push_json(value),
        }
    }

    fn push_json(&mut self, value: &Value) -> Result<(), Error> {
        if let Some(digits) = value.downcast_object_ref::<ExactNumber>() {
            return self.push(&digits.text);
        }
        if let Some(json) = value.downcast_object_ref::<Json>().filter(|_| self.marking == Marking::Off) {
            return self.push(json.text());
        }
        match value.kind() {
            ValueKind::String if self.marking == Marking::On => {
                self.push_string(&marked(value.as_str().unwrap_or_default()))
            }
            ValueKind::String => self.push_string(value.as_str().unwrap_or_default()),
            ValueKind::Bool => self.push(if value.is_true() { "true" } else { "false" }),
            ValueKind::Number => self.push(&value.to_string()),
            ValueKind::Seq | ValueKind::Iterable => {
                self.push("[")?;
                for (index, item) in value.try_iter()?.checked().enumerate() {
                    self.push(if index == 0 { "" } else { "," })?;
                    self.push_json(&item?)?;
                }
                self.push("]")
            }
            ValueKind::Map => {
                self.push("{")?;
                for (index, (key, member)) in
                    value.as_object().and_then(|map| map.try_iter_pairs()).into_iter().flatten().enumerate()
                {
                    self.push(if index == 0 { "" } else { "," })?;
                    self.push_string(&text(&key, Marking::Off)?)?;
                    self.push(":")?;
                    self.push_json(&member)?;
                }
                self.push("}")
            }
            _ => self.push("null"),
        }
    }

    fn push_string(&mut self, text: &str) -> Result<(), Error> {
        self.written.reserve(text.len().min(MAX_BYTES) + 2);
        self.push("\"")?;
        let mut rest = text;
        // The text is escaped in slices, since escaping can make it six times as long.
        while !rest.is_empty() {
            let (slice, later) = rest.split_at(rest.ceil_char_boundary(64 << 10));
            // Unlike `any`, this looks at many bytes at once.
            if slice.bytes().fold(false, |found, byte| found | (byte < b' ') | (byte == b'"') | (byte == b'\\')) {
                let quoted = serde_json::to_string(slice).map_err(|error| failure(error.to_string()))?;
                self.push(&quoted[1..quoted.len() - 1])?;
            } else {
                self.push(slice)?;
            }
            rest = later;
        }
        self.push("\"")
    }
}

pub fn indented(json: &str, width: usize) -> Result<String, Error> {
    let mut output = BoundedText::default();
    crate::model::parse::json_tokens::indented(json, width).try_for_each(|piece| output.push(&piece))?;
    Ok(output.written)
}
