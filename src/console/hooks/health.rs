//! A hook's health, in plain words.

use maud::{Markup, html};

use crate::{
    console::{
        context::PageContext,
        ui::widgets::{badge, counted, time},
    },
    model::hook::HookStatus,
    ops::hooks::HookView,
    store::MAX_UNDELIVERED_COUNTED,
};

/// How many events can be pulled, and whether there are more than were counted.
#[derive(Clone, Copy)]
pub struct Waiting {
    pub count: i64,
    pub or_more: bool,
}

pub fn badge_of(hook: &HookView) -> Markup {
    badge(match hook.status {
        HookStatus::Disabled => "disabled",
        HookStatus::Failed => "failed",
        HookStatus::Enabled if !hook.hook_type.has_destination() => "pull",
        HookStatus::Enabled if hook.health.paused_until.is_some() => "paused",
        HookStatus::Enabled if hook.health.failing_since.is_some() => "failing",
        HookStatus::Enabled if hook.health.last_success_on.is_some() => "healthy",
        HookStatus::Enabled => "new",
    })
}

/// A receiver that works again may still lack the events that it refused earlier.
pub fn undelivered_badge(count: i64) -> Markup {
    html! { @if count > 0 { span.badge.retrying { (count) @if count >= MAX_UNDELIVERED_COUNTED { "+" } " undelivered" } } }
}

pub fn in_words(context: &PageContext, hook: &HookView, waiting: Option<Waiting>) -> Markup {
    let health = &hook.health;
    let undelivered_path = context.path(format_args!("events?hook={}", hook.id));
    let failing = health.failing_since.map(
        |since| html! { " since " (time(since)) ": " (context.message_for_user(health.last_error.as_deref().unwrap_or_default())) },
    );
    let state = html! {
        @match (hook.status, failing, health.last_success_on) {
            (HookStatus::Disabled, ..) => "Nothing is pushed; the hook keeps its place, and catches up when it is enabled",
            _ if !hook.hook_type.has_destination() => "Nothing is pushed; a program reads this hook's events and acknowledges them",
            (HookStatus::Failed, failing, _) => { "Stopped until you enable it, after failing" (failing.unwrap_or_default()) },
            (_, Some(failing), _) => { "Failing" (failing) },
            (_, None, Some(last)) => { "Delivering; the last success was at " (time(last)) },
            (_, None, None) => "Waiting for its first event",
        }
    };
    html! {
        p.health {
            (badge_of(hook))
            span {
                (state)
                @if let Some(Waiting { count, or_more }) = waiting.filter(|waiting| waiting.count > 0) {
                    "; " a href=(undelivered_path) { @if or_more { "over " } (counted(count, "undelivered event")) " can be pulled" }
                }
                "."
                @if let Some(next) = health.paused_until.filter(|_| hook.status == HookStatus::Enabled) {
                    " The receiver is down or has asked for a break, so events wait without using up their retries. It is tried again at " (time(next)) "."
                }
                @if health.expired_count > 0 { " " (counted(health.expired_count, "event")) " expired undelivered." }
            }
        }
    }
}
