//! One event, and what became of it at every hook.

use maud::{Markup, html};
use serde_json::json;

use crate::{
    api::html::prose,
    console::{
        context::PageContext,
        error::PageResult,
        hooks::{health::next_attempt, summary::label_text},
        outcomes::after_sending,
        pages::deliveries::{attempts, question_before_sending},
        ui::{
            form::{hidden, number},
            json::readable,
            layout::pager,
            widgets::{counted, empty, heading, http_request, live, sentence, time},
        },
    },
    model::{
        delivery::explanation::EventOutcome,
        error::Result,
        event::{Event, version::PUBLISHED},
        org::key::Scope,
        parse::input,
        portal::{rights::Capability, wording},
    },
    ops::{
        deliveries,
        events::{
            explain::{HookOutcome, explain},
            pull,
        },
        hooks::{hook_id, preview},
        paging::Paging,
    },
};

const HOOKS_ON_A_PAGE: usize = 20;
const ATTEMPTS_SHOWN: usize = 3;

pub async fn show(context: PageContext) -> PageResult {
    let paging = Paging { limit: HOOKS_ON_A_PAGE, ..context.paging()? };
    let access = context.access().await?;
    let (event, listed) = explain(&access, context.id(), paging).await?;
    let mut published = None;
    if context.app.node.store.known_conversions().concern(std::slice::from_ref(&event)) {
        published = Some(pull::event(&access, context.id(), Some(PUBLISHED.into())).await?);
    }
    let title = format!("Event {}", event.id);
    let erase_path = context.path(format_args!("events/{}/erase", event.id));
    let content = html! {
        (heading(&title, "", html! {}))
        p.lead {
            code { (event.type_name()) }
            @if let Some(entity) = event.entity_text() { " about " strong { (entity) } }
            @if event.org_id() != context.org_id() { " in the sub-account " code { (event.org_id()) } }
            ", published " (time(event.created_on().unwrap_or_default())) ". It expires " (time(event.expires_on)) "."
        }
        @if listed.items.is_empty() { (empty("No hook could get it", html! { "This account has no hooks, so the event only waits to be pulled." })) }
        @else { ul.outcomes { @for outcome in &listed.items { (item(&context, &event, outcome).await?) } } }
        (pager(&context, listed.next, "More hooks"))
        section.card {
            h2 { "The event" }
            @if let Some(warning) = event.conversion_warning() { p.notice.warning { (sentence(&warning.message)) } }
            (readable(&event.body))
            @if let Some(published) = published.filter(|published| published.body != event.body) {
                details { summary { "As it was published" } (readable(&published.body)) }
            }
        }
        @if context.caller.has(Scope::Erase) { .actions.erase { (context.dangerous(&erase_path, "Erase", "Erase this event with its deliveries?")) } }
    };
    context.page(&title, content).await
}

async fn item(context: &PageContext, event: &Event, outcome: &HookOutcome) -> Result<Markup> {
    let org_url = context.site.org_url(&outcome.org);
    let name = label_text(&outcome.label);
    let pushes = outcome.label.hook_type.has_destination();
    let can_send = pushes && !outcome.label.standing.is_stopped() && !outcome.is_leased;
    let is_left_out = outcome.explanation.outcome == EventOutcome::NotSent;
    let send = html! {
        (hidden("org", &outcome.org))
        (hidden("hook", &outcome.hook_id))
        button aria-label={ "Send to " (name) } data-confirm=[question_before_sending(outcome.explanation.outcome)] { "Send" }
    };
    let send =
        context.action_with(Capability::CreateAttempts, &context.path(format_args!("events/{}/send", event.id)), send);
    Ok(html! { li {
        .heading {
            h2 {
                @if context.caller.can_view(Scope::Manage) { a href={ (org_url) "/hooks/" (outcome.hook_id) } { (name) } } @else { (name) }
                @if outcome.org != context.org_id() { span.muted { " of " (outcome.org) } }
            }
            (live(&format!("send-{}", outcome.hook_id), html! { @if can_send && context.may(Capability::CreateAttempts) { (send) } }))
        }
        (live(&format!("outcome-{}", outcome.hook_id), in_words(context, outcome).await?))
        @if pushes && context.may_change() && !context.is_background_refresh() {
            details { summary { "The request, as the hook " @if is_left_out { "would send it" } @else { "sends it now" } } (request(context, event, outcome).await?) }
        }
    } })
}

async fn in_words(context: &PageContext, outcome: &HookOutcome) -> Result<Markup> {
    let explanation = &outcome.explanation;
    let word = outcome.explanation.outcome.to_string();
    let delivery = match &outcome.delivery_id {
        Some(id) => Some(deliveries::get(&context.access_to(&outcome.org).await?, id.clone()).await?),
        None => None,
    };
    let last_attempt = delivery.as_ref().and_then(|delivery| delivery.attempts.as_ref()?.last());
    let has_failed_since = last_attempt.is_some_and(|attempt| attempt.error.is_some());
    Ok(html! {
        p.health {
            span.badge.(word) { (word.replace('_', " ")) }
            span {
                @match (&explanation.detail, delivery.as_ref().and_then(|delivery| delivery.next_attempt_on)) {
                    (Some(detail), _) => { (prose(&wording::for_console(detail))) "." },
                    (None, Some(due_on)) => { "The receiver has not accepted it yet. Next attempt: " (next_attempt(due_on, outcome.label.standing)) "." },
                    (None, None) if has_failed_since => "The receiver accepted it. Sending it again has failed since.",
                    (None, None) => "The receiver accepted it.",
                }
                @if outcome.is_requested && explanation.outcome != EventOutcome::Waiting { " Another attempt has been asked for." }
            }
        }
        @if let Some(delivery) = &delivery {
            (attempts(context, delivery, ATTEMPTS_SHOWN))
            @if delivery.attempt_count as usize > ATTEMPTS_SHOWN {
                p { a href={ (context.site.org_url(&outcome.org)) "/deliveries/" (delivery.id) } { "All " (counted(delivery.attempt_count, "attempt")) } }
            }
        }
    })
}

async fn request(context: &PageContext, event: &Event, outcome: &HookOutcome) -> Result<Markup> {
    let access = context.access_to(&outcome.org).await?;
    let options = input::read(&json!({"eventId": event.id}))?;
    Ok(match preview::of_hook(&context.app, &access, hook_id(&outcome.hook_id)?, options).await {
        Ok(preview) => http_request(&preview.request),
        Err(error) => {
            html! { p.notice.bad { "The request cannot be built: " (context.message_for_user(&error.message)) } }
        }
    })
}

pub async fn send(context: PageContext) -> PageResult {
    let access = context.access_to(context.form.get("org")).await?;
    let hook = hook_id(context.form.get("hook"))?;
    let event_id = number("id", context.id())?;
    let sent = deliveries::send(&context.app.catalog, &access, hook, input::read(&json!({"eventId": event_id}))?).await;
    let page = context.path(format_args!("events/{event_id}"));
    after_sending(&context, &page, "The event", "It is being sent.", sent.map(|sent| sent.warnings))
}
