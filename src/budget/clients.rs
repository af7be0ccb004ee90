//! What an account's API clients hold: open requests, their bodies, and answers that they have not read yet.

use std::time::Duration;

use bytes::Bytes;

use super::{Budget, LARGE_BYTES, Reservation, Resource, turns::too_many_uploads};
use crate::model::error::{Code, Result};

/// How long a large body waits for room before it is refused.
const MAX_UPLOAD_WAIT: Duration = Duration::from_secs(5);
/// The approximate CPU time to check, hash, compress and store a byte.
const NANOS_PER_BYTE: u64 = 6;

/// Counts a request that is being worked on, until this is dropped.
pub struct OpenRequest {
    _held: Reservation,
}

impl Budget {
    pub fn open_request(&self) -> Result<OpenRequest> {
        let refusal =
            || Code::TooManyRequests.with_message("this account has too many requests open; send fewer at once");
        Ok(OpenRequest { _held: self.try_reserve(Resource::OpenRequests, 1).ok_or_else(refusal)? })
    }

    /// Wraps an answer's bytes, so that they count until the client has taken them.
    pub fn count_answer(&self, bytes: Bytes) -> Bytes {
        self.count(Resource::Answers, bytes)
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
        let lacking = size.saturating_sub(self.held.as_ref().map_or(0, Reservation::amount));
        match &mut self.held {
            None => {
                let _turn = Box::pin(budget.turn_within(Resource::Uploads, MAX_UPLOAD_WAIT)).await?;
                self.held = Some(budget.reserve(Resource::Uploads, size));
            }
            // Two bodies of unknown length could wait for each other for ever, so one that outgrows the free room is
            // refused.
            Some(held) if budget.has_room(Resource::Uploads) || budget.held(Resource::Uploads) == held.amount() => {
                held.add(lacking);
            }
            Some(_) if lacking == 0 => {}
            Some(_) => return Err(too_many_uploads()),
        }
        budget.spend(Duration::from_nanos(lacking as u64 * NANOS_PER_BYTE));
        Ok(())
    }
}
