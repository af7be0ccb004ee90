//! The event browser and its live tail.

use std::time::Duration;

use actix_web::{HttpResponse, http::header::ContentType};
use maud::{Markup, html};
use serde_json::json;

use super::{
    Page,
    form::{Control, Form, number},
    json::readable,
    visit::{PAGE_SIZE, Visit},
    widgets::{counted, empty, heading, pager, time},
};
use crate::{
    model::{error::Result, event::Event, input, key::Scope, org::Org},
    ops::{
        erase,
        hooks::hook_id,
        pull::{self, PullQuery, Pulled},
    },
};

/// Larger events are shown on a page of their own.
const MOST_INLINE_BYTES: usize = 16 << 10;
const TAIL_WAIT: Duration = Duration::from_secs(25);

/// With `hook`, only what that hook has not delivered.
async fn read(visit: &Visit, adjust: impl FnOnce(PullQuery) -> PullQuery) -> Result<Pulled> {
    let (access, hook) = (visit.access().await?, visit.form.text("hook").map(hook_id).transpose()?);
    let query = PullQuery { limit: PAGE_SIZE, wait: Duration::ZERO, ..visit.params().pull()? };
    pull::page(&visit.app, access, hook, adjust(query)).await
}

fn item(visit: &Visit, event: &Event) -> Markup {
    let (data, path) = (event.data(), visit.path(format_args!("events/{}", event.id)));
    html! {
        details.event {
            summary {
                span.id { "#" (event.id) }
                code { (event.type_name()) }
                span.preview {
                    @if event.org_id() != visit.org_id() { strong { (event.org_id()) } " " }
                    (String::from_utf8_lossy(&data[..data.len().min(300)]))
                }
                (time(event.created_on().unwrap_or_default()))
            }
            @if event.body.len() <= MOST_INLINE_BYTES { (readable(&event.body)) }
            p.actions { a href=(path) { "Open this event" } (deliveries_link(visit, event)) }
        }
    }
}

fn deliveries_link(visit: &Visit, event: &Event) -> Markup {
    html! { a href=(visit.path(format_args!("deliveries?event={}", event.id))) { "Its deliveries" } }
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

fn entity_eraser(visit: &Visit, entity: &str) -> Markup {
    let includes_suborgs = visit.form.is_on("includeSuborgs");
    let others = if includes_suborgs { ", of its sub-accounts too" } else { "" };
    let question = format!("Erase every event of this account about {entity}{others}, whatever its type or time?");
    html! { .actions.erase { (visit.action(&visit.path("events/erase"), html! {
        input type="hidden" name="entityId" value=(entity);
        input type="hidden" name="includeSuborgs" value=(includes_suborgs);
        button.danger data-confirm=(question) { "Erase all events of this entity" }
    })) } }
}

pub async fn erase(visit: Visit) -> Page {
    let which = match visit.id() {
        "" => json!({"entityId": visit.form.text("entityId"), "includeSuborgs": visit.form.is_on("includeSuborgs")}),
        id => json!({"ids": [number("id", id)?]}),
    };
    let erase::Erased { erased, warnings } =
        erase::erase(&visit.app, &visit.access().await?, input::read(&which)?).await?;
    visit.done(&visit.path("events"), &format!("{} erased.", counted(erased as i64, "event")), &warnings)
}

pub async fn browse(visit: Visit) -> Page {
    let account = visit.access::<crate::ops::access::Read>().await?.account;
    let (form, pulled) = match read(&visit, |query| PullQuery { descending: true, ..query }).await {
        Ok(pulled) => (visit.form.clone(), Some(pulled)),
        Err(error) => (visit.form.refused(error)?, None),
    };
    let (title, lead) = match form.text("hook") {
        Some(_) => ("Undelivered events", "What this hook has neither delivered nor had acknowledged, newest first."),
        None => ("Events", "Newest first. Each stays until it expires, whether or not it was pushed."),
    };
    let tail = pulled.as_ref().filter(|_| form.text("after").is_none()).map(|pulled| pulled.head);
    let tail = html! { @if let Some(head) = tail {
        button.tail type="button" aria-pressed="false" data-tail=(visit.path("events/tail")) data-after=(head) hidden { "Live tail" }
    } };
    let content = html! {
        (heading(title, lead, tail))
        (filters(&form, &account.org))
        @if let Some(entity) = form.text("entityId").filter(|_| visit.caller.has(Scope::Erase)) { (entity_eraser(&visit, entity)) }
        @if let Some(Pulled { page, .. }) = pulled {
            #events .events {
                @for event in &page.events { (item(&visit, event)) }
                @if page.events.is_empty() && form.filled().next().is_some() { (empty("No events here", html! { "Try fewer filters." })) }
                @else if page.events.is_empty() { (empty("No events yet", html! {
                    "Events appear here once their type is " a href=(visit.path("types")) { "enabled" } " and one is published."
                })) }
            }
            (pager(&visit, page.has_more.then_some(page.next), "Older"))
        }
    };
    visit.page_with(form.status(), title, content).await
}

/// A long-poll that returns the new list items. A header gives the id to continue from.
pub async fn tail(visit: Visit) -> Page {
    let page = read(&visit, |query| PullQuery { descending: false, wait: TAIL_WAIT, ..query }).await?.page;
    let items = html! { @for event in page.events.iter().rev() { (item(&visit, event)) } };
    Ok(HttpResponse::Ok()
        .content_type(ContentType::html())
        .insert_header(("Hooklog-Next", page.next))
        .body(items.into_string()))
}

pub async fn show(visit: Visit) -> Page {
    let event = pull::event(&visit.access().await?, visit.id()).await?;
    let title = format!("Event {}", event.id);
    let (path, question) =
        (visit.path(format_args!("events/{}/erase", event.id)), "Erase this event with its deliveries?");
    let actions = html! {
        (deliveries_link(&visit, &event))
        @if visit.caller.has(Scope::Erase) { (visit.dangerous(&path, "Erase", question)) }
    };
    let content = html! { (heading(&title, event.type_name(), actions)) (readable(&event.body)) };
    visit.page(&title, content).await
}
