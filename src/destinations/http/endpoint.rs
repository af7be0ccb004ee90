//! Where a hook's requests go, and the credentials that they carry.

use std::time::Duration;

use awc::http::Method;

use super::classification::Classifier;
use crate::{
    destinations::{credentials::Credentials, masking::Secrets, tls::HookTls},
    model::{
        hook::{self, Settings, identity::OAuth2, profile::Scheme, retry::RetryOn},
        parse::server_url::{Origin, ServerUrl},
    },
};

pub struct Endpoint {
    pub origin: Origin,
    /// Path and query.
    pub target: String,
    pub shown_url: String,
    pub method: Method,
    pub title_case: bool,
    /// Custom headers and Basic authentication. Their values are write-only.
    pub private_headers: Vec<(String, String)>,
    /// The headers of a message that are write-only too.
    pub secret_message_headers: &'static [&'static str],
    /// Every secret that a request carries, apart from an OAuth2 token.
    pub secrets: Secrets,
    pub oauth2: Option<OAuth2>,
    pub tls: HookTls,
    pub timeout: Duration,
    pub retry_on: RetryOn,
    pub classify: Classifier,
}

impl Endpoint {
    pub fn new(url: ServerUrl, settings: &Settings, credentials: &Credentials, classify: Classifier) -> Self {
        let mut secrets = Secrets::default();
        credentials.headers.values().chain(&credentials.basic).for_each(|value| secrets.add(value));
        secrets.add_target(&url.target);
        let basic = credentials.basic.iter().map(|basic| ("Authorization".to_owned(), format!("Basic {basic}")));
        Self {
            origin: url.origin,
            target: url.target,
            shown_url: settings.destination.clone().unwrap_or_default(),
            method: match settings.method {
                hook::Method::Post => Method::POST,
                hook::Method::Put => Method::PUT,
                hook::Method::Patch => Method::PATCH,
            },
            title_case: settings.format.profile.spec().scheme != Scheme::StandardWebhooks,
            private_headers: credentials.headers.clone().into_iter().chain(basic).collect(),
            secret_message_headers: &[],
            secrets,
            oauth2: credentials.oauth2.clone(),
            tls: HookTls::of(settings, credentials),
            timeout: Duration::from_secs_f64(settings.timeout_seconds.0),
            retry_on: settings.format.retry.on.clone(),
            classify,
        }
    }

    /// The bytes that the hook's custom headers add to each request.
    pub fn header_bytes(&self) -> usize {
        self.private_headers.iter().map(|(_, value)| value.len()).sum()
    }
}
