//! The list of a cache's pin stores, which are asked for the blocks that the cache itself lacks.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Cache;

/// Pins that other processes make are noticed within this.
const LISTING_LIFE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct PinStores {
    listed: Option<Instant>,
    stores: Vec<Arc<Cache>>,
}

impl Cache {
    pub(super) fn pin_stores(&self) -> Vec<Arc<Self>> {
        let mut known = self.pins.lock();
        if known.listed.is_none_or(|at| at.elapsed() > LISTING_LIFE) {
            let open = |dir: PathBuf| {
                let same = known.stores.iter().find(|store| store.dir == dir);
                same.cloned().unwrap_or_else(|| Arc::new(Self::unevicting(&dir)))
            };
            *known = PinStores {
                stores: self.folder.pin_folders().map(open).collect(),
                listed: Some(Instant::now()),
            };
        }
        known.stores.clone()
    }

    /// Makes the next [`Self::pin_stores`] list the folder afresh.
    pub(super) fn relist_pin_stores(&self) {
        self.pins.lock().listed = None;
    }
}
