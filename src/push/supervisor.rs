//! One hook's task. Idle, it is a subscription and a timer; with work, it runs a worker.

use std::{collections::HashMap, panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures_util::FutureExt;

use super::{
    Context,
    machine::{Pace, STORE_RETRY_DELAY},
    roster::Handle,
    worker::Worker,
};
use crate::{
    budget::{Budget, Resource},
    clock::now,
    log::Subscription,
    model::{
        error::{Error, Result},
        ids::{EventId, HookKey, LogKey, NodeKey, OrgKey},
        time::Timestamp,
    },
    store::{Db, RosterEntry},
    trouble,
};

/// How often to ask for a hook that another node is still handing over.
const CLAIM_INTERVAL: Duration = Duration::from_millis(200);

/// What an idle hook waits for.
pub struct IdleHook {
    pub owner: (OrgKey, LogKey),
    /// An event beyond this position. `None` while the org is suspended.
    pub feed: Option<(Subscription, EventId)>,
    pub due_on: Option<Timestamp>,
}

impl IdleHook {
    pub async fn of(context: &Context, entries: &[RosterEntry]) -> Result<Vec<Self>> {
        let subscriptions: Vec<_> = entries.iter().map(|entry| context.signals.subscribe(entry.feed)).collect();
        let logs: Vec<_> = entries.iter().map(|entry| entry.feed.log).collect();
        let heads: HashMap<_, _> = context.store.read(move |db| db.heads(&logs)).await?.into_iter().collect();
        let idle = |(entry, subscription): (&RosterEntry, _)| {
            let behind = heads.get(&entry.feed.log).is_some_and(|head| *head > entry.position);
            let due_on = if behind { Some(Timestamp(0)) } else { entry.due_on };
            Self { owner: (entry.org, entry.feed.log), feed: Some((subscription, entry.position)), due_on }
        };
        Ok(entries.iter().zip(subscriptions).map(idle).collect())
    }

    async fn until_work(&mut self) {
        let event = async {
            match &mut self.feed {
                Some((subscription, position)) => subscription.beyond(*position).await,
                None => std::future::pending().await,
            }
        };
        match self.due_on {
            Some(due_on) => drop(tokio::time::timeout(due_on.since(now()), event).await),
            None => event.await,
        }
    }
}

pub async fn supervise(context: Arc<Context>, key: HookKey, handle: Arc<Handle>, mut idle: Option<IdleHook>) {
    let mut pace = Pace::default();
    while !context.shutdown.is_cancelled() {
        if handle.take_change() {
            idle = None;
        }
        let unassigned = || !context.membership.is_assigned(key);
        let step = match &mut idle {
            _ if unassigned() && context.roster.retire(key, unassigned) => return,
            None => match Box::pin(load(&context, key, &handle)).await {
                Ok(None) if context.roster.retire(key, || true) => return,
                loaded => loaded,
            },
            Some(waiting) => {
                handle.owner.get_or_init(|| waiting.owner);
                tokio::select! {
                    () = waiting.until_work() => {}
                    () = handle.wake.notified() => continue,
                    () = context.shutdown.cancelled() => return,
                }
                // The subscription is kept meanwhile, and with it the log's newest events.
                let budget = context.budgets.of(waiting.owner.1);
                let working =
                    AssertUnwindSafe(Box::pin(work(&context, key, &handle, budget, &mut pace))).catch_unwind();
                working.await.unwrap_or_else(|_| Err(Error::internal("a hook's worker panicked")))
            }
        };
        idle = match step {
            Ok(next) => next,
            Err(error) => {
                trouble::report("work on a hook", &error);
                tokio::time::sleep(STORE_RETRY_DELAY).await;
                None
            }
        };
    }
}

/// `None` unless the hook is an enabled webhook.
async fn load(context: &Context, key: HookKey, handle: &Handle) -> Result<Option<IdleHook>> {
    let budget = handle.owner.get().map_or_else(|| context.budgets.of_operator(), |(_, log)| context.budgets.of(*log));
    let _turn = budget.turn(Resource::Time).await;
    let entries = context.store.read(move |db| db.roster(key.0..=key.0, 1)).await?;
    Ok(IdleHook::of(context, &entries).await?.pop())
}

/// Holds the hook's lease while a worker runs. `None` means that the hook must be looked at afresh.
async fn work(
    context: &Context,
    key: HookKey,
    handle: &Handle,
    budget: Budget,
    pace: &mut Pace,
) -> Result<Option<IdleHook>> {
    let term = context.membership.term();
    let Some(node) = context.membership.node else {
        return Worker::run(context, key, handle, budget, pace, term).await;
    };
    // In turn, so that the claims of one account's many hooks keep no other's waiting.
    let write = async |work: fn(&mut Db, HookKey, NodeKey) -> Result<bool>| {
        let _turn = budget.turn(Resource::Time).await;
        context.store.write(move |db| work(db, key, node)).await
    };
    let idle = match write(Db::claim).await {
        Ok(true) => Worker::run(context, key, handle, budget.clone(), pace, term).await,
        Ok(false) => {
            tokio::time::sleep(CLAIM_INTERVAL).await;
            return Ok(None);
        }
        // The claim may have committed all the same.
        Err(error) => Err(error),
    };
    // Nobody else can take the hook while this node lives, so the release must get through.
    while let Err(error) = write(|db, key, node| db.release(key, node).map(|()| true)).await {
        if context.shutdown.is_cancelled() {
            return Err(error);
        }
        trouble::report("release a hook", &error);
        tokio::time::sleep(STORE_RETRY_DELAY).await;
    }
    idle
}
