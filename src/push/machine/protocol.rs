//! What passes between the machine and its driver.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use crate::model::{
    delivery::{
        Attempt, AttemptReason, DeliveryStatus, ReplayStep, Resend, Waiting,
        outcome::{Answer, Outcome},
        report::Report,
    },
    event::{
        Event,
        page::{Page, Span},
    },
    hook::StoredHook,
    ids::{EventId, IdRange},
    time::Timestamp,
};

/// One moment on both clocks. Stored values use `time`. Pacing and waiting use `instant`, which never jumps.
#[derive(Clone, Copy)]
pub struct Now {
    pub time: Timestamp,
    /// Events expire by this. It is behind `time` while a step of the clock is doubted.
    pub surely_reached: Timestamp,
    pub instant: Instant,
}

impl Now {
    pub fn instant_of(self, time: Timestamp) -> Instant {
        const FURTHEST: Duration = Duration::from_secs(86_400);
        self.instant + time.since(self.time).min(FURTHEST)
    }
}

/// What the driver is to do next.
pub enum Action {
    /// Run the query, and call `loaded` or `load_failed` before any other input. If it is skipped, it is returned again
    /// later.
    Load(Query),
    /// Send the request, and call `attempt_ended` when it ends.
    Send(Request),
    /// Record the report, and call `recorded` when that ends. Only one report is under way at a time.
    Record(Box<Report>),
    /// Something to log, or to count in the metrics.
    Note(Note),
    /// There is nothing to do until the next input.
    Wait(Wait),
    /// Nothing is in flight or unrecorded, and this machine sends no more.
    Stop,
}

pub struct Wait {
    pub until: Option<Instant>,
    /// An event beyond this id is worth waking for.
    pub event_beyond: Option<EventId>,
    /// Work is held up until the report that is under way is recorded.
    pub needs_receipt: bool,
    /// The machine may be dropped. A new one must then be started for a new event, a change, or at `due_on`.
    pub is_idle: bool,
}

#[derive(Debug, PartialEq)]
pub enum Note {
    Attempted { outcome: Outcome, status: DeliveryStatus, duration: Duration },
    ProbeFailed,
    Paused,
    Resumed,
    HookFailed,
}

/// One attempt for each of these events, in the order of their ids. Only a batch has more than one.
pub struct Request {
    pub jobs: Vec<Job>,
    /// Changes when the hook's health is reset, for example by a new destination.
    pub(super) generation: u32,
}

impl Request {
    pub fn events(&self) -> impl Iterator<Item = &Event> {
        self.jobs.iter().map(|job| &job.event)
    }

    pub fn first(&self) -> &Job {
        &self.jobs[0]
    }

    pub fn last(&self) -> &Job {
        &self.jobs[self.jobs.len() - 1]
    }
}

/// One attempt to make.
#[derive(Clone)]
pub struct Job {
    pub event: Event,
    /// The delivery. Its `event` has been moved to the field above.
    pub waiting: Waiting,
    pub reason: AttemptReason,
}

impl Job {
    pub fn attempt_number(&self) -> i32 {
        self.waiting.delivery.attempt_count.saturating_add(1)
    }
}

/// A request's result.
pub struct AttemptResult {
    pub request: Request,
    pub answer: Answer,
    pub attempt: Attempt,
    /// A random number from -1 to 1, which varies the delay before the next retry.
    pub jitter: f64,
    /// The attempt failed for a reason on this node, such as a lack of file descriptors.
    pub was_own_trouble: bool,
}

/// Each query is answered by the `Loaded` variant of the same name. `skip` holds the events that are in flight or not
/// yet recorded.
#[derive(Debug)]
pub enum Query {
    Hook,
    /// The matching events after an id that have no row.
    NewEvents {
        after: EventId,
        last_row: EventId,
        max: usize,
    },
    /// Retrying deliveries that are due, the longest due first.
    DueRetries {
        due_by: Timestamp,
        only_replayed: bool,
        /// Also read the deliveries that wait right behind them in their entities' lines.
        with_followers: bool,
        skip: HashSet<EventId>,
    },
    /// The oldest retrying deliveries that were not replayed. An ordered hook sends them one at a time.
    OrderedQueue,
    /// The oldest retrying deliveries in a range, due or not, that are neither held nor leased.
    EarlyRetries {
        range: IdRange,
    },
    /// The oldest requests to send a delivery again.
    Resends {
        skip: HashSet<EventId>,
    },
    /// Makes the next part of the oldest replay due. This and `Relabel` are the only queries that write.
    ReplayStep {
        skip: HashSet<EventId>,
    },
    /// Labels some retrying deliveries with their entities, or without `orderBy` takes some out of their lines.
    Relabel,
    /// Reads only the standing of these events, which are about to be sent.
    Standing(Vec<Waiting>),
    /// The first event in a span that has a retry scheduled and is not leased, or that lies beyond `position` and has
    /// had no attempt.
    Probe {
        span: Span,
        position: EventId,
        skip: HashSet<EventId>,
    },
}

pub enum Loaded {
    /// `None` if the hook is gone, or no longer this node's.
    Hook(Option<Box<StoredHook>>),
    NewEvents(Page),
    /// `next_due_on` is the due time of the first row that was neither returned nor skipped.
    DueRetries {
        due: Vec<Waiting>,
        followers: Vec<Waiting>,
        next_due_on: Option<Timestamp>,
    },
    /// Empty only if there are none.
    OrderedQueue(Vec<Waiting>),
    /// Empty only if there are none in the range.
    EarlyRetries {
        range: IdRange,
        rows: Vec<Waiting>,
    },
    /// `any_left` counts the skipped and the returned requests too.
    Resends {
        requests: Vec<Resend>,
        any_left: bool,
    },
    ReplayStep(ReplayStep),
    Relabel {
        is_done: bool,
    },
    Standing(Vec<Waiting>),
    /// Under `orderBy`, `found` is the first waiting event of the entity of the event that the search `reached`.
    Probe {
        reached: Option<EventId>,
        found: Option<Waiting>,
    },
}

impl Loaded {
    /// The events that the query has read.
    pub fn events_mut(&mut self) -> Box<dyn Iterator<Item = &mut Event> + '_> {
        match self {
            Self::Hook(_) | Self::ReplayStep(_) | Self::Relabel { .. } | Self::Standing(_) => {
                Box::new(std::iter::empty())
            }
            Self::NewEvents(page) => Box::new(page.events.iter_mut()),
            Self::DueRetries { due, followers, .. } => {
                Box::new(due.iter_mut().chain(followers).flat_map(|row| &mut row.event))
            }
            Self::OrderedQueue(rows) | Self::EarlyRetries { rows, .. } => {
                Box::new(rows.iter_mut().flat_map(|row| &mut row.event))
            }
            Self::Resends { requests, .. } => {
                Box::new(requests.iter_mut().flat_map(|request| &mut request.waiting.event))
            }
            Self::Probe { found, .. } => Box::new(found.iter_mut().flat_map(|row| &mut row.event)),
        }
    }

    /// The events whose standing the machine of a hook with `orderBy` needs.
    pub fn events_to_judge(&mut self) -> Vec<Event> {
        match self {
            Self::Resends { .. } => Vec::new(),
            Self::Standing(rows) => rows.iter().filter_map(|row| row.event.clone()).collect(),
            _ => self.events_mut().map(|event| event.clone()).collect(),
        }
    }
}
