//! Decodes a request or a file to text, according to its byte-order mark or declared charset.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8};

use crate::model::error::{Code, Result, quoted};

/// The approximate memory that a short string takes besides its bytes.
pub const STRING_OVERHEAD: usize = 48;

/// With no `charset`, it is UTF-8.
pub fn encoding(charset: Option<&str>) -> Result<&'static Encoding> {
    let Some(label) = charset else { return Ok(UTF_8) };
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
        Code::InvalidEncoding.with_message(format!("the charset {} is not known; send UTF-8", quoted(label)))
    })
}

/// A byte-order mark wins over `charset`.
pub fn decode<'a>(bytes: &'a [u8], charset: Option<&str>) -> Result<Cow<'a, str>> {
    let (text, encoding, is_malformed) = encoding(charset)?.decode(bytes);
    // UTF-16 without its mark would pass for UTF-8 with NULs, and a key would silently become another.
    if !is_malformed && !matches!(text.as_bytes(), [0, ..] | [_, 0, ..]) {
        return Ok(text);
    }
    let offset = text.find(['\0', char::REPLACEMENT_CHARACTER]).filter(|_| encoding == UTF_8);
    Err(Code::InvalidEncoding.with_message(format!(
        "the text is not valid {}{}; use UTF-8, or name the real charset or `Content-Encoding: gzip` in a request",
        encoding.name(),
        offset.map(|offset| format!(" at byte offset {offset}")).unwrap_or_default()
    )))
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
        fn a_unicode_form_gives_the_same_text_or_is_refused(content in "\\PC{0,40}", mark: bool) {
            let text = format!("{{\"{content}\"}}");
            let marked = if mark { format!("\u{feff}{text}") } else { text.clone() };
            let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [marked.as_bytes(), &little, &big] {
                let is_readable = mark || bytes == text.as_bytes();
                prop_assert_eq!(decode(bytes, None).ok(), is_readable.then_some(text.as_str().into()));
            }
        }
    }
}
