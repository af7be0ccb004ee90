//! How many of an endpoint's attempts have succeeded and failed, and how many messages wait.

use std::sync::Arc;

use serde::Serialize;

use super::of_endpoint::pending;
use crate::{
    model::{
        delivery::DeliveryStatus,
        error::Result,
        event::page::{PageSize, Span},
        hook::Hook,
    },
    ops::{
        auth::access::{Access, Read},
        events::pull::live_events,
    },
    store::{Attempted, Db},
    svix::{
        call::Call,
        endpoints,
        reply::{CallResult, Reply},
    },
};

/// Each step is a read of its own, so that a long count takes turns with other work.
const DELIVERIES_PER_STEP: usize = 200;
const MESSAGES_PER_STEP: PageSize = PageSize { events: 1000, bytes: 2 << 20 };

#[derive(Default, Serialize)]
struct Statistics {
    success: i64,
    /// Messages that wait for their first attempt.
    pending: i64,
    /// Messages that wait for another.
    sending: i64,
    fail: i64,
    /// Messages that `latestOnly` has left out.
    canceled: i64,
}

/// Adds up what `step` counts. It also returns the part of the span that is left.
async fn count_in_steps(
    access: &Access<Read>,
    hook: &Arc<Hook>,
    mut span: Span,
    step: fn(&mut Db, &Hook, Span) -> Result<(i64, Span)>,
) -> Result<i64> {
    let mut total = 0;
    while !span.is_empty() {
        let hook = hook.clone();
        let (count, rest) = access.store.read(move |db| step(db, &hook, span)).await?;
        total += count;
        span = rest;
    }
    Ok(total)
}

/// The successes that a delivery's status does not show, because it was sent again afterwards.
fn count_earlier_successes(db: &mut Db, hook: &Hook, span: Span) -> Result<(i64, Span)> {
    let (rows, examined) =
        db.attempted_deliveries(hook.key, Attempted::MayHaveRepeatedSuccess, span, DELIVERIES_PER_STEP)?;
    let shown = rows.iter().filter(|row| row.delivery.status == DeliveryStatus::Succeeded).count() as i64;
    Ok((db.count_successes(hook.key, &rows)? - shown, span.past(examined.end())))
}

fn count_pending(db: &mut Db, hook: &Hook, span: Span) -> Result<(i64, Span)> {
    let page = pending(db, hook, &live_events(hook.feed()), span, MESSAGES_PER_STEP)?;
    Ok((page.events.len() as i64, span.past(page.next)))
}

pub async fn get(call: &Call) -> CallResult {
    let access = call.access::<Read>().await?;
    let hook = Arc::new(endpoints::find(call, &access).await?);
    let since = call.query("since")?;
    let until = call.query("until")?;
    let Hook { key, log, .. } = *hook;
    let read = move |db: &mut Db| {
        let whole = Span::upwards(0, db.head(log)?);
        let span = db.within_times(log, whole, since, until)?;
        Ok((span, db.count_deliveries(key, span)?, db.count_leases(key, span)?))
    };
    let (span, groups, leases) = access.store.read(read).await?;
    let mut counts = Statistics::default();
    let mut all_attempts = 0;
    for (status, attempts, deliveries) in groups {
        all_attempts += i64::from(attempts) * deliveries;
        match status {
            DeliveryStatus::Succeeded => counts.success += deliveries,
            DeliveryStatus::Retrying if attempts == 0 => counts.pending += deliveries,
            DeliveryStatus::Retrying => counts.sending += deliveries,
            DeliveryStatus::Failed | DeliveryStatus::Acknowledged => {}
            DeliveryStatus::Superseded => counts.canceled += deliveries,
        }
    }
    counts.success += count_in_steps(&access, &hook, span, count_earlier_successes).await?;
    counts.fail = (all_attempts - leases - counts.success).max(0);
    counts.pending += count_in_steps(&access, &hook, span, count_pending).await?;
    Reply::ok(counts)
}
