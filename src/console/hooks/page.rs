//! One hook: its health, deliveries, secret and test ping.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use maud::{Markup, html};

use super::{
    health::{Waiting, in_words},
    path, patterns, profile_label,
    snippets::verification,
    title, toggle,
};
use crate::{
    clock::now,
    console::{
        context::PageContext,
        error::Page,
        pages::deliveries::rows,
        ui::{
            chart::{RANGES, Range, Series, chart},
            form::{Control, Form},
            widgets::{badge, copyable, facts, heading, sentence, time},
        },
    },
    model::{
        error::{Result, Warning},
        event::pattern::any_matches,
        hook::profile::Signing,
    },
    ops::{
        deliveries::{self, DeliveryFilter},
        events::pull::{self, PullQuery},
        hooks::{self, HookView, activity, hook_id, ping::Ping},
        paging::Paging,
    },
};

const SERIES: [Series; 4] =
    [("first", "delivered at once"), ("later", "after failures"), ("retrying", "retrying"), ("failed", "failed")];
const INVALID_PARTS: &[(&str, &str)] = &[
    ("none", "A valid request"),
    ("signature", "With a wrong signature"),
    ("payload", "With a damaged body"),
    ("hookId", "With a wrong hook id"),
    ("org", "With a wrong account"),
];
const OVERLAPS: &[(&str, &str)] = &[("172800", "48 hours"), ("3600", "1 hour"), ("0", "Not at all: it has leaked")];
const REPLAYS: &[(&str, &str)] = &[("failed", "Failed deliveries"), ("all", "Every matching event")];

/// The result of an action, which is shown only once.
pub enum ActionResult {
    Nothing,
    Ping(Box<Ping>),
    Secret(String, Vec<Warning>),
}

pub async fn show(context: PageContext) -> Page {
    render(&context, &Form::default(), ActionResult::Nothing).await
}

pub async fn render(context: &PageContext, form: &Form, shown: ActionResult) -> Page {
    let access = context.access().await?;
    let hook = hooks::get(&context.app, &access, hook_id(context.id())?).await?;
    let (path, pushes) = (path(context, &hook), hook.hook_type.has_destination());
    let question = "Delete this hook with its deliveries? Its events stay in the log.";
    let actions = html! {
        @if context.may_change() { a.button href={ (path) "/edit" } { "Edit" } }
        (toggle(context, &hook))
        (context.dangerous(&format!("{path}/delete"), "Delete", question))
    };
    let types = context.app.catalog.types().await?;
    let has_example = |name: &&String| types.get(*name).is_some_and(|known| known.definition.example.is_some());
    let examples =
        access.account.opt_ins.iter().filter(|name| any_matches(&hook.settings.event_types, name)).filter(has_example);
    let examples: BTreeSet<&str> = examples.map(String::as_str).collect();
    let tools = html! { @if pushes && context.may_change() {
        .columns { (ping_card(context, form, &hook, &examples, &shown)) (replay_card(context, form, &path)) }
        @if is_signed(&hook) { (signature_card(context, form, &hook, &shown)) }
    } };
    let content = html! {
        (heading(title(&hook), "", actions))
        (form.problem())
        @for warning in hooks::opt_in_warnings(&access.account, &hook.settings) {
            p.notice.warning { (warning.message) " under " a href=(context.path("types")) { "Event types" } "." }
        }
        section.card #health data-live=(path) { (health(context, &hook).await?) (summary(&hook)) }
        @if pushes { (activity(context, &hook).await?) }
        (tools)
    };
    context.page_with(form.status(), title(&hook), content).await
}

async fn health(context: &PageContext, hook: &HookView) -> Result<Markup> {
    let mut waiting = None;
    if let Some(access) = context.access_if_held().await? {
        let query = PullQuery { limit: Paging::MAX_LIMIT, ..PullQuery::default() };
        let page = pull::page(&context.app, access, Some(hook_id(&hook.id)?), query).await?.page;
        waiting = Some(Waiting { count: page.events.len() as i64, or_more: page.has_more });
    }
    Ok(in_words(context, hook, waiting))
}

fn summary(hook: &HookView) -> Markup {
    let (settings, retry) = (&hook.settings, &hook.settings.format.retry);
    let mut shown = vec![("Event types", patterns(hook))];
    shown.extend(
        settings.filter.as_ref().map(|filter| ("Filter", html! { code { (serde_json::json!(filter).to_string()) } })),
    );
    if let Some(destination) = &settings.destination {
        let span = indicatif::HumanDuration(retry.total());
        let retries = html! { @if retry.delays.is_empty() { "one attempt" } @else { (retry.delays.len() + 1) " attempts over " (span.to_string()) } };
        shown.insert(0, ("Destination", html! { code { (destination) } }));
        shown.push(("Profile", html! { (profile_label(hook)) ", " (retries) @if settings.ordered { ", in order" } }));
    }
    shown.extend(
        settings
            .template
            .as_ref()
            .map(|template| ("Template", html! { code { (format!("{:.300}", template.json())) } })),
    );
    shown.extend(hook.oauth2.as_ref().map(|grant| {
        ("Access token", html! { "From " code { (grant.token_url) } ", as " code { (grant.client_id) } })
    }));
    let expiry = |end| html! { @if end < now() { strong { "Expired on " } } @else { "Valid until " } (time(end)) };
    shown.extend(hook.health.client_certificate_expires_on.map(|end| ("Client certificate", expiry(end))));
    shown.push(("Hook id", html! { code { (hook.id) } }));
    facts(shown)
}

async fn activity(context: &PageContext, hook: &HookView) -> Result<Markup> {
    let Some(access) = context.access_if_held().await? else { return Ok(html! {}) };
    let (id, path) = (hook_id(&hook.id)?, path(context, hook));
    let fitting = &RANGES[usize::from(now().since(hook.created_on) > Duration::from_secs(3600))];
    let range = Range::chosen_in(&context.form).unwrap_or(fitting);
    let periods = activity::periods(&access, id, range.period, range.count).await?;
    let bars: Vec<_> =
        periods.iter().map(|of| (of.start, [of.at_first_try, of.after_failures, of.retrying, of.failed])).collect();
    let filter = DeliveryFilter { hook: Some(id), ..DeliveryFilter::default() };
    let latest = deliveries::list(&access, filter, Paging { limit: 5, after: None }).await?.items;
    let all = context.path(format_args!("deliveries?hook={}", hook.id));
    Ok(html! {
        section.card #activity data-live={ (path) "?range=" (range.name) } {
            .heading {
                h2 { "Deliveries, by when the event was published" }
                (range.chooser(&path))
            }
            (chart(range, &SERIES, &bars, "event", "Nothing was pushed in this time"))
            @if !latest.is_empty() {
                (rows(context, &latest))
                p.actions { a href=(all) { "All deliveries" } a href={ (all) "&status=failed" } { "Failed ones" } }
            }
        }
    })
}

fn message(first_line: &str, headers: &BTreeMap<String, String>, body: &str) -> Markup {
    html! { pre tabindex="0" { (first_line) "\n" @for (name, value) in headers { span.key { (name) } ": " (value) "\n" } "\n" (body) } }
}

fn is_signed(hook: &HookView) -> bool {
    hook.kind().description().is_signed
}

fn ping_card(
    context: &PageContext,
    form: &Form,
    hook: &HookView,
    examples: &BTreeSet<&str>,
    shown: &ActionResult,
) -> Markup {
    let path = path(context, hook);
    let events: Vec<_> = [("", "A test event")].into_iter().chain(examples.iter().map(|name| (*name, *name))).collect();
    let field = html! {
        @if !examples.is_empty() { (form.field("type", "Example", Control::Choice(&events), "")) }
        @if is_signed(hook) { (form.field("invalid", "Send", Control::Choice(INVALID_PARTS), "A good receiver refuses the corrupted ones.")) }
        @else if examples.is_empty() { p.muted { "Sends a test event now." } }
    };
    html! {
        section.card #ping {
            h2 { "Test ping" }
            (context.action(&format!("{path}#ping"), html! { (field) button name="action" value="ping" { "Send ping" } }))
            @if let ActionResult::Ping(ping) = shown {
                p.actions role="status" { (badge(if ping.success { "accepted" } else { "failed" })) (context.message_for_user(ping.error.as_deref().unwrap_or_default())) }
                h3 { "Request" }
                (message(&format!("{} {}", ping.request.method, ping.request.url), &ping.request.headers, &ping.request.body))
                @if let Some(response) = &ping.response {
                    h3 { "Response" }
                    (message(&format!("HTTP {}", response.status), &response.headers, &response.body))
                }
            }
        }
    }
}

fn replay_card(context: &PageContext, form: &Form, path: &str) -> Markup {
    let fields = html! {
        (form.field("only", "Send again", Control::Choice(REPLAYS), ""))
        .columns.pair {
            (form.field("since", "Since", Control::Text("The oldest"), ""))
            (form.field("until", "Until", Control::Text("Now"), ""))
        }
    };
    html! { section.card { h2 { "Replay" } (context.action(path, html! { (fields) button name="action" value="replay" { "Replay" } })) } }
}

fn signature_card(context: &PageContext, form: &Form, hook: &HookView, shown: &ActionResult) -> Markup {
    let target = format!("{}#signature", path(context, hook));
    let rotation = html! {
        .columns {
            (form.field("secret", "New secret", Control::Text("Generated"), ""))
            @if hook.settings.format.profile.spec().scheme.carries_several_signatures() {
                (form.field("overlapSeconds", "The old one goes on signing for", Control::Choice(OVERLAPS), ""))
            }
        }
        button name="action" value="rotate" data-confirm="Replace this hook's secret?" { "Rotate secret" }
    };
    html! {
        section.card #signature {
            h2 { "Signature" }
            @if let Some(key) = &hook.public_key { h3 { "Public key" } (copyable(key)) }
            @if hook.settings.format.signing != Signing::None {
                h3 { "Secret" }
                @if let ActionResult::Secret(secret, warnings) = shown {
                    (copyable(secret))
                    @for warning in warnings { p.notice.warning { (sentence(&warning.message)) } }
                } @else {
                    (context.action(&target, html! { .copyable { code { "••••••••••••••••••••" } button name="action" value="reveal" { "Reveal" } } }))
                }
                details open[form.has_error_at("secret")] { summary { "Rotate" } (context.action(&target, rotation)) }
                h3 { "Verify it in your receiver" }
            }
            (verification(&hook.settings.format))
        }
    }
}
