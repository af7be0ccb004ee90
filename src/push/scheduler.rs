//! Starts the push threads, and loads this node's hooks onto them.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread::JoinHandle,
    time::Duration,
};

use tokio::{
    sync::mpsc::UnboundedReceiver,
    task::{JoinSet, LocalSet},
};

use super::{
    Context,
    claims::HookClaims,
    hook_registry::{Assignment, HookRegistry},
    idle_hook::IdleHook,
    machine::STORE_RETRY_DELAY,
    recorder::{Recorder, RecorderTask},
    supervisor::supervise,
};
use crate::{
    log::Signals,
    model::{error::Result, event::draft::EventDefaults},
    node::Node,
    telemetry::error_log,
};

const MAX_THREADS: usize = 8;
const HOOKS_PER_PAGE: usize = 1000;

pub struct Scheduler {
    pub hook_registry: Arc<HookRegistry>,
    recorder: Recorder,
    threads: parking_lot::Mutex<Vec<JoinHandle<()>>>,
    loaded: Arc<AtomicBool>,
}

impl Scheduler {
    pub fn start(
        node: Arc<Node>,
        signals: Arc<Signals>,
        defaults: EventDefaults,
        fail_after: Duration,
    ) -> std::io::Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let (hook_registry, inboxes) = HookRegistry::new(node.membership.clone(), cores.min(MAX_THREADS));
        let hook_registry = Arc::new(hook_registry);
        let recorder = Recorder::start(RecorderTask { node: node.clone(), signals: signals.clone(), defaults })?;
        let context = Arc::new(Context {
            claims: HookClaims::start(node.store.clone(), node.membership.node)?,
            hook_registry: hook_registry.clone(),
            recorder: recorder.clone(),
            node,
            signals,
            fail_after,
        });
        let mut threads = Vec::new();
        for inbox in inboxes {
            // A hook's connections and attempts stay on one thread, so each thread has its own runtime.
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let context = context.clone();
            threads.push(std::thread::Builder::new().name("push".into()).spawn(move || {
                LocalSet::new().block_on(&runtime, host(context, inbox));
                runtime.shutdown_background();
            })?);
        }
        let loaded = Arc::<AtomicBool>::default();
        tokio::spawn(keep_registry_current(context, loaded.clone()));
        Ok(Self { hook_registry, recorder, threads: threads.into(), loaded })
    }

    pub fn is_working(&self) -> bool {
        self.loaded.load(Ordering::Relaxed) && !self.threads.lock().iter().any(JoinHandle::is_finished)
    }

    pub fn is_stalled(&self) -> bool {
        self.recorder.is_stalled()
    }

    /// After shutdown: whether every attempt in flight has finished and been recorded.
    pub fn has_stopped(&self) -> bool {
        self.threads.lock().iter().all(JoinHandle::is_finished)
    }
}

async fn host(context: Arc<Context>, mut inbox: UnboundedReceiver<Assignment>) {
    let mut tasks = JoinSet::new();
    loop {
        tokio::select! {
            Some((key, handle, idle)) = inbox.recv() => drop(tasks.spawn_local(supervise(context.clone(), key, handle, idle))),
            Some(_) = tasks.join_next() => {}
            () = context.node.shutdown.cancelled() => break,
        }
    }
    // Hooks are woken for shutdown here. Watching the token themselves would cost a lock on each of their waits.
    context.hook_registry.wake_all();
    while tasks.join_next().await.is_some() {}
}

async fn keep_registry_current(context: Arc<Context>, loaded: Arc<AtomicBool>) {
    loop {
        while let Err(error) = load_enabled_hooks(&context).await {
            error_log::report("load the hooks", &error);
            tokio::time::sleep(STORE_RETRY_DELAY).await;
        }
        loaded.store(true, Ordering::Relaxed);
        context.hook_registry.reload.notified().await;
    }
}

async fn load_enabled_hooks(context: &Context) -> Result<()> {
    let mut from = 0;
    loop {
        let mut entries = context.node.store.read(move |db| db.enabled_hooks(from..=i64::MAX, HOOKS_PER_PAGE)).await?;
        let Some(last) = entries.last() else { return Ok(()) };
        from = last.key.0 + 1;
        entries.retain(|entry| context.hook_registry.lacks(entry.key));
        for (entry, idle) in entries.iter().zip(IdleHook::of(&context.node.store, &context.signals, &entries).await?) {
            context.hook_registry.admit(entry.key, Some(idle));
        }
    }
}
