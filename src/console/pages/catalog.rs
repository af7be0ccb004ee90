//! The public catalogue of event types.

use std::ops::Bound;

use actix_web::{HttpRequest, http::StatusCode};
use maud::{Markup, html};

use crate::{
    console::{
        error::PageResult,
        site::Site,
        ui::{
            form::Form,
            json::readable,
            schema_table,
            widgets::{empty, heading},
        },
    },
    model::{error::Code, event::event_type::EventType, parse::server_url::segment},
};

/// Anybody may request this page, so it ends at whichever of these limits comes first.
const MAX_TYPES: usize = 100;
const MAX_BYTES: usize = 256 << 10;

fn example(known: &EventType) -> Option<Markup> {
    known.example.as_ref().map(|example| readable(example.get().as_bytes()))
}

/// The type's schema and example, collapsed, for use in a list.
pub fn details(known: &EventType) -> Markup {
    html! {
        @if let Some(fields) = known.schema.as_ref().and_then(schema_table::fields) { details { summary { "Fields" } (fields) } }
        @if let Some(example) = example(known) { details { summary { "Example" } (example) } }
    }
}

fn card(known: &EventType) -> Markup {
    html! {
        section.card id=(known.name) {
            .heading { h2 { code { (known.name) } } @if let Some(version) = &known.api_version { span.badge { "version " (version) } } }
            @if let Some(description) = &known.description { p { (description) } }
            (known.schema.as_ref().and_then(schema_table::fields).unwrap_or_default())
            @if let Some(example) = example(known) { details open[known.schema.is_none()] { summary { "Example" } (example) } }
        }
    }
}

pub async fn show(request: HttpRequest) -> PageResult {
    let site = Site::of(&request);
    let query = Form::parse(request.query_string().as_bytes());
    if !site.app.options.portal.has_catalog {
        return Err(Code::NotFound.with_message("there is no such page").into());
    }
    let types = site.app.catalog.types().await?;
    let following = types.range::<str, _>((Bound::Excluded(query.get("after")), Bound::Unbounded));
    let mut following = following
        .map(|(_, known)| &known.definition)
        .filter(|known| !known.built_in && known.is_shown_with(&[]))
        .peekable();
    let mut cards = Vec::new();
    let mut bytes = 0;
    while let Some(known) = following.next_if(|_| cards.len() < MAX_TYPES && bytes < MAX_BYTES) {
        let card = card(known);
        bytes += card.0.len();
        cards.push((&known.name, card));
    }
    let last = cards.last().filter(|_| following.peek().is_some());
    let body = html! {
        @if !site.is_framed { header { .top { .wrap { (site.brand(None)) } } } }
        main.wrap {
            (heading("Event catalogue", "The events that you can get, with the fields of their `data`.", html! {}))
            @if cards.is_empty() { (empty("No event types yet", html! { "They will be listed here." })) }
            @else { .catalog {
                nav aria-label="Event types" { @for (name, _) in &cards { a href={ "#" (name) } { (name) } } }
                .stack { @for (_, card) in &cards { (card) } }
            } }
            @if let Some((name, _)) = last { p.pager { a.button href={ "?after=" (segment(name)) } { "More →" } } }
        }
    };
    Ok(site.document(StatusCode::OK, "Event catalogue", body))
}
