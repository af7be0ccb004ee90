//! The operator's mail server.

use std::{
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, anyhow, bail};
use lettre::{
    Message, SmtpTransport, Transport,
    address::Envelope,
    transport::smtp::{
        self,
        authentication::Credentials,
        client::{Certificate, Tls, TlsParameters},
    },
};
use percent_encoding::percent_decode_str;
use url::Url;

use crate::outbound;

/// This is long, because a server may scan a mail before it answers. Giving up then would send the mail twice.
const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
pub enum MailError {
    /// The server is unavailable, so any other mail would fail too.
    #[error("{0}")]
    Away(String),
    #[error("{0}")]
    Refused(String),
}

impl From<smtp::Error> for MailError {
    fn from(error: smtp::Error) -> Self {
        // 421 is a server that is closing, and x3x and 454 are about the login.
        let is_about_this_mail = |code: u16| code != 421 && code != 454 && code / 10 % 10 != 3;
        let fault =
            if error.status().map(u16::from).is_some_and(is_about_this_mail) { Self::Refused } else { Self::Away };
        fault(format!("{:.300}", error.to_string().escape_debug().to_string()))
    }
}

#[derive(Clone)]
pub struct Smtp(SmtpTransport);

impl Smtp {
    /// No error repeats the URL, which holds a password.
    pub fn new(url: &str, ca_file: Option<&Path>) -> anyhow::Result<Self> {
        let url = Url::parse(url.trim())
            .ok()
            .filter(|url| ["", "/"].contains(&url.path()) && url.query().or(url.fragment()).is_none());
        let url = url.context("expected smtps://USER:PASSWORD@HOST or smtp://…; in a password, write `/`, `?` and `#` as %2F, %3F and %23")?;
        let host = url.host_str().context("the URL has no host")?.trim_matches(['[', ']']).to_ascii_lowercase();
        let is_loopback =
            host == "localhost" || host.parse().is_ok_and(|address: std::net::IpAddr| address.is_loopback());

        // lettre uses the process's default crypto provider. It is fine if one is installed already.
        let _ = outbound::crypto_provider().install_default();
        let mut tls = TlsParameters::builder(host.clone());
        for root in ca_file.map(outbound::read_roots).transpose()?.into_iter().flatten() {
            tls = tls.add_root_certificate(Certificate::from_der(root.to_vec())?);
        }
        let (tls, default_port) = match url.scheme() {
            "smtps" => (Tls::Wrapper(tls.build()?), 465),
            // A local server's certificate is seldom valid, and plain text would be acceptable there.
            "smtp" if is_loopback => (Tls::Opportunistic(tls.dangerous_accept_invalid_certs(true).build()?), 25),
            "smtp" => (Tls::Required(tls.build()?), 587),
            _ => bail!("the URL must start with smtps:// or smtp://"),
        };
        let mut server = SmtpTransport::builder_dangerous(host)
            .port(url.port().unwrap_or(default_port))
            .tls(tls)
            .timeout(Some(TIMEOUT));
        if !url.username().is_empty() {
            let decoded = |text| {
                percent_decode_str(text).decode_utf8().map(String::from).map_err(|_| anyhow!("the login is not UTF-8"))
            };
            server = server
                .credentials(Credentials::new(decoded(url.username())?, decoded(url.password().unwrap_or_default())?));
        }
        Ok(Self(server.build()))
    }

    /// One address that no longer exists, or is full, must not keep the mail from the others.
    pub fn send(&self, message: &Message) -> Result<(), MailError> {
        let (envelope, bytes, started) = (message.envelope(), message.formatted(), Instant::now());
        let Err(error) = self.0.send_raw(envelope, &bytes) else { return Ok(()) };
        if error.status().is_none() && started.elapsed() >= TIMEOUT {
            return Err(MailError::Refused("the mail server gave no answer within a minute".into()));
        }
        let fault = MailError::from(error);
        if envelope.to().len() > 1 && matches!(fault, MailError::Refused(_)) {
            let singly = envelope.to().iter().flat_map(|to| Envelope::new(envelope.from().cloned(), vec![to.clone()]));
            if singly.filter(|envelope| self.0.send_raw(envelope, &bytes).is_ok()).count() > 0 {
                tracing::warn!(%fault, "an alert mail was refused for some of its addresses");
                return Ok(());
            }
        }
        Err(fault)
    }
}
