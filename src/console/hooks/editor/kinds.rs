//! The choice of a kind of destination, which decides the fields of the form.

use maud::{Markup, html};
use strum::IntoEnumIterator;

use crate::{
    console::ui::form::Form,
    destinations::{Kind, Section},
    model::hook::HookType,
};

const OF_EVERY_HOOK: [&str; 6] = ["name", "eventTypes", "filter", "includeSuborgs", "hookType", "startAfter"];

pub fn chosen_kind(form: &Form) -> Kind {
    Kind::of(form.get("hookType").parse().unwrap_or_default(), form.get("profile").parse().unwrap_or_default())
}

/// Whether the kind's form has this field of the API. The others are left as they are.
pub fn has_field(kind: Kind, field: &str) -> bool {
    let kind = kind.description();
    match field {
        "destination" => kind.url.is_some(),
        "profile" if kind.profile.is_some() => true,
        _ if OF_EVERY_HOOK.contains(&field) || kind.owns(field) => true,
        _ => kind.sections.iter().any(|section| fields_of(section).contains(&field)),
    }
}

fn fields_of(section: &Section) -> &'static [&'static str] {
    match section {
        Section::Format => {
            &["profile", "body", "contentType", "signing", "signatureHeader", "signaturePrefix", "secret"]
        }
        Section::Template(help) if help.offers_body => &["template", "body", "contentType"],
        Section::Template(_) => &["template"],
        Section::Pace { .. } => &["retry", "timeoutSeconds", "maxConcurrency", "rateLimit", "ordered"],
        Section::SuggestedRate { .. } => &["rateLimit"],
        Section::HeadersAndTls => {
            &["method", "successOn", "headers", "verifyTls", "caCertificate", "clientCertificate"]
        }
        Section::AccessToken => &["oauth2"],
    }
}

/// The field and value that choose a kind. The default kind needs none.
fn choice(kind: Kind) -> Option<(&'static str, String)> {
    let kind = kind.description();
    let by_type = (kind.hook_type != HookType::default()).then(|| ("hookType", kind.hook_type.to_string()));
    by_type.or(kind.profile.map(|profile| ("profile", profile.to_string())))
}

/// A hidden field, so that the submitted form keeps the chosen kind.
pub fn hidden_field(kind: Kind) -> Markup {
    html! { @if let Some((name, value)) = choice(kind) { input type="hidden" name=(name) value=(value); } }
}

pub fn kind_chooser(chosen: Kind) -> Markup {
    html! {
        section.card {
            h2 #target { "Where should it go?" }
            nav.targets aria-labelledby="target" { @for kind in Kind::iter() {
                @let query = choice(kind).map(|(name, value)| format!("{name}={value}")).unwrap_or_default();
                a.button href={ "?" (query) } aria-current=[(kind == chosen).then_some("true")] { (kind.description().label) }
            } }
        }
    }
}
