//! Erasing events at somebody's request.

use std::{collections::BTreeSet, sync::Arc};

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::rejections;
use crate::{
    clock::now,
    model::{
        error::{Code, Error, Result, Warning},
        event::EntityId,
        ids::{EventId, HookKey},
    },
    ops::{
        App,
        auth::{
            access::{Access, Erase},
            audit::Audit,
        },
    },
    store::{Db, EraseTarget},
};

const MAX_IDS: usize = 1000;

/// Either `ids` or `entityId`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct Erasure {
    /// Unknown ids are ignored.
    #[schema(max_items = 1000)]
    ids: Option<Vec<EventId>>,
    /// Every event with this `entityId`: a string or an integer.
    #[schema(value_type = Option<Value>)]
    entity_id: Option<Box<RawValue>>,
    /// By default, `ids` reach the sub-orgs' events, and `entityId` does not.
    include_suborgs: Option<bool>,
}

impl Erasure {
    pub fn of_one(id: EventId) -> Self {
        Self { ids: Some(vec![id]), entity_id: None, include_suborgs: None }
    }
}

#[derive(Serialize, ToSchema)]
pub struct Erased {
    /// How many events were erased.
    pub erased: usize,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub warnings: Vec<Warning>,
}

pub fn residue_warning(obstacle: &str) -> Warning {
    let message = format!(
        "copies of erased events may stay in unused parts of the database's file until the server's next start, \
         since {obstacle}"
    );
    Warning { code: "copies_may_remain", message }
}

/// When it returns, no node serves or sends the events any more. After an error, some may be left.
pub async fn erase(app: &App, access: &Access<Erase>, erasure: Erasure) -> Result<Erased> {
    let (which, field) = match (erasure.ids, erasure.entity_id) {
        (Some(ids), None) if ids.len() <= MAX_IDS => (EraseTarget::Ids(ids), "ids"),
        (Some(_), None) => {
            return Err(Code::LimitExceeded.with_message(format!("at most {MAX_IDS} ids at a time")).at("ids"));
        }
        (None, Some(entity)) => (EraseTarget::Entity(EntityId::parse(&entity)?.text), "entityId"),
        _ => return Err(Error::invalid("ids", "send either `ids` or `entityId`")),
    };
    let org = access.org().key;
    let feed = access.org().feed(erasure.include_suborgs.unwrap_or(field == "ids"));
    // The erasure makes every node drop the entities' ids from the rejections that it has not saved.
    rejections::save(app).await?;
    // Stop at the current end of the log, so that new events for the entity cannot keep this running for ever.
    let head = access.store.read(move |db| db.head(feed.log)).await?;
    let mut erased = 0;
    let mut above = 0;
    let mut audited = BTreeSet::new();
    let running = Arc::new(app.logs.erasures.start());
    loop {
        // A step runs to its end even if the caller hangs up.
        let which = which.clone();
        let running = running.clone();
        let step = move |db: &mut Db, audit: &mut Audit| {
            let events = db.erase_some(feed, &which, above, now())?;
            for key in events.values().copied().chain([org]).filter(|key| audited.insert(*key)) {
                if let Some(org) = db.org(key)? {
                    audit.note_fields(db, key, "events.erased", &org.id, &[field.into()])?;
                }
            }
            drop(running);
            Ok((events, audited))
        };
        let events;
        (events, audited) = app.audited(&access.store, access.caller.actor, step).await?;
        erased += events.len();
        match events.last_key_value() {
            Some((&last, _)) if last < head => above = last,
            _ => break,
        }
    }
    app.node.wait_for_other_nodes().await;
    if let EraseTarget::Entity(entity) = which {
        let running = running.clone();
        access.store.write(move |db| db.erase_from_rejections(feed, &entity).inspect(|()| drop(running))).await?;
    }
    drop(running);
    let obstacle = app.node.store.read(Db::obstacle_to_scrubbing).await?;
    Ok(Erased { erased, warnings: obstacle.map(residue_warning).into_iter().collect() })
}

/// Erases what a receiver answered to one attempt. The caller has checked that the hook is the org's.
pub async fn erase_response(
    app: &App,
    access: &Access<Erase>,
    hook: HookKey,
    event: EventId,
    number: i32,
) -> Result<()> {
    let org = access.org().key;
    let org_id = access.org().id.clone();
    let running = app.logs.erasures.start();
    let erase = move |db: &mut Db, audit: &mut Audit| {
        db.erase_response(hook, event, number)?;
        audit.note_fields(db, org, "events.erased", org_id, &["responseBody".into()])?;
        Ok(running)
    };
    app.audited(&access.store, access.caller.actor, erase).await.map(drop)
}
