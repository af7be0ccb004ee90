//! Creating, changing and deleting orgs, by the admin or by their parent.

use std::{collections::HashSet, time::Duration};

use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;

use super::{
    App, Options,
    auth::{
        access::{Access, Actor, Inspect, Manage, ViewSettings},
        audit::{Audit, changed_fields},
        keys,
        staff::{ManageOrgs, Staff, ViewOrgs},
    },
    hooks::standing::{self, HookTally},
    paging::{Listed, Paging},
    versions,
};
use crate::{
    clock::now,
    model::{
        error::{Code, Error, Result, Warning, quoted},
        event::{event_type, pattern::Pattern},
        hook::retry::Decimal,
        ids::{LogKey, OrgKey},
        metadata::Metadata,
        org::{ID_RULE, Org, OrgStatus, Parent, Restriction, domain::Domain, email::Email, is_org_id, key::Scope},
        parse::input::{Amendment, ReadOnly, check_range, check_text, nullable, patch},
        time::Timestamp,
    },
    store::{Db, Store},
};

const MAX_ALERT_EMAILS: usize = 5;
const MAX_AUTO_ENABLE_PATTERNS: usize = 100;
const MAX_RETENTION_SECONDS: f64 = 100.0 * 365.0 * 86_400.0;

/// The fields to set. `null` resets one.
#[serde_with::apply(Option<Option<_>> => #[serde(default, deserialize_with = "nullable")])]
#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct OrgChange {
    /// Required on creation. It never changes.
    #[schema(pattern = "^[A-Za-z0-9][A-Za-z0-9_.|@:+=-]{0,127}$")]
    pub id: Option<String>,
    /// On creation by the admin: the top-level org to put it under. It never changes.
    parent: Option<Option<String>>,
    pub name: Option<Option<String>>,
    status: Option<Option<OrgStatus>>,
    /// Whether the org may create sub-orgs itself.
    allow_suborgs: Option<Option<bool>>,
    /// The name space that `ct.entry` events are made for. A parent can give only what lies within its own.
    domains: Option<Option<Vec<Domain>>>,
    /// How long new events of this org and its sub-orgs live. Only the admin can set it, on a top-level org. `null`
    /// means `--retention`.
    retention_seconds: Option<Option<Decimal>>,
    /// These addresses get a mail when one of the org's hooks starts failing, fails, or recovers.
    #[schema(max_items = 5)]
    alert_emails: Option<Option<Vec<Email>>>,
    /// Enables the registered types that these patterns match, and disables none.
    event_types: Option<Vec<Pattern>>,
    /// A type that matches one of these patterns is enabled, now or when it is registered, until it is disabled by name.
    #[schema(max_items = 100)]
    auto_enable: Option<Option<Vec<Pattern>>>,
    /// The version in which it reads events; `null` is each type's oldest. A new org starts on the newest, and a new
    /// sub-org on its parent's.
    api_version: Option<Option<String>>,
    pub metadata: Option<Option<Metadata>>,
    #[serde(skip)]
    pub uid: Option<Option<String>>,
    #[serde(skip)]
    pub amendment: Option<Amendment<Org>>,
    /// Answers with a `read` and `manage` key that replaces the one last generated this way.
    generate_api_credentials: Option<bool>,
    /// Ignored.
    created_on: Option<ReadOnly>,
    #[serde(default, rename = "apiCredentials")]
    _api_credentials: ReadOnly,
    #[serde(default, rename = "uid")]
    _uid: ReadOnly,
    #[serde(default, rename = "parentStatus")]
    _parent_status: ReadOnly,
}

#[derive(Serialize, ToSchema)]
pub struct ApiCredentials {
    pub username: String,
    pub password: String,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Org)]
pub struct OrgView {
    pub id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub status: OrgStatus,
    pub parent: Option<String>,
    /// Only set while the parent is dormant or suspended, which then applies to this org too.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub parent_status: Option<OrgStatus>,
    #[serde(skip)]
    pub restriction: Option<Restriction>,
    pub allow_suborgs: bool,
    pub domains: Vec<Domain>,
    /// Null if the server's retention applies, and for a sub-org, which uses its parent's.
    pub retention_seconds: Option<Decimal>,
    pub alert_emails: Vec<Email>,
    pub auto_enable: Vec<Pattern>,
    /// The version in which it reads events. Without one, that is each type's oldest.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub api_version: Option<String>,
    #[serde(skip_serializing_if = "Metadata::is_empty")]
    #[schema(required = false)]
    pub metadata: Metadata,
    /// Its second address in Svix's API, which is where it is set.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub uid: Option<String>,
    pub created_on: Timestamp,
    /// Shown once, when generated.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub api_credentials: Option<ApiCredentials>,
}

impl From<Org> for OrgView {
    fn from(org: Org) -> Self {
        Self {
            uid: org.uid().map(Into::into),
            restriction: org.restriction(),
            parent_status: org
                .parent
                .as_ref()
                .map(|parent| parent.status)
                .filter(|status| *status != OrgStatus::Active),
            id: org.id,
            name: org.name,
            status: org.status,
            parent: org.parent.map(|parent| parent.id),
            allow_suborgs: org.allow_suborgs,
            domains: org.domains,
            retention_seconds: org.retention.map(|retention| Decimal(retention.as_secs_f64())),
            alert_emails: org.alert_emails,
            auto_enable: org.auto_enable,
            api_version: org.api_version,
            metadata: org.metadata,
            created_on: org.created_on,
            api_credentials: None,
        }
    }
}

/// A caller who sees orgs: staff see all of them, and a parent its sub-orgs.
#[derive(Clone, Copy)]
pub struct OrgViewer {
    parent: Option<OrgKey>,
    account: Option<LogKey>,
}

impl OrgViewer {
    const OF_ALL: Self = Self { parent: None, account: None };

    fn of_suborgs(parent: &Org) -> Self {
        Self { parent: Some(parent.key), account: Some(parent.log()) }
    }

    fn store(self, app: &App) -> Store {
        app.store_for(self.account.map(|account| app.node.budgets.of(account)))
    }

    fn find(self, db: &mut Db, id: &str) -> Result<Org> {
        let is_seen = |org: &Org| {
            self.account.is_none_or(|account| account == org.log())
                && (self.parent.is_none() || self.parent == org.parent.as_ref().map(|parent| parent.key))
        };
        let found = if is_org_id(id) { db.org_by_id(id)? } else { None };
        found.filter(is_seen).ok_or_else(|| Error::not_found("org"))
    }
}

impl From<&Staff<ViewOrgs>> for OrgViewer {
    fn from(_: &Staff<ViewOrgs>) -> Self {
        Self::OF_ALL
    }
}

impl From<&Access<ViewSettings>> for OrgViewer {
    fn from(access: &Access<ViewSettings>) -> Self {
        Self::of_suborgs(access.org())
    }
}

/// A caller who may also change the orgs that it sees.
#[derive(Clone, Copy)]
pub struct OrgManager {
    pub viewer: OrgViewer,
    /// It has the admin's rights over orgs.
    is_admin: bool,
    actor: Actor,
}

impl From<&Staff<ManageOrgs>> for OrgManager {
    fn from(staff: &Staff<ManageOrgs>) -> Self {
        Self { viewer: OrgViewer::OF_ALL, is_admin: true, actor: staff.caller.actor }
    }
}

impl From<&Access<Manage>> for OrgManager {
    fn from(access: &Access<Manage>) -> Self {
        let is_admin = access.caller.is_staff::<ManageOrgs>();
        Self { viewer: OrgViewer::of_suborgs(access.org()), is_admin, actor: access.caller.actor }
    }
}

impl OrgChange {
    /// An org that was read can be posted back, with the `id` and the `parent` that it has.
    fn check_is_same_org(&self, org: &Org) -> Result<()> {
        if self.id.as_ref().is_some_and(|id| *id != org.id) {
            return Err(Error::invalid("id", "an org's id never changes; create another org"));
        }
        let parent = org.parent.as_ref().map(|parent| &parent.id);
        if self.parent.as_ref().is_some_and(|sent| sent.as_ref() != parent) {
            return Err(Error::invalid("parent", "an org's parent never changes; create another org"));
        }
        Ok(())
    }

    fn mail_warning(&self, options: &Options) -> Option<Warning> {
        let has_emails = self.alert_emails.iter().flatten().any(|emails| !emails.is_empty());
        (has_emails && !options.alerting.has_mail_server).then(|| Warning {
            code: "no_mail_server",
            message: "this server is not set up to send mail (--smtp-url), so no alerts are sent yet".into(),
        })
    }
}

impl OrgManager {
    /// Deleting an org counts as lifting its status, since the parent could then create it again.
    fn check_may_change_status(self, org: &Org) -> Result<()> {
        if self.is_admin || !org.status_by_admin {
            return Ok(());
        }
        Err(Code::Forbidden
            .with_message(format!("the admin made this org {}; only the admin can lift that", org.status))
            .at("status"))
    }
}

pub async fn list(app: &App, viewer: OrgViewer, paging: Paging) -> Result<Listed<OrgView>> {
    Ok(viewer.store(app).read(move |db| page(db, viewer, &paging)).await?.map(OrgView::from))
}

fn page(db: &mut Db, viewer: OrgViewer, paging: &Paging) -> Result<Listed<Org>> {
    let after = paging.after()?;
    let (count, has_more) = db.orgs_that_fit(viewer.parent, after, paging.size())?;
    Ok(Listed::new(db.orgs(viewer.parent, after, count)?, has_more, |org| org.key.0))
}

/// Lists orgs with their hooks' health. With a search text, only those whose id or name contains it.
pub async fn search(
    app: &App,
    viewer: OrgViewer,
    text: Option<String>,
    paging: Paging,
) -> Result<Listed<(OrgView, HookTally)>> {
    let search = move |db: &mut Db| {
        let listed = match text {
            Some(text) => {
                paging.cut(db.search_orgs(viewer.parent, &text, paging.after()?, paging.limit + 1)?, |org| org.key.0)
            }
            None => page(db, viewer, &paging)?,
        };
        let mut tallies = standing::tallies(db, &listed.items.iter().map(|org| org.key).collect::<Vec<_>>())?;
        let with_tally = |org: Org| {
            let tally = tallies.remove(&org.key).unwrap_or_default();
            (org.into(), tally)
        };
        Ok(listed.map(with_tally))
    };
    viewer.store(app).read(search).await
}

pub async fn get(app: &App, viewer: OrgViewer, id: String) -> Result<OrgView> {
    viewer.store(app).read(move |db| viewer.find(db, &id).map(OrgView::from)).await
}

pub fn inspected(access: &Access<Inspect>) -> OrgView {
    access.org().clone().into()
}

pub async fn create(app: &App, manager: OrgManager, mut change: OrgChange) -> Result<(OrgView, Vec<Warning>)> {
    let id = change.id.take().ok_or_else(|| Error::missing("id"))?;
    if !is_org_id(&id) {
        return Err(Error::invalid("id", format!("{} is not an org id; use {ID_RULE}", quoted(&id))));
    }
    if change.status == Some(Some(OrgStatus::Deleted)) {
        return Err(Error::invalid("status", "a new org is active, dormant or suspended"));
    }
    let max_suborgs = app.options.limits.suborgs;
    let no_mail = change.mail_warning(&app.options);
    let create = move |db: &mut Db, audit: &mut Audit| {
        let parent = new_parent(db, manager, change.parent.take().flatten().as_deref(), max_suborgs)?;
        let reserved = !manager.is_admin && db.retired_id(&id)?.is_some_and(|former| former != manager.viewer.parent);
        if reserved || db.org_by_id(&id)?.is_some() || (parent.is_none() && db.org_by_id_or_uid(&id)?.is_some()) {
            return Err(Code::AlreadyExists.with_message(format!("the id {id} is taken; choose another")).at("id"));
        }
        let mut org = Org::new(OrgKey(db.next_key()?), id, parent, now());
        org.api_version = versions::first_pin(db, &org)?;
        apply_fields(db, manager, &mut org, &mut change)?;
        db.insert_org(&org)?;
        let warnings = enable_types(db, &org, &[], &change)?.0.into_iter().chain(no_mail).collect();
        for audited_org in [Some(org.key), org.parent.as_ref().map(|parent| parent.key)].into_iter().flatten() {
            audit.note(db, audited_org, "org.created", &org.id)?;
        }
        Ok((view_with_credentials(db, audit, org, &change)?, warnings))
    };
    app.audited(&manager.viewer.store(app), manager.actor, create).await
}

pub async fn update(
    app: &App,
    manager: OrgManager,
    id: String,
    mut change: OrgChange,
) -> Result<(OrgView, Vec<Warning>)> {
    let affects_publishing = change.retention_seconds.is_some() || change.uid.is_some();
    let no_mail = change.mail_warning(&app.options);
    let update = move |db: &mut Db, audit: &mut Audit| {
        let former = manager.viewer.find(db, &id)?;
        change.check_is_same_org(&former)?;
        let mut org = former.clone();
        apply_fields(db, manager, &mut org, &mut change)?;
        if org.status == OrgStatus::Deleted {
            db.delete_org(&org, now())?;
            // The deleted org's own events are removed with it, so only the parent gets an audit event.
            audit.note_in_trail(Some(&org), "org.deleted", &org.id, &[]);
            org.parent.iter().try_for_each(|parent| audit.note(db, parent.key, "org.deleted", &org.id))?;
            return Ok((org.into(), Vec::new()));
        }
        let of_hooks = if org.api_version == former.api_version { Vec::new() } else { versions::move_hooks(db, &org)? };
        db.readdress_alerts(org.key, &former.alert_emails, &org.alert_emails, now())?;
        db.update_org(&org, (org.status, org.retention) != (former.status, former.retention))?;
        let (warnings, has_enabled_any) = enable_types(db, &org, &former.auto_enable, &change)?;
        let mut fields = changed_fields(&json!(OrgView::from(former)), &json!(OrgView::from(org.clone())));
        fields.extend(has_enabled_any.then(|| "eventTypes".into()));
        audit.note_fields(db, org.key, "org.updated", &org.id, &fields)?;
        Ok((
            view_with_credentials(db, audit, org, &change)?,
            warnings.into_iter().chain(no_mail).chain(of_hooks).collect(),
        ))
    };
    let updated = app.audited(&manager.viewer.store(app), manager.actor, update).await?;
    if affects_publishing {
        app.node.wait_for_other_nodes().await;
    }
    Ok(updated)
}

/// The fields of an org that its own `manage` key may change, since that key may change its opt-ins and hooks too.
#[serde_with::apply(Option<Option<_>> => #[serde(default, deserialize_with = "nullable")])]
#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct OwnChange {
    pub auto_enable: Option<Option<Vec<Pattern>>>,
    pub api_version: Option<Option<String>>,
}

impl OwnChange {
    pub const FIELDS: [&str; 2] = ["autoEnable", "apiVersion"];
}

pub async fn update_own(app: &App, access: &Access<Manage>, change: OwnChange) -> Result<(OrgView, Vec<Warning>)> {
    let mut manager = OrgManager::from(access);
    manager.viewer.parent = None;
    let OwnChange { auto_enable, api_version } = change;
    update(app, manager, access.org().id.clone(), OrgChange { auto_enable, api_version, ..OrgChange::default() }).await
}

pub async fn delete(app: &App, manager: OrgManager, id: String) -> Result<()> {
    let change = OrgChange { status: Some(Some(OrgStatus::Deleted)), ..OrgChange::default() };
    update(app, manager, id, change).await.map(drop)
}

fn new_parent(db: &mut Db, manager: OrgManager, named: Option<&str>, max_suborgs: usize) -> Result<Option<Parent>> {
    let unknown = || Error::invalid("parent", "there is no such org to be the parent; create it first");
    let parent = match (manager.viewer.parent, named) {
        (Some(key), _) => db.org(key)?.ok_or_else(|| Error::not_found("org"))?,
        (None, Some(id)) if is_org_id(id) => db.org_by_id(id)?.ok_or_else(unknown)?,
        (None, Some(_)) => return Err(unknown()),
        (None, None) => return Ok(None),
    };
    if named.is_some_and(|named| named != parent.id) {
        return Err(Error::invalid("parent", "`parent` differs from the org in the path; leave it out"));
    }
    if !manager.is_admin && !parent.allow_suborgs {
        return Err(Code::Forbidden
            .with_message("this org may not create sub-orgs; the admin can set `allowSuborgs` on a top-level org")
            .in_console("this org may not create sub-orgs; the admin can allow that in a top-level org's settings"));
    }
    if parent.parent.is_some() {
        return Err(Error::invalid("parent", "sub-orgs are one level deep; create it under the top-level org"));
    }
    if db.has_suborgs_at_least(parent.key, max_suborgs)? {
        return Err(
            Code::LimitExceeded.with_message(format!("an org has at most {max_suborgs} sub-orgs (--max-suborgs)"))
        );
    }
    Ok(Some(Parent { key: parent.key, id: parent.id, status: parent.status, retention: parent.retention }))
}

fn apply_fields(db: &mut Db, manager: OrgManager, org: &mut Org, change: &mut OrgChange) -> Result<()> {
    patch(&mut org.name, change.name.take().map(Some), None);
    check_text("name", org.name.as_deref().unwrap_or_default(), 1024)?;

    if let Some(pin) = change.api_version.take() {
        versions::check_pin(db, org.api_version.as_deref(), pin.as_deref())?;
        org.api_version = pin;
    }

    patch(&mut org.metadata, change.metadata.take(), Metadata::default());
    if let Some(uid) = change.uid.take() {
        uid.iter().try_for_each(|uid| check_uid_is_free(db, org, uid))?;
        org.set_uid(uid);
    }
    if let Some(amend) = change.amendment.take() {
        amend(org);
    }
    org.note_change(now());

    patch(&mut org.allow_suborgs, change.allow_suborgs, false);
    if org.allow_suborgs && org.parent.is_some() {
        let code = if manager.is_admin { Code::InvalidValue } else { Code::Forbidden };
        return Err(code
            .with_message("sub-orgs are one level deep, so a sub-org cannot be allowed any")
            .at("allowSuborgs"));
    }

    // Sending the same status again makes it the admin's, unless the body is a whole org that was read and posted
    // back (it has `createdOn`).
    let is_explicit = |status: &OrgStatus| *status != org.status || change.created_on.is_none();
    if let Some(status) = change.status.map(|status| status.unwrap_or(OrgStatus::Active)).filter(is_explicit) {
        if status != org.status {
            manager.check_may_change_status(org)?;
        }
        org.status_by_admin = status != OrgStatus::Active && (manager.is_admin || org.status_by_admin);
        org.status = status;
    }

    patch(&mut org.alert_emails, change.alert_emails.take(), Vec::new());
    let mut seen = HashSet::new();
    org.alert_emails.retain(|email| seen.insert(email.as_str().to_lowercase()));
    if org.alert_emails.len() > MAX_ALERT_EMAILS {
        let message = format!("an org has at most {MAX_ALERT_EMAILS} addresses; use a mailing list");
        return Err(Code::LimitExceeded.with_message(message).at("alertEmails"));
    }

    patch(&mut org.auto_enable, change.auto_enable.take(), Vec::new());
    let mut seen = HashSet::new();
    org.auto_enable.retain(|pattern| seen.insert(pattern.as_str().to_owned()));
    if org.auto_enable.len() > MAX_AUTO_ENABLE_PATTERNS {
        let message =
            format!("an org has at most {MAX_AUTO_ENABLE_PATTERNS} patterns; use wider ones, such as order.*");
        return Err(Code::LimitExceeded.with_message(message).at("autoEnable"));
    }

    if let Some(seconds) = change.retention_seconds {
        org.retention = new_retention(manager, org, seconds)?;
    }

    let Some(mut domains) = change.domains.take().map(Option::unwrap_or_default) else { return Ok(()) };
    let mut seen = HashSet::new();
    domains.retain(|domain| seen.insert(domain.as_str().to_owned()));
    if let Some(parent) = manager.viewer.parent.filter(|_| !manager.is_admin) {
        let own = db.org(parent)?.map(|parent| parent.domains).unwrap_or_default();
        let may_give =
            |domain: &Domain| own.iter().any(|own| own.covers(domain.as_str())) || org.domains.contains(domain);
        if let Some(foreign) = domains.iter().find(|domain| !may_give(domain)) {
            let message =
                format!("{} is not within the parent's own domains; ask the admin to add it", foreign.as_str());
            return Err(Code::Forbidden.with_message(message).at("domains"));
        }
    }
    org.domains = domains;
    Ok(())
}

fn check_uid_is_free(db: &mut Db, org: &Org, uid: &str) -> Result<()> {
    if db.org_by_id_or_uid(uid)?.is_some_and(|other| other.key != org.key) {
        let message = format!("another application already has {uid} as its uid or id");
        return Err(Code::AlreadyExists.with_message(message).at("uid"));
    }
    Ok(())
}

fn new_retention(manager: OrgManager, org: &Org, seconds: Option<Decimal>) -> Result<Option<Duration>> {
    let Some(Decimal(seconds)) = seconds else { return Ok(None) };
    if org.parent.is_some() {
        let code = if manager.is_admin { Code::InvalidValue } else { Code::Forbidden };
        let message = "a sub-org's events live as long as its parent's, which the admin sets";
        return Err(code.with_message(message).at("retentionSeconds"));
    }
    let seconds = check_range("retentionSeconds", seconds, 1.0..=MAX_RETENTION_SECONDS)
        .map_err(|error| error.in_console("events are kept for at least a second, and at most 36,500 days"))?;
    Ok(Some(Duration::from_millis((seconds * 1000.0).round() as u64)))
}

/// Enables the types of `eventTypes` and `autoEnable`, and returns whether any was not enabled before.
fn enable_types(
    db: &mut Db,
    org: &Org,
    former_auto_enable: &[Pattern],
    change: &OrgChange,
) -> Result<(Vec<Warning>, bool)> {
    let patterns = change.event_types.as_deref().unwrap_or_default();
    if patterns.is_empty() && org.auto_enable == former_auto_enable {
        return Ok((Vec::new(), false));
    }
    let mut names = db.event_type_names()?;
    let unmatched =
        patterns.iter().filter(|pattern| !names.iter().any(|name| event_type::is_enabled_by(pattern, name)));
    let warning = |pattern: &Pattern| Warning {
        code: "no_matching_event_type",
        message: format!("{} matches no registered type, so it enabled nothing", quoted(pattern.as_str())),
    };
    let warnings = unmatched.map(warning).collect();
    let account = db.account(org.clone())?;
    let enables =
        |patterns: &[Pattern], name: &str| patterns.iter().any(|pattern| event_type::is_enabled_by(pattern, name));
    // A type that `autoEnable` matched before, and that is not enabled, was disabled by name. It stays so.
    let is_newly_matched = |name: &str| enables(&org.auto_enable, name) && !enables(former_auto_enable, name);
    names.retain(|name| !account.has_enabled(name) && (enables(patterns, name) || is_newly_matched(name)));
    db.enable_types(org.key, &names)?;
    Ok((warnings, !names.is_empty()))
}

fn view_with_credentials(db: &mut Db, audit: &mut Audit, org: Org, change: &OrgChange) -> Result<OrgView> {
    let mut api_credentials = None;
    if change.generate_api_credentials == Some(true) {
        let name = Some("API credentials".into());
        let (key, password) = keys::issue(db, audit, name, Some(&org), vec![Scope::Read, Scope::Manage], None, true)?;
        api_credentials = Some(ApiCredentials { username: key.id.to_string(), password });
    }
    Ok(OrgView { api_credentials, ..org.into() })
}
