//! Answers the machine's queries from the database, or from the in-memory cache of the log's newest events.

use std::{ops::ControlFlow, sync::Arc};

use super::{
    Context,
    machine::{Loaded, Query},
};
use crate::{
    budget::{Budget, LARGE_BYTES},
    clock::{now, surely_reached},
    log::Subscription,
    model::{
        delivery::line::Standing,
        error::Result,
        event::{
            page::{Liveness, Page, PageSize, Span},
            version::ReaderVersions,
        },
        hook::{Hook, StoredHook, order::Batch},
        ids::{EventId, HookKey, NodeKey},
    },
    store::Db,
    versions::Conversions,
};

const WINDOW_BYTES: usize = 512 << 10;
/// A smaller window, for an account whose hooks already hold much memory.
const NARROW_WINDOW_BYTES: usize = 16 << 10;
const MAX_ROWS_PER_QUERY: usize = 64;
/// A filter up to this size is applied to a few small events without moving to another thread.
const SMALL_FILTER_BYTES: usize = 2 << 10;

/// `None` if the hook is gone, or if this node has lost it since `term`.
pub async fn load_hook(context: &Context, key: HookKey, term: u64) -> Result<Option<StoredHook>> {
    if !context.node.membership.still_has(key, term) {
        return Ok(None);
    }
    context.node.store.read(move |db| db.stored_hooks(&[key], i32::MAX)).await?.remove(&key).transpose()
}

pub struct Loader<'a> {
    pub context: &'a Context,
    pub subscription: &'a Subscription,
    pub budget: &'a Budget,
    pub hook: &'a Arc<Hook>,
    pub term: u64,
}

impl Loader<'_> {
    /// Answers the query if that needs no other thread.
    pub fn load_at_once(&self, query: &Query) -> Option<Loaded> {
        let Query::NewEvents { after, last_row, max } = *query else { return None };
        let mut page = self.subscription.recent(after, self.window(max)).filter(|_| last_row <= after)?;
        if let Some((conversions, versions)) = self.prepare_conversion(&mut page) {
            page = self.budget.timed(|| conversions.quick_page(page, &versions, self.window(max)))?;
        }
        if let Some(filter_bytes) = self.hook.largest_filter() {
            let bytes: usize = page.events.iter().map(|event| event.body.len()).sum();
            (bytes < LARGE_BYTES && filter_bytes < SMALL_FILTER_BYTES).then_some(())?;
        }
        page.events.retain(|event| self.hook.matches(event));
        let needs_standing = self.hook.settings.order_by.is_some() && !page.events.is_empty();
        (!needs_standing).then(|| self.charge_to_budget(Loaded::NewEvents(page)))
    }

    /// Call it only after the budget's `may_read_database` has said yes.
    pub async fn load(&self, query: Query) -> Result<(Loaded, Standing)> {
        let mut loaded = self.answer(query).await?;
        let events = self.hook.settings.order_by.map(|_| loaded.events_to_judge()).unwrap_or_default();
        if events.is_empty() {
            return Ok((loaded, Standing::default()));
        }
        Ok((loaded, self.read(move |db, hook| db.standing(hook, &events)).await?))
    }

    async fn answer(&self, query: Query) -> Result<Loaded> {
        let rows = self.window(MAX_ROWS_PER_QUERY.max(self.hook.settings.batch.map_or(1, |batch| batch.max_events)));
        Ok(self.charge_to_budget(match query {
            Query::Hook => Loaded::Hook(load_hook(self.context, self.hook.key, self.term).await?.map(Box::new)),
            Query::NewEvents { after, last_row, max } => {
                Loaded::NewEvents(self.new_events(after, last_row, max).await?)
            }
            Query::DueRetries { due_by, only_replayed, with_followers, skip } => {
                let read = move |db: &mut Db, hook: &Hook| {
                    let (due, next_due_on) = db.due_retries(hook, due_by, only_replayed, &skip, rows)?;
                    let followers = db.followers(hook, if with_followers { &due } else { &[] }, due_by, &skip, rows)?;
                    Ok(Loaded::DueRetries { due, followers, next_due_on })
                };
                self.read(read).await?
            }
            Query::OrderedQueue => {
                Loaded::OrderedQueue(self.read(move |db, hook| db.ordered_retries(hook, rows)).await?)
            }
            Query::EarlyRetries { range } => {
                let span = Span::upwards(range.above, range.through);
                Loaded::EarlyRetries {
                    range,
                    rows: self.read(move |db, hook| db.retries_within(hook, span, rows)).await?,
                }
            }
            Query::Resends { skip } => {
                let (requests, any_left) = self.read(move |db, hook| db.resends(hook, &skip, rows)).await?;
                Loaded::Resends { requests, any_left }
            }
            Query::ReplayStep { skip } => {
                let plan = self.read(move |db, hook| db.plan_replay_step(hook, &skip, surely_reached())).await?;
                Loaded::ReplayStep(match plan {
                    ControlFlow::Continue(stretch) => {
                        self.write(move |db, hook, node| db.advance_replay(hook.key, node, stretch, now())).await?
                    }
                    ControlFlow::Break(step) => step,
                })
            }
            Query::Relabel => {
                let is_needed = self.read(|db, hook| db.needs_relabelling(hook)).await?;
                Loaded::Relabel { is_done: !is_needed || self.write(Db::relabel_as_owner).await? }
            }
            Query::Standing(rows) => Loaded::Standing(rows),
            Query::Probe { span, position, skip } => {
                let read = move |db: &mut Db, hook: &Hook| {
                    let Some(found) = db.first_waiting(hook, span, position, &skip)? else {
                        return Ok(Loaded::Probe { reached: None, found: None });
                    };
                    Ok(Loaded::Probe {
                        reached: Some(found.event_id),
                        found: db.first_of_entity(hook, found, position)?,
                    })
                };
                self.read(read).await?
            }
        }))
    }

    fn window(&self, events: usize) -> PageSize {
        let bytes = match self.hook.settings.batch {
            _ if self.budget.holds_many_events() => NARROW_WINDOW_BYTES,
            Some(_) => Batch::MAX_BYTES,
            None => WINDOW_BYTES,
        };
        PageSize { events, bytes }
    }

    fn charge_to_budget(&self, mut loaded: Loaded) -> Loaded {
        self.budget.count_events(loaded.events_mut());
        loaded
    }

    async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Db, &Hook) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let hook = self.hook.clone();
        let budget = self.budget.clone();
        self.context.node.store.read(move |db| budget.query(|| work(db, &hook))).await
    }

    /// `work` must check that this node still owns the hook.
    async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Db, &Hook, Option<NodeKey>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let hook = self.hook.clone();
        let node = self.context.node.membership.node;
        let budget = self.budget.clone();
        self.context.node.store.write(move |db| budget.query(|| work(db, &hook, node))).await
    }

    /// `None` if a page from memory needs no converting. Otherwise it drops the types that the hook does not take.
    fn prepare_conversion(&self, page: &mut Page) -> Option<(Arc<Conversions>, ReaderVersions)> {
        let conversions = self.context.node.store.known_conversions();
        conversions.concern(&page.events).then_some(())?;
        let selection = self.hook.selection(Liveness::Any);
        page.events.retain(|event| selection.matches(event));
        Some((conversions, selection.versions))
    }

    async fn new_events(&self, after: EventId, last_row: EventId, max: usize) -> Result<Page> {
        let size = self.window(max);
        let mut page = match self.subscription.recent(after, size) {
            Some(mut page) => match self.prepare_conversion(&mut page) {
                Some((conversions, versions)) => {
                    self.budget.work(move || conversions.page(page, &versions, size)).await?
                }
                None => page,
            },
            None => {
                let scan = move |db: &mut Db, hook: &Hook| {
                    let span = Span::upwards(after, db.head(hook.log)?);
                    db.scan(&hook.selection(Liveness::Any), span, size)
                };
                self.read(scan).await?
            }
        };
        let hook = self.hook.clone();
        let keep_matching = move || {
            page.events.retain(|event| hook.matches(event));
            page
        };
        let mut page =
            if self.hook.largest_filter().is_some() { self.budget.work(keep_matching).await? } else { keep_matching() };
        let may_have_rows: Vec<EventId> =
            page.events.iter().map(|event| event.id).filter(|id| *id <= last_row).collect();
        if !may_have_rows.is_empty() {
            let rows = self.read(move |db, hook| db.deliveries_of(hook.key, &may_have_rows)).await?;
            page.events.retain(|event| !rows.contains_key(&event.id));
        }
        Ok(page)
    }
}
