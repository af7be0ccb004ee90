//! The request that a hook would send for an event. Nothing is sent.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::change::{HookChange, mistakes::Mistakes, order::check_batch};
use crate::{
    budget::Reservation,
    clock::{self, now},
    destinations::{Credentials, Kind, Network, Output, ShownRequest},
    model::{
        error::{Code, Error, Result},
        event::{
            Event, data,
            draft::{Draft, Lifetime},
            event_type::EventType,
            version::PUBLISHED,
        },
        hook::{HookType, Settings, template::Template},
        ids::{DeliveryId, EventId, PublicId},
        parse::input::nullable,
    },
    node::Node,
    ops::{
        App,
        auth::access::{Access, Manage, Read},
        events::{publish::check_type_name, pull},
        versions,
    },
    push::Sender,
    wire::Sending,
};

/// Either `type`, with or without `data`; or `eventId`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct PreviewOptions {
    #[serde(rename = "type")]
    type_name: Option<String>,
    /// In the type's newest version. By default its `example`.
    #[schema(value_type = Option<Object>)]
    data: Option<Box<RawValue>>,
    /// A stored event. It needs the `read` scope too.
    event_id: Option<EventId>,
    /// A template to use in place of the hook's own. `null` previews without a template.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<Value>)]
    template: Option<Option<Template>>,
    /// A version to use in place of the hook's own.
    pub api_version: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Preview {
    pub request: ShownRequest,
    /// The event that the request was made from.
    #[serde(skip)]
    pub event: Event,
    #[serde(skip)]
    _held: Reservation,
}

pub async fn of_hook(app: &App, access: &Access<Manage>, id: PublicId, mut options: PreviewOptions) -> Result<Preview> {
    let org = access.org().key;
    let mut hook = access.store.read(move |db| db.hook_of(org, id)).await?;
    if !hook.hook_type.has_destination() {
        return Err(Code::HookNotActive.with_message("a pull hook sends no requests"));
    }
    let credentials = app.node.vault.credentials_of(&hook)?;
    if let Some(template) = options.template.take() {
        let former_mistakes = Mistakes::of(&hook.settings, &credentials).unwrap_or_default();
        hook.settings.template = template;
        check_batch(&hook.settings).map_err(|error| error.at("template"))?;
        Mistakes::of(&hook.settings, &credentials)?.check(&former_mistakes)?;
    }
    preview(app, access, id, hook.hook_type, hook.settings, credentials, options).await
}

/// Previews a webhook that is not saved yet.
pub async fn of_draft(
    app: &App,
    access: &Access<Manage>,
    draft: HookChange,
    mut options: PreviewOptions,
) -> Result<Preview> {
    let mut settings = Settings { org_api_version: access.org().api_version.clone(), ..Settings::default() };
    let mut credentials = Credentials::default();
    draft.apply(HookType::Webhook, &mut settings, &mut credentials)?;
    options.api_version = options.api_version.or(settings.api_version.take());
    preview(app, access, PublicId::random(), HookType::Webhook, settings, credentials, options).await
}

async fn preview(
    app: &App,
    access: &Access<Manage>,
    id: PublicId,
    hook_type: HookType,
    settings: Settings,
    credentials: Credentials,
    options: PreviewOptions,
) -> Result<Preview> {
    access.caller.require_changing()?;
    let requested = options.api_version.clone();
    let event = versions::convert(access, sample(app, access, options).await?, requested, settings.version()).await?;
    let turn = access.budget.turn_to_read(app.options.limits.send_time).await?;
    let output = Kind::of(hook_type, settings.format.profile).output(id, &settings, &credentials)?;
    let sender = sender(&app.node, access, id, output, &settings)?;
    let sending = Sending { event: &event, delivery: DeliveryId::of(id, event.id), attempt: 1, time: clock::wall() };
    let param = if settings.template.is_some() && event.conversion_failure().is_none() { "template" } else { "data" };
    let message = sender.build(sending, Some(turn)).await.map_err(|reason| Error::invalid(param, reason.cause()))?;
    let held = access.budget.reserve_for_answer(message.body.len());
    Ok(Preview { request: sender.shown(&message), event, _held: held })
}

pub(in crate::ops) fn sender(
    node: &Node,
    access: &Access<Manage>,
    hook: PublicId,
    output: Arc<dyn Output>,
    settings: &Settings,
) -> Result<Sender> {
    let network = Network { outbound: node.outbound.clone(), hook, budget: Some(access.budget.clone()) };
    Sender::new(output, settings, network)
}

/// As it was published.
pub(super) async fn stored_event(app: &App, access: &Access<Manage>, id: EventId) -> Result<Event> {
    let reader = access.caller.clone().access::<Read>(app, &access.org().id).await?;
    pull::event(&reader, &id.to_string(), Some(PUBLISHED.into())).await.map_err(|error| error.at("eventId"))
}

async fn sample(app: &App, access: &Access<Manage>, options: PreviewOptions) -> Result<Event> {
    let (name, data) = match (options.event_id, options.type_name, options.data) {
        (Some(id), None, None) => return stored_event(app, access, id).await,
        (Some(_), ..) => return Err(Error::invalid("eventId", "send either `eventId`, or `type` with `data`")),
        (None, None, _) => {
            return Err(Code::MissingField.with_message("send `type` with `data`, or `eventId`").at("type"));
        }
        (None, Some(name), data) => (name, data),
    };
    check_type_name("type", &name)?;
    let types = app.catalog.types().await?;
    let known = types.get(&name).map(|known| &known.definition).filter(|known| access.caller.sees(known));
    let example = known.and_then(EventType::example_data);
    let data = match data {
        Some(data) => data::compact(&data, app.options.limits.data)?,
        None => example.unwrap_or("{}").into(),
    };
    let mut draft = Draft::new(access.org(), &name, data, &app.options.defaults);
    if let Some(version) = known.and_then(|known| known.api_version.clone()) {
        draft.api_version = version;
    }
    Ok(draft.render(0, &Lifetime::new(now(), draft.retention)))
}
