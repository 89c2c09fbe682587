//! Writes the descriptor or hash tree of a single file to the path that the user named.

use std::fs::File;
use std::io;
use std::path::Path;

use super::access::{self, Access, OPEN_MODE, Readers};
use super::replace::{Staged, write_or_replace};
use super::{PublishError, folder};
use crate::format::hash_tree;
use crate::format::pccrc::{self, Descriptor};

/// Whether `output` is a file that holds something other than an earlier description.
pub(crate) fn holds_other_data(output: &Path) -> bool {
    if !output.metadata().is_ok_and(|present| present.is_file() && present.len() > 0) {
        return false;
    }
    let read = |limit| {
        File::open(output).and_then(|file| folder::read_start(&file, limit)).unwrap_or_default()
    };
    hash_tree::parse_header(&read(hash_tree::HEADER_LEN)).is_none()
        && Descriptor::parse(&read(pccrc::MAX_LEN + 1)).is_err()
}

/// Writes the description of `file`. Its hashes confirm a guess at the file's bytes, and its segment
/// secrets get them from peers, so it is as closed as a copy would be.
pub(crate) fn write_description(
    file: &File,
    path: &Path,
    output: &Path,
    bytes: &[u8],
) -> Result<(), PublishError> {
    let replace = |folder_path: &Path, name: &[u8]| -> io::Result<()> {
        let folder = &File::open(folder_path)?;
        let access = Access::probe(folder)?;
        let above = Readers::above_file(path, folder_path)?;
        let audience = access.audience(file, &above)?;
        let staged = match access.creation_mode(audience) {
            Some(mode) => {
                let staged = Staged::with_bytes(folder, mode, bytes)?;
                access.grant(&staged.file, audience)?;
                staged
            }
            // It holds no bytes of the file, so it need not be omitted.
            None => Staged::with_bytes(folder, OPEN_MODE, bytes)?,
        };
        staged.sync_and_rename(name)?;
        access.report_file(path, audience);
        access::report_closed_parent(path, &above);
        access.report(output);
        Ok(())
    };
    write_or_replace(output, bytes, replace)
        .map_err(|error| PublishError::Write(output.to_owned(), error))
}
