//! Answers and errors in Svix's shapes.

use actix_web::{
    HttpResponse,
    http::{
        StatusCode,
        header::{ContentType, RETRY_AFTER},
    },
};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    model::error::{Code, Error, Result},
    telemetry::error_log,
};

pub type CallResult = Result<Reply>;

/// hooklog's names for fields, and Svix's. An error from an operation has the former.
const FIELD_NAMES: [(&str, &str); 7] = [
    ("data", "payload"),
    ("destination", "url"),
    ("entityId", "eventId"),
    ("overlapSeconds", "gracePeriodSeconds"),
    ("rateLimit", "throttleRate"),
    ("type", "eventType"),
    ("filter", "channels"),
];

#[derive(Serialize, Deserialize)]
pub struct Reply {
    status: u16,
    /// JSON, or empty.
    body: String,
}

impl Reply {
    pub fn with_status(status: u16, body: impl Serialize) -> CallResult {
        Ok(Self { status, body: serde_json::to_string(&body).map_err(Error::internal)? })
    }

    pub fn ok(body: impl Serialize) -> CallResult {
        Self::with_status(200, body)
    }

    pub fn saved(is_new: bool, body: impl Serialize) -> CallResult {
        Self::with_status(if is_new { 201 } else { 200 }, body)
    }

    pub fn no_content() -> CallResult {
        Ok(Self { status: 204, body: String::new() })
    }

    pub fn error(status: u16, code: &str, detail: &str) -> Self {
        Self { status, body: json!({"code": code, "detail": detail}).to_string() }
    }

    pub fn is_success(&self) -> bool {
        self.status < 300
    }
}

pub fn not_found(what: &str) -> Error {
    Code::NotFound.with_message(format!("no such {what}"))
}

fn with_svix_names(message: &str) -> String {
    let rename =
        |message: String, (ours, svix): &(&str, &str)| message.replace(&format!("`{ours}`"), &format!("`{svix}`"));
    FIELD_NAMES.iter().fold(message.to_owned(), rename)
}

/// A `param` of `query.limit` is in the query string, and any other in the body.
fn location(param: Option<&str>) -> Vec<&str> {
    let mut parts: Vec<&str> = param.into_iter().flat_map(|param| param.split('.')).collect();
    if let Some(field) = parts.first_mut() {
        *field = FIELD_NAMES.iter().find(|(ours, _)| ours == field).map_or(*field, |(_, svix)| svix);
    }
    if !matches!(parts[..], ["query" | "path" | "header", _, ..]) {
        parts.insert(0, "body");
    }
    parts
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        if error.cause.is_some() {
            error_log::report("answer a request", &error);
        }
        let (status, code) = match error.code.status() {
            _ if error.code == Code::RequestTimeout => (408, "request_timeout"),
            400 => {
                let item = |error: &Error| {
                    let kind = if error.code == Code::InvalidJson { "value_error.jsondecode" } else { "value_error" };
                    json!({"loc": location(error.param.as_deref()), "msg": with_svix_names(&error.message), "type": kind})
                };
                let detail: Vec<_> = [&error].into_iter().chain(&error.others).map(item).collect();
                return Self { status: 422, body: json!({"detail": detail}).to_string() };
            }
            401 => (401, "authentication_failed"),
            403 => (403, "insufficient access"),
            409 => (409, "conflict"),
            status => (status, error.code.into()),
        };
        Self::error(status, code, &with_svix_names(&error.message))
    }
}

impl From<Reply> for HttpResponse {
    fn from(Reply { status, body }: Reply) -> Self {
        let mut response = Self::build(StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR));
        match status {
            204 => return response.finish(),
            408 => response.force_close(),
            429 | 503 => response.insert_header((RETRY_AFTER, "1")),
            _ => &mut response,
        };
        response.content_type(ContentType::json()).body(body)
    }
}
