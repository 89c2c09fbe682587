//! Makes the descriptor of a file and the index of a tree.
//!
//! `tree.rs` shows a whole run. `access/` decides who may read what is written, `state/` which
//! revision comes next, and `bundles/` packs the index and the files for few requests. `to_folder/` and
//! `to_bucket/` put all that somewhere else, and `remote/` describes what a server already has.

mod access;
mod blocks;
mod bundles;
mod copies;
mod description;
mod exclude;
mod flic;
mod folder;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod guarded_names;
mod history;
mod lineage;
mod memo;
mod old_copies;
mod other_indexes;
mod pages;
mod ppspp;
mod previous;
mod private;
mod prune;
mod remote;
mod replace;
mod scan;
mod secrets;
mod segments;
mod snapshot;
mod state;
mod store;
mod strangers;
mod to_bucket;
mod to_folder;
mod tree;
mod tree_files;
mod walk;

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::format::index::IndexError;
use crate::format::pccrc::{self, Descriptor};
use crate::format::{Escaped, NameError};
use crate::source::{BucketError, SourceError};
use crate::verify::{Algorithm, ServerSecret};
use access::{Access, Audience, Readers};
pub(crate) use bundles::{BundleChoice, BundleReport, BundleTotals, Saving};
pub(crate) use description::{holds_other_data, write_description};
pub(crate) use exclude::{ExcludeChoice, Excludes};
pub(crate) use flic::{Earlier, Encryption, FlicJob, FlicOptions, SchemaChoice, Sizes};
pub(crate) use lineage::Lineage;
pub(crate) use memo::Rehash;
pub(crate) use ppspp::hash_tree;
pub(crate) use prune::{Pruned, prune};
pub(crate) use remote::{PrefixJob, RemoteSource};
pub(crate) use replace::replace_file;
pub(crate) use secrets::SecretFiles;
pub(crate) use state::{Signing, SigningChoice};
pub(crate) use store::IndexFolder;
pub(crate) use to_bucket::{Private, Remote, Sent, prune_bucket};
pub(crate) use tree::{PublishedTree, Step, Storage, TreeJob, files_under};

/// A file that is being written to gets this many chances to hold still.
const ATTEMPTS: u32 = 3;

/// Why a run of `publish` or `prune` failed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum PublishError {
    #[error("cannot read {}: {}", Escaped::path(.0), .1)]
    Read(PathBuf, io::Error),
    #[error("cannot write {}: {}", Escaped::path(.0), .1)]
    Write(PathBuf, io::Error),
    #[error("{} changed while it was hashed; publish again when nothing writes to it", Escaped::path(.0))]
    Changed(PathBuf),
    #[error("cannot publish {}: {}", Escaped::path(.0), .1)]
    Name(PathBuf, NameError),
    #[error("{} is the secret key, and would be published; keep it elsewhere", Escaped::path(.0))]
    SecretInside(PathBuf),
    #[error("{} is too large for one descriptor, whose limit is 64 MiB; publish its folder", Escaped::path(.0))]
    TooLarge(PathBuf),
    #[error(transparent)]
    State(#[from] state::StateError),
    #[error("another \"vouchfs publish\" is writing to {}", Escaped::path(.0))]
    Locked(PathBuf),
    #[error("a packet needs at least {0} bytes with these names and keys; raise --chunk-size")]
    PacketTooSmall(usize),
    #[error("cannot publish {}: {}", Escaped::path(.0), .1)]
    Shape(PathBuf, crate::format::swarm::SwarmTextError),
    #[error("the index cannot be made: {0}")]
    Index(#[from] IndexError),
    #[error(transparent)]
    Pattern(#[from] exclude::PatternError),
    #[error(transparent)]
    Lineage(#[from] lineage::LineageError),
    #[error(transparent)]
    Bucket(#[from] BucketError),
    #[error("cannot read {0}: the server {1}")]
    Source(String, SourceError),
    #[error(
        "no key starts with {0}; check the address, which names a single file unless it ends in a slash"
    )]
    NoKeys(String),
    #[error(
        "not everyone may read {0}, and a bucket has no modes; change the modes, leave them out \
         with --exclude, or pass --include-private"
    )]
    Private(String),
    #[error(
        "no key in a bucket can name {}, since that has to be UTF-8 of at most 1,024 bytes; \
         pass --snapshot, or leave it out with --exclude",
        Escaped::path(.0)
    )]
    NoKey(PathBuf),
    #[error(
        "{0} holds another tree, which this one would damage; choose another DEST, or leave that folder out with --exclude"
    )]
    InnerTree(String),
    #[error("nothing has been published to {0}; check the address")]
    NoTree(String),
    #[error("it was interrupted; run it again to finish")]
    Interrupted,
    #[error(
        "another run has changed the head at {0} meanwhile, so this one had no effect; run it again"
    )]
    Overtaken(String),
    #[error(
        "another run has changed the head at {0} meanwhile, after this one replaced files there ({1}); \
         those may be unreadable until you run this again"
    )]
    OvertakenInPlace(String, usize),
    #[error(
        "the server keeps refusing the conditional write of the head at {0}, although no other run has changed it"
    )]
    HeadNotTaken(String),
    #[error(
        "\"vouchfs prune\" is at work on {0}, or was killed; try again when it has ended, or in {1}"
    )]
    Pruning(String, humantime::Duration),
}

/// A file to publish.
struct Input<'a> {
    file: &'a File,
    /// For messages.
    path: &'a Path,
    /// Who can pass the directories between it and the published folder.
    above: &'a Readers,
}

impl Input<'_> {
    /// Who may read a copy of it.
    fn audience(&self, access: &Access) -> Result<Audience, PublishError> {
        let audience = access.audience(self.file, self.above);
        audience.map_err(|error| PublishError::Read(self.path.to_owned(), error))
    }
}

/// Hashes files under one server secret, whose algorithm also decides the version.
#[derive(Clone, Copy)]
pub(crate) struct Hasher<'a> {
    pub(crate) secret: ServerSecret,
    /// Told of every stretch of bytes that has been hashed.
    pub(crate) on_progress: &'a (dyn Fn(u64) + Sync),
}

impl Hasher<'_> {
    /// Describes a whole file, and returns the state of the file that the descriptor is true of.
    pub(crate) fn describe(
        &self,
        file: &File,
        path: &Path,
    ) -> Result<(Descriptor, Metadata), PublishError> {
        let algorithm = self.secret.algorithm();
        while_unchanged(file, path, |len| {
            if min_descriptor_len(len, algorithm) > pccrc::MAX_LEN {
                return Err(PublishError::TooLarge(path.to_owned()));
            }
            let mut segments = Vec::new();
            let mut encoded_len = pccrc::MAX_HEADER_LEN;
            segments::cut(self, file, path, len, &mut |segment| {
                encoded_len += segment.encoded_len() as u64;
                if encoded_len > pccrc::MAX_LEN {
                    return Err(PublishError::TooLarge(path.to_owned()));
                }
                segments.push(segment);
                Ok(())
            })?;
            Ok(Descriptor::whole(algorithm, segments))
        })
    }
}

/// A lower bound on the size of a file's descriptor, to refuse a file before it is hashed. Every
/// 128 KiB take two hashes: those of two 1.0 blocks, or the hash and secret of a 2.0 segment.
fn min_descriptor_len(file_len: u64, algorithm: Algorithm) -> u64 {
    file_len / pccrc::V2_MAX_SEGMENT_LEN * 2 * algorithm.width() as u64
}

/// What differs whenever a file's content may differ. The change time cannot be set back.
pub(crate) type Fingerprint = [u64; 8];

pub(crate) fn is_same_file(a: &Metadata, b: &Metadata) -> bool {
    (a.dev(), a.ino()) == (b.dev(), b.ino())
}

pub(crate) fn fingerprint(file: &Metadata) -> Fingerprint {
    [
        file.dev(),
        file.ino(),
        file.nlink(),
        file.len(),
        file.mtime() as u64,
        file.mtime_nsec() as u64,
        file.ctime() as u64,
        file.ctime_nsec() as u64,
    ]
}

/// A file that ends early has changed.
fn read_error(path: &Path, error: io::Error) -> PublishError {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => PublishError::Changed(path.to_owned()),
        _ => PublishError::Read(path.to_owned(), error),
    }
}

/// Runs `hash` on the file's length until the file is the same after as before.
fn while_unchanged<T>(
    file: &File,
    path: &Path,
    mut hash: impl FnMut(u64) -> Result<T, PublishError>,
) -> Result<(T, Metadata), PublishError> {
    let metadata = || file.metadata().map_err(|error| PublishError::Read(path.to_owned(), error));
    let links = metadata()?.nlink();
    for _ in 0..ATTEMPTS {
        let before = metadata()?;
        // Another file was renamed over it, and this one is no longer what the name leads to.
        if before.nlink() < links {
            break;
        }
        match hash(before.len()) {
            Ok(result) if fingerprint(&metadata()?) == fingerprint(&before) => {
                return Ok((result, before));
            }
            Ok(_) | Err(PublishError::Changed(_)) => {}
            Err(error) => return Err(error),
        }
    }
    Err(PublishError::Changed(path.to_owned()))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;
    use std::sync::atomic::{AtomicU64, Ordering};

    use super::*;

    /// Describes a file that grows by a byte during each of the first `changes` passes over it.
    fn describe_while_growing(changes: u64) -> Result<u64, PublishError> {
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(b"x", 0).unwrap();
        let passes = AtomicU64::new(0);
        let grow = |_| {
            let pass = passes.fetch_add(1, Ordering::Relaxed);
            if pass < changes {
                file.write_all_at(b"x", pass + 1).unwrap();
            }
        };
        let hasher =
            Hasher { secret: ServerSecret::new(Algorithm::Sha256, b"k"), on_progress: &grow };
        hasher.describe(&file, Path::new("f")).map(|(descriptor, _)| descriptor.len())
    }

    #[test]
    fn no_descriptor_is_smaller_than_its_lower_bound() {
        let len = 3 << 20;
        let file = tempfile::tempfile().unwrap();
        file.set_len(len).unwrap();
        for algorithm in [Algorithm::Sha256, Algorithm::Sha512, Algorithm::Sha512Cut] {
            let hasher =
                Hasher { secret: ServerSecret::new(algorithm, b"k"), on_progress: &|_| () };
            let (descriptor, _) = hasher.describe(&file, Path::new("f")).unwrap();
            let actual = descriptor.encode().len() as u64;
            assert!((actual / 2..=actual).contains(&min_descriptor_len(len, algorithm)));
        }
    }

    #[test]
    fn a_file_that_is_replaced_by_renaming_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("file");
        let new = dir.path().join("new");
        std::fs::write(&path, "x").unwrap();
        std::fs::write(&new, "x").unwrap();
        let replace = |_| {
            if new.exists() {
                std::fs::rename(&new, &path).unwrap();
            }
        };
        let hasher =
            Hasher { secret: ServerSecret::new(Algorithm::Sha256, b"k"), on_progress: &replace };
        assert!(matches!(
            hasher.describe(&File::open(&path).unwrap(), &path),
            Err(PublishError::Changed(_))
        ));
    }

    #[test]
    fn a_file_that_changes_is_hashed_again_and_then_refused() {
        assert_eq!(describe_while_growing(2).unwrap(), 3);
        assert!(matches!(describe_while_growing(3), Err(PublishError::Changed(_))));
    }
}
