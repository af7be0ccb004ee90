//! Claims and loads hooks that wake up, and releases hooks that go idle, in batches.

use std::{
    collections::HashSet,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::mpsc,
};

use tokio::sync::oneshot;

use crate::{
    model::{
        error::{Error, Result},
        hook::StoredHook,
        ids::{HookKey, NodeKey},
    },
    store::Store,
};

const MAX_BATCH_SIZE: usize = 256;
/// Larger settings take long to parse, so such a hook is loaded separately, in a turn of its own account.
const SMALL_HOOK_BYTES: i32 = 2048;

pub enum ClaimResult {
    /// Another node is still handing the hook over.
    HeldElsewhere,
    /// This node now holds the hook's lease. The hook is included, unless it is large or has been deleted.
    Granted(Option<Box<StoredHook>>),
}

enum Request {
    Admit(HookKey, oneshot::Sender<Result<ClaimResult>>),
    Release(HookKey, oneshot::Sender<Result<()>>),
}

/// Its queue holds at most one request for each hook.
pub struct HookClaims(mpsc::Sender<Request>);

impl HookClaims {
    /// Without a `node`, there are no leases.
    pub fn start(store: Store, node: Option<NodeKey>) -> std::io::Result<Self> {
        let (queue, requests) = mpsc::channel();
        std::thread::Builder::new().name("claims".into()).spawn(move || {
            while let Ok(first) = requests.recv() {
                let round = [first].into_iter().chain(requests.try_iter()).take(MAX_BATCH_SIZE).collect();
                // A panic fails only the requests of this batch, and their hooks ask again.
                let _ = catch_unwind(AssertUnwindSafe(|| answer(&store, node, round)));
            }
        })?;
        Ok(Self(queue))
    }

    /// Claims a hook. After an error, the lease may have been taken anyway.
    pub async fn admit(&self, hook: HookKey) -> Result<ClaimResult> {
        self.ask(|answer| Request::Admit(hook, answer)).await
    }

    pub async fn release(&self, hook: HookKey) -> Result<()> {
        self.ask(|answer| Request::Release(hook, answer)).await
    }

    async fn ask<T>(&self, request: impl FnOnce(oneshot::Sender<Result<T>>) -> Request) -> Result<T> {
        let (answer, answered) = oneshot::channel();
        self.0.send(request(answer)).map_err(Error::internal)?;
        answered.await.map_err(Error::internal)?
    }
}

fn answer(store: &Store, node: Option<NodeKey>, round: Vec<Request>) {
    let mut waking = Vec::new();
    let mut idle = Vec::new();
    for request in &round {
        match request {
            Request::Admit(hook, _) => waking.push(*hook),
            Request::Release(hook, _) => idle.push(*hook),
        }
    }
    // The hooks are loaded after their leases are taken, so they include all that a former owner recorded.
    let taken = node.map_or(Ok(HashSet::new()), |node| store.move_leases(node, &waking, &idle));
    let mut outcome =
        taken.and_then(|taken| Ok((taken, store.read_blocking(|db| db.stored_hooks(&waking, SMALL_HOOK_BYTES))?)));
    for request in round {
        match request {
            Request::Release(_, answer) => drop(answer.send(outcome.as_ref().map(drop).map_err(Error::clone))),
            Request::Admit(hook, answer) => drop(answer.send(match &mut outcome {
                Ok((taken, _)) if taken.contains(&hook) => Ok(ClaimResult::HeldElsewhere),
                Ok((_, loaded)) => {
                    loaded.remove(&hook).transpose().map(|small| ClaimResult::Granted(small.map(Box::new)))
                }
                Err(error) => Err(error.clone()),
            })),
        }
    }
}
