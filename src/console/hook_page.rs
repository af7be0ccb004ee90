//! One hook: its health, deliveries, secret and test ping.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use maud::{Markup, html};

use super::{
    Page,
    chart::{RANGES, Range, Series, chart},
    deliveries::rows,
    form::{Control, Form},
    health::{Waiting, in_words},
    hooks::{dialect, path, patterns, title, toggle},
    snippets::verification,
    visit::Visit,
    widgets::{badge, copyable, facts, heading, sentence, time},
};
use crate::{
    clock::now,
    model::{
        error::{Result, Warning},
        pattern::any_matches,
        profile::Signing,
    },
    ops::{
        activity,
        deliveries::{self, DeliveryFilter},
        hooks::{self, HookView, hook_id},
        paging::Paging,
        ping::Ping,
        pull::{self, PullQuery},
    },
};

const SERIES: [Series; 4] =
    [("first", "delivered at once"), ("later", "after failures"), ("retrying", "retrying"), ("failed", "failed")];
const SPOILS: &[(&str, &str)] = &[
    ("none", "A valid request"),
    ("signature", "With a wrong signature"),
    ("payload", "With a damaged body"),
    ("hookId", "With a wrong hook id"),
    ("org", "With a wrong account"),
];
const OVERLAPS: &[(&str, &str)] = &[("172800", "48 hours"), ("3600", "1 hour"), ("0", "Not at all: it has leaked")];
const REPLAYS: &[(&str, &str)] = &[("failed", "Failed deliveries"), ("all", "Every matching event")];

/// The result of an action, which is shown only once.
pub enum Shown {
    Nothing,
    Ping(Box<Ping>),
    Secret(String, Vec<Warning>),
}

pub async fn show(visit: Visit) -> Page {
    render(&visit, &Form::default(), Shown::Nothing).await
}

pub async fn render(visit: &Visit, form: &Form, shown: Shown) -> Page {
    let access = visit.access().await?;
    let hook = hooks::get(&visit.app, &access, hook_id(visit.id())?).await?;
    let (path, pushes) = (path(visit, &hook), hook.hook_type.has_destination());
    let question = "Delete this hook with its deliveries? Its events stay in the log.";
    let actions = html! {
        @if visit.may_change() { a.button href={ (path) "/edit" } { "Edit" } }
        (toggle(visit, &hook))
        (visit.dangerous(&format!("{path}/delete"), "Delete", question))
    };
    let types = visit.app.catalog.types().await?;
    let has_example = |name: &&String| types.get(*name).is_some_and(|known| known.definition.example.is_some());
    let examples =
        access.account.opt_ins.iter().filter(|name| any_matches(&hook.settings.event_types, name)).filter(has_example);
    let examples: BTreeSet<&str> = examples.map(String::as_str).collect();
    let tools = html! { @if pushes && visit.may_change() {
        .columns { (ping_card(visit, form, &hook, &examples, &shown)) (replay_card(visit, form, &path)) }
        @if is_signed(&hook) { (signature_card(visit, form, &hook, &shown)) }
    } };
    let content = html! {
        (heading(title(&hook), "", actions))
        (form.problem())
        @for warning in hooks::opt_in_warnings(&access.account, &hook.settings) {
            p.notice.warning { (warning.message) " under " a href=(visit.path("types")) { "Event types" } "." }
        }
        section.card #health data-live=(path) { (health(visit, &hook).await?) (summary(&hook)) }
        @if pushes { (activity(visit, &hook).await?) }
        (tools)
    };
    visit.page_with(form.status(), title(&hook), content).await
}

async fn health(visit: &Visit, hook: &HookView) -> Result<Markup> {
    let mut waiting = None;
    if let Some(access) = visit.access_if_held().await? {
        let query = PullQuery { limit: Paging::MAX_LIMIT, ..PullQuery::default() };
        let page = pull::page(&visit.app, access, Some(hook_id(&hook.id)?), query).await?.page;
        waiting = Some(Waiting { count: page.events.len() as i64, or_more: page.has_more });
    }
    Ok(in_words(visit, hook, waiting))
}

fn summary(hook: &HookView) -> Markup {
    let (settings, retry) = (&hook.settings, &hook.settings.format.retry);
    let mut shown = vec![("Event types", patterns(hook))];
    shown.extend(
        settings.filter.as_ref().map(|filter| ("Filter", html! { code { (serde_json::json!(filter).to_string()) } })),
    );
    if let Some(destination) = &settings.destination {
        let span = indicatif::HumanDuration(retry.total());
        let retries = html! { @if retry.delays.is_empty() { "one try" } @else { (retry.delays.len() + 1) " tries over " (span.to_string()) } };
        shown.insert(0, ("Destination", html! { code { (destination) } }));
        shown.push(("Profile", html! { (dialect(hook)) ", " (retries) @if settings.ordered { ", in order" } }));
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

async fn activity(visit: &Visit, hook: &HookView) -> Result<Markup> {
    let Some(access) = visit.access_if_held().await? else { return Ok(html! {}) };
    let (id, path) = (hook_id(&hook.id)?, path(visit, hook));
    let fitting = &RANGES[usize::from(now().since(hook.created_on) > Duration::from_secs(3600))];
    let range = Range::chosen_in(&visit.form).unwrap_or(fitting);
    let periods = activity::periods(&access, id, range.period, range.count).await?;
    let bars: Vec<_> =
        periods.iter().map(|of| (of.start, [of.at_first_try, of.after_failures, of.retrying, of.failed])).collect();
    let filter = DeliveryFilter { hook: Some(id), ..DeliveryFilter::default() };
    let latest = deliveries::list(&access, filter, Paging { limit: 5, after: None }).await?.items;
    let all = visit.path(format_args!("deliveries?hook={}", hook.id));
    Ok(html! {
        section.card #activity data-live={ (path) "?range=" (range.name) } {
            .heading {
                h2 { "Deliveries, by when the event was published" }
                (range.chooser(&path))
            }
            (chart(range, &SERIES, &bars, "event", "Nothing was pushed in this time"))
            @if !latest.is_empty() {
                (rows(visit, &latest))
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

fn ping_card(visit: &Visit, form: &Form, hook: &HookView, examples: &BTreeSet<&str>, shown: &Shown) -> Markup {
    let path = path(visit, hook);
    let events: Vec<_> = [("", "A test event")].into_iter().chain(examples.iter().map(|name| (*name, *name))).collect();
    let field = html! {
        @if !examples.is_empty() { (form.field("type", "Example", Control::Choice(&events), "")) }
        @if is_signed(hook) { (form.field("invalid", "Send", Control::Choice(SPOILS), "A good receiver refuses the spoiled ones.")) }
        @else if examples.is_empty() { p.muted { "Sends a test event now." } }
    };
    html! {
        section.card #ping {
            h2 { "Test ping" }
            (visit.action(&format!("{path}#ping"), html! { (field) button name="action" value="ping" { "Send ping" } }))
            @if let Shown::Ping(ping) = shown {
                p.actions role="status" { (badge(if ping.success { "accepted" } else { "failed" })) (visit.worded(ping.error.as_deref().unwrap_or_default())) }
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

fn replay_card(visit: &Visit, form: &Form, path: &str) -> Markup {
    let fields = html! {
        (form.field("only", "Send again", Control::Choice(REPLAYS), ""))
        .columns.pair {
            (form.field("since", "Since", Control::Text("The oldest"), ""))
            (form.field("until", "Until", Control::Text("Now"), ""))
        }
    };
    html! { section.card { h2 { "Replay" } (visit.action(path, html! { (fields) button name="action" value="replay" { "Replay" } })) } }
}

fn signature_card(visit: &Visit, form: &Form, hook: &HookView, shown: &Shown) -> Markup {
    let target = format!("{}#signature", path(visit, hook));
    let rotation = html! {
        .columns {
            (form.field("secret", "New secret", Control::Text("Generated"), ""))
            @if hook.settings.format.profile.dialect().scheme.carries_several_signatures() {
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
                @if let Shown::Secret(secret, warnings) = shown {
                    (copyable(secret))
                    @for warning in warnings { p.notice.warning { (sentence(&warning.message)) } }
                } @else {
                    (visit.action(&target, html! { .copyable { code { "••••••••••••••••••••" } button name="action" value="reveal" { "Reveal" } } }))
                }
                details open[form.has_error_at("secret")] { summary { "Rotate" } (visit.action(&target, rotation)) }
                h3 { "Verify it in your receiver" }
            }
            (verification(&hook.settings.format))
        }
    }
}
