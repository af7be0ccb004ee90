//! Issuing and revoking API keys.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{access::Admin, audit::Audit};
use crate::{
    clock::now,
    model::{
        error::{Error, Result},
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

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewKey {
    name: Option<String>,
    /// Without it, the key spans all orgs.
    org: Option<String>,
    #[schema(min_items = 1)]
    scopes: Vec<Scope>,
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
    /// Shown once, on creation.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
}

impl From<Key> for KeyView {
    fn from(Key { id, name, org, scopes, created_on, .. }: Key) -> Self {
        Self { id: id.to_string(), name, org: org.map(|(_, id)| id), scopes, created_on, token: None }
    }
}

/// Stores a new key and returns it with its token.
pub(in crate::ops) fn issue(
    db: &mut Db,
    audit: &mut Audit,
    name: Option<String>,
    org: Option<&Org>,
    scopes: Vec<Scope>,
    replaceable: bool,
) -> Result<(Key, String)> {
    let org = org.map(|org| (org.key, org.id.clone()));
    let key = Key { serial: db.next_key()?, id: PublicId::random(), name, org, scopes, created_on: now() };
    let token = generate_token();
    let replaced = db.insert_key(&key, TokenHash::of(&token), replaceable)?;
    if let Some((org, _)) = key.org {
        replaced.into_iter().try_for_each(|former| audit.note(db, org, "key.deleted", former))?;
        audit.note(db, org, "key.created", key.id)?;
    }
    Ok((key, token))
}

pub async fn create(app: &App, _: &Admin, new: NewKey) -> Result<KeyView> {
    check_text("name", new.name.as_deref().unwrap_or_default(), 1024)?;
    let mut scopes = Vec::new();
    for scope in new.scopes {
        scopes.extend(Some(scope).filter(|scope| !scopes.contains(scope)));
    }
    if scopes.is_empty() {
        return Err(Error::invalid("scopes", "a key needs a scope: publish, read, manage, metrics or erase"));
    }
    if new.org.is_some() && scopes.contains(&Scope::Metrics) {
        return Err(Error::invalid("org", "metrics cover the whole server, so a key with that scope takes no `org`"));
    }
    let create = move |db: &mut Db, audit: &mut Audit| {
        let find = |id: String| {
            let found = if is_org_id(&id) { db.org_by_id(&id)? } else { None };
            found.ok_or_else(|| Error::invalid("org", "there is no such org; create it first"))
        };
        let org = new.org.map(find).transpose()?;
        let (key, token) = issue(db, audit, new.name, org.as_ref(), scopes, false)?;
        Ok(KeyView { token: Some(token), ..key.into() })
    };
    app.audited(&app.node.store, None, create).await
}

pub async fn list(node: &Node, _: &Admin, paging: Paging) -> Result<Listed<KeyView>> {
    let after = paging.after()?;
    let limit = paging.limit + 1;
    let keys = node.store.read(move |db| db.keys(after, limit)).await?;
    Ok(paging.cut(keys, |key| key.serial).map(KeyView::from))
}

pub async fn delete(app: &App, _: &Admin, id: &str) -> Result<()> {
    let id = id.parse().map_err(|_| Error::not_found("key"))?;
    let delete = move |db: &mut Db, audit: &mut Audit| {
        let org = db.delete_key(id)?.ok_or_else(|| Error::not_found("key"))?;
        org.map_or(Ok(()), |org| audit.note(db, org, "key.deleted", id))
    };
    app.audited(&app.node.store, None, delete).await
}
