//! The public catalogue of event types.

use std::ops::Bound;

use actix_web::{
    HttpRequest, HttpResponse,
    http::{
        StatusCode,
        header::{ContentDisposition, ContentType},
    },
};
use maud::{Markup, html};
use serde_json::Value;

use crate::{
    api::{html::prose, query::params},
    console::{
        error::PageResult,
        site::Site,
        ui::{
            form::Form,
            json::readable,
            paging, schema_table,
            widgets::{empty, heading},
        },
    },
    model::{
        error::{Code, Result},
        event::{
            event_type::{EventType, TypeShape, names_in_use},
            version::{self, Version},
        },
        parse::server_url::segment,
    },
    ops::catalogue::export::{self, is_public},
    validation::{Edits, differences},
    versions::example_at,
};

/// Anybody may request this page, so it ends at whichever of these limits comes first.
const MAX_TYPES: usize = 100;
const MAX_BYTES: usize = 256 << 10;
const MAX_CHANGES_OF_A_TYPE: usize = 20;

/// The type's schema and example in an account's version, collapsed, for use in a list.
pub fn details(known: &EventType, pin: Option<&str>, schema_path: &str) -> Markup {
    let example = example_at(known, pin).ok().flatten();
    let url = format!("{schema_path}?type={}", segment(&known.name));
    html! {
        @if let Some(schema) = known.shape_at(pin).schema { details { summary { "Fields" } (fields(schema, &url)) } }
        @if let Some(example) = example { details { summary { "Example" } (readable(example.as_bytes())) } }
    }
}

/// A table cannot say all that a schema can, so the schema itself is offered too. With the attribute `download`,
/// Chromium would leave a frame's partitioned cookie out of the request.
fn fields(schema: &Value, url: &str) -> Markup {
    html! { (schema_table::fields(schema).unwrap_or_default()) p { a href=(url) { "Download the JSON Schema" } } }
}

pub fn schema_file(known: Option<&EventType>, version: Option<&str>) -> Result<HttpResponse> {
    let found = known.and_then(|known| Some((&known.name, known.shape_at(version).schema?)));
    let (name, schema) = found.ok_or_else(|| Code::NotFound.with_message("there is no such schema"))?;
    let file_name = format!("{}.schema.json", name.replace(['/', ':'], "-"));
    Ok(HttpResponse::Ok()
        .content_type("application/schema+json")
        .insert_header(ContentDisposition::attachment(file_name))
        .body(format!("{schema:#}\n")))
}

/// How a type differs in this version from the one before. Nothing if it does not change here.
fn changes(known: &EventType, version: Option<&str>) -> Option<Markup> {
    let shapes = known.shapes();
    let [newer, older]: &[TypeShape<'_>; 2] = shapes.array_windows().find(|[newer, _]| newer.api_version == version)?;
    let conversion = older.older?;
    let found = older.schema.zip(newer.schema).map(|(old, new)| differences(Some(old), Some(new), Edits::default()));
    let mut sentences: Vec<String> = found.into_iter().flatten().map(|difference| difference.sentence).collect();
    if sentences.is_empty() {
        sentences = named_by(conversion);
    }
    Some(html! { .changes {
        h3 { "Changed since " (conversion.api_version) }
        @if let Some(description) = &conversion.description { p { (prose(description)) } }
        ul {
            @for sentence in sentences.iter().take(MAX_CHANGES_OF_A_TYPE) { li { (prose(sentence)) } }
            @if sentences.len() > MAX_CHANGES_OF_A_TYPE { li { "and more" } }
        }
    } })
}

/// Without two schemas to compare, the members that the conversion names. Its templates are not public.
fn named_by(conversion: &Version) -> Vec<String> {
    let shown = |pointer: &String| format!("`data{}`", pointer.replace("/*", "[]").replace('/', "."));
    let changed = conversion.set.keys().map(|pointer| format!("{} is changed or removed", shown(pointer)));
    changed.chain(conversion.remove.iter().map(|pointer| format!("{} is new", shown(pointer)))).collect()
}

fn card(site: &Site, known: &EventType, version: Option<&str>, changes: Option<Markup>) -> Markup {
    let of_version = version.map(|name| format!("&apiVersion={}", segment(name))).unwrap_or_default();
    let schema_url = site.public(format_args!("/catalog/schema.json?type={}{of_version}", segment(&known.name)));
    let shape = known.shape_at(version);
    let example = example_at(known, version).ok().flatten();
    html! {
        section.card id=(known.name) {
            .heading { h2 { code { (known.name) } } @if let Some(version) = shape.api_version { span.badge { "version " (version) } } }
            @if let Some(description) = &known.description { p { (description) } }
            (changes.unwrap_or_default())
            @if let Some(schema) = shape.schema { (fields(schema, &schema_url)) }
            @if let Some(example) = example { details open[shape.schema.is_none()] { summary { "Example" } (readable(example.as_bytes())) } }
        }
    }
}

fn require_catalogue(site: &Site) -> Result<()> {
    site.app
        .options
        .portal
        .has_catalog
        .then_some(())
        .ok_or_else(|| Code::NotFound.with_message("there is no such page"))
}

pub async fn show(request: HttpRequest) -> PageResult {
    let site = Site::of(&request);
    let query = Form::parse(request.query_string().as_bytes());
    require_catalogue(&site)?;
    let types = site.app.catalog.types().await?;
    let names = names_in_use(types.values().map(|known| &known.definition).filter(|known| is_public(known)));
    let asked = Some(query.get("apiVersion")).filter(|name| !name.is_empty());
    asked.iter().try_for_each(|name| version::check_in_use(name, &names))?;
    let version = asked.or(names.first().copied());
    let of_version = version.map(|name| format!("apiVersion={}", segment(name)));

    let following = types.range::<str, _>((Bound::Excluded(query.get("after")), Bound::Unbounded));
    let mut following = following.map(|(_, known)| &known.definition).filter(|known| is_public(known)).peekable();
    let mut cards = Vec::new();
    let mut changed = Vec::new();
    let mut bytes = 0;
    while let Some(known) = following.next_if(|_| cards.len() < MAX_TYPES && bytes < MAX_BYTES) {
        let changes = changes(known, version);
        changed.extend(changes.is_some().then_some(&known.name));
        let card = card(&site, known, version, changes);
        bytes += card.0.len();
        cards.push((&known.name, card));
    }
    let last = cards.last().filter(|_| following.peek().is_some());
    let file = html! { @if !cards.is_empty() {
        a.button href={ (site.public("/catalog/openapi.json")) @if let Some(query) = &of_version { "?" (query) } } { "OpenAPI file" }
    } };
    let body = html! {
        @if !site.is_framed { header { .top { .wrap { (site.brand(None)) } } } }
        main.wrap {
            (heading("Event catalogue", "The events that you can get, with the fields of their `data`.", file))
            @if !names.is_empty() { nav.tabs.versions aria-label="Version" {
                span.muted { "Version" }
                @for name in &names { a href={ "?apiVersion=" (segment(name)) } aria-current=[(version == Some(name)).then_some("page")] { (name) } }
            } }
            @if cards.is_empty() { (empty("No event types yet", html! { "They will be listed here." })) }
            @else { .catalog {
                nav aria-label="Event types" {
                    @for (name, _) in &cards { a href={ "#" (name) } { (name) @if changed.contains(name) { " " span.badge { "changed" } } } }
                }
                .stack { @for (_, card) in &cards { (card) } }
            } }
            (paging::links(&query, last.map(|(name, _)| name), "More"))
        }
    };
    Ok(site.document(StatusCode::OK, "Event catalogue", body))
}

pub async fn schema(request: HttpRequest) -> Result<HttpResponse> {
    let site = Site::of(&request);
    let query = Form::parse(request.query_string().as_bytes());
    require_catalogue(&site)?;
    let types = site.app.catalog.types().await?;
    let known = types.get(query.get("type")).map(|known| &known.definition).filter(|known| is_public(known));
    let newest = known.and_then(|known| known.api_version.as_deref());
    schema_file(known, query.text("apiVersion").or(newest))
}

pub async fn openapi(request: HttpRequest) -> Result<HttpResponse> {
    let site = Site::of(&request);
    require_catalogue(&site)?;
    let file = export::public(&site.app, params(&request)?).await?;
    Ok(HttpResponse::Ok().content_type(ContentType::json()).body(file))
}
