//! Alert mails: what they say, and handing them to a mail server.

mod letter;
mod smtp;

use std::{collections::VecDeque, sync::Arc};

use lettre::message::Mailbox;
use parking_lot::Mutex;

pub use self::{
    letter::{HookNews, Letter},
    smtp::{SendFault, Smtp},
};
use crate::model::portal::Portal;

const MOST_KEPT_FOR_THE_DEMO: usize = 10;

/// Subjects and texts, newest first.
pub type DemoInbox = Arc<Mutex<VecDeque<(String, String)>>>;

#[derive(Clone)]
pub enum Mailer {
    Smtp(Box<Smtp>, Mailbox),
    Demo(DemoInbox),
}

impl Mailer {
    /// Blocks until the mail server has accepted the mail.
    pub fn send(&self, letter: &Letter, portal: &Portal) -> Result<(), SendFault> {
        match self {
            Self::Smtp(server, from) => server.send(&letter.message(from, portal).map_err(SendFault::Refused)?),
            Self::Demo(inbox) => {
                let mut inbox = inbox.lock();
                inbox.push_front((letter.subject(), letter.text(&portal.brand)));
                inbox.truncate(MOST_KEPT_FOR_THE_DEMO);
                Ok(())
            }
        }
    }
}
