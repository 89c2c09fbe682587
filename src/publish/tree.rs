//! Publishes a directory: settles the revision, walks the tree, and switches to the new index.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::access::{self, Readers};
use super::bundles::{BundleChoice, BundleReport, Bundler, Bundling, NewRevision};
use super::exclude::{ExcludeChoice, Excludes};
use super::flic::ManifestReader;
use super::guarded_names::GuardedNames;
use super::history::History;
use super::memo::{Memo, Rehash};
use super::old_copies::{CurrentFiles, OldCopies};
use super::other_indexes::{self, InnerIndexes};
use super::private::PrivateFiles;
use super::scan::Area;
use super::state::{SigningChoice, TreeState};
use super::store::{IndexFolder, Store};
use super::to_folder::{Destination, Placer};
use super::walk::{Directory, Summary, Walk, index_mode};
use super::{FlicOptions, Hasher, PublishError, SecretFiles, is_same_file};
use crate::format::index::{self, Head, Pointer, RootObject, Totals};
use crate::format::{Root, TreePath};

/// The walk recurses, and a thread that waits takes on other directories on top of its own.
pub(super) const STACK_LEN: usize = 64 << 20;

/// One run of `publish` on a directory.
#[derive(Clone, Copy)]
pub(crate) struct TreeJob<'a> {
    pub(crate) dir: &'a Path,
    pub(crate) hasher: Hasher<'a>,
    pub(crate) storage: Storage<'a>,
    pub(crate) secret_files: &'a SecretFiles,
    pub(crate) signing: &'a SigningChoice,
    pub(crate) exclude: ExcludeChoice<'a>,
    pub(crate) rehash: Rehash,
    /// The access record to publish for prefetching, or nothing.
    pub(crate) record: &'a [u8],
    pub(crate) bundle: BundleChoice,
    pub(crate) on_step: &'a (dyn Fn(Step) + Sync),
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

/// What a run turns to after hashing. Progress then starts anew.
pub(crate) enum Step {
    Bundling,
    /// So many bytes go to the destination.
    Sending(u64),
}

/// Where the files are served from.
#[derive(Clone, Copy)]
pub(super) enum Target<'a> {
    InPlace,
    Folder(&'a Destination<'a>),
    /// With the list of the files that may not go there, unless all may.
    Bucket(Option<&'a PrivateFiles>),
}

/// The published directory.
pub(super) struct Source {
    pub(super) folder: File,
    metadata: Metadata,
    readers: Readers,
}

/// An index that is complete but for its head.
pub(super) struct Built {
    pub(super) root: Root,
    pub(super) totals: Totals,
    pub(super) bundles: BundleReport,
    pub(super) is_bundled: bool,
    pub(super) patterns: Vec<String>,
}

impl Target<'_> {
    pub(super) fn is_in_place(self) -> bool {
        matches!(self, Self::InPlace)
    }
}

impl Source {
    pub(super) fn open(path: &Path) -> Result<Self, PublishError> {
        let open = || -> io::Result<Self> {
            let folder = File::open(path)?;
            Ok(Self { metadata: folder.metadata()?, readers: Readers::of(&folder)?, folder })
        };
        open().map_err(|error| PublishError::Read(path.to_owned(), error))
    }
}

impl TreeJob<'_> {
    /// Writes the index of a tree that is served from where it is.
    pub(crate) fn run(&self, location: IndexFolder) -> Result<PublishedTree, PublishError> {
        let source = Source::open(self.dir)?;
        let store = self.open_store(location, &source)?;
        // The walk passes over this folder even if the index goes elsewhere.
        self.secret_files.refuse_folder(&self.dir.join(index::FOLDER))?;
        self.run_in(&store, location, &source, Target::InPlace)
    }

    pub(super) fn run_in(
        &self,
        store: &Store,
        location: IndexFolder,
        source: &Source,
        target: Target,
    ) -> Result<PublishedTree, PublishError> {
        let state = TreeState::load(store, location, self.signing, self.default_name())?;
        if store.metadata()?.dev() != source.metadata.dev() {
            // A write to a mapped page changes the file's times only if the page was clean. On the
            // index's own filesystem the commit cleans them. This is a precaution, so it may fail.
            let _ = rustix::fs::syncfs(&source.folder);
        }
        let Built { root, totals, bundles, .. } =
            self.build(store, source, &state.history, target)?;
        let head = state.commit(store, root, self.signing)?;
        store.access.report(&store.path);
        access::report_closed_folder(&store.folder, &store.path, &source.readers);
        Ok(PublishedTree { head, totals, bundles })
    }

    pub(super) fn build(
        &self,
        store: &Store,
        source: &Source,
        history: &History,
        target: Target,
    ) -> Result<Built, PublishError> {
        let unreadable = |error| PublishError::Read(self.dir.to_owned(), error);
        let top = &source.folder;
        let index_folder = store.metadata()?;
        let guard = Readers::of_published_folder(self.dir, &store.path).map_err(unreadable)?;
        let excludes = self.settle_excludes(store, target)?;
        let mut bundling = store.settle_bundling(self.bundle)?;
        let makes_copies = bundling == Bundling::On || !matches!(self.storage, Storage::InPlace);
        let guarded_names = GuardedNames::default();
        let memo = Memo::load(store, self.hasher.secret, self.rehash);
        let current = CurrentFiles::default();
        let flic_folder = match self.storage {
            Storage::Flic(_) => Some(store.flic_folder(Some(index::FLIC_FOLDER))?),
            _ => None,
        };
        let inner_indexes = InnerIndexes::default();
        // The walk passes over this folder even if the index goes elsewhere.
        if let Ok(Some(default)) = super::folder::subfolder(top, index::FOLDER.as_bytes())
            && default.metadata().is_ok_and(|default| !is_same_file(&default, &index_folder))
        {
            inner_indexes.check(&default, &self.dir.join(index::FOLDER));
        }
        let manifests = &self.manifest_reader(store)?;
        let walk = Walk {
            target,
            excludes: &excludes,
            manifests,
            job: self,
            store,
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
            file: top,
            path: TreePath::default(),
            readers: guard.clone().unwrap_or(Readers::Everyone),
        };
        let previous = history.roots.last().and_then(|root| store.root_object(*root));
        let was_snapshot = previous.as_ref().is_some_and(|root| root.snapshot == Some(true));
        if was_snapshot && matches!(self.storage, Storage::InPlace) && !target.is_in_place() {
            tracing::warn!(
                "the last revision was a snapshot; without --snapshot, this one's files are replaced in place"
            );
        }
        let pool = rayon::ThreadPoolBuilder::new().stack_size(STACK_LEN).build();
        let pool = pool.map_err(|error| unreadable(io::Error::other(error)))?;
        let summary =
            pool.install(|| walk.directory(&directory, previous.map(|root| root.listing)))?;

        if let Target::Bucket(Some(private)) = target {
            private.refuse(self.dir, &directory.readers)?;
        }
        let unclaimed = store.grant_copies(Area::Snapshots, &current.audiences)?
            + store.grant_copies(Area::Flic, &current.audiences)?;
        if unclaimed > 0 {
            OldCopies { store, current: &current, manifests, top, top_readers: guard.as_ref() }
                .limit(history)?;
        }

        let object = self.root_object(store, &source.metadata, &summary)?;
        let root_bytes = object.encode();
        let root = Pointer::to(&root_bytes).digest();
        // An estimate reads files, which a run without changes must not.
        let is_repeat = history.roots.last() == Some(&Root::Tree(root));
        let is_flic = matches!(self.storage, Storage::Flic(_));
        if bundling == Bundling::Suggested && (is_repeat || is_flic) {
            bundling = Bundling::Off;
        }
        if bundling == Bundling::On {
            (self.on_step)(Step::Bundling);
        }
        let bundler = Bundler {
            store,
            memo: &memo,
            top,
            top_readers: directory.readers.clone(),
            manifests,
            flic_audiences: &current.audiences,
            on_progress: self.hasher.on_progress,
            written: Default::default(),
        };
        let revision = NewRevision { root, object: &object, record: self.record };
        let bundles = pool.install(|| bundler.write_revision(&revision, bundling))?;
        if let (Target::Folder(destination), Storage::InPlace) = (target, self.storage) {
            let source_readers = &directory.readers;
            Placer { job: self, source, source_readers, destination, store, memo: &memo }
                .run(summary.listing)?;
        }
        bundler.sweep(history, bundling)?;
        memo.save(store)?;
        store.tidy()?;
        other_indexes::report_single_files(store)?;

        store.put(&root_bytes)?;
        inner_indexes.report();
        guarded_names.report();
        if let Some(guard) = &guard
            && (makes_copies || !target.is_in_place())
            && !matches!(target, Target::Bucket(_))
        {
            access::report_closed_source(self.dir, guard);
        }
        Ok(Built {
            root: Root::Tree(root),
            totals: summary.totals,
            bundles,
            is_bundled: bundling == Bundling::On,
            patterns: excludes.patterns,
        })
    }

    fn settle_excludes(&self, store: &Store, target: Target) -> Result<Excludes, PublishError> {
        let excludes = store.excludes(self.exclude)?;
        // What the walk leaves out of a folder that is served is still served.
        if target.is_in_place() && !excludes.patterns.is_empty() {
            self.secret_files.refuse_folder(self.dir)?;
        }
        if !target.is_in_place() {
            excludes.warn_of_others(&self.dir.join(index::FOLDER));
        }
        store.save_patterns(&excludes.patterns)?;
        Ok(excludes)
    }

    pub(super) fn open_store(
        &self,
        location: IndexFolder,
        source: &Source,
    ) -> Result<Store, PublishError> {
        let store = Store::open(location)?;
        if is_same_file(&store.metadata()?, &source.metadata) {
            let cause = io::Error::other("the index needs a folder of its own");
            return Err(PublishError::Write(store.path, cause));
        }
        self.secret_files.refuse_folder(&store.path)?;
        Ok(store)
    }

    /// The name of a tree that is signed for the first time.
    pub(super) fn default_name(&self) -> String {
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
        object.record = put_record(store, self.record)?;
        if matches!(self.storage, Storage::Snapshot) {
            object.snapshot = Some(true);
        }
        Ok(object)
    }
}

/// `None` for an empty record.
pub(super) fn put_record(
    store: &Store,
    record: &[u8],
) -> Result<Option<Vec<Pointer>>, PublishError> {
    let parts = record.chunks(index::MAX_OBJECT_LEN as usize).map(|part| store.put(part));
    let pointers = parts.collect::<Result<Vec<_>, _>>()?;
    Ok(if pointers.is_empty() { None } else { Some(pointers) })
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
