//! Why an event that somebody looks for may not be in the log.

use maud::{Markup, html};

use super::search::without_number_sign;
use crate::{
    console::{
        context::PageContext,
        ui::widgets::{folded, sentence, table, time},
    },
    model::{
        error::Result,
        event::{
            rejection::Rejection,
            search::{Search, text_of},
        },
        org::{Account, OrgStatus},
        time::format_duration,
    },
    ops::{
        auth::access::{Access, Read},
        events::rejections,
    },
};

const MAX_TYPES_NAMED: usize = 12;

#[derive(Default)]
pub struct Causes {
    pub card: Markup,
    /// A publish about the entity that is looked for was not stored, so the card comes before any other match.
    pub name_the_sought: bool,
}

pub async fn causes(context: &PageContext, access: &Access<Read>, has_found_nothing: bool) -> Result<Causes> {
    // Rejections are about the company's own backend, so no customer sees them.
    let publisher = if context.is_customer() { None } else { context.access_if_held().await? };
    let mut rejections = match &publisher {
        Some(publisher) => rejections::list_with_suborgs(publisher).await?,
        None => Vec::new(),
    };
    let sought = context.form.text("q").or(context.form.text("entityId"));
    let search = sought.map(without_number_sign).map(Search::new);
    let is_sought = |rejection: &Rejection| {
        let entity = rejection.last_entity_id.as_ref().zip(search.as_ref());
        entity.is_some_and(|(id, search)| search.is_in(id.get().as_bytes()))
    };
    let name_the_sought = rejections.iter().any(|(_, rejection)| is_sought(rejection));
    rejections.sort_by_key(|(_, rejection)| !is_sought(rejection));
    let row = |(org, rejection): &(String, Rejection)| {
        let entity = rejection.last_entity_id.as_ref().map(|id| format!("{:.60}", text_of(id.get())));
        [
            html! {
                @if rejection.type_name.is_empty() { span.muted { "Unreadable" } } @else { code { (rejection.type_name) } }
                @if org != context.org_id() { p.muted { "in " (org) } }
            },
            html! {
                p {
                    (sentence(&context.message_for_user(&rejection.message)))
                    @if rejection.reason == "not_enabled" { " " a href={ (context.site.org_url(org)) "/types#" (rejection.type_name) } { "Enable it" } }
                }
            },
            html! { @if let Some(entity) = entity { @if is_sought(rejection) { mark { (entity) } } @else { (entity) } } },
            html! { (rejection.count) },
            time(rejection.last_on),
        ]
    };
    let content = html! {
        @if !rejections.is_empty() {
            h2 { "Publishes that were skipped or refused" }
            p {
                "Of the publishes of one type that failed in a similar way, only the latest is kept, with its own reason. Earlier ones are just counted."
                @if let Some(sought) = sought.filter(|_| !name_the_sought) { " No reason here is known to be that of " code { (sought) } "." }
            }
            (table(["Type", "Latest reason", "Latest entity", "Times", "Latest"], rejections.iter().map(row)))
        } @else if publisher.is_some() {
            p { "No publish for this account was skipped or refused lately." }
        }
        (general_causes(context, &access.account).await?)
    };
    let card = folded("Why an event may be missing", has_found_nothing || !rejections.is_empty(), content);
    Ok(Causes { card, name_the_sought })
}

async fn general_causes(context: &PageContext, account: &Account) -> Result<Markup> {
    let types = context.app.catalog.types().await?;
    let own_types =
        types.values().map(|known| &known.definition).filter(|known| !known.built_in && context.caller.sees(known));
    let not_enabled: Vec<&str> =
        own_types.map(|known| known.name.as_str()).filter(|name| !account.has_enabled(name)).collect();
    let retention = account.org.effective_retention().unwrap_or(context.app.options.defaults.retention);
    Ok(html! { ul.causes {
        @if account.org.is(OrgStatus::Dormant) { li { "This account is dormant, so no new event is stored for it." } }
        @if !not_enabled.is_empty() { li {
            "Events of these types are not stored, because this account has not enabled them: "
            @for name in not_enabled.iter().take(MAX_TYPES_NAMED) { code { (name) } " " }
            @if not_enabled.len() > MAX_TYPES_NAMED { "and " (not_enabled.len() - MAX_TYPES_NAMED) " more. " }
            a href=(context.path("types")) { "Choose event types" }
        } }
        li { "An event expires " (format_duration(retention)) " after it was published, unless it is erased earlier." }
    } })
}
