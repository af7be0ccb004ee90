//! Finds out that no stream covers a subject, when the server does not say so.
//!
//! The server says so only if the subject has no subscriber either. Otherwise the message gets no answer, and such
//! messages would fill all of a hook's places in flight until they time out.

use std::{
    cell::RefCell,
    collections::HashMap,
    time::{Duration, Instant},
};

use async_nats::jetstream::{Context, context::GetStreamByNameErrorKind};

/// JetStream is asked about a subject when its acknowledgement has taken this long.
const WAIT_BEFORE_ASKING: Duration = Duration::from_millis(500);
/// After this time a message is sent again, since another account's stream may cover the subject without being listed.
const MISSING_FOR: Duration = Duration::from_secs(30);
const MAX_SUBJECTS: usize = 256;

#[derive(Clone, Copy)]
enum Stream {
    HasAcknowledged,
    MissingSince(Instant),
}

/// What one connection has learned about the stream of each subject.
#[derive(Default)]
pub struct Streams(RefCell<HashMap<String, Stream>>);

impl Streams {
    pub fn note_acknowledgement(&self, subject: &str) {
        if !matches!(self.get(subject), Some(Stream::HasAcknowledged)) {
            self.set(subject, Stream::HasAcknowledged);
        }
    }

    /// Whether the stream was missing a moment ago, and still is.
    pub async fn is_still_missing(&self, jetstream: &Context, subject: &str) -> bool {
        let was_missing = matches!(self.get(subject), Some(Stream::MissingSince(at)) if at.elapsed() < MISSING_FOR);
        was_missing && is_missing(jetstream, subject).await
    }

    /// Run it while a message waits for its acknowledgement. It completes only if the stream is missing.
    pub async fn until_found_missing(&self, jetstream: &Context, subject: &str) {
        tokio::time::sleep(WAIT_BEFORE_ASKING).await;
        if matches!(self.get(subject), Some(Stream::HasAcknowledged)) || !is_missing(jetstream, subject).await {
            std::future::pending::<()>().await;
        }
        self.set(subject, Stream::MissingSince(Instant::now()));
    }

    fn get(&self, subject: &str) -> Option<Stream> {
        self.0.borrow().get(subject).copied()
    }

    fn set(&self, subject: &str, stream: Stream) {
        let mut known = self.0.borrow_mut();
        if known.len() >= MAX_SUBJECTS {
            known.clear();
        }
        known.insert(subject.to_owned(), stream);
    }
}

/// If the user may not ask, this gets no answer.
async fn is_missing(jetstream: &Context, subject: &str) -> bool {
    jetstream.stream_by_subject(subject).await.is_err_and(|error| error.kind() == GetStreamByNameErrorKind::NotFound)
}
