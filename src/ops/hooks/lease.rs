//! Leasing a hook's undelivered events, so that several workers can share them.

use std::time::Duration;

use serde::Deserialize;
use tokio::time::{Instant, sleep, sleep_until};
use utoipa::ToSchema;

use super::{acknowledge::Consumer, view::count_unpurged};
use crate::{
    clock::{now, surely_reached},
    model::{
        delivery::lease::{LeaseChange, LeaseTerms},
        error::{Code, Error, Result},
        event::{Event, version::WantedVersion},
        ids::EventId,
        parse::input::check_range,
        time::Timestamp,
    },
    ops::{App, auth::access::Caller, versions},
    store::{Db, Granted},
};

const DEFAULT_LIMIT: usize = 10;
const DEFAULT_SECONDS: f64 = 60.0;
const MAX_EVENTS: usize = 1000;
/// Nothing signals that a lease has run out, or that an acknowledgement has released an entity.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// Even without `wait`, a lease may take this long to pass over held events, or for a stopped hook's worker to leave.
const MAX_SEARCH_TIME: Duration = Duration::from_secs(2);
/// A search that has only passed over events looks at this many times as many next, since each round is a commit.
const SEARCH_GROWTH: usize = 8;
const WORKER_POLL_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct LeaseRequest {
    /// The most events to take. A lease also ends at about 8 MiB. The default is 10.
    #[schema(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
    /// How long no other lease gets them. The default is 60.
    #[schema(minimum = 0.1, maximum = 43200)]
    seconds: Option<f64>,
    /// Seconds to hold the request until there is an event. The default is 0.
    #[schema(minimum = 0, maximum = 60)]
    wait: Option<f64>,
    /// Takes no new events, and extends the running leases of these. Not with `limit` or `wait`.
    #[schema(max_items = 1000)]
    renew: Option<Vec<EventId>>,
    /// Takes no new events, and ends the running leases of these, so that they can be leased again at once. Not with
    /// `renew`, `seconds`, `limit` or `wait`.
    #[schema(max_items = 1000)]
    release: Option<Vec<EventId>>,
    /// A version to use in place of the hook's own, or `published`.
    pub api_version: Option<String>,
}

impl LeaseRequest {
    pub fn waits(&self) -> bool {
        self.wait.is_some_and(|seconds| seconds > 0.0)
    }

    fn terms(&self) -> Result<LeaseTerms> {
        let limit = check_range("limit", self.limit.unwrap_or(DEFAULT_LIMIT), 1..=MAX_EVENTS)?;
        let seconds = check_range("seconds", self.seconds.unwrap_or(DEFAULT_SECONDS), 0.1..=43_200.0)?;
        Ok(LeaseTerms { limit, duration: Duration::from_secs_f64(seconds) })
    }

    fn wait(&self) -> Result<Duration> {
        // `-0` is within the range.
        Ok(Duration::from_secs_f64(check_range("wait", self.wait.unwrap_or(0.0), 0.0..=60.0)?.abs()))
    }

    /// What to do with which running leases, unless the request is for a new one.
    fn change(self, duration: Duration) -> Result<Option<(LeaseChange, Vec<EventId>)>> {
        let (name, change, ids) = match (self.renew, self.release) {
            (None, None) => return Ok(None),
            (Some(ids), None) => ("renew", LeaseChange::Renew(duration), ids),
            (None, Some(ids)) if self.seconds.is_none() => ("release", LeaseChange::Release, ids),
            (None, Some(_)) => {
                return Err(Error::invalid("seconds", "`release` ends leases now, so leave `seconds` out"));
            }
            (Some(_), Some(_)) => return Err(Error::invalid("release", "send either `renew` or `release`")),
        };
        let unused = [("limit", self.limit.is_some()), ("wait", self.wait.is_some())];
        if let Some((field, _)) = unused.into_iter().find(|(_, is_set)| *is_set) {
            return Err(Error::invalid(field, format!("`{name}` takes no new events, so leave `{field}` out")));
        }
        if ids.len() > MAX_EVENTS {
            return Err(Code::LimitExceeded.with_message(format!("at most {MAX_EVENTS} ids at a time")).at(name));
        }
        Ok(Some((change, ids)))
    }
}

pub struct Leased {
    pub events: Vec<Event>,
    pub until: Timestamp,
    /// Another lease may get events at once, even if this one has none.
    pub has_more: bool,
    pub expired_count: i64,
    /// That count has grown since any worker's last lease.
    pub missed: bool,
}

pub async fn lease(
    app: &App,
    caller: &Caller,
    org_id: &str,
    id: &str,
    body: impl Future<Output = Result<LeaseRequest>>,
) -> Result<Leased> {
    let consumer = Consumer::of(app, caller, org_id, id).await?;
    let request = body.await?;
    let terms = request.terms()?;
    let wait = request.wait()?;
    // A wrong name is refused before anything is leased.
    let version = match request.api_version.clone() {
        Some(name) => Some(consumer.store.read(move |db| versions::requested(db, &name)).await?),
        None => None,
    };
    if let Some((change, ids)) = request.change(terms.duration)? {
        let leased = read_answer(&consumer, version, change_leases(app, &consumer, ids, change).await?).await?;
        return Ok(Leased { missed: false, ..leased });
    }
    if wait.is_zero() {
        return answer(&consumer, version, take(app, &consumer, terms).await?).await;
    }

    let deadline = Instant::now() + wait;
    let _reader = consumer.budget.open_reader(consumer.org, 0)?;
    let mut subscription = app.logs.signals.subscribe(consumer.feed);
    let mut access_changes = app.catalog.access_changes();
    // A revocation may have come since the check above.
    access_changes.mark_changed();
    loop {
        if access_changes.has_changed().unwrap_or(true) || caller.has_expired() {
            access_changes.mark_unchanged();
            Consumer::of(app, &app.authenticate(caller.token).await?, org_id, id).await?;
        }
        let newest = subscription.newest();
        let granted = take(app, &consumer, terms).await?;
        if !granted.ids.is_empty() || Instant::now() >= deadline || app.node.shutdown.is_cancelled() {
            return answer(&consumer, version, granted).await;
        }
        tokio::select! {
            () = subscription.beyond(newest) => {}
            () = sleep_until(deadline.min(Instant::now() + POLL_INTERVAL)) => {}
        }
    }
}

/// Leases what is free now.
async fn take(app: &App, consumer: &Consumer, terms: LeaseTerms) -> Result<Granted> {
    let Consumer { org, id, ref store, .. } = *consumer;
    let deadline = Instant::now() + MAX_SEARCH_TIME;
    let mut planned = terms;
    loop {
        let plan = move |db: &mut Db| db.hook_of(org, id).and_then(|hook| db.plan_lease(&hook, planned));
        let Some(plan) = store.read(plan).await? else {
            return Ok(Granted { until: now() + terms.duration, ..Granted::default() });
        };
        let registry = app.scheduler.hook_registry.clone();
        let grant = move |db: &mut Db| {
            let mut hook = db.lock_hook(org, id)?;
            let has_local_worker = registry.has_worker(hook.key);
            db.grant_lease(&mut hook, &plan, terms, has_local_worker)
        };
        let granted = store.write(grant).await?;
        let may_get_some = granted.ids.is_empty() && has_more(&granted);
        if !may_get_some || Instant::now() >= deadline {
            return Ok(granted);
        }
        if granted.awaits_worker {
            sleep(WORKER_POLL_INTERVAL).await;
        } else {
            planned.limit = MAX_EVENTS.min(planned.limit * SEARCH_GROWTH);
        }
    }
}

fn has_more(granted: &Granted) -> bool {
    granted.may_have_more || granted.awaits_worker
}

async fn change_leases(app: &App, consumer: &Consumer, ids: Vec<EventId>, change: LeaseChange) -> Result<Granted> {
    let Consumer { org, id, .. } = *consumer;
    let apply = move |db: &mut Db| db.lock_hook(org, id).and_then(|hook| db.change_leases(&hook, &ids, change));
    match change {
        // The hook's worker must hear that it can send the events sooner.
        LeaseChange::Release if !consumer.is_pull => app.catalog.change_through(&consumer.store, apply).await,
        _ => consumer.store.write(apply).await,
    }
}

/// Tells only one worker of the events that have expired.
async fn answer(consumer: &Consumer, version: Option<WantedVersion>, granted: Granted) -> Result<Leased> {
    let Consumer { org, id, .. } = *consumer;
    let leased = read_answer(consumer, version, granted).await?;
    let count = leased.expired_count;
    let report = move |db: &mut Db| db.hook_of(org, id).and_then(|hook| db.report_expired_count(hook.key, count));
    Ok(Leased { missed: leased.missed && consumer.store.write(report).await?, ..leased })
}

async fn read_answer(consumer: &Consumer, version: Option<WantedVersion>, granted: Granted) -> Result<Leased> {
    let Consumer { org, id, .. } = *consumer;
    let read = move |db: &mut Db| {
        let hook = db.hook_of(org, id)?;
        let version = version.unwrap_or_else(|| hook.settings.version());
        let mut events =
            if granted.ids.is_empty() { Vec::new() } else { db.leased_events(&hook, &granted.ids, version)? };
        events.retain(|event| event.is_live(surely_reached()));
        let expired_count = hook.state.expired_count + count_unpurged(db, &hook)? as i64;
        let missed = expired_count > 0 && expired_count > db.reported_expired_count(hook.key)?;
        Ok(Leased { events, until: granted.until, has_more: has_more(&granted), expired_count, missed })
    };
    consumer.store.read(read).await
}
