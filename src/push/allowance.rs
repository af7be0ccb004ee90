//! One worker's dealings with its account's budget: what it may do now, and what it must wait for.

use std::{pin::Pin, time::Duration};

use crate::{
    budget::{Budget, Held, LARGE_BYTES, REQUEST_BYTES, Resource, Turn},
    destinations::Output,
    model::{event::Event, hook::Hook},
};

/// Makes a hook that has many requests in flight stop before its account does, which leaves room for its siblings.
const HOOK_WEIGHT: usize = 4;
const OUTCOME_BYTES: usize = 256;
/// About what a request costs the thread that sends it.
const REQUEST_TIME: Duration = Duration::from_micros(40);
const NANOS_PER_BYTE_SENT: usize = 1;

type Queued = Pin<Box<dyn Future<Output = Turn>>>;

pub struct Allowance {
    pub budget: Budget,
    turn: Option<Turn>,
    /// What the last thing that was refused lacked.
    wanted: Option<Resource>,
    /// The worker's place in the queue for it.
    queued: Option<(Resource, Queued)>,
    /// The next request's room, kept while its event is read again.
    next_request: Option<Held>,
    in_flight: usize,
    unreported: Held,
    reported: Option<Held>,
}

/// What one attempt holds.
pub struct Permit {
    pub request: Held,
    /// With it, the request is built on a thread of its own.
    pub turn: Option<Turn>,
}

impl Allowance {
    pub fn new(budget: Budget, turn: Option<Turn>) -> Self {
        Self {
            unreported: budget.hold(Resource::Requests, 0),
            budget,
            turn,
            wanted: None,
            queued: None,
            next_request: None,
            in_flight: 0,
            reported: None,
        }
    }

    /// Whether the worker has a turn, with room in this resource. If not, `wait` waits for one.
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

    /// A hook that scans a long stretch of the log lets others in between its pages.
    pub fn end_turn(&mut self) {
        self.turn = None;
    }

    pub fn may_send(&mut self, output: &dyn Output, event: &Event) -> bool {
        if self.next_request.is_none() {
            // Further requests need more to be free than a first one. The end of one in flight wakes the worker.
            let spare = self.budget.held(Resource::Requests) + HOOK_WEIGHT * self.in_flight;
            if self.in_flight > 0 && !self.budget.has_room_to_spare(Resource::Requests, spare) {
                return false;
            }
            if !self.budget.may_proceed(Resource::Requests) && !self.has_turn(Resource::Requests) {
                return false;
            }
            self.next_request = Some(self.budget.hold(Resource::Requests, REQUEST_BYTES));
        }
        !is_heavy(output, event) || self.has_turn(Resource::Events)
    }

    /// Call it only after `may_send` has said yes.
    pub fn start_request(&mut self, hook: &Hook, output: &dyn Output, event: &Event) -> Permit {
        let mut request =
            self.next_request.take().unwrap_or_else(|| self.budget.hold(Resource::Requests, REQUEST_BYTES));
        // The body is counted with the events; a part of it stands for the buffers that it fills on its way.
        request.add(event.body.len() / 4 + hook.sealed.len());
        self.in_flight += request.amount();
        self.budget.spend(REQUEST_TIME + Duration::from_nanos((event.body.len() * NANOS_PER_BYTE_SENT) as u64));
        self.queued = None;
        Permit { request, turn: self.turn.take().filter(|_| is_heavy(output, event)) }
    }

    pub fn request_ended(&mut self, request: &Held, answer_bytes: usize) {
        self.in_flight -= request.amount();
        self.unreported.add(OUTCOME_BYTES + answer_bytes);
    }

    /// A report that is submitted again is counted already.
    pub fn reporting(&mut self) {
        if self.reported.is_none() {
            self.reported = Some(std::mem::replace(&mut self.unreported, self.budget.hold(Resource::Requests, 0)));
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

    /// Ends when the wanted turn has come; never, if none is wanted.
    pub async fn wait(&mut self) {
        let Some((_, queued)) = &mut self.queued else { return std::future::pending().await };
        self.turn = Some(queued.await);
        self.queued = None;
    }
}

fn is_heavy(output: &dyn Output, event: &Event) -> bool {
    output.cost(event) >= LARGE_BYTES
}
