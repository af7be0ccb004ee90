//! Code that verifies a hook's signature: the client libraries' own files, and PHP's in `docs/verify`.

use maud::{Markup, html};

use crate::{
    api::html::prose,
    console::ui::widgets::copyable_block,
    model::hook::{
        Settings,
        profile::{Scheme, Signing},
    },
};

macro_rules! in_each_language {
    ($name:literal) => {
        [
            ("Python", include_str!(concat!("../../../clients/python/src/hooklog/signatures/", $name, ".py"))),
            ("JavaScript", include_str!(concat!("../../../clients/typescript/src/signatures/", $name, ".mjs"))),
            ("PHP", include_str!(concat!("../../../docs/verify/", $name, ".php"))),
        ]
    };
}

pub fn verification(settings: &Settings) -> Markup {
    let format = &settings.format;
    let scheme = format.profile.spec().scheme;
    let (files, other_headers) = match (format.signing, scheme) {
        (Signing::None, _) => {
            return html! { p.muted { "This hook signs nothing, so its receiver cannot tell who is calling." } };
        }
        (Signing::Ed25519, _) => (in_each_language!("ed25519"), "`webhook-id`, `webhook-timestamp` and "),
        (_, Scheme::StandardWebhooks) => (in_each_language!("standard"), "`webhook-id`, `webhook-timestamp` and "),
        (_, Scheme::Timestamped) => (in_each_language!("timestamped"), ""),
        (_, Scheme::Body) => (in_each_language!("body"), ""),
        (_, Scheme::TimeAndBody) => (in_each_language!("hostbill"), "`HB-Timestamp` and "),
    };
    let own_prefix = format.signature_prefix.as_deref().filter(|prefix| Some(*prefix) != scheme.prefix());
    html! {
        p.muted {
            "Call it with the body's bytes as they arrived, and the value of " (prose(other_headers)) code { (format.signature_header) } "."
            @if let Some(prefix) = own_prefix { " Pass " code { "\"" (prefix) "\"" } " as the prefix." }
        }
        (snippets(files))
        @if settings.batch.is_some() {
            p.muted { (prose("An event can arrive twice, even in two different batches. To drop repeats, remember the `id` of each event.")) }
        } @else if scheme.covers_an_id() {
            p.muted { (prose("An event can arrive twice. To drop repeats, remember each `webhook-id`, which the signature covers.")) }
        } @else {
            p.muted { (prose("An event can arrive twice. To drop repeats, remember each `Hooklog-Delivery` that passes this second check.")) }
            (snippets(in_each_language!("delivery")))
        }
    }
}

fn snippets(files: [(&str, &str); 3]) -> Markup {
    html! {
        @for (language, code) in files {
            details.snippet name="language" { summary { (language) } (copyable_block(code)) }
        }
    }
}
