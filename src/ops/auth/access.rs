//! Who is calling, and what they may do.

use std::{marker::PhantomData, sync::Arc, time::Duration};

use subtle::ConstantTimeEq;

use crate::{
    budget::Budget,
    catalog::Catalog,
    clock::now,
    model::{
        error::{Code, Error, Result},
        event::event_type::EventType,
        ids::{OrgKey, PublicId},
        org::{
            Account, Org, OrgStatus,
            key::{Key, Scope, TokenHash},
        },
        portal::rights::{Capability, PortalRights},
        time::Timestamp,
    },
    ops::App,
    store::Store,
};

/// The clock may step while a request waits for its key to expire.
const MAX_SLEEP: Duration = Duration::from_secs(60);

/// Who makes a change.
#[derive(Clone, Copy)]
pub struct Actor {
    /// `None` is the admin token.
    pub key: Option<PublicId>,
    /// It acts through a key or a link that is limited to one org.
    pub is_customer: bool,
}

#[derive(Clone)]
pub struct Caller {
    pub token: TokenHash,
    /// `None` is the admin token.
    pub key: Option<Arc<Key>>,
    /// Who the audit log names. A session from a link has its own `key`, but acts for whoever made the link.
    pub actor: Actor,
    /// It has a read-only link, or sees what it asks for only by the `inspect` scope.
    pub is_read_only: bool,
    /// Set for a link or a token from Svix's API.
    pub rights: Option<Arc<PortalRights>>,
}

pub trait Needs: 'static {
    const SCOPE: Scope;
    /// Whether `inspect` will do as well. No operation that takes such a proof may change anything.
    const ONLY_LOOKS: bool = false;
}

pub enum Publish {}
impl Needs for Publish {
    const SCOPE: Scope = Scope::Publish;
}

pub enum Read {}
impl Needs for Read {
    const SCOPE: Scope = Scope::Read;
    const ONLY_LOOKS: bool = true;
}

pub enum Manage {}
impl Needs for Manage {
    const SCOPE: Scope = Scope::Manage;
}

pub enum Erase {}
impl Needs for Erase {
    const SCOPE: Scope = Scope::Erase;
}

/// Seeing hooks and sub-orgs.
pub enum ViewSettings {}
impl Needs for ViewSettings {
    const SCOPE: Scope = Scope::Manage;
    const ONLY_LOOKS: bool = true;
}

pub enum ViewRejections {}
impl Needs for ViewRejections {
    const SCOPE: Scope = Scope::Publish;
    const ONLY_LOOKS: bool = true;
}

/// Seeing what the admin sees of one org.
pub enum Inspect {}
impl Needs for Inspect {
    const SCOPE: Scope = Scope::Inspect;
    const ONLY_LOOKS: bool = true;
}

pub trait SeesSettings: Needs {}
impl SeesSettings for Manage {}
impl SeesSettings for ViewSettings {}

/// Proof that the caller holds a scope on an org.
pub struct Access<S> {
    pub caller: Caller,
    pub account: Arc<Account>,
    pub budget: Budget,
    /// The store to use for this request. Its queries are charged to the account.
    pub store: Store,
    scope: PhantomData<fn() -> S>,
}

impl<S> Access<S> {
    pub fn org(&self) -> &Org {
        &self.account.org
    }

    /// The org's parent, unless the caller's key is the sub-org's own.
    pub fn parent_if_accessible(&self) -> Option<OrgKey> {
        let owner = self.caller.own_org().map(|(owner, _)| *owner);
        self.org().parent.as_ref().map(|parent| parent.key).filter(|parent| owner.is_none_or(|owner| owner == *parent))
    }

    /// Drops the org's domains and enabled types, so that a request that stays open does not keep them in memory.
    pub fn without_lists(self) -> Self {
        let org = self.org().without_lists();
        Self { account: Arc::new(Account { org, opt_ins: Default::default() }), ..self }
    }
}

impl<S: Needs> Access<S> {
    /// Checks again that the access is valid, for a request that stays open.
    pub async fn recheck(&self, app: &App) -> Result<()> {
        let now = app.authenticate(self.caller.token).await?.access::<S>(app, &self.org().id).await?;
        if now.org().key == self.org().key { Ok(()) } else { Err(Error::not_found("org")) }
    }
}

pub fn unauthorized() -> Error {
    Code::Unauthorized
        .with_message("no valid token; send `Authorization: Bearer TOKEN`, or Basic with the token as password")
}

impl App {
    pub async fn authenticate(&self, token: TokenHash) -> Result<Caller> {
        if token.0.ct_eq(&self.admin_token.0).into() {
            let actor = Actor { key: None, is_customer: false };
            return Ok(Caller { token, key: None, actor, is_read_only: false, rights: None });
        }
        let key = self.catalog.key(token).await?.ok_or_else(unauthorized)?;
        if key.expires_on.is_some_and(|end| end <= now()) {
            return Err(unauthorized());
        }
        self.retry_with_fresh_catalog(|| self.check_owner(&key)).await?;
        let actor = Actor { key: Some(key.id), is_customer: key.org.is_some() };
        Ok(Caller { token, actor, is_read_only: key.only_inspects(), key: Some(key), rights: None })
    }

    /// The budget of the account whose key this is; `None` for the admin, and for a key without an org.
    pub async fn budget_of(&self, caller: &Caller) -> Result<Option<Budget>> {
        let Some((_, id)) = caller.own_org() else { return Ok(None) };
        Ok(self.catalog.account(id).await?.map(|account| self.node.budgets.of(account.org.log())))
    }

    /// Returns a store that is charged to the caller's account, or the plain store if the caller has no account.
    pub fn store_for(&self, budget: Option<Budget>) -> Store {
        budget.map_or_else(|| self.node.store.clone(), |budget| self.node.store.charged_to(budget))
    }

    pub fn check_rate(&self, budget: &Budget) -> Result<()> {
        let Some(limit) = self.options.limits.requests_per_second.filter(|limit| !budget.admits_request(*limit)) else {
            return Ok(());
        };
        self.node.metrics.rate_limited.inc();
        Err(Code::TooManyRequests
            .with_message(format!("this org may make {limit} requests a second (--rate-limit); slow down")))
    }

    pub(in crate::ops) async fn check_owner(&self, key: &Key) -> Result<()> {
        let Some((owner, id)) = &key.org else { return Ok(()) };
        let account = self.catalog.account(id).await?.filter(|account| account.org.key == *owner);
        if account.ok_or_else(unauthorized)?.org.is(OrgStatus::Suspended) {
            return Err(Code::OrgSuspended.with_message("this org is suspended; ask its operator to lift that"));
        }
        Ok(())
    }
}

impl Caller {
    pub fn is_admin(&self) -> bool {
        self.own_org().is_none() && self.has(Scope::Admin)
    }

    pub fn expires_on(&self) -> Option<Timestamp> {
        self.key.as_ref()?.expires_on
    }

    pub fn has_expired(&self) -> bool {
        self.expires_on().is_some_and(|end| end <= now())
    }

    /// Ends when the caller's key expires, or never.
    pub async fn expiry(&self) {
        let Some(end) = self.expires_on() else { return std::future::pending().await };
        while !self.has_expired() {
            tokio::time::sleep(end.since(now()).min(MAX_SLEEP)).await;
        }
    }

    /// The key and id of the org that the caller is limited to.
    pub fn own_org(&self) -> Option<&(OrgKey, String)> {
        self.key.as_ref()?.org.as_ref()
    }

    /// Refuses a read-only session. Call it before changing anything or showing a secret.
    pub fn require_changing(&self) -> Result<()> {
        if self.is_read_only {
            return Err(Code::Forbidden.with_message("this session is read-only, so it cannot change anything"));
        }
        Ok(())
    }

    pub fn can(&self, capability: Capability) -> bool {
        match &self.rights {
            Some(rights) => rights.allow(capability),
            None => !self.is_read_only || capability == Capability::ViewBase,
        }
    }

    pub fn require_capability(&self, capability: Capability) -> Result<()> {
        if self.can(capability) {
            return Ok(());
        }
        self.require_changing()?;
        Err(Code::Forbidden
            .with_message(format!("this session lacks the capability `{capability:?}`"))
            .in_console("the link that you came with does not allow this"))
    }

    /// Feature flags hide a type from customers.
    pub fn sees(&self, event_type: &EventType) -> bool {
        let flags = self.rights.as_ref().map_or(&[][..], |rights| &rights.feature_flags);
        self.own_org().is_none() || event_type.is_shown_with(flags)
    }

    pub fn has(&self, scope: Scope) -> bool {
        self.key.as_ref().is_none_or(|key| key.has(scope))
    }

    /// Whether it may see what this scope shows, if only masked.
    pub fn can_view(&self, scope: Scope) -> bool {
        self.has(scope) || self.has(Scope::Inspect)
    }

    pub fn require_view(&self, scope: Scope) -> Result<()> {
        if self.can_view(scope) { Ok(()) } else { self.require(scope) }
    }

    pub fn holds<S: Needs>(&self) -> bool {
        if S::ONLY_LOOKS { self.can_view(S::SCOPE) } else { self.has(S::SCOPE) }
    }

    pub fn require(&self, scope: Scope) -> Result<()> {
        if self.has(scope) {
            return Ok(());
        }
        Err(Code::Forbidden.with_message(format!("this needs the `{scope}` scope; use a key that has it")))
    }

    /// Returns the org if the caller may access it. Any other org is reported as not found.
    pub async fn accessible_org(&self, catalog: &Arc<Catalog>, org_id: &str) -> Result<Arc<Account>> {
        let owner = self.own_org().map(|(owner, _)| *owner);
        let within = |org: &Org| owner.is_none_or(|owner| owner == org.key || owner.0 == org.log().0);
        catalog.account(org_id).await?.filter(|account| within(&account.org)).ok_or_else(|| Error::not_found("org"))
    }

    pub async fn access<S: Needs>(mut self, app: &App, org_id: &str) -> Result<Access<S>> {
        // Publishing checks for a stale cache itself. Everything else catches up first, so that an org that was just
        // deleted and created again on another node is not mistaken for the old one.
        if S::SCOPE != Scope::Publish || S::ONLY_LOOKS {
            Box::pin(app.catalog.catch_up()).await?;
        }
        let account = app.retry_with_fresh_catalog(|| self.accessible_org(&app.catalog, org_id)).await?;
        if !self.holds::<S>() {
            self.require(S::SCOPE)?;
        }
        self.is_read_only |= !self.has(S::SCOPE);
        let budget = app.node.budgets.of(account.org.log());
        budget.spend(Duration::ZERO);
        let store = app.node.store.charged_to(budget.clone());
        Ok(Access { caller: self, account, store, budget, scope: PhantomData })
    }
}
