//! Adds guesses to the frames that a job wants, and merges them into few downloads.

use std::collections::{BTreeSet, HashMap};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;
use std::time::Duration;

use super::download::Download;
use super::frames::{Frame, FrameId};
use super::map::Leaf;
use super::revision::Ranges;
use super::share::{Gate, SharedFrames};
use super::{BundleClient, Bundles, Guessing, Placement};
use crate::fetch::crowd::Crowd;
use crate::format::KIB;
use crate::format::bundle::{Key, Stream};
use crate::speculation::Purpose;
use crate::speculation::frames::{Access, FrameUse, Limits, SMALL_FILE_FRAMES, State};
use crate::verify::Algorithm;

/// A job's frames may be this much longer than twice its blocks. A map that asks for more is passed
/// over, since the job holds them all in memory.
const FRAME_SLACK: u64 = 512 * KIB;

/// What a job wants of one leaf.
pub(super) struct Request<'a> {
    pub(super) client: &'a Arc<BundleClient>,
    pub(super) bundles: &'a Arc<Bundles>,
    pub(super) placement: &'a Placement,
    pub(super) leaf: &'a Leaf,
    /// Items of the leaf, in order, and not empty.
    pub(super) wanted: &'a [usize],
    /// The bytes of the blocks that are wanted of them.
    pub(super) wanted_len: u64,
    pub(super) purpose: Purpose,
    pub(super) algorithm: Algorithm,
    pub(super) idle_timeout: Duration,
    pub(super) crowd: Option<&'a Arc<Crowd>>,
    pub(super) gate: Option<&'a Arc<Gate>>,
}

impl Request<'_> {
    /// Starts the downloads, and returns the frame of each wanted item.
    pub(super) fn start(&self) -> HashMap<usize, Arc<Frame>> {
        let ids = self.wanted.iter().filter_map(|item| self.id_of(*item));
        if ids.map(|id| id.len()).sum::<u64>() > 2 * self.wanted_len + FRAME_SLACK {
            return HashMap::new();
        }
        let ranges = self.bundles.ranges();

        // This lock also keeps two jobs from starting one frame.
        let mut uses = self.leaf.uses.lock();
        let mut items = self.with_guesses(&mut uses);
        if ranges == Ranges::Ignored {
            if self.is_lone_small_miss(&items) {
                return HashMap::new();
            }
            self.widen_to_bundles(&mut items, &mut uses);
        }
        let (frames, mut downloads) = self.merge(&items, ranges);
        drop(uses);

        // The first to start gets any open connection.
        downloads.sort_by_key(|download| !download.is_wanted);
        match self.crowd {
            Some(crowd) => {
                let wanted = frames.values().cloned().collect();
                SharedFrames { crowd: crowd.clone(), downloads, wanted, gate: self.gate.cloned() }
                    .spawn();
            }
            None => {
                for download in downloads {
                    download.spawn();
                }
            }
        }
        frames
    }

    fn with_guesses(&self, uses: &mut [FrameUse]) -> BTreeSet<usize> {
        let path = self.placement.path();
        let access = Access {
            stream: self.leaf.stream,
            wanted: self.wanted,
            entry_id: BuildHasherDefault::<DefaultHasher>::new().hash_one(path),
            entry: self.leaf.span(&Key::of_entry(path)),
            subtree_end: match self.leaf.stream {
                Stream::Index => self.leaf.count_before(&Key::after_subtree(path)),
                Stream::Files | Stream::Recorded => 0,
            },
        };
        let limits = self.limits();
        let mut guesser = self.bundles.guesser.lock();
        let guesses = guesser.on_access(uses, &access, limits, |item| self.is_present(item));
        guesses.into_iter().chain(self.wanted.iter().copied()).collect()
    }

    fn limits(&self) -> Limits {
        if self.client.guessing() == Guessing::Off {
            return Limits::default();
        }
        self.client.policy.lock().frame_limits(self.idle_timeout)
    }

    /// Whether the plain file is far less to fetch than a whole bundle, and no neighbour is wanted.
    fn is_lone_small_miss(&self, items: &BTreeSet<usize>) -> bool {
        let entry = self.leaf.span(&Key::of_entry(self.placement.path()));
        entry.len() <= SMALL_FILE_FRAMES
            && items.len() == self.wanted.len()
            && !self.wanted.iter().all(|item| self.is_present(*item))
    }

    /// Such a server sends a bundle from its start each time, so it is taken whole, and once.
    fn widen_to_bundles(&self, items: &mut BTreeSet<usize>, uses: &mut [FrameUse]) {
        let mut widened = 0..0;
        for item in items.clone() {
            if widened.contains(&item) || self.is_present(item) {
                continue;
            }
            widened = self.leaf.bundle_around(item);
            for other in widened.clone() {
                if uses[other].state == State::Untouched {
                    uses[other].state = State::Guessed;
                    items.insert(other);
                }
            }
        }
    }

    /// Returns the frame of each wanted item, and downloads for the items that are not present.
    fn merge(
        &self,
        items: &BTreeSet<usize>,
        ranges: Ranges,
    ) -> (HashMap<usize, Arc<Frame>>, Vec<Download>) {
        let bundles = self.bundles;
        let mut downloads: Vec<Download> = Vec::new();
        let mut frames = HashMap::new();
        for &item in items {
            let Some(id) = self.id_of(item).filter(|id| !bundles.is_bad(&id.bundle)) else {
                continue;
            };
            let is_wanted = self.wanted.binary_search(&item).is_ok();
            let frame = self.client.frames.get(&id).unwrap_or_else(|| {
                // What was asked for must not wait behind guesses.
                let goes_first = ranges == Ranges::Served && item == self.wanted[0];
                let joined = downloads.pop_if(|last| !goes_first && last.can_take(&id, ranges));
                let mut download = joined.unwrap_or_else(|| {
                    Download::new(
                        self.client,
                        bundles,
                        self.leaf.stream,
                        id.bundle,
                        self.idle_timeout,
                    )
                });
                let frame = download.add(id, self.algorithm, self.is_guess(is_wanted, ranges));
                download.is_wanted |= is_wanted;
                downloads.push(download);
                frame
            });
            if is_wanted {
                frames.insert(item, frame);
            }
        }
        (frames, downloads)
    }

    /// A record is no guess, and what a server without ranges sends is not ours to choose.
    fn is_guess(&self, is_wanted: bool, ranges: Ranges) -> bool {
        let is_unasked = !is_wanted || self.purpose == Purpose::Guess;
        is_unasked && self.leaf.stream != Stream::Recorded && ranges == Ranges::Served
    }

    fn id_of(&self, item: usize) -> Option<FrameId> {
        Some(FrameId::new(self.bundles.id, self.leaf.place(item)?))
    }

    /// Whether its frame is in memory or on its way.
    fn is_present(&self, item: usize) -> bool {
        self.id_of(item).is_some_and(|id| self.client.frames.contains(&id))
    }
}
