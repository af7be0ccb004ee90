//! Reads JSON token by token, so that numbers and escapes stay exactly as they were written.

use std::borrow::Cow;

/// Deeper levels are not indented further, or a small event could make a huge text.
const MAX_INDENT: usize = 16;

/// The tokens of valid JSON, without the white space between them.
pub fn tokens(mut rest: &str) -> impl Iterator<Item = &str> {
    let is_mark = |byte: u8| matches!(byte, b'{' | b'}' | b'[' | b']' | b',' | b':');
    std::iter::from_fn(move || {
        rest = rest.trim_ascii_start();
        let length = match rest.as_bytes() {
            [] => return None,
            string @ [b'"', ..] => string_length(string),
            [b'{', b'}', ..] | [b'[', b']', ..] => 2,
            [first, ..] if is_mark(*first) => 1,
            other => other.iter().position(|byte| is_mark(*byte)).unwrap_or(other.len()),
        };
        let token;
        (token, rest) = rest.split_at(length);
        Some(token.trim_ascii_end())
    })
}

/// The length of the string that starts `json`, with its quotes.
fn string_length(json: &[u8]) -> usize {
    let mut at = 1;
    while let Some(found) = json.get(at..).and_then(|rest| memchr::memchr2(b'"', b'\\', rest)) {
        if json[at + found] == b'"' {
            return at + found + 1;
        }
        at += found + 2;
    }
    json.len()
}

/// Whether the token is neither a key nor a string, number, boolean or null.
pub fn is_punctuation(token: &str) -> bool {
    token.starts_with(['{', '}', '[', ']', ',', ':'])
}

/// The tokens, with line breaks and indentation around the punctuation, and a space after each colon.
pub fn indented(json: &str, width: usize) -> impl Iterator<Item = Cow<'_, str>> {
    let mut depth = 0_usize;
    let line = move |depth: usize| format!("\n{}", " ".repeat(width * depth.min(MAX_INDENT)));
    tokens(json).map(move |token| match token {
        "{" | "[" => {
            depth += 1;
            format!("{token}{}", line(depth)).into()
        }
        "}" | "]" => {
            depth = depth.saturating_sub(1);
            (line(depth) + token).into()
        }
        "," => format!(",{}", line(depth)).into(),
        ":" => ": ".into(),
        _ => token.into(),
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn tokens_keep_their_spelling() {
        let tokens: Vec<_> = super::tokens(r#"{"a\"{": ["\\",1e3 ,{}],"é":null }"#).collect();
        assert_eq!(
            tokens,
            ["{", r#""a\"{""#, ":", "[", r#""\\""#, ",", "1e3", ",", "{}", "]", ",", r#""é""#, ":", "null", "}"]
        );
    }
}
