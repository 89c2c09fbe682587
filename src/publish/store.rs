//! Writes an index folder, so that a client sees the old index or the new one and nothing between.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use super::PublishError;
use crate::format::index::{self, Head, Pointer};

/// Holds the folder's lock.
pub(super) struct Store {
    path: PathBuf,
    folder: File,
}

impl Store {
    pub(super) fn open(path: &Path) -> Result<Self, PublishError> {
        let failed = |error| PublishError::Write(path.to_owned(), error);
        let folder = fs::create_dir_all(path).and_then(|()| File::open(path)).map_err(failed)?;
        // Where locks are not supported, two publishers still each leave a whole index.
        if let Err(TryLockError::WouldBlock) = folder.try_lock() {
            return Err(PublishError::Locked(path.to_owned()));
        }
        Ok(Self { path: path.to_owned(), folder })
    }

    pub(super) fn metadata(&self) -> Result<fs::Metadata, PublishError> {
        self.folder.metadata().map_err(|error| PublishError::Write(self.path.clone(), error))
    }

    /// Adds an object, or mends it if it is there but damaged.
    pub(super) fn put(&self, object: &[u8]) -> Result<Pointer, PublishError> {
        let pointer = Pointer::to(object);
        let path = self.path.join(index::object_path(&pointer.digest()).as_path());
        let write = || -> io::Result<()> {
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            staged(&path, object, 0o666)?.persist(&path)?;
            Ok(())
        };
        if !fs::read(&path).is_ok_and(|present| present == object) {
            write().map_err(|error| PublishError::Write(path.clone(), error))?;
        }
        Ok(pointer)
    }

    /// Switches to a new root once its objects are on disk. Older objects stay for running mounts.
    pub(super) fn commit(self, head: Head) -> Result<(), PublishError> {
        let path = self.path.join(Head::FILE_NAME);
        let synced = rustix::fs::syncfs(&self.folder).map_err(io::Error::from);
        synced
            .and_then(|()| replace_file(&path, &head.encode(), 0o666))
            .map_err(|e| PublishError::Write(path, e))
    }
}

/// Puts a file in place in one step that survives a crash. The umask applies to `mode`.
pub(crate) fn replace_file(path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    // Renaming over `/dev/stdout` or a pipe would replace it and not write to it.
    if fs::metadata(path).is_ok_and(|present| !present.is_file()) {
        return fs::write(path, bytes);
    }
    let path = &path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let file = staged(path, bytes, mode)?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    File::open(folder_of(path))?.sync_all()
}

/// A temporary file beside `path`.
fn staged(path: &Path, bytes: &[u8], mode: u32) -> io::Result<NamedTempFile> {
    // The crate's own errors would name the temporary file, which means nothing to the user.
    let folder = folder_of(path);
    rustix::fs::access(folder, rustix::fs::Access::WRITE_OK)?;
    let mut file =
        tempfile::Builder::new().permissions(Permissions::from_mode(mode)).tempfile_in(folder)?;
    file.as_file_mut().write_all(bytes)?;
    Ok(file)
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
