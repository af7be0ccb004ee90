//! Deliveries and their attempts.

use maud::{Markup, html};

use crate::{
    console::{
        context::PageContext,
        error::PageResult,
        hooks::{
            health::{next_attempt, why_stopped},
            summary::label_text,
        },
        outcomes::after_sending,
        ui::{
            form::{Control, Form},
            json::readable,
            layout::pager,
            widgets::{badge, counted, empty, facts, heading, live, table, time},
        },
    },
    model::{
        delivery::{Attempt, DeliveryStatus, Trigger, explanation::EventOutcome},
        org::key::Scope,
        portal::rights::Capability,
    },
    ops::{
        deliveries::{self, DeliveryView},
        events::pull,
        hooks::{
            hook_id,
            labels::{self, HookLabel},
        },
    },
};

const STATUSES: &[(&str, &str)] = &[
    ("", "Any"),
    ("succeeded", "Succeeded"),
    ("retrying", "Retrying"),
    ("failed", "Failed"),
    ("acknowledged", "Acknowledged"),
    ("superseded", "Superseded"),
];

/// How many characters of a hook's id are enough to choose it.
const SHORT_ID_LENGTH: usize = 8;

fn hook_link(context: &PageContext, hooks: &[HookLabel], id: &str) -> Markup {
    let name = hooks.iter().find(|hook| hook.id == id).map_or(id[..SHORT_ID_LENGTH].into(), label_text);
    html! { @if context.caller.can_view(Scope::Manage) { a href=(context.path(format_args!("hooks/{id}"))) { (name) } } @else { (name) } }
}

/// The status, with what happens next.
fn progress(delivery: &DeliveryView, hooks: &[HookLabel]) -> (Markup, Option<Markup>) {
    let hook = hooks.iter().find(|hook| hook.id == delivery.hook_id);
    let next = match (delivery.leased_until, delivery.next_attempt_on) {
        (Some(until), _) => return (badge("leased"), Some(html! { "until " (time(until)) })),
        (None, Some(on)) => hook.map(|hook| html! { "next attempt: " (next_attempt(on, hook.standing)) }),
        (None, None) if delivery.status == DeliveryStatus::Retrying => {
            return (badge("waiting"), Some(html! { "for an earlier event about the same thing" }));
        }
        (None, None) if delivery.status == DeliveryStatus::Superseded => Some(html! { "by a later event" }),
        (None, None) => None,
    };
    (badge(delivery.status), next)
}

fn answer(context: &PageContext, attempt: &Attempt) -> String {
    if attempt.trigger == Some(Trigger::Lease) {
        return "Taken by a worker".into();
    }
    let accepted = || attempt.response_status.map_or("Accepted".into(), |status| format!("HTTP {status}"));
    attempt.error.as_ref().map_or_else(accepted, |error| context.message_for_user(error))
}

pub fn rows(context: &PageContext, hooks: &[HookLabel], deliveries: &[DeliveryView]) -> Markup {
    let row = |delivery: &DeliveryView| {
        let (status, next) = progress(delivery, hooks);
        let last = delivery.last_attempt.as_ref();
        [
            html! { a href=(context.path(format_args!("deliveries/{}", delivery.id))) { "#" (delivery.event_id) " " code { (delivery.event_type) } } },
            hook_link(context, hooks, &delivery.hook_id),
            html! { (status) @if let Some(next) = next { p.muted { (next) } } },
            html! { @if let Some(last) = last { (format!("{:.120}", answer(context, last))) } },
            html! { @if let Some(last) = last { (time(last.attempted_on)) } p.muted { (counted(delivery.attempt_count, "attempt")) } },
        ]
    };
    table(["Event", "Hook", "Status", "Answer", "Last attempt"], deliveries.iter().map(row))
}

/// The form, with a hook's short id or its name replaced by its full id.
fn with_hook_id(form: &Form, hooks: &[HookLabel]) -> Form {
    let given = form.get("hook");
    let is_meant = |hook: &&HookLabel| {
        (given.len() >= SHORT_ID_LENGTH && hook.id.starts_with(given)) || hook.name.as_deref() == Some(given)
    };
    hooks.iter().find(is_meant).map_or_else(|| form.clone(), |hook| form.clone().with("hook", &hook.id))
}

pub async fn list(mut context: PageContext) -> PageResult {
    let access = context.access().await?;
    let hooks = labels::list(&access).await?;
    context.form = with_hook_id(&context.form, &hooks);
    let (form, listed) = match async { deliveries::list(&access, context.params()?, context.paging()?).await }.await {
        Ok(listed) => (context.form.clone(), Some(listed)),
        Err(error) => (context.form.refused(error)?, None),
    };
    let names: Vec<String> = hooks.iter().map(|hook| format!("{:.80}", label_text(hook))).collect();
    let mut choices = vec![("", "Any")];
    choices.extend(hooks.iter().zip(&names).map(|(hook, name)| (hook.id.as_str(), name.as_str())));
    let fields = html! {
        (form.field("hook", "Hook", Control::Choice(&choices), ""))
        (form.field("status", "Status", Control::Choice(STATUSES), ""))
        (form.field("event", "Event id", Control::Text(""), ""))
    };
    let content = html! {
        (heading("Deliveries", "One for each event and hook, from its first attempt on.", html! {}))
        (form.problem())
        form.card.filters { (fields) button { "Filter" } }
        @if let Some(listed) = listed { .stack #list data-live {
            @if listed.items.is_empty() { (empty("No deliveries here", html! {
                "A delivery appears when a hook first pushes an event. To see why one was not pushed, open it under "
                a href=(context.path("events")) { "Events" } "."
            })) }
            @else { (rows(&context, &hooks, &listed.items)) }
            (pager(&context, listed.next, "Older"))
        } }
    };
    context.page_with(form.status(), "Deliveries", content).await
}

/// The delivery's last attempts, newest first.
pub fn attempts(context: &PageContext, delivery: &DeliveryView, max: usize) -> Markup {
    html! { ol.attempts { @for attempt in delivery.attempts.iter().flatten().rev().take(max) { li {
        p.actions {
            @let is_lease = attempt.trigger == Some(Trigger::Lease);
            (badge(if is_lease { "leased" } else if attempt.error.is_some() { "failed" } else { "succeeded" }))
            strong { (answer(context, attempt)) }
            span.muted {
                (time(attempt.attempted_on))
                @if !is_lease { ", " (attempt.duration_ms) " ms" }
                @if attempt.trigger == Some(Trigger::Manual) { ", on request" }
                @if let Some(url) = &attempt.url { ", to " (url.as_ref()) }
            }
        }
        @if let Some(body) = attempt.response_body.as_ref().filter(|body| !body.is_empty()) { pre tabindex="0" { (body) } }
    } } } }
}

/// The question to ask before an event is sent that the hook has finished with.
pub fn question_before_sending(outcome: EventOutcome) -> Option<&'static str> {
    match outcome {
        EventOutcome::Succeeded => Some("The receiver already has this event. Send it again?"),
        EventOutcome::Acknowledged => Some("This event was acknowledged as handled. Send it anyway?"),
        EventOutcome::Superseded => Some("A later event has replaced this one. Send it anyway?"),
        _ => None,
    }
}

fn retry_button(context: &PageContext, delivery: &DeliveryView, hook: &HookLabel) -> Markup {
    if !context.may(Capability::CreateAttempts) || !hook.hook_type.has_destination() {
        return html! {};
    }
    if hook.standing.is_stopped() {
        return why_stopped(context, &hook.id, hook.standing);
    }
    if delivery.leased_until.is_some() {
        return html! { p { "It cannot be sent while a worker has it." } };
    }
    let question = question_before_sending(delivery.status.into());
    let path = context.path(format_args!("deliveries/{}/retry", delivery.id));
    context.action_with(
        Capability::CreateAttempts,
        &path,
        html! { button.primary data-confirm=[question] { "Retry now" } },
    )
}

pub async fn show(context: PageContext) -> PageResult {
    let access = context.access().await?;
    let delivery = deliveries::get(&access, context.id().to_owned()).await?;
    let event = pull::event_of_hook(&access, delivery.event_id, hook_id(&delivery.hook_id)?).await?;
    let hooks = labels::list(&access).await?;
    let title = format!("Delivery of event {}", event.id);
    let hook = hooks.iter().find(|hook| hook.id == delivery.hook_id);
    let (status, next) = progress(&delivery, &hooks);
    let status = html! { (status) @if let Some(next) = next { " " (next) } };
    let content = html! {
        (heading(&title, "", live("retry", html! { @if let Some(hook) = hook { (retry_button(&context, &delivery, hook)) } })))
        section.card #attempts data-live {
            (facts([("Status", status), ("Hook", hook_link(&context, &hooks, &delivery.hook_id)), ("Delivery id", html! { code { (delivery.id) } })]))
            h2 { (counted(delivery.attempt_count, "attempt")) }
            @if delivery.is_requested { p.muted { "Another attempt has been asked for, and has not ended yet." } }
            (attempts(&context, &delivery, usize::MAX))
        }
        section.card {
            .heading { h2 { "Event" } a href=(context.path(format_args!("events/{}", event.id))) { "This event at every hook" } }
            (readable(&event.body))
        }
    };
    context.page(&title, content).await
}

pub async fn retry(context: PageContext) -> PageResult {
    let retried = deliveries::retry(&context.app.catalog, &context.access().await?, context.id().to_owned()).await;
    let page = context.path(format_args!("deliveries/{}", context.id()));
    after_sending(&context, &page, "The retry", "It is being sent once more.", retried.map(|retried| retried.warnings))
}
