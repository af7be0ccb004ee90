//! The list of orgs for the admin, and of sub-orgs for their parent. The console calls them accounts.

use std::time::Duration;

use maud::{Markup, html};
use serde_json::{Value, json};

use super::{
    Page,
    form::{Control, Form},
    layout::redirect,
    visit::Visit,
    widgets::{badge, copyable, empty, folded, heading, pager, table, time},
};
use crate::{
    api::server_url,
    model::{
        error::{Code, Error, Result},
        input,
        key::Scope,
        time::spelled_duration,
    },
    ops::{
        access::Manage,
        orgs::{self, OrgView, Steward},
        passes,
    },
    store::OrgHealth,
};

const STATUSES: &[(&str, &str)] = &[
    ("active", "Active"),
    ("dormant", "Dormant: new events are skipped"),
    ("suspended", "Suspended: events are stored, keys and hooks rest"),
];

pub async fn home(visit: Visit) -> Page {
    visit.account().await?;
    Ok(redirect(&visit.path(if visit.caller.has(Scope::Manage) { "hooks" } else { "events" })))
}

/// Opens an org by its id. It is the only way in for a key that spans all orgs but cannot list them.
pub async fn open(visit: Visit) -> Page {
    let mut form = visit.form.clone();
    if let Some(id) = form.text("org") {
        match visit.caller.reach(&visit.app, id).await {
            Ok(account) => return Ok(redirect(&visit.site.org_url(&account.org.id))),
            Err(error) if error.code == Code::NotFound => {
                form = form.refused(Error::invalid("org", "there is no such account"))?
            }
            Err(error) => return Err(error.into()),
        }
    }
    let content = html! {
        (heading("Open an account", "", html! {}))
        form.card { (form.field("org", "Account id", Control::Text("acme"), "")) button.primary { "Open" } }
    };
    visit.page_with(form.status(), "Open an account", content).await
}

fn domains_field(form: &Form) -> Markup {
    let hint = "For `ct.entry` events. A domain covers every host under it.";
    form.field("domains", "Domains", Control::Lines("example.com, example.org"), hint)
}

/// Whether to offer the domains field. A parent can only give domains that lie within its own.
async fn has_domains(visit: &Visit) -> Result<bool> {
    Ok(!visit.account().await?.org.domains.is_empty())
}

fn common_fields(form: &Form) -> Value {
    json!({"name": form.text("name"), "domains": form.words("domains")})
}

pub async fn list(visit: Visit) -> Page {
    let (steward, noun, title) = match visit.org_id() {
        "" => (Steward::from(&visit.caller.admin()?), "account", "Accounts"),
        _ => (Steward::from(&visit.access::<Manage>().await?), "sub-account", "Sub-accounts"),
    };
    let mut form = Form::default();
    if visit.is_post() {
        let mut fields = common_fields(&visit.form);
        (fields["id"], fields["eventTypes"]) = (json!(visit.form.text("id")), json!(visit.form.words("eventTypes")));
        match async { orgs::create(&visit.app, steward, input::read(&fields)?).await }.await {
            Ok((org, warnings)) => {
                return visit.done(&format!("{}/types", visit.site.org_url(&org.id)), "Account created.", &warnings);
            }
            Err(error) => form = visit.form.refused(error)?,
        }
    }
    let sought = visit.form.text("search");
    let listed = orgs::search(&visit.app, steward, sought.map(Into::into), visit.paging()?).await?;
    let fields = html! {
        .columns {
            (form.field("id", "Id", Control::Text("acme"), "It stands in URLs and events, and never changes."))
            (form.field("name", "Name", Control::Text("Acme Ltd"), ""))
        }
        (form.field("eventTypes", "Event types to enable", Control::Text("order.*, invoice.paid"), "The account can change these later."))
        @if !visit.is_customer() || has_domains(&visit).await? { (domains_field(&form)) }
    };
    let creation = visit.action(&visit.here(), html! { (form.problem()) (fields) button.primary { "Create " (noun) } });
    let finder = html! { form.inline role="search" {
        input type="search" name="search" value=[sought] aria-label="Id or name" placeholder="Id or name"; button { "Search" }
    } };
    let has_none = listed.items.is_empty() && sought.is_none();
    let content = html! {
        (heading(title, "Each has its own events, hooks and keys.", finder))
        @if !visit.caller.is_read_only { (folded(&format!("New {noun}"), form.has_error() || has_none, creation)) }
        @if has_none { (empty(&format!("No {noun}s yet"), html! { "Create one for each customer who is to get events." })) }
        @else if listed.items.is_empty() { (empty(&format!("No such {noun}"), html! { "Try a part of its id or name." })) }
        @else { (table(["Account", "Id", "Status", "Hooks", "Created"], listed.items.iter().map(|(org, health)| row(&visit, org, *health)))) }
        (pager(&visit, listed.next, "More"))
    };
    visit.page_with(form.status(), title, content).await
}

fn row(visit: &Visit, org: &OrgView, health: OrgHealth) -> [Markup; 5] {
    let parent = org.parent.as_ref().filter(|_| visit.org_id().is_empty());
    [
        html! { a href=(visit.site.org_url(&org.id)) { (org.name.as_ref().unwrap_or(&org.id)) } @if let Some(parent) = parent { p.muted { "under " (parent) } } },
        html! { code { (org.id) } },
        badge(org.status),
        html! { .actions {
            @if health.failed > 0 { span.badge.failed { (health.failed) " failed" } }
            @if health.failing > 0 { span.badge.failing { (health.failing) " failing" } }
            @if health.hooks == 0 { span.muted { "none enabled" } }
            @else if health.failed + health.failing == 0 { span.badge.healthy { (health.hooks) " healthy" } }
        } },
        time(org.created_on),
    ]
}

/// Returns the caller as the manager of the org in the path, and the URL of the list that the org is on.
async fn steward(visit: &Visit) -> Result<(Steward, String)> {
    match &visit.account().await?.org.parent {
        Some(parent) if !visit.caller.is_admin() => {
            let access = visit.caller.clone().access::<Manage>(&visit.app, &parent.id).await?;
            Ok(((&access).into(), format!("{}/suborgs", visit.site.org_url(&parent.id))))
        }
        _ => Ok(((&visit.caller.admin()?).into(), visit.site.url("/accounts"))),
    }
}

fn retention_seconds(typed: &str) -> Result<f64> {
    let refuse = |_| Error::invalid("retentionSeconds", "write a duration with its unit, such as 30d or 12h");
    humantime::parse_duration(typed).map(|duration| duration.as_secs_f64()).map_err(refuse)
}

pub async fn settings(visit: Visit) -> Page {
    let ((steward, _), id) = (steward(&visit).await?, visit.org_id().to_owned());
    let org = orgs::get(&visit.app, steward, id.clone()).await?;
    let retention = org.retention_seconds.map(|seconds| spelled_duration(Duration::from_secs_f64(seconds.0)));
    let mut form = Form::of(&json!(org)).with("retentionSeconds", retention.unwrap_or_default());
    if visit.is_post() {
        let mut fields = common_fields(&visit.form);
        if visit.form.get("alertEmails") != form.get("alertEmails") {
            fields["alertEmails"] = json!(visit.form.words("alertEmails"));
        }
        fields["allowSuborgs"] = json!(visit.form.is_on("allowSuborgs"));
        if visit.form.get("status") != form.get("status") {
            fields["status"] = json!(visit.form.text("status"));
        }
        let update = async {
            if visit.form.get("retentionSeconds") != form.get("retentionSeconds") {
                fields["retentionSeconds"] =
                    json!(visit.form.text("retentionSeconds").map(retention_seconds).transpose()?);
            }
            orgs::update(&visit.app, steward, id, input::read(&fields)?).await
        };
        match update.await {
            Ok((_, warnings)) => return visit.done(&visit.path("settings"), "Settings saved.", &warnings),
            Err(error) => form = visit.form.refused(error)?,
        }
    }
    let parent = match &org.parent {
        Some(parent) if visit.is_customer() => visit.app.catalog.account(parent).await?,
        _ => None,
    };
    let may_have_domains =
        parent.is_none_or(|parent| !parent.org.domains.is_empty()) || !form.get("domains").is_empty();
    let fields = html! {
        .columns { (form.field("name", "Name", Control::Text(""), "")) (form.field("status", "Status", Control::Choice(STATUSES), "")) }
        @if visit.app.alerting.has_mail_server || !form.get("alertEmails").is_empty() {
            (form.field("alertEmails", "Mail alerts to", Control::Text("ops@example.com"), "Up to five addresses. They hear when a hook starts failing, is stopped, or recovers."))
        }
        @if may_have_domains { (domains_field(&form)) }
        @if org.parent.is_none() {
            (form.field("retentionSeconds", "Keep events for", Control::Text(&spelled_duration(visit.app.defaults.retention)), "Such as `30d` or `12h`, for its own and its sub-accounts' events from now on."))
            (form.field("allowSuborgs", "May create its own sub-accounts", Control::Check, ""))
        }
    };
    let question = format!("Delete {} with its events, hooks, keys and sub-accounts?", org.id);
    let content = html! {
        (heading("Settings", "", visit.dangerous(&visit.path("delete"), "Delete account", &question)))
        section.card {
            @if visit.caller.is_read_only { fieldset.stack disabled { (fields) } }
            @else { (visit.action(&visit.path("settings"), html! { (form.problem()) (fields) button.primary { "Save" } })) }
        }
        @if !visit.is_confined { section.card {
            h2 { "Sign-in link" }
            p.muted { "Lets your customer into this account's pages, and no others. It works once, within 10 minutes." }
            (visit.action(&visit.path("link"), html! { (form.field("readOnly", "Read-only: it changes nothing, and sees no secret", Control::Check, "")) button { "Make a link" } }))
        } }
    };
    visit.page_with(form.status(), "Settings", content).await
}

pub async fn link(visit: Visit) -> Page {
    // A session from a link may not make links, or it could renew itself for ever.
    if visit.is_confined {
        return Err(Code::Forbidden.because("a session that began with a link cannot make links").into());
    }
    let (url, options) =
        (server_url(&visit.app, &visit.request), input::read(&json!({"readOnly": visit.form.is_on("readOnly")}))?);
    let link = passes::link_to_org(&visit.app, &visit.access().await?, &url, options).await?;
    let content = html! {
        (heading("Sign-in link", "", html! {}))
        section.card { p { "It signs in whoever opens it first, until " (time(link.expires_on)) "." } (copyable(&link.url)) }
    };
    visit.page("Sign-in link", content).await
}

pub async fn delete(visit: Visit) -> Page {
    let (steward, list) = steward(&visit).await?;
    orgs::delete(&visit.app, steward, visit.org_id().to_owned()).await?;
    visit.done(&list, "Account deleted.", &[])
}
