//! Writes below DEST and nowhere else: each step is relative to an open folder and follows no link.

use std::fs::{DirBuilder, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use rustix::fs::{AtFlags, Mode, OFlags, Timespec, Timestamps};
use rustix::io::Errno;

use crate::cli::Failure;
use crate::content::Entry;
use crate::format::Escaped;
use crate::format::index::Timestamp;
use crate::verify::Algorithm;

const SAFE: OFlags = OFlags::NOFOLLOW.union(OFlags::NONBLOCK).union(OFlags::CLOEXEC);

pub(super) struct Folder {
    dir: File,
    path: PathBuf,
    /// Its mode and time, which are set when the last user of the folder is done with it.
    stamp: Option<(u16, Timestamp)>,
    /// Whether it is a top folder that this run made.
    is_new: bool,
}

pub(super) struct LocalFile {
    file: File,
    /// Where it will be once it is complete.
    path: PathBuf,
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
        let (is_new, mode) =
            (!path.exists(), entry.map_or(0o777, |entry| u32::from(entry.mode) | 0o700));
        let dir = DirBuilder::new()
            .recursive(true)
            .mode(mode)
            .create(path)
            .and_then(|()| File::open(path));
        Ok(Self {
            dir: dir.map_err(Failure::at("make the directory", path))?,
            path: path.to_owned(),
            stamp: None,
            is_new,
        })
    }

    /// A top folder that was there before keeps its own mode and time.
    pub(super) fn stamp_if_new(&self, entry: &Entry) -> Result<(), Failure> {
        let stamped = if self.is_new { stamp(&self.dir, entry.mode, entry.mtime) } else { Ok(()) };
        stamped.map_err(Failure::at("set the mode and time of", &self.path))
    }

    pub(super) fn subfolder(&self, entry: &Entry) -> Result<Self, Failure> {
        let (name, path) = (entry.name.as_os_str(), self.path_of(entry));
        let open = || -> io::Result<File> {
            match rustix::fs::mkdirat(&self.dir, name, Mode::RWXU) {
                Ok(()) | Err(Errno::EXIST) => {}
                Err(error) => return Err(error.into()),
            }
            let dir = File::from(
                match rustix::fs::openat(&self.dir, name, SAFE | OFlags::DIRECTORY, Mode::empty()) {
                    Err(Errno::LOOP | Errno::NOTDIR) => {
                        Err(io::Error::other("a file or link is in its place"))?
                    }
                    opened => opened?,
                },
            );
            // An earlier run may have left it read-only.
            dir.set_permissions(Permissions::from_mode(u32::from(entry.mode) | 0o700))?;
            Ok(dir)
        };
        let dir = open().map_err(Failure::at("make the directory", &path))?;
        Ok(Self { dir, path, stamp: Some((entry.mode, entry.mtime)), is_new: false })
    }

    /// A file of the right name and size, if there is one that has no other name elsewhere.
    pub(super) fn finished(&self, entry: &Entry) -> Result<Option<LocalFile>, Failure> {
        let path = self.path_of(entry);
        let Ok(metadata) = path.symlink_metadata() else { return Ok(None) };
        if !metadata.is_file() && !metadata.is_symlink() {
            return Err(Failure::at("write", &path)("a directory or special file is in its place"));
        }
        let file = rustix::fs::openat(&self.dir, entry.name.as_os_str(), SAFE, Mode::empty())
            .ok()
            .map(File::from);
        let fits = |file: &File| {
            file.metadata().is_ok_and(|m| m.is_file() && m.len() == entry.len() && m.nlink() == 1)
        };
        Ok(file.filter(fits).map(|file| LocalFile { file, path }))
    }

    /// The file that collects the bytes, with whatever an earlier run left in it.
    pub(super) fn partial(&self, entry: &Entry) -> Result<LocalFile, Failure> {
        let (path, flags) = (self.path_of(entry), SAFE | OFlags::RDWR | OFlags::CREATE);
        let file =
            rustix::fs::openat(&self.dir, partial_name(entry), flags, Mode::RUSR | Mode::WUSR);
        let file = File::from(file.map_err(Failure::at("write", &path))?);
        if let Err(std::fs::TryLockError::WouldBlock) = file.try_lock() {
            return Err(Failure::at("write", &path)("another \"vouchfs get\" is writing it"));
        }
        Ok(LocalFile { file, path })
    }

    pub(super) fn complete(&self, partial: LocalFile, entry: &Entry) -> Result<(), Failure> {
        partial.truncate(entry.len())?;
        self.name_partial(entry).map_err(Failure::at("write", &partial.path))?;
        partial.keep(entry)
    }

    pub(super) fn link(&self, entry: &Entry, target: &[u8]) -> Result<(), Failure> {
        let (name, times) = (partial_name(entry), times(entry.mtime));
        // If a leftover cannot be removed, making the link says why.
        let _ = rustix::fs::unlinkat(&self.dir, &name, AtFlags::empty());
        rustix::fs::symlinkat(target, &self.dir, &name)
            .and_then(|()| {
                rustix::fs::utimensat(&self.dir, &name, &times, AtFlags::SYMLINK_NOFOLLOW)
            })
            .and_then(|()| self.name_partial(entry))
            .map_err(Failure::at("make the link", &self.path_of(entry)))
    }

    fn name_partial(&self, entry: &Entry) -> Result<(), Errno> {
        rustix::fs::renameat(&self.dir, partial_name(entry), &self.dir, entry.name.as_os_str())
    }

    fn path_of(&self, entry: &Entry) -> PathBuf {
        self.path.join(entry.name.as_os_str())
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        if let Some(Err(error)) = self.stamp.map(|(mode, mtime)| stamp(&self.dir, mode, mtime)) {
            tracing::warn!(
                "cannot set the mode and time of {}: {error}",
                Escaped::path(&self.path)
            );
        }
    }
}

impl LocalFile {
    /// Up to `most` bytes; fewer only at the end.
    pub(super) fn read(&self, offset: u64, most: u64) -> Result<Bytes, Failure> {
        let read = || -> io::Result<Bytes> {
            let mut bytes =
                vec![0; most.min(self.file.metadata()?.len().saturating_sub(offset)) as usize];
            self.file.read_exact_at(&mut bytes, offset).map(|()| bytes.into())
        };
        read().map_err(Failure::at("read", &self.path))
    }

    /// Appends. Zeros are left as a hole, so that a sparse image stays sparse.
    pub(super) fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), Failure> {
        if bytes.chunks(64).all(|chunk| chunk == &[0; 64][..chunk.len()]) {
            return Ok(());
        }
        self.file.write_all_at(bytes, offset).map_err(Failure::at("write", &self.path))
    }

    pub(super) fn truncate(&self, len: u64) -> Result<(), Failure> {
        self.file.set_len(len).map_err(Failure::at("write", &self.path))
    }

    pub(super) fn keep(self, entry: &Entry) -> Result<(), Failure> {
        stamp(&self.file, entry.mode, entry.mtime)
            .map_err(Failure::at("set the mode and time of", &self.path))
    }
}

/// The same on every run, and short enough beside a name of any length.
fn partial_name(entry: &Entry) -> String {
    format!(
        ".vouchfs-{}.part",
        hex::encode(Algorithm::Sha256.hash(entry.name.as_bytes()).prefix::<12>())
    )
}

fn stamp(file: &File, mode: u16, mtime: Timestamp) -> io::Result<()> {
    rustix::fs::futimens(file, &times(mtime))?;
    file.set_permissions(Permissions::from_mode(mode.into()))
}

fn times(mtime: Timestamp) -> Timestamps {
    let time = Timespec { tv_sec: mtime.seconds, tv_nsec: mtime.nanos.into() };
    Timestamps { last_access: time, last_modification: time }
}
