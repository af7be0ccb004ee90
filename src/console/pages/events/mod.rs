//! An account's events: the list with its search and live tail.

pub mod erase;
mod missing;
pub mod page;
pub mod pulling;
mod row;
mod search;

use maud::{Markup, html};
use uuid::Uuid;

use self::{
    missing::Causes,
    search::{Matches, chosen_hook, read},
};
use crate::{
    api::query::{EventFilters, PageOptions},
    console::{
        context::{PAGE_SIZE, PageContext},
        error::PageResult,
        ui::{
            form::{Control, Form, hidden, zone_field},
            layout::pager,
            widgets::{empty, heading},
        },
    },
    model::{
        error::Result,
        org::{Org, key::Scope},
    },
    ops::{auth::access::Read, events::pull::PullQuery},
};

const FILTERS: [&str; 6] = ["type", "entityId", "source", "since", "until", "includeSuborgs"];

fn query(context: &PageContext) -> Result<PullQuery> {
    let filters: EventFilters = context.params()?;
    Ok(PullQuery { limit: PAGE_SIZE, descending: true, ..filters.with(PageOptions::default()) })
}

fn has_filters(form: &Form) -> bool {
    FILTERS.iter().any(|name| form.text(name).is_some())
}

fn search_form(form: &Form, org: &Org) -> Markup {
    let search = form.field("q", "Search events", Control::Text("An order number, or any text in the event"), "");
    let filters = html! {
        (form.field("type", "Type", Control::Text("order.*"), ""))
        (form.field("entityId", "Entity id", Control::Text(""), ""))
        (form.field("source", "Source", Control::Text(""), ""))
        (form.field("since", "Since", Control::Time("2h"), ""))
        (form.field("until", "Until", Control::Time("Now"), ""))
        @if org.parent.is_none() { (form.field("includeSuborgs", "Sub-accounts too", Control::Check, "")) }
    };
    html! {
        (form.problem())
        form.card role="search" {
            @if let Some(hook) = form.text("hook") { (hidden("hook", hook)) }
            (zone_field())
            .filters { (search) button.primary { "Search" } }
            details open[has_filters(form)] { summary { "Filters" } .filters { (filters) button { "Filter" } } }
        }
    }
}

/// Whether the list would have events if it took in the sub-accounts, as a search and a hook's list always do.
async fn only_suborgs_have_some(context: &PageContext) -> Result<bool> {
    let form = &context.form;
    if form.is_on("includeSuborgs") || ["q", "hook", "after"].iter().any(|name| form.text(name).is_some()) {
        return Ok(false);
    }
    let with_suborgs = PullQuery { include_suborgs: Some(true), limit: 1, ..query(context)? };
    Ok(read(context, with_suborgs).await?.page.events.iter().any(|event| event.org_id() != context.org_id()))
}

/// The query string of the list's filters, from its first page on.
fn filters_as_query(form: &Form) -> String {
    let is_filter = |(name, _): &(&str, &str)| FILTERS.contains(name) || ["q", "zone"].contains(name);
    form.filled().filter(is_filter).collect::<Form>().encoded()
}

async fn nothing_found(context: &PageContext, found: &Matches) -> Result<Markup> {
    let form = &context.form;
    if found.next.is_none() && only_suborgs_have_some(context).await? {
        let link = html! { a href={ "?includeSuborgs=true&" (filters_as_query(form)) } { "Show them" } };
        return Ok(empty("Only sub-accounts have such events", link));
    }
    Ok(match form.text("q") {
        _ if found.next.is_some() => empty("Nothing so far", html! { "Older events have not been searched yet." }),
        Some(text) => empty(
            "No such event",
            html! {
                "No stored event has " code { (text) } " as its id, or in its entity id or its data" @if has_filters(form) { ", within these filters" } "."
                @if text.parse::<Uuid>().is_ok() { " The id of a request finds its event only if it carried no other, and its hook still exists." }
            },
        ),
        None if form.text("after").is_some() => empty("No older events", html! {}),
        None if has_filters(form) => empty("No events here", html! { "Try fewer filters." }),
        None if form.text("hook").is_some() => empty(
            "Nothing is undelivered",
            html! { "Every event that the hook matches was delivered or acknowledged." },
        ),
        None => empty(
            "No events are stored",
            html! {
                "Events appear here once their type is " a href=(context.path("types")) { "enabled" } " and one is published. They stay until they expire."
            },
        ),
    })
}

pub async fn browse(context: PageContext) -> PageResult {
    let access = context.access::<Read>().await?;
    let (form, found) = match async { search::find(&context, query(&context)?).await }.await {
        Ok(found) => (context.form.clone(), Some(found)),
        Err(error) => (context.form.refused(error)?, None),
    };
    let hook = form.text("hook");
    let is_search = form.text("q").is_some();
    let (title, lead) = match hook {
        Some(_) => ("Undelivered events", "What this hook has neither delivered nor had acknowledged, newest first."),
        None => ("Events", "Open an event to see what became of it."),
    };
    let tail = html! { @if found.is_some() && form.text("after").is_none() && !is_search {
        button.tail type="button" aria-pressed="false" data-tail hidden { "Live tail" }
    } };
    let is_empty = found.as_ref().is_some_and(|found| found.events.is_empty());
    let similar = match form.text("entityId").filter(|_| is_empty && form.text("after").is_none()) {
        Some(entity) => search::of_similar_entities(&context, entity, query(&context)?).await?,
        None => Vec::new(),
    };
    let seeks_event = is_search || is_empty || form.text("entityId").is_some();
    let causes = if found.is_some() && hook.is_none() && seeks_event {
        missing::causes(&context, &access, is_empty).await?
    } else {
        Causes::default()
    };
    let content = html! {
        (heading(title, lead, tail))
        @if let Some(hook) = chosen_hook(&context)? { (pulling::card(&context, &hook.to_string())) }
        (search_form(&form, access.org()))
        @if let Some(found) = &found {
            @if causes.name_the_sought { (causes.card) }
            .stack #similar data-tailed { @if !similar.is_empty() {
                p.notice.warning role="status" { "This account has no event with exactly that entity id. Here are some with one like it." }
                .events { (row::rows(&context, &access, &similar).await?) }
            } }
            #events .events data-tailed {
                (row::rows(&context, &access, &found.events).await?)
                @if is_empty && similar.is_empty() { (nothing_found(&context, found).await?) }
            }
            @if found.has_more_of_entity { p.pager { a href=(search::entity_path(&context, form.get("q"))) { "All events of this entity" } } }
            #older data-tailed { (pager(&context, found.next, if is_search { "Search older events" } else { "Older" })) }
            @if !causes.name_the_sought { (causes.card) }
        }
        @if let Some(entity) = form.text("entityId").filter(|_| found.is_some() && similar.is_empty() && context.caller.has(Scope::Erase)) { (erase::card(&context, entity).await?) }
    };
    context.page_with(form.status(), title, content).await
}
