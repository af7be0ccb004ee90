//! The chat services, and how they count the length of a text.

use unicode_segmentation::UnicodeSegmentation;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    Slack,
    Discord,
    Teams,
}

/// In UTF-16 units, the strictest way to count characters.
pub fn length(text: &str) -> usize {
    text.encode_utf16().count()
}

/// Shortens a text to this length, with `…` at its end. It never cuts inside an emoji or between a letter and its accent.
pub fn cut(text: &str, max_length: usize) -> String {
    if length(text) <= max_length { text.into() } else { format!("{}…", start_of(text, max_length - 1)) }
}

/// Like `cut`, for Slack, where a cut must also leave no half of an `&amp;` or a `<link|label>`.
pub fn cut_for_slack(text: &str, max_length: usize) -> String {
    if length(text) <= max_length {
        return text.into();
    }
    let mut kept = start_of(text, max_length - "…>".chars().count());
    let is_cut_entity = |at: &usize| {
        ["&amp;", "&lt;", "&gt;"].iter().any(|entity| text[*at..].starts_with(entity) && at + entity.len() > kept.len())
    };
    if let Some(at) = kept.rfind('&').filter(is_cut_entity) {
        kept = &kept[..at];
    }
    match kept.rfind('<').filter(|at| !kept[*at..].contains('>') && text[*at..].contains('>')) {
        Some(at) if kept[at..].contains('|') => format!("{kept}…>"),
        Some(at) => format!("{}…", &kept[..at]),
        None => format!("{kept}…"),
    }
}

fn start_of(text: &str, max_length: usize) -> &str {
    let mut used = 0;
    let first_left_out = text.grapheme_indices(true).find(|(_, character)| {
        used += length(character);
        used > max_length
    });
    first_left_out.map_or(text, |(at, _)| &text[..at])
}
