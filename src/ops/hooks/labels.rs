//! What a page needs to name a hook, for a caller who may only read.

use crate::{
    model::{
        error::Result,
        event::page::ListSize,
        hook::{Hook, HookType},
    },
    ops::{
        auth::access::{Access, Read},
        paging::Paging,
    },
};

#[derive(Clone)]
pub struct HookLabel {
    pub id: String,
    pub hook_type: HookType,
    pub name: Option<String>,
    pub destination: Option<String>,
}

impl HookLabel {
    pub(in crate::ops) fn of(hook: &Hook) -> Self {
        let name = hook.settings.name.clone();
        let destination = hook.settings.destination.clone();
        Self { id: hook.id.to_string(), hook_type: hook.hook_type, name, destination }
    }
}

/// The labels of one page of the org's hooks, which is nearly always all of them.
pub async fn list(access: &Access<Read>) -> Result<Vec<HookLabel>> {
    let org = access.org().key;
    let size = ListSize { items: Paging::MAX_LIMIT };
    let labels: Vec<_> =
        access.store.read(move |db| Ok(db.hooks(&[org], 0, size)?.0.iter().map(HookLabel::of).collect())).await?;
    Ok(labels.into_iter().map(|label| access.shown(label)).collect())
}
