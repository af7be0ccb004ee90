//! The alert state of unhealthy hooks, and the queue of alerts to mail.

use diesel::{dsl::sql, prelude::*, sql_types::Bool};

use super::{
    Db,
    catalog::hooks::UNHEALTHY,
    from_json, from_text,
    schema::{hook_alerts, hook_states, hooks, unsent_alerts},
    to_ascii_json,
};
use crate::model::{
    error::Result,
    hook::{
        HookStatus,
        alert::{AlertKind, AlertState},
        health::Health,
    },
    ids::{HookKey, NodeKey, OrgKey, PublicId},
    time::Timestamp,
};

const MAX_ALERTS_READ: i64 = 2000;
/// An unsent alert is kept for about as long as mail servers keep retrying.
const UNSENT_KEPT_MILLIS: i64 = 5 * 86_400_000;

/// A hook that is unhealthy now, or was at its last alert.
pub struct WatchedHook {
    pub key: HookKey,
    pub id: PublicId,
    pub org: OrgKey,
    pub status: HookStatus,
    pub health: Health,
    pub alert_state: Option<AlertState>,
}

#[derive(Clone)]
pub struct Alert {
    pub id: i64,
    pub hook: HookKey,
    pub kind: AlertKind,
    pub since: Timestamp,
    /// The host of the hook's destination when the alert was raised.
    pub host: String,
    pub cause: String,
    pub created_on: Timestamp,
}

type WatchedRow = (i64, String, i64, String, String, Option<(bool, i64, i64)>);

fn watched((key, id, org, status, health, alert_state): WatchedRow) -> Result<WatchedHook> {
    let alert_state = alert_state.map(|(is_failed, since, after)| AlertState {
        is_failed,
        since: Timestamp(since),
        recovers_after: Timestamp(after),
    });
    let (id, status, health) = (from_text(&id)?, from_text(&status)?, from_json(&health)?);
    Ok(WatchedHook { key: HookKey(key), id, org: OrgKey(org), status, health, alert_state })
}

macro_rules! load_watched {
    ($db:expr, $condition:expr) => {{
        let alert_state = (hook_alerts::is_failed, hook_alerts::since, hook_alerts::recovers_after).nullable();
        let query = hook_states::table
            .inner_join(hooks::table)
            .left_join(hook_alerts::table.on(hook_alerts::hook_id.eq(hook_states::hook_id)))
            .filter($condition)
            .select((
                hooks::id,
                hooks::public_id,
                hooks::org_id,
                hook_states::status,
                hook_states::health,
                alert_state,
            ));
        run!($db, |conn| query.load(conn))?.into_iter().map(watched).collect::<Result<Vec<_>>>()
    }};
}

impl Db {
    pub fn watched_hooks(&mut self) -> Result<Vec<WatchedHook>> {
        let is_watched = format!("({UNHEALTHY} OR hook_states.hook_id IN (SELECT hook_id FROM hook_alerts alerted))");
        load_watched!(self, sql::<Bool>(&is_watched))
    }

    pub fn watched_hooks_among(&mut self, keys: &[HookKey]) -> Result<Vec<WatchedHook>> {
        load_watched!(self, hook_states::hook_id.eq_any(keys.iter().map(|key| key.0)))
    }

    pub fn save_alert_state(&mut self, hook: HookKey, alert_state: Option<AlertState>) -> Result<()> {
        run!(self, |conn| diesel::delete(hook_alerts::table.find(hook.0)).execute(conn))?;
        let Some(alert_state) = alert_state else { return Ok(()) };
        let row = (
            hook_alerts::hook_id.eq(hook.0),
            hook_alerts::is_failed.eq(alert_state.is_failed),
            hook_alerts::since.eq(alert_state.since.0),
            hook_alerts::recovers_after.eq(alert_state.recovers_after.0),
        );
        run!(self, |conn| diesel::insert_into(hook_alerts::table).values(row).execute(conn))?;
        Ok(())
    }

    pub fn queue_alert(&mut self, org: OrgKey, alert: &Alert, send_on: Timestamp) -> Result<()> {
        let row = (
            unsent_alerts::id.eq(alert.id),
            unsent_alerts::org_id.eq(org.0),
            unsent_alerts::hook_id.eq(alert.hook.0),
            unsent_alerts::kind.eq(alert.kind.to_string()),
            unsent_alerts::since.eq(alert.since.0),
            unsent_alerts::cause.eq(to_ascii_json(&alert.cause)?),
            unsent_alerts::host.eq(&alert.host),
            unsent_alerts::created_on.eq(alert.created_on.0),
            unsent_alerts::send_on.eq(send_on.0),
        );
        run!(self, |conn| diesel::insert_into(unsent_alerts::table).values(row).execute(conn))?;
        Ok(())
    }

    /// Some orgs that have an alert to send now.
    pub fn orgs_with_due_alerts(&mut self, now: Timestamp) -> Result<Vec<OrgKey>> {
        let due = unsent_alerts::table.filter(unsent_alerts::send_on.le(now.0)).select(unsent_alerts::org_id);
        Ok(run!(self, |conn| due.distinct().limit(100).load(conn))?.into_iter().map(OrgKey).collect())
    }

    /// Claims the org's alerts for this node, oldest first. Returns none while another live node has claimed them.
    pub fn claim_alerts(&mut self, org: OrgKey, node: Option<NodeKey>, now: Timestamp) -> Result<Vec<Alert>> {
        type Row = (i64, i64, i64, String, i64, String, i64, i64, Option<i64>, String);
        let own = unsent_alerts::table.filter(unsent_alerts::org_id.eq(org.0));
        let rows: Vec<Row> = load_locked!(self, own.order(unsent_alerts::id).limit(MAX_ALERTS_READ))?;
        let Some((.., sender, _)) = rows.first().filter(|_| rows.iter().any(|(.., send_on, _, _)| *send_on <= now.0))
        else {
            return Ok(Vec::new());
        };
        if sender.map(NodeKey) != node && self.is_alive(sender.map(NodeKey))? {
            return Ok(Vec::new());
        }
        run!(self, |conn| diesel::update(own).set(unsent_alerts::sender.eq(node.map(|node| node.0))).execute(conn))?;
        let alert = |(id, _, hook, kind, since, cause, created_on, .., host): Row| {
            let (since, created_on) = (Timestamp(since), Timestamp(created_on));
            Ok(Alert {
                id,
                hook: HookKey(hook),
                kind: from_text(&kind)?,
                since,
                host,
                cause: from_json(&cause)?,
                created_on,
            })
        };
        rows.into_iter().map(alert).collect()
    }

    /// Deletes the alerts that were sent, and releases the others. With `retry_on`, they are not due before that time.
    pub fn release_alerts(&mut self, org: OrgKey, sent: &[i64], retry_on: Option<Timestamp>) -> Result<()> {
        let own = unsent_alerts::table.filter(unsent_alerts::org_id.eq(org.0));
        let later = retry_on.map(|time| unsent_alerts::send_on.eq(time.0));
        run!(self, |conn| {
            diesel::delete(unsent_alerts::table.filter(unsent_alerts::id.eq_any(sent))).execute(conn)?;
            diesel::update(own).set((unsent_alerts::sender.eq(None::<i64>), later)).execute(conn)?;
        });
        Ok(())
    }

    pub(super) fn forget_stale_alerts(&mut self, now: Timestamp) -> Result<()> {
        let orphans = hook_alerts::table.filter(sql::<Bool>("NOT EXISTS (SELECT 1 FROM hooks WHERE id = hook_id)"));
        let stale = unsent_alerts::table.filter(unsent_alerts::created_on.lt(now.0 - UNSENT_KEPT_MILLIS));
        run!(self, |conn| diesel::delete(orphans).execute(conn))?;
        run!(self, |conn| diesel::delete(stale).execute(conn))?;
        Ok(())
    }
}
