//! API keys.

use diesel::prelude::*;

use crate::{
    model::{
        error::Result,
        ids::{OrgKey, PublicId},
        org::key::{Key, TokenHash},
        time::Timestamp,
    },
    store::{
        Change, Db, from_json, from_text,
        schema::{api_keys, orgs},
        to_json,
    },
};

#[derive(Queryable, Selectable, Insertable)]
#[diesel(table_name = api_keys, treat_none_as_default_value = false)]
struct KeyRow {
    id: i64,
    public_id: String,
    name: Option<String>,
    org_id: Option<i64>,
    scopes: String,
    created_on: i64,
    expires_on: Option<i64>,
}

fn key((row, org_id): (KeyRow, Option<String>)) -> Result<Key> {
    Ok(Key {
        serial: row.id,
        id: from_text(&row.public_id)?,
        name: row.name,
        org: row.org_id.map(|org| (OrgKey(org), org_id.unwrap_or_default())),
        scopes: from_json(&row.scopes)?,
        created_on: Timestamp(row.created_on),
        expires_on: row.expires_on.map(Timestamp),
    })
}

macro_rules! load_keys {
    ($db:expr, $condition:expr, $limit:expr) => {{
        let query = api_keys::table
            .left_join(orgs::table.on(api_keys::org_id.eq(orgs::id.nullable())))
            .filter($condition)
            .order(api_keys::id)
            .limit($limit);
        let rows = run!($db, |conn| query.select((KeyRow::as_select(), orgs::public_id.nullable())).load(conn))?;
        rows.into_iter().map(key).collect::<Result<Vec<Key>>>()
    }};
}

impl Db {
    pub fn keys(&mut self, after: i64, limit: usize) -> Result<Vec<Key>> {
        load_keys!(self, api_keys::id.gt(after), limit as i64)
    }

    pub fn keys_with_an_org(&mut self, after: i64, limit: usize) -> Result<Vec<Key>> {
        load_keys!(self, api_keys::id.gt(after).and(api_keys::org_id.is_not_null()), limit as i64)
    }

    pub fn key_by_id(&mut self, id: PublicId) -> Result<Option<Key>> {
        Ok(load_keys!(self, api_keys::public_id.eq(id.to_string()), 1)?.pop())
    }

    pub fn key_by_token(&mut self, token: TokenHash) -> Result<Option<Key>> {
        Ok(load_keys!(self, api_keys::token_hash.eq(&token.0[..]), 1)?.pop())
    }

    /// A `replaceable` key takes the place of the org's last such key, whose id is returned.
    pub fn insert_key(&mut self, key: &Key, token: TokenHash, replaceable: bool) -> Result<Option<String>> {
        let row = KeyRow {
            id: key.serial,
            public_id: key.id.to_string(),
            name: key.name.clone(),
            org_id: key.org.as_ref().map(|(org, _)| org.0),
            scopes: to_json(&key.scopes)?,
            created_on: key.created_on.0,
            expires_on: key.expires_on.map(|time| time.0),
        };
        let former = api_keys::table.filter(api_keys::org_id.eq(row.org_id)).filter(api_keys::replaceable);
        let mut replaced = None;
        if replaceable {
            replaced = self.load(diesel::delete(former).returning(api_keys::public_id))?.pop();
        }
        if replaced.is_some() {
            self.announce(Change::Keys)?;
        }
        let values = (&row, api_keys::token_hash.eq(&token.0[..]), api_keys::replaceable.eq(replaceable));
        self.apply(diesel::insert_into(api_keys::table).values(values))?;
        Ok(replaced)
    }

    pub fn delete_key(&mut self, key: &Key) -> Result<()> {
        self.apply(diesel::delete(api_keys::table.find(key.serial)))?;
        self.announce(Change::Keys)
    }
}
