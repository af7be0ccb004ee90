//! Sends a hook's messages over one connection, and replaces that connection when it fails.

use std::{cell::RefCell, rc::Rc, sync::Arc, time::Duration};

use futures_util::{
    FutureExt,
    future::{LocalBoxFuture, Shared},
};
use tokio::time::{Instant, timeout_at};

use super::client::{Client, Connector, Failure, Publication, Remark};
use crate::{
    destinations::{
        masking::Secrets,
        output::{Connection, MAX_ERROR_BYTES, Network, Reply, ShownRequest},
        tls::HookTls,
    },
    model::{
        delivery::outcome::{Answer, Outcome},
        error::Result,
        hook::{
            Settings,
            profile::{DELIVERY_HEADER, EVENT_TYPE_HEADER},
        },
        parse::server_url::Origin,
    },
    outbound::{Route, SendError},
    wire::Message,
};

/// A returned message comes with its headers and framing.
const MESSAGE_OVERHEAD_BYTES: usize = 2 << 10;

/// One attempt to connect, whose result all waiting messages share.
type Connecting = Shared<LocalBoxFuture<'static, Result<Rc<dyn Client>, Failure>>>;

/// Where a hook's messages go, and how to get there.
pub struct Target {
    pub connector: Box<dyn Connector>,
    pub origin: Origin,
    pub topic: Option<String>,
    pub settings: Settings,
    pub tls: HookTls,
    pub secrets: Secrets,
}

struct BrokerConnection {
    target: Arc<Target>,
    route: Route,
    current: RefCell<Option<Rc<Connecting>>>,
}

pub fn connect(target: &Arc<Target>, network: Network) -> Result<Box<dyn Connection>> {
    let Network { outbound, budget, .. } = network;
    let tls = target.tls.config(&outbound)?;
    let route = Route { outbound, origin: target.origin.clone(), tls: tls.without_http(), exempt: false, budget };
    Ok(Box::new(BrokerConnection { target: target.clone(), route, current: RefCell::default() }))
}

#[async_trait::async_trait(?Send)]
impl Connection for BrokerConnection {
    async fn send(&self, message: &Message<'_>) -> Reply {
        let publication = self.publication(message);
        let deadline = Instant::now() + self.timeout();
        loop {
            let connecting = self.current_or_new(deadline);
            let failure = match self.publish(&connecting, &publication, deadline).await {
                Ok(remark) => return Reply::accepted(remark),
                Err(failure) => failure,
            };
            if matches!(failure, Failure::Connection(_) | Failure::NeedsNewConnection) {
                // Other messages that are in flight on it keep it until they end.
                self.current.borrow_mut().take_if(|current| Rc::ptr_eq(current, &connecting));
            }
            if !matches!(failure, Failure::NeedsNewConnection) || deadline <= Instant::now() {
                return self.reply_to(failure);
            }
        }
    }

    fn show(&self, message: &Message<'_>) -> ShownRequest {
        let headers = message.headers.iter().map(|(name, value)| (name.to_string(), value.to_string()));
        let routing = self.target.connector.describe(&self.publication(message));
        ShownRequest {
            method: "PUBLISH".into(),
            url: self.target.settings.destination.clone().unwrap_or_default(),
            headers: headers.chain(routing.into_iter().map(|(name, value)| (name.into(), value))).collect(),
            body: String::from_utf8_lossy(&message.body).into_owned(),
        }
    }
}

impl BrokerConnection {
    fn publication<'a>(&'a self, message: &'a Message<'a>) -> Publication<'a> {
        let header = |name| message.header(name).unwrap_or_default();
        let topic = self.target.topic.as_deref().unwrap_or_else(|| header(EVENT_TYPE_HEADER));
        Publication { message, topic, id: header(DELIVERY_HEADER) }
    }

    fn timeout(&self) -> Duration {
        Duration::from_secs_f64(self.target.settings.timeout_seconds.0)
    }

    fn current_or_new(&self, deadline: Instant) -> Rc<Connecting> {
        let mut current = self.current.borrow_mut();
        current.take_if(|connecting| match connecting.peek() {
            Some(Ok(client)) => client.relay().is_closed(),
            Some(Err(_)) => true,
            None => false,
        });
        current.get_or_insert_with(|| Rc::new(self.start_connecting(deadline))).clone()
    }

    fn start_connecting(&self, deadline: Instant) -> Connecting {
        let target = self.target.clone();
        let route = self.route.clone();
        let limit = self.timeout();
        let connecting = async move {
            let connected = timeout_at(deadline, target.connector.connect(&route, deadline)).await.map_err(|_| {
                Failure::of_connection(format!(
                    "no connection and login within {} s; check the host and the port, and that the broker runs",
                    limit.as_secs_f64()
                ))
            });
            connected.flatten().map(Rc::from)
        };
        connecting.boxed_local().shared()
    }

    async fn publish(
        &self,
        connecting: &Connecting,
        publication: &Publication<'_>,
        deadline: Instant,
    ) -> Result<Option<Remark>, Failure> {
        let client = connecting.clone().await?;
        let _in_flight = client.relay().expect_answer(publication.message.body.len() + MESSAGE_OVERHEAD_BYTES);
        let result = timeout_at(deadline, client.publish(publication)).await.map_err(|_| {
            let seconds = self.timeout().as_secs_f64();
            let cause = client.explain_timeout(publication);
            Failure::of_connection(format!("no answer within {seconds} s: {cause}"))
        });
        result.flatten().map_err(|failure| failure.explained_by(client.relay()))
    }

    fn reply_to(&self, failure: Failure) -> Reply {
        let Target { topic, settings, tls, secrets, .. } = &*self.target;
        let found_no_listener = matches!(failure, Failure::Connection(SendError::NoConnection(_)));
        let (outcome, status, reason) = match failure {
            Failure::Connection(error) => (Outcome::Unreachable, None, error.to_string()),
            Failure::NeedsNewConnection => (Outcome::Unreachable, None, "no connection was free in time".into()),
            Failure::Refused { status, reason } => (Outcome::Refused, Some(status), reason),
            Failure::Full(reason) if topic.is_some() => (Outcome::SlowDown, Some(503), reason),
            // Events of other types may go to a queue that has room, so they must not wait.
            Failure::Full(reason) => (Outcome::Refused, Some(503), reason),
        };
        let is_final = status.is_some_and(|status| !settings.format.retry.on.covers(status));
        let error = tls.with_expiry_hint(secrets.masked(reason.as_bytes(), MAX_ERROR_BYTES));
        Reply { found_no_listener, ..Reply::without_response(Answer { is_final, ..Answer::of(outcome) }, error) }
    }
}
