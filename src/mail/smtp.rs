//! The operator's mail server. What a failure means for a mail depends on the step at which it happens, which lettre's
//! `AsyncSmtpTransport` does not tell. So the steps are called one by one.

use std::{fmt::Display, net::IpAddr, path::Path, time::Duration};

use anyhow::{Context, anyhow, bail};
use lettre::{
    Message,
    transport::smtp::{
        authentication::{Credentials, DEFAULT_MECHANISMS},
        client::{AsyncSmtpConnection, TlsParameters},
        commands::{Data, Mail, Rcpt},
        extension::{ClientId, MailParameter},
    },
};
use percent_encoding::percent_decode_str;
use tokio::time::timeout;
use url::Url;

use crate::outbound::Verifier;

/// For each step. It is long, because a server may scan a mail before it answers.
const TIMEOUT: Duration = Duration::from_secs(60);
const QUIT_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum MailError {
    /// It failed before the server knew anything of the mail, so any other mail would fail too.
    #[error("{0}")]
    Unavailable(String),
    /// This mail was not accepted, and may be later.
    #[error("{0}")]
    Deferred(String),
    /// The mail was sent, but no clear reply came, so it may have been accepted.
    #[error("{0}")]
    Unconfirmed(String),
    /// The server has seen the whole mail, and refuses it for good.
    #[error("{0}")]
    Rejected(String),
}

#[derive(Clone, Copy, PartialEq)]
enum Encryption {
    FromTheStart,
    StartTls,
    StartTlsIfOffered,
}

#[derive(Clone)]
pub struct Smtp {
    port: u16,
    encryption: Encryption,
    tls: TlsParameters,
    verifier: Verifier,
    login: Option<Credentials>,
    own_name: ClientId,
}

impl Smtp {
    /// `own_name` is the name in `EHLO`. No error repeats the URL, which holds a password.
    pub fn new(url: &str, own_name: String, ca_file: Option<&Path>) -> anyhow::Result<Self> {
        let url = Url::parse(url.trim())
            .ok()
            .filter(|url| ["", "/"].contains(&url.path()) && url.query().or(url.fragment()).is_none());
        let url = url.context("expected smtps://USER:PASSWORD@HOST or smtp://…; in a password, write `/`, `?` and `#` as %2F, %3F and %23")?;
        let host = url.host_str().context("the URL has no host")?.trim_matches(['[', ']']).to_ascii_lowercase();
        let is_loopback = host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback());
        let (encryption, default_port) = match url.scheme() {
            "smtps" => (Encryption::FromTheStart, 465),
            "smtp" if is_loopback => (Encryption::StartTlsIfOffered, 25),
            "smtp" => (Encryption::StartTls, 587),
            _ => bail!("the URL must start with smtps:// or smtp://"),
        };
        // This also gives lettre its cryptography, so it comes first.
        let verifier = Verifier::for_a_library(ca_file)?;
        // lettre's rules refuse a self-signed certificate from `--ca-file`, so `connect` checks it by those of hooks.
        let tls =
            TlsParameters::builder(host).dangerous_accept_invalid_certs(true).dangerous_accept_invalid_hostnames(true);
        let decoded = |text| {
            percent_decode_str(text).decode_utf8().map(String::from).map_err(|_| anyhow!("the login is not UTF-8"))
        };
        let user = decoded(url.username())?;
        let password = decoded(url.password().unwrap_or_default())?;
        Ok(Self {
            port: url.port().unwrap_or(default_port),
            encryption,
            tls: tls.build()?,
            verifier,
            login: (!user.is_empty()).then(|| Credentials::new(user, password)),
            own_name: ClientId::Domain(own_name),
        })
    }

    pub async fn send(&self, message: &Message) -> Result<(), MailError> {
        let mut connection = self.connect().await.map_err(MailError::Unavailable)?;
        let result = match send_envelope(&mut connection, message).await {
            Ok(()) => send_content(&mut connection, message).await,
            Err(error) => Err(MailError::Deferred(error)),
        };
        let _ = timeout(QUIT_TIMEOUT, connection.quit()).await;
        result
    }

    async fn open(&self) -> Result<AsyncSmtpConnection, String> {
        let tls_at_once = (self.encryption == Encryption::FromTheStart).then(|| self.tls.clone());
        let server = (self.tls.domain(), self.port);
        let connecting = AsyncSmtpConnection::connect_tokio1(server, None, &self.own_name, tls_at_once, None);
        step(&format!("connecting as {} (--smtp-name)", self.own_name), connecting).await
    }

    async fn connect(&self) -> Result<AsyncSmtpConnection, String> {
        let host = self.tls.domain();
        let mut connection = self.open().await?;
        if self.encryption == Encryption::StartTls || connection.can_starttls() {
            let starting = connection.starttls(self.tls.clone(), &self.own_name);
            match step("STARTTLS (for a port with TLS, use smtps://)", starting).await {
                // A relay on this machine may have a certificate that lettre cannot read.
                Err(_) if self.encryption == Encryption::StartTlsIfOffered => connection = self.open().await?,
                started => started?,
            }
        }
        // Where plain text would be acceptable, so is any certificate.
        if self.encryption != Encryption::StartTlsIfOffered {
            let verifying = async { self.verifier.verify_chain(connection.certificate_chain()?, host) };
            step("TLS (a private certificate goes into --ca-file)", verifying).await?;
        }
        if let Some(login) = &self.login {
            step("the login", connection.auth(DEFAULT_MECHANISMS, login)).await?;
        }
        Ok(connection)
    }
}

/// Runs one step within the timeout. An error names the step, and is safe to log.
async fn step<T, E: Display>(name: &str, work: impl Future<Output = Result<T, E>>) -> Result<T, String> {
    match timeout(TIMEOUT, work).await {
        Ok(result) => result.map_err(|error| format!("{name} failed: {}", safe_to_log(error))),
        Err(_) => Err(format!("{name} failed: the mail server gave no answer within a minute")),
    }
}

fn safe_to_log(error: impl Display) -> String {
    format!("{:.300}", error.to_string().escape_debug().to_string())
}

async fn send_envelope(connection: &mut AsyncSmtpConnection, message: &Message) -> Result<(), String> {
    let from = message.envelope().from().cloned();
    let is_international = from.as_ref().is_some_and(|from| !from.to_string().is_ascii());
    let options = is_international.then_some(MailParameter::SmtpUtfEight).into_iter().collect();
    step("MAIL FROM", connection.command(Mail::new(from, options))).await?;
    for recipient in message.envelope().to() {
        step("RCPT TO", connection.command(Rcpt::new(recipient.clone(), Vec::new()))).await?;
    }
    step("DATA", connection.command(Data)).await.map(drop)
}

async fn send_content(connection: &mut AsyncSmtpConnection, message: &Message) -> Result<(), MailError> {
    let reply = timeout(TIMEOUT, connection.message(&message.formatted()))
        .await
        .map_err(|_| MailError::Unconfirmed("the mail server did not confirm the mail within a minute".into()))?;
    let Err(error) = reply else { return Ok(()) };
    let cause = safe_to_log(&error);
    Err(match error {
        _ if error.is_permanent() => MailError::Rejected(format!("the mail server refused the mail: {cause}")),
        _ if error.is_transient() => MailError::Deferred(format!("the mail server put the mail off: {cause}")),
        _ => MailError::Unconfirmed(format!("the mail server did not confirm the mail: {cause}")),
    })
}
