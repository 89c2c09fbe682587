//! Publishes a directory to another folder.
//!
//! The index folder there is like any other, with the same lock, state and permissions. What this
//! adds is the check of its head, and the copying of the files.

mod journal;
mod place;

use std::fs::{self, File};
use std::io;
use std::path::Path;

use super::lineage::Lineage;
use super::store::IndexFolder;
use super::tree::{PublishedTree, Source, Target, TreeJob};
use super::{Hasher, PublishError};
use crate::format::{Escaped, index};
pub(super) use journal::prune_files;
pub(super) use place::Placer;

/// The folder that a tree is published to.
pub(super) struct Destination<'a> {
    pub(super) path: &'a Path,
    pub(super) folder: File,
    pub(super) metadata: fs::Metadata,
}

impl TreeJob<'_> {
    pub(crate) fn run_to_folder(
        &self,
        path: &Path,
        lineage: Lineage,
    ) -> Result<PublishedTree, PublishError> {
        let source = Source::open(self.dir)?;
        let destination = Destination::open(path, self.dir)?;
        let index_path = path.join(index::FOLDER);
        let location = IndexFolder::Default(&index_path);
        let store = self.open_store(location, &source)?;
        self.secret_files.refuse_folder(path)?;
        let mut secret = self.hasher.secret;
        if let Some(head) = store.sound_head()? {
            lineage.check(&head, self.signing, &Escaped::path(path).to_string())?;
            secret =
                lineage.choose_secret(secret, &store, head.root, |part| store.object(part).ok());
        }
        let job = TreeJob { hasher: Hasher { secret, ..self.hasher }, ..*self };
        job.run_in(&store, location, &source, Target::Folder(&destination))
    }
}

impl<'a> Destination<'a> {
    /// Makes it if it is missing.
    fn open(path: &'a Path, source: &Path) -> Result<Self, PublishError> {
        let open = || -> io::Result<Self> {
            fs::create_dir_all(path)?;
            if source.canonicalize()?.starts_with(path.canonicalize()?) {
                return Err(io::Error::other(
                    "the published directory is that folder, or lies in it",
                ));
            }
            let folder = File::open(path)?;
            Ok(Self { path, metadata: folder.metadata()?, folder })
        };
        open().map_err(|error| PublishError::Write(path.to_owned(), error))
    }
}
