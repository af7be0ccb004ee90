//! Reads an application's outbox. It has its own thread, so that an outage of that database stops nothing else.

use std::{
    sync::Arc,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use tokio::runtime::Runtime;

use crate::{
    model::error::{Error, Result},
    ops::{
        App,
        events::outbox::{Claim, LastBatch},
    },
    store::{Inspection, Outbox, OutboxLock, OutboxRow, OutboxTable, PostgresUrl},
    telemetry::error_log,
};

const MAX_ROWS: usize = 1000;
const MAX_BYTES: usize = 2 << 20;
/// The table is also polled, because a notification can be lost and a table may have no trigger.
const SAFETY_POLL: Duration = Duration::from_secs(2);
/// Behind a pooler no notification comes. This interval keeps a row's wait under 250 ms.
const POOLED_POLL: Duration = Duration::from_millis(200);
/// The table is inspected this often, since its columns, grants and policies can change.
const INSPECTION_INTERVAL: Duration = Duration::from_secs(10);
const CLAIM_INTERVAL: Duration = Duration::from_secs(3);
const RETRY_DELAY: Duration = Duration::from_secs(1);
/// For counting refused rows, and for showing that this node is alive.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(4);
/// diesel cannot wait for a notification, so the socket is polled. It is polled faster while rows are coming.
const BUSY_SOCKET_POLL: Duration = Duration::from_millis(1);
const IDLE_SOCKET_POLL: Duration = Duration::from_millis(10);

#[derive(Clone)]
pub struct Config {
    pub url: PostgresUrl,
    pub table: OutboxTable,
}

pub fn start(app: Arc<App>, config: Config) -> std::io::Result<JoinHandle<()>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
    let mut reader = OutboxReader {
        app,
        config,
        runtime,
        published_until: Instant::now(),
        is_reading: false,
        has_met_other_installation: false,
        warnings: Vec::new(),
    };
    thread::Builder::new().name("outbox".into()).spawn(move || reader.run())
}

struct OutboxReader {
    app: Arc<App>,
    config: Config,
    runtime: Runtime,
    /// As far as we know, no row from before this time is waiting.
    published_until: Instant,
    is_reading: bool,
    has_met_other_installation: bool,
    /// The warnings that were logged, and still apply.
    warnings: Vec<String>,
}

impl OutboxReader {
    fn run(&mut self) {
        while !self.app.node.shutdown.is_cancelled() {
            if let Err(error) = self.claim_and_read() {
                error_log::report("publish from the outbox", &error);
                self.app.node.metrics.outbox_errors.inc();
                self.note_lag(self.published_until.elapsed());
                self.rest(RETRY_DELAY);
            }
        }
    }

    /// Sleeps. Returns false at shutdown.
    fn rest(&self, time: Duration) -> bool {
        self.runtime.block_on(async { tokio::time::timeout(time, self.app.node.shutdown.cancelled()).await.is_err() })
    }

    fn note_lag(&mut self, lag: Duration) {
        self.app.node.metrics.outbox_lag_seconds.set(lag.as_secs_f64());
        self.published_until = Instant::now().checked_sub(lag).unwrap_or(self.published_until);
    }

    /// Reads until shutdown or an error.
    fn claim_and_read(&mut self) -> Result<()> {
        let mut outbox = Outbox::connect(&self.config.url, self.config.table.clone())?;
        let mut lock = OutboxLock::connect(&self.app.node.store)?;
        let table = loop {
            let Inspection { name, .. } = self.inspect(&mut outbox)?;
            lock.keep()?;
            if lock.try_take()? {
                break name;
            }
            self.is_reading = false;
            // The node that reads reports the lag.
            self.note_lag(Duration::ZERO);
            self.app.node.metrics.outbox_refused_rows.set(0);
            if !self.rest(CLAIM_INTERVAL) {
                return Ok(());
            }
        };
        let (claim, last_batch) = self.runtime.block_on(Claim::take(&self.app.node, &table))?;
        // The lock is free once the former reader's transaction has ended, one way or the other.
        while outbox.exclusively(|outbox| self.delete_last_batch(outbox, &claim, &last_batch))?.is_none() {
            if !self.rest(POOLED_POLL) {
                return Ok(());
            }
        }
        self.app.node.metrics.outbox_refused_rows.set(outbox.count_refused()?);
        let is_listening = outbox.listen()?;
        if !std::mem::replace(&mut self.is_reading, true) {
            let how = if is_listening { "" } else { " through a pooler, five times a second" };
            tracing::info!(table, "reading the outbox{how}");
        }
        self.read(&mut outbox, &claim, &mut lock, if is_listening { SAFETY_POLL } else { POOLED_POLL })
    }

    fn delete_last_batch(&self, outbox: &mut Outbox, claim: &Claim, batch: &LastBatch) -> Result<()> {
        if !outbox.has_failed(&batch.deletion)? {
            return outbox.delete_unchanged(&batch.rows);
        }
        self.runtime.block_on(claim.note_deletion(&self.app.node, outbox.deletion_note()?))?;
        outbox.delete_left_over(&batch.rows)
    }

    /// Logs the warnings that are new.
    fn inspect(&mut self, outbox: &mut Outbox) -> Result<Inspection> {
        let inspection = outbox.inspect()?;
        let known = std::mem::replace(&mut self.warnings, inspection.warnings.clone());
        self.warnings.iter().filter(|warning| !known.contains(warning)).for_each(|warning| tracing::warn!("{warning}"));
        Ok(inspection)
    }

    fn read(&mut self, outbox: &mut Outbox, claim: &Claim, lock: &mut OutboxLock, poll: Duration) -> Result<()> {
        let mut max_rows = MAX_ROWS;
        let started = Instant::now();
        let mut inspected_at = started;
        let mut kept_up_at = started;
        let mut busy_at = started;
        let mut empty_at = started;
        while !self.app.node.shutdown.is_cancelled() {
            let is_inspection_due = inspected_at.elapsed() > INSPECTION_INTERVAL;
            if is_inspection_due {
                self.inspect(outbox)?;
                inspected_at = Instant::now();
            }
            if is_inspection_due || kept_up_at.elapsed() > UPKEEP_INTERVAL {
                lock.keep()?;
                let refused_rows = &self.app.node.metrics.outbox_refused_rows;
                if is_inspection_due || refused_rows.get() > 0 {
                    refused_rows.set(outbox.count_refused()?);
                }
                kept_up_at = Instant::now();
            }

            let read_at = Instant::now();
            outbox.was_woken()?;
            let largest_data = self.app.options.limits.uncompacted_event_bytes();
            let batch = outbox.exclusively(|outbox| {
                let Some(rows) = outbox.rows(max_rows, MAX_BYTES, largest_data)? else { return Ok(None) };
                // A row without a usable `created_on` must have come after the table was last seen empty.
                let unknown_age = empty_at.elapsed().as_secs_f64();
                let oldest = rows.iter().map(|row| row.age_seconds.unwrap_or(unknown_age)).fold(0.0, f64::max);
                self.note_lag(Duration::try_from_secs_f64(oldest).unwrap_or_default());
                let refused = self.publish(outbox, claim, &rows)?;
                Ok(Some((rows, refused)))
            })?;
            let Some(batch) = batch else {
                self.warn_of_other_installation();
                self.rest(POOLED_POLL);
                continue;
            };
            let Some((rows, refused)) = batch else {
                let unreadable = |id| (id, Error::invalid("data", "the row has text that cannot be read as UTF-8"));
                let refused: Vec<_> =
                    outbox.unreadable_rows(max_rows, largest_data)?.into_iter().map(unreadable).collect();
                self.refuse(outbox, &refused)?;
                continue;
            };
            self.refuse(outbox, &refused)?;

            let bytes: usize = rows.iter().map(|row| row.data.as_ref().map_or(MAX_BYTES, String::len)).sum();
            if rows.len() < max_rows && bytes < MAX_BYTES {
                empty_at = read_at;
            }
            if !rows.is_empty() {
                // The query measures every row that it considers, so after large rows it considers only a few.
                max_rows = if bytes >= MAX_BYTES { 2 * rows.len() } else { 4 * max_rows }.min(MAX_ROWS);
                busy_at = Instant::now();
            }
            while rows.is_empty() && read_at.elapsed() < poll && !outbox.was_woken()? {
                if self.app.node.shutdown.is_cancelled() {
                    break;
                }
                thread::sleep(if busy_at.elapsed() < SAFETY_POLL { BUSY_SOCKET_POLL } else { IDLE_SOCKET_POLL });
            }
        }
        Ok(())
    }

    /// Publishes and deletes the rows, and returns those that were refused.
    fn publish(&self, outbox: &mut Outbox, claim: &Claim, rows: &[OutboxRow]) -> Result<Vec<(i64, Error)>> {
        if rows.is_empty() {
            return Ok(Vec::new());
        }
        outbox.require_no_anonymous_writer()?;
        let outcome = self.runtime.block_on(claim.publish(&self.app, rows, outbox.deletion_note()?))?;
        outbox.delete_just_read(&outcome.done)?;
        Ok(outcome.refused)
    }

    fn warn_of_other_installation(&mut self) {
        if !std::mem::replace(&mut self.has_met_other_installation, true) {
            tracing::warn!("another installation of hooklog reads this outbox too, so each gets only some of its rows");
        }
    }

    fn refuse(&self, outbox: &mut Outbox, rows: &[(i64, Error)]) -> Result<()> {
        let Some((first, error)) = rows.first() else { return Ok(()) };
        outbox.refuse(rows.iter().map(|(id, error)| (*id, reason(error))).collect())?;
        tracing::warn!(count = rows.len(), first, code = %error.code, "rows of the outbox were refused; their `error` says why");
        self.app.node.metrics.outbox_refused_rows.inc_by(rows.len() as i64);
        Ok(())
    }
}

/// The error's code and message, in ASCII.
fn reason(error: &Error) -> String {
    let text = format!("{}: {}", error.code, error.message).replace('…', "...");
    let plain = |c: char| if c.is_ascii() && !c.is_control() { c.to_string() } else { c.escape_default().to_string() };
    text.chars().map(plain).collect()
}
