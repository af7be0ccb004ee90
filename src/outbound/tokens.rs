//! A cache of hooks' OAuth2 access tokens. It outlives the workers, which end whenever a hook is idle.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::model::ids::PublicId;

/// Beyond this many hooks, those that are idle lose their tokens.
const MAX_KEPT: usize = 4096;

/// The task that holds the lock fetches the token.
pub type TokenSlot = Arc<tokio::sync::Mutex<TokenState>>;

pub struct Token {
    pub text: Arc<str>,
    pub used_until: Instant,
    /// From this time on, a 403 is a reason to replace it.
    pub doubtful_from: Instant,
}

/// How a client presents its id and secret to a token server.
#[derive(Clone, Copy)]
pub enum ClientLogin {
    /// Basic authentication, with both parts URL-encoded first, as RFC 6749 demands.
    EncodedBasic,
    /// Basic authentication as curl sends it, for servers that do not decode the parts.
    PlainBasic,
    Body,
}

#[derive(Default)]
pub struct TokenState {
    pub token: Option<Token>,
    /// The login that the token server has accepted.
    pub login: Option<ClientLogin>,
    /// When the last fetch failed, and why.
    pub failure: Option<(Instant, String)>,
}

/// A hash of the settings that a token was issued for, and of where it may be sent.
type Fingerprint = [u8; 32];

#[derive(Default)]
pub struct Tokens(Mutex<HashMap<PublicId, (Fingerprint, TokenSlot)>>);

impl Tokens {
    /// Each hook has its own slot, and gets a new one when its `identity` changes.
    pub fn slot(&self, hook: PublicId, identity: Fingerprint) -> TokenSlot {
        let mut slots = self.0.lock();
        if let Some((_, slot)) = slots.get(&hook).filter(|(known, _)| *known == identity) {
            return slot.clone();
        }
        if slots.len() >= MAX_KEPT {
            slots.retain(|_, (_, slot)| Arc::strong_count(slot) > 1);
        }
        let slot = TokenSlot::default();
        slots.insert(hook, (identity, slot.clone()));
        slot
    }
}
