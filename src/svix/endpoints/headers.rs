//! An endpoint's extra headers. Their values are never shown.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::json;

use super::{change::removing_password, find};
use crate::{
    destinations::Credentials,
    model::{hook::Hook, parse::input},
    ops::{auth::access::ViewSettings, hooks},
    svix::{
        call::Call,
        reply::{CallResult, Reply},
    },
};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct HeadersIn {
    /// `null` removes one.
    headers: BTreeMap<String, Option<String>>,
    delete_headers: Option<Vec<String>>,
}

/// The names of the headers that the hook sends and that nobody can read back.
pub fn sensitive_names(credentials: &Credentials) -> Vec<&str> {
    let has_authorization = credentials.basic.is_some() || credentials.oauth2.is_some();
    credentials.headers.keys().map(String::as_str).chain(has_authorization.then_some("Authorization")).collect()
}

pub async fn get(call: &Call) -> CallResult {
    let credentials = call.app.node.vault.credentials_of(&find(call, &call.access::<ViewSettings>().await?).await?)?;
    Reply::ok(json!({"headers": {}, "sensitive": sensitive_names(&credentials)}))
}

pub async fn replace(call: &Call) -> CallResult {
    save(call, false).await
}

pub async fn patch(call: &Call) -> CallResult {
    save(call, true).await
}

async fn save(call: &Call, keeps_others: bool) -> CallResult {
    let access = call.access_to_change().await?;
    let hook = find(call, &access).await?;
    let given = call.json::<HeadersIn>().await?;
    let make_change = move |hook: &Hook, credentials: &Credentials| {
        let named = || given.headers.keys().chain(given.delete_headers.iter().flatten());
        let is_kept = |name: &String| keeps_others && !named().any(|other| other.eq_ignore_ascii_case(name));
        let kept = credentials.headers.iter().filter(|(name, _)| is_kept(name));
        let new = given.headers.iter().filter_map(|(name, value)| Some((name, value.as_ref()?)));
        let mut fields = json!({"headers": kept.chain(new).collect::<BTreeMap<_, _>>()});
        if credentials.basic.is_some() && named().any(|name| name.eq_ignore_ascii_case("authorization")) {
            fields["destination"] = json!(hook.settings.destination.as_deref().map(removing_password));
        }
        input::read(&fields)
    };
    hooks::update_with(&call.app, &access, hook.id, make_change).await?;
    Reply::no_content()
}
