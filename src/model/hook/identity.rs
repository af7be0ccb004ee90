//! A hook's OAuth2 client and its client certificate. Nothing here implements `Debug`, so nothing reaches a log by
//! accident.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::secret::MASK;
use crate::model::{
    error::{Error, Result, quoted},
    parse::{pem, server_url::ServerUrl, text::is_header_name},
    time::Timestamp,
};

const MAX_PARAMS_OR_HEADERS: usize = 16;
const OWN_PARAMS: [&str; 5] = ["grant_type", "client_id", "client_secret", "scope", "audience"];
const OWN_HEADERS: [&str; 9] = [
    "host",
    "content-type",
    "content-length",
    "content-encoding",
    "transfer-encoding",
    "connection",
    "upgrade",
    "expect",
    "te",
];

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum ClientAuth {
    Basic,
    Body,
}

/// The client credentials grant.
#[derive(Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct OAuth2 {
    pub token_url: String,
    pub client_id: String,
    /// Shown as `***`. Sending `***` back keeps the stored value.
    pub client_secret: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scope: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub audience: Option<String>,
    /// Where the id and secret are sent. By default, Basic authentication is tried first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub client_auth: Option<ClientAuth>,
    /// Further members of the token request, such as `resource`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub params: BTreeMap<String, String>,
    /// Further headers of the token request. Each value is shown as `***`; sending that back keeps it.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub headers: BTreeMap<String, String>,
}

/// For mutual TLS, in PEM.
#[derive(Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ClientCertificate {
    /// The certificate, followed by its chain if it has one.
    pub certificate: String,
    /// The unencrypted key, which is optional if `certificate` contains it. Shown as `***`; sending that back keeps it.
    #[serde(default)]
    pub key: String,
}

/// A field of a hook that has a write-only secret in it.
pub trait MaskedCredential: Clone {
    /// The name of the field in the API.
    const FIELD: &'static str;
    /// What a sentence calls it.
    const NOUN: &'static str;
    /// Whether the hook needs this field. If so, it cannot be dropped when the destination moves to another origin.
    const IS_REQUIRED: bool = false;

    fn masked(&self) -> Self;

    /// Whether the client sent `***` in place of the secret.
    fn is_masked(&self) -> bool;

    /// Validates the input, and puts the stored secret in place of `***`. Errors name a member of `FIELD`.
    fn checked(self, stored: Option<&Self>) -> Result<Self>;
}

/// Validates one line of text, and trims the white space that pasting leaves around it.
pub fn line(param: &str, text: &str, max_bytes: usize) -> Result<String> {
    let text = text.trim();
    if text.is_empty() || text.len() > max_bytes || text.contains(char::is_control) {
        return Err(Error::invalid(param, format!("`{param}` must be one line of 1 to {max_bytes} bytes")));
    }
    Ok(text.to_owned())
}

pub fn optional_line(param: &str, text: Option<&str>, max_bytes: usize) -> Result<Option<String>> {
    text.filter(|text| !text.trim().is_empty()).map(|text| line(param, text, max_bytes)).transpose()
}

/// The stored secret, if `***` was sent.
pub fn kept<'a>(param: &str, sent: &'a str, stored: Option<&'a String>) -> Result<&'a str> {
    match stored {
        _ if sent.trim() != MASK => Ok(sent),
        Some(stored) => Ok(stored),
        None => Err(Error::invalid(param, format!("`{param}` has no stored value to keep; give it"))),
    }
}

impl OAuth2 {
    pub fn token_server(&self) -> Result<ServerUrl> {
        ServerUrl::http(&self.token_url).map_err(|error| Error::invalid("tokenUrl", error))
    }

    fn checked_params(&self) -> Result<BTreeMap<String, String>> {
        let check = |(name, value): (&String, &String)| {
            let name = line("params", name, 128)?;
            if name.contains('=') {
                return Err(Error::invalid("params", "the name of a parameter cannot contain `=`"));
            }
            if OWN_PARAMS.contains(&name.to_ascii_lowercase().as_str()) {
                let message =
                    format!("{name} belongs to the grant; set it with the other members of `oauth2`, if at all");
                return Err(Error::invalid("params", message)
                    .in_console(format!("{} comes from the fields above; leave it out", quoted(&name))));
            }
            Ok((name, optional_line("params", Some(value), 4096)?.unwrap_or_default()))
        };
        self.params.iter().map(check).collect()
    }

    fn checked_headers(&self, stored: Option<&Self>) -> Result<BTreeMap<String, String>> {
        let check = |(name, value): (&String, &String)| {
            let is_named = |other: &str| other.eq_ignore_ascii_case(name);
            let problem = match name {
                _ if !is_header_name(name) => "is not a header name; write it like X-Api-Key",
                _ if OWN_HEADERS.into_iter().any(is_named) => "is set by hooklog; choose another name",
                _ if self.headers.keys().filter(|other| is_named(other)).count() > 1 => "is given twice",
                _ if is_named("authorization") && self.client_auth != Some(ClientAuth::Body) => {
                    let problem = format!("{} carries the client's id and secret", quoted(name));
                    let error = Error::invalid("headers", format!("{problem}; set `clientAuth` to body to free it"));
                    return Err(error.in_console(format!("{problem}; to free it, send those in the body")));
                }
                _ => {
                    let stored = stored.and_then(|stored| stored.headers.iter().find(|(other, _)| is_named(other)));
                    let value = kept("headers", value, stored.map(|(_, value)| value))?;
                    return Ok((name.clone(), line("headers", value, 8192)?));
                }
            };
            Err(Error::invalid("headers", format!("{} {problem}", quoted(name))))
        };
        self.headers.iter().map(check).collect()
    }
}

impl MaskedCredential for OAuth2 {
    const FIELD: &'static str = "oauth2";
    const NOUN: &'static str = "the OAuth2 client";

    fn masked(&self) -> Self {
        let headers = self.headers.keys().map(|name| (name.clone(), MASK.into())).collect();
        Self { client_secret: MASK.into(), headers, ..self.clone() }
    }

    fn is_masked(&self) -> bool {
        self.headers.values().chain([&self.client_secret]).any(|secret| secret.trim() == MASK)
    }

    fn checked(self, stored: Option<&Self>) -> Result<Self> {
        let server = self.token_server()?;
        if server.basic.is_some() {
            return Err(Error::invalid("tokenUrl", "leave `user:password@` out; use `clientId` and `clientSecret`")
                .in_console("leave `user:password@` out; the client's id and secret have their own fields"));
        }
        let has_moved =
            stored.and_then(|stored| stored.token_server().ok()).is_some_and(|old| old.origin != server.origin);
        if has_moved && self.is_masked() {
            let param = if self.client_secret.trim() == MASK { "clientSecret" } else { "headers" };
            return Err(Error::invalid(param, format!("`tokenUrl` has a new origin; send `{param}` again"))
                .in_console("the token URL leads to another server, so enter this again, in place of `***`"));
        }
        for (param, count) in [("params", self.params.len()), ("headers", self.headers.len())] {
            if count > MAX_PARAMS_OR_HEADERS {
                return Err(Error::invalid(param, format!("`{param}` has at most {MAX_PARAMS_OR_HEADERS} entries")));
            }
        }
        let secret = kept("clientSecret", &self.client_secret, stored.map(|stored| &stored.client_secret))?;
        Ok(Self {
            token_url: server.shown,
            client_id: line("clientId", &self.client_id, 1024)?,
            client_secret: line("clientSecret", secret, 4096)?,
            scope: optional_line("scope", self.scope.as_deref(), 4096)?,
            audience: optional_line("audience", self.audience.as_deref(), 4096)?,
            client_auth: self.client_auth,
            params: self.checked_params()?,
            headers: self.checked_headers(stored)?,
        })
    }
}

impl ClientCertificate {
    pub fn read(&self) -> Result<pem::KeyAndChain> {
        pem::KeyAndChain::read(&self.key, &self.certificate)
    }

    pub fn expires_on(&self) -> Option<Timestamp> {
        self.read().ok()?.expires_on()
    }
}

impl MaskedCredential for ClientCertificate {
    const FIELD: &'static str = "clientCertificate";
    const NOUN: &'static str = "the client certificate";

    fn masked(&self) -> Self {
        Self { certificate: self.certificate.clone(), key: MASK.into() }
    }

    fn is_masked(&self) -> bool {
        self.key.trim() == MASK
    }

    fn checked(self, stored: Option<&Self>) -> Result<Self> {
        let is_with_certificate = self.key.trim().is_empty() && self.certificate.contains("PRIVATE KEY");
        let sent = if is_with_certificate { &self.certificate } else { &self.key };
        let key = kept("key", sent, stored.map(|stored| &stored.key))?.to_owned();
        let checked = Self { certificate: pem::without_keys("certificate", self.certificate)?, key };
        checked.read().map(|_| checked)
    }
}
