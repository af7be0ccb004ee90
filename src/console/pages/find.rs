//! The operator's search for an event. It finds the account, and leaves the rest to that account's list of events.

use maud::{Markup, html};

use crate::{
    console::{
        context::PageContext,
        error::PageResult,
        ui::{
            document::redirect,
            form::Control,
            layout::pager,
            widgets::{empty, heading, table},
        },
    },
    model::parse::server_url::segment,
    ops::{
        auth::staff::{Oversee, ViewOrgs},
        orgs::{self, OrgView},
    },
};

pub fn form(context: &PageContext) -> Markup {
    html! { form.card.filters role="search" action=(context.site.url("/find")) {
        (context.form.field("q", "Find an event", Control::Text("An order number, or any text in it"), ""))
        (context.form.field("account", "In the account", Control::Text("Its id or name"), ""))
        button.primary { "Search" }
    } }
}

pub async fn by_account(context: PageContext) -> PageResult {
    context.caller.staff::<Oversee>()?;
    let staff = context.caller.staff::<ViewOrgs>()?;
    let sought = context.form.text("account");
    let search_in = |org: &str| format!("{}/events?q={}", context.site.org_url(org), segment(context.form.get("q")));
    if let Some(account) = context.app.catalog.account(sought.unwrap_or_default()).await? {
        return Ok(redirect(&search_in(&account.org.id)));
    }
    let listed = orgs::search(&context.app, (&staff).into(), sought.map(Into::into), context.paging()?).await?;
    let found: Vec<&OrgView> = listed.items.iter().map(|(org, _)| org).collect();
    // A search in a parent covers its sub-accounts.
    if let Some((first, others)) = found.split_first()
        && others.iter().all(|other| other.parent.as_ref() == Some(&first.id))
        && listed.next.is_none()
        && context.form.text("after").is_none()
    {
        return Ok(redirect(&search_in(&first.id)));
    }
    let row = |org: &&OrgView| {
        [
            html! { a href=(search_in(&org.id)) { (org.name.as_ref().unwrap_or(&org.id)) } },
            html! { code { (org.id) } },
            super::accounts::status_badge(org),
        ]
    };
    let content = html! {
        (heading("In which account?", "Each account has its own events.", html! {}))
        (form(&context))
        @if found.is_empty() { (empty("No such account", html! { "Try a part of its id or name. A publish for an account that does not exist is refused." })) }
        @else { (table(["Account", "Id", "Status"], found.iter().map(row))) }
        (pager(&context, listed.next.as_ref(), "More"))
    };
    context.page("Find an event", content).await
}
