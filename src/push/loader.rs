//! Answers the machine's queries from the database, or from memory where the log's newest events are.

use std::sync::Arc;

use super::{
    Context,
    machine::{Loaded, Query, StoredHook},
};
use crate::{
    clock::now,
    log::Subscription,
    model::{
        delivery::ReplayStep,
        error::Result,
        hook::Hook,
        ids::{EventId, HookKey},
        org::OrgStatus,
        page::{Budget, Life, Page, Span},
    },
    store::Db,
};

const WINDOW_BYTES: usize = 512 << 10;
const ROW_WINDOW: Budget = Budget { events: 64, bytes: WINDOW_BYTES };

/// `None` if the hook is gone, or if this node has lost it since `term`.
pub async fn load_hook(context: &Context, key: HookKey, term: u64) -> Result<Option<StoredHook>> {
    if context.membership.term() != term || !context.membership.is_assigned(key) {
        return Ok(None);
    }
    let read = context.store.read(move |db| {
        let Some(hook) = db.hook(key)? else { return Ok(None) };
        let is_suspended = db.org(hook.org)?.is_none_or(|org| org.is(OrgStatus::Suspended));
        Ok(Some(StoredHook { hook, is_suspended, last_row: db.last_delivery(key)? }))
    });
    read.await
}

pub struct Loader<'a> {
    pub context: &'a Context,
    pub subscription: &'a Subscription,
    pub hook: Arc<Hook>,
    pub term: u64,
}

impl Loader<'_> {
    pub async fn load(self, query: Query) -> Result<Loaded> {
        Ok(match query {
            Query::Hook => Loaded::Hook(load_hook(self.context, self.hook.key, self.term).await?.map(Box::new)),
            Query::NewEvents { after, last_row, most } => {
                Loaded::NewEvents(self.new_events(after, last_row, most).await?)
            }
            Query::DueRetries { due_by, only_replayed, skip } => {
                let read = self.read(move |db, hook| db.due_retries(hook, due_by, only_replayed, &skip, ROW_WINDOW));
                let (due, next_due_on) = read.await?;
                Loaded::DueRetries { due, next_due_on }
            }
            Query::Line => Loaded::Line(self.read(|db, hook| db.retries_in_line(hook, ROW_WINDOW)).await?),
            Query::EarlyRetries { range } => {
                let span = Span::upwards(range.above, range.through);
                let rows = self.read(move |db, hook| db.retries_within(hook, span, ROW_WINDOW)).await?;
                Loaded::EarlyRetries { range, rows }
            }
            Query::Resends { skip } => {
                let (requests, any_left) = self.read(move |db, hook| db.resends(hook, &skip, ROW_WINDOW)).await?;
                Loaded::Resends { requests, any_left }
            }
            Query::ReplayStep { skip } => {
                // Most hooks have no replay, and finding that out needs no turn at writing.
                if !self.read(|db, hook| db.has_replay(hook.key)).await? {
                    return Ok(Loaded::ReplayStep(ReplayStep::NoneLeft));
                }
                let (hook, node) = (self.hook, self.context.membership.node);
                Loaded::ReplayStep(
                    self.context.store.write(move |db| db.advance_replay(&hook, node, &skip, now())).await?,
                )
            }
            Query::Probe { span, position, skip } => {
                Loaded::Probe(self.read(move |db, hook| db.first_waiting(hook, span, position, &skip)).await?)
            }
        })
    }

    async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Db, &Hook) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let hook = self.hook.clone();
        self.context.store.read(move |db| work(db, &hook)).await
    }

    async fn new_events(&self, after: EventId, last_row: EventId, most: usize) -> Result<Page> {
        let budget = Budget { events: most, bytes: WINDOW_BYTES };
        let mut page = match self.subscription.recent(after, budget) {
            Some(page) => page,
            None => {
                let scan = move |db: &mut Db, hook: &Hook| {
                    let span = Span::upwards(after, db.head(hook.log)?);
                    db.scan(&hook.selection(Life::Any), span, budget)
                };
                self.read(scan).await?
            }
        };
        page.events.retain(|event| self.hook.matches(event));
        let may_have_rows: Vec<EventId> =
            page.events.iter().map(|event| event.id).filter(|id| *id <= last_row).collect();
        if !may_have_rows.is_empty() {
            let rows = self.read(move |db, hook| db.deliveries_of(hook.key, &may_have_rows)).await?;
            page.events.retain(|event| !rows.contains_key(&event.id));
        }
        Ok(page)
    }
}
