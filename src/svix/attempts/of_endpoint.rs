//! An endpoint's attempts, and the messages that it has had attempts for.

use std::cell::RefCell;

use super::{AttemptQuery, Status, WithStatus};
use crate::{
    model::{
        delivery::{Delivery, DeliveryStatus},
        error::Result,
        event::{
            Event,
            page::{Page, PageSize, Selection, Span},
        },
        hook::Hook,
        ids::{EventId, HookKey},
        svix::ids::{AttemptId, MessageId},
        time::Timestamp,
    },
    ops::auth::access::{Access, Read},
    store::{Attempted, AttemptedDelivery, Db},
    svix::{
        call::Call,
        endpoints,
        messages::{
            MessageOut,
            scan::{MessageFilter, foreign_iterator, scan_messages},
            wants_content,
        },
        paging::{Cursor, Found, Order},
        reply::CallResult,
    },
};

/// Like `scan_messages`, for the messages that have such a delivery at the hook.
fn scan_deliveries<T, Id>(
    db: &mut Db,
    filter: &MessageFilter,
    (hook, which): (HookKey, Attempted),
    span: Span,
    limit: usize,
    mut items_of: impl FnMut(&mut Db, &Event, &AttemptedDelivery) -> Result<Vec<(Id, T)>>,
    iterator_after: impl FnOnce(EventId) -> Id,
) -> Result<Found<T, Id>> {
    let selection = filter.selection();
    let rows = RefCell::new(Vec::new());
    let read_chunk = |db: &mut Db, span, size: PageSize| {
        let (found, examined) = db.attempted_deliveries(hook, which, span, size.events)?;
        let ids: Vec<EventId> = found.iter().map(|row| row.event_id).collect();
        rows.replace(found);
        db.pick(&selection, &ids, examined, size)
    };
    let items = |db: &mut Db, event: &Event| match rows.borrow().iter().find(|row| row.event_id == event.id) {
        Some(row) => items_of(db, event, row),
        None => Ok(Vec::new()),
    };
    scan_messages(db, filter, span, limit, read_chunk, items, iterator_after)
}

/// The newest message comes first, and within a message the newest attempt. That order needs no index of its own.
pub async fn list(call: &Call) -> CallResult {
    let access = call.access::<Read>().await?;
    let hook = endpoints::find(call, &access).await?;
    let query = AttemptQuery::of(call, &access)?;
    let cursor = Cursor::<AttemptId>::of(call, Order::Descending)?;
    let filter = MessageFilter::of(call, access.org())?.at(&hook);
    let Cursor { start, reads_downwards, limit, .. } = cursor;
    let place = |id: AttemptId| Some((id.event().filter(|_| id.hook() == hook.key)?, id.number()));
    let start = start.map(|id| place(id).ok_or_else(foreign_iterator)).transpose()?;
    let wants_failures = query.status.is_some_and(|status| status != Status::Success)
        || query.status_code_class.is_some_and(|class| class != 200);
    let which = if wants_failures { Attempted::MayHaveFailure } else { Attempted::Any };
    let read = move |db: &mut Db| {
        let whole = filter.whole_log(db, reads_downwards)?;
        // The start's own message may have further attempts.
        let rest = start.map_or(whole, |(event, _)| whole.past(if reads_downwards { event + 1 } else { event - 1 }));
        let span = db.within_times(hook.log, rest, None, query.before)?;
        let items = |db: &mut Db, event: &Event, row: &AttemptedDelivery| {
            let mut attempts = query.attempts(db, endpoints::id_of(&hook), event, row)?;
            if reads_downwards {
                attempts.reverse();
            }
            if let Some((_, number)) = start.filter(|(start, _)| *start == event.id) {
                attempts.retain(|(id, _)| if reads_downwards { id.number() < number } else { id.number() > number });
            }
            Ok(attempts)
        };
        let beyond_all = if reads_downwards { 0 } else { i32::MAX };
        let iterator_after = |event| AttemptId::new(hook.key, event, beyond_all, Timestamp(0));
        scan_deliveries(db, &filter, (hook.key, which), span, limit, items, iterator_after)
    };
    cursor.reply(access.store.read(read).await?)
}

fn status_of(status: DeliveryStatus) -> Status {
    match status {
        DeliveryStatus::Succeeded => Status::Success,
        DeliveryStatus::Retrying => Status::Sending,
        DeliveryStatus::Failed | DeliveryStatus::Acknowledged => Status::Fail,
        DeliveryStatus::Superseded => Status::Canceled,
    }
}

/// The messages of a span that wait for their first attempt, and have no row.
pub fn pending(db: &mut Db, hook: &Hook, selection: &Selection, span: Span, size: PageSize) -> Result<Page> {
    let beyond_position = Span { above: span.above.max(hook.state.position), ..span };
    let mut page = db.undelivered(hook, selection, beyond_position, size)?;
    let rows = db.deliveries_of(hook.key, &page.events.iter().map(|event| event.id).collect::<Vec<_>>())?;
    page.events.retain(|event| !rows.contains_key(&event.id));
    if !page.has_more {
        page.next = span.end();
    }
    Ok(page)
}

/// Under `orderBy`, those that are held wait too, although they have a row.
fn pending_or_held(db: &mut Db, hook: &Hook, selection: &Selection, span: Span, size: PageSize) -> Result<Page> {
    if hook.settings.order_by.is_none() {
        return pending(db, hook, selection, span, size);
    }
    let mut page = db.undelivered(hook, selection, span, size)?;
    let rows = db.deliveries_of(hook.key, &page.events.iter().map(|event| event.id).collect::<Vec<_>>())?;
    let is_untried = |row: &Delivery| row.status == DeliveryStatus::Retrying && row.attempt_count == 0;
    page.events.retain(|event| rows.get(&event.id).is_none_or(is_untried));
    Ok(page)
}

async fn list_pending(call: &Call, access: &Access<Read>, hook: Hook) -> CallResult {
    let filter = MessageFilter::of(call, access.org())?.at(&hook);
    let with_content = wants_content(call)?;
    let cursor = Cursor::of(call, Order::Descending)?;
    let reading = cursor.clone();
    let read = move |db: &mut Db| {
        let selection = filter.selection();
        let span = filter.span(db, &reading)?;
        let read_chunk = |db: &mut Db, span, size| pending_or_held(db, &hook, &selection, span, size);
        let items = |_: &mut Db, event: &Event| {
            let subject = MessageOut::of(event, with_content)?;
            Ok(vec![(MessageId::of(event), WithStatus { subject, status: Status::Pending, next_attempt: None })])
        };
        scan_messages(db, &filter, span, reading.limit, read_chunk, items, |id| filter.position(id))
    };
    cursor.reply(access.store.read(read).await?)
}

pub async fn list_messages(call: &Call) -> CallResult {
    let access = call.access::<Read>().await?;
    let with_content = wants_content(call)?;
    let wanted = Status::in_query(call)?;
    let hook = endpoints::find(call, &access).await?;
    let filter = MessageFilter::of(call, access.org())?.at(&hook);
    let cursor = Cursor::of(call, Order::Descending)?;
    let which = match wanted {
        None => Attempted::Any,
        Some(Status::Success) => Attempted::With(&[DeliveryStatus::Succeeded]),
        Some(Status::Sending) => Attempted::With(&[DeliveryStatus::Retrying]),
        Some(Status::Fail) => Attempted::With(&[DeliveryStatus::Failed, DeliveryStatus::Acknowledged]),
        Some(Status::Pending) => return list_pending(call, &access, hook).await,
        Some(Status::Canceled) => Attempted::With(&[DeliveryStatus::Superseded]),
    };
    let reading = cursor.clone();
    let read = move |db: &mut Db| {
        let items = |_: &mut Db, event: &Event, row: &AttemptedDelivery| {
            let subject = MessageOut::of(event, with_content)?;
            let status = status_of(row.delivery.status);
            Ok(vec![(MessageId::of(event), WithStatus { subject, status, next_attempt: row.delivery.next_attempt_on })])
        };
        let span = filter.span(db, &reading)?;
        scan_deliveries(db, &filter, (hook.key, which), span, reading.limit, items, |id| filter.position(id))
    };
    cursor.reply(access.store.read(read).await?)
}
