//! Charges a request's connection, body and answer to the right account's budget.

use actix_web::{
    HttpMessage, HttpRequest,
    body::{BodySize, BoxBody, MessageBody},
    dev::ServiceResponse,
    http::{
        ConnectionType, Method,
        header::{CONTENT_LENGTH, TRANSFER_ENCODING},
    },
};

use super::connection::{BUFFER_BYTES, CONNECTION_BYTES, Connection};
use crate::{
    budget::{Budget, LARGE_BYTES, Reservation, Resource},
    model::error::{Code, Result},
    ops::{App, auth::access::Caller},
};

/// A parsed query string of many short values takes this many times its length.
const QUERY_GROWTH: usize = 24;

/// The authenticated caller's budget. `None` is the operator, whose connections and open requests are not counted.
struct Owner(Option<Budget>);
struct OpenRequest {
    _held: Reservation,
}

/// Charges the request to the caller's account, or refuses it if the account is over a limit.
pub async fn charge(request: &HttpRequest, app: &App, caller: &Caller) -> Result<()> {
    let owner = app.budget_of(caller).await?;
    request.extensions_mut().insert(Owner(owner.clone()));
    let buffers = owner.as_ref().map(|budget| admit(request, app, budget)).transpose()?.flatten();
    if let Some(connection) = Connection::of(request) {
        connection.charge_to_account(body_length(request).unwrap_or(usize::MAX), buffers);
    }
    charge_to(request, owner.unwrap_or_else(|| app.node.budgets.of_operator()));
    Ok(())
}

/// Returns the reservation for the request's buffers. A stream keeps it after the head of its answer is sent.
fn admit(request: &HttpRequest, app: &App, budget: &Budget) -> Result<Option<Reservation>> {
    app.check_rate(budget)?;
    let refusal = || Code::TooManyRequests.with_message("this account has too many requests open; send fewer at once");
    let open = OpenRequest { _held: budget.try_reserve(Resource::OpenRequests, 1).ok_or_else(refusal)? };
    request.extensions_mut().insert(open);

    // A handler that reads a body counts it as it comes, and that of a GET is never read.
    let unknown_length = if request.method() == Method::GET { BUFFER_BYTES } else { LARGE_BYTES };
    let read = Connection::of(request).map_or(0, Connection::read_since_answer);
    // The HTTP server reads ahead, and keeps that part twice.
    let buffers = 2 * body_length(request).unwrap_or(unknown_length).max(read).min(BUFFER_BYTES);
    let query = QUERY_GROWTH * request.query_string().len();
    if buffers + query <= CONNECTION_BYTES {
        return Ok(None);
    }
    let refusal =
        || Code::TooManyRequests.with_message("this account has too many large requests open; send fewer at once");
    reserve_until_answered(request, budget.try_reserve(Resource::Calls, query).ok_or_else(refusal)?);
    Ok(Some(budget.reserve(Resource::Calls, buffers)))
}

/// Stops counting a long-poll as an open request, because it counts as a reader instead.
pub fn count_as_reader(request: &HttpRequest) {
    request.extensions_mut().remove::<OpenRequest>();
}

pub fn charge_to(request: &HttpRequest, budget: Budget) {
    request.extensions_mut().insert(budget);
}

pub fn declared_length(request: &HttpRequest) -> Option<usize> {
    request.headers().get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}

/// `None` for a body that comes in chunks.
fn body_length(request: &HttpRequest) -> Option<usize> {
    (!request.headers().contains_key(TRANSFER_ENCODING)).then(|| declared_length(request).unwrap_or(0))
}

pub fn reserve_until_answered(request: &HttpRequest, held: Reservation) {
    request.extensions_mut().get_or_insert_with(Vec::<Reservation>::new).push(held);
}

/// Returns `None` until the caller is authenticated.
pub fn charged_budget(request: &HttpRequest) -> Option<Budget> {
    request.extensions().get().cloned()
}

/// If the account has no room to keep the connection, the answer gets `Connection: close`. No request is lost by that.
fn keep_connection(response: &mut ServiceResponse) {
    let Some(connection) = Connection::of(response.request()) else { return };
    let owner = response.request().extensions_mut().remove::<Owner>();
    let Some(Owner(Some(budget))) = owner else { return connection.answered(owner.is_none(), None) };
    let held = budget.try_reserve(Resource::Connections, connection.bytes());
    let must_close = held.is_none();
    connection.answered(false, held);
    if must_close {
        response.response_mut().head_mut().set_connection_type(ConnectionType::Close);
    }
}

/// Counts a large answer against the account until all of it has been sent.
pub fn count_answer(mut response: ServiceResponse) -> ServiceResponse {
    if response.response().body().size() != BodySize::Stream {
        keep_connection(&mut response);
    }
    let is_large = matches!(response.response().body().size(), BodySize::Sized(size) if size >= LARGE_BYTES as u64);
    let Some(budget) = is_large.then(|| charged_budget(response.request())).flatten() else { return response };
    response.map_body(|_, body| match body.try_into_bytes() {
        Ok(bytes) => BoxBody::new(budget.count(Resource::Answers, bytes)),
        Err(streaming) => streaming,
    })
}
