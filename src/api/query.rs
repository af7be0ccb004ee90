//! Query strings: reading them, and describing them in OpenAPI.
//! A route takes exactly the parameters that its description names.

use std::{
    fmt::Display,
    future::{Ready, ready},
    ops::RangeInclusive,
    str::FromStr,
    time::Duration,
};

use actix_web::{FromRequest, HttpRequest, dev::Payload, http::Method};
use serde::de::{DeserializeOwned, IntoDeserializer, value::Error as ValueError};
use serde_json::{Value, json};
use utoipa::{
    IntoParams,
    openapi::path::{Parameter, ParameterIn},
};

use crate::{
    model::{
        error::{Code, Error, Result, quoted},
        event::search::Search,
        ids::{EVENT_ID_LIMIT, EventId},
        parse::input::{check_range, check_text},
    },
    ops::{deliveries::DeliveryFilter, events::pull::PullQuery, hooks::ping::PingOptions, paging::Paging},
    store::HookFilter,
};

/// The parameters that each method of a resource takes.
#[derive(Clone, Default)]
pub struct Accepted(pub Vec<(Method, Vec<String>)>);

pub fn check_names(request: &HttpRequest) -> Result<()> {
    let pairs = || url::form_urlencoded::parse(request.query_string().as_bytes());
    if pairs().next().is_none() {
        return Ok(());
    }
    let accepted =
        request.app_data::<Accepted>().and_then(|all| all.0.iter().find(|(method, _)| method == request.method()));
    let names = accepted.map_or(&[][..], |(_, names)| names);
    let Some((unknown, _)) = pairs().find(|(name, _)| !names.iter().any(|known| known == name)) else { return Ok(()) };
    let known = if names.is_empty() { "none".into() } else { names.join(", ") };
    Err(Code::UnknownParameter
        .with_message(format!("unknown parameter {}; this route takes {known}", quoted(&unknown)))
        .at(unknown))
}

pub struct Params(pub Vec<(String, String)>);

impl Params {
    pub fn of(request: &HttpRequest) -> Self {
        Self(url::form_urlencoded::parse(request.query_string().as_bytes()).into_owned().collect())
    }
}

impl FromRequest for Params {
    type Error = Error;
    type Future = Ready<Result<Self>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        ready(Ok(Self::of(request)))
    }
}

impl Params {
    pub fn all<T, E: Display>(&self, name: &str, read: impl Fn(&str) -> Result<T, E>) -> Result<Vec<T>> {
        let values = self.0.iter().filter(|(given, _)| given == name).map(|(_, value)| {
            check_text(name, value, 1024)?;
            read(value).map_err(|error| Error::invalid(name, error.to_string()))
        });
        values.collect()
    }

    pub fn one<T, E: Display>(&self, name: &str, read: impl Fn(&str) -> Result<T, E>) -> Result<Option<T>> {
        let mut values = self.all(name, read)?;
        if values.len() > 1 {
            return Err(Error::invalid(name, format!("`{name}` is given more than once; send it once")));
        }
        Ok(values.pop())
    }

    pub fn number<T: FromStr + PartialOrd + Display>(&self, name: &str, range: RangeInclusive<T>) -> Result<Option<T>> {
        let error = |text: &str| {
            format!("`{name}` must be a number from {} to {}, not {}", range.start(), range.end(), quoted(text))
        };
        let number = self.one(name, |text| text.trim().parse::<T>().map_err(|_| error(text)))?;
        number.map(|number| check_range(name, number, range)).transpose()
    }

    fn event_id(&self, name: &str) -> Result<Option<EventId>> {
        self.number(name, 0..=EVENT_ID_LIMIT)
    }

    fn limit(&self) -> Result<usize> {
        Ok(self.number("limit", 1..=Paging::MAX_LIMIT)?.unwrap_or(Paging::DEFAULT_LIMIT))
    }

    pub fn paging(&self) -> Result<Paging> {
        Ok(Paging { limit: self.limit()?, after: self.one("after", String::from_str)? })
    }

    pub fn pull(&self) -> Result<PullQuery> {
        Ok(PullQuery {
            after: self.event_id("after")?,
            limit: self.limit()?,
            types: self.all("type", str::parse)?,
            since: self.one("since", str::parse)?,
            until: self.one("until", str::parse)?,
            source: self.one("source", String::from_str)?,
            entity: self.one("entityId", String::from_str)?,
            search: self.one("q", String::from_str)?.filter(|text| !text.is_empty()).as_deref().map(Search::new),
            include_suborgs: self.one("includeSuborgs", either("false", "true"))?,
            descending: self.one("order", either("asc", "desc"))?.unwrap_or(false),
            wait: Duration::from_secs_f64(self.number("wait", 0.0..=60.0)?.map_or(0.0, f64::abs)),
        })
    }

    pub fn deliveries(&self) -> Result<DeliveryFilter> {
        Ok(DeliveryFilter {
            hook: self.one("hook", |text| text.parse().map_err(|_| "a hook's id is 32 hex digits"))?,
            event: self.event_id("event")?,
            statuses: self.all("status", word)?,
        })
    }

    pub fn ping(&self) -> Result<PingOptions> {
        Ok(PingOptions {
            invalid: self.one("invalid", word)?,
            type_name: self.one("type", String::from_str)?,
            ..PingOptions::default()
        })
    }

    pub fn hooks(&self) -> Result<HookFilter> {
        Ok(HookFilter {
            status: self.one("status", word)?,
            is_unhealthy: self.one("unhealthy", either("false", "true"))?,
        })
    }
}

pub fn either(no: &'static str, yes: &'static str) -> impl Fn(&str) -> Result<bool, String> {
    move |text| match text.to_ascii_lowercase() {
        word if word == no || word == yes => Ok(word == yes),
        _ => Err(format!("expected {no} or {yes}, not {}", quoted(text))),
    }
}

fn word<T: DeserializeOwned>(text: &str) -> Result<T, String> {
    T::deserialize(text.into_deserializer()).map_err(|error: ValueError| error.to_string().replace("variant", "value"))
}

/// Describes a type's query parameters for OpenAPI, each as `name: schema, text`.
macro_rules! describe {
    ($type:ty { $($name:literal: $schema:tt, $text:literal;)* }) => {
        impl IntoParams for $type {
            fn into_params(_: impl Fn() -> Option<ParameterIn>) -> Vec<Parameter> {
                vec![$(parameter($name, json!($schema), $text)),*]
            }
        }
    };
}

fn parameter(name: &str, schema: Value, description: &str) -> Parameter {
    let described =
        json!({"name": name, "in": "query", "required": false, "description": description, "schema": schema});
    serde_json::from_value(described).expect("a parameter's description is fixed and valid")
}

/// The filters that pages and streams both accept.
pub struct EventFilters;

describe!(Paging {
    "limit": {"type": "integer", "minimum": 1, "maximum": 1000, "default": 100}, "The most items on a page.";
    "after": {"type": "string"}, "The `next` of the page before.";
});

describe!(EventFilters {
    "after": {"type": "integer", "minimum": 0}, "Resume after this id. An id beyond the log's end is a 400.";
    "type": {"type": "array", "items": {"$ref": "#/components/schemas/Pattern"}}, "A pattern; may repeat.";
    "since": {"type": "string"}, "On `createdOn`, inclusive: RFC 3339, a date, or Unix seconds.";
    "until": {"type": "string"}, "On `createdOn`, exclusive.";
    "source": {"type": "string"}, "Exact match.";
    "entityId": {"type": "string"}, "Exact match.";
    "q": {"type": "string"}, "Text that `data` contains in a key or a value, whatever its case or escapes.";
    "includeSuborgs": {"type": "boolean"}, "The sub-orgs' events as well.";
});

describe!(PullQuery {
    "limit": {"type": "integer", "minimum": 1, "maximum": 1000, "default": 100}, "A page also ends at 8 MiB.";
    "order": {"type": "string", "enum": ["asc", "desc"]}, "With `desc`, newest first; `after` then continues downwards.";
    "wait": {"type": "number", "minimum": 0, "maximum": 60}, "Seconds to hold the request until a matching event exists.";
});

describe!(DeliveryFilter {
    "hook": {"type": "string", "pattern": "^[0-9a-f]{32}$"}, "One hook's deliveries.";
    "event": {"type": "integer", "minimum": 0}, "One event's deliveries.";
    "status": {"type": "array", "items": {"$ref": "#/components/schemas/DeliveryStatus"}}, "May repeat.";
});

describe!(PingOptions {
    "invalid": {"$ref": "#/components/schemas/Invalid"}, "The part to corrupt; it may be given in the body instead.";
    "type": {"type": "string"}, "The type whose example to send; it may be given in the body instead.";
});

describe!(HookFilter {
    "status": {"$ref": "#/components/schemas/HookStatus"}, "Only those with this status.";
    "unhealthy": {"type": "boolean"}, "Only those that are failed, paused, or whose last attempt failed; or only the others.";
});
