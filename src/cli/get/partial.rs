//! The temporary file that collects an entry's bytes until it gets the entry's name.
//!
//! Its name follows from the entry's, so that a later run finds it and resumes. That name may be
//! taken, by another entry of the tree or by something in DEST, so each entry has a row of them.

use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use rustix::fs::{AtFlags, FileType, Mode, OFlags, Stat};
use rustix::io::Errno;

use super::destination::{Folder, LocalFile, SAFE, Stamp};
use crate::cli::Failure;
use crate::content::Entry;
use crate::format::Name;
use crate::verify::Algorithm;

const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);
const CREATE_NEW: OFlags = SAFE.union(OFlags::RDWR).union(OFlags::CREATE).union(OFlags::EXCL);
const IN_USE: &str = "another \"vouchfs get\" is writing it";

/// A temporary file, locked against other runs.
pub(super) struct Partial {
    pub(super) local: LocalFile,
    pub(super) folder: Arc<Folder>,
    temporary: Name,
    name: Name,
    stamp: Stamp,
}

/// The outcome of trying one temporary name.
pub(super) enum Claim<T> {
    Won(T),
    /// Something else has the name, so the next is to be tried.
    Taken,
}

/// The temporary name for `name` at each attempt from 0 on. It is short beside a name of any length.
pub(super) fn temporary_name(name: &Name, attempt: u64) -> Name {
    let hash = hex::encode(Algorithm::Sha256.hash(name.as_bytes()).prefix::<12>());
    let text = match attempt {
        0 => format!(".vouchfs-{hash}.part"),
        _ => format!(".vouchfs-{hash}-{attempt}.part"),
    };
    Name::new(text.as_bytes()).expect("our own names are valid")
}

impl Partial {
    /// Makes the file, or takes over what an earlier run left.
    pub(super) fn open(
        folder: &Arc<Folder>,
        entry: &Entry,
        temporary: Name,
    ) -> Result<Claim<Self>, Failure> {
        let path = folder.path_of(entry);
        let opened = open_locked(&folder.dir, &temporary).map_err(Failure::at("write", &path))?;
        let Some(file) = opened else { return Ok(Claim::Taken) };
        Ok(Claim::Won(Self::new(file, folder, entry, temporary)))
    }

    /// What an earlier run left under this name, if it can be opened and no run is writing it.
    pub(super) fn leftover(folder: &Arc<Folder>, entry: &Entry, temporary: Name) -> Option<Self> {
        let Ok(Some(file)) = open_leftover(&folder.dir, &temporary) else { return None };
        lock(&file, &folder.dir, &temporary).ok()?;
        Some(Self::new(file, folder, entry, temporary))
    }

    fn new(file: File, folder: &Arc<Folder>, entry: &Entry, temporary: Name) -> Self {
        Self {
            local: LocalFile { file, path: folder.path_of(entry) },
            folder: folder.clone(),
            temporary,
            name: entry.name.clone(),
            stamp: Stamp::of(entry),
        }
    }

    pub(super) fn remove(self) -> Result<(), Failure> {
        rustix::fs::unlinkat(&self.folder.dir, self.temporary.as_os_str(), AtFlags::empty())
            .map_err(Failure::at("remove the temporary file of", &self.local.path))
    }

    /// Gives the file its name, mode and time. Its bytes must be verified and on disk.
    pub(super) fn rename(self) -> Result<LocalFile, Failure> {
        self.rename_if_ours().map_err(Failure::at("write", &self.local.path))?;
        // Until now it had the mode by which a later run knows it.
        self.local.stamp(self.stamp)?;
        Ok(self.local)
    }

    /// A rename goes by name, and the copy of another tree may have put a file of its own there.
    fn rename_if_ours(&self) -> io::Result<()> {
        let dir = &self.folder.dir;
        if !has_name(&self.local.file, dir, &self.temporary)? {
            return Err(io::Error::other("its temporary file was replaced; run the command again"));
        }
        Ok(rustix::fs::renameat(dir, self.temporary.as_os_str(), dir, self.name.as_os_str())?)
    }
}

/// Makes a link in one step, by way of `temporary`.
pub(super) fn make_link(
    folder: &Folder,
    entry: &Entry,
    target: &[u8],
    temporary: &Name,
) -> Result<Claim<()>, Failure> {
    let dir = &folder.dir;
    let is_the_link = |name: &Name| {
        let found = rustix::fs::readlinkat(dir, name.as_os_str(), Vec::new());
        found.is_ok_and(|found| found.as_bytes() == target)
    };
    let path = folder.path_of(entry);
    let failed = Failure::at::<Errno>("make the link", &path);
    match rustix::fs::symlinkat(target, dir, temporary.as_os_str()) {
        Ok(()) => {}
        // An earlier run was interrupted here.
        Err(Errno::EXIST) if is_the_link(temporary) => {}
        Err(Errno::EXIST) => return Ok(Claim::Taken),
        Err(error) => return Err(failed(error)),
    }
    match rustix::fs::renameat(dir, temporary.as_os_str(), dir, entry.name.as_os_str()) {
        // Another run has taken the link over, and was quicker.
        Err(Errno::NOENT) if is_the_link(&entry.name) => {}
        renamed => renamed.map_err(&failed)?,
    }
    let times = entry.mtime.to_file_times();
    rustix::fs::utimensat(dir, entry.name.as_os_str(), &times, AtFlags::SYMLINK_NOFOLLOW)
        .map_err(&failed)?;
    Ok(Claim::Won(()))
}

fn open_locked(dir: &File, name: &Name) -> io::Result<Option<File>> {
    let file = match rustix::fs::openat(dir, name.as_os_str(), CREATE_NEW, PRIVATE) {
        Ok(created) => File::from(created),
        Err(Errno::EXIST) => match open_leftover(dir, name)? {
            Some(file) => file,
            None => return Ok(None),
        },
        Err(error) => return Err(error.into()),
    };
    lock(&file, dir, name)?;
    Ok(Some(file))
}

/// Keeps other runs from the temporary file that was opened as `name`.
fn lock(file: &File, dir: &File, name: &Name) -> io::Result<()> {
    // A filesystem without locks is no reason to fail.
    let is_locked_by_another = matches!(file.try_lock(), Err(TryLockError::WouldBlock));
    // Whoever held the lock until now may have given the file its final name.
    if is_locked_by_another || !has_name(file, dir, name)? {
        return Err(io::Error::other(IN_USE));
    }
    Ok(())
}

/// Opens what has this name, if it is a temporary file of this user's. Anything else is left alone:
/// writing to it could change a file elsewhere, or let someone else change ours.
fn open_leftover(dir: &File, name: &Name) -> io::Result<Option<File>> {
    let Some(stat) = stat_if_present(dir, name)? else { return Ok(None) };
    let is_file = FileType::from_raw_mode(stat.st_mode) == FileType::RegularFile;
    if !is_file || stat.st_nlink != 1 || !is_as_created(&stat, dir)? {
        return Ok(None);
    }
    let flags = SAFE | OFlags::RDWR;
    let Ok(file) = rustix::fs::openat(dir, name.as_os_str(), flags, Mode::empty()) else {
        return Ok(None);
    };
    if rustix::fs::fstat(&file)?.st_ino != stat.st_ino {
        return Ok(None);
    }
    Ok(Some(file.into()))
}

/// Whether a file has the owner and mode that a new temporary file gets in `dir`.
fn is_as_created(stat: &Stat, dir: &File) -> io::Result<bool> {
    let is_own = stat.st_uid == rustix::process::geteuid().as_raw();
    if is_own && Mode::from_raw_mode(stat.st_mode) == PRIVATE {
        return Ok(true);
    }
    // FAT, SMB and NFS can give new files another owner or mode, so try it.
    let name = format!(".vouchfs-{:016x}.tmp", fastrand::u64(..));
    let fresh = rustix::fs::fstat(rustix::fs::openat(dir, &name, CREATE_NEW, PRIVATE)?);
    rustix::fs::unlinkat(dir, &name, AtFlags::empty())?;
    let fresh = fresh?;
    Ok(stat.st_uid == fresh.st_uid && stat.st_mode == fresh.st_mode)
}

fn has_name(file: &File, dir: &File, name: &Name) -> io::Result<bool> {
    let inode = file.metadata()?.ino();
    Ok(stat_if_present(dir, name)?.is_some_and(|named| named.st_ino == inode))
}

fn stat_if_present(dir: &File, name: &Name) -> io::Result<Option<Stat>> {
    match rustix::fs::statat(dir, name.as_os_str(), AtFlags::SYMLINK_NOFOLLOW) {
        Ok(stat) => Ok(Some(stat)),
        Err(Errno::NOENT) => Ok(None),
        Err(error) => Err(error.into()),
    }
}
