//! Keeping each entity's events in order.
//!
//! Under `orderBy`, every retrying delivery is labelled with its entity, and those of one entity form its *line*. One
//! that waits behind another is *held*: it has no due time, so nothing reads it. Whatever changes a line gives its
//! first delivery a due time in the same commit.

use std::collections::{HashMap, HashSet};

use super::{Delivery, Waiting, entity::EntityKey};
use crate::model::{ids::EventId, time::Timestamp};

/// What the store knows about the other events of some events' entities.
#[derive(Clone, Debug, Default)]
pub struct Standing {
    /// The first delivery in each entity's line.
    pub first_in_line: HashMap<EntityKey, EventId>,
    /// Under `latestOnly`, those of the events that a later one replaces.
    pub superseded: HashSet<EventId>,
}

impl Standing {
    /// The delivery that this event must wait for.
    pub fn ahead_of(&self, entity: Option<EntityKey>, event: EventId) -> Option<EventId> {
        self.first_in_line.get(&entity?).copied().filter(|first| *first < event)
    }

    pub fn holds(&self, waiting: &Waiting) -> bool {
        self.ahead_of(waiting.delivery.line(), waiting.event_id).is_some()
    }
}

/// The deliveries that may go along with `first`, given the start of its entity's line.
pub fn followers(
    first: EventId,
    line: &[(EventId, Delivery)],
    due_by: Timestamp,
    skip: &HashSet<EventId>,
) -> Vec<(EventId, Delivery)> {
    let is_ready = |(id, row): &(EventId, Delivery)| row.next_attempt_on <= Some(due_by) && !skip.contains(id);
    match line {
        [(id, _), rest @ ..] if *id == first => rest.iter().copied().take_while(is_ready).collect(),
        _ => Vec::new(),
    }
}
