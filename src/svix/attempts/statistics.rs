//! How many of an endpoint's attempts have succeeded and failed.

use serde_json::json;

use super::Status;
use crate::{
    model::{delivery::DeliveryStatus, event::page::Span},
    ops::auth::access::Read,
    store::{Attempted, Db},
    svix::{
        call::Call,
        endpoints,
        reply::{Answer, Reply},
    },
};

/// The attempts of this many recent deliveries are read. Any other that has succeeded is taken to have done so once.
const MAX_DELIVERIES_READ: usize = 200;

pub async fn get(call: &Call) -> Answer {
    let access = call.access::<Read>().await?;
    let (hook, since, until) = (endpoints::find(call, &access).await?, call.query("since")?, call.query("until")?);
    let count = move |db: &mut Db| {
        let whole = Span { above: 0, through: db.head(hook.log)?, descending: true };
        let span = db.within_times(hook.log, whole, since, until)?;
        let (mut all, mut successes) = (0, 0);
        for (status, attempts, deliveries) in db.count_deliveries(hook.key, span)? {
            all += i64::from(attempts) * deliveries;
            successes += if status == DeliveryStatus::Succeeded { deliveries } else { 0 };
        }
        for row in db.attempted_deliveries(hook.key, Attempted::MayHaveRepeatedSuccess, span, MAX_DELIVERIES_READ)?.0 {
            let attempts = db.numbered_attempts(&row)?;
            successes += attempts.iter().filter(|(_, attempt)| Status::of(attempt) == Status::Success).count() as i64;
            successes -= i64::from(row.delivery.status == DeliveryStatus::Succeeded);
        }
        Ok((successes, (all - successes).max(0)))
    };
    let (success, fail) = access.store.read(count).await?;
    Reply::ok(json!({"success": success, "pending": 0, "sending": 0, "fail": fail, "canceled": 0}))
}
