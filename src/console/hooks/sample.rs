//! The event that a preview or a ping is made from.

use maud::{Markup, html};
use serde_json::{Value, json};

use crate::{
    console::{context::PageContext, ui::json::readable},
    model::{
        error::{Error, Result},
        event::{Event, event_type::TEST},
        ids::EventId,
    },
    ops::events::pull::{self, PullQuery},
};

/// Chooses the type's example or else its latest event, as the options of a preview or a ping.
pub async fn of_type(context: &PageContext, name: &str) -> Result<Value> {
    let types = context.app.catalog.types().await?;
    let lacks_example = types.get(name).is_some_and(|known| known.definition.example.is_none());
    if !lacks_example || name == TEST {
        return Ok(json!({"type": Some(name).filter(|name| !name.is_empty())}));
    }
    if let Some(access) = context.access_if_held().await? {
        let types = name.parse().into_iter().collect();
        let query =
            PullQuery { types, limit: 1, descending: true, include_suborgs: Some(true), ..PullQuery::default() };
        if let Some(latest) = pull::page(&context.app, access, None, query).await?.page.events.first() {
            return Ok(json!({"eventId": latest.id}));
        }
    }
    Err(Error::invalid(
        "type",
        format!("`{name}` has no example, and no such event is stored yet; choose another type"),
    ))
}

/// Shows the event. `stored_id` is set if it came from the log.
pub fn input(event: &Event, stored_id: Option<EventId>) -> Markup {
    html! {
        h3 { "Input: " @if let Some(id) = stored_id { "event " (id) } @else { "an example" } }
        (readable(&event.body))
    }
}
