//! Reading the log: pages, long-polls and streams, of an org or of what a hook has not delivered.

use std::{sync::Arc, time::Duration};

use tokio::{sync::watch, time::Instant};

use crate::{
    budget::{Budget, Reader},
    clock::{now, surely_reached},
    log::Subscription,
    model::{
        error::{Error, Result},
        event::{
            Event,
            page::{Feed, Liveness, Page, PageSize, Selection, Span},
            pattern::Pattern,
            search::Search,
            version::{ReaderVersions, WantedVersion},
        },
        ids::{EventId, OrgKey, PublicId},
        time::Timestamp,
    },
    ops::{
        App,
        auth::{
            access::{Access, Read, unauthorized},
            redact::Redact,
        },
        versions,
    },
    store::Db,
};

/// 8 MiB, less room for the JSON around the events.
const PAGE_BYTES: usize = (8 << 20) - 256;
/// A smaller page, for an account that leaves many answers unread.
const SHORT_PAGE_BYTES: usize = 512 << 10;
const STREAM_PAGE: PageSize = PageSize { events: 256, bytes: 128 << 10 };
/// A search reads the log in chunks of this size, and ends its page early after `MAX_SEARCH_CHUNKS` of them.
const SEARCH_CHUNK: PageSize = PageSize { events: 250, bytes: 1 << 20 };
const MAX_SEARCH_CHUNKS: usize = 16;

#[derive(Clone, Default)]
pub struct PullQuery {
    pub after: Option<EventId>,
    pub limit: usize,
    pub types: Vec<Pattern>,
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
    pub source: Option<String>,
    pub entity: Option<String>,
    pub search: Option<Search>,
    /// Whether `search` looks at the entity's id too, and not only at `data`.
    pub searches_entity: bool,
    pub include_suborgs: Option<bool>,
    /// A version's name, or `published`. Without it, the hook's version or else the org's.
    pub api_version: Option<String>,
    pub descending: bool,
    pub wait: Duration,
}

impl PullQuery {
    /// Whether it is a long-poll for something that may yet come.
    pub fn waits(&self) -> bool {
        let none_will_come =
            (self.descending && self.after.is_some()) || self.until.is_some_and(|until| until <= now());
        !self.wait.is_zero() && !none_will_come
    }

    fn memory(&self) -> usize {
        let texts: usize = self.source.iter().chain(&self.entity).map(String::len).sum();
        texts + self.search.as_ref().map_or(0, Search::memory) + self.types.iter().map(Pattern::memory).sum::<usize>()
    }
}

pub struct Pulled {
    pub page: Page,
    pub missed: bool,
    /// The log's end when the page was read.
    pub head: EventId,
}

/// One read, in a form that can go to a database thread.
#[derive(Clone)]
struct PageRead {
    org: OrgKey,
    feed: Feed,
    /// Read only what this hook has not delivered.
    hook: Option<PublicId>,
    query: PullQuery,
    org_version: WantedVersion,
    size: PageSize,
    /// A read-only session must not find an event by the part that is hidden from it.
    searches_redacted: bool,
}

impl PageRead {
    fn new(access: &Access<Read>, hook: Option<PublicId>, query: PullQuery, size: PageSize) -> Self {
        let feed = access.org().feed(query.include_suborgs.unwrap_or(hook.is_some()));
        Self {
            org: access.org().key,
            feed,
            hook,
            query,
            org_version: access.org().version(),
            size,
            searches_redacted: access.caller.is_read_only,
        }
    }

    fn selection(&self, now: Timestamp, version: WantedVersion) -> Selection {
        let PullQuery { types, source, entity, .. } = self.query.clone();
        let versions = ReaderVersions::showing(version);
        Selection { feed: self.feed, types, source, entity, life: Liveness::LiveAt(now), versions }
    }

    fn read(&self, db: &mut Db) -> Result<Pulled> {
        let Self { query, feed, size, .. } = self;
        let hook = self.hook.map(|id| db.hook_of(self.org, id)).transpose()?;
        let head = db.head(feed.log)?;
        let now = surely_reached();
        let span = match query.after {
            Some(after) if after > head => return Err(beyond_the_end("after", after, head)),
            Some(after) => Span { above: 0, through: head, descending: query.descending }.past(after),
            None if query.descending => Span { above: 0, through: head, descending: true },
            None => Span::upwards(db.start_of_live_events(feed.log, now)?, head),
        };
        let span = db.within_times(feed.log, span, query.since, query.until)?;
        let pinned = hook.as_ref().map_or_else(|| self.org_version.clone(), |hook| hook.settings.version());
        let selection = self.selection(now, versions::wanted(db, query.api_version.as_deref(), pinned)?);
        let mut scan = |span, size| match &hook {
            Some(hook) => db.undelivered(hook, &selection, span, size),
            None => db.scan(&selection, span, size),
        };
        let mut page = match &query.search {
            Some(search) => self.search(search, span, scan)?,
            None => scan(span, *size)?,
        };
        // This is checked after the page was read, and with a later time, so that it notices any event that expired
        // meanwhile.
        let missed = match (query.after.filter(|_| !query.descending), hook) {
            (None, _) => false,
            (Some(after), None) => db.missed(*feed, after, surely_reached())?,
            (Some(after), Some(hook)) => {
                !db.expired_undelivered(&hook, after, 1, surely_reached())?.events.is_empty()
                    || db.hook_of(self.org, hook.id)?.state.expired_through > after
            }
        };
        page.next = page.next.min(head);
        Ok(Pulled { page, missed, head })
    }

    fn search(
        &self,
        search: &Search,
        mut span: Span,
        mut scan: impl FnMut(Span, PageSize) -> Result<Page>,
    ) -> Result<Page> {
        let mut page = Page::default();
        for _ in 0..MAX_SEARCH_CHUNKS {
            let chunk = scan(span, SEARCH_CHUNK)?;
            // A short chunk has examined many events that the other conditions leave out.
            let ends_page = !chunk.has_more || chunk.events.last().is_none_or(|last| last.id != chunk.next);
            for mut event in chunk.events {
                if self.searches_redacted {
                    event.redact();
                }
                let entity = event.entity_json().filter(|_| self.query.searches_entity);
                let is_found = entity.is_some_and(|json| search.is_in(json.as_bytes())) || search.is_in(&event.data());
                if is_found && !page.offer(event, self.size) {
                    return Ok(page);
                }
            }
            (page.next, page.has_more, span) = (chunk.next, chunk.has_more, span.past(chunk.next));
            if ends_page {
                break;
            }
        }
        Ok(page)
    }

    async fn run(&self, access: &Access<Read>) -> Result<Pulled> {
        let mut reading = self.clone();
        let budget = access.budget.clone();
        let read = move |db: &mut Db| {
            if budget.has_many_unread_answers() {
                reading.size.bytes = reading.size.bytes.min(SHORT_PAGE_BYTES);
            }
            reading.read(db)
        };
        access.store.read(read).await.map(|pulled| access.shown(pulled))
    }
}

/// Selects every event of the feed that has not expired.
pub fn live_events(feed: Feed) -> Selection {
    Selection::all(feed, Liveness::LiveAt(surely_reached()))
}

pub fn beyond_the_end(param: &str, id: EventId, head: EventId) -> Error {
    Error::invalid(param, format!("{id} is beyond the log's end, which is {head}; use an id from this org's events"))
}

/// The event in the version that is asked for, or else in the org's.
pub async fn event(access: &Access<Read>, id: &str, api_version: Option<String>) -> Result<Event> {
    let pinned = access.org().version();
    event_in(access, event_id(id)?, move |db| versions::wanted(db, api_version.as_deref(), pinned)).await
}

/// The event in the version that one of the org's hooks has now.
pub async fn event_of_hook(access: &Access<Read>, id: EventId, hook: PublicId) -> Result<Event> {
    let org = access.org().key;
    event_in(access, id, move |db| Ok(db.hook_of(org, hook)?.settings.version())).await
}

async fn event_in(
    access: &Access<Read>,
    id: EventId,
    version: impl FnOnce(&mut Db) -> Result<WantedVersion> + Send + 'static,
) -> Result<Event> {
    let live = live_events(access.org().feed(true));
    let read = move |db: &mut Db| {
        let versions = ReaderVersions::showing(version(db)?);
        db.event(&Selection { versions, ..live }, id)
    };
    Ok(access.shown(access.store.read(read).await?.ok_or_else(|| Error::not_found("live event"))?))
}

pub(super) fn event_id(text: &str) -> Result<EventId> {
    text.parse().map_err(|_| Error::not_found("event"))
}

/// As it was published. The caller decides what its own caller may see of it.
pub async fn unredacted_event<S>(access: &Access<S>, id: EventId) -> Result<Event> {
    let selection = live_events(access.org().feed(true));
    let event = access.store.read(move |db| db.event(&selection, id)).await?;
    event.ok_or_else(|| Error::not_found("live event"))
}

pub async fn page(app: &Arc<App>, access: Access<Read>, hook: Option<PublicId>, query: PullQuery) -> Result<Pulled> {
    let deadline = Instant::now() + query.wait;
    let size = PageSize { events: query.limit, bytes: PAGE_BYTES };
    let reading = PageRead::new(&access, hook, query, size);
    if !reading.query.waits() {
        return reading.run(&access).await;
    }
    let reports_missed = reading.query.after.is_some();
    let mut follower = Follower::new(app.clone(), access, reading)?;
    let mut pulled = follower.read().await?;
    while pulled.page.events.is_empty()
        && let Some(next) = follower.next(deadline).await?
    {
        pulled = Pulled { missed: pulled.missed || (next.missed && reports_missed), ..next };
    }
    Ok(pulled)
}

/// Starts a stream at `after`, else at `since`, else at the log's end, and reads its first page.
/// Also gives the id that the stream starts after.
pub async fn follow(app: &Arc<App>, access: Access<Read>, query: PullQuery) -> Result<(Follower, EventId, Pulled)> {
    let reading = PageRead::new(&access, None, query, STREAM_PAGE);
    let mut follower = Follower::new(app.clone(), access, reading)?;
    let PageRead { feed, query, .. } = &mut follower.reading;
    if query.after.is_none() && query.since.is_none() {
        let log = feed.log;
        query.after = Some(follower.access.store.read(move |db| db.head(log)).await?);
    }
    let asked_for = query.after;
    let first = follower.read().await?;
    let start = asked_for.unwrap_or_else(|| first.page.events.first().map_or(first.page.next, |event| event.id - 1));
    Ok((follower, start, first))
}

/// Starts to read all that the query selects now, in small pages, and reads the first.
pub async fn export(
    app: &Arc<App>,
    access: Access<Read>,
    hook: Option<PublicId>,
    query: PullQuery,
) -> Result<(Follower, Pulled)> {
    let until = Some(query.until.map_or(now(), |until| until.min(now())));
    let reading = PageRead::new(&access, hook, PullQuery { until, descending: false, ..query }, STREAM_PAGE);
    let mut follower = Follower::new(app.clone(), access, reading)?;
    let first = follower.read().await?;
    Ok((follower, first))
}

/// A long-poll, a stream or an export. It ends when its access is revoked.
pub struct Follower {
    app: Arc<App>,
    access: Access<Read>,
    reading: PageRead,
    subscription: Subscription,
    access_changes: watch::Receiver<()>,
    /// Nothing is left to read until an event beyond this arrives.
    caught_up_to: Option<EventId>,
    _reader: Reader,
}

impl Follower {
    fn new(app: Arc<App>, access: Access<Read>, reading: PageRead) -> Result<Self> {
        let mut access_changes = app.catalog.access_changes();
        // A revocation may have come between the caller's check and this subscription.
        access_changes.mark_changed();
        Ok(Self {
            _reader: access.budget.open_reader(reading.org, reading.query.memory())?,
            subscription: app.logs.signals.subscribe(reading.feed),
            caught_up_to: None,
            access_changes,
            access: access.without_lists(),
            reading,
            app,
        })
    }

    pub fn budget(&self) -> &Budget {
        &self.access.budget
    }

    pub fn server_is_stopping(&self) -> bool {
        self.app.node.shutdown.is_cancelled()
    }

    /// The next page, which may be empty; `None` at the deadline or at shutdown.
    pub async fn next(&mut self, deadline: Instant) -> Result<Option<Pulled>> {
        loop {
            tokio::select! {
                biased;
                () = self.app.node.shutdown.cancelled() => return Ok(None),
                () = self.access.caller.expiry() => return Err(unauthorized()),
                _ = self.access_changes.changed() => self.access.recheck(&self.app).await?,
                () = tokio::time::sleep_until(deadline) => return Ok(None),
                () = self.subscription.beyond(self.caught_up_to.unwrap_or(-1)) => return self.read().await.map(Some),
            }
        }
    }

    async fn read(&mut self) -> Result<Pulled> {
        // The org may have moved since the last page.
        if !self.app.node.store.known_conversions().is_empty()
            && let Some(account) = self.app.catalog.account(&self.access.org().id).await?
        {
            self.reading.org_version = account.org.version();
        }
        let pulled = match self.recent() {
            Some(pulled) => pulled,
            None => self.reading.run(&self.access).await?,
        };
        let descending = self.reading.query.descending;
        self.caught_up_to = (descending || !pulled.page.has_more).then_some(pulled.head);
        if !descending {
            self.reading.query.after = Some(pulled.page.next);
        }
        Ok(pulled)
    }

    /// Serves a reader that has just been woken from the log's cache, if its query needs nothing but the events.
    fn recent(&self) -> Option<Pulled> {
        let query = &self.reading.query;
        let now = surely_reached();
        let plain = self.reading.hook.is_none() && query.since.is_none() && query.until.is_none() && !query.descending;
        // A search is work that must be charged to the account.
        self.caught_up_to.filter(|_| plain && query.search.is_none() && self.access.budget.may_answer_at_once())?;
        let mut page = self.subscription.recent(query.after?, self.reading.size)?;
        page.events.iter().all(|event| event.is_live(now)).then_some(())?;
        // The first read has checked the name.
        let version =
            query.api_version.as_deref().map_or_else(|| self.reading.org_version.clone(), WantedVersion::requested);
        let selection = self.reading.selection(now, version);
        page.events.retain(|event| selection.matches(event));
        let conversions = self.app.node.store.known_conversions();
        if conversions.concern(&page.events) {
            page = self.access.budget.timed(|| conversions.quick_page(page, &selection.versions, self.reading.size))?;
        }
        Some(self.access.shown(Pulled { head: page.next, page, missed: false }))
    }
}
