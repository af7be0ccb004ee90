//! Messages for Slack, Discord and Teams: from a template, or else a summary of the event.

#[cfg(test)]
mod tests;

use serde_json::{Value, json};

use super::{
    discord_limits::{DISCORD_CONTENT_LENGTH, fit_discord},
    limits, mentions,
    service::{Service, cut, cut_for_slack, length},
    slack_limits::fit_slack,
    summary,
};
use crate::model::event::Event;

/// Slack splits a longer message, which would break the summary's code block.
const SLACK_SUMMARY_CHARACTERS: usize = 3500;
const TEAMS_BYTES: usize = 28_000;
/// No service accepts a larger object, and parsing one would take much memory.
const MAX_OBJECT_BYTES: usize = 256 << 10;

impl Service {
    pub fn summary(self, event: &Event) -> String {
        let title = event.type_name();
        let lines = summary::lines(&event.data());
        let message = match self {
            Self::Slack => {
                let lines = lines.iter().map(|line| mentions::slack_escaped(line));
                json!({"text": with_code_block(format!("*{title}*"), lines, SLACK_SUMMARY_CHARACTERS, cut_for_slack)})
            }
            Self::Discord => {
                discord(json!({"content": with_code_block(format!("**{title}**"), lines, DISCORD_CONTENT_LENGTH, cut)}))
            }
            Self::Teams => teams_summary(title, &lines),
        };
        message.to_string()
    }

    /// `json` is a template's output, with the event's text marked. An object is the whole message; anything else is
    /// its text.
    pub fn message(self, json: &str, has_list_loop: bool) -> Result<String, String> {
        let mut message = match json.as_bytes().first() {
            Some(b'{') if json.len() > MAX_OBJECT_BYTES => return Err("the message is over 256 KiB".into()),
            Some(b'{' | b'"') => {
                serde_json::from_str(json).map_err(|error| format!("the message is too deep: {error}"))?
            }
            _ => mentions::as_event_text(json).into(),
        };
        if has_list_loop {
            limits::join_lists(&mut message);
        }
        mentions::remove(self, &mut message);
        let message = match (self, message) {
            (_, Value::String(text)) if text.trim().is_empty() => return Err("the template gave no text".into()),
            (Self::Slack, Value::String(text)) => slack(json!({"text": text}))?,
            (Self::Slack, message) => slack(message)?,
            (Self::Discord, Value::String(text)) => discord(json!({"content": text})),
            (Self::Discord, message) => discord(message),
            (Self::Teams, Value::String(text)) => teams_text(&text),
            (Self::Teams, card) if card["type"] == "AdaptiveCard" => teams(card),
            (Self::Teams, message) => message,
        };
        let json = message.to_string();
        if self == Self::Teams && json.len() > TEAMS_BYTES {
            return Err(format!(
                "the message is {} bytes, and Teams takes 28 KB; use the filter `truncate`",
                json.len()
            ));
        }
        Ok(json)
    }
}

/// In a code block, the event's text is neither Markdown nor a link with a false label.
fn with_code_block(
    title: String,
    lines: impl IntoIterator<Item = String>,
    characters: usize,
    cut: fn(&str, usize) -> String,
) -> String {
    let lines: Vec<String> = lines.into_iter().map(|line| line.replace('`', "ˋ")).collect();
    if lines.is_empty() {
        return title;
    }
    let room = characters - length(&title) - "\n```\n\n```".len();
    format!("{title}\n```\n{}\n```", cut(&lines.join("\n"), room))
}

fn slack(mut message: Value) -> Result<Value, String> {
    fit_slack(&mut message)?;
    Ok(message)
}

fn discord(mut message: Value) -> Value {
    fit_discord(&mut message);
    message["allowed_mentions"] = json!({"parse": []});
    message
}

fn teams(card: Value) -> Value {
    let attachment =
        json!({"contentType": "application/vnd.microsoft.card.adaptive", "contentUrl": null, "content": card});
    json!({"type": "message", "attachments": [attachment]})
}

fn teams_card(body: &[Value]) -> Value {
    let schema = "http://adaptivecards.io/schemas/adaptive-card.json";
    teams(json!({"$schema": schema, "type": "AdaptiveCard", "version": "1.2", "body": body}))
}

fn teams_text(text: &str) -> Value {
    let mut characters = TEAMS_BYTES;
    loop {
        let card = teams_card(&[json!({"type": "TextBlock", "text": cut(text, characters), "wrap": true})]);
        if card.to_string().len() <= TEAMS_BYTES {
            return card;
        }
        characters = characters * 9 / 10;
    }
}

/// A `TextRun`, unlike a `TextBlock`, is never read as Markdown.
fn teams_summary(title: &str, lines: &[String]) -> Value {
    let line = |text: &str| {
        let run = json!({"type": "TextRun", "text": mentions::teams_escaped(text)});
        json!({"type": "RichTextBlock", "spacing": "None", "inlines": [run]})
    };
    let mut body =
        vec![json!({"type": "TextBlock", "text": title, "weight": "Bolder", "size": "Medium", "wrap": true})];
    let mut bytes = teams_card(&body).to_string().len() + line("…").to_string().len() + 1;
    for block in lines.iter().map(|text| line(text)) {
        bytes += block.to_string().len() + 1;
        if bytes > TEAMS_BYTES {
            body.push(line("…"));
            break;
        }
        body.push(block);
    }
    teams_card(&body)
}
