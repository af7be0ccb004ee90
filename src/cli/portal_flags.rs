//! The flags of `hooklog serve` for what customers see: the portal, the catalogue and mail.

use std::{
    net::IpAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, ensure};
use clap::{Args, builder::BoolishValueParser};
use lettre::message::Mailbox;

use super::{environment::read_small_file, units::duration};
use crate::{
    mail::{Mailer, Smtp},
    model::{
        org::domain,
        portal::{
            Portal, PublicUrl, WebOrigin,
            brand::{Brand, Color, Logo},
        },
    },
};

#[derive(Args)]
pub struct PortalFlags {
    /// The name that customers see in the console, the catalogue and mail
    #[arg(long, env = "HOOKLOG_BRAND_NAME", value_parser = brand_name, value_name = "NAME")]
    pub brand_name: Option<String>,
    /// The logo beside it: SVG, PNG, JPEG, GIF or WebP
    #[arg(long, env = "HOOKLOG_BRAND_LOGO", value_name = "FILE")]
    brand_logo: Option<PathBuf>,
    /// The colour of buttons and links, such as '#0f766e'
    #[arg(long, env = "HOOKLOG_BRAND_COLOR", value_name = "COLOR")]
    pub brand_color: Option<Color>,
    /// Origins that may frame the sessions of console links, separated by commas
    #[arg(long, env = "HOOKLOG_EMBED_ORIGINS", value_delimiter = ',', value_name = "ORIGINS")]
    pub embed_origins: Vec<String>,
    /// Origins whose pages may call the API with a token, separated by commas
    #[arg(long, env = "HOOKLOG_CORS_ORIGINS", value_delimiter = ',', value_name = "ORIGINS")]
    cors_origins: Vec<String>,
    /// Show the registered types at /catalog, without a token
    #[arg(long, env = "HOOKLOG_PUBLIC_CATALOG", value_parser = BoolishValueParser::new())]
    pub public_catalog: bool,
    /// The mail server for alerts: smtps://USER:PASSWORD@HOST, or smtp://… with STARTTLS
    #[arg(long, env = "HOOKLOG_SMTP_URL", hide_env_values = true, value_name = "URL")]
    smtp_url: Option<String>,
    /// The address that alerts come from, with or without a name
    #[arg(long, env = "HOOKLOG_MAIL_FROM", value_parser = mailbox, value_name = "ADDRESS")]
    mail_from: Option<Mailbox>,
    /// The name to greet the mail server with [default: the host of --public-url, else the domain of --mail-from]
    #[arg(long, env = "HOOKLOG_SMTP_NAME", value_parser = smtp_name, value_name = "NAME")]
    smtp_name: Option<String>,
    /// How long every attempt on a hook must have failed before it is failing [default: 1h]
    #[arg(long, env = "HOOKLOG_ALERT_AFTER", value_parser = duration, value_name = "DURATION")]
    pub alert_after: Option<Duration>,
}

fn brand_name(text: &str) -> Result<String, &'static str> {
    let is_fit = |name: &&str| (1..=80).contains(&name.chars().count()) && !name.contains(char::is_control);
    Some(text.trim()).filter(is_fit).map(Into::into).ok_or("expected one line of 1 to 80 characters")
}

fn mailbox(text: &str) -> Result<Mailbox, &'static str> {
    text.trim().parse().map_err(|_| "expected an address such as alerts@example.com, or 'Example <alerts@example.com>'")
}

/// A host name, or an address in brackets.
fn smtp_name(text: &str) -> Result<String, &'static str> {
    let text = text.trim();
    let in_brackets = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    let is_address = in_brackets.is_some_and(|address| address.trim_start_matches("IPv6:").parse::<IpAddr>().is_ok());
    let name = if is_address { Some(text.into()) } else { domain::normalize(text) };
    name.ok_or("expected a host name such as hooks.example.com, or an address in brackets")
}

fn logo(path: &Path) -> anyhow::Result<Logo> {
    Logo::of(read_small_file(path)?).context("it is not an SVG, PNG, JPEG, GIF or WebP image")
}

fn origins(flag: &str, texts: &[String]) -> anyhow::Result<Vec<WebOrigin>> {
    let read = |text: &str| text.parse().map_err(|error| anyhow::anyhow!("{flag} {text:?}: {error}"));
    texts.iter().flat_map(|text| text.split_whitespace()).map(read).collect()
}

impl PortalFlags {
    pub fn alert_after(&self) -> Duration {
        self.alert_after.unwrap_or(Duration::from_secs(3600))
    }

    pub fn portal(&self, public_url: Option<PublicUrl>) -> anyhow::Result<Portal> {
        let read_logo = |path: &Path| logo(path).with_context(|| format!("cannot use --brand-logo {}", path.display()));
        let embed_origins = origins("--embed-origins", &self.embed_origins)?;
        ensure!(
            embed_origins.iter().all(|origin| origin.as_str() != "*"),
            "--embed-origins: name your own origins, not `*`"
        );
        Ok(Portal {
            public_url,
            brand: Brand {
                name: self.brand_name.clone(),
                logo: self.brand_logo.as_deref().map(read_logo).transpose()?,
                color: self.brand_color.unwrap_or(Color::DEFAULT),
            },
            embed_origins,
            cors_origins: origins("--cors-origins", &self.cors_origins)?,
            has_catalog: self.public_catalog,
        })
    }

    pub fn mailer(&self, public_url: Option<&PublicUrl>, ca_file: Option<&Path>) -> anyhow::Result<Option<Mailer>> {
        let Some(url) = &self.smtp_url else { return Ok(None) };
        let from = self.mail_from.clone().context("--smtp-url needs --mail-from")?;
        // Many mail servers refuse an address in place of a name.
        let public_host = public_url.and_then(|url| domain::normalize(url::Url::parse(&url.origin).ok()?.domain()?));
        let name = self.smtp_name.clone().or(public_host).or_else(|| smtp_name(from.email.domain()).ok());
        let name = name.context("the domain of --mail-from is no host name; give --smtp-name")?;
        Ok(Some(Mailer::Smtp(Smtp::new(url, name, ca_file).context("cannot use --smtp-url")?.into(), from)))
    }
}
