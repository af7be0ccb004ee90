//! The progress of a change of the secret key.

use super::auth::staff::{Oversee, Staff};
use crate::{model::error::Result, node::Node, store::Db, vault::FINGERPRINT_BYTES};

pub enum KeyChange {
    /// This node has one key.
    None,
    /// Some node does not have the other key yet.
    Spreading,
    /// Some node still encrypts with the other key.
    Swapping,
    /// Every node has both keys, and encrypts with the same one.
    Settled,
}

pub async fn progress(node: &Node, _: &Staff<Oversee>) -> Result<KeyChange> {
    if !node.vault.has_other_key() {
        return Ok(KeyChange::None);
    }
    let nodes = node.store.read(Db::secret_keys_of_live_nodes).await?;
    let own = node.vault.fingerprints();
    Ok(if nodes.iter().any(|keys| keys.len() == FINGERPRINT_BYTES) {
        KeyChange::Spreading
    } else if nodes.iter().any(|keys| keys != own) {
        KeyChange::Swapping
    } else {
        KeyChange::Settled
    })
}
