//! The event that a preview or a ping is made from.

use maud::{Markup, html};
use serde_json::{Value, json};

use crate::{
    api::html::prose,
    budget::Budget,
    console::{context::PageContext, ui::json::readable},
    model::{
        error::{Error, Result},
        event::{
            Event,
            event_type::TEST,
            pattern::{Pattern, any_matches},
            version::{PUBLISHED, ReaderVersions, WantedVersion},
        },
        hook::{Settings, filter::Filter},
        ids::EventId,
    },
    ops::{
        auth::access::Read,
        events::pull::{self, PullQuery},
    },
};

/// A filter is tried on this many of the latest events.
const MAX_CANDIDATES: usize = 20;

/// Chooses the type's example or else its latest event, as the options of a preview or a ping. For a ping, `receiver` is
/// the hook's settings, because a receiver must not get real data that its hook leaves out.
pub async fn of_type(context: &PageContext, name: &str, receiver: Option<&Settings>) -> Result<Value> {
    let types = context.app.catalog.types().await?;
    let lacks_example = types.get(name).is_some_and(|known| known.definition.example.is_none());
    if !lacks_example || name == TEST {
        return Ok(json!({"type": Some(name).filter(|name| !name.is_empty())}));
    }
    if let Some(access) = context.access_if_held::<Read>().await? {
        let budget = access.budget.clone();
        let pin = receiver.and_then(|settings| settings.api_version.as_ref()).or(access.org().api_version.as_ref());
        let versions = ReaderVersions::showing(WantedVersion::pinned_to(pin.map(String::as_str)));
        let filter = receiver.and_then(|settings| settings.filter.clone());
        let query = PullQuery {
            types: name.parse().into_iter().collect(),
            limit: if filter.is_some() { MAX_CANDIDATES } else { 1 },
            descending: true,
            include_suborgs: Some(receiver.is_none_or(|settings| settings.include_suborgs)),
            api_version: Some(PUBLISHED.into()),
            ..PullQuery::default()
        };
        let events = pull::page(&context.app, access, None, query).await?.page.events;
        let conversions = context.app.node.store.known_conversions();
        let passes = move |event: &Event| {
            filter.as_ref().is_none_or(|filter| filter.check(&conversions.event(event.clone(), &versions).body).is_ok())
        };
        if let Some(latest) = budget.work(|| events.into_iter().find(passes)).await? {
            return Ok(json!({"eventId": latest.id}));
        }
    }
    Err(Error::invalid(
        "type",
        format!("`{name}` has no example, and no recent event that this hook matches; choose another type"),
    ))
}

/// Says so if the hook in the form would not send the event that is previewed.
pub async fn if_left_out(context: &PageContext, budget: &Budget, event: &Event) -> Result<Markup> {
    let patterns: Vec<Pattern> = context.form.words("eventTypes").iter().filter_map(|word| word.parse().ok()).collect();
    let name = event.type_name();
    let reason = if name != TEST && !patterns.is_empty() && !any_matches(&patterns, name) {
        Some(format!("its type is `{name}`, which the hook does not take"))
    } else {
        let filter = context.form.get("filter").to_owned();
        let body = event.body.clone();
        // Saving names what is wrong with a filter that cannot be read.
        let unmet = move || Filter::read(&filter).ok()??.check(&body).err().map(|unmet| unmet.to_string());
        budget.work(unmet).await?
    };
    Ok(
        html! { @if let Some(reason) = reason { p.notice.warning { "The hook would not send this event: " (prose(&reason)) "." } } },
    )
}

/// Shows the event. `stored_id` is set if it came from the log.
pub fn input(event: &Event, stored_id: Option<EventId>) -> Markup {
    html! {
        h3 { "Input: " @if let Some(id) = stored_id { "event " (id) } @else { "an example" } }
        (readable(&event.body))
    }
}
