//! The alert state of unhealthy hooks, and the queue of alerts to mail.

use diesel::{dsl::sql, prelude::*, sql_types::Bool};

use super::{
    Db, from_json, from_text,
    hooks::UNHEALTHY,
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
    org::{
        Org,
        email::{Email, Recipient},
    },
    time::Timestamp,
};

const MAX_ALERTS_READ: i64 = 2000;
const MAX_RECIPIENTS_READ: i64 = 100;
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

#[derive(Queryable)]
struct UnsentRow {
    id: i64,
    _org: i64,
    hook: i64,
    kind: String,
    since: i64,
    cause: String,
    created_on: i64,
    send_on: i64,
    sender: Option<i64>,
    host: String,
    _address: String,
}

impl UnsentRow {
    fn into_alert(self) -> Result<Alert> {
        Ok(Alert {
            id: self.id,
            hook: HookKey(self.hook),
            kind: from_text(&self.kind)?,
            since: Timestamp(self.since),
            host: self.host,
            cause: from_json(&self.cause)?,
            created_on: Timestamp(self.created_on),
        })
    }
}

macro_rules! queue_of {
    ($org:expr, $address:expr) => {
        unsent_alerts::table.filter(unsent_alerts::org_id.eq($org.0).and(unsent_alerts::address.eq($address)))
    };
}

type WatchedRow = (i64, String, i64, String, String, Option<(bool, i64, i64)>);

fn watched((key, id, org, status, health, alert_state): WatchedRow) -> Result<WatchedHook> {
    let alert_state = alert_state.map(|(is_failed, since, after)| AlertState {
        is_failed,
        since: Timestamp(since),
        recovers_after: Timestamp(after),
    });
    let id = from_text(&id)?;
    let status = from_text(&status)?;
    let health = from_json(&health)?;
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
        self.apply(diesel::delete(hook_alerts::table.find(hook.0)))?;
        let Some(alert_state) = alert_state else { return Ok(()) };
        let row = (
            hook_alerts::hook_id.eq(hook.0),
            hook_alerts::is_failed.eq(alert_state.is_failed),
            hook_alerts::since.eq(alert_state.since.0),
            hook_alerts::recovers_after.eq(alert_state.recovers_after.0),
        );
        self.apply(diesel::insert_into(hook_alerts::table).values(row))
    }

    pub fn queue_alert(&mut self, org: &Org, alert: &Alert, send_on: Timestamp) -> Result<()> {
        for email in &org.alert_emails {
            let row = (
                unsent_alerts::id.eq(alert.id),
                unsent_alerts::org_id.eq(org.key.0),
                unsent_alerts::address.eq(email.as_str()),
                unsent_alerts::hook_id.eq(alert.hook.0),
                unsent_alerts::kind.eq(alert.kind.to_string()),
                unsent_alerts::since.eq(alert.since.0),
                unsent_alerts::cause.eq(to_ascii_json(&alert.cause)?),
                unsent_alerts::host.eq(&alert.host),
                unsent_alerts::created_on.eq(alert.created_on.0),
                unsent_alerts::send_on.eq(send_on.0),
            );
            self.apply(diesel::insert_into(unsent_alerts::table).values(row))?;
        }
        Ok(())
    }

    /// An address that replaces another, such as a mistyped one, takes over its queue. Other removed addresses lose
    /// theirs.
    pub fn readdress_alerts(&mut self, org: OrgKey, before: &[Email], after: &[Email], now: Timestamp) -> Result<()> {
        let mut added = after.iter().filter(|email| !before.contains(email));
        for removed in before.iter().filter(|email| !after.contains(email)) {
            let queue = queue_of!(org, removed.as_str());
            let Some(successor) = added.next() else {
                self.apply(diesel::delete(queue))?;
                continue;
            };
            let handover = (
                unsent_alerts::address.eq(successor.as_str()),
                unsent_alerts::send_on.eq(now.0),
                unsent_alerts::sender.eq(None::<i64>),
            );
            self.apply(diesel::update(queue).set(handover))?;
        }
        Ok(())
    }

    /// Some recipients that have an alert to get now.
    pub fn recipients_of_due_alerts(&mut self, now: Timestamp) -> Result<Vec<Recipient>> {
        let due = unsent_alerts::table.filter(unsent_alerts::send_on.le(now.0));
        let recipients = due.select((unsent_alerts::org_id, unsent_alerts::address)).distinct();
        let rows: Vec<(i64, String)> = self.load(recipients.limit(MAX_RECIPIENTS_READ))?;
        Ok(rows.into_iter().map(|(org, address)| Recipient { org: OrgKey(org), address }).collect())
    }

    /// Claims the recipient's alerts for this node, oldest first. Returns none while another live node has claimed them.
    pub fn claim_alerts(&mut self, to: &Recipient, node: Option<NodeKey>, now: Timestamp) -> Result<Vec<Alert>> {
        let queue = queue_of!(to.org, &to.address);
        let rows: Vec<UnsentRow> = load_locked!(self, queue.order(unsent_alerts::id).limit(MAX_ALERTS_READ))?;
        let Some(oldest) = rows.first().filter(|_| rows.iter().any(|row| row.send_on <= now.0)) else {
            return Ok(Vec::new());
        };
        let sender = oldest.sender.map(NodeKey);
        if sender != node && self.is_alive(sender)? {
            return Ok(Vec::new());
        }
        self.apply(diesel::update(queue).set(unsent_alerts::sender.eq(node.map(|node| node.0))))?;
        rows.into_iter().map(UnsentRow::into_alert).collect()
    }

    /// Deletes the alerts that were sent, and releases the others. With `retry_on`, they are not due before that time.
    pub fn release_alerts(&mut self, to: &Recipient, sent: &[i64], retry_on: Option<Timestamp>) -> Result<()> {
        let queue = queue_of!(to.org, &to.address);
        let later = retry_on.map(|time| unsent_alerts::send_on.eq(time.0));
        self.apply(diesel::delete(queue.filter(unsent_alerts::id.eq_any(sent))))?;
        self.apply(diesel::update(queue).set((unsent_alerts::sender.eq(None::<i64>), later)))?;
        Ok(())
    }

    pub(super) fn forget_stale_alerts(&mut self, now: Timestamp) -> Result<()> {
        let orphans = hook_alerts::table.filter(sql::<Bool>("NOT EXISTS (SELECT 1 FROM hooks WHERE id = hook_id)"));
        let stale = unsent_alerts::table.filter(unsent_alerts::created_on.lt(now.0 - UNSENT_KEPT_MILLIS));
        self.apply(diesel::delete(orphans))?;
        self.apply(diesel::delete(stale))
    }
}
