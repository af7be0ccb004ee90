//! The test ping on a hook's page.

use maud::{Markup, html};
use serde_json::json;

use super::{sample, summary::path};
use crate::{
    catalog::cache::Types,
    console::{
        context::PageContext,
        ui::{
            form::{Control, Form},
            widgets::{http_message, http_request},
        },
    },
    model::{
        delivery::outcome::Outcome,
        error::Result,
        event::{
            event_type::{EventType, TEST},
            pattern::any_matches,
        },
        hook::{profile::Signing, standing::Standing},
        ids::PublicId,
        org::Account,
        parse::input,
        portal::rights::Capability,
    },
    ops::hooks::{
        self, HookView,
        ping::{self, Ping},
    },
};

const INVALID_PARTS: &[(&str, &str)] = &[
    ("none", "A valid request"),
    ("signature", "With a wrong signature"),
    ("payload", "With a damaged body"),
    ("hookId", "With a wrong hook id"),
    ("org", "With a wrong account"),
];
const NOT_COMPARED: &str = "That is fine for a receiver that only verifies the signature, as the code on this page does. \
                            Only one that also compares the id with its own would refuse this.";

/// Sends the ping, and returns its result as it is shown.
pub async fn send(context: &PageContext, hook: PublicId) -> Result<Markup> {
    let access = context.access().await?;
    let form = &context.form;
    let HookView { settings, standing, .. } = hooks::get(&context.app.node, &access, hook).await?;
    let mut options = sample::of_type(context, form.get("type"), Some(&settings)).await?;
    options["invalid"] = json!(form.text("invalid"));
    let ping = ping::ping(&context.app, &access, hook, input::read(&options)?).await?;
    // The request, the response and the error may each hold a secret.
    if context.caller.is_read_only {
        let status = ping.response.as_ref().map(|response| format!("HTTP {}", response.status));
        return Ok(verdict(context, &Ping { error: status, ..ping }, standing));
    }
    Ok(html! {
        (verdict(context, &ping, standing))
        @if form.text("type").is_some() { (sample::input(&ping.event, options["eventId"].as_i64())) }
        h3 { "Request" }
        (http_request(&ping.request))
        @if let Some(response) = &ping.response {
            h3 { "Response" }
            (http_message(&format!("HTTP {}", response.status), &response.headers, &response.body))
        }
    })
}

/// A spoiled request is meant to be refused.
fn verdict(context: &PageContext, ping: &Ping, standing: Standing) -> Markup {
    let spoiled_part = context.form.text("invalid").filter(|part| *part != "none");
    let is_spoiled = spoiled_part.is_some();
    let is_signed_correctly = matches!(spoiled_part, Some("hookId" | "org"));
    let error = context.message_for_user(ping.error.as_deref().unwrap_or_default());
    // Any other error may only mean that the receiver is broken, or that the URL is wrong.
    let is_deliberate =
        ping.response.as_ref().is_some_and(|response| matches!(response.status, 400..=403 | 406 | 409 | 412 | 422));
    let (tone, word, remark) = match ping.outcome {
        Outcome::Accepted if is_signed_correctly => ("", "accepted", NOT_COMPARED.into()),
        Outcome::Accepted if is_spoiled => {
            ("failed", "accepted", "The receiver took a request that it should refuse.".into())
        }
        Outcome::Accepted if standing.is_stopped() => {
            ("succeeded", "accepted", "The receiver works, but the hook still sends no events.".into())
        }
        Outcome::Accepted => ("succeeded", "accepted", String::new()),
        Outcome::Refused if is_spoiled && is_deliberate => {
            ("succeeded", "refused", format!("As it should be: {error}"))
        }
        Outcome::Refused if is_spoiled => {
            ("waiting", "unclear", format!("{error}. That is a refusal only if a valid request is accepted."))
        }
        _ => ("failed", "failed", error),
    };
    html! { p.actions role="status" { span.badge.(tone) { (word) } (remark) } }
}

pub fn card(
    context: &PageContext,
    form: &Form,
    hook: &HookView,
    (types, account): (&Types, &Account),
    result: Option<&Markup>,
) -> Markup {
    let is_offered = |known: &&EventType| {
        let name = &known.name;
        name != TEST
            && account.has_enabled(name)
            && any_matches(&hook.settings.event_types, name)
            && context.caller.sees(known)
    };
    let label = |known: &EventType| match known.example {
        Some(_) => format!("An example of {}", known.name),
        None => format!("The latest {} event", known.name),
    };
    let offered = types.values().map(|known| &known.definition).filter(is_offered);
    let offered: Vec<_> = offered.map(|known| (known.name.as_str(), label(known))).collect();
    let mut events = vec![("", "A test event")];
    events.extend(offered.iter().map(|(name, label)| (*name, label.as_str())));
    let is_signed = hook.kind().is_signed;
    let can_spoil = |(part, _): &(&str, &str)| *part != "signature" || hook.settings.format.signing != Signing::None;
    let parts: Vec<_> = INVALID_PARTS.iter().copied().filter(can_spoil).collect();
    let fields = html! {
        @if !offered.is_empty() { (form.field("type", "Event", Control::Choice(&events), "")) }
        @if is_signed { (form.field("invalid", "Send", Control::Choice(&parts), "A good receiver refuses a wrong signature and a damaged body.")) }
        @else if offered.is_empty() { p.muted { "Sends a test event now." } }
    };
    html! {
        section.card #ping {
            h2 { "Test ping" }
            (context.action_with(Capability::CreateAttempts, &format!("{}#ping", path(context, hook)), html! { (fields) button name="action" value="ping" { "Send ping" } }))
            @if let Some(result) = result { (result) }
        }
    }
}
