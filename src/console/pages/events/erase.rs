//! Erasing one event, or the events that an entity's list shows.

use maud::{Markup, html};
use serde_json::{Value, json};

use super::{query, search};
use crate::{
    console::{
        context::PageContext,
        error::PageResult,
        ui::{
            form::{hidden, number},
            widgets::{counted, folded},
        },
    },
    model::{error::Result, ids::EventId, org::key::Scope, parse::input},
    ops::events::{
        erase::{self, Erased},
        pull::{self, PullQuery},
    },
};

/// The form names each event, and one erasure takes this many ids.
const MAX_LISTED: usize = 1000;
/// With any of these, the list may leave out events of its entity.
const NARROWING: [&str; 6] = ["q", "type", "source", "since", "until", "hook"];

/// The id of the entity's newest event, or 0.
async fn newest(context: &PageContext, entity: &str, includes_suborgs: bool) -> Result<EventId> {
    let query = PullQuery {
        entity: Some(entity.into()),
        include_suborgs: Some(includes_suborgs),
        descending: true,
        limit: 1,
        ..PullQuery::default()
    };
    let page = pull::page(&context.app, context.access().await?, None, query).await?.page;
    Ok(page.events.first().map_or(0, |event| event.id))
}

pub async fn card(context: &PageContext, entity: &str) -> Result<Markup> {
    let form = &context.form;
    let listed = search::find(context, PullQuery { after: None, limit: MAX_LISTED, ..query(context)? }).await?;
    let ids: Vec<String> = listed.events.iter().map(|event| event.id.to_string()).collect();
    let is_whole = NARROWING.iter().all(|name| form.text(name).is_none());
    let is_everything = is_whole && (form.is_on("includeSuborgs") || context.account().await?.org.parent.is_some());
    let count = counted(ids.len() as i64, "event");
    let amount = match listed.next {
        None => count,
        Some(_) if is_whole => format!("more than {count}"),
        Some(_) => format!("the newest {count}"),
    };
    let in_suborgs = listed.events.iter().filter(|event| event.org_id() != context.org_id()).count();
    let controls = html! {
        (hidden("ids", &ids.join(" ")))
        @if is_whole {
            (hidden("entityId", entity))
            (hidden("includeSuborgs", form.get("includeSuborgs")))
        }
        p {
            "This erases " (amount) " that this list has about " (entity)
            @if in_suborgs > 0 { ", with " (counted(in_suborgs as i64, "event")) " of sub-accounts" } ". It cannot be undone."
        }
        @if !is_everything {
            p { "Its other events, such as those of sub-accounts, stay unless they are listed. " a href=(search::entity_path(context, entity)) { "List every event of this entity" } }
        }
        button.danger data-confirm={ "Erase " (amount) " about " (entity) "?" } { "Erase " (amount) }
    };
    Ok(folded("Erase this entity", false, context.action(&context.path("events/erase"), controls)))
}

async fn erase(context: &PageContext, which: Value, remark: &str) -> PageResult {
    let Erased { erased, warnings } =
        erase::erase(&context.app, &context.access().await?, input::read(&which)?).await?;
    context.done(&context.path("events"), &format!("{} erased.{remark}", counted(erased as i64, "event")), &warnings)
}

pub async fn one(context: PageContext) -> PageResult {
    erase(&context, json!({"ids": [number("id", context.id())?]}), "").await
}

pub async fn listed(context: PageContext) -> PageResult {
    context.caller.require(Scope::Erase)?;
    let form = &context.form;
    let ids = form.words("ids").into_iter().map(|id| number("ids", id)).collect::<Result<Vec<_>>>()?;
    let Some(entity) = form.text("entityId") else { return erase(&context, json!({"ids": ids}), "").await };
    let includes_suborgs = form.is_on("includeSuborgs");
    let newest_listed = ids.first().and_then(|id| id.as_i64()).unwrap_or(0);
    if newest(&context, entity, includes_suborgs).await? > newest_listed {
        let remark = " This entity has had new events since the list was shown, so search for it again.";
        return erase(&context, json!({"ids": ids}), remark).await;
    }
    // Unlike the ids, this also reaches the entity's expired events and refused publishes.
    erase(&context, json!({"entityId": entity, "includeSuborgs": includes_suborgs}), "").await
}
