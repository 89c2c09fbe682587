//! Loads the objects of a tree index by hash, and keeps the recent ones decoded.

use std::any::{Any, TypeId};
use std::sync::Arc;

use parking_lot::Mutex;

use super::ContentError;
use crate::cache::WeightedLru;
use crate::fetch::{Block, Fetcher, Mirrors, Persistence, Place, RemoteFile};
use crate::format::index::{self, Page, Parts, Pointer};
use crate::format::pccrc::{Descriptor, Segment};
use crate::format::{MIB, TreePath};
use crate::verify::{Digest, Verified};

/// About 25,000 entries of listings, or the block hashes of 16 GiB.
const DECODED_CAPACITY: u64 = 12 * MIB;

/// Decoded objects, shared by all the trees of a process. One hash can be read as several types.
pub(super) struct Decoded(Mutex<WeightedLru<(Digest, TypeId), Arc<dyn Any + Send + Sync>>>);

impl Default for Decoded {
    fn default() -> Self {
        Self(Mutex::new(WeightedLru::new(DECODED_CAPACITY)))
    }
}

pub(super) trait Object: Any + Send + Sync + Sized {
    /// `label` names the object in an error.
    fn decode(bytes: &[u8], label: impl FnOnce() -> String) -> Result<Self, ContentError>;
    /// The memory that decoding adds to the size of the bytes.
    fn overhead(&self) -> usize;
}

impl Object for Page {
    fn decode(bytes: &[u8], label: impl FnOnce() -> String) -> Result<Self, ContentError> {
        Self::parse(bytes).map_err(|error| ContentError::Index(label(), error))
    }

    fn overhead(&self) -> usize {
        self.names().count() * 2 * size_of::<index::Entry>()
    }
}

impl Object for Parts {
    fn decode(bytes: &[u8], label: impl FnOnce() -> String) -> Result<Self, ContentError> {
        Self::parse(bytes).map_err(|error| ContentError::Index(label(), error))
    }

    fn overhead(&self) -> usize {
        size_of_val(self.as_slice())
    }
}

impl Object for Descriptor {
    fn decode(bytes: &[u8], label: impl FnOnce() -> String) -> Result<Self, ContentError> {
        Self::parse(bytes).map_err(|error| ContentError::Descriptor(label(), error))
    }

    fn overhead(&self) -> usize {
        self.segments().len() * size_of::<Segment>()
    }
}

/// The objects of one index.
pub(super) struct Objects {
    pub(super) fetcher: Arc<Fetcher>,
    pub(super) decoded: Arc<Decoded>,
    /// Index folders.
    pub(super) mirrors: Mirrors,
}

impl Objects {
    /// Loads an object that belongs to the file or directory at `owner`.
    pub(super) async fn load<T: Object>(
        &self,
        pointer: &Pointer,
        owner: &TreePath,
    ) -> Result<Arc<T>, ContentError> {
        let key = (pointer.digest(), TypeId::of::<T>());
        if let Some(object) =
            self.decoded.0.lock().get(&key).and_then(|o| o.clone().downcast().ok())
        {
            return Ok(object);
        }
        let bytes =
            self.fetch(key.0, pointer.len(), label(owner), Persistence::UntilDeadline).await?;
        self.fetcher.release(&key.0);
        let object = Arc::new(T::decode(&bytes, || label(owner))?);
        self.decoded.0.lock().insert(key, object.clone(), (bytes.len() + object.overhead()) as u64);
        Ok(object)
    }

    pub(super) async fn fetch(
        &self,
        digest: Digest,
        max_len: u64,
        label: String,
        persistence: Persistence,
    ) -> Result<Verified, ContentError> {
        let path = index::object_path(&digest);
        let file = Arc::new(RemoteFile { label, mirrors: self.mirrors.clone(), path });
        let block = Block { digest, file, place: Place::Whole { max_len } };
        Ok(self.fetcher.get_one(block, persistence).await?)
    }
}

/// What messages call the objects that belong to `owner`.
pub(super) fn label(owner: &TreePath) -> String {
    match owner.is_top() {
        true => "the index of the top directory".into(),
        false => format!("the index of {owner}"),
    }
}
