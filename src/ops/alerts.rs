//! Detects changes in hooks' health, and gathers what an alert mail needs.

use std::{collections::HashSet, time::Duration};

use serde_json::json;

use super::{Alerting, App, Options, events::pull::live_events};
use crate::{
    clock::now,
    mail::{AlertMail, HookAlert},
    model::{
        error::Result,
        event::{
            draft::EventDefaults,
            event_type::{HOOK_FAILING, HOOK_RECOVERED},
            page::{Feed, PageSize, Span},
        },
        hook::{
            Hook,
            alert::{AlertKind, review},
        },
        ids::HookKey,
        org::email::Recipient,
        parse::server_url::ServerUrl,
        time::Timestamp,
    },
    store::{Alert, Db, Entry, WatchedHook},
};

const HOOKS_PER_COMMIT: usize = 100;
/// Further hooks are only counted.
const MAX_HOOKS_IN_A_MAIL: usize = 20;
const LATE: Duration = Duration::from_secs(300);

/// Every node runs this. Each change is checked again under the catalog's lock, so only one node raises the alert.
pub async fn review_hooks(app: &App) -> Result<()> {
    let alerting = app.options.alerting;
    let find = move |db: &mut Db| {
        let has_changed = |hook: &WatchedHook| {
            review(hook.alert_state, hook.status, &hook.health, alerting.alert_after, now()).0 != hook.alert_state
        };
        Ok(db.watched_hooks()?.into_iter().filter(has_changed).map(|hook| hook.key).collect())
    };
    let changed: Vec<HookKey> = app.node.store.read(find).await?;
    for keys in changed.chunks(HOOKS_PER_COMMIT) {
        let keys = keys.to_vec();
        let defaults = app.options.defaults.clone();
        let tell_all = move |db: &mut Db| {
            db.next_key()?;
            let hooks = db.watched_hooks_among(&keys)?;
            let notices = hooks.iter().filter_map(|hook| raise_alert(db, hook, alerting, &defaults).transpose());
            let notices = notices.collect::<Result<Vec<_>>>()?;
            Ok((db.append_each(&notices)?, ()))
        };
        app.logs.appender.append_with(tell_all).await?;
    }
    Ok(())
}

/// Queues the mail. Returns the matching event, if the org has enabled its type.
fn raise_alert(db: &mut Db, hook: &WatchedHook, alerting: Alerting, defaults: &EventDefaults) -> Result<Option<Entry>> {
    let now = now();
    let (alert_state, change) = review(hook.alert_state, hook.status, &hook.health, alerting.alert_after, now);
    db.save_alert_state(hook.key, alert_state)?;
    let Some(((kind, state), org)) = change.zip(alert_state.or(hook.alert_state)).zip(db.org(hook.org)?) else {
        return Ok(None);
    };
    // Another node may have a mail server.
    if !org.alert_emails.is_empty() && (alerting.has_mail_server || db.is_shared()) {
        let destination = db.hook(hook.key)?.and_then(|hook| ServerUrl::stored(&hook.settings.destination?).ok());
        let host = destination.map(|destination| destination.origin.authority()).unwrap_or_default();
        let cause = hook.health.plain_error().to_owned();
        let alert =
            Alert { id: db.next_key()?, hook: hook.key, kind, since: state.since, host, cause, created_on: now };
        db.queue_alert(&org, &alert, now + alerting.mail_batching_time())?;
    }
    let mut data = json!({"hookId": hook.id.to_string(), "failingSince": state.since});
    let type_name = match kind {
        AlertKind::Failing => HOOK_FAILING,
        AlertKind::Recovered => HOOK_RECOVERED,
        // The recorder publishes this event when the hook fails.
        AlertKind::Failed => return Ok(None),
    };
    if kind == AlertKind::Failing {
        data["error"] = json!(hook.health.last_error);
    }
    let account = db.account(org)?;
    Ok(account.skips(type_name).is_none().then(|| Entry::own(&account.org, type_name, data.to_string(), defaults)))
}

/// The alerts for the next mail: all of the oldest alert's kind, except where an earlier alert for the same hook must
/// go first.
pub fn sharing_a_mail(alerts: Vec<Alert>) -> Vec<Alert> {
    let kind = alerts.first().map(|oldest| oldest.kind);
    let mut seen = HashSet::new();
    alerts.into_iter().filter(|alert| seen.insert(alert.hook) && Some(alert.kind) == kind).collect()
}

/// Returns `None` if the org or the hooks are gone.
pub fn alert_mail(options: &Options, db: &mut Db, to: &Recipient, alerts: &[Alert]) -> Result<Option<AlertMail>> {
    let Some((org, first)) = db.org(to.org)?.zip(alerts.first()) else {
        return Ok(None);
    };
    let mut hooks = Vec::new();
    let mut rest = alerts.iter();
    while hooks.len() < MAX_HOOKS_IN_A_MAIL
        && let Some(alert) = rest.next()
    {
        let Some(hook) = db.hook(alert.hook)? else { continue };
        hooks.push(HookAlert {
            first_expiry: first_expiry(db, &hook)?,
            stops_from: alert.since + options.alerting.fail_after,
            id: hook.id,
            name: hook.settings.name,
            alert: alert.clone(),
        });
    }
    let retention = org.effective_retention().unwrap_or(options.defaults.retention);
    let is_late = now().since(first.created_on) > LATE;
    Ok((!hooks.is_empty()).then(|| AlertMail {
        kind: first.kind,
        is_late,
        address: to.address.clone(),
        org,
        hooks,
        further_hooks: rest.len(),
        retention,
    }))
}

/// When the hook's oldest undelivered event expires.
fn first_expiry(db: &mut Db, hook: &Hook) -> Result<Option<Timestamp>> {
    let live = live_events(Feed::of(hook.log, hook.org, true));
    let whole = Span::upwards(0, db.head(hook.log)?);
    let page = db.undelivered(hook, &live, whole, PageSize { events: 1, bytes: 0 })?;
    Ok(page.events.first().map(|event| event.expires_on))
}
