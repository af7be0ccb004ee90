//! An account's version: what another would change, and moving to it. Also the admin's list of the versions in use.

use maud::{Markup, html};
use serde_json::json;

use crate::{
    api::html::prose,
    console::{
        context::PageContext,
        error::PageResult,
        hooks::summary,
        ui::{
            form::{Control, Form, hidden},
            json::readable,
            layout::pager,
            widgets::{empty, heading, sentence, table},
        },
    },
    model::{
        error::{Code, Result},
        event::{
            Event,
            event_type::EventType,
            version::{self, PUBLISHED, WantedVersion},
        },
        parse::input,
    },
    ops::{
        auth::access::{Read, ViewSettings},
        events::pull::{self, PullQuery},
        hooks, orgs,
        paging::Paging,
        versions::{self, VersionView},
    },
    versions::example_at,
};

/// Each may cost a read of the log.
const MAX_TYPES_COMPARED: usize = 50;

/// The account's version, and the one that it is compared with.
#[derive(Clone, Copy)]
struct Comparison<'a> {
    current: &'a str,
    other: &'a str,
}

pub async fn show(context: PageContext) -> PageResult {
    let account = context.account().await?;
    let types = context.app.catalog.types().await?;
    let names = versions::names(&types, &context.caller);
    if names.is_empty() {
        return Err(Code::NotFound.with_message("there is no such page").into());
    }
    let current = names[version::position(names.iter().copied(), account.org.api_version.as_deref())];
    let others: Vec<&str> = names.iter().copied().filter(|name| *name != current).collect();
    let other = others.iter().copied().find(|name| *name == context.form.get("apiVersion")).unwrap_or(others[0]);
    let comparison = Comparison { current, other };

    let differs =
        |known: &&EventType| known.shape_at(Some(current)).api_version != known.shape_at(Some(other)).api_version;
    let is_read = |known: &&EventType| context.caller.sees(known) && account.has_enabled(&known.name);
    let changed: Vec<_> = types.values().map(|known| &known.definition).filter(is_read).filter(differs).collect();
    let following = &changed[changed.partition_point(|known| known.name.as_str() <= context.form.get("after"))..];
    let shown = &following[..following.len().min(MAX_TYPES_COMPARED)];
    let next = shown.last().filter(|_| following.len() > shown.len()).map(|known| &known.name);
    let choices: Vec<_> = others.iter().map(|name| (*name, *name)).collect();
    let chooser =
        Form::default().with("apiVersion", other).field("apiVersion", "Compare with", Control::Choice(&choices), "");
    let direction = if version::compare(other, current).is_lt() { "Move back to " } else { "Move to " };
    let moving = html! { (hidden("apiVersion", other)) button.primary { (direction) (other) } };
    let content = html! {
        (heading("Version", "Events keep their shape until you move. You can move back at any time.", html! {}))
        section.card {
            p { "This account is on " strong { (current) } @if current == names[0] { ", the newest version." } @else { ". The newest version is " (names[0]) "." } }
            @if others.len() > 1 { form.filters { (chooser) button { "Compare" } } }
            (hooks_in_words(&context).await?)
            @if context.may_change() { (context.action(&context.path("version"), moving)) }
        }
        @for known in shown { (type_card(&context, known, comparison).await?) }
        (pager(&context, next, "More"))
        @if changed.is_empty() { (empty("No difference", html! { "Every type that this account has enabled is the same in " (other) "." })) }
    };
    context.page("Version", content).await
}

/// Names the hooks that a move leaves behind, and those that it may trouble.
async fn hooks_in_words(context: &PageContext) -> Result<Markup> {
    let Some(access) = context.access_if_held::<ViewSettings>().await? else { return Ok(html! {}) };
    let listed = hooks::list(&context.app.node, &access, Paging { limit: Paging::MAX_LIMIT, after: None }).await?;
    Ok(html! {
        p.muted { "A move applies at once to what you pull and to your hooks, retries included. To try a version with one hook first, choose it in that hook's form." }
        @for hook in &listed.items {
            @let link = html! { a href=(summary::path(context, hook)) { (summary::title(hook)) } };
            @if let Some(own) = &hook.settings.api_version { p { (link) " stays on its own version, " (own) "." } }
            @else if hook.settings.filter.is_some() || hook.settings.template.is_some() {
                p.notice.warning { (link) " has a filter or a template, which must fit the version that you move to." }
            }
        }
    })
}

async fn type_card(context: &PageContext, known: &EventType, comparison: Comparison<'_>) -> Result<Markup> {
    let shapes = known.shapes();
    let names: Vec<&str> = shapes.iter().map(|shape| shape.api_version.unwrap_or_default()).collect();
    let position = |name: &str| version::position(names.iter().copied(), Some(name));
    let current = position(comparison.current);
    let other = position(comparison.other);
    let crossed = shapes[current.min(other) + 1..=current.max(other)].iter().filter_map(|shape| shape.older);
    // An event is never converted to a newer version, so an older one would look the same in both.
    let shows_both = |event: &Event| version::position_of_event(&names, &known.added_on, event) <= current.min(other);
    let latest = latest_event(context, known).await?.filter(shows_both);
    let mut sides = Vec::new();
    for name in [comparison.current, comparison.other] {
        let data = match &latest {
            Some(event) => Some(data_in(context, event, name).await?),
            None => example_at(known, Some(name))?.map(|example| readable(example.as_bytes())),
        };
        sides.extend(
            data.map(|data| html! { div.stack { h3 { (name) @if name == comparison.current { ", as now" } } (data) } }),
        );
    }
    Ok(html! { section.card {
        h2 { code { (known.name) } }
        @for older in crossed { @if let Some(description) = &older.description { p { "In " (older.api_version) ": " (prose(description)) } } }
        @match &latest {
            Some(event) => p.muted { "The " code { "data" } " of your " a href=(context.path(format_args!("events/{}", event.id))) { "latest event" } ":" },
            None if sides.is_empty() => p.muted { "It differs, but there is no example or recent event to show that with." },
            None => p.muted { "The " code { "data" } " of an example:" },
        }
        .columns.compared { @for side in sides { (side) } }
    } })
}

/// As it was published.
async fn latest_event(context: &PageContext, known: &EventType) -> Result<Option<Event>> {
    let Some(access) = context.access_if_held::<Read>().await? else { return Ok(None) };
    let query = PullQuery {
        types: known.name.parse().into_iter().collect(),
        limit: 1,
        descending: true,
        api_version: Some(PUBLISHED.into()),
        ..PullQuery::default()
    };
    Ok(pull::page(&context.app, access, None, query).await?.page.events.pop())
}

async fn data_in(context: &PageContext, published: &Event, name: &str) -> Result<Markup> {
    let access = context.access::<Read>().await?;
    let event = versions::convert(&access, published.clone(), None, WantedVersion::pinned_to(Some(name))).await?;
    Ok(match event.conversion_failure() {
        Some(cause) => html! { p.notice.warning { (sentence(cause)) } },
        None => readable(&event.data()),
    })
}

pub async fn move_account(context: PageContext) -> PageResult {
    let name = context.form.get("apiVersion");
    let change = input::read(&json!({"apiVersion": name}))?;
    let (org, warnings) = orgs::update_own(&context.app, &context.access().await?, change).await?;
    let now_on = org.api_version.as_deref().unwrap_or("the oldest version");
    context.done(&context.path("version"), &format!("This account is now on {now_on}."), &warnings)
}

/// Nothing unless some type has versions.
pub async fn in_use(context: &PageContext) -> Result<Markup> {
    let listed =
        versions::list(&context.app, &context.caller, Paging { limit: Paging::MAX_LIMIT, after: None }).await?;
    let row = |view: &VersionView| {
        [
            html! { (view.api_version) },
            html! { @for name in &view.event_types { code { (name) } " " } },
            html! { (view.orgs.unwrap_or_default()) },
            html! { (view.hooks.unwrap_or_default()) },
        ]
    };
    Ok(html! { @if !listed.items.is_empty() {
        h2 { "Versions in use" }
        (table(["Version", "Types that change", "Accounts", "Hooks"], listed.items.iter().map(row)))
    } })
}
