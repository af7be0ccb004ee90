//! The frame around every page: the header, the menus and the notice.

use std::fmt::Display;

use actix_web::http::StatusCode;
use maud::{Markup, html};

use super::{
    form::{Form, hidden},
    paging,
    widgets::badge,
};
use crate::{
    console::{
        context::{PageContext, TOKEN_FIELD, WARNING_MARK},
        error::PageResult,
        hooks::health::{restriction_badge, restriction_in_words},
    },
    model::{
        org::{Org, OrgStatus, key::Scope},
        portal::rights::Capability,
    },
    ops::auth::staff::{Oversee, ViewOrgs, ViewTypes},
};

fn restriction_notice(org: &Org) -> Markup {
    let Some(restriction) = org.restriction() else { return html! {} };
    let effect = match restriction.status {
        OrgStatus::Suspended => "Hooks send nothing and keys are locked",
        _ => "New events are not stored",
    };
    html! { p.notice.warning { (effect) ", because " (restriction_in_words(restriction)) "." } }
}

impl PageContext {
    pub async fn page(&self, title: &str, content: Markup) -> PageResult {
        self.page_with(StatusCode::OK, title, content).await
    }

    pub async fn page_with(&self, status: StatusCode, title: &str, content: Markup) -> PageResult {
        let account = if self.org_id().is_empty() { None } else { Some(self.account().await?) };
        let types = self.app.catalog.types().await?;
        let has_versions =
            types.values().any(|known| !known.definition.versions.is_empty() && self.caller.sees(&known.definition));
        let notice = self.notice();
        let body = html! {
            a.skip href="#main" { "Skip to content" }
            header {
                // In a frame, the surrounding page already has the company's name and navigation.
                @if !self.site.is_framed { .top { .wrap { (self.site.brand(Some(self.site.url("")))) (self.menu()) } } }
                @if let Some(account) = &account { .account { .wrap { (self.account_menu(&account.org, has_versions)) } } }
            }
            main #main .wrap {
                @if let Some(notice) = &notice {
                    p.notice.warning[notice.starts_with(WARNING_MARK)] role="status" { (notice.trim_start_matches(WARNING_MARK)) }
                }
                #restriction data-follows { @if let Some(account) = &account { (restriction_notice(&account.org)) } }
                (content)
            }
        };
        let mut response = self.site.document(status, title, body);
        notice.inspect(|_| self.forget_notice(&mut response));
        Ok(response)
    }

    fn link(&self, path: &str, label: &str) -> Markup {
        html! { a href=(path) aria-current=[self.current_path().starts_with(path).then_some("page")] { (label) } }
    }

    fn menu(&self) -> Markup {
        let site = &self.site;
        let oversees = self.caller.is_staff::<Oversee>();
        let sees_orgs = self.caller.is_staff::<ViewOrgs>();
        let pages = [
            ("/overview", "Overview", oversees),
            ("/accounts", "Accounts", sees_orgs),
            ("/types", "Event types", self.caller.is_staff::<ViewTypes>()),
            ("/keys", "Keys", sees_orgs),
            ("/audit", "Audit", oversees),
            ("/usage", "Usage", oversees),
        ];
        html! {
            nav aria-label="Main" {
                @for (path, label, shown) in pages { @if shown { (self.link(&site.url(path), label)) } }
                @if self.app.options.portal.has_catalog { a href=(site.public("/catalog")) { "Catalogue" } }
                @if !self.is_customer() { a href=(site.public("/docs")) { "API" } }
            }
            (self.form_to(&site.url("/sign-out"), html! { button.quiet { "Sign out" } }))
        }
    }

    /// Whether the caller may see the hooks and sub-orgs of the org's parent.
    fn sees_parent(&self, org: &Org) -> bool {
        let own = self.caller.own_org().is_some_and(|(own, _)| *own == org.key);
        org.parent.is_some() && !own && self.caller.can_view(Scope::Manage)
    }

    fn account_menu(&self, org: &Org, has_versions: bool) -> Markup {
        let reads = self.caller.can_view(Scope::Read);
        let manages = self.caller.can_view(Scope::Manage);
        let tabs = [
            ("hooks", "Hooks", manages),
            ("events", "Events", reads),
            ("deliveries", "Deliveries", reads),
            ("types", "Event types", reads),
            ("version", "Version", has_versions && (reads || manages)),
            (
                "suborgs",
                "Sub-accounts",
                manages && org.parent.is_none() && (org.allow_suborgs || self.caller.is_staff::<ViewOrgs>()),
            ),
            ("settings", "Settings", self.caller.can_view(Scope::Orgs) || self.sees_parent(org)),
        ];
        html! {
            p.name {
                @if let Some(parent) = org.parent.as_ref().filter(|_| self.sees_parent(org)) {
                    a href={ (self.site.org_url(&parent.id)) "/suborgs" } { (parent.id) } span.muted { "/" }
                }
                strong { (org.name.as_ref().unwrap_or(&org.id)) }
                @if org.name.is_some() { code { (org.id) } }
                span #account-status data-follows { @if let Some(restriction) = org.restriction() { (restriction_badge(restriction)) } }
                @if self.caller.is_read_only { (badge("read-only")) }
            }
            nav.tabs aria-label="Account" { @for (path, label, shown) in tabs { @if shown { (self.link(&self.path(path), label)) } } }
        }
    }

    /// A form that changes something. A read-only session does not get it.
    pub fn action(&self, path: &str, content: Markup) -> Markup {
        self.action_with(Capability::ManageEndpoint, path, content)
    }

    pub fn action_with(&self, capability: Capability, path: &str, content: Markup) -> Markup {
        html! { @if self.caller.can(capability) { (self.form_to(path, content)) } }
    }

    /// A form that posts, with its CSRF token.
    fn form_to(&self, path: &str, content: Markup) -> Markup {
        html! { form method="post" action=(path) { (hidden("csrf", &self.csrf())) (hidden(TOKEN_FIELD, &self.form_token)) (content) } }
    }

    /// A button that asks before it does something that cannot be undone.
    pub fn dangerous(&self, path: &str, label: &str, question: &str) -> Markup {
        self.action(path, html! { button.danger data-confirm=(question) { (label) } })
    }
}

/// Links to the list's other pages, with the same filters.
pub fn pager(context: &PageContext, next: Option<impl Display>, label: &str) -> Markup {
    let no_filters = Form::default();
    paging::links(if context.is_post() { &no_filters } else { &context.form }, next, label)
}
