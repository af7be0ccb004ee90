//! The frame around every page: the header, the menus and the notice.

use actix_web::{
    HttpMessage, HttpRequest, HttpResponse, ResponseError,
    http::{StatusCode, header::ContentType},
};
use maud::{DOCTYPE, Markup, html};

use super::{
    Page,
    site::Site,
    visit::{ByCustomer, Visit},
    widgets::{badge, sentence},
};
use crate::{
    model::{
        error::{Code, Error},
        key::Scope,
        org::{Org, OrgStatus},
        wording,
    },
    trouble,
};

/// An error in a console handler. A middleware renders it with `page`, which needs the request.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Refusal(#[from] Error);

impl ResponseError for Refusal {}

impl Refusal {
    pub fn page(&self, request: &HttpRequest) -> HttpResponse {
        let (site, error) = (Site::of(request), &self.0);
        let is_for_a_link = site.scope.is_some() || request.path().starts_with("/console/link/");
        let title = match error.code {
            Code::Unauthorized if is_for_a_link => {
                let content = html! { h1 { "This session has ended" } p { "Go back to where you came from, and open this page again." } };
                return site.lobby(StatusCode::FORBIDDEN, "Session ended", content);
            }
            Code::Unauthorized => return redirect(&site.url("/sign-in")),
            Code::NotFound => "Not found",
            Code::Forbidden | Code::OrgSuspended => "Not allowed",
            _ => "That did not work",
        };
        if error.cause.is_some() {
            trouble::report("show a page", error);
        }
        let is_customer = is_for_a_link || request.extensions().contains::<ByCustomer>();
        let content = html! {
            h1 { (title) }
            p { (sentence(&if is_customer { wording::for_customers(&error.message) } else { error.message.clone() })) }
            @if site.scope.is_some() { p.actions { a.button.primary href=(site.url("")) { "Back" } } }
            @else if !is_for_a_link && request.path().starts_with("/console") {
                p.actions { a.button.primary href=(site.url("")) { "Back to the console" } a.button href=(site.url("/sign-in")) { "Sign in" } }
            }
        };
        site.lobby(error.status_code(), title, content)
    }
}

pub fn redirect(to: &str) -> HttpResponse {
    HttpResponse::SeeOther().insert_header(("Location", to)).finish()
}

impl Site {
    pub fn document(&self, status: StatusCode, title: &str, body: Markup) -> HttpResponse {
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    title { (title) " · " (self.app.portal.brand.name()) }
                    link rel="icon" href=(self.public("/console/logo"));
                    link rel="stylesheet" href=(self.public("/console/console.css"));
                    script src=(self.public("/console/console.js")) type="module" {}
                }
                body { (body) }
            }
        };
        HttpResponse::build(status).content_type(ContentType::html()).body(page.into_string())
    }

    /// The brand's name and logo, linked to `home` if there is one.
    pub fn brand(&self, home: Option<String>) -> Markup {
        let brand = &self.app.portal.brand;
        html! { a.brand href=[home] { img.own[brand.logo.is_some()] src=(self.public("/console/logo")) alt="" height="24"; (brand.name()) } }
    }

    /// A page for somebody who may not be signed in.
    pub fn lobby(&self, status: StatusCode, title: &str, content: Markup) -> HttpResponse {
        self.document(status, title, html! { main.lobby { (self.brand(None)) .card { (content) } } })
    }
}

impl Visit {
    pub async fn page(&self, title: &str, content: Markup) -> Page {
        self.page_with(StatusCode::OK, title, content).await
    }

    pub async fn page_with(&self, status: StatusCode, title: &str, content: Markup) -> Page {
        let account = if self.org_id().is_empty() { None } else { Some(self.account().await?) };
        let notice = self.notice();
        let body = html! {
            a.skip href="#main" { "Skip to content" }
            header {
                // In a frame, the surrounding page already has the company's name and navigation.
                @if !self.site.is_framed { .top { .wrap { (self.site.brand(Some(self.site.url("")))) (self.menu()) } } }
                @if let Some(account) = &account { .account { .wrap { (self.account_menu(&account.org)) } } }
            }
            main #main .wrap {
                @if let Some(notice) = &notice { p.notice role="status" { (notice) } }
                (content)
            }
        };
        let mut response = self.site.document(status, title, body);
        notice.inspect(|_| self.forget_notice(&mut response));
        Ok(response)
    }

    fn link(&self, path: &str, label: &str) -> Markup {
        html! { a href=(path) aria-current=[self.here().starts_with(path).then_some("page")] { (label) } }
    }

    fn menu(&self) -> Markup {
        let site = &self.site;
        html! {
            nav aria-label="Main" {
                @if self.caller.is_admin() {
                    (self.link(&site.url("/overview"), "Overview"))
                    (self.link(&site.url("/accounts"), "Accounts"))
                    (self.link(&site.url("/types"), "Event types"))
                    (self.link(&site.url("/keys"), "Keys"))
                }
                @if self.app.portal.has_catalog { a href=(site.public("/catalog")) { "Catalogue" } }
                @if !self.is_customer() { a href=(site.public("/docs")) { "API" } }
            }
            (self.form_to(&site.url("/sign-out"), html! { button.quiet { "Sign out" } }))
        }
    }

    /// Whether the caller is the admin, or manages the org's parent.
    fn looks_after(&self, org: &Org) -> bool {
        let own = self.caller.key.as_ref().and_then(|key| key.org.as_ref()).is_some_and(|(own, _)| *own == org.key);
        self.caller.is_admin() || (org.parent.is_some() && !own && self.caller.has(Scope::Manage))
    }

    fn account_menu(&self, org: &Org) -> Markup {
        let (reads, manages) = (self.caller.has(Scope::Read), self.caller.has(Scope::Manage));
        let tabs = [
            ("hooks", "Hooks", manages),
            ("events", "Events", reads),
            ("deliveries", "Deliveries", reads),
            ("types", "Event types", reads),
            (
                "suborgs",
                "Sub-accounts",
                manages && org.parent.is_none() && (org.allow_suborgs || self.caller.is_admin()),
            ),
            ("settings", "Settings", self.looks_after(org)),
        ];
        html! {
            p.name {
                @if let Some(parent) = org.parent.as_ref().filter(|_| self.looks_after(org)) {
                    a href={ (self.site.org_url(&parent.id)) "/suborgs" } { (parent.id) } span.muted { "/" }
                }
                strong { (org.name.as_ref().unwrap_or(&org.id)) }
                @if org.name.is_some() { code { (org.id) } }
                @if org.status != OrgStatus::Active { (badge(org.status)) }
                @if self.caller.is_read_only { (badge("read-only")) }
            }
            nav.tabs aria-label="Account" { @for (path, label, shown) in tabs { @if shown { (self.link(&self.path(path), label)) } } }
        }
    }

    /// A form that changes something. A read-only session does not get it.
    pub fn action(&self, path: &str, content: Markup) -> Markup {
        if self.caller.is_read_only {
            html! {}
        } else {
            self.form_to(path, content)
        }
    }

    /// A form that posts, with its CSRF token.
    fn form_to(&self, path: &str, content: Markup) -> Markup {
        html! { form method="post" action=(path) { input type="hidden" name="csrf" value=(self.csrf()); (content) } }
    }

    /// A button that asks before it does something that cannot be undone.
    pub fn dangerous(&self, path: &str, label: &str, question: &str) -> Markup {
        self.action(path, html! { button.danger data-confirm=(question) { (label) } })
    }
}
