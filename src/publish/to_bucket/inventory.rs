//! What a bucket has below the prefix, by one listing.

use std::collections::HashMap;
use std::time::SystemTime;

use super::layout::{self, JOURNALS};
use crate::format::{TreePath, index};
use crate::publish::prune::{PathKey, key_of};
use crate::source::{Bucket, BucketError, Listed};
use crate::verify::Digest;

#[derive(Default)]
pub(super) struct Inventory {
    objects: HashMap<PathKey, Present>,
    pub(super) journals: Vec<Digest>,
}

#[derive(Clone, Copy)]
pub(super) struct Present {
    pub(super) len: u64,
    pub(super) modified: SystemTime,
}

impl Inventory {
    /// Without `with_files`, it lists only the index folder.
    pub(super) async fn take(bucket: Bucket, with_files: bool) -> Result<Self, BucketError> {
        let folder = if with_files { TreePath::default() } else { TreePath::fixed(index::FOLDER) };
        let mut inventory = Self::default();
        bucket.list(&folder, |object| inventory.add(&object)).await?;
        Ok(inventory)
    }

    pub(super) fn add(&mut self, object: &Listed) {
        let Some(path) = object.path() else { return };
        self.journals.extend(layout::name_in(JOURNALS, &path));
        self.objects.insert(key_of(&path), Present { len: object.len, modified: object.modified });
    }

    pub(super) fn get(&self, path: &TreePath) -> Option<Present> {
        self.objects.get(&key_of(path)).copied()
    }

    /// For an object whose bytes are in doubt.
    pub(super) fn forget(&mut self, path: &TreePath) {
        self.objects.remove(&key_of(path));
    }
}
