//! The two routes that `hooklog import-svix` writes through. Unlike Svix's own, they keep the id in the path.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{
    applications::{self, ApplicationIn},
    call::Call,
    endpoints::{
        self,
        change::{self, EndpointIn},
        headers::sensitive_names,
        secrets::{RotationIn, rotate_to},
    },
    names::Name,
    reply::{CallResult, Reply},
};
use crate::{
    destinations::Credentials,
    model::{
        error::{Error, Result},
        hook::{
            Hook,
            profile::Signing,
            secret::{HMAC_PREFIX, format_secret},
        },
        parse::input::Object,
        svix::ids::EndpointId,
        time::Timestamp,
    },
    ops::hooks::secrets::HookSecret,
};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ImportedApplication {
    application: Object<ApplicationIn>,
    created_at: Option<Timestamp>,
}

/// What Svix's hosted service can add to an endpoint, and an import cannot copy.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum HostedSetting {
    Transformation,
    Oauth,
    Mtls,
}

impl HostedSetting {
    fn is_replaced_in(self, hook: &Hook, credentials: &Credentials) -> bool {
        match self {
            Self::Transformation => hook.settings.template.is_some(),
            Self::Oauth => credentials.oauth2.is_some(),
            Self::Mtls => credentials.client_certificate.is_some(),
        }
    }

    fn in_words(self) -> &'static str {
        match self {
            Self::Transformation => "a template in place of its transformation",
            Self::Oauth => "its OAuth settings",
            Self::Mtls => "its client certificate",
        }
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ImportedEndpoint {
    endpoint: Object<EndpointIn>,
    /// As the source shows it: a secret, or the public half of an Ed25519 key.
    key: String,
    headers: BTreeMap<String, String>,
    /// The names of the headers whose values the source withholds.
    sensitive: Vec<String>,
    hosted: Vec<HostedSetting>,
    /// Tells this source from any other.
    source: Name,
}

impl ImportedEndpoint {
    fn secret(&self) -> Option<String> {
        self.key.starts_with(HMAC_PREFIX).then(|| self.key.clone())
    }

    /// What cannot be copied, unless somebody has given it to the stored endpoint since an earlier run.
    fn lacks(&self, stored: Option<(&Hook, &Credentials)>) -> Result<Vec<String>> {
        let stored_key = stored.map(|(hook, credentials)| HookSecret::of(hook, credentials)).transpose()?;
        let lacks_key = self.secret().is_none() && stored_key.is_none_or(|key| key.for_receiver() != self.key);
        let stored_names = stored.map(|(_, credentials)| sensitive_names(credentials)).unwrap_or_default();
        let names = self.sensitive.iter().filter(|name| !stored_names.iter().any(|own| own.eq_ignore_ascii_case(name)));
        let is_missing = |setting: &&HostedSetting| {
            stored.is_none_or(|(hook, credentials)| !setting.is_replaced_in(hook, credentials))
        };
        Ok(lacking(lacks_key, names, self.hosted.iter().filter(is_missing)))
    }
}

/// Says in words what an endpoint lacks.
pub fn lacking<'a>(
    lacks_key: bool,
    header_names: impl Iterator<Item = &'a String>,
    hosted: impl Iterator<Item = &'a HostedSetting>,
) -> Vec<String> {
    let key = lacks_key.then(|| "its private key".to_owned());
    let headers = header_names.map(|name| format!("the header {name}"));
    key.into_iter().chain(headers).chain(hosted.map(|setting| setting.in_words().into())).collect()
}

pub async fn application(call: &Call) -> CallResult {
    let staff = call.caller.staff()?;
    let id = call.path("app");
    let ImportedApplication { application: Object(given), created_at } = call.json().await?;
    let stored = call.account(&id).await?.filter(|account| account.org.id == id);
    match &stored {
        Some(account) => applications::update(call, &staff, &account.org, given.whole()?).await?,
        None => applications::insert(call, &staff, id.into(), created_at, given).await?,
    };
    Reply::saved(stored.is_none(), json!({}))
}

pub async fn endpoint(call: &Call) -> CallResult {
    call.caller.admin()?;
    let access = call.access_to_change().await?;
    let address = call.path("endpoint");
    let id: EndpointId = address.parse().map_err(|rule| Error::invalid("path.endpoint", rule))?;
    let mut imported: ImportedEndpoint = call.json().await?;
    imported.endpoint.0.imported_from = Some(imported.source.0.clone());
    let secret = imported.secret();
    let hook = endpoints::look_up(&access, &address).await?;
    let credentials = hook.as_ref().map(|hook| call.app.node.vault.credentials_of(hook)).transpose()?;
    let lacks = imported.lacks(hook.as_ref().zip(credentials.as_ref()))?;
    let ImportedEndpoint { endpoint: Object(mut given), mut headers, sensitive, .. } = imported;
    given.disabled = Some(given.disabled == Some(true) || !lacks.is_empty());
    let Some((hook, credentials)) = hook.zip(credentials) else {
        // A stand-in of the right kind lets the real private key be put in by a rotation.
        given.secret = secret.or_else(|| Some(format_secret(rand::random(), Signing::Ed25519)));
        given.headers = Some(headers);
        change::insert(call, &access, id, id.0.time(), given).await?;
        return Reply::saved(true, json!({"lacks": lacks}));
    };
    let is_withheld = |name: &String| sensitive.iter().any(|withheld| withheld.eq_ignore_ascii_case(name));
    headers.extend(credentials.headers.into_iter().filter(|(name, _)| is_withheld(name)));
    given.headers = Some(headers);
    if let Some(key) = secret.filter(|secret| *secret != credentials.secret) {
        rotate_to(call, &access, &hook, RotationIn { key: Some(key), ..RotationIn::default() }).await?;
    }
    change::update(call, &access, &hook, given.whole()?).await?;
    Reply::saved(false, json!({"lacks": lacks}))
}
