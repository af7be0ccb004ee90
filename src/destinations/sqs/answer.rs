//! Classifies an answer from SQS.

use serde_json::Value;

use crate::{destinations::http::Classification, model::delivery::outcome::Outcome, outbound::Response};

pub fn classify(response: &Response) -> Classification {
    if (200..300).contains(&response.status) && memchr::memmem::find(&response.body, b"MessageId").is_some() {
        return Classification::of(Outcome::Accepted, response.status);
    }
    let answer: Value = serde_json::from_slice(&response.body).unwrap_or_default();
    let text = String::from_utf8_lossy(&response.body);
    let in_xml = |tag: &str| Some(text.split_once(&format!("<{tag}>"))?.1.split_once('<')?.0);
    let code = answer["__type"].as_str().or(in_xml("Code")).or(response.header("x-amzn-query-error"));
    let code = code.and_then(|code| code.rsplit('#').next()?.split(';').next());
    let message = answer["message"].as_str().or(answer["Message"].as_str()).or(in_xml("Message"));
    // AWS reports throttling with a 400 or a 403, not a 429.
    let is_throttled = code.is_some_and(|code| code.contains("Throttl") || code == "RequestLimitExceeded");
    let status = if is_throttled { 429 } else { response.status };
    let detail = match (code, message) {
        (Some(code), Some(message)) => Some(format!("{code}: {message}")),
        (None, _) if (200..300).contains(&status) => {
            Some("no `MessageId` came with it; is this an SQS queue's URL?".into())
        }
        (code, _) => code.map(Into::into),
    };
    Classification::failure(status, detail)
}
