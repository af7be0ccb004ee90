//! Query strings. The struct that reads a route's parameters also describes them in OpenAPI, and the route takes
//! exactly those that its description names.

use std::time::Duration;

use actix_web::{HttpRequest, http::Method};
use serde::{Deserialize, Deserializer, de::DeserializeOwned};
use utoipa::{IntoParams, ToSchema};

use crate::{
    model::{
        error::{Code, Result, quoted},
        event::{pattern::Pattern, search::Search},
        ids::EventId,
        parse::query::{self, either, number, text_with},
        time::Timestamp,
    },
    ops::{events::pull::PullQuery, paging::Paging},
};

/// The parameters that each method of a resource takes.
#[derive(Clone, Default)]
pub struct Accepted {
    pub by_method: Vec<(Method, Vec<String>)>,
}

pub fn check_names(request: &HttpRequest) -> Result<()> {
    let pairs = || url::form_urlencoded::parse(request.query_string().as_bytes());
    if pairs().next().is_none() {
        return Ok(());
    }
    let accepted = request
        .app_data::<Accepted>()
        .and_then(|all| all.by_method.iter().find(|(method, _)| method == request.method()));
    let names = accepted.map_or(&[][..], |(_, names)| names);
    let Some((unknown, _)) = pairs().find(|(name, _)| !names.iter().any(|known| known == name)) else { return Ok(()) };
    let known = if names.is_empty() { "none".into() } else { names.join(", ") };
    Err(Code::UnknownParameter
        .with_message(format!("unknown parameter {}; this route takes {known}", quoted(&unknown)))
        .at(unknown))
}

/// A handler calls this itself, since an extractor's 400 could come before the 401.
pub fn params<T: DeserializeOwned>(request: &HttpRequest) -> Result<T> {
    query::read(request.query_string())
}

/// The filters that pages and streams both accept.
#[derive(Default, Deserialize, IntoParams)]
#[serde(default, rename_all = "camelCase")]
#[into_params(parameter_in = Query)]
pub struct EventFilters {
    /// Resume after this id. An id beyond the log's end is a 400.
    #[serde(deserialize_with = "query::event_id")]
    #[param(value_type = Option<i64>, minimum = 0)]
    after: Option<EventId>,
    /// A pattern; may repeat.
    #[serde(rename = "type")]
    types: Vec<Pattern>,
    /// On `createdOn`, inclusive: RFC 3339, a date, or Unix seconds.
    #[param(value_type = Option<String>)]
    since: Option<Timestamp>,
    /// On `createdOn`, exclusive.
    #[param(value_type = Option<String>)]
    until: Option<Timestamp>,
    /// Exact match.
    source: Option<String>,
    /// Exact match.
    entity_id: Option<String>,
    /// Text that `data` contains in a key or a value, whatever its case or escapes.
    q: Option<String>,
    /// The sub-orgs' events as well.
    #[serde(deserialize_with = "query::flag")]
    include_suborgs: Option<bool>,
    /// The version to read events in, or `published` for each as it was stored. The default is the hook's, or else the org's.
    api_version: Option<String>,
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub struct PageOptions {
    /// A page also ends at 8 MiB.
    #[serde(default = "Paging::default_limit", deserialize_with = "Paging::read_limit")]
    #[param(minimum = 1, maximum = 1000, default = 100)]
    limit: usize,
    /// With `desc`, newest first; `after` then continues downwards.
    #[serde(deserialize_with = "order")]
    #[param(inline)]
    order: Order,
    /// Seconds to hold the request until a matching event exists.
    #[serde(deserialize_with = "wait")]
    #[param(value_type = f64, minimum = 0, maximum = 60)]
    wait: Duration,
}

#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase")]
#[into_params(parameter_in = Query)]
pub struct VersionQuery {
    /// The version to use, or `published` for each event as it was stored. The default is the hook's, or else the org's.
    pub api_version: Option<String>,
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub struct Direction {
    /// With `desc`, newest first; `after` then continues downwards.
    #[serde(deserialize_with = "order")]
    #[param(inline)]
    order: Order,
}

impl Direction {
    pub fn is_descending(&self) -> bool {
        self.order == Order::Desc
    }
}

#[derive(Default, PartialEq, ToSchema)]
#[schema(rename_all = "lowercase")]
enum Order {
    #[default]
    Asc,
    Desc,
}

fn order<'de, D: Deserializer<'de>>(value: D) -> Result<Order, D::Error> {
    text_with(value, either("asc", "desc")).map(|is_descending| if is_descending { Order::Desc } else { Order::Asc })
}

fn wait<'de, D: Deserializer<'de>>(value: D) -> Result<Duration, D::Error> {
    // `-0` is within the range.
    text_with(value, number(0.0..=60.0)).map(|seconds| Duration::from_secs_f64(f64::abs(seconds)))
}

impl EventFilters {
    pub fn with(self, page: PageOptions) -> PullQuery {
        PullQuery {
            after: self.after,
            types: self.types,
            since: self.since,
            until: self.until,
            source: self.source,
            entity: self.entity_id,
            search: self.q.filter(|text| !text.is_empty()).as_deref().map(Search::new),
            searches_entity: false,
            include_suborgs: self.include_suborgs,
            api_version: self.api_version,
            limit: page.limit,
            descending: page.order == Order::Desc,
            wait: page.wait,
        }
    }
}
