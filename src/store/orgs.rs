//! Orgs and their opt-ins.

use std::{
    collections::{BTreeSet, HashMap},
    time::Duration,
};

use diesel::{
    dsl::sql,
    prelude::*,
    sql_types::{Bool, Text},
};
use serde::{Deserialize, Serialize};

use crate::{
    model::{
        error::Result,
        event::{
            page::ListSize,
            pattern::{Pattern, any_matches},
            search::Search,
        },
        ids::{HookKey, LogKey, OrgKey},
        metadata::Metadata,
        org::{Account, Org, Parent},
        svix::SvixFields,
        time::Timestamp,
    },
    store::{
        Change, Db,
        bulk::{Upsert, ints, texts},
        events::read::text_length,
        from_json, from_text,
        schema::{api_keys, hooks, logs, opt_ins, org_versions, orgs, retired_ids},
        to_ascii_json, to_json,
    },
};

#[derive(Queryable, Selectable, Insertable, AsChangeset)]
#[diesel(table_name = orgs, treat_none_as_null = true, treat_none_as_default_value = false)]
struct OrgRow {
    id: i64,
    public_id: String,
    parent_id: Option<i64>,
    name: Option<String>,
    status: String,
    status_by_admin: bool,
    allow_suborgs: bool,
    domains: String,
    created_on: i64,
    retention_millis: Option<i64>,
    alert_emails: String,
    auto_enable: String,
    extras: Option<String>,
    uid: Option<String>,
}

/// The fields that few orgs have. They share a column, because diesel builds much more slowly for a table with more than
/// 16.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Extras {
    metadata: Metadata,
    svix: Option<SvixFields>,
    #[serde(rename = "apiVersion", skip_serializing_if = "Option::is_none")]
    api_version: Option<String>,
}

fn duration(millis: i64) -> Duration {
    Duration::from_millis(millis.unsigned_abs())
}

impl OrgRow {
    fn of(org: &Org) -> Result<Self> {
        Ok(Self {
            id: org.key.0,
            public_id: org.id.clone(),
            parent_id: org.parent.as_ref().map(|parent| parent.key.0),
            name: org.name.clone(),
            status: org.status.to_string(),
            status_by_admin: org.status_by_admin,
            allow_suborgs: org.allow_suborgs,
            domains: to_json(&org.domains)?,
            created_on: org.created_on.0,
            alert_emails: to_json(&org.alert_emails)?,
            auto_enable: to_json(&org.auto_enable)?,
            extras: Some(Extras {
                metadata: org.metadata.clone(),
                svix: org.svix.clone(),
                api_version: org.api_version.clone(),
            })
            .filter(|extras| !extras.metadata.is_empty() || extras.svix.is_some() || extras.api_version.is_some())
            .map(|extras| to_ascii_json(&extras))
            .transpose()?,
            uid: org.uid().map(Into::into),
            retention_millis: org.retention.map(|retention| retention.as_millis() as i64),
        })
    }

    fn into_org(self, parents: &HashMap<i64, Parent>) -> Result<Org> {
        let Extras { metadata, svix, api_version } =
            self.extras.as_deref().map(from_json).transpose()?.unwrap_or_default();
        Ok(Org {
            key: OrgKey(self.id),
            id: self.public_id,
            name: self.name,
            status: from_text(&self.status)?,
            status_by_admin: self.status_by_admin,
            parent: self.parent_id.and_then(|key| parents.get(&key)).cloned(),
            allow_suborgs: self.allow_suborgs,
            domains: from_json(&self.domains)?,
            alert_emails: from_json(&self.alert_emails)?,
            auto_enable: from_json(&self.auto_enable)?,
            metadata,
            svix,
            api_version,
            retention: self.retention_millis.map(duration),
            created_on: Timestamp(self.created_on),
        })
    }
}

/// Loads the orgs that are not deleted and meet a condition, in order of creation.
macro_rules! load_orgs {
    ($db:expr, $condition:expr, $limit:expr) => {{
        let query = orgs::table.filter(orgs::deleted_on.is_null()).filter($condition).order(orgs::id).limit($limit);
        let rows = run!($db, |conn| query.select(OrgRow::as_select()).load(conn))?;
        $db.with_parents(rows)
    }};
}

const ORGS_SEARCHED_AT_ONCE: i64 = 1000;
const OPT_INS_AT_ONCE: usize = 50_000;

#[derive(Queryable)]
struct OrgNames {
    key: i64,
    id: String,
    uid: Option<String>,
    name: Option<String>,
}

impl OrgNames {
    fn have(&self, search: &Search) -> bool {
        [Some(&self.id), self.uid.as_ref(), self.name.as_ref()]
            .into_iter()
            .flatten()
            .any(|text| search.is_in_text(text))
    }
}

struct OptIn;
impl Upsert for OptIn {
    const INTO: &'static str = "INSERT INTO opt_ins (org_id, event_type)";
    const ON_CONFLICT: &'static str = "ON CONFLICT DO NOTHING";
}

impl Db {
    fn with_parents(&mut self, rows: Vec<OrgRow>) -> Result<Vec<Org>> {
        let mut parents = HashMap::new();
        for key in rows.iter().filter_map(|row| row.parent_id).collect::<BTreeSet<_>>() {
            let query = orgs::table.find(key).select((orgs::public_id, orgs::status, orgs::retention_millis));
            let (id, status, retention): (String, String, Option<i64>) = run!(self, |conn| query.first(conn))?;
            let parent =
                Parent { key: OrgKey(key), id, status: from_text(&status)?, retention: retention.map(duration) };
            parents.insert(key, parent);
        }
        rows.into_iter().map(|row| row.into_org(&parents)).collect()
    }

    pub fn org(&mut self, key: OrgKey) -> Result<Option<Org>> {
        Ok(load_orgs!(self, orgs::id.eq(key.0), 1)?.pop())
    }

    pub fn org_by_id(&mut self, id: &str) -> Result<Option<Org>> {
        Ok(load_orgs!(self, orgs::public_id.eq(id), 1)?.pop())
    }

    /// Finds top-level orgs only. A customer chooses its sub-orgs' ids, and must not take an application's address.
    pub fn org_by_id_or_uid(&mut self, address: &str) -> Result<Option<Org>> {
        match self.org_by_id(address)?.filter(|org| org.parent.is_none()) {
            Some(org) => Ok(Some(org)),
            None => Ok(load_orgs!(self, orgs::uid.eq(address), 1)?.pop()),
        }
    }

    /// The top-level orgs whose ids follow `after`, byte by byte. That org need not exist.
    pub fn orgs_in_id_order(&mut self, after: Option<&str>, descending: bool, limit: usize) -> Result<Vec<Org>> {
        let id = sql::<Text>(if self.is_shared() { r#"public_id COLLATE "C""# } else { "public_id" });
        // On SQLite, `+ 0` keeps the planner off the index by parent, which would have it sort all orgs.
        let is_top_level = sql::<Bool>(if self.is_shared() { "parent_id IS NULL" } else { "parent_id + 0 IS NULL" });
        let rows = run!(self, |conn| {
            let all = orgs::table.filter(orgs::deleted_on.is_null()).filter(is_top_level).select(OrgRow::as_select());
            let query = match descending {
                true => all.filter(id.clone().lt(after.unwrap_or("~"))).order(id.desc()).into_boxed(),
                false => all.filter(id.clone().gt(after.unwrap_or_default())).order(id).into_boxed(),
            };
            query.limit(limit as i64).load(conn)
        })?;
        self.with_parents(rows)
    }

    pub fn org_ids(&mut self, keys: impl Iterator<Item = OrgKey>) -> Result<HashMap<OrgKey, String>> {
        let keys: Vec<i64> = keys.map(|key| key.0).collect();
        let query = orgs::table.filter(orgs::id.eq_any(keys)).select((orgs::id, orgs::public_id));
        Ok(self.load(query)?.into_iter().map(|(key, id)| (OrgKey(key), id)).collect())
    }

    /// The sub-orgs of `parent`, or all orgs.
    pub fn orgs(&mut self, parent: Option<OrgKey>, after: i64, limit: usize) -> Result<Vec<Org>> {
        match parent {
            Some(parent) => load_orgs!(self, orgs::parent_id.eq(parent.0).and(orgs::id.gt(after)), limit as i64),
            None => load_orgs!(self, orgs::id.gt(after), limit as i64),
        }
    }

    /// The orgs whose id, `uid` or name contains this text. They are matched here, since SQLite knows the case of
    /// ASCII letters only, and PostgreSQL that of its locale's.
    pub fn search_orgs(&mut self, parent: Option<OrgKey>, text: &str, after: i64, limit: usize) -> Result<Vec<Org>> {
        let search = Search::new(text);
        let mut found = Vec::new();
        let mut position = after;
        while found.len() < limit {
            let following =
                orgs::table.filter(orgs::deleted_on.is_null()).filter(orgs::id.gt(position)).order(orgs::id);
            let names =
                following.limit(ORGS_SEARCHED_AT_ONCE).select((orgs::id, orgs::public_id, orgs::uid, orgs::name));
            let rows: Vec<OrgNames> = match parent {
                Some(parent) => self.load(names.filter(orgs::parent_id.eq(parent.0))),
                None => self.load(names),
            }?;
            let Some(last) = rows.last() else { break };
            position = last.key;
            found.extend(rows.iter().filter(|row| row.have(&search)).map(|row| row.key));
        }
        found.truncate(limit);
        load_orgs!(self, orgs::id.eq_any(found), limit as i64)
    }

    /// How many of the orgs fit a page, which depends on the size of their domains, and whether more follow.
    pub fn orgs_that_fit(&mut self, parent: Option<OrgKey>, after: i64, size: ListSize) -> Result<(usize, bool)> {
        let following = orgs::table.filter(orgs::deleted_on.is_null()).filter(orgs::id.gt(after));
        let sizes = following.order(orgs::id).limit(size.items as i64 + 1).select(text_length(orgs::domains));
        Ok(size.fit(match parent {
            Some(parent) => self.load(sizes.filter(orgs::parent_id.eq(parent.0))),
            None => self.load(sizes),
        }?))
    }

    pub fn account(&mut self, org: Org) -> Result<Account> {
        let query = opt_ins::table.filter(opt_ins::org_id.eq(org.key.0)).select(opt_ins::event_type);
        let opt_ins: Vec<String> = self.load(query)?;
        Ok(Account { org, opt_ins: opt_ins.into_iter().collect() })
    }

    pub fn has_enabled(&mut self, org: OrgKey, name: &str) -> Result<bool> {
        Ok(run!(self, |conn| opt_ins::table.find((org.0, name)).count().get_result::<i64>(conn))? > 0)
    }

    pub fn has_suborgs_at_least(&mut self, parent: OrgKey, count: usize) -> Result<bool> {
        // The index alone gives a count that includes deleted orgs. That is fast, and usually settles the question.
        let all = orgs::table.filter(orgs::parent_id.eq(parent.0));
        let with_deleted: i64 = run!(self, |conn| all.count().get_result(conn))?;
        let deleted: i64 = run!(self, |conn| all.filter(orgs::deleted_on.is_not_null()).count().get_result(conn))?;
        Ok(with_deleted - deleted >= count as i64)
    }

    /// `Some` with its former parent, if a deleted org had this id.
    pub fn retired_id(&mut self, id: &str) -> Result<Option<Option<OrgKey>>> {
        let query = retired_ids::table.find(id).select(retired_ids::parent_id);
        let found: Option<Option<i64>> = self.first(query)?;
        Ok(found.map(|parent| parent.map(OrgKey)))
    }

    pub fn has_orgs(&mut self) -> Result<bool> {
        Ok(self.first::<i64, _>(orgs::table.select(orgs::id))?.is_some())
    }

    pub fn insert_org(&mut self, org: &Org) -> Result<()> {
        let row = OrgRow::of(org)?;
        self.apply(diesel::insert_into(orgs::table).values(&row))?;
        self.apply(diesel::delete(retired_ids::table.find(&org.id)))?;
        self.insert_pin(org)?;
        if org.parent.is_none() {
            let log = (logs::id.eq(org.key.0), logs::head.eq(self.id_floor()?));
            self.apply(diesel::insert_into(logs::table).values(log))?;
        }
        self.announce(Change::Org(org.key))
    }

    fn insert_pin(&mut self, org: &Org) -> Result<()> {
        let Some(name) = &org.api_version else { return Ok(()) };
        let row = (org_versions::org_id.eq(org.key.0), org_versions::api_version.eq(name));
        self.apply(diesel::insert_into(org_versions::table).values(row))
    }

    /// Call it before an org is changed: an audit event may follow in this transaction, and logs are locked before orgs.
    pub(super) fn lock_log(&mut self, log: LogKey) -> Result<()> {
        let _: Vec<i64> = load_locked!(self, logs::table.find(log.0).select(logs::id))?;
        Ok(())
    }

    /// The org's status and retention also apply to its sub-orgs.
    pub fn update_org(&mut self, org: &Org, binds_suborgs: bool) -> Result<()> {
        let row = OrgRow::of(org)?;
        self.lock_log(org.log())?;
        self.apply(diesel::update(orgs::table.find(org.key.0)).set(&row))?;
        self.apply(diesel::delete(org_versions::table.find(org.key.0)))?;
        self.insert_pin(org)?;
        self.announce(if binds_suborgs { Change::OrgStatus(org.key) } else { Change::Org(org.key) })
    }

    /// Removes the org and its sub-orgs from the API, with their keys and hooks. The purge removes their events.
    pub fn delete_org(&mut self, org: &Org, now: Timestamp) -> Result<()> {
        let log = org.log();
        let parent = org.parent.as_ref();
        let org = org.key;
        let family =
            orgs::table.filter(orgs::id.eq(org.0).or(orgs::parent_id.eq(org.0))).filter(orgs::deleted_on.is_null());
        let members = family.select(orgs::id);
        let owned = hooks::table.filter(hooks::org_id.eq_any(members)).order(hooks::id).select(hooks::id);
        let owned: Vec<i64> = self.load(owned)?;
        self.remove_hooks(&owned)?;
        self.lock_log(log)?;
        self.apply(diesel::delete(api_keys::table.filter(api_keys::org_id.eq_any(members.nullable()))))?;
        self.apply(diesel::delete(opt_ins::table.filter(opt_ins::org_id.eq_any(members))))?;
        self.apply(diesel::delete(org_versions::table.filter(org_versions::org_id.eq_any(members))))?;
        self.apply(diesel::insert_into(retired_ids::table).values(family.select((orgs::public_id, orgs::parent_id))))?;
        self.apply(diesel::update(family).set(orgs::deleted_on.eq(now.0)))?;
        self.announce(Change::OrgStatus(org))?;
        // The workers of the parent's hooks may have the sub-org's events queued.
        let Some(parent) = parent else { return Ok(()) };
        let of_parent =
            hooks::table.filter(hooks::org_id.eq(parent.key.0)).filter(hooks::include_suborgs).select(hooks::id);
        let of_parent: Vec<i64> = self.load(of_parent)?;
        of_parent.into_iter().try_for_each(|hook| self.announce(Change::Hook(HookKey(hook))))
    }

    /// How many of the types that the org has enabled are not registered. The built-in ones count too.
    pub fn count_opt_ins_without_type(&mut self, org: OrgKey) -> Result<usize> {
        let has_no_type = sql::<Bool>("event_type NOT IN (SELECT name FROM event_types)");
        let query = opt_ins::table.filter(opt_ins::org_id.eq(org.0)).filter(has_no_type);
        Ok(run!(self, |conn| query.count().get_result::<i64>(conn))? as usize)
    }

    pub fn enable_types(&mut self, org: OrgKey, names: &[String]) -> Result<()> {
        self.upsert(OptIn, names, |names| [ints(names, |_| org.0), texts(names, String::as_str)])?;
        self.announce(Change::Org(org))
    }

    /// Enables new types for the orgs whose `autoEnable` matches them. Saving a type announces the change.
    pub fn auto_enable_types(&mut self, names: &[&str]) -> Result<()> {
        let candidates = orgs::table.filter(orgs::deleted_on.is_null()).filter(orgs::auto_enable.ne("[]"));
        let mut after = 0;
        loop {
            let page = candidates.filter(orgs::id.gt(after)).order(orgs::id).limit(ORGS_SEARCHED_AT_ONCE);
            let rows: Vec<(i64, String)> = self.load(page.select((orgs::id, orgs::auto_enable)))?;
            let Some(&(last, _)) = rows.last() else { return Ok(()) };
            after = last;
            let mut matching = Vec::new();
            for (org, patterns) in rows {
                let patterns: Vec<Pattern> = from_json(&patterns)?;
                matching.extend(names.iter().filter(|name| any_matches(&patterns, name)).map(|name| (org, *name)));
            }
            for rows in matching.chunks(OPT_INS_AT_ONCE) {
                self.upsert(OptIn, rows, |rows| [ints(rows, |(org, _)| *org), texts(rows, |(_, name)| *name)])?;
            }
        }
    }

    pub fn disable_type(&mut self, org: OrgKey, name: &str) -> Result<()> {
        self.apply(diesel::delete(opt_ins::table.find((org.0, name))))?;
        self.announce(Change::Org(org))
    }
}
