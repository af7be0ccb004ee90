//! What an account's API clients hold: open requests and streams, their bodies, and answers that they have not read yet.

use std::time::Duration;

use bytes::Bytes;

use super::{Budget, LARGE_BYTES, Reservation, Resource, Turn, turns::too_many_uploads};
use crate::model::{
    error::{Code, Result},
    ids::OrgKey,
};

/// How long a large body waits for room before it is refused.
const MAX_UPLOAD_WAIT: Duration = Duration::from_secs(5);
/// The approximate CPU time to check, hash, compress and store a byte.
const NANOS_PER_BYTE: u64 = 6;
const QUERY_BYTES_PER_READER: usize = 2 << 10;

/// Counts a request that is being worked on, until this is dropped.
pub struct OpenRequest {
    _held: Reservation,
}

impl Budget {
    /// Counts an API request against the rate limit, which allows a burst of one second's requests.
    pub fn admits_request(&self, per_second: u32) -> bool {
        let now = self.state.common.started.elapsed();
        let cost = Duration::from_secs(1) / per_second;
        let is_within = self.state.api_requests.wait(Duration::from_secs(1) - cost, now).is_zero();
        if is_within {
            self.state.api_requests.spend(cost, now);
        }
        is_within
    }

    pub fn open_request(&self) -> Result<OpenRequest> {
        let refusal = || Code::TooManyRequests.with_message("this org has too many requests open; send fewer at once");
        Ok(OpenRequest { _held: self.try_reserve(Resource::OpenRequests, 1).ok_or_else(refusal)? })
    }

    /// Wraps an answer's bytes, so that they count until the client has taken them.
    pub fn count_answer(&self, bytes: Bytes) -> Bytes {
        self.count(Resource::Answers, bytes)
    }

    /// Counts what goes into an answer, until the result is dropped.
    pub fn reserve_for_answer(&self, bytes: usize) -> Reservation {
        self.reserve(Resource::Answers, bytes)
    }

    /// Whether the account's answers should be short.
    pub fn has_many_unread_answers(&self) -> bool {
        self.is_short_of(Resource::Answers)
    }

    /// Whether an answer that needs no turn may be made now.
    pub fn may_answer_at_once(&self) -> bool {
        self.may_proceed(Resource::Answers)
    }

    /// Waits for a turn, with room for the answer that it will give.
    pub async fn turn_to_read(&self, max_wait: Duration) -> Result<Turn> {
        self.turn_within(Resource::Answers, max_wait).await
    }

    pub async fn turn_to_write(&self, max_wait: Duration) -> Result<Turn> {
        self.turn_within(Resource::Time, max_wait).await
    }

    /// `query_bytes` is the memory that the reader's query takes.
    pub fn open_reader(&self, org: OrgKey, query_bytes: usize) -> Result<Reader> {
        let Some(held) = self.try_reserve(Resource::Readers, 1 + query_bytes / QUERY_BYTES_PER_READER) else {
            let message = "this org and its sub-orgs have too many open streams and long-polls (--max-readers), \
                of which one with a long query counts as several; close some";
            return Err(Code::TooManyRequests.with_message(message));
        };
        let max = self.state.common.limits.readers;
        let mut open_readers = self.state.common.open_readers.lock();
        let open = open_readers.entry(org).or_default();
        if *open >= max {
            let message = format!("this org already has {max} open streams and long-polls (--max-readers); close some");
            return Err(Code::TooManyRequests.with_message(message));
        }
        *open += 1;
        Ok(Reader { org, held })
    }
}

/// Counts a stream, a long-poll or a test ping against its org and its account, until this is dropped.
pub struct Reader {
    org: OrgKey,
    held: Reservation,
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut open_readers = self.held.budget.state.common.open_readers.lock();
        match open_readers.get_mut(&self.org) {
            Some(open) if *open > 1 => *open -= 1,
            _ => drop(open_readers.remove(&self.org)),
        }
    }
}

/// Counts a request's body, until this is dropped. A small body is not counted.
pub struct Upload {
    budget: Option<Budget>,
    held: Option<Reservation>,
    growth: usize,
}

impl Upload {
    /// Once it is parsed, the body takes `growth` times its size.
    pub fn new(budget: Option<Budget>, growth: usize) -> Self {
        Self { budget, held: None, growth }
    }

    /// Waits until the account has room, and then reserves the body's known size.
    pub async fn grow_to(&mut self, size: usize) -> Result<()> {
        let size = size.saturating_mul(self.growth);
        let Some(budget) = self.budget.as_ref().filter(|_| size >= LARGE_BYTES) else { return Ok(()) };
        let lacking = size.saturating_sub(self.held.as_ref().map_or(0, |held| held.amount));
        match &mut self.held {
            None => {
                let _turn = Box::pin(budget.turn_within(Resource::Uploads, MAX_UPLOAD_WAIT)).await?;
                self.held = Some(budget.reserve(Resource::Uploads, size));
            }
            // Two bodies of unknown length could wait for each other for ever, so one that outgrows the free room is
            // refused.
            Some(held) if budget.has_room(Resource::Uploads) || budget.held(Resource::Uploads) == held.amount => {
                held.add(lacking);
            }
            Some(_) if lacking == 0 => {}
            Some(_) => return Err(too_many_uploads()),
        }
        budget.spend(Duration::from_nanos(lacking as u64 * NANOS_PER_BYTE));
        Ok(())
    }
}
