//! Following one log: take a tree head, read on from the stored position, check what was read, publish it.

use std::{
    rc::Rc,
    time::{Duration, Instant},
};

use super::{
    Config, Source,
    error::{FetchError, FetchErrorKind},
    fetch::Fetcher,
    health::LogHealth,
    merkle::Frontier,
    publisher::Publisher,
    read_ahead::{ReadAhead, Watcher},
    reader::LogReader,
    status::LogStatus,
};
use crate::{clock::now, model::ct::TreeHead, store::CtPosition};

/// While we are behind a log, a new tree head is fetched after this many answers and polls, or else after this long.
const ANSWERS_PER_HEAD: usize = 32;
const POLLS_PER_HEAD: u32 = 3;
const MAX_ROUND_TIME: Duration = Duration::from_secs(60);
/// A check costs a request, so it waits for this many entries, or for this many pages and a second, or for this long.
const ENTRIES_PER_CHECK: usize = 4096;
const PAGES_PER_CHECK: usize = 5;
const MAX_CHECK_DELAY: Duration = Duration::from_secs(10);
const SHORT_WAIT: Duration = Duration::from_millis(250);

pub struct LogFollower {
    watcher: Rc<Watcher>,
    reader: Rc<LogReader>,
    status: Rc<LogStatus>,
    ahead: ReadAhead,
    publisher: Publisher,
    from_beginning: bool,
    poll: Duration,
    final_size: Option<i64>,
    /// The frontier of the entries before the position. It is fetched from the log again after each start.
    frontier: Option<Frontier>,
    /// A failed check halves this, until the wrong page is checked alone.
    max_pages: usize,
    /// Consecutive failures without progress.
    failure_count: u32,
}

impl LogFollower {
    pub fn new(watcher: Rc<Watcher>, source: &Source, config: &Config) -> Self {
        let status = Rc::new(LogStatus::new(&watcher.app.node, &source.name));
        let fetcher = Fetcher::new(source, config, watcher.app.node.outbound.clone(), status.metrics.errors.clone());
        let reader = Rc::new(LogReader::new(source, fetcher));
        Self {
            ahead: ReadAhead::new(watcher.clone(), reader.clone()),
            publisher: Publisher::new(watcher.clone(), reader.clone(), status.clone()),
            from_beginning: config.from_beginning,
            poll: config.poll,
            final_size: source.final_size,
            frontier: None,
            max_pages: usize::MAX,
            failure_count: 0,
            watcher,
            reader,
            status,
        }
    }

    pub async fn run(mut self) {
        let status = self.status.clone();
        let app = self.watcher.app.clone();
        let poll = self.poll;
        tokio::join!(status.keep_reporting(&app.node, poll), self.keep_following());
    }

    async fn keep_following(&mut self) {
        loop {
            let wait = match self.round().await {
                Ok(wait) => wait,
                Err(error) => self.note_failure(&error),
            };
            tokio::time::sleep(wait).await;
        }
    }

    /// Returns how long to wait.
    fn note_failure(&mut self, error: &FetchError) -> Duration {
        self.status.note_error(error, self.publisher.position.index);
        self.failure_count = self.failure_count.saturating_add(1);
        self.reader.fetcher.pace.borrow().backoff(self.failure_count).mul_f64(rand::random_range(0.9..1.1))
    }

    fn rest(&mut self) -> Duration {
        self.failure_count = 0;
        self.status.health.replace(LogHealth::default());
        self.poll
    }

    fn start_over(&mut self) {
        self.frontier = None;
        self.ahead.start_over();
    }

    /// Reads towards one tree head, unless another node follows this log. Returns how long to wait.
    async fn round(&mut self) -> Result<Duration, FetchError> {
        let name = self.status.name.clone();
        let node = self.watcher.app.node.membership.node;
        let claimed = self.watcher.app.node.store.write(move |db| db.claim_ct_log(&name, node)).await?;
        let is_unfinished = |(position, _): &(CtPosition, _)| self.final_size.is_none_or(|size| position.index < size);
        let Some((position, before)) = claimed.filter(is_unfinished) else {
            self.start_over();
            self.status.metrics.lag.set(0);
            return Ok(self.rest());
        };
        if std::mem::replace(&mut self.publisher.position, position) != position {
            self.start_over();
        }
        let served = self.reader.head().await?;
        let head = self.head_to_read(before, served).await?;
        self.publisher.head = Some(head);
        if position == CtPosition::UNSEEN {
            let index = if self.from_beginning { 0 } else { head.size };
            self.publisher.commit(Vec::new(), CtPosition::before(index)).await?;
            tracing::info!(log = self.status.name, index, "following a new CT log");
        } else if before != Some(head) {
            self.publisher.commit(Vec::new(), position).await?;
        }
        self.status.metrics.lag.set(self.publisher.lag());
        self.status.health.borrow_mut().note_lag(self.publisher.lag(), now());
        self.read_towards(&head).await?;
        if self.publisher.lag() > 0 {
            return Ok(Duration::ZERO);
        }
        // One front end may be behind. A log that never catches up has lost entries.
        let known_size = head.size.max(self.final_size.unwrap_or(0));
        if served.size >= known_size {
            return Ok(self.rest());
        }
        let shrunk = format!("it serves a tree of size {}, and is known to have {known_size} entries", served.size);
        self.status.health.borrow_mut().note_error(&shrunk.into(), now());
        Ok(self.poll)
    }

    /// Chooses the head to read towards. While the log gives no proof for a new head, the rest of the last one can
    /// still be read.
    async fn head_to_read(&self, before: Option<TreeHead>, served: TreeHead) -> Result<TreeHead, FetchError> {
        let Some(before) = before else { return Ok(served) };
        let position = self.publisher.position.index;
        match self.reader.larger_consistent_head(before, served).await {
            Err(error) if error.kind != FetchErrorKind::FailedCheck && position < before.size => {
                self.status.note_error(&error, position);
                Ok(before)
            }
            result => result,
        }
    }

    async fn read_towards(&mut self, head: &TreeHead) -> Result<(), FetchError> {
        let started = Instant::now();
        let mut checked_at = Instant::now();
        let mut answers = 0;
        let mut has_missed = false;
        while self.publisher.lag() > 0 {
            self.ahead.ask(self.publisher.position.index..head.size);
            let is_over = started.elapsed() >= MAX_ROUND_TIME
                || (has_missed && started.elapsed() >= self.poll)
                || (answers >= ANSWERS_PER_HEAD && started.elapsed() >= POLLS_PER_HEAD * self.poll);
            let pages = self.pages_to_check(head, if is_over { Duration::MAX } else { checked_at.elapsed() });
            if pages > 0 {
                self.check_and_publish(pages, head).await?;
                checked_at = Instant::now();
            }
            if is_over {
                break;
            }
            if pages == 0 {
                for outcome in self.ahead.receive(SHORT_WAIT).await {
                    answers += 1;
                    // A partial tile may have been replaced by one that only a newer head names.
                    has_missed |= outcome.as_ref().is_err_and(FetchError::is_missing);
                    outcome.unwrap_or_else(|error| self.status.note_error(&error, self.publisher.position.index));
                }
            }
        }
        Ok(())
    }

    /// Returns zero while it is better to wait for more pages.
    fn pages_to_check(&self, head: &TreeHead, gathered_for: Duration) -> usize {
        let position = self.publisher.position.index;
        let mut ready = self.ahead.window.pages(position).take(self.max_pages).peekable();
        if ready.peek().is_some_and(|page| page[0].is_empty) {
            return 1;
        }
        let (pages, entries) = ready
            .take_while(|page| !page[0].is_empty)
            .fold((0, 0), |(pages, entries), page| (pages + 1, entries + page.len()));
        let is_due = position + entries as i64 == head.size
            || self.ahead.is_idle()
            || pages == self.max_pages
            || entries >= ENTRIES_PER_CHECK
            || gathered_for >= if pages >= PAGES_PER_CHECK { Duration::from_secs(1) } else { MAX_CHECK_DELAY };
        if is_due { pages } else { 0 }
    }

    async fn check_and_publish(&mut self, pages: usize, head: &TreeHead) -> Result<(), FetchError> {
        let position = self.publisher.position.index;
        let entries = || self.ahead.window.pages(position).take(pages).flatten();
        // Entries that the log keeps serving empty cannot be checked. The frontier is fetched again after them.
        if entries().all(|entry| entry.is_empty) {
            return self.publish(pages, None).await;
        }
        let mut hashes: Vec<_> = entries().map(|entry| entry.hash).collect();
        let count = hashes.len();
        let last = hashes.pop().unwrap_or_default();
        let reader = self.reader.clone();
        let mut frontier = match self.frontier.clone() {
            Some(frontier) => frontier,
            None => self
                .frontier
                .insert(reader.retry_proof(async || reader.frontier_before(position, head).await).await?)
                .clone(),
        };
        hashes.into_iter().for_each(|hash| frontier.push(hash));
        if reader.retry_proof(async || reader.confirms(&frontier, last, head).await).await? {
            frontier.push(last);
            self.max_pages = self.max_pages.saturating_mul(2);
            return self.publish(pages, Some(frontier)).await;
        }
        self.max_pages = (pages / 2).max(1);
        if pages > 1 {
            self.status.metrics.errors.inc();
            return Ok(());
        }
        self.ahead.window.take(1);
        let entries = format!("entries {position} to {}", position + count as i64 - 1);
        let wait = self
            .note_failure(&FetchError::failed_check(format!("{entries} do not match the tree of size {}", head.size)));
        if self.failure_count > 1 {
            self.reader.fetcher.pace.borrow_mut().hold(wait, Instant::now());
        }
        Ok(())
    }

    async fn publish(&mut self, pages: usize, frontier: Option<Frontier>) -> Result<(), FetchError> {
        let entries = self.ahead.window.take(pages);
        self.publisher.publish(&entries).await.inspect_err(|_| self.start_over())?;
        (self.frontier, self.failure_count) = (frontier, 0);
        self.status.health.borrow_mut().note_progress();
        Ok(())
    }
}
