//! Writes an index folder, so that a client sees the old index or the new one and nothing between.
//!
//! Whoever can write to the tree must not choose where we write, so no link inside the folder is followed.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, Mode, OFlags};
use rustix::io::Errno;

use super::PublishError;
use super::replace::{SAFE, replace_in, replace_with};
use crate::format::TreePath;
use crate::format::index::{self, Head, Pointer};
use crate::verify::{Algorithm, Digest};

/// Holds the folder's lock.
pub(super) struct Store {
    path: PathBuf,
    folder: File,
}

impl Store {
    /// The folder itself may be a link only if the user named it.
    pub(super) fn open(path: &Path, is_named: bool) -> Result<Self, PublishError> {
        let flags = if is_named { OFlags::CLOEXEC } else { SAFE };
        let open = || {
            Ok(File::from(
                rustix::fs::open(path, flags | OFlags::DIRECTORY, Mode::empty())
                    .map_err(explain)?,
            ))
        };
        let folder = fs::create_dir_all(path)
            .and_then(|()| open())
            .map_err(|e| PublishError::Write(path.to_owned(), e))?;
        // Where locks are not supported, two publishers still each leave a whole index.
        if let Err(TryLockError::WouldBlock) = folder.try_lock() {
            return Err(PublishError::Locked(path.to_owned()));
        }
        Ok(Self { path: path.to_owned(), folder })
    }

    pub(super) fn metadata(&self) -> Result<fs::Metadata, PublishError> {
        self.folder.metadata().map_err(|error| PublishError::Write(self.path.clone(), error))
    }

    pub(super) fn put(&self, object: &[u8]) -> Result<Pointer, PublishError> {
        let pointer = Pointer::to(object);
        self.put_at(&index::object_path(&pointer.digest()), object).map(|()| pointer)
    }

    /// Adds a file, or mends it if it is there but damaged.
    pub(super) fn put_at(&self, path: &TreePath, bytes: &[u8]) -> Result<(), PublishError> {
        let write = || -> io::Result<()> {
            let (folder, name) = self.parent(path, subfolder)?;
            mend(&folder, name, bytes)
        };
        write().map_err(|error| PublishError::Write(self.path.join(path.as_path()), error))
    }

    /// `None` if it cannot be read, or has more than `limit` bytes.
    pub(super) fn get(&self, path: &TreePath, limit: u64) -> Option<Vec<u8>> {
        let mut bytes = Vec::new();
        self.file(path)
            .ok()?
            .take(limit + 1)
            .read_to_end(&mut bytes)
            .ok()
            .filter(|len| *len as u64 <= limit)?;
        Some(bytes)
    }

    pub(super) fn file(&self, path: &TreePath) -> io::Result<File> {
        let (folder, name) = self.parent(path, open_in)?;
        open_in(&folder, name)
    }

    /// Adds a file that `fill` writes. It appears only if `fill` succeeds.
    pub(super) fn put_with(
        &self,
        path: &TreePath,
        mode: u32,
        fill: impl FnOnce(&mut File) -> io::Result<()>,
    ) -> Result<(), PublishError> {
        let write = || {
            self.parent(path, subfolder)
                .and_then(|(folder, name)| replace_with(&folder, name, mode, false, fill))
        };
        write().map_err(|error| PublishError::Write(self.path.join(path.as_path()), error))
    }

    /// Removes the files, named by hash under `top`, that `is_kept` refuses. Returns their number and bytes.
    pub(super) fn sweep(
        &self,
        top: &str,
        is_kept: impl Fn(&Digest) -> bool,
    ) -> Result<(u64, u64), PublishError> {
        let sweep = || -> io::Result<_> {
            let (Ok(top), mut removed) = (open_in(&self.folder, top.as_bytes()), (0, 0)) else {
                return Ok((0, 0));
            };
            for first in
                super::tree::names_in(&top)?.iter().filter(|name| name.as_bytes().len() == 2)
            {
                let folder = open_in(&top, first.as_bytes())?;
                for rest in super::tree::names_in(&folder)? {
                    let hash = hex::decode([first.as_bytes(), rest.as_bytes()].concat())
                        .unwrap_or_default();
                    if Digest::new(Algorithm::Sha256, &hash).is_some_and(|hash| !is_kept(&hash)) {
                        let len = rustix::fs::statat(
                            &folder,
                            rest.as_os_str(),
                            AtFlags::SYMLINK_NOFOLLOW,
                        )?
                        .st_size;
                        rustix::fs::unlinkat(&folder, rest.as_os_str(), AtFlags::empty())?;
                        removed = (removed.0 + 1, removed.1 + len as u64);
                    }
                }
            }
            Ok(removed)
        };
        sweep().map_err(|error| PublishError::Write(self.path.join(top), error))
    }

    fn parent<'a>(
        &self,
        path: &'a TreePath,
        enter: fn(&File, &[u8]) -> io::Result<File>,
    ) -> io::Result<(File, &'a [u8])> {
        let mut names: Vec<_> = path.components().collect();
        let name = names.pop().unwrap_or_default();
        Ok((
            names
                .into_iter()
                .try_fold(self.folder.try_clone()?, |above, name| enter(&above, name))?,
            name,
        ))
    }

    /// A flat folder of FLIC objects: this one, or one within it.
    pub(super) fn objects(&self, within: Option<&str>) -> Result<ObjectFolder, PublishError> {
        let path = self.path.join(within.unwrap_or_default());
        let folder = within.map_or_else(
            || self.folder.try_clone(),
            |name| subfolder(&self.folder, name.as_bytes()),
        );
        Ok(ObjectFolder {
            folder: folder.map_err(|error| PublishError::Write(path.clone(), error))?,
            path,
        })
    }

    /// Switches to a new root once its objects are on disk. Older objects stay for running mounts.
    pub(super) fn commit(self, head: &Head) -> Result<(), PublishError> {
        let synced = rustix::fs::syncfs(&self.folder).map_err(io::Error::from);
        synced
            .and_then(|()| {
                replace_in(&self.folder, Head::FILE_NAME.as_bytes(), &head.encode(), 0o666, true)
            })
            .map_err(|error| PublishError::Write(self.path.join(Head::FILE_NAME), error))
    }
}

pub(super) struct ObjectFolder {
    path: PathBuf,
    folder: File,
}

impl ObjectFolder {
    /// A new object is written under its own name: no root that a client can know points to it yet.
    pub(super) fn put(&self, digest: &Digest, packet: &[u8]) -> Result<(), PublishError> {
        let (name, flags) =
            (digest.to_hex(), SAFE | OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL);
        let written =
            match rustix::fs::openat(&self.folder, &name, flags, Mode::from_raw_mode(0o666)) {
                Ok(file) => File::from(file).write_all(packet),
                Err(Errno::EXIST) => mend(&self.folder, name.as_bytes(), packet),
                Err(error) => Err(error.into()),
            };
        written.map_err(|error| PublishError::Write(self.path.join(name), error))
    }
}

/// Writes a file unless it has these bytes already.
fn mend(folder: &File, name: &[u8], bytes: &[u8]) -> io::Result<()> {
    let mut present = Vec::with_capacity(bytes.len() + 1);
    if let Ok(file) = rustix::fs::openat(folder, name, SAFE, Mode::empty()) {
        // Whatever cannot be read is replaced.
        let _ = File::from(file).take(bytes.len() as u64 + 1).read_to_end(&mut present);
    }
    if present == bytes { Ok(()) } else { replace_in(folder, name, bytes, 0o666, false) }
}

fn open_in(folder: &File, name: &[u8]) -> io::Result<File> {
    Ok(rustix::fs::openat(folder, name, SAFE, Mode::empty())?.into())
}

fn subfolder(above: &File, name: &[u8]) -> io::Result<File> {
    let open = || rustix::fs::openat(above, name, SAFE | OFlags::DIRECTORY, Mode::empty());
    let make = |_| match rustix::fs::mkdirat(above, name, Mode::from_raw_mode(0o777)) {
        Ok(()) | Err(Errno::EXIST) => open(),
        Err(error) => Err(error),
    };
    open().or_else(make).map(File::from).map_err(explain)
}

fn explain(error: Errno) -> io::Error {
    match error {
        Errno::LOOP | Errno::NOTDIR => {
            io::Error::other("a link or file stands where a folder of the index belongs")
        }
        other => other.into(),
    }
}
