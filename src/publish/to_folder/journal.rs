//! The list of what `publish --to` has put into a folder, by which `prune` removes that and nothing else.

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::path::Path;

use rustix::fs::AtFlags;

use crate::format::TreePath;
use crate::format::state::{Journal, Written};
use crate::publish::prune::{Needed, Pruned};
use crate::publish::store::Store;
use crate::publish::walk::mtime;
use crate::publish::{PublishError, folder};

const FILE_NAME: &str = "written";

impl Store {
    pub(super) fn add_to_journal(&self, due: &[Written]) -> Result<(), PublishError> {
        let Journal(mut entries) = self.journal();
        let known: HashSet<&Written> = entries.iter().collect();
        let new = Vec::from_iter(due.iter().filter(|entry| !known.contains(entry)).cloned());
        entries.extend(new);
        self.put_synced(FILE_NAME, &Journal(entries).encode())
    }

    /// What a damaged one has listed is never removed.
    fn journal(&self) -> Journal {
        let bytes = self.get(&TreePath::fixed(FILE_NAME), Journal::MAX_LEN);
        bytes.and_then(|bytes| Journal::parse(&bytes)).unwrap_or_default()
    }
}

/// Removes what was written beside the index into `top`, and is not needed.
pub(in crate::publish) fn prune_files(
    store: &Store,
    top: &Path,
    needed: &Needed,
    pruned: &mut Pruned,
) -> Result<(), PublishError> {
    let Journal(mut entries) = store.journal();
    if entries.is_empty() {
        return Ok(());
    }
    let folder = File::open(top).map_err(|error| PublishError::Read(top.to_owned(), error))?;
    let plain_paths = needed.plain_paths(store)?;
    // A directory comes after all that it holds.
    entries.sort_by(|a, b| b.path.as_bytes().cmp(a.path.as_bytes()));
    let mut left = Vec::new();
    for entry in entries {
        let unwritable = |error| PublishError::Write(top.join(entry.path.as_path()), error);
        if !is_as_written(&folder, &entry).map_err(unwritable)? {
            continue;
        }
        if plain_paths.contains(&entry.path) || !remove(&folder, &entry).map_err(unwritable)? {
            left.push(entry);
        } else if let Some(stamp) = entry.stamp {
            pruned.files += 1;
            pruned.bytes += stamp.len;
        }
    }
    store.put_synced(FILE_NAME, &Journal(left).encode())
}

fn is_as_written(top: &File, entry: &Written) -> io::Result<bool> {
    let Some(present) = folder::open_path(top, &entry.path)? else { return Ok(false) };
    let state = present.metadata()?;
    Ok(match entry.stamp {
        Some(stamp) => !state.is_dir() && state.len() == stamp.len && mtime(&state) == stamp.mtime,
        None => state.is_dir(),
    })
}

/// False for a directory that is not empty.
fn remove(top: &File, entry: &Written) -> io::Result<bool> {
    let parent = folder::open_path(top, &entry.path.parent().unwrap_or_default())?;
    let (Some(parent), Some(name)) = (parent, entry.path.components().last()) else {
        return Ok(false);
    };
    match entry.stamp {
        Some(_) => folder::remove(&parent, name).map(|()| true),
        None => Ok(rustix::fs::unlinkat(&parent, name, AtFlags::REMOVEDIR).is_ok()),
    }
}
