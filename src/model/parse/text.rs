//! Decodes a request or a file to text, according to its byte-order mark or declared charset.

use std::borrow::Cow;

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::model::error::{Code, Error, Result, quoted};

/// The approximate memory that a short string takes besides its bytes.
pub const STRING_OVERHEAD: usize = 48;

/// The encoding, and the length of its byte-order mark. A mark wins over `charset`; with neither, it is UTF-8.
pub fn detect(bytes: &[u8], charset: Option<&str>) -> Result<(&'static Encoding, usize)> {
    if matches!(bytes, [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] | [_, 0, 0, 0, ..] | [0, 0, 0, _, ..]) {
        return Err(Code::InvalidEncoding.with_message("the text looks like UTF-32; save it as UTF-8"));
    }
    Ok(match (Encoding::for_bom(bytes), bytes, charset) {
        (Some(marked), ..) => marked,
        // JSON starts with an ASCII character, so a zero beside it can only be UTF-16.
        (None, [_, 0, ..], _) => (UTF_16LE, 0),
        (None, [0, _, ..], _) => (UTF_16BE, 0),
        (None, _, Some(label)) => (declared(label)?, 0),
        (None, _, None) => (UTF_8, 0),
    })
}

pub fn decode<'a>(bytes: &'a [u8], charset: Option<&str>) -> Result<Cow<'a, str>> {
    if bytes.starts_with(&[0x1f, 0x8b]) {
        return Err(Code::InvalidEncoding.with_message("the text is gzip data; send it with `Content-Encoding: gzip`"));
    }
    let (encoding, mark) = detect(bytes, charset)?;
    let content = &bytes[mark..];
    match encoding.decode_without_bom_handling_and_without_replacement(content) {
        Some(text) => Ok(text),
        None => Err(malformed(encoding, mark + first_bad_offset(encoding, content))),
    }
}

fn declared(label: &str) -> Result<&'static Encoding> {
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
        Code::InvalidEncoding.with_message(format!("the charset {} is not known; send UTF-8", quoted(label)))
    })
}

fn first_bad_offset(encoding: &'static Encoding, bytes: &[u8]) -> usize {
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let mut offset = 0;
    let mut scratch = [0; 4096];
    loop {
        let (result, read, _) = decoder.decode_to_utf8_without_replacement(&bytes[offset..], &mut scratch, true);
        offset += read;
        match result {
            DecoderResult::OutputFull => {}
            DecoderResult::InputEmpty => return offset,
            DecoderResult::Malformed(bad, after) => return offset.saturating_sub(usize::from(bad + after)),
        }
    }
}

fn malformed(encoding: &'static Encoding, offset: usize) -> Error {
    Code::InvalidEncoding.with_message(format!(
        "the text is not valid {} at byte offset {offset}; send UTF-8, or name the real charset, such as windows-1252",
        encoding.name()
    ))
}

pub fn is_header_name(name: &str) -> bool {
    let is_token = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
    (1..=128).contains(&name.len()) && name.bytes().all(is_token)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_declared_code_page_is_used_and_an_undeclared_one_is_refused() {
        let bytes = b"{\"s\":\"caf\xe9 \x80\"}";
        assert_eq!(decode(bytes, Some("windows-1252")).unwrap(), "{\"s\":\"café €\"}");
        let message = decode(bytes, None).unwrap_err().message;
        assert!(message.contains("UTF-8 at byte offset 9"), "{message}");
    }

    proptest! {
        #![proptest_config(crate::model::seeded())]

        #[test]
        fn every_unicode_form_gives_the_same_text(content in "\\PC{0,40}", mark: bool) {
            let text = format!("{{\"{content}\"}}");
            let marked = if mark { format!("\u{feff}{text}") } else { text.clone() };
            let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [marked.as_bytes(), &little, &big] {
                prop_assert_eq!(decode(bytes, None).unwrap(), text.as_str());
            }
        }
    }
}
