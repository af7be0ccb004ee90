//! Hooks and their states.

use std::{collections::HashMap, ops::RangeInclusive};

use diesel::{
    dsl::{SqlTypeOf, exists, min, sql},
    prelude::*,
    sql_types::{BigInt, Bool},
    sqlite::Sqlite,
};

use crate::{
    model::{
        error::{Error, Result},
        event::page::{Feed, ListSize},
        hook::{Hook, HookState, HookStatus, HookType, Settings, StoredHook, selection::SelectionHistory},
        ids::{EventId, HookKey, LogKey, NodeKey, OrgKey, PublicId},
        time::Timestamp,
    },
    store::{
        Change, Db,
        bulk::{Lookup, Upsert, ints},
        db::KEYS_PER_STATEMENT,
        events::read::{octet_length, text_length},
        from_json, from_text,
        schema::{deliveries, hook_states, hooks, replay_skips, replays, resends},
        to_ascii_json, to_json,
    },
    vault::UrlCipher,
};

/// Selects hooks that are failed or paused, or whose last attempt failed. A string inside the JSON cannot match,
/// because its closing quote would follow a backslash.
pub(in crate::store) const UNHEALTHY: &str = r#"(hook_states.status = 'failed' OR hook_states.health LIKE '%"failingSince":%'
    OR hook_states.health LIKE '%"pausedUntil":%')"#;

/// The order keeps the planner on `deliveries_by_entity`.
pub(in crate::store) const HAS_LINES: &str = "(SELECT entity FROM deliveries WHERE deliveries.hook_id = hooks.id AND deliveries.status = 1 \
    AND entity > 0 ORDER BY entity, event_id LIMIT 1) IS NOT NULL";

const HOOKS_REWRITTEN_AT_ONCE: i64 = 200;

#[derive(Clone, Copy, serde::Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub struct HookFilter {
    /// Only those with this status.
    pub status: Option<HookStatus>,
    /// Only those that are failed, paused, or whose last attempt failed; or only the others.
    #[serde(default, rename = "unhealthy", deserialize_with = "crate::model::parse::query::flag")]
    pub is_unhealthy: Option<bool>,
}

#[derive(Queryable, Insertable, AsChangeset)]
#[diesel(table_name = hooks, treat_none_as_null = true, treat_none_as_default_value = false)]
struct HookRow {
    id: i64,
    public_id: String,
    org_id: i64,
    log_id: i64,
    hook_type: String,
    /// Also set while events wait that an earlier selection takes from sub-orgs.
    include_suborgs: bool,
    start_after: EventId,
    settings: String,
    credentials: Vec<u8>,
    created_on: i64,
    uid: Option<String>,
    earlier_selections: String,
    api_version: Option<String>,
}

impl HookRow {
    fn of(hook: &Hook, urls: &UrlCipher) -> Result<Self> {
        let destination = hook.settings.destination.as_deref().map(|url| urls.encrypt(url)).transpose()?;
        let history = &hook.earlier_selections;
        Ok(Self {
            id: hook.key.0,
            public_id: hook.id.to_string(),
            org_id: hook.org.0,
            log_id: hook.log.0,
            hook_type: hook.hook_type.to_string(),
            include_suborgs: hook.may_take_suborgs(),
            start_after: hook.start_after,
            settings: to_json(&Settings { destination, ..hook.settings.clone() })?,
            credentials: hook.encrypted_credentials.clone(),
            created_on: hook.created_on.0,
            uid: hook.settings.uid().map(Into::into),
            earlier_selections: if history.is_empty() { String::new() } else { to_json(history)? },
            api_version: hook.settings.pin().map(Into::into),
        })
    }
}

#[derive(Queryable, Selectable, Insertable, AsChangeset)]
#[diesel(table_name = hook_states, primary_key(hook_id), treat_none_as_null = true, treat_none_as_default_value = false)]
struct StateRow {
    hook_id: i64,
    status: String,
    revision: i64,
    position: EventId,
    acked_through: EventId,
    health: String,
    expired_count: i64,
    expired_through: EventId,
    counted_through: EventId,
    owner: Option<i64>,
}

impl StateRow {
    fn of(hook: HookKey, state: &HookState) -> Result<Self> {
        Ok(Self {
            hook_id: hook.0,
            status: state.status.to_string(),
            revision: state.revision,
            position: state.position,
            acked_through: state.acked_through,
            health: to_ascii_json(&state.health)?,
            expired_count: state.expired_count,
            expired_through: state.expired_through,
            counted_through: state.counted_through,
            owner: state.owner.map(|node| node.0),
        })
    }

    fn into_state(self) -> Result<HookState> {
        Ok(HookState {
            status: from_text(&self.status)?,
            revision: self.revision,
            position: self.position,
            acked_through: self.acked_through,
            health: from_json(&self.health)?,
            expired_count: self.expired_count,
            expired_through: self.expired_through,
            counted_through: self.counted_through,
            owner: self.owner.map(NodeKey),
        })
    }
}

fn hook((row, state): (HookRow, StateRow), urls: &UrlCipher) -> Result<Hook> {
    let mut settings: Settings = from_json(&row.settings)?;
    settings.destination = settings.destination.map(|stored| urls.decrypt(stored)).transpose()?;
    let missed = settings.svix.as_mut().map(|svix| std::mem::take(&mut svix.missed)).unwrap_or_default();
    let earlier_selections = match row.earlier_selections.as_str() {
        "" => SelectionHistory::of_missed_ranges(&missed),
        stored => from_json(stored)?,
    };
    Ok(Hook {
        key: HookKey(row.id),
        id: from_text(&row.public_id)?,
        org: OrgKey(row.org_id),
        log: LogKey(row.log_id),
        hook_type: from_text(&row.hook_type)?,
        start_after: row.start_after,
        created_on: Timestamp(row.created_on),
        settings,
        earlier_selections,
        encrypted_credentials: row.credentials,
        state: state.into_state()?,
    })
}

macro_rules! stored_size {
    () => {
        text_length(hooks::settings) + text_length(hooks::earlier_selections) + octet_length(hooks::credentials)
    };
}

macro_rules! load_hooks {
    ($db:expr, $condition:expr, $limit:expr) => {{
        let query = hooks::table.inner_join(hook_states::table).filter($condition).order(hooks::id).limit($limit);
        run!($db, |conn| query.select((hooks::all_columns, StateRow::as_select())).load(conn))?
            .into_iter()
            .map(|rows| hook(rows, &$db.urls))
            .collect::<Result<Vec<Hook>>>()
    }};
}

/// What a node needs to know about an enabled hook while it is idle.
#[derive(Clone, Copy, Debug)]
pub struct EnabledHook {
    pub key: HookKey,
    pub org: OrgKey,
    pub feed: Feed,
    pub position: EventId,
    /// When the hook has work even without a new event.
    pub due_on: Option<Timestamp>,
}

struct MarkDeleted;
impl Upsert for MarkDeleted {
    const INTO: &'static str = "INSERT INTO deleted_hooks (hook_id)";
}

/// Finds a `HookRow`, a `StateRow` and the other fields of `StoredHook`. An org that no longer exists counts as suspended.
struct FindStoredHooks;
impl Lookup for FindStoredHooks {
    const WANTED: &'static str = "hook, max_bytes";
    const SELECT: &'static str = "SELECT \
        id, public_id, org_id, log_id, hook_type, include_suborgs, start_after, settings, credentials, created_on, uid, \
        earlier_selections, api_version, hook_id, status, revision, position, acked_through, health, expired_count, expired_through, counted_through, owner, \
        (SELECT orgs.status FROM orgs WHERE orgs.id = org_id AND deleted_on IS NULL AND orgs.status <> 'suspended') IS NULL \
            OR (SELECT orgs.status FROM orgs WHERE orgs.id = log_id AND orgs.status = 'suspended') IS NOT NULL, \
        (SELECT coalesce(max(event_id), 0) FROM deliveries WHERE deliveries.hook_id = hook), \
        coalesce((SELECT min(next_attempt_on) FROM deliveries WHERE deliveries.hook_id = hook AND next_attempt_on IS NOT NULL), \
            (SELECT min(resends.id) FROM resends WHERE resends.hook_id = hook), \
            (SELECT min(replays.id) FROM replays WHERE replays.hook_id = hook)) IS NOT NULL \
        FROM wanted JOIN hooks ON id = hook JOIN hook_states ON hook_id = hook \
        WHERE octet_length(settings) + octet_length(earlier_selections) + octet_length(credentials) <= max_bytes";
    type Columns = (hooks::SqlType, SqlTypeOf<<StateRow as Selectable<Sqlite>>::SelectExpression>, Bool, BigInt, Bool);
}

impl Db {
    /// Loads those hooks whose stored settings and secrets take at most `max_bytes`. A hook that cannot be read does
    /// not fail the others.
    pub fn stored_hooks(&mut self, keys: &[HookKey], max_bytes: i32) -> Result<HashMap<HookKey, Result<StoredHook>>> {
        let rows: Vec<(HookRow, StateRow, bool, EventId, bool)> = self
            .look_up(FindStoredHooks, keys, |keys| [ints(keys, |key| key.0), ints(keys, |_| i64::from(max_bytes))])?;
        let stored = |(row, state, is_suspended, last_row, has_retries_or_requests): (HookRow, _, _, _, _)| {
            let key = HookKey(row.id);
            let hook = hook((row, state), &self.urls);
            (key, hook.map(|hook| StoredHook { hook, is_suspended, last_row, has_retries_or_requests }))
        };
        Ok(rows.into_iter().map(stored).collect())
    }

    pub fn hook(&mut self, key: HookKey) -> Result<Option<Hook>> {
        Ok(load_hooks!(self, hooks::id.eq(key.0), 1)?.pop())
    }

    pub fn hook_of(&mut self, org: OrgKey, id: PublicId) -> Result<Hook> {
        self.hook_if_any(org, id)?.ok_or_else(|| Error::not_found("hook"))
    }

    pub fn hook_if_any(&mut self, org: OrgKey, id: PublicId) -> Result<Option<Hook>> {
        let id = id.to_string();
        Ok(load_hooks!(self, hooks::public_id.eq(&id), 1)?.pop().filter(|hook| hook.org == org))
    }

    pub fn hook_by_uid(&mut self, org: OrgKey, uid: &str) -> Result<Option<Hook>> {
        Ok(load_hooks!(self, hooks::org_id.eq(org.0).and(hooks::uid.eq(uid)), 1)?.pop())
    }

    /// Whether any org's hook has this id.
    pub fn has_hook(&mut self, id: PublicId) -> Result<bool> {
        let query = hooks::table.filter(hooks::public_id.eq(id.to_string())).select(hooks::id);
        Ok(self.first::<i64, _>(query)?.is_some())
    }

    /// The org's hooks of the type `webhook`, each with its id and its time of creation.
    pub fn webhook_ids(&mut self, org: OrgKey) -> Result<Vec<(HookKey, PublicId, Timestamp)>> {
        let query = hooks::table
            .filter(hooks::org_id.eq(org.0))
            .filter(hooks::hook_type.eq(HookType::Webhook.to_string()))
            .select((hooks::id, hooks::public_id, hooks::created_on));
        let rows: Vec<(i64, String, i64)> = self.load(query)?;
        rows.into_iter()
            .map(|(key, id, created_on)| Ok((HookKey(key), from_text(&id)?, Timestamp(created_on))))
            .collect()
    }

    /// The hook, with its state locked until the transaction ends.
    pub fn lock_hook(&mut self, org: OrgKey, id: PublicId) -> Result<Hook> {
        let hook = self.hook_of(org, id)?;
        let state = self.lock_states(&[hook.key])?.remove(&hook.key).ok_or_else(|| Error::not_found("hook"))?;
        Ok(Hook { state, ..hook })
    }

    /// A page of these orgs' hooks after a key, limited by their stored size, and whether more follow.
    pub fn hooks(&mut self, orgs: &[OrgKey], after: i64, size: ListSize) -> Result<(Vec<Hook>, bool)> {
        let following = hooks::org_id.eq_any(orgs.iter().map(|org| org.0)).and(hooks::id.gt(after));
        let sizes = hooks::table.filter(following.clone()).order(hooks::id).limit(size.items as i64 + 1);
        let sizes = sizes.select(stored_size!());
        let (count, has_more) = size.fit(self.load(sizes)?);
        Ok((load_hooks!(self, following, count as i64)?, has_more))
    }

    /// Like `hooks`, for all orgs.
    pub fn all_hooks(&mut self, filter: HookFilter, after: i64, size: ListSize) -> Result<(Vec<Hook>, bool)> {
        let found: Vec<(i64, i32)> = run!(self, |conn| {
            let sizes = (hooks::id, stored_size!());
            let mut query = hooks::table.inner_join(hook_states::table).select(sizes).into_boxed();
            if let Some(status) = filter.status {
                query = query.filter(hook_states::status.eq(status.to_string()));
            }
            if let Some(is_unhealthy) = filter.is_unhealthy {
                query = query.filter(sql::<Bool>(UNHEALTHY).eq(is_unhealthy));
            }
            query.filter(hooks::id.gt(after)).order(hooks::id).limit(size.items as i64 + 1).load(conn)
        })?;
        let (count, has_more) = size.fit(found.iter().map(|(_, size)| *size).collect());
        Ok((load_hooks!(self, hooks::id.eq_any(found[..count].iter().map(|(key, _)| *key)), count as i64)?, has_more))
    }

    /// How many hooks a top-level org and its sub-orgs have.
    pub fn count_hooks(&mut self, log: LogKey) -> Result<usize> {
        let count: i64 = run!(self, |conn| hooks::table.filter(hooks::log_id.eq(log.0)).count().get_result(conn))?;
        Ok(count as usize)
    }

    pub fn hook_ids(&mut self, org: OrgKey) -> Result<Vec<(HookKey, PublicId)>> {
        let query = hooks::table.filter(hooks::org_id.eq(org.0)).order(hooks::id).select((hooks::id, hooks::public_id));
        let rows: Vec<(i64, String)> = self.load(query)?;
        rows.into_iter().map(|(key, id)| Ok((HookKey(key), from_text(&id)?))).collect()
    }

    pub(in crate::store) fn lock_states(&mut self, keys: &[HookKey]) -> Result<HashMap<HookKey, HookState>> {
        let rows: Vec<StateRow> = lock_state_rows!(self, keys, StateRow::as_select());
        rows.into_iter().map(|row| Ok((HookKey(row.hook_id), row.into_state()?))).collect()
    }

    /// The state must be locked.
    pub(in crate::store) fn save_state(&mut self, hook: HookKey, state: &HookState) -> Result<()> {
        let row = StateRow::of(hook, state)?;
        self.apply(diesel::update(hook_states::table.find(hook.0)).set(&row))
    }

    pub fn insert_hook(&mut self, hook: &Hook) -> Result<()> {
        let row = HookRow::of(hook, &self.urls)?;
        let state = StateRow::of(hook.key, &hook.state)?;
        self.apply(diesel::insert_into(hooks::table).values(&row))?;
        self.apply(diesel::insert_into(hook_states::table).values(&state))?;
        self.announce(Change::Hook(hook.key))
    }

    fn save_hook(&mut self, hook: &Hook) -> Result<()> {
        let row = HookRow::of(hook, &self.urls)?;
        self.apply(diesel::update(hooks::table.find(hook.key.0)).set(&row))?;
        self.save_state(hook.key, &hook.state)
    }

    /// Saves a hook that came from `lock_hook`.
    pub fn update_hook(&mut self, hook: &mut Hook) -> Result<()> {
        hook.state.revision += 1;
        self.save_hook(hook)?;
        self.announce(Change::Hook(hook.key))
    }

    /// Saves some hooks after a key again, and so encrypts their destinations with this node's key. Returns the last
    /// key, or `None` at the end.
    pub fn rewrite_hooks(&mut self, after: i64, edit: impl Fn(&mut Hook)) -> Result<Option<i64>> {
        let next = hooks::table.filter(hooks::id.gt(after)).order(hooks::id).limit(HOOKS_REWRITTEN_AT_ONCE);
        let keys: Vec<i64> = self.load(next.select(hooks::id))?;
        self.lock_states(&keys.iter().copied().map(HookKey).collect::<Vec<_>>())?;
        for mut hook in load_hooks!(self, hooks::id.eq_any(&keys), HOOKS_REWRITTEN_AT_ONCE)? {
            edit(&mut hook);
            self.save_hook(&hook)?;
        }
        Ok(keys.last().copied())
    }

    pub fn delete_hook(&mut self, hook: HookKey) -> Result<()> {
        self.remove_hooks(&[hook.0])?;
        self.announce(Change::Hook(hook))
    }

    /// The hooks' deliveries may be many, so the purge removes them later. `keys` must be sorted.
    pub(in crate::store) fn remove_hooks(&mut self, keys: &[i64]) -> Result<()> {
        for keys in keys.chunks(KEYS_PER_STATEMENT) {
            self.lock_states(&keys.iter().copied().map(HookKey).collect::<Vec<_>>())?;
            self.apply(diesel::delete(hook_states::table.filter(hook_states::hook_id.eq_any(keys))))?;
            self.apply(diesel::delete(hooks::table.filter(hooks::id.eq_any(keys))))?;
            self.apply(diesel::delete(resends::table.filter(resends::hook_id.eq_any(keys))))?;
            self.apply(diesel::delete(replays::table.filter(replays::hook_id.eq_any(keys))))?;
            self.apply(diesel::delete(replay_skips::table.filter(replay_skips::hook_id.eq_any(keys))))?;
            self.upsert(MarkDeleted, keys, |keys| [ints(keys, |key| *key)])?;
        }
        Ok(())
    }

    /// The enabled hooks that push, with keys in a range, by key.
    pub fn enabled_hooks(&mut self, keys: RangeInclusive<i64>, limit: usize) -> Result<Vec<EnabledHook>> {
        let next_retry = deliveries::table
            .filter(deliveries::hook_id.eq(hooks::id))
            .filter(deliveries::next_attempt_on.is_not_null())
            .select(min(deliveries::next_attempt_on))
            .single_value();
        // A paused hook needs a worker for its deadline, and early retries are due at once. So are held events, if
        // `orderBy` was turned off.
        let wanted_now = exists(resends::table.filter(resends::hook_id.eq(hooks::id)))
            .or(exists(replays::table.filter(replays::hook_id.eq(hooks::id))))
            .or(hook_states::health.like("%\"pausedUntil\"%"))
            .or(hook_states::health.like("%\"earlyRetries\"%"))
            .or(sql::<Bool>(HAS_LINES));
        let query = hooks::table
            .inner_join(hook_states::table)
            .filter(hooks::id.between(*keys.start(), *keys.end()))
            .filter(hooks::hook_type.ne(HookType::Pull.to_string()))
            .filter(hook_states::status.eq(HookStatus::Enabled.to_string()))
            .order(hooks::id)
            .limit(limit as i64)
            .select((
                hooks::id,
                hooks::org_id,
                hooks::log_id,
                hooks::include_suborgs,
                hook_states::position,
                next_retry,
                wanted_now,
            ));
        type Row = (i64, i64, i64, bool, EventId, Option<i64>, bool);
        let entry = |(key, org, log, include_suborgs, position, next_retry, wanted_now): Row| EnabledHook {
            key: HookKey(key),
            org: OrgKey(org),
            feed: Feed::of(LogKey(log), OrgKey(org), include_suborgs),
            position,
            due_on: if wanted_now { Some(0) } else { next_retry }.map(Timestamp),
        };
        Ok(self.load(query)?.into_iter().map(entry).collect())
    }
}
