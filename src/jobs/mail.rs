//! Mails the alerts. It has its own thread, so that an unavailable mail server delays nothing else.

use std::{
    cell::RefCell,
    collections::{HashMap, HashSet},
    rc::Rc,
    sync::Arc,
    thread::{self, JoinHandle},
    time::Duration,
};

use tokio::{
    task::{JoinSet, LocalSet},
    time::{sleep, timeout},
};

use crate::{
    clock::now,
    mail::{MailError, Mailer},
    model::{
        error::{Error, Result},
        org::email::Recipient,
    },
    ops::{App, alerts},
    telemetry::error_log,
};

const INTERVAL: Duration = Duration::from_secs(1);
/// The longest wait between attempts while the mail server is unavailable.
const MAX_PAUSE: Duration = Duration::from_secs(15);
/// A mail that was not accepted waits for as long as it is old, within these limits.
const MIN_RETRY_DELAY: Duration = Duration::from_secs(5);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(3600);
/// Mails go one at a time, but one that takes longer than this goes on beside the next.
const MAX_WAIT_FOR_ONE: Duration = Duration::from_secs(1);
const MAX_CONNECTIONS: usize = 16;
/// Each of these may have been delivered, so more would flood the recipient.
const MAX_UNCONFIRMED_SENDS: u32 = 2;

pub fn start(app: Arc<App>, mailer: Mailer) -> std::io::Result<JoinHandle<()>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    thread::Builder::new().name("mail".into()).spawn(move || {
        let mailing = Rc::new(Mailing { app, mailer, busy: RefCell::default(), unconfirmed: RefCell::default() });
        LocalSet::new().block_on(&runtime, mailing.run());
    })
}

struct Mailing {
    app: Arc<App>,
    mailer: Mailer,
    /// The recipients whose mail is being sent.
    busy: RefCell<HashSet<Recipient>>,
    /// For each recipient whose current mail was not confirmed: its first alert, and how often that happened.
    unconfirmed: RefCell<HashMap<Recipient, (i64, u32)>>,
}

impl Mailing {
    async fn run(self: Rc<Self>) {
        let mut pause = INTERVAL;
        let mut sending = JoinSet::new();
        while timeout(pause, self.app.node.shutdown.cancelled()).await.is_err() {
            let mailed =
                self.mail_what_is_due(&mut sending).await.inspect_err(|error| error_log::report("mail alerts", error));
            pause = if mailed.is_ok() { INTERVAL } else { MAX_PAUSE.min(pause * 2) };
        }
        sending.join_all().await;
    }

    async fn mail_what_is_due(self: &Rc<Self>, sending: &mut JoinSet<Result<()>>) -> Result<()> {
        while let Some(ended) = sending.try_join_next() {
            ended.map_err(Error::internal)??;
        }
        for recipient in self.app.node.store.read_blocking(|db| db.recipients_of_due_alerts(now()))? {
            if self.app.node.shutdown.is_cancelled() || sending.len() == MAX_CONNECTIONS {
                break;
            }
            if !self.busy.borrow_mut().insert(recipient.clone()) {
                continue;
            }
            let mailing = self.clone();
            sending.spawn_local(async move {
                let mailed = mailing.mail_to(&recipient).await;
                mailing.busy.borrow_mut().remove(&recipient);
                mailed
            });
            if let Ok(Some(ended)) = timeout(MAX_WAIT_FOR_ONE, sending.join_next()).await {
                ended.map_err(Error::internal)??;
            }
        }
        Ok(())
    }

    /// Fails only if other recipients' mails would fail too.
    async fn mail_to(&self, to: &Recipient) -> Result<()> {
        let app = &self.app;
        let alerts = alerts::sharing_a_mail(
            app.node.store.write_blocking(|db| db.claim_alerts(to, app.node.membership.node, now()))?,
        );
        let Some(oldest) = alerts.first() else { return Ok(()) };
        let result = match app.node.store.read_blocking(|db| alerts::alert_mail(&app.options, db, to, &alerts))? {
            Some(mail) => {
                self.mailer.send(&mail, &app.options.portal).await.map(|()| _ = app.node.metrics.mails_sent.inc())
            }
            None => Ok(()),
        };
        if let Err(error) = result {
            app.node.metrics.mail_errors.inc();
            let may_retry = match error {
                MailError::Unavailable(_) => {
                    app.node.store.write_blocking(|db| db.release_alerts(to, &[], None))?;
                    return Err(Error::internal(error));
                }
                MailError::Deferred(_) => true,
                MailError::Unconfirmed(_) => self.count_unconfirmed(to, oldest.id) < MAX_UNCONFIRMED_SENDS,
                MailError::Rejected(_) => false,
            };
            if may_retry {
                error_log::report("mail an alert", &Error::internal(error));
                let retry_on = now() + now().since(oldest.created_on).clamp(MIN_RETRY_DELAY, MAX_RETRY_DELAY);
                return app.node.store.write_blocking(|db| db.release_alerts(to, &[], Some(retry_on)));
            }
            tracing::warn!(%error, "an alert mail is not sent again");
        }
        self.unconfirmed.borrow_mut().remove(to);
        let done: Vec<i64> = alerts.iter().map(|alert| alert.id).collect();
        // Giving up here would send the mail again.
        while let Err(error) = app.node.store.write_blocking(|db| db.release_alerts(to, &done, None)) {
            error_log::report("note that a mail was sent", &error);
            sleep(INTERVAL).await;
        }
        Ok(())
    }

    fn count_unconfirmed(&self, to: &Recipient, alert: i64) -> u32 {
        let mut unconfirmed = self.unconfirmed.borrow_mut();
        let count = unconfirmed.get(to).filter(|(known, _)| *known == alert).map_or(0, |(_, count)| *count) + 1;
        unconfirmed.insert(to.clone(), (alert, count));
        count
    }
}
