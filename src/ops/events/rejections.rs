//! Counts the publishes that were skipped or refused. A publish only adds to a tally in memory, which a job saves.

use std::{borrow::Cow, collections::HashMap, time::Duration};

use parking_lot::Mutex;
use serde_json::value::{RawValue, to_raw_value};

use crate::{
    clock::now,
    model::{
        error::{Code, Error, Result},
        event::{
            EntityId,
            rejection::{Cause, MAX_REJECTIONS, Rejection, storable_type},
        },
        ids::{LogKey, OrgKey},
        org::Org,
        parse::members,
    },
    ops::{
        App,
        auth::access::{Access, Caller, Publish},
    },
    store::{Db, NewRejection},
};

/// The limit for all orgs together. Beyond it, only an org's first rejection is added until the tally is saved.
const MAX_UNSAVED: usize = 10_000;
const ROWS_PER_TRANSACTION: usize = 200;

/// What a rejection says about an event.
#[derive(Default)]
pub struct Subject<'a> {
    pub org: Option<Cow<'a, str>>,
    pub type_name: Cow<'a, str>,
    pub entity_id: Option<&'a RawValue>,
}

impl<'a> Subject<'a> {
    /// Reads what it can from a request that may be at fault. `entity_member` names the member with the entity's id.
    pub fn of_json(json: &'a str, entity_member: &str) -> Self {
        Self::of_members(json, "type", entity_member)
    }

    pub fn of_members(json: &'a str, type_member: &str, entity_member: &str) -> Self {
        let members = members::named(json, &["org", type_member, entity_member]);
        let text = |name: &str| serde_json::from_str::<String>(members.get(name)?.get()).ok().map(Cow::from);
        Self {
            org: text("org"),
            type_name: text(type_member).unwrap_or_default(),
            entity_id: members.get(entity_member).copied(),
        }
    }
}

/// The rejections that this node has not saved yet.
#[derive(Default)]
pub struct UnsavedRejections(Mutex<Tally>);

#[derive(Default)]
struct Tally {
    by_org: HashMap<OrgKey, Vec<NewRejection>>,
    rows: usize,
}

impl UnsavedRejections {
    fn add(&self, org: &Org, retention: Duration, subject: &Subject<'_>, cause: Cause<'_>) {
        let type_name = storable_type(&subject.type_name);
        let reason = cause.reason();
        let now = now();
        let rejection = Rejection {
            type_name,
            reason: reason.into(),
            message: cause.message(),
            count: 1,
            last_on: now,
            last_entity_id: subject.entity_id.and_then(canonical_entity),
        };
        let mut new = NewRejection { log: org.log(), org: org.key, rejection, expires_on: now + retention };
        let Tally { by_org, rows } = &mut *self.0.lock();
        let own = by_org.entry(org.key).or_default();
        let is_same =
            |row: &NewRejection| row.rejection.type_name == new.rejection.type_name && row.rejection.reason == reason;
        // The org's rows are in the order of their last publish, so that the oldest makes room.
        if let Some(index) = own.iter().position(is_same) {
            new.rejection.count += own.remove(index).rejection.count;
        } else if own.len() == MAX_REJECTIONS || (*rows >= MAX_UNSAVED && !own.is_empty()) {
            own.remove(0);
        } else {
            *rows += 1;
        }
        own.push(new);
    }

    fn take_some(&self) -> Vec<NewRejection> {
        let Tally { by_org, rows } = &mut *self.0.lock();
        let mut taken = Vec::new();
        let mut orgs = by_org.extract_if(|_, _| true);
        while taken.len() < ROWS_PER_TRANSACTION
            && let Some((_, own)) = orgs.next()
        {
            taken.extend(own);
        }
        *rows -= taken.len();
        taken
    }

    /// Called for every erasure, whichever node made it. That does not say which entity was erased.
    pub fn forget_entities(&self, log: LogKey) {
        for row in self.0.lock().by_org.values_mut().flatten().filter(|row| row.log == log) {
            row.rejection.last_entity_id = None;
        }
    }
}

/// The id without any needless escapes, so that an erasure can find it. `None` if it is not a valid one.
fn canonical_entity(given: &RawValue) -> Option<Box<RawValue>> {
    let EntityId { json, text } = EntityId::parse(given).ok()?;
    if json.starts_with('"') { to_raw_value(&text).ok() } else { Some(given.to_owned()) }
}

pub(in crate::ops) fn note(app: &App, org: &Org, subject: &Subject<'_>, cause: Cause<'_>) {
    // After these errors, the event may have been stored all the same.
    if !matches!(cause, Cause::Refused(Error { code: Code::Unavailable | Code::Internal, .. })) {
        app.rejections.add(org, org.effective_retention().unwrap_or(app.defaults.retention), subject, cause);
    }
}

/// Counts a request that was refused before its event could be read.
pub fn note_unreadable(app: &App, access: &Access<Publish>, subject: &Subject<'_>, error: &Error) {
    note(app, access.org(), subject, Cause::Refused(error));
}

/// Counts events that may each be for another org. Those for an org that the caller cannot reach are left out.
pub(in crate::ops) async fn note_each(app: &App, caller: &Caller, events: Vec<(Subject<'_>, Cause<'_>)>) {
    // Looking for an org that does not exist costs a query.
    let mut misses_left = 3;
    for (subject, cause) in events {
        match caller.accessible_org(app, subject.org.as_deref().unwrap_or_default()).await {
            Ok(account) => note(app, &account.org, &subject, cause),
            Err(_) if misses_left == 0 => return,
            Err(_) => misses_left -= 1,
        }
    }
}

/// Counts every event of a refused request. `culprit` is the index of the event at fault, if it was a single one.
pub async fn note_refused(app: &App, caller: &Caller, events: Vec<Subject<'_>>, culprit: Option<usize>, error: &Error) {
    let cause = |index| {
        if culprit.is_none_or(|culprit| culprit == index) { Cause::Refused(error) } else { Cause::BatchRefused }
    };
    note_each(app, caller, events.into_iter().enumerate().map(|(index, subject)| (subject, cause(index))).collect())
        .await;
}

/// Saves this node's tally. If a write fails, its part of the counts is lost.
pub async fn save(app: &App) -> Result<()> {
    let rows = app.rejections.0.lock().rows;
    for _ in 0..rows.div_ceil(ROWS_PER_TRANSACTION) {
        let unsaved = app.rejections.clone();
        app.store.write(move |db| db.add_rejections(|| unsaved.take_some())).await?;
    }
    Ok(())
}

pub async fn list(app: &App, access: &Access<Publish>) -> Result<Vec<Rejection>> {
    // Access for publishing comes from the cache, which may still have a deleted org of the same id.
    app.catalog.catch_up().await?;
    let feed = access.caller.accessible_org(app, &access.org().id).await?.org.feed(false);
    Ok(access
        .store
        .read(move |db| db.rejections(feed, now()))
        .await?
        .into_iter()
        .map(|(_, rejection)| rejection)
        .collect())
}

/// The most recent rejections of the org and its sub-orgs, each with its org's id.
pub async fn list_with_suborgs(access: &Access<Publish>) -> Result<Vec<(String, Rejection)>> {
    let feed = access.org().feed(true);
    let read = move |db: &mut Db| {
        let rejections = db.rejections(feed, now())?;
        let ids = db.org_ids(rejections.iter().map(|(org, _)| *org))?;
        Ok(rejections.into_iter().filter_map(|(org, rejection)| Some((ids.get(&org)?.clone(), rejection))).collect())
    };
    access.store.read(read).await
}
