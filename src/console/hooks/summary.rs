//! How a hook is named and linked, wherever it is shown.

use maud::{Markup, html};

use super::editor;
use crate::{
    console::context::PageContext,
    model::hook::HookStatus,
    ops::hooks::{HookView, labels::HookLabel},
};

pub fn title(hook: &HookView) -> &str {
    hook.settings.name.as_ref().or(hook.settings.destination.as_ref()).map_or("Pull hook", String::as_str)
}

pub fn label_text(hook: &HookLabel) -> String {
    hook.name.as_ref().or(hook.destination.as_ref()).map_or("Pull hook", String::as_str).into()
}

pub fn profile_label(hook: &HookView) -> &'static str {
    hook.kind().short_label.unwrap_or(editor::profile_name(hook.settings.format.profile))
}

pub fn path(context: &PageContext, hook: &HookView) -> String {
    context.path(format_args!("hooks/{}", hook.id))
}

pub fn toggle(context: &PageContext, hook: &HookView) -> Markup {
    let (status, label) =
        if hook.status == HookStatus::Enabled { ("disabled", "Disable") } else { ("enabled", "Enable") };
    let loses_events = hook.status == HookStatus::Enabled && hook.misses_events_while_disabled;
    let question =
        loses_events.then_some("Disable this hook? It misses every event that is published until you enable it.");
    let button = html! { button name="status" value=(status) data-confirm=[question] { (label) } };
    context.action(&format!("{}/status", path(context, hook)), button)
}

pub fn patterns(hook: &HookView) -> Markup {
    html! { @for pattern in &hook.settings.event_types { @if pattern.as_str() == "*" { "Every enabled type" } @else { code { (pattern.as_str()) } } " " } }
}
