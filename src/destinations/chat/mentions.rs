//! Stops an event's text from mentioning anybody. A mention that is written out in the template itself is kept.

use serde_json::Value;

use super::service::Service;
use crate::template::{MARK_END, MARK_START};

/// The `type` of an object that is a mention: in Slack's rich text, and among a Teams card's entities.
const MENTION_TYPES: [&str; 5] = ["user", "usergroup", "broadcast", "channel", "mention"];
/// The longest name between `<at>` and `</at>`.
const MAX_TEAMS_MENTION_BYTES: usize = 400;

/// Neutralises the mentions, and removes the marks around the event's text.
pub fn remove(service: Service, message: &mut Value) {
    clean(service, "", message);
}

fn clean(service: Service, name: &str, value: &mut Value) {
    match value {
        Value::String(text) if text.contains(MARK_START) => {
            *text = match service {
                Service::Slack => slack_text(text, ["url", "_link", "_icon"].iter().any(|end| name.ends_with(end))),
                Service::Teams => teams_text(text),
                // On Discord, `allowed_mentions` already prevents mentions.
                Service::Discord => unmarked(text),
            }
        }
        Value::Array(items) => {
            items.retain(|item| !is_mention_by_event(item));
            items.iter_mut().for_each(|item| clean(service, name, item));
        }
        Value::Object(members) => {
            // With these options, Slack would also turn a plain `@here` into a mention.
            if service == Service::Slack {
                members.retain(|name, _| name != "link_names" && name != "parse");
                let is_mrkdwn =
                    members.get("type").and_then(Value::as_str).is_some_and(|kind| unmarked(kind) == "mrkdwn");
                if is_mrkdwn && members.values().any(has_event_text) {
                    members.insert("verbatim".into(), true.into());
                }
            }
            members.iter_mut().for_each(|(name, member)| clean(service, name, member));
        }
        _ => {}
    }
}

fn is_mention_by_event(value: &Value) -> bool {
    let kind = value["type"].as_str().map(|kind| unmarked(kind).to_ascii_lowercase());
    kind.is_some_and(|kind| MENTION_TYPES.contains(&kind.as_str())) && has_event_text(value)
}

fn has_event_text(value: &Value) -> bool {
    match value {
        Value::String(text) => text.contains(MARK_START),
        Value::Array(items) => items.iter().any(has_event_text),
        Value::Object(members) => members.values().any(has_event_text),
        _ => false,
    }
}

/// Marks the whole text as the event's. It is for JSON that is shown as text, whose keys may come from the event too.
pub fn as_event_text(json: &str) -> String {
    format!("{MARK_START}{}{MARK_END}", unmarked(json))
}

fn unmarked(text: &str) -> String {
    text.replace([MARK_START, MARK_END], "")
}

/// Changes each stretch of the event's text, and keeps its marks.
fn change_event_text(text: &str, change: impl Fn(&str) -> String) -> String {
    let part = |part: &str| match part.split_once(MARK_START) {
        Some((own, of_event)) => format!("{own}{MARK_START}{}", change(of_event)),
        None => part.into(),
    };
    text.split_inclusive(MARK_END).map(part).collect()
}

/// Puts `broken` in place of each `<` whose following text makes it the start of a mention.
fn break_mentions(text: &str, broken: &str, starts_mention: impl Fn(&str) -> bool) -> String {
    let mut result = String::with_capacity(text.len());
    let mut copied = 0;
    for (at, _) in text.match_indices('<').filter(|(at, _)| starts_mention(&text[at + 1..])) {
        result.extend([&text[copied..at], broken]);
        copied = at + 1;
    }
    result + &text[copied..]
}

fn starts_with(marked: &str, start: &str) -> bool {
    let characters = marked.chars().filter(|c| ![MARK_START, MARK_END].contains(c) && !c.is_whitespace());
    characters.map(|character| character.to_ascii_lowercase()).take(start.len()).eq(start.chars())
}

pub fn slack_escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn slack_text(text: &str, is_url: bool) -> String {
    let in_url = |text: &str| text.replace('<', "%3C").replace('>', "%3E");
    let escaped = change_event_text(text, |text| if is_url { in_url(text) } else { slack_escaped(text) });
    // A template's `<{{ data.url }}|Open>` would mention everybody if the URL were `!channel`.
    let starts_mention = |rest: &str| {
        let target = rest.split(['<', '|', '>']).next().unwrap_or_default();
        let calls = ["@", "#", "!"].iter().any(|start| starts_with(target, start)) && !starts_with(target, "!date^");
        calls && target.contains(MARK_START)
    };
    unmarked(&break_mentions(&escaped, "&lt;", starts_mention))
}

/// Teams has no escape for `<at>`, so an invisible space goes into it.
pub fn teams_escaped(text: &str) -> String {
    break_mentions(text, "<\u{200b}", |rest| starts_with(rest, "at"))
}

fn teams_text(text: &str) -> String {
    let is_spelled_out = |rest: &str| {
        let near = &rest[..rest.floor_char_boundary(MAX_TEAMS_MENTION_BYTES)];
        near.split_once("</at>").is_some_and(|(mention, _)| !mention.contains([MARK_START, MARK_END]))
    };
    let escaped = change_event_text(text, teams_escaped);
    unmarked(&break_mentions(&escaped, "<\u{200b}", |rest| starts_with(rest, "at") && !is_spelled_out(rest)))
}
