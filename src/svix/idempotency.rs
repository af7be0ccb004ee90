//! Repeats the answer to a POST that has the same token, URL and `Idempotency-Key` as an earlier one.

use futures_util::future::LocalBoxFuture;
use std::time::Duration;

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use sha2::{Digest, Sha256};

use super::{
    call::Call,
    reply::{CallResult, Reply},
};
use crate::{
    api::events::key_header,
    model::error::{Code, Result},
    ops::submissions::Submission,
    telemetry::error_log,
};

pub type Handler = for<'a> fn(&'a Call) -> LocalBoxFuture<'a, CallResult>;

pub const KEY_LIFE: Duration = Duration::from_hours(12);

/// The key that a message is stored under. A hash keeps these short, and apart from those of hooklog's own API.
pub fn key_of_message(call: &Call) -> Result<Option<String>> {
    Ok(key(call)?.map(|key| format!("svix:{}", STANDARD_NO_PAD.encode(&Sha256::digest(key)[..18]))))
}

fn key(call: &Call) -> Result<Option<&str>> {
    Ok(key_header(&call.request).map_err(|error| error.within("header"))?.filter(|key| !key.is_empty()))
}

pub async fn once(call: &Call, handler: Handler) -> CallResult {
    let Some(key) = key(call)? else { return handler(call).await };
    // A line break can be in neither the URL nor the key.
    let id = Sha256::new_with_prefix(call.caller.token.0).chain_update(format!("{}\n{key}", call.request.uri()));
    let submission = Submission::new(&call.app, &call.caller, id.finalize().into()).await?;
    if !submission.claim_request(&call.app.catalog, &call.caller).await? {
        let gone = || {
            Code::IdempotencyConflict
                .with_message("a request with this Idempotency-Key was made before, and its answer is not kept")
        };
        return submission.response::<Reply>(&call.app.node).await?.ok_or_else(gone);
    }
    let answer = handler(call).await;
    let finished = match answer.as_ref().ok().filter(|reply| reply.is_success()) {
        Some(reply) => submission.keep_response(&call.app.node, reply, KEY_LIFE).await,
        None => submission.release().await,
    };
    // The request has been handled, so its caller gets that answer all the same.
    if let Err(error) = finished {
        error_log::report("keep the answer to a request", &error);
    }
    answer
}
