//! A hook's body as a `SendMessage` request to SQS, in its JSON protocol.

use aws_sigv4::{
    http_request::{SignableBody, SignableRequest, SigningSettings, sign},
    sign::v4::SigningParams,
};
use serde_json::{Map, Value, json};
use sha2::{Digest, Sha256};

use super::credentials::Aws;
use crate::{
    model::{hook::order::OrderBy, parse::server_url::ServerUrl},
    wire::{Message, Sending},
};

const MAX_BYTES: usize = 1 << 20;
const MAX_GROUP_BYTES: usize = 128;
const HEADERS: [(&str, &str); 2] =
    [("Content-Type", "application/x-amz-json-1.0"), ("X-Amz-Target", "AmazonSQS.SendMessage")];

pub fn is_fifo_queue(url: &str) -> bool {
    url.trim_end_matches('/').ends_with(".fifo")
}

pub struct Queue {
    url: String,
    /// The service's own URL, to which every request goes.
    endpoint: String,
    region: String,
    credentials: aws_credential_types::Credentials,
    order_by: Option<OrderBy>,
}

impl Queue {
    pub fn new(queue: &ServerUrl, aws: &Aws, order_by: Option<OrderBy>) -> Self {
        let Aws { access_key_id, secret_access_key, session_token, .. } = aws.clone();
        Self {
            url: queue.shown.trim_end_matches('/').into(),
            endpoint: queue.origin.url(),
            region: aws.region_for(&queue.origin).into(),
            credentials: aws_credential_types::Credentials::new(
                access_key_id,
                secret_access_key,
                session_token,
                None,
                "hook",
            ),
            order_by,
        }
    }

    /// Builds the request. The `Hooklog-*` headers that a webhook would get become message attributes.
    pub fn request<'a>(
        &self,
        webhook: Message<'a>,
        is_json: bool,
        sending: Sending<'_>,
    ) -> Result<Message<'a>, String> {
        let text = as_xml_allows(&String::from_utf8_lossy(&webhook.body), is_json);
        let (facts, mut headers): (Vec<_>, Vec<_>) =
            webhook.headers.into_iter().partition(|(name, _)| name.starts_with("Hooklog-"));
        let size =
            text.len() + facts.iter().map(|(name, value)| name.len() + "String".len() + value.len()).sum::<usize>();
        if text.is_empty() || size > MAX_BYTES {
            return Err(format!(
                "SQS takes a message of 1 byte to 1 MiB with its attributes, and this body is {} bytes",
                text.len()
            ));
        }
        let attribute = |value| json!({"DataType": "String", "StringValue": value});
        let attributes: Map<String, Value> =
            facts.into_iter().map(|(name, value)| (name.into(), attribute(value))).collect();
        let mut request = json!({"QueueUrl": self.url, "MessageBody": text, "MessageAttributes": attributes});
        if is_fifo_queue(&self.url) {
            request["MessageGroupId"] = self.message_group(sending).into();
            request["MessageDeduplicationId"] = sending.delivery.0.to_string().into();
        }
        let body = request.to_string();

        headers.retain(|(name, _)| name == "User-Agent");
        headers.extend(HEADERS.map(|(name, value)| (name.into(), value.into())));
        let signature =
            self.sign(body.as_bytes(), sending).map_err(|error| format!("cannot sign the request: {error}"))?;
        headers.extend(signature.into_iter().map(|(name, value)| (name.into(), value.into())));
        Ok(Message { headers, body: body.into() })
    }

    fn message_group(&self, sending: Sending<'_>) -> String {
        let org = sending.event.org_id();
        let group = match (self.order_by, sending.event.entity_text()) {
            (None, _) => return org.into(),
            (Some(OrderBy::EntityId), Some(entity)) => format!("{org}/{entity}"),
            // It waits for nothing, so it has a group to itself.
            (Some(OrderBy::EntityId), None) => return sending.delivery.0.to_string(),
        };
        let is_allowed = group.len() <= MAX_GROUP_BYTES && group.bytes().all(|byte| byte.is_ascii_graphic());
        if is_allowed { group } else { hex::encode(Sha256::digest(group)) }
    }

    fn sign(&self, body: &[u8], sending: Sending<'_>) -> anyhow::Result<Vec<(&'static str, String)>> {
        let identity = self.credentials.clone().into();
        let parameters = SigningParams::builder().identity(&identity).region(&self.region).name("sqs");
        let parameters =
            parameters.time(sending.time.date_time().into()).settings(SigningSettings::default()).build()?;
        let request = SignableRequest::new("POST", &self.endpoint, HEADERS.into_iter(), SignableBody::Bytes(body))?;
        let (headers, _) = sign(request, &parameters.into())?.into_parts().0.into_parts();
        Ok(headers.iter().map(|header| (header.name(), header.value().to_owned())).collect())
    }
}

/// Escapes the characters that XML forbids, since SQS refuses them. In JSON they only occur in strings, where that is
/// safe.
fn as_xml_allows(text: &str, is_json: bool) -> String {
    let is_refused =
        |character| matches!(character, ..' ' | '\u{fffe}' | '\u{ffff}') && !matches!(character, '\t' | '\n' | '\r');
    if is_json {
        text.replace('\u{fffe}', "\\ufffe").replace('\u{ffff}', "\\uffff")
    } else {
        text.replace(is_refused, "\u{fffd}")
    }
}
