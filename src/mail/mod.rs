//! Alert mails: what they say, and handing them to a mail server.

mod alert_mail;
mod smtp;

use std::{collections::VecDeque, sync::Arc};

use lettre::message::Mailbox;
use parking_lot::Mutex;

pub use self::{
    alert_mail::{AlertMail, HookAlert},
    smtp::{MailError, Smtp},
};
use crate::model::portal::Portal;

const MAX_DEMO_MAILS: usize = 10;

/// Subjects and texts, newest first.
pub type DemoInbox = Arc<Mutex<VecDeque<(String, String)>>>;

#[derive(Clone)]
pub enum Mailer {
    Smtp(Box<Smtp>, Mailbox),
    Demo(DemoInbox),
}

impl Mailer {
    /// Returns once the mail server has accepted the mail.
    pub async fn send(&self, alert_mail: &AlertMail, portal: &Portal) -> Result<(), MailError> {
        match self {
            Self::Smtp(server, from) => {
                server.send(&alert_mail.message(from, portal).map_err(MailError::Rejected)?).await
            }
            Self::Demo(inbox) => {
                let mut inbox = inbox.lock();
                inbox.push_front((alert_mail.subject(), alert_mail.text(&portal.brand)));
                inbox.truncate(MAX_DEMO_MAILS);
                Ok(())
            }
        }
    }
}
