//! Talking to a running server.

use std::{sync::Arc, time::Duration};

use actix_web::http::Method;
use anyhow::{Context, anyhow};
use bytes::Bytes;
use clap::Args;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

use super::{
    output::{Members, Output},
    serve::DataDirFlag,
};
use crate::{
    model::{
        hook::profile::USER_AGENT,
        parse::{
            input, json_tokens,
            server_url::{ServerUrl, segment, with_default_scheme},
        },
    },
    outbound::{Client, Outbound, OutboundConfig, Request, Route, SendError},
    server::data_dir::{ADMIN_TOKEN, read_secret},
};

/// Longer than a long-poll or a test ping can take.
const TIMEOUT: Duration = Duration::from_secs(90);
const MAX_ANSWER_BYTES: usize = 256 << 20;

#[derive(Args)]
#[command(next_help_heading = "Connection and output")]
pub struct RemoteFlags {
    /// The server
    #[arg(long, global = true, env = "HOOKLOG_URL", default_value = "http://127.0.0.1:8080")]
    url: String,

    /// An API key's token [default: for a local server, the admin token in the data folder]
    #[arg(long, global = true, env = "HOOKLOG_TOKEN", hide_env_values = true)]
    token: Option<String>,

    #[command(flatten)]
    folder: DataDirFlag,

    /// Print one JSON object a line
    #[arg(long, global = true)]
    pub json: bool,
}

/// A usage error. clap cannot require a flag that may stand before or after a subcommand.
#[derive(Debug, thiserror::Error)]
#[error("name the org with --org")]
pub struct MissingOrg;

/// An error answer from the server, or the lack of any answer. It decides the exit code.
#[derive(Debug, thiserror::Error)]
#[error("{}{message}", param.as_ref().map(|param| format!("{param}: ")).unwrap_or_default())]
pub struct Refused {
    pub ending: Ending,
    pub param: Option<String>,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    NeverSent,
    NoAnswer,
    Status(u16),
}

impl Refused {
    pub fn new(ending: Ending, message: impl Into<String>) -> Self {
        Self { ending, param: None, message: message.into() }
    }

    /// Whether the error may be temporary.
    pub fn is_outage(&self) -> bool {
        self.ending == Ending::NeverSent || self.may_have_taken_effect()
    }

    pub fn may_have_taken_effect(&self) -> bool {
        matches!(self.ending, Ending::NoAnswer | Ending::Status(500..))
    }

    pub fn exit_code(&self) -> u8 {
        match self.ending {
            _ if self.is_outage() => 5,
            Ending::Status(401 | 403) => 3,
            Ending::Status(404) => 4,
            _ => 1,
        }
    }
}

/// The status with which the server answered, if that is the error.
pub fn status_of(error: &anyhow::Error) -> Option<u16> {
    match error.downcast_ref::<Refused>()?.ending {
        Ending::Status(status) => Some(status),
        Ending::NeverSent | Ending::NoAnswer => None,
    }
}

pub struct Remote {
    pub output: Output,
    pub token: String,
    token_source: String,
    url: ServerUrl,
    /// The path below which the API answers, and its name in messages.
    root: &'static str,
    product: &'static str,
    client: Client,
}

/// Reads the values of a flag such as `--header`.
pub fn pairs(flag: &str, texts: &[String], separator: &str) -> anyhow::Result<Option<Value>> {
    let pairs =
        input::pairs(texts.iter().map(String::as_str), separator).map_err(|error| anyhow!("{flag}: {error}"))?;
    Ok((!texts.is_empty()).then(|| pairs.into()))
}

/// Keeps only the members that were given, because a flag that is left out must not reset its field.
pub fn given(mut fields: Value) -> Value {
    if let Some(members) = fields.as_object_mut() {
        members.retain(|_, value| !value.is_null() && value.as_array().is_none_or(|list| !list.is_empty()));
    }
    fields
}

impl RemoteFlags {
    pub fn connect(self) -> anyhow::Result<Remote> {
        let url = ServerUrl::http(&with_default_scheme(&self.url)).map_err(|error| anyhow!("--url: {error}"))?;
        let is_local = url.origin.address().map_or(url.origin.host.to_string() == "localhost", |ip| ip.is_loopback());
        let file = self.folder.data_dir.join(ADMIN_TOKEN);
        let token = self.token.filter(|token| !token.trim().is_empty());
        let token_source = match token {
            Some(_) => "the token from --token or HOOKLOG_TOKEN".into(),
            None => format!("the token in {}; pass its own as --token", file.display()),
        };
        let token = if token.is_none() && is_local { read_secret(&file)? } else { token };
        let token = token.ok_or_else(|| {
            let elsewhere = if is_local { ", or name the server's --data-dir" } else { "" };
            Refused::new(Ending::Status(401), format!("no token; pass --token or set HOOKLOG_TOKEN{elsewhere}"))
        })?;
        Remote::new(url, &token, token_source, Output { json: self.json })
    }
}

/// The message and the parameter of an error in hooklog's shape or in one of Svix's two.
fn error_parts(body: &[u8]) -> (Option<String>, Option<String>) {
    let answer = serde_json::from_slice::<Value>(body).unwrap_or_default();
    let own = &answer["errors"][0];
    let detail = &answer["detail"];
    let message = [&own["message"], &detail[0]["msg"], detail].into_iter().find_map(Value::as_str);
    let param = own["param"].as_str().or_else(|| detail[0]["loc"].as_array()?.get(1..)?.last()?.as_str());
    (message.map(Into::into), param.map(Into::into))
}

impl Remote {
    pub fn new(url: ServerUrl, token: &str, token_source: String, output: Output) -> anyhow::Result<Self> {
        anyhow::ensure!(!token.trim().contains(char::is_control), "the token holds a line break or control character");
        let outbound = Arc::new(Outbound::new(OutboundConfig::default(), usize::MAX)?);
        let client = Client::new(Route::of_operator(outbound, url.origin.clone()));
        Ok(Self { output, token: token.trim().into(), token_source, url, root: "/v1/", product: "hooklog", client })
    }

    pub fn through(self, root: &'static str, product: &'static str) -> Self {
        Self { root, product, ..self }
    }

    /// `path` is relative to the API's root.
    pub async fn send(&self, method: Method, path: &str, body: Bytes) -> Result<Vec<u8>, Refused> {
        let silent = |cause: SendError| {
            let ending = if matches!(cause, SendError::NoAnswer(_)) { Ending::NoAnswer } else { Ending::NeverSent };
            Refused::new(ending, format!("no answer from {}: {cause}", self.url.shown))
        };
        // An unset shell variable would otherwise turn a change of one thing into the creation of another.
        if path.split('?').next().unwrap_or_default().split('/').any(str::is_empty) {
            return Err(Refused::new(Ending::Status(400), "an id or name is empty"));
        }
        let authorization = format!("Bearer {}", self.token);
        let uri = Client::uri(&format!("{}{}{path}", self.url.target.trim_end_matches('/'), self.root));
        let request = Request {
            method,
            uri: &uri.map_err(SendError::Blocked).map_err(silent)?,
            headers: &[
                ("Authorization", &authorization),
                ("Content-Type", "application/json"),
                ("User-Agent", USER_AGENT),
            ],
            title_case: false,
            body,
            timeout: TIMEOUT,
            body_limit: MAX_ANSWER_BYTES,
        };
        let response = self.client.send(&request).await.map_err(silent)?.decompressed(MAX_ANSWER_BYTES);
        if (200..300).contains(&response.status) {
            let cut_short = || silent(SendError::NoAnswer("it was cut short".into()));
            return if response.complete { Ok(response.body) } else { Err(cut_short()) };
        }
        let (message, param) = error_parts(&response.body);
        let shown = &self.url.shown;
        let message = match message {
            Some(_) if response.status == 401 => format!("{shown} does not accept {}", self.token_source),
            Some(message) => message,
            None => format!("{shown} answered HTTP {}, and not as {} would", response.status, self.product),
        };
        Err(Refused { ending: Ending::Status(response.status), param, message })
    }

    pub async fn call<T: DeserializeOwned>(&self, method: Method, path: &str, body: String) -> anyhow::Result<T> {
        let bytes = self.send(method, path, body.into()).await?;
        let answer: Value = serde_json::from_slice(&bytes)
            .ok()
            .filter(Value::is_object)
            .with_context(|| format!("{} does not answer as {} would", self.url.shown, self.product))?;
        for warning in answer["warnings"].as_array().into_iter().flatten() {
            self.output.warn(warning["message"].as_str().unwrap_or_default());
        }
        Ok(serde_json::from_str(&json_tokens::tokens(str::from_utf8(&bytes)?).collect::<String>())?)
    }

    pub async fn get(&self, path: &str) -> anyhow::Result<Value> {
        self.call(Method::GET, path, String::new()).await
    }

    pub async fn post(&self, path: &str, body: &impl Serialize) -> anyhow::Result<Value> {
        self.call(Method::POST, path, serde_json::to_string(body)?).await
    }

    pub async fn delete(&self, path: &str) -> anyhow::Result<()> {
        self.send(Method::DELETE, path, Bytes::new()).await?;
        self.output.say("Deleted.");
        Ok(())
    }

    /// Prints every page of a list. A column is a heading and a JSON Pointer.
    pub async fn list(&self, path: &str, plural: &str, columns: &[(&str, &str)]) -> anyhow::Result<()> {
        let (items, _) = self.items::<Members>(path, plural, usize::MAX).await?;
        Ok(self.output.table(&items, columns)?)
    }

    /// Reads a list's first items, and returns whether there are more.
    pub async fn items<T: DeserializeOwned>(
        &self,
        path: &str,
        plural: &str,
        max: usize,
    ) -> anyhow::Result<(Vec<T>, bool)> {
        let mut items = Vec::new();
        let mut after = String::new();
        let joint = if path.contains('?') { '&' } else { '?' };
        while items.len() < max {
            let path = format!("{path}{joint}limit={}{after}", (max - items.len()).min(1000));
            let page: Members = self.call(Method::GET, &path, String::new()).await?;
            let member = |name: &str| page.get(name).map_or("null", |json| json.get());
            items.extend(serde_json::from_str::<Vec<T>>(member(plural)).unwrap_or_default());
            let Ok(next) = serde_json::from_str::<String>(member("next")) else { return Ok((items, false)) };
            after = format!("&after={}", segment(&next));
        }
        Ok((items, true))
    }
}
