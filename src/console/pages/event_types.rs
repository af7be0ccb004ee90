//! The admin's catalogue of event types, and an account's switches.

use std::collections::BTreeMap;

use actix_web::http::StatusCode;
use maud::{Markup, html};
use serde_json::{
    json,
    value::{RawValue, to_raw_value},
};

use super::{catalog, versions};
use crate::{
    console::{
        context::PageContext,
        error::PageResult,
        ui::{
            document::redirect,
            edits::{Edits, List},
            form::{Control, Form, hidden},
            layout::pager,
            paging::search_box,
            widgets::{badge, empty, folded, heading, table},
        },
    },
    model::{
        error::{Error, Result},
        event::{
            event_type::{CT_ENTRY, EventType, TEST},
            pattern::Pattern,
        },
        org::{domain::Domain, key::Scope},
        parse::{input, json_tokens::indented, server_url::segment},
        portal::wording,
    },
    ops::{
        auth::access::{Manage, Read},
        event_types::{self, EventTypeChange, OrgEventType},
        orgs::{self, OwnChange},
        paging::Paging,
    },
};

const MAX_DOMAINS_SHOWN: usize = 20;

fn fields(form: &Form) -> Markup {
    html! {
        .columns {
            (form.field("description", "Description", Control::Text("An order was paid."), "Accounts see it beside their switch."))
            (form.field("apiVersion", "API version", Control::Text("1.0.0"), "For events that name none."))
        }
        (form.field("schema", "JSON Schema", Control::Lines(r#"{"required": ["total"]}"#), "Optional. With one, each event's data is checked when it is published."))
        (form.field("example", "Example", Control::Lines(r#"{"total": 42}"#), ""))
    }
}

/// Reads the fields that `is_wanted` chooses. JSON is passed on as it was typed, so that its numbers keep their digits.
fn submitted(form: &Form, is_wanted: impl Fn(&str) -> bool) -> Result<EventTypeChange> {
    let mut fields = BTreeMap::new();
    for name in ["name", "description", "apiVersion"] {
        fields.insert(name, Some(to_raw_value(&form.text(name)).map_err(Error::internal)?));
    }
    for name in ["schema", "example", "versions"] {
        fields.insert(name, form.json::<Box<RawValue>>(name)?);
    }
    fields.retain(|name, _| is_wanted(name));
    input::parse(&serde_json::to_string(&fields).map_err(Error::internal)?)
}

/// The JSON with indents, unless they would make the form too large to send.
fn editable(json: Option<&impl ToString>, max_bytes: usize) -> String {
    let compact = json.map(ToString::to_string).unwrap_or_default();
    let readable: String = indented(&compact, 2).collect();
    if readable.len() <= max_bytes { readable } else { compact }
}

/// The server's own descriptions are written for the API.
fn description(known: &EventType) -> Option<String> {
    known.description.as_deref().map(|text| if known.built_in { wording::for_console(text) } else { text.into() })
}

/// A list that fits on one page needs none.
fn type_search(context: &PageContext, has_more: bool) -> Markup {
    let is_part = has_more || ["search", "after"].iter().any(|name| context.form.text(name).is_some());
    html! { @if is_part { (search_box(&context.form, "Part of a name")) } }
}

fn no_such_type() -> Markup {
    empty("No such type", html! { "Try a shorter part of its name." })
}

pub async fn list(context: PageContext) -> PageResult {
    let context = context.read_only_without(Scope::Types);
    let staff = context.caller.staff()?;
    let path = context.site.url("/types");
    let mut form = Form::default();
    if context.is_post() {
        match async {
            event_types::create(&context.app, &context.caller.staff()?, submitted(&context.form, |_| true)?).await
        }
        .await
        {
            Ok((_, warnings)) => return context.done(&path, "Type registered. Accounts can now enable it.", &warnings),
            Err(error) => form = context.form.refused(error)?,
        }
    }
    let sought = context.form.text("search");
    let mut listed = event_types::list(&context.app.catalog, &staff, sought, context.paging()?).await?;
    listed.items.sort_by_key(|known| known.built_in);
    let has_none = sought.is_none() && listed.items.iter().all(|known| known.built_in);
    let fields = html! { (form.field("name", "Name", Control::Text("order.paid"), "")) (fields(&form)) };
    let creation = context.action(&path, html! { (form.problem()) (fields) button.primary { "Register type" } });
    let row = |known: &EventType| {
        [
            html! { @if known.built_in { code { (known.name) } } @else { a href=(context.site.url(format_args!("/types/{}", segment(&known.name)))) { code { (known.name) } } } },
            html! { (description(known).unwrap_or_default()) },
            html! { @if known.built_in { (badge("built in")) } @else if known.schema.is_some() { (badge("schema")) } },
        ]
    };
    let content = html! {
        (heading("Event types", "Only registered types can be published.", type_search(&context, listed.next.is_some())))
        @if !context.caller.is_read_only { (folded("New type", form.has_error() || has_none, creation)) }
        @if listed.items.is_empty() { (no_such_type()) } @else { (table(["Name", "Description", ""], listed.items.iter().map(row))) }
        (pager(&context, listed.next, "More"))
        (versions::in_use(&context).await?)
    };
    context.page_with(form.status(), "Event types", content).await
}

pub async fn edit(context: PageContext) -> PageResult {
    let context = context.read_only_without(Scope::Types);
    let staff = context.caller.staff()?;
    let known = event_types::get(&context.app.node, &staff, context.id().to_owned()).await?;
    let max_bytes = 2 * context.app.options.limits.body_bytes;
    let older =
        (!known.versions.is_empty()).then(|| to_raw_value(&known.versions)).transpose().map_err(Error::internal)?;
    let mut form = Form::of(&json!({"description": known.description, "apiVersion": known.api_version}))
        .with("schema", editable(known.schema.as_ref(), max_bytes))
        .with("example", editable(known.example.as_ref(), max_bytes))
        .with("versions", editable(older.as_ref(), max_bytes))
        .editing();
    if context.is_post() {
        let edits = Edits::of(&context.form, &form, &[])?;
        let change = submitted(&edits.form, |name| edits.has(name));
        match async { event_types::update(&context.app, &context.caller.staff()?, known.name.clone(), change?).await }
            .await
        {
            Ok((_, warnings)) => return context.done(&context.site.url("/types"), "Type saved.", &warnings),
            Err(error) => form = context.form.refused(error)?,
        }
    }
    let path = context.site.url(format_args!("/types/{}", segment(&known.name)));
    let example = r#"[{"apiVersion": "1.0.0", "set": {"/title": "{{ data.name }}"}, "remove": ["/name"]}]"#;
    let hint = "To change the type's shape, give it a later API version above, and say here how to make the former shape from the new one.";
    let older = form.field("versions", "Older versions", Control::Lines(example), hint);
    let is_open = !known.versions.is_empty() || form.has_error_at("versions");
    let fields = html! { (fields(&form)) details open[is_open] { summary { "Change its shape" } (older) } };
    let question = "Delete this type? Every account's opt-in goes with it; its events stay.";
    let content = html! {
        (heading(&known.name, "", context.dangerous(&format!("{path}/delete"), "Delete type", question)))
        section.card {
            @if context.caller.is_read_only { fieldset.stack disabled { (fields) } }
            @else { (context.action(&path, html! { (form.problem()) (fields) button.primary { "Save" } })) }
        }
    };
    context.page_with(form.status(), &known.name, content).await
}

pub async fn delete(context: PageContext) -> PageResult {
    event_types::delete(&context.app, &context.caller.staff()?, context.id().to_owned()).await?;
    context.done(&context.site.url("/types"), "Type deleted.", &[])
}

pub async fn switches(context: PageContext) -> PageResult {
    show_switches(&context, None).await
}

fn auto_enable_form(patterns: &[Pattern]) -> Form {
    Form::of(&json!({"autoEnable": patterns})).editing()
}

fn auto_enable_card(context: &PageContext, patterns: &[Pattern], refused: Option<&Form>) -> Markup {
    let current = auto_enable_form(patterns);
    let patterns = current.get("autoEnable");
    let form = refused.unwrap_or(&current);
    let hint = "A type that matches is enabled, now and whenever one is added. A type that you switch off stays off.";
    let fields = html! {
        (form.field("autoEnable", "Patterns", Control::Text("order.*, invoice.*"), hint))
        (form.problem())
        button name="action" value="autoEnable" { "Save" }
    };
    let summary = html! { "Enable new types automatically" span.muted { @if patterns.is_empty() { "Not set" } @else { (patterns) } } };
    html! {
        @if context.may_change() { (folded(summary, form.has_error(), context.action(&context.path("types"), fields))) }
        @else if !patterns.is_empty() { p.muted { "New types are enabled if they match " code { (patterns) } "." } }
    }
}

async fn show_switches(context: &PageContext, refused: Option<&Form>) -> PageResult {
    let access = context.access().await?;
    let paging = Paging { limit: 200, ..context.paging()? };
    let listed = event_types::list_for_org(&context.app.catalog, &access, context.form.text("search"), paging).await?;
    let item = |OrgEventType { event_type: known, enabled }: &OrgEventType| {
        let is_fixed = known.name == TEST || !context.may_change();
        let switch = html! {
            (hidden("name", &known.name))
            (hidden("page", context.request.query_string()))
            button.switch id=(known.name) role="switch" aria-checked=(enabled) aria-label=(known.name)
                name="enabled" value=(!enabled) disabled[is_fixed] {}
        };
        html! {
            li {
                @if is_fixed { div { (switch) } } @else { (context.action(&context.path("types"), switch)) }
                div {
                    code { (known.name) }
                    @if let Some(description) = description(known) { p.muted { (description) } }
                    @if known.name == CT_ENTRY { p.muted { (watched(&access.org().domains)) } }
                    (catalog::details(known, access.org().api_version.as_deref(), &context.path("types/schema.json")))
                }
            }
        }
    };
    // An org without domains would never get a `ct.entry` event.
    let is_of_use = |known: &&OrgEventType| {
        known.event_type.name != CT_ENTRY || known.enabled || !context.is_customer() || !access.org().domains.is_empty()
    };
    let built_in = listed.items.iter().filter(|known| known.event_type.built_in).filter(is_of_use);
    let content = html! {
        (heading("Event types", "Only events of an enabled type are stored and pushed.", type_search(context, listed.next.is_some())))
        @if listed.items.is_empty() { (no_such_type()) }
        @else { ul.switches { @for known in listed.items.iter().filter(|known| !known.event_type.built_in).chain(built_in) { (item(known)) } } }
        (pager(context, listed.next, "More"))
        (auto_enable_card(context, &access.org().auto_enable, refused))
    };
    context.page_with(refused.map_or(StatusCode::OK, Form::status), "Event types", content).await
}

fn watched(domains: &[Domain]) -> String {
    let names: Vec<_> = domains.iter().take(MAX_DOMAINS_SHOWN).map(Domain::as_str).collect();
    match domains.len() - names.len() {
        _ if names.is_empty() => "This account has no domains yet.".into(),
        0 => format!("Domains: {}.", names.join(", ")),
        more => format!("Domains: {}, and {more} more.", names.join(", ")),
    }
}

async fn set_auto_enable(context: &PageContext) -> PageResult {
    let access = context.access::<Manage>().await?;
    let current = auto_enable_form(&access.org().auto_enable);
    let edits = Edits::of(&context.form, &current, &[("autoEnable", List::Words)])?;
    let patterns = edits.form.words("autoEnable").into_iter().map(str::parse).collect::<Result<_, String>>();
    let patterns = patterns.map_err(|error| Error::invalid("autoEnable", error));
    let change = patterns.map(|patterns| OwnChange { auto_enable: Some(Some(patterns)), ..OwnChange::default() });
    match async { orgs::update_own(&context.app, &access, change?).await }.await {
        Ok((_, warnings)) => context.done(&context.path("types"), "Patterns saved.", &warnings),
        Err(error) => show_switches(context, Some(&context.form.refused(error)?)).await,
    }
}

pub async fn switch(context: PageContext) -> PageResult {
    if context.form.get("action") == "autoEnable" {
        return set_auto_enable(&context).await;
    }
    let name = context.form.get("name").to_owned();
    let wanted = input::read(&json!({"enabled": context.form.is_on("enabled")}))?;
    let set = event_types::opt_in(&context.app, &context.access().await?, name, wanted).await?;
    let page = Form::parse(context.form.get("page").as_bytes());
    let page = page.renamed(|name| ["search", "back", "after"].contains(&name).then_some(name)).encoded();
    // The fragment puts the keyboard's focus back on the switch.
    Ok(redirect(&context.path(format_args!("types?{page}#{}", set.event_type.name))))
}

/// The type's schema in the account's version.
pub async fn schema(context: PageContext) -> PageResult {
    let access = context.access::<Read>().await?;
    let types = context.app.catalog.types().await?;
    let known = types.get(context.form.get("type")).map(|known| &known.definition);
    Ok(catalog::schema_file(known.filter(|known| context.caller.sees(known)), access.org().api_version.as_deref())?)
}
