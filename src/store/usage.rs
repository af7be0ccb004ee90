//! Usage. A commit inserts a note of what it has added for all its orgs, and notes are later summed up by org and day.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use diesel::{
    dsl::sql,
    prelude::*,
    sql_types::{BigInt, Text},
};
use serde::{Deserialize, Serialize};

use super::{
    Db,
    bulk::{Upsert, ints, texts},
    db::KEYS_PER_STATEMENT,
    from_json,
    schema::{daily_usage, usage_notes},
    to_json,
};
use crate::model::{
    error::Result,
    ids::{LogKey, OrgKey},
    org::usage::{DAYS_KEPT, Day, Usage},
    time::Timestamp,
};

/// The `meta` row whose lock lets one node at a time sum up.
const SUMMING: &str = "summing_usage";
/// These two bound how long a step of summing holds the writer.
const COUNTS_PER_NOTE: usize = 50;
const NOTES_PER_STEP: usize = 200;

pub struct UsageQuery {
    pub org: Option<String>,
    pub first_day: Day,
    pub last_day: Day,
    /// On the first day, only the orgs after this one.
    pub after_org: String,
    pub limit: usize,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Counts {
    #[serde(rename = "s")]
    stored: i64,
    #[serde(rename = "d")]
    delivered: i64,
}

impl Counts {
    fn add(&mut self, other: Self) {
        self.stored += other.stored;
        self.delivered += other.delivered;
    }
}

/// A day and a log.
type Place = (i64, i64);

/// What one commit adds.
#[derive(Default)]
pub(super) struct Tally(BTreeMap<Place, Counts>);

impl Tally {
    pub fn count_stored(&mut self, log: LogKey, time: Timestamp) {
        self.0.entry((Day::of(time).0, log.0)).or_default().stored += 1;
    }

    pub fn count_delivered(&mut self, log: LogKey, time: Timestamp) {
        self.0.entry((Day::of(time).0, log.0)).or_default().delivered += 1;
    }

    pub fn into_notes(self) -> Result<Vec<String>> {
        Vec::from_iter(self.0).chunks(COUNTS_PER_NOTE).map(|part| to_json(&part)).collect()
    }
}

#[derive(QueryableByName)]
struct Note {
    #[diesel(sql_type = BigInt, column_name = note)]
    key: i64,
    #[diesel(sql_type = Text)]
    counts: String,
}

struct InsertNotes;
impl Upsert for InsertNotes {
    const INTO: &'static str = "INSERT INTO usage_notes (counts)";
}

struct AddUsage;
impl Upsert for AddUsage {
    const INTO: &'static str = "INSERT INTO daily_usage (day, org, stored, delivered)";
    const ON_CONFLICT: &'static str = "ON CONFLICT (day, org) DO UPDATE SET \
        stored = daily_usage.stored + excluded.stored, delivered = daily_usage.delivered + excluded.delivered";
}

impl Db {
    pub(super) fn note_usage(&mut self, tally: Tally) -> Result<()> {
        self.upsert(InsertNotes, &tally.into_notes()?, |notes| [texts(notes, String::as_str)])
    }

    /// The key of the newest note that is not summed up yet.
    pub fn last_usage_note(&mut self) -> Result<Option<i64>> {
        self.first(usage_notes::table.select(sql::<BigInt>("rowid")).order(sql::<BigInt>("rowid DESC")))
    }

    /// Moves the next notes after a key into the daily totals. Returns the key to go on from, if more may be left.
    pub fn sum_up_usage(&mut self, after: i64) -> Result<Option<i64>> {
        self.lock_meta(SUMMING)?;
        let next = format!("SELECT rowid FROM usage_notes WHERE rowid > {after} ORDER BY rowid LIMIT {NOTES_PER_STEP}");
        let take = format!("DELETE FROM usage_notes WHERE rowid IN ({next}) RETURNING rowid AS note, counts");
        let take = diesel::sql_query(take);
        let notes: Vec<Note> = run!(self, |conn| take.load(conn))?;
        let mut noted = Vec::new();
        for note in &notes {
            noted.extend(from_json::<Vec<(Place, Counts)>>(&note.counts)?);
        }

        let logs: BTreeSet<i64> = noted.iter().map(|((_, log), _)| *log).collect();
        let mut ids = HashMap::new();
        for logs in Vec::from_iter(logs).chunks(KEYS_PER_STATEMENT) {
            ids.extend(self.org_ids(logs.iter().copied().map(OrgKey))?);
        }
        // By the org's id, since a deleted org and its successor share one.
        let mut totals = BTreeMap::<(i64, &str), Counts>::new();
        for ((day, log), counts) in noted {
            if let Some(org) = ids.get(&OrgKey(log)) {
                totals.entry((day, org)).or_default().add(counts);
            }
        }
        self.upsert(AddUsage, &Vec::from_iter(totals), |rows| {
            [
                ints(rows, |((day, _), _)| *day),
                texts(rows, |((_, org), _)| *org),
                ints(rows, |(_, counts)| counts.stored),
                ints(rows, |(_, counts)| counts.delivered),
            ]
        })?;
        Ok(notes.iter().map(|note| note.key).max().filter(|_| notes.len() == NOTES_PER_STEP))
    }

    /// By day, and then by org.
    pub fn usage(&mut self, wanted: &UsageQuery) -> Result<Vec<Usage>> {
        use daily_usage::dsl::{day, org};
        let UsageQuery { first_day: Day(first), last_day: Day(last), .. } = *wanted;
        let limit = wanted.limit as i64;
        let mut rows: Vec<(i64, String, i64, i64)>;
        if let Some(only) = &wanted.org {
            let first = if *only > wanted.after_org { first } else { first.saturating_add(1) };
            let days = daily_usage::table.filter(org.eq(only)).filter(day.between(first, last));
            rows = self.load(days.order(day).limit(limit))?;
        } else if first > last {
            rows = Vec::new();
        } else {
            let rest_of_day = daily_usage::table.filter(day.eq(first)).filter(org.gt(&wanted.after_org));
            rows = self.load(rest_of_day.order(org).limit(limit))?;
            let later = daily_usage::table.filter(day.gt(first)).filter(day.le(last));
            rows.append(&mut self.load(later.order((day, org)).limit(limit - rows.len() as i64))?);
        }
        let usage = |(number, id, stored, delivered)| Usage { org: id, day: Day(number), stored, delivered };
        Ok(rows.into_iter().map(usage).collect())
    }

    /// Returns whether there was any.
    pub(super) fn delete_old_usage(&mut self, now: Timestamp, max_rows: usize) -> Result<bool> {
        use daily_usage::dsl::{day, org};
        let old = daily_usage::table.filter(day.lt(Day::of(now).0 - DAYS_KEPT)).order((day, org));
        let old: Vec<(i64, String)> = self.load(old.select((day, org)).limit(max_rows as i64))?;
        let Some((last_day, last_org)) = old.last() else { return Ok(false) };
        self.apply(diesel::delete(daily_usage::table.filter(day.lt(last_day))))?;
        self.apply(diesel::delete(daily_usage::table.filter(day.eq(last_day)).filter(org.le(last_org))))?;
        Ok(true)
    }
}
