//! A hook's OAuth2 client and its client certificate. Nothing here implements `Debug`, so nothing reaches a log by
//! accident.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::secret::MASK;
use crate::model::{
    error::{Error, Result},
    parse::{http_url::HttpUrl, pem},
    time::Timestamp,
};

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
        None => Err(Error::invalid(param, format!("`{param}` has no stored value to keep; send it"))),
    }
}

impl OAuth2 {
    pub fn token_server(&self) -> Result<HttpUrl> {
        HttpUrl::parse(&self.token_url).map_err(|fault| Error::invalid("tokenUrl", fault))
    }
}

impl MaskedCredential for OAuth2 {
    const FIELD: &'static str = "oauth2";

    fn masked(&self) -> Self {
        Self { client_secret: MASK.into(), ..self.clone() }
    }

    fn is_masked(&self) -> bool {
        self.client_secret.trim() == MASK
    }

    fn checked(self, stored: Option<&Self>) -> Result<Self> {
        let server = self.token_server()?;
        if server.basic.is_some() {
            return Err(Error::invalid("tokenUrl", "leave `user:password@` out; use `clientId` and `clientSecret`"));
        }
        let has_moved =
            stored.and_then(|stored| stored.token_server().ok()).is_some_and(|old| old.origin != server.origin);
        if has_moved && self.is_masked() {
            return Err(Error::invalid("clientSecret", "`tokenUrl` has a new origin; send `clientSecret` again"));
        }
        let secret = kept("clientSecret", &self.client_secret, stored.map(|stored| &stored.client_secret))?;
        Ok(Self {
            token_url: server.shown,
            client_id: line("clientId", &self.client_id, 1024)?,
            client_secret: line("clientSecret", secret, 4096)?,
            scope: optional_line("scope", self.scope.as_deref(), 4096)?,
            audience: optional_line("audience", self.audience.as_deref(), 4096)?,
            client_auth: self.client_auth,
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
