//! API keys and their tokens.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use utoipa::ToSchema;

use crate::model::{
    ids::{OrgKey, PublicId},
    time::Timestamp,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Scope {
    Publish,
    Read,
    Manage,
    Metrics,
    Erase,
    Inspect,
    Orgs,
    Types,
    Admin,
}

impl Scope {
    /// Whether it is about the whole server, so that a key with an org cannot have it.
    pub fn spans_orgs(self) -> bool {
        match self {
            Self::Metrics | Self::Orgs | Self::Types | Self::Admin => true,
            Self::Publish | Self::Read | Self::Manage | Self::Erase | Self::Inspect => false,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Key {
    /// Orders keys by creation.
    pub serial: i64,
    pub id: PublicId,
    pub name: Option<String>,
    /// The org's key and id. Without one, the key spans all orgs.
    pub org: Option<(OrgKey, String)>,
    pub scopes: Vec<Scope>,
    pub created_on: Timestamp,
    pub expires_on: Option<Timestamp>,
}

impl Key {
    pub fn has(&self, scope: Scope) -> bool {
        self.scopes.contains(&scope) || self.scopes.contains(&Scope::Admin)
    }

    /// Whether it can do nothing but look.
    pub fn only_inspects(&self) -> bool {
        self.scopes.contains(&Scope::Inspect)
            && self.scopes.iter().all(|scope| matches!(scope, Scope::Inspect | Scope::Metrics))
    }
}

/// Only this hash of a token is stored. Tokens are long and random, so a fast hash is enough.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct TokenHash(pub [u8; 32]);

impl TokenHash {
    pub fn of(token: &str) -> Self {
        Self(Sha256::digest(token).into())
    }
}

pub fn generate_token() -> String {
    format!("hl_{}", hex::encode(rand::random::<[u8; 24]>()))
}
