//! Writes the bundles and the map of a revision, once its index is complete.
//!
//! What goes into each bundle follows from the index and the files' permissions alone, and a bundle
//! is named after that. So a run knows which bundles it has already without reading a file.
//!
//! | Module | Its job |
//! |---|---|
//! | `tree`, `recorded` | Go through the index, or a record, and say what is to be bundled |
//! | `stream` | Turns one row of blocks into bundles on all cores, and into the pages of a map |
//! | `plan` | Cuts a row of blocks into frames and bundles |
//! | `write` | Makes one bundle, or finds it sound |
//! | `sources` | Reads blocks from the tree and the index folder |
//! | `map` | Writes maps, and reads which bundles they use |
//! | `sweep` | Removes the bundles that must not stay |
//! | `choice`, `estimate` | Whether files are bundled, and what that would save |

pub(super) mod choice;
mod estimate;
mod map;
mod plan;
mod recorded;
mod sources;
mod stream;
mod sweep;
mod tree;
mod write;

use std::collections::HashSet;
use std::fs::File;

use parking_lot::Mutex;
use tracing::warn;

use super::PublishError;
use super::access::Readers;
use super::copies::Audiences;
use super::flic::ManifestReader;
use super::memo::Memo;
use super::store::Store;
use crate::format::bundle::{Map, MapPage, Stream};
use crate::format::index::RootObject;
use crate::format::record;
use crate::verify::Digest;
pub(crate) use choice::BundleChoice;
pub(super) use choice::Bundling;
use estimate::Estimator;
pub(crate) use estimate::Saving;
pub(super) use map::Used;
use stream::StreamWriter;
use tree::TreeWalk;

/// What all threads share while the bundles of one revision are made.
pub(super) struct Bundler<'a> {
    pub(super) store: &'a Store,
    pub(super) memo: &'a Memo,
    /// The published directory.
    pub(super) top: &'a File,
    /// Who can pass it.
    pub(super) top_readers: Readers,
    /// The objects of FLIC files, and who may read each.
    pub(super) manifests: &'a ManifestReader,
    pub(super) flic_audiences: &'a Audiences,
    /// Told of the bytes of files as they are dealt with.
    pub(super) on_progress: &'a (dyn Fn(u64) + Sync),
    pub(super) written: Mutex<Written>,
}

/// The bundles of files that the new revision has.
#[derive(Default)]
pub(super) struct Written {
    names: HashSet<Digest>,
    /// Those that this run had to compress.
    new_names: HashSet<Digest>,
    len: u64,
    /// How many were given up, since a file of theirs changed meanwhile.
    abandoned: u64,
}

/// How many bundles hold files, and their size.
pub(crate) struct BundleTotals {
    pub(crate) count: usize,
    pub(crate) len: u64,
    /// Those that this run had to compress.
    pub(crate) new_count: usize,
}

/// What a run has to say about bundles.
pub(crate) enum BundleReport {
    Nothing,
    Bundled(BundleTotals),
    WouldSave(Saving),
}

/// The revision that is about to be published.
pub(super) struct NewRevision<'a> {
    pub(super) root: Digest,
    pub(super) object: &'a RootObject,
    /// The access record as it is stored, or nothing.
    pub(super) record: &'a [u8],
}

/// Groups the index objects of a revision whose files are not on this machine.
pub(super) fn write_groups(
    store: &Store,
    memo: &Memo,
    revision: &NewRevision,
) -> Result<(), PublishError> {
    let bundler = Bundler {
        store,
        memo,
        // No file is opened.
        top: &store.folder,
        top_readers: Readers::Everyone,
        manifests: &ManifestReader::new(None, None),
        flic_audiences: &Audiences::default(),
        on_progress: &|_| (),
        written: Mutex::default(),
    };
    bundler.write_revision(revision, Bundling::Off).map(drop)
}

impl Bundler<'_> {
    /// Groups the index objects, bundles the files if `bundling` says so, and writes the map.
    pub(super) fn write_revision(
        &self,
        revision: &NewRevision,
        bundling: Bundling,
    ) -> Result<BundleReport, PublishError> {
        let mut walk = TreeWalk {
            bundler: self,
            index: StreamWriter::new(self, Stream::Index),
            files: None,
            estimator: None,
            tree_files: self.tree_files(),
        };
        match bundling {
            Bundling::On => walk.files = Some(StreamWriter::new(self, Stream::Files)),
            Bundling::Off => {}
            Bundling::Suggested => walk.estimator = Estimator::of(revision.object.totals),
        }
        walk.top(revision.object.listing)?;

        let mut map = Map { index: walk.index.finish()?, ..Map::default() };
        if let Some(files) = walk.files {
            map.files = files.finish()?;
            map.recorded = self.write_recorded(revision)?;
        }
        self.store.put_map(&revision.root, &map)?;

        let written = self.written.lock();
        if written.abandoned > 0 {
            warn!(
                "bundles that are left out, since files changed after they were hashed: {}; \
                 publish again when nothing writes to the tree",
                written.abandoned
            );
        }
        Ok(match walk.estimator.and_then(Estimator::saving) {
            Some(saving) => BundleReport::WouldSave(saving),
            None if bundling == Bundling::On => BundleReport::Bundled(BundleTotals {
                count: written.names.len(),
                len: written.len,
                new_count: written.new_names.len(),
            }),
            None => BundleReport::Nothing,
        })
    }

    fn write_recorded(&self, revision: &NewRevision) -> Result<Option<MapPage>, PublishError> {
        // The record was encoded by this run, so only an empty one fails to parse.
        let Ok(uses) = record::parse(revision.record) else { return Ok(None) };
        recorded::write(self, revision.object.listing, &uses)
    }
}
