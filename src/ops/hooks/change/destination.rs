//! The destination's URL, and the headers that are sent to it.

use super::{fields::HookChange, moving::Move};
use crate::{
    destinations::{Credentials, Kind},
    model::{
        error::{Error, Result, Warning, quoted},
        hook::{Settings, profile::Format},
        parse::{server_url::ServerUrl, text::is_header_name},
    },
};

const MAX_HEADERS: usize = 32;
const MAX_HEADER_BYTES: usize = 8192;

impl HookChange {
    pub(super) fn apply_destination(
        &mut self,
        kind: &Kind,
        settings: &mut Settings,
        credentials: &mut Credentials,
    ) -> Result<Vec<Warning>> {
        let former = credentials.url(settings)?;
        let is_secret = kind.has_secret_url();
        let destination = match self.destination.take() {
            Some(sent) => sent.map(|sent| new_destination(&sent, kind, settings, credentials)).transpose()?,
            None => former.clone(),
        };
        match (&kind.url, &destination) {
            (Some(_), None) => return Err(Error::missing("destination")),
            (None, Some(_)) => return Err(Error::invalid("destination", format!("{} has no destination", kind.noun))),
            _ => {}
        }
        let origins = former.as_ref().zip(destination.as_ref()).map(|(former, new)| (&former.origin, &new.origin));
        let mut moving = Move { has_happened: origins.is_some_and(|(former, new)| former != new), ..Move::default() };

        match destination.as_ref().and_then(|destination| destination.basic.clone()) {
            Some(sent) => credentials.basic = sent,
            None if moving.has_happened => {
                moving.dropped.extend(credentials.basic.take().map(|_| "the password".into()))
            }
            None => {}
        }
        // A URL that was secret stays so under another profile.
        let secret = destination
            .as_ref()
            .filter(|destination| is_secret || credentials.secret_url.as_ref() == Some(&destination.shown));
        credentials.secret_url = secret.map(|destination| destination.shown.clone());
        settings.destination = secret.map(ServerUrl::masked).or(destination.map(|destination| destination.shown));

        self.apply_credentials(&mut moving, credentials)?;
        Ok(moving.warning().into_iter().collect())
    }
}

/// If a secret URL is posted back in its masked form, the stored URL is kept.
fn new_destination(sent: &str, kind: &Kind, settings: &Settings, credentials: &Credentials) -> Result<ServerUrl> {
    if let Some(broker) = Kind::broker_at(sent).filter(|other| other.hook_type != kind.hook_type) {
        let message = format!("this URL is for {}; create a hook with `hookType` {}", broker.noun, broker.hook_type);
        let in_console = format!("this URL is for {}; add a hook of that kind, under “More destinations”", broker.noun);
        return Err(Error::invalid("destination", message).in_console(in_console));
    }
    let parse =
        |text: &str| ServerUrl::parse(text, kind.protocol()).map_err(|error| Error::invalid("destination", error));
    let sent = parse(sent)?;
    match &credentials.secret_url {
        Some(url) if settings.destination.as_ref() == Some(&sent.shown) => {
            Ok(ServerUrl { basic: sent.basic, ..parse(url)? })
        }
        stored if sent.shown.starts_with(&sent.masked()) && (stored.is_some() || kind.has_secret_url()) => {
            Err(Error::invalid(
                "destination",
                "`/***` keeps the stored URL only exactly as it was shown; give the whole URL",
            ))
        }
        _ => Ok(sent),
    }
}

pub(super) fn check_header_name(param: &str, name: &str, format: &Format) -> Result<()> {
    if !is_header_name(name) {
        return Err(Error::invalid(param, format!("{} is not a header name; write it like X-Api-Key", quoted(name))));
    }
    if format.sets_header(name) {
        return Err(Error::invalid(param, format!("the sender sets {name} itself; choose another name")));
    }
    Ok(())
}

pub(super) fn check_headers(format: &Format, credentials: &Credentials) -> Result<()> {
    let refuse = |message: String| Err(Error::invalid("headers", message));
    let mut taken = format.signature_headers();
    if credentials.basic.is_some() && credentials.oauth2.is_some() {
        let message = "Authorization cannot carry both a token and the destination's password; write the URL as https://@host to drop that";
        return Err(Error::invalid("oauth2", message));
    }
    if credentials.basic.is_some() || credentials.oauth2.is_some() {
        if format.signature_header.eq_ignore_ascii_case("authorization") {
            return Err(Error::invalid(
                "signatureHeader",
                "Authorization already carries the destination's password, or a token",
            ));
        }
        taken.push("authorization");
    }
    if credentials.headers.len() > MAX_HEADERS {
        return refuse(format!("a hook has at most {MAX_HEADERS} headers"));
    }
    for (name, value) in &credentials.headers {
        check_header_name("headers", name, format)?;
        if taken.iter().any(|other| other.eq_ignore_ascii_case(name)) {
            return refuse(format!(
                "{name} is already set: by the signature, the URL's password, the access token or another entry"
            ));
        }
        if value.len() > MAX_HEADER_BYTES || value.contains(|c: char| c.is_control() && c != '\t') {
            return refuse(format!(
                "the value of {name} is over {MAX_HEADER_BYTES} bytes, or holds a line break or control character"
            ));
        }
        taken.push(name);
    }
    Ok(())
}
