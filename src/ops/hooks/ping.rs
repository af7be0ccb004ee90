//! The test ping: one `test` event or a type's example, sent now and outside the log.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::preview;
use crate::{
    catalog::Catalog,
    clock::{self, now},
    destinations::{Credentials, Kind, ShownRequest},
    model::{
        delivery::outcome::Outcome,
        error::{Code, Error, Result, quoted},
        event::{
            EntityId, Event,
            draft::{Draft, Lifetime},
            event_type,
            version::PUBLISHED,
        },
        hook::{Hook, profile::Signing, secret},
        ids::{DeliveryId, EventId, PublicId},
        portal::rights::Capability,
    },
    ops::{
        App,
        auth::access::{Access, Manage},
        events::publish::unknown_type,
        versions,
    },
    push::Exchange,
    store::Db,
    wire::{Message, Sending},
};

/// The part to corrupt on purpose, to prove that the receiver checks it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub enum Invalid {
    #[default]
    None,
    HookId,
    Org,
    Payload,
    Signature,
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct PingOptions {
    pub invalid: Option<Invalid>,
    /// Sends this type's `example` in place of the `test` event.
    #[serde(rename = "type")]
    pub type_name: Option<String>,
    /// Sends a copy of this stored event instead, with the id 0. It needs the `read` scope too.
    pub event_id: Option<EventId>,
    /// A version to use in place of the hook's own.
    pub api_version: Option<String>,
    /// Sent as it is, in place of the type's example. It has been checked.
    #[serde(skip)]
    pub data: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct PingResponse {
    pub status: u16,
    pub headers: BTreeMap<String, String>,
    pub body: String,
}

#[derive(Serialize, ToSchema)]
pub struct Ping {
    pub success: bool,
    pub request: ShownRequest,
    pub response: Option<PingResponse>,
    pub error: Option<String>,
    /// The event that the request was made from.
    #[serde(skip)]
    pub event: Event,
    #[serde(skip)]
    pub outcome: Outcome,
}

async fn copy_of_event(app: &App, access: &Access<Manage>, id: EventId) -> Result<Draft> {
    let event = preview::stored_event(app, access, id).await?;
    let data = String::from_utf8_lossy(&event.data()).into();
    let draft = Draft::new(access.org(), event.type_name(), data, &app.options.defaults);
    Ok(Draft {
        entity: event.entity_json().zip(event.entity_text()).map(|(json, text)| EntityId { json: json.into(), text }),
        api_version: event.api_version().unwrap_or(draft.api_version),
        channels: event.channels(),
        tags: event.tags(),
        source: event.source().unwrap_or(draft.source),
        ..draft
    })
}

async fn example(app: &App, access: &Access<Manage>, name: &str) -> Result<Draft> {
    let org = access.org();
    if name == event_type::TEST {
        return Ok(Draft::new(org, name, r#"{"message":"This is a test event."}"#.into(), &app.options.defaults));
    }
    let types = app.catalog.types().await?;
    let known = types.get(name).map(|known| &known.definition).filter(|known| access.caller.sees(known));
    let known = known.ok_or_else(|| match access.caller.own_org() {
        None => unknown_type(&types, name),
        // A suggestion could name a type that is hidden from this customer.
        Some(_) => Code::UnknownEventType.with_message(format!("{} is not a registered type", quoted(name))).at("type"),
    })?;
    let example = known
        .example_data()
        .ok_or_else(|| Error::invalid("type", format!("{name} has no example to send; the admin can give it one")))?;
    let draft = Draft::new(org, name, example.to_string(), &app.options.defaults);
    Ok(Draft { api_version: known.api_version.clone().unwrap_or(draft.api_version), ..draft })
}

pub async fn ping(app: &App, access: &Access<Manage>, id: PublicId, options: PingOptions) -> Result<Ping> {
    access.caller.require_capability(Capability::CreateAttempts)?;
    let org = access.org().key;
    let invalid = options.invalid.unwrap_or_default();
    let hook = access.store.read(move |db| db.hook_of(org, id)).await?;
    if !hook.hook_type.has_destination() {
        return Err(Code::HookNotActive.with_message("a pull hook has no destination to ping"));
    }
    let _reader = access.budget.open_reader(org, 0)?;
    let _settings = access.budget.reserve_for_answer(hook.memory());
    let format = &hook.settings.format;
    let mut credentials = app.node.vault.credentials_of(&hook)?;
    let requested = if options.data.is_some() { Some(PUBLISHED.into()) } else { options.api_version };
    let mut draft = match (options.event_id, options.type_name.as_deref()) {
        (None, Some(name)) if let Some(data) = options.data => {
            Draft::new(access.org(), name, data, &app.options.defaults)
        }
        (Some(_), Some(_)) => return Err(Error::invalid("eventId", "send either `eventId` or `type`")),
        (Some(id), None) => copy_of_event(app, access, id).await?,
        (None, name) => example(app, access, name.unwrap_or(event_type::TEST)).await?,
    };
    let mut hook_id = hook.id;
    match invalid {
        Invalid::HookId => hook_id = PublicId::random(),
        Invalid::Org => draft.org_id = format!("invalid-{}", PublicId::random()),
        Invalid::Signature if format.signing == Signing::None => {
            return Err(Error::invalid("invalid", "this hook signs nothing, so there is no signature to corrupt"));
        }
        // Well formed, but made with a key that nobody has.
        Invalid::Signature => {
            credentials = Credentials { secret: secret::choose(None, format)?, previous: Vec::new(), ..credentials };
        }
        Invalid::None | Invalid::Payload => {}
    }

    let time = now();
    let event = draft.render(0, &Lifetime::new(time, draft.retention));
    let event = versions::convert(access, event, requested, hook.settings.version()).await?;
    let turn = access.budget.turn_to_read(app.options.limits.send_time).await?;
    let _connection = access.budget.reserve_for_answer(Kind::of_hook(&hook).connection_bytes());
    let output = Kind::of_hook(&hook).output(hook_id, &hook.settings, &credentials)?;
    let sender = preview::sender(&app.node, access, hook.id, output, &hook.settings)?;
    let sending = Sending { event: &event, delivery: DeliveryId::random(), attempt: 1, time: clock::wall() };
    let (message, Exchange { attempt, answer, response_headers, .. }) = match sender.build(sending, Some(turn)).await {
        Ok(mut message) => {
            if invalid == Invalid::Payload {
                sender.output().corrupt(&mut message)?;
            }
            let exchange = sender.send(&message, time).await;
            (message, exchange)
        }
        Err(reason) => (Message::default(), sender.unsent(&reason, time)),
    };
    let response = attempt.response_status.map(|status| PingResponse {
        status,
        headers: response_headers
            .iter()
            .map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into()))
            .collect(),
        body: attempt.response_body.unwrap_or_default(),
    });
    if answer.outcome == Outcome::Accepted && invalid == Invalid::None {
        note_recovery(&app.catalog, access, &hook).await?;
    }
    let request = sender.shown(&message);
    let outcome = answer.outcome;
    Ok(Ping { success: outcome == Outcome::Accepted, request, response, error: attempt.error, event, outcome })
}

/// Notes that the receiver has accepted a ping. Deliveries that wait for a retry get an attempt at once.
async fn note_recovery(catalog: &Arc<Catalog>, access: &Access<Manage>, pinged: &Hook) -> Result<()> {
    if !pinged.pushes() || pinged.state.health.failing_since.is_none() {
        return Ok(());
    }
    let Hook { org, id, .. } = *pinged;
    let epoch = pinged.state.health.epoch;
    let recover = move |db: &mut Db| {
        let mut hook = db.lock_hook(org, id)?;
        // The ping says nothing about a destination that was set meanwhile.
        if hook.state.health.epoch != epoch {
            return Ok(());
        }
        hook.state.health.recover(now());
        db.update_hook(&mut hook)
    };
    catalog.change_through(&access.store, recover).await
}
