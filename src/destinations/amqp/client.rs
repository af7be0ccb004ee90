//! Publishes with lapin, and waits for the broker's confirmation.
//!
//! A channel carries one message at a time. The broker closes a channel over one bad message, and lapin attaches a
//! returned message to whichever confirmation comes next. So on a shared channel, the wrong message would get the blame.

use std::io;

use async_compat::Compat;
use lapin::{
    AsyncTcpStream, BasicProperties, Channel, Confirmation, Connection, ConnectionProperties, ErrorKind,
    message::BasicReturnMessage,
    options::BasicPublishOptions,
    protocol::{AMQPErrorKind, AMQPHardError, AMQPSoftError},
    types::{AMQPValue, FieldTable, ShortString},
    uri::{AMQPUri, AMQPUserInfo, SASLMechanism},
};
use parking_lot::Mutex;

use super::{Amqp, channels::Channels};
use crate::{
    destinations::broker::{Client, Failure, Publication, Remark},
    outbound::{Relay, Route},
};

const PERSISTENT: u8 = 2;

pub struct AmqpClient {
    exchange: ShortString,
    channels: Channels,
    connection: Connection,
    relay: Relay,
}

pub async fn connect(broker: &Amqp, route: &Route) -> Result<AmqpClient, Failure> {
    let mut uri = AMQPUri { vhost: broker.options.vhost.clone(), ..AMQPUri::default() };
    uri.query.heartbeat = broker.options.heartbeat;
    uri.query.channel_max = broker.options.channel_max;
    uri.query.frame_max = broker.options.frame_max;
    match broker.login.clone() {
        Some((username, password)) => uri.authority.userinfo = AMQPUserInfo { username, password },
        None => uri.query.auth_mechanism = Some(SASLMechanism::External),
    }
    let (relay, socket) = Relay::with_socket(route).await?;
    let socket = Mutex::new(Some(socket));
    let take_socket = async move |_, _| {
        let socket = socket.lock().take().ok_or(io::Error::from(io::ErrorKind::NotConnected))?;
        Ok(AsyncTcpStream::Plain(Compat::new(socket)))
    };
    let properties = ConnectionProperties::default().with_connection_name("hooklog".into());
    let connected =
        async { Connection::connector(uri, lapin::runtime::default_runtime()?, take_socket, properties).await };
    let connection = connected.await.map_err(|error| failure_to_connect(&error, route).explained_by(&relay))?;
    Ok(AmqpClient {
        exchange: broker.exchange.as_str().into(),
        channels: Channels::new(&connection, broker.channel_limit.clone()),
        connection,
        relay,
    })
}

#[async_trait::async_trait(?Send)]
impl Client for AmqpClient {
    async fn publish(&self, publication: &Publication<'_>) -> Result<Option<Remark>, Failure> {
        let lease = self.channels.take(&self.connection).await?;
        let confirmation = self.publish_on(&lease.channel, publication).await.map_err(failure_to_publish)?;
        let result = match confirmation {
            Confirmation::Ack(None) => Ok(None),
            Confirmation::Nack(None) => Err(Failure::Full(
                "the broker rejected the message (basic.nack), most likely because a queue is full".into(),
            )),
            Confirmation::Ack(Some(returned)) | Confirmation::Nack(Some(returned)) => {
                Err(self.failure_to_route(&returned, publication))
            }
            Confirmation::NotRequested => Err(Failure::of_connection("the broker does not confirm messages")),
        };
        self.channels.give_back(lease);
        result
    }

    fn explain_timeout(&self, _: &Publication<'_>) -> String {
        if self.connection.status().blocked() {
            "the broker has blocked the connection, as RabbitMQ does while it is low on memory or disk space".into()
        } else {
            "the broker has not confirmed the message".into()
        }
    }

    fn relay(&self) -> &Relay {
        &self.relay
    }
}

impl AmqpClient {
    async fn publish_on(&self, channel: &Channel, publication: &Publication<'_>) -> lapin::Result<Confirmation> {
        let Publication { message, topic, id } = *publication;
        let mut properties = BasicProperties::default().with_delivery_mode(PERSISTENT).with_message_id(id.into());
        let mut headers = FieldTable::default();
        for (name, value) in &message.headers {
            if name == "Content-Type" {
                properties = properties.with_content_type(ShortString::truncated(value.as_ref()));
            } else {
                headers.insert(name.as_ref().into(), AMQPValue::LongString(value.as_ref().into()));
            }
        }
        // Without `mandatory`, the broker confirms a message that no queue has taken.
        let options = BasicPublishOptions { mandatory: true, immediate: false };
        let properties = properties.with_headers(headers);
        channel.basic_publish(self.exchange.clone(), topic.into(), options, &message.body, properties).await?.await
    }

    fn failure_to_route(&self, returned: &BasicReturnMessage, publication: &Publication<'_>) -> Failure {
        if returned.properties.message_id().as_ref().map(ShortString::as_str) != Some(publication.id) {
            return Failure::of_connection("the broker returned a message that it was not sent");
        }
        let exchange = &self.exchange;
        let topic = publication.topic;
        let cause = if exchange.is_empty() {
            format!("no queue is named `{topic}`, and the hook has no `exchange`")
        } else {
            format!("no queue is bound to the exchange `{exchange}` for the routing key `{topic}`")
        };
        Failure::Refused {
            status: 404,
            reason: format!("the message is unroutable ({}): {cause}", returned.reply_text),
        }
    }
}

fn failure_to_connect(error: &lapin::Error, route: &Route) -> Failure {
    let advice = if route.origin.tls { "check the port" } else { "check the port, and use amqps:// if it has TLS" };
    Failure::of_connection(match error.kind() {
        // lapin reports a frame that it cannot read in the same way as the broker's refusal.
        ErrorKind::ProtocolError(refusal) if *refusal.kind() != AMQPErrorKind::Hard(AMQPHardError::FRAMEERROR) => {
            format!("the broker refused the login: {}", refusal.get_message())
        }
        ErrorKind::IOError(_) => format!("the connection closed before the login was complete; {advice}"),
        _ => format!("the server does not seem to speak AMQP 0-9-1; {advice} ({error})"),
    })
}

fn failure_to_publish(error: lapin::Error) -> Failure {
    let ErrorKind::ProtocolError(refusal) = error.kind() else {
        return Failure::of_connection(format!("the connection to the broker was lost ({error})"));
    };
    let reason = refusal.get_message();
    let status = match refusal.kind() {
        AMQPErrorKind::Hard(_) => return Failure::of_connection(format!("the broker closed the connection: {reason}")),
        AMQPErrorKind::Soft(AMQPSoftError::ACCESSREFUSED) => 403,
        AMQPErrorKind::Soft(AMQPSoftError::NOTFOUND) => 404,
        // RabbitMQ has no code of its own for a message that is too large.
        AMQPErrorKind::Soft(_) if reason.as_str().contains("message size") => 413,
        AMQPErrorKind::Soft(_) => 400,
    };
    Failure::Refused { status, reason: format!("the broker refused the message: {reason}") }
}
