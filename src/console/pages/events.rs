//! The event browser and its live tail.

use std::time::Duration;

use actix_web::{HttpResponse, http::header::ContentType};
use maud::{Markup, html};
use serde_json::json;

use crate::{
    console::{
        context::{PAGE_SIZE, PageContext},
        error::Page,
        ui::{
            form::{Control, Form, number},
            json::readable,
            layout::pager,
            widgets::{counted, empty, heading, time},
        },
    },
    model::{
        error::Result,
        event::Event,
        org::{Org, key::Scope},
        parse::input,
    },
    ops::{
        events::{
            erase,
            pull::{self, PullQuery, Pulled},
        },
        hooks::hook_id,
    },
};

/// Larger events are shown on a page of their own.
const MAX_INLINE_BYTES: usize = 16 << 10;
const TAIL_WAIT: Duration = Duration::from_secs(25);

/// With `hook`, only what that hook has not delivered.
async fn read(context: &PageContext, adjust: impl FnOnce(PullQuery) -> PullQuery) -> Result<Pulled> {
    let (access, hook) = (context.access().await?, context.form.text("hook").map(hook_id).transpose()?);
    let query = PullQuery { limit: PAGE_SIZE, wait: Duration::ZERO, ..context.params().pull()? };
    pull::page(&context.app, access, hook, adjust(query)).await
}

fn item(context: &PageContext, event: &Event) -> Markup {
    let (data, path) = (event.data(), context.path(format_args!("events/{}", event.id)));
    html! {
        details.event {
            summary {
                span.id { "#" (event.id) }
                code { (event.type_name()) }
                span.preview {
                    @if event.org_id() != context.org_id() { strong { (event.org_id()) } " " }
                    (String::from_utf8_lossy(&data[..data.len().min(300)]))
                }
                (time(event.created_on().unwrap_or_default()))
            }
            @if event.body.len() <= MAX_INLINE_BYTES { (readable(&event.body)) }
            p.actions { a href=(path) { "Open this event" } (deliveries_link(context, event)) }
        }
    }
}

fn deliveries_link(context: &PageContext, event: &Event) -> Markup {
    html! { a href=(context.path(format_args!("deliveries?event={}", event.id))) { "Its deliveries" } }
}

fn filters(form: &Form, org: &Org) -> Markup {
    let fields = html! {
        (form.field("type", "Type", Control::Text("order.*"), ""))
        (form.field("entityId", "Entity id", Control::Text(""), ""))
        (form.field("source", "Source", Control::Text(""), ""))
        (form.field("since", "Since", Control::Text("2026-03-02"), ""))
        (form.field("until", "Until", Control::Text("2026-03-03"), ""))
        @if org.parent.is_none() { (form.field("includeSuborgs", "Sub-accounts too", Control::Check, "")) }
    };
    html! {
        (form.problem())
        form.card.filters { input type="hidden" name="hook" value=(form.get("hook")); (fields) button { "Filter" } }
    }
}

fn entity_eraser(context: &PageContext, entity: &str) -> Markup {
    let includes_suborgs = context.form.is_on("includeSuborgs");
    let others = if includes_suborgs { ", of its sub-accounts too" } else { "" };
    let question = format!("Erase every event of this account about {entity}{others}, whatever its type or time?");
    html! { .actions.erase { (context.action(&context.path("events/erase"), html! {
        input type="hidden" name="entityId" value=(entity);
        input type="hidden" name="includeSuborgs" value=(includes_suborgs);
        button.danger data-confirm=(question) { "Erase all events of this entity" }
    })) } }
}

pub async fn erase(context: PageContext) -> Page {
    let which = match context.id() {
        "" => {
            json!({"entityId": context.form.text("entityId"), "includeSuborgs": context.form.is_on("includeSuborgs")})
        }
        id => json!({"ids": [number("id", id)?]}),
    };
    let erase::Erased { erased, warnings } =
        erase::erase(&context.app, &context.access().await?, input::read(&which)?).await?;
    context.done(&context.path("events"), &format!("{} erased.", counted(erased as i64, "event")), &warnings)
}

pub async fn browse(context: PageContext) -> Page {
    let account = context.access::<crate::ops::auth::access::Read>().await?.account;
    let (form, pulled) = match read(&context, |query| PullQuery { descending: true, ..query }).await {
        Ok(pulled) => (context.form.clone(), Some(pulled)),
        Err(error) => (context.form.refused(error)?, None),
    };
    let (title, lead) = match form.text("hook") {
        Some(_) => ("Undelivered events", "What this hook has neither delivered nor had acknowledged, newest first."),
        None => ("Events", "Newest first. Each stays until it expires, whether or not it was pushed."),
    };
    let tail = pulled.as_ref().filter(|_| form.text("after").is_none()).map(|pulled| pulled.head);
    let tail = html! { @if let Some(head) = tail {
        button.tail type="button" aria-pressed="false" data-tail=(context.path("events/tail")) data-after=(head) hidden { "Live tail" }
    } };
    let content = html! {
        (heading(title, lead, tail))
        (filters(&form, &account.org))
        @if let Some(entity) = form.text("entityId").filter(|_| context.caller.has(Scope::Erase)) { (entity_eraser(&context, entity)) }
        @if let Some(Pulled { page, .. }) = pulled {
            #events .events {
                @for event in &page.events { (item(&context, event)) }
                @if page.events.is_empty() && form.filled().next().is_some() { (empty("No events here", html! { "Try fewer filters." })) }
                @else if page.events.is_empty() { (empty("No events yet", html! {
                    "Events appear here once their type is " a href=(context.path("types")) { "enabled" } " and one is published."
                })) }
            }
            (pager(&context, page.has_more.then_some(page.next), "Older"))
        }
    };
    context.page_with(form.status(), title, content).await
}

/// A long-poll that returns the new list items. A header gives the id to continue from.
pub async fn tail(context: PageContext) -> Page {
    let page = read(&context, |query| PullQuery { descending: false, wait: TAIL_WAIT, ..query }).await?.page;
    let items = html! { @for event in page.events.iter().rev() { (item(&context, event)) } };
    Ok(HttpResponse::Ok()
        .content_type(ContentType::html())
        .insert_header(("Hooklog-Next", page.next))
        .body(items.into_string()))
}

pub async fn show(context: PageContext) -> Page {
    let event = pull::event(&context.access().await?, context.id()).await?;
    let title = format!("Event {}", event.id);
    let (path, question) =
        (context.path(format_args!("events/{}/erase", event.id)), "Erase this event with its deliveries?");
    let actions = html! {
        (deliveries_link(&context, &event))
        @if context.caller.has(Scope::Erase) { (context.dangerous(&path, "Erase", question)) }
    };
    let content = html! { (heading(&title, event.type_name(), actions)) (readable(&event.body)) };
    context.page(&title, content).await
}
