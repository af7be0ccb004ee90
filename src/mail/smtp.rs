//! The operator's mail server. What a failure means for a mail depends on the step at which it happens.

use std::{fmt::Display, net::IpAddr, path::Path, sync::Arc, time::Duration};

use anyhow::{Context, anyhow, bail};
use lettre::{
    Message,
    transport::smtp::{
        self,
        authentication::{Credentials, DEFAULT_MECHANISMS},
        client::AsyncSmtpConnection,
        commands::{Data, Mail, Rcpt, Starttls},
        extension::{ClientId, MailParameter},
        response::Response,
    },
};
use percent_encoding::percent_decode_str;
use rustls::pki_types::ServerName;
use tokio::{net::TcpStream, time::timeout};
use tokio_rustls::TlsConnector;
use url::Url;

use super::stream::{ReplyStream, SharedSocket, Socket};
use crate::outbound;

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
    host: String,
    port: u16,
    encryption: Encryption,
    tls: TlsConnector,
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
        // Where plain text would be acceptable, so is any certificate.
        let tls = outbound::client_config(ca_file, encryption != Encryption::StartTlsIfOffered)?;
        let decoded = |text| {
            percent_decode_str(text).decode_utf8().map(String::from).map_err(|_| anyhow!("the login is not UTF-8"))
        };
        let user = decoded(url.username())?;
        let password = decoded(url.password().unwrap_or_default())?;
        Ok(Self {
            host,
            port: url.port().unwrap_or(default_port),
            encryption,
            tls: Arc::new(tls).into(),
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

    async fn connect(&self) -> Result<AsyncSmtpConnection, String> {
        let mut socket: Box<dyn Socket> =
            Box::new(step("connecting", TcpStream::connect((self.host.as_str(), self.port))).await?);
        if self.encryption == Encryption::FromTheStart {
            socket = self.encrypt(socket).await?;
        }
        let shared = SharedSocket::new(Some(socket).into());
        let mut connection = self.greet(shared.clone(), "").await?;
        if self.encryption != Encryption::FromTheStart && connection.can_starttls() {
            step("STARTTLS", connection.command(Starttls)).await?;
            let plain = shared.lock().take().ok_or("the connection has closed")?;
            let encrypted = SharedSocket::new(Some(self.encrypt(plain).await?).into());
            // After STARTTLS the server does not greet again, but lettre starts each connection by reading that.
            connection = self.greet(encrypted, "220 TLS\r\n").await?;
        } else if self.encryption == Encryption::StartTls {
            return Err("the mail server does not offer STARTTLS; if it has a port for TLS, use smtps://".into());
        }
        if let Some(login) = &self.login {
            step("the login", connection.auth(DEFAULT_MECHANISMS, login)).await?;
        }
        Ok(connection)
    }

    async fn greet(&self, socket: SharedSocket, first_lines: &'static str) -> Result<AsyncSmtpConnection, String> {
        let stream = Box::new(ReplyStream::new(socket, first_lines));
        let name = format!("the greeting as {} (--smtp-name)", self.own_name);
        step(&name, AsyncSmtpConnection::connect_with_transport(stream, &self.own_name)).await
    }

    async fn encrypt(&self, socket: Box<dyn Socket>) -> Result<Box<dyn Socket>, String> {
        let name = ServerName::try_from(self.host.clone()).map_err(|error| error.to_string())?;
        Ok(Box::new(step("TLS (a private certificate goes into --ca-file)", self.tls.connect(name, socket)).await?))
    }
}

/// Runs one step within the timeout. An error names the step, and is safe to log.
async fn step<T, E: Display>(name: &str, work: impl Future<Output = Result<T, E>>) -> Result<T, String> {
    match timeout(TIMEOUT, work).await {
        Ok(result) => {
            result.map_err(|error| format!("{name} failed: {:.300}", error.to_string().escape_debug().to_string()))
        }
        Err(_) => Err(format!("{name} failed: the mail server gave no answer within a minute")),
    }
}

async fn send_envelope(connection: &mut AsyncSmtpConnection, message: &Message) -> Result<(), String> {
    let from = message.envelope().from().cloned();
    let is_international = from.as_ref().is_some_and(|from| !from.to_string().is_ascii());
    let options = is_international.then_some(MailParameter::SmtpUtfEight).into_iter().collect();
    step("MAIL FROM", connection.command(Mail::new(from, options))).await?;
    for recipient in message.envelope().to() {
        step("RCPT TO", connection.command(Rcpt::new(recipient.clone(), Vec::new()))).await?;
    }
    let reply = step("DATA", connection.command(Data)).await?;
    if reply.has_code(354) { Ok(()) } else { Err(format!("DATA failed: the reply was {}, not 354", reply.code())) }
}

async fn send_content(connection: &mut AsyncSmtpConnection, message: &Message) -> Result<(), MailError> {
    let reply: Result<Response, smtp::Error> = timeout(TIMEOUT, connection.message(&message.formatted()))
        .await
        .map_err(|_| MailError::Unconfirmed("the mail server did not confirm the mail within a minute".into()))?;
    match reply {
        Ok(reply) if u16::from(reply.code()) < 300 => Ok(()),
        Ok(reply) => Err(MailError::Unconfirmed(format!("the mail server answered the mail with {}", reply.code()))),
        Err(error) => {
            let cause = format!("{:.300}", error.to_string().escape_debug().to_string());
            Err(match error {
                _ if error.is_permanent() => MailError::Rejected(format!("the mail server refused the mail: {cause}")),
                _ if error.is_transient() => MailError::Deferred(format!("the mail server put the mail off: {cause}")),
                _ => MailError::Unconfirmed(format!("the mail server did not confirm the mail: {cause}")),
            })
        }
    }
}
