//! The ways through a long list: its search box, and the links between its pages.
//!
//! A cursor leads only forwards, so each page's URL carries those of the pages before it.

use std::fmt::Display;

use maud::{Markup, html};

use super::form::Form;

const CURSOR: &str = "after";
const EARLIER_CURSOR: &str = "back";
const MAX_EARLIER_CURSORS: usize = 20;

/// `query` is that of the current page.
pub fn links(query: &Form, next: Option<impl Display>, label: &str) -> Markup {
    let earlier = query.filled().filter(|(name, _)| *name == EARLIER_CURSOR).map(|(_, cursor)| cursor);
    let trail: Vec<&str> = earlier.chain(query.text(CURSOR)).collect();
    let next = next.map(|next| next.to_string());
    html! { @if next.is_some() || !trail.is_empty() { p.pager {
        @if !trail.is_empty() { a.button href=(url(query, &[])) { "← First page" } }
        @if trail.len() > 1 { a.button href=(url(query, &trail[..trail.len() - 1])) { "← Previous" } }
        @if let Some(next) = &next { a.button href=(url(query, &[&trail[..], &[next.as_str()]].concat())) { (label) " →" } }
    } } }
}

/// The URL of the page at the end of this trail of cursors.
fn url(query: &Form, trail: &[&str]) -> String {
    let mut url = url::form_urlencoded::Serializer::new(String::new());
    url.extend_pairs(query.filled().filter(|(name, _)| ![CURSOR, EARLIER_CURSOR].contains(name)));
    if let Some((last, earlier)) = trail.split_last() {
        let kept = &earlier[earlier.len().saturating_sub(MAX_EARLIER_CURSORS)..];
        url.extend_pairs(kept.iter().map(|cursor| (EARLIER_CURSOR, cursor))).append_pair(CURSOR, last);
    }
    format!("?{}", url.finish())
}

/// It sets the parameter `search`.
pub fn search_box(query: &Form, label: &str) -> Markup {
    html! { form.inline role="search" {
        input type="search" name="search" value=[query.text("search")] aria-label=(label) placeholder=(label); button { "Search" }
    } }
}
