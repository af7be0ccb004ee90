//! Reads JSON token by token, so that numbers and escapes stay exactly as they were written.

use std::borrow::Cow;

/// Deeper levels are not indented further, or a small event could make a huge text.
const MAX_INDENT: usize = 16;

/// The tokens of valid JSON, without the white space between them.
pub fn tokens(mut rest: &str) -> impl Iterator<Item = &str> {
    const PUNCTUATION: [char; 6] = ['{', '}', '[', ']', ',', ':'];
    std::iter::from_fn(move || {
        let mut escaped = false;
        let ends_string = |c| {
            let was_escaped = escaped;
            escaped = !was_escaped && c == '\\';
            !was_escaped && c == '"'
        };
        rest = rest.trim_start();
        let length = match rest.chars().next()? {
            '"' => rest[1..].find(ends_string).map_or(rest.len(), |end| end + 2),
            _ if rest.starts_with("{}") || rest.starts_with("[]") => 2,
            first if PUNCTUATION.contains(&first) => 1,
            _ => rest.find(PUNCTUATION).unwrap_or(rest.len()),
        };
        let token;
        (token, rest) = rest.split_at(length);
        Some(token.trim_end())
    })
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
