//! Keeps a repeated publish from bringing an erased event back. Only hashes of its key and its entity's id are stored.

use std::{collections::BTreeMap, time::Duration};

use diesel::{
    prelude::*,
    sql_types::{BigInt, Binary},
};
use sha2::{Digest, Sha256};

use crate::{
    model::{
        error::Result,
        ids::{EventId, LogKey, OrgKey},
        time::Timestamp,
    },
    store::{
        Db,
        bulk::{Lookup, Upsert, blobs, ints},
        schema::{erased_keys, events},
    },
};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct HashedKey {
    pub org: OrgKey,
    pub digest: [u8; 32],
}

impl HashedKey {
    pub fn of_idempotency_key(org: OrgKey, key: &str) -> Self {
        Self::new(org, "key\0", key)
    }

    pub fn of_entity(org: OrgKey, entity: &str) -> Self {
        Self::new(org, "entity\0", entity)
    }

    fn new(org: OrgKey, kind: &str, text: &str) -> Self {
        let hash = Sha256::new().chain_update(org.0.to_be_bytes()).chain_update(kind).chain_update(text);
        Self { org, digest: hash.finalize().into() }
    }
}

#[derive(Clone, Copy)]
pub(super) struct ErasedEvent {
    pub id: EventId,
    pub created_on: Timestamp,
    expires_on: Timestamp,
}

impl ErasedEvent {
    /// Whether it still holds a key that lasts for `life`, or else as long as its event.
    pub fn holds_key(&self, life: Option<Duration>, now: Timestamp) -> bool {
        self.expires_on > now && life.is_none_or(|life| self.created_on + life > now)
    }
}

#[derive(Queryable, Selectable)]
#[diesel(table_name = events)]
struct KeysRow {
    id: EventId,
    org_id: i64,
    idempotency_key: Option<String>,
    entity_id: Option<String>,
    created_on: i64,
    expires_on: i64,
}

struct KeepKeys;
impl Upsert for KeepKeys {
    const INTO: &'static str = "INSERT INTO erased_keys (org_id, digest, event_id, created_on, expires_on)";
    const ON_CONFLICT: &'static str = "ON CONFLICT (org_id, digest) DO UPDATE SET event_id = excluded.event_id, \
        created_on = excluded.created_on, expires_on = excluded.expires_on WHERE excluded.event_id > erased_keys.event_id";
}

struct FindErased;
impl Lookup for FindErased {
    const WANTED: &'static str = "org, hash";
    const SELECT: &'static str = "SELECT org, hash, event_id, created_on, expires_on FROM wanted \
        JOIN erased_keys ON org_id = org AND digest = hash";
    type Columns = (BigInt, Binary, BigInt, BigInt, BigInt);
}

impl Db {
    /// Call it before the events are deleted.
    pub(super) fn keep_keys_of(&mut self, log: LogKey, ids: &[EventId]) -> Result<()> {
        let query = events::table.filter(events::log_id.eq(log.0)).filter(events::id.eq_any(ids)).order(events::id);
        let rows: Vec<KeysRow> = run!(self, |conn| query.select(KeysRow::as_select()).load(conn))?;
        let mut newest = BTreeMap::new();
        for row in &rows {
            let org = OrgKey(row.org_id);
            newest.extend(row.idempotency_key.as_ref().map(|key| (HashedKey::of_idempotency_key(org, key), row)));
            newest.extend(row.entity_id.as_ref().map(|entity| (HashedKey::of_entity(org, entity), row)));
        }
        self.upsert(KeepKeys, &Vec::from_iter(newest), |rows| {
            [
                ints(rows, |(key, _)| key.org.0),
                blobs(rows, |(key, _)| &key.digest[..]),
                ints(rows, |(_, row)| row.id),
                ints(rows, |(_, row)| row.created_on),
                ints(rows, |(_, row)| row.expires_on),
            ]
        })
    }

    pub(super) fn erased_events(&mut self, keys: &[HashedKey]) -> Result<BTreeMap<HashedKey, ErasedEvent>> {
        let rows: Vec<(i64, Vec<u8>, EventId, i64, i64)> =
            self.look_up(FindErased, keys, |keys| [ints(keys, |key| key.org.0), blobs(keys, |key| &key.digest[..])])?;
        let found = rows.into_iter().filter_map(|(org, digest, id, created_on, expires_on)| {
            let key = HashedKey { org: OrgKey(org), digest: digest.try_into().ok()? };
            Some((key, ErasedEvent { id, created_on: Timestamp(created_on), expires_on: Timestamp(expires_on) }))
        });
        Ok(found.collect())
    }

    pub(in crate::store) fn delete_erased_keys_of(&mut self, org: OrgKey) -> Result<()> {
        self.apply(diesel::delete(erased_keys::table.filter(erased_keys::org_id.eq(org.0))))
    }

    /// Deletes about this many expired rows, and returns whether there were any.
    pub(in crate::store) fn delete_expired_erased_keys(&mut self, now: Timestamp, max_rows: usize) -> Result<bool> {
        let up_to = |time: i64| erased_keys::table.filter(erased_keys::expires_on.le(time));
        let oldest = up_to(now.0).order(erased_keys::expires_on).select(erased_keys::expires_on).limit(max_rows as i64);
        let times: Vec<i64> = self.load(oldest)?;
        let Some(&last) = times.last() else { return Ok(false) };
        self.apply(diesel::delete(up_to(last)))?;
        Ok(true)
    }
}
