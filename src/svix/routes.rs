//! The route table.

use actix_web::{
    HttpRequest, HttpResponse, Resource,
    http::Method,
    web::{self, ServiceConfig},
};
use serde_json::json;

use super::{
    applications, attempts,
    call::Call,
    endpoints, event_types,
    idempotency::{self, Handler},
    import, messages, portal,
    reply::Reply,
};
use crate::{
    api::{State, body::Body},
    model::error::{Code, quoted},
    ops::status,
};

macro_rules! routes {
    ($($path:literal { $($method:ident $handler:path),* })*) => {
        [$(resource($path, vec![$((Method::$method, (|call| Box::pin($handler(call))) as Handler)),*])),*]
    };
}

/// A message keeps its idempotency key itself, which saves two commits.
const MESSAGES: &str = "/app/{app}/msg";

/// The SDKs call these, and only Svix's hosted service has them.
const HOSTED_ROUTES: [&str; 8] = [
    "/app/{app}/msg/{_:bulk-expunge|expunge-all-contents|precheck/active|search}",
    "/app/{app}/msg/{msg}/raw",
    "/app/{app}/endpoint/{endpoint}/{_:attempt-stats|bulk-replay|replay-missing|transformation|oauth|mtls}",
    "/app/{app}/{_:integration|poller|polling-endpoint|events|autoconfig|destination|stats}{rest:(/.*)?}",
    "/auth/{_:app|stream|stream-logout|stream-portal-access}{rest:(/.*)?}",
    "/event-type/import/openapi",
    "/{_:background-task|connector|environment|events|management|stats|stream}{rest:(/.*)?}",
    "/operational-webhook{rest:(/.*)?}",
];

pub fn configure(config: &mut ServiceConfig) {
    // Paths are tried in order: the busiest first, and the hosted service's before those with a parameter in that place.
    let [messages] = routes! { "/app/{app}/msg" { POST messages::create, GET messages::list } };
    let others = routes! {
        "/app" { GET applications::list, POST applications::create }
        "/app/{app}" {
            GET applications::get, PUT applications::replace, PATCH applications::patch, DELETE applications::delete
        }
        "/app/{app}/endpoint" { GET endpoints::list, POST endpoints::create }
        "/app/{app}/endpoint/{endpoint}" {
            GET endpoints::get, PUT endpoints::replace, PATCH endpoints::patch, DELETE endpoints::delete
        }
        "/app/{app}/endpoint/{endpoint}/headers" {
            GET endpoints::headers::get, PUT endpoints::headers::replace, PATCH endpoints::headers::patch
        }
        "/app/{app}/endpoint/{endpoint}/secret" { GET endpoints::secrets::get }
        "/app/{app}/endpoint/{endpoint}/secret/rotate" { POST endpoints::secrets::rotate }
        "/app/{app}/endpoint/{endpoint}/recover" { POST endpoints::sending::recover }
        "/app/{app}/endpoint/{endpoint}/send-example" { POST endpoints::sending::send_example }
        "/app/{app}/endpoint/{endpoint}/stats" { GET attempts::statistics::get }
        "/app/{app}/endpoint/{endpoint}/msg" { GET attempts::of_endpoint::list_messages }
        "/app/{app}/attempt/endpoint/{endpoint}" { GET attempts::of_endpoint::list }
        "/app/{app}/attempt/msg/{msg}" { GET attempts::of_message::list }
        "/app/{app}/msg/{msg}" { GET messages::get }
        "/app/{app}/msg/{msg}/content" { DELETE messages::expunge }
        "/app/{app}/msg/{msg}/attempt" { GET attempts::of_message::list }
        "/app/{app}/msg/{msg}/endpoint/{endpoint}/attempt" { GET attempts::of_message::list }
        "/app/{app}/msg/{msg}/attempt/{attempt}" { GET attempts::of_message::get }
        "/app/{app}/msg/{msg}/attempt/{attempt}/content" { DELETE attempts::of_message::expunge }
        "/app/{app}/msg/{msg}/endpoint" { GET attempts::of_message::list_endpoints }
        "/app/{app}/msg/{msg}/endpoint/{endpoint}/resend" { POST endpoints::sending::resend }
        "/auth/app-portal-access/{app}" { POST portal::grant_access }
        "/auth/dashboard-access/{app}" { POST portal::grant_full_access }
        "/auth/logout" { POST portal::log_out }
        "/event-type" { GET event_types::list, POST event_types::create }
        "/event-type/{name}" {
            GET event_types::get, PUT event_types::replace, PATCH event_types::patch, DELETE event_types::delete
        }
        "/import/app/{app}" { PUT import::application }
        "/import/app/{app}/endpoint/{endpoint}" { PUT import::endpoint }
    };
    let scope = web::scope("/api/v1")
        .service(messages)
        .service(web::resource(HOSTED_ROUTES).to(hosted_only))
        .service(web::resource("/health").get(health).head(health))
        .service(web::resource("/health/ping").get(HttpResponse::NoContent).head(HttpResponse::NoContent))
        .service(Vec::from(others));
    config.service(scope.default_service(web::to(no_route)));
}

fn resource(path: &'static str, handlers: Vec<(Method, Handler)>) -> Resource {
    let allowed = handlers.iter().map(|(method, _)| method.as_str()).collect::<Vec<_>>().join(", ");
    let wrong_method = move || {
        let refusal = Code::MethodNotAllowed.with_message(format!("this route takes {allowed}"));
        async { HttpResponse::from(Reply::from(refusal)) }
    };
    let with_route = |resource: Resource, (method, handler): (Method, Handler)| {
        let remembers_answer = method == Method::POST && path != MESSAGES;
        resource.route(web::method(method).to(move |request, body| answer(request, body, handler, remembers_answer)))
    };
    handlers.into_iter().fold(web::resource(path), with_route).default_service(web::to(wrong_method))
}

async fn answer(request: HttpRequest, body: Body, handler: Handler, remembers_answer: bool) -> HttpResponse {
    let answer = match Call::authenticate(request, body).await {
        Ok(call) if remembers_answer => Box::pin(idempotency::once(&call, handler)).await,
        Ok(call) => handler(&call).await,
        Err(error) => Err(error),
    };
    answer.unwrap_or_else(Reply::from).into()
}

/// The log is both the database and the queue, and the cache cannot fail.
async fn health(app: State) -> HttpResponse {
    let ok = json!({"status": "ok"});
    let answer =
        status::readiness(&app).await.and_then(|()| Reply::ok(json!({"database": ok, "queue": ok, "cache": ok})));
    answer.unwrap_or_else(Reply::from).into()
}

async fn hosted_only(request: HttpRequest) -> HttpResponse {
    let detail = if request.path().contains("/operational-webhook") {
        "hooklog has no operational webhooks; its events `hooklog.hook.failed` and `hooklog.delivery.failed` replace them"
    } else {
        "hooklog does not have this route of Svix's hosted service; the manual's page on Svix names what replaces it"
    };
    Reply::error(501, "not_implemented", detail).into()
}

async fn no_route(request: HttpRequest) -> HttpResponse {
    Reply::from(Code::NotFound.with_message(format!("there is no route {}", quoted(request.path())))).into()
}
