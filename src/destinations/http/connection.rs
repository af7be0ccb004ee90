//! Sends messages to an HTTP endpoint, and classifies its answers.

use std::{borrow::Cow, sync::Arc};

use awc::http::{
    Uri,
    header::{HeaderMap, HeaderName, HeaderValue},
};
use sha2::{Digest, Sha256};

use super::{endpoint::Endpoint, intermediaries, oauth2::TokenSource};
use crate::{
    clock,
    destinations::{
        masking::Secrets,
        output::{Connection, MAX_ERROR_BYTES, Network, Reply, ShownRequest},
    },
    model::{
        delivery::outcome::{Answer, Outcome},
        error::{Error, Result},
        hook::secret::MASK,
    },
    outbound::{Client, Request, Response, Route, SendError},
    wire::Message,
};

const MAX_KEPT_BODY_BYTES: usize = 4096;
const CUT_MARK: &str = "… (cut at 4 KiB)";
/// Text that does not compress grows by less than this.
const COMPRESSION_OVERHEAD: usize = 1024;

struct HttpConnection {
    endpoint: Arc<Endpoint>,
    client: Client,
    uri: Uri,
    tokens: Option<Box<TokenSource>>,
}

pub fn connect(endpoint: &Arc<Endpoint>, network: Network) -> Result<Box<dyn Connection>> {
    let Network { outbound, hook, budget } = network;
    let tls = endpoint.tls.config(&outbound)?;
    let route = Route { outbound, origin: endpoint.origin.clone(), tls, exempt: false, budget };
    let tokens = endpoint.oauth2.as_ref().map(|grant| {
        let identity = serde_json::json!([grant, endpoint.tls.certificate, endpoint.origin.url()]).to_string();
        TokenSource::new(grant, &route, route.outbound.tokens.slot(hook, Sha256::digest(identity).into())).map(Box::new)
    });
    Ok(Box::new(HttpConnection {
        endpoint: endpoint.clone(),
        client: Client::new(route),
        uri: Client::uri(&endpoint.target).map_err(Error::internal)?,
        tokens: tokens.transpose()?,
    }))
}

#[async_trait::async_trait(?Send)]
impl Connection for HttpConnection {
    async fn send(&self, message: &Message<'_>) -> Reply {
        let mut secrets = Cow::Borrowed(&self.endpoint.secrets);
        if let Some(login) = self.client.proxy_authorization() {
            secrets.to_mut().add(login);
        }
        let response = match &self.tokens {
            Some(tokens) => Box::pin(self.request_with_token(message, tokens, secrets.to_mut())).await,
            None => self.request(message, None, &secrets).await,
        };
        match response {
            Ok(response) => self.reply_from(response, message, &secrets),
            Err(error) => Reply {
                found_no_listener: matches!(error, SendError::NoConnection(_)),
                ..Reply::without_response(Answer::of(Outcome::Unreachable), self.explain(&error.to_string(), &secrets))
            },
        }
    }

    fn show(&self, message: &Message<'_>) -> ShownRequest {
        let Endpoint { method, shown_url, private_headers, secret_message_headers, .. } = &*self.endpoint;
        let is_secret = |name: &str| secret_message_headers.contains(&name);
        let own =
            message.headers.iter().map(|(name, value)| (name.as_ref(), if is_secret(name) { MASK } else { value }));
        let private = private_headers.iter().map(|(name, _)| name.as_str());
        let private = private.chain(self.tokens.as_ref().map(|_| "Authorization")).map(|name| (name, MASK));
        ShownRequest {
            method: method.to_string(),
            url: shown_url.clone(),
            headers: own.chain(private).map(|(name, value)| (name.to_owned(), value.to_owned())).collect(),
            body: String::from_utf8_lossy(&message.body).into_owned(),
        }
    }
}

impl HttpConnection {
    /// A token may be revoked before it expires, so after a 401 the request is repeated once with a new token.
    async fn request_with_token(
        &self,
        message: &Message<'_>,
        tokens: &TokenSource,
        secrets: &mut Secrets,
    ) -> Result<Response, SendError> {
        let mut refused = None;
        loop {
            let token = tokens.token(refused.as_ref(), self.endpoint.timeout).await.map_err(SendError::Blocked)?;
            secrets.add(&token);
            let response = self.request(message, Some(&format!("Bearer {token}")), secrets).await?;
            let has_failed_with =
                |status| response.status == status && (self.endpoint.classify)(&response).outcome != Outcome::Accepted;
            if has_failed_with(403) {
                tokens.doubt(&token).await;
            }
            if !has_failed_with(401) || refused.is_some() {
                return Ok(response);
            }
            refused = Some(token);
        }
    }

    async fn request(
        &self,
        message: &Message<'_>,
        authorization: Option<&str>,
        secrets: &Secrets,
    ) -> Result<Response, SendError> {
        let own = message.headers.iter().map(|(name, value)| (name.as_ref(), value.as_ref()));
        let private = self.endpoint.private_headers.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        let headers: Vec<_> = own.chain(private).chain(authorization.map(|value| ("Authorization", value))).collect();
        // One byte more shows that the body is cut. A secret that straddles the cut must still be recognised.
        let text_limit = MAX_KEPT_BODY_BYTES + 1 + secrets.longest();
        let request = Request {
            method: self.endpoint.method.clone(),
            uri: &self.uri,
            headers: &headers,
            title_case: self.endpoint.title_case,
            body: message.body.clone(),
            timeout: self.endpoint.timeout,
            body_limit: text_limit + COMPRESSION_OVERHEAD,
        };
        Ok(self.client.send(&request).await?.decompressed(text_limit))
    }

    fn reply_from(&self, response: Response, sent: &Message<'_>, secrets: &Secrets) -> Reply {
        let classification =
            intermediaries::classify(&response, &sent.body).unwrap_or_else(|| (self.endpoint.classify)(&response));
        let mut answer = Answer::of(classification.outcome);
        let mut error = None;
        if classification.outcome != Outcome::Accepted {
            let retry_on = &self.endpoint.retry_on;
            answer.is_final = !retry_on.covers(classification.status) && !retry_on.covers(response.status);
            answer.retry_after = classification.retry_after.or(response.retry_after(clock::now())).unwrap_or_default();
            let detail = classification.detail.map(|detail| format!(": {detail}")).unwrap_or_default();
            error = Some(self.explain(&format!("HTTP {}{detail}", response.status), secrets));
        }
        Reply {
            answer,
            error,
            found_no_listener: false,
            status: Some(response.status),
            body: Some(kept_body(&response, secrets)),
            headers: masked_headers(response.headers, secrets),
        }
    }

    fn explain(&self, error: &str, secrets: &Secrets) -> String {
        self.endpoint.tls.with_expiry_hint(secrets.masked(error.as_bytes(), MAX_ERROR_BYTES))
    }
}

fn kept_body(response: &Response, secrets: &Secrets) -> String {
    // A secret that is echoed in UTF-8 would not be recognised in any other reading.
    let is_utf8 = secrets.are_in_beyond_ascii(&response.body);
    let text = if is_utf8 { String::from_utf8_lossy(&response.body) } else { response.text() };
    let kept = secrets.masked(text.as_bytes(), MAX_KEPT_BODY_BYTES);
    if text.len() > MAX_KEPT_BODY_BYTES { kept + CUT_MARK } else { kept }
}

fn masked_headers(headers: HeaderMap, secrets: &Secrets) -> HeaderMap {
    let masked = |(name, value): (&HeaderName, &HeaderValue)| {
        Some((name.clone(), secrets.masked(value.as_bytes(), MAX_KEPT_BODY_BYTES).parse().ok()?))
    };
    let has_secret = headers.iter().any(|(_, value)| secrets.are_in(value.as_bytes()));
    if has_secret { headers.iter().filter_map(masked).collect() } else { headers }
}
