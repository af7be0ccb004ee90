//! The client credentials grant (RFC 6749, section 4.4), for one hook.

use std::{sync::Arc, time::Duration};

use actix_web::http::{Method, Uri};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::Value;
use tokio::time::Instant;
use url::form_urlencoded::{Serializer, byte_serialize};

use crate::{
    model::{
        error::{Error, Result},
        hook::{
            identity::{ClientAuth, OAuth2},
            profile::USER_AGENT,
        },
    },
    outbound::{Client, ClientLogin, Request, Response, Route, SendError, Token, TokenSlot},
};

const MAX_ANSWER_BYTES: usize = 64 << 10;
const MAX_TOKEN_BYTES: usize = 16 << 10;
/// For a token without `expires_in`. A 401 or a 403 replaces it sooner.
const DEFAULT_LIFETIME: Duration = Duration::from_secs(3600);
const MAX_LIFETIME: Duration = Duration::from_secs(86_400);
/// A token is replaced when a tenth of its lifetime is left, but no earlier than this before it expires.
const MAX_MARGIN: Duration = Duration::from_secs(60);
/// A failed fetch is remembered for this long, so that a backlog does not flood the token server.
const FAILURE_CACHE_TIME: Duration = Duration::from_millis(250);

/// A 403 seldom means that a token with a stated lifetime has ended, so it replaces such a token at most this often.
const MIN_AGE_TO_DOUBT: Duration = Duration::from_secs(60);
/// A shorter value of a header, such as `en`, would be found in many an error code.
const MIN_SECRET_HEADER_BYTES: usize = 6;
/// These need a proof with each request. Any other `token_type`, such as `BearerToken`, is sent as a bearer token.
const UNUSABLE_TOKEN_TYPES: [&str; 4] = ["dpop", "mac", "pop", "n_a"];
/// The errors that a token server may give for a login in the wrong place.
const LOGIN_ERRORS: [&str; 4] = ["invalid_client", "invalid_request", "unauthorized_client", "unauthorized"];
/// The errors that it gives only after it has accepted the login.
const ERRORS_AFTER_LOGIN: [&str; 3] = ["invalid_scope", "invalid_target", "invalid_resource"];

/// Why a token request failed.
struct Refusal {
    message: String,
    /// The `error` of the answer.
    code: Option<String>,
    /// Another login might succeed.
    may_be_about_login: bool,
}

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
        state.token.take_if(|token| {
            token.used_until <= asked_at || refused.is_some_and(|refused| Arc::ptr_eq(refused, &token.text))
        });
        if let Some(token) = &state.token {
            return Ok(token.text.clone());
        }
        if let Some((_, failure)) = state.failure.as_ref().filter(|(at, _)| *at + FAILURE_CACHE_TIME > asked_at) {
            return Err(failure.clone());
        }
        match self.fetch(&mut state.login, timeout).await {
            Ok(token) => {
                state.failure = None;
                Ok(state.token.insert(token).text.clone())
            }
            Err(failure) => {
                state.failure = Some((Instant::now(), failure.clone()));
                Err(failure)
            }
        }
    }

    /// Call it after a 403, which some gateways send for a token that has expired. The next attempt gets a new one.
    pub async fn doubt(&self, doubted: &Arc<str>) {
        self.slot
            .lock()
            .await
            .token
            .take_if(|token| Arc::ptr_eq(doubted, &token.text) && token.doubtful_from <= Instant::now());
    }

    /// The logins to try, in this order.
    fn logins(&self) -> Vec<ClientLogin> {
        let OAuth2 { client_id, client_secret, client_auth, .. } = &self.grant;
        let mut logins = match client_auth {
            Some(ClientAuth::Body) => return vec![ClientLogin::Body],
            Some(ClientAuth::Basic) => vec![ClientLogin::EncodedBasic],
            None => vec![ClientLogin::EncodedBasic, ClientLogin::Body],
        };
        if [client_id, client_secret].iter().any(|text| form_encoded(text) != **text) {
            logins.push(ClientLogin::PlainBasic);
        }
        logins
    }

    /// The error is the first one, unless that is about the login and a later one is not.
    async fn fetch(&self, accepted: &mut Option<ClientLogin>, timeout: Duration) -> Result<Token, String> {
        let deadline = Instant::now() + timeout;
        let mut refusals = Vec::new();
        for login in accepted.take().map_or_else(|| self.logins(), |login| vec![login]) {
            let seconds_left = deadline.saturating_duration_since(Instant::now()).as_secs_f64().ceil();
            let answer = self.ask(login, timeout.min(Duration::from_secs_f64(seconds_left))).await;
            let unanswered = |message| Refusal { message, code: None, may_be_about_login: false };
            match answer.map_err(unanswered).and_then(|response| self.read(&response)) {
                Ok(token) => {
                    *accepted = Some(login);
                    return Ok(token);
                }
                Err(refusal) => refusals.push(refusal),
            }
            if refusals.last().is_some_and(|refusal| !refusal.may_be_about_login) {
                break;
            }
        }
        let names_a_cause =
            |refusal: &Refusal| refusal.code.as_deref().is_some_and(|code| !LOGIN_ERRORS.contains(&code));
        Err(refusals.swap_remove(refusals.iter().position(names_a_cause).unwrap_or(0)).message)
    }

    async fn ask(&self, login: ClientLogin, timeout: Duration) -> Result<Response, String> {
        let OAuth2 { client_id, client_secret, scope, audience, params, headers: own_headers, .. } = &self.grant;
        let mut form = Serializer::new(String::new());
        form.append_pair("grant_type", "client_credentials");
        form.extend_pairs(
            [("scope", scope), ("audience", audience)].iter().filter_map(|(name, value)| Some((name, value.as_ref()?))),
        );
        form.extend_pairs(params);
        let basic = match login {
            ClientLogin::EncodedBasic => Some(format!("{}:{}", form_encoded(client_id), form_encoded(client_secret))),
            ClientLogin::PlainBasic => Some(format!("{client_id}:{client_secret}")),
            ClientLogin::Body => {
                form.extend_pairs([("client_id", client_id), ("client_secret", client_secret)]);
                None
            }
        };
        let basic = basic.map(|pair| format!("Basic {}", STANDARD.encode(pair)));
        let mut headers = vec![
            ("Content-Type", "application/x-www-form-urlencoded"),
            ("Accept", "application/json"),
            ("User-Agent", USER_AGENT),
        ];
        headers.retain(|(name, _)| !own_headers.keys().any(|own| own.eq_ignore_ascii_case(name)));
        headers.extend(own_headers.iter().map(|(name, value)| (name.as_str(), value.as_str())));
        headers.extend(basic.as_deref().map(|basic| ("Authorization", basic)));
        let method = Method::POST;
        let body = form.finish().into();
        let request = Request {
            method,
            uri: &self.uri,
            headers: &headers,
            title_case: true,
            body,
            timeout,
            body_limit: MAX_ANSWER_BYTES,
        };
        let unanswered = |error: SendError| error.to_string().replace("the receiver", "the token server");
        match self.client.send(&request).await {
            Ok(response) => Ok(response.decompressed(MAX_ANSWER_BYTES)),
            Err(error) => Err(format!("no answer from the token server: {}", unanswered(error))),
        }
    }

    /// An error repeats only the answer's status and `error` code, because the rest may hold secrets.
    fn read(&self, response: &Response) -> Result<Token, Refusal> {
        let answer = members_of(response);
        let is_code = |code: &&str| {
            let is_word = code.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
            let is_standard = LOGIN_ERRORS.contains(code) || ERRORS_AFTER_LOGIN.contains(code);
            let in_headers = self.grant.headers.values().filter_map(|value| value.rsplit(' ').next());
            let mut secrets =
                in_headers.filter(|word| word.len() >= MIN_SECRET_HEADER_BYTES).chain([&*self.grant.client_secret]);
            is_standard || (is_word && code.len() <= 64 && !secrets.any(|secret| code.contains(secret)))
        };
        let code = answer["error"].as_str().filter(is_code);
        let refusal = |but: &str| Refusal {
            message: format!(
                "the token server answered HTTP {}{}{but}",
                response.status,
                code.map(|code| format!(" ({code})")).unwrap_or_default()
            ),
            code: code.map(Into::into),
            // Some servers answer 200 with an error.
            may_be_about_login: (matches!(response.status, 400 | 401 | 403)
                || (response.status == 200 && code.is_some()))
                && !code.is_some_and(|code| ERRORS_AFTER_LOGIN.contains(&code)),
        };
        let is_usable = |token: &&str| {
            (1..=MAX_TOKEN_BYTES).contains(&token.len()) && token.bytes().all(|byte| byte.is_ascii_graphic())
        };
        let token_type = answer["token_type"].as_str().unwrap_or_default().to_ascii_lowercase();
        match answer["access_token"].as_str().filter(is_usable) {
            _ if !(200..300).contains(&response.status) => Err(refusal("")),
            None if !response.complete => Err(refusal(", but its body was cut short or malformed")),
            None => Err(refusal(", but without a usable `access_token` in JSON")),
            Some(_) if UNUSABLE_TOKEN_TYPES.contains(&token_type.as_str()) => {
                Err(refusal(", but not with a bearer token"))
            }
            Some(text) => Ok(token(text, &answer["expires_in"])),
        }
    }
}

/// Some servers answer with a form instead of JSON.
fn members_of(response: &Response) -> Value {
    let body = response.body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&response.body).trim_ascii();
    match serde_json::from_slice(body) {
        Ok(json) => json,
        Err(_) if response.complete && !body.starts_with(b"<") => url::form_urlencoded::parse(body).collect(),
        Err(_) => Value::Null,
    }
}

fn token(text: &str, expires_in: &Value) -> Token {
    let seconds = expires_in.as_f64().or_else(|| expires_in.as_str()?.trim().parse().ok());
    let stated = seconds.filter(|seconds| *seconds > 0.0).and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let now = Instant::now();
    let lifetime = stated.unwrap_or(DEFAULT_LIFETIME).min(MAX_LIFETIME);
    Token {
        text: text.into(),
        used_until: now + lifetime - (lifetime / 10).min(MAX_MARGIN),
        doubtful_from: if stated.is_some() { now + MIN_AGE_TO_DOUBT } else { now },
    }
}

fn form_encoded(text: &str) -> String {
    byte_serialize(text.as_bytes()).collect()
}
