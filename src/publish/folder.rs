//! Opens, creates and lists files relative to an open folder, and never through a link.

use std::fs::File;
use std::io::{self, Read};

use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags, Stat};
use rustix::io::Errno;

use crate::format::{Name, TreePath};

/// Follows no link, and does not wait for the other end of a pipe.
pub(super) const SAFE: OFlags = OFlags::NOFOLLOW.union(OFlags::NONBLOCK).union(OFlags::CLOEXEC);

pub(super) fn open(folder: &File, name: &[u8]) -> io::Result<File> {
    Ok(rustix::fs::openat(folder, name, SAFE, Mode::empty())?.into())
}

/// Opens a file or directory for reading, and anything else only to look at it.
pub(super) fn open_entry(folder: &File, name: &[u8]) -> io::Result<File> {
    // Merely opening a device or a pipe can have effects, so the type is looked at first.
    let flags = match FileType::from_raw_mode(stat(folder, name)?.st_mode) {
        FileType::RegularFile | FileType::Directory => SAFE,
        _ => OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC,
    };
    Ok(rustix::fs::openat(folder, name, flags, Mode::empty())?.into())
}

/// Like [`open_entry`], for a path. `None` if nothing is there, or if the way to it has a link.
pub(super) fn open_path(top: &File, path: &TreePath) -> io::Result<Option<File>> {
    let mut names = Vec::from_iter(path.components());
    let last = names.pop();
    let mut folder = top.try_clone()?;
    for name in names {
        let Some(below) = subfolder(&folder, name)? else { return Ok(None) };
        folder = below;
    }
    match last.map(|name| open_entry(&folder, name)) {
        None => Ok(Some(folder)),
        Some(Err(error)) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Some(result) => result.map(Some),
    }
}

/// Fails if the name is taken. The umask applies to `mode`.
pub(super) fn create(folder: &File, name: &[u8], mode: u32) -> io::Result<File> {
    let flags = SAFE | OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
    Ok(rustix::fs::openat(folder, name, flags, Mode::from_raw_mode(mode))?.into())
}

pub(super) fn stat(folder: &File, name: &[u8]) -> io::Result<Stat> {
    Ok(rustix::fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW)?)
}

pub(super) fn remove(folder: &File, name: &[u8]) -> io::Result<()> {
    Ok(rustix::fs::unlinkat(folder, name, AtFlags::empty())?)
}

/// `None` if there is no folder of that name.
pub(super) fn subfolder(above: &File, name: &[u8]) -> io::Result<Option<File>> {
    match rustix::fs::openat(above, name, SAFE | OFlags::DIRECTORY, Mode::empty()) {
        Ok(folder) => Ok(Some(folder.into())),
        Err(Errno::NOENT | Errno::LOOP | Errno::NOTDIR) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

/// Opens a folder, and makes it first if it is missing.
pub(super) fn make_subfolder(above: &File, name: &[u8]) -> io::Result<File> {
    if let Some(folder) = subfolder(above, name)? {
        return Ok(folder);
    }
    match rustix::fs::mkdirat(above, name, Mode::from_raw_mode(0o777)) {
        Ok(()) | Err(Errno::EXIST) => subfolder(above, name)?.ok_or_else(not_a_folder),
        Err(error) => Err(error.into()),
    }
}

pub(super) fn not_a_folder() -> io::Error {
    io::Error::other("a link or file stands where a folder of the index belongs")
}

/// The names in a folder, in no order, and without holding them all.
pub(super) fn names(folder: &File) -> io::Result<impl Iterator<Item = io::Result<Name>> + use<>> {
    Ok(Dir::read_from(folder)?.filter_map(|entry| match entry {
        Ok(entry) => match entry.file_name().to_bytes() {
            b"." | b".." => None,
            name => Some(Name::new(name).map_err(io::Error::other)),
        },
        Err(error) => Some(Err(error.into())),
    }))
}

/// Reads at most `limit` bytes from the start of a file that was just opened.
pub(super) fn read_start(file: &File, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(file.metadata()?.len().min(limit) as usize);
    file.take(limit).read_to_end(&mut bytes)?;
    Ok(bytes)
}
