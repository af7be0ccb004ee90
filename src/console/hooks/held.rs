//! The entities whose events wait behind one that keeps failing, with the two ways to let them go on.

use maud::{Markup, html};
use serde_json::json;

use super::{health::next_attempt, summary::path};
use crate::{
    console::{
        context::PageContext,
        ui::{
            form::hidden,
            widgets::{counted, table},
        },
    },
    model::{
        delivery::DeliveryStatus,
        error::{Code, Error, Result, Warning},
        ids::{DeliveryId, EventId, PublicId},
        parse::input,
        portal::rights::Capability,
    },
    ops::{
        deliveries,
        hooks::{
            HookView,
            acknowledge::acknowledge,
            held::{self, HeldView},
            hook_id,
        },
    },
};

const MAX_SHOWN: usize = 20;
/// The store counts an entity's events up to here.
const MAX_COUNTED: i64 = 1000;

pub async fn card(context: &PageContext, hook: &HookView) -> Result<Markup> {
    if hook.settings.order_by.is_none() {
        return Ok(html! {});
    }
    let Some(access) = context.access_if_held().await? else { return Ok(html! {}) };
    let held = held::list(&access, hook_id(&hook.id)?, MAX_SHOWN + 1).await?;
    let rows = held.iter().take(MAX_SHOWN).map(|held| row(context, hook, held));
    Ok(html! { @if !held.is_empty() { section.card #held {
        h2 { "Held up" }
        p.muted { "An event about each of these has not been accepted yet, so its later events wait. They hold up no others." }
        (table(["About", "Held by", "Waiting", "Next attempt", ""], rows))
        @if held.len() > MAX_SHOWN {
            p { a href=(context.path(format_args!("deliveries?hook={}&status=retrying", hook.id))) { "There are more: see all that are retried" } }
        }
    } } })
}

fn row(context: &PageContext, hook: &HookView, held: &HeldView) -> [Markup; 5] {
    let target = path(context, hook);
    let event = held.event_id;
    let can_retry = hook.hook_type.has_destination() && !hook.standing.is_stopped();
    let retry = html! {
        (hidden("event", &event.to_string()))
        button name="action" value="retryHeld" aria-label={ "Retry event " (event) } { "Retry" }
    };
    let question = format!("Skip event {event}? It is not sent again, and the events behind it no longer wait for it.");
    let skip = html! {
        (hidden("event", &event.to_string()))
        button name="action" value="skipHeld" aria-label={ "Skip event " (event) } data-confirm=(question) { "Skip" }
    };
    [
        html! { strong { (format!("{:.60}", held.entity)) } @if held.org != context.org_id() { p.muted { "in " (held.org) } } },
        html! {
            a href=(context.path(format_args!("deliveries/{}", held.delivery.0))) { "#" (event) " " code { (held.event_type) } }
            p.muted { (counted(held.attempt_count, "attempt")) }
        },
        html! { @if held.waiting >= MAX_COUNTED { "at least " } (counted(held.waiting, "event")) },
        html! { @if let Some(on) = held.next_attempt_on { (next_attempt(on, hook.standing)) } },
        html! { .actions {
            @if can_retry { (context.action_with(Capability::CreateAttempts, &target, retry)) }
            (context.action(&target, skip))
        } },
    ]
}

fn chosen_event(context: &PageContext) -> Result<EventId> {
    context.form.get("event").parse().map_err(|_| Error::not_found("event"))
}

pub async fn retry(context: &PageContext, hook: PublicId) -> Result<Vec<Warning>> {
    let delivery = DeliveryId::of(hook, chosen_event(context)?).0.to_string();
    Ok(deliveries::retry(&context.app.catalog, &context.access().await?, delivery).await?.warnings)
}

pub async fn skip(context: &PageContext, hook: PublicId) -> Result<String> {
    let event = chosen_event(context)?;
    let access = context.access().await?;
    let body = async { input::read(&json!({"ids": [event]})) };
    acknowledge(&context.app, &context.caller, context.org_id(), context.id(), body).await?;
    // An acknowledgement leaves alone what has ended meanwhile.
    match deliveries::get(&access, DeliveryId::of(hook, event).0.to_string()).await.map(|delivery| delivery.status) {
        Ok(DeliveryStatus::Acknowledged) => {
            Ok(format!("Event {event} was skipped. It can still be pulled from the log."))
        }
        Ok(status) => Ok(format!("Event {event} was not skipped, because its delivery is already marked {status}.")),
        Err(error) if error.code == Code::NotFound => Ok(format!("Event {event} has expired or was erased.")),
        Err(error) => Err(error),
    }
}
