//! Tracks one worker's use of its account's budget: what the worker may do now, and what it must wait for.

use std::{pin::Pin, time::Duration};

use crate::{
    budget::{Budget, LARGE_BYTES, REQUEST_BYTES, Reservation, Resource, Turn},
    destinations::Output,
    model::{event::Event, hook::Hook},
};

/// Makes a hook with many requests in flight stop before its account's limit, which leaves room for the account's other
/// hooks.
const HOOK_WEIGHT: usize = 4;
const OUTCOME_BYTES: usize = 256;
/// The approximate CPU time of sending one request.
const REQUEST_TIME: Duration = Duration::from_micros(40);
const NANOS_PER_BYTE_SENT: usize = 1;

type Queued = Pin<Box<dyn Future<Output = Turn>>>;

pub struct WorkerBudget {
    pub budget: Budget,
    turn: Option<Turn>,
    /// The resource that the worker last needed and did not get.
    wanted: Option<Resource>,
    /// The worker's place in the queue for that resource.
    queued: Option<(Resource, Queued)>,
    /// The reservation for the next request. It is kept while that request's event is reloaded.
    next_request: Option<Reservation>,
    in_flight: usize,
    unreported: Reservation,
    reported: Option<Reservation>,
}

/// The reservations of one attempt.
pub struct AttemptPermit {
    pub request: Reservation,
    /// If there is a turn, the request is built on a separate thread.
    pub turn: Option<Turn>,
}

impl WorkerBudget {
    pub fn new(budget: Budget, turn: Option<Turn>) -> Self {
        Self {
            unreported: budget.reserve(Resource::Requests, 0),
            budget,
            turn,
            wanted: None,
            queued: None,
            next_request: None,
            in_flight: 0,
            reported: None,
        }
    }

    /// Whether the worker has a turn with room in this resource. If not, `wait` waits for one.
    pub fn has_turn(&mut self, resource: Resource) -> bool {
        // One turn covers the few reads that lead up to a request.
        self.turn.take_if(|turn| turn.resource != resource && !self.budget.has_room(resource));
        if self.turn.is_none() && self.queued.is_none() {
            self.turn = self.budget.try_turn(resource);
        }
        self.wanted = self.turn.is_none().then_some(resource);
        self.turn.is_some()
    }

    pub fn is_in_turn(&self) -> bool {
        self.turn.is_some()
    }

    /// Whether a read from memory, which needs no turn, may go ahead.
    pub fn may_read_memory(&self) -> bool {
        self.queued.is_none() && self.budget.may_proceed(Resource::Events)
    }

    /// Ends the turn, so that a hook that scans much of the log lets other hooks run between its pages.
    pub fn end_turn(&mut self) {
        self.turn = None;
    }

    pub fn may_send(&mut self, output: &dyn Output, event: &Event) -> bool {
        if self.next_request.is_none() {
            // A further request needs more free room than the first. The worker wakes when a request in flight ends.
            let spare = self.budget.held(Resource::Requests) + HOOK_WEIGHT * self.in_flight;
            if self.in_flight > 0 && !self.budget.has_room_to_spare(Resource::Requests, spare) {
                return false;
            }
            if !self.budget.may_proceed(Resource::Requests) && !self.has_turn(Resource::Requests) {
                return false;
            }
            self.next_request = Some(self.budget.reserve(Resource::Requests, REQUEST_BYTES));
        }
        !is_heavy(output, event) || self.has_turn(Resource::Events)
    }

    /// Call it only after `may_send` has said yes.
    pub fn start_request(&mut self, hook: &Hook, output: &dyn Output, event: &Event) -> AttemptPermit {
        let mut request =
            self.next_request.take().unwrap_or_else(|| self.budget.reserve(Resource::Requests, REQUEST_BYTES));
        // The body is already counted with the events. A quarter of it is added for the buffers that it fills when
        // sent.
        request.add(event.body.len() / 4 + hook.encrypted_credentials.len());
        self.in_flight += request.amount();
        self.budget.spend(REQUEST_TIME + Duration::from_nanos((event.body.len() * NANOS_PER_BYTE_SENT) as u64));
        self.queued = None;
        AttemptPermit { request, turn: self.turn.take().filter(|_| is_heavy(output, event)) }
    }

    pub fn request_ended(&mut self, request: &Reservation, answer_bytes: usize) {
        self.in_flight -= request.amount();
        self.unreported.add(OUTCOME_BYTES + answer_bytes);
    }

    /// Counts a report's memory, unless it is being submitted again and so is counted already.
    pub fn reporting(&mut self) {
        if self.reported.is_none() {
            self.reported = Some(std::mem::replace(&mut self.unreported, self.budget.reserve(Resource::Requests, 0)));
        }
    }

    pub fn recorded(&mut self) {
        self.reported = None;
    }

    pub fn forget_want(&mut self) {
        self.wanted = None;
    }

    /// Gives back what the worker does not need while it waits, and joins or leaves the queue for a turn.
    pub fn prepare_to_wait(&mut self) {
        self.turn = None;
        self.queued.take_if(|(resource, _)| Some(*resource) != self.wanted);
        let Some(resource) = self.wanted else {
            self.next_request = None;
            return;
        };
        let budget = self.budget.clone();
        self.queued.get_or_insert_with(|| (resource, Box::pin(async move { budget.turn(resource).await })));
    }

    /// Completes when the worker gets the turn that it wants. If it wants none, this never completes.
    pub async fn wait(&mut self) {
        let Some((_, queued)) = &mut self.queued else { return std::future::pending().await };
        self.turn = Some(queued.await);
        self.queued = None;
    }
}

fn is_heavy(output: &dyn Output, event: &Event) -> bool {
    output.cost(event) >= LARGE_BYTES
}
