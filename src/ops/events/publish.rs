//! Publishing. Every event enters the log through this module.

use std::{
    borrow::Cow,
    cell::Cell,
    ops::Bound,
    sync::Arc,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};
use utoipa::ToSchema;

use super::rejections;
use crate::{
    catalog::{
        Catalog,
        cache::{KnownType, Types},
    },
    log::Subject,
    model::{
        error::{Code, Error, Result, quoted},
        event::{
            EntityId, Trace,
            attributes::Attributes,
            data,
            draft::Draft,
            event_type,
            pattern::{NAME_RULE, is_type_name},
            rejection::Cause,
        },
        ids::{EventId, OrgKey},
        org::{Account, SkipReason, key::Scope},
        parse::input::check_text,
        time::Timestamp,
    },
    ops::{App, Options, auth::access::Caller},
    store::{Db, Entry, EntryResult, Idempotency, Intent},
    telemetry::metrics::Metrics,
    traces::Publishing,
    validation::Schema,
};

/// Only this much of an unknown type is compared with the known ones, since that takes quadratic time.
const MAX_COMPARED_CHARS: usize = 128;
/// After checking and compressing this many bytes, a batch yields to the other requests on its thread.
const BYTES_BETWEEN_YIELDS: usize = 256 << 10;
/// An unknown type is compared with this many registered ones on each side of it in the alphabet.
const NEIGHBOURS_COMPARED: usize = 12;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct NewEvent<'a> {
    /// Required in a batch, and not allowed otherwise.
    pub org: Option<Cow<'a, str>>,
    #[serde(rename = "type", borrow)]
    pub type_name: Cow<'a, str>,
    /// Kept token for token.
    #[serde(borrow)]
    #[schema(value_type = Object)]
    pub data: &'a RawValue,
    pub source: Option<String>,
    /// The version that `data` is in. For a type with `versions`, the default is its oldest.
    pub api_version: Option<String>,
    /// A string or an integer, kept as given.
    #[serde(borrow)]
    #[schema(value_type = Option<Value>)]
    pub entity_id: Option<&'a RawValue>,
    /// 1 to 255 bytes. A repeat with the same content is a duplicate, with other content a 409.
    pub idempotency_key: Option<String>,
    /// A CloudEvent's `time` and extensions, which a hook with the `cloudevents` body sends on.
    #[serde(borrow)]
    #[schema(value_type = Option<Object>)]
    pub cloud_event: Option<&'a RawValue>,
    #[serde(skip)]
    pub options: EventOptions,
}

/// What the code that publishes an event can choose, and a request cannot.
#[derive(Default)]
pub struct EventOptions {
    /// The type needs no registering either.
    pub needs_no_opt_in: bool,
    pub has_unique_entity: bool,
    /// The idempotency key holds for this long, whatever the content.
    pub key_life: Option<Duration>,
    pub channels: Vec<String>,
    pub tags: Vec<String>,
    /// It can only shorten the retention of the org.
    pub retention: Option<Duration>,
}

impl NewEvent<'_> {
    fn subject(&self) -> Subject<'_> {
        Subject {
            org: self.org.as_deref().map(Cow::from),
            type_name: self.type_name.as_ref().into(),
            entity_id: self.entity_id,
        }
    }
}

#[derive(Clone, Copy, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum PublishResult {
    Stored,
    Duplicate,
    Skipped,
}

#[derive(Serialize, ToSchema)]
pub struct Published {
    pub result: PublishResult,
    /// Null if skipped.
    pub id: Option<EventId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<SkipReason>,
    #[serde(skip)]
    pub created_on: Option<Timestamp>,
}

impl From<EntryResult> for Published {
    fn from(entry_result: EntryResult) -> Self {
        let (result, id, created_on) = match entry_result {
            EntryResult::Stored(id, created_on) => (PublishResult::Stored, Some(id), Some(created_on)),
            EntryResult::Duplicate(id, created_on) => (PublishResult::Duplicate, Some(id), Some(created_on)),
            EntryResult::Skipped(_) => (PublishResult::Skipped, None, None),
        };
        Self { result, id, reason: entry_result.skip_reason(), created_on }
    }
}

pub(in crate::ops) fn count(entry_result: EntryResult, metrics: &Metrics) {
    match entry_result {
        EntryResult::Stored(..) => metrics.stored.inc(),
        EntryResult::Duplicate(..) => metrics.duplicates.inc(),
        EntryResult::Skipped(_) => metrics.skipped.inc(),
    };
}

/// Stores all the events or none. `place` names the event at fault in an error.
pub async fn publish(
    app: &App,
    caller: &Caller,
    events: &[NewEvent<'_>],
    traceparent: Option<&str>,
    place: impl Fn(usize, Error) -> Error,
) -> Result<Vec<Published>> {
    caller.require(Scope::Publish)?;
    let started = Instant::now();
    let metrics = &app.node.metrics;
    let span = app.node.traces.publishing(traceparent);
    let trace = span.as_deref().map(Publishing::trace);
    let culprit = Cell::new(None);
    let place = |index, error| {
        culprit.set(Some(index));
        place(index, error)
    };
    let entry_results = app.retry_with_fresh_catalog(|| append(app, caller, events, trace.as_ref(), &place)).await;
    match &entry_results {
        Ok(results) if results.iter().any(|result| result.skip_reason().is_some()) => {
            Box::pin(note_skipped(app, caller, events, results)).await
        }
        Ok(_) => {}
        Err(error) => {
            let subjects = events.iter().map(NewEvent::subject).collect();
            Box::pin(rejections::note_refused(app, caller, subjects, culprit.get(), error)).await;
        }
    }
    if let Some(span) = span {
        span.end(only_event(events), entry_results.as_deref());
    }
    let entry_results = entry_results.inspect_err(|error| {
        if error.code.status() < 500 { &metrics.refused } else { &metrics.unavailable }.inc_by(events.len() as u64);
    })?;
    metrics.publish_seconds.observe(started.elapsed().as_secs_f64());
    Ok(entry_results.into_iter().inspect(|entry_result| count(*entry_result, metrics)).map(Published::from).collect())
}

async fn note_skipped(app: &App, caller: &Caller, events: &[NewEvent<'_>], results: &[EntryResult]) {
    let skipped = events
        .iter()
        .zip(results)
        .filter_map(|(event, result)| Some((event.subject(), Cause::Skipped(result.skip_reason()?))));
    rejections::note_each(app, caller, skipped.collect()).await;
}

/// The org and type, if there is only one event.
fn only_event<'a>(events: &'a [NewEvent<'_>]) -> Option<(&'a str, &'a str)> {
    let [only] = events else { return None };
    Some((only.org.as_deref()?, &only.type_name))
}

/// Returns the org if it still exists and has enabled this type.
pub async fn org_with_type_enabled(
    catalog: &Arc<Catalog>,
    org: OrgKey,
    id: &str,
    type_name: &str,
) -> Result<Option<Arc<Account>>> {
    Ok(catalog.account(id).await?.filter(|account| account.org.key == org && account.skips(type_name).is_none()))
}

/// Stores the server's own events exactly once, by committing them together with the producer's new position.
pub async fn publish_own(
    app: &App,
    entries: Vec<Entry>,
    advance: impl FnOnce(&mut Db) -> Result<bool> + Send + 'static,
) -> Result<bool> {
    let append = move |db: &mut Db| {
        let has_advanced = advance(db)?;
        Ok((db.append_each(if has_advanced { &entries } else { &[] })?, has_advanced))
    };
    // An entry whose org has gone is dropped.
    let (results, has_advanced) = app.logs.appender.append_with(append).await?;
    app.node.metrics.stored.inc_by(results.iter().flatten().count() as u64);
    Ok(has_advanced)
}

async fn append(
    app: &App,
    caller: &Caller,
    events: &[NewEvent<'_>],
    trace: Option<&Trace>,
    place: &impl Fn(usize, Error) -> Error,
) -> Result<Vec<EntryResult>> {
    let generation = app.catalog.generation();
    let mut entries = prepare(app, caller, events, place).await?;
    let skipped =
        |entry: &Entry| if let Intent::Skip(reason) = entry.intent { Some(EntryResult::Skipped(reason)) } else { None };
    // Before skipping an event, catch up, since another node may just have enabled its type.
    if entries.iter().any(|entry| skipped(entry).is_some())
        && Box::pin(app.catalog.catch_up()).await?
        && app.catalog.generation() != generation
    {
        entries = Box::pin(prepare(app, caller, events, place)).await?;
    }
    let without_the_log = entries.iter().map(|entry| skipped(entry).filter(|_| entry.idempotency.is_none()));
    if let Some(all_skipped) = without_the_log.collect() {
        return Ok(all_skipped);
    }
    entries.iter_mut().for_each(|entry| entry.draft.trace = trace.cloned());
    app.logs.appender.append(entries).await?.map_err(|(index, error)| place(index, error))
}

async fn prepare(
    app: &App,
    caller: &Caller,
    events: &[NewEvent<'_>],
    place: &impl Fn(usize, Error) -> Error,
) -> Result<Vec<Entry>> {
    let types = app.catalog.types().await?;
    let mut entries = Vec::with_capacity(events.len());
    let mut bytes_in_a_row = 0;
    for (index, event) in events.iter().enumerate() {
        let org_id = event.org.as_deref().ok_or_else(|| place(index, Error::missing("org")))?;
        let account = caller.accessible_org(&app.catalog, org_id).await.map_err(|error| match error.code {
            Code::NotFound => place(index, error.at("org")),
            _ => error,
        })?;
        entries.push(entry(&app.options, &types, &account, event).map_err(|error| place(index, error))?);
        bytes_in_a_row += event.data.get().len();
        if bytes_in_a_row > BYTES_BETWEEN_YIELDS {
            bytes_in_a_row = 0;
            tokio::task::yield_now().await;
        }
    }
    Ok(entries)
}

pub(in crate::ops) fn entry(
    options: &Options,
    types: &Types,
    account: &Account,
    event: &NewEvent<'_>,
) -> Result<Entry> {
    let mut draft =
        Draft::new(&account.org, &event.type_name, data::compact(event.data, options.limits.data)?, &options.defaults);
    draft.entity = event.entity_id.map(EntityId::parse).transpose()?;
    let attributes =
        event.cloud_event.map(Attributes::parse).transpose().map_err(|error| error.within("cloudEvent"))?;
    draft.cloud_event = attributes.and_then(Attributes::into_json);
    let of_type = types.get(&*event.type_name).and_then(KnownType::default_version);
    for (param, field, given) in [
        ("source", &mut draft.source, event.source.as_ref()),
        ("apiVersion", &mut draft.api_version, event.api_version.as_ref().or(of_type)),
    ] {
        if let Some(given) = given {
            check_text(param, given, 1024)?;
            field.clone_from(given);
        }
    }
    let options = &event.options;
    draft.channels.clone_from(&options.channels);
    draft.tags.clone_from(&options.tags);
    draft.retention = draft.retention.min(options.retention.unwrap_or(Duration::MAX));
    let idempotency = event.idempotency_key.as_ref().map(|key| idempotency(key, event, &draft)).transpose()?;
    let intent = match intent(types, account, &draft, !options.needs_no_opt_in) {
        Ok(intent) => intent,
        Err(refusal) if idempotency.is_some() => Intent::Refuse(Box::new(refusal)),
        Err(refusal) => return Err(refusal),
    };
    let mut entry = Entry::new(draft, idempotency, intent);
    entry.has_unique_entity = options.has_unique_entity;
    Ok(entry)
}

fn intent(types: &Types, account: &Account, draft: &Draft, needs_opt_in: bool) -> Result<Intent> {
    let name = &draft.type_name;
    if event_type::is_reserved(name) {
        return Err(Code::ReservedEventType.with_message("only the server publishes `hooklog.*` events").at("type"));
    }
    let known = types.get(name);
    if known.is_none() && needs_opt_in {
        return Err(unknown_type(types, name));
    }
    check_type_name("type", name)?;
    if let Some(reason) = account.skips(name).filter(|reason| needs_opt_in || *reason == SkipReason::Dormant) {
        return Ok(Intent::Skip(reason));
    }
    known.map_or(Ok(()), |known| check_data(known, draft))?;
    Ok(Intent::Store)
}

/// Checks `data` against the schema of the event's own version.
fn check_data(known: &KnownType, draft: &Draft) -> Result<()> {
    let Some(schema) = known.schema(&draft.api_version) else { return Ok(()) };
    let data = serde_json::from_str(&draft.data).map_err(|error| Error::invalid("data", error.to_string()))?;
    let check =
        |schema: &Result<Schema>| schema.as_ref().map_err(Error::internal)?.check("data", &data, draft.data.len());
    let Err(mut error) = check(schema) else { return Ok(()) };
    let fits = |name: &&str| known.schema(name).is_some_and(|other| check(other).is_ok());
    if error.code == Code::SchemaViolation
        && let Some(other) = known.version_names().find(fits)
    {
        let advice = format!("; `data` fits version {other}, so send that as `apiVersion`");
        error.message += &advice;
        if let Some(message) = error.wordings.as_mut().and_then(|wordings| wordings.without_data.as_mut()) {
            message.push_str(&advice);
        }
    }
    Err(error)
}

pub(in crate::ops) fn check_type_name(param: &str, name: &str) -> Result<()> {
    if !is_type_name(name) {
        return Err(Error::invalid(param, format!("{} is not a type name; use {NAME_RULE}", quoted(name))));
    }
    Ok(())
}

pub(in crate::ops) fn unknown_type(types: &Types, name: &str) -> Error {
    let start = name.chars().take(MAX_COMPARED_CHARS).collect::<String>().to_lowercase();
    let candidates = neighbours(types, name).chain(neighbours(types, &start));
    let nearest = candidates.min_by_key(|known| strsim::osa_distance(&start, &known.to_lowercase()));
    let remedy = if is_type_name(name) { " If it is new, register it with POST /v1/eventTypes." } else { "" };
    let suggestion = nearest.map_or(".".into(), |nearest| format!("; did you mean {nearest:?}?"));
    let message = format!("{} is not a registered type{suggestion}{remedy}", quoted(name));
    Code::UnknownEventType.with_message(message).at("type")
}

fn neighbours<'a>(types: &'a Types, name: &str) -> impl Iterator<Item = &'a String> {
    let before = types.range::<str, _>((Bound::Unbounded, Bound::Excluded(name))).rev().take(NEIGHBOURS_COMPARED);
    let after = types.range::<str, _>((Bound::Included(name), Bound::Unbounded)).take(NEIGHBOURS_COMPARED);
    // An org may hold a key that publishes, and must not learn of a type behind a feature flag.
    let shown = before.chain(after).filter(|(_, known)| known.definition.is_shown_with(&[]));
    shown.map(|(known, _)| known).filter(|known| !event_type::is_reserved(known))
}

fn idempotency(key: &str, event: &NewEvent<'_>, draft: &Draft) -> Result<Idempotency> {
    if let Some(life) = event.options.key_life {
        return Ok(Idempotency { key: key.to_owned(), content_hash: [0; 32], life: Some(life) });
    }
    check_text("idempotencyKey", key, 255)?;
    if key.is_empty() {
        return Err(Error::invalid(
            "idempotencyKey",
            "an idempotency key is 1 to 255 bytes; leave it out to have none",
        ));
    }
    // The fields are hashed as they were sent, so that changing the server's defaults does not turn a repeat into a
    // conflict. `cloudEvent` is left out, since a sender may give each try a new `time` or `traceparent`.
    let entity = draft.entity.as_ref().map(|entity| entity.json.as_str());
    let parts =
        [Some(&*draft.type_name), Some(&draft.data), entity, event.source.as_deref(), event.api_version.as_deref()];
    let hash = parts.iter().fold(Sha256::new(), |hash, part| {
        let length = part.map_or(u64::MAX, |part| part.len() as u64);
        hash.chain_update(length.to_be_bytes()).chain_update(part.unwrap_or_default())
    });
    Ok(Idempotency { key: key.to_owned(), content_hash: hash.finalize().into(), life: None })
}
