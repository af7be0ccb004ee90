//! The model of `store/deliveries/leases.rs`.

use std::collections::HashSet;

use super::ModelStore;
use crate::model::{
    delivery::{
        DeliveryStatus, Waiting,
        entity::EntityKey,
        lease::{LeaseChange, LeaseFacts, LeasePlan, LeaseTerms, Reach},
    },
    event::Event,
    ids::EventId,
    time::Timestamp,
};

impl ModelStore {
    pub fn plan_lease(&self, now: Timestamp) -> LeasePlan {
        let hook = &self.hook;
        let reach = Reach::of(hook, false);
        let mut plan = LeasePlan::new(hook, reach, self.head);
        let mut add = |ids: Vec<EventId>, holds_later_events: bool| {
            let through = ids.get(self.window - 1).copied().filter(|_| holds_later_events);
            let waiting = |id| Waiting { has_row: self.rows.contains_key(&id), ..self.waiting(id) };
            plan.add(ids.into_iter().take(self.window).map(waiting).collect(), through);
        };
        if reach == Reach::All {
            let is_undelivered = |event: &&Event| {
                self.rows.get(&event.id).map_or_else(|| hook.matches(event), |row| row.is_undelivered())
            };
            let beyond = self.events.range(hook.state.position + 1..).map(|(_, event)| event);
            add(beyond.filter(is_undelivered).map(|event| event.id).collect(), true);
        }
        add(self.given_up(reach, now), hook.settings.has_order());
        if reach == Reach::All && hook.settings.ordered {
            add(self.retrying.iter().copied().collect(), true);
        } else if reach == Reach::All {
            let is_due = |id: &EventId| self.rows[id].next_attempt_on <= Some(now);
            let is_given_over = |id: &EventId| hook.hook_type.has_destination() && self.rows[id].may_be_leased(now);
            let mut waiting: Vec<EventId> =
                self.scheduled().copied().filter(|id| is_due(id) || is_given_over(id)).collect();
            waiting.sort_by_key(|id| self.rows[id].next_attempt_on);
            add(waiting, false);
        }
        plan.superseded = self.standing(hook, &plan.events().cloned().collect::<Vec<_>>(), now).superseded;
        plan
    }

    fn given_up(&self, reach: Reach, now: Timestamp) -> Vec<EventId> {
        let settings = &self.hook.settings;
        let takes_all = settings.ordered || (settings.order_by.is_some() && reach == Reach::All);
        let mut entities = HashSet::new();
        let mut is_first =
            |event| settings.order_by.and(EntityKey::of(event).if_any()).is_none_or(|key| entities.insert(key));
        let failed = self.rows.iter().filter(|(id, row)| {
            row.status == DeliveryStatus::Failed && !row.was_settled && self.events[id].is_live(now)
        });
        failed
            .filter(|(id, row)| takes_all || (is_first(&self.events[id]) && row.may_be_leased(now)))
            .map(|(id, _)| *id)
            .collect()
    }

    /// Returns the leased events, and whether anything has changed.
    pub fn grant_lease(
        &mut self,
        plan: &LeasePlan,
        terms: LeaseTerms,
        has_worker: bool,
        now: Timestamp,
    ) -> (Vec<EventId>, bool) {
        let hook = self.hook.clone();
        let reach = if plan.reach == Reach::All { Reach::of(&hook, has_worker) } else { Reach::of(&hook, false) };
        if plan.revision != hook.state.revision || plan.reach != reach {
            return (Vec::new(), false);
        }
        if reach == Reach::All && !self.relabel(&hook, now) {
            return (Vec::new(), true);
        }
        let ids = || plan.candidates.iter().map(|candidate| candidate.event_id);
        let is_requested = |id: &EventId| reach == Reach::GivenUp && self.resends.values().any(|event| event == id);
        let facts = LeaseFacts {
            rows: ids().filter_map(|id| Some((id, *self.rows.get(&id)?))).collect(),
            standing: self.standing(&hook, &plan.events().cloned().collect::<Vec<_>>(), now),
            unavailable: ids().filter(|id| !self.events.contains_key(id) || is_requested(id)).collect(),
            now,
            surely_reached: now,
        };
        let decision = plan.decide(&hook, &facts, terms);
        for (id, row) in &decision.rows {
            self.write(*id, *row);
        }
        self.release(decision.rows.iter().filter_map(|(_, row)| row.line()), now);
        self.resends.retain(|_, event| !decision.leased.contains(event));
        self.hook.state.position = decision.position;
        let has_changed = !decision.changes_nothing(&hook);
        (decision.leased, has_changed)
    }

    /// Returns the events whose leases were changed.
    pub fn change_leases(&mut self, ids: &[EventId], change: LeaseChange, now: Timestamp) -> Vec<EventId> {
        let changed: Vec<_> = ids
            .iter()
            .filter_map(|id| Some((*id, self.rows.get(id)?.with_changed_lease(change, &self.hook, now)?)))
            .collect();
        for (id, row) in &changed {
            self.write(*id, row.due_by_expiry(self.events[id].expires_on, now));
        }
        changed.into_iter().map(|(id, _)| id).collect()
    }
}
