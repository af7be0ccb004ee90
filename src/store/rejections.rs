//! The publishes that were skipped or refused.

use diesel::{dsl::count_star, prelude::*};
use serde_json::value::RawValue;

use super::{
    Db, ascii_json,
    bulk::{Upsert, ints, texts},
    from_json,
    schema::rejections,
    to_ascii_json,
};
use crate::model::{
    error::Result,
    event::{
        page::Feed,
        rejection::{MAX_REJECTIONS, Rejection},
    },
    ids::{LogKey, OrgKey},
    time::Timestamp,
};

/// This `meta` row is locked by whoever changes rejections.
const LOCK: &str = "rejections";

pub struct NewRejection {
    pub log: LogKey,
    pub org: OrgKey,
    pub rejection: Rejection,
    pub expires_on: Timestamp,
}

#[derive(Queryable, Selectable)]
#[diesel(table_name = rejections)]
struct RejectionRow {
    org_id: i64,
    event_type: String,
    reason: String,
    message: String,
    times: i64,
    last_on: i64,
    last_entity_id: Option<String>,
}

/// The first and last key of the feed's orgs, within its log.
fn org_range(feed: Feed) -> (i64, i64) {
    feed.org.map_or((0, i64::MAX), |org| (org.0, org.0))
}

struct AddRejections;
impl Upsert for AddRejections {
    const INTO: &'static str = "INSERT INTO rejections \
        (log_id, org_id, event_type, reason, message, count, last_on, last_entity_id, expires_on)";
    const ON_CONFLICT: &'static str = "ON CONFLICT (org_id, event_type, reason) DO UPDATE SET \
        count = excluded.count + CASE WHEN rejections.expires_on > excluded.last_on THEN rejections.count ELSE 0 END, \
        message = excluded.message, last_on = excluded.last_on, last_entity_id = excluded.last_entity_id, \
        expires_on = excluded.expires_on";
}

impl Db {
    /// Calls `take` only once it has the lock. So an erasure that gets the lock later finds everything that was taken.
    pub fn add_rejections(&mut self, take: impl FnOnce() -> Vec<NewRejection>) -> Result<()> {
        self.lock_meta(LOCK)?;
        let new = take();
        let encode = |row: &'_ NewRejection| {
            let Rejection { message, last_entity_id, .. } = &row.rejection;
            Ok((to_ascii_json(message)?, last_entity_id.as_ref().map(|id| ascii_json(id.get().into()))))
        };
        let encoded = new.iter().map(encode).collect::<Result<Vec<_>>>()?;
        self.upsert(AddRejections, &new, |rows| {
            [
                ints(rows, |row| row.log.0),
                ints(rows, |row| row.org.0),
                texts(rows, |row| row.rejection.type_name.as_str()),
                texts(rows, |row| row.rejection.reason.as_str()),
                texts(&encoded, |(message, _)| message.as_str()),
                ints(rows, |row| row.rejection.count),
                ints(rows, |row| row.rejection.last_on.0),
                texts(&encoded, |(_, entity)| entity.as_deref()),
                ints(rows, |row| row.expires_on.0),
            ]
        })?;
        let over_the_limit = rejections::table
            .filter(rejections::org_id.eq_any(new.iter().map(|row| row.org.0)))
            .group_by(rejections::org_id)
            .having(count_star().gt(MAX_REJECTIONS as i64))
            .select(rejections::org_id);
        for org in run!(self, |conn| over_the_limit.load::<i64>(conn))? {
            self.execute(&format!(
                "DELETE FROM rejections WHERE org_id = {org} AND (event_type, reason) NOT IN (SELECT event_type, reason \
                 FROM rejections WHERE org_id = {org} ORDER BY last_on DESC LIMIT {MAX_REJECTIONS})"
            ))?;
        }
        Ok(())
    }

    /// The most recent ones, newest first, each with its org.
    pub fn rejections(&mut self, feed: Feed, now: Timestamp) -> Result<Vec<(OrgKey, Rejection)>> {
        let (first, last) = org_range(feed);
        let query = rejections::table
            .filter(rejections::log_id.eq(feed.log.0))
            .filter(rejections::org_id.between(first, last))
            .filter((rejections::expires_on + 0).gt(now.0))
            .order((rejections::last_on.desc(), rejections::event_type, rejections::reason))
            .limit(MAX_REJECTIONS as i64);
        let read = |row: RejectionRow| {
            let rejection = Rejection {
                type_name: row.event_type,
                reason: row.reason,
                message: from_json(&row.message)?,
                count: row.times,
                last_on: Timestamp(row.last_on),
                last_entity_id: row.last_entity_id.as_deref().map(from_json::<Box<RawValue>>).transpose()?,
            };
            Ok((OrgKey(row.org_id), rejection))
        };
        run!(self, |conn| query.select(RejectionRow::as_select()).load(conn))?.into_iter().map(read).collect()
    }

    /// Removes an entity's id, whether it was published as a string or as an integer. The counts stay.
    pub fn erase_from_rejections(&mut self, feed: Feed, entity: &str) -> Result<()> {
        self.note_erasure()?;
        self.lock_meta(LOCK)?;
        let mut forms = vec![to_ascii_json(&entity)?];
        forms.extend(entity.trim_start_matches('-').bytes().all(|byte| byte.is_ascii_digit()).then(|| entity.into()));
        let (first, last) = org_range(feed);
        let rows = rejections::table
            .filter(rejections::log_id.eq(feed.log.0))
            .filter(rejections::org_id.between(first, last))
            .filter(rejections::last_entity_id.eq_any(forms));
        self.apply(diesel::update(rows).set(rejections::last_entity_id.eq(None::<String>)))
    }

    pub(super) fn delete_rejections_of(&mut self, org: OrgKey) -> Result<()> {
        self.lock_meta(LOCK)?;
        self.apply(diesel::delete(rejections::table.filter(rejections::org_id.eq(org.0))))
    }

    /// Deletes about this many expired rows, and returns whether there were any.
    pub(super) fn delete_expired_rejections(&mut self, now: Timestamp, max_rows: usize) -> Result<bool> {
        let expired = rejections::table.filter(rejections::expires_on.le(now.0)).order(rejections::expires_on);
        let times: Vec<i64> = self.load(expired.select(rejections::expires_on).limit(max_rows as i64))?;
        let Some(last) = times.last() else { return Ok(false) };
        self.lock_meta(LOCK)?;
        self.apply(diesel::delete(rejections::table.filter(rejections::expires_on.le(last))))?;
        Ok(true)
    }
}
