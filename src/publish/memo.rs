//! The memo, which lets a run pass over the files that have not changed since the last one.
//!
//! It is a sorted list of tags. A tag is a keyed hash of a file's fingerprint and its content id, so
//! a damaged or forged memo can only fail to vouch for a file, which is then read again.

use std::fs::{File, Metadata};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::access::OPEN_MODE;
use super::replace::Staged;
use super::store::Store;
use super::{PublishError, fingerprint, folder};
use crate::verify::{Algorithm, Digest, ServerSecret};

pub(super) const FILE_NAME: &str = "memo";
pub(super) const HEADER: &str = "vouchfs memo 1\n";
const TAG_LEN: usize = 16;
/// A lookup reads this much of the stored memo, of which one tag stays in memory.
const CHUNK_LEN: usize = 256 * TAG_LEN;
/// The rest of a longer memo is ignored.
const MAX_LEN: u64 = 4 << 30;
/// A file's times move in steps of up to this: a tick of a kernel at 100 Hz, and some slack.
const CLOCK_STEP: Duration = Duration::from_millis(11);
/// Times without a fraction move in steps of up to this many seconds, as on FAT.
const COARSE_CLOCK_STEP: u64 = 2;

type Tag = [u8; TAG_LEN];

/// Which files a run reads.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Rehash {
    Changed,
    All,
}

pub(super) struct Memo {
    secret: ServerSecret,
    old: Option<StoredMemo>,
    new: Mutex<Vec<Tag>>,
}

/// The memo of the last run. It stays on disk, so a later run needs no more memory than the first.
pub(super) struct StoredMemo {
    file: File,
    /// The first tag of each chunk.
    first_tags: Vec<Tag>,
}

impl Memo {
    pub(super) fn load(store: &Store, secret: ServerSecret, rehash: Rehash) -> Self {
        let old = match rehash {
            Rehash::Changed => {
                folder::open(&store.folder, FILE_NAME.as_bytes()).ok().and_then(StoredMemo::of)
            }
            Rehash::All => None,
        };
        Self { secret, old, new: Mutex::default() }
    }

    pub(super) fn save(self, store: &Store) -> Result<(), PublishError> {
        let mut tags = self.new.into_inner();
        tags.sort_unstable();
        tags.dedup();
        let write = || {
            let mut staged = Staged::with_bytes(&store.folder, OPEN_MODE, HEADER.as_bytes())?;
            staged.file.write_all(tags.as_flattened())?;
            staged.rename(FILE_NAME.as_bytes())
        };
        write().map_err(store.write_error(FILE_NAME))
    }

    /// Whether the last run saw that a file in this state has this content id, or is this bundle.
    pub(super) fn vouches(&self, file: &Metadata, id: &Digest) -> bool {
        self.has(&self.file_tag(file, id))
    }

    pub(super) fn remember(&self, file: &Metadata, id: &Digest) {
        self.add(self.file_tag(file, id));
    }

    /// Whether the last run saw that nothing of the bundle of this name compresses.
    pub(super) fn vouches_incompressible(&self, bundle: &Digest) -> bool {
        self.has(&self.incompressible_tag(bundle))
    }

    pub(super) fn remember_incompressible(&self, bundle: &Digest) {
        self.add(self.incompressible_tag(bundle));
    }

    /// Whether the last run saw that this version of an object in a bucket has this content id.
    pub(super) fn vouches_object(&self, version: &Digest, id: &Digest) -> bool {
        self.has(&self.object_tag(version, id))
    }

    pub(super) fn remember_object(&self, version: &Digest, id: &Digest) {
        self.add(self.object_tag(version, id));
    }

    /// Waits until any further write would change the file's times. False if that would take long.
    pub(super) fn settle(file: &Metadata) -> bool {
        let changed = Duration::new(file.ctime().max(0) as u64, file.ctime_nsec() as u32);
        let age = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().abs_diff(changed);
        std::thread::sleep(CLOCK_STEP.saturating_sub(age));
        file.ctime_nsec() != 0 || age.as_secs() > COARSE_CLOCK_STEP
    }

    fn has(&self, tag: &Tag) -> bool {
        self.old.as_ref().is_some_and(|old| old.contains(tag))
    }

    fn add(&self, tag: Tag) {
        self.new.lock().push(tag);
    }

    fn file_tag(&self, file: &Metadata, id: &Digest) -> Tag {
        let state = fingerprint(file).map(u64::to_le_bytes);
        self.tag(&[b"memo", state.as_flattened(), id.as_bytes()].concat())
    }

    fn object_tag(&self, version: &Digest, id: &Digest) -> Tag {
        self.tag(&[b"object", version.as_bytes(), id.as_bytes()].concat())
    }

    fn incompressible_tag(&self, bundle: &Digest) -> Tag {
        self.tag(&[b"incompressible", bundle.as_bytes()].concat())
    }

    fn tag(&self, subject: &[u8]) -> Tag {
        let keyed = self.secret.segment_secret(&Algorithm::Sha256.hash(subject));
        Algorithm::Sha256.hash(keyed.expose()).prefix()
    }
}

impl StoredMemo {
    pub(super) fn of(file: File) -> Option<Self> {
        if folder::read_start(&file, HEADER.len() as u64).ok()? != HEADER.as_bytes() {
            return None;
        }
        let mut first_tags = Vec::new();
        let mut tag = Tag::default();
        for offset in (HEADER.len() as u64..MAX_LEN).step_by(CHUNK_LEN) {
            if file.read_exact_at(&mut tag, offset).is_err() {
                break;
            }
            first_tags.push(tag);
        }
        Some(Self { file, first_tags })
    }

    pub(super) fn contains(&self, tag: &Tag) -> bool {
        let Some(number) = self.first_tags.partition_point(|first| first <= tag).checked_sub(1)
        else {
            return false;
        };
        let mut chunk = [0; CHUNK_LEN];
        let offset = HEADER.len() + number * CHUNK_LEN;
        let len = self.file.read_at(&mut chunk, offset as u64).unwrap_or(0);
        let (tags, _) = chunk[..len].as_chunks::<TAG_LEN>();
        tags.binary_search(tag).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::publish::IndexFolder;

    #[test]
    fn a_stored_memo_has_exactly_the_tags_that_were_saved() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(IndexFolder::Named(dir.path())).unwrap();
        for count in [0, 1, 255, 256, 257, 1000] {
            let mut rng = fastrand::Rng::with_seed(count);
            let tags = Vec::from_iter((0..count).map(|_| rng.u128(..).to_le_bytes()));
            let secret = ServerSecret::new(Algorithm::Sha256, b"k");
            Memo { secret, old: None, new: Mutex::new(tags.clone()) }.save(&store).unwrap();
            let stored =
                StoredMemo::of(folder::open(&store.folder, FILE_NAME.as_bytes()).unwrap()).unwrap();
            assert!(tags.iter().all(|tag| stored.contains(tag)));
            for absent in [0, rng.u128(..), u128::MAX] {
                assert!(!stored.contains(&absent.to_le_bytes()));
            }
        }
    }
}
