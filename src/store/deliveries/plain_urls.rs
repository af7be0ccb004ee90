//! Formats 1 to 3 stored destinations as plain text, and did not mask them in receivers' answers. This catches up on both.

use std::collections::BTreeMap;

use diesel::prelude::*;

use super::attempts::{decode, encode, has_encrypted_url};
use crate::{
    destinations::Secrets,
    model::{
        error::Result,
        hook::Hook,
        ids::{EventId, HookKey},
        parse::server_url::ServerUrl,
    },
    store::{
        Db, Store, from_json,
        schema::{deliveries, later_attempts, meta},
        to_json,
    },
    vault::UrlCipher,
};

/// These `meta` rows exist while there is work left. The second holds the last delivery that is done.
const HOOKS: &str = "hooks_have_plain_urls";
const ATTEMPTS: &str = "attempts_have_plain_urls";
const DELIVERIES_AT_ONCE: i64 = 500;

fn mask(text: &mut Option<String>, url: Option<&str>) {
    if let Some((text, url)) = text.as_mut().zip(url.and_then(|url| ServerUrl::stored(url).ok())) {
        let mut secrets = Secrets::default();
        secrets.add_target(&url.target);
        *text = secrets.masked(text.as_bytes(), usize::MAX);
    }
}

/// Returns `None` if the attempt needs no change. One without a URL is masked for the hook's `destination`.
fn protected(stored: &str, destination: Option<&str>, urls: &UrlCipher) -> Result<Option<String>> {
    if has_encrypted_url(stored)? {
        return Ok(None);
    }
    let mut attempt = decode(stored, urls)?;
    let url = attempt.url.as_deref().or(destination);
    mask(&mut attempt.response_body, url);
    mask(&mut attempt.error, url);
    Ok(Some(encode(&attempt, urls, &mut BTreeMap::new())?).filter(|new| new != stored))
}

impl Store {
    /// Blocks until every hook's destination is encrypted with this node's key.
    pub fn encrypt_destinations_of_hooks(&self) -> Result<()> {
        let mask_error =
            |hook: &mut Hook| mask(&mut hook.state.health.last_error, hook.settings.destination.as_deref());
        let mut after = 0;
        while let Some(last) = self.write_blocking(|db| db.rewrite_hooks(after, mask_error))? {
            after = last;
        }
        self.write_blocking(|db| db.finish_plain_urls(HOOKS))
    }
}

impl Db {
    pub fn has_hooks_with_plain_urls(&mut self) -> Result<bool> {
        Ok(self.meta(HOOKS)?.is_some())
    }

    /// Protects the attempts of the next few deliveries. Returns false when none are left.
    pub fn encrypt_destinations_of_attempts(&mut self) -> Result<bool> {
        let progress: Option<Vec<u8>> = load_locked!(self, meta::table.find(ATTEMPTS).select(meta::value))?.pop();
        let Some(progress) = progress else { return Ok(false) };
        let (hook, after): (i64, EventId) =
            if progress.is_empty() { (0, 0) } else { from_json(&String::from_utf8_lossy(&progress))? };
        let progress = match self.protect_attempts(hook, after)? {
            Some(last) => (hook, last),
            None => {
                let later = deliveries::table.filter(deliveries::hook_id.gt(hook)).order(deliveries::hook_id);
                match self.first(later.select(deliveries::hook_id))? {
                    Some(next) => (next, 0),
                    None => return self.finish_plain_urls(ATTEMPTS).map(|()| false),
                }
            }
        };
        self.set_meta(ATTEMPTS, to_json(&progress)?.as_bytes()).map(|()| true)
    }

    /// Returns the last event whose delivery it has handled.
    fn protect_attempts(&mut self, hook: i64, after: EventId) -> Result<Option<EventId>> {
        // Whoever else changes these rows holds this lock.
        self.lock_states(&[HookKey(hook)])?;
        let destination = self.hook(HookKey(hook))?.and_then(|hook| hook.settings.destination);
        let first = deliveries::table
            .filter(deliveries::hook_id.eq(hook))
            .filter(deliveries::event_id.gt(after))
            .order(deliveries::event_id)
            .limit(DELIVERIES_AT_ONCE)
            .select((deliveries::event_id, deliveries::first_attempt));
        let first: Vec<(EventId, Option<String>)> = load_locked!(self, first)?;
        let Some(&(last, _)) = first.last() else { return Ok(None) };
        for (event, stored) in first.into_iter().filter_map(|(event, stored)| Some((event, stored?))) {
            if let Some(new) = protected(&stored, destination.as_deref(), &self.urls)? {
                let row = deliveries::table.find((hook, event));
                self.apply(diesel::update(row).set(deliveries::first_attempt.eq(new)))?;
            }
        }
        let later = later_attempts::table
            .filter(later_attempts::hook_id.eq(hook))
            .filter(later_attempts::event_id.between(after + 1, last))
            .select((later_attempts::event_id, later_attempts::number, later_attempts::attempt));
        let later: Vec<(EventId, i32, String)> = load_locked!(self, later)?;
        for (event, number, stored) in later {
            if let Some(new) = protected(&stored, destination.as_deref(), &self.urls)? {
                let row = later_attempts::table.find((hook, event, number));
                self.apply(diesel::update(row).set(later_attempts::attempt.eq(new)))?;
            }
        }
        Ok(Some(last))
    }

    /// SQLite's file still has copies of the plain text, as it has after an erasure.
    fn finish_plain_urls(&mut self, name: &str) -> Result<()> {
        let had_work = run!(self, |conn| diesel::delete(meta::table.find(name)).execute(conn))? > 0;
        if had_work { self.note_erasure() } else { Ok(()) }
    }
}
