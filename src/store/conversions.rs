//! This node's copy of the types' conversions, which all its connections share.

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use crate::{model::error::Result, versions::Conversions};

#[derive(Default)]
pub(super) struct ConversionCache {
    current: RwLock<Revised>,
    /// Held while they are loaded, so that an older load never replaces a newer one.
    loading: Mutex<()>,
}

#[derive(Default)]
pub(super) struct Revised {
    pub revision: i64,
    pub conversions: Arc<Conversions>,
}

impl ConversionCache {
    pub fn latest(&self) -> Arc<Conversions> {
        self.current.read().conversions.clone()
    }

    /// Calls `load` unless the copy has this revision.
    pub fn at(&self, revision: i64, load: impl FnOnce() -> Result<Revised>) -> Result<Arc<Conversions>> {
        let is_outdated = || self.current.read().revision != revision;
        if is_outdated() {
            let _loading = self.loading.lock();
            if is_outdated() {
                let loaded = load()?;
                *self.current.write() = loaded;
            }
        }
        Ok(self.latest())
    }
}
