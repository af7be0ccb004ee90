//! The entities whose events wait behind one that keeps failing.

use crate::{
    model::{
        error::Result,
        ids::{DeliveryId, EventId, PublicId},
        time::Timestamp,
    },
    ops::auth::access::{Access, Read},
    store::{Db, HeldEntity},
};

/// An entity, with the event that holds it.
pub struct HeldView {
    pub org: String,
    pub entity: String,
    pub event_id: EventId,
    pub event_type: String,
    pub delivery: DeliveryId,
    pub attempt_count: i32,
    pub next_attempt_on: Option<Timestamp>,
    /// How many events wait behind it. Counting stops at 1,000.
    pub waiting: i64,
}

/// Those with the soonest retry.
pub async fn list(access: &Access<Read>, id: PublicId, limit: usize) -> Result<Vec<HeldView>> {
    let org = access.org().key;
    let view = move |HeldEntity { event, delivery, waiting }| HeldView {
        org: event.org_id().into(),
        entity: event.entity_text().unwrap_or_default(),
        event_id: event.id,
        event_type: event.type_name().into(),
        delivery: DeliveryId::of(id, event.id),
        attempt_count: delivery.attempt_count,
        next_attempt_on: delivery.next_attempt_on,
        waiting,
    };
    let read = move |db: &mut Db| {
        let hook = db.hook_of(org, id)?;
        Ok(db.held_entities(&hook, limit)?.into_iter().map(view).collect())
    };
    access.store.read(read).await
}
