//! What a hook waits for while it has no worker.

use std::{collections::HashMap, sync::Arc};

use crate::{
    clock::now,
    log::{Signals, Subscription},
    model::{
        error::Result,
        ids::{EventId, LogKey, OrgKey},
        time::Timestamp,
    },
    store::{EnabledHook, Store},
};

/// The org that a hook belongs to, and the log that it reads.
#[derive(Clone, Copy)]
pub struct Owner {
    pub org: OrgKey,
    pub log: LogKey,
}

pub struct IdleHook {
    pub owner: Owner,
    /// The hook wakes for an event beyond this position. `None` while the org is suspended.
    pub feed: Option<(Subscription, EventId)>,
    pub due_on: Option<Timestamp>,
}

impl IdleHook {
    pub async fn of(store: &Store, signals: &Arc<Signals>, entries: &[EnabledHook]) -> Result<Vec<Self>> {
        let subscriptions: Vec<_> = entries.iter().map(|entry| signals.subscribe(entry.feed)).collect();
        let logs: Vec<_> = entries.iter().map(|entry| entry.feed.log).collect();
        let heads: HashMap<_, _> = store.read(move |db| db.heads(&logs)).await?.into_iter().collect();
        let idle = |(entry, subscription): (&EnabledHook, _)| {
            let behind = heads.get(&entry.feed.log).is_some_and(|head| *head > entry.position);
            let due_on = if behind { Some(Timestamp(0)) } else { entry.due_on };
            Self {
                owner: Owner { org: entry.org, log: entry.feed.log },
                feed: Some((subscription, entry.position)),
                due_on,
            }
        };
        Ok(entries.iter().zip(subscriptions).map(idle).collect())
    }

    pub async fn until_work(&mut self) {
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
