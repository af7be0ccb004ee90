//! No destination: a program reads the hook's events and acknowledges them.

use super::{Connection, Credentials, Description, Network, Output};
use crate::{
    model::{
        error::{Code, Error, Result},
        event::Event,
        hook::{HookType, Settings},
    },
    wire::{Message, Sending, Unbuildable},
};

const SENDS_NOTHING: &str = "a pull hook sends nothing";

pub const DESCRIPTION: Description = Description {
    hook_type: HookType::Pull,
    profile: None,
    label: "Nowhere: pull it",
    short_label: Some(""),
    noun: "a pull hook",
    url: None,
    own_fields: &[],
    sections: &[],
    // It has a signing secret, like every hook, although nothing is sent.
    is_signed: true,
    is_ordered: |_| false,
    check,
};

fn check(settings: &Settings, credentials: &Credentials) -> Result<()> {
    let for_sending = [
        ("template", settings.template.is_some()),
        ("oauth2", credentials.oauth2.is_some()),
        ("clientCertificate", credentials.client_certificate.is_some()),
    ];
    match for_sending.into_iter().find(|(_, is_set)| *is_set) {
        Some((field, _)) => Err(Error::invalid(field, format!("{SENDS_NOTHING}, so it has no `{field}`"))),
        None => Ok(()),
    }
}

pub struct Pull;

impl Output for Pull {
    fn build<'a>(&'a self, _: Sending<'a>) -> Result<Message<'a>, Unbuildable> {
        Err(Unbuildable::ForGood(SENDS_NOTHING.into()))
    }

    fn cost(&self, _: &Event) -> usize {
        0
    }

    fn reshapes(&self) -> bool {
        false
    }

    fn connect(&self, _: Network) -> Result<Box<dyn Connection>> {
        Err(Code::HookNotActive.with_message(SENDS_NOTHING))
    }
}
