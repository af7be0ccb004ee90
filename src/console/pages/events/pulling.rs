//! Getting a hook's undelivered events out: as a file, or with a request that the reader can copy.

use std::time::Duration;

use actix_web::{HttpResponse, http::header::ContentDisposition};
use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use maud::{Markup, html};
use tokio::time::Instant;

use super::{chosen_hook, query};
use crate::{
    api::server_url,
    console::{context::PageContext, error::PageResult, ui::widgets::copyable_block},
    model::{
        error::{Code, Result},
        parse::server_url::segment,
    },
    ops::events::pull::{self, Follower, Pulled},
};

const MAX_PAGE_WAIT: Duration = Duration::from_secs(60);

pub fn card(context: &PageContext, hook: &str) -> Markup {
    let url = format!(
        "{}/v1/org/{}/eventHooks/{hook}",
        server_url(&context.app, &context.request),
        segment(context.org_id())
    );
    let curl = r#"curl -H "Authorization: Bearer $API_KEY""#;
    html! {
        section.card #pull {
            .heading {
                h2 { "Get the undelivered events" }
                a.button href=(context.path(format_args!("events/download?hook={hook}"))) { "Download" }
            }
            p { "The file has one event on each line, oldest first. A program reads the same events with an API key:" }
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
    let (follower, first) =
        pull::export(&context.app, context.access().await?, chosen_hook(&context)?, query(&context)?).await?;
    let body = stream::try_unfold((follower, Some(first), true), async |(mut follower, first, has_more)| {
        let pulled = match first {
            Some(first) => first,
            None if has_more => next_page(&mut follower).await?,
            None => return Result::<_>::Ok(None),
        };
        let lines: Vec<u8> =
            pulled.page.events.iter().flat_map(|event| [&event.body[..], b"\n"]).collect::<Vec<_>>().concat();
        let lines = follower.budget().count_answer(Bytes::from(lines));
        Ok(Some((lines, (follower, None, pulled.page.has_more))))
    });
    // An empty chunk would end the response.
    let body = body.try_filter(|lines| std::future::ready(!lines.is_empty()));
    let mut response = HttpResponse::Ok();
    Ok(response
        .content_type("application/jsonl")
        .insert_header(ContentDisposition::attachment("events.jsonl"))
        .streaming(body))
}

/// An error breaks the connection, so that the browser does not take a part for the whole file.
async fn next_page(follower: &mut Follower) -> Result<Pulled> {
    let page = follower.next(Instant::now() + MAX_PAGE_WAIT).await?;
    page.ok_or_else(|| Code::Unavailable.with_message("the download was interrupted"))
}
