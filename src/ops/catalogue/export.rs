//! The registered types as the webhooks of an OpenAPI 3.1 file.

use std::{
    collections::VecDeque,
    sync::{Arc, Weak},
};

use bytes::Bytes;
use serde::Deserialize;
use serde_json::{Map, Value, json};
use tokio::sync::Mutex;
use utoipa::IntoParams;

use crate::{
    catalog::cache::Types,
    model::{
        error::{Error, Result},
        event::{
            event_type::{EventType, names_in_use},
            version,
        },
        org::key::Scope,
    },
    ops::{App, auth::access::Caller},
    validation::{Components, class_name, reference_to},
};

pub const EVENT_SCHEMA: &str = include_str!("../../../schema/event.json");
/// The member by which `types import` knows an exported file.
pub const EXPORT_MARK: &str = "x-hooklog-export";
const MAX_FILES_KEPT: usize = 16;

/// Anybody may ask for a file, and a large one takes long to write. So one is written at a time, and then kept.
static KEPT: Mutex<VecDeque<KeptFile>> = Mutex::const_new(VecDeque::new());

struct KeptFile {
    types: Weak<Types>,
    /// Those that it describes.
    names: Vec<String>,
    version: Option<String>,
    json: Bytes,
}

#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase")]
#[into_params(parameter_in = Query)]
pub struct VersionChoice {
    /// The version to describe. By default, that of the key's org, or the newest for a token without an org.
    pub api_version: Option<String>,
}

pub fn is_public(known: &EventType) -> bool {
    !known.built_in && known.is_shown_with(&[])
}

/// What `--public-catalog` shows to everybody.
pub async fn public(app: &App, choice: VersionChoice) -> Result<Bytes> {
    file(app, is_public, choice, |names| names.first().copied().map(Into::into)).await
}

pub async fn for_caller(app: &App, caller: &Caller, choice: VersionChoice) -> Result<Bytes> {
    if !caller.has(Scope::Types) {
        caller.require_view(Scope::Read)?;
    }
    app.catalog.catch_up().await?;
    let account = match caller.own_org() {
        Some((_, id)) => Some(caller.accessible_org(&app.catalog, id).await?),
        None => None,
    };
    let by_default = |names: &[&str]| match &account {
        Some(account) => account.org.api_version.clone().or_else(|| names.last().copied().map(Into::into)),
        None => names.first().copied().map(Into::into),
    };
    file(app, |known| !known.built_in && caller.sees(known), choice, by_default).await
}

/// `by_default` chooses among the names in use, which come newest first.
async fn file(
    app: &App,
    is_shown: impl Fn(&EventType) -> bool,
    choice: VersionChoice,
    by_default: impl FnOnce(&[&str]) -> Option<String>,
) -> Result<Bytes> {
    let types = app.catalog.types().await?;
    let shown = || types.values().map(|known| &known.definition).filter(|known| is_shown(known));
    let in_use = names_in_use(shown());
    choice.api_version.iter().try_for_each(|name| version::check_in_use(name, &in_use))?;
    let version = choice.api_version.or_else(|| by_default(&in_use));
    let names: Vec<String> = shown().map(|known| known.name.clone()).collect();
    let title = format!("{} events", app.options.portal.brand.name());

    let mut kept = KEPT.lock().await;
    kept.retain(|file| file.types.as_ptr() == Arc::as_ptr(&types));
    if let Some(file) = kept.iter().find(|file| file.version == version && file.names == names) {
        return Ok(file.json.clone());
    }
    // The lock goes with the work, so a client that hangs up neither starts a second one nor wastes this one.
    let write = move || {
        let described = names.iter().map(|name| &types[name].definition);
        let json = Bytes::from(format!("{:#}\n", document(&title, described, version.as_deref())));
        kept.truncate(MAX_FILES_KEPT - 1);
        kept.push_front(KeptFile { types: Arc::downgrade(&types), names, version, json: json.clone() });
        json
    };
    tokio::task::spawn_blocking(write).await.map_err(Error::internal)
}

fn document<'a>(title: &str, types: impl Iterator<Item = &'a EventType>, version: Option<&str>) -> Value {
    let mut components = Components::default();
    let any_event = components.reserve("AnyEvent");
    let envelope_name = components.reserve("EventEnvelope");
    components.schemas.insert(envelope_name.clone(), envelope());
    // Events get their names first, so that no definition in a schema takes one.
    let named: Vec<_> =
        types.map(|known| (known, components.reserve(&format!("{}Event", class_name(&known.name))))).collect();
    let mut webhooks = Map::new();
    for (known, event) in &named {
        let data = components.add(&class_name(&known.name), known.shape_at(version).schema);
        let own = json!({
            "type": "object",
            "required": ["type", "data"],
            "properties": {"type": {"type": "string", "enum": [known.name]}, "data": reference(&data)},
        });
        components.schemas.insert(event.clone(), json!({"allOf": [reference(&envelope_name), own]}));
        webhooks.insert(known.name.clone(), json!({"post": operation(known, event)}));
    }
    if !named.is_empty() {
        let events: Value = named.iter().map(|(_, event)| reference(event)).collect();
        components.schemas.insert(any_event, json!({"oneOf": events}));
    }
    let description = "Each webhook's body is a whole event, as pull returns it and as a hook sends it by default. \
        An event that was published in an older version than this one keeps that shape, and its `apiVersion` says so.";
    json!({
        "openapi": "3.1.0",
        "info": {"title": title, "version": version.unwrap_or("unversioned"), "description": description},
        EXPORT_MARK: true,
        "paths": {},
        "webhooks": webhooks,
        "components": {"schemas": components.schemas},
    })
}

fn reference(name: &str) -> Value {
    json!({"$ref": reference_to(name)})
}

fn operation(known: &EventType, event: &str) -> Value {
    let mut operation = json!({
        "operationId": event,
        "summary": known.name,
        "requestBody": {"required": true, "content": {"application/json": {"schema": reference(event)}}},
        "responses": {"2XX": {"description": "The event is accepted."}},
    });
    if let Some(description) = &known.description {
        operation["description"] = description.as_str().into();
    }
    if known.svix.as_ref().is_some_and(|svix| svix.deprecated || svix.archived) {
        operation["deprecated"] = true.into();
    }
    operation
}

/// The members that all events have.
fn envelope() -> Value {
    let mut event: Value = serde_json::from_str(EVENT_SCHEMA).expect("the event's schema is valid JSON");
    let is_shared = |name: &str| !["type", "data"].contains(&name);
    let mut members = event["properties"].as_object().cloned().unwrap_or_default();
    members.retain(|name, _| is_shared(name));
    // A generator makes a time of a `date-time`, and cannot match that against a pattern.
    for member in members.values_mut().filter_map(Value::as_object_mut) {
        member.shift_remove("pattern");
    }
    if let Some(required) = event["required"].as_array_mut() {
        required.retain(|name| name.as_str().is_some_and(is_shared));
    }
    json!({"type": "object", "required": event["required"], "properties": members})
}
