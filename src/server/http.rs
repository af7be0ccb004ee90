//! The HTTP server and its limits.

use std::{io, net::TcpListener, sync::Arc, time::Duration};

use actix_web::{
    HttpServer,
    body::{BodySize, BoxBody, MessageBody},
    dev::{Server, Service, ServiceRequest, ServiceResponse},
    http::Uri,
    middleware::NormalizePath,
    web::ThinData,
};
use futures_util::TryFutureExt;

use crate::{
    api::{self, auth::charged_budget},
    budget::LARGE_BYTES,
    console,
    model::portal::Portal,
    ops::App,
    svix,
};

const DRAIN_SECONDS: u64 = 10;
const HEAD_TIME: Duration = Duration::from_secs(10);
/// Longer than the usual load balancer's, so that it is the one to close an idle connection.
const KEEP_ALIVE: Duration = Duration::from_secs(75);
/// A refused upload is read for this much longer, or its client might see a reset instead of the answer.
const LINGER_TIME: Duration = Duration::from_secs(1);
const MIN_CONNECTIONS: usize = 20_000;
const CONNECTIONS_FOR_EACH_READER: usize = 20;

/// `readers` is the limit on one org's streams and long-polls.
pub fn max_connections(open_files: usize, readers: usize) -> usize {
    MIN_CONNECTIONS.max(readers.saturating_mul(CONNECTIONS_FOR_EACH_READER)).min(open_files / 2)
}

pub fn start(app: Arc<App>, listener: TcpListener, connections: usize, has_svix_api: bool) -> io::Result<Server> {
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let routes = move || {
        let portal = app.options.portal.clone();
        actix_web::App::new()
            .app_data(ThinData(app.clone()))
            .wrap(api::cors::middleware(&portal.cors_origins))
            .wrap(NormalizePath::trim())
            .wrap_fn(move |mut request, routes| {
                strip_prefix(&mut request, &portal);
                routes.call(request).map_ok(|response| count_answer(response.map_into_boxed_body()))
            })
            .configure(|config| {
                if has_svix_api {
                    svix::configure(config)
                }
            })
            .configure(api::routes::configure)
            .configure(console::configure)
    };
    let server = HttpServer::new(routes)
        // The limit is for each thread, and there is one thread for each core.
        .max_connections(connections.div_ceil(threads))
        .client_request_timeout(HEAD_TIME)
        .keep_alive(KEEP_ALIVE)
        .client_disconnect_timeout(LINGER_TIME)
        // Without this, a reader that has disconnected would keep its permit until its wait ended.
        .h1_allow_half_closed(false)
        .disable_signals()
        .shutdown_timeout(DRAIN_SECONDS);
    Ok(server.listen(listener)?.run())
}

/// Some proxies take the public URL's path off a request, and some leave it on.
fn strip_prefix(request: &mut ServiceRequest, portal: &Portal) {
    let Some(path) = portal.strip_prefix(request.path()) else { return };
    let query = request.uri().query().map(|query| format!("?{query}")).unwrap_or_default();
    if let Ok(uri) = Uri::builder().path_and_query(format!("{path}{query}")).build() {
        request.match_info_mut().get_mut().update(&uri);
        request.head_mut().uri = uri;
    }
}

/// Counts a large answer against the account until all of it has been sent.
fn count_answer(response: ServiceResponse) -> ServiceResponse {
    let is_large = matches!(response.response().body().size(), BodySize::Sized(size) if size >= LARGE_BYTES as u64);
    let Some(budget) = is_large.then(|| charged_budget(response.request())).flatten() else { return response };
    response.map_body(|_, body| match body.try_into_bytes() {
        Ok(bytes) => BoxBody::new(budget.count_answer(bytes)),
        Err(streaming) => streaming,
    })
}
