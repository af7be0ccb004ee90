//! Requests one log's entries in parallel, to fill its window.

use std::{
    cell::Cell,
    ops::Range,
    rc::Rc,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::task::{JoinError, JoinSet};

use super::{
    Protocol,
    domains::Domains,
    error::FetchError,
    fetch::Fetched,
    ranges::{MAX_BYTES, RangeSize},
    reader::LogReader,
    tiles,
    window::{ScannedEntry, Window},
};
use crate::ops::App;

/// An answer may be this many times larger than expected, plus a small margin.
const SIZE_FACTOR: usize = 4;
const SIZE_MARGIN: usize = 256 << 10;

type FetchedRange = (Range<i64>, Fetched<Vec<ScannedEntry>>);

/// What the followers of all logs have in common.
pub struct Watcher {
    pub app: Arc<App>,
    pub domains: Domains,
    /// The memory for each log's window.
    pub window_bytes: Cell<usize>,
}

pub struct ReadAhead {
    watcher: Rc<Watcher>,
    reader: Rc<LogReader>,
    pub window: Window,
    range_size: RangeSize,
    requests: JoinSet<FetchedRange>,
}

impl ReadAhead {
    pub fn new(watcher: Rc<Watcher>, reader: Rc<LogReader>) -> Self {
        Self {
            watcher,
            reader,
            window: Window::default(),
            range_size: RangeSize::new(Instant::now()),
            requests: JoinSet::new(),
        }
    }

    pub fn start_over(&mut self) {
        (self.window, self.requests) = Default::default();
    }

    pub fn is_idle(&self) -> bool {
        self.requests.is_empty()
    }

    /// Starts as many requests as the log and the memory allow. `unread` ends with the tree.
    pub fn ask(&mut self, unread: Range<i64>) {
        let parallel = self.reader.fetcher.pace.borrow().parallel();
        let room = self.watcher.window_bytes.get();
        while self.requests.len() < parallel
            && let Some(gap) = self.window.first_gap(unread.clone(), self.window.bytes() < room, Instant::now())
        {
            let (range, sent) = match self.reader.protocol {
                Protocol::Rfc6962 => {
                    let end = gap.end.min(self.range_size.end(gap.start, parallel == 1, room / 2));
                    (gap.start..end, end - gap.start)
                }
                Protocol::StaticCt => {
                    (gap.start..gap.end.min((gap.start / tiles::WIDTH + 1) * tiles::WIDTH), tiles::WIDTH)
                }
            };
            let bytes = self.range_size.expected_bytes(sent);
            self.window.ask(&range, bytes);
            let limit = MAX_BYTES.min(SIZE_FACTOR * bytes + SIZE_MARGIN);
            self.requests.spawn_local(fetch(self.watcher.clone(), self.reader.clone(), range, unread.end, limit));
        }
    }

    /// Waits briefly for an answer, and takes all that have come. Returns the result of each.
    pub async fn receive(&mut self, moment: Duration) -> Vec<Result<(), FetchError>> {
        let mut outcomes = Vec::new();
        match tokio::time::timeout(moment, self.requests.join_next()).await {
            Ok(Some(answer)) => outcomes.push(self.take(answer)),
            Ok(None) => tokio::time::sleep(moment).await,
            Err(_) => {}
        }
        while let Some(answer) = self.requests.try_join_next() {
            outcomes.push(self.take(answer));
        }
        outcomes
    }

    fn take(&mut self, answer: Result<FetchedRange, JoinError>) -> Result<(), FetchError> {
        let Ok((range, Fetched { result, wire_bytes, started, took })) = answer else {
            self.start_over();
            return Err("reading entries ended in an internal error".into());
        };
        let asked = range.end - range.start;
        let now = Instant::now();
        let (entries, outcome) = match result {
            Ok(entries) => {
                let sent = match self.reader.protocol {
                    Protocol::Rfc6962 => entries.len() as i64,
                    Protocol::StaticCt => range.start % tiles::WIDTH + asked,
                };
                self.range_size.answered(asked, sent, wire_bytes, took, now);
                (entries, Ok(()))
            }
            Err(error) => {
                self.range_size.failed(error.kind, asked, started, now);
                (Vec::new(), Err(error))
            }
        };
        let flawed = self.window.fill(range.start, entries, now);
        flawed.map_or(outcome, |index| Err(format!("a part of entry {index} is missing or damaged").into()))
    }
}

async fn fetch(
    watcher: Rc<Watcher>,
    reader: Rc<LogReader>,
    range: Range<i64>,
    size: i64,
    limit: usize,
) -> FetchedRange {
    // The domains are updated before the request, so that no answer waits in memory for that.
    let updated = watcher.domains.update(&watcher.app).await;
    let Fetched { result, wire_bytes, started, took } = reader.entries(range.clone(), size, limit).await;
    let domains = watcher.domains.index();
    let sifted = updated.map_err(FetchError::from).and(result);
    let result = sifted.map(|served| served.into_iter().map(|entry| ScannedEntry::new(entry, &domains)).collect());
    (range, Fetched { result, wire_bytes, started, took })
}
