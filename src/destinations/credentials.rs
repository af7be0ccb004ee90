//! A hook's secrets as they are stored. Nothing here implements `Debug`, so nothing here reaches a log by accident.

use std::{collections::BTreeMap, time::Duration};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::sqs::credentials::Aws;
use crate::{
    model::{
        error::{Error, Result},
        hook::{
            Settings,
            identity::{ClientCertificate, OAuth2},
        },
        ids::PublicId,
        parse::server_url::ServerUrl,
        time::Timestamp,
    },
    template::Marking,
    wire::{Keys, Writer},
};

/// Each live secret costs a signature in every request.
const MAX_LIVE_SECRETS: usize = 8;

/// The part of a hook that is encrypted at rest.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Credentials {
    pub secret: String,
    /// Rotated-out secrets with the end of their overlap, newest first.
    pub previous: Vec<(String, Timestamp)>,
    pub headers: BTreeMap<String, String>,
    /// `user:password` from the destination, as in [`ServerUrl::basic`].
    pub basic: Option<String>,
    /// The full URL of a destination whose path is a secret, such as a chat webhook.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret_url: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub oauth2: Option<OAuth2>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub client_certificate: Option<ClientCertificate>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub aws: Option<Aws>,
}

impl Credentials {
    /// The hook's full `destination`, including a secret path that the settings hide.
    pub fn url(&self, settings: &Settings) -> Result<Option<ServerUrl>> {
        let url = self.secret_url.as_ref().or(settings.destination.as_ref());
        url.map(|url| ServerUrl::stored(url).map_err(|error| Error::invalid("destination", error))).transpose()
    }

    pub(super) fn required_url(&self, settings: &Settings) -> Result<ServerUrl> {
        self.url(settings)?.ok_or_else(|| Error::missing("destination"))
    }

    pub(super) fn writer(&self, hook: PublicId, settings: &Settings, marking: Marking) -> Result<Writer> {
        Writer::new(hook, settings, Keys::new(&settings.format, &self.secret, &self.previous)?, marking)
    }

    /// The fields by their API names, with their secrets. Use it only to find out which are set or have changed.
    pub fn api_fields(&self, settings: &Settings) -> Value {
        let Self { secret, previous: _, headers, basic, secret_url, oauth2, client_certificate, aws } = self;
        let mut fields = json!(settings.clone().shown());
        fields["destination"] = json!([settings.destination, basic, secret_url]);
        fields["uid"] = json!(settings.uid());
        fields["secret"] = json!(secret);
        fields["headers"] = json!(headers);
        fields["oauth2"] = json!(oauth2);
        fields["clientCertificate"] = json!(client_certificate);
        fields["aws"] = json!(aws);
        fields
    }

    /// A rotation also shortens earlier overlaps, so that `overlap` 0 retires a leaked secret for certain.
    pub fn rotate(&mut self, secret: String, overlap: Duration, now: Timestamp) {
        let end = now + overlap;
        self.previous.insert(0, (std::mem::replace(&mut self.secret, secret), end));
        self.previous.iter_mut().for_each(|(_, until)| *until = end.min(*until));
        self.previous.retain(|(old, until)| *until > now && *old != self.secret);
        self.previous.truncate(MAX_LIVE_SECRETS - 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rotation_without_overlap_retires_every_earlier_secret() {
        let mut credentials = Credentials { secret: "a".into(), ..Credentials::default() };
        credentials.rotate("b".into(), Duration::from_secs(10), Timestamp(0));
        credentials.rotate("c".into(), Duration::from_secs(10), Timestamp(1000));
        assert_eq!(credentials.previous, [("b".into(), Timestamp(11_000)), ("a".into(), Timestamp(10_000))]);
        credentials.rotate("d".into(), Duration::ZERO, Timestamp(2000));
        assert_eq!((credentials.secret.as_str(), credentials.previous.len()), ("d", 0));
    }
}
