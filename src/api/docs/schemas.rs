//! Renders the schemas of the OpenAPI document as tables.

use maud::{Markup, html};
use serde_json::Value;

pub fn members(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

pub fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub fn fields(schema: &Value) -> Markup {
    let is_required = |name: &str| items(&schema["required"]).any(|required| required == name);
    html! {
        @if schema.get("allOf").is_some() {
            @for part in items(&schema["allOf"]) { (fields(part)) }
        } @else if schema.get("properties").is_some() {
            table { @for (name, field) in members(&schema["properties"]) { (row(name, is_required(name), field, field)) } }
        } @else {
            p { (kind(schema)) }
        }
    }
}

pub fn row(name: &str, required: bool, schema: &Value, described: &Value) -> Markup {
    let description = described.get("description").or(items(&schema["oneOf"]).find_map(|part| part.get("description")));
    html! {
        tr {
            td { code { (name) } @if required { " " small { "required" } } }
            td { (kind(schema)) }
            td { (prose(description.unwrap_or(&Value::Null))) }
        }
    }
}

pub fn kind(schema: &Value) -> Markup {
    let either = |parts: Vec<Markup>| html! { @for (index, part) in parts.iter().enumerate() { @if index > 0 { " | " } (part) } };
    match &schema["type"] {
        _ if let Some(name) = text(&schema["$ref"]).strip_prefix("#/components/schemas/") => {
            html! { a href={ "docs#" (name) } { (name) } }
        }
        _ if schema.get("oneOf").is_some() => either(items(&schema["oneOf"]).map(kind).collect()),
        _ if schema.get("enum").is_some() => {
            either(items(&schema["enum"]).map(|value| html! { code { (text(value)) } }).collect())
        }
        _ if schema.get("items").is_some() => html! { "list of " (kind(&schema["items"])) },
        Value::Array(types) => either(types.iter().map(|name| html! { (text(name)) }).collect()),
        other => html! { (other.as_str().unwrap_or("any")) },
    }
}

pub fn prose(description: &Value) -> Markup {
    crate::api::html::prose(text(description))
}
