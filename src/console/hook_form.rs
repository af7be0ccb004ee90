//! The form with every setting of a hook. An empty field stands for the default, or for the profile's value.

use maud::{Markup, html};
use serde_json::{Map, Value, json};
use strum::VariantNames;

use super::{
    form::{Control, Form, number, spelled},
    widgets::folded,
};
use crate::{
    model::{
        error::{Error, Result},
        event_type::TEST,
        hook::{HookType, Settings},
        hook_change::HookChange,
        input,
        org::Account,
        profile::{Format, Profile},
    },
    ops::hooks::HookView,
};

const MOST_TYPES_OFFERED: usize = 60;
const INHERIT: (&str, &str) = ("", "As the profile");
const TEXTS: [&str; 7] = ["name", "destination", "profile", "body", "contentType", "signing", "signatureHeader"];
const NUMBERS: [&str; 3] = ["timeoutSeconds", "maxConcurrency", "rateLimit"];
const SWITCHES: [&str; 3] = ["includeSuborgs", "ordered", "verifyTls"];

const OF_A_PULL_HOOK: [&str; 4] = ["name", "eventTypes", "filter", "includeSuborgs"];

pub fn blank() -> Form {
    Form::default().with("eventTypes", "*").with("verifyTls", "true")
}

/// Only what differs from the defaults is filled in, so that the rest follows a change of profile.
pub fn filled(hook: &HookView) -> Form {
    let defaults = json!(Settings { format: Format::of(hook.settings.format.profile), ..Settings::default() });
    let mut own = json!(hook.settings);
    let retry =
        ["delays", "on"].map(|name| Some(own["retry"][name].take()).filter(|own| *own != defaults["retry"][name]));
    if let Some(own) = own.as_object_mut() {
        own.retain(|name, value| name == "profile" || value.is_boolean() || *value != defaults[name]);
    }
    let [delays, on] =
        retry.map(|own| own.map_or(String::new(), |own| if own == json!([]) { "none".into() } else { spelled(&own) }));
    let headers: String = hook.headers.iter().map(|(name, value)| format!("{name}: {value}\n")).collect();
    let bare = own["signaturePrefix"] == "";
    Form::of(&own)
        .with("retry.delays", delays)
        .with("retry.on", on)
        .with("headers", headers)
        .with("bare", bare.to_string())
}

pub fn submitted(form: &Form, hook: Option<&HookView>) -> Result<HookChange> {
    let prefix = Some(form.raw("signaturePrefix")).filter(|prefix| !prefix.is_empty());
    let mut fields = json!({
        "eventTypes": form.words("eventTypes"),
        "filter": form.json("filter")?,
        "signaturePrefix": if form.is_on("bare") { Some("") } else { prefix },
        "retry": retry(form)?,
        "headers": headers(form)?,
    });
    TEXTS.into_iter().for_each(|name| fields[name] = json!(form.text(name)));
    SWITCHES.into_iter().for_each(|name| fields[name] = json!(form.is_on(name)));
    for name in NUMBERS {
        fields[name] = json!(form.number(name)?);
    }
    if hook.is_none() {
        (fields["hookType"], fields["startAfter"]) = (json!(form.text("hookType")), json!(form.number("startAfter")?));
    }
    if form.text("secret").is_some() || form.is_on("newSecret") {
        fields["secret"] = json!(form.text("secret").map(|_| form.raw("secret")));
    }
    if let (Some(HookType::Pull), Some(fields)) = (hook.map(|hook| hook.hook_type), fields.as_object_mut()) {
        fields.retain(|name, _| OF_A_PULL_HOOK.contains(&name.as_str()));
    }
    input::read(&fields)
}

fn retry(form: &Form) -> Result<Value> {
    let delays = match form.words("retry.delays")[..] {
        [] => Value::Null,
        ["none"] => json!([]),
        ref delays => json!(delays.iter().map(|delay| number("retry.delays", delay)).collect::<Result<Vec<_>>>()?),
    };
    let on = match form.words("retry.on")[..] {
        [] => Value::Null,
        ["none"] => json!([]),
        ["any"] => json!("any"),
        ref statuses => json!(statuses),
    };
    Ok(json!({"delays": delays, "on": on}))
}

fn headers(form: &Form) -> Result<Map<String, Value>> {
    let header = |line: &str| {
        let (name, value) =
            line.split_once(':').ok_or_else(|| Error::invalid("headers", "write each line as `Name: value`"))?;
        Ok((name.trim().to_owned(), value.trim().into()))
    };
    form.get("headers").lines().filter(|line| !line.trim().is_empty()).map(header).collect()
}

fn event_types(form: &Form, account: &Account) -> Markup {
    let mut names: Vec<&str> = account.opt_ins.iter().map(String::as_str).chain([TEST]).collect();
    names.sort_unstable();
    let names = names.into_iter().take(MOST_TYPES_OFFERED).map(|name| (name, name));
    let options: Vec<_> = [("*", "Every enabled type")].into_iter().chain(names).collect();
    let mut others = form.words("eventTypes");
    others.retain(|pattern| options.iter().all(|(offered, _)| offered != pattern));
    let more = html! { input name="eventTypes" value=(others.join(", ")) aria-label="Other patterns" placeholder="Other patterns, such as order.*"; };
    form.checks("eventTypes", "Event types", &options, more, "")
}

pub fn fields(form: &Form, account: &Account, hook: Option<&HookView>) -> Markup {
    use Control::{Check, Choice, Lines, Text};
    let pushes = hook.is_none_or(|hook| hook.hook_type == HookType::Webhook);
    let profiles: Vec<_> = Profile::VARIANTS.iter().map(|name| (*name, *name)).collect();
    let group =
        |summary, names: &[&str], content| folded(summary, names.iter().any(|name| form.has_error_at(name)), content);
    html! {
        section.card {
            @if pushes { (form.field("destination", "Destination", Text("https://example.com/webhooks"), "`user:password@` becomes Basic authentication, and is never shown again.")) }
            .columns {
                (form.field("name", "Name", Text("Optional"), ""))
                @if pushes { (form.field("profile", "Profile", Choice(&profiles), "The dialect that your receiver speaks: its body, signature and retries.")) }
            }
            (event_types(form, account))
        }
        (group("Which events", &["filter", "startAfter", "hookType"], html! {
            (form.field("filter", "Filter", Lines(r#"{"/data/status": ["open", {"prefix": "re"}]}"#), "JSON Pointers into the event, all of which must hold, each with its alternatives."))
            @if hook.is_none() { .columns {
                (form.field("startAfter", "Start after event", Text("The log's end"), "`0` sends all that is retained."))
                (form.field("hookType", "Kind", Choice(&[("webhook", "Webhook"), ("pull", "Pull: no destination, read and acknowledge")]), ""))
            } }
            @if account.org.parent.is_none() { (form.field("includeSuborgs", "Events of sub-accounts too", Check, "")) }
        }))
        @if pushes {
            (group("Body and signature", &["body", "contentType", "signing", "signatureHeader", "signaturePrefix", "secret"], html! {
                .columns {
                    (form.field("body", "Body", Choice(&[INHERIT, ("event", "The whole event"), ("data", "Its data"), ("hubject", "Hubject"), ("openprovider", "Openprovider")]), ""))
                    (form.field("contentType", "Content type", Choice(&[("", "JSON"), ("form", "Form")]), ""))
                    (form.field("signing", "Signing", Choice(&[("", "HMAC-SHA256"), ("ed25519", "Ed25519"), ("none", "None")]), ""))
                }
                .columns {
                    (form.field("signatureHeader", "Signature header", Text(INHERIT.1), ""))
                    (form.field("signaturePrefix", "Signature prefix", Text(INHERIT.1), "In place of `sha256=`."))
                }
                (form.field("bare", "No prefix: bare hex", Check, ""))
                @if hook.is_none() { (form.field("secret", "Secret", Text("Generated"), "Paste the one that your receiver already has.")) }
                @else {
                    (form.field("secret", "Secret", Text("Unchanged"), "Only together with another profile or signing. Otherwise, rotate it on the hook's page."))
                    (form.field("newSecret", "Generate a secret that fits", Check, ""))
                }
            }))
            (group("Retries and pace", &["retry", "timeoutSeconds", "maxConcurrency", "rateLimit"], html! {
                .columns {
                    (form.field("retry.delays", "Retry delays", Text(INHERIT.1), "Seconds, such as `10, 60, 600`; or `none`."))
                    (form.field("retry.on", "Retry on", Text(INHERIT.1), "`any`, or statuses such as `408, 5xx`."))
                }
                .columns {
                    (form.field("timeoutSeconds", "Timeout in seconds", Text("15"), ""))
                    (form.field("maxConcurrency", "Requests at once", Text("32"), ""))
                    (form.field("rateLimit", "Requests per second", Text("No limit"), ""))
                }
                (form.field("ordered", "In order", Check, "One at a time. A failing event holds back later ones."))
            }))
            (group("Headers and TLS", &["headers"], html! {
                (form.field("headers", "Extra headers", Lines("X-Api-Key: …"), "One a line. Values are write-only; `***` keeps the stored one."))
                (form.field("verifyTls", "Verify the receiver's certificate", Check, ""))
            }))
        }
    }
}
