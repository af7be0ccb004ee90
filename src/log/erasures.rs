//! Tracks this node's running erasures, for the job that clears erased bytes out of SQLite's files.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use tokio::sync::Notify;

#[derive(Default)]
pub struct Erasures {
    running: AtomicUsize,
    ended: Notify,
}

pub struct RunningErasure(Arc<Erasures>);

impl Erasures {
    pub fn start(self: &Arc<Self>) -> RunningErasure {
        self.running.fetch_add(1, SeqCst);
        RunningErasure(self.clone())
    }

    pub fn ask_for_scrub(&self) {
        self.ended.notify_one();
    }

    pub fn is_any_running(&self) -> bool {
        self.running.load(SeqCst) > 0
    }

    pub async fn wait_for_an_end(&self) {
        self.ended.notified().await;
    }
}

impl Drop for RunningErasure {
    fn drop(&mut self) {
        self.0.running.fetch_sub(1, SeqCst);
        self.0.ended.notify_one();
    }
}
