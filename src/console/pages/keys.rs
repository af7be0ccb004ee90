//! API keys, for staff.

use maud::{Markup, html};
use serde_json::json;

use crate::{
    api::html::prose,
    clock::now,
    console::{
        context::PageContext,
        error::PageResult,
        secrets::ShownSecret,
        ui::{
            form::{Control, Form, zone_field},
            layout::pager,
            paging::search_box,
            widgets::{badge, copyable, empty, folded, heading, live, table, time},
        },
    },
    model::{
        error::{Error, Result},
        org::{OrgStatus, key::Scope},
        parse::input,
    },
    ops::{
        auth::keys::{self, KeyView},
        secret_key::{self, KeyChange},
    },
};

const SCOPES: [Scope; 9] = [
    Scope::Publish,
    Scope::Read,
    Scope::Manage,
    Scope::Metrics,
    Scope::Erase,
    Scope::Inspect,
    Scope::Orgs,
    Scope::Types,
    Scope::Admin,
];
const SCOPES_HINT: &str = "Your backend needs `publish`. A customer needs `read` for events and `manage` for hooks. Support staff need `inspect`.";

async fn create(context: &PageContext) -> Result<KeyView> {
    let sent = &context.form;
    let staff = context.caller.staff()?;
    if !context.caller.is_admin() && sent.text("org").is_none() {
        return Err(Error::missing("org"));
    }
    let fields = json!({"name": sent.text("name"), "org": sent.text("org"), "scopes": sent.words("scopes"), "expiresOn": sent.future_time("expiresOn")?});
    keys::create(&context.app, &staff, input::read(&fields)?).await
}

fn fields(form: &Form, is_admin: bool) -> Markup {
    let names: Vec<_> = SCOPES.iter().filter(|scope| is_admin || !scope.spans_orgs()).map(Scope::to_string).collect();
    let scopes: Vec<_> = names.iter().map(|name| (name.as_str(), name.as_str())).collect();
    let org_hint = if is_admin { "Leave it empty for a key that spans all accounts." } else { "" };
    html! {
        .columns {
            (form.field("name", "Name", Control::Text("Billing backend"), ""))
            (form.field("org", "Account id", Control::Text("acme"), org_hint))
            (form.field("expiresOn", "Expires", Control::Time("Never"), "A time, or a length such as `90d`."))
        }
        (zone_field())
        (form.checks("scopes", "Scopes", &scopes, html! {}, SCOPES_HINT))
    }
}

/// The keys of these accounts are locked.
async fn suspended_accounts(context: &PageContext, keys: &[KeyView]) -> Result<Vec<String>> {
    let mut suspended = Vec::new();
    for id in keys.iter().filter_map(|key| key.org.as_ref()) {
        if context.app.catalog.account(id).await?.is_some_and(|account| account.org.is(OrgStatus::Suspended)) {
            suspended.push(id.clone());
        }
    }
    Ok(suspended)
}

pub async fn list(context: PageContext) -> PageResult {
    let context = context.read_only_without(Scope::Orgs);
    let staff = context.caller.staff()?;
    let is_admin = context.caller.is_admin();
    let mut form = Form::default();
    let mut token = None;
    if context.is_post() {
        match create(&context).await {
            Ok(key) => token = key.token,
            Err(error) => form = context.form.refused(error)?,
        }
    }
    let sought = context.form.text("search");
    let listed = keys::search(&context.app.node, &staff, sought, context.paging()?).await?;
    let has_none = listed.items.is_empty() && sought.is_none();
    let fields = fields(&form, is_admin);
    if let Some(token) = &token {
        ShownSecret::Token(token.clone()).note(&context);
    }
    let locked = suspended_accounts(&context, &listed.items).await?;
    let row = |key: &KeyView| {
        let question = "Revoke this key? Whatever uses it stops working at once.";
        [
            html! { @if let Some(name) = &key.name { (name) } @else { code { (key.id) } } },
            html! { @if let Some(org) = &key.org { a href=(context.site.org_url(org)) { (org) } @if locked.contains(org) { " " (badge("suspended")) } } @else { "All" } },
            html! { @for scope in &key.scopes { code { (scope.to_string()) } " " } },
            html! { (time(key.created_on)) @if let Some(end) = key.expires_on {
                p.muted { @if end <= now() { (badge("expired")) " " } @else { "Expires " } (time(end)) }
            } },
            html! { @if is_admin || key.org.is_some() { (context.dangerous(&context.site.url(format_args!("/keys/{}/revoke", key.id)), "Revoke", question)) } },
        ]
    };
    let creation =
        context.action(&context.site.url("/keys"), html! { (form.problem()) (fields) button.primary { "Create key" } });
    let content = html! {
        (heading("Keys", "Tokens for the API and for this console.", search_box(&context.form, "Name, account or id")))
        @if let Some(token) = &token { section.card.highlight data-secret { h2 { "Copy the token now" } p { "In ten minutes, it can no longer be shown." } (copyable(token)) } }
        @if !context.caller.is_read_only { (folded("New key", form.has_error() || has_none, creation)) }
        (live("list", html! {
            @if has_none { (empty("No keys yet", html! { "Give your backend a key of its own, and keep the admin token for people." })) }
            @else if listed.items.is_empty() { (empty("No such key", html! { "Try a part of its name, or its account's id." })) }
            @else { (table(["Key", "Account", "Scopes", "Created", ""], listed.items.iter().map(row))) }
        }))
        (pager(&context, listed.next, "More"))
        @if let Ok(staff) = context.caller.staff() { (secret_key_card(secret_key::progress(&context.app.node, &staff).await?)) }
    };
    context.page_with(form.status(), "Keys", content).await
}

fn secret_key_card(change: KeyChange) -> Markup {
    let advice = match change {
        KeyChange::None => {
            "It encrypts hooks' secrets in the database. To change it, restart with the new one as `--secret-key` and the old \
             one as `--other-secret-key`. With several nodes, first restart each with the new one as `--other-secret-key`."
        }
        KeyChange::Spreading => "A change has begun. Some node has only one key; restart it with both.",
        KeyChange::Swapping => {
            "Every node has both keys, and they do not yet all encrypt with the same one. Restart the rest with the two swapped."
        }
        KeyChange::Settled => {
            "Every node has both keys, and everything is encrypted with `--secret-key`. If that is the new one, \
             `--other-secret-key` can go. If not, restart each node with the two swapped."
        }
    };
    folded("The server's secret key", !matches!(change, KeyChange::None), html! { p { (prose(advice)) } })
}

pub async fn revoke(context: PageContext) -> PageResult {
    keys::delete(&context.app, &context.caller.staff()?, context.id()).await?;
    context.done(&context.site.url("/keys"), "Key revoked.", &[])
}
