//! Figures about all orgs together.

use std::collections::{HashMap, HashSet};

use diesel::{
    dsl::sql,
    prelude::*,
    sql_types::{BigInt, Bool},
};

use super::{
    Db,
    bulk::{Upsert, ints},
    from_json, from_text,
    hooks::{HAS_LINES, UNHEALTHY},
    schema::{events, hook_states, hooks, orgs, traffic},
};
use crate::model::{
    delivery::traffic::Traffic,
    error::Result,
    hook::{Hook, HookStatus, health::Health},
    ids::{HookKey, LogKey, OrgKey},
    org::OrgStatus,
    time::Timestamp,
};

const MINUTES_KEPT: i64 = 11 * 24 * 60;
/// Counting stops here.
const MAX_RETRIES_COUNTED: i64 = 200_000;
const MAX_UNTRIED_COUNTED: i64 = 200_000;
const MAX_FAILURES_COUNTED: i64 = 10_000;
const MAX_EXPIRED_READ: i64 = 5000;

pub struct UnhealthyHook {
    pub key: HookKey,
    pub status: HookStatus,
    pub health: Health,
}

#[derive(QueryableByName)]
pub struct TotalBacklog {
    /// An upper bound on the events that wait for their first attempt.
    #[diesel(sql_type = BigInt)]
    pub untried: i64,
    #[diesel(sql_type = BigInt)]
    pub retrying: i64,
    /// Deliveries that ran out of retries, and were neither replayed with success nor acknowledged.
    #[diesel(sql_type = BigInt)]
    pub failed: i64,
}

impl TotalBacklog {
    pub fn has_more_waiting(&self) -> bool {
        self.retrying >= MAX_RETRIES_COUNTED || self.untried >= MAX_UNTRIED_COUNTED
    }

    pub fn has_more_failures(&self) -> bool {
        self.failed >= MAX_FAILURES_COUNTED
    }
}

struct AddTraffic;
impl Upsert for AddTraffic {
    const INTO: &'static str =
        "INSERT INTO traffic (minute, published, delivered, failed_attempts, first_attempts, delay_millis, late)";
    const ON_CONFLICT: &'static str = "ON CONFLICT (minute) DO UPDATE SET \
        published = traffic.published + excluded.published, delivered = traffic.delivered + excluded.delivered, \
        failed_attempts = traffic.failed_attempts + excluded.failed_attempts, \
        first_attempts = traffic.first_attempts + excluded.first_attempts, \
        delay_millis = traffic.delay_millis + excluded.delay_millis, late = traffic.late + excluded.late";
}

fn minute(time: Timestamp) -> i64 {
    time.0 / 60_000
}

impl Db {
    pub fn add_traffic(&mut self, now: Timestamp, traffic: Traffic) -> Result<()> {
        let [a, b, c, d, e, f] = traffic.counts();
        self.upsert(AddTraffic, &[[minute(now), a, b, c, d, e, f]], |rows| {
            std::array::from_fn::<_, 7, _>(|column| ints(rows, |row| row[column]))
        })
    }

    /// The traffic of each minute since then that had any, with the minute's start.
    pub fn traffic_since(&mut self, start: Timestamp) -> Result<Vec<(Timestamp, Traffic)>> {
        let rows: Vec<(i64, i64, i64, i64, i64, i64, i64)> =
            self.load(traffic::table.filter(traffic::minute.ge(minute(start))))?;
        let read = |(minute, a, b, c, d, e, f)| (Timestamp(minute * 60_000), Traffic::from_counts([a, b, c, d, e, f]));
        Ok(rows.into_iter().map(read).collect())
    }

    pub(super) fn forget_old_traffic(&mut self, now: Timestamp) -> Result<()> {
        let old = traffic::table.filter(traffic::minute.lt(minute(now) - MINUTES_KEPT));
        self.apply(diesel::delete(old))
    }

    /// The unhealthy hooks that nobody has disabled.
    pub fn unhealthy_hooks(&mut self) -> Result<Vec<UnhealthyHook>> {
        let query = hooks::table
            .inner_join(hook_states::table)
            .filter(sql::<Bool>(UNHEALTHY))
            .filter(hook_states::status.ne(HookStatus::Disabled.to_string()))
            .select((hooks::id, hook_states::status, hook_states::health));
        let rows: Vec<(i64, String, String)> = self.load(query)?;
        let hook = |(key, status, health): (i64, String, String)| {
            Ok(UnhealthyHook { key: HookKey(key), status: from_text(&status)?, health: from_json(&health)? })
        };
        rows.into_iter().map(hook).collect()
    }

    /// SQL with a row for each stored event that lies ahead of one of these hooks. Both forms start from the hooks.
    fn events_ahead(&self, of_hooks: &str, events_of_hook: &str) -> String {
        let hooks = "hooks JOIN hook_states ON hook_id = hooks.id";
        let wanted = format!("hook_type <> 'pull' AND hook_states.status <> 'disabled' AND {of_hooks}");
        let ahead = format!("{events_of_hook} AND events.id > position");
        if self.is_shared() {
            format!("SELECT 1 FROM {hooks}, LATERAL (SELECT FROM events WHERE {ahead} OFFSET 0) ahead WHERE {wanted}")
        } else {
            format!("SELECT 1 FROM {hooks} CROSS JOIN events WHERE {ahead} AND {wanted}")
        }
    }

    /// Other orgs' events do not move a hook's position. So the backlog of a parent's healthy hook that leaves out sub-orgs
    /// is unknown.
    pub fn backlog(&mut self) -> Result<TotalBacklog> {
        let of_suborgs = self.events_ahead(
            "hooks.org_id <> hooks.log_id",
            "events.org_id = hooks.org_id AND events.org_id <> events.log_id",
        );
        let follows_its_log = format!(
            "hooks.org_id = hooks.log_id AND ({UNHEALTHY} OR include_suborgs \
             OR NOT EXISTS (SELECT 1 FROM orgs WHERE parent_id = hooks.log_id))"
        );
        let of_logs = self.events_ahead(&follows_its_log, "events.log_id = hooks.log_id");
        let query = format!(
            "SELECT (SELECT count(*) FROM ({of_suborgs} UNION ALL {of_logs} LIMIT {MAX_UNTRIED_COUNTED}) ahead) AS untried, \
             (SELECT count(*) FROM (SELECT 1 FROM deliveries WHERE status = 1 AND status <> 0 AND hook_id IN \
                (SELECT hook_id FROM hook_states WHERE status <> 'disabled') LIMIT {MAX_RETRIES_COUNTED}) due) AS retrying, \
             (SELECT count(*) FROM (SELECT 1 FROM deliveries WHERE status = 2 AND status <> 0 AND NOT was_settled AND hook_id IN \
                (SELECT hook_id FROM hook_states WHERE status <> 'disabled') LIMIT {MAX_FAILURES_COUNTED}) lost) AS failed"
        );
        Ok(run!(self, |conn| diesel::sql_query(&query).get_result(conn))?)
    }

    /// Returns `None` if too many events wait for the purge to find out quickly.
    pub fn logs_with_expired_events(&mut self, now: Timestamp) -> Result<Option<HashSet<LogKey>>> {
        let expired = events::table.filter(events::expires_on.le(now.0)).order(events::expires_on);
        let logs: Vec<i64> = self.load(expired.select(events::log_id).limit(MAX_EXPIRED_READ))?;
        Ok(((logs.len() as i64) < MAX_EXPIRED_READ).then(|| logs.into_iter().map(LogKey).collect()))
    }

    /// The status of each of these hooks' orgs, and of their parents, unless it is active.
    pub fn inactive_orgs(&mut self, hooks: &[Hook]) -> Result<HashMap<OrgKey, OrgStatus>> {
        let keys: HashSet<i64> = hooks.iter().flat_map(|hook| [hook.org.0, hook.log.0]).collect();
        let inactive = orgs::table.filter(orgs::id.eq_any(keys)).filter(orgs::status.ne(OrgStatus::Active.to_string()));
        let rows: Vec<(i64, String)> = self.load(inactive.select((orgs::id, orgs::status)))?;
        rows.into_iter().map(|(key, status)| Ok((OrgKey(key), from_text(&status)?))).collect()
    }

    /// Some of the enabled hooks whose last attempt succeeded, and that may hold up events all the same.
    pub fn hooks_with_lines(&mut self, limit: i64) -> Result<Vec<HookKey>> {
        let by_entity = format!(r#"hooks.settings LIKE '%"orderBy":"%' AND {HAS_LINES}"#);
        let in_order = r#"hooks.settings LIKE '%"ordered":true%' AND EXISTS (SELECT 1 FROM deliveries
            WHERE deliveries.hook_id = hooks.id AND deliveries.status = 1 AND NOT deliveries.replayed)"#;
        let query = hooks::table
            .inner_join(hook_states::table)
            .filter(hook_states::status.eq(HookStatus::Enabled.to_string()))
            .filter(sql::<Bool>(&format!("NOT {UNHEALTHY} AND (({by_entity}) OR ({in_order}))")))
            .select(hooks::id);
        Ok(self.load::<i64, _>(query.limit(limit))?.into_iter().map(HookKey).collect())
    }
}
