//! The traits that every kind of destination implements: build a message, send it, and report the result. Nothing here
//! assumes HTTP.

use std::{collections::BTreeMap, sync::Arc};

use awc::http::header::HeaderMap;
use serde::Serialize;
use utoipa::ToSchema;

use super::masking::Secrets;
use crate::{
    budget::Budget,
    model::{
        delivery::outcome::{Answer, Outcome},
        error::Result,
        event::Event,
        ids::PublicId,
    },
    outbound::Outbound,
    wire::{BatchSending, Message, Sending, Unbuildable},
};

pub(super) const MAX_ERROR_BYTES: usize = 1024;

pub trait Output: Send + Sync {
    /// This must be pure, because a costly message is built on another thread.
    fn build<'a>(&'a self, sending: Sending<'a>) -> Result<Message<'a>, Unbuildable>;

    /// Builds every request of a hook with `batch`. It must be pure too.
    fn build_batch(&self, _: BatchSending<'_>) -> Result<Message<'static>, Unbuildable> {
        Err(Unbuildable::ForGood("this kind of destination takes no batches".into()))
    }

    /// An upper bound on the work of `build`, in bytes that could be copied in the same time.
    fn cost(&self, event: &Event) -> usize;

    /// Damages a message for a test ping. It is cut after signing, so it neither parses nor verifies.
    fn corrupt(&self, message: &mut Message<'_>) -> Result<()> {
        message.body.truncate(message.body.len().saturating_sub(2));
        Ok(())
    }

    /// Opens no connection yet. The first message does.
    fn connect(&self, network: Network) -> Result<Box<dyn Connection>>;
}

/// What a connection needs from the node.
pub struct Network {
    pub outbound: Arc<Outbound>,
    /// Access tokens are kept under this id.
    pub hook: PublicId,
    pub budget: Option<Budget>,
}

/// One hook's connection to its destination. It stays on one thread, and carries many messages at once.
#[async_trait::async_trait(?Send)]
pub trait Connection {
    async fn send(&self, message: &Message<'_>) -> Reply;

    fn show(&self, message: &Message<'_>) -> ShownRequest;
}

/// The result of sending one message. It holds no secret.
pub struct Reply {
    pub answer: Answer,
    /// `None` if the message was accepted.
    pub error: Option<String>,
    /// The connection was refused, which happens while a server restarts.
    pub found_no_listener: bool,
    /// The HTTP status, if there is one.
    pub status: Option<u16>,
    pub headers: HeaderMap,
    pub body: Option<String>,
}

impl Reply {
    /// The message was accepted, in a protocol that has no status.
    pub fn accepted(remark: Option<&str>) -> Self {
        Self {
            error: None,
            body: remark.map(Into::into),
            ..Self::without_response(Answer::of(Outcome::Accepted), String::new())
        }
    }

    pub fn without_response(answer: Answer, error: String) -> Self {
        Self {
            answer,
            error: Some(error),
            found_no_listener: false,
            status: None,
            headers: HeaderMap::new(),
            body: None,
        }
    }

    pub fn unbuildable(reason: &Unbuildable, is_final: bool) -> Self {
        let error = Secrets::default().masked(reason.to_string().as_bytes(), MAX_ERROR_BYTES);
        Self::without_response(Answer { is_final, ..Answer::of(Outcome::Unbuildable) }, error)
    }
}

/// A request, with `***` for what is write-only.
#[derive(Serialize, ToSchema)]
#[schema(as = PingRequest)]
pub struct ShownRequest {
    pub method: String,
    pub url: String,
    pub headers: BTreeMap<String, String>,
    pub body: String,
}
