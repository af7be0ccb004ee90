//! The page that shows an error.

use actix_web::{HttpMessage, HttpRequest, HttpResponse, ResponseError, http::StatusCode};
use maud::html;

use super::{
    site::Site,
    ui::{document::redirect, widgets::sentence},
};
use crate::{
    model::{
        error::{Code, Error},
        portal::wording,
    },
    telemetry::error_log,
};

pub type PageResult = Result<HttpResponse, PageError>;

/// Marks a request as a customer's, so that the error page leaves out advice for the operator.
pub struct ByCustomer;

/// An error in a console handler. A middleware renders it with `page`, which needs the request.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct PageError(#[from] Error);

impl ResponseError for PageError {}

impl PageError {
    pub fn page(&self, request: &HttpRequest) -> HttpResponse {
        let site = Site::of(request);
        let error = &self.0;
        let is_for_a_link = site.scope.is_some() || request.path().starts_with("/console/link/");
        let title = match error.code {
            Code::Unauthorized if is_for_a_link => {
                let content = html! { h1 { "This session has ended" } p { "Go back to where you came from, and open this page again." } };
                return site.standalone_page(StatusCode::FORBIDDEN, "Session ended", content);
            }
            Code::Unauthorized => return redirect(&site.sign_in_url(request)),
            Code::NotFound => "Not found",
            Code::Forbidden | Code::OrgSuspended => "Not allowed",
            _ => "That did not work",
        };
        if error.cause.is_some() {
            error_log::report("show a page", error);
        }
        let is_customer = is_for_a_link || request.extensions().contains::<ByCustomer>();
        let message = error.console_message();
        let content = html! {
            h1 { (title) }
            p { (sentence(&if is_customer { wording::for_customers(message) } else { wording::for_console(message) })) }
            @if site.scope.is_some() { p.actions { a.button.primary href=(site.url("")) { "Back" } } }
            @else if !is_for_a_link && request.path().starts_with("/console") {
                p.actions { a.button.primary href=(site.url("")) { "Back to the console" } a.button href=(site.url("/sign-in")) { "Sign in" } }
            }
        };
        site.standalone_page(error.status_code(), title, content)
    }
}
