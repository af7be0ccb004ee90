//! What `orderBy` and `latestOnly` need to know beyond the store's lines, which lack all that is not yet recorded.

use std::collections::{BTreeSet, HashSet};

use crate::model::{
    delivery::{Delivery, Waiting, entity::EntityKey},
    hook::Settings,
    ids::EventId,
};

pub fn labelled(mut waiting: Waiting, settings: &Settings) -> Waiting {
    let entity = |_| waiting.event.as_ref().map(EntityKey::of).or(waiting.delivery.entity);
    waiting.delivery.entity = settings.order_by.and_then(entity);
    waiting
}

#[derive(Default)]
pub struct Entities {
    /// Events that were sent, until their outcome is recorded. So a crash repeats only an entity's last request.
    sent: BTreeSet<(EntityKey, EventId)>,
    /// Events that are held, until their rows are recorded.
    held: BTreeSet<(EntityKey, EventId)>,
    /// Waiting events that were found to be their entity's latest, when the log had reached at least `latest_at`.
    latest: HashSet<EventId>,
    latest_at: EventId,
}

impl Entities {
    /// Whether an event that is not yet recorded must go before this one.
    pub fn holds(&self, waiting: &Waiting) -> bool {
        let Some(entity) = waiting.delivery.line() else { return false };
        self.sent.range((entity, 0)..=(entity, EventId::MAX)).next().is_some()
            || self.held.range((entity, 0)..(entity, waiting.event_id)).next().is_some()
    }

    pub fn sending(&mut self, waiting: &Waiting) {
        self.sent.extend(waiting.delivery.line().map(|entity| (entity, waiting.event_id)));
    }

    pub fn holding(&mut self, waiting: &Waiting) {
        self.held.extend(waiting.delivery.line().map(|entity| (entity, waiting.event_id)));
    }

    pub fn release(&mut self, id: EventId, delivery: Delivery) {
        if let Some(entity) = delivery.line() {
            self.sent.remove(&(entity, id));
            self.held.remove(&(entity, id));
            self.latest.remove(&id);
        }
    }

    pub fn found_latest(&mut self, waiting: &Waiting) {
        self.latest.extend(waiting.delivery.line().map(|_| waiting.event_id));
    }

    pub fn may_be_superseded(&self, waiting: &Waiting) -> bool {
        waiting.delivery.line().is_some() && !self.latest.contains(&waiting.event_id)
    }

    pub fn log_reached(&mut self, newest: EventId) {
        if newest > self.latest_at {
            self.latest_at = newest;
            self.forget_latest();
        }
    }

    pub fn forget_latest(&mut self) {
        self.latest.clear();
    }
}
