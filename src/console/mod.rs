//! The web console, rendered on the server. Like the API, a handler calls an operation and shows what it gives.

mod assets;
mod context;
mod error;
mod hooks;
mod outcomes;
mod pages;
mod secrets;
mod site;
mod submissions;
mod ui;

use actix_web::{
    HttpRequest,
    body::BoxBody,
    dev::{ServiceRequest, ServiceResponse},
    guard::fn_guard,
    http::{
        Method,
        header::{
            CACHE_CONTROL, CONTENT_SECURITY_POLICY, HeaderValue, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
            X_FRAME_OPTIONS,
        },
    },
    middleware::{Next, from_fn},
    web::{self, ServiceConfig, get, post, resource},
};

use self::{
    error::{PageError, PageResult},
    pages::{accounts, catalog, deliveries, event_types, events, find, keys, overview, records, sign_in, versions},
    site::Site,
    ui::document::redirect,
};
use crate::model::{
    error::{Code, Error},
    portal::{
        WebOrigin,
        rights::Capability::{CreateAttempts, ViewBase},
    },
};

const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; \
                      form-action 'self'; base-uri 'none'; frame-ancestors";

pub fn configure(config: &mut ServiceConfig) {
    let console = web::scope("/console").configure(routes).default_service(web::to(no_page));
    config
        .service(console.wrap(from_fn(finish)))
        .service(resource("/catalog").get(catalog::show).wrap(from_fn(finish)))
        .service(resource("/catalog/schema.json").get(catalog::schema))
        .service(resource("/catalog/openapi.json").get(catalog::openapi))
        .route("/", get().to(async |request: HttpRequest| redirect(&Site::of(&request).url(""))));
}

/// Renders an error as a page, and adds the security headers to every page.
async fn finish(request: ServiceRequest, next: Next<BoxBody>) -> actix_web::Result<ServiceResponse> {
    let is_post = request.method() == Method::POST;
    let handle = async move {
        let mut response = next.call(request).await?;
        if let Some(refusal) = response.response().error().and_then(|error| error.as_error::<PageError>()) {
            let page = refusal.page(response.request());
            response = response.into_response(page);
        }
        actix_web::Result::<_>::Ok(submissions::finish(response).await)
    };
    // A second click makes the browser hang up, and then wait for the response to the first.
    let mut response =
        if is_post { actix_web::rt::spawn(handle).await.map_err(Error::internal)? } else { handle.await }?;
    let site = Site::of(response.request());
    let path = response.request().path();
    let is_for_customers = site.scope.is_some() || path.starts_with("/console/link/") || path == "/catalog";
    let ancestors: Vec<&str> =
        site.app.options.portal.embed_origins.iter().filter(|_| is_for_customers).map(WebOrigin::as_str).collect();
    let policy = format!("{POLICY} {}", if ancestors.is_empty() { "'none'".into() } else { ancestors.join(" ") });
    let headers = [
        (CONTENT_SECURITY_POLICY, policy.as_str()),
        (CACHE_CONTROL, "no-store"),
        (REFERRER_POLICY, "same-origin"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    for (name, value) in headers.into_iter().chain(ancestors.is_empty().then_some((X_FRAME_OPTIONS, "DENY"))) {
        if !response.headers().contains_key(&name) {
            response.headers_mut().insert(name, HeaderValue::from_str(value)?);
        }
    }
    Ok(response)
}

/// The only routes that a session from a link can reach.
fn customer_routes(config: &mut ServiceConfig) {
    config
        .route("/{any:.*}", get().guard(fn_guard(submissions::asks_for_result)).to(submissions::show_result))
        .route("", get().to(sign_in::land))
        .route("/sign-out", post().to(sign_in::sign_out))
        .service(web::scope("/org/{org}").configure(account_routes).default_service(web::to(no_page)));
}

fn routes(config: &mut ServiceConfig) {
    config
        .service(web::scope("/s/{scope:[0-9a-f]+}").configure(customer_routes).default_service(web::to(no_page)))
        .configure(customer_routes)
        .route("/console.css", get().to(assets::style))
        .route("/console.js", get().to(assets::script))
        .route("/logo", get().to(assets::logo))
        .service(resource("/sign-in").get(sign_in::ask).post(sign_in::submit))
        .service(resource("/link/{secret}").get(sign_in::show_link).post(sign_in::follow_link))
        .route("/overview", get().to(overview::show))
        .route("/audit", get().to(records::audit_trail))
        .route("/usage", get().to(records::usage))
        .route("/find", get().to(find::by_account))
        .route("/open", get().to(accounts::open))
        .service(resource("/accounts").get(accounts::list).post(accounts::list))
        .service(resource("/keys").get(keys::list).post(keys::list))
        .route("/keys/{id}/revoke", post().to(keys::revoke))
        .service(resource("/types").get(event_types::list).post(event_types::list))
        .service(resource("/types/{id}").get(event_types::edit).post(event_types::edit))
        .route("/types/{id}/delete", post().to(event_types::delete));
}

/// A page with a form also handles that form's POST, so that it can show itself again with the error in place.
fn account_routes(config: &mut ServiceConfig) {
    config
        .route("", get().to(accounts::home))
        .service(resource("/suborgs").get(accounts::list).post(accounts::list))
        .service(resource("/settings").get(accounts::settings).post(accounts::settings))
        .route("/link", post().to(accounts::link))
        .route("/delete", post().to(accounts::delete))
        .service(resource("/types").get(event_types::switches).post(event_types::switch))
        .route("/types/schema.json", get().to(event_types::schema))
        .service(resource("/version").get(versions::show).post(versions::move_account))
        .route("/events", get().to(events::browse))
        .route("/events/download", get().to(events::pulling::download))
        .route("/events/erase", post().to(events::erase::listed))
        .route("/events/{id}/erase", post().to(events::erase::one))
        .service(resource("/events/{id}/send").app_data(CreateAttempts).post(events::page::send))
        .route("/events/{id}", get().to(events::page::show))
        .route("/deliveries", get().to(deliveries::list))
        .route("/deliveries/{id}", get().to(deliveries::show))
        .service(resource("/deliveries/{id}/retry").app_data(CreateAttempts).post(deliveries::retry))
        .route("/hooks", get().to(hooks::list))
        .service(resource("/hooks/new").get(hooks::add).post(hooks::add))
        // `act` checks what each action needs.
        .service(resource("/hooks/{id}").app_data(ViewBase).get(hooks::page::show).post(hooks::actions::act))
        .service(resource("/hooks/{id}/edit").get(hooks::edit).post(hooks::edit))
        .route("/hooks/{id}/status", post().to(hooks::set_status))
        .route("/hooks/{id}/delete", post().to(hooks::delete));
}

async fn no_page() -> PageResult {
    Err(Code::NotFound.with_message("there is no such page").into())
}
