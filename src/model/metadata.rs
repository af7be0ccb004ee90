//! A caller's own notes on an org or a hook.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

const MAX_BYTES: usize = 4096;

/// Your own texts by name, in 4,096 bytes of JSON at most. hooklog only stores and shows them.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "BTreeMap<String, String>")]
pub struct Metadata(BTreeMap<String, String>);

impl Metadata {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, text)| (name.as_str(), text.as_str()))
    }
}

impl TryFrom<BTreeMap<String, String>> for Metadata {
    type Error = String;

    fn try_from(texts: BTreeMap<String, String>) -> Result<Self, String> {
        let size = serde_json::to_string(&texts).map_err(|error| error.to_string())?.len();
        if size > MAX_BYTES {
            return Err(format!("`metadata` is {size} bytes of JSON; the limit is {MAX_BYTES}"));
        }
        Ok(Self(texts))
    }
}
