//! Where things lie below a bucket's prefix, and the headers that they are stored with.

use crate::format::TreePath;
use crate::format::index::{self, Head};
use crate::source::Labels;
use crate::verify::{Algorithm, Digest};

/// The folder, within the index, of the states that heads name.
pub(in crate::publish) const STATES: &str = "states";
/// The folder, within the index, of the journals.
pub(super) const JOURNALS: &str = "journals";

const BYTES: &str = "application/octet-stream";
/// A client checks every byte, and gets past an old copy by itself.
const CHANGING: &str = "max-age=3600, no-transform";

pub(super) const HEAD_LABELS: Labels = Labels {
    content_type: "text/plain; charset=utf-8",
    cache_control: "no-cache, no-transform",
    mark: None,
};
/// For what is named by a hash.
pub(super) const LASTING_LABELS: Labels = Labels {
    content_type: BYTES,
    cache_control: "max-age=31536000, immutable, no-transform",
    mark: None,
};
/// For the map of a root, which is replaced when that root gets other bundles.
pub(super) const MAP_LABELS: Labels =
    Labels { content_type: BYTES, cache_control: CHANGING, mark: None };

pub(super) fn file_labels(path: &TreePath) -> Labels {
    let content_type = mime_guess::from_path(path.as_path()).first_raw().unwrap_or(BYTES);
    Labels { content_type, cache_control: CHANGING, mark: Some(mark_of(path)) }
}

/// It depends on the path in the tree, so the file of a tree further down has another.
pub(super) fn mark_of(path: &TreePath) -> String {
    hex::encode(Algorithm::Sha256.hash(path.as_bytes()).prefix::<8>())
}

/// `path` is within the index folder.
pub(super) fn in_index(path: &TreePath) -> TreePath {
    TreePath::fixed(index::FOLDER).join_path(path).expect("paths of an index are short")
}

pub(super) fn head_path() -> TreePath {
    in_index(&TreePath::fixed(Head::FILE_NAME))
}

/// `folder` is [`STATES`] or [`JOURNALS`].
pub(super) fn named_in(folder: &str, name: &Digest) -> TreePath {
    in_index(&index::flat_path_by_hash(folder, name))
}

/// The inverse of [`named_in`].
pub(super) fn name_in(folder: &'static str, path: &TreePath) -> Option<Digest> {
    let name = path.relative_to(&in_index(&TreePath::fixed(folder)))?;
    Digest::new(Algorithm::Sha256, &hex::decode(name.as_bytes()).ok()?)
}
