//! The audit trail and the usage.

use chrono::{Datelike, NaiveTime};
use indicatif::HumanCount;
use maud::html;

use crate::{
    clock::now,
    console::{
        context::{PAGE_SIZE, PageContext},
        error::PageResult,
        ui::{
            form::{Control, zone_field},
            layout::pager,
            widgets::{empty, heading, table, time},
        },
    },
    model::{
        error::Result,
        org::{
            audit::{ADMIN, AuditEntry},
            usage::Usage,
        },
        parse::server_url::segment,
        time::Timestamp,
    },
    ops::{
        auth::trail::{self, TrailFilter},
        usage::{self, UsageFilter, UsageReader},
    },
};

pub async fn audit_trail(context: PageContext) -> PageResult {
    let staff = context.caller.staff()?;
    let read = async {
        let mut filter: TrailFilter = context.params()?;
        filter.limit = PAGE_SIZE;
        trail::page(&context.app.node, &staff, filter, true).await
    };
    let (page, form) = match read.await {
        Ok(page) => (Some(page), context.form.clone()),
        Err(error) => (None, context.form.refused(error)?),
    };
    let row = |entry: &AuditEntry| {
        let actor = &entry.actor;
        let name = if actor.id == ADMIN { "The admin token" } else { actor.name.as_ref().unwrap_or(&actor.id) };
        [
            time(entry.created_on),
            html! { code { (entry.action) } @if !entry.fields.is_empty() { p.muted { (entry.fields.join(", ")) } } },
            html! { code { (entry.target) } },
            html! { @if let Some(org) = &entry.org { a href={ "?org=" (segment(org)) } { (org) } } },
            html! { a href={ "?actor=" (actor.id) } { (name) } },
        ]
    };
    let content = html! {
        (heading("Audit trail", "Who did what in the last 400 days, newest first.", html! {}))
        form.card.filters role="search" {
            (form.field("org", "Account id", Control::Text("acme"), ""))
            (form.field("actor", "Key id", Control::Text("admin"), ""))
            (form.field("since", "From", Control::Time("2h"), ""))
            (form.field("until", "Until", Control::Time(""), ""))
            (zone_field())
            button.primary { "Filter" }
        }
        (form.problem())
        @if let Some(page) = &page {
            @if page.entries.is_empty() { (empty("No entries", html! { "Changes, sign-ins and replays appear here." })) }
            @else { (table(["Time", "Action", "Target", "Account", "By"], page.entries.iter().map(row))) }
            (pager(&context, page.has_more.then_some(page.next), "Older"))
        }
    };
    context.page_with(form.status(), "Audit trail", content).await
}

/// Days are in UTC, so the form has no field for the browser's time zone.
fn usage_filter(context: &PageContext) -> Result<UsageFilter> {
    let mut filter: UsageFilter = context.params()?;
    if context.form.text("until").is_none() {
        let first_of_month = now().date_time().date_naive().with_day(1).unwrap_or_default();
        filter.since.get_or_insert(Timestamp(first_of_month.and_time(NaiveTime::MIN).and_utc().timestamp_millis()));
    }
    Ok(filter)
}

pub async fn usage(context: PageContext) -> PageResult {
    let reader = UsageReader::of(&context.app, &context.caller).await?;
    let (listed, form) = match async { usage::list(&context.app.node, &reader, usage_filter(&context)?).await }.await {
        Ok(listed) => (Some(listed), context.form.clone()),
        Err(error) => (None, context.form.refused(error)?),
    };
    let row = |usage: &Usage| {
        [
            html! { (usage.day.date().to_string()) },
            html! { a href={ "?org=" (segment(&usage.org)) } { (usage.org) } },
            html! { (HumanCount(usage.stored.unsigned_abs()).to_string()) },
            html! { (HumanCount(usage.delivered.unsigned_abs()).to_string()) },
        ]
    };
    let lead = "For each day in UTC, with sub-accounts. `hooklog usage` exports it.";
    let content = html! {
        (heading("Usage", lead, html! {}))
        form.card.filters role="search" {
            (form.field("org", "Account id", Control::Text("acme"), ""))
            (form.field("since", "From", Control::Text("The start of this month"), ""))
            (form.field("until", "Until", Control::Text("Today"), ""))
            button.primary { "Filter" }
        }
        (form.problem())
        @if let Some(listed) = &listed {
            @if listed.items.is_empty() { (empty("No usage", html! { "Nothing was stored or delivered on these days." })) }
            @else { (table(["Day", "Account", "Events stored", "Deliveries"], listed.items.iter().map(row))) }
            (pager(&context, listed.next.as_ref(), "More"))
        }
    };
    context.page_with(form.status(), "Usage", content).await
}
