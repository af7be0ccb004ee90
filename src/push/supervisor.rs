//! One hook's task. While the hook is idle, the task holds only a subscription and a timer. When there is work, it runs
//! a worker.

use std::{
    panic::AssertUnwindSafe,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use futures_util::FutureExt;

use super::{
    Context,
    claims::ClaimResult,
    hook_registry::Handle,
    idle_hook::IdleHook,
    loader::load_hook,
    machine::{Pace, STORE_RETRY_DELAY},
    worker::{Worker, settings_bytes},
};
use crate::{
    budget::{Budget, HookBudget},
    model::{
        error::{Error, Result},
        hook::StoredHook,
        ids::HookKey,
    },
    telemetry::error_log,
};

/// How often to ask for a hook that another node is still handing over.
const CLAIM_INTERVAL: Duration = Duration::from_millis(200);

pub async fn supervise(context: Arc<Context>, key: HookKey, handle: Arc<Handle>, mut idle: Option<IdleHook>) {
    let mut pace = Pace::default();
    loop {
        if handle.take_change() {
            idle = None;
        }
        // This is checked after the change is taken, so that the wake-up for a shutdown is not lost.
        if context.node.shutdown.is_cancelled() {
            return;
        }
        let unassigned = || !context.node.membership.is_assigned(key);
        let step = match &mut idle {
            _ if unassigned() && context.hook_registry.retire(key, unassigned) => return,
            None => match Box::pin(load(&context, key, &handle)).await {
                Ok(None) if context.hook_registry.retire(key, || true) => return,
                loaded => loaded,
            },
            Some(waiting) => {
                handle.owner.get_or_init(|| waiting.owner);
                tokio::select! {
                    () = waiting.until_work() => {}
                    () = handle.wakeup.notified() => continue,
                }
                // The subscription is kept meanwhile, so that the log's newest events stay cached.
                let budget = context.node.budgets.of(waiting.owner.log);
                let working =
                    AssertUnwindSafe(Box::pin(work(&context, key, &handle, budget, &mut pace))).catch_unwind();
                handle.has_worker.store(true, Ordering::SeqCst);
                let worked = working.await;
                handle.has_worker.store(false, Ordering::SeqCst);
                worked.unwrap_or_else(|_| Err(Error::internal("a hook's worker panicked")))
            }
        };
        idle = match step {
            Ok(next) => next,
            Err(error) => {
                error_log::report("work on a hook", &error);
                tokio::time::sleep(STORE_RETRY_DELAY).await;
                None
            }
        };
    }
}

/// Returns `None` unless the hook is enabled and pushes.
async fn load(context: &Context, key: HookKey, handle: &Handle) -> Result<Option<IdleHook>> {
    let budget = handle
        .owner
        .get()
        .map_or_else(|| context.node.budgets.of_operator(), |owner| context.node.budgets.of(owner.log));
    let _turn = budget.turn().await;
    let entries = context.node.store.read(move |db| db.enabled_hooks(key.0..=key.0, 1)).await?;
    Ok(IdleHook::of(&context.node.store, &context.signals, &entries).await?.pop())
}

/// Holds the hook's lease while a worker runs. `None` means that the hook must be loaded again.
async fn work(
    context: &Context,
    key: HookKey,
    handle: &Handle,
    budget: Budget,
    pace: &mut Pace,
) -> Result<Option<IdleHook>> {
    let term = context.node.membership.term();
    let claim = {
        // The permit stops one account's many hooks from delaying other accounts' hooks.
        let Some(_permit) = context.node.shutdown.run_until_cancelled(budget.claim_permit()).await else {
            return Ok(None);
        };
        context.claims.admit(key).await
    };
    let idle = match claim {
        Ok(ClaimResult::Granted(small)) => work_claimed(context, key, small, handle, &budget, pace, term).await,
        Ok(ClaimResult::HeldElsewhere) => {
            tokio::time::sleep(CLAIM_INTERVAL).await;
            return Ok(None);
        }
        Err(error) => Err(error),
    };
    // Nobody else can take the hook while this node lives, so the release must get through.
    while context.node.membership.node.is_some()
        && let Err(error) = release(context, key, &budget).await
    {
        if context.node.shutdown.is_cancelled() {
            return Err(error);
        }
        error_log::report("release a hook", &error);
        tokio::time::sleep(STORE_RETRY_DELAY).await;
    }
    idle
}

async fn work_claimed(
    context: &Context,
    key: HookKey,
    small: Option<Box<StoredHook>>,
    handle: &Handle,
    budget: &Budget,
    pace: &mut Pace,
    term: u64,
) -> Result<Option<IdleHook>> {
    let mut budget = HookBudget::new(budget.clone());
    let loaded = match small.filter(|small| budget.has_room_for_settings(settings_bytes(&small.hook))) {
        Some(small) => Some(small),
        None => {
            let loading = Box::pin(load_large(context, key, &mut budget, term));
            context.node.shutdown.run_until_cancelled(loading).await.unwrap_or(Ok(None))?.map(Box::new)
        }
    };
    match loaded.filter(|stored| stored.hook.pushes() && context.node.membership.still_has(key, term)) {
        Some(stored) => Worker::run(context, stored, budget, handle, pace, term).await,
        None => Ok(None),
    }
}

async fn release(context: &Context, key: HookKey, budget: &Budget) -> Result<()> {
    let _permit = budget.claim_permit().await;
    context.claims.release(key).await
}

/// Loads a hook once its account has room for it. `None` if it is no longer on this node.
async fn load_large(context: &Context, key: HookKey, budget: &mut HookBudget, term: u64) -> Result<Option<StoredHook>> {
    budget.wait_for_turn().await;
    match load_hook(context, key, term).await? {
        // It is not kept in memory during the wait.
        Some(stored) if !budget.has_room_for_settings(settings_bytes(&stored.hook)) => drop(stored),
        loaded => return Ok(loaded),
    }
    budget.wait_for_room_for_settings().await;
    load_hook(context, key, term).await
}
