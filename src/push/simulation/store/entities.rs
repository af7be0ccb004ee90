//! The model of `store/deliveries/entities.rs`.

use std::collections::HashSet;

use super::ModelStore;
use crate::model::{
    delivery::{
        Delivery, Waiting,
        entity::EntityKey,
        line::{Standing, followers},
    },
    event::Event,
    hook::Hook,
    ids::EventId,
    time::Timestamp,
};

impl ModelStore {
    fn line(&self, entity: EntityKey) -> impl Iterator<Item = EventId> {
        self.lines.range((entity, 0)..=(entity, EventId::MAX)).map(|(_, id)| *id)
    }

    pub(super) fn release(&mut self, entities: impl IntoIterator<Item = EntityKey>, now: Timestamp) {
        for entity in entities {
            let first = self.line(entity).next();
            if let Some(row) = first.and_then(|id| self.rows.get_mut(&id)) {
                row.next_attempt_on.get_or_insert(now);
            }
        }
    }

    pub(super) fn wrongly_labelled(&self, hook: &Hook) -> impl Iterator<Item = EventId> {
        self.retrying.iter().copied().filter(|id| self.rows[id].entity.is_some() != hook.settings.order_by.is_some())
    }

    /// Returns whether nothing was left to do.
    pub(super) fn relabel(&mut self, hook: &Hook, now: Timestamp) -> bool {
        let ids: Vec<EventId> = self.wrongly_labelled(hook).take(self.window).collect();
        for id in &ids {
            let event = &self.events[id];
            let row = self.rows[id];
            let entity = hook.settings.order_by.map(|_| EntityKey::of(event));
            let row = Delivery { entity, next_attempt_on: row.next_attempt_on.or(Some(now)), ..row };
            let line = self.write(*id, row.due_by_expiry(event.expires_on, now));
            self.release(line, now);
        }
        ids.is_empty()
    }

    pub fn standing(&self, hook: &Hook, events: &[Event], now: Timestamp) -> Standing {
        let entities = events.iter().filter_map(|event| EntityKey::of(event).if_any());
        let is_superseded = |event: &&Event| {
            let mut later = self.events.range(event.id + 1..).map(|(_, later)| later);
            let entity = (self.entity_of)(event.id);
            let is_alike = |later: &Event| {
                (self.entity_of)(later.id) == entity && later.org == event.org && later.type_name() == event.type_name()
            };
            hook.settings.latest_only
                && entity.is_some()
                && later.any(|later| is_alike(later) && later.is_live(now) && hook.matches(later))
        };
        Standing {
            first_in_line: entities.filter_map(|entity| Some((entity, self.line(entity).next()?))).collect(),
            superseded: events.iter().filter(is_superseded).map(|event| event.id).collect(),
        }
    }

    pub(super) fn followers(&self, due: &[Waiting], due_by: Timestamp, skip: &HashSet<EventId>) -> Vec<Waiting> {
        let mut ids = Vec::new();
        for (entity, row) in due.iter().filter_map(|row| Some((row.delivery.line()?, row))) {
            let line: Vec<_> = self.line(entity).take(self.window).map(|id| (id, self.rows[&id])).collect();
            ids.extend(followers(row.event_id, &line, due_by, skip).into_iter().map(|(id, _)| id));
        }
        ids.sort_unstable();
        self.rows_of(ids.iter())
    }

    pub(super) fn first_of_entity(&self, hook: &Hook, found: Waiting, position: EventId) -> Waiting {
        let entity = hook.settings.order_by.and(found.event.as_ref()).and_then(|event| EntityKey::of(event).if_any());
        let Some(entity) = entity else { return found };
        let is_untried = |event: &&Event| {
            !self.rows.contains_key(&event.id) && hook.matches(event) && EntityKey::of(event) == entity
        };
        let untried = self.events.range(position + 1..).map(|(_, event)| event).find(is_untried);
        let firsts = self.line(entity).take(1).map(|id| self.waiting(id)).chain(untried.cloned().map(Waiting::untried));
        firsts.min_by_key(|first| first.event_id).unwrap_or(found)
    }
}
