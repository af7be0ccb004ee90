//! A version's JSON Pointers, merged into one tree that mirrors `data`.

use indexmap::IndexMap;

use crate::model::error::quoted;

const MAX_BYTES: usize = 1024;
const MAX_DEPTH: usize = 32;
const EVERY_ELEMENT: &str = "*";

/// What happens to one place in `data`.
pub enum Rule {
    /// It gets the value of the template with this index.
    Set(usize),
    Remove,
    /// Rules apply to the members with these names, or to the elements with these indexes.
    Named(IndexMap<String, Rule>),
    EachElement(Box<Rule>),
}

/// The names and indexes that a pointer goes through.
pub fn segments(pointer: &str) -> Result<Vec<String>, String> {
    let Some(path) = pointer.strip_prefix('/') else {
        return Err(format!("{} is not a JSON Pointer to a member; write it like /total/amount", quoted(pointer)));
    };
    if pointer.len() > MAX_BYTES || path.split('/').count() > MAX_DEPTH {
        return Err(format!("a pointer has at most {MAX_BYTES} bytes and {MAX_DEPTH} parts"));
    }
    if path.split('~').skip(1).any(|escaped| !escaped.starts_with(['0', '1'])) {
        return Err("in a pointer, write `~` as `~0`, and a `/` within a name as `~1`".into());
    }
    if path.split('/').any(str::is_empty) {
        return Err(format!("{} has an empty name; remove the extra `/`", quoted(pointer)));
    }
    if path.split('/').next() == Some(EVERY_ELEMENT) {
        return Err("`*` stands for the elements of an array, and `data` is an object".into());
    }
    Ok(path.split('/').map(|segment| segment.replace("~1", "/").replace("~0", "~")).collect())
}

pub fn has_item(segments: &[String]) -> bool {
    segments.iter().any(|segment| segment == EVERY_ELEMENT)
}

impl Rule {
    fn leading_to(segments: &[String], last: Self) -> Self {
        segments.iter().rev().fold(last, |inner, segment| match segment.as_str() {
            EVERY_ELEMENT => Self::EachElement(Box::new(inner)),
            name => Self::Named(IndexMap::from([(name.to_owned(), inner)])),
        })
    }

    /// No two pointers may overlap, so their order never matters.
    pub fn insert(&mut self, segments: &[String], last: Self) -> Result<(), String> {
        let overlap =
            "it overlaps another pointer of this version; set the outer member as a whole, with an object or `$for`";
        let (first, rest) = segments.split_first().ok_or(overlap)?;
        match (self, first.as_str()) {
            (Self::EachElement(each), EVERY_ELEMENT) => each.insert(rest, last),
            (Self::Named(named), name) if name != EVERY_ELEMENT => {
                if let Some(inner) = named.get_mut(name) {
                    return inner.insert(rest, last);
                }
                named.insert(name.to_owned(), Self::leading_to(rest, last));
                Ok(())
            }
            _ => Err(overlap.into()),
        }
    }

    pub fn sets_anything(&self) -> bool {
        match self {
            Self::Set(_) => true,
            Self::Remove => false,
            Self::Named(named) => named.values().any(Self::sets_anything),
            Self::EachElement(each) => each.sets_anything(),
        }
    }
}
