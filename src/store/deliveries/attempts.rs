//! Attempts as they are stored, and reading them.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use diesel::{
    prelude::*,
    sql_types::{BigInt, Nullable, Text},
};
use serde::Deserialize;

use super::DeliveryRecord;
use crate::{
    model::{
        delivery::{Attempt, Trigger},
        error::{Error, Result},
        hook::health::without_answer,
        ids::{EventId, HookKey},
        time::Timestamp,
    },
    store::{
        Db,
        bulk::{Lookup, ints},
        from_json,
        schema::{deliveries, later_attempts},
        to_ascii_json,
    },
    vault::UrlCipher,
};

const MAX_ATTEMPTS_READ: i64 = 1000;

/// An attempt is stored as a JSON array: small, and safe for any bytes that a receiver answered. The elements are the
/// time, the duration, the status, the body, the error, the number of its trigger, and the encrypted URL. Format 2 has only the
/// first five.
#[derive(Deserialize)]
struct StoredAttempt(
    i64,
    u64,
    Option<u16>,
    Option<String>,
    Option<String>,
    #[serde(default)] Option<u8>,
    #[serde(default)] Option<String>,
);

/// `encrypted` keeps the URLs of earlier calls, since a hook's attempts nearly all have the same.
pub(super) fn encode(
    attempt: &Attempt,
    urls: &UrlCipher,
    encrypted: &mut BTreeMap<Arc<str>, String>,
) -> Result<String> {
    let Attempt { attempted_on, duration_ms, response_status, response_body, error, trigger, url } = attempt;
    if let Some(url) = url.as_ref().filter(|url| !encrypted.contains_key(*url)) {
        encrypted.insert(url.clone(), urls.encrypt(url)?);
    }
    let url = url.as_ref().and_then(|url| encrypted.get(url));
    let trigger = trigger.map(|trigger| trigger as u8);
    to_ascii_json(&(attempted_on.0, duration_ms, response_status, response_body, error, trigger, url))
}

pub(super) fn decode(stored: &str, urls: &UrlCipher) -> Result<Attempt> {
    let StoredAttempt(time, duration_ms, response_status, response_body, error, trigger, url) = from_json(stored)?;
    let url = url.map(|stored| urls.decrypt(stored)).transpose()?.map(Into::into);
    let trigger = trigger.and_then(Trigger::from_repr);
    Ok(Attempt { attempted_on: Timestamp(time), duration_ms, response_status, response_body, error, trigger, url })
}

/// Whether the attempt was recorded since destinations are encrypted and masked.
pub(super) fn has_encrypted_url(stored: &str) -> Result<bool> {
    let StoredAttempt(.., url) = from_json(stored)?;
    Ok(url.as_deref().is_some_and(UrlCipher::is_encrypted))
}

struct FindLastAttempts;
impl Lookup for FindLastAttempts {
    const WANTED: &'static str = "hook, event, attempts";
    const SELECT: &'static str = "SELECT hook, event, coalesce( \
        (SELECT attempt FROM later_attempts WHERE hook_id = hook AND event_id = event AND number <= attempts \
            ORDER BY number DESC LIMIT 1), \
        (SELECT first_attempt FROM deliveries WHERE hook_id = hook AND event_id = event)) FROM wanted";
    type Columns = (BigInt, BigInt, Nullable<Text>);
}

impl Db {
    /// Returns up to the last thousand of the first `count` attempts, oldest first.
    pub fn attempts(&mut self, hook: HookKey, event: EventId, count: i32) -> Result<Vec<Attempt>> {
        let first = deliveries::table.find((hook.0, event)).select(deliveries::first_attempt);
        let first: Option<Option<String>> = self.first(first)?;
        let later = later_attempts::table
            .filter(later_attempts::hook_id.eq(hook.0))
            .filter(later_attempts::event_id.eq(event))
            .filter(later_attempts::number.le(count))
            .order(later_attempts::number.desc())
            .limit(MAX_ATTEMPTS_READ - 1)
            .select(later_attempts::attempt);
        let later: Vec<String> = self.load(later)?;
        first.flatten().iter().chain(later.iter().rev()).map(|stored| decode(stored, &self.urls)).collect()
    }

    /// Removes the receiver's answer from one attempt, and from its error.
    pub fn erase_response(&mut self, hook: HookKey, event: EventId, number: i32) -> Result<()> {
        let first = deliveries::table.find((hook.0, event));
        let later = later_attempts::table.find((hook.0, event, number));
        let stored: Option<Option<String>> = match number {
            1 => self.first(first.select(deliveries::first_attempt)),
            _ => self.first(later.select(later_attempts::attempt.nullable())),
        }?;
        let mut attempt = decode(&stored.flatten().ok_or_else(|| Error::not_found("attempt"))?, &self.urls)?;
        attempt.response_body = None;
        attempt.error = attempt.error.is_some().then(|| without_answer(attempt.error_without_event_data()).to_owned());
        let erased = encode(&attempt, &self.urls, &mut BTreeMap::new())?;
        match number {
            1 => self.apply(diesel::update(first).set(deliveries::first_attempt.eq(erased))),
            _ => self.apply(diesel::update(later).set(later_attempts::attempt.eq(erased))),
        }?;
        self.note_erasure()
    }

    pub fn last_attempts(&mut self, records: &[DeliveryRecord]) -> Result<HashMap<(HookKey, EventId), Attempt>> {
        let rows: Vec<(i64, EventId, Option<String>)> = self.look_up(FindLastAttempts, records, |rows| {
            [
                ints(rows, |row| row.hook.0),
                ints(rows, |row| row.event_id),
                ints(rows, |row| i64::from(row.delivery.attempt_count)),
            ]
        })?;
        let found = rows.into_iter().filter_map(|(hook, event, stored)| Some(((HookKey(hook), event), stored?)));
        found.map(|(key, stored)| Ok((key, decode(&stored, &self.urls)?))).collect()
    }
}
