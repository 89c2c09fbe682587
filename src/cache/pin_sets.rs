//! The pins of all sources: lists them, removes them, and adopts those that release 0.1.0 stored.
//!
//! That release named a folder of pins by the hash of the address as it was spelled. Adopting renames
//! the folder to its source's key. If that source has pins already, the lists are joined at once, and
//! the folder waits under a merged name until its blocks have been moved.

use std::collections::HashSet;
use std::time::Duration;
use std::{fs, io};

use super::Cache;
use super::eviction::Reason;
use super::pins::{self, Pins};
use crate::format::TreePath;
use crate::format::state::PinnedRevision;
use crate::verify::Algorithm;
use crate::verify::keys::PublicKey;

/// Stands between the key of a source and the former name of a folder that was merged into it.
const MERGED: &str = ".merged-";
/// Enough for the short changes of another process. After a long one, the next use tries again.
const LOCK_WAIT: Duration = Duration::from_millis(500);
const ID_DIGITS: usize = 12;

/// The pins of one source, as `cache status` shows them.
pub(crate) struct PinSet {
    /// What `cache unpin` calls it.
    pub(crate) id: String,
    /// False for pins of release 0.1.0 whose address has not been used since.
    pub(crate) is_adopted: bool,
    pub(crate) revision: Option<PinnedRevision>,
    pub(crate) paths: Vec<TreePath>,
    /// The disk space that they take.
    pub(crate) len: u64,
    key: String,
}

impl Cache {
    pub(crate) fn pin_sets(&self) -> Vec<PinSet> {
        let keys = self.pin_keys();
        let mut sets = Vec::new();
        for key in &keys {
            let owner = key.split_once(MERGED).map(|(owner, _)| owner);
            if owner.is_some_and(|owner| keys.iter().any(|key| key == owner)) {
                continue;
            }
            let dir = self.folder.pin_folder(key);
            let merged_len: u64 = self.merged_stores(key).iter().map(Self::used).sum();
            sets.push(PinSet {
                id: Algorithm::Sha256.hash(key.as_bytes()).to_hex()[..ID_DIGITS].to_owned(),
                // Only the key of a source has two parts.
                is_adopted: key.contains('-'),
                revision: pins::revision_in(&dir),
                paths: pins::paths_in(&dir).unwrap_or_default(),
                len: Self::unevicting(&dir).used() + merged_len,
                key: key.clone(),
            });
        }
        sets
    }

    /// Removes the pins of one source with their blocks.
    pub(crate) fn remove_pin_set(&self, set: &PinSet) -> io::Result<()> {
        let pins = self.lock_pins(&set.key, LOCK_WAIT)?;
        pins.remove_paths()?;
        for store in self.merged_stores(&set.key) {
            store.remove_store()?;
        }
        pins.store.remove_store()
    }

    /// Gives the pins in the folder `legacy_key` to the source `key`. No path is dropped, and the
    /// higher revision becomes the pinned one.
    pub(crate) fn adopt_pins(
        &self,
        legacy_key: &str,
        key: &str,
        revision: Option<PinnedRevision>,
        trusted: &[PublicKey],
    ) -> io::Result<()> {
        let legacy = self.lock_pins(legacy_key, LOCK_WAIT)?;
        let mut new_name = key.to_owned();
        if self.has_pins(key) {
            let pins = self.lock_pins(key, LOCK_WAIT)?;
            merge(&legacy, &pins, revision, trusted)?;
            new_name = format!("{key}{MERGED}{legacy_key}-{:08x}", fastrand::u32(..));
        } else if let Some(revision) = revision {
            legacy.set_revision(&revision)?;
        }
        fs::rename(legacy.store.dir(), self.folder.pin_folder(&new_name))?;
        self.relist_pin_stores();
        Ok(())
    }

    /// Moves the blocks of the folders that were merged into these pins, a pack at a time.
    pub(super) fn take_in_merged_stores(&self, key: &str, pins: &Pins) -> io::Result<()> {
        for merged in self.merged_stores(key) {
            merged.table()?;
            for pack in merged.folder.list()?.packs {
                // If there is no room to borrow, the pack that goes next brings the cache back.
                self.reserve(pins, pack.len)?;
                pins.store.copy_records(&merged.folder.pack_path(pack.id), &|_| true)?;
                pins.sync()?;
                merged.folder.lock()?.remove(pack.id, Reason::Empty)?;
            }
            merged.remove_store()?;
            pins.end_reservation()?;
        }
        Ok(())
    }

    fn merged_stores(&self, key: &str) -> Vec<Self> {
        let prefix = format!("{key}{MERGED}");
        let keys = self.pin_keys().into_iter().filter(|key| key.starts_with(&prefix));
        keys.map(|key| Self::unevicting(&self.folder.pin_folder(&key))).collect()
    }
}

/// Adds the paths of `legacy` to `pins`, and its revision if that is higher.
fn merge(
    legacy: &Pins,
    pins: &Pins,
    legacy_revision: Option<PinnedRevision>,
    trusted: &[PublicKey],
) -> io::Result<()> {
    let mut paths = pins.paths().unwrap_or_default();
    let mut listed: HashSet<TreePath> = paths.iter().cloned().collect();
    for path in legacy.paths().unwrap_or_default() {
        if listed.insert(path.clone()) {
            paths.push(path);
        }
    }
    if let Some(legacy_revision) = legacy_revision
        && pins.revision().is_none_or(|own| legacy_revision.supersedes(&own, trusted))
    {
        pins.set_revision(&legacy_revision)?;
    }
    if paths.is_empty() {
        return Ok(());
    }
    pins.set_paths(&paths)
}
