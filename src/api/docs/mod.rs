//! The API reference at `/docs`, rendered from the OpenAPI document. It loads nothing and runs no script.

mod examples;
mod schemas;

use std::sync::OnceLock;

use actix_web::{HttpRequest, HttpResponse, http::header::ContentType, web::Data};
use indexmap::IndexMap;
use maud::{DOCTYPE, Markup, PreEscaped, html};
use serde_json::Value;
use utoipa::openapi::OpenApi;

use self::schemas::{fields, items, kind, members, prose, row, text};
use super::{State, openapi, server_url};

const STYLE: &str = include_str!("docs.css");
const MAX_SEARCH_WORDS: usize = 8;
/// A search with no more results than this shows them unfolded.
const MAX_UNFOLDED: usize = 3;
/// The words of the console and of other products, each with the API's.
const SYNONYMS: [(&str, &str); 11] = [
    ("webhook", "hook"),
    ("endpoint", "hook"),
    ("subscription", "hook"),
    ("account", "org"),
    ("customer", "org"),
    ("tenant", "org"),
    ("organization", "org"),
    ("organisation", "org"),
    ("sub-account", "suborg"),
    ("format", "profile"),
    ("portal", "console"),
];

/// The parts of the page. They are rendered only once, because anybody may request it.
struct Reference {
    version: String,
    introduction: Markup,
    groups: IndexMap<String, Vec<Topic>>,
    schemas: Vec<Topic>,
}

/// A route or a schema.
struct Topic {
    id: String,
    summary: Markup,
    content: Markup,
    /// What a search looks through, in lower case.
    words: String,
}

/// The API reference
#[utoipa::path(get, path = "/docs", tag = "Server", security(()),
    params(("q" = Option<String>, Query, nullable = false, description = "Shows only the routes and schemas with these words.")),
    responses((status = 200, body = String, content_type = "text/html")))]
pub async fn reference(app: State, routes: Data<OpenApi>, request: HttpRequest) -> HttpResponse {
    static REFERENCE: OnceLock<Reference> = OnceLock::new();
    let reference = REFERENCE.get_or_init(|| Reference::of(&openapi::document(&routes)));
    let mut query = url::form_urlencoded::parse(request.query_string().as_bytes());
    let search = query.find(|(name, _)| name == "q").map(|(_, text)| format!("{text:.100}")).unwrap_or_default();
    let page = reference.page(&search, &server_url(&app, &request), app.options.portal.prefix());
    HttpResponse::Ok().content_type(ContentType::html()).body(page.into_string())
}

impl Reference {
    fn of(document: &Value) -> Self {
        let schemas = &document["components"]["schemas"];
        let mut groups: IndexMap<String, Vec<Topic>> = IndexMap::new();
        for (path, item) in members(&document["paths"]) {
            for (method, described) in members(item) {
                groups
                    .entry(text(&described["tags"][0]).into())
                    .or_default()
                    .push(route(method, path, described, schemas));
            }
        }
        let schema = |(name, schema): (&String, &Value)| Topic {
            id: name.clone(),
            summary: html! { h3 { (name) } },
            content: html! { p { (prose(&schema["description"])) } (fields(schema)) },
            words: format!("{name} {}", field_names(schema)).to_lowercase(),
        };
        Self {
            version: text(&document["info"]["version"]).into(),
            introduction: prose(&document["info"]["description"]),
            groups,
            schemas: members(schemas).map(schema).collect(),
        }
    }

    fn page(&self, search: &str, server_url: &str, prefix: &str) -> Markup {
        let lower_case = search.to_lowercase();
        let words: Vec<&str> = lower_case.split_whitespace().take(MAX_SEARCH_WORDS).collect();
        let is_found = |topic: &&Topic| words.iter().all(|word| topic.has(word));
        let routes_found = self.groups.values().flatten().filter(is_found).count();
        let schemas: Vec<&Topic> = self.schemas.iter().filter(is_found).collect();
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
                        strong { "hooklog " (self.version) }
                        form role="search" action="docs" {
                            input type="search" name="q" value=(search) aria-label="Search the reference" placeholder="A route or a field";
                            button { "Search" }
                        }
                        @for (index, name) in self.groups.keys().enumerate() { a href={ "docs#group-" (index) } { (name) } }
                        a href="docs#schemas" { "Schemas" }
                        a href={ (prefix) "/openapi.json" } { "openapi.json" }
                    }
                    main {
                        h1 { "API reference" }
                        @if words.is_empty() {
                            p { (self.introduction) " Every error is an " a href="#Errors" { "Errors" } " object. The examples need these two variables. One that needs another says so." }
                            pre tabindex="0" { "export HOOKLOG_URL=" (server_url) " HOOKLOG_TOKEN=your-token" }
                        } @else {
                            p role="status" { "Routes found: " (routes_found) ". Schemas found: " (schemas.len()) ". " a href="docs" { "Show all" } }
                        }
                        @for (index, (name, routes)) in self.groups.iter().enumerate().filter(|(_, (_, routes))| routes.iter().any(|route| is_found(&route))) {
                            h2 id={ "group-" (index) } { (name) }
                            @for route in routes.iter().filter(is_found) { (route.folded(routes_found <= MAX_UNFOLDED)) }
                        }
                        @if !schemas.is_empty() {
                            h2 #schemas { "Schemas" }
                            .schemas { @for schema in &schemas { (schema.folded(false)) } }
                        }
                    }
                }
            }
        }
    }
}

impl Topic {
    fn has(&self, word: &str) -> bool {
        let singular = word.strip_suffix('s').filter(|stem| stem.len() > 2).unwrap_or(word);
        let mut own_terms = SYNONYMS.iter().filter(|(other, _)| *other == singular);
        self.words.contains(singular) || own_terms.any(|(_, term)| self.words.contains(term))
    }

    /// The id is on the content, because a browser unfolds what a link points into.
    fn folded(&self, is_open: bool) -> Markup {
        html! { details open[is_open] { summary { (self.summary) } div id=(self.id) { (self.content) } } }
    }
}

fn field_names(schema: &Value) -> String {
    let own = members(&schema["properties"]).map(|(name, _)| name.clone());
    own.chain(items(&schema["allOf"]).map(field_names)).collect::<Vec<_>>().join(" ")
}

fn route(method: &str, path: &str, described: &Value, schemas: &Value) -> Topic {
    let parameters: Vec<_> = items(&described["parameters"]).filter(|parameter| parameter["in"] != "path").collect();
    let request = members(&described["requestBody"]["content"]).next().map(|(_, content)| &content["schema"]);
    let name_of = |schema: &Value| Some(text(&schema["$ref"]).rsplit_once('/')?.1.to_owned());
    let body =
        request.and_then(|schema| items(&schema["oneOf"]).chain([schema]).find_map(name_of)).map(|name| &schemas[name]);
    let example = examples::curl(method, path, described);
    let content = html! {
        p { (prose(&described["description"])) }
        pre.example tabindex="0" { (example) }
        @for (name, meaning) in examples::own_variables(&example) { p { "Set " code { (name) } " to " (meaning) " first." } }
        @if !parameters.is_empty() {
            h4 { "Parameters" }
            table { @for parameter in &parameters { (row(text(&parameter["name"]), false, &parameter["schema"], parameter)) } }
        }
        @if let Some(body) = body { h4 { "Body" } (fields(body)) }
        p { @for (status, response) in members(&described["responses"]).filter(|(status, _)| *status != "default") {
            "Answers " (status)
            @for (_, content) in members(&response["content"]) { " with " (kind(&content["schema"])) }
            "."
        } }
    };
    let [title, description, group] =
        [&described["summary"], &described["description"], &described["tags"][0]].map(text);
    let parameter_names = parameters.iter().map(|parameter| text(&parameter["name"])).collect::<Vec<_>>().join(" ");
    Topic {
        id: text(&described["operationId"]).into(),
        summary: html! { h3 { (title) } span.route { b.(method) { (method.to_uppercase()) } " " code { (path) } } },
        content,
        words: [method, path, title, description, group, &parameter_names, &body.map(field_names).unwrap_or_default()]
            .join(" ")
            .to_lowercase(),
    }
}
