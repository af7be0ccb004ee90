//! Extractors that authenticate and authorise a request. They check the query string only afterwards, so that an
//! unauthenticated client learns nothing from a 400.

use std::sync::Arc;

use actix_web::{FromRequest, HttpMessage, HttpRequest, dev::Payload, http::header::AUTHORIZATION};
use base64::{Engine, engine::general_purpose::STANDARD_PAD_INDIFFERENT};
use futures_util::future::LocalBoxFuture;

use super::{State, query};
use crate::{
    budget::Budget,
    model::{
        error::{Error, Result},
        org::key::TokenHash,
    },
    ops::{
        App,
        auth::{
            access::{Access, Caller, Needs, unauthorized},
            staff::{Duty, Staff},
        },
        usage::UsageReader,
    },
};

pub fn token(request: &HttpRequest) -> Option<TokenHash> {
    let (scheme, credentials) = request.headers().get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("bearer") {
        return Some(TokenHash::of(credentials.trim()));
    }
    let pair =
        STANDARD_PAD_INDIFFERENT.decode(credentials.trim()).ok().filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    Some(TokenHash::of(str::from_utf8(&pair).ok()?.split_once(':')?.1.trim()))
}

pub fn app(request: &HttpRequest) -> Result<&Arc<App>> {
    request.app_data::<State>().map(|state| &state.0).ok_or_else(|| Error::internal("the server's state is missing"))
}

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

pub fn charge_to(request: &HttpRequest, budget: Budget) {
    request.extensions_mut().insert(budget);
}

/// Returns `None` until the caller is authenticated.
pub fn charged_budget(request: &HttpRequest) -> Option<Budget> {
    request.extensions().get().cloned()
}

fn extract<T: 'static>(
    request: &HttpRequest,
    authorise: impl AsyncFnOnce(Caller, &App, &HttpRequest) -> Result<T> + 'static,
) -> LocalBoxFuture<'static, Result<T>> {
    let request = request.clone();
    Box::pin(async move {
        let app = app(&request)?;
        let caller = app.authenticate(token(&request).ok_or_else(unauthorized)?).await?;
        charge(&request, app, &caller).await?;
        let proof = authorise(caller, app, &request).await?;
        query::check_names(&request).map(|()| proof)
    })
}

impl FromRequest for Caller {
    type Error = Error;
    type Future = LocalBoxFuture<'static, Result<Self>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        extract(request, async |caller, _, _| Ok(caller))
    }
}

impl<D: Duty> FromRequest for Staff<D> {
    type Error = Error;
    type Future = LocalBoxFuture<'static, Result<Self>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        extract(request, async |caller, _, _| caller.staff())
    }
}

impl FromRequest for UsageReader {
    type Error = Error;
    type Future = LocalBoxFuture<'static, Result<Self>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        extract(request, async |caller, app, _| Self::of(app, &caller).await)
    }
}

impl<S: Needs> FromRequest for Access<S> {
    type Error = Error;
    type Future = LocalBoxFuture<'static, Result<Self>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        extract(request, async |caller, app, request| {
            let access = caller.access(app, &super::path_part(request, "org")).await?;
            charge_to(request, access.budget.clone());
            Ok(access)
        })
    }
}
