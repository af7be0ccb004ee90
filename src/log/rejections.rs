//! The tally in memory of publishes that were skipped or refused.

use std::{borrow::Cow, collections::HashMap, time::Duration};

use parking_lot::Mutex;
use serde_json::value::{RawValue, to_raw_value};

use crate::{
    clock::now,
    model::{
        event::{
            EntityId,
            rejection::{Cause, MAX_REJECTIONS, Rejection, storable_type},
        },
        ids::{LogKey, OrgKey},
        org::Org,
        parse::members,
    },
    store::NewRejection,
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
    pub fn add(&self, org: &Org, retention: Duration, subject: &Subject<'_>, cause: Cause<'_>) {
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

    /// How many calls of `take_some` take all that is there now.
    pub fn batches(&self) -> usize {
        self.0.lock().rows.div_ceil(ROWS_PER_TRANSACTION)
    }

    pub fn take_some(&self) -> Vec<NewRejection> {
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
