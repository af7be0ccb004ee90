//! The admin's catalogue of event types, and an account's switches.

use maud::{Markup, html};
use serde_json::json;

use super::{
    Page, catalog,
    form::{Control, Form},
    layout::redirect,
    visit::Visit,
    widgets::{badge, folded, heading, pager, table},
};
use crate::{
    model::{
        domain::Domain,
        error::Result,
        event_type::{CT_ENTRY, EventType, TEST},
        http_url::segment,
        input,
    },
    ops::{
        event_types::{self, EventTypeChange, OrgEventType},
        paging::Paging,
    },
};

fn fields(form: &Form) -> Markup {
    html! {
        .columns {
            (form.field("description", "Description", Control::Text("An order was paid."), "Accounts see it beside their switch."))
            (form.field("apiVersion", "API version", Control::Text("1.0.0"), "For events that name none."))
        }
        (form.field("schema", "JSON Schema", Control::Lines(r#"{"required": ["total"]}"#), "Optional. With one, `data` is checked at publish."))
        (form.field("example", "Example", Control::Lines(r#"{"total": 42}"#), ""))
    }
}

fn submitted(form: &Form) -> Result<EventTypeChange> {
    input::read(&json!({
        "name": form.text("name"),
        "description": form.text("description"),
        "apiVersion": form.text("apiVersion"),
        "schema": form.json("schema")?,
        "example": form.json("example")?,
    }))
}

pub async fn list(visit: Visit) -> Page {
    let (admin, mut form) = (visit.caller.admin()?, Form::default());
    if visit.is_post() {
        match async { event_types::create(&visit.app, &admin, submitted(&visit.form)?).await }.await {
            Ok((_, warnings)) => {
                return visit.done(
                    &visit.site.url("/types"),
                    "Type registered. Accounts can now enable it.",
                    &warnings,
                );
            }
            Err(error) => form = visit.form.refused(error)?,
        }
    }
    let mut listed = event_types::list(&visit.app, &admin, visit.paging()?).await?;
    listed.items.sort_by_key(|known| known.built_in);
    let fields = html! { (form.field("name", "Name", Control::Text("order.paid"), "")) (fields(&form)) };
    let creation =
        visit.action(&visit.site.url("/types"), html! { (form.problem()) (fields) button.primary { "Register type" } });
    let row = |known: &EventType| {
        [
            html! { @if known.built_in { code { (known.name) } } @else { a href=(visit.site.url(format_args!("/types/{}", segment(&known.name)))) { code { (known.name) } } } },
            html! { (known.description.as_deref().unwrap_or_default()) },
            html! { @if known.built_in { (badge("built in")) } @else if known.schema.is_some() { (badge("schema")) } },
        ]
    };
    let content = html! {
        (heading("Event types", "Only registered types can be published.", html! {}))
        (folded("New type", form.has_error() || listed.items.iter().all(|known| known.built_in), creation))
        (table(["Name", "Description", ""], listed.items.iter().map(row)))
        (pager(&visit, listed.next, "More"))
    };
    visit.page_with(form.status(), "Event types", content).await
}

pub async fn edit(visit: Visit) -> Page {
    let admin = visit.caller.admin()?;
    let known = event_types::get(&visit.app, &admin, visit.id().to_owned()).await?;
    let pretty = |json: &Option<serde_json::Value>| json.as_ref().map(|json| format!("{json:#}")).unwrap_or_default();
    let mut form =
        Form::of(&json!(known)).with("schema", pretty(&known.schema)).with("example", pretty(&known.example));
    if visit.is_post() {
        match async { event_types::update(&visit.app, &admin, known.name.clone(), submitted(&visit.form)?).await }.await
        {
            Ok((_, warnings)) => return visit.done(&visit.site.url("/types"), "Type saved.", &warnings),
            Err(error) => form = visit.form.refused(error)?,
        }
    }
    let (path, fields) = (visit.site.url(format_args!("/types/{}", segment(&known.name))), fields(&form));
    let question = "Delete this type? Every account's opt-in goes with it; its events stay.";
    let content = html! {
        (heading(&known.name, "", visit.dangerous(&format!("{path}/delete"), "Delete type", question)))
        section.card { (visit.action(&path, html! { (form.problem()) (fields) button.primary { "Save" } })) }
    };
    visit.page_with(form.status(), &known.name, content).await
}

pub async fn delete(visit: Visit) -> Page {
    event_types::delete(&visit.app, &visit.caller.admin()?, visit.id().to_owned()).await?;
    visit.done(&visit.site.url("/types"), "Type deleted.", &[])
}

pub async fn switches(visit: Visit) -> Page {
    let (access, paging) = (visit.access().await?, Paging { limit: 200, ..visit.paging()? });
    let listed = event_types::list_for_org(&visit.app, &access, paging).await?;
    let item = |OrgEventType { event_type: known, enabled }: &OrgEventType| {
        let is_fixed = known.name == TEST || !visit.may_change();
        let switch = html! {
            input type="hidden" name="name" value=(known.name);
            input type="hidden" name="after" value=(visit.form.get("after"));
            button.switch id=(known.name) role="switch" aria-checked=(enabled) aria-label=(known.name)
                name="enabled" value=(!enabled) disabled[is_fixed] {}
        };
        html! {
            li {
                @if is_fixed { div { (switch) } } @else { (visit.action(&visit.path("types"), switch)) }
                div {
                    code { (known.name) }
                    @if let Some(description) = &known.description { p.muted { (description) } }
                    @if known.name == CT_ENTRY { p.muted { (watched(&access.org().domains)) } }
                    (catalog::details(known))
                }
            }
        }
    };
    // An org without domains would never get a `ct.entry` event.
    let is_of_use = |known: &&OrgEventType| {
        known.event_type.name != CT_ENTRY || known.enabled || !visit.is_customer() || !access.org().domains.is_empty()
    };
    let built_in = listed.items.iter().filter(|known| known.event_type.built_in).filter(is_of_use);
    let content = html! {
        (heading("Event types", "Only events of an enabled type are stored and pushed.", html! {}))
        ul.switches { @for known in listed.items.iter().filter(|known| !known.event_type.built_in).chain(built_in) { (item(known)) } }
        (pager(&visit, listed.next, "More"))
    };
    visit.page("Event types", content).await
}

fn watched(domains: &[Domain]) -> String {
    let names: Vec<_> = domains.iter().take(20).map(Domain::as_str).collect();
    match domains.len() - names.len() {
        _ if names.is_empty() => "This account has no domains yet.".into(),
        0 => format!("Domains: {}.", names.join(", ")),
        more => format!("Domains: {}, and {more} more.", names.join(", ")),
    }
}

pub async fn switch(visit: Visit) -> Page {
    let (name, wanted) =
        (visit.form.get("name").to_owned(), input::read(&json!({"enabled": visit.form.is_on("enabled")}))?);
    let set = event_types::opt_in(&visit.app, &visit.access().await?, name, wanted).await?;
    let after = segment(visit.form.get("after"));
    // The fragment puts the keyboard's focus back on the switch.
    Ok(redirect(&visit.path(format_args!("types?after={after}#{}", set.event_type.name))))
}
