//! Reads and makes the small files that options name.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use parking_lot::Mutex;

use super::{Failure, output};
use crate::blocking;
use crate::format::record::{self, Use};
use crate::format::{KIB, MIB};

/// This much of a file must arrive before its disk counts as hung. Keys and settings are shorter.
const PROBED_LEN: u64 = 64 * KIB;
/// Files with at most this limit are keys and settings.
const MAX_KEPT_LEN: u64 = MIB;

/// What those held when they were read. A mount that restarts goes by that, since a file may be gone
/// by then, or may have been a pipe.
static KEPT: Mutex<Vec<(OsString, Vec<u8>)>> = Mutex::new(Vec::new());

pub(super) fn kept() -> Vec<(OsString, Vec<u8>)> {
    KEPT.lock().clone()
}

pub(super) fn use_kept(files: Vec<(OsString, Vec<u8>)>) {
    *KEPT.lock() = files;
}

/// Makes the folder that `path` is in, for this user alone, and returns it.
pub(super) fn create_private_parent(path: &Path) -> io::Result<&Path> {
    let dir = path.parent().unwrap_or(path);
    crate::cache::create_private_dir(dir)?;
    Ok(dir)
}

/// Reads a small file, and fails if its disk hangs. A pipe may take as long as it likes.
pub(super) fn read_limited(path: &Path, limit: u64) -> Result<Vec<u8>, Failure> {
    if let Some((_, bytes)) = KEPT.lock().iter().find(|(known, _)| known == path) {
        return Ok(bytes.clone());
    }
    let owned = path.to_owned();
    // Only the start is timed, so that a long file may come from a slow disk.
    let read_start = move || -> io::Result<()> {
        if owned.is_file() {
            io::copy(&mut File::open(&owned)?.take(PROBED_LEN), &mut io::sink())?;
        }
        Ok(())
    };
    let start = blocking::unless_hung(read_start).map_err(Failure::at("read", path))?;
    start.map_err(Failure::at("read", path))?;
    let bytes = read_limited_blocking(path, limit)?;
    if limit <= MAX_KEPT_LEN {
        KEPT.lock().push((path.into(), bytes.clone()));
    }
    Ok(bytes)
}

/// As [`read_limited`], for a thread that may hang.
pub(super) fn read_limited_blocking(path: &Path, limit: u64) -> Result<Vec<u8>, Failure> {
    let file = File::open(path).map_err(Failure::at("read", path))?;
    let mut bytes = Vec::new();
    file.take(limit + 1).read_to_end(&mut bytes).map_err(Failure::at("read", path))?;
    if bytes.len() as u64 > limit {
        let why = format!("it is larger than the limit of {}", output::size(limit));
        return Err(Failure::at("use", path)(why));
    }
    Ok(bytes)
}

pub(super) fn read_record(path: &Path) -> Result<Vec<Use>, Failure> {
    record::parse(&read_limited(path, record::MAX_LEN)?).map_err(Failure::at("use", path))
}
