//! Warns of the copies that other runs of `publish` wrote, and that a run on a tree does not close.

use std::fs::File;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tracing::warn;

use super::access::Audience;
use super::flic::ManifestReader;
use super::scan::Area;
use super::store::Store;
use super::{PublishError, folder};
use crate::format::bundle::BUNDLES_FOLDER;
use crate::format::index::{self, Head};
use crate::format::{Escaped, Root};

/// So many folders get a warning of their own. The rest are counted.
const MAX_NAMED_FOLDERS: u64 = 10;

/// The index folders and folders of FLIC objects that lie within a published tree.
#[derive(Default)]
pub(super) struct InnerIndexes {
    found: AtomicU64,
}

impl InnerIndexes {
    /// Warns if `dir` is such a folder, and holds copies.
    pub(super) fn check(&self, dir: &File, path: &Path) {
        if holds_copies(dir) && self.found.fetch_add(1, Relaxed) < MAX_NAMED_FOLDERS {
            warn!(
                "{} holds copies from another \"vouchfs publish\", which this run does not close; \
                 delete it, or publish its own files to it first and this tree afterwards",
                Escaped::path(path)
            );
        }
    }

    pub(super) fn report(&self) {
        let unnamed = self.found.load(Relaxed).saturating_sub(MAX_NAMED_FOLDERS);
        if unnamed > 0 {
            warn!("{unnamed} more folders hold copies that this run does not close");
        }
    }
}

fn holds_copies(dir: &File) -> bool {
    let Ok(head) = folder::open_entry(dir, Head::FILE_NAME.as_bytes()) else { return false };
    let bytes = folder::read_start(&head, Head::MAX_LEN).unwrap_or_default();
    match Head::parse(&bytes) {
        Some(Ok(Head { root: Root::Flic(_), .. })) => true,
        Some(_) => [index::CONTENT_FOLDER, index::FLIC_FOLDER, BUNDLES_FOLDER]
            .iter()
            .any(|name| folder::stat(dir, name.as_bytes()).is_ok()),
        None => false,
    }
}

/// Warns if the index folder of a tree also holds readable objects of single FLIC files.
pub(super) fn report_single_files(store: &Store) -> Result<(), PublishError> {
    let folder = store.folder.try_clone().map_err(store.write_error(""))?;
    let manifests = ManifestReader::new(Some(folder), None);
    let mut is_found = false;
    store.scan(Area::Top, |object| {
        is_found = is_found
            || (!store.access.is_granted(&object.stat, Audience::PUBLISHER)
                && manifests.is_manifest(&object.digest));
        Ok(())
    })?;
    if is_found {
        warn!(
            "{} also holds the FLIC objects of single files, which this run does not close; \
             publish those to a folder of their own, and delete the files here whose names \
             are 64 hex digits",
            Escaped::path(&store.path)
        );
    }
    Ok(())
}
