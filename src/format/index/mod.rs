//! The tree index: a Merkle tree of directory listings. `docs/internals/index-format.md` specifies it.
//!
//! Objects are CBOR maps with integer keys, so a reader skips the fields that it does not know.

mod head;
mod listing;
mod parts;
#[cfg(test)]
pub(crate) mod samples;
#[cfg(test)]
mod tests;

use std::time::{Duration, SystemTime};

use minicbor::{Decode, Encode};

use super::{KIB, NameError, TreePath, encode};
use crate::verify::{Algorithm, Digest};
pub(crate) use head::{Head, Revision, check_tree_name, unix_now};
pub(crate) use listing::{Body, Child, Content, Entry, Listing, Page};
pub(crate) use parts::{Part, Parts};

/// The folder, at the top of a published tree, that holds its index.
pub(crate) const FOLDER: &str = "_vouchfs";
/// The folder, within the index, that holds FLIC objects.
pub(crate) const FLIC_FOLDER: &str = "flic";
/// The folder, within the index, that holds the objects that pointers name.
pub(crate) const OBJECTS_FOLDER: &str = "objects";
/// The folder, within the index, that holds the files of snapshots.
pub(crate) const CONTENT_FOLDER: &str = "content";
/// The largest version 2.0 segment, so that any object can travel as one between peers.
pub(crate) const MAX_OBJECT_LEN: u64 = 128 * KIB;
/// How many levels of pages a listing or a file's parts may have. Real ones have at most four.
pub(crate) const MAX_HEIGHT: u8 = 8;
/// The most entries in a tree. Listings can be shared, so a tiny index could otherwise be endless.
pub(crate) const MAX_ENTRIES: u64 = u32::MAX as u64;
const VERSION: u32 = 1;
/// The permission bits and the sticky bit. An index cannot grant setuid or setgid.
pub(crate) const MODE_MASK: u16 = 0o1777;

/// Seconds beyond this are clamped, which keeps every conversion of a time clear of overflow.
const MAX_SECONDS: u64 = 1 << 55;
const MAX_NANOS: u64 = 999_999_999;

/// What is wrong with an object or the head of an index.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum IndexError {
    #[error("it is malformed: {0}")]
    Encoding(String),
    #[error("it uses {0} {1}, which needs a newer vouchfs")]
    Newer(&'static str, u32),
    #[error(transparent)]
    Name(#[from] NameError),
    #[error("it is inconsistent: {0}")]
    Inconsistent(&'static str),
    #[error("{0} is beyond the limit of {1}")]
    Limit(&'static str, u64),
}

/// Names another object by its SHA-256 and its length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
pub(crate) struct Pointer {
    #[cbor(n(0), with = "minicbor::bytes")]
    hash: [u8; 32],
    #[n(1)]
    len: u32,
}

impl Pointer {
    /// The pointer to an object with these bytes.
    pub(crate) fn to(object: &[u8]) -> Self {
        Self { hash: Algorithm::Sha256.hash(object).prefix(), len: object.len() as u32 }
    }

    pub(crate) fn digest(&self) -> Digest {
        Algorithm::Sha256.cut(&self.hash)
    }

    pub(crate) fn len(&self) -> u64 {
        self.len.into()
    }

    fn check(&self) -> Result<(), IndexError> {
        at_most("the size of an object", self.len(), MAX_OBJECT_LEN)
    }
}

/// Where an object lies within the index folder.
pub(crate) fn object_path(digest: &Digest) -> TreePath {
    path_by_hash(OBJECTS_FOLDER, digest)
}

/// Where a snapshot keeps a file within the index folder.
pub(crate) fn content_path(content: &Content) -> TreePath {
    content_path_of_id(&content.id())
}

pub(crate) fn content_path_of_id(id: &Digest) -> TreePath {
    path_by_hash(CONTENT_FOLDER, id)
}

/// Where a FLIC object lies within the index folder.
pub(crate) fn flic_path(digest: &Digest) -> TreePath {
    flat_path_by_hash(FLIC_FOLDER, digest)
}

/// `FOLDER/abcdef…`
pub(crate) fn flat_path_by_hash(folder: &str, digest: &Digest) -> TreePath {
    let path = format!("{folder}/{}", digest.to_hex());
    TreePath::parse(path.as_bytes()).expect("hexadecimal digits make valid names")
}

/// `FOLDER/ab/cdef…`: the first byte of the hash spreads the files over 256 subfolders.
pub(crate) fn path_by_hash(folder: &str, digest: &Digest) -> TreePath {
    let hex = digest.to_hex();
    let path = format!("{folder}/{}/{}", &hex[..2], &hex[2..]);
    TreePath::parse(path.as_bytes()).expect("hexadecimal digits make valid names")
}

/// Seconds since 1970, negative before it, plus nanoseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub(crate) struct Timestamp {
    #[n(0)]
    pub(crate) seconds: i64,
    #[n(1)]
    pub(crate) nanos: u32,
}

impl Timestamp {
    /// As both the access time and the modification time of a file.
    pub(crate) fn to_file_times(self) -> rustix::fs::Timestamps {
        let time = rustix::fs::Timespec { tv_sec: self.seconds, tv_nsec: self.nanos.into() };
        rustix::fs::Timestamps { last_access: time, last_modification: time }
    }

    pub(crate) fn to_system_time(self) -> SystemTime {
        let whole = Duration::from_secs(self.seconds.unsigned_abs().min(MAX_SECONDS));
        let epoch = SystemTime::UNIX_EPOCH;
        let second = if self.seconds < 0 { epoch - whole } else { epoch + whole };
        second + Duration::from_nanos(self.nanos.into())
    }

    fn check(&self) -> Result<(), IndexError> {
        at_most("a count of nanoseconds", self.nanos.into(), MAX_NANOS)
    }
}

/// The object that a `tree:` root names.
#[derive(Clone, Debug, PartialEq, Encode, Decode)]
#[cbor(map)]
pub(crate) struct RootObject {
    #[n(0)]
    version: u32,
    #[n(1)]
    pub(crate) mode: u16,
    #[n(2)]
    pub(crate) mtime: Timestamp,
    #[n(3)]
    pub(crate) listing: Listing,
    #[n(4)]
    pub(crate) totals: Totals,
    /// Whether the index folder has a copy of each file.
    #[n(5)]
    pub(crate) snapshot: Option<bool>,
    /// The record of a workload, cut into objects.
    #[n(6)]
    pub(crate) record: Option<Vec<Pointer>>,
}

/// How much a tree holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Encode, Decode)]
pub(crate) struct Totals {
    /// Files, links and directories, without the top one.
    #[n(0)]
    pub(crate) entries: u64,
    #[n(1)]
    pub(crate) bytes: u64,
}

impl std::ops::AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.entries = self.entries.saturating_add(other.entries);
        self.bytes = self.bytes.saturating_add(other.bytes);
    }
}

impl RootObject {
    pub(crate) fn new(mode: u16, mtime: Timestamp, listing: Listing, totals: Totals) -> Self {
        Self { version: VERSION, mode, mtime, listing, totals, snapshot: None, record: None }
    }

    /// Checks the version and every limit, and drops the mode bits that an index cannot grant.
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, IndexError> {
        /// The one field that every later version keeps.
        #[derive(Decode)]
        #[cbor(map)]
        struct Versioned(#[n(0)] u32);

        let Versioned(version) = decode(bytes)?;
        if version != VERSION {
            return Err(IndexError::Newer("index version", version));
        }
        let root: Self = decode(bytes)?;
        root.mtime.check()?;
        root.listing.check()?;
        let record = root.record.as_deref().unwrap_or_default();
        for pointer in record {
            pointer.check()?;
        }
        let record_len = record.len() as u64 * MAX_OBJECT_LEN;
        at_most("the size of its record", record_len, super::record::MAX_LEN)?;
        at_most("the number of entries", root.totals.entries, MAX_ENTRIES)?;
        Ok(Self { mode: root.mode & MODE_MASK, ..root })
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        encode(self)
    }
}

/// Decodes one CBOR value that fills `bytes`.
fn decode<'b, T: Decode<'b, ()>>(bytes: &'b [u8]) -> Result<T, IndexError> {
    let mut decoder = minicbor::Decoder::new(bytes);
    let value = decoder.decode().map_err(|error| IndexError::Encoding(error.to_string()))?;
    if decoder.position() < bytes.len() {
        return Err(IndexError::Encoding("stray bytes follow its end".into()));
    }
    Ok(value)
}

/// Fails if `value` is beyond `limit`. `what` names it in the error.
fn at_most(what: &'static str, value: u64, limit: u64) -> Result<(), IndexError> {
    if value <= limit { Ok(()) } else { Err(IndexError::Limit(what, limit)) }
}

/// Fails unless a rule holds. `otherwise` says in the error what is wrong.
fn ensure(holds: bool, otherwise: &'static str) -> Result<(), IndexError> {
    if holds { Ok(()) } else { Err(IndexError::Inconsistent(otherwise)) }
}
