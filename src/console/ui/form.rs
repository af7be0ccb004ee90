//! A form's values, its controls, and an error beside the field that it names. Fields have the API's names and are
//! converted to the API's JSON, so the rules are the API's too. An error is shown in its words for the console, with the
//! control's label in place of the field's name.

use std::cell::{Cell, RefCell};

use actix_web::{ResponseError, http::StatusCode};
use maud::{Markup, html};
use serde::de::DeserializeOwned;
use serde_json::{Number, Value};

use super::{
    time::{self, Direction, Period},
    widgets::sentence,
};
use crate::{
    api::html::prose,
    clock::now,
    model::{
        error::{Error, Result, quoted},
        ids::{EVENT_ID_LIMIT, EventId},
        parse::input,
        portal::wording,
        time::Timestamp,
    },
};

const ZONE: &str = "zone";
/// Starts the name of a hidden field that holds what a control showed at first. See `edits`.
pub const SHOWN: &str = "shown.";

#[derive(Clone, Default)]
pub struct Form {
    values: Vec<(String, String)>,
    error: Option<Error>,
    error_is_shown: Cell<bool>,
    /// The name and label of each control that has been rendered.
    controls: RefCell<Vec<(String, String)>>,
    /// The form is shown to a customer, so its errors leave out advice for the operator.
    pub is_for_customer: bool,
}

#[derive(Clone, Copy)]
pub enum Control<'a> {
    /// A text input, with its placeholder.
    Text(&'a str),
    Password,
    /// A time with a picker. Its form needs `zone_field` too.
    Time(&'a str),
    Lines(&'a str),
    /// Values and their labels.
    Choice(&'a [(&'a str, &'a str)]),
    Check,
}

impl Control<'_> {
    /// What a browser sends for this control if nobody touches it.
    fn untouched<'a>(&'a self, value: &'a str) -> &'a str {
        match self {
            Self::Check if value != "true" => "",
            Self::Choice(options) if options.iter().all(|(option, _)| *option != value) => {
                options.first().map_or("", |(option, _)| option)
            }
            _ => value,
        }
    }
}

impl<'a> FromIterator<(&'a str, &'a str)> for Form {
    fn from_iter<I: IntoIterator<Item = (&'a str, &'a str)>>(values: I) -> Self {
        Self {
            values: values.into_iter().map(|(name, value)| (name.into(), value.into())).collect(),
            ..Self::default()
        }
    }
}

impl Form {
    pub fn parse(encoded: &[u8]) -> Self {
        Self { values: url::form_urlencoded::parse(encoded).into_owned().collect(), ..Self::default() }
    }

    /// Fills a form from an object as the API shows it.
    pub fn of(object: &Value) -> Self {
        let members = object.as_object().into_iter().flatten();
        members.fold(Self::default(), |form, (name, value)| form.with(name, control_text(value)))
    }

    pub fn with(mut self, name: &str, value: impl Into<String>) -> Self {
        self.values.retain(|(other, _)| other != name);
        self.values.push((name.into(), value.into()));
        self
    }

    /// Makes each control carry what it shows.
    pub fn editing(self) -> Self {
        self.with(SHOWN, "")
    }

    pub fn is_editing(&self) -> bool {
        self.values().any(|(name, _)| name.starts_with(SHOWN))
    }

    /// A form that comes back with an error or a preview goes on carrying what it showed at first.
    fn shown_field(&self, name: &str, value: &str) -> Markup {
        let name = format!("{SHOWN}{name}");
        let at_first = self.values().find(|(given, _)| *given == name).map_or(value, |(_, value)| value);
        html! { @if self.is_editing() { (hidden(&name, at_first)) } }
    }

    /// Returns the form with the error, if the user can fix that by changing the input. Other errors are passed on.
    pub fn refused(&self, error: Error) -> Result<Self> {
        if error.code.status() >= 500 || error.code.status() == 404 {
            return Err(error);
        }
        Ok(Self { error: Some(Error { message: self.worded(error.console_message()), ..error }), ..self.clone() })
    }

    /// Adapts one of the server's messages for the form's user.
    pub fn worded(&self, message: &str) -> String {
        if self.is_for_customer { wording::for_customers(message) } else { wording::for_console(message) }
    }

    /// Renames each field, or drops it for `None`.
    pub fn renamed(mut self, rename: impl Fn(&str) -> Option<&str>) -> Self {
        self.values =
            self.values.iter().filter_map(|(name, value)| Some((rename(name)?.into(), value.clone()))).collect();
        self
    }

    pub fn values(&self) -> impl Iterator<Item = (&str, &str)> {
        self.values.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    pub fn encoded(&self) -> String {
        url::form_urlencoded::Serializer::new(String::new()).extend_pairs(self.values()).finish()
    }

    /// The name and label of each control that has been rendered so far.
    pub fn controls(&self) -> Vec<(String, String)> {
        self.controls.borrow().clone()
    }

    pub fn has_error(&self) -> bool {
        self.error.is_some()
    }

    pub fn status(&self) -> StatusCode {
        self.error.as_ref().map_or(StatusCode::OK, Error::status_code)
    }

    pub fn filled(&self) -> impl Iterator<Item = (&str, &str)> {
        self.values().map(|(name, value)| (name, value.trim())).filter(|(_, value)| !value.is_empty())
    }

    /// The value as it was typed, with any white space around it.
    pub fn raw(&self, name: &str) -> &str {
        self.values.iter().find(|(given, _)| given == name).map_or("", |(_, value)| value)
    }

    pub fn get(&self, name: &str) -> &str {
        self.raw(name).trim()
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        Some(self.get(name)).filter(|text| !text.is_empty())
    }

    pub fn is_on(&self, name: &str) -> bool {
        self.get(name) == "true"
    }

    /// The words of every field with this name, however they are separated.
    pub fn words(&self, name: &str) -> Vec<&str> {
        let values = self.filled().filter(|(given, _)| *given == name).map(|(_, value)| value);
        let words = values.flat_map(|value| value.split(|c: char| c.is_whitespace() || c == ',' || c == ';'));
        words.filter(|word| !word.is_empty()).collect()
    }

    pub fn number(&self, name: &str) -> Result<Option<Number>> {
        self.text(name).map(|text| number(name, text)).transpose()
    }

    /// The start of the time that was typed. For `until` it is the end, so that a date stands for that whole day.
    pub fn time(&self, name: &str) -> Result<Option<Timestamp>> {
        let Some(period) = self.period(name, Direction::Past)? else { return Ok(None) };
        if name != "until" {
            return Ok(Some(period.start));
        }
        if self.time("since")?.is_some_and(|since| since > period.start && since >= period.end) {
            return Err(Error::invalid(name, "`until` lies before the start; swap the two"));
        }
        Ok(Some(period.end))
    }

    /// Here, `30d` means in 30 days.
    pub fn future_time(&self, name: &str) -> Result<Option<Timestamp>> {
        Ok(self.period(name, Direction::Future)?.map(|period| period.start))
    }

    fn period(&self, name: &str, direction: Direction) -> Result<Option<Period>> {
        let parse = |text| time::parse(text, self.get(ZONE), now(), direction);
        self.text(name).map(parse).transpose().map_err(|error| Error::invalid(name, error))
    }

    /// The console prints an event's id as `#1234`.
    pub fn event_id(&self, name: &str) -> Result<Option<EventId>> {
        let parse = |text: &str| {
            let id = text.trim_start_matches('#').parse().ok().filter(|id| (0..=EVENT_ID_LIMIT).contains(id));
            id.ok_or_else(|| Error::invalid(name, format!("{} is not an event's id; write it like 1234", quoted(text))))
        };
        self.text(name).map(parse).transpose()
    }

    pub fn json<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let parse = |text| serde_json::from_str(text).map_err(|error| input::not_json(text, &error).at(name));
        self.text(name).map(parse).transpose()
    }

    /// The error, if it is about this control's field, about a part of it, or about the object that it belongs to.
    fn error_at(&self, name: &str) -> Option<&Error> {
        let concerns = |param: &str| is_within(param, name) || is_within(name, param);
        self.error.as_ref().filter(|error| error.param.as_deref().is_some_and(concerns))
    }

    pub fn has_error_at(&self, name: &str) -> bool {
        self.error_at(name).is_some()
    }

    /// The first control that the error concerns shows it.
    fn take_error(&self, name: &str, label: &str) -> Option<String> {
        let error = self.error_at(name).filter(|_| !self.error_is_shown.replace(true))?;
        let place = error.param.as_deref().and_then(|param| param.strip_prefix(name)).unwrap_or_default();
        // The control holds JSON, so the names within it are those that the person typed.
        if place.starts_with('[') && place.contains('.') {
            return Some(format!("at `{place}`: {}", error.message));
        }
        Some(with_subject(error, &format!("“{label}”")))
    }

    /// Renders an error that no field has shown. Call it after the fields have been rendered.
    pub fn problem(&self) -> Markup {
        let error = self.error.as_ref().filter(|_| !self.error_is_shown.get());
        html! { @if let Some(error) = error { p.notice.bad role="alert" { (sentence(&with_subject(error, "a value"))) } } }
    }

    pub fn field(&self, name: &str, label: &str, control: Control<'_>, hint: &str) -> Markup {
        let value = self.raw(name);
        let note_id = format!("{name}-note");
        let error = self.take_error(name, label);
        let is_invalid = error.is_some();
        let invalid = is_invalid.then_some("true");
        let control = match control {
            // An input drops line breaks.
            Control::Text(example) if value.contains(['\n', '\r']) => Control::Lines(example),
            control => control,
        };
        // A text area drops a line break at its start.
        let lead = if value.starts_with(['\n', '\r']) { "\n" } else { "" };
        self.controls.borrow_mut().push((name.into(), label.into()));
        html! {
            .field {
                @if !matches!(control, Control::Check) { label for=(name) { (label) } }
                @match control {
                    Control::Text(example) => input id=(name) name=(name) value=(value) placeholder=(example) autocomplete="off"
                        autocapitalize="off" spellcheck="false" aria-describedby=(note_id) aria-invalid=[invalid] autofocus[is_invalid];,
                    Control::Time(example) => .time {
                        input id=(name) name=(name) value=(value) placeholder=(example) autocomplete="off"
                            aria-describedby=(note_id) aria-invalid=[invalid] autofocus[is_invalid];
                        input type="datetime-local" aria-label={ (label) ": pick a time" } hidden;
                    },
                    Control::Password => input id=(name) name=(name) type="password" required autofocus
                        autocomplete="current-password" aria-describedby=(note_id) aria-invalid=[invalid];,
                    Control::Lines(example) => textarea id=(name) name=(name) rows=(value.lines().count().clamp(3, 20)) placeholder=(example)
                        spellcheck="false" aria-describedby=(note_id) aria-invalid=[invalid] autofocus[is_invalid] { (lead) (value) },
                    Control::Choice(options) => select id=(name) name=(name) aria-describedby=(note_id) aria-invalid=[invalid] autofocus[is_invalid] {
                        @for (option, text) in options { option value=(option) selected[*option == value] { (text) } }
                    },
                    Control::Check => label.check {
                        input type="checkbox" name=(name) value="true" checked[self.is_on(name)] aria-describedby=(note_id) autofocus[is_invalid]; (label)
                    },
                }
                (self.shown_field(name, control.untouched(value)))
                (note(name, error, hint))
            }
        }
    }

    /// Check boxes that share a name, and whatever `more` adds to them.
    pub fn checks(&self, name: &str, legend: &str, options: &[(&str, &str)], more: Markup, hint: &str) -> Markup {
        let chosen = self.words(name);
        self.controls.borrow_mut().push((name.into(), legend.into()));
        html! {
            fieldset.field aria-describedby={ (name) "-note" } {
                legend { (legend) }
                .checks { @for (value, label) in options {
                    label.check { input type="checkbox" name=(name) value=(value) checked[chosen.contains(value)]; (label) }
                } }
                (more)
                (self.shown_field(name, &chosen.join(" ")))
                (note(name, self.take_error(name, legend), hint))
            }
        }
    }
}

/// Whether a field's path, such as `retry.delays[2]`, is `outer` or a part of it.
fn is_within(path: &str, outer: &str) -> bool {
    path.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
}

/// The message, with `subject` in place of the field's name if it starts with that.
fn with_subject(error: &Error, subject: &str) -> String {
    let is_own = |name: &str| error.param.as_deref().is_some_and(|param| param.ends_with(name));
    match error.message.strip_prefix('`').and_then(|rest| rest.split_once('`')) {
        Some((name, rest)) if is_own(name) => format!("{subject}{rest}"),
        _ => error.message.clone(),
    }
}

fn note(name: &str, error: Option<String>, hint: &str) -> Markup {
    html! {
        div id={ (name) "-note" } {
            @if let Some(error) = error { p.error role="alert" { (sentence(&error)) } }
            @if !hint.is_empty() { p.hint { (prose(hint)) } }
        }
    }
}

pub fn hidden(name: &str, value: &str) -> Markup {
    html! { input type="hidden" name=(name) value=(value); }
}

/// The script fills it with the browser's time zone.
pub fn zone_field() -> Markup {
    hidden(ZONE, "")
}

pub fn number(name: &str, text: &str) -> Result<Number> {
    text.parse().map_err(|_| Error::invalid(name, format!("{} is not a number; write it like 30 or 0.5", quoted(text))))
}

/// Formats a value as a user would type it.
pub fn control_text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(control_text).collect::<Vec<_>>().join(", "),
        other => format!("{other:#}"),
    }
}
