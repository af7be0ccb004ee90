//! What an account's busy hooks hold: their settings, the events that they have read, and their requests.

use std::{
    pin::Pin,
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, SemaphorePermit};

use super::{Budget, Counted, LARGE_BYTES, REQUEST_BYTES, Reservation, Resource, Turn};
use crate::model::event::Event;

/// Makes a hook with many requests in flight stop before its account's limit, which leaves room for the account's other
/// hooks.
const HOOK_WEIGHT: usize = 4;
const OUTCOME_BYTES: usize = 256;
/// Smaller settings are not counted.
const LARGE_SETTINGS_BYTES: usize = 8 << 10;
/// The approximate CPU time of sending one request.
const REQUEST_TIME: Duration = Duration::from_micros(40);
const NANOS_PER_BYTE_SENT: usize = 1;

impl Budget {
    /// Limits name lookups, because each keeps a thread until the resolver gives up, even after its request has.
    pub async fn lookup_permit(&self) -> Option<OwnedSemaphorePermit> {
        self.state.lookups.clone().acquire_owned().await.ok()
    }

    /// Limits how many of the account's hooks join one batch of claims or releases.
    pub async fn claim_permit(&self) -> Option<SemaphorePermit<'_>> {
        self.state.claims.acquire().await.ok()
    }

    /// Whether the account's hooks should hold no more events than they need.
    pub fn holds_many_events(&self) -> bool {
        self.is_short_of(Resource::Events)
    }

    /// Wraps a body that was made from an event, so that it counts for as long as it is alive.
    pub fn count_message(&self, body: Bytes) -> Bytes {
        if body.len() < LARGE_BYTES { body } else { self.count(Resource::Events, body) }
    }

    /// Counts a hook's events. If another hook of the account holds the same large event, they share one copy.
    pub fn count_events<'a>(&self, events: impl Iterator<Item = &'a mut Event>) {
        let (large, small): (Vec<_>, Vec<_>) = events.partition(|event| event.body.len() >= LARGE_BYTES);
        let together = Arc::new(self.reserve(Resource::Events, small.iter().map(|event| event.body.len()).sum()));
        for event in small {
            event.body = Bytes::from_owner(Counted { bytes: std::mem::take(&mut event.body), _held: together.clone() });
        }
        for event in large {
            let mut known = self.state.large_events.lock();
            // Another hook may hold it in another version.
            let is_same = |held: &Arc<Counted>| std::ptr::eq(&*held.bytes, &*event.body) || held.bytes == event.body;
            let shared = known.get(&event.id).and_then(Weak::upgrade).filter(is_same).unwrap_or_else(|| {
                known.retain(|_, other| other.strong_count() > 0);
                let _held = self.reserve(Resource::Events, event.body.len()).into();
                let first = Arc::new(Counted { bytes: event.body.clone(), _held });
                known.insert(event.id, Arc::downgrade(&first));
                first
            });
            event.body = Bytes::from_owner(Shared(shared));
        }
    }
}

struct Shared(Arc<Counted>);

impl AsRef<[u8]> for Shared {
    fn as_ref(&self) -> &[u8] {
        &self.0.bytes
    }
}

/// One busy hook's use of its account's budget. When a `may_…` method says no, `wait` waits until it is worth asking
/// again.
pub struct HookBudget {
    pub account: Budget,
    turn: Option<Turn>,
    /// The resource that the hook last needed and did not get.
    wanted: Option<Resource>,
    queued: Option<Queued>,
    settings: Option<Reservation>,
    /// The reservation for the next request. It is kept while that request's event is reloaded.
    next_request: Option<Reservation>,
    in_flight: usize,
    /// The outcomes that have come since a report was last recorded. The next report holds no more than as much again.
    outcomes: Option<Reservation>,
}

/// A place in the queue for a turn.
struct Queued {
    resource: Resource,
    turn: Pin<Box<dyn Future<Output = Turn>>>,
}

impl HookBudget {
    pub fn new(account: Budget) -> Self {
        Self {
            account,
            turn: None,
            wanted: None,
            queued: None,
            settings: None,
            next_request: None,
            in_flight: 0,
            outcomes: None,
        }
    }

    pub fn has_room_for_settings(&self, bytes: usize) -> bool {
        bytes < LARGE_SETTINGS_BYTES || self.account.may_proceed(Resource::Hooks)
    }

    pub async fn wait_for_turn(&mut self) {
        self.turn = Some(self.account.turn().await);
    }

    pub async fn wait_for_room_for_settings(&mut self) {
        self.end_turn();
        self.turn = Some(self.account.turn_for(Resource::Hooks).await);
    }

    pub fn count_settings(&mut self, bytes: usize) {
        self.settings = (bytes >= LARGE_SETTINGS_BYTES).then(|| self.account.reserve(Resource::Hooks, bytes));
    }

    pub fn has_large_settings(&self) -> bool {
        self.settings.is_some()
    }

    /// Whether another hook of the account is waiting for the memory that this one's settings take.
    pub fn should_make_way(&self) -> bool {
        self.has_large_settings() && self.account.has_waiters(Resource::Hooks)
    }

    /// A read from memory needs no turn.
    pub fn may_read_memory(&self) -> bool {
        self.queued.is_none() && self.account.may_proceed(Resource::Events)
    }

    pub fn may_read_database(&mut self, reads_events: bool) -> bool {
        self.has_turn(if reads_events { Resource::Events } else { Resource::Time })
    }

    /// `cost` is the work of building the request, in bytes that could be copied in the same time.
    pub fn may_send(&mut self, cost: usize) -> bool {
        if self.next_request.is_none() {
            // A further request needs more free room than the first. The worker wakes when a request in flight ends.
            let spare = self.account.held(Resource::Requests) + HOOK_WEIGHT * self.in_flight;
            if self.in_flight > 0 && !self.account.has_room_to_spare(Resource::Requests, spare) {
                return false;
            }
            if !self.account.may_proceed(Resource::Requests) && !self.has_turn(Resource::Requests) {
                return false;
            }
            self.next_request = Some(self.account.reserve(Resource::Requests, REQUEST_BYTES));
        }
        cost < LARGE_BYTES || self.has_turn(Resource::Events)
    }

    /// Call it only after `may_send` has said yes. Gives a turn as well if the request is to be built on another thread.
    pub fn start_request(
        &mut self,
        event_bytes: usize,
        cost: usize,
        header_bytes: usize,
    ) -> (Reservation, Option<Turn>) {
        let mut request =
            self.next_request.take().unwrap_or_else(|| self.account.reserve(Resource::Requests, REQUEST_BYTES));
        // The body is already counted with the events. A quarter of it is added for the buffers that it fills when
        // sent.
        request.add(event_bytes / 4 + header_bytes);
        self.in_flight += request.amount;
        self.account.spend(REQUEST_TIME + Duration::from_nanos((event_bytes * NANOS_PER_BYTE_SENT) as u64));
        self.queued = None;
        (request, self.turn.take().filter(|_| cost >= LARGE_BYTES))
    }

    pub fn request_ended(&mut self, request: &Reservation, events: usize, answer_bytes: usize) {
        self.in_flight -= request.amount;
        let outcomes = self.outcomes.get_or_insert_with(|| self.account.reserve(Resource::Requests, 0));
        outcomes.add(events * OUTCOME_BYTES + answer_bytes);
    }

    pub fn recorded(&mut self) {
        self.outcomes = None;
    }

    pub fn is_in_turn(&self) -> bool {
        self.turn.is_some()
    }

    /// Ends the turn, so that a hook that scans much of the log lets other hooks run between its pages.
    pub fn end_turn(&mut self) {
        self.turn = None;
    }

    pub fn forget_want(&mut self) {
        self.wanted = None;
    }

    /// Gives back what the hook does not need while it waits, and joins or leaves the queue for a turn. The future
    /// completes when the hook gets that turn, and never if it wants none.
    pub fn wait(&mut self) -> impl Future<Output = ()> {
        self.end_turn();
        self.queued.take_if(|queued| Some(queued.resource) != self.wanted);
        match self.wanted {
            None => self.next_request = None,
            Some(resource) if self.queued.is_none() => {
                let account = self.account.clone();
                self.queued =
                    Some(Queued { resource, turn: Box::pin(async move { account.turn_for(resource).await }) });
            }
            Some(_) => {}
        }
        async move {
            let Some(queued) = &mut self.queued else { return std::future::pending().await };
            self.turn = Some(queued.turn.as_mut().await);
            self.queued = None;
        }
    }

    /// Whether the hook has a turn with room in this resource.
    fn has_turn(&mut self, resource: Resource) -> bool {
        // One turn covers the few reads that lead up to a request.
        self.turn.take_if(|turn| turn.resource != resource && !self.account.has_room(resource));
        if self.turn.is_none() && self.queued.is_none() {
            self.turn = self.account.try_turn(resource);
        }
        self.wanted = self.turn.is_none().then_some(resource);
        self.turn.is_some()
    }
}
