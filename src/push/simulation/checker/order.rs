//! The promises of `ordered`, `orderBy`, `latestOnly` and leases. An event's entity follows from its id, so these checks
//! rely on no label.

use super::Checker;
use crate::{
    model::{delivery::DeliveryStatus, ids::EventId, time::Timestamp},
    push::simulation::{
        store::ModelStore,
        verdict::{CheckResult, ensure},
    },
};

/// Whether the hook's settings make one of these events wait for the other.
fn share_order(store: &ModelStore, one: EventId, other: EventId) -> bool {
    let settings = &store.hook.settings;
    settings.ordered || (settings.order_by.is_some() && store.share_entity(one, other))
}

impl Checker {
    fn is_live(&self, store: &ModelStore, id: EventId) -> bool {
        store.events.get(&id).is_some_and(|event| event.is_live(self.latest_time))
    }

    pub(super) fn is_leased(&self, id: EventId) -> bool {
        self.leases.get(&id).is_some_and(|until| *until > self.latest_time)
    }

    /// The live events that must be dealt with before this one.
    fn waiting_before(&self, store: &ModelStore, id: EventId) -> impl Iterator<Item = EventId> {
        let settings = &store.hook.settings;
        let retrying = store.retrying.range(..id).filter(|other| !(settings.ordered && store.rows[other].replayed));
        let beyond = store.selected.range(store.hook.state.position + 1..).take_while(move |other| **other < id);
        let untried = beyond.filter(|other| !store.rows.contains_key(other));
        retrying.chain(untried).copied().filter(move |other| {
            let is_skipped = || settings.latest_only && store.successors(*other).next().is_some();
            share_order(store, id, *other) && self.is_live(store, *other) && !is_skipped()
        })
    }

    pub(super) fn check_order(&self, id: EventId, batch: &[EventId], store: &ModelStore) -> CheckResult {
        let settings = &store.hook.settings;
        if !settings.has_order() {
            return Ok(());
        }
        let promise = |holds, fault: &str| ensure(holds, || format!("event {id} was sent {fault}"));
        let mut unrecorded = self.life.in_flight.iter().chain(&self.life.unrecorded);
        let is_alone = !unrecorded.any(|(other, is_in_order)| *is_in_order && share_order(store, id, *other));
        promise(is_alone, "before the one before it was recorded")?;
        promise(self.waiting_before(store, id).all(|other| batch.contains(&other)), "out of order")?;
        let is_known = |later: &EventId| {
            let was_sent = self.taken_at.contains_key(later) || self.life.in_flight.contains_key(later);
            (was_sent || *later <= self.life.head_at_waking) && self.is_live(store, *later)
        };
        promise(
            !settings.latest_only || !store.successors(id).any(|later| is_known(&later)),
            "although a later one replaces it",
        )
    }

    /// Called after a lease is granted. `failed` are the deliveries that had failed when it was asked for.
    pub fn leased(&mut self, ids: &[EventId], failed: &[EventId], until: Timestamp, store: &ModelStore) -> CheckResult {
        for &id in ids {
            let promise = |holds, fault: &str| ensure(holds, || format!("event {id} was leased {fault}"));
            let is_failed = |id: &EventId| store.rows.get(id).is_some_and(|row| row.status == DeliveryStatus::Failed);
            promise(!self.is_leased(id), "twice at once")?;
            promise(!self.life.in_flight.contains_key(&id), "while it was pushed")?;
            promise(!self.life.unrecorded.contains_key(&id), "although the receiver had taken it")?;
            promise(!self.acknowledged.contains(&id), "after it was acknowledged")?;
            promise(is_failed(&id) || !store.hook.pushes(), "although push had not given it up")?;
            promise(
                !ids.iter().any(|other| *other != id && share_order(store, id, *other)),
                "along with one that it must follow",
            )?;
            let is_undelivered = |other: &EventId| is_failed(other) && !store.rows[other].was_settled;
            let mut failed_before = failed.iter().filter(|other| **other < id && is_undelivered(other));
            let has_failed_before =
                failed_before.any(|other| share_order(store, id, *other) && self.is_live(store, *other));
            let may_pass_failed = store.hook.settings.latest_only || !store.resends.is_empty();
            promise(!has_failed_before || may_pass_failed, "before an earlier one that push had given up")?;
            promise(store.hook.pushes() || self.waiting_before(store, id).next().is_none(), "out of order")?;
        }
        self.renewed(ids, until);
        Ok(())
    }

    pub fn leases_changed(&self, asked: &[EventId], changed: &[EventId], store: &ModelStore) -> CheckResult {
        let is_open = |id: &EventId| store.rows.get(id).is_some_and(|row| row.status.is_undelivered());
        let ignored = asked.iter().find(|id| self.is_leased(**id) && is_open(id) && !changed.contains(id));
        ensure(ignored.is_none(), || format!("the running lease of event {ignored:?} could not be changed"))
    }

    pub fn released(&mut self, ids: &[EventId]) {
        self.leases.retain(|id, _| !ids.contains(id));
    }

    pub fn renewed(&mut self, ids: &[EventId], until: Timestamp) {
        for id in ids {
            let end = self.leases.entry(*id).or_default();
            *end = until.max(*end);
        }
    }
}
