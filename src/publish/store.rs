//! An index folder, written so that a client sees the old index or the new one and nothing between.
//!
//! Whoever can write to the tree must not choose where we write, so no link inside the folder is followed.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use super::access::{Access, OPEN_MODE};
use super::replace::Staged;
use super::{PublishError, folder};
use crate::format::TreePath;
use crate::format::index::{self, Pointer};
use crate::verify::Digest;

/// Where an index folder is.
#[derive(Clone, Copy)]
pub(crate) enum IndexFolder<'a> {
    /// `_vouchfs` in a published directory. It must not be a link.
    Default(&'a Path),
    /// A folder that the user named, which may be a link and may hold other files.
    Named(&'a Path),
}

impl<'a> IndexFolder<'a> {
    pub(crate) fn path(self) -> &'a Path {
        match self {
            Self::Default(path) | Self::Named(path) => path,
        }
    }
}

/// An open index folder. It holds the folder's lock.
pub(super) struct Store {
    pub(super) path: PathBuf,
    pub(super) folder: File,
    pub(super) access: Access,
}

impl Store {
    /// Makes the folder if it is missing.
    pub(super) fn open(location: IndexFolder) -> Result<Self, PublishError> {
        let path = location.path();
        let unwritable = |error| PublishError::Write(path.to_owned(), error);
        let flags = match location {
            IndexFolder::Default(_) => folder::SAFE,
            IndexFolder::Named(_) => OFlags::CLOEXEC,
        };
        fs::create_dir_all(path).map_err(unwritable)?;
        let folder = match rustix::fs::open(path, flags | OFlags::DIRECTORY, Mode::empty()) {
            Ok(folder) => File::from(folder),
            Err(Errno::LOOP | Errno::NOTDIR) => return Err(unwritable(folder::not_a_folder())),
            Err(error) => return Err(unwritable(error.into())),
        };
        // Where locks are not supported, two publishers still each leave a whole index.
        if let Err(TryLockError::WouldBlock) = folder.try_lock() {
            return Err(PublishError::Locked(path.to_owned()));
        }
        let access = Access::probe(&folder).map_err(unwritable)?;
        Ok(Self { path: path.to_owned(), folder, access })
    }

    pub(super) fn metadata(&self) -> Result<fs::Metadata, PublishError> {
        self.folder.metadata().map_err(self.write_error(""))
    }

    /// For `map_err`: the file at `path` within the folder cannot be written.
    pub(super) fn write_error(&self, path: impl AsRef<Path>) -> impl Fn(io::Error) -> PublishError {
        move |error| PublishError::Write(self.path.join(&path), error)
    }

    /// Adds an object of the index.
    pub(super) fn put(&self, object: &[u8]) -> Result<Pointer, PublishError> {
        let pointer = Pointer::to(object);
        self.put_at(&index::object_path(&pointer.digest()), object)?;
        Ok(pointer)
    }

    /// Adds a file that holds nothing private, or mends it if it is damaged or too closed.
    pub(super) fn put_at(&self, path: &TreePath, bytes: &[u8]) -> Result<(), PublishError> {
        let write = || -> io::Result<()> {
            let (folder, name) = self.make_parent(path)?;
            match open_if_equal(&folder, name, bytes) {
                Some(present) => self.access.widen(&present),
                None => Staged::with_bytes(&folder, OPEN_MODE, bytes)?.rename(name),
            }
        };
        write().map_err(self.write_error(path.as_path()))
    }

    /// Replaces a file at the top of the folder, in a way that survives a crash.
    pub(super) fn put_synced(&self, name: &str, bytes: &[u8]) -> Result<(), PublishError> {
        let staged = Staged::with_bytes(&self.folder, OPEN_MODE, bytes);
        staged
            .and_then(|file| file.sync_and_rename(name.as_bytes()))
            .map_err(self.write_error(name))
    }

    /// Puts all that was written on disk. A head may name a root only after this.
    pub(super) fn sync(&self) -> Result<(), PublishError> {
        rustix::fs::syncfs(&self.folder).map_err(io::Error::from).map_err(self.write_error(""))
    }

    /// `None` if it cannot be read, or has more than `limit` bytes.
    pub(super) fn get(&self, path: &TreePath, limit: u64) -> Option<Vec<u8>> {
        let file = self.file(path).ok()?;
        let bytes = folder::read_start(&file, limit + 1).ok()?;
        if bytes.len() as u64 > limit { None } else { Some(bytes) }
    }

    pub(super) fn file(&self, path: &TreePath) -> io::Result<File> {
        let (folder, name) = self.parent(path, folder::open)?;
        folder::open(&folder, name)
    }

    /// The folder that holds `path`, made if it is missing, and the last name of `path`.
    pub(super) fn make_parent<'a>(&self, path: &'a TreePath) -> io::Result<(File, &'a [u8])> {
        self.parent(path, folder::make_subfolder)
    }

    fn parent<'a>(
        &self,
        path: &'a TreePath,
        enter: fn(&File, &[u8]) -> io::Result<File>,
    ) -> io::Result<(File, &'a [u8])> {
        let mut names: Vec<_> = path.components().collect();
        let last = names.pop().unwrap_or_default();
        let mut folder = self.folder.try_clone()?;
        for name in names {
            folder = enter(&folder, name)?;
        }
        Ok((folder, last))
    }

    /// A flat folder of FLIC objects: this one, or one within it.
    pub(super) fn flic_folder(&self, within: Option<&str>) -> Result<FlicFolder, PublishError> {
        let folder = match within {
            Some(name) => folder::make_subfolder(&self.folder, name.as_bytes()),
            None => self.folder.try_clone(),
        };
        let name = within.unwrap_or_default();
        Ok(FlicFolder {
            folder: folder.map_err(self.write_error(name))?,
            path: self.path.join(name),
        })
    }
}

/// A folder of FLIC objects, each named by the hex of its hash.
pub(super) struct FlicFolder {
    path: PathBuf,
    pub(super) folder: File,
}

impl FlicFolder {
    /// A new object is written under its own name: no root that a client can know points to it yet.
    pub(super) fn put(
        &self,
        digest: &Digest,
        packet: &[u8],
        mode: u32,
    ) -> Result<(), PublishError> {
        let hex = digest.to_hex();
        let name = hex.as_bytes();
        let write = || match folder::create(&self.folder, name, mode) {
            Ok(mut file) => file.write_all(packet),
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
            Err(_) if open_if_equal(&self.folder, name, packet).is_some() => Ok(()),
            Err(_) => Staged::with_bytes(&self.folder, mode, packet)?.rename(name),
        };
        write().map_err(|error| PublishError::Write(self.path.join(&hex), error))
    }

    /// Makes an object as new as if it had just been written, if we may.
    pub(super) fn touch(&self, digest: &Digest) {
        if let Ok(file) = folder::open(&self.folder, digest.to_hex().as_bytes()) {
            let _ = file.set_modified(std::time::SystemTime::now());
        }
    }
}

/// The file of that name, if it can be read and holds exactly `bytes`.
fn open_if_equal(folder: &File, name: &[u8], bytes: &[u8]) -> Option<File> {
    let file = folder::open(folder, name).ok()?;
    let present = folder::read_start(&file, bytes.len() as u64 + 1).ok()?;
    if present == bytes { Some(file) } else { None }
}
