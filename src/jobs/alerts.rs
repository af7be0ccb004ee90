//! Checks unhealthy hooks regularly, and mails the alerts.

use std::{
    sync::Arc,
    thread::{self, JoinHandle},
    time::Duration,
};

use crate::{
    clock::now,
    mail::{MailError, Mailer},
    model::{
        error::{Error, Result},
        ids::OrgKey,
    },
    ops::{App, alerts},
    telemetry::error_log,
};

const MAIL_INTERVAL: Duration = Duration::from_secs(1);
/// The longest wait between attempts while the mail server is unavailable.
const MAX_PAUSE: Duration = Duration::from_secs(15);
/// The waits before retrying a mail that the server refuses.
const RETRY_DELAYS: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(3600));

pub async fn keep_reviewing(app: Arc<App>) {
    while tokio::time::timeout(app.alerting.review_interval(), app.shutdown.cancelled()).await.is_err() {
        if let Err(error) = alerts::review_hooks(&app).await {
            error_log::report("check for unhealthy hooks", &error);
        }
    }
}

/// Mails are sent on a separate thread, so that an unavailable mail server delays nothing else.
pub fn start_mailing(app: Arc<App>, mailer: Mailer) -> std::io::Result<JoinHandle<()>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
    thread::Builder::new().name("mail".into()).spawn(move || {
        let mut pause = MAIL_INTERVAL;
        while runtime.block_on(async { tokio::time::timeout(pause, app.shutdown.cancelled()).await.is_err() }) {
            let mailed = mail_what_is_due(&app, &mailer).inspect_err(|error| error_log::report("mail alerts", error));
            pause = if mailed.is_ok() { MAIL_INTERVAL } else { MAX_PAUSE.min(pause * 2) };
        }
    })
}

fn mail_what_is_due(app: &App, mailer: &Mailer) -> Result<()> {
    let orgs = app.store.inspect(|db| db.orgs_with_due_alerts(now()))?;
    orgs.into_iter().take_while(|_| !app.shutdown.is_cancelled()).try_for_each(|org| mail_to(app, mailer, org))
}

fn mail_to(app: &App, mailer: &Mailer, org: OrgKey) -> Result<()> {
    let alerts = alerts::sharing_a_mail(app.store.transact(|db| db.claim_alerts(org, app.membership.node, now()))?);
    let Some(oldest) = alerts.first() else { return Ok(()) };
    let alert_mail = app.store.inspect(|db| alerts::alert_mail(app, db, org, &alerts))?;
    let Err(fault) =
        alert_mail.map_or(Ok(()), |alert_mail| mailer.send(&alert_mail, &app.portal).inspect(|()| note_sent(app)))
    else {
        let sent: Vec<i64> = alerts.iter().map(|alert| alert.id).collect();
        // Giving up here would send the mail again.
        while let Err(error) = app.store.transact(|db| db.release_alerts(org, &sent, None)) {
            error_log::report("note that a mail was sent", &error);
            thread::sleep(MAIL_INTERVAL);
        }
        return Ok(());
    };
    app.metrics.mail_errors.inc();
    let (error, is_away) = (Error::internal(&fault), matches!(fault, MailError::Away(_)));
    let delay = now().since(oldest.created_on).clamp(RETRY_DELAYS.0, RETRY_DELAYS.1);
    app.store.transact(|db| db.release_alerts(org, &[], (!is_away).then(|| now() + delay)))?;
    if is_away {
        return Err(error);
    }
    error_log::report("mail an alert", &error);
    Ok(())
}

fn note_sent(app: &App) {
    app.metrics.mails_sent.inc();
}
