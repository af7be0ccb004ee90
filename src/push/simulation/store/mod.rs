//! The database, reduced to one hook and its log. Each method mirrors the one of the same purpose in `store/`.

mod entities;
mod leases;

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    time::Duration,
};

use crate::{
    model::{
        delivery::{
            Delivery, DeliveryStatus, ReplayScope, ReplayStep, Resend, Waiting,
            entity::EntityKey,
            report::{DeliveryUpdate, Report},
        },
        event::{
            EntityId, Event,
            draft::{Lifetime, tests::draft},
            page::{Page, PageSize, Span},
        },
        hook::{Hook, HookStatus, StoredHook},
        ids::{EventId, IdRange, OrgKey},
        time::Timestamp,
    },
    push::machine::{Loaded, Query},
};

struct Replay {
    rest: IdRange,
    scope: ReplayScope,
    skips: BTreeSet<EventId>,
}

pub struct ModelStore {
    pub hook: Hook,
    pub is_suspended: bool,
    pub head: EventId,
    pub events: BTreeMap<EventId, Event>,
    /// The events that the hook selected when they were published. The checker trusts this, and not the hook.
    pub selected: BTreeSet<EventId>,
    /// The entity of each event that was ever published. `None` for an event without one.
    pub entity_of: fn(EventId) -> Option<i64>,
    pub rows: BTreeMap<EventId, Delivery>,
    /// The retrying deliveries that have an entity.
    lines: BTreeSet<(EntityKey, EventId)>,
    pub retrying: BTreeSet<EventId>,
    pub resends: BTreeMap<i64, EventId>,
    replays: Vec<Replay>,
    last_key: i64,
    last_created_on: Timestamp,
    /// How many events or rows one read returns. A small number simulates large events.
    window: usize,
}

fn has_other_type(id: EventId) -> bool {
    id % 4 == 0
}

pub fn is_of_suborg(id: EventId) -> bool {
    id % 5 == 0
}

impl ModelStore {
    pub fn new(hook: Hook, window: usize) -> Self {
        Self {
            hook,
            is_suspended: false,
            head: 0,
            events: BTreeMap::new(),
            selected: BTreeSet::new(),
            entity_of: |_| None,
            rows: BTreeMap::new(),
            lines: BTreeSet::new(),
            retrying: BTreeSet::new(),
            resends: BTreeMap::new(),
            replays: Vec::new(),
            last_key: 0,
            last_created_on: Timestamp(0),
            window,
        }
    }

    /// Some events have another type, other data or a sub-org, so that a hook may leave them out.
    pub fn publish(&mut self, count: usize, retention: Duration, now: Timestamp) {
        self.last_created_on = self.last_created_on.max(now);
        let lifetime = Lifetime::new(self.last_created_on, retention);
        let takes_nothing = self.hook.settings.is_svix_endpoint() && self.hook.state.status == HookStatus::Disabled;
        for _ in 0..count {
            self.head += 1;
            let mut draft = draft(if self.head % 3 == 0 { r#"{"rare":true}"# } else { "{}" });
            if has_other_type(self.head) {
                draft.type_name = "other".into();
            }
            draft.org = if is_of_suborg(self.head) { OrgKey(99) } else { self.hook.org };
            draft.entity =
                (self.entity_of)(self.head).map(|id| EntityId { json: id.to_string(), text: id.to_string() });
            let event = draft.render(self.head, &lifetime);
            if !takes_nothing && self.hook.matches_in_replay(&event) {
                self.selected.insert(event.id);
            }
            self.events.insert(self.head, event);
        }
    }

    pub fn share_entity(&self, one: EventId, other: EventId) -> bool {
        let entity = (self.entity_of)(one);
        entity.is_some() && entity == (self.entity_of)(other) && is_of_suborg(one) == is_of_suborg(other)
    }

    /// The later events that the hook has selected, with the same entity and type. They may be gone by now.
    pub fn successors(&self, id: EventId) -> impl Iterator<Item = EventId> {
        let is_alike =
            move |later: &EventId| self.share_entity(id, *later) && has_other_type(id) == has_other_type(*later);
        self.selected.range(id + 1..).copied().filter(is_alike)
    }

    pub fn failed(&self) -> Vec<EventId> {
        self.rows.iter().filter(|(_, row)| row.status == DeliveryStatus::Failed).map(|(id, _)| *id).collect()
    }

    pub fn purge(&mut self, now: Timestamp) {
        self.events.retain(|_, event| event.is_live(now));
        self.remove_rows_without_events(now);
    }

    pub fn erase(&mut self, ids: &[EventId], now: Timestamp) {
        self.events.retain(|id, _| !ids.contains(id));
        self.resends.retain(|_, event| !ids.contains(event));
        self.remove_rows_without_events(now);
    }

    fn remove_rows_without_events(&mut self, now: Timestamp) {
        self.rows.retain(|id, _| self.events.contains_key(id));
        self.retrying.retain(|id| self.events.contains_key(id));
        let removed: Vec<_> = self.lines.extract_if(.., |(_, id)| !self.events.contains_key(id)).collect();
        self.release(removed.into_iter().map(|(entity, _)| entity), now);
    }

    /// Returns the entity of the line that the delivery was in.
    fn write(&mut self, id: EventId, delivery: Delivery) -> Option<EntityKey> {
        let former = self.rows.insert(id, delivery).and_then(Delivery::line);
        if let Some(entity) = former {
            self.lines.remove(&(entity, id));
        }
        if delivery.status == DeliveryStatus::Retrying {
            self.retrying.insert(id);
            self.lines.extend(delivery.line().map(|entity| (entity, id)));
        } else {
            self.retrying.remove(&id);
        }
        former
    }

    pub fn acknowledge(&mut self, ids: &[EventId], now: Timestamp) {
        for &id in ids {
            let row = self.rows.get(&id).copied();
            if row.map_or(id > self.hook.state.position, |row| row.status.is_undelivered()) {
                let line = self.write(id, row.unwrap_or_default().closed(DeliveryStatus::Acknowledged));
                self.release(line, now);
            }
        }
        self.resends.retain(|_, event| !ids.contains(event));
        self.replays.iter_mut().for_each(|replay| replay.skips.extend(ids));
    }

    pub fn acknowledge_through(&mut self, through: EventId, now: Timestamp) {
        let open = self.rows.range(..=through).filter(|(_, row)| row.status.is_undelivered());
        for (id, row) in open.map(|(id, row)| (*id, *row)).collect::<Vec<_>>() {
            let line = self.write(id, row.closed(DeliveryStatus::Acknowledged));
            self.release(line, now);
        }
        self.resends.retain(|_, event| *event > through);
        self.replays.iter_mut().for_each(|replay| replay.rest.above = replay.rest.above.max(through));
        let state = &mut self.hook.state;
        state.acked_through = state.acked_through.max(through);
        state.position = state.position.max(through);
    }

    pub fn request_resend(&mut self, id: EventId, now: Timestamp) {
        if self.is_leased(id, now) {
            return;
        }
        self.last_key += 1;
        self.resends.insert(self.last_key, id);
    }

    pub fn request_replay(&mut self, range: IdRange, scope: ReplayScope) {
        self.replays.push(Replay { rest: range, scope, skips: BTreeSet::new() });
    }

    pub fn has_requests(&self) -> bool {
        !self.resends.is_empty() || !self.replays.is_empty()
    }

    /// When a hook without a worker has work, as `Db::enabled_hooks` would report it.
    pub fn due_on(&self) -> Option<Timestamp> {
        let state = &self.hook.state;
        if self.has_requests()
            || !self.lines.is_empty()
            || state.health.is_paused()
            || state.health.early_retries.is_some()
        {
            return Some(Timestamp(0));
        }
        self.retrying.iter().filter_map(|id| self.rows[id].next_attempt_on).min()
    }

    pub fn stored_hook(&self) -> StoredHook {
        let last_row = self.rows.keys().next_back().copied().unwrap_or(0);
        let has_retries_or_requests = self.has_requests() || self.scheduled().next().is_some();
        StoredHook { hook: self.hook.clone(), is_suspended: self.is_suspended, last_row, has_retries_or_requests }
    }

    pub fn record(&mut self, report: &Report, now: Timestamp) {
        for update in &report.updates {
            let id = update.event_id;
            update.resend.map(|resend| self.resends.remove(&resend));
            let was_acknowledged = match self.rows.get(&id) {
                Some(row) if row.status == DeliveryStatus::Acknowledged => true,
                _ => update.is_first && id <= self.hook.state.acked_through,
            };
            if !self.events.contains_key(&id) {
                continue;
            }
            let mut delivery = Delivery { lease: self.rows.get(&id).and_then(|row| row.lease), ..update.delivery };
            if was_acknowledged && delivery.status != DeliveryStatus::Succeeded {
                delivery = delivery.closed(DeliveryStatus::Acknowledged);
            }
            self.write(id, delivery);
        }
        self.release(report.updates.iter().filter_map(DeliveryUpdate::changed_line), now);
        let state = &mut self.hook.state;
        if report.revision == state.revision {
            state.position = state.position.max(report.position);
            state.health = report.health.clone();
            if report.failure.is_some() && state.status == HookStatus::Enabled {
                state.status = HookStatus::Failed;
            }
        }
    }

    /// `hook` is the asking worker's, which may be out of date. A worker that is not the owner may only read.
    pub fn load(&mut self, query: Query, hook: &Hook, is_owner: bool, now: Timestamp) -> Loaded {
        match query {
            Query::Hook => Loaded::Hook(is_owner.then(|| Box::new(self.stored_hook()))),
            Query::NewEvents { after, last_row, max } => {
                let mut page = Page::ending_at(self.head.max(after));
                let size = PageSize { events: max.min(self.window), bytes: usize::MAX };
                self.events.range(after + 1..).all(|(_, event)| page.offer(event.clone(), size));
                page.events.retain(|event| {
                    hook.matches(event) && !(event.id <= last_row && self.rows.contains_key(&event.id))
                });
                Loaded::NewEvents(page)
            }
            Query::DueRetries { due_by, only_replayed, with_followers, skip } => {
                let (due, next_due_on) = self.due_retries(due_by, only_replayed, &skip);
                let followers = if with_followers { self.followers(&due, due_by, &skip) } else { Vec::new() };
                Loaded::DueRetries { due, followers, next_due_on }
            }
            Query::OrderedQueue => {
                Loaded::OrderedQueue(self.rows_of(self.retrying.iter().filter(|id| !self.rows[id].replayed)))
            }
            Query::EarlyRetries { range } => {
                let rows = self.scheduled().filter(|id| range.contains(**id) && !self.is_leased(**id, now));
                Loaded::EarlyRetries { range, rows: self.rows_of(rows) }
            }
            Query::Resends { skip } => {
                let mut seen = skip;
                let oldest = self.resends.iter().take(self.window).filter(|(_, event)| seen.insert(**event));
                let requests =
                    oldest.map(|(&id, event)| Resend { id, waiting: self.to_resend(hook, *event) }).collect();
                Loaded::Resends { requests, any_left: !self.resends.is_empty() }
            }
            Query::ReplayStep { skip } if is_owner => Loaded::ReplayStep(self.advance_replay(hook, &skip, now)),
            Query::ReplayStep { .. } => Loaded::ReplayStep(ReplayStep::NoneLeft),
            Query::Relabel => Loaded::Relabel { is_done: !is_owner || self.relabel(hook, now) },
            Query::Standing(rows) => Loaded::Standing(rows),
            Query::Probe { span, position, skip } => {
                let found = self.first_waiting(hook, span, position, &skip, now);
                let reached = found.as_ref().map(|found| found.event_id);
                Loaded::Probe { reached, found: found.map(|found| self.first_of_entity(hook, found, position)) }
            }
        }
    }

    fn is_leased(&self, id: EventId, now: Timestamp) -> bool {
        self.rows.get(&id).is_some_and(|row| row.is_leased(now))
    }

    /// The retrying deliveries that are not held.
    fn scheduled(&self) -> impl Iterator<Item = &EventId> {
        self.retrying.iter().filter(|id| !self.rows[id].is_held())
    }

    fn waiting(&self, id: EventId) -> Waiting {
        let delivery = self.rows.get(&id).copied().unwrap_or_default();
        Waiting { event_id: id, delivery, has_row: true, event: self.events.get(&id).cloned() }
    }

    fn to_resend(&self, hook: &Hook, id: EventId) -> Waiting {
        match self.events.get(&id).filter(|_| !self.rows.contains_key(&id)) {
            Some(event) => Waiting { has_row: false, delivery: hook.delivery_without_row(event), ..self.waiting(id) },
            None => self.waiting(id),
        }
    }

    fn rows_of<'a>(&self, ids: impl Iterator<Item = &'a EventId>) -> Vec<Waiting> {
        ids.take(self.window).map(|id| self.waiting(*id)).collect()
    }

    fn due_retries(
        &self,
        due_by: Timestamp,
        only_replayed: bool,
        skip: &HashSet<EventId>,
    ) -> (Vec<Waiting>, Option<Timestamp>) {
        let rows = self.scheduled().filter(|id| self.rows[id].replayed || !only_replayed);
        let mut rows: Vec<_> = rows.map(|id| (self.rows[id].next_attempt_on, *id)).collect();
        rows.sort_unstable();
        let limit = self.window + skip.len().min(4) + 1;
        let unread_from = rows.get(limit - 1).and_then(|(time, _)| *time);
        rows.truncate(limit);
        rows.retain(|(_, id)| !skip.contains(id));
        let mut due = self.rows_of(rows.iter().filter(|(time, _)| *time <= Some(due_by)).map(|(_, id)| id));
        due.sort_by_key(|row| row.event_id);
        let next_due_on = rows.get(due.len()).and_then(|(time, _)| *time).or(unread_from);
        (due, next_due_on)
    }

    fn first_waiting(
        &self,
        hook: &Hook,
        span: Span,
        position: EventId,
        skip: &HashSet<EventId>,
        now: Timestamp,
    ) -> Option<Waiting> {
        let in_order = |mut ids: Vec<EventId>| {
            ids.retain(|id| span.above < *id && *id <= span.through);
            ids.sort_by_key(|id| if span.descending { -id } else { *id });
            ids.into_iter()
        };
        let retrying =
            in_order(self.scheduled().copied().collect()).find(|id| !skip.contains(id) && !self.is_leased(*id, now));
        let untried = in_order(self.events.keys().copied().filter(|id| *id > position).collect())
            .take(self.window)
            .find(|id| !self.rows.contains_key(id) && !skip.contains(id) && hook.matches(&self.events[id]));
        let first = in_order(retrying.into_iter().chain(untried).collect()).next()?;
        Some(Waiting { has_row: self.rows.contains_key(&first), ..self.waiting(first) })
    }

    fn advance_replay(&mut self, hook: &Hook, busy: &HashSet<EventId>, now: Timestamp) -> ReplayStep {
        let Some(replay) = self.replays.first_mut() else { return ReplayStep::NoneLeft };
        let IdRange { above, through } = replay.rest;
        let first_busy = busy.iter().filter(|id| **id > above).min().map_or(EventId::MAX, |id| *id);
        let end = through.min(first_busy - 1).min(above + self.window as EventId);
        if end <= above && above < through {
            return ReplayStep::Blocked;
        }
        let is_wanted = |id: &EventId| match self.events.get(id).filter(|event| event.is_live(now)) {
            None => false,
            Some(event) => match replay.scope.statuses() {
                Some(statuses) => self.rows.get(id).is_some_and(|row| statuses.contains(&row.status)),
                None => hook.matches_in_replay(event),
            },
        };
        let ids: Vec<_> = (above + 1..=end).filter(|id| is_wanted(id) && !replay.skips.contains(id)).collect();
        let scope = replay.scope;
        replay.rest.above = end;
        if end >= through {
            self.replays.remove(0);
        }
        for &id in &ids {
            let row = self.rows.get(&id).copied().unwrap_or_default();
            let status = DeliveryStatus::Retrying;
            let replayed = !(hook.settings.ordered && scope.keeps_place_of(row));
            self.write(
                id,
                Delivery {
                    status,
                    tries: 0,
                    next_attempt_on: Some(row.replay_on(now)),
                    replayed,
                    batch_limit: None,
                    ..row
                },
            );
        }
        ReplayStep::Advanced { through: ids.last().copied().unwrap_or(0) }
    }
}
