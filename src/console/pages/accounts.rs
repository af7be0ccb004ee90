//! The list of orgs for the admin, and of sub-orgs for their parent. The console calls them accounts.

use std::time::Duration;

use maud::{Markup, html};
use serde_json::json;

use crate::{
    api::server_url,
    console::{
        context::PageContext,
        error::PageResult,
        hooks::health::{restriction_badge, restriction_in_words, undelivered_badge},
        secrets::ShownSecret,
        ui::{
            document::redirect,
            edits::{Edits, List},
            form::{Control, Form},
            layout::pager,
            paging::search_box,
            widgets::{badge, copyable, empty, folded, heading, live, table, time},
        },
    },
    model::{
        error::{Code, Error, Result},
        org::{OrgStatus, key::Scope},
        parse::input,
        time::format_duration,
    },
    ops::{
        auth::{
            access::{Manage, ViewSettings},
            sessions,
            staff::{ManageOrgs, ViewOrgs},
        },
        hooks::standing::HookTally,
        orgs::{self, OrgChange, OrgManager, OrgView, OrgViewer},
    },
};

const STATUSES: &[(&str, &str)] = &[
    ("active", "Active"),
    ("dormant", "Dormant: new events are skipped"),
    ("suspended", "Suspended: events are stored, keys are locked and hooks stop"),
];

pub async fn home(context: PageContext) -> PageResult {
    context.account().await?;
    let first_tab = match &context.caller {
        caller if caller.can_view(Scope::Manage) => "hooks",
        caller if caller.has(Scope::Orgs) && !caller.has(Scope::Read) => "settings",
        _ => "events",
    };
    Ok(redirect(&context.path(first_tab)))
}

/// Opens an org by its id. It is the only way in for a key that spans all orgs but cannot list them.
pub async fn open(context: PageContext) -> PageResult {
    let mut form = context.form.clone();
    if let Some(id) = form.text("org") {
        match context.caller.accessible_org(&context.app.catalog, id).await {
            Ok(account) => return Ok(redirect(&context.site.org_url(&account.org.id))),
            Err(error) if error.code == Code::NotFound => {
                form = form.refused(Error::invalid("org", "there is no such account"))?
            }
            Err(error) => return Err(error.into()),
        }
    } else if form.values().any(|(name, _)| name == "org") {
        form = form.refused(Error::missing("org"))?;
    }
    let content = html! {
        (heading("Open an account", "", html! {}))
        form.card { (form.field("org", "Account id", Control::Text("acme"), "")) button.primary { "Open" } }
    };
    context.page_with(form.status(), "Open an account", content).await
}

fn domains_field(form: &Form) -> Markup {
    let hint = "For `ct.entry` events. A domain covers every host under it.";
    form.field("domains", "Domains", Control::Lines("example.com, example.org"), hint)
}

/// Whether to offer the domains field. A parent can only give domains that lie within its own.
async fn has_domains(context: &PageContext) -> Result<bool> {
    Ok(!context.account().await?.org.domains.is_empty())
}

async fn creator(context: &PageContext) -> Result<OrgManager> {
    Ok(match context.org_id() {
        "" => OrgManager::from(&context.caller.staff::<ManageOrgs>()?),
        _ => OrgManager::from(&context.access::<Manage>().await?),
    })
}

pub async fn list(context: PageContext) -> PageResult {
    let scope = if context.org_id().is_empty() { Scope::Orgs } else { Scope::Manage };
    let context = context.read_only_without(scope);
    let (viewer, noun, title) = match context.org_id() {
        "" => (OrgViewer::from(&context.caller.staff::<ViewOrgs>()?), "account", "Accounts"),
        _ => (OrgViewer::from(&context.access::<ViewSettings>().await?), "sub-account", "Sub-accounts"),
    };
    let mut form = Form::default();
    if context.is_post() {
        let manager = creator(&context).await?;
        let posted = &context.form;
        let mut fields =
            json!({"id": posted.text("id"), "name": posted.text("name"), "domains": posted.words("domains")});
        let patterns_field = if context.form.is_on("autoEnable") { "autoEnable" } else { "eventTypes" };
        fields[patterns_field] = json!(context.form.words("eventTypes"));
        match async { orgs::create(&context.app, manager, input::read(&fields)?).await }.await {
            Ok((org, warnings)) => {
                let tab = if context.caller.can_view(Scope::Read) { "types" } else { "settings" };
                return context.done(
                    &format!("{}/{tab}", context.site.org_url(&org.id)),
                    "Account created.",
                    &warnings,
                );
            }
            // Either field gets its patterns from the same control.
            Err(error) if error.param.as_ref().is_some_and(|param| param.starts_with("autoEnable")) => {
                form = context.form.refused(error.at("eventTypes"))?
            }
            Err(error) => form = context.form.refused(error)?,
        }
    }
    let sought = context.form.text("search");
    let listed = orgs::search(&context.app, viewer, sought.map(Into::into), context.paging()?).await?;
    let fields = html! {
        .columns {
            (form.field("id", "Id", Control::Text("acme"), "It stands in URLs and events, and never changes."))
            (form.field("name", "Name", Control::Text("Acme Ltd"), ""))
        }
        (form.field("eventTypes", "Event types to enable", Control::Text("order.*, invoice.paid"), "The account can change these later."))
        (form.field("autoEnable", "Also enable matching types that are registered later", Control::Check, ""))
        @if !context.is_customer() || has_domains(&context).await? { (domains_field(&form)) }
    };
    let creation = context
        .action(&context.current_path(), html! { (form.problem()) (fields) button.primary { "Create " (noun) } });
    let finder = search_box(&context.form, "Id or name");
    let has_none = listed.items.is_empty() && sought.is_none();
    let content = html! {
        (heading(title, "Each has its own events, hooks and keys.", finder))
        @if !context.caller.is_read_only { (folded(format!("New {noun}"), form.has_error() || has_none, creation)) }
        (live("list", html! {
            @if has_none { (empty(&format!("No {noun}s yet"), html! { "Create one for each customer who is to get events." })) }
            @else if listed.items.is_empty() { (empty(&format!("No such {noun}"), html! { "Try a part of its id or name." })) }
            @else { (table(["Account", "Id", "Status", "Hooks", "Created"], listed.items.iter().map(|(org, hooks)| row(&context, org, hooks)))) }
        }))
        (pager(&context, listed.next, "More"))
    };
    context.page_with(form.status(), title, content).await
}

pub fn status_badge(org: &OrgView) -> Markup {
    org.restriction.map_or_else(|| badge(org.status), restriction_badge)
}

fn row(context: &PageContext, org: &OrgView, hooks: &HookTally) -> [Markup; 5] {
    let parent = org.parent.as_ref().filter(|_| context.org_id().is_empty());
    [
        html! { a href=(context.site.org_url(&org.id)) { (org.name.as_ref().unwrap_or(&org.id)) } @if let Some(parent) = parent { p.muted { "under " (parent) } } },
        html! { code { (org.id) } },
        status_badge(org),
        html! { .actions {
            @for (condition, count) in &hooks.conditions { span.badge.(condition.to_string()) { (count) " " (condition.to_string()) } }
            @if hooks.conditions.is_empty() { span.muted { "none" } }
            (undelivered_badge(hooks.undelivered))
        } },
        time(org.created_on),
    ]
}

/// Returns the caller as the manager of the org in the path, and the URL of the list that the org is on.
async fn manager(context: &PageContext) -> Result<(OrgManager, String)> {
    match &context.account().await?.org.parent {
        Some(parent) if !context.caller.is_staff::<ManageOrgs>() => {
            let access = context.access_to::<Manage>(&parent.id).await?;
            Ok(((&access).into(), format!("{}/suborgs", context.site.org_url(&parent.id))))
        }
        _ => Ok(((&context.caller.staff::<ManageOrgs>()?).into(), context.site.url("/accounts"))),
    }
}

fn retention_seconds(typed: &str) -> Result<f64> {
    let refuse = |_| Error::invalid("retentionSeconds", "write a duration with its unit, such as 30d or 12h");
    humantime::parse_duration(typed).map(|duration| duration.as_secs_f64()).map_err(refuse)
}

fn changed_settings(edits: &Edits) -> Result<OrgChange> {
    let form = &edits.form;
    let mut fields = json!({
        "name": form.text("name"),
        "status": form.text("status"),
        "alertEmails": form.words("alertEmails"),
        "domains": form.words("domains"),
        "retentionSeconds": form.text("retentionSeconds").map(retention_seconds).transpose()?,
        "allowSuborgs": form.is_on("allowSuborgs"),
    });
    fields.as_object_mut().into_iter().for_each(|fields| fields.retain(|name, _| edits.has(name)));
    input::read(&fields)
}

pub async fn settings(mut context: PageContext) -> PageResult {
    let id = context.org_id().to_owned();
    let manager = manager(&context).await.map(|(manager, _)| manager);
    context.caller.is_read_only |= manager.is_err();
    let org = match &manager {
        Ok(manager) => orgs::get(&context.app, manager.viewer, id.clone()).await?,
        Err(_) if context.caller.has(Scope::Inspect) => orgs::inspected(&context.access().await?),
        Err(refusal) => return Err(refusal.clone().into()),
    };
    let retention = org.retention_seconds.map(|seconds| format_duration(Duration::from_secs_f64(seconds.0)));
    let mut form = Form::of(&json!(org)).with("retentionSeconds", retention.unwrap_or_default()).editing();
    if context.is_post() {
        let manager = manager?;
        let edits = Edits::of(&context.form, &form, &[("alertEmails", List::Words), ("domains", List::Words)])?;
        match async { orgs::update(&context.app, manager, id, changed_settings(&edits)?).await }.await {
            Ok((_, warnings)) => return context.done(&context.path("settings"), "Settings saved.", &warnings),
            Err(error) => form = context.form.refused(error)?,
        }
    }
    let parent = match &org.parent {
        Some(parent) if context.is_customer() => context.app.catalog.account(parent).await?,
        _ => None,
    };
    let may_have_domains =
        parent.is_none_or(|parent| !parent.org.domains.is_empty()) || !form.get("domains").is_empty();
    let fields = html! {
        .columns { (form.field("name", "Name", Control::Text(""), "")) (form.field("status", "Status", Control::Choice(STATUSES), "")) }
        @if context.app.options.alerting.has_mail_server || !form.get("alertEmails").is_empty() {
            (form.field("alertEmails", "Mail alerts to", Control::Text("ops@example.com"), "Up to five addresses. They hear when a hook starts failing, is stopped, or recovers."))
        }
        @if may_have_domains { (domains_field(&form)) }
        @if org.parent.is_none() {
            (form.field("retentionSeconds", "Keep events for", Control::Text(&format_duration(context.app.options.defaults.retention)), "Such as `30d` or `12h`, for its own and its sub-accounts' events from now on."))
            (form.field("allowSuborgs", "May create its own sub-accounts", Control::Check, ""))
        }
    };
    let question = format!("Delete {} with its events, hooks, keys and sub-accounts?", org.id);
    let content = html! {
        (heading("Settings", "", context.dangerous(&context.path("delete"), "Delete account", &question)))
        section.card {
            @if context.caller.is_read_only { fieldset.stack disabled { (fields) } }
            @else { (context.action(&context.path("settings"), html! { (form.problem()) (fields) button.primary { "Save" } })) }
        }
        @if !context.is_limited_to_org && context.may_change() { section.card {
            h2 { "Sign-in link" }
            p.muted { "Lets your customer into this account's pages, and no others. It works once, within 10 minutes." }
            @if let Some(suspension) = org.restriction.filter(|restriction| restriction.status == OrgStatus::Suspended) {
                p { "No link can be made while " (restriction_in_words(suspension)) "." }
            } @else {
                (context.action(&context.path("link"), html! { (form.field("readOnly", "Read-only: it changes nothing, and sees no secret", Control::Check, "")) button { "Make a link" } }))
            }
        } }
    };
    context.page_with(form.status(), "Settings", content).await
}

pub async fn link(context: PageContext) -> PageResult {
    // A session from a link may not make links, or it could renew itself for ever.
    if context.is_limited_to_org {
        return Err(Code::Forbidden.with_message("a session that began with a link cannot make links").into());
    }
    let url = server_url(&context.app, &context.request);
    let options = input::read(&json!({"readOnly": context.form.is_on("readOnly")}))?;
    let link = sessions::link_to_org(&context.app, &context.access().await?, &url, options).await?;
    ShownSecret::Link(link.url.rsplit('/').next().unwrap_or_default().into()).note(&context);
    let content = html! {
        (heading("Sign-in link", "", html! {}))
        section.card data-secret { p { "It signs in whoever opens it first, until " (time(link.expires_on)) "." } (copyable(&link.url)) }
    };
    context.page("Sign-in link", content).await
}

pub async fn delete(context: PageContext) -> PageResult {
    let (manager, list) = manager(&context).await?;
    orgs::delete(&context.app, manager, context.org_id().to_owned()).await?;
    context.done(&list, "Account deleted.", &[])
}
