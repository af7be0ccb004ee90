//! Typed identifiers. The integer keys are internal and never reused.

use std::str::FromStr;

use derive_more::Display;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use uuid::Uuid;

/// An event's position in its log.
pub type EventId = i64;

/// Ids stay below this, so that JavaScript reads them exactly.
pub const EVENT_ID_LIMIT: EventId = 1 << 53;

/// The event ids above `above`, up to and including `through`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IdRange {
    pub above: EventId,
    pub through: EventId,
}

impl IdRange {
    pub const ALL: Self = Self { above: 0, through: EVENT_ID_LIMIT };

    pub fn only(id: EventId) -> Self {
        Self { above: id - 1, through: id }
    }

    pub fn contains(self, id: EventId) -> bool {
        self.above < id && id <= self.through
    }

    pub fn non_empty(self) -> Option<Self> {
        (self.above < self.through).then_some(self)
    }

    /// The smallest range that holds both.
    pub fn joined(self, other: Option<Self>) -> Self {
        let other = other.unwrap_or(self);
        Self { above: self.above.min(other.above), through: self.through.max(other.through) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct OrgKey(pub i64);

/// A log has the same key as its top-level org.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LogKey(pub i64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct HookKey(pub i64);

/// One run of one server on a shared database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NodeKey(pub i64);

/// The public id of a hook or key: 32 hex digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Display)]
#[display("{}", hex::encode(_0))]
pub struct PublicId(pub [u8; 16]);

impl PublicId {
    pub fn random() -> Self {
        Self(rand::random())
    }
}

impl FromStr for PublicId {
    type Err = hex::FromHexError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        hex::FromHex::from_hex(text).map(Self)
    }
}

/// A version 8 UUID, made of the start of the hook's id and the event's id. Because it is computed, it stays the same
/// after a crash that left no row, and its row can be found without an index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeliveryId(pub Uuid);

impl DeliveryId {
    pub fn of(hook: PublicId, event: EventId) -> Self {
        let mut bytes = hook.0;
        bytes[9..].copy_from_slice(&event.to_be_bytes()[1..]);
        Self(uuid::Builder::from_custom_bytes(bytes).into_uuid())
    }

    /// Names a request with these events. For one event it is that delivery's id, with batches or without.
    pub fn of_batch(hook: PublicId, events: &[EventId]) -> Self {
        if let [only] = events {
            return Self::of(hook, *only);
        }
        let mut hash = Sha256::new_with_prefix(hook.0);
        events.iter().for_each(|id| hash.update(id.to_be_bytes()));
        let digest = hash.finalize();
        Self(uuid::Builder::from_custom_bytes(std::array::from_fn(|index| digest[index])).into_uuid())
    }

    pub fn random() -> Self {
        Self(uuid::Builder::from_random_bytes(rand::random()).into_uuid())
    }

    pub fn event(self) -> EventId {
        (self.0.as_u128() & ((1 << 56) - 1)) as EventId
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::model::seeded())]

        #[test]
        fn a_delivery_id_gives_its_event_back(hook: [u8; 16], event in 0..EVENT_ID_LIMIT) {
            let id = DeliveryId::of(PublicId(hook), event);
            prop_assert_eq!(id.event(), event);
            prop_assert_eq!(id.0.get_version_num(), 8);
        }
    }
}
