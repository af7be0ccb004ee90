//! Signing in and out.

use std::time::Duration;

use actix_web::{HttpRequest, HttpResponse};
use maud::html;

use super::{
    Page,
    form::{Control, Form},
    layout::redirect,
    site::{SESSION_COOKIE, Site, cookies, handle},
    visit::{Visit, read_form},
};
use crate::{
    api::body::Body,
    model::{
        error::{Code, Error},
        key::TokenHash,
    },
    ops::passes::{self, Carrier, Redeemed, SESSION_LIFE},
};

const PROBE_COOKIE: &str = "hooklog_probe";
const PROBED: &str = "probed";

pub async fn land(visit: Visit) -> Page {
    Ok(redirect(&match visit.caller.key.as_ref().map(|key| &key.org) {
        None => visit.site.url("/overview"),
        Some(None) => visit.site.url("/open"),
        Some(Some((_, org))) => visit.site.org_url(org),
    }))
}

fn page(site: &Site, form: &Form) -> HttpResponse {
    let hint = match site.app.portal.brand.name {
        Some(_) => "Your API key.",
        None => "An API key, or the admin token that the server printed when it first started.",
    };
    let field = form.field("token", "Token", Control::Password, hint);
    let content = html! {
        h1 { "Sign in" }
        form method="post" action=(site.url("/sign-in")) { (form.problem()) (field) button.primary { "Sign in" } }
    };
    site.lobby(form.status(), "Sign in", content)
}

pub async fn ask(request: HttpRequest) -> HttpResponse {
    page(&Site::of(&request), &Form::default())
}

fn enter(site: &Site, secret: &str) -> HttpResponse {
    let mut response = redirect(&site.url(""));
    site.set_cookie(&mut response, Carrier::Cookie, (SESSION_COOKIE, secret), SESSION_LIFE);
    response
}

fn unless_unknown(error: Error, if_unknown: Error) -> Error {
    if error.code == Code::Unauthorized { if_unknown } else { error }
}

pub async fn submit(request: HttpRequest, body: Body) -> Page {
    let (site, form) = (Site::of(&request), read_form(&request, body).await?);
    match passes::sign_in(&site.app, TokenHash::of(form.get("token"))).await {
        Ok(secret) => Ok(enter(&site, &secret)),
        Err(error) => {
            let error = unless_unknown(error, Code::Forbidden.because("that token is not valid")).at("token");
            Ok(page(&site, &Form::default().refused(error)?))
        }
    }
}

/// Chooses how the session is sent. `None` while it is not known whether the browser gives a frame cookies.
fn carrier(site: &Site, request: &HttpRequest) -> Option<Carrier> {
    let is_own_window = request.headers().get("Sec-Fetch-Dest").is_some_and(|place| place == "document");
    if is_own_window || site.app.portal.embed_origins.is_empty() {
        return Some(Carrier::Cookie);
    }
    let has_cookie = cookies(request, PROBE_COOKIE).next().is_some();
    if has_cookie {
        Some(Carrier::PartitionedCookie)
    } else {
        (request.query_string() == PROBED).then_some(Carrier::Path)
    }
}

pub async fn follow_link(request: HttpRequest) -> Page {
    let site = Site::of(&request);
    let (link, used) = (request.match_info().query("secret"), |error| {
        unless_unknown(
            error,
            Code::Forbidden.because("this link has been used or has expired; go back, and open it anew"),
        )
    });
    let may_be_framed = passes::is_for_one_org(&site.app, link).await.map_err(used)?;
    let Some(carrier) = (if may_be_framed { carrier(&site, &request) } else { Some(Carrier::Cookie) }) else {
        let mut response = redirect(&site.public(format_args!("{}?{PROBED}", request.path())));
        site.set_cookie(&mut response, Carrier::PartitionedCookie, (PROBE_COOKIE, "1"), Duration::from_secs(60));
        return Ok(response);
    };
    let Redeemed { secret, org, hook } = passes::redeem(&site.app, link, carrier).await.map_err(used)?;
    // A node of the first release has no pages under a scope.
    let Some(org) = org.filter(|_| carrier != Carrier::Cookie || !site.app.store.has_older_nodes()) else {
        return Ok(enter(&site, &secret));
    };
    let own = site.within(if carrier == Carrier::Path { secret.clone() } else { handle(&secret) });
    let mut response =
        redirect(&format!("{}{}", own.org_url(&org), hook.map(|id| format!("/hooks/{id}")).unwrap_or_default()));
    // Also set the main cookie, so that a bookmark of `/console` leads to the last link, unless somebody has signed in
    // there.
    if carrier == Carrier::Cookie && !has_signed_in(&site, &request).await {
        site.set_cookie(&mut response, carrier, (SESSION_COOKIE, &secret), SESSION_LIFE);
    }
    own.set_cookie(&mut response, carrier, (SESSION_COOKIE, &secret), SESSION_LIFE);
    Ok(response)
}

async fn has_signed_in(site: &Site, request: &HttpRequest) -> bool {
    let Some((secret, _)) = site.presented_secret(request) else { return false };
    passes::session(&site.app, &secret).await.is_ok_and(|session| !session.is_confined)
}

pub async fn sign_out(visit: Visit) -> Page {
    passes::sign_out(&visit.app, &visit.secret).await?;
    let mut response = redirect(&visit.site.url(if visit.site.scope.is_some() { "" } else { "/sign-in" }));
    visit.site.set_cookie(&mut response, visit.carrier, (SESSION_COOKIE, ""), Duration::ZERO);
    Ok(response)
}
