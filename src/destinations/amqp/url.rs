//! The path and query of a broker's URL, as RabbitMQ's clients, Celery and pika write them.

use std::str::FromStr;

use percent_encoding::percent_decode_str;

use crate::{
    destinations::broker,
    model::error::{Error, Result},
};

#[derive(Debug, Default, PartialEq)]
pub struct UrlOptions {
    pub vhost: String,
    pub heartbeat: Option<u16>,
    pub channel_max: Option<u16>,
    pub frame_max: Option<u32>,
}

impl UrlOptions {
    pub fn parse(target: &str) -> Result<Self> {
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let mut options = Self { vhost: vhost_in(path)?, ..Self::default() };
        for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
            match &*name {
                "heartbeat" | "heartbeat_interval" => options.heartbeat = Some(number(&name, &value)?),
                "channel_max" => options.channel_max = Some(number(&name, &value)?),
                "frame_max" => options.frame_max = Some(number(&name, &value)?),
                other => return Err(refusal(advice_for(other))),
            }
        }
        Ok(options)
    }
}

/// Celery writes a name that starts with `/` as it is. Clients disagree on what a later `/` means.
fn vhost_in(path: &str) -> Result<String> {
    let written = path.strip_prefix('/').unwrap_or(path);
    let name = percent_decode_str(written).decode_utf8().ok().filter(|_| written.rfind('/').unwrap_or(0) == 0);
    match name.as_deref() {
        Some("") => Ok("/".into()),
        Some(name) if broker::is_name(name) => Ok(name.into()),
        _ => Err(refusal("the URL's path is one virtual host; write a `/` in its name as %2F".into())),
    }
}

fn number<T: FromStr>(name: &str, value: &str) -> Result<T> {
    value.parse().map_err(|_| refusal(format!("the URL's `{name}` is not a whole number in AMQP's range")))
}

/// An unknown name is not repeated, since it may be part of a password.
fn advice_for(name: &str) -> String {
    let field = match name {
        "connection_attempts" | "retry_delay" => "its own retries",
        "blocked_connection_timeout" | "connection_timeout" | "socket_timeout" | "stack_timeout" => "its own timeout",
        "ssl" | "ssl_options" | "cacertfile" | "certfile" | "keyfile" | "verify" | "auth_mechanism" => {
            "amqps:// and its own certificates"
        }
        _ => return "the URL's query can have only `heartbeat`, `channel_max` and `frame_max`".into(),
    };
    format!("remove `{name}` from the URL; a hook has {field} for that")
}

fn refusal(message: String) -> Error {
    Error::invalid("destination", message)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_urls_of_celery_and_pika() {
        for (target, vhost) in [("/", "/"), ("//", "/"), ("/%2f", "/"), ("//shop", "/shop"), ("/a%2Fb?", "a/b")] {
            assert_eq!(UrlOptions::parse(target).unwrap().vhost, vhost);
        }
        let expected =
            UrlOptions { vhost: "/".into(), heartbeat: Some(30), channel_max: Some(5), frame_max: Some(8192) };
        assert_eq!(UrlOptions::parse("//?heartbeat=30&channel_max=5&frame_max=8192").unwrap(), expected);
    }
}
