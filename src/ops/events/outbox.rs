//! Publishes an outbox's rows exactly once.
//!
//! No transaction can span both databases. So the transaction that stores a batch's events also saves a note of their
//! rows, and the next reader deletes those rows first. The note has an epoch, so that a reader that was replaced cannot
//! store any more.

use std::time::{Duration, Instant};

use serde_json::value::to_raw_value;

use super::{
    publish::{NewEvent, count, entry},
    rejections,
};
use crate::{
    catalog::cache::Types,
    log::Subject,
    model::{
        error::{Code, Error, Result, quoted},
        event::rejection::Cause,
        parse::input,
    },
    node::Node,
    ops::App,
    store::{Db, Entry, OutboxRow, RowKey},
    traces::Publishing,
};

/// Rows that are slow to check end a batch early, so that the outbox's transaction is not idle for too long.
const MAX_TIME_TO_PREPARE: Duration = Duration::from_secs(1);

/// The right to publish from one table.
#[derive(Clone)]
pub struct Claim {
    note: String,
    epoch: i64,
}

/// The rows that were published last, which may not have been deleted yet.
pub struct LastBatch {
    pub rows: Vec<RowKey>,
    /// Names the transaction that was to delete them.
    pub deletion: String,
}

/// The rows to delete, and the ids of the refused rows with their reasons.
pub struct RowOutcomes {
    pub done: Vec<RowKey>,
    pub refused: Vec<(i64, Error)>,
}

impl Claim {
    pub async fn take(node: &Node, table: &str) -> Result<(Self, LastBatch)> {
        let note = format!("outbox {}", table.escape_default());
        let take = move |db: &mut Db| {
            let (epoch, rows) = read_note(db, &note)?;
            let claim = Self { note, epoch: epoch + 1 };
            claim.write_note(db, &rows)?;
            let deletion = String::from_utf8(db.meta(&claim.deletion_note())?.unwrap_or_default()).unwrap_or_default();
            Ok((claim, LastBatch { rows, deletion }))
        };
        node.store.write(take).await
    }

    fn write_note(&self, db: &mut Db, rows: &[RowKey]) -> Result<()> {
        let numbers = [self.epoch].into_iter().chain(rows.iter().flat_map(|row| [row.id, row.stamp]));
        db.set_meta(&self.note, &numbers.flat_map(i64::to_be_bytes).collect::<Vec<u8>>())
    }

    fn deletion_note(&self) -> String {
        format!("deletion in {}", self.note)
    }

    /// Fails if the claim was lost.
    fn write_deletion(&self, db: &mut Db, deletion: &str) -> Result<()> {
        if read_note(db, &self.note)?.0 != self.epoch {
            return Err(Error::internal("another node has taken the outbox over"));
        }
        db.set_meta(&self.deletion_note(), deletion.as_bytes())
    }

    /// Notes that another transaction is about to delete the last batch.
    pub async fn note_deletion(&self, node: &Node, deletion: String) -> Result<()> {
        let claim = self.clone();
        node.store.write(move |db| claim.write_deletion(db, &deletion)).await
    }

    /// The last batch must have been deleted, and `deletion` is to delete this one. After an error, the claim must be
    /// taken again.
    pub async fn publish(&self, app: &App, rows: &[OutboxRow], deletion: String) -> Result<RowOutcomes> {
        // Catching up after the rows were read ensures that we know every org and opt-in that was made before them.
        app.catalog.catch_up().await?;
        let types = app.catalog.types().await?;
        let mut offered = Vec::new();
        let mut entries = Vec::new();
        let mut refused = Vec::new();
        let started = Instant::now();
        for row in rows {
            let span = app.node.traces.publishing(row.traceparent.as_deref());
            match prepare(app, &types, row).await {
                Ok(mut entry) => {
                    entry.draft.trace = span.as_deref().map(Publishing::trace);
                    entries.push(entry);
                    offered.push((row, span));
                }
                Err(error) if error.code.status() == 503 => return Err(error),
                Err(error) => refused.push((row, span, error)),
            }
            if started.elapsed() > MAX_TIME_TO_PREPARE {
                break;
            }
        }

        let claim = self.clone();
        let keys = offered.iter().map(|(row, _)| row.key).collect::<Vec<_>>();
        let append = move |db: &mut Db| {
            let appended = db.append_each(&entries)?;
            claim.write_deletion(db, &deletion)?;
            let done = keys.into_iter().zip(&appended.results).filter(|(_, result)| result.is_ok());
            let done: Vec<RowKey> = done.map(|(key, _)| key).collect();
            claim.write_note(db, &done)?;
            Ok((appended, done))
        };
        let (results, done) = app.logs.appender.append_with(append).await?;

        for ((row, span), result) in offered.into_iter().zip(results) {
            match result {
                Ok(entry_results) => {
                    span.into_iter().for_each(|span| span.end(Some((&row.org, &row.type_name)), Ok(&entry_results)));
                    for result in entry_results {
                        count(result, &app.node.metrics);
                        if let Some(reason) = result.skip_reason() {
                            note_rejection(app, row, Cause::Skipped(reason)).await;
                        }
                    }
                }
                Err((_, error)) => refused.push((row, span, error)),
            }
        }
        app.node.metrics.refused.inc_by(refused.len() as u64);
        for (row, _, error) in refused.iter().filter(|(.., error)| error.code != Code::NotFound) {
            note_rejection(app, row, Cause::Refused(error)).await;
        }
        let end_span = |(row, span, error): (&OutboxRow, Option<Box<Publishing>>, Error)| {
            span.into_iter().for_each(|span| span.end(Some((&row.org, &row.type_name)), Err(&error)));
            (row.key.id, error)
        };
        Ok(RowOutcomes { done, refused: refused.into_iter().map(end_span).collect() })
    }
}

async fn note_rejection(app: &App, row: &OutboxRow, cause: Cause<'_>) {
    let Ok(Some(account)) = app.catalog.account(&row.org).await else { return };
    let entity_id = row.entity_id.as_ref().and_then(|id| to_raw_value(id).ok());
    let subject = Subject { org: None, type_name: row.type_name.as_str().into(), entity_id: entity_id.as_deref() };
    rejections::note(app, &account.org, &subject, cause);
}

/// Locks the note's row, which waits for any earlier commit whose answer was lost.
fn read_note(db: &mut Db, name: &str) -> Result<(i64, Vec<RowKey>)> {
    let numbers: Vec<i64> = db.lock_meta(name)?.as_chunks().0.iter().copied().map(i64::from_be_bytes).collect();
    let Some((epoch, rows)) = numbers.split_first() else { return Ok((0, Vec::new())) };
    Ok((*epoch, rows.as_chunks().0.iter().map(|&[id, stamp]| RowKey { id, stamp }).collect()))
}

async fn prepare(app: &App, types: &Types, row: &OutboxRow) -> Result<Entry> {
    let required = [("org", Some(&row.org)), ("type", Some(&row.type_name)), ("data", row.data.as_ref())];
    if let Some((column, _)) = required.into_iter().find(|(_, text)| text.is_some_and(|text| text.trim().is_empty())) {
        return Err(Code::MissingField.with_message(format!("the row has no `{column}`")).at(column));
    }
    let no_org = || Code::NotFound.with_message(format!("there is no org {}; create it", quoted(&row.org))).at("org");
    let account = app.catalog.account(&row.org).await?.ok_or_else(no_org)?;
    let data = row.data.as_deref().ok_or_else(|| {
        let message = format!("`data` is over the limit of {} bytes (--max-event-size)", app.options.limits.data.bytes);
        Code::PayloadTooLarge.with_message(message).at("data")
    })?;
    if let Some(column) = row.cut_column() {
        return Err(Error::invalid(column, format!("`{column}` is too long")));
    }
    let entity_id = row.entity_id.as_ref().map(to_raw_value).transpose().map_err(Error::internal)?;
    let event = NewEvent {
        org: None,
        type_name: row.type_name.as_str().into(),
        data: serde_json::from_str(data).map_err(|error| input::not_json(data, &error).at("data"))?,
        source: row.source.clone(),
        api_version: row.api_version.clone(),
        entity_id: entity_id.as_deref(),
        idempotency_key: row.idempotency_key.clone(),
        cloud_event: None,
        options: Default::default(),
    };
    entry(&app.options, types, &account, &event)
}
