//! Wakes the hooks and readers of a log, and caches its newest events so that they need no query.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::model::{
    event::{
        Event,
        page::{Feed, Page, PageSize},
    },
    ids::{EventId, LogKey, OrgKey},
};

/// The size of the cache, over all logs. A reader that is further behind uses the database.
const TAIL_BYTES: usize = 3 << 20;
/// The cache grows with the number of logs, so that an event is still there when its hook has been loaded.
const TAIL_BYTES_PER_LOG: usize = 4 << 10;
const MAX_TAIL_BYTES: usize = 6 << 20;
const EVENT_OVERHEAD: usize = 128;
/// Nothing is cached for this long after an erasure, because a slow thread may still announce an erased event.
const UNCACHED_AFTER_ERASURE: Duration = Duration::from_secs(5);

/// A log that has a subscriber on this node.
#[derive(Default)]
struct Channel {
    head: EventId,
    /// One sender for each org, so that one sub-org's event does not wake the hooks of all the others.
    feeds: HashMap<Option<OrgKey>, watch::Sender<EventId>>,
    /// The newest events. Their ids are consecutive.
    tail: VecDeque<Event>,
    erased_at: Option<Instant>,
}

impl Channel {
    fn raise(&mut self, org: OrgKey, id: EventId) {
        self.head = self.head.max(id);
        [Some(org), None].iter().filter_map(|feed| self.feeds.get(feed)).for_each(|feed| raise(feed, id));
    }
}

fn raise(feed: &watch::Sender<EventId>, id: EventId) {
    feed.send_if_modified(|newest| std::mem::replace(newest, id.max(*newest)) < id);
}

#[derive(Default)]
struct State {
    channels: HashMap<LogKey, Channel>,
    /// The cached events of all logs, oldest first, with their sizes.
    kept: VecDeque<(LogKey, EventId, usize)>,
    kept_bytes: usize,
}

impl State {
    fn trim(&mut self) {
        let max = MAX_TAIL_BYTES.min(TAIL_BYTES + self.channels.len() * TAIL_BYTES_PER_LOG);
        while self.kept_bytes > max
            && let Some((log, id, bytes)) = self.kept.pop_front()
        {
            self.kept_bytes -= bytes;
            if let Some(channel) = self.channels.get_mut(&log) {
                channel.tail.pop_front_if(|oldest| oldest.id <= id);
                if channel.tail.len() < channel.tail.capacity() / 8 {
                    channel.tail.shrink_to_fit();
                }
            }
        }
    }
}

#[derive(Default)]
pub struct Signals(Mutex<State>);

impl Signals {
    /// Subscribes to later commits. Subscribe first and read afterwards, so that no event is missed in between.
    pub fn subscribe(self: &Arc<Self>, feed: Feed) -> Subscription {
        let mut state = self.0.lock();
        let sender = state.channels.entry(feed.log).or_default().feeds.entry(feed.org).or_default();
        Subscription { signals: self.clone(), feed, newest: sender.subscribe() }
    }

    /// Announces events that this node has committed, in id order within each log.
    pub fn announce(&self, events: Vec<(LogKey, Event)>) {
        let state = &mut *self.0.lock();
        let mut newest = HashMap::new();
        for (log, event) in events {
            let Some(channel) = state.channels.get_mut(&log) else { continue };
            newest.insert((log, event.org), event.id);
            if channel.erased_at.is_some_and(|at| at.elapsed() < UNCACHED_AFTER_ERASURE) {
                continue;
            }
            if channel.tail.back().is_some_and(|last| last.id + 1 != event.id) {
                channel.tail.clear();
            }
            let bytes = event.body.len() + EVENT_OVERHEAD;
            state.kept.push_back((log, event.id, bytes));
            state.kept_bytes += bytes;
            channel.tail.push_back(event);
        }
        state.trim();
        for ((log, org), id) in newest {
            state.channels.entry(log).and_modify(|channel| channel.raise(org, id));
        }
    }

    /// Announces an event that any node has committed.
    pub fn heard(&self, log: LogKey, org: OrgKey, id: EventId) {
        self.0.lock().channels.entry(log).and_modify(|channel| channel.raise(org, id));
    }

    pub fn watched_logs(&self) -> Vec<LogKey> {
        self.0.lock().channels.keys().copied().collect()
    }

    /// Wakes every feed of a log that has grown without a notification. If notifications were `lost`, it wakes all
    /// feeds.
    pub fn sweep(&self, heads: &[(LogKey, EventId)], lost: bool) {
        let mut state = self.0.lock();
        for (log, head) in heads {
            if let Some(channel) = state.channels.get_mut(log).filter(|channel| lost || channel.head < *head) {
                channel.head = channel.head.max(*head);
                channel.feeds.values().for_each(|feed| raise(feed, *head));
            }
        }
    }

    /// Empties the cache, so that a deleted sub-org's events are not served from memory.
    pub fn forget_tails(&self) {
        self.0.lock().channels.values_mut().for_each(|channel| channel.tail.clear());
    }

    /// Empties the cache, so that erased events are not served from memory.
    pub fn forget_erased(&self, log: LogKey) {
        if let Some(channel) = self.0.lock().channels.get_mut(&log) {
            (channel.tail, channel.erased_at) = (VecDeque::new(), Some(Instant::now()));
        }
    }
}

pub struct Subscription {
    signals: Arc<Signals>,
    feed: Feed,
    newest: watch::Receiver<EventId>,
}

impl Subscription {
    pub fn feed(&self) -> Feed {
        self.feed
    }

    pub fn newest(&self) -> EventId {
        *self.newest.borrow()
    }

    pub async fn beyond(&mut self, id: EventId) {
        // The sender lives as long as any subscription does.
        let _ = self.newest.wait_for(|newest| *newest > id).await;
    }

    /// The feed's events after an id, including expired ones. `None` if they are not all in the cache.
    pub fn recent(&self, after: EventId, size: PageSize) -> Option<Page> {
        let state = self.signals.0.lock();
        let channel = state.channels.get(&self.feed.log)?;
        let start = usize::try_from(after + 1 - channel.tail.front()?.id).ok()?;
        let last = channel.tail.back().filter(|last| last.id > after)?.id;
        let mut page = Page::ending_at(last);
        page.has_more = channel.head > last;
        channel
            .tail
            .range(start..)
            .filter(|event| self.feed.carries(event.org))
            .all(|event| page.offer(event.clone(), size));
        Some(page)
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut state = self.signals.0.lock();
        // The receiver is dropped under the lock. Otherwise the last two subscribers could each see the other, and
        // leave the channel.
        self.newest = watch::channel(0).1;
        let Some(channel) = state.channels.get_mut(&self.feed.log) else { return };
        if channel.feeds.get(&self.feed.org).is_some_and(watch::Sender::is_closed) {
            channel.feeds.remove(&self.feed.org);
        }
        if channel.feeds.is_empty() {
            state.channels.remove(&self.feed.log);
        }
    }
}
