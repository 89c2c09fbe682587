//! Reads and makes the small files that options name.

use std::fs::{DirBuilder, File};
use std::io::{self, Read};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use super::{Failure, output};
use crate::format::record::{self, Use};

pub(super) fn create_private_parent(path: &Path) -> io::Result<&Path> {
    let dir = path.parent().unwrap_or(path);
    DirBuilder::new().recursive(true).mode(0o700).create(dir).map(|()| dir)
}

/// Reads a small file, which may also be a pipe.
pub(super) fn read_limited(path: &Path, limit: u64) -> Result<Vec<u8>, Failure> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes));
    if read.map_err(Failure::at("read", path))? as u64 > limit {
        return Err(Failure::at("use", path)(format!(
            "it is larger than the limit of {}",
            output::size(limit)
        )));
    }
    Ok(bytes)
}

pub(super) fn read_record(path: &Path) -> Result<Vec<Use>, Failure> {
    record::parse(&read_limited(path, record::MAX_LEN)?).map_err(Failure::at("use", path))
}
