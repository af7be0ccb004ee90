//! The registered event types.

use diesel::prelude::*;
use serde::{Deserialize, Serialize};

use crate::{
    model::{
        error::Result,
        event::{
            event_type::{self, EventType},
            version::{AddedOn, Version},
        },
        ids::OrgKey,
    },
    store::{
        Change, Db, from_json,
        schema::{catalog_counter, event_types, opt_ins},
        to_ascii_json, to_json,
    },
};

const ORGS_PER_QUERY: usize = 1000;

#[derive(Queryable, Insertable, AsChangeset)]
#[diesel(table_name = event_types, primary_key(name), treat_none_as_null = true, treat_none_as_default_value = false)]
struct TypeRow {
    name: String,
    description: Option<String>,
    api_version: Option<String>,
    json_schema: Option<String>,
    example: Option<String>,
    svix: Option<String>,
    versions: Option<String>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct StoredVersions {
    older: Vec<Version>,
    added_on: AddedOn,
}

impl TypeRow {
    fn into_type(self) -> Result<EventType> {
        let versions: StoredVersions = self.versions.as_deref().map(from_json).transpose()?.unwrap_or_default();
        Ok(EventType {
            name: self.name,
            description: self.description,
            api_version: self.api_version,
            schema: self.json_schema.as_deref().map(from_json).transpose()?,
            example: self.example.as_deref().map(from_json).transpose()?,
            versions: versions.older,
            added_on: versions.added_on,
            built_in: false,
            svix: self.svix.as_deref().map(from_json).transpose()?,
        })
    }
}

impl Db {
    /// All types, including the built-in ones, in no particular order.
    pub fn event_types(&mut self) -> Result<Vec<EventType>> {
        let rows: Vec<TypeRow> = self.load(event_types::table)?;
        rows.into_iter().map(TypeRow::into_type).chain(event_type::built_in().map(Ok)).collect()
    }

    pub(super) fn versioned_types(&mut self) -> Result<Vec<EventType>> {
        let rows: Vec<TypeRow> = self.load(event_types::table.filter(event_types::versions.is_not_null()))?;
        rows.into_iter().map(TypeRow::into_type).collect()
    }

    pub fn event_type_names(&mut self) -> Result<Vec<String>> {
        let names: Vec<String> = self.load(event_types::table.select(event_types::name))?;
        Ok(names.into_iter().chain(event_type::built_in().map(|built_in| built_in.name)).collect())
    }

    pub fn event_type(&mut self, name: &str) -> Result<Option<EventType>> {
        let row: Option<TypeRow> = self.first(event_types::table.find(name))?;
        let built_in = || event_type::built_in().find(|built_in| built_in.name == name);
        Ok(row.map(TypeRow::into_type).transpose()?.or_else(built_in))
    }

    pub fn save_event_type(&mut self, event_type: &EventType) -> Result<()> {
        let has_versions = !event_type.versions.is_empty();
        let versions = StoredVersions { older: event_type.versions.clone(), added_on: event_type.added_on.clone() };
        let row = TypeRow {
            name: event_type.name.clone(),
            description: event_type.description.clone(),
            api_version: event_type.api_version.clone(),
            json_schema: event_type.schema.as_ref().map(ToString::to_string),
            example: event_type.example.as_ref().map(ToString::to_string),
            svix: event_type.svix.as_ref().map(to_ascii_json).transpose()?,
            versions: has_versions.then(|| to_json(&versions)).transpose()?,
        };
        let insert = diesel::insert_into(event_types::table).values(&row);
        self.apply(insert.on_conflict(event_types::name).do_update().set(&row))?;
        self.announce_types(has_versions)
    }

    /// The revision stays 0 until a type has versions, which spares every read a look at the conversions.
    fn announce_types(&mut self, has_versions: bool) -> Result<()> {
        self.announce(Change::EventTypes)?;
        let counter = catalog_counter::table.filter(catalog_counter::versions_revision.ge(i64::from(!has_versions)));
        self.apply(diesel::update(counter).set(catalog_counter::versions_revision.eq(catalog_counter::last)))
    }

    /// Which of these types are enabled for which orgs, among the orgs that have also enabled `other`.
    pub fn opt_ins_beside(&mut self, other: &str, names: &[&str]) -> Result<Vec<(OrgKey, String)>> {
        let orgs: Vec<i64> = self.load(opt_ins::table.filter(opt_ins::event_type.eq(other)).select(opt_ins::org_id))?;
        let mut found: Vec<(i64, String)> = Vec::new();
        for orgs in orgs.chunks(ORGS_PER_QUERY) {
            let query = opt_ins::table.filter(opt_ins::org_id.eq_any(orgs)).filter(opt_ins::event_type.eq_any(names));
            found.extend(self.load::<(i64, String), _>(query.select((opt_ins::org_id, opt_ins::event_type)))?);
        }
        Ok(found.into_iter().map(|(org, name)| (OrgKey(org), name)).collect())
    }

    /// The opt-ins stay, or registering the type again would have its events skipped.
    pub fn delete_event_type(&mut self, name: &str) -> Result<()> {
        self.apply(diesel::delete(event_types::table.find(name)))?;
        self.announce_types(false)
    }
}
