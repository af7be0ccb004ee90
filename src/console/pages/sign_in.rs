//! Signing in and out.

use std::time::Duration;

use actix_web::{HttpRequest, HttpResponse, http::StatusCode};
use maud::html;

use crate::{
    api::body::Body,
    console::{
        context::{PageContext, TOKEN_FIELD, check_origin, read_form},
        error::PageResult,
        site::{NEXT, SESSION_COOKIE, Site, cookies, handle},
        ui::{
            document::redirect,
            form::{Control, Form, hidden},
        },
    },
    model::{
        error::{Code, Error},
        org::key::TokenHash,
        parse::server_url::segment,
    },
    ops::auth::{
        sessions::{self, LINK_LIFE, Redeemed, SESSION_LIFE, SessionTransport},
        staff::{Oversee, ViewOrgs, ViewTypes},
    },
};

/// Shows whether the browser gives a frame cookies.
const PROBE_COOKIE: &str = "hooklog_probe";
const INVALID_TOKEN: &str = "that token is not valid";
const REFUSALS: [(Code, &str); 3] = [
    (Code::Unauthorized, INVALID_TOKEN),
    (Code::Forbidden, sessions::NO_CONSOLE_SCOPE),
    (Code::OrgSuspended, "this account is suspended"),
];

pub async fn land(context: PageContext) -> PageResult {
    let caller = &context.caller;
    Ok(redirect(&match caller.own_org() {
        Some((_, org)) => context.site.org_url(org),
        None if caller.is_staff::<Oversee>() => context.site.url("/overview"),
        None if caller.is_staff::<ViewOrgs>() => context.site.url("/accounts"),
        None if caller.is_staff::<ViewTypes>() => context.site.url("/types"),
        None => context.site.url("/open"),
    }))
}

fn page(site: &Site, form: &Form, next: Option<&str>) -> HttpResponse {
    let hint = match site.app.options.portal.brand.name {
        Some(_) => "Your API key.",
        None => "An API key, or the admin token that the server printed when it first started.",
    };
    let field = form.field("token", "Token", Control::Password, hint);
    let content = html! {
        h1 { "Sign in" }
        form method="post" action=(site.url("/sign-in")) {
            (hidden(TOKEN_FIELD, "1"))
            @if let Some(next) = next { (hidden(NEXT, next)) }
            (form.problem()) (field) button.primary { "Sign in" }
        }
    };
    site.standalone_page(form.status(), "Sign in", content)
}

pub async fn ask(request: HttpRequest) -> PageResult {
    let query = Form::parse(request.query_string().as_bytes());
    let refusal = REFUSALS.iter().find(|(code, _)| code.to_string() == query.get("refused"));
    let form = refusal.map_or(Ok(Form::default()), |(_, message)| {
        Form::default().refused(Code::Forbidden.with_message(*message).at("token"))
    })?;
    let site = Site::of(&request);
    Ok(page(&site, &form, site.own_page(query.get(NEXT))))
}

fn enter(site: &Site, secret: &str, next: Option<&str>) -> HttpResponse {
    let mut response = redirect(next.unwrap_or(&site.url("")));
    site.set_cookie(&mut response, SessionTransport::Cookie, (SESSION_COOKIE, secret), SESSION_LIFE);
    response
}

fn unless_unknown(error: Error, if_unknown: Error) -> Error {
    if error.code == Code::Unauthorized { if_unknown } else { error }
}

pub async fn submit(request: HttpRequest, body: Body) -> PageResult {
    let site = Site::of(&request);
    let form = read_form(&request, body).await?;
    let next = site.own_page(form.get(NEXT));
    match sessions::sign_in(&site.app, TokenHash::of(form.get("token"))).await {
        Ok(secret) => Ok(enter(&site, &secret, next)),
        // With a redirect, Back and Refresh do not send the token again.
        Err(error) if form.text(TOKEN_FIELD).is_some() && REFUSALS.iter().any(|(code, _)| *code == error.code) => {
            let next = next.map(|next| format!("&{NEXT}={}", segment(next))).unwrap_or_default();
            Ok(redirect(&site.url(format_args!("/sign-in?refused={}{next}", error.code))))
        }
        Err(error) => {
            let error = unless_unknown(error, Code::Forbidden.with_message(INVALID_TOKEN)).at("token");
            Ok(page(&site, &Form::default().refused(error)?, next))
        }
    }
}

/// Whether the page may be in another site's frame.
fn may_be_in_frame(site: &Site, request: &HttpRequest) -> bool {
    let is_own_window = request.headers().get("Sec-Fetch-Dest").is_some_and(|place| place == "document");
    !is_own_window && !site.app.options.portal.embed_origins.is_empty()
}

fn used(error: Error) -> Error {
    let message = "this link has been used or has expired; go back, and open it again";
    unless_unknown(error, Code::Forbidden.with_message(message))
}

/// Chat and mail programs fetch links, so a GET uses nothing up. The page's script sends its form.
pub async fn show_link(request: HttpRequest) -> PageResult {
    let site = Site::of(&request);
    let is_for_one_org =
        sessions::is_for_one_org(&site.app.node, request.match_info().query("secret")).await.map_err(used)?;
    let content = html! {
        h1 { "Signing in" }
        form method="post" data-automatic { button.primary { "Continue" } }
    };
    let mut response = site.standalone_page(StatusCode::OK, "Signing in", content);
    if is_for_one_org && may_be_in_frame(&site, &request) {
        site.set_cookie(&mut response, SessionTransport::PartitionedCookie, (PROBE_COOKIE, "1"), LINK_LIFE);
    }
    Ok(response)
}

pub async fn follow_link(request: HttpRequest) -> PageResult {
    check_origin(&request)?;
    let site = Site::of(&request);
    let link = request.match_info().query("secret");
    let is_for_one_org = sessions::is_for_one_org(&site.app.node, link).await.map_err(used)?;
    let transport = if !is_for_one_org || !may_be_in_frame(&site, &request) {
        SessionTransport::Cookie
    } else if cookies(&request, PROBE_COOKIE).next().is_some() {
        SessionTransport::PartitionedCookie
    } else {
        SessionTransport::Path
    };
    let Redeemed { secret, org, hook } = sessions::redeem(&site.app, link, transport).await.map_err(used)?;
    let Some(org) = org else {
        return Ok(enter(&site, &secret, None));
    };
    let own = site.within(if transport == SessionTransport::Path { secret.clone() } else { handle(&secret) });
    let mut response =
        redirect(&format!("{}{}", own.org_url(&org), hook.map(|id| format!("/hooks/{id}")).unwrap_or_default()));
    // Also set the main cookie, so that a bookmark of `/console` leads to the last link, unless somebody has signed in
    // there.
    if transport == SessionTransport::Cookie && !has_signed_in(&site, &request).await {
        site.set_cookie(&mut response, transport, (SESSION_COOKIE, &secret), SESSION_LIFE);
    }
    own.set_cookie(&mut response, transport, (SESSION_COOKIE, &secret), SESSION_LIFE);
    Ok(response)
}

async fn has_signed_in(site: &Site, request: &HttpRequest) -> bool {
    let Some((secret, _)) = site.presented_secret(request) else { return false };
    sessions::session(&site.app, &secret).await.is_ok_and(|session| !session.is_limited_to_org)
}

pub async fn sign_out(context: PageContext) -> PageResult {
    sessions::revoke(&context.app.node, TokenHash::of(&context.secret)).await?;
    let mut response = redirect(&context.site.url(if context.site.scope.is_some() { "" } else { "/sign-in" }));
    context.site.set_cookie(&mut response, context.transport, (SESSION_COOKIE, ""), Duration::ZERO);
    Ok(response)
}
