//! Turns the body of a request for an endpoint into a change of its hook.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::{
    destinations::Credentials,
    model::{
        error::{Error, Result},
        event::pattern::Pattern,
        hook::{Hook, HookStatus, secret::ED25519_PREFIX},
        ids::PublicId,
        metadata::Metadata,
        parse::{
            input::{self, check_text, nullable, patch},
            server_url::ServerUrl,
        },
        svix::ids::EndpointId,
        time::Timestamp,
    },
    ops::{
        auth::access::{Access, Manage},
        hooks::{self, change::HookChange},
    },
    svix::{
        call::Call,
        names::{self, Label, Name, uid_change, with_prefix},
    },
};

/// An endpoint's channels are this rule of the hook's filter.
pub const CHANNELS_POINTER: &str = "/channels";

pub fn filter_rules(hook: &Hook) -> Map<String, Value> {
    match json!(hook.settings.filter) {
        Value::Object(rules) => rules,
        _ => Map::new(),
    }
}

const TIMEOUT_SECONDS: u32 = 30;

/// An absent field is left alone, and `null` resets one.
#[serde_with::apply(Option<Option<_>> => #[serde(default, deserialize_with = "nullable")])]
#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct EndpointIn {
    url: Option<String>,
    description: Option<String>,
    pub disabled: Option<bool>,
    uid: Option<Option<Name>>,
    event_types: Option<Option<Vec<Pattern>>>,
    channels: Option<Option<Vec<Label>>>,
    throttle_rate: Option<Option<u16>>,
    metadata: Option<Option<Metadata>>,
    pub secret: Option<String>,
    pub headers: Option<BTreeMap<String, String>>,
    #[serde(skip)]
    pub imported_from: Option<String>,
    // Version 1's names for `eventTypes` and `throttleRate`.
    filter_types: Option<Option<Vec<Pattern>>>,
    rate_limit: Option<Option<u16>>,
}

/// A field under either of its names. A value counts before a `null`.
fn either<T>(new: Option<Option<T>>, old: Option<Option<T>>) -> Option<Option<T>> {
    match new {
        Some(Some(_)) => new,
        _ => old.or(new),
    }
}

impl EndpointIn {
    /// For a request that states the whole endpoint: what it leaves out is reset, except the secret and the headers.
    pub fn whole(self) -> Result<Self> {
        Ok(Self {
            url: Some(self.url.ok_or_else(|| Error::missing("url"))?),
            description: Some(self.description.unwrap_or_default()),
            disabled: self.disabled.or(Some(false)),
            uid: Some(self.uid.flatten()),
            event_types: Some(self.event_types.flatten()),
            channels: Some(self.channels.flatten()),
            throttle_rate: Some(self.throttle_rate.flatten()),
            metadata: Some(self.metadata.flatten()),
            ..self
        })
    }

    pub async fn check_types_exist(&self, call: &Call) -> Result<()> {
        let types = call.app.catalog.types().await?;
        let named = self.event_types.iter().chain(&self.filter_types).flatten().flatten();
        let names = named.filter(|pattern| pattern.prefix().is_none()).map(Pattern::as_str);
        let is_missing = |name: &&str| types.get(*name).is_none_or(|known| known.definition.is_archived());
        let missing: Vec<&str> = names.filter(is_missing).take(10).collect();
        if missing.is_empty() {
            return Ok(());
        }
        Err(Error::invalid("eventTypes", format!("register these event types first: {}", missing.join(", "))))
    }

    /// `fields` has any further fields of the hook, and `rules` are those of its filter. A new endpoint has an `identity`.
    fn into_change(
        self,
        mut fields: Value,
        mut rules: Map<String, Value>,
        identity: Option<(PublicId, Timestamp)>,
    ) -> Result<HookChange> {
        if let Some(url) = self.url {
            fields["destination"] = url.into();
        }
        if let Some(description) = self.description {
            check_text("description", &description, 1024)?;
            fields["name"] = json!(Some(description).filter(|text| !text.is_empty()));
        }
        if let Some(disabled) = self.disabled {
            fields["status"] = json!(if disabled { HookStatus::Disabled } else { HookStatus::Enabled });
        }
        match either(self.event_types, self.filter_types) {
            Some(Some(types)) if types.is_empty() => {
                return Err(Error::invalid("eventTypes", "`eventTypes` cannot be empty; send null for every type"));
            }
            Some(types) => fields["eventTypes"] = types.map_or(json!(["*"]), |types| json!(types)),
            None => {}
        }
        if let Some(channels) = self.channels {
            match channels {
                Some(given) => rules.insert(CHANNELS_POINTER.into(), names::labels("channels", given)?.into()),
                None => rules.remove(CHANNELS_POINTER),
            };
            fields["filter"] = json!(Some(rules).filter(|rules| !rules.is_empty()));
        }
        if let Some(rate) = either(self.throttle_rate, self.rate_limit) {
            fields["rateLimit"] = json!(rate.filter(|rate| *rate > 0));
        }
        if let Some(metadata) = self.metadata {
            fields["metadata"] = json!(metadata);
        }
        if let Some(headers) = self.headers {
            fields["headers"] = json!(headers);
        }
        if let Some(secret) = self.secret {
            fields["secret"] = with_prefix(secret).into();
        }
        let mut change: HookChange = input::read(&fields)?;
        let uid = uid_change::<EndpointId>(self.uid)?;
        change.identity = identity;
        change.amendment = Some(Box::new(move |settings| {
            let svix = settings.svix.get_or_insert_default();
            patch(&mut svix.uid, uid.map(Some), None);
            svix.imported_from = self.imported_from.or(svix.imported_from.take());
            svix.behaves_as_in_svix |= identity.is_some();
        }));
        Ok(change)
    }

    fn moves_origin_of(&self, hook: &Hook) -> bool {
        let origin = |url: &Option<String>| Some(ServerUrl::http(url.as_deref()?).ok()?.origin);
        origin(&self.url).is_some_and(|new| Some(new) != origin(&hook.settings.destination))
    }
}

/// A `destination` with a bare `@` removes the stored user and password.
pub fn removing_password(url: &str) -> String {
    url.replacen("://", "://@", 1)
}

/// `created_on` must lie within the second that the id states.
pub async fn insert(
    call: &Call,
    access: &Access<Manage>,
    id: EndpointId,
    created_on: Timestamp,
    given: EndpointIn,
) -> Result<Hook> {
    let is_ed25519 = given.secret.as_ref().is_some_and(|secret| secret.starts_with(ED25519_PREFIX));
    let signing = if is_ed25519 { "ed25519" } else { "hmac" };
    let fields = json!({"profile": "svix", "timeoutSeconds": TIMEOUT_SECONDS, "signing": signing});
    let change = given.whole()?.into_change(fields, Map::new(), Some((id.hook(), created_on)))?;
    Ok(hooks::insert(&call.app, access, change).await?.0)
}

pub async fn update(call: &Call, access: &Access<Manage>, hook: &Hook, mut given: EndpointIn) -> Result<Hook> {
    let is_admin = call.caller.is_admin();
    let make_change = move |hook: &Hook, credentials: &Credentials| {
        // A failed hook is shown as disabled. It stays failed, so that it still sends its backlog once it is enabled.
        given.disabled.take_if(|disabled| *disabled && hook.state.status == HookStatus::Failed);
        if given.secret.take().is_some_and(|secret| with_prefix(secret) != credentials.secret) {
            return Err(Error::invalid(
                "secret",
                "a secret changes only by rotation: POST to the endpoint's /secret/rotate",
            ));
        }
        if given.moves_origin_of(hook) && given.headers.is_none() && !credentials.headers.is_empty() {
            // Anybody else could read the headers' values by sending them to a server of their own.
            if !is_admin {
                let message =
                    "the endpoint's headers do not follow it to another host; send `headers` again, or remove them";
                return Err(Error::invalid("url", message));
            }
            given.headers = Some(credentials.headers.clone());
        }
        // The URL is shown without its password, so only that very URL keeps it.
        if let Some(url) = given.url.as_mut().filter(|url| Some(&**url) != hook.settings.destination.as_ref())
            && ServerUrl::http(url).is_ok_and(|url| url.basic.is_none())
        {
            *url = removing_password(url);
        }
        given.into_change(json!({}), filter_rules(hook), None)
    };
    Ok(hooks::update_with(&call.app, access, hook.id, make_change).await?.0)
}
