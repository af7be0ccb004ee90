//! The route table. Paths, methods and query parameters come from each handler's OpenAPI description, so the API has no
//! route that the description lacks. The only additions are `HEAD` on the two probes, and the alias `{id};test`.

use std::sync::LazyLock;

use actix_web::{
    HttpRequest, HttpResponse, ResponseError, Route,
    http::{
        Method,
        header::{ALLOW, HeaderValue},
    },
    web::{self, ServiceConfig},
};
use utoipa::OpenApi;

use super::{
    answer::Errors, catalogue, cloud_events, deliveries, docs, event_types, events, hooks, keys, openapi, orgs,
    query::Accepted, records, stream, system, versions,
};
use crate::model::error::{Code, quoted};

macro_rules! routes {
    ($($module:ident::$handler:ident),* $(,)?) => {
        #[derive(OpenApi)]
        #[openapi(paths($($module::$handler),*), components(schemas(Errors)))]
        struct Described;

        fn handler(operation_id: &str, route: Route) -> Route {
            match operation_id {
                $(stringify!($handler) => route.to($module::$handler),)*
                _ => unreachable!("an operation's id is its handler's name"),
            }
        }
    };
}

// Paths are tried in this order: the busiest first, and `stream` and `erase` before `{id}`.
routes![
    events::publish_event,
    events::list_events,
    events::publish_batch,
    stream::stream_events,
    events::erase_events,
    events::get_event,
    events::explain_event,
    events::list_rejections,
    cloud_events::publish_cloud_events,
    hooks::list_hooks,
    hooks::create_hook,
    hooks::get_hook,
    hooks::update_hook,
    hooks::delete_hook,
    hooks::test_hook,
    hooks::preview_hook,
    hooks::get_secret,
    hooks::rotate_secret,
    hooks::replay,
    hooks::send_event,
    hooks::list_undelivered,
    hooks::acknowledge,
    hooks::lease,
    hooks::list_destinations,
    deliveries::list_deliveries,
    deliveries::get_delivery,
    deliveries::retry_delivery,
    event_types::list_org_event_types,
    event_types::opt_in,
    versions::list_api_versions,
    event_types::list_event_types,
    event_types::create_event_type,
    catalogue::put_event_types,
    catalogue::describe_event_types,
    event_types::get_event_type,
    event_types::update_event_type,
    event_types::delete_event_type,
    orgs::list_orgs,
    orgs::create_org,
    orgs::get_org,
    orgs::update_org,
    orgs::delete_org,
    hooks::list_all_hooks,
    orgs::list_suborgs,
    orgs::create_suborg,
    orgs::get_suborg,
    orgs::update_suborg,
    orgs::delete_suborg,
    keys::create_console_link,
    keys::list_keys,
    keys::create_key,
    keys::delete_key,
    records::list_audit_entries,
    records::list_usage,
    system::health,
    system::readiness,
    system::metrics,
    openapi::description,
    docs::reference,
];

/// One copy for all of the server's threads.
static DESCRIPTION: LazyLock<web::Data<utoipa::openapi::OpenApi>> =
    LazyLock::new(|| web::Data::new(Described::openapi()));

pub fn configure(config: &mut ServiceConfig) {
    config.app_data(DESCRIPTION.clone());
    for (path, item) in DESCRIPTION.paths.paths.clone() {
        // A hook's id never holds a `;`, which leaves `{id};test` to the ping.
        let path = path.replace("eventHooks/{id}", "eventHooks/{id:[^/;]+}");
        let alias = path.strip_suffix("/test").map(|hook| format!("{hook};test"));
        let mut resource = match alias {
            Some(alias) => web::resource([path, alias]),
            None => web::resource(path),
        };
        let mut accepted = Accepted::default();
        let operations = [
            (Method::GET, item.get),
            (Method::POST, item.post),
            (Method::PUT, item.put),
            (Method::DELETE, item.delete),
        ];
        for (method, operation) in operations {
            let Some(operation) = operation else { continue };
            let id = operation.operation_id.as_deref().unwrap_or_default();
            resource = resource.route(handler(id, web::method(method.clone())));
            if ["health", "readiness"].contains(&id) {
                resource = resource.route(handler(id, web::head()));
            }
            accepted.by_method.push((method, openapi::query_parameters(&operation)));
        }
        config.service(resource.app_data(accepted).default_service(web::to(wrong_method)));
    }
    config.default_service(web::to(no_route));
}

async fn wrong_method(request: HttpRequest) -> HttpResponse {
    let accepted = request.app_data::<Accepted>().into_iter().flat_map(|accepted| &accepted.by_method);
    let allowed = accepted.map(|(method, _)| method.as_str()).collect::<Vec<_>>().join(", ");
    let message = format!("this route takes {allowed}; an update is a POST of the fields to change");
    let mut response = Code::MethodNotAllowed.with_message(message).error_response();
    response.headers_mut().insert(ALLOW, HeaderValue::try_from(allowed).unwrap_or(HeaderValue::from_static("")));
    response
}

async fn no_route(request: HttpRequest) -> HttpResponse {
    let is_for_svix = request.path().starts_with("/api/v1/");
    let advice = if is_for_svix { "for Svix's API, start the server with --svix-api" } else { "/docs lists them all" };
    Code::NotFound.with_message(format!("there is no route {}; {advice}", quoted(request.path()))).error_response()
}
