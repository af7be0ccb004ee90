//! The chat services, and how they count the length of a text.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    Slack,
    Discord,
    Teams,
}

pub fn length(text: &str) -> usize {
    text.encode_utf16().count()
}

pub fn cut(text: &str, characters: usize) -> String {
    if length(text) <= characters {
        return text.into();
    }
    let mut used = 0;
    let fitting = text.chars().take_while(|character| {
        used += character.len_utf16();
        used < characters
    });
    fitting.chain(['…']).collect()
}
