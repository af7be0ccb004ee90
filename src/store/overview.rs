//! Figures about all orgs together.

use std::collections::{HashMap, HashSet};

use diesel::{
    dsl::sql,
    prelude::*,
    sql_types::{BigInt, Bool, Text},
};

use super::{
    Db,
    bulk::{Lookup, Upsert, ints, texts},
    catalog::hooks::UNHEALTHY,
    from_json, from_text,
    schema::{events, hook_states, hooks, traffic},
};
use crate::model::{
    delivery::traffic::Traffic,
    error::Result,
    hook::{HookStatus, health::Health},
    ids::{HookKey, LogKey, OrgKey},
    time::Timestamp,
};

const MINUTES_KEPT: i64 = 11 * 24 * 60;
/// Counting stops here.
const MAX_RETRIES_COUNTED: i64 = 200_000;
const MAX_FAILURES_COUNTED: i64 = 10_000;
/// The limit in the queries that count the undelivered events of one hook or org.
pub const MAX_UNDELIVERED_COUNTED: i64 = 1000;
const MAX_EXPIRED_READ: i64 = 5000;

/// SQL for how many live events of the log a hook has not reached. They may not all match it. A gap as wide as the
/// limit in this query comes from `advance-ids`, and is not counted.
const BEHIND: &str = "(SELECT CASE WHEN behind BETWEEN 0 AND 1000000000 THEN behind ELSE 0 END \
    FROM (SELECT head - CASE WHEN position > logs.expired_through THEN position ELSE logs.expired_through END AS behind \
    FROM logs WHERE logs.id = hooks.log_id) gap)";

const OF_SUBORG: &str = "(SELECT count(*) FROM (SELECT 1 FROM events WHERE events.org_id = hooks.org_id \
    AND events.org_id <> events.log_id AND events.id > position LIMIT 10000) own)";

pub struct UnhealthyHook {
    pub key: HookKey,
    pub status: HookStatus,
    pub health: Health,
    pub behind: i64,
}

#[derive(QueryableByName)]
pub struct Backlog {
    /// An upper bound on the events that wait for their first attempt.
    #[diesel(sql_type = BigInt)]
    pub untried: i64,
    #[diesel(sql_type = BigInt)]
    pub retrying: i64,
    /// Deliveries that ran out of retries, and were neither replayed with success nor acknowledged.
    #[diesel(sql_type = BigInt)]
    pub failed: i64,
}

impl Backlog {
    pub fn has_more_retries(&self) -> bool {
        self.retrying >= MAX_RETRIES_COUNTED
    }

    pub fn has_more_failures(&self) -> bool {
        self.failed >= MAX_FAILURES_COUNTED
    }
}

/// Counts an org's hooks that are not disabled.
#[derive(Clone, Copy, Default)]
pub struct OrgHealth {
    pub hooks: i64,
    pub failing: i64,
    pub failed: i64,
    /// The retrying and failed deliveries of all its hooks.
    pub undelivered: i64,
}

struct CountUndeliveredOfHooks;
impl Lookup for CountUndeliveredOfHooks {
    const WANTED: &'static str = "hook";
    const SELECT: &'static str = "SELECT hook, (SELECT count(*) FROM (SELECT 1 FROM deliveries \
        WHERE hook_id = (SELECT id FROM hooks WHERE public_id = hook) AND status IN (1, 2) AND status <> 0 AND NOT was_settled \
        LIMIT 1000) undelivered) FROM wanted";
    type Columns = (Text, BigInt);
}

struct CountUndeliveredOfOrgs;
impl Lookup for CountUndeliveredOfOrgs {
    const WANTED: &'static str = "org";
    const SELECT: &'static str = "SELECT org, (SELECT count(*) FROM (SELECT 1 FROM deliveries \
        WHERE hook_id IN (SELECT id FROM hooks WHERE org_id = org) AND status IN (1, 2) AND status <> 0 AND NOT was_settled \
        LIMIT 1000) undelivered) FROM wanted";
    type Columns = (BigInt, BigInt);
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
            run!(self, |conn| traffic::table.filter(traffic::minute.ge(minute(start))).load(conn))?;
        let read = |(minute, a, b, c, d, e, f)| (Timestamp(minute * 60_000), Traffic::from_counts([a, b, c, d, e, f]));
        Ok(rows.into_iter().map(read).collect())
    }

    pub(super) fn forget_old_traffic(&mut self, now: Timestamp) -> Result<()> {
        let old = traffic::table.filter(traffic::minute.lt(minute(now) - MINUTES_KEPT));
        run!(self, |conn| diesel::delete(old).execute(conn))?;
        Ok(())
    }

    /// The unhealthy hooks that nobody has disabled.
    pub fn unhealthy_hooks(&mut self) -> Result<Vec<UnhealthyHook>> {
        let query = hooks::table
            .inner_join(hook_states::table)
            .filter(sql::<Bool>(UNHEALTHY))
            .filter(hook_states::status.ne(HookStatus::Disabled.to_string()))
            .select((hooks::id, hook_states::status, hook_states::health, sql::<BigInt>(BEHIND)));
        let rows: Vec<(i64, String, String, i64)> = run!(self, |conn| query.load(conn))?;
        let hook = |(key, status, health, behind): (i64, String, String, i64)| {
            Ok(UnhealthyHook { key: HookKey(key), status: from_text(&status)?, health: from_json(&health)?, behind })
        };
        rows.into_iter().map(hook).collect()
    }

    /// Other orgs' events do not move a hook's position. So a healthy sub-org's events are counted one by one, and the
    /// backlog of a parent's hook that leaves out sub-orgs is unknown.
    pub fn backlog(&mut self) -> Result<Backlog> {
        let query = format!(
            "SELECT (SELECT CAST(coalesce(sum(CASE WHEN {UNHEALTHY} THEN {BEHIND} WHEN org_id <> log_id THEN {OF_SUBORG} \
                WHEN include_suborgs OR NOT EXISTS (SELECT 1 FROM orgs WHERE parent_id = log_id) THEN {BEHIND} END), 0) AS BIGINT) \
                FROM hooks JOIN hook_states ON hook_id = hooks.id \
                WHERE hook_type NOT LIKE 'pull%' AND hook_states.status <> 'disabled') AS untried, \
             (SELECT count(*) FROM (SELECT 1 FROM deliveries WHERE next_attempt_on IS NOT NULL AND hook_id IN \
                (SELECT hook_id FROM hook_states WHERE status <> 'disabled') LIMIT {MAX_RETRIES_COUNTED}) due) AS retrying, \
             (SELECT count(*) FROM (SELECT 1 FROM deliveries WHERE status = 2 AND status <> 0 AND NOT was_settled AND hook_id IN \
                (SELECT hook_id FROM hook_states WHERE status <> 'disabled') LIMIT {MAX_FAILURES_COUNTED}) lost) AS failed"
        );
        Ok(run!(self, |conn| diesel::sql_query(&query).get_result(conn))?)
    }

    /// Returns `None` if too many events wait for the purge to find out quickly.
    pub fn logs_with_expired_events(&mut self, now: Timestamp) -> Result<Option<HashSet<LogKey>>> {
        let expired = events::table.filter(events::expires_on.le(now.0)).order(events::expires_on);
        let logs: Vec<i64> = run!(self, |conn| expired.select(events::log_id).limit(MAX_EXPIRED_READ).load(conn))?;
        Ok(((logs.len() as i64) < MAX_EXPIRED_READ).then(|| logs.into_iter().map(LogKey).collect()))
    }

    pub fn health_of_orgs(&mut self, orgs: &[OrgKey]) -> Result<HashMap<OrgKey, OrgHealth>> {
        let query = hooks::table
            .inner_join(hook_states::table)
            .filter(hooks::org_id.eq_any(orgs.iter().map(|org| org.0)))
            .select((hooks::org_id, hook_states::status, sql::<Bool>(UNHEALTHY)));
        let mut health: HashMap<OrgKey, OrgHealth> = HashMap::new();
        for (org, status, is_unhealthy) in run!(self, |conn| query.load::<(i64, String, bool)>(conn))? {
            let (counts, status) = (health.entry(OrgKey(org)).or_default(), from_text::<HookStatus>(&status)?);
            counts.hooks += i64::from(status != HookStatus::Disabled);
            counts.failed += i64::from(status == HookStatus::Failed);
            counts.failing += i64::from(status == HookStatus::Enabled && is_unhealthy);
        }
        let counts: Vec<(i64, i64)> = self.look_up(CountUndeliveredOfOrgs, orgs, |orgs| [ints(orgs, |org| org.0)])?;
        counts.into_iter().for_each(|(org, count)| health.entry(OrgKey(org)).or_default().undelivered = count);
        Ok(health)
    }

    /// The retrying and failed deliveries of each hook, by its public id.
    pub fn undelivered_of_hooks(&mut self, ids: &[String]) -> Result<HashMap<String, i64>> {
        let counts: Vec<(String, i64)> =
            self.look_up(CountUndeliveredOfHooks, ids, |ids| [texts(ids, String::as_str)])?;
        Ok(counts.into_iter().collect())
    }
}
