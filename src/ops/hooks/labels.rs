//! What a page needs to name a hook, for a caller who may only read.

use super::standing::with_standings;
use crate::{
    model::{
        error::Result,
        event::page::ListSize,
        hook::{Hook, HookType, standing::Standing},
    },
    ops::{
        auth::access::{Access, Read},
        paging::Paging,
    },
    store::Db,
};

#[derive(Clone)]
pub struct HookLabel {
    pub id: String,
    pub hook_type: HookType,
    pub name: Option<String>,
    pub destination: Option<String>,
    pub standing: Standing,
}

impl HookLabel {
    pub(in crate::ops) fn of(hook: &Hook, standing: Standing) -> Self {
        let name = hook.settings.name.clone();
        let destination = hook.settings.destination.clone();
        Self { id: hook.id.to_string(), hook_type: hook.hook_type, name, destination, standing }
    }
}

/// The labels of one page of the org's hooks, which is nearly always all of them.
pub async fn list(access: &Access<Read>) -> Result<Vec<HookLabel>> {
    let org = access.org().key;
    let size = ListSize { items: Paging::MAX_LIMIT };
    let read = move |db: &mut Db| {
        let (hooks, _) = db.hooks(&[org], 0, size)?;
        Ok(with_standings(db, hooks)?.iter().map(|(hook, standing)| HookLabel::of(hook, *standing)).collect())
    };
    let labels: Vec<_> = access.store.read(read).await?;
    Ok(labels.into_iter().map(|label| access.shown(label)).collect())
}
