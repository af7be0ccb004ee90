//! Small pieces that several pages use.

use std::{collections::BTreeMap, fmt::Display};

use maud::{Markup, Render, html};

use crate::{api::html::prose, clock::now, destinations::ShownRequest, model::time::Timestamp};

const MAX_BODY_SHOWN: usize = 32 << 10;

/// One of the API's messages, as a sentence.
pub fn sentence(message: &str) -> Markup {
    let mut characters = message.chars();
    let first: String = characters.next().into_iter().flat_map(char::to_uppercase).collect();
    prose(&format!("{first}{}{}", characters.as_str(), if message.ends_with(['.', '?']) { "" } else { "." }))
}

/// A status, coloured by its name.
pub fn badge(status: impl Display) -> Markup {
    html! { span.badge.(status.to_string()) { (status.to_string()) } }
}

/// Formats a time, and leaves out the date if it is today. The script rewrites it in the reader's time zone.
pub fn time(time: Timestamp) -> Markup {
    let then = time.date_time();
    let today = now().date_time().date_naive();
    let format = if then.date_naive() == today { "%H:%M:%S UTC" } else { "%-d %b %Y, %H:%M UTC" };
    html! { time datetime=(time.to_string()) title=(time.to_string()) { (then.format(format).to_string()) } }
}

/// A part of a page that the script keeps up to date.
pub fn live(id: &str, content: Markup) -> Markup {
    html! { .stack id=(id) data-live { (content) } }
}

pub fn counted(count: impl Into<i64>, noun: &str) -> String {
    let count = count.into();
    format!("{} {noun}{}", indicatif::HumanCount(count.unsigned_abs()), if count == 1 { "" } else { "s" })
}

pub fn heading(title: &str, lead: &str, actions: Markup) -> Markup {
    html! { .heading { div { h1 { (title) } @if !lead.is_empty() { p.muted { (prose(lead)) } } } .actions { (actions) } } }
}

pub fn empty(title: &str, advice: Markup) -> Markup {
    html! { .empty { h2 { (title) } p { (advice) } } }
}

/// On a phone each row becomes a card, whose cells are labelled with the column names.
pub fn table<const N: usize>(columns: [&str; N], rows: impl IntoIterator<Item = [Markup; N]>) -> Markup {
    html! {
        table {
            thead { tr { @for column in columns { @if column.is_empty() { td {} } @else { th scope="col" { (column) } } } } }
            tbody { @for row in rows { tr { @for (column, cell) in columns.iter().zip(row) { td data-label=(column) { div { (cell) } } } } } }
        }
    }
}

pub fn facts<'a>(pairs: impl IntoIterator<Item = (&'a str, Markup)>) -> Markup {
    html! { dl.facts { @for (name, value) in pairs { dt { (name) } dd { (value) } } } }
}

/// A value with a Copy button.
pub fn copyable(value: &str) -> Markup {
    html! { .copyable { code { (value) } button type="button" data-copy hidden { "Copy" } } }
}

/// Several lines with a Copy button.
pub fn copyable_block(text: &str) -> Markup {
    html! { .copyable.block { pre tabindex="0" { (text) } button type="button" data-copy hidden { "Copy" } } }
}

/// An HTTP request or response. A long body is cut short.
pub fn http_message(first_line: &str, headers: &BTreeMap<String, String>, body: &str) -> Markup {
    let shown = &body[..body.floor_char_boundary(MAX_BODY_SHOWN)];
    html! { pre tabindex="0" {
        (first_line) "\n" @for (name, value) in headers { span.key { (name) } ": " (value) "\n" } "\n" (shown)
        @if shown.len() < body.len() { "\n… and " (counted((body.len() - shown.len()) as i64, "more byte")) }
    } }
}

pub fn http_request(request: &ShownRequest) -> Markup {
    http_message(&format!("{} {}", request.method, request.url), &request.headers, &request.body)
}

/// A form that stays collapsed until the user opens it, or it has an error to show.
pub fn folded(summary: impl Render, is_open: bool, content: Markup) -> Markup {
    html! { details.card open[is_open] { summary { (summary) } (content) } }
}
