//! A hook's state in effect, in plain words.

use indicatif::HumanCount;
use maud::{Markup, html};

use crate::{
    clock::now,
    console::{
        context::PageContext,
        ui::{
            form::hidden,
            widgets::{badge, counted, time},
        },
    },
    model::{
        hook::standing::{Condition, Standing},
        org::{OrgStatus, Restriction, StatusSource, key::Scope},
        time::Timestamp,
    },
    ops::hooks::{HookView, standing::Undelivered},
};

pub fn state_badge(standing: Standing) -> Markup {
    match standing.restriction.filter(|_| standing.source().is_some()) {
        Some(restriction) => restriction_badge(restriction),
        None => badge(standing.condition),
    }
}

pub fn restriction_badge(Restriction { status, source }: Restriction) -> Markup {
    html! { span.badge.(status.to_string()) { @if source == StatusSource::Parent { "parent " } (status.to_string()) } }
}

/// Such as "this account is suspended".
pub fn restriction_in_words(Restriction { status, source }: Restriction) -> String {
    format!("this account{} is {status}", if source == StatusSource::Parent { "'s parent" } else { "" })
}

/// A receiver that works again may still lack the events that it refused earlier.
pub fn undelivered_badge(Undelivered { count, has_more }: Undelivered) -> Markup {
    html! {
        @if count > 0 { span.badge.retrying { (HumanCount(count.unsigned_abs()).to_string()) @if has_more { "+" } " undelivered" } }
        @else if has_more { span.muted { "undelivered: not counted" } }
    }
}

fn state_in_words(context: &PageContext, hook: &HookView) -> Markup {
    let health = &hook.health;
    let pushes = hook.hook_type.has_destination();
    let error = context.message_for_user(health.last_error.as_deref().unwrap_or_default());
    let since = html! { @if let Some(since) = health.failing_since { " since " (time(since)) ": " (error) } };
    let restriction = hook.standing.restriction.map(restriction_in_words).unwrap_or_default();
    let has_waiting = health.undelivered.is_some_and(|undelivered| undelivered.count > 0);
    html! { @match health.state {
        Condition::Disabled if !pushes => "Disabled; a program can still read this hook's events and acknowledge them",
        Condition::Disabled if hook.misses_events_while_disabled => "Nothing is pushed, and the hook misses every event that is published until it is enabled",
        Condition::Disabled => "Nothing is pushed; the hook keeps its place, and catches up when it is enabled",
        Condition::Failed => { "Stopped until you enable it, after failing" (since) },
        Condition::Suspended if !pushes => { "The account's keys cannot read its events while " (restriction) },
        Condition::Suspended => { "Nothing is pushed while " (restriction) "; the hook catches up afterwards" },
        Condition::Paused if health.failing_since.is_none() => "Waiting for the receiver",
        Condition::Paused | Condition::Failing => { "Failing" (since) },
        Condition::Holding if hook.settings.ordered => "Later events wait for an earlier one that the receiver has not accepted",
        Condition::Holding => { "Some events are " a href="#held" { "held up" } " by an earlier one that the receiver has not accepted" },
        Condition::Dormant => { "It gets no new events while " (restriction) },
        Condition::Pull => "Nothing is pushed; a program reads this hook's events and acknowledges them",
        Condition::Ready if health.last_error.is_some() => { "Not tried since it was enabled again; the last error was: " (error) },
        Condition::Ready if has_waiting || health.position > hook.start_after => "Nothing has been delivered to this destination yet",
        Condition::Ready => "Waiting for its first event",
        Condition::Healthy => { "Delivering" @if let Some(last) = health.last_success_on { "; the last success was at " (time(last)) } },
    } }
}

pub fn in_words(context: &PageContext, hook: &HookView) -> Markup {
    let health = &hook.health;
    let Undelivered { count, has_more } = health.undelivered.unwrap_or_default();
    let amount = html! { @if has_more { "at least " } (counted(count, "undelivered event")) };
    let may_read = context.caller.can_view(Scope::Read);
    html! {
        p.health {
            (state_badge(hook.standing))
            span {
                (state_in_words(context, hook))
                @if count > 0 && may_read { "; " a href=(context.path(format_args!("events?hook={}", hook.id))) { (amount) " can be pulled" } }
                @else if count > 0 { "; it has " (amount) }
                "."
                @if let Some(next) = health.paused_until.filter(|_| health.state == Condition::Paused) {
                    " The receiver is down or has asked for a break, so events wait without using up their retries. "
                    @if next > now() { "It is tried again by " (time(next)) "." } @else { "It is tried again as soon as possible." }
                }
                @if let Some(suspension) = further_suspension(hook.standing) { " Even when enabled, it sends nothing while " (suspension) "." }
                @if health.expired_count > 0 { " " (counted(health.expired_count, "event")) " expired undelivered." }
            }
        }
    }
}

/// A suspension that would stop the hook if it were enabled.
fn further_suspension(standing: Standing) -> Option<String> {
    let is_further =
        |restriction: &Restriction| restriction.status == OrgStatus::Suspended && standing.source().is_none();
    standing.restriction.filter(is_further).map(restriction_in_words)
}

/// When a retry that is due at this time is made.
pub fn next_attempt(on: Timestamp, standing: Standing) -> Markup {
    html! { @match standing.condition {
        Condition::Disabled | Condition::Failed => "not until the hook is enabled",
        Condition::Suspended => "not until the suspension is lifted",
        Condition::Paused => "when the hook's pause ends",
        _ if on > now() => (time(on)),
        Condition::Pull => "when a worker asks for it",
        _ => "when the hook can",
    } }
}

/// Stands in the place of a button that sends: why the hook sends nothing, and the way to change that.
pub fn why_stopped(context: &PageContext, hook_id: &str, standing: Standing) -> Markup {
    let enable =
        html! { (hidden("back", &context.current_path())) button name="status" value="enabled" { "Enable hook" } };
    html! { .actions {
        @match standing.restriction.filter(|restriction| restriction.status == OrgStatus::Suspended) {
            Some(suspension) => p { "No event can be sent while " (restriction_in_words(suspension)) "." },
            None => {
                p { "No event can be sent, because the hook " @if standing.condition == Condition::Failed { "has failed." } @else { "is disabled." } }
                @if context.may_change() { (context.action(&context.path(format_args!("hooks/{hook_id}/status")), enable)) }
            },
        }
    } }
}

/// The notice after a hook was enabled or disabled.
pub fn after_toggle(hook: &HookView) -> String {
    let restriction = hook.standing.restriction.map(restriction_in_words).unwrap_or_default();
    match hook.health.state {
        Condition::Disabled if hook.misses_events_while_disabled => {
            "Hook disabled. It misses the events that are published from now on.".into()
        }
        Condition::Suspended => format!("Hook enabled, but it sends nothing while {restriction}."),
        Condition::Dormant => format!("Hook enabled, but it gets no new events while {restriction}."),
        _ => format!("Hook {}.", hook.status),
    }
}
