//! Makes every form safe from a double click, from Refresh and from Back.
//!
//! Each page gives its forms a random token. A POST with the same token and the same values as an earlier one is not
//! handled again. A POST that results in a page redirects to that page, which is kept for a few minutes. So the
//! browser's history holds only GET requests.

use actix_web::{
    HttpMessage, HttpRequest, HttpResponse,
    body::MessageBody,
    dev::ServiceResponse,
    guard::GuardContext,
    http::{
        StatusCode,
        header::{CONTENT_LOCATION, CONTENT_TYPE, LOCATION, SET_COOKIE},
    },
};
use serde::{Deserialize, Serialize};

use super::{
    context::{PageContext, Submitted},
    error::PageResult,
    secrets::ShownSecret,
    site::Site,
    ui::document::redirect,
};
use crate::{model::error::Error, ops::submissions::FORM_LIFE, telemetry::error_log};

const RESULT: &str = "result";
/// A larger page is returned from the POST itself.
const MAX_KEPT_BYTES: usize = 1 << 20;
/// The last segments of the paths that take only a POST.
const ACTIONS: [&str; 7] = ["delete", "erase", "link", "retry", "revoke", "send", "status"];

#[derive(Serialize, Deserialize)]
struct KeptResponse {
    status: u16,
    headers: Vec<(String, String)>,
    body: String,
    token: String,
    secret: Option<ShownSecret>,
}

/// Whether the page that results from this POST gets a URL of its own.
pub fn keeps_response(request: &HttpRequest) -> bool {
    request.extensions().contains::<Submitted>()
}

/// Keeps the response to a claimed form. A page is replaced by a redirect to it, under its `Content-Location` if it has
/// one.
pub async fn finish(response: ServiceResponse) -> ServiceResponse {
    let Some(submitted) = response.request().extensions_mut().remove::<Submitted>() else { return response };
    let site = Site::of(response.request());
    let (request, response) = response.into_parts();
    let own_path = response.headers().get(CONTENT_LOCATION).and_then(|path| path.to_str().ok());
    let path = own_path.map_or_else(|| site.public(request.path()), Into::into);
    let to_result = redirect(&format!("{path}?{RESULT}={}", submitted.name));
    if submitted.is_repeat {
        return ServiceResponse::new(request, to_result);
    }

    let (head, body) = response.into_parts();
    let body = body.try_into_bytes().unwrap_or_default();
    let headers =
        head.headers().iter().filter(|(name, _)| [CONTENT_TYPE, CONTENT_LOCATION, LOCATION, SET_COOKIE].contains(name));
    let kept = (body.len() <= MAX_KEPT_BYTES).then(|| KeptResponse {
        status: head.status().as_u16(),
        headers: headers.map(|(name, value)| (name.to_string(), value.to_str().unwrap_or_default().into())).collect(),
        body: String::from_utf8_lossy(&body).into(),
        token: submitted.next_token,
        secret: request.extensions_mut().remove(),
    });
    let saved = submitted.submission.keep_response(&site.app.node, &kept, FORM_LIFE).await;
    let is_kept =
        saved.inspect_err(|error| error_log::report("keep a form's response", error)).is_ok() && kept.is_some();
    let is_page = !head.status().is_redirection();
    let response = if is_kept && is_page { to_result } else { head.set_body(body).map_into_boxed_body() };
    ServiceResponse::new(request, response)
}

pub fn asks_for_result(request: &GuardContext<'_>) -> bool {
    request.head().uri.query().and_then(|query| query.split_once('=')).is_some_and(|(name, _)| name == RESULT)
}

pub async fn show_result(context: PageContext) -> PageResult {
    let name = context.form.get(RESULT);
    let path = context.current_path();
    let has_page = !path.rsplit('/').next().is_some_and(|last| ACTIONS.contains(&last));
    let plain_page = if has_page { path.clone() } else { context.site.url("") };
    let Some(kept) = context.submission(name).await?.response::<KeptResponse>(&context.app.node).await? else {
        return Ok(redirect(&plain_page));
    };
    let own_path = kept.headers.iter().find(|(name, _)| name == CONTENT_LOCATION.as_str()).map(|(_, path)| path);
    if let Some(own_path) = own_path.filter(|own_path| **own_path != path) {
        return Ok(redirect(&format!("{own_path}?{RESULT}={name}")));
    }
    if let Some(secret) = &kept.secret
        && secret.is_dead(&context).await?
    {
        let is_watched = context.is_background_refresh();
        return if is_watched { Ok(redirect(&plain_page)) } else { context.warn(&plain_page, secret.why_hidden()) };
    }
    let mut response = HttpResponse::build(StatusCode::from_u16(kept.status).map_err(Error::internal)?);
    for header in kept.headers {
        response.append_header(header);
    }
    // With a new token, a form on this page can be sent again on purpose.
    Ok(response.body(kept.body.replace(&kept.token, &context.form_token)))
}
