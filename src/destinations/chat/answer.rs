//! Classifies the answers of chat services, which do not always put a failure into the status.

use std::time::Duration;

use serde_json::Value;

use super::Service;
use crate::{
    destinations::http::{Classification, Classifier, by_status},
    model::{delivery::outcome::Outcome, hook::Settings},
    outbound::Response,
};

/// Stands for a refusal that comes without a status of its own.
const REFUSED: u16 = 400;

pub fn classifier(service: Service, settings: &Settings) -> Classifier {
    let by_status = by_status(settings);
    Box::new(move |response| {
        let text = String::from_utf8_lossy(&response.body);
        let json = serde_json::from_slice(&response.body).unwrap_or_default();
        let mut classification = by_status(response);
        let hidden_failure = match service {
            _ if classification.outcome != Outcome::Accepted => None,
            Service::Slack => slack_failure(&text, &json),
            Service::Teams => teams_failure(&text),
            Service::Discord => None,
        };
        if let Some(failure) = hidden_failure {
            return failure;
        }
        if classification.outcome != Outcome::Accepted && classification.detail.is_none() {
            classification.detail = error_code(&text, &json);
        }
        if service == Service::Discord && response.status == 429 {
            classification.retry_after = discord_wait(response, &json);
        }
        classification
    })
}

/// The service's own name for an error. Free text is left out, because it may quote the event.
fn error_code(text: &str, json: &Value) -> Option<String> {
    let is_code = |code: &&str| {
        (3..=64).contains(&code.len()) && code.bytes().all(|byte| byte.is_ascii_alphabetic() || b"_-.".contains(&byte))
    };
    let named = json["error"].as_str().or(json["error"]["code"].as_str()).unwrap_or(text.trim());
    match (json["code"].as_u64(), json["message"].as_str()) {
        (Some(code), Some(message)) => Some(format!("{message:.80} (code {code})")),
        _ => Some(named).filter(is_code).map(Into::into),
    }
}

/// Slack's Web API says `ok`, and servers that imitate Slack say `success`.
fn slack_failure(text: &str, json: &Value) -> Option<Classification> {
    // A long answer is cut, and then is no longer JSON.
    let cut_json = if json.is_null() { text.replace(char::is_whitespace, "") } else { String::new() };
    let is_false = |member: &&str| json[member] == false || cut_json.contains(&format!("\"{member}\":false"));
    let member = ["ok", "success"].into_iter().find(is_false)?;
    let in_cut_json = cut_json.split_once("\"error\":\"").and_then(|(_, rest)| rest.split('"').next());
    let code = error_code(in_cut_json.unwrap_or_default(), json);
    let status = if code.as_ref().is_some_and(|code| code.replace('_', "") == "ratelimited") { 429 } else { REFUSED };
    let code = code.map(|code| format!(" ({code})")).unwrap_or_default();
    Some(Classification::failure(status, Some(format!("the answer says `{member}: false`{code}"))))
}

/// A Teams connector answers 200 with a sentence that names the real status.
fn teams_failure(text: &str) -> Option<Classification> {
    let status = text.split_once("HTTP error ").and_then(|(_, rest)| rest.get(..3)?.parse::<u16>().ok());
    match status {
        Some(status) => Some(Classification::failure(status, Some(format!("Teams reports HTTP error {status}")))),
        None => text
            .contains("message delivery failed")
            .then(|| Classification::failure(REFUSED, Some("Teams reports that the delivery failed".into()))),
    }
}

/// All three are in seconds, but they may be about different limits.
fn discord_wait(response: &Response, json: &Value) -> Option<Duration> {
    let number = |name| response.header(name)?.trim().parse::<f64>().ok();
    let waits = [number("retry-after"), number("x-ratelimit-reset-after"), json["retry_after"].as_f64()];
    Duration::try_from_secs_f64(waits.into_iter().flatten().reduce(f64::max)?).ok()
}
