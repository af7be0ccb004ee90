//! Getting a hook's undelivered events out: as a file, or with a request that the reader can copy.

use std::{collections::HashSet, rc::Rc, time::Duration};

use actix_web::{HttpResponse, http::header::ContentDisposition};
use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use maud::{Markup, html};
use tokio::time::Instant;

use super::{chosen_hook, filters_as_query, has_filters, query, search};
use crate::{
    api::server_url,
    console::{context::PageContext, error::PageResult, ui::widgets::copyable_block},
    model::{
        error::{Code, Result},
        event::Event,
        ids::EventId,
        parse::server_url::segment,
    },
    ops::{
        auth::access::Read,
        events::pull::{self, Follower, PullQuery, Pulled},
    },
};

const MAX_PAGE_WAIT: Duration = Duration::from_secs(60);

pub fn card(context: &PageContext, hook: &str) -> Markup {
    let url = format!(
        "{}/v1/org/{}/eventHooks/{hook}",
        server_url(&context.app, &context.request),
        segment(context.org_id())
    );
    let is_search = context.form.text("q").is_some();
    let is_filtered = is_search || has_filters(&context.form);
    let filters = if is_filtered { format!("&{}", filters_as_query(&context.form)) } else { String::new() };
    let curl = r#"curl -H "Authorization: Bearer $API_KEY""#;
    html! {
        section.card #pull {
            .heading {
                h2 { "Get the undelivered events" }
                a.button href=(context.path(format_args!("events/download?hook={hook}{filters}"))) { "Download" }
            }
            p {
                "The file has one event on each line" @if !is_search { ", oldest first" } ". "
                @if is_filtered { "It holds only those that the list below finds. A program reads all of them with an API key:" }
                @else { "A program reads the same events with an API key:" }
            }
            (copyable_block(&format!("{curl} '{url}/undelivered'")))
            p { "Then it acknowledges them, with the " code { "next" } " of that response, so that they are not listed or pushed again:" }
            (copyable_block(&format!(r#"{curl} '{url}/ack' -d '{{"through": NEXT}}'"#)))
            p { "Several programs at once take turns by leasing events, and acknowledge their " code { "ids" } ":" }
            (copyable_block(&format!(r#"{curl} '{url}/lease' -d '{{"limit": 10, "wait": 30}}'"#)))
            @if context.is_customer() { p.hint { "If you have no API key, ask " (context.app.options.portal.brand.name.as_deref().unwrap_or("your provider")) " for one." } }
        }
    }
}

/// The next page is read only after the previous one has been written, so a slow client holds one page.
pub async fn download(context: PageContext) -> PageResult {
    if context.form.text("q").is_some() {
        return download_search(context).await;
    }
    let (follower, first) =
        pull::export(&context.app, context.access().await?, chosen_hook(&context)?, query(&context)?).await?;
    let body = stream::try_unfold((follower, Some(first), true), async |(mut follower, first, has_more)| {
        let pulled = match first {
            Some(first) => first,
            None if has_more => next_page(&mut follower).await?,
            None => return Result::<_>::Ok(None),
        };
        let lines = follower.budget().count_answer(as_lines(&pulled.page.events));
        Ok(Some((lines, (follower, None, pulled.page.has_more))))
    });
    Ok(as_file(body))
}

/// A search finds more than the API's `q`, so its file is made from the list's own pages.
async fn download_search(context: PageContext) -> PageResult {
    let access = context.access::<Read>().await?;
    let query = query(&context)?;
    let first = search::find(&context, query.clone()).await?;
    // The first page starts with exact matches of any age, which a later page may find again.
    let on_first_page: HashSet<EventId> = first.events.iter().map(|event| event.id).collect();
    let lines = access.budget.count_answer(as_lines(&first.events));
    let search = Rc::new((context, access, query, on_first_page));
    let later = stream::try_unfold(first.next, move |after| {
        let search = search.clone();
        async move {
            let (context, access, query, on_first_page) = &*search;
            if after.is_none() {
                return Result::<_>::Ok(None);
            }
            access.recheck(&context.app).await?;
            let mut found = search::find(context, PullQuery { after, ..query.clone() }).await?;
            found.events.retain(|event| !on_first_page.contains(&event.id));
            Ok(Some((access.budget.count_answer(as_lines(&found.events)), found.next)))
        }
    });
    Ok(as_file(stream::iter([Ok(lines)]).chain(later)))
}

fn as_lines(events: &[Event]) -> Bytes {
    events.iter().flat_map(|event| [&event.body[..], b"\n"]).collect::<Vec<_>>().concat().into()
}

fn as_file(body: impl Stream<Item = Result<Bytes>> + 'static) -> HttpResponse {
    // An empty chunk would end the response.
    let body = body.try_filter(|lines| std::future::ready(!lines.is_empty()));
    let mut response = HttpResponse::Ok();
    response
        .content_type("application/jsonl")
        .insert_header(ContentDisposition::attachment("events.jsonl"))
        .streaming(body)
}

/// An error breaks the connection, so that the browser does not take a part for the whole file.
async fn next_page(follower: &mut Follower) -> Result<Pulled> {
    let page = follower.next(Instant::now() + MAX_PAGE_WAIT).await?;
    page.ok_or_else(|| Code::Unavailable.with_message("the download was interrupted"))
}
