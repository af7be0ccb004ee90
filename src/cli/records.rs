//! Splits input into JSON values as it arrives: one value, an array of them, or JSON Lines. Pure.

use encoding_rs::{Decoder, DecoderResult};
use serde_json::value::RawValue;

use crate::model::parse::{input::json_hint, text};

const MAX_RECORD_BYTES: usize = 128 << 20;

#[derive(Debug, PartialEq)]
pub struct Record {
    /// The line on which the record starts.
    pub line: usize,
    pub json: String,
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("line {line}: {message}")]
pub struct BadInput {
    pub line: usize,
    pub message: String,
}

/// `StreamDeserializer` reads each value. It would hold an array whole, so the array's punctuation is passed over here.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    Outside,
    ArrayStart,
    AfterElement,
    AfterComma,
}

pub struct Splitter {
    decoder: Decoder,
    /// Decoded, and not yet split.
    text: String,
    lines_before: usize,
    columns_before: usize,
    place: Place,
}

impl Splitter {
    /// A byte-order mark wins over `charset`.
    pub fn new(charset: Option<&str>) -> anyhow::Result<Self> {
        let decoder = text::encoding(charset)?.new_decoder();
        Ok(Self { decoder, text: String::new(), lines_before: 0, columns_before: 0, place: Place::Outside })
    }

    /// Adds the records that these bytes complete. No bytes mean the end of the input.
    pub fn feed(&mut self, bytes: &[u8], records: &mut Vec<Record>) -> Result<(), BadInput> {
        let is_end = bytes.is_empty();
        let decoded = self.decode(bytes);
        let text = std::mem::take(&mut self.text);
        let mut rest = text.as_str();
        loop {
            // Files joined with `cat` or `copy` have byte-order marks and DOS end marks inside.
            let blank = rest.len() - rest.trim_start_matches([' ', '\t', '\r', '\n', '\u{feff}', '\u{1a}']).len();
            self.consume(&mut rest, blank);
            self.place = match (self.place, rest.as_bytes().first()) {
                (_, None) => break,
                (Place::Outside, Some(b'[')) => Place::ArrayStart,
                (Place::ArrayStart | Place::AfterElement, Some(b']')) => Place::Outside,
                (Place::AfterElement, Some(b',')) => Place::AfterComma,
                (Place::AfterElement, _) => return Err(self.fault("expected `,` or `]` after an event")),
                (Place::Outside, Some(b',')) => return Err(self.fault("JSON Lines have no commas between them")),
                _ => {
                    let Some(json) = self.value(rest, is_end && decoded.is_ok())? else { break };
                    records.push(Record { line: self.lines_before + 1, json: json.to_owned() });
                    self.consume(&mut rest, json.len());
                    self.place = if self.place == Place::Outside { Place::Outside } else { Place::AfterElement };
                    continue;
                }
            };
            self.consume(&mut rest, 1);
        }
        self.text = rest.to_owned();
        if let Err(message) = decoded {
            return Err(BadInput { line: self.lines_before + 1 + line_breaks(rest), message });
        }
        if is_end && self.place != Place::Outside { Err(self.fault("the array has no closing `]`")) } else { Ok(()) }
    }

    fn decode(&mut self, bytes: &[u8]) -> Result<(), String> {
        let decoder = &mut self.decoder;
        self.text.reserve(decoder.max_utf8_buffer_length_without_replacement(bytes.len()).unwrap_or_default());
        match decoder.decode_to_string_without_replacement(bytes, &mut self.text, bytes.is_empty()).0 {
            DecoderResult::InputEmpty => Ok(()),
            _ => Err(format!(
                "not valid {}; name the real encoding, such as --encoding windows-1252",
                decoder.encoding().name()
            )),
        }
    }

    /// Returns the first value in the text, or `None` if it is not complete yet.
    fn value<'a>(&self, text: &'a str, is_end: bool) -> Result<Option<&'a str>, BadInput> {
        // A number that is cut after its sign or point would be a syntax error rather than an early end.
        let text = if is_end { text } else { text.trim_end_matches(['-', '+', '.', 'e', 'E']) };
        match serde_json::Deserializer::from_str(text).into_iter::<&RawValue>().next().transpose() {
            Ok(value) => Ok(value.map(RawValue::get)),
            Err(error) if error.is_eof() && !is_end && text.len() <= MAX_RECORD_BYTES => Ok(None),
            Err(error) => {
                let message = error.to_string();
                let hint = json_hint(text, &error);
                let cause = message.split(" at line ").next().unwrap_or_default();
                let place = match error.line() {
                    1 => format!("column {}", self.columns_before + error.column()),
                    line => format!("line {}, column {}", self.lines_before + line, error.column()),
                };
                Err(self.fault(&format!("not valid JSON: {cause} at {place}{hint}")))
            }
        }
    }

    fn consume(&mut self, rest: &mut &str, length: usize) {
        let passed;
        (passed, *rest) = rest.split_at(length);
        self.lines_before += line_breaks(passed);
        self.columns_before = passed.rfind('\n').map_or(self.columns_before + length, |at| length - at - 1);
    }

    fn fault(&self, message: &str) -> BadInput {
        BadInput { line: self.lines_before + 1, message: message.into() }
    }
}

fn line_breaks(text: &str) -> usize {
    memchr::memchr_iter(b'\n', text.as_bytes()).count()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn split(bytes: &[u8], chunk: usize) -> Result<Vec<(usize, String)>, String> {
        let mut splitter = Splitter::new(None).unwrap();
        let mut records = Vec::new();
        let fed = bytes.chunks(chunk).chain([&[][..]]).try_for_each(|chunk| splitter.feed(chunk, &mut records));
        fed.map_err(|fault| fault.to_string())?;
        Ok(records.into_iter().map(|record| (record.line, record.json)).collect())
    }

    #[test]
    fn a_fault_names_its_line() {
        for (input, start) in [
            (&b"{}\n\n{\"a\":1,}"[..], "line 3: not valid JSON: key must be a string at column 8; look for a trailing"),
            (b"{}\n{\"a\":1\n{}", "line 2: not valid JSON: expected `,` or `}` at line 3, column 1"),
            (b"\x1f\x8b\x08", "line 1: not valid JSON: expected value at column 1; gzip data must be unpacked"),
            (b"[{},\n]", "line 2: not valid JSON"),
            (b"[{}\n{}]", "line 2: expected `,`"),
            (b"[{},\n{}", "line 2: the array has no closing"),
            (b"{},\n{}", "line 1: JSON Lines have no commas"),
            (b"{}\n{\n\"a\":\"\xe9\"}", "line 3: not valid UTF-8"),
        ] {
            for chunk in [1, 100] {
                assert!(split(input, chunk).unwrap_err().starts_with(start), "{:?}", split(input, chunk));
            }
        }
    }

    proptest! {
        #![proptest_config(crate::model::seeded())]

        #[test]
        fn chunks_encodings_and_layouts_give_the_same_records(
            texts in prop::collection::vec(r#"[a\[\]{},"\\é🙂]*"#, 1..5),
            (is_array, is_utf16, chunk) in (any::<bool>(), any::<bool>(), 1..40_usize),
        ) {
            let values: Vec<_> = texts.iter().map(|text| serde_json::json!({"t": text, "n": -1.5e30}).to_string()).collect();
            let text = if is_array { format!("\u{feff}[{}]", values.join(",\r\n\r\n")) } else { values.join("\r\n\r\n") };
            let bytes = if is_utf16 { format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect() } else { text.into_bytes() };
            prop_assert_eq!(split(&bytes, chunk), Ok((1..).step_by(2).zip(values).collect()));
        }
    }
}
