//! Stored formats, from bytes to values and back. Nothing here does I/O.

pub(crate) mod aws_profiles;
mod bounded;
pub(crate) mod bundle;
pub(crate) mod config;
pub(crate) mod credentials;
pub(crate) mod exported_key;
pub(crate) mod flic;
pub(crate) mod hash_tree;
pub(crate) mod icn;
pub(crate) mod index;
pub(crate) mod keys;
pub(crate) mod list;
mod name;
mod netrc;
pub(crate) mod path_list;
pub(crate) mod pccrc;
pub(crate) mod proxy;
mod range_set;
mod reader;
pub(crate) mod record;
mod root;
mod short_hashes;
pub(crate) mod state;
pub(crate) mod swarm;
pub(crate) mod text;

pub(crate) use name::{Escaped, Name, NameError, TreePath};
pub(crate) use range_set::RangeSet;
pub(crate) use reader::{Reader, Truncated};
pub(crate) use root::Root;
pub(crate) use short_hashes::shorten_hashes;

pub(crate) const KIB: u64 = 1 << 10;
pub(crate) const MIB: u64 = 1 << 20;

/// The largest file size and offset: what Linux can express.
pub(crate) const MAX_FILE_LEN: u64 = i64::MAX as u64;

/// As CBOR.
fn encode(value: impl minicbor::Encode<()>) -> Vec<u8> {
    minicbor::to_vec(value).expect("writing to a vector cannot fail")
}
