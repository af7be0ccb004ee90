//! How a hook's deliveries went, over time.

use std::time::Duration;

use crate::{
    clock::now,
    model::{delivery::DeliveryStatus, error::Result, event::page::Span, ids::PublicId, time::Timestamp},
    ops::auth::access::{Access, Read},
    store::Db,
};

/// The deliveries of the events that were published in one period.
#[derive(Clone, Copy, Default)]
pub struct Period {
    pub start: Timestamp,
    pub at_first_try: i64,
    pub after_failures: i64,
    pub retrying: i64,
    pub failed: i64,
}

/// The last `count` periods, oldest first. The last one is still running.
pub async fn periods(access: &Access<Read>, id: PublicId, length: Duration, count: i64) -> Result<Vec<Period>> {
    let org = access.org().key;
    let length = length.as_millis() as i64;
    let read = move |db: &mut Db| {
        let hook = db.hook_of(org, id)?;
        let current = now().0 / length;
        let mut rest = Span::upwards(0, db.head(hook.log)?);
        let period = |number: i64| {
            let start = Timestamp(number * length);
            let end = Timestamp((number + 1) * length);
            let span = db.within_times(hook.log, rest, Some(start), Some(end))?;
            rest = rest.past(span.through);
            let mut period = Period { start, ..Period::default() };
            for (status, attempts, count) in db.count_deliveries(hook.key, span)? {
                match (status, attempts) {
                    (_, 0) | (DeliveryStatus::Superseded | DeliveryStatus::Acknowledged, _) => {}
                    (DeliveryStatus::Succeeded, 1) => period.at_first_try += count,
                    (DeliveryStatus::Succeeded, _) => period.after_failures += count,
                    (DeliveryStatus::Retrying, _) => period.retrying += count,
                    (DeliveryStatus::Failed, _) => period.failed += count,
                }
            }
            Ok(period)
        };
        (current + 1 - count..=current).map(period).collect()
    };
    access.store.read(read).await
}
