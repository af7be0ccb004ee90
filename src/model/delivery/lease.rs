//! Leases, through which any number of workers share a hook's undelivered events.
//!
//! A lease is planned without a lock, since that needs filters. Then the hook is locked, and `LeasePlan::decide` checks
//! each candidate against its row as it is by then. A lease that runs out needs no write.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use super::{Delivery, DeliveryStatus, Lease, Waiting, entity::EntityKey, line::Standing};
use crate::model::{
    event::Event,
    hook::{Hook, retry::RetryPolicy},
    ids::EventId,
    time::Timestamp,
};

/// A lease ends with the event that takes it past this size.
pub const MAX_LEASE_BYTES: usize = 7 << 20;

#[derive(Clone, Copy, Debug)]
pub struct LeaseTerms {
    pub limit: usize,
    pub duration: Duration,
}

/// What a worker may do with a lease that is running.
#[derive(Clone, Copy, Debug)]
pub enum LeaseChange {
    /// This never shortens a lease, since it may be another worker's by now.
    Renew(Duration),
    /// The event can be leased again at once.
    Release,
}

impl LeaseChange {
    /// When the lease ends, at the earliest.
    pub fn until(self, now: Timestamp) -> Timestamp {
        match self {
            Self::Renew(duration) => now + duration,
            Self::Release => now,
        }
    }
}

/// Which of a hook's undelivered events a lease may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    All,
    /// Only the failed deliveries, since push still sends the others.
    GivenUp,
}

impl Reach {
    /// The worker of a hook that was stopped may still have requests in flight.
    pub fn of(hook: &Hook, has_worker: bool) -> Self {
        if hook.pushes() || has_worker { Self::GivenUp } else { Self::All }
    }

    fn covers(self, delivery: Delivery) -> bool {
        match delivery.status {
            DeliveryStatus::Retrying => self == Self::All,
            DeliveryStatus::Failed => !delivery.was_settled,
            DeliveryStatus::Succeeded | DeliveryStatus::Acknowledged | DeliveryStatus::Superseded => false,
        }
    }
}

impl Delivery {
    fn leased(self, until: Timestamp, policy: &RetryPolicy) -> Self {
        let count = self.lease.map_or(0, |lease| lease.count).saturating_add(1);
        let delay = policy.delays.iter().take(count as usize).next_back().map_or(0.0, |delay| delay.0);
        let lease = Lease { until, again_on: until + Duration::from_secs_f64(delay), count };
        Self { attempt_count: self.attempt_count.saturating_add(1), ..self }.with_lease(lease)
    }

    /// `None` unless a lease is running.
    pub fn with_changed_lease(self, change: LeaseChange, hook: &Hook, now: Timestamp) -> Option<Self> {
        let lease = self.lease.filter(|_| self.is_leased(now))?;
        let more = change.until(now).since(lease.until);
        Some(match change {
            LeaseChange::Renew(_) => {
                self.with_lease(Lease { until: lease.until + more, again_on: lease.again_on + more, ..lease })
            }
            LeaseChange::Release => {
                let next_attempt_on = self.retry_without(lease, hook, now).filter(|_| hook.hook_type.has_destination());
                Self { next_attempt_on, ..self }.with_lease(Lease { until: now, again_on: now, ..lease })
            }
        })
    }

    /// When push retries. If the lease has put that off, the earlier time is forgotten, so the delay starts again.
    fn retry_without(self, lease: Lease, hook: &Hook, now: Timestamp) -> Option<Timestamp> {
        if self.next_attempt_on > Some(lease.again_on) {
            return self.next_attempt_on;
        }
        let tries = self.tries.unsigned_abs() as usize;
        let delay = hook.settings.format.retry.delays.iter().take(tries).next_back().map_or(0.0, |delay| delay.0);
        self.next_attempt_on.min(Some(now + Duration::from_secs_f64(delay)))
    }

    /// A replay waits for a running lease, so that the entity's later events wait too.
    pub fn replay_on(self, now: Timestamp) -> Timestamp {
        self.lease.filter(|_| self.is_leased(now)).map_or(now, |lease| lease.again_on)
    }

    /// A held delivery forgets when its retry is due. If that lies ahead, it gets the try back, and so the whole delay.
    fn held_before_its_retry(self, now: Timestamp) -> Self {
        let tries = if self.next_attempt_on > Some(now) { (self.tries - 1).max(0) } else { self.tries };
        Self { tries, ..self.held() }
    }

    /// Its due time keeps push away from it too, if the hook is enabled meanwhile.
    fn with_lease(self, lease: Lease) -> Self {
        let is_retrying = self.status == DeliveryStatus::Retrying;
        let next_attempt_on = self.next_attempt_on.max(Some(lease.again_on)).filter(|_| is_retrying);
        Self { lease: Some(lease), next_attempt_on, ..self }
    }
}

#[derive(Clone, Debug)]
pub struct LeasePlan {
    /// The plan is void once the hook has another revision, or another reach.
    pub revision: i64,
    pub reach: Reach,
    /// In the order of their ids.
    pub candidates: Vec<Waiting>,
    pub superseded: HashSet<EventId>,
    /// Up to here, the candidates include each event without a row, and each that others of them must wait for, unless
    /// that is in an entity's line.
    pub through: EventId,
}

/// What the store holds for a plan's candidates.
pub struct LeaseFacts {
    pub rows: HashMap<EventId, Delivery>,
    pub standing: Standing,
    /// Events that are gone, or that push may be sending on request.
    pub unavailable: HashSet<EventId>,
    pub now: Timestamp,
    /// Events expire by this time.
    pub surely_reached: Timestamp,
}

#[derive(Default)]
pub struct Decision {
    pub leased: Vec<EventId>,
    /// The new rows of the leased events, and of those that are held, superseded or expired.
    pub rows: Vec<(EventId, Delivery)>,
    pub position: EventId,
}

impl Decision {
    pub fn changes_nothing(&self, hook: &Hook) -> bool {
        self.rows.is_empty() && self.position == hook.state.position
    }
}

impl LeasePlan {
    pub fn new(hook: &Hook, reach: Reach, head: EventId) -> Self {
        Self { revision: hook.state.revision, reach, candidates: Vec::new(), superseded: HashSet::new(), through: head }
    }

    /// `through` is where these candidates end, if others like them follow.
    pub fn add(&mut self, candidates: Vec<Waiting>, through: Option<EventId>) {
        self.candidates.extend(candidates);
        self.candidates.sort_by_key(|candidate| candidate.event_id);
        self.candidates.dedup_by_key(|candidate| candidate.event_id);
        self.through = self.through.min(through.unwrap_or(EventId::MAX));
    }

    pub fn events(&self) -> impl Iterator<Item = &Event> {
        self.candidates.iter().flat_map(|candidate| &candidate.event)
    }

    /// A lease holds at most one event of an entity, or of an ordered hook. So workers need no care to keep the order.
    pub fn decide(&self, hook: &Hook, facts: &LeaseFacts, terms: LeaseTerms) -> Decision {
        let settings = &hook.settings;
        let now = facts.now;
        let keeps_lines = settings.order_by.is_some() && self.reach == Reach::All;
        let mut decision = Decision { position: self.through, ..Decision::default() };
        let mut entities_met = HashSet::new();
        let mut bytes = 0;
        for candidate in &self.candidates {
            let id = candidate.event_id;
            let is_full = decision.leased.len() >= terms.limit || bytes >= MAX_LEASE_BYTES;
            if is_full || (settings.has_order() && id > self.through) {
                decision.position = self.through.min(id - 1);
                break;
            }
            let Some(mut row) = self.row_of(candidate, hook, facts) else { continue };
            let Some(event) = candidate.event.as_ref().filter(|event| event.is_live(facts.surely_reached)) else {
                decision.rows.push((id, row.closed(DeliveryStatus::Failed)));
                continue;
            };
            let is_free = row.may_be_leased(now);
            if is_free && self.superseded.contains(&id) {
                decision.rows.push((id, row.closed(DeliveryStatus::Superseded)));
                continue;
            }
            let rejoins_line = keeps_lines && row.status == DeliveryStatus::Failed;
            if keeps_lines {
                row = Delivery { status: DeliveryStatus::Retrying, entity: Some(EntityKey::of(event)), ..row };
            }
            let line = row.line().filter(|_| keeps_lines);
            let is_behind =
                line.is_some_and(|entity| !entities_met.insert(entity)) || facts.standing.ahead_of(line, id).is_some();
            let changed = match row.lease {
                Some(lease) if !is_free => rejoins_line.then(|| row.with_lease(lease)),
                _ if is_behind => Some(row.held_before_its_retry(now)),
                _ => {
                    decision.leased.push(id);
                    bytes += event.body.len();
                    Some(row.leased(now + terms.duration, &settings.format.retry))
                }
            };
            decision.rows.extend(changed.map(|row| (id, row.due_by_expiry(event.expires_on, now))));
            if settings.ordered {
                decision.position = self.through.min(id);
                break;
            }
        }
        let may_move = self.reach == Reach::All && decision.position > hook.state.position;
        Decision { position: if may_move { decision.position } else { hook.state.position }, ..decision }
    }

    /// The candidate's delivery, unless that is out of reach by now.
    fn row_of(&self, candidate: &Waiting, hook: &Hook, facts: &LeaseFacts) -> Option<Delivery> {
        let id = candidate.event_id;
        let untried = (!candidate.has_row && id > hook.state.position).then(Delivery::default);
        let row = facts.rows.get(&id).copied().or(untried)?;
        (self.reach.covers(row) && !facts.unavailable.contains(&id)).then_some(row)
    }
}
