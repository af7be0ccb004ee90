//! Whose budget a request's body and its answer count against.

use actix_web::{
    HttpMessage, HttpRequest,
    body::{BodySize, BoxBody, MessageBody},
    dev::ServiceResponse,
    http::header::TRANSFER_ENCODING,
};

use super::body::declared_length;
use crate::{
    budget::{Budget, Held, LARGE_BYTES, Resource},
    model::error::{Code, Result},
    ops::{App, access::Caller},
};

/// How many times its length a query of many short values takes, once it is parsed.
const QUERY_GROWTH: usize = 24;
/// The HTTP server reads this much of a body ahead, and keeps it twice.
const READ_AHEAD_BYTES: usize = 128 << 10;
/// A connection takes as much when it is idle.
const FREE_BYTES: usize = 16 << 10;

/// Makes the caller's account pay for the request, or refuses it if the account is asking for too much.
pub async fn charge(request: &HttpRequest, app: &App, caller: &Caller) -> Result<()> {
    let Some(budget) = app.budget_of(caller).await? else {
        charge_to(request, app.budgets.of_operator());
        return Ok(());
    };
    app.check_rate(&budget)?;
    let weight = QUERY_GROWTH * request.query_string().len() + 2 * body_length(request).min(READ_AHEAD_BYTES);
    if weight > FREE_BYTES {
        let refusal =
            || Code::TooManyRequests.because("this account has too many large requests open; send fewer at once");
        hold_until_answered(request, budget.try_hold(Resource::Calls, weight).ok_or_else(refusal)?);
    }
    charge_to(request, budget);
    Ok(())
}

pub fn charge_to(request: &HttpRequest, budget: Budget) {
    request.extensions_mut().insert(budget);
}

fn body_length(request: &HttpRequest) -> usize {
    declared_length(request).unwrap_or(if request.headers().contains_key(TRANSFER_ENCODING) { LARGE_BYTES } else { 0 })
}

pub fn hold_until_answered(request: &HttpRequest, held: Held) {
    request.extensions_mut().get_or_insert_with(Vec::<Held>::new).push(held);
}

/// `None` until the caller has been let in.
pub fn payer(request: &HttpRequest) -> Option<Budget> {
    request.extensions().get().cloned()
}

/// A large answer counts until the last of it has gone out.
pub fn count_answer(response: ServiceResponse) -> ServiceResponse {
    let is_large = matches!(response.response().body().size(), BodySize::Sized(size) if size >= LARGE_BYTES as u64);
    let Some(budget) = is_large.then(|| payer(response.request())).flatten() else { return response };
    response.map_body(|_, body| match body.try_into_bytes() {
        Ok(bytes) => BoxBody::new(budget.count(Resource::Answers, bytes)),
        Err(streaming) => streaming,
    })
}
