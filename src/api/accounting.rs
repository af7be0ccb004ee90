//! Charges a request and its answer to the right account's budget.

use actix_web::{
    HttpMessage, HttpRequest,
    body::{BodySize, BoxBody, MessageBody},
    dev::ServiceResponse,
};

use crate::{
    budget::{Budget, LARGE_BYTES, OpenRequest},
    model::error::Result,
    ops::{App, auth::access::Caller},
};

/// Charges the request to the caller's account, or refuses it if the account is over a limit.
pub async fn charge(request: &HttpRequest, app: &App, caller: &Caller) -> Result<()> {
    let own = app.budget_of(caller).await?;
    if let Some(budget) = &own {
        app.check_rate(budget)?;
        request.extensions_mut().insert(budget.open_request()?);
    }
    charge_to(request, own.unwrap_or_else(|| app.node.budgets.of_operator()));
    Ok(())
}

/// Stops counting a long-poll as an open request, because it counts as a reader instead.
pub fn count_as_reader(request: &HttpRequest) {
    request.extensions_mut().remove::<OpenRequest>();
}

pub fn charge_to(request: &HttpRequest, budget: Budget) {
    request.extensions_mut().insert(budget);
}

/// Returns `None` until the caller is authenticated.
pub fn charged_budget(request: &HttpRequest) -> Option<Budget> {
    request.extensions().get().cloned()
}

/// Counts a large answer against the account until all of it has been sent.
pub fn count_answer(response: ServiceResponse) -> ServiceResponse {
    let is_large = matches!(response.response().body().size(), BodySize::Sized(size) if size >= LARGE_BYTES as u64);
    let Some(budget) = is_large.then(|| charged_budget(response.request())).flatten() else { return response };
    response.map_body(|_, body| match body.try_into_bytes() {
        Ok(bytes) => BoxBody::new(budget.count_answer(bytes)),
        Err(streaming) => streaming,
    })
}
