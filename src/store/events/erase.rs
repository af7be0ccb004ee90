//! Erasing events with their deliveries, one small transaction at a time.

use std::collections::{BTreeMap, BTreeSet};

use diesel::prelude::*;

use crate::{
    model::{
        error::Result,
        event::{event_type::AUDIT, page::Feed},
        ids::{EventId, HookKey, OrgKey},
        time::Timestamp,
    },
    store::{
        Change, Db,
        db::KEYS_PER_STATEMENT,
        purge::batch::runs,
        schema::{deleted_hooks, events, hook_states, resends},
    },
};

const MAX_EVENTS: usize = 200;
/// The limit on events times hooks in one step.
const MAX_DELIVERIES: usize = 20_000;
/// This `meta` row is set while erased bytes may still be in SQLite's files. Each erasure gives it a new value.
const UNSCRUBBED: &str = "unscrubbed_erasure";

#[derive(Clone)]
pub enum EraseTarget {
    Ids(Vec<EventId>),
    Entity(String),
}

impl Db {
    /// Erases the next of the feed's events above an id, expired ones too, and returns them with their orgs.
    pub fn erase_some(
        &mut self,
        feed: Feed,
        which: &EraseTarget,
        above: EventId,
        now: Timestamp,
    ) -> Result<BTreeMap<EventId, OrgKey>> {
        // Scrub even if no event is found, because events that were purged earlier may have left bytes behind.
        self.note_erasure()?;
        self.forget_submitted_pages(feed.log)?;
        let mut found = self.find_erasable(feed, which, above)?;
        if found.is_empty() {
            // Nodes may still hold the entity's id, in a rejection that they have not saved yet.
            return self.announce(Change::Erased(OrgKey(feed.log.0))).map(|()| BTreeMap::new());
        }
        let owners: BTreeSet<i64> = found.iter().map(|(_, org)| *org).chain([feed.log.0]).collect();
        let hooks: Vec<i64> = self.hook_positions(&owners, usize::MAX)?.iter().map(|hook| hook.key).collect();
        // Deleted hooks' deliveries stay until the purge, and their org is no longer known, so all of them are
        // included.
        let deleted: Vec<i64> = self.load(deleted_hooks::table.select(deleted_hooks::hook_id))?;
        found.truncate((MAX_DELIVERIES / (hooks.len() + deleted.len()).max(1)).max(1));
        let events: BTreeMap<EventId, OrgKey> = found.into_iter().map(|(id, org)| (id, OrgKey(org))).collect();
        let ids: Vec<EventId> = events.keys().copied().collect();

        let _: Vec<i64> =
            lock_state_rows!(self, hooks.iter().copied().map(HookKey).collect::<Vec<_>>(), hook_states::hook_id);
        self.keep_keys_of(feed.log, &ids)?;
        self.remove_events(feed.log, &mut events.clone())?;
        self.remove_deliveries(&[&hooks[..], &deleted].concat(), &runs(ids.iter().copied()))?;
        for hooks in hooks.chunks(KEYS_PER_STATEMENT) {
            let states = hook_states::table.filter(hook_states::hook_id.eq_any(hooks));
            let requests = resends::table.filter(resends::hook_id.eq_any(hooks)).filter(resends::event_id.eq_any(&ids));
            self.apply(diesel::update(states).set(hook_states::erased_on.eq(now.0)))?;
            self.apply(diesel::delete(requests))?;
        }
        // A publisher looks for a key among the erased and the stored events in turn, and holds this lock meanwhile.
        self.lock_log(feed.log)?;
        self.remember_removed(&[(feed.log, ids[ids.len() - 1])], false)?;
        // The log's own key is the lowest, so its cache is emptied before any hook reads from it again.
        owners.into_iter().try_for_each(|org| self.announce(Change::Erased(OrgKey(org))))?;
        Ok(events)
    }

    /// Marks SQLite's files as holding erased bytes.
    pub(in crate::store) fn note_erasure(&mut self) -> Result<()> {
        if self.is_shared() {
            return Ok(());
        }
        let mark = self.next_key()?.to_be_bytes();
        self.set_meta(UNSCRUBBED, &mark)
    }

    /// Returns the events with their orgs. Audit events are never erased: they hold no customer data, and are evidence.
    fn find_erasable(&mut self, feed: Feed, which: &EraseTarget, above: EventId) -> Result<Vec<(EventId, i64)>> {
        Ok(run!(self, |conn| {
            let in_log = events::table.filter(events::log_id.eq(feed.log.0)).select((events::id, events::org_id));
            let mut query = match which {
                EraseTarget::Ids(ids) => {
                    in_log.filter(events::id.eq_any(ids.iter().filter(|id| **id > above))).into_boxed()
                }
                EraseTarget::Entity(entity) => {
                    in_log.filter(events::entity_id.eq(entity)).filter(events::id.gt(above)).into_boxed()
                }
            };
            if let Some(org) = feed.org {
                query = query.filter((events::org_id + 0).eq(org.0));
            }
            query.filter(events::event_type.ne(AUDIT)).order(events::id).limit(MAX_EVENTS as i64).load(conn)
        })?)
    }

    /// The marker of the last erasure, unless the files have been scrubbed since.
    pub fn unscrubbed_erasure(&mut self) -> Result<Option<Vec<u8>>> {
        Ok(self.meta(UNSCRUBBED)?.filter(|mark| !mark.is_empty()))
    }

    /// Clears the marker. Returns false if more has been erased since it was read.
    pub fn note_scrubbed(&mut self, mark: &[u8]) -> Result<bool> {
        let is_last = self.meta(UNSCRUBBED)?.as_deref() == Some(mark);
        if is_last { self.set_meta(UNSCRUBBED, b"").map(|()| true) } else { Ok(false) }
    }
}
