//! Deliveries and their attempts.

use maud::{Markup, html};

use crate::{
    clock::now,
    console::{
        context::PageContext,
        error::Page,
        ui::{
            form::Control,
            json::readable,
            layout::pager,
            widgets::{badge, counted, empty, facts, heading, table, time},
        },
    },
    model::{delivery::Attempt, org::key::Scope, time::Timestamp},
    ops::{
        deliveries::{self, DeliveryView},
        events::pull,
    },
};

const STATUSES: &[(&str, &str)] = &[
    ("", "Any"),
    ("succeeded", "Succeeded"),
    ("retrying", "Retrying"),
    ("failed", "Failed"),
    ("acknowledged", "Acknowledged"),
];

fn hook_link(context: &PageContext, id: &str) -> Markup {
    let short = html! { code title=(id) { (id[..8]) } };
    html! { @if context.caller.has(Scope::Manage) { a href=(context.path(format_args!("hooks/{id}"))) { (short) } } @else { (short) } }
}

/// A retry stays due while its hook is paused or disabled.
fn due(on: Timestamp) -> Markup {
    if on > now() {
        time(on)
    } else {
        html! { "when the hook can" }
    }
}

pub fn rows(context: &PageContext, deliveries: &[DeliveryView]) -> Markup {
    let row = |delivery: &DeliveryView| {
        [
            html! { a href=(context.path(format_args!("deliveries/{}", delivery.id))) { "#" (delivery.event_id) " " code { (delivery.event_type) } } },
            badge(delivery.status),
            html! { (delivery.attempt_count) },
            delivery.next_attempt_on.map(due).unwrap_or_default(),
            hook_link(context, &delivery.hook_id),
        ]
    };
    table(["Event", "Status", "Attempts", "Next attempt", "Hook"], deliveries.iter().map(row))
}

pub async fn list(context: PageContext) -> Page {
    let access = context.access().await?;
    let (form, listed) =
        match async { deliveries::list(&access, context.params().deliveries()?, context.paging()?).await }.await {
            Ok(listed) => (context.form.clone(), Some(listed)),
            Err(error) => (context.form.refused(error)?, None),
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
            @if listed.items.is_empty() { (empty("No deliveries here", html! { "A delivery appears when a hook first pushes an event." })) }
            @else { (rows(&context, &listed.items)) }
            (pager(&context, listed.next, "Older"))
        }
    };
    context.page_with(form.status(), "Deliveries", content).await
}

fn attempt(context: &PageContext, attempt: &Attempt) -> Markup {
    html! {
        li {
            p.actions {
                (badge(if attempt.error.is_some() { "failed" } else { "succeeded" }))
                strong { @if let Some(error) = &attempt.error { (context.message_for_user(error)) } @else { "HTTP " (attempt.response_status.unwrap_or_default()) } }
                span.muted { (time(attempt.attempted_on)) ", " (attempt.duration_ms) " ms" }
            }
            @if let Some(body) = attempt.response_body.as_ref().filter(|body| !body.is_empty()) { pre tabindex="0" { (body) } }
        }
    }
}

pub async fn show(context: PageContext) -> Page {
    let access = context.access().await?;
    let delivery = deliveries::get(&access, context.id().to_owned()).await?;
    let event = pull::event(&access, &delivery.event_id.to_string()).await?;
    let (title, retry) =
        (format!("Delivery of event {}", event.id), context.path(format_args!("deliveries/{}/retry", delivery.id)));
    let status = html! { (badge(delivery.status)) @if let Some(next) = delivery.next_attempt_on { " next attempt: " (due(next)) } };
    let content = html! {
        (heading(&title, "", html! { @if context.caller.has(Scope::Manage) { (context.action(&retry, html! { button.primary { "Retry now" } })) } }))
        section.card #attempts data-live=(context.current_path()) {
            (facts([("Status", status), ("Hook", hook_link(&context, &delivery.hook_id)), ("Delivery id", html! { code { (delivery.id) } })]))
            h2 { (counted(delivery.attempt_count, "attempt")) }
            ol.attempts { @for made in delivery.attempts.iter().flatten().rev() { (attempt(&context, made)) } }
        }
        section.card { h2 { "Event" } (readable(&event.body)) }
    };
    context.page(&title, content).await
}

pub async fn retry(context: PageContext) -> Page {
    deliveries::retry(&context.app, &context.access().await?, context.id().to_owned()).await?;
    context.done(&context.path(format_args!("deliveries/{}", context.id())), "It is being sent once more.", &[])
}
