//! The backlog under `orderBy`: which of the events that were read may be sent, and which are held or superseded.
//!
//! An event waits in memory while its entity has a request in flight. It is held, as a row, once its entity has a line,
//! or when the window is full of such events. So the position moves on, and memory stays bounded however many wait.

use std::collections::{HashMap, HashSet};

use super::{Backlog, Choice};
use crate::model::{
    delivery::{AttemptReason, Delivery, DeliveryStatus, Waiting, line::Standing, report::DeliveryUpdate},
    ids::EventId,
};

impl Backlog {
    pub(super) fn judge_new_events(&mut self, read_after: EventId, standing: &Standing, is_latest_only: bool) {
        if is_latest_only {
            self.supersede_within_window();
        }
        let read = self.new.iter().filter(|waiting| waiting.event_id > read_after).cloned().collect();
        for waiting in self.without_superseded(read, standing) {
            if standing.holds(&waiting) {
                self.hold(waiting);
            }
        }
        if self.due.has_deferred {
            self.due.ask_again();
        }
    }

    /// Otherwise the events that come during a request would fill the window, and be held only to be superseded.
    fn supersede_within_window(&mut self) {
        let mut latest = HashMap::new();
        let mut superseded = Vec::new();
        for waiting in self.new.iter() {
            let Some(event) = &waiting.event else { continue };
            let Some(entity) = event.entity_text() else { continue };
            let earlier = latest.insert((event.org, entity, event.type_name()), (waiting, event.expires_on));
            superseded.extend(earlier.filter(|(_, end)| *end <= event.expires_on).map(|(earlier, _)| earlier.clone()));
        }
        superseded.into_iter().for_each(|waiting| self.supersede(waiting));
    }

    /// Returns what may be sent, oldest first. For each entity, that is the start of its line.
    pub(super) fn judge_due_retries(
        &mut self,
        mut due: Vec<Waiting>,
        followers: Vec<Waiting>,
        standing: &Standing,
    ) -> Vec<Waiting> {
        let follower_ids: HashSet<EventId> = followers.iter().map(|row| row.event_id).collect();
        due.retain(|row| !follower_ids.contains(&row.event_id));
        due.extend(followers);
        due.sort_by_key(|row| row.event_id);
        self.due.has_deferred = false;
        let mut sendable = Vec::new();
        for row in self.without_superseded(due, standing) {
            if standing.holds(&row) && !follower_ids.contains(&row.event_id) {
                self.hold(row);
            } else if self.is_clear_of_events_without_rows(&row) {
                sendable.push(row);
            } else {
                self.due.has_deferred = true;
            }
        }
        sendable
    }

    /// The store's line knows nothing of the events beyond the position.
    pub(super) fn is_clear_of_events_without_rows(&self, row: &Waiting) -> bool {
        let Some(entity) = row.delivery.line() else { return true };
        let mut earlier = self.new.iter().take_while(|new| new.event_id < row.event_id);
        row.event_id <= self.new.cursor()
            && !self.entities.holds(row)
            && earlier.all(|new| new.delivery.line() != Some(entity))
    }

    pub(super) fn without_superseded(&mut self, mut rows: Vec<Waiting>, standing: &Standing) -> Vec<Waiting> {
        for row in rows.extract_if(.., |row| standing.superseded.contains(&row.event_id)) {
            self.supersede(row);
        }
        rows.iter().for_each(|row| self.entities.found_latest(row));
        rows
    }

    /// Whether a later event may have been published since this one was read.
    pub fn may_be_superseded(&self, (waiting, reason): &Choice) -> bool {
        !matches!(reason, AttemptReason::Resend(_)) && self.entities.may_be_superseded(waiting)
    }

    /// Holds the events of a window that can neither be sent nor grow. Returns whether there were any.
    pub fn make_room_for_other_entities(&mut self) -> bool {
        let is_stuck = self.new.log_goes_on() && self.sendable_new().next().is_none() && self.new.is_full();
        if is_stuck {
            self.hold_new_events(|_| true);
        }
        is_stuck
    }

    /// Whether anything waits for an outcome to be recorded, since it is of the same entity.
    pub fn awaits_entity(&self) -> bool {
        self.due.has_deferred || self.new.iter().any(|waiting| self.entities.holds(waiting))
    }

    /// They are read again once the request's outcome is recorded.
    pub(super) fn drop_rows_behind_sent_events(&mut self) {
        let count = self.due.queue.len();
        self.due.queue.retain(|row| !self.entities.holds(row));
        self.due.has_deferred |= self.due.queue.len() < count;
        self.early.queue.retain(|row| !self.entities.holds(row));
    }

    /// Call this when a report is committed. That may have made held deliveries due, or started lines.
    pub(super) fn follow_lines(&mut self, updates: &[DeliveryUpdate]) {
        let mut first_in_line = HashMap::new();
        let mut has_changed_line = false;
        for (entity, update) in updates.iter().filter_map(|update| Some((update.changed_line()?, update))) {
            has_changed_line = true;
            if update.delivery.status == DeliveryStatus::Retrying {
                let first = first_in_line.entry(entity).or_insert(update.event_id);
                *first = update.event_id.min(*first);
            }
        }
        if has_changed_line || self.due.has_deferred {
            self.due.ask_again();
        }
        if !first_in_line.is_empty() {
            let standing = Standing { first_in_line, ..Standing::default() };
            self.hold_new_events(|waiting| standing.holds(waiting));
        }
    }

    fn hold_new_events(&mut self, is_behind: impl Fn(&Waiting) -> bool) {
        let behind: Vec<Waiting> = self.new.iter().filter(|waiting| is_behind(waiting)).cloned().collect();
        behind.into_iter().for_each(|waiting| self.hold(waiting));
    }

    /// This is never wrong: the commit makes the delivery due if nothing is ahead of it by then.
    fn hold(&mut self, waiting: Waiting) {
        self.entities.holding(&waiting);
        let held = waiting.delivery.held();
        self.set_aside(waiting, held);
    }

    fn supersede(&mut self, waiting: Waiting) {
        let superseded = waiting.delivery.closed(DeliveryStatus::Superseded);
        self.set_aside(waiting, superseded);
    }

    fn set_aside(&mut self, waiting: Waiting, delivery: Delivery) {
        let choice = (waiting, AttemptReason::Scheduled);
        self.take(&choice);
        self.unsent.push((choice.0, delivery));
    }
}
