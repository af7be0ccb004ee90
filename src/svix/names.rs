//! The rules for a uid, an `eventId`, a channel, a tag and a secret.

use std::str::FromStr;

use serde::Serialize;
use serde_with::DeserializeFromStr;

use crate::model::{
    error::{Error, Result, quoted},
    hook::secret::{ED25519_PREFIX, HMAC_PREFIX},
};

const MAX_BYTES: usize = 256;
const MAX_LABELS: usize = 32;

#[derive(Clone, Serialize, DeserializeFromStr)]
pub struct Name(pub String);

impl FromStr for Name {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_.-".contains(&byte);
        if (1..=MAX_BYTES).contains(&text.len()) && text.bytes().all(is_allowed) {
            return Ok(Self(text.into()));
        }
        Err(format!("{} must be 1 to {MAX_BYTES} letters, digits and `_ . -`", quoted(text)))
    }
}

/// A change of a uid, which must not be mistaken for an id of the kind `Id`.
pub fn uid_change<Id: FromStr>(uid: Option<Option<Name>>) -> Result<Option<Option<String>>> {
    match uid {
        Some(Some(Name(uid))) if uid.parse::<Id>().is_ok() => {
            Err(Error::invalid("uid", "`uid` has the form of an id; choose another"))
        }
        uid => Ok(uid.map(|uid| uid.map(|Name(uid)| uid))),
    }
}

/// A channel or a tag. Svix's hosted service takes more characters in these than its server does.
#[derive(Clone, DeserializeFromStr)]
pub struct Label(pub String);

impl FromStr for Label {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if (1..=MAX_BYTES).contains(&text.len()) && !text.contains(char::is_control) {
            return Ok(Self(text.into()));
        }
        Err(format!("{} must be 1 to {MAX_BYTES} bytes, with no control character", quoted(text)))
    }
}

pub fn labels(field: &str, given: Vec<Label>) -> Result<Vec<String>> {
    let mut names: Vec<String> = given.into_iter().map(|Label(name)| name).collect();
    names.sort_unstable();
    names.dedup();
    if !(1..=MAX_LABELS).contains(&names.len()) {
        return Err(Error::invalid(field, format!("`{field}` needs 1 to {MAX_LABELS} names; send null for none")));
    }
    Ok(names)
}

/// Svix's hosted service takes an HMAC secret without its prefix.
pub fn with_prefix(secret: String) -> String {
    let secret = secret.trim();
    let has_prefix = [HMAC_PREFIX, ED25519_PREFIX].iter().any(|prefix| secret.starts_with(prefix));
    if has_prefix { secret.into() } else { format!("{HMAC_PREFIX}{secret}") }
}
