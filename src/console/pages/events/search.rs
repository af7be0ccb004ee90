//! The one search box. It finds an event by its id, by the id of a request that carried it, or by text in its entity id or
//! its data.

use std::time::{Duration, Instant};

use crate::{
    console::context::PageContext,
    model::{
        error::{Code, Result},
        event::{Event, search::Search},
        ids::{DeliveryId, EventId, PublicId},
        parse::server_url::segment,
        svix::ids::MessageId,
    },
    ops::{
        events::{
            explain::{HookOutcome, explain},
            pull::{self, PullQuery, Pulled},
        },
        hooks::hook_id,
        paging::Paging,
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
    let Some(text) = context.form.text("q") else {
        let page = read(context, query).await?.page;
        let next = page.has_more.then_some(page.next);
        return Ok(Matches { next, events: page.events, has_more_of_entity: false });
    };
    search(context, text, query).await
}

/// People write order 1234 as #1234.
pub fn without_number_sign(text: &str) -> &str {
    text.strip_prefix('#').filter(|digits| digits.parse::<u64>().is_ok()).unwrap_or(text)
}

/// The events whose entity's id contains this one, for a filter that has found none with exactly that id.
pub async fn of_similar_entities(context: &PageContext, entity: &str, query: PullQuery) -> Result<Vec<Event>> {
    let part = Search::new(without_number_sign(entity));
    let mut events = search(context, entity, PullQuery { entity: None, ..query }).await?.events;
    events.retain(|event| event.entity_text().is_some_and(|own| part.is_in_text(&own)));
    Ok(events)
}

async fn search(context: &PageContext, text: &str, query: PullQuery) -> Result<Matches> {
    let started = Instant::now();
    let limit = query.limit;
    let number = Some(without_number_sign(text)).filter(|number| *number != text);
    let search = Some(Search::new(number.unwrap_or(text)));
    // People seldom know which sub-account an event belongs to.
    let mut query = PullQuery { search, searches_entity: true, include_suborgs: Some(true), ..query };
    let mut found = Matches { events: Vec::new(), next: query.after, has_more_of_entity: false };
    if query.after.is_none() {
        find_exact(context, &query, [Some(text), number], &mut found).await?;
        found.events.extend(carried_by_request(context, &query, text).await?);
    }
    let exact = found.events.len();
    loop {
        query = PullQuery { after: found.next, limit: limit - (found.events.len() - exact), ..query };
        let mut page = read(context, query.clone()).await?.page;
        page.events.retain(|event| found.events[..exact].iter().all(|other| other.id != event.id));
        found.events.append(&mut page.events);
        found.next = page.has_more.then_some(page.next);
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
    if let Some(id) = spellings.into_iter().flatten().find_map(|text| text.parse().ok())
        && found.events.iter().all(|other| other.id != id)
    {
        found.events.extend(with_id(context, query, id).await?);
    }
    Ok(())
}

/// The event, if it passes the query's filters.
async fn with_id(context: &PageContext, query: &PullQuery, id: EventId) -> Result<Option<Event>> {
    if id < 1 {
        return Ok(None);
    }
    let from_there = PullQuery { after: Some(id - 1), descending: false, limit: 1, search: None, ..query.clone() };
    match read(context, from_there).await {
        Ok(pulled) => Ok(pulled.page.events.into_iter().find(|event| event.id == id)),
        // The id lies beyond the end of the log.
        Err(error) if error.code == Code::InvalidValue => Ok(None),
        Err(error) => Err(error),
    }
}

/// The event that a `webhook-id` stands for. Another account's id may hold the same number, so the whole is compared.
async fn carried_by_request(context: &PageContext, query: &PullQuery, text: &str) -> Result<Option<Event>> {
    if let Ok(id) = text.parse::<MessageId>() {
        let event = with_id(context, query, id.event().unwrap_or(0)).await?;
        return Ok(event.filter(|event| MessageId::of(event) == id));
    }
    let Ok(id) = text.parse().map(DeliveryId) else { return Ok(None) };
    let Some(event) = with_id(context, query, id.event()).await? else { return Ok(None) };
    let access = context.access().await?;
    let is_its_hook = |of: &HookOutcome| hook_id(&of.hook_id).is_ok_and(|hook| DeliveryId::of(hook, event.id) == id);
    let mut after = None;
    loop {
        let (_, hooks) = explain(&access, &event.id.to_string(), Paging { limit: Paging::MAX_LIMIT, after }).await?;
        if hooks.items.iter().any(is_its_hook) {
            return Ok(Some(event));
        }
        after = hooks.next;
        if after.is_none() {
            return Ok(None);
        }
    }
}

pub fn entity_path(context: &PageContext, entity: &str) -> String {
    context.path(format_args!("events?includeSuborgs=true&entityId={}", segment(entity)))
}
