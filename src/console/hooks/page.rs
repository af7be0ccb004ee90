//! One hook's page: its health, deliveries and secret.

use std::time::Duration;

use maud::{Markup, html};

use super::{
    health::in_words,
    held, ping, replay,
    snippets::verification,
    summary::{path, patterns, profile_label, title, toggle},
};
use crate::{
    clock::now,
    console::{
        context::PageContext,
        error::PageResult,
        pages::{deliveries::rows, events::pulling},
        secrets::ShownSecret,
        ui::{
            chart::{RANGES, Range, Series, chart},
            form::{Control, Form},
            widgets::{copyable, counted, facts, heading, live, sentence, time},
        },
    },
    model::{
        error::{Result, Warning},
        hook::{Settings, profile::Signing},
        org::key::Scope,
        portal::rights::Capability,
    },
    ops::{
        auth::access::ViewSettings,
        deliveries::{self, DeliveryFilter},
        hooks::{self, HookView, activity, hook_id, labels::HookLabel, secrets::fingerprint},
        paging::Paging,
    },
};

const SERIES: [Series; 4] = [
    ("first", "delivered at once"),
    ("later", "after several attempts"),
    ("retrying", "retrying"),
    ("failed", "failed"),
];
const OVERLAPS: &[(&str, &str)] = &[("172800", "48 hours"), ("3600", "1 hour"), ("0", "Not at all: it has leaked")];

/// The result of an action, which is shown only once.
pub enum ActionResult {
    Nothing,
    /// A notice for the page, which is loaded anew.
    Done(String),
    Ping(Markup),
    ReplayQuestion(Markup),
    Revealed(String),
    /// What the receiver verifies with: the secret, or the public key.
    NewKey {
        title: &'static str,
        key: String,
        warnings: Vec<Warning>,
    },
}

impl ActionResult {
    fn key(&self) -> Option<&str> {
        if let Self::Revealed(key) | Self::NewKey { key, .. } = self { Some(key) } else { None }
    }
}

pub async fn show(context: PageContext) -> PageResult {
    let context = context.read_only_without(Scope::Manage);
    render(&context, context.id(), &Form::default(), ActionResult::Nothing).await
}

pub async fn render(context: &PageContext, id: &str, form: &Form, shown: ActionResult) -> PageResult {
    let access = context.access::<ViewSettings>().await?;
    let mut hook = hooks::get(&context.app.node, &access, hook_id(id)?).await?;
    hooks::count_undelivered(&access.store, vec![&mut hook]).await?;
    if let Some(key) = shown.key().or(hook.public_key.as_deref()) {
        ShownSecret::OfHook { org: context.org_id().into(), id: id.into(), fingerprint: fingerprint(key) }
            .note(context);
    }
    let path = path(context, &hook);
    let pushes = hook.hook_type.has_destination();
    let question = "Delete this hook with its deliveries? Its events stay in the log.";
    let actions = html! {
        @if context.may_change() { a.button href={ (path) "/edit" } { "Edit" } }
        (live("toggle", toggle(context, &hook)))
        (context.dangerous(&format!("{path}/delete"), "Delete", question))
    };
    let types = context.app.catalog.types().await?;
    let ping_result = if let ActionResult::Ping(result) = &shown { Some(result) } else { None };
    let replay_question = if let ActionResult::ReplayQuestion(question) = &shown { Some(question) } else { None };
    let tools = html! { @if pushes {
        @if context.may(Capability::CreateAttempts) { .columns.tools {
            (ping::card(context, form, &hook, (&types, &access.account), ping_result))
            (replay::card(context, form, &hook, replay_question))
        } }
        @if hook.kind().is_signed && context.may(Capability::ViewEndpointSecret) { (signature_card(context, form, &hook, &shown)) }
    } };
    let content = html! {
        (heading(title(&hook), "", actions))
        (form.problem())
        @if let ActionResult::NewKey { title, key, warnings } = &shown { section.card.highlight data-secret {
            h2 { (title) }
            p { "Your receiver needs it to " a href="#signature" { "verify the signature" } " of each request." }
            (copyable(key))
            @for warning in warnings { p.notice.warning { (sentence(&context.message_for_user(&warning.message))) } }
        } }
        @for warning in hooks::opt_in_warnings(&types, &access.account, &hook.settings.event_types, &[]) {
            p.notice.warning { (for_this_account(&warning.message)) " " a href=(context.path("types")) { "Choose event types" } }
        }
        section.card #health data-live { (in_words(context, &hook)) (summary(&hook)) }
        (live("holding", held::card(context, &hook).await?))
        @if pushes { (activity(context, &hook).await?) }
        @else if context.caller.can_view(Scope::Read) { (pulling::card(context, &hook.id)) }
        (tools)
    };
    context.page_with(form.status(), title(&hook), content).await
}

/// Rewords "ORG has not enabled …; opt in …".
fn for_this_account(warning: &str) -> String {
    let fact = warning.split_once(' ').and_then(|(_, rest)| rest.split(';').next());
    format!("This account {}.", fact.unwrap_or_default())
}

pub fn is_signed(hook: &HookView) -> bool {
    hook.hook_type.has_destination() && hook.kind().is_signed && hook.settings.format.signing != Signing::None
}

fn summary(hook: &HookView) -> Markup {
    let settings = &hook.settings;
    let retry = &hook.settings.format.retry;
    let mut shown = vec![("Event types", patterns(hook))];
    if let Some(filter) = &settings.filter {
        shown.push(("Filter", html! { code { (serde_json::to_string(filter).unwrap_or_default()) } }));
    }
    if let Some(destination) = &settings.destination {
        let span = indicatif::HumanDuration(retry.total());
        let retries = html! { @if retry.delays.is_empty() { "one attempt" } @else { (retry.delays.len() + 1) " attempts over " (span.to_string()) } };
        shown.insert(0, ("Destination", html! { code { (destination) } }));
        let routing = hook.kind().own_fields.iter().map(|field| (field.label, field.value_in(settings)));
        shown.extend(routing.filter_map(|(label, value)| Some((label, html! { code { (value?) } }))));
        shown.push(("Format", html! { (profile_label(hook)) ", " (retries) }));
    }
    shown.extend(settings.api_version.as_ref().map(|name| ("Version", html! { (name) })));
    shown.extend(order_in_words(settings).map(|words| ("Order", html! { (words) })));
    shown.extend(settings.batch.map(|batch| {
        let wait = batch.max_wait_seconds.0;
        ("Batches", html! { "Up to " (counted(batch.max_events as i64, "event")) " in a request" @if wait > 0.0 { ", after at most " (wait) " s" } })
    }));
    if let Some(template) = &settings.template {
        shown.push(("Template", html! { code { (format!("{:.300}", template.json())) } }));
    }
    shown.extend(hook.oauth2.as_ref().map(|grant| {
        ("Access token", html! { "From " code { (grant.token_url) } ", as " code { (grant.client_id) } })
    }));
    let expiry = |end| html! { @if end < now() { strong { "Expired on " } } @else { "Valid until " } (time(end)) };
    shown.extend(hook.health.client_certificate_expires_on.map(|end| ("Client certificate", expiry(end))));
    shown.push(("Hook id", html! { code { (hook.id) } }));
    facts(shown)
}

fn order_in_words(settings: &Settings) -> Option<&'static str> {
    match settings.order_by {
        Some(_) if settings.latest_only => Some("Only the latest event of each type about a thing, in order"),
        Some(_) => Some("Events about the same thing go in order"),
        None => settings.ordered.then_some("All events in order, one at a time"),
    }
}

async fn activity(context: &PageContext, hook: &HookView) -> Result<Markup> {
    let Some(access) = context.access_if_held().await? else { return Ok(html! {}) };
    let id = hook_id(&hook.id)?;
    let path = path(context, hook);
    let fitting = &RANGES[usize::from(now().since(hook.created_on) > Duration::from_secs(3600))];
    let range = Range::chosen_in(&context.form).unwrap_or(fitting);
    let periods = activity::periods(&access, id, range.period, range.count).await?;
    let bars: Vec<_> =
        periods.iter().map(|of| (of.start, [of.at_first_try, of.after_failures, of.retrying, of.failed])).collect();
    let filter = DeliveryFilter { hook: Some(id), ..DeliveryFilter::default() };
    let latest = deliveries::list(&access, filter, Paging { limit: 5, after: None }).await?.items;
    let name = hook.settings.name.clone();
    let destination = hook.settings.destination.clone();
    let label =
        HookLabel { id: hook.id.clone(), hook_type: hook.hook_type, name, destination, standing: hook.standing };
    let all = context.path(format_args!("deliveries?hook={}", hook.id));
    Ok(html! {
        section.card #activity data-live {
            .heading {
                h2 { "Deliveries, by when the event was published" }
                (range.chooser(&path))
            }
            (chart(range, &SERIES, &bars, "event", "Nothing was pushed in this time"))
            @if !latest.is_empty() {
                (rows(context, &[label], &latest))
                p.actions { a href=(all) { "All deliveries" } a href={ (all) "&status=failed" } { "Failed ones" } }
            }
        }
    })
}

fn signature_card(context: &PageContext, form: &Form, hook: &HookView, shown: &ActionResult) -> Markup {
    let target = format!("{}#signature", path(context, hook));
    let noun = if hook.public_key.is_some() { "private key" } else { "secret" };
    let has_overlap = hook.settings.format.profile.spec().scheme.carries_several_signatures();
    let no_overlap = "This format carries one signature, so the old secret stops at once. Your receiver refuses requests until it has the new one.";
    let rotation = html! {
        @if !has_overlap { p.notice.warning { (no_overlap) } }
        .columns {
            (form.field("secret", &format!("New {noun}"), Control::Text("Generated"), ""))
            @if has_overlap {
                (form.field("overlapSeconds", "The old one goes on signing for", Control::Choice(OVERLAPS), ""))
            }
        }
        button name="action" value="rotate" data-confirm={ "Replace this hook's " (noun) "?" @if !has_overlap { " " (no_overlap) } } { "Rotate " (noun) }
    };
    html! {
        section.card #signature {
            h2 { "Signature" }
            @if hook.settings.format.signing != Signing::None {
                h3 { @if hook.public_key.is_some() { "Public key" } @else { "Secret" } }
                @if let Some(key) = &hook.public_key {
                    (live("public-key", copyable(key)))
                } @else if let Some(key) = shown.key() {
                    div data-secret { (copyable(key)) }
                } @else {
                    (context.action_with(Capability::ViewEndpointSecret, &target, html! { .copyable { code { "••••••••••••••••••••" } button name="action" value="reveal" { "Reveal" } } }))
                }
                @if context.may(Capability::ManageEndpointSecret) {
                    details open[form.has_error_at("secret")] { summary { "Rotate" } (context.action_with(Capability::ManageEndpointSecret, &path(context, hook), rotation)) }
                }
                h3 { "Verify it in your receiver" }
            }
            (verification(&hook.settings))
        }
    }
}
