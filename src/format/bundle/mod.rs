//! Bundles, and the map that says what lies where in them. `docs/internals/bundle-format.md` specifies both.
//!
//! Neither is under the root. They are hints: what comes out of a bundle is checked against the
//! index like any other bytes.

mod compression;
mod frame;
mod key;
mod map;
mod table;
#[cfg(test)]
mod tests;

use super::index::path_by_hash;
use super::{MIB, TreePath, encode};
use crate::verify::Digest;
pub(crate) use compression::{Compressor, LEVEL, starts_as_frame};
pub(crate) use frame::{MAX_MEMBERS, Unpacked, pack};
pub(crate) use key::Key;
pub(crate) use map::{
    Item, MAX_ITEMS, MAX_MAP_HEIGHT, MAX_PAGE_LEN, Map, MapChild, MapPage, Place,
};
pub(crate) use table::Table;

/// The folder, within the index, of the bundles that hold bytes of files.
pub(crate) const BUNDLES_FOLDER: &str = "bundles";
/// The folder, within the index, of the bundles that hold index objects.
pub(crate) const GROUPS_FOLDER: &str = "groups";
/// The folder, within the index, of maps and their pages.
pub(crate) const MAPS_FOLDER: &str = "maps";
/// No frame ends further into its bundle. Ours are at most half as long.
pub(crate) const MAX_BUNDLE_LEN: u64 = 32 * MIB;
pub(crate) const VERSION: u32 = 1;

/// The first bytes of a block's hash. It finds the block in a frame, and proves nothing.
pub(crate) type Tag = [u8; 12];

/// One row of frames. A map has up to one of each.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Stream {
    /// Listings and small descriptors, in tree order.
    Index,
    /// The blocks of files, in tree order.
    Files,
    /// The blocks that the published record names, in the order of use.
    Recorded,
}

impl Stream {
    pub(crate) const ALL: [Self; 3] = [Self::Index, Self::Files, Self::Recorded];

    /// Where one of its bundles lies within the index folder.
    pub(crate) fn bundle_path(self, name: &Digest) -> TreePath {
        match self {
            Self::Index => path_by_hash(GROUPS_FOLDER, name),
            Self::Files | Self::Recorded => path_by_hash(BUNDLES_FOLDER, name),
        }
    }
}

/// Where the map of a root, or the page with this hash, lies within the index folder.
pub(crate) fn map_path(name: &Digest) -> TreePath {
    path_by_hash(MAPS_FOLDER, name)
}

/// What is wrong with a frame, a table or a map.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum BundleError {
    #[error("is damaged: {0}")]
    Damaged(&'static str),
    #[error("unpacks to more than the limit of {0} bytes")]
    TooLarge(u64),
    #[error("has version {0}, which needs a newer vouchfs")]
    Newer(u32),
}

/// Fails unless a rule holds. `otherwise` says in the error what is wrong.
fn ensure(holds: bool, otherwise: &'static str) -> Result<(), BundleError> {
    if holds { Ok(()) } else { Err(BundleError::Damaged(otherwise)) }
}

fn decode<'b, T: minicbor::Decode<'b, ()>>(bytes: &'b [u8]) -> Result<T, BundleError> {
    minicbor::decode(bytes).map_err(|_| BundleError::Damaged("its CBOR is malformed or too long"))
}

/// Fails unless the CBOR map in `bytes` has our version, under the key that every later one keeps.
fn check_version(bytes: &[u8]) -> Result<(), BundleError> {
    #[derive(minicbor::Decode)]
    #[cbor(map)]
    struct Versioned(#[n(0)] u32);

    match decode(bytes)? {
        Versioned(VERSION) => Ok(()),
        Versioned(other) => Err(BundleError::Newer(other)),
    }
}
