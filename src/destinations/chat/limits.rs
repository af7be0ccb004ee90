//! Makes a message fit its service's limits. A service refuses the whole message for one text or list that is too long.

use serde_json::{Value, json};

use super::service::{cut, cut_for_slack, length};

pub const DISCORD_CONTENT_LENGTH: usize = 2000;
/// Over the titles, descriptions, fields, footers and authors of all embeds.
const DISCORD_EMBEDS_LENGTH: usize = 6000;
const SLACK_TEXT_LENGTH: usize = 40_000;
/// No service takes a list directly inside one of these, which is what `$for` beside other items gives.
const FLAT_LISTS: [&str; 11] = [
    "blocks",
    "fields",
    "elements",
    "attachments",
    "options",
    "embeds",
    "body",
    "facts",
    "items",
    "columns",
    "actions",
];
/// These hold a string, so a list in one of them stands for its lines.
const TEXTS: [&str; 4] = ["text", "content", "description", "value"];
/// These hold the customer's own data, in any shape.
const OPAQUE: [&str; 2] = ["data", "metadata"];

/// Makes the lists that `$for` gives fit the places where they stand.
pub fn join_lists(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(join_lists),
        Value::Object(members) => {
            for (name, member) in members.iter_mut().filter(|(name, _)| !OPAQUE.contains(&name.as_str())) {
                match member {
                    Value::Array(items) if FLAT_LISTS.contains(&name.as_str()) => {
                        *items = std::mem::take(items).into_iter().flat_map(flattened).collect();
                    }
                    Value::Array(items) if TEXTS.contains(&name.as_str()) && !items.iter().any(Value::is_object) => {
                        let lines =
                            flattened(member.take()).into_iter().filter(|line| !line.is_null() && !line.is_object());
                        let lines = lines.map(|line| line.as_str().map_or_else(|| line.to_string(), Into::into));
                        *member = lines.collect::<Vec<_>>().join("\n").into();
                    }
                    _ => {}
                }
                join_lists(member);
            }
        }
        _ => {}
    }
}

fn flattened(value: Value) -> Vec<Value> {
    match value {
        Value::Array(items) => items.into_iter().flat_map(flattened).collect(),
        other => vec![other],
    }
}

/// Shortens a list to `max` items. `note` makes a last item that says how many were left out.
fn shorten(list: Option<&mut Value>, max: usize, note: Option<fn(String) -> Value>) {
    let Some(Value::Array(items)) = list.filter(|list| list.as_array().is_some_and(|items| items.len() > max)) else {
        return;
    };
    let left_out = items.len() - (max - 1);
    items.truncate(max - usize::from(note.is_some()));
    items.extend(note.map(|note| note(format!("… and {left_out} more"))));
}

fn items_of(list: Option<&mut Value>) -> impl Iterator<Item = &mut Value> {
    list.and_then(Value::as_array_mut).into_iter().flatten()
}

pub fn fit_slack(message: &mut Value) {
    cut_slack_text(message.get_mut("text"), SLACK_TEXT_LENGTH);
    fit_slack_blocks(message.get_mut("blocks"));
    shorten(message.get_mut("attachments"), 100, Some(|note| json!({"text": note})));
    items_of(message.get_mut("attachments")).for_each(|attachment| fit_slack_blocks(attachment.get_mut("blocks")));
}

fn plain_text(text: String) -> Value {
    json!({"type": "plain_text", "text": text})
}

fn fit_slack_blocks(mut blocks: Option<&mut Value>) {
    if let Some(Value::Array(blocks)) = blocks {
        blocks.retain_mut(remove_empty_list);
    }
    shorten(blocks.as_deref_mut(), 50, Some(|note| json!({"type": "context", "elements": [plain_text(note)]})));
    items_of(blocks).for_each(|block| fit_slack_element(block, "", ""));
}

/// Slack refuses a block with an empty list. Returns whether anything is left of the block.
fn remove_empty_list(block: &mut Value) -> bool {
    let is_empty = |name: &str| block[name].as_array().is_some_and(Vec::is_empty);
    match block["type"].as_str() {
        Some("context" | "actions") => !is_empty("elements"),
        Some("section") if is_empty("fields") => {
            block.as_object_mut().map(|section| section.shift_remove("fields"));
            !block["text"].is_null()
        }
        _ => true,
    }
}

/// `value` is the member `name` of an element whose `type` is `parent`.
fn fit_slack_element(value: &mut Value, parent: &str, name: &str) {
    let kind = value["type"].as_str().unwrap_or_default().to_owned();
    match kind.as_str() {
        "mrkdwn" | "plain_text" => {
            cut_slack_text(value.get_mut("text"), max_length_of_text_object(parent, name));
            // An absent value would otherwise make the message invalid.
            value.get_mut("text").filter(|text| *text == "").into_iter().for_each(|text| *text = " ".into());
            return;
        }
        "markdown" => cut_slack_text(value.get_mut("text"), 12_000),
        "image" => cut_slack_text(value.get_mut("alt_text"), 2000),
        "section" => shorten(value.get_mut("fields"), 10, Some(plain_text)),
        "context" => shorten(value.get_mut("elements"), 10, Some(plain_text)),
        "actions" => shorten(value.get_mut("elements"), 25, None),
        "static_select" | "multi_static_select" => shorten(value.get_mut("options"), 100, None),
        "checkboxes" | "radio_buttons" => shorten(value.get_mut("options"), 10, None),
        _ => {}
    }
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| fit_slack_element(item, parent, name)),
        Value::Object(members) => {
            // Options and confirmation dialogs have no `type`, so they go by their name.
            let parent = if kind.is_empty() { name } else { &kind };
            members.iter_mut().for_each(|(name, member)| fit_slack_element(member, parent, name));
        }
        _ => {}
    }
}

fn max_length_of_text_object(parent: &str, name: &str) -> usize {
    match (parent, name) {
        ("confirm", "confirm" | "deny") => 30,
        ("button" | "options" | "initial_option" | "initial_options" | "option_groups", _) => 75,
        ("confirm", "title") => 100,
        ("header", _) | (_, "placeholder") => 150,
        ("video", _) => 199,
        ("confirm", _) => 300,
        ("image" | "input", _) | (_, "fields") => 2000,
        _ => 3000,
    }
}

fn cut_slack_text(value: Option<&mut Value>, max_length: usize) {
    if let Some(Value::String(text)) = value {
        *text = cut_for_slack(text, max_length);
    }
}

pub fn fit_discord(message: &mut Value) {
    for (name, max_length) in [("content", DISCORD_CONTENT_LENGTH), ("username", 80), ("thread_name", 100)] {
        if let Some(Value::String(text)) = message.get_mut(name) {
            *text = cut(text, max_length);
        }
    }
    shorten(message.get_mut("embeds"), 10, Some(|note| json!({"description": note})));
    let mut texts = Vec::new();
    for embed in items_of(message.get_mut("embeds")) {
        shorten(embed.get_mut("fields"), 25, Some(|note| json!({"name": "…", "value": note})));
        collect_embed_texts(embed, &mut texts);
    }
    // The longest texts are cut to one length, the largest at which all of them fit together.
    let lengths: Vec<usize> = texts.iter().map(|(text, max_length)| length(text).min(*max_length)).collect();
    let fits = |cap: &usize| lengths.iter().map(|length| length.min(cap)).sum::<usize>() <= DISCORD_EMBEDS_LENGTH;
    let cap = Vec::from_iter(1..=DISCORD_EMBEDS_LENGTH).partition_point(fits);
    for (text, max_length) in texts {
        *text = cut(text, max_length.min(cap));
    }
}

/// Adds each text of an embed, with its own limit.
fn collect_embed_texts<'a>(embed: &'a mut Value, texts: &mut Vec<(&'a mut String, usize)>) {
    let mut add = |value: Option<&'a mut Value>, max_length| {
        if let Some(Value::String(text)) = value {
            texts.push((text, max_length));
        }
    };
    for (name, member) in embed.as_object_mut().into_iter().flatten() {
        match name.as_str() {
            "title" => add(Some(member), 256),
            "description" => add(Some(member), 4096),
            "footer" => add(member.get_mut("text"), 2048),
            "author" => add(member.get_mut("name"), 256),
            "fields" => {
                for (name, part) in items_of(Some(member)).filter_map(Value::as_object_mut).flatten() {
                    // Discord refuses a field whose name or value is empty.
                    if part.as_str().is_some_and(|text| text.trim().is_empty()) {
                        *part = "\u{200b}".into();
                    }
                    add(Some(part), if name == "name" { 256 } else { 1024 });
                }
            }
            _ => {}
        }
    }
}
