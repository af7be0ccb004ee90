//! Whose budget a request's body and its answer count against.

use actix_web::{
    HttpMessage, HttpRequest,
    body::{BodySize, BoxBody, MessageBody},
    dev::ServiceResponse,
};

use crate::budget::{Budget, LARGE_BYTES, Resource};

pub fn charge_to(request: &HttpRequest, budget: Budget) {
    request.extensions_mut().insert(budget);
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
