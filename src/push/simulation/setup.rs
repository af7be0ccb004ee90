//! What the scenarios start from.

use std::time::Duration;

use rand::{SeedableRng, rngs::SmallRng};

use super::{
    receiver::{Behaviour, Receiver},
    store::ModelStore,
    world::World,
};
use crate::model::{
    hook::{Hook, HookState, HookType, Settings},
    ids::{EventId, HookKey, LogKey, OrgKey, PublicId},
    time::Timestamp,
};

pub const SECOND: Duration = Duration::from_secs(1);
pub const DEFAULT_FAIL_AFTER: Duration = Duration::from_hours(20);

/// Ways to give events their entities: all the same, a few with some events left out, or many with three events each.
pub const ENTITIES: [fn(EventId) -> Option<i64>; 3] =
    [|_| Some(1), |id| (id % 7 != 0).then_some(id % 3), |id| Some(id / 3)];

/// A world with one hook, which has default settings and sends every event type to this receiver.
pub fn world(seed: u64, receiver: Receiver, window: usize, fail_after: Duration) -> World {
    let hook = Hook {
        key: HookKey(2),
        id: PublicId([7; 16]),
        org: OrgKey(1),
        log: LogKey(1),
        hook_type: HookType::Webhook,
        start_after: 0,
        created_on: Timestamp(0),
        settings: Settings {
            destination: Some("first".into()),
            event_types: vec!["*".parse().unwrap()],
            include_suborgs: true,
            ..Settings::default()
        },
        earlier_selections: Default::default(),
        encrypted_credentials: Vec::new(),
        state: HookState::default(),
    };
    let mut world = World::new(SmallRng::seed_from_u64(seed), ModelStore::new(hook, window), fail_after);
    world.receivers.insert("first".into(), receiver);
    world
}

pub fn healthy() -> Receiver {
    Receiver::new(Behaviour::Healthy, Duration::from_millis(20))
}
