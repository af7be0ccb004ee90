//! Signing in to the console. A session or link stands for the token that made it, and is checked as that token is.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    access::{Access, Actor, Caller, Manage, unauthorized},
    staff::Admin,
    trail,
};
use crate::{
    clock::now,
    model::{
        error::{Code, Result},
        ids::{OrgKey, PublicId},
        org::{
            Org,
            audit::ADMIN,
            key::{Key, Scope, TokenHash},
        },
        portal::rights::{Capability, PortalRights},
        time::Timestamp,
    },
    node::Node,
    ops::{App, hooks::hook_id},
    store::Db,
};

pub const SESSION_LIFE: Duration = Duration::from_secs(12 * 3600);
pub const LINK_LIFE: Duration = Duration::from_secs(600);
pub const MAX_API_TOKEN_LIFE: Duration = Duration::from_hours(7 * 24);
/// The most that a session from a link to one org holds.
const LINK_SCOPES: [Scope; 2] = [Scope::Read, Scope::Manage];
const CONSOLE_SCOPES: [Scope; 5] = [Scope::Read, Scope::Manage, Scope::Inspect, Scope::Orgs, Scope::Types];
pub const NO_CONSOLE_SCOPE: &str = "the console needs a key with the `read` or `manage` scope, or one for staff";

#[derive(Default, Serialize, Deserialize)]
struct Grant {
    token: [u8; 32],
    /// The key and id of the org that the session is limited to.
    org: Option<(i64, String)>,
    is_link: bool,
    #[serde(default)]
    is_read_only: bool,
    rights: Option<PortalRights>,
    /// The hook that a link opens on.
    hook: Option<String>,
    #[serde(default, rename = "carrier")]
    transport: SessionTransport,
    /// It is sent as a token to Svix's API, and signs no browser in.
    #[serde(default)]
    is_api_token: bool,
    /// Neither it nor a session that it leads to lasts beyond this time.
    ends_on: Option<Timestamp>,
}

impl Grant {
    fn kind(&self) -> GrantKind {
        match self {
            Self { is_api_token: true, .. } => GrantKind::ApiToken,
            Self { is_link: true, .. } => GrantKind::Link,
            _ => GrantKind::Session,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum GrantKind {
    Link,
    Session,
    ApiToken,
}

/// How a browser sends a session's secret.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum SessionTransport {
    #[default]
    Cookie,
    /// A cookie that the browser keeps only for the site that frames the console.
    PartitionedCookie,
    /// In the URL's path, for a frame that gets no cookies at all.
    Path,
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct LinkOptions {
    /// The session changes nothing, and sees no secret.
    read_only: Option<bool>,
    /// The id of the hook to open on.
    hook: Option<String>,
}

/// The session that a link was exchanged for.
pub struct Redeemed {
    pub secret: String,
    /// The id of the org that the session is limited to.
    pub org: Option<String>,
    pub hook: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct ConsoleLink {
    /// Signs in whoever opens it first.
    pub url: String,
    pub expires_on: Timestamp,
}

pub struct Session {
    pub caller: Caller,
    /// The session began with a link to one org.
    pub is_limited_to_org: bool,
    pub transport: SessionTransport,
}

async fn issue(app: &App, grant: Grant) -> Result<(String, Timestamp)> {
    let life = match grant.kind() {
        GrantKind::Link => LINK_LIFE,
        GrantKind::Session => SESSION_LIFE,
        GrantKind::ApiToken => MAX_API_TOKEN_LIFE,
    };
    let secret = hex::encode(rand::random::<[u8; 32]>());
    let hash = TokenHash::of(&secret);
    let caller = admit(app, &grant).await?.caller;
    let expires_on = grant.ends_on.into_iter().chain(caller.expires_on()).fold(now() + life, Timestamp::min);
    let encrypted = app.node.vault.encrypt_json(&hash.0, &grant)?;
    let store = app.store_for(app.budget_of(&caller).await?);
    let maker = app.authenticate(caller.token).await?.actor;
    let action = match grant.kind() {
        GrantKind::Link => "console.link_created",
        GrantKind::Session => "console.signed_in",
        GrantKind::ApiToken => "console.token_created",
    };
    let insert = move |db: &mut Db| {
        db.insert_session(hash, &encrypted, expires_on)?;
        // A link is made by whoever holds the token, and used by a customer.
        let actor = if grant.kind() == GrantKind::Session { caller.actor } else { maker };
        let own_key = || caller.actor.key.map_or(ADMIN.into(), |key| key.to_string());
        let target = grant.org.map_or_else(own_key, |(_, id)| id);
        trail::record(db, actor, caller.own_org().map(|(org, _)| *org), action, target)
    };
    store.write(insert).await?;
    Ok((secret, expires_on))
}

async fn look_up(node: &Node, hash: TokenHash, kind: GrantKind) -> Result<Grant> {
    let encrypted = node.store.read(move |db| db.session(hash, now())).await?;
    let grant = encrypted.and_then(|encrypted| node.vault.decrypt_json::<Grant>(&hash.0, &encrypted));
    grant.filter(|grant| grant.kind() == kind).ok_or_else(unauthorized)
}

async fn admit(app: &App, grant: &Grant) -> Result<Session> {
    let transport = grant.transport;
    let rights = grant.rights.clone().map(Arc::new);
    let mut caller = Caller { rights, ..app.authenticate(TokenHash(grant.token)).await? };
    caller.is_read_only |= grant.is_read_only;
    let Some((org, id)) = grant.org.clone() else {
        return Ok(Session { caller, is_limited_to_org: false, transport });
    };
    let scopes = LINK_SCOPES.into_iter().filter(|scope| caller.has(*scope)).collect();
    let key = Key {
        serial: 0,
        id: PublicId([0; 16]),
        name: None,
        org: Some((OrgKey(org), id)),
        scopes,
        created_on: now(),
        expires_on: caller.expires_on(),
    };
    app.retry_with_fresh_catalog(|| app.check_owner(&key)).await?;

    let actor = Actor { is_customer: true, ..caller.actor };
    Ok(Session { caller: Caller { key: Some(Arc::new(key)), actor, ..caller }, is_limited_to_org: true, transport })
}

/// Returns the session's secret.
pub async fn sign_in(app: &App, token: TokenHash) -> Result<String> {
    let caller = app.authenticate(token).await?;
    if !CONSOLE_SCOPES.into_iter().any(|scope| caller.has(scope)) {
        return Err(Code::Forbidden.with_message(NO_CONSOLE_SCOPE));
    }
    Ok(issue(app, Grant { token: token.0, ..Grant::default() }).await?.0)
}

pub async fn session(app: &App, secret: &str) -> Result<Session> {
    admit(app, &look_up(&app.node, TokenHash::of(secret), GrantKind::Session).await?).await
}

pub async fn revoke(node: &Node, hash: TokenHash) -> Result<()> {
    node.store.write(move |db| db.delete_session(hash).map(drop)).await
}

async fn link(app: &App, server_url: &str, grant: Grant) -> Result<ConsoleLink> {
    let (secret, expires_on) = issue(app, Grant { is_link: true, ..grant }).await?;
    Ok(ConsoleLink { url: format!("{server_url}/console/link/{secret}"), expires_on })
}

pub async fn link_to_org(
    app: &App,
    access: &Access<Manage>,
    server_url: &str,
    options: LinkOptions,
) -> Result<ConsoleLink> {
    let org = access.org();
    let is_read_only = options.read_only == Some(true);
    if let Some(hook) = options.hook.as_deref() {
        let key = org.key;
        let id = hook_id(hook).map_err(|error| error.at("hook"))?;
        access.store.read(move |db| db.hook_of(key, id).map_err(|error| error.at("hook"))).await?;
    }
    let grant = Grant { token: access.caller.token.0, org: Some((org.key.0, org.id.clone())), ..Grant::default() };
    link(app, server_url, Grant { is_read_only, hook: options.hook, ..grant }).await
}

/// Returns a link to one org's portal, and a token with the same rights for Svix's API.
pub async fn link_and_api_token(
    app: &App,
    admin: &Admin,
    org: &Org,
    server_url: &str,
    rights: PortalRights,
    life: Duration,
) -> Result<(ConsoleLink, String)> {
    let grant = || Grant {
        token: admin.caller.token.0,
        org: Some((org.key.0, org.id.clone())),
        is_read_only: !rights.allow(Capability::ManageEndpoint),
        rights: Some(rights.clone()),
        ends_on: Some(now() + life),
        ..Grant::default()
    };
    Ok((link(app, server_url, grant()).await?, issue(app, Grant { is_api_token: true, ..grant() }).await?.0))
}

pub async fn caller_with_api_token(app: &App, token: TokenHash) -> Result<Caller> {
    Ok(admit(app, &look_up(&app.node, token, GrantKind::ApiToken).await?).await?.caller)
}

pub async fn link_for_admin(app: &App, admin: &Admin, server_url: &str) -> Result<ConsoleLink> {
    link(app, server_url, Grant { token: admin.caller.token.0, ..Grant::default() }).await
}

pub async fn is_for_one_org(node: &Node, link: &str) -> Result<bool> {
    Ok(look_up(node, TokenHash::of(link), GrantKind::Link).await?.org.is_some())
}

/// Exchanges a link for a session. A link works only once.
pub async fn redeem(app: &App, secret: &str, transport: SessionTransport) -> Result<Redeemed> {
    let hash = TokenHash::of(secret);
    let grant = look_up(&app.node, hash, GrantKind::Link).await?;
    admit(app, &grant).await?;
    app.node.store.write(move |db| db.delete_session(hash)).await?.then_some(()).ok_or_else(unauthorized)?;
    let org = grant.org.clone().map(|(_, id)| id);
    let hook = grant.hook.clone();
    Ok(Redeemed { secret: issue(app, Grant { is_link: false, transport, ..grant }).await?.0, org, hook })
}
