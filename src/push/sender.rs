//! Builds one hook's messages within its account's budget, sends them, and describes each as an attempt.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use awc::http::header::HeaderMap;

use crate::{
    budget::{Budget, Turn},
    destinations::{Connection, Network, Output, Reply, ShownRequest},
    model::{
        delivery::{
            Attempt,
            outcome::{Answer, Outcome},
        },
        error::Result,
        event::Event,
        hook::Settings,
        time::Timestamp,
    },
    outbound::OwnTrouble,
    wire::{BatchSending, Message, Sending, Unbuildable},
};

pub struct Sender {
    output: Arc<dyn Output>,
    connection: Box<dyn Connection>,
    budget: Option<Budget>,
    /// The hook's `retry.on` covers a 413.
    retries_too_large: bool,
    /// The destination as the API shows it.
    pub shown_url: Option<Arc<str>>,
}

/// The result of sending one message. It holds no secret.
pub struct Exchange {
    pub attempt: Attempt,
    pub answer: Answer,
    pub response_headers: HeaderMap,
    pub found_no_listener: bool,
    /// There was no response, and this node may be the reason.
    pub was_own_trouble: bool,
}

impl Exchange {
    fn new(reply: Reply, attempted_on: Timestamp, duration: Duration) -> Self {
        let Reply { answer, error, found_no_listener, status, headers, body } = reply;
        let duration_ms = duration.as_millis() as u64;
        let attempt = Attempt {
            attempted_on,
            duration_ms,
            response_status: status,
            response_body: body,
            error,
            trigger: None,
            url: None,
        };
        Self { attempt, answer, response_headers: headers, found_no_listener, was_own_trouble: false }
    }
}

impl Sender {
    pub fn new(output: Arc<dyn Output>, settings: &Settings, network: Network) -> Result<Self> {
        Ok(Self {
            budget: network.budget.clone(),
            connection: output.connect(network)?,
            output,
            retries_too_large: settings.format.retry.on.covers(413),
            shown_url: settings.destination.as_deref().map(Arc::from),
        })
    }

    pub fn output(&self) -> &dyn Output {
        &*self.output
    }

    /// The work of building one request with these events.
    pub fn cost<'a>(&self, events: impl Iterator<Item = &'a Event>) -> usize {
        events.map(|event| self.output.cost(event)).fold(0, usize::saturating_add)
    }

    pub async fn deliver_batch(&self, sending: BatchSending<'_>, turn: Option<Turn>) -> Exchange {
        match self.build_batch(sending, turn).await {
            Ok(message) => self.send(&message, sending.time).await,
            Err(reason) => self.unsent(&reason, sending.time),
        }
    }

    async fn build_batch(
        &self,
        sending: BatchSending<'_>,
        turn: Option<Turn>,
    ) -> Result<Message<'static>, Unbuildable> {
        sending.events.iter().try_for_each(require_converted)?;
        let Some(budget) = &self.budget else { return self.output.build_batch(sending) };
        let message = match turn {
            Some(_turn) => {
                let output = self.output.clone();
                let events = sending.events.to_vec();
                let BatchSending { attempt, time, .. } = sending;
                let build = move || output.build_batch(BatchSending { events: &events, attempt, time });
                budget.work(build).await.map_err(|error| Unbuildable::ForNow(error.message))??
            }
            None => budget.timed(|| self.output.build_batch(sending))?,
        };
        Ok(Message { body: budget.count_message(message.body), ..message })
    }

    pub async fn deliver(&self, sending: Sending<'_>, turn: Option<Turn>) -> Exchange {
        match self.build(sending, turn).await {
            Ok(message) => self.send(&message, sending.time).await,
            Err(reason) => self.unsent(&reason, sending.time),
        }
    }

    /// If there is a turn, the request is built on a separate thread.
    pub async fn build<'a>(&'a self, sending: Sending<'a>, turn: Option<Turn>) -> Result<Message<'a>, Unbuildable> {
        require_converted(sending.event)?;
        let output = self.output();
        let Some(budget) = &self.budget else { return output.build(sending) };
        let mut message = match turn {
            Some(turn) => Box::pin(self.build_on_work_thread(sending, budget, turn)).await?,
            None => budget.timed(|| output.build(sending))?,
        };
        // A body that shares its bytes with the event is counted already.
        if message.body.is_unique() {
            message.body = budget.count_message(message.body);
        }
        Ok(message)
    }

    async fn build_on_work_thread(
        &self,
        sending: Sending<'_>,
        budget: &Budget,
        _turn: Turn,
    ) -> Result<Message<'static>, Unbuildable> {
        let output = self.output.clone();
        let event = sending.event.clone();
        let Sending { delivery, attempt, time, .. } = sending;
        let build = move || output.build(Sending { event: &event, delivery, attempt, time }).map(Message::into_owned);
        budget.work(build).await.map_err(|error| Unbuildable::ForNow(error.message))?
    }

    pub fn unsent(&self, reason: &Unbuildable, time: Timestamp) -> Exchange {
        // It is retried as a receiver's 413 would be, since the hook may be changed meanwhile.
        let is_final = matches!(reason, Unbuildable::ForGood(_)) || !self.retries_too_large;
        Exchange::new(Reply::unbuildable(reason, is_final), time, Duration::ZERO)
    }

    pub fn shown(&self, message: &Message<'_>) -> ShownRequest {
        self.connection.show(message)
    }

    pub async fn send(&self, message: &Message<'_>, time: Timestamp) -> Exchange {
        let started = Instant::now();
        let trouble = OwnTrouble::watch();
        let reply = self.connection.send(message).await;
        let was_own_trouble =
            reply.answer.outcome == Outcome::Unreachable && reply.status.is_none() && trouble.has_occurred();
        Exchange { was_own_trouble, ..Exchange::new(reply, time, started.elapsed()) }
    }
}

/// A receiver must not get a shape that it does not know.
fn require_converted(event: &Event) -> Result<(), Unbuildable> {
    event.conversion_failure().map_or(Ok(()), |cause| Err(Unbuildable::ForGood(cause.into())))
}
