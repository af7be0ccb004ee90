//! The client credentials grant (RFC 6749, section 4.4), for one hook.

use std::{sync::Arc, time::Duration};

use actix_web::http::{Method, Uri};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::Value;
use tokio::time::Instant;
use url::form_urlencoded::{Serializer, byte_serialize};

use super::{Client, Request, Response, Route, tokens::TokenSlot};
use crate::model::{
    error::{Error, Result},
    hook::{
        identity::{ClientAuth, OAuth2},
        profile::USER_AGENT,
    },
};

const MAX_ANSWER_BYTES: usize = 64 << 10;
const MAX_TOKEN_BYTES: usize = 16 << 10;
/// For a token without `expires_in`. A 401 replaces it sooner.
const DEFAULT_LIFETIME: Duration = Duration::from_secs(3600);
const MAX_LIFETIME: Duration = Duration::from_secs(86_400);
/// A token is replaced when a tenth of its lifetime is left, but no earlier than this before it expires.
const MAX_MARGIN: Duration = Duration::from_secs(60);
/// A failed fetch is remembered for this long, so that a backlog does not flood the token server.
const FAILURE_CACHE_TIME: Duration = Duration::from_millis(250);

pub struct TokenSource {
    grant: OAuth2,
    client: Client,
    uri: Uri,
    slot: TokenSlot,
}

impl TokenSource {
    /// `receiver` is the route to the hook's destination. The token server is reached with the same settings.
    pub fn new(grant: &OAuth2, receiver: &Route, slot: TokenSlot) -> Result<Self> {
        let server = grant.token_server()?;
        Ok(Self {
            grant: grant.clone(),
            uri: Client::uri(&server.target).map_err(Error::internal)?,
            client: Client::new(Route { origin: server.origin, ..receiver.clone() }),
            slot,
        })
    }

    /// Returns a token other than `refused`, or the token server's error. Concurrent callers share one fetch.
    pub async fn token(&self, refused: Option<&Arc<str>>, timeout: Duration) -> Result<Arc<str>, String> {
        let asked_at = Instant::now();
        let mut state = self.slot.lock().await;
        // Tokens are compared by pointer, since a server may issue the same text again.
        state
            .token
            .take_if(|(token, until)| *until <= asked_at || refused.is_some_and(|refused| Arc::ptr_eq(refused, token)));
        if let Some((token, _)) = &state.token {
            return Ok(token.clone());
        }
        if let Some((_, failure)) = state.failure.as_ref().filter(|(at, _)| *at + FAILURE_CACHE_TIME > asked_at) {
            return Err(failure.clone());
        }
        match self.fetch(&mut state.client_auth, timeout).await {
            Ok((token, life)) => {
                state.token = Some((token.clone(), Instant::now() + life - (life / 10).min(MAX_MARGIN)));
                state.failure = None;
                Ok(token)
            }
            Err(failure) => {
                state.failure = Some((Instant::now(), failure.clone()));
                Err(failure)
            }
        }
    }

    async fn fetch(
        &self,
        accepted: &mut Option<ClientAuth>,
        timeout: Duration,
    ) -> Result<(Arc<str>, Duration), String> {
        let (deadline, known) = (Instant::now() + timeout, self.grant.client_auth.or(accepted.take()));
        let mut way = known.unwrap_or(ClientAuth::Basic);
        let mut response = self.ask(way, timeout).await?;
        if known.is_none() && matches!(response.status, 400 | 401 | 403) {
            way = ClientAuth::Body;
            let seconds_left = deadline.saturating_duration_since(Instant::now()).as_secs_f64().ceil();
            response = self.ask(way, Duration::from_secs_f64(seconds_left)).await?;
        }
        self.read(&response).inspect(|_| *accepted = Some(way))
    }

    async fn ask(&self, way: ClientAuth, timeout: Duration) -> Result<Response, String> {
        let OAuth2 { client_id, client_secret, scope, audience, .. } = &self.grant;
        let mut form = Serializer::new(String::new());
        form.append_pair("grant_type", "client_credentials");
        form.extend_pairs(
            [("scope", scope), ("audience", audience)].iter().filter_map(|(name, value)| Some((name, value.as_ref()?))),
        );
        let [id, secret] = [client_id, client_secret].map(|text| byte_serialize(text.as_bytes()).collect::<String>());
        let basic = format!("Basic {}", STANDARD.encode(format!("{id}:{secret}")));
        let mut headers = vec![
            ("Content-Type", "application/x-www-form-urlencoded"),
            ("Accept", "application/json"),
            ("User-Agent", USER_AGENT),
        ];
        match way {
            ClientAuth::Basic => headers.push(("Authorization", &basic)),
            ClientAuth::Body => drop(form.extend_pairs([("client_id", client_id), ("client_secret", client_secret)])),
        }
        let (method, body) = (Method::POST, form.finish().into());
        let request = Request {
            method,
            uri: &self.uri,
            headers: &headers,
            title_case: true,
            body,
            timeout,
            body_limit: MAX_ANSWER_BYTES,
        };
        let unanswered = |error: super::SendError| error.to_string().replace("the receiver", "the token server");
        match self.client.send(&request).await {
            Ok(response) => Ok(response.decompressed(MAX_ANSWER_BYTES)),
            Err(error) => Err(format!("no answer from the token server: {}", unanswered(error))),
        }
    }

    /// An error repeats only the answer's status and `error` code, because the rest may hold secrets.
    fn read(&self, response: &Response) -> Result<(Arc<str>, Duration), String> {
        let json = response.body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&response.body);
        let answer: Value = serde_json::from_slice(json).unwrap_or_default();
        let is_code = |code: &&str| {
            let is_word = code.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
            is_word && code.len() <= 64 && !code.contains(&self.grant.client_secret)
        };
        let code = answer["error"].as_str().filter(is_code).map(|code| format!(" ({code})")).unwrap_or_default();
        let answered = format!("the token server answered HTTP {}{code}", response.status);
        let is_usable = |token: &&str| {
            (1..=MAX_TOKEN_BYTES).contains(&token.len()) && token.bytes().all(|byte| byte.is_ascii_graphic())
        };
        match answer["access_token"].as_str().filter(is_usable) {
            _ if !(200..300).contains(&response.status) => Err(answered),
            None if !response.complete => Err(format!("{answered}, but its body was cut short or malformed")),
            None => Err(format!("{answered}, but without a usable `access_token` in JSON")),
            Some(_)
                if answer["token_type"].as_str().is_some_and(|kind| !kind.to_ascii_lowercase().ends_with("bearer")) =>
            {
                Err(format!("{answered}, but not with a bearer token"))
            }
            Some(token) => {
                let seconds =
                    answer["expires_in"].as_f64().or_else(|| answer["expires_in"].as_str()?.trim().parse().ok());
                let life = seconds
                    .filter(|seconds| *seconds > 0.0)
                    .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
                Ok((token.into(), life.unwrap_or(DEFAULT_LIFETIME).min(MAX_LIFETIME)))
            }
        }
    }
}
