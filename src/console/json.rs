//! JSON for reading: indented and coloured, with every token spelled as it was published.

use maud::{Markup, html};

/// Deeper levels are not indented further, or a small event could make a huge page.
const DEEPEST_INDENT: usize = 16;
/// Anything larger is shown as it is: indents and colours can make it thirty times the size.
const MOST_INDENTED_BYTES: usize = 64 << 10;

/// The tokens of compact JSON.
fn tokens(mut rest: &str) -> impl Iterator<Item = &str> {
    const PUNCTUATION: [char; 6] = ['{', '}', '[', ']', ',', ':'];
    std::iter::from_fn(move || {
        let mut escaped = false;
        let ends_string = |c| {
            let was_escaped = escaped;
            escaped = !was_escaped && c == '\\';
            !was_escaped && c == '"'
        };
        let length = match rest.chars().next()? {
            '"' => rest[1..].find(ends_string).map_or(rest.len(), |end| end + 2),
            _ if rest.starts_with("{}") || rest.starts_with("[]") => 2,
            first if PUNCTUATION.contains(&first) => 1,
            _ => rest.find(PUNCTUATION).unwrap_or(rest.len()),
        };
        let token;
        (token, rest) = rest.split_at(length);
        Some(token)
    })
}

pub fn readable(json: &[u8]) -> Markup {
    let text = String::from_utf8_lossy(json);
    if json.len() > MOST_INDENTED_BYTES {
        return html! { pre tabindex="0" { (text) } };
    }
    let (mut tokens, mut depth) = (tokens(&text).peekable(), 0_usize);
    let line = |depth: usize| format!("\n{}", "  ".repeat(depth.min(DEEPEST_INDENT)));
    let pieces = std::iter::from_fn(|| {
        Some(match tokens.next()? {
            open @ ("{" | "[") => {
                depth += 1;
                html! { (open) (line(depth)) }
            }
            close @ ("}" | "]") => {
                depth = depth.saturating_sub(1);
                html! { (line(depth)) (close) }
            }
            "," => html! { "," (line(depth)) },
            ":" => html! { ": " },
            name if tokens.peek() == Some(&":") => html! { span.key { (name) } },
            text if text.starts_with('"') => html! { span.string { (text) } },
            literal => html! { span.literal { (literal) } },
        })
    });
    html! { pre tabindex="0" { @for piece in pieces { (piece) } } }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_large_event_is_escaped_but_not_blown_up() {
        let json = format!("{}\"<b>\"{}{}", "[".repeat(16), ",1".repeat(100_000), "]".repeat(16));
        let page = super::readable(json.as_bytes()).into_string();
        assert!(page.len() < json.len() + 100 && page.contains("&lt;b&gt;"));
    }

    #[test]
    fn tokens_keep_their_spelling() {
        let tokens: Vec<_> = super::tokens(r#"{"a\"{":["\\",1e3,{}],"é":null}"#).collect();
        assert_eq!(
            tokens,
            ["{", r#""a\"{""#, ":", "[", r#""\\""#, ",", "1e3", ",", "{}", "]", ",", r#""é""#, ":", "null", "}"]
        );
    }
}
