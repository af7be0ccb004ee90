//! The URLs of a request's pages, and the cookies that go with them.
//!
//! A session that began with a link has its own path, `/console/s/SCOPE`. So two such sessions in one browser never
//! mix, and only they may be framed. `SCOPE` names the session's cookie. In a frame that gets no cookies, `SCOPE` is
//! the secret itself.

use std::{fmt::Display, sync::Arc, time::Duration};

use actix_web::{
    HttpRequest, HttpResponse,
    http::{
        Method, Uri,
        header::{HeaderValue, REFERER, SET_COOKIE},
    },
};
use sha2::{Digest, Sha256};

use crate::{
    api::{State, server_url},
    model::parse::server_url::segment,
    ops::{App, auth::sessions::SessionTransport},
};

pub const SESSION_COOKIE: &str = "hooklog_session";
/// Names the page to return to after signing in.
pub const NEXT: &str = "next";
const HANDLE_LENGTH: usize = 16;

#[derive(Clone)]
pub struct Site {
    pub app: Arc<App>,
    pub scope: Option<String>,
    pub is_framed: bool,
    is_https: bool,
}

/// Derives a public name for a session, which reveals nothing about its secret.
pub fn handle(secret: &str) -> String {
    hex::encode(&Sha256::new().chain_update("handle\0").chain_update(secret).finalize()[..HANDLE_LENGTH / 2])
}

impl Site {
    pub fn of(request: &HttpRequest) -> Self {
        let app = request.app_data::<State>().expect("every route has the server's state").0.clone();
        Self {
            scope: request.match_info().get("scope").map(Into::into),
            is_framed: request.headers().get("Sec-Fetch-Dest").is_some_and(|place| place == "iframe"),
            is_https: server_url(&app, request).starts_with("https:"),
            app,
        }
    }

    pub fn within(&self, scope: String) -> Self {
        Self { scope: Some(scope), ..self.clone() }
    }

    /// The public URL of one of the server's paths.
    pub fn public(&self, path: impl Display) -> String {
        format!("{}{path}", self.app.options.portal.prefix())
    }

    /// The URL of one of this session's pages. `rest` starts with a slash, or is empty.
    pub fn url(&self, rest: impl Display) -> String {
        match &self.scope {
            Some(scope) => self.public(format_args!("/console/s/{scope}{rest}")),
            None => self.public(format_args!("/console{rest}")),
        }
    }

    /// Checks that a URL from a form or a query is the path of one of this session's pages, and so is safe to lead to.
    pub fn own_page<'a>(&self, url: &'a str) -> Option<&'a str> {
        (url.starts_with(&self.url("/")) && url.bytes().all(|byte| byte.is_ascii_graphic())).then_some(url)
    }

    /// The page for signing in, which then returns to the page that was asked for, or to the one that had the form.
    pub fn sign_in_url(&self, request: &HttpRequest) -> String {
        let path_of = |uri: &Uri| uri.path_and_query().map(ToString::to_string);
        let wanted = if request.method() == Method::GET {
            path_of(request.uri()).map(|path| self.public(path))
        } else {
            let referrer = request.headers().get(REFERER).and_then(|url| Uri::try_from(url.as_bytes()).ok());
            referrer.as_ref().and_then(path_of)
        };
        match wanted.as_deref().and_then(|url| self.own_page(url)) {
            Some(next) => self.url(format_args!("/sign-in?{NEXT}={}", segment(next))),
            None => self.url("/sign-in"),
        }
    }

    pub fn org_url(&self, id: &str) -> String {
        self.url(format_args!("/org/{}", segment(id)))
    }

    /// The session secret that the request carries, and whether it is in the path.
    pub fn presented_secret(&self, request: &HttpRequest) -> Option<(String, bool)> {
        if let Some(secret) = self.scope.as_ref().filter(|scope| scope.len() > HANDLE_LENGTH) {
            return Some((secret.clone(), true));
        }
        let fits = |secret: &&str| self.scope.as_ref().is_none_or(|scope| handle(secret) == *scope);
        Some((cookies(request, SESSION_COOKIE).find(fits)?.into(), false))
    }

    /// Sets a cookie for this session's pages. It is `SameSite=Lax` by default, because links are followed from other
    /// sites.
    pub fn set_cookie(
        &self,
        response: &mut HttpResponse,
        transport: SessionTransport,
        (name, value): (&str, &str),
        life: Duration,
    ) {
        let kind = match transport {
            SessionTransport::Cookie if self.is_https => "SameSite=Lax; Secure",
            SessionTransport::Cookie => "SameSite=Lax",
            SessionTransport::PartitionedCookie => "SameSite=None; Secure; Partitioned",
            SessionTransport::Path => return,
        };
        let cookie = format!("{name}={value}; HttpOnly; {kind}; Path={}; Max-Age={}", self.url(""), life.as_secs());
        // Each part is plain ASCII.
        HeaderValue::try_from(cookie).into_iter().for_each(|cookie| response.headers_mut().append(SET_COOKIE, cookie));
    }
}

/// The values of the cookies with this name. The header is parsed leniently, because other programs on the same host
/// may set malformed cookies.
pub fn cookies<'a>(request: &'a HttpRequest, name: &'a str) -> impl Iterator<Item = &'a str> {
    let pairs = request.headers().get_all("Cookie").flat_map(|header| header.as_bytes().split(|byte| *byte == b';'));
    pairs.filter_map(move |pair| str::from_utf8(pair).ok()?.trim().strip_prefix(name)?.strip_prefix('='))
}
