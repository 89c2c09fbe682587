//! Publishes a directory: settles the revision, walks the tree, and switches to the new index.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::access::{self, Readers};
use super::bundles::{BundleChoice, BundleReport, Bundler, Bundling, NewRevision};
use super::flic::ManifestReader;
use super::guarded_names::GuardedNames;
use super::memo::{Memo, Rehash};
use super::old_copies::{CurrentFiles, OldCopies};
use super::other_indexes::{self, InnerIndexes};
use super::scan::Area;
use super::state::{SigningChoice, TreeState};
use super::store::{IndexFolder, Store};
use super::walk::{Directory, Summary, Walk, index_mode};
use super::{FlicOptions, Hasher, PublishError, SecretFiles, is_same_file};
use crate::format::index::{self, Head, Pointer, RootObject, Totals};
use crate::format::{Root, TreePath};

/// The walk recurses, and a thread that waits takes on other directories on top of its own.
const STACK_LEN: usize = 64 << 20;

/// One run of `publish` on a directory.
pub(crate) struct TreeJob<'a> {
    pub(crate) dir: &'a Path,
    pub(crate) index_folder: IndexFolder<'a>,
    pub(crate) hasher: Hasher<'a>,
    pub(crate) storage: Storage<'a>,
    pub(crate) secret_files: &'a SecretFiles,
    pub(crate) signing: SigningChoice,
    pub(crate) rehash: Rehash,
    /// The access record to publish for prefetching, or nothing.
    pub(crate) record: &'a [u8],
    pub(crate) bundle: BundleChoice,
    /// Called when the files have been hashed, if they are bundled next. Progress then starts anew.
    pub(crate) on_bundling: &'a (dyn Fn() + Sync),
}

/// Where clients get the bytes of the files.
#[derive(Clone, Copy)]
pub(crate) enum Storage<'a> {
    /// From the files themselves.
    InPlace,
    /// From a copy of each file in the index folder.
    Snapshot,
    /// From FLIC objects in the index folder.
    Flic(&'a FlicOptions),
}

pub(crate) struct PublishedTree {
    pub(crate) head: Head,
    pub(crate) totals: Totals,
    pub(crate) bundles: BundleReport,
}

impl TreeJob<'_> {
    pub(crate) fn run(&self) -> Result<PublishedTree, PublishError> {
        let unreadable = |error| PublishError::Read(self.dir.to_owned(), error);
        let top = File::open(self.dir).map_err(unreadable)?;
        let top_metadata = top.metadata().map_err(unreadable)?;
        let top_readers = Readers::of(&top).map_err(unreadable)?;
        let store = self.open_store(&top_metadata)?;
        let state = TreeState::load(&store, self.index_folder, &self.signing, self.default_name())?;
        let index_folder = store.metadata()?;
        if index_folder.dev() != top_metadata.dev() {
            // A write to a mapped page changes the file's times only if the page was clean. On the
            // index's own filesystem the commit cleans them. This is a precaution, so it may fail.
            let _ = rustix::fs::syncfs(&top);
        }
        let guard = Readers::of_published_folder(self.dir, &store.path).map_err(unreadable)?;

        let mut bundling = store.settle_bundling(self.bundle)?;
        let makes_copies = bundling == Bundling::On || !matches!(self.storage, Storage::InPlace);
        let guarded_names = GuardedNames::default();
        let memo = Memo::load(&store, self.hasher.secret, self.rehash);
        let current = CurrentFiles::default();
        let flic_folder = match self.storage {
            Storage::Flic(_) => Some(store.flic_folder(Some(index::FLIC_FOLDER))?),
            _ => None,
        };
        let inner_indexes = InnerIndexes::default();
        // The walk passes over this folder even if the index goes elsewhere.
        if let Ok(Some(default)) = super::folder::subfolder(&top, index::FOLDER.as_bytes())
            && default.metadata().is_ok_and(|default| !is_same_file(&default, &index_folder))
        {
            inner_indexes.check(&default, &self.dir.join(index::FOLDER));
        }
        let walk = Walk {
            job: self,
            store: &store,
            index_folder,
            flic_folder,
            has_old_copies: store.has_area(Area::Snapshots) || store.has_area(Area::Flic),
            memo: &memo,
            current: &current,
            inner_indexes: &inner_indexes,
            guarded_names: &guarded_names,
            makes_copies,
        };
        let directory = Directory {
            file: &top,
            path: TreePath::default(),
            readers: guard.clone().unwrap_or(Readers::Everyone),
        };
        let previous = state.history.roots.last().and_then(|root| store.root_object(*root));
        let pool = rayon::ThreadPoolBuilder::new().stack_size(STACK_LEN).build();
        let pool = pool.map_err(|error| unreadable(io::Error::other(error)))?;
        let summary =
            pool.install(|| walk.directory(&directory, previous.map(|root| root.listing)))?;

        let manifests = &self.manifest_reader(&store)?;
        let unclaimed = store.grant_copies(Area::Snapshots, &current.audiences)?
            + store.grant_copies(Area::Flic, &current.audiences)?;
        if unclaimed > 0 {
            OldCopies {
                store: &store,
                current: &current,
                manifests,
                top: &top,
                top_readers: guard.as_ref(),
            }
            .limit(&state.history)?;
        }

        let object = self.root_object(&store, &top_metadata, &summary)?;
        let root_bytes = object.encode();
        let root = Pointer::to(&root_bytes).digest();
        // An estimate reads files, which a run without changes must not.
        let is_repeat = state.history.roots.last() == Some(&Root::Tree(root));
        let is_flic = matches!(self.storage, Storage::Flic(_));
        if bundling == Bundling::Suggested && (is_repeat || is_flic) {
            bundling = Bundling::Off;
        }
        if bundling == Bundling::On {
            (self.on_bundling)();
        }
        let bundler = Bundler {
            store: &store,
            memo: &memo,
            top: &top,
            top_readers: directory.readers,
            manifests,
            flic_audiences: &current.audiences,
            on_progress: self.hasher.on_progress,
            written: Default::default(),
        };
        let revision = NewRevision { root, object: &object, record: self.record };
        let bundles = pool.install(|| bundler.write_revision(&revision, bundling))?;
        bundler.sweep(&state.history, bundling)?;
        memo.save(&store)?;
        store.tidy()?;
        other_indexes::report_single_files(&store)?;

        store.put(&root_bytes)?;
        let head = state.commit(&store, Root::Tree(root), &self.signing)?;
        inner_indexes.report();
        guarded_names.report();
        if let Some(guard) = &guard
            && makes_copies
        {
            access::report_closed_source(self.dir, guard);
        }
        store.access.report(&store.path);
        access::report_closed_folder(&store.folder, &store.path, &top_readers);
        Ok(PublishedTree { head, totals: summary.totals, bundles })
    }

    fn open_store(&self, top: &Metadata) -> Result<Store, PublishError> {
        let store = Store::open(self.index_folder)?;
        if is_same_file(&store.metadata()?, top) {
            let cause = io::Error::other("the index needs a folder of its own");
            return Err(PublishError::Write(store.path, cause));
        }
        self.secret_files.refuse_folder(&store.path)?;
        // The walk passes over this folder even if the index goes elsewhere.
        self.secret_files.refuse_folder(&self.dir.join(index::FOLDER))?;
        Ok(store)
    }

    /// The name of a tree that is signed for the first time.
    fn default_name(&self) -> String {
        let dir = self.dir.canonicalize().unwrap_or_default();
        let name = dir.file_name().unwrap_or_default().to_string_lossy();
        index::check_tree_name(&name).unwrap_or_else(|_| "tree".into())
    }

    fn manifest_reader(&self, store: &Store) -> Result<ManifestReader, PublishError> {
        let options = match self.storage {
            Storage::Flic(options) => Some(options),
            _ => None,
        };
        let folder = super::folder::subfolder(&store.folder, index::FLIC_FOLDER.as_bytes());
        Ok(ManifestReader::new(folder.map_err(store.write_error(index::FLIC_FOLDER))?, options))
    }

    /// Stores the record, but not the root object itself.
    fn root_object(
        &self,
        store: &Store,
        top: &Metadata,
        summary: &Summary,
    ) -> Result<RootObject, PublishError> {
        // Adding the index changes the top directory's own time, so that cannot go into the root.
        let mut object =
            RootObject::new(index_mode(top), summary.newest, summary.listing, summary.totals);
        for part in self.record.chunks(index::MAX_OBJECT_LEN as usize) {
            object.record.get_or_insert_default().push(store.put(part)?);
        }
        if matches!(self.storage, Storage::Snapshot) {
            object.snapshot = Some(true);
        }
        Ok(object)
    }
}

/// A quick look at the files that publishing would hash, with their sizes. It passes over errors.
pub(crate) fn files_under(dir: &Path) -> impl Iterator<Item = (PathBuf, u64)> {
    let mut open = Vec::from_iter(fs::read_dir(dir));
    std::iter::from_fn(move || {
        loop {
            let Some(Ok(entry)) = open.last_mut()?.next() else {
                open.pop();
                continue;
            };
            match entry.metadata() {
                Ok(found) if found.is_file() => return Some((entry.path(), found.len())),
                Ok(found) if found.is_dir() && entry.file_name() != index::FOLDER => {
                    open.extend(fs::read_dir(entry.path()));
                }
                _ => {}
            }
        }
    })
}
