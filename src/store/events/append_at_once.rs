//! On PostgreSQL: appending with one statement, so that a distant database costs one round trip and not six.
//!
//! The commit is planned for the usual case: every org exists, no idempotency key or unique entity is in use, and no
//! log has a later timestamp. The function `append_events` locks the logs, checks that case, and gives the events their
//! ids. In any other case it writes nothing, and the caller appends step by step.

use diesel::{
    dsl::{case_when, not},
    prelude::*,
    sql_types::{Array, BigInt, Binary, Bool, Nullable, Text},
};

use super::{
    append::{Appended, Entry, EntryResult, LogState, Plan, PlannedEvent, tally},
    heads::LogHead,
};
use crate::{
    clock::now,
    model::{error::Result, ids::EventId},
    store::{Db, db::Backend},
};

diesel::define_sql_function! {
    #[allow(clippy::too_many_arguments, reason = "it takes an array for each column")]
    fn append_events(
        channel: Text,
        now_millis: BigInt,
        checked_orgs: Array<BigInt>,
        checked_keys: Array<Nullable<Text>>,
        log_ids: Array<BigInt>,
        org_ids: Array<BigInt>,
        types: Array<Text>,
        sources: Array<Text>,
        entities: Array<Nullable<Text>>,
        are_unique: Array<Bool>,
        keys: Array<Nullable<Text>>,
        hashes: Array<Nullable<Binary>>,
        expiries: Array<BigInt>,
        bodies: Array<Binary>,
        sizes: Array<Nullable<BigInt>>,
        traces: Array<Nullable<Binary>>,
    ) -> Nullable<Array<BigInt>>;
}

diesel::define_sql_function! {
    fn has_erased_keys(log_ids: Array<BigInt>, org_ids: Array<BigInt>, digests: Array<Binary>) -> Bool;
}

diesel::define_sql_function! {
    fn with_usage_notes(ids: Nullable<Array<BigInt>>, notes: Array<Text>) -> Nullable<Array<BigInt>>;
}

impl PlannedEvent<'_> {
    /// The length of `{"id":N`, which the database writes itself.
    fn id_length(&self) -> usize {
        memchr::memchr(b',', &self.event.body).unwrap_or(0)
    }
}

fn key(entry: &Entry) -> Option<&str> {
    entry.idempotency.as_ref().map(|given| given.key.as_str())
}

fn column<'a, T>(new: &'a [PlannedEvent<'a>], value: impl Fn(&'a PlannedEvent<'a>) -> T) -> Vec<T> {
    new.iter().map(value).collect()
}

impl Db {
    /// Call it outside a transaction. On `Some`, the events are on disk. On `None`, nothing was written.
    pub(in crate::store) fn append_at_once(&mut self, requests: &[&[Entry]]) -> Result<Option<Appended>> {
        let entries = || requests.iter().copied().flatten();
        let now = now();
        let mut state = LogState {
            heads: entries().map(|entry| (entry.draft.log, LogHead::default())).collect(),
            ..LogState::default()
        };
        let Plan { mut results, new } = self.plan(requests.iter().map(|request| (*request, None)), &mut state, now)?;
        let is_usual = self.info.narrow_encoding.is_none()
            && state.heads.values().all(|head| head.unordered_until == 0)
            && !results.iter().flatten().flatten().any(|result| matches!(result, EntryResult::Duplicate(..)));
        let (Backend::Postgres(conn), true) = (&mut self.backend, is_usual) else { return Ok(None) };

        let call = append_events(
            self.info.channel(),
            now.0,
            entries().map(|entry| entry.draft.org.0).collect::<Vec<_>>(),
            entries().map(key).collect::<Vec<_>>(),
            column(&new, |row| row.entry.draft.log.0),
            column(&new, |row| row.entry.draft.org.0),
            column(&new, |row| row.entry.draft.type_name.as_str()),
            column(&new, |row| row.entry.draft.source.as_str()),
            column(&new, |row| row.entry.draft.entity.as_ref().map(|entity| entity.text.as_str())),
            column(&new, |row| row.entry.unique_entity().is_some()),
            column(&new, |row| key(row.entry)),
            column(&new, |row| row.entry.idempotency.as_ref().map(|given| &given.content_hash[..])),
            column(&new, |row| row.event.expires_on.0),
            column(&new, |row| &row.packed_body.as_deref().unwrap_or(&row.event.body)[row.id_length()..]),
            column(&new, |row| row.packed_body.as_ref().map(|_| (row.event.body.len() - row.id_length()) as i64)),
            column(&new, |row| row.event.trace.as_ref().map(|trace| &trace.0[..])),
        );
        let hashed_keys: Vec<_> = entries().flat_map(Entry::hashed_keys).collect();
        let repeats_an_erased_event = has_erased_keys(
            column(&new, |row| row.entry.draft.log.0),
            hashed_keys.iter().map(|key| key.org.0).collect::<Vec<_>>(),
            hashed_keys.iter().map(|key| &key.digest[..]).collect::<Vec<_>>(),
        );
        let call = case_when(not(repeats_an_erased_event), with_usage_notes(call, tally(&new).into_notes()?));
        let Some(ids) = diesel::select(call).get_result::<Option<Vec<EventId>>>(conn)? else { return Ok(None) };

        let stored = results.iter_mut().flatten().flatten().filter(|result| matches!(result, EntryResult::Stored(..)));
        stored.zip(&ids).for_each(|(result, id)| *result = EntryResult::Stored(*id, now));
        let events =
            new.iter().zip(ids).map(|(row, id)| (row.entry.draft.log, row.entry.draft.render(id, &row.lifetime)));
        Ok(Some(Appended { results, events: events.collect() }))
    }
}
