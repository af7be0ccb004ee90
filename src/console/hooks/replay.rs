//! The replay on a hook's page. It says how many events it would send, and asks before it starts.

use maud::{Markup, html};
use serde_json::json;

use super::{health::why_stopped, summary::path};
use crate::{
    console::{
        context::PageContext,
        error::PageResult,
        outcomes::after_sending,
        ui::{
            form::{Control, Form, hidden, zone_field},
            widgets::{counted, live},
        },
    },
    model::{error::Result, ids::PublicId, parse::input, portal::rights::Capability},
    ops::hooks::{
        HookView,
        replay::{self, Replayed},
    },
};

const SCOPES: &[(&str, &str)] = &[("undelivered", "Failed and retrying deliveries"), ("all", "Every matching event")];

async fn call(context: &PageContext, hook: PublicId, is_dry_run: bool) -> Result<Replayed> {
    let form = &context.form;
    let range = json!({"since": form.time("since")?, "until": form.time("until")?, "only": form.text("only"), "dryRun": is_dry_run});
    replay::replay(&context.app.catalog, &context.access().await?, hook, input::read(&range)?).await
}

/// Returns `None` if there is nothing to send.
fn amount(Replayed { count, has_more, .. }: Replayed) -> Option<String> {
    let events = counted(count.unwrap_or_default() as i64, "event");
    if has_more == Some(true) { Some(format!("at least {events}")) } else { (count > Some(0)).then_some(events) }
}

/// Counts the events, and returns the question to show.
pub async fn ask(context: &PageContext, hook: PublicId) -> Result<Markup> {
    let form = &context.form;
    let Some(amount) = amount(call(context, hook, true).await?) else {
        let what =
            if form.get("only") == "all" { "matches no stored event" } else { "has no failed or retrying delivery" };
        return Ok(
            html! { p.notice.warning role="status" { "There is nothing to send: this hook " (what) " in that time." } },
        );
    };
    let confirmation = html! {
        (hidden("only", form.get("only")))
        // A time such as `2h` must not move while the user thinks.
        @for name in ["since", "until"] { @if let Some(time) = form.time(name)? { (hidden(name, &time.to_string())) } }
        p role="status" { "This will send " strong { (amount) } ". Go ahead?" }
        p.actions { button.primary name="action" value="startReplay" { "Send " (amount) } a.button href=(context.current_path()) { "Cancel" } }
    };
    Ok(
        html! { .notice.warning { (context.action_with(Capability::CreateAttempts, &context.current_path(), confirmation)) } },
    )
}

pub async fn start(context: &PageContext, hook: PublicId) -> PageResult {
    let page = context.current_path();
    let (what, delays) = match call(context, hook, true).await.map(amount) {
        Ok(None) => return context.done(&page, "Nothing was left to send.", &[]),
        Ok(Some(amount)) => (format!("The replay of {amount}"), call(context, hook, false).await),
        Err(error) => (String::new(), Err(error)),
    };
    after_sending(context, &page, &what, &format!("{what} has started."), delays.map(|replayed| replayed.warnings))
}

pub fn card(context: &PageContext, form: &Form, hook: &HookView, question: Option<&Markup>) -> Markup {
    let is_stopped = hook.standing.is_stopped();
    let fields = html! {
        (zone_field())
        (form.field("only", "Send again", Control::Choice(SCOPES), ""))
        .columns.pair {
            (form.field("since", "Since", Control::Time("The oldest"), ""))
            (form.field("until", "Until", Control::Time("Now"), ""))
        }
        (live("replay-button", html! { @if !is_stopped { p { button name="action" value="replay" { "Replay…" } } } }))
    };
    html! { section.card #replay {
        h2 { "Replay" }
        (context.action_with(Capability::CreateAttempts, &format!("{}#replay", path(context, hook)), fields))
        (live("replay-stopped", html! { @if is_stopped { (why_stopped(context, &hook.id, hook.standing)) } }))
        @if let Some(question) = question { (question) }
    } }
}
