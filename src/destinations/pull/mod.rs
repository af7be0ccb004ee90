//! No destination: a program reads the hook's events and acknowledges them.

use super::{credentials::Credentials, kind::Kind};
use crate::model::{
    error::{Code, Error, Result},
    hook::{HookType, Settings},
};

const SENDS_NOTHING: &str = "a pull hook sends nothing";

pub const KIND: Kind = Kind {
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
    rules,
    new_output: |_, _, _| Err(Code::HookNotActive.with_message(SENDS_NOTHING)),
};

fn rules(settings: &Settings, credentials: &Credentials) -> Result<()> {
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
