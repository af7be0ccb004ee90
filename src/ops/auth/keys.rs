//! Issuing and revoking API keys.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    audit::Audit,
    staff::{ManageOrgs, Staff, ViewOrgs},
};
use crate::{
    clock::now,
    model::{
        error::{Code, Error, Result},
        event::search::Search,
        ids::PublicId,
        org::{
            Org, is_org_id,
            key::{Key, Scope, TokenHash, generate_token},
        },
        parse::input::check_text,
        time::Timestamp,
    },
    node::Node,
    ops::{
        App,
        paging::{Listed, Paging},
    },
    store::Db,
};

const KEYS_SEARCHED_AT_ONCE: usize = 1000;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct NewKey {
    name: Option<String>,
    /// Without it, the key spans all orgs.
    org: Option<String>,
    #[schema(min_items = 1)]
    scopes: Vec<Scope>,
    /// The key then ends as if it were revoked, with its sessions.
    expires_on: Option<Timestamp>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Key)]
pub struct KeyView {
    pub id: String,
    pub name: Option<String>,
    pub org: Option<String>,
    pub scopes: Vec<Scope>,
    pub created_on: Timestamp,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub expires_on: Option<Timestamp>,
    /// Shown once, on creation.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
}

impl From<Key> for KeyView {
    fn from(Key { id, name, org, scopes, created_on, expires_on, .. }: Key) -> Self {
        Self { id: id.to_string(), name, org: org.map(|(_, id)| id), scopes, created_on, expires_on, token: None }
    }
}

/// Stores a new key and returns it with its token.
pub(in crate::ops) fn issue(
    db: &mut Db,
    audit: &mut Audit,
    name: Option<String>,
    org: Option<&Org>,
    scopes: Vec<Scope>,
    expires_on: Option<Timestamp>,
    replaceable: bool,
) -> Result<(Key, String)> {
    let org = org.map(|org| (org.key, org.id.clone()));
    let key = Key { serial: db.next_key()?, id: PublicId::random(), name, org, scopes, created_on: now(), expires_on };
    let token = generate_token();
    let replaced = db.insert_key(&key, TokenHash::of(&token), replaceable)?;
    if let Some((org, _)) = key.org {
        replaced.into_iter().try_for_each(|former| audit.note(db, org, "key.deleted", former))?;
        audit.note(db, org, "key.created", key.id)?;
    } else {
        audit.note_in_trail(None, "key.created", key.id, &[]);
    }
    Ok((key, token))
}

pub async fn create(app: &App, staff: &Staff<ManageOrgs>, new: NewKey) -> Result<KeyView> {
    if !staff.caller.is_admin() && (new.org.is_none() || new.scopes.iter().any(|scope| scope.spans_orgs())) {
        let message = "the `orgs` scope makes only keys that belong to one org; any other needs the `admin` scope";
        return Err(Code::Forbidden.with_message(message));
    }
    check_text("name", new.name.as_deref().unwrap_or_default(), 1024)?;
    let mut scopes = Vec::new();
    for scope in new.scopes {
        scopes.extend(Some(scope).filter(|scope| !scopes.contains(scope)));
    }
    if scopes.is_empty() {
        return Err(Error::invalid("scopes", "a key needs a scope, such as publish, read or manage"));
    }
    if let Some(scope) = scopes.iter().find(|scope| new.org.is_some() && scope.spans_orgs()) {
        return Err(Error::invalid(
            "org",
            format!("`{scope}` covers the whole server, so a key with that scope belongs to no org"),
        ));
    }
    if new.expires_on.is_some_and(|end| end <= now()) {
        return Err(Error::invalid("expiresOn", "this time has passed; give a later one"));
    }
    let create = move |db: &mut Db, audit: &mut Audit| {
        let find = |id: String| {
            let found = if is_org_id(&id) { db.org_by_id(&id)? } else { None };
            found.ok_or_else(|| Error::invalid("org", "there is no such org; create it first"))
        };
        let org = new.org.map(find).transpose()?;
        let (key, token) = issue(db, audit, new.name, org.as_ref(), scopes, new.expires_on, false)?;
        Ok(KeyView { token: Some(token), ..key.into() })
    };
    app.audited(&app.node.store, staff.caller.actor, create).await
}

pub async fn list(node: &Node, staff: &Staff<ViewOrgs>, paging: Paging) -> Result<Listed<KeyView>> {
    search(node, staff, None, paging).await
}

/// With a text, only the keys that have it in their name, their id or their org's. The `orgs` scope shows only the keys
/// that belong to an org.
pub async fn search(
    node: &Node,
    staff: &Staff<ViewOrgs>,
    text: Option<&str>,
    paging: Paging,
) -> Result<Listed<KeyView>> {
    let sees_all = staff.caller.has(Scope::Inspect);
    let search = text.map(Search::new);
    let is_sought = |key: &Key| {
        let id = key.id.to_string();
        let mut texts = key.name.iter().chain(key.org.as_ref().map(|(_, org)| org)).chain([&id]);
        search.as_ref().is_none_or(|search| texts.any(|text| search.is_in_text(text)))
    };
    let at_once = if search.is_some() { KEYS_SEARCHED_AT_ONCE } else { paging.limit + 1 };
    let mut found = Vec::new();
    let mut position = Some(paging.after()?);
    while let Some(after) = position.filter(|_| found.len() <= paging.limit) {
        let read =
            move |db: &mut Db| if sees_all { db.keys(after, at_once) } else { db.keys_with_an_org(after, at_once) };
        let keys = node.store.read(read).await?;
        position = keys.last().filter(|_| keys.len() == at_once).map(|last| last.serial);
        found.extend(keys.into_iter().filter(is_sought));
    }
    Ok(paging.cut(found, |key| key.serial).map(KeyView::from))
}

pub async fn delete(app: &App, staff: &Staff<ManageOrgs>, id: &str) -> Result<()> {
    let id = id.parse().map_err(|_| Error::not_found("key"))?;
    let is_admin = staff.caller.is_admin();
    let delete = move |db: &mut Db, audit: &mut Audit| {
        let key = db.key_by_id(id)?.ok_or_else(|| Error::not_found("key"))?;
        match key.org {
            Some((org, _)) => audit.note(db, org, "key.deleted", id)?,
            None if is_admin => audit.note_in_trail(None, "key.deleted", id, &[]),
            None => return Err(Code::Forbidden.with_message("revoking a key without an org needs the `admin` scope")),
        }
        db.delete_key(&key)
    };
    app.audited(&app.node.store, staff.caller.actor, delete).await
}
