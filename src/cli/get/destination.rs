//! Writes below DEST and nowhere else: each step is relative to an open folder and follows no link.

use std::fs::{DirBuilder, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use rustix::fs::{AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use crate::cli::Failure;
use crate::content::Entry;
use crate::format::index::Timestamp;
use crate::format::{Escaped, MIB, Name};

pub(super) const SAFE: OFlags = OFlags::NOFOLLOW.union(OFlags::NONBLOCK).union(OFlags::CLOEXEC);

/// An open directory of the copy.
pub(super) struct Folder {
    pub(super) dir: File,
    pub(super) path: PathBuf,
    /// The filesystem that it is on.
    pub(super) device: u64,
    /// Set when the last user of the folder is done with it.
    stamp_on_drop: Option<Stamp>,
    /// Whether it is a top folder that this run made.
    pub(super) is_new: bool,
}

/// An open file of the copy, whole or not.
pub(super) struct LocalFile {
    pub(super) file: File,
    /// Where it will be once it is complete.
    pub(super) path: PathBuf,
}

/// The mode and time that an entry was published with.
#[derive(Clone, Copy)]
pub(super) struct Stamp {
    mode: u16,
    mtime: Timestamp,
}

/// The mode of a new file under the umask, for one that was published without a mode.
pub(super) fn default_mode() -> u16 {
    let umask = rustix::process::umask(Mode::from_raw_mode(0o077));
    rustix::process::umask(umask);
    0o666 & !umask.as_raw_mode() as u16
}

impl Folder {
    /// The folder that the user named. A new one is no more open than `entry`, and stays writable so
    /// that a copy that fails can be resumed.
    pub(super) fn top(path: &Path, entry: Option<&Entry>) -> Result<Self, Failure> {
        let path = if path.as_os_str().is_empty() { Path::new(".") } else { path };
        let is_new = !path.exists();
        let mode = entry.map_or(0o777, |entry| u32::from(entry.mode) | 0o700);
        let open = || -> io::Result<Self> {
            DirBuilder::new().recursive(true).mode(mode).create(path)?;
            let dir = File::open(path)?;
            let device = dir.metadata()?.dev();
            Ok(Self { dir, path: path.to_owned(), device, stamp_on_drop: None, is_new })
        };
        open().map_err(Failure::at("make the directory", path))
    }

    /// A top folder that was there before keeps its own mode and time.
    pub(super) fn stamp_if_new(&self, entry: &Entry) -> Result<(), Failure> {
        if !self.is_new {
            return Ok(());
        }
        Stamp::of(entry)
            .apply(&self.dir)
            .map_err(Failure::at("set the mode and time of", &self.path))
    }

    pub(super) fn subfolder(&self, entry: &Entry) -> Result<Self, Failure> {
        let name = entry.name.as_os_str();
        let path = self.path_of(entry);
        let open = || -> io::Result<Self> {
            match rustix::fs::mkdirat(&self.dir, name, Mode::RWXU) {
                Ok(()) | Err(Errno::EXIST) => {}
                Err(error) => return Err(error.into()),
            }
            let flags = SAFE | OFlags::DIRECTORY;
            let dir = match rustix::fs::openat(&self.dir, name, flags, Mode::empty()) {
                Err(Errno::LOOP | Errno::NOTDIR) => {
                    return Err(io::Error::other("a file or link is in its place"));
                }
                opened => File::from(opened?),
            };
            // An earlier run may have left it read-only.
            dir.set_permissions(Permissions::from_mode(u32::from(entry.mode) | 0o700))?;
            let device = dir.metadata()?.dev();
            let stamp_on_drop = Some(Stamp::of(entry));
            Ok(Self { dir, path: path.clone(), device, stamp_on_drop, is_new: false })
        };
        open().map_err(Failure::at("make the directory", &path))
    }

    /// A file of the right name and size, if there is one that has no other name elsewhere.
    pub(super) fn existing(&self, entry: &Entry) -> Result<Option<LocalFile>, Failure> {
        let name = entry.name.as_os_str();
        let path = self.path_of(entry);
        let Ok(stat) = rustix::fs::statat(&self.dir, name, AtFlags::SYMLINK_NOFOLLOW) else {
            return Ok(None);
        };
        let kind = FileType::from_raw_mode(stat.st_mode);
        if !matches!(kind, FileType::RegularFile | FileType::Symlink) {
            return Err(Failure::at("write", &path)("a directory or special file is in its place"));
        }
        let Ok(file) = rustix::fs::openat(&self.dir, name, SAFE, Mode::empty()).map(File::from)
        else {
            return Ok(None);
        };
        let Ok(metadata) = file.metadata() else { return Ok(None) };
        if !metadata.is_file() || metadata.len() != entry.len() || metadata.nlink() != 1 {
            return Ok(None);
        }
        Ok(Some(LocalFile { file, path }))
    }

    /// Whether anything has this name.
    pub(super) fn has(&self, name: &Name) -> bool {
        rustix::fs::statat(&self.dir, name.as_os_str(), AtFlags::SYMLINK_NOFOLLOW).is_ok()
    }

    pub(super) fn path_of(&self, entry: &Entry) -> PathBuf {
        self.path.join(entry.name.as_os_str())
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        if let Some(stamp) = self.stamp_on_drop
            && let Err(error) = stamp.apply(&self.dir)
        {
            let path = Escaped::path(&self.path);
            tracing::warn!("cannot set the mode and time of {path}: {error}");
        }
    }
}

impl LocalFile {
    /// Up to `most` bytes; fewer only at the end.
    pub(super) fn read(&self, offset: u64, most: u64) -> Result<Bytes, Failure> {
        let read = || -> io::Result<Bytes> {
            let left = self.file.metadata()?.len().saturating_sub(offset);
            let mut bytes = vec![0; most.min(left) as usize];
            self.file.read_exact_at(&mut bytes, offset)?;
            Ok(bytes.into())
        };
        read().map_err(Failure::at("read", &self.path))
    }

    /// Whether `other` begins with all the bytes of this file.
    pub(super) fn is_start_of(&self, other: &Self) -> Result<bool, Failure> {
        let mut offset = 0;
        loop {
            let bytes = self.read(offset, MIB)?;
            if bytes.is_empty() {
                return Ok(true);
            }
            if bytes != other.read(offset, bytes.len() as u64)? {
                return Ok(false);
            }
            offset += bytes.len() as u64;
        }
    }

    /// Appends. Zeros are left as a hole, so that a sparse image stays sparse.
    pub(super) fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), Failure> {
        if bytes.chunks(64).all(|chunk| chunk == &[0; 64][..chunk.len()]) {
            return Ok(());
        }
        self.file.write_all_at(bytes, offset).map_err(Failure::at("write", &self.path))
    }

    pub(super) fn set_len(&self, len: u64) -> Result<(), Failure> {
        self.file.set_len(len).map_err(Failure::at("write", &self.path))
    }

    pub(super) fn stamp(&self, stamp: Stamp) -> Result<(), Failure> {
        stamp.apply(&self.file).map_err(Failure::at("set the mode and time of", &self.path))
    }

    pub(super) fn sync(&self) -> Result<(), Failure> {
        self.file.sync_all().map_err(Failure::at("write", &self.path))
    }
}

impl Stamp {
    pub(super) fn of(entry: &Entry) -> Self {
        Self { mode: entry.mode, mtime: entry.mtime }
    }

    fn apply(self, file: &File) -> io::Result<()> {
        rustix::fs::futimens(file, &self.mtime.to_file_times())?;
        file.set_permissions(Permissions::from_mode(self.mode.into()))
    }
}
