//! Indents and colours JSON for display, and keeps every token as it was published.

use maud::{Markup, html};

use crate::model::parse::json_tokens::indented;

/// Anything larger is shown as it is: indents and colours can make it thirty times the size.
const MAX_INDENTED_BYTES: usize = 64 << 10;

pub fn readable(json: &[u8]) -> Markup {
    let text = String::from_utf8_lossy(json);
    if json.len() > MAX_INDENTED_BYTES {
        return html! { pre tabindex="0" { (text) } };
    }
    let mut tokens = indented(&text, 2).peekable();
    let pieces = std::iter::from_fn(|| {
        Some(match tokens.next()? {
            name if tokens.peek().is_some_and(|next| next == ": ") => html! { span.key { (name) } },
            text if text.starts_with('"') => html! { span.string { (text) } },
            punctuation if punctuation.contains('\n') || punctuation == ": " => html! { (punctuation) },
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
}
