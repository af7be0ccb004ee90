//! API keys, for the admin.

use maud::{Markup, html};
use serde_json::json;

use crate::{
    api::html::prose,
    console::{
        context::PageContext,
        error::PageResult,
        ui::{
            form::{Control, Form},
            layout::pager,
            widgets::{copyable, empty, folded, heading, table, time},
        },
    },
    model::parse::input,
    ops::{
        auth::keys::{self, KeyView},
        secret_key::{self, KeyChange},
    },
};

const SCOPES: &[(&str, &str)] =
    &[("publish", "publish"), ("read", "read"), ("manage", "manage"), ("metrics", "metrics"), ("erase", "erase")];
const SCOPES_HINT: &str = "Your backend needs `publish`. A customer needs `read` for events and `manage` for hooks.";

pub async fn list(context: PageContext) -> PageResult {
    let admin = context.caller.admin()?;
    let mut form = Form::default();
    let mut token = None;
    if context.is_post() {
        let sent = &context.form;
        let fields = json!({"name": sent.text("name"), "org": sent.text("org"), "scopes": sent.words("scopes")});
        match async { keys::create(&context.app, &admin, input::read(&fields)?).await }.await {
            Ok(key) => token = key.token,
            Err(error) => form = sent.refused(error)?,
        }
    }
    let listed = keys::list(&context.app.node, &admin, context.paging()?).await?;
    let fields = html! {
        .columns {
            (form.field("name", "Name", Control::Text("Billing backend"), ""))
            (form.field("org", "Account id", Control::Text("acme"), "Leave it empty for a key that spans all accounts."))
        }
        (form.checks("scopes", "Scopes", SCOPES, html! {}, SCOPES_HINT))
    };
    let row = |key: &KeyView| {
        let question = "Revoke this key? Whatever uses it stops working at once.";
        [
            html! { @if let Some(name) = &key.name { (name) } @else { code { (key.id) } } },
            html! { @if let Some(org) = &key.org { a href=(context.site.org_url(org)) { (org) } } @else { "All" } },
            html! { @for scope in &key.scopes { code { (scope.to_string()) } " " } },
            time(key.created_on),
            context.dangerous(&context.site.url(format_args!("/keys/{}/revoke", key.id)), "Revoke", question),
        ]
    };
    let creation =
        context.action(&context.site.url("/keys"), html! { (form.problem()) (fields) button.primary { "Create key" } });
    let content = html! {
        (heading("Keys", "Tokens for the API and for this console.", html! {}))
        @if let Some(token) = &token { section.card.highlight { h2 { "Copy the token now" } p { "In a few minutes, it can no longer be shown." } (copyable(token)) } }
        (folded("New key", form.has_error() || listed.items.is_empty(), creation))
        @if listed.items.is_empty() { (empty("No keys yet", html! { "Give your backend a key of its own, and keep the admin token for people." })) }
        @else { (table(["Key", "Account", "Scopes", "Created", ""], listed.items.iter().map(row))) }
        (pager(&context, listed.next, "More"))
        (secret_key_card(secret_key::progress(&context.app.node, &admin).await?))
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
    keys::delete(&context.app, &context.caller.admin()?, context.id()).await?;
    context.done(&context.site.url("/keys"), "Key revoked.", &[])
}
