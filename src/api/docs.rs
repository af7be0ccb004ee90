//! The API reference at `/docs`, rendered from the OpenAPI document. It loads nothing and runs no script.

use std::sync::OnceLock;

use actix_web::{HttpResponse, http::header::ContentType, web::Data};
use indexmap::IndexMap;
use maud::{DOCTYPE, Markup, PreEscaped, html};
use serde_json::Value;
use utoipa::openapi::OpenApi;

use super::{State, openapi};

const STYLE: &str = include_str!("docs.css");

/// The API reference
#[utoipa::path(get, path = "/docs", tag = "Server", security(()),
    responses((status = 200, body = String, content_type = "text/html")))]
pub async fn reference(app: State, routes: Data<OpenApi>) -> HttpResponse {
    // The page is rendered only once, because anybody may request it.
    static PAGE: OnceLock<String> = OnceLock::new();
    let page = PAGE.get_or_init(|| page(&openapi::document(&routes), app.portal.prefix()).into_string());
    HttpResponse::Ok().content_type(ContentType::html()).body(page.as_str())
}

fn members(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn page(document: &Value, prefix: &str) -> Markup {
    let mut groups: IndexMap<&str, Vec<Markup>> = IndexMap::new();
    for (path, item) in members(&document["paths"]) {
        for (method, described) in members(item) {
            groups.entry(text(&described["tags"][0])).or_default().push(operation(method, path, described));
        }
    }
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { "hooklog API" }
                link rel="icon" href="data:,";
                style { (PreEscaped(STYLE)) }
            }
            body {
                nav {
                    strong { "hooklog " (text(&document["info"]["version"])) }
                    @for (index, name) in groups.keys().enumerate() { a href={ "#group-" (index) } { (name) } }
                    a href="#schemas" { "Schemas" }
                    a href={ (prefix) "/openapi.json" } { "openapi.json" }
                }
                main {
                    h1 { "API reference" }
                    p { (prose(&document["info"]["description"])) }
                    p { "Send " code { "Authorization: Bearer TOKEN" } ". Every error is an " a href="#Errors" { "Errors" } " object." }
                    @for (index, (name, operations)) in groups.iter().enumerate() {
                        h2 id={ "group-" (index) } { (name) }
                        @for operation in operations { (operation) }
                    }
                    h2 #schemas { "Schemas" }
                    @for (name, schema) in members(&document["components"]["schemas"]) {
                        section id=(name) { h3 { (name) } p { (prose(&schema["description"])) } (fields(schema)) }
                    }
                }
            }
        }
    }
}

fn operation(method: &str, path: &str, described: &Value) -> Markup {
    let parameters: Vec<_> = items(&described["parameters"]).filter(|parameter| parameter["in"] != "path").collect();
    html! {
        section {
            h3 { (text(&described["summary"])) }
            p.route { b.(method) { (method.to_uppercase()) } " " code { (path) } }
            p { (prose(&described["description"])) }
            @if !parameters.is_empty() {
                table { @for parameter in parameters { (row(text(&parameter["name"]), false, &parameter["schema"], parameter)) } }
            }
            p {
                @for (_, content) in members(&described["requestBody"]["content"]) { "Takes " (kind(&content["schema"])) ". " }
                @for (status, response) in members(&described["responses"]).filter(|(status, _)| *status != "default") {
                    "Answers " (status)
                    @for (_, content) in members(&response["content"]) { " with " (kind(&content["schema"])) }
                    "."
                }
            }
        }
    }
}

fn fields(schema: &Value) -> Markup {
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

fn row(name: &str, required: bool, schema: &Value, described: &Value) -> Markup {
    let description = described.get("description").or(items(&schema["oneOf"]).find_map(|part| part.get("description")));
    html! {
        tr {
            td { code { (name) } @if required { " " small { "required" } } }
            td { (kind(schema)) }
            td { (prose(description.unwrap_or(&Value::Null))) }
        }
    }
}

fn kind(schema: &Value) -> Markup {
    let either = |parts: Vec<Markup>| html! { @for (index, part) in parts.iter().enumerate() { @if index > 0 { " | " } (part) } };
    match &schema["type"] {
        _ if let Some(name) = text(&schema["$ref"]).strip_prefix("#/components/schemas/") => {
            html! { a href={ "#" (name) } { (name) } }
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

fn prose(description: &Value) -> Markup {
    crate::api::html::prose(text(description))
}
