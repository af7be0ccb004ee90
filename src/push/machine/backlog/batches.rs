//! Which deliveries share a request. They all come from one queue, so retries never spoil a batch of new events.

use super::{Backlog, Choice, is_in_ordered_queue, size_in_batch};
use crate::model::{
    delivery::{AttemptReason, Waiting},
    event::Event,
    hook::Settings,
    ids::EventId,
    time::Timestamp,
};

impl Backlog {
    /// The request that starts with this delivery. Events expire by `surely_reached`.
    pub fn request_with(
        &self,
        first: Choice,
        settings: &Settings,
        now: Timestamp,
        surely_reached: Timestamp,
    ) -> Vec<Choice> {
        if self.request_size.events == 1 || matches!(first.1, AttemptReason::Probe | AttemptReason::Resend(_)) {
            return vec![first];
        }
        let own_limit = |waiting: &Waiting| waiting.delivery.batch_limit.map_or(usize::MAX, usize::from);
        let is_ready = |event: &Event| event.is_live(surely_reached) && !event.is_body_dropped();
        let first_id = first.0.event_id;
        let following = self.queue_of(&first, settings).skip_while(|other| other.event_id <= first_id);
        let mut limit = self.request_size.events.min(own_limit(&first.0));
        let mut bytes = size_in_batch(first.0.bytes());
        let mut request = vec![first];
        // It ends at the first that cannot join, so that none overtakes another.
        for waiting in following {
            limit = limit.min(own_limit(waiting));
            bytes += size_in_batch(waiting.bytes());
            let fits = request.len() < limit && bytes <= self.request_size.bytes;
            let may_join =
                fits && waiting.event.as_ref().is_some_and(is_ready) && !self.busy.contains(&waiting.event_id);
            match may_join.then(|| self.due_or_early(waiting.clone(), now)).flatten() {
                Some(choice) => request.push(choice),
                None => break,
            }
        }
        request
    }

    fn queue_of(&self, first: &Choice, settings: &Settings) -> Box<dyn Iterator<Item = &Waiting> + '_> {
        let is_in_order = settings.ordered && is_in_ordered_queue(first);
        if !first.0.has_row {
            let first_row = self.ordered_queue.head().filter(|_| is_in_order).map_or(EventId::MAX, |row| row.event_id);
            Box::new(self.sendable_new().take_while(move |new| new.event_id < first_row))
        } else if is_in_order {
            let position = self.new.position();
            Box::new(self.ordered_queue.iter().take_while(move |row| row.event_id <= position))
        } else if self.due.queue.is_empty() {
            Box::new(self.early.queue.iter())
        } else {
            Box::new(self.due.queue.iter())
        }
    }

    pub(super) fn fills_a_request<'a>(&self, waiting: impl Iterator<Item = &'a Waiting>) -> bool {
        let mut bytes = 0;
        waiting.zip(1..).any(|(waiting, count)| {
            bytes += size_in_batch(waiting.bytes());
            count >= self.request_size.events || bytes >= self.request_size.bytes
        })
    }

    /// Until when the new events wait for their batch to fill, if they do.
    pub fn batch_leaves_on(&self, settings: &Settings, now: Timestamp) -> Option<Timestamp> {
        let max_wait = settings.batch?.max_wait();
        let created_on = self.sendable_new().next()?.event.as_ref()?.created_on()?;
        // An event from far in the future shows that the clock has stepped back.
        let is_waiting = now < created_on + max_wait && created_on < now + max_wait;
        (is_waiting && self.has_room_for_new_events()).then_some(created_on + max_wait)
    }
}
