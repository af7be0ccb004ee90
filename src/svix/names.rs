//! Svix's rule for a uid, an `eventId` and a channel.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::model::error::{Error, Result, quoted};

#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Name(pub String);

impl TryFrom<String> for Name {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_.-".contains(&byte);
        if (1..=256).contains(&text.len()) && text.bytes().all(is_allowed) {
            return Ok(Self(text));
        }
        Err(format!("{} must be 1 to 256 letters, digits and `_ . -`", quoted(&text)))
    }
}

impl FromStr for Name {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.to_owned().try_into()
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

pub fn channels(given: Vec<Name>, max: usize) -> Result<Vec<String>> {
    let mut names: Vec<String> = given.into_iter().map(|Name(name)| name).collect();
    names.sort_unstable();
    names.dedup();
    if !(1..=max).contains(&names.len()) {
        return Err(Error::invalid("channels", format!("`channels` needs 1 to {max} names; send null for none")));
    }
    Ok(names)
}
