//! Masks a hook's write-only values in its receiver's answers.

use crate::model::{hook::secret::MASK, parse::server_url::segment};

/// Shorter values are not masked, because they would match all over an ordinary answer.
const MIN_SECRET_BYTES: usize = 4;
/// A shorter piece of a secret URL is an ordinary word, such as `webhooks`.
const MIN_URL_PIECE_BYTES: usize = 12;

#[derive(Clone, Default)]
pub struct Secrets {
    variants: Vec<String>,
}

impl Secrets {
    /// Adds the path and query of a secret URL, whole and in pieces.
    pub fn add_path(&mut self, target: &str) {
        self.add(target);
        let pieces = target.split(['/', '?', '&', '=']);
        pieces.filter(|piece| piece.len() >= MIN_URL_PIECE_BYTES).for_each(|piece| self.add(piece));
    }

    pub fn add(&mut self, value: &str) {
        for secret in [value].into_iter().chain(value.rsplit_once(' ').map(|(_scheme, token)| token)) {
            for variant in [secret.to_owned(), secret.replace('/', "\\/"), segment(secret)] {
                if secret.len() >= MIN_SECRET_BYTES && !self.variants.contains(&variant) {
                    self.variants.push(variant);
                }
            }
        }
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
