//! HTML helpers that the API reference and the console share.

use maud::{Markup, html};

/// Renders text in which backticks mark code.
pub fn prose(text: &str) -> Markup {
    html! { @for (index, part) in text.split('`').enumerate() { @if index % 2 == 1 { code { (part) } } @else { (part) } } }
}
