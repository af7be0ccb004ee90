//! The one search box. It finds an event by its id, by its entity id, or by text in its data.

use std::time::{Duration, Instant};

use crate::{
    console::context::PageContext,
    model::{
        error::{Code, Result},
        event::{Event, search::Search},
        ids::{EventId, PublicId},
        parse::server_url::segment,
    },
    ops::{
        events::pull::{self, PullQuery, Pulled},
        hooks::hook_id,
    },
};

/// One request of the API searches only a part of the log. A page goes on for this long, and then offers the rest.
const MAX_SEARCH_TIME: Duration = Duration::from_secs(3);
const MAX_BYTES: usize = 8 << 20;

pub struct Matches {
    /// Those with that very id or entity id come first, and then the newest.
    pub events: Vec<Event>,
    /// Where to go on, if there is more to read.
    pub next: Option<EventId>,
    pub head: EventId,
    pub has_more_of_entity: bool,
}

/// The hook whose undelivered events are asked for.
pub fn chosen_hook(context: &PageContext) -> Result<Option<PublicId>> {
    context.form.text("hook").map(hook_id).transpose()
}

pub async fn read(context: &PageContext, query: PullQuery) -> Result<Pulled> {
    pull::page(&context.app, context.access().await?, chosen_hook(context)?, query).await
}

pub async fn find(context: &PageContext, query: PullQuery) -> Result<Matches> {
    let started = Instant::now();
    let limit = query.limit;
    let Some(text) = context.form.text("q") else {
        let Pulled { page, head, .. } = read(context, query).await?;
        let next = page.has_more.then_some(page.next);
        return Ok(Matches { next, events: page.events, head, has_more_of_entity: false });
    };
    // People write order 1234 as #1234, and seldom know which sub-account it belongs to.
    let number = text.strip_prefix('#').filter(|digits| digits.parse::<u64>().is_ok());
    let search = number.map(Search::new).or(query.search.clone());
    let mut query = PullQuery { search, include_suborgs: Some(true), ..query };
    let mut found = Matches { events: Vec::new(), next: query.after, head: 0, has_more_of_entity: false };
    if query.after.is_none() {
        find_exact(context, &query, [Some(text), number], &mut found).await?;
    }
    let exact = found.events.len();
    loop {
        query = PullQuery { after: found.next, limit: limit - (found.events.len() - exact), ..query };
        let Pulled { mut page, head, .. } = read(context, query.clone()).await?;
        page.events.retain(|event| found.events[..exact].iter().all(|other| other.id != event.id));
        found.events.append(&mut page.events);
        (found.next, found.head) = (page.has_more.then_some(page.next), head);
        let bytes: usize = found.events.iter().map(|event| event.body.len()).sum();
        let is_full = found.events.len() - exact >= limit || bytes >= MAX_BYTES;
        if found.next.is_none() || is_full || started.elapsed() > MAX_SEARCH_TIME {
            return Ok(found);
        }
    }
}

/// These have an index, so they are found however old they are.
async fn find_exact(
    context: &PageContext,
    query: &PullQuery,
    spellings: [Option<&str>; 2],
    found: &mut Matches,
) -> Result<()> {
    let unsearched = PullQuery { search: None, ..query.clone() };
    for text in spellings.into_iter().flatten().filter(|_| query.entity.is_none()) {
        let mut page = read(context, PullQuery { entity: Some(text.into()), ..unsearched.clone() }).await?.page;
        found.has_more_of_entity |= page.has_more;
        found.events.append(&mut page.events);
    }
    let Some(id) = spellings.into_iter().flatten().find_map(|text| text.parse::<EventId>().ok()).filter(|id| *id > 0)
    else {
        return Ok(());
    };
    let mut events =
        match read(context, PullQuery { after: Some(id - 1), descending: false, limit: 1, ..unsearched }).await {
            Ok(pulled) => pulled.page.events,
            // The id lies beyond the end of the log.
            Err(error) if error.code == Code::InvalidValue => Vec::new(),
            Err(error) => return Err(error),
        };
    events.retain(|event| event.id == id && found.events.iter().all(|other| other.id != id));
    found.events.append(&mut events);
    Ok(())
}

pub fn entity_path(context: &PageContext, entity: &str) -> String {
    context.path(format_args!("events?includeSuborgs=true&entityId={}", segment(entity)))
}
