//! The label by which a delivery is known to belong to an entity.

use sha2::{Digest, Sha256};

use crate::model::{event::Event, ids::OrgKey};

/// A digest of an org and an `entityId`. Two entities with the same key would only wait for each other needlessly.
// The database stores these, so the digest must not change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct EntityKey(pub i64);

impl EntityKey {
    /// The label of an event without an entity. Every other key is positive.
    pub const NONE: Self = Self(0);

    pub fn new(org: OrgKey, entity: Option<&str>) -> Self {
        let Some(entity) = entity else { return Self::NONE };
        let digest = Sha256::new().chain_update(org.0.to_be_bytes()).chain_update(entity).finalize();
        let start = digest.iter().take(size_of::<i64>()).fold(0, |key, byte| key << 8 | i64::from(*byte));
        Self((start & i64::MAX).max(1))
    }

    pub fn of(event: &Event) -> Self {
        Self::new(event.org, event.entity_text().as_deref())
    }

    pub fn if_any(self) -> Option<Self> {
        (self != Self::NONE).then_some(self)
    }
}
