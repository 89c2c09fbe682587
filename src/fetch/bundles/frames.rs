//! The frames that are in memory or on their way, so that all who want one share a download.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::SetOnce;

use super::spill::{Evicted, Spill};
use crate::cache::WeightedLru;
use crate::fetch::progress::Progress;
use crate::fetch::store::Store;
use crate::format::bundle::{BundleError, Place, Tag, Unpacked};
use crate::speculation::Item;
use crate::verify::{Algorithm, Digest};

/// A frame is known by its tree as well. A bundle's name proves nothing, so one source must not
/// supply the frames of another.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct FrameId {
    bundles: u64,
    pub(super) bundle: Digest,
    pub(super) range: Range<u64>,
}

/// One frame, from the moment that it is asked for.
pub(super) struct Frame {
    pub(super) id: FrameId,
    /// What its blocks are hashed with.
    algorithm: Algorithm,
    /// Whether it counts towards the bound on waste.
    pub(super) is_guess: bool,
    /// That of the download which brings it.
    pub(super) download: Arc<Progress>,
    /// Set to `None` if the download fails.
    stored: SetOnce<Option<Bytes>>,
    sender: OnceLock<Sender>,
    unpacked: OnceLock<Result<Unpacked, BundleError>>,
    /// How many blocks have been taken out.
    taken: AtomicUsize,
}

/// Whom a frame came from.
#[derive(Clone, Copy)]
pub(super) enum Sender {
    Origin,
    Member(SocketAddr),
}

/// The frames of a process. Those that were used longest ago give way, and are spilled.
pub(super) struct Frames {
    in_memory: Mutex<WeightedLru<FrameId, Arc<Frame>>>,
    spill: Arc<Spill>,
}

impl FrameId {
    pub(super) fn new(bundles: u64, place: &Place) -> Self {
        Self { bundles, bundle: place.bundle, range: place.range.clone() }
    }

    pub(super) fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// How the account of guesses knows the frame.
    pub(super) fn item(&self) -> Item {
        Item(BuildHasherDefault::<DefaultHasher>::new().hash_one(self))
    }
}

impl Frame {
    pub(super) fn is_settled(&self) -> bool {
        self.stored.initialized()
    }

    /// Waits for the frame's bytes. `None` if its download failed.
    pub(super) async fn arrival(&self) -> Option<&Bytes> {
        self.stored.wait().await.as_ref()
    }

    /// What each of its blocks has cost on the link, once it is unpacked.
    pub(super) fn share_of_block(&self) -> u64 {
        let unpacked = self.unpacked.get().and_then(|unpacked| unpacked.as_ref().ok());
        self.id.len().div_ceil(unpacked.map_or(1, Unpacked::count) as u64)
    }

    /// `None` until it has arrived.
    pub(super) fn sender(&self) -> Option<Sender> {
        self.sender.get().copied()
    }

    pub(super) fn complete(&self, stored: Bytes, sender: Sender) {
        // Only its one download settles a frame.
        let _ = self.sender.set(sender);
        let _ = self.stored.set(Some(stored));
    }
}

impl Frames {
    pub(super) fn new(capacity: u64, store: Arc<Store>) -> Self {
        Self { in_memory: Mutex::new(WeightedLru::new(capacity)), spill: Spill::new(store) }
    }

    pub(super) fn contains(&self, id: &FrameId) -> bool {
        self.in_memory.lock().contains(id)
    }

    pub(super) fn get(&self, id: &FrameId) -> Option<Arc<Frame>> {
        self.in_memory.lock().get(id).cloned()
    }

    /// Records that a download is about to bring a frame.
    pub(super) fn start(
        &self,
        id: FrameId,
        algorithm: Algorithm,
        is_guess: bool,
        download: Arc<Progress>,
    ) -> Arc<Frame> {
        let frame = Arc::new(Frame {
            id,
            algorithm,
            is_guess,
            download,
            stored: SetOnce::new(),
            sender: OnceLock::new(),
            unpacked: OnceLock::new(),
            taken: AtomicUsize::new(0),
        });
        self.keep(&frame, 0);
        frame
    }

    pub(super) fn fail(&self, frame: &Frame) {
        self.in_memory.lock().remove(&frame.id);
        // Only its one download settles a frame.
        let _ = frame.stored.set(None);
    }

    /// Takes a block out of a frame, whose bytes are `stored`. After the last one it is dropped.
    pub(super) fn take(
        &self,
        frame: &Arc<Frame>,
        stored: &[u8],
        tag: &Tag,
    ) -> Result<Option<Bytes>, BundleError> {
        let unpacked = frame.unpacked.get_or_init(|| Unpacked::parse(stored));
        let unpacked = unpacked.as_ref().map_err(Clone::clone)?;
        let taken = frame.taken.fetch_add(1, Relaxed) + 1;
        if taken >= unpacked.count() {
            self.in_memory.lock().remove(&frame.id);
        } else if taken == 1 {
            self.keep(frame, unpacked.weight());
        }
        Ok(unpacked.get(tag))
    }

    fn keep(&self, frame: &Arc<Frame>, unpacked_len: u64) {
        let weight = size_of::<Frame>() as u64 + frame.id.len() + unpacked_len;
        let spill = |evicted: Arc<Frame>| {
            if let Some(Some(stored)) = evicted.stored.get() {
                let item = evicted.id.item();
                let algorithm = evicted.algorithm;
                self.spill.push(Evicted { item, stored: stored.clone(), algorithm });
            }
        };
        self.in_memory.lock().insert_and_evict(frame.id.clone(), frame.clone(), weight, spill);
    }
}
