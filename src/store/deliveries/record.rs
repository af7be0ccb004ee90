//! Records the workers' reports. A hook's outcomes and its new position commit together.

use std::collections::{BTreeMap, HashMap, HashSet};

use diesel::{prelude::*, sql_types::BigInt};

use super::attempts;
use crate::{
    clock::now,
    model::{
        delivery::{
            Delivery, DeliveryStatus,
            report::{DeliveryUpdate, Recording, Report},
        },
        error::Result,
        event::{
            draft::EventDefaults,
            event_type::{DELIVERY_FAILED, HOOK_FAILED},
        },
        hook::HookStatus,
        ids::{EventId, HookKey, NodeKey},
        time::Timestamp,
    },
    store::{
        Appended, Db, Entry,
        bulk::{Lookup, Upsert, bools, ints, texts},
        from_text,
        schema::{deliveries, events, hook_states, resends},
        to_ascii_json,
        usage::Tally,
    },
    vault::UrlCipher,
};

/// Events that expire within this many milliseconds may have been purged by a node whose clock is ahead.
const CLOCK_MARGIN: i64 = 5000;
/// For this many milliseconds after an erasure, an outcome may belong to an erased event.
const ERASURE_MARGIN: i64 = 86_400_000;

/// A report whose JSON is already serialised, so that this work is not done while the database is locked.
pub struct EncodedReport<'a> {
    report: &'a Report,
    health: String,
    /// One for each update.
    attempts: Vec<Option<String>>,
}

impl<'a> EncodedReport<'a> {
    pub fn of(report: &'a Report, urls: &UrlCipher) -> Result<Self> {
        let mut encrypted = BTreeMap::new();
        let mut encode = |attempt| attempts::encode(attempt, urls, &mut encrypted);
        let attempts = report.updates.iter().map(|update| update.attempt.as_ref().map(&mut encode).transpose());
        Ok(Self { report, health: to_ascii_json(&report.health)?, attempts: attempts.collect::<Result<_>>()? })
    }
}

/// The part of a hook's state that recording needs.
struct Progress {
    status: HookStatus,
    revision: i64,
    position: EventId,
    acked_through: EventId,
    owner: Option<NodeKey>,
    erased_on: i64,
}

pub(in crate::store) struct DeliveryWrite<'a> {
    pub hook: HookKey,
    pub event_id: EventId,
    pub delivery: Delivery,
    pub attempt: Option<&'a str>,
}

/// An acknowledgement that arrived while the attempt was in flight stands, unless the attempt succeeded.
struct SaveOutcomes;
impl Upsert for SaveOutcomes {
    const INTO: &'static str = "INSERT INTO deliveries \
        (hook_id, event_id, status, attempt_count, tries, next_attempt_on, replayed, was_settled, first_attempt, \
        entity, batch_limit)";
    const ON_CONFLICT: &'static str = "ON CONFLICT (hook_id, event_id) DO UPDATE SET \
        status = CASE WHEN deliveries.status = 3 AND excluded.status <> 0 THEN 3 ELSE excluded.status END, \
        next_attempt_on = CASE WHEN deliveries.status = 3 THEN NULL ELSE excluded.next_attempt_on END, \
        attempt_count = excluded.attempt_count, tries = excluded.tries, replayed = excluded.replayed, \
        entity = excluded.entity, batch_limit = excluded.batch_limit, \
        had_succeeded = deliveries.had_succeeded OR deliveries.status = 0, \
        first_attempt = COALESCE(deliveries.first_attempt, excluded.first_attempt)";
}

/// Overwrites a delivery's status and schedule, and keeps its attempts and its entity.
pub(in crate::store) struct Reschedule;
impl Upsert for Reschedule {
    const INTO: &'static str = SaveOutcomes::INTO;
    const ON_CONFLICT: &'static str = "ON CONFLICT (hook_id, event_id) DO UPDATE SET status = excluded.status, \
        next_attempt_on = excluded.next_attempt_on, tries = excluded.tries, replayed = excluded.replayed, \
        had_succeeded = deliveries.had_succeeded OR deliveries.status = 0, \
        batch_limit = NULL, was_settled = deliveries.was_settled OR deliveries.status IN (0, 3, 4)";
}

struct FindEarlierSuccesses;
impl Lookup for FindEarlierSuccesses {
    const WANTED: &'static str = "hook, event";
    const SELECT: &'static str = "SELECT hook, event FROM wanted \
        WHERE (SELECT status = 0 OR had_succeeded FROM deliveries WHERE hook_id = hook AND event_id = event)";
    type Columns = (BigInt, BigInt);
}

struct SaveAttempts;
impl Upsert for SaveAttempts {
    const INTO: &'static str = "INSERT INTO later_attempts (hook_id, event_id, number, attempt)";
    const ON_CONFLICT: &'static str = "ON CONFLICT DO NOTHING";
}

struct SaveProgress;
impl Upsert for SaveProgress {
    const INTO: &'static str = "INSERT INTO hook_states (hook_id, status, position, health)";
    const ON_CONFLICT: &'static str = "ON CONFLICT (hook_id) DO UPDATE SET \
        status = excluded.status, position = excluded.position, health = excluded.health";
}

impl Db {
    /// Returns the result for each report, and the events that the reports caused. Recording a report twice is
    /// harmless.
    pub fn record(
        &mut self,
        reports: &[EncodedReport<'_>],
        node: Option<NodeKey>,
        defaults: &EventDefaults,
    ) -> Result<(Vec<Recording>, Appended)> {
        let states = self.lock_progress(&reports.iter().map(|encoded| encoded.report.hook).collect::<Vec<_>>())?;
        let owned = |report: &Report| states.get(&report.hook).filter(|state| state.owner == node);
        let mut writes = Vec::new();
        let mut lines = Vec::new();
        let mut progress = Vec::new();
        let mut notices = Vec::new();
        for (encoded, state) in reports.iter().filter_map(|encoded| Some((encoded, owned(encoded.report)?))) {
            let report = encoded.report;
            self.collect_writes(encoded, state, &mut writes)?;
            lines.extend(report.updates.iter().filter_map(|update| Some((report.hook, update.changed_line()?))));
            let current = state.revision == report.revision;
            let fails = current && state.status == HookStatus::Enabled && report.failure.is_some();
            if current {
                let status = if fails { HookStatus::Failed } else { state.status };
                progress.push((report.hook, status, state.position.max(report.position), &encoded.health));
            }
            self.collect_notices(report, state, fails, defaults, &mut notices)?;
        }

        self.count_first_successes(reports, &writes)?;
        self.save_outcomes(writes)?;
        self.release_lines(lines)?;
        self.upsert(SaveProgress, &progress, |rows| {
            [
                ints(rows, |(hook, ..)| hook.0),
                texts(rows, |(_, status, ..)| status.as_ref()),
                ints(rows, |(_, _, position, _)| *position),
                texts(rows, |(.., health)| health.as_str()),
            ]
        })?;
        let caused = self.append_each(&notices)?;
        let recording =
            |encoded: &EncodedReport<'_>| owned(encoded.report).map_or(Recording::Rejected, |_| Recording::Committed);
        Ok((reports.iter().map(recording).collect(), caused))
    }

    /// Call it before the outcomes are saved. A replay, or a report that is recorded again, adds nothing to the usage.
    fn count_first_successes(&mut self, reports: &[EncodedReport<'_>], writes: &[DeliveryWrite<'_>]) -> Result<()> {
        let successes: Vec<_> =
            writes.iter().filter(|write| write.delivery.status == DeliveryStatus::Succeeded).collect();
        let earlier: Vec<(i64, EventId)> = self.look_up(FindEarlierSuccesses, &successes, |rows| {
            [ints(rows, |row| row.hook.0), ints(rows, |row| row.event_id)]
        })?;
        let mut counted: HashSet<_> = earlier.into_iter().collect();
        let logs: HashMap<_, _> = reports.iter().map(|encoded| (encoded.report.hook, encoded.report.log)).collect();
        let time = now();
        let mut tally = Tally::default();
        for write in successes.iter().filter(|write| counted.insert((write.hook.0, write.event_id))) {
            tally.count_delivered(logs[&write.hook], time);
        }
        self.note_usage(tally)
    }

    /// Writes deliveries together with their new attempts.
    pub(super) fn save_outcomes(&mut self, mut writes: Vec<DeliveryWrite<'_>>) -> Result<()> {
        self.write_deliveries(SaveOutcomes, &writes)?;
        writes.retain(|write| write.attempt.is_some() && write.delivery.attempt_count > 1);
        self.upsert(SaveAttempts, &writes, |rows| {
            [
                ints(rows, |row| row.hook.0),
                ints(rows, |row| row.event_id),
                ints(rows, |row| i64::from(row.delivery.attempt_count)),
                texts(rows, |row| row.attempt),
            ]
        })
    }

    fn lock_progress(&mut self, hooks: &[HookKey]) -> Result<HashMap<HookKey, Progress>> {
        let columns = (
            hook_states::hook_id,
            hook_states::status,
            hook_states::revision,
            hook_states::position,
            hook_states::acked_through,
            hook_states::owner,
            hook_states::erased_on,
        );
        type Row = (i64, String, i64, EventId, EventId, Option<i64>, i64);
        let rows: Vec<Row> = lock_state_rows!(self, hooks, columns);
        let progress = |(key, status, revision, position, acked_through, owner, erased_on): Row| {
            let status = from_text(&status)?;
            let owner = owner.map(NodeKey);
            Ok((HookKey(key), Progress { status, revision, position, acked_through, owner, erased_on }))
        };
        rows.into_iter().map(progress).collect()
    }

    /// Proves that the database accepts outcomes, by writing one for a hook that cannot exist.
    pub fn try_recording(&mut self) -> Result<()> {
        let trial = DeliveryWrite { hook: HookKey(0), event_id: 0, delivery: Delivery::default(), attempt: None };
        self.lock_states(&[trial.hook])?;
        self.write_deliveries(SaveOutcomes, &[trial])?;
        self.apply(diesel::delete(deliveries::table.find((0, 0))))
    }

    pub(in crate::store) fn write_deliveries(
        &mut self,
        statement: impl Upsert,
        writes: &[DeliveryWrite<'_>],
    ) -> Result<()> {
        let is_retrying = |row: &DeliveryWrite<'_>| row.delivery.status == DeliveryStatus::Retrying;
        self.upsert(statement, writes, |rows| {
            [
                ints(rows, |row| row.hook.0),
                ints(rows, |row| row.event_id),
                ints(rows, |row| row.delivery.status as i64),
                ints(rows, |row| i64::from(row.delivery.attempt_count)),
                ints(rows, |row| i64::from(row.delivery.tries)),
                ints(rows, |row| row.delivery.next_attempt_on.map(|time| time.0)),
                bools(rows, |row| row.delivery.replayed),
                bools(rows, |row| row.delivery.was_settled),
                texts(rows, |row| row.attempt.filter(|_| row.delivery.attempt_count == 1)),
                ints(rows, |row| row.delivery.entity.filter(|_| is_retrying(row)).map(|entity| entity.0)),
                ints(rows, |row| row.delivery.batch_limit.filter(|_| is_retrying(row)).map(i64::from)),
            ]
        })
    }

    fn collect_writes<'a>(
        &mut self,
        encoded: &'a EncodedReport<'_>,
        state: &Progress,
        writes: &mut Vec<DeliveryWrite<'a>>,
    ) -> Result<()> {
        let report = encoded.report;
        let hook = report.hook;
        let removed = self.removed_among(report, state)?;
        for (update, attempt) in report.updates.iter().zip(&encoded.attempts) {
            if let Some(resend) = update.resend {
                self.apply(diesel::delete(resends::table.find((hook.0, resend))))?;
            }
            let DeliveryUpdate { event_id, mut delivery, .. } = *update;
            if removed.contains(&event_id) {
                self.apply(diesel::delete(deliveries::table.find((hook.0, event_id))))?;
                continue;
            }
            if update.is_first && event_id <= state.acked_through && delivery.status.is_undelivered() {
                delivery = delivery.closed(DeliveryStatus::Acknowledged);
            }
            writes.push(DeliveryWrite { hook, event_id, delivery, attempt: attempt.as_deref() });
        }
        Ok(())
    }

    /// Finds the events that were purged or erased. A delivery row for one of them would never be removed.
    fn removed_among(&mut self, report: &Report, state: &Progress) -> Result<HashSet<EventId>> {
        let horizon = Timestamp(now().0 + CLOCK_MARGIN);
        let has_erased = now().0 < state.erased_on + ERASURE_MARGIN;
        let doubtful = report.updates.iter().filter(|update| has_erased || update.expires_on <= horizon);
        let doubtful: HashSet<EventId> = doubtful.map(|update| update.event_id).collect();
        if doubtful.is_empty() {
            return Ok(doubtful);
        }
        let query = events::table.filter(events::log_id.eq(report.log.0)).filter(events::id.eq_any(&doubtful));
        let stored: Vec<EventId> = self.load(query.select(events::id))?;
        Ok(&doubtful - &stored.into_iter().collect())
    }

    fn collect_notices(
        &mut self,
        report: &Report,
        state: &Progress,
        fails: bool,
        defaults: &EventDefaults,
        notices: &mut Vec<Entry>,
    ) -> Result<()> {
        let failed = || report.updates.iter().filter(|update| update.notice.is_some());
        let rows = self.deliveries_of(report.hook, &failed().map(|update| update.event_id).collect::<Vec<_>>())?;
        // If the row has already failed, this same outcome was committed before and the answer to that commit was lost.
        let is_news = |id| rows.get(&id).map_or(id > state.acked_through, |row| row.status == DeliveryStatus::Retrying);
        let of_deliveries = failed()
            .filter(|update| is_news(update.event_id))
            .filter_map(|update| Some((DELIVERY_FAILED, update.notice.as_ref()?)));
        let of_hook =
            report.failure.iter().filter(|_| fails).filter_map(|failure| Some((HOOK_FAILED, failure.notice.as_ref()?)));
        let wanted: Vec<_> = of_deliveries.chain(of_hook).collect();
        if wanted.is_empty() {
            return Ok(());
        }
        let Some(org) = self.org(report.org)? else { return Ok(()) };
        let account = self.account(org)?;
        for (type_name, data) in wanted.into_iter().filter(|(type_name, _)| account.skips(type_name).is_none()) {
            notices.push(Entry::own(&account.org, type_name, data.to_string(), defaults));
        }
        Ok(())
    }
}
