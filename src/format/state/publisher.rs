//! What a publisher keeps beside an index for its later runs. `docs/internals/index-format.md` describes the files.

use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

use super::StateError;
use crate::format::index::{Head, Timestamp};
use crate::format::{MIB, TreePath, text};
use crate::verify::{Algorithm, Digest};

const PATTERNS_KIND: &str = "exclude";
const UPLOAD_KIND: &str = "upload";
const JOURNAL_HEADER: &[u8] = b"vouchfs written 1\n";

/// The patterns of `--exclude`, in their order.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Patterns(pub(crate) Vec<String>);

/// All that goes with one head in a bucket. The head names it, so that one write replaces both.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct UploadState {
    /// Makes each state, and so each head, differ from all before it.
    pub(crate) nonce: String,
    /// Whether there was a head before this one.
    pub(crate) follows: bool,
    /// The newest is the last.
    pub(crate) roots: Vec<String>,
    pub(crate) was_signed: bool,
    pub(crate) bundle: bool,
    pub(crate) exclude: Vec<String>,
    /// The journals of runs that have finished, or whose files a later run has sent again.
    pub(crate) settled: Vec<String>,
    /// Until this time, in seconds since 1970, `prune` may be deleting.
    pub(crate) pruning_until: Option<u64>,
    /// The second in which the revision's own head was written, if `prune` has replaced that since.
    pub(crate) published_at: Option<u64>,
}

/// The paths outside the index that `publish --to` has written, or was about to.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Journal(pub(crate) Vec<Written>);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Written {
    pub(crate) path: TreePath,
    /// In a folder, what tells a file or link from one that has taken its place.
    pub(crate) stamp: Option<Stamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
pub(crate) struct Stamp {
    #[n(0)]
    pub(crate) len: u64,
    #[n(1)]
    pub(crate) mtime: Timestamp,
}

impl Patterns {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, StateError> {
        super::parse(PATTERNS_KIND, bytes)
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        super::encode(PATTERNS_KIND, self)
    }
}

impl UploadState {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, StateError> {
        super::parse(UPLOAD_KIND, bytes)
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        super::encode(UPLOAD_KIND, self)
    }

    /// The bytes of `head` with the hash of a state. No signature covers that, and clients ignore it.
    pub(crate) fn head_naming(head: &Head, state: &Digest) -> Vec<u8> {
        let table = format!("\n[upload]\nstate = \"{}\"\n", state.to_hex());
        [head.encode(), table.into_bytes()].concat()
    }

    /// The hash of the state that these bytes of a head name.
    pub(crate) fn named_by(head: &[u8]) -> Option<Digest> {
        #[derive(Deserialize)]
        struct Naming {
            upload: Table,
        }
        #[derive(Deserialize)]
        struct Table {
            state: String,
        }

        let Naming { upload } = text::from_toml(head).ok()?;
        Digest::new(Algorithm::Sha256, &hex::decode(upload.state).ok()?)
    }
}

impl Journal {
    /// Room for some ten million paths.
    pub(crate) const MAX_LEN: u64 = 1024 * MIB;

    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        let mut decoder = minicbor::Decoder::new(bytes.strip_prefix(JOURNAL_HEADER)?);
        let mut entries = Vec::new();
        for entry in decoder.array_iter::<(ByteVec, Option<Stamp>)>().ok()? {
            let (path, stamp) = entry.ok()?;
            let path = TreePath::parse(&path).ok().filter(|path| !path.is_top())?;
            entries.push(Written { path, stamp });
        }
        Some(Self(entries))
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let raw = |entry: &Written| (ByteVec::from(entry.path.as_bytes().to_vec()), entry.stamp);
        let mut bytes = JOURNAL_HEADER.to_vec();
        minicbor::encode(Vec::from_iter(self.0.iter().map(raw)), &mut bytes)
            .expect("a vector takes any bytes");
        bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Root;

    #[test]
    fn a_head_that_names_a_state_is_the_same_head_to_a_client() {
        let head = Head::unsigned(Root::Tree(Algorithm::Sha256.hash(b"root")));
        let state = Algorithm::Sha256.hash(b"state");
        let bytes = UploadState::head_naming(&head, &state);
        assert_eq!(Head::parse(&bytes).unwrap().unwrap(), head);
        assert_eq!(UploadState::named_by(&bytes), Some(state));
        assert_eq!(UploadState::named_by(&head.encode()), None);
    }

    #[test]
    fn a_journal_names_nothing_outside_its_tree() {
        let journal = Journal(vec![Written { path: TreePath::fixed("ab/c"), stamp: None }]);
        let mut bytes = journal.encode();
        assert_eq!(Journal::parse(&bytes), Some(journal));
        let at = bytes.windows(3).position(|part| part == b"ab/").unwrap();
        bytes[at..at + 2].copy_from_slice(b"..");
        assert_eq!(Journal::parse(&bytes), None);
    }
}
