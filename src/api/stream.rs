//! The log as Server-Sent Events.

use std::{convert::Infallible, time::Duration};

use actix_web::{HttpRequest, HttpResponse, http::header::CACHE_CONTROL};
use bytes::{BufMut, Bytes, BytesMut};
use futures_util::{StreamExt, stream};
use tokio::time::Instant;

use super::{
    ApiResult, State,
    query::{EventFilters, PageOptions, params},
};
use crate::{
    model::error::Error,
    ops::{
        auth::access::{Access, Read},
        events::pull::{self, Follower, Pulled},
    },
};

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(10);
/// It has no blank line, because some clients report an empty message for each.
const HEARTBEAT: &[u8] = b": heartbeat\n";
/// JSON allows these in a string, but Python's `requests` and others end a line at them.
const UNICODE_LINE_BREAKS: [(&str, &str); 3] =
    [("\u{85}", "\\u0085"), ("\u{2028}", "\\u2028"), ("\u{2029}", "\\u2029")];

/// Stream events
///
/// Needs the `read` scope. Frames carry `id` and `data`; an `event: missed` frame reports expiry, and an
/// `event: warning` frame says that the next event could not be converted.
/// It resumes from `Last-Event-ID`, `after` or `since`, and otherwise starts at the end; the first frame is
/// `event: start`, with the `id` that it starts after.
#[utoipa::path(get, path = "/v1/org/{org}/events/stream", tag = "Events", params(EventFilters),
    responses((status = 200, body = String, content_type = "text/event-stream")))]
pub async fn stream_events(app: State, access: Access<Read>, request: HttpRequest) -> ApiResult {
    let mut query = params::<EventFilters>(&request)?.with(PageOptions::default());
    // A browser reconnects with the same URL, so the header overrides the query's older `after`.
    if let Some(last) = request.headers().get("Last-Event-ID").filter(|last| !last.is_empty()) {
        let last = last.to_str().ok().and_then(|text| text.parse().ok()).filter(|id| *id >= 0);
        query.after = Some(last.ok_or_else(|| Error::invalid("Last-Event-ID", "Last-Event-ID must be an event's id"))?);
    }
    let (follower, start, first) = pull::follow(&app, access, query).await?;
    // The next page is read only after the previous one has been written, so a stalled client holds one page.
    // The first frame has no data, so a browser shows nothing, but it reconnects from that id.
    let opening = [format!("event: start\nid: {start}\n\n").as_bytes(), &frames(first)].concat();
    let opening = stream::iter([follower.budget().count_answer(opening.into())]);
    let body = opening.chain(stream::unfold(follower, next_frames)).map(Ok::<Bytes, Infallible>);
    let mut response = HttpResponse::Ok();
    response.content_type("text/event-stream; charset=utf-8").insert_header((CACHE_CONTROL, "no-cache"));
    Ok(response.insert_header(("X-Accel-Buffering", "no")).streaming(body))
}

/// Any error ends the stream. The client then reconnects, and gets the error as an ordinary answer.
async fn next_frames(mut follower: Follower) -> Option<(Bytes, Follower)> {
    let heartbeat_at = Instant::now() + HEARTBEAT_INTERVAL;
    loop {
        match follower.next(heartbeat_at).await.ok()?.map(frames) {
            Some(frames) if frames.is_empty() => {}
            Some(frames) => return Some((follower.budget().count_answer(frames), follower)),
            None => return (!follower.server_is_stopping()).then_some((HEARTBEAT.into(), follower)),
        }
    }
}

fn frames(pulled: Pulled) -> Bytes {
    let mut frames = BytesMut::new();
    if pulled.missed {
        frames.put_slice(b"event: missed\ndata: {\"missed\":true}\n\n");
    }
    for event in pulled.page.events {
        if let Some(warning) = event.conversion_warning() {
            frames.put_slice(b"event: warning\ndata: ");
            put_on_one_line(&mut frames, serde_json::json!(warning).to_string().as_bytes());
            frames.put_slice(b"\n\n");
        }
        frames.put_slice(format!("id: {}\ndata: ", event.id).as_bytes());
        put_on_one_line(&mut frames, &event.body);
        frames.put_slice(b"\n\n");
    }
    frames.freeze()
}

fn put_on_one_line(frames: &mut BytesMut, json: &[u8]) {
    let mut copied = 0;
    // Each of the line breaks starts with one of these bytes.
    for at in memchr::memchr2_iter(0xc2, 0xe2, json) {
        if let Some((raw, escaped)) = UNICODE_LINE_BREAKS.iter().find(|(raw, _)| json[at..].starts_with(raw.as_bytes()))
        {
            frames.put_slice(&json[copied..at]);
            frames.put_slice(escaped.as_bytes());
            copied = at + raw.len();
        }
    }
    frames.put_slice(&json[copied..]);
}
