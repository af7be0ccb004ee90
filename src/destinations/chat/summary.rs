//! An event's data as lines for people, such as `customer.name: Zoë`.

use indexmap::IndexMap;
use serde_json::value::RawValue;

const MAX_LINES: usize = 50;
const MAX_CHARACTERS_IN_A_LINE: usize = 300;
/// Values that are nested deeper are shown as JSON.
const MAX_DEPTH: usize = 4;

pub fn lines(data: &[u8]) -> Vec<String> {
    let mut lines = Vec::new();
    add(&mut lines, "", str::from_utf8(data).unwrap_or_default(), 0);
    if let Some(last) = lines.get_mut(MAX_LINES) {
        *last = "…".into();
    }
    lines
}

fn add(lines: &mut Vec<String>, path: &str, json: &str, depth: usize) {
    let children: Vec<(String, &RawValue)> = match json.as_bytes() {
        _ if depth == MAX_DEPTH => Vec::new(),
        [b'{', ..] => serde_json::from_str::<IndexMap<_, _>>(json).into_iter().flatten().take(MAX_LINES + 1).collect(),
        [b'[', b'{', ..] => {
            let elements = serde_json::from_str::<Vec<_>>(json).into_iter().flatten();
            (0..=MAX_LINES).map(|index| index.to_string()).zip(elements).collect()
        }
        _ => Vec::new(),
    };
    if children.is_empty() && depth > 0 {
        let text = serde_json::from_str::<String>(json).ok();
        let line = format!("{path}: {:.1$}", text.as_deref().unwrap_or(json), MAX_CHARACTERS_IN_A_LINE + 1);
        lines.push(super::service::cut(&line.replace(char::is_control, " "), MAX_CHARACTERS_IN_A_LINE));
    }
    for (name, child) in children {
        if lines.len() <= MAX_LINES {
            add(lines, &format!("{path}{}{name:.60}", if depth == 0 { "" } else { "." }), child.get(), depth + 1);
        }
    }
}
