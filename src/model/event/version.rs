//! The versions of an event type: their names, and which of them a reader wants. The `versions` module converts.

use std::{cmp::Ordering, collections::BTreeMap, sync::Arc};

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::Event;
use crate::model::{
    error::{Error, Result, quoted},
    hook::template::Template,
    ids::EventId,
    time::Timestamp,
};

/// In place of a name, a reader asks with this for events as they were stored.
pub const PUBLISHED: &str = "published";
const MAX_NAME_BYTES: usize = 64;
const MAX_NAMES_SUGGESTED: usize = 10;

/// An older shape of a type's `data`, and how it is made from the next newer one.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
#[schema(as = EventTypeVersion)]
pub struct Version {
    #[schema(max_length = 64, pattern = "^[A-Za-z0-9][A-Za-z0-9._+-]*$")]
    pub api_version: String,
    /// How it differs from the next newer one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    /// The JSON Schema of `data` in this version.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub schema: Option<Value>,
    /// JSON Pointers into `data`, each with a template that sees the newer `data`. Under `*`, `item` is the array's
    /// element.
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    #[schema(value_type = std::collections::BTreeMap<String, Value>)]
    pub set: IndexMap<String, Template>,
    /// JSON Pointers to the members that this version lacks.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub remove: Vec<String>,
}

/// How many orgs and hooks are on a name. A hook without a pin of its own is on its org's.
#[derive(Clone, Debug, Default)]
pub struct Pin {
    /// `None` for those that have no pin.
    pub api_version: Option<String>,
    pub orgs: i64,
    pub hooks: i64,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum NamePiece<'a> {
    /// Without leading zeros, so that more digits mean a larger number.
    Number {
        length: usize,
        digits: &'a str,
    },
    Word(&'a str),
}

fn pieces(mut rest: &str) -> impl Iterator<Item = NamePiece<'_>> {
    std::iter::from_fn(move || {
        rest = rest.trim_start_matches(|character: char| !character.is_alphanumeric());
        let is_number = rest.chars().next()?.is_ascii_digit();
        let ends_piece = |character: char| !character.is_alphanumeric() || character.is_ascii_digit() != is_number;
        let piece;
        (piece, rest) = rest.split_at(rest.find(ends_piece).unwrap_or(rest.len()));
        let digits = piece.trim_start_matches('0');
        Some(if is_number { NamePiece::Number { length: digits.len(), digits } } else { NamePiece::Word(piece) })
    })
}

/// Compares names piece by piece, with digits as numbers. Only the same text is equal.
pub fn compare(one: &str, other: &str) -> Ordering {
    pieces(one).cmp(pieces(other)).then_with(|| one.cmp(other))
}

/// Which of these names, newest first, a name stands for: the newest that is not later, or else the oldest.
pub fn position<'a>(names: impl ExactSizeIterator<Item = &'a str>, name: Option<&str>) -> usize {
    let oldest = names.len().saturating_sub(1);
    let Some(name) = name else { return oldest };
    names.take_while(|own| compare(own, name).is_gt()).count().min(oldest)
}

/// When each of a type's versions was added on top of those that it had.
pub type AddedOn = BTreeMap<String, Timestamp>;

/// Which of these names, newest first, a stored event is in. Its `apiVersion` may be any label, such as `v1`, which sorts
/// after every date. So it stands for a version that was added after the event only if it is that version's very name.
pub fn position_of_event(names: &[impl AsRef<str>], added_on: &AddedOn, event: &Event) -> usize {
    let label = event.api_version();
    let by_label = position(names.iter().map(AsRef::as_ref), label.as_deref());
    if label.as_deref() == Some(names[by_label].as_ref()) {
        return by_label;
    }
    let created_on = event.created_on();
    let had_been_added = |name: &str| added_on.get(name).is_none_or(|added| Some(*added) < created_on);
    (by_label..names.len()).find(|index| had_been_added(names[*index].as_ref())).unwrap_or(names.len() - 1)
}

pub fn check_name(name: &str) -> Result<()> {
    if name.eq_ignore_ascii_case(PUBLISHED) {
        return Err(Error::invalid(
            "apiVersion",
            "`published` stands for events as they were stored; choose another name",
        ));
    }
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._+-".contains(&byte);
    let starts_well = name.starts_with(|first: char| first.is_ascii_alphanumeric());
    if !starts_well || name.len() > MAX_NAME_BYTES || !name.bytes().all(is_allowed) {
        let rule = "1 to 64 letters, digits and `. _ + -`, such as 2027-01-01 or 1.2.0";
        return Err(Error::invalid("apiVersion", format!("{} is not a version's name; use {rule}", quoted(name))));
    }
    Ok(())
}

/// Sorts names, newest first, and drops repeats.
pub fn newest_first<'a>(names: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let mut names: Vec<&str> = names.collect();
    names.sort_unstable();
    names.dedup();
    names.sort_by(|one, other| compare(other, one));
    names
}

pub fn check_in_use(name: &str, names_in_use: &[&str]) -> Result<()> {
    if names_in_use.contains(&name) {
        return Ok(());
    }
    let remedy = match names_in_use {
        [] => "no event type has versions, so leave it out".into(),
        names => format!("use one of {}", names[..names.len().min(MAX_NAMES_SUGGESTED)].join(", ")),
    };
    Err(Error::invalid("apiVersion", format!("{} is not a version in use; {remedy}", quoted(name))))
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum WantedVersion {
    #[default]
    Published,
    Oldest,
    Named(Arc<str>),
}

impl WantedVersion {
    pub fn pinned_to(pin: Option<&str>) -> Self {
        pin.map_or(Self::Oldest, |name| Self::Named(name.into()))
    }

    pub fn requested(name: &str) -> Self {
        if name == PUBLISHED { Self::Published } else { Self::Named(name.into()) }
    }
}

/// The versions in which one reader needs events. By default it takes them as they were published.
#[derive(Clone, Debug, Default)]
pub struct ReaderVersions {
    pub shown: WantedVersion,
    /// A hook's filter sees each event in the version that the hook had when the event was published. Oldest first.
    pub filtered: Vec<FilteredAs>,
}

#[derive(Clone, Debug)]
pub struct FilteredAs {
    pub through: EventId,
    /// `None` if the hook had no filter.
    pub version: Option<WantedVersion>,
}

impl ReaderVersions {
    pub fn showing(shown: WantedVersion) -> Self {
        Self { shown, filtered: Vec::new() }
    }

    pub fn is_as_published(&self) -> bool {
        self.shown == WantedVersion::Published && self.filtered.iter().all(|period| period.version.is_none())
    }

    pub fn for_filter(&self, event: EventId) -> Option<&WantedVersion> {
        self.filtered.iter().find(|period| event <= period.through)?.version.as_ref()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_compared_piece_by_piece() {
        let huge = "9".repeat(40);
        let rising = ["1", "1.0", "1.2.0", "1.10.0", "2027-01-01", "2027-01-01.b", "2027-1-2", &huge, "v2", "v10"];
        for (index, name) in rising.iter().enumerate() {
            for (other_index, other) in rising.iter().enumerate() {
                assert_eq!(compare(name, other), index.cmp(&other_index), "{name} and {other}");
            }
        }
    }

    #[test]
    fn a_name_stands_for_the_newest_version_that_is_not_later() {
        let stands_for = |name| position(["3", "2", "1"].into_iter(), name);
        assert_eq!([Some("4"), Some("3"), Some("2.5"), Some("1"), Some("0"), None].map(stands_for), [0, 0, 1, 2, 2, 2]);
    }
}
