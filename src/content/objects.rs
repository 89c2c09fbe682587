//! Loads the objects of a tree index by hash, and keeps the recent ones decoded.

use std::any::{Any, TypeId};
use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::ContentError;
use crate::cache::WeightedLru;
use crate::fetch::{
    Block, BlockKind, Bundled, Bundles, Fetcher, FileKind, Mirrors, Persistence, Placement,
    RemoteFile,
};
use crate::format::index::{self, Page, Parts, Pointer};
use crate::format::pccrc::{Descriptor, Segment};
use crate::format::{MIB, TreePath};
use crate::verify::{Digest, Verified};

/// About 25,000 entries of listings, or the block hashes of 16 GiB.
const DECODED_CAPACITY: u64 = 16 * MIB;

/// One hash can be read as several types. The bytes stay beside the value, to be stored again.
type Values = WeightedLru<(Digest, TypeId), (Arc<dyn Any + Send + Sync>, Verified)>;

tokio::task_local! {
    /// The objects that this task has used within [`tracking_use`].
    static USED: RefCell<HashMap<Digest, Verified>>;
}

/// Also returns the objects that `work` used, whatever formats it went through.
pub(super) async fn tracking_use<T>(work: impl Future<Output = T>) -> (T, Vec<Verified>) {
    let tracked = async {
        let result = work.await;
        (result, USED.with(RefCell::take).into_values().collect())
    };
    USED.scope(RefCell::default(), tracked).await
}

fn track_use(object: &Verified) {
    // Outside `tracking_use` nobody wants to know.
    let _ = USED.try_with(|used| used.borrow_mut().insert(*object.digest(), object.clone()));
}

/// The objects in use, shared by all the trees of a process.
pub(super) struct Decoded {
    values: Mutex<Values>,
}

impl Default for Decoded {
    fn default() -> Self {
        Self { values: Mutex::new(WeightedLru::new(DECODED_CAPACITY)) }
    }
}

impl Decoded {
    /// Tells `fetcher` of the use, since the object may have come by a guess.
    pub(super) fn get<T: Any + Send + Sync>(
        &self,
        digest: &Digest,
        fetcher: &Fetcher,
    ) -> Option<Arc<T>> {
        let mut values = self.values.lock();
        let (value, bytes) = values.get(&(*digest, TypeId::of::<T>()))?;
        track_use(bytes);
        fetcher.on_use_of_object(bytes);
        value.clone().downcast().ok()
    }

    pub(super) fn contains<T: Any>(&self, digest: &Digest) -> bool {
        self.values.lock().contains(&(*digest, TypeId::of::<T>()))
    }

    /// `weight` is the memory that `value` takes.
    pub(super) fn insert<T: Any + Send + Sync>(&self, value: Arc<T>, bytes: Verified, weight: u64) {
        let key = (*bytes.digest(), TypeId::of::<T>());
        let weight = weight + bytes.len() as u64;
        track_use(&bytes);
        self.values.lock().insert(key, (value, bytes), weight);
    }

    pub(super) fn in_use(&self) -> Vec<Verified> {
        self.values.lock().values().map(|(_, bytes)| bytes.clone()).collect()
    }
}

/// A kind of index object, in its decoded form.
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
#[derive(Clone)]
pub(super) struct Objects {
    pub(super) fetcher: Arc<Fetcher>,
    pub(super) decoded: Arc<Decoded>,
    /// Index folders.
    pub(super) mirrors: Mirrors,
    pub(super) bundles: Arc<Bundles>,
}

impl Objects {
    /// Loads an object that belongs to the file or directory at `owner`.
    ///
    /// `position` is its place among the owner's objects in a bundle, if it can be in one.
    pub(super) async fn load<T: Object>(
        &self,
        pointer: &Pointer,
        owner: &TreePath,
        position: Option<u64>,
    ) -> Result<Arc<T>, ContentError> {
        let digest = pointer.digest();
        if let Some(object) = self.decoded.get(&digest, &self.fetcher) {
            return Ok(object);
        }
        let placement = position.map(|position| Placement::Object(owner.clone(), position));
        let block = self.block(digest, pointer.len(), label(owner), placement);
        let bytes = self.fetcher.get_one(block, Persistence::UntilDeadline).await?;
        self.fetcher.release(&digest);
        let object = Arc::new(T::decode(&bytes, || label(owner))?);
        let weight = (bytes.len() + object.overhead()) as u64;
        self.decoded.insert(object.clone(), bytes, weight);
        Ok(object)
    }

    pub(super) fn block(
        &self,
        digest: Digest,
        max_len: u64,
        label: String,
        placement: Option<Placement>,
    ) -> Block {
        let file = RemoteFile {
            label,
            mirrors: self.mirrors.clone(),
            path: index::object_path(&digest),
            bundled: placement.map(|placement| self.bundled(placement)),
            kind: FileKind::Other,
        };
        Block { digest, file: Arc::new(file), kind: BlockKind::Whole { max_len } }
    }

    pub(super) fn bundled(&self, placement: Placement) -> Bundled {
        Bundled { bundles: self.bundles.clone(), placement }
    }
}

/// What messages call the objects that belong to `owner`.
pub(super) fn label(owner: &TreePath) -> String {
    if owner.is_top() {
        return "the index of the top directory".into();
    }
    format!("the index of {owner}")
}
