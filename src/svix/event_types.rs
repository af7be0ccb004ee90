//! Event types. The built-in ones are hidden.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, value::to_raw_value};

use super::{
    call::Call,
    paging::{Cursor, Order},
    reply::{CallResult, Reply, not_found},
};
use crate::{
    clock::now,
    model::{
        error::{Code, Error, Result},
        event::event_type::EventType,
        parse::input::{nullable, patch as patch_field},
        svix::SvixTypeFields,
        time::Timestamp,
    },
    ops::{auth::staff::ManageTypes, event_types},
};

/// An absent field is left alone, and `null` resets one.
#[serde_with::apply(Option<Option<_>> => #[serde(default, deserialize_with = "nullable")])]
#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
struct EventTypeIn {
    name: Option<String>,
    description: Option<String>,
    archived: Option<bool>,
    deprecated: Option<bool>,
    schemas: Option<Option<Map<String, Value>>>,
    feature_flag: Option<Option<String>>,
    feature_flags: Option<Option<Vec<String>>>,
    group_name: Option<Option<String>>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct EventTypeOut {
    name: String,
    description: String,
    archived: bool,
    deprecated: bool,
    schemas: Option<Map<String, Value>>,
    feature_flag: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    feature_flags: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    group_name: Option<String>,
    created_at: Timestamp,
    updated_at: Timestamp,
}

fn shown(event_type: &EventType, with_content: bool) -> EventTypeOut {
    let svix = event_type.svix.clone().unwrap_or_default();
    let own_schema = || event_type.schema.clone().map(|schema| Map::from_iter([("1".into(), schema)]));
    EventTypeOut {
        name: event_type.name.clone(),
        description: event_type.description.clone().unwrap_or_default(),
        archived: svix.archived,
        deprecated: svix.deprecated,
        schemas: with_content.then(|| svix.schemas.or_else(own_schema)).flatten(),
        feature_flags: svix.feature_flags.or_else(|| svix.feature_flag.clone().map(|flag| vec![flag])),
        feature_flag: svix.feature_flag,
        group_name: svix.group_name,
        created_at: svix.created_on,
        updated_at: svix.updated_on,
    }
}

/// The examples in the schema with the highest version.
pub fn examples(schemas: &Map<String, Value>) -> &[Value] {
    let newest = schemas.iter().max_by_key(|(version, _)| version.parse::<u64>().ok());
    newest.and_then(|(_, schema)| schema.get("examples")?.as_array()).map_or(&[], Vec::as_slice)
}

impl EventTypeIn {
    /// For a request that states the whole type: what it leaves out is reset.
    fn whole(self) -> Result<Self> {
        Ok(Self {
            name: self.name,
            description: Some(self.description.ok_or_else(|| Error::missing("description"))?),
            archived: self.archived.or(Some(false)),
            deprecated: self.deprecated.or(Some(false)),
            schemas: Some(self.schemas.flatten()),
            feature_flag: Some(self.feature_flag.flatten()),
            feature_flags: Some(self.feature_flags.flatten()),
            group_name: Some(self.group_name.flatten()),
        })
    }

    fn applied_to(self, mut event_type: EventType) -> EventType {
        // The console sends and shows the type's own example.
        if let Some(example) = self.schemas.iter().flatten().flat_map(examples).find(|example| example.is_object()) {
            event_type.example = to_raw_value(example).ok();
        }
        event_type.description = self.description.or(event_type.description);
        let svix = event_type.svix.get_or_insert_with(|| SvixTypeFields { created_on: now(), ..Default::default() });
        svix.archived = self.archived.unwrap_or(svix.archived);
        svix.deprecated = self.deprecated.unwrap_or(svix.deprecated);
        patch_field(&mut svix.schemas, self.schemas.map(Some), None);
        // They are the old and the new name of one setting, and an SDK knows only one of them.
        if self.feature_flag.is_some() || self.feature_flags.is_some() {
            svix.feature_flag = self.feature_flag.flatten();
            svix.feature_flags = self.feature_flags.flatten();
        }
        patch_field(&mut svix.group_name, self.group_name.map(Some), None);
        svix.updated_on = now();
        event_type
    }
}

async fn save(
    call: &Call,
    name: String,
    edit: impl FnOnce(Option<EventType>) -> Result<EventType> + Send + 'static,
) -> Result<(EventType, bool)> {
    event_types::save_with(&call.app, &call.caller.staff()?, name, edit).await
}

async fn find(call: &Call) -> Result<EventType> {
    call.app.catalog.catch_up().await?;
    let found = call.app.catalog.types().await?.get(&*call.path("name")).map(|known| known.definition.clone());
    found.filter(|found| !found.built_in && call.caller.sees(found)).ok_or_else(|| not_found("event type"))
}

async fn update(call: &Call, name: String, given: EventTypeIn) -> Result<EventType> {
    Ok(save(call, name, |former| Ok(given.applied_to(former.ok_or_else(|| not_found("event type"))?))).await?.0)
}

pub async fn list(call: &Call) -> CallResult {
    let cursor = Cursor::<String>::of(call, Order::Ascending.unless_given(call)?)?;
    let [with_archived, with_content] =
        [call.flag("include_archived")?, call.flag("with_content")?].map(|flag| flag == Some(true));
    call.app.catalog.catch_up().await?;
    let types = call.app.catalog.types().await?;
    let listed =
        types.values().map(|known| &known.definition).filter(|known| !known.built_in && call.caller.sees(known));
    let listed = listed.filter(|known| with_archived || !known.is_archived());
    let mut listed: Vec<_> = listed.map(|known| (known.name.clone(), known)).collect();
    cursor.arrange(&mut listed);
    cursor.reply(
        listed.into_iter().take(cursor.limit + 1).map(|(name, known)| (name, shown(known, with_content))).collect(),
    )
}

/// Creating a type that was archived brings it back.
pub async fn create(call: &Call) -> CallResult {
    call.caller.staff::<ManageTypes>()?;
    let mut given = call.json::<EventTypeIn>().await?.whole()?;
    let name = given.name.take().ok_or_else(|| Error::missing("name"))?;
    let edit = |former: Option<EventType>| match former {
        Some(former) if !former.is_archived() => {
            Err(Code::AlreadyExists.with_message(format!("{} is already registered; update it instead", former.name)))
        }
        former => Ok(given.applied_to(former.unwrap_or_default())),
    };
    match save(call, name, edit).await {
        Err(error) if error.code == Code::AlreadyExists => Ok(Reply::error(409, "event_type_exists", &error.message)),
        saved => Reply::saved(true, shown(&saved?.0, true)),
    }
}

pub async fn get(call: &Call) -> CallResult {
    Reply::ok(shown(&find(call).await?, true))
}

pub async fn replace(call: &Call) -> CallResult {
    call.caller.staff::<ManageTypes>()?;
    let given = call.json::<EventTypeIn>().await?.whole()?;
    let (saved, is_new) =
        save(call, call.path("name").into(), |former| Ok(given.applied_to(former.unwrap_or_default()))).await?;
    Reply::saved(is_new, shown(&saved, true))
}

pub async fn patch(call: &Call) -> CallResult {
    call.caller.staff::<ManageTypes>()?;
    Reply::ok(shown(&update(call, find(call).await?.name, call.json().await?).await?, true))
}

pub async fn delete(call: &Call) -> CallResult {
    let staff = call.caller.staff()?;
    let name = find(call).await?.name;
    if call.flag("expunge")? == Some(true) {
        event_types::delete(&call.app, &staff, name).await?;
    } else {
        update(call, name, EventTypeIn { archived: Some(true), ..EventTypeIn::default() }).await?;
    }
    Reply::no_content()
}
