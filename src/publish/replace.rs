//! Puts a file in place in one step, so that nobody sees half of it.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use rustix::fs::{AtFlags, Mode, OFlags};

pub(super) const SAFE: OFlags = OFlags::NOFOLLOW.union(OFlags::NONBLOCK).union(OFlags::CLOEXEC);

/// Puts a file that the user named in place, in one step that survives a crash.
pub(crate) fn replace_file(path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    // Renaming over `/dev/stdout` or a pipe would replace it and not write to it.
    if fs::metadata(path).is_ok_and(|present| !present.is_file()) {
        return fs::write(path, bytes);
    }
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let (folder, name) =
        path.parent().zip(path.file_name()).ok_or(io::ErrorKind::InvalidFilename)?;
    replace_in(&File::open(folder)?, name.as_encoded_bytes(), bytes, mode, true)
}

/// The umask applies to `mode`.
pub(super) fn replace_in(
    folder: &File,
    name: &[u8],
    bytes: &[u8],
    mode: u32,
    is_synced: bool,
) -> io::Result<()> {
    replace_with(folder, name, mode, is_synced, |file| file.write_all(bytes))
}

pub(super) fn replace_with(
    folder: &File,
    name: &[u8],
    mode: u32,
    is_synced: bool,
    fill: impl FnOnce(&mut File) -> io::Result<()>,
) -> io::Result<()> {
    let staged = format!(".vouchfs-{:016x}.tmp", fastrand::u64(..));
    let flags = SAFE | OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
    let mut file =
        File::from(rustix::fs::openat(folder, &staged, flags, Mode::from_raw_mode(mode))?);
    let sync = |file: &File| if is_synced { file.sync_all() } else { Ok(()) };
    let written = fill(&mut file).and_then(|()| sync(&file));
    let placed = written.and_then(|()| Ok(rustix::fs::renameat(folder, &staged, folder, name)?));
    if placed.is_err() {
        let _ = rustix::fs::unlinkat(folder, &staged, AtFlags::empty());
    }
    placed.and_then(|()| sync(folder))
}
