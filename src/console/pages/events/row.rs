//! An event as a row of a list: a little of its data, and how its deliveries went.

use maud::{Markup, html};

use super::search::without_number_sign;
use crate::{
    console::{context::PageContext, ui::widgets::time},
    model::{
        error::Result,
        event::{
            Event,
            search::{Search, text_of},
        },
        parse::json_tokens::{is_punctuation, tokens},
    },
    ops::{
        auth::access::{Access, Read},
        deliveries,
    },
};

const VALUES_SHOWN: usize = 6;
/// Only the start of a large event is looked at.
const MAX_VALUES_READ: usize = 2000;

pub async fn rows(context: &PageContext, access: &Access<Read>, events: &[Event]) -> Result<Markup> {
    let mut counts = deliveries::count_by_event(access, events).await?;
    counts.sort_by_key(|of| of.status as i16);
    let search = context.form.text("q").map(without_number_sign).map(Search::new);
    Ok(html! { @for event in events {
        @let own: Vec<_> = counts.iter().filter(|of| of.event == event.id).collect();
        (row(context, event, search.as_ref(), html! {
            @for of in &own {
                @if of.count > 0 { span.badge.(of.status.to_string()) { (of.count) " " (of.status.to_string()) } }
                @if of.held > 0 { span.badge { (of.held) " held up" } }
            }
            @if own.is_empty() { span.badge { "not pushed" } }
        }))
    } })
}

fn row(context: &PageContext, event: &Event, search: Option<&Search>, deliveries: Markup) -> Markup {
    let data = event.data();
    html! {
        a.event href=(context.path(format_args!("events/{}", event.id))) {
            span.what {
                span.id { "#" (event.id) }
                code { (event.type_name()) }
                @if let Some(entity) = event.entity_text() { strong { (format!("{entity:.60}")) } }
                @if event.org_id() != context.org_id() { span.muted { "in " (event.org_id()) } }
            }
            span.actions { (deliveries) }
            span.preview { (preview(&String::from_utf8_lossy(&data), search)) }
            (time(event.created_on().unwrap_or_default()))
        }
    }
}

/// The first few values with their keys. Those that match the search come first.
fn preview(data: &str, search: Option<&Search>) -> Markup {
    let mut tokens = tokens(data).peekable();
    let mut key = "";
    let values = std::iter::from_fn(|| {
        loop {
            match tokens.next()? {
                token if is_punctuation(token) => {}
                token if tokens.peek() == Some(&":") => key = token,
                token => return Some((key, token)),
            }
        }
    });
    let matches = |(key, value): &(&str, &str)| {
        search.is_some_and(|search| search.is_in(key.as_bytes()) || search.is_in(value.as_bytes()))
    };
    let (matching, others): (Vec<_>, Vec<_>) =
        values.take(if search.is_some() { MAX_VALUES_READ } else { VALUES_SHOWN }).partition(matches);
    html! { @for (index, (key, value)) in matching.iter().chain(&others).take(VALUES_SHOWN).enumerate() {
        @let value = format!("{:.80}", text_of(value));
        (format!("{:.40}", text_of(key))) ": "
        @if index < matching.len() { mark { (value) } } @else { span { (value) } } "  "
    } }
}
