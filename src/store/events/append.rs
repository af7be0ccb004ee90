//! Appending events: many requests in one transaction, each of them all or nothing.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    rc::Rc,
    time::Duration,
};

use diesel::sql_types::{BigInt, Binary, Text};

use super::{compression::CompressedData, erased_keys::HashedKey, heads::LogHead};
use crate::{
    clock::now,
    model::{
        error::{Code, Error, Result},
        event::{
            Event,
            draft::{Draft, EventDefaults, Lifetime},
        },
        ids::{EventId, LogKey, OrgKey},
        org::{Org, SkipReason},
        time::Timestamp,
    },
    store::{
        Db, Notification,
        bulk::{Lookup, Upsert, blobs, ints, texts},
        usage::Tally,
    },
};

/// A notification holds 8,000 bytes at most.
const ORGS_PER_NOTIFICATION: usize = 120;

#[derive(Clone)]
pub struct Idempotency {
    pub key: String,
    pub content_hash: [u8; 32],
    /// An event that is older than this no longer holds the key. With `None`, it does until it expires.
    pub life: Option<Duration>,
}

/// What to do with an entry unless it is a duplicate. Its idempotency key is checked first.
pub enum Intent {
    Store,
    Skip(SkipReason),
    Refuse(Box<Error>),
}

pub struct Entry {
    pub draft: Draft,
    pub idempotency: Option<Idempotency>,
    pub intent: Intent,
    /// It is refused if another live event of its org has the same `entityId`.
    pub has_unique_entity: bool,
    compressed_data: Option<CompressedData>,
}

impl Entry {
    /// Compresses the data, on the caller's thread.
    pub fn new(draft: Draft, idempotency: Option<Idempotency>, intent: Intent) -> Self {
        let compressed_data = if matches!(intent, Intent::Store) { CompressedData::of(&draft.data) } else { None };
        Self { draft, idempotency, intent, has_unique_entity: false, compressed_data }
    }

    pub(super) fn unique_entity(&self) -> Option<&str> {
        self.draft.entity.as_ref().filter(|_| self.has_unique_entity).map(|entity| entity.text.as_str())
    }

    fn hashed_key(&self) -> Option<HashedKey> {
        Some(HashedKey::of_idempotency_key(self.draft.org, &self.idempotency.as_ref()?.key))
    }

    fn hashed_entity(&self) -> Option<HashedKey> {
        Some(HashedKey::of_entity(self.draft.org, self.unique_entity()?))
    }

    /// What an erased event would have left, if this entry repeats it.
    pub(super) fn hashed_keys(&self) -> impl Iterator<Item = HashedKey> {
        self.hashed_key().into_iter().chain(self.hashed_entity())
    }

    /// An event that the server itself has produced, for an org that has enabled its type.
    pub fn own(org: &Org, type_name: &str, data: String, defaults: &EventDefaults) -> Self {
        Self::new(Draft::new(org, type_name, data, defaults), None, Intent::Store)
    }
}

#[derive(Clone, Copy, Debug)]
pub enum EntryResult {
    /// With its `createdOn`.
    Stored(EventId, Timestamp),
    /// With the first event's `createdOn`.
    Duplicate(EventId, Timestamp),
    Skipped(SkipReason),
}

impl EntryResult {
    pub fn skip_reason(&self) -> Option<SkipReason> {
        if let Self::Skipped(reason) = self { Some(*reason) } else { None }
    }
}

/// The result for each entry of a request, or the index and error of the entry that failed the request.
pub type AppendResult = Result<Vec<EntryResult>, (usize, Error)>;

#[derive(Default)]
pub struct Appended {
    /// One for each request.
    pub results: Vec<AppendResult>,
    /// In id order within each log.
    pub events: Vec<(LogKey, Event)>,
}

/// The event that holds an idempotency key.
pub(super) struct KeyHolder {
    id: EventId,
    created_on: Timestamp,
    /// An erased event has none, so any content repeats it.
    content_hash: Option<Vec<u8>>,
}

type KnownKeys = HashMap<(OrgKey, String), KeyHolder>;

type TakenEntities = HashSet<(OrgKey, String)>;

/// What a commit is to do.
pub(super) struct Plan<'a> {
    /// One for each request.
    pub results: Vec<AppendResult>,
    pub new: Vec<PlannedEvent<'a>>,
}

pub(super) struct PlannedEvent<'a> {
    pub entry: &'a Entry,
    pub lifetime: Rc<Lifetime>,
    pub event: Event,
    pub packed_body: Option<Vec<u8>>,
}

pub(super) fn tally(new: &[PlannedEvent<'_>]) -> Tally {
    let mut tally = Tally::default();
    new.iter().for_each(|row| tally.count_stored(row.entry.draft.log, row.lifetime.created_on));
    tally
}

/// What a plan depends on in the database.
#[derive(Default)]
pub(super) struct LogState {
    pub heads: BTreeMap<LogKey, LogHead>,
    pub deleted_orgs: Vec<i64>,
    pub known_keys: KnownKeys,
    pub taken_entities: TakenEntities,
}

struct InsertEvents;
impl Upsert for InsertEvents {
    const INTO: &'static str = "INSERT INTO events (log_id, id, org_id, event_type, source, entity_id, \
        idempotency_key, content_hash, created_on, expires_on, body, unpacked_size, packed_body, trace)";
}

struct FindKeys;
impl Lookup for FindKeys {
    const WANTED: &'static str = "org_id, idempotency_key, now, since";
    const SELECT: &'static str = "SELECT events.org_id, events.idempotency_key, id, created_on, content_hash FROM wanted \
        JOIN events ON events.org_id = wanted.org_id AND events.idempotency_key = wanted.idempotency_key \
        WHERE expires_on + 0 > wanted.now AND created_on > wanted.since";
    type Columns = (BigInt, Text, BigInt, BigInt, Binary);
}

struct FindEntities;
impl Lookup for FindEntities {
    const WANTED: &'static str = "log, org, entity, now";
    const SELECT: &'static str = "SELECT org, entity FROM wanted WHERE EXISTS (SELECT 1 FROM events \
        WHERE log_id = log AND entity_id = entity AND org_id + 0 = org AND expires_on + 0 > wanted.now)";
    type Columns = (BigInt, Text);
}

impl Db {
    pub fn append(&mut self, requests: &[&[Entry]]) -> Result<Appended> {
        self.append_by_clock(requests, &now)
    }

    /// The clock is read once the logs are locked.
    pub fn append_by_clock(&mut self, requests: &[&[Entry]], clock: &dyn Fn() -> Timestamp) -> Result<Appended> {
        let unfit = requests.iter().map(|request| self.unstorable_text(request)).collect::<Result<Vec<_>>>()?;
        let entries =
            || requests.iter().zip(&unfit).filter(|(_, unfit)| unfit.is_none()).flat_map(|(request, _)| *request);
        let (logs, orgs) = entries().map(|entry| (entry.draft.log.0, entry.draft.org.0)).unzip();
        let (heads, deleted_orgs) = self.lock_log_heads(logs, orgs)?;
        let now = clock();
        let known_keys = self.known_keys(entries(), now)?;
        let taken_entities = self.taken_entities(entries(), now)?;
        let mut state = LogState { heads, deleted_orgs, known_keys, taken_entities };
        self.add_erased(entries(), &mut state, now)?;
        let Plan { results, new } = self.plan(requests.iter().copied().zip(unfit), &mut state, now)?;
        self.insert_events(&new, &state.heads)?;
        self.note_usage(tally(&new))?;
        Ok(Appended { results, events: new.into_iter().map(|new| (new.entry.draft.log, new.event)).collect() })
    }

    /// Decides each entry's result, gives the new ones their ids, and advances `state`. A request may come with an error
    /// that is known already.
    pub(super) fn plan<'a>(
        &self,
        requests: impl Iterator<Item = (&'a [Entry], Option<(usize, Error)>)>,
        state: &mut LogState,
        now: Timestamp,
    ) -> Result<Plan<'a>> {
        let LogState { heads, deleted_orgs, known_keys: known, taken_entities } = state;
        let mut results = Vec::new();
        let mut new = Vec::new();
        let mut lifetime = Rc::new(Lifetime::new(now, Duration::ZERO));
        for (request, error) in requests {
            let has_org = |draft: &Draft| heads.contains_key(&draft.log) && !deleted_orgs.contains(&draft.org.0);
            if let Some(error) = error.or_else(|| validate(request, has_org, known, taken_entities).err()) {
                results.push(Err(error));
                continue;
            }
            let mut entry_results = Vec::with_capacity(request.len());
            for entry in request {
                let key = entry.idempotency.as_ref().map(|given| (entry.draft.org, given.key.clone()));
                let first = key.as_ref().and_then(|key| known.get(key));
                entry_results.push(match (first, &entry.intent, heads.get_mut(&entry.draft.log)) {
                    (Some(first), ..) => EntryResult::Duplicate(first.id, first.created_on),
                    (None, Intent::Skip(reason), _) => EntryResult::Skipped(*reason),
                    (None, Intent::Store, Some(log_head)) => {
                        // Within a log, time never goes backwards, whatever this node's clock says.
                        let created_on = now.max(Timestamp(log_head.last_created_on));
                        let retention = entry.draft.retention;
                        if (created_on, created_on + retention) != (lifetime.created_on, lifetime.expires_on) {
                            lifetime = Rc::new(Lifetime::new(created_on, retention));
                        }
                        let id = log_head.advance(&lifetime);
                        let content_hash = entry.idempotency.as_ref().map(|given| given.content_hash.to_vec());
                        known.extend(key.map(|key| (key, KeyHolder { id, created_on, content_hash })));
                        taken_entities.extend(entry.unique_entity().map(|entity| (entry.draft.org, entity.to_owned())));
                        let event = entry.draft.render(id, &lifetime);
                        let packed_body = entry.compressed_data.as_ref().map(|data| data.body_of(&event));
                        new.push(PlannedEvent { entry, lifetime: lifetime.clone(), event, packed_body });
                        EntryResult::Stored(id, created_on)
                    }
                    _ => return Err(Error::internal("an entry that cannot be stored passed validation")),
                });
            }
            results.push(Ok(entry_results));
        }
        Ok(Plan { results, new })
    }

    /// Appends each entry as a request of its own, so that one bad entry fails no other.
    pub fn append_each(&mut self, entries: &[Entry]) -> Result<Appended> {
        if entries.is_empty() { Ok(Appended::default()) } else { self.append(&entries.chunks(1).collect::<Vec<_>>()) }
    }

    /// Finds text that the database's encoding cannot hold. It would fail the whole commit, including other requests.
    fn unstorable_text(&mut self, request: &[Entry]) -> Result<Option<(usize, Error)>> {
        let Some(encoding) = self.info.narrow_encoding.clone() else { return Ok(None) };
        for (index, Entry { draft, idempotency, .. }) in request.iter().enumerate() {
            let entity = draft.entity.as_ref().map(|id| &id.text);
            let key = idempotency.as_ref().map(|given| &given.key);
            for (param, text) in [("source", Some(&draft.source)), ("entityId", entity), ("idempotencyKey", key)] {
                if !self.can_store(text.map_or("", String::as_str))? {
                    let message = format!("`{param}` has a character that the database's encoding, {encoding}, lacks");
                    return Ok(Some((index, Error::invalid(param, message))));
                }
            }
        }
        Ok(None)
    }

    fn known_keys<'a>(&mut self, entries: impl Iterator<Item = &'a Entry>, now: Timestamp) -> Result<KnownKeys> {
        let keys: Vec<_> = entries.filter_map(|entry| Some((entry.draft.org, entry.idempotency.as_ref()?))).collect();
        let rows: Vec<(i64, String, EventId, i64, Vec<u8>)> = self.look_up(FindKeys, &keys, |keys| {
            [
                ints(keys, |(org, _)| org.0),
                texts(keys, |(_, given)| given.key.as_str()),
                ints(keys, |_| now.0),
                ints(keys, |(_, given)| given.life.map_or(i64::MIN, |life| (now - life).0)),
            ]
        })?;
        let known = rows.into_iter().map(|(org, key, id, created_on, hash)| {
            ((OrgKey(org), key), KeyHolder { id, created_on: Timestamp(created_on), content_hash: Some(hash) })
        });
        Ok(known.collect())
    }

    /// An erased event holds its key and its entity for as long as it would have.
    fn add_erased<'a>(
        &mut self,
        entries: impl Iterator<Item = &'a Entry> + Clone,
        state: &mut LogState,
        now: Timestamp,
    ) -> Result<()> {
        let erased = self.erased_events(&entries.clone().flat_map(Entry::hashed_keys).collect::<Vec<_>>())?;
        let holder = |key: Option<HashedKey>, life| erased.get(&key?).filter(|event| event.holds_key(life, now));
        for entry in entries.filter(|_| !erased.is_empty()) {
            if let Some(given) = &entry.idempotency
                && let Some(event) = holder(entry.hashed_key(), given.life)
            {
                let holder = KeyHolder { id: event.id, created_on: event.created_on, content_hash: None };
                state.known_keys.entry((entry.draft.org, given.key.clone())).or_insert(holder);
            }
            let entity = entry.unique_entity().filter(|_| holder(entry.hashed_entity(), None).is_some());
            state.taken_entities.extend(entity.map(|entity| (entry.draft.org, entity.to_owned())));
        }
        Ok(())
    }

    fn taken_entities<'a>(
        &mut self,
        entries: impl Iterator<Item = &'a Entry>,
        now: Timestamp,
    ) -> Result<TakenEntities> {
        let wanted: Vec<_> = entries.filter_map(|entry| Some((&entry.draft, entry.unique_entity()?))).collect();
        let rows: Vec<(i64, String)> = self.look_up(FindEntities, &wanted, |rows| {
            [
                ints(rows, |(draft, _)| draft.log.0),
                ints(rows, |(draft, _)| draft.org.0),
                texts(rows, |(_, entity)| *entity),
                ints(rows, |_| now.0),
            ]
        })?;
        Ok(rows.into_iter().map(|(org, entity)| (OrgKey(org), entity)).collect())
    }

    fn insert_events(&mut self, new: &[PlannedEvent<'_>], log_heads: &BTreeMap<LogKey, LogHead>) -> Result<()> {
        self.upsert(InsertEvents, new, |rows| {
            [
                ints(rows, |row| row.entry.draft.log.0),
                ints(rows, |row| row.event.id),
                ints(rows, |row| row.entry.draft.org.0),
                texts(rows, |row| row.entry.draft.type_name.as_str()),
                texts(rows, |row| row.entry.draft.source.as_str()),
                texts(rows, |row| row.entry.draft.entity.as_ref().map(|entity| entity.text.as_str())),
                texts(rows, |row| row.entry.idempotency.as_ref().map(|given| given.key.as_str())),
                blobs(rows, |row| row.entry.idempotency.as_ref().map(|given| &given.content_hash[..])),
                ints(rows, |row| row.lifetime.created_on.0),
                ints(rows, |row| row.event.expires_on.0),
                blobs(rows, |row| row.packed_body.is_none().then_some(&row.event.body[..])),
                ints(rows, |row| row.packed_body.as_ref().map(|_| row.event.body.len() as i64)),
                blobs(rows, |row| row.packed_body.as_deref()),
                blobs(rows, |row| row.event.trace.as_ref().map(|trace| &trace.0[..])),
            ]
        })?;

        let newest: BTreeMap<_, _> =
            new.iter().map(|row| ((row.entry.draft.log, row.event.org), row.event.id)).collect();
        let grown: BTreeSet<LogKey> = newest.keys().map(|(log, _)| *log).collect();
        self.save_log_heads(grown.iter().filter_map(|log| log_heads.get(log)))?;

        let newest: Vec<_> = newest.into_iter().map(|((log, org), id)| (log.0, org.0, id)).collect();
        newest.chunks(ORGS_PER_NOTIFICATION).try_for_each(|part| self.notify(&Notification::Appended(part.to_vec())))
    }
}

/// Finds any error in a request before one of its entries is given an id.
fn validate(
    request: &[Entry],
    has_org: impl Fn(&Draft) -> bool,
    known: &KnownKeys,
    taken_entities: &TakenEntities,
) -> Result<(), (usize, Error)> {
    let mut earlier: HashMap<(OrgKey, String), &[u8]> = HashMap::new();
    for (index, entry) in request.iter().enumerate() {
        if !has_org(&entry.draft) {
            return Err((index, Error::not_found("org")));
        }
        if let Some(given) = &entry.idempotency {
            let key = (entry.draft.org, given.key.clone());
            let first_hash = known.get(&key).map(|first| first.content_hash.as_deref().unwrap_or(&given.content_hash));
            match first_hash.or(earlier.get(&key).copied()) {
                Some(hash) if hash == given.content_hash => continue,
                Some(_) => {
                    let message = "an event with this idempotency key has other content; use a new key for a new event";
                    return Err((index, Code::IdempotencyConflict.with_message(message).at("idempotencyKey")));
                }
                None if matches!(entry.intent, Intent::Store) => earlier.extend([(key, &given.content_hash[..])]),
                None => {}
            }
        }
        if entry.unique_entity().is_some_and(|entity| taken_entities.contains(&(entry.draft.org, entity.to_owned()))) {
            let message = "the application already has a message with this `entityId`";
            return Err((index, Code::AlreadyExists.with_message(message).at("entityId")));
        }
        if let Intent::Refuse(error) = &entry.intent {
            return Err((index, Error::clone(error)));
        }
    }
    Ok(())
}
