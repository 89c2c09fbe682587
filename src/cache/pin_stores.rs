//! The list of a cache's pin stores, which are asked for the blocks that the cache itself lacks.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use super::Cache;

/// A change that leaves the folder's [`Stamp`] as it was is noticed within this.
const LISTING_LIFE: Duration = Duration::from_secs(1);

/// The pin stores as last listed.
#[derive(Default)]
pub(super) struct PinStores {
    listed: Option<Instant>,
    stamp: Option<Stamp>,
    stores: Vec<Arc<Cache>>,
}

/// What changes about a folder when a folder in it is made, renamed or removed.
#[derive(PartialEq)]
struct Stamp {
    modified: SystemTime,
    links: u64,
}

impl Stamp {
    fn of(dir: &Path) -> Option<Self> {
        let metadata = dir.metadata().ok()?;
        Some(Self { modified: metadata.modified().ok()?, links: metadata.nlink() })
    }
}

impl Cache {
    pub(super) fn pin_stores(&self) -> Vec<Arc<Self>> {
        let stamp = Stamp::of(&self.folder.pins_path());
        let mut known = self.pins.lock();
        if known.stamp != stamp || known.listed.is_none_or(|at| at.elapsed() > LISTING_LIFE) {
            let mut stores = Vec::new();
            for dir in self.folder.pin_folders() {
                let open = known.stores.iter().find(|store| store.dir == dir).cloned();
                stores.push(open.unwrap_or_else(|| Arc::new(Self::unevicting(&dir))));
            }
            *known = PinStores { listed: Some(Instant::now()), stamp, stores };
        }
        known.stores.clone()
    }

    /// Makes the next [`Self::pin_stores`] list the folder afresh.
    pub(super) fn relist_pin_stores(&self) {
        self.pins.lock().listed = None;
    }
}
