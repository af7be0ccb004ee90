//! Reading events, through whichever index fits the selection.

use std::collections::{BTreeSet, HashMap};

use diesel::{
    dsl::case_when,
    prelude::*,
    sql_types::{Binary, Nullable, Text},
};

use super::compression::decompress;
use crate::{
    model::{
        error::Result,
        event::{
            Event, Trace,
            page::{Feed, Liveness, Page, PageSize, Selection, Span},
        },
        ids::{EventId, LogKey, OrgKey},
        time::Timestamp,
    },
    store::{
        Db,
        schema::{catalog_counter, events, orgs},
    },
};

/// Larger bodies are fetched one by one, so a page of huge events never loads more than its size.
const INLINE_BODY_BYTES: i32 = 8192;
/// How many ids one read examines for a condition that has no index.
const MAX_UNINDEXED_IDS: i64 = 250_000;
/// One statement examines this many ids, because SQLite cannot restart its write-ahead log while a statement runs.
const STRIDE: i64 = 25_000;
/// With more types than this, walking the log beats merging their index ranges.
const MAX_TYPES_MERGED: usize = 32;

diesel::define_sql_function!(fn octet_length(bytes: Binary) -> Integer);
diesel::define_sql_function!(fn coalesce(first: Nullable<Binary>, second: Nullable<Binary>) -> Binary);
diesel::define_sql_function!(#[sql_name = "octet_length"] fn size_if_any(bytes: Nullable<Binary>) -> Nullable<Integer>);
diesel::define_sql_function!(#[sql_name = "octet_length"] fn text_length(text: Text) -> Integer);

/// An event's org and type.
type Labels = (String, String);

#[derive(Queryable)]
struct EventRow {
    id: EventId,
    org_id: i64,
    expires_on: i64,
    unpacked_size: Option<i32>,
    /// The body as it is stored, which may be compressed.
    body: Option<Vec<u8>>,
    trace: Option<Vec<u8>>,
    versions_revision: Option<i64>,
}

#[derive(Clone, Copy)]
enum Via<'a> {
    Log,
    Suborg(OrgKey),
    Entity(&'a str),
    Type(&'a str),
    Ids(&'a [EventId]),
}

/// Adds the conditions that the index of `$via` serves.
macro_rules! through_index {
    ($query:expr, $log:expr, $via:expr, $span:expr) => {{
        let in_log = events::log_id.eq($log.0);
        let in_span = events::id.gt($span.above).and(events::id.le($span.through));
        match $via {
            Via::Log => $query.filter(in_log).filter(in_span),
            Via::Suborg(org) => {
                $query.filter(events::org_id.eq(org.0)).filter(events::org_id.ne(events::log_id)).filter(in_span)
            }
            Via::Entity(entity) => $query.filter(in_log).filter(events::entity_id.eq(entity)).filter(in_span),
            Via::Type(name) => $query.filter(in_log).filter(events::event_type.eq(name)).filter(in_span),
            Via::Ids(ids) => $query.filter(in_log).filter(events::id.eq_any(ids)),
        }
    }};
}

impl Db {
    /// Reads the selected events of a span, until the page is full.
    pub fn scan(&mut self, selection: &Selection, span: Span, size: PageSize) -> Result<Page> {
        if span.is_empty() {
            return Ok(Page::ending_at(span.end()));
        }
        let feed = selection.feed;
        let limit = size.events + 1;
        let types = self.stored_types(selection)?;
        let types = types.as_deref();
        let (rows, covered) = match (&selection.entity, feed.org.filter(|org| org.0 != feed.log.0), types) {
            (_, _, Some([])) => (Vec::new(), span),
            (Some(entity), ..) => self.walk(selection, types, Via::Entity(entity), span, limit)?,
            (None, Some(suborg), _) => self.walk(selection, types, Via::Suborg(suborg), span, limit)?,
            (None, None, Some(types)) if types.len() <= MAX_TYPES_MERGED => {
                self.merged(selection, types, span, limit)?
            }
            (None, None, _) => self.walk(selection, types, Via::Log, span, limit)?,
        };
        let mut page = Page::ending_at(covered.end());
        page.has_more = covered.end() != span.end();
        self.fill(selection, rows, page, size)
    }

    /// The selected events among `ids`, in the span's direction.
    pub fn pick(&mut self, selection: &Selection, ids: &[EventId], span: Span, size: PageSize) -> Result<Page> {
        let page = Page::ending_at(span.end());
        if ids.is_empty() {
            return Ok(page);
        }
        let types = self.stored_types(selection)?;
        let rows = self.rows(selection, types.as_deref(), Via::Ids(ids), span, size.events + 1)?;
        self.fill(selection, rows, page, size)
    }

    pub fn event(&mut self, selection: &Selection, id: EventId) -> Result<Option<Event>> {
        let span = Span::upwards(id.saturating_sub(1), id);
        let rows = self.rows(selection, None, Via::Log, span, 1)?;
        Ok(self.fill(selection, rows, Page::default(), PageSize { events: 1, bytes: 0 })?.events.pop())
    }

    /// Every event that is read from the database is converted to its reader's version here.
    fn fill(&mut self, selection: &Selection, rows: Vec<EventRow>, page: Page, size: PageSize) -> Result<Page> {
        let revision = rows.iter().filter_map(|row| row.versions_revision).max().unwrap_or(0);
        let page = self.fill_as_published(selection.feed.log, rows, page, size)?;
        if revision == 0 {
            return Ok(page);
        }
        Ok(self.conversions_at(revision)?.page(page, &selection.versions, size))
    }

    fn fill_as_published(&mut self, log: LogKey, rows: Vec<EventRow>, mut page: Page, size: PageSize) -> Result<Page> {
        for row in rows {
            let large = events::table.find((log.0, row.id)).select(coalesce(events::body, events::packed_body));
            let body = match row.body {
                Some(body) => Some(body),
                None => self.first::<Vec<u8>, _>(large)?,
            };
            let Some(body) = body else { continue };
            let body = match row.unpacked_size {
                Some(size) => decompress(&body, size.unsigned_abs() as usize)?,
                None => body,
            };
            let trace = row.trace.and_then(|ids| <[u8; 24]>::try_from(ids).ok()).map(|ids| Trace(ids.into()));
            let event = Event {
                id: row.id,
                org: OrgKey(row.org_id),
                expires_on: Timestamp(row.expires_on),
                body: body.into(),
                trace,
                conversion: None,
            };
            if !page.offer(event, size) {
                break;
            }
        }
        Ok(page)
    }

    /// Follows one index until it has `limit` rows or has examined enough ids. Also returns the part of the span that
    /// it covered.
    fn walk(
        &mut self,
        selection: &Selection,
        types: Option<&[String]>,
        via: Via<'_>,
        span: Span,
        limit: usize,
    ) -> Result<(Vec<EventRow>, Span)> {
        let mut rows = Vec::new();
        let mut rest = span;
        for round in 0..MAX_UNINDEXED_IDS / STRIDE {
            // Most pages fill from the first run of ids, so the first rounds spare the count that measures a stride.
            let stride = match (round, via) {
                (0, _) => rest.first(STRIDE),
                (1, Via::Log) => self.stride_from_first_event(selection.feed.log, rest)?,
                _ => self.stride(selection.feed.log, via, rest)?,
            };
            rows.extend(self.rows(selection, types, via, stride, limit - rows.len())?);
            rest = rest.past(stride.end());
            if rest.is_empty() || rows.len() == limit {
                return Ok((rows, span));
            }
        }
        Ok((rows, span.up_to(if span.descending { rest.through + 1 } else { rest.above })))
    }

    /// The first part of a span that one statement can cover. It is measured in stored events, since ids have gaps.
    fn stride(&mut self, log: LogKey, via: Via<'_>, span: Span) -> Result<Span> {
        if span.through - span.above <= STRIDE {
            return Ok(span);
        }
        Ok(self.nth_id(log, via, span, STRIDE)?.map_or(span, |id| span.up_to(id)))
    }

    fn stride_from_first_event(&mut self, log: LogKey, span: Span) -> Result<Span> {
        let further = if span.descending { -STRIDE } else { STRIDE };
        Ok(self.nth_id(log, Via::Log, span, 0)?.map_or(span, |id| span.up_to(id + further)))
    }

    /// The id of the log's stored event that comes after `skipped` others in the span.
    pub fn nth_event_id(&mut self, log: LogKey, span: Span, skipped: i64) -> Result<Option<EventId>> {
        self.nth_id(log, Via::Log, span, skipped)
    }

    fn nth_id(&mut self, log: LogKey, via: Via<'_>, span: Span, skipped: i64) -> Result<Option<EventId>> {
        Ok(run!(self, |conn| {
            let ids = through_index!(events::table.select(events::id).into_boxed(), log, via, span);
            let ids = if span.descending { ids.order(events::id.desc()) } else { ids.order(events::id) };
            ids.offset(skipped).first(conn).optional()
        })?)
    }

    /// The names that the selection's patterns stand for in this log; `None` for all.
    /// They come from the index, not the catalog, because a deleted type keeps its events.
    fn stored_types(&mut self, selection: &Selection) -> Result<Option<Vec<String>>> {
        if selection.types.is_empty() || selection.types.iter().any(|pattern| pattern.prefix() == Some("")) {
            return Ok(None);
        }
        let mut names = BTreeSet::new();
        for pattern in &selection.types {
            let Some(prefix) = pattern.prefix() else {
                names.insert(pattern.as_str().to_owned());
                continue;
            };
            let mut last = prefix.to_owned();
            loop {
                let following = events::table
                    .filter(events::log_id.eq(selection.feed.log.0))
                    .filter(events::event_type.gt(&last))
                    .order(events::event_type)
                    .select(events::event_type);
                let name: Option<String> = self.first(following)?;
                let Some(name) = name.filter(|name| name.starts_with(prefix)) else { break };
                names.insert(name.clone());
                last = name;
            }
        }
        Ok(Some(names.into_iter().collect()))
    }

    fn merged(
        &mut self,
        selection: &Selection,
        types: &[String],
        span: Span,
        limit: usize,
    ) -> Result<(Vec<EventRow>, Span)> {
        let mut rows = Vec::new();
        let mut covered = span;
        let mut needed = span;
        for name in types {
            let (found, seen) = self.walk(selection, None, Via::Type(name), needed, limit)?;
            if seen.end() != needed.end() {
                covered = seen;
            }
            rows.extend(found);
            rows.retain(|row| covered.above < row.id && row.id <= covered.through);
            rows.sort_by_key(|row| if span.descending { -row.id } else { row.id });
            rows.truncate(limit);
            needed = rows.get(limit - 1).map_or(covered, |last| covered.up_to(last.id));
        }
        Ok((rows, covered))
    }

    /// `+ 0` and `|| ''` keep the planner off every index but the one that `via` names.
    fn rows(
        &mut self,
        selection: &Selection,
        types: Option<&[String]>,
        via: Via<'_>,
        span: Span,
        limit: usize,
    ) -> Result<Vec<EventRow>> {
        let feed = selection.feed;
        let is_small =
            size_if_any(events::body).le(INLINE_BODY_BYTES).or(size_if_any(events::packed_body).le(INLINE_BODY_BYTES));
        let body = case_when(is_small, coalesce(events::body, events::packed_body));
        let deleted_suborgs =
            orgs::table.filter(orgs::parent_id.eq(feed.log.0)).filter(orgs::deleted_on.is_not_null()).select(orgs::id);
        Ok(run!(self, |conn| {
            let columns = events::table.select((
                events::id,
                events::org_id,
                events::expires_on,
                events::unpacked_size,
                body,
                events::trace,
                catalog_counter::table.select(catalog_counter::versions_revision).single_value(),
            ));
            let mut query = through_index!(columns.into_boxed(), feed.log, via, span);
            query = match feed.org {
                Some(org) => query.filter((events::org_id + 0).eq(org.0)),
                None => query.filter(events::org_id.ne_all(deleted_suborgs)),
            };
            query = match selection.life {
                Liveness::LiveAt(now) => query.filter((events::expires_on + 0).gt(now.0)),
                Liveness::ExpiredAt(now) => query.filter((events::expires_on + 0).le(now.0)),
                Liveness::Any => query,
            };
            if let Some(types) = types {
                query = query.filter(events::event_type.concat("").eq_any(types));
            }
            if let Some(source) = &selection.source {
                query = query.filter(events::source.eq(source));
            }
            if let (Some(entity), Via::Ids(_)) = (&selection.entity, via) {
                query = query.filter(events::entity_id.concat("").eq(entity));
            }
            query = if span.descending { query.order(events::id.desc()) } else { query.order(events::id) };
            query.limit(limit as i64).load(conn)
        })?)
    }

    /// The labels of each live event among `ids`, without loading bodies.
    pub(in crate::store) fn live_labels(
        &mut self,
        feed: Feed,
        ids: &[EventId],
        now: Timestamp,
    ) -> Result<HashMap<EventId, Labels>> {
        let query = events::table
            .inner_join(orgs::table.on(orgs::id.eq(events::org_id + 0)))
            .filter(events::log_id.eq(feed.log.0))
            .filter(events::id.eq_any(ids))
            .filter((events::expires_on + 0).gt(now.0))
            .select((events::id, orgs::id, orgs::deleted_on, (orgs::public_id, events::event_type)));
        let rows: Vec<(EventId, i64, Option<i64>, Labels)> = self.load(query)?;
        let visible =
            rows.into_iter().filter(|(_, org, deleted_on, _)| deleted_on.is_none() && feed.carries(OrgKey(*org)));
        Ok(visible.map(|(id, _, _, labels)| (id, labels)).collect())
    }
}
