//! Gets a job's blocks out of bundles, and fetches their neighbours ahead.
//!
//! Bundles are only another way to the origin's bytes. A frame stays in memory until jobs ask for
//! its blocks, which are then verified and cached like any others. Whatever goes wrong here, the
//! job goes on to the plain file.
//!
//! | Module | Its job |
//! |---|---|
//! | `fetch` | A job's turn: finds its frames, has them downloaded, and hands in its blocks |
//! | `map`, `page_load` | Keep the pages of a map, and load them when they are needed |
//! | `request` | Adds guesses to the frames that a job wants, and merges them into downloads |
//! | `share`, `shared_page` | Get frames and pages from a crowd |
//! | `download` | One request for neighbouring frames |
//! | `frames` | The frames in memory and in flight |
//! | `spill` | Moves the blocks of frames that memory cannot keep to the disk cache |
//! | `revision` | What has been learned about the bundles of one revision |

mod download;
mod fetch;
mod frames;
mod map;
mod page_load;
mod request;
mod revision;
mod share;
mod shared_page;
mod spill;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::block::{Block, RemoteFile};
use super::stats::Stats;
use super::store::Store;
use crate::format::TreePath;
use crate::format::bundle::{Key, Stream};
use crate::speculation::Policy;
pub(super) use fetch::{BundleFetch, MapWait, Outcome};
use frames::{FrameId, Frames};
use map::Pages;
pub(crate) use revision::Bundles;
pub(super) use share::Gate;

/// Peers that have given us a block are likely to have its neighbours, for about this long.
const PEER_HOLD_OFF: Duration = Duration::from_secs(2);

/// Where the blocks of a remote file may also be.
#[derive(Clone)]
pub(crate) struct Bundled {
    pub(crate) bundles: Arc<Bundles>,
    pub(crate) placement: Placement,
}

/// What a map is searched for.
#[derive(Clone)]
pub(crate) enum Placement {
    /// The root object. It is in no bundle, but the map is loaded beside it.
    Root,
    /// An index object of the entry at this path, at this position.
    Object(TreePath, u64),
    /// The blocks of this file, each at its offset.
    Blocks(TreePath),
    /// The FLIC objects of this file, which share one frame.
    Packets(TreePath),
}

/// What a process fetches from bundles before it is asked for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Guessing {
    Off,
    Neighbours,
    /// Also what follows in the publisher's record.
    NeighboursAndRecord,
}

/// Whose bundles a block is looked for in.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Revision {
    Own,
    /// Those of a later revision, which has the block unless its file has changed.
    Later,
}

/// What all trees of a process share.
pub(super) struct BundleClient {
    frames: Frames,
    pages: Pages,
    stats: Arc<Stats>,
    policy: Arc<Mutex<Policy>>,
    guessing: Mutex<Guessing>,
    /// Those of the revision that a mount has last switched to.
    latest: Mutex<Option<Arc<Bundles>>>,
    last_from_peer: Mutex<Option<Instant>>,
}

impl Placement {
    fn key_of(&self, block: &Block) -> (Stream, Key) {
        match self {
            Self::Root => (Stream::Index, Key::default()),
            Self::Object(path, position) => (Stream::Index, Key::new(path, *position)),
            Self::Blocks(path) => (Stream::Files, Key::new(path, block.range().start)),
            Self::Packets(path) => (Stream::Files, Key::new(path, 0)),
        }
    }

    fn path(&self) -> &TreePath {
        static TOP: LazyLock<TreePath> = LazyLock::new(TreePath::default);
        match self {
            Self::Root => &TOP,
            Self::Object(path, _) | Self::Blocks(path) | Self::Packets(path) => path,
        }
    }
}

impl BundleClient {
    /// `capacity` is the memory for frames.
    pub(super) fn new(capacity: u64, store: &Arc<Store>, stats: Arc<Stats>) -> Arc<Self> {
        Arc::new(Self {
            frames: Frames::new(capacity, store.clone()),
            pages: Pages::default(),
            stats,
            policy: store.policy.clone(),
            guessing: Mutex::new(Guessing::Neighbours),
            latest: Mutex::default(),
            last_from_peer: Mutex::default(),
        })
    }

    pub(super) fn set_guessing(&self, guessing: Guessing) {
        *self.guessing.lock() = guessing;
    }

    /// A mount keeps the directories that an update left unchanged, and so goes on reading files of
    /// `old`. From now on those use the bundles of `new`, since the server removes what only `old` had.
    pub(super) fn supersede(&self, old: &Bundles, new: &Arc<Bundles>) {
        *self.latest.lock() = Some(new.clone());
        old.is_superseded.store(true, Relaxed);
    }

    pub(super) fn bundles_for(&self, own: &Arc<Bundles>) -> (Arc<Bundles>, Revision) {
        match &*self.latest.lock() {
            Some(latest) if own.is_superseded.load(Relaxed) => (latest.clone(), Revision::Later),
            _ => (own.clone(), Revision::Own),
        }
    }

    /// False once the tree of a file is known to have no map.
    pub(super) fn may_have(&self, file: &RemoteFile) -> bool {
        let Some(Bundled { bundles, .. }) = file.bundles() else { return false };
        self.bundles_for(bundles).0.map_mirror().is_some()
    }

    /// Whether a block is known to lie in a bundle, and would come with the blocks before it.
    pub(super) fn comes_with_neighbours(&self, block: &Block) -> bool {
        self.guessing() != Guessing::Off && self.known_frame(block).is_some()
    }

    /// Whether a member should seek a block's frame before the block itself.
    pub(super) fn is_first_choice(&self, block: &Block) -> bool {
        self.known_frame(block).is_some_and(|id| !self.do_peers_help() || self.frames.contains(&id))
    }

    /// The usable frame of a block, if the pages of the map that lead to it are in memory.
    fn known_frame(&self, block: &Block) -> Option<FrameId> {
        let Bundled { bundles, placement } = block.file.bundles()?;
        let (bundles, _) = self.bundles_for(bundles);
        bundles.map_mirror()?;
        let (stream, key) = placement.key_of(block);
        let leaf = self.pages.loaded_leaf(bundles.id, stream, &key)?;
        let item = leaf.find(&key).filter(|item| bundles.is_usable(&leaf, *item))?;
        Some(FrameId::new(bundles.id, leaf.place(item)?))
    }

    /// Learns that a peer outside the crowd's lists has, or is fetching, a block that we want.
    pub(super) fn on_help_from_peer(&self) {
        *self.last_from_peer.lock() = Some(Instant::now());
    }

    /// While peers help, a guess would fetch from the origin what they have.
    fn guessing(&self) -> Guessing {
        if self.do_peers_help() { Guessing::Off } else { *self.guessing.lock() }
    }

    fn do_peers_help(&self) -> bool {
        self.last_from_peer.lock().is_some_and(|time| time.elapsed() < PEER_HOLD_OFF)
    }
}
