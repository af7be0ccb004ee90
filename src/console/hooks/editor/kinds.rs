//! The choice of a kind of destination, which decides the fields of the form.

use maud::{Markup, html};

use crate::{
    console::{
        context::TOKEN_FIELD,
        ui::form::{Form, hidden},
    },
    destinations::{KINDS, Kind},
    model::hook::HookType,
};

/// Starts the name of a hidden field whose value was typed for another kind.
const KEPT: &str = "kept.";

pub fn chosen_kind(form: &Form) -> &'static Kind {
    Kind::of(form.get("hookType").parse().unwrap_or_default(), form.get("profile").parse().unwrap_or_default())
}

/// The field and value that choose a kind. The default kind needs none.
fn choice(kind: &Kind) -> Option<(&'static str, String)> {
    let by_type = (kind.hook_type != HookType::default()).then(|| ("hookType", kind.hook_type.to_string()));
    by_type.or(kind.profile.map(|profile| ("profile", profile.to_string())))
}

/// A hidden field, so that the submitted form keeps the chosen kind.
pub fn hidden_field(kind: &Kind) -> Markup {
    html! { @if let Some((name, value)) = choice(kind) { (hidden(name, &value)) } }
}

/// These are buttons of the form, so that what has been typed goes along.
pub fn kind_chooser(chosen: &Kind) -> Markup {
    let buttons = |are_brokers| {
        html! { @for kind in KINDS.iter().filter(|kind| kind.is_broker() == are_brokers) {
            button name="action" value=(action(kind)) aria-pressed=(kind.is(chosen)) { (kind.label) }
        } }
    };
    html! {
        section.card {
            h2 #target { "Where should it go?" }
            .targets role="group" aria-labelledby="target" { (buttons(false)) }
            details open[chosen.is_broker()] {
                summary { "More destinations" }
                .targets role="group" aria-label="More destinations" { (buttons(true)) }
            }
        }
    }
}

fn action(kind: &Kind) -> String {
    format!("choose {}", choice(kind).map(|(name, value)| format!("{name}={value}")).unwrap_or_default())
}

/// The kind whose button was pressed.
pub fn newly_chosen_kind(form: &Form) -> Option<&'static Kind> {
    KINDS.iter().find(|kind| action(kind).trim_end() == form.get("action"))
}

/// Hidden fields for the values that this kind's form has no control for. Call it after the controls are rendered.
pub fn kept_fields(form: &Form) -> Markup {
    let controls = form.controls();
    let is_kept = |(name, value): &(&str, &str)| {
        !value.is_empty()
            && !["csrf", TOKEN_FIELD, "action"].contains(name)
            && controls.iter().all(|(control, _)| control != name)
    };
    html! { @for (name, value) in form.values().filter(is_kept) { (hidden(&format!("{KEPT}{name}"), value)) } }
}

/// The submitted form of this kind, with the values that it kept for other kinds under their own names again.
pub fn with_kept_values(form: Form, kind: &Kind) -> Form {
    let chooser = choice(kind).map(|(name, _)| name);
    form.renamed(|name| (Some(name) != chooser).then(|| name.strip_prefix(KEPT).unwrap_or(name)))
}
