//! Messages, which are events.

mod create;
pub mod scan;

use serde::Serialize;
use serde_json::value::RawValue;

pub use self::create::create;
use self::scan::{MessageFilter, scan_messages};
use super::{
    call::Call,
    names::Name,
    paging::{Cursor, Order},
    reply::{CallResult, Reply, not_found},
};
use crate::{
    model::{
        error::{Error, Result},
        event::{
            Event,
            event_type::is_reserved,
            page::{PageSize, Selection, Span},
            version::{ReaderVersions, WantedVersion},
        },
        svix::ids::MessageId,
        time::Timestamp,
    },
    ops::{
        auth::access::{Access, Erase, Read},
        events::{
            erase::{self, Erasure},
            pull::live_events,
        },
    },
    store::Db,
};

const NO_CONTENT: &str = "{}";

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct MessageOut<Payload = Box<RawValue>> {
    id: MessageId,
    event_id: Option<String>,
    event_type: String,
    channels: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tags: Option<Vec<String>>,
    timestamp: Timestamp,
    payload: Payload,
}

impl MessageOut {
    pub fn of(event: &Event, with_content: bool) -> Result<Self> {
        let payload =
            if with_content { serde_json::from_slice(&event.data()) } else { serde_json::from_str(NO_CONTENT) };
        Ok(Self {
            id: MessageId::of(event),
            event_id: event.entity_text(),
            event_type: event.type_name().into(),
            channels: Some(event.channels()).filter(|channels| !channels.is_empty()),
            tags: Some(event.tags()).filter(|tags| !tags.is_empty()),
            timestamp: event.created_on().unwrap_or_default(),
            payload: payload.map_err(Error::internal)?,
        })
    }
}

pub fn wants_content(call: &Call) -> Result<bool> {
    Ok(call.flag("with_content")? != Some(false))
}

/// Finds a live message by its id or its `eventId`, in the application's version.
pub async fn find<S>(access: &Access<S>, address: &str) -> Result<Event> {
    find_in(access, address, access.org().version()).await
}

pub async fn find_in<S>(access: &Access<S>, address: &str, version: WantedVersion) -> Result<Event> {
    let account = access.account.clone();
    let Name(address) = address.parse().map_err(|_| not_found("message"))?;
    let read = move |db: &mut Db| {
        let org = &account.org;
        let id = address.parse::<MessageId>().ok();
        let live = Selection { versions: ReaderVersions::showing(version), ..live_events(org.feed(false)) };
        if let Some(event_id) = id.and_then(|id| id.event_in(&org.id)) {
            return Ok(db.event(&live, event_id)?.filter(|event| Some(MessageId::of(event)) == id));
        }
        let newest_first = Span { above: 0, through: db.head(org.log())?, descending: true };
        let with_event_id = Selection { entity: Some(address), ..live };
        Ok(db.scan(&with_event_id, newest_first, PageSize { events: 1, bytes: 0 })?.events.pop())
    };
    access.store.read(read).await?.filter(|event| !is_reserved(event.type_name())).ok_or_else(|| not_found("message"))
}

pub async fn get(call: &Call) -> CallResult {
    let access = call.access::<Read>().await?;
    Reply::ok(MessageOut::of(&find(&access, &call.path("msg")).await?, wants_content(call)?)?)
}

pub async fn list(call: &Call) -> CallResult {
    let access = call.access::<Read>().await?;
    let with_content = wants_content(call)?;
    let cursor = Cursor::of(call, Order::Descending)?;
    let filter = MessageFilter::of(call, access.org())?;
    let reading = cursor.clone();
    let read = move |db: &mut Db| {
        let span = filter.span(db, &reading)?;
        let selection = filter.selection();
        let read_chunk = |db: &mut Db, span, size| db.scan(&selection, span, size);
        let items = |_: &mut Db, event: &Event| Ok(vec![(MessageId::of(event), MessageOut::of(event, with_content)?)]);
        scan_messages(db, &filter, span, reading.limit, read_chunk, items, |id| filter.position(id))
    };
    cursor.reply(access.store.read(read).await?)
}

pub async fn expunge(call: &Call) -> CallResult {
    let access = call.access::<Erase>().await?;
    erase::erase(&call.app, &access, Erasure::of_one(find(&access, &call.path("msg")).await?.id)).await?;
    Reply::no_content()
}
