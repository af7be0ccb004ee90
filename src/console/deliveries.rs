//! Deliveries and their attempts.

use maud::{Markup, html};

use super::{
    Page,
    form::Control,
    json::readable,
    visit::Visit,
    widgets::{badge, counted, empty, facts, heading, pager, table, time},
};
use crate::{
    clock::now,
    model::{delivery::Attempt, key::Scope, time::Timestamp},
    ops::{
        deliveries::{self, DeliveryView},
        pull,
    },
};

const STATUSES: &[(&str, &str)] = &[
    ("", "Any"),
    ("succeeded", "Succeeded"),
    ("retrying", "Retrying"),
    ("failed", "Failed"),
    ("acknowledged", "Acknowledged"),
];

fn hook_link(visit: &Visit, id: &str) -> Markup {
    let short = html! { code title=(id) { (id[..8]) } };
    html! { @if visit.caller.has(Scope::Manage) { a href=(visit.path(format_args!("hooks/{id}"))) { (short) } } @else { (short) } }
}

/// A retry stays due while its hook is paused or disabled.
fn due(on: Timestamp) -> Markup {
    if on > now() {
        time(on)
    } else {
        html! { "when the hook can" }
    }
}

pub fn rows(visit: &Visit, deliveries: &[DeliveryView]) -> Markup {
    let row = |delivery: &DeliveryView| {
        [
            html! { a href=(visit.path(format_args!("deliveries/{}", delivery.id))) { "#" (delivery.event_id) " " code { (delivery.event_type) } } },
            badge(delivery.status),
            html! { (delivery.attempt_count) },
            delivery.next_attempt_on.map(due).unwrap_or_default(),
            hook_link(visit, &delivery.hook_id),
        ]
    };
    table(["Event", "Status", "Attempts", "Next attempt", "Hook"], deliveries.iter().map(row))
}

pub async fn list(visit: Visit) -> Page {
    let access = visit.access().await?;
    let (form, listed) =
        match async { deliveries::list(&access, visit.params().deliveries()?, visit.paging()?).await }.await {
            Ok(listed) => (visit.form.clone(), Some(listed)),
            Err(error) => (visit.form.refused(error)?, None),
        };
    let fields = html! {
        (form.field("status", "Status", Control::Choice(STATUSES), ""))
        (form.field("event", "Event id", Control::Text(""), ""))
        (form.field("hook", "Hook id", Control::Text(""), ""))
    };
    let content = html! {
        (heading("Deliveries", "One for each event and hook, from its first attempt on.", html! {}))
        (form.problem())
        form.card.filters { (fields) button { "Filter" } }
        @if let Some(listed) = listed {
            @if listed.items.is_empty() { (empty("No deliveries here", html! { "A delivery appears when a hook first tries to push an event." })) }
            @else { (rows(&visit, &listed.items)) }
            (pager(&visit, listed.next, "Older"))
        }
    };
    visit.page_with(form.status(), "Deliveries", content).await
}

fn attempt(visit: &Visit, attempt: &Attempt) -> Markup {
    html! {
        li {
            p.actions {
                (badge(if attempt.error.is_some() { "failed" } else { "succeeded" }))
                strong { @if let Some(error) = &attempt.error { (visit.worded(error)) } @else { "HTTP " (attempt.response_status.unwrap_or_default()) } }
                span.muted { (time(attempt.attempted_on)) ", " (attempt.duration_ms) " ms" }
            }
            @if let Some(body) = attempt.response_body.as_ref().filter(|body| !body.is_empty()) { pre tabindex="0" { (body) } }
        }
    }
}

pub async fn show(visit: Visit) -> Page {
    let access = visit.access().await?;
    let delivery = deliveries::get(&access, visit.id().to_owned()).await?;
    let event = pull::event(&access, &delivery.event_id.to_string()).await?;
    let (title, retry) =
        (format!("Delivery of event {}", event.id), visit.path(format_args!("deliveries/{}/retry", delivery.id)));
    let status = html! { (badge(delivery.status)) @if let Some(next) = delivery.next_attempt_on { " next attempt: " (due(next)) } };
    let content = html! {
        (heading(&title, "", html! { @if visit.caller.has(Scope::Manage) { (visit.action(&retry, html! { button.primary { "Retry now" } })) } }))
        section.card #attempts data-live=(visit.here()) {
            (facts([("Status", status), ("Hook", hook_link(&visit, &delivery.hook_id)), ("Delivery id", html! { code { (delivery.id) } })]))
            h2 { (counted(delivery.attempt_count, "attempt")) }
            ol.attempts { @for made in delivery.attempts.iter().flatten().rev() { (attempt(&visit, made)) } }
        }
        section.card { h2 { "Event" } (readable(&event.body)) }
    };
    visit.page(&title, content).await
}

pub async fn retry(visit: Visit) -> Page {
    deliveries::retry(&visit.app, &visit.access().await?, visit.id().to_owned()).await?;
    visit.done(&visit.path(format_args!("deliveries/{}", visit.id())), "It is being sent once more.", &[])
}
