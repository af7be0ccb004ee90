//! Masks a hook's write-only values in its receiver's answers.

use percent_encoding::percent_decode_str;

use crate::model::{hook::secret::MASK, parse::server_url::segment};

/// Shorter values are not masked, because they would match all over an ordinary answer.
const MIN_SECRET_BYTES: usize = 4;
/// A shorter segment of a path is an ordinary word, such as `webhooks`.
const MIN_SEGMENT_BYTES: usize = 12;
/// A word of this length in a query, such as `false` or `json`, is no secret.
const MAX_KEYWORD_BYTES: usize = 5;
const MIN_RUN_BYTES: usize = 5;

fn is_word(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_lowercase())
}

#[derive(Clone, Default)]
pub struct Secrets {
    variants: Vec<String>,
}

impl Secrets {
    /// Adds a destination's path and query: whole, the path, its long segments, and the values of the query.
    pub fn add_target(&mut self, target: &str) {
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let segments = path.split('/').filter(|segment| segment.len() >= MIN_SEGMENT_BYTES);
        let values = query.split('&').map(|pair| pair.split_once('=').map_or(pair, |(_, value)| value));
        let values = values.filter(|value| value.len() > MAX_KEYWORD_BYTES || !is_word(value));
        let pieces: Vec<&str> = segments.chain(values).collect();
        for piece in [target, path].iter().chain(&pieces) {
            self.add_variants(piece);
            self.add_variants(&percent_decode_str(piece).decode_utf8_lossy());
        }
        // However a receiver escapes a piece, it leaves the letters and digits as they are.
        for piece in pieces {
            let decoded = percent_decode_str(piece).decode_utf8_lossy();
            let runs = decoded.split(|c: char| !c.is_ascii_alphanumeric());
            runs.filter(|run| run.len() >= MIN_RUN_BYTES && !is_word(run)).for_each(|run| self.add_variants(run));
        }
    }

    pub fn add(&mut self, value: &str) {
        self.add_variants(value);
        if let Some((_scheme, token)) = value.rsplit_once(' ') {
            self.add_variants(token);
        }
    }

    fn add_variants(&mut self, secret: &str) {
        for variant in [secret.to_owned(), secret.replace('/', "\\/"), segment(secret)] {
            if secret.len() >= MIN_SECRET_BYTES && !self.variants.contains(&variant) {
                self.variants.push(variant);
            }
        }
    }

    pub fn are_in(&self, bytes: &[u8]) -> bool {
        self.variants
            .iter()
            .any(|secret| secret.len() <= bytes.len() && memchr::memmem::find(bytes, secret.as_bytes()).is_some())
    }

    pub fn are_in_beyond_ascii(&self, bytes: &[u8]) -> bool {
        self.variants
            .iter()
            .any(|secret| !secret.is_ascii() && memchr::memmem::find(bytes, secret.as_bytes()).is_some())
    }

    pub fn longest(&self) -> usize {
        self.variants.iter().map(String::len).max().unwrap_or(0)
    }

    /// Cuts and masks a receiver's text, so that it is safe to store and show.
    pub fn masked(&self, bytes: &[u8], limit: usize) -> String {
        let text = String::from_utf8_lossy(bytes);
        // Cut first, but not inside a secret. Masking first would shorten the text, and pull in a secret that was only
        // partly read.
        let cut = text.floor_char_boundary(limit);
        // Secrets that are longer than the text are skipped, because building a searcher for a long token is slow.
        let fitting = || self.variants.iter().filter(|secret| secret.len() <= text.len());
        let found = fitting().flat_map(|secret| text.match_indices(secret.as_str()));
        let end =
            found.filter(|(start, _)| *start < cut).map(|(start, secret)| start + secret.len()).fold(cut, usize::max);
        let mut text = fitting().fold(text[..end].to_owned(), |text, secret| text.replace(secret, MASK));
        text.truncate(text.floor_char_boundary(limit));
        text
    }
}
