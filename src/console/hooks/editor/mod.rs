//! The form with every setting of a hook. An empty field stands for the default, or for the profile's value.

mod fields;
mod kinds;
mod order;
mod profiles;

use serde_json::{Map, Value, json, value::RawValue};

pub use self::{
    fields::{Fields, Previewed, blank},
    kinds::{chosen_kind, kept_fields, kind_chooser, newly_chosen_kind, with_kept_values},
    profiles::profile_name,
};
use self::{
    fields::{Input, has_field, paths},
    profiles::RARE_PROFILE,
};
use crate::{
    console::ui::{
        edits::{Edits, List},
        form::{Form, control_text, number},
    },
    destinations::Kind,
    model::{
        error::{Error, Result},
        hook::{Settings, filter::Filter, profile::Format, template::Template},
        parse::input,
    },
    ops::hooks::{HookView, change::HookChange},
};

const LISTS: [(&str, List); 4] = [
    ("eventTypes", List::Words),
    ("headers", List::Lines),
    ("oauth2.params", List::Lines),
    ("oauth2.headers", List::Lines),
];
/// The fields whose value comes from two controls: their own, and this one.
const SECOND_CONTROLS: [(&str, &str); 3] =
    [("profile", RARE_PROFILE), ("signaturePrefix", "bare"), ("secret", "newSecret")];
/// A new profile resets these, unless they are sent with it.
const SET_BY_PROFILE: [&str; 7] =
    ["body", "contentType", "template", "signing", "signatureHeader", "signaturePrefix", "retry"];

/// Only what differs from the defaults is filled in, so that the rest follows a change of profile.
pub fn filled(hook: &HookView) -> Form {
    let defaults = json!(Settings { format: Format::of(hook.settings.format.profile), ..Settings::default() });
    let mut own = json!(hook.settings);
    let retry =
        ["delays", "on"].map(|name| Some(own["retry"][name].take()).filter(|own| *own != defaults["retry"][name]));
    if let Some(own) = own.as_object_mut() {
        own.retain(|name, value| name == "profile" || value.is_boolean() || *value != defaults[name]);
    }
    let [delays, on] = retry
        .map(|own| own.map_or(String::new(), |own| if own == json!([]) { "none".into() } else { control_text(&own) }));
    let bare = own["signaturePrefix"] == "";
    let view = json!(hook);
    let mut form = profiles::fill(Form::of(&own), hook.settings.format.profile);
    for path in paths(hook.kind()) {
        let value = path.split('.').fold(&view, |object, member| &object[member]);
        match Input::of(hook.kind(), path) {
            Input::Pairs(separator) => form = form.with(path, as_lines(value, separator)),
            _ if path.contains('.') => form = form.with(path, control_text(value)),
            _ => {}
        }
    }
    order::fill(form, &hook.settings)
        .with("template", hook.settings.template.as_ref().map(Template::to_text).unwrap_or_default())
        .with("filter", hook.settings.filter.as_ref().map(Filter::to_text).unwrap_or_default())
        .with("retry.delays", delays)
        .with("retry.on", on)
        .with("bare", bare.to_string())
        .editing()
}

pub fn new_hook(form: &Form, kind: &Kind) -> Result<HookChange> {
    let mut fields = api_fields(form, kind)?;
    // If it is left out, `ordered` takes the default for the destination.
    fields["ordered"] = (fields["ordered"] == true).then_some(true).into();
    read(fields, form, |name| has_field(kind, name))
}

pub fn edits(posted: &Form, hook: &HookView) -> Result<Edits> {
    Edits::of(posted, &filled(hook), &LISTS)
}

/// Only the fields that the person has changed.
pub fn changes(posted: &Form, edits: &Edits, kind: &Kind) -> Result<HookChange> {
    let mut form = edits.form.clone();
    let mut changed = Vec::new();
    for (field, second) in SECOND_CONTROLS.into_iter().filter(|(field, second)| edits.has(field) || edits.has(second)) {
        form = form.with(field, posted.raw(field)).with(second, posted.raw(second));
        changed.push(field);
    }
    if changed.contains(&"profile") {
        changed.extend(SET_BY_PROFILE);
    }
    if edits.has(order::QUESTION) {
        changed.extend(order::SET_BY_ANSWER);
    }
    read(api_fields(&form, kind)?, &form, |name| has_field(kind, name) && (edits.has(name) || changed.contains(&name)))
}

/// Every field but the template and the filter, as the API takes it.
fn api_fields(form: &Form, kind: &Kind) -> Result<Value> {
    let prefix = Some(form.raw("signaturePrefix")).filter(|prefix| !prefix.is_empty());
    let mut fields = json!({
        "profile": profiles::chosen(form),
        "signaturePrefix": if form.is_on("bare") { Some("") } else { prefix },
        "retry": retry(form)?,
    });
    for path in paths(kind) {
        let value = match Input::of(kind, path) {
            Input::Text => json!(form.text(path)),
            Input::Verbatim => json!(lines(form, path)),
            Input::Number => json!(form.number(path)?),
            Input::EventId => json!(form.event_id(path)?),
            Input::Switch => json!(form.is_on(path)),
            Input::Words => json!(Some(form.words(path)).filter(|words| !words.is_empty())),
            Input::Pairs(separator) => json!(Some(pairs(form, path, separator)?).filter(|pairs| !pairs.is_empty())),
            Input::Special => continue,
        };
        match path.split_once('.') {
            None => fields[path] = value,
            // Indexing leaves a null, which resets an object whose controls are all empty.
            Some((field, _)) if value.is_null() => fields[field] = fields[field].take(),
            Some((field, member)) => fields[field][member] = value,
        }
    }
    order::read(form, &mut fields)?;
    if form.text("secret").is_some() || form.is_on("newSecret") {
        fields["secret"] = json!(form.text("secret").map(|_| form.raw("secret")));
    }
    Ok(fields)
}

/// Only the fields that shape the body, so that a preview needs no other field to be filled in.
pub fn for_preview(form: &Form, kind: &Kind) -> Result<HookChange> {
    let mut fields =
        json!({"destination": "https://example.com/", "eventTypes": ["*"], "apiVersion": form.text("apiVersion")});
    for name in ["profile", "body", "contentType"].into_iter().filter(|name| has_field(kind, name)) {
        fields[name] = json!(if name == "profile" { profiles::chosen(form) } else { form.text(name) });
    }
    if has_field(kind, "batch") && form.text("batch.maxEvents").is_some() {
        fields["batch"] = json!({});
    }
    read(fields, form, |name| name != "filter" && (name != "template" || has_field(kind, name)))
}

/// Reads the fields that `is_wanted` chooses. The template and the filter are added separately, so that their numbers
/// keep their digits.
fn read(mut fields: Value, form: &Form, is_wanted: impl Fn(&str) -> bool) -> Result<HookChange> {
    fields.as_object_mut().into_iter().for_each(|fields| fields.retain(|name, _| is_wanted(name)));
    let mut change: HookChange = input::read(&fields)?;
    if is_wanted("template") {
        change.template = Some(form.text("template").map(Template::from_text).transpose()?);
    }
    if is_wanted("filter") {
        change.filter =
            Some(form.json::<Box<RawValue>>("filter")?.map(|json| Filter::read(json.get())).transpose()?.flatten());
    }
    Ok(change)
}

/// A browser sends each line break as CRLF.
fn lines(form: &Form, name: &str) -> Option<String> {
    form.text(name).map(|_| form.raw(name).replace("\r\n", "\n"))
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

fn as_lines(pairs: &Value, separator: &str) -> String {
    let pairs = pairs.as_object().into_iter().flatten();
    pairs.map(|(name, value)| format!("{name}{separator}{}\n", control_text(value))).collect()
}

/// Reads what `as_lines` writes.
fn pairs(form: &Form, field: &str, separator: &str) -> Result<Map<String, Value>> {
    let lines = form.get(field).lines().filter(|line| !line.trim().is_empty());
    input::pairs(lines, separator).map_err(|error| Error::invalid(field, error))
}
