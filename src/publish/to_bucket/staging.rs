//! The private folder in which an index for a bucket is made.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::time::Duration;

use crate::publish::PublishError;
use crate::publish::store::{IndexFolder, Store};

const PREFIX: &str = "vouchfs-staging-";
/// A folder that is older, and that nobody has locked, was left by a run that was killed.
const LOCKED_WITHIN: Duration = Duration::from_secs(10);

/// It is removed when this is dropped.
pub(super) struct Staging {
    _folder: tempfile::TempDir,
    pub(super) store: Store,
}

impl Staging {
    pub(super) fn create() -> Result<Self, PublishError> {
        remove_leftovers();
        let private = fs::Permissions::from_mode(0o700);
        let folder = tempfile::Builder::new().prefix(PREFIX).permissions(private).tempdir();
        let folder = folder.map_err(|error| PublishError::Write(std::env::temp_dir(), error))?;
        let mut store = Store::open(IndexFolder::Named(folder.path()))?;
        store.access.ignore_readers();
        Ok(Self { _folder: folder, store })
    }
}

/// What cannot be removed only takes room.
fn remove_leftovers() {
    for entry in fs::read_dir(std::env::temp_dir()).into_iter().flatten().flatten() {
        if !entry.file_name().as_encoded_bytes().starts_with(PREFIX.as_bytes()) {
            continue;
        }
        let is_ours = |found: fs::Metadata| {
            let age = found.modified().ok().and_then(|modified| modified.elapsed().ok());
            found.is_dir()
                && found.uid() == rustix::process::geteuid().as_raw()
                && age > Some(LOCKED_WITHIN)
        };
        let path = entry.path();
        if entry.metadata().is_ok_and(is_ours)
            && File::open(&path).is_ok_and(|folder| folder.try_lock().is_ok())
        {
            let _ = fs::remove_dir_all(path);
        }
    }
}
