//! The context of a request by a signed-in user. Its extractor checks the session and, for a POST, the form's CSRF
//! token, so no handler can forget either.

use std::{sync::Arc, time::Duration};

use actix_web::{FromRequest, HttpMessage, HttpRequest, HttpResponse, dev::Payload, http::Method};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use futures_util::future::LocalBoxFuture;
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::{
    error::{ByCustomer, PageError, PageResult},
    site::{Site, cookies},
    ui::{document::redirect, form::Form},
};
use crate::{
    api::{
        auth::{self, charge},
        body::{Body, SizeLimit},
        path_part,
    },
    model::{
        error::{Code, Result, Warning},
        org::{Account, key::Scope},
        parse::query,
        portal::rights::Capability,
    },
    ops::{
        App,
        auth::{
            access::{Access, Caller, Needs, unauthorized},
            sessions::{self, SessionTransport},
        },
        paging::Paging,
        submissions::Submission,
    },
};

/// The hidden field with the page's token.
pub const TOKEN_FIELD: &str = "once";
const NOTICE: &str = "hooklog_notice";
/// Starts a notice that is no plain success.
pub const WARNING_MARK: char = '!';
const NOTICE_LIFETIME: Duration = Duration::from_secs(60);
/// In Base64, it still fits in a cookie.
const MAX_NOTICE_BYTES: usize = 2000;
pub const PAGE_SIZE: usize = 50;
/// A type's form holds its schema twice, indented and URL-encoded, so it is this many times the size of the API's request.
const ADMIN_FORM_GROWTH: usize = 16;

pub struct PageContext {
    pub app: Arc<App>,
    pub site: Site,
    pub request: HttpRequest,
    pub caller: Caller,
    /// The session began with a link to one org.
    pub is_limited_to_org: bool,
    pub transport: SessionTransport,
    pub secret: String,
    /// The body of a POST, or else the query string.
    pub form: Form,
    /// Tells this page's forms from those of any other. See `submissions`.
    pub form_token: String,
    org_id: String,
    id: String,
}

/// What `submissions` needs to know about a POST.
pub struct Submitted {
    pub submission: Submission,
    /// Names the response in a URL.
    pub name: String,
    pub is_repeat: bool,
    /// The token in the forms of the page that results.
    pub next_token: String,
}

impl FromRequest for PageContext {
    type Error = PageError;
    type Future = LocalBoxFuture<'static, Result<Self, PageError>>;

    fn from_request(request: &HttpRequest, payload: &mut Payload) -> Self::Future {
        let body = Body::from_request(request, payload);
        let request = request.clone();
        Box::pin(async move { Ok(Self::admit(request, body.await?).await?) })
    }
}

impl PageContext {
    async fn admit(request: HttpRequest, body: Body) -> Result<Self> {
        let site = Site::of(&request);
        let app = site.app.clone();
        let (secret, is_in_path) = site.presented_secret(&request).ok_or_else(unauthorized)?;
        let sessions::Session { caller, is_limited_to_org, transport } = sessions::session(&app, &secret).await?;
        // Pages under `site.scope` may be framed, so they accept only a session that began with a link to one org.
        if is_in_path != (transport == SessionTransport::Path) || (site.scope.is_some() && !is_limited_to_org) {
            return Err(unauthorized());
        }
        charge(&request, &app, &caller).await?;
        let is_customer = caller.key.as_ref().is_some_and(|key| key.org.is_some());
        if is_customer {
            request.extensions_mut().insert(ByCustomer);
        }
        let mut form = match *request.method() {
            Method::POST if caller.has(Scope::Types) => {
                check_origin(&request)?;
                let bytes = app.options.limits.body_bytes.saturating_mul(ADMIN_FORM_GROWTH);
                Form::parse(&body.receive(SizeLimit { bytes, flag: "from --max-body-size" }).await?.bytes)
            }
            Method::POST => read_form(&request, body).await?,
            _ => Form::parse(request.query_string().as_bytes()).with(NOTICE, ""),
        };
        form.is_for_customer = is_customer;
        let [org_id, id] = ["org", "id"].map(|name| path_part(&request, name).into_owned());
        let form_token = hex::encode(rand::random::<[u8; 16]>());
        let context =
            Self { app, site, request, caller, is_limited_to_org, transport, secret, form, form_token, org_id, id };
        if context.is_post() && !bool::from(context.form.get("csrf").as_bytes().ct_eq(context.csrf().as_bytes())) {
            return Err(Code::Forbidden.with_message("this form is from another session; load its page again"));
        }
        if context.is_post() && context.current_path() != context.site.url("/sign-out") {
            // A route needs the most, unless it names another.
            context.caller.require_capability(*context.request.app_data().unwrap_or(&Capability::ManageEndpoint))?;
            context.claim_form().await?;
        }
        Ok(context)
    }

    pub async fn submission(&self, name: &str) -> Result<Submission> {
        let id = Sha256::digest(["submission", &self.secret, name].join("\0"));
        Submission::new(&self.app, &self.caller, id.into()).await
    }

    /// Fails if the form has been submitted before. `submissions::finish` then redirects to the earlier response.
    async fn claim_form(&self) -> Result<()> {
        if self.form.text(TOKEN_FIELD).is_none() {
            return Ok(());
        }
        let digest = Sha256::new().chain_update(self.request.path()).chain_update(self.form.encoded()).finalize();
        let name = hex::encode(&digest[..16]);
        let submission = self.submission(&name).await?;
        let is_repeat = !submission.claim(&self.app.catalog, &self.caller, self.org_id()).await?;
        self.request.extensions_mut().insert(Submitted {
            submission,
            name,
            is_repeat,
            next_token: self.form_token.clone(),
        });
        if is_repeat { Err(Code::AlreadyExists.with_message("this form has been sent already")) } else { Ok(()) }
    }
}

pub async fn read_form(request: &HttpRequest, body: Body) -> Result<Form> {
    check_origin(request)?;
    Ok(Form::parse(&body.receive_ordinary().await?.bytes))
}

/// Refuses a form if the browser's headers say that it comes from another site. That also protects the forms that sign
/// in, which have no session and so no CSRF token.
pub fn check_origin(request: &HttpRequest) -> Result<()> {
    let header = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());
    let is_same_origin = match (header("Sec-Fetch-Site"), header("Origin")) {
        (Some(site), _) => site == "same-origin" || site == "none",
        (None, Some(origin)) => {
            origin.split_once("://").is_some_and(|(_, host)| host == request.connection_info().host())
                || auth::app(request)?.options.portal.public_url.as_ref().is_some_and(|url| url.origin == origin)
        }
        (None, None) => true,
    };
    if !is_same_origin {
        return Err(Code::Forbidden.with_message("this form was sent from another site"));
    }
    Ok(())
}

impl PageContext {
    pub fn csrf(&self) -> String {
        hex::encode(Sha256::new().chain_update("csrf\0").chain_update(&self.secret).finalize())
    }

    pub fn is_post(&self) -> bool {
        self.request.method() == Method::POST
    }

    /// The org in the path, or empty on other pages.
    pub fn org_id(&self) -> &str {
        &self.org_id
    }

    pub fn id(&self) -> &str {
        &self.id
    }

    /// Leaves a page's forms out for a caller who may see it, but lacks the scope to use them.
    pub fn read_only_without(mut self, scope: Scope) -> Self {
        self.caller.is_read_only |= !self.caller.has(scope);
        self
    }

    pub fn may_change(&self) -> bool {
        self.may(Capability::ManageEndpoint)
    }

    pub fn may(&self, capability: Capability) -> bool {
        self.caller.has(Scope::Manage) && self.caller.can(capability)
    }

    pub fn is_customer(&self) -> bool {
        self.form.is_for_customer
    }

    /// Adapts one of the server's messages for the current user.
    pub fn message_for_user(&self, message: &str) -> String {
        self.form.worded(message)
    }

    /// The path of the current page.
    pub fn current_path(&self) -> String {
        self.site.public(self.request.path())
    }

    /// The path of one of the current org's pages.
    pub fn path(&self, rest: impl std::fmt::Display) -> String {
        format!("{}/{rest}", self.site.org_url(self.org_id()))
    }

    pub async fn account(&self) -> Result<Arc<Account>> {
        self.app.catalog.catch_up().await?;
        self.caller.accessible_org(&self.app.catalog, self.org_id()).await
    }

    pub async fn access<S: Needs>(&self) -> Result<Access<S>> {
        self.access_to(self.org_id()).await
    }

    pub async fn access_to<S: Needs>(&self, org_id: &str) -> Result<Access<S>> {
        self.caller.clone().access(&self.app, org_id).await
    }

    /// Returns `None` if the caller lacks the scope. It is for the optional parts of a page.
    pub async fn access_if_held<S: Needs>(&self) -> Result<Option<Access<S>>> {
        if self.caller.holds::<S>() { self.access().await.map(Some) } else { Ok(None) }
    }

    /// The form's non-empty fields, as the API's query parameters. Times are read as the user wrote them.
    pub fn params<T: DeserializeOwned>(&self) -> Result<T> {
        let mut text = url::form_urlencoded::Serializer::new(String::new());
        for (name, value) in self.form.filled() {
            match name {
                "since" | "until" => text.append_pair(name, &self.form.time(name)?.unwrap_or_default().to_string()),
                "event" => text.append_pair(name, &self.form.event_id(name)?.unwrap_or_default().to_string()),
                _ => text.append_pair(name, value),
            };
        }
        query::read(&text.finish())
    }

    pub fn paging(&self) -> Result<Paging> {
        let after = self.form.filled().filter(|(name, _)| *name == "after");
        let text = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(after).finish();
        Ok(Paging { limit: PAGE_SIZE, ..query::read(&text)? })
    }

    /// Redirects to a page, which shows the notice once.
    pub fn done(&self, to: &str, notice: &str, warnings: &[Warning]) -> PageResult {
        let warnings = warnings.iter().map(|warning| format!(" Note: {}.", self.message_for_user(&warning.message)));
        let text: String = [notice.to_owned()].into_iter().chain(warnings).collect();
        let value = URL_SAFE_NO_PAD.encode(&text[..text.floor_char_boundary(MAX_NOTICE_BYTES)]);
        let mut response = redirect(&if self.transport == SessionTransport::Path {
            format!("{to}?{NOTICE}={value}")
        } else {
            to.into()
        });
        self.site.set_cookie(&mut response, self.transport, (NOTICE, &value), NOTICE_LIFETIME);
        Ok(response)
    }

    /// Like `done`, if the result is not quite what was asked for.
    pub fn warn(&self, to: &str, notice: &str) -> PageResult {
        self.done(to, &format!("{WARNING_MARK}{notice}"), &[])
    }

    pub fn is_background_refresh(&self) -> bool {
        self.request.headers().get("Sec-Fetch-Dest").is_some_and(|purpose| purpose == "empty")
    }

    /// The notice to show. A page that refreshes itself in the background does not get it, so that it is not used up.
    pub fn notice(&self) -> Option<String> {
        (!self.is_background_refresh()).then_some(())?;
        // A notice in the URL is safe here, because nobody can forge that URL without the session's secret.
        let in_query = self.request.query_string().strip_prefix(NOTICE).and_then(|rest| rest.strip_prefix('='));
        let value =
            if self.transport == SessionTransport::Path { in_query } else { cookies(&self.request, NOTICE).next() };
        String::from_utf8(URL_SAFE_NO_PAD.decode(value?).ok()?).ok()
    }

    pub fn forget_notice(&self, response: &mut HttpResponse) {
        self.site.set_cookie(response, self.transport, (NOTICE, ""), Duration::ZERO);
    }
}
