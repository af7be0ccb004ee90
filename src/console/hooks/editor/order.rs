//! The question about order, whose answer sets three fields of the API, and the controls for batches.

use maud::{Markup, html};
use serde_json::{Value, json};

use crate::{
    console::ui::form::{
        Control::{Choice, Text},
        Form,
    },
    destinations::{Kind, Section},
    model::{
        error::{Error, Result},
        hook::Settings,
    },
};

pub const QUESTION: &str = "orderBy";
pub const SET_BY_ANSWER: [&str; 3] = ["ordered", "orderBy", "latestOnly"];
const ANSWERS: [(&str, &str); 4] = [
    ("", "No: any order will do"),
    ("entityId", "Yes, for events about the same thing"),
    ("latestOnly", "Yes, and only the latest of each type about a thing"),
    ("ordered", "Yes, for all events: one at a time"),
];
const HINT: &str =
    "A thing is what an event's entity id names, such as one order. While an event is retried, those behind it wait.";
const MAX_EVENTS: &str = "batch.maxEvents";
const MAX_WAIT: &str = "batch.maxWaitSeconds";

pub fn question(form: &Form, kind: &Kind, is_new: bool) -> Markup {
    let note = kind.sections.iter().find_map(|section| match section {
        Section::Pace { note_on_order, .. } if is_new => Some(*note_on_order),
        _ => None,
    });
    let hint = format!("{HINT} {}", note.unwrap_or_default());
    form.field(QUESTION, "Does the order of events matter?", Choice(&ANSWERS), hint.trim_end())
}

pub fn batch_controls(form: &Form) -> Markup {
    html! { .columns {
        (form.field(MAX_EVENTS, "Events in one request", Text("No batches"), "Up to 1000. Your receiver then always gets a list."))
        (form.field(MAX_WAIT, "Seconds to wait for more", Text("0"), "Up to 60."))
    } }
}

pub fn fill(form: Form, settings: &Settings) -> Form {
    let answer = match settings.order_by {
        Some(_) if settings.latest_only => "latestOnly",
        Some(_) => "entityId",
        None if settings.ordered => "ordered",
        None => "",
    };
    let form = form.with(QUESTION, answer);
    if form.get(MAX_WAIT) == "0" { form.with(MAX_WAIT, "") } else { form }
}

pub fn read(form: &Form, fields: &mut Value) -> Result<()> {
    let answer = form.text(QUESTION);
    fields["ordered"] = json!(answer == Some("ordered"));
    fields["latestOnly"] = json!(answer == Some("latestOnly"));
    fields["orderBy"] = match answer {
        Some("ordered") => Value::Null,
        Some("latestOnly") => json!("entityId"),
        other => json!(other),
    };
    if !fields["batch"].is_null() && form.text(MAX_EVENTS).is_none() {
        return Err(Error::invalid(MAX_EVENTS, "say how many events a request may hold, or leave the wait empty too"));
    }
    Ok(())
}
