//! A job's turn with the bundles: finds its frames, has them downloaded, and hands in its blocks.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::{Instant, timeout_at};
use tracing::debug;

use super::frames::{Frame, Sender};
use super::map::{Leaf, Node, Slot, Step};
use super::page_load::PageLoad;
use super::request::Request;
use super::share::Gate;
use super::{BundleClient, Bundles, Guessing, Placement, Revision};
use crate::fetch::block::{BATCH_BLOCKS, Block};
use crate::fetch::context::{Candidate, JobContext, Verdict};
use crate::fetch::store::Offering;
use crate::format::TreePath;
use crate::format::bundle::{BundleError, Key, MAX_MAP_HEIGHT, Stream};
use crate::source::Origin;
use crate::verify::Digest;

const LACKS_BLOCK: BundleError = BundleError::Damaged("it lacks a block that the map places in it");

/// Whether a job waits for a page of the map that it is the first to need.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::fetch) enum MapWait {
    Wait,
    /// It only starts the load, for the jobs that follow.
    Skip,
}

/// One turn of one job. Its blocks are all of one file.
pub(in crate::fetch) struct BundleFetch<'a> {
    pub(in crate::fetch) client: &'a Arc<BundleClient>,
    pub(in crate::fetch) job: &'a JobContext,
    pub(in crate::fetch) bundles: Arc<Bundles>,
    pub(in crate::fetch) placement: &'a Placement,
    pub(in crate::fetch) revision: Revision,
    pub(in crate::fetch) idle_timeout: Duration,
    pub(in crate::fetch) map_wait: MapWait,
    pub(in crate::fetch) gate: Option<Arc<Gate>>,
}

/// How a turn ended.
pub(in crate::fetch) struct Outcome {
    /// For each block, whether it has been verified and handed in.
    pub(in crate::fetch) delivered: Vec<bool>,
    /// Whether a page of the map is on its way, which the job did not wait for.
    pub(in crate::fetch) has_skipped_map: bool,
}

/// Why a search of the map ended before it came to a leaf.
enum Unmapped {
    /// The map, the stream or the page does not exist, or cannot be had now.
    Unavailable,
    Skipped,
}

/// Where the map puts the job's block number `block`.
struct Located {
    block: usize,
    leaf: Arc<Leaf>,
    item: usize,
}

impl BundleFetch<'_> {
    pub(in crate::fetch) async fn run(&self, blocks: &[&Block]) -> Outcome {
        let mut outcome = Outcome { delivered: vec![false; blocks.len()], has_skipped_map: false };
        let Some(mirror) = self.bundles.map_mirror() else { return outcome };
        let mut located = Vec::new();
        for (number, block) in blocks.iter().enumerate() {
            match self.locate(&mirror, block).await {
                Ok(Some((leaf, item))) => located.push(Located { block: number, leaf, item }),
                Ok(None) => {}
                Err(unmapped) => {
                    outcome.has_skipped_map = matches!(unmapped, Unmapped::Skipped);
                    break;
                }
            }
        }

        let mut frames = Vec::new();
        for of_leaf in located.chunk_by(|a, b| Arc::ptr_eq(&a.leaf, &b.leaf)) {
            frames.extend(self.request(of_leaf, blocks));
        }
        self.deliver(frames, blocks, &mut outcome.delivered).await;
        outcome
    }

    /// Starts to load the next page of the map that leads to a block, if any is lacking.
    pub(in crate::fetch) fn start_map(&self, block: &Block) {
        if let Some(mirror) = self.bundles.map_mirror() {
            self.locate(&mirror, block).now_or_never();
        }
    }

    /// The leaf and the item of the block's frame. `None` if it is in no usable bundle.
    async fn locate(
        &self,
        mirror: &Arc<Origin>,
        block: &Block,
    ) -> Result<Option<(Arc<Leaf>, usize)>, Unmapped> {
        let (stream, key) = self.placement.key_of(block);
        let is_usable = |leaf: &Leaf, item: usize| self.bundles.is_usable(leaf, item);
        if stream == Stream::Files && self.client.guessing() == Guessing::NeighboursAndRecord {
            let only_leaf = Key::new(&TreePath::default(), 0);
            if let Some(leaf) = self.descend(mirror, Stream::Recorded, &only_leaf).await?
                && let Some(item) = leaf.find_tag(&block.digest.prefix())
                && is_usable(&leaf, item)
            {
                return Ok(Some((leaf, item)));
            }
        }
        let Some(leaf) = self.descend(mirror, stream, &key).await? else { return Ok(None) };
        let item = leaf.find(&key).filter(|item| is_usable(&leaf, *item));
        Ok(item.map(|item| (leaf, item)))
    }

    /// The leaf of `stream` that covers `key`, if there is one.
    async fn descend(
        &self,
        mirror: &Arc<Origin>,
        stream: Stream,
        key: &Key,
    ) -> Result<Option<Arc<Leaf>>, Unmapped> {
        let mut page = None;
        for _ in 0..=MAX_MAP_HEIGHT {
            let Some(node) = self.page(mirror, stream, page).await? else { break };
            match node.step(stream, key) {
                Step::Leaf(leaf) => return Ok(Some(leaf)),
                Step::Page(below) => page = Some(below),
                Step::Nowhere => break,
            }
        }
        Ok(None)
    }

    /// A page, or the map itself. `None` for a page that is missing or wrong.
    async fn page(
        &self,
        mirror: &Arc<Origin>,
        stream: Stream,
        page: Option<Digest>,
    ) -> Result<Option<Node>, Unmapped> {
        let bundles = &self.bundles;
        let slot = match self.client.pages.slot((bundles.id, page)) {
            Slot::Known(slot) => slot,
            Slot::New(slot) => {
                let load = PageLoad {
                    client: self.client.clone(),
                    bundles: bundles.clone(),
                    disk_cache: self.job.store.disk_cache.clone(),
                    crowd: self.job.crowd.clone(),
                    mirror: mirror.clone(),
                    stream,
                    page,
                    idle_timeout: self.idle_timeout,
                };
                load.spawn(slot.clone());
                if self.map_wait == MapWait::Skip {
                    return Err(Unmapped::Skipped);
                }
                slot
            }
        };
        if let Some(node) = slot.get() {
            return Ok(node.clone());
        }
        let began = Instant::now();
        let loaded = timeout_at(self.wait_limit(began), slot.wait()).await;
        debug!(took = ?began.elapsed(), "waited for the map of the bundles");
        match loaded {
            Ok(Some(node)) => Ok(Some(node.clone())),
            _ => Err(Unmapped::Unavailable),
        }
    }

    /// Has the frames of blocks in one leaf downloaded. Returns the frame for each block's number.
    fn request(&self, located: &[Located], blocks: &[&Block]) -> Vec<(usize, Arc<Frame>)> {
        let mut wanted = Vec::from_iter(located.iter().map(|one| one.item));
        wanted.sort_unstable();
        wanted.dedup();
        let request = Request {
            client: self.client,
            bundles: &self.bundles,
            placement: self.placement,
            leaf: &located[0].leaf,
            wanted: &wanted,
            wanted_len: located.iter().map(|one| blocks[one.block].max_len()).sum(),
            purpose: self.job.options.purpose,
            algorithm: blocks[0].digest.algorithm(),
            idle_timeout: self.idle_timeout,
            crowd: self.job.crowd.as_ref(),
            gate: self.gate.as_ref(),
        };
        let frames = request.start();
        located.iter().filter_map(|one| Some((one.block, frames.get(&one.item)?.clone()))).collect()
    }

    /// Hands in each block as its frame arrives.
    async fn deliver(
        &self,
        frames: Vec<(usize, Arc<Frame>)>,
        blocks: &[&Block],
        delivered: &mut [bool],
    ) {
        let began = Instant::now();
        let mut batch = Vec::new();
        for (number, frame) in frames {
            if batch.len() == BATCH_BLOCKS || !frame.is_settled() {
                self.accept(std::mem::take(&mut batch), delivered).await;
            }
            let Some(stored) = self.wait_for(&frame, began).await else { continue };
            let block = blocks[number];
            match self.client.frames.take(&frame, stored, &block.digest.prefix()) {
                Ok(Some(bytes)) => {
                    let share = Some((frame.id.item(), frame.share_of_block()));
                    batch.push((number, frame.clone(), Candidate { block, bytes, frame: share }));
                }
                // The file has changed since its revision.
                Ok(None) if self.revision == Revision::Later => {}
                Ok(None) => self.record_bad(&frame, block, &LACKS_BLOCK),
                Err(error) => self.record_bad(&frame, block, &error),
            }
        }
        self.accept(batch, delivered).await;
        let count = delivered.iter().filter(|is_delivered| **is_delivered).count();
        if count > 0 {
            debug!(item = %blocks[0], count, took = ?began.elapsed(), "a bundle delivered");
        }
    }

    /// A frame may lie far ahead in a download, so the wait lasts while that makes progress.
    async fn wait_for<'f>(&self, frame: &'f Frame, began: Instant) -> Option<&'f [u8]> {
        loop {
            // Readers watch the job's deadline too, so it is moved on before it passes.
            if let Some(time) = frame.download.last_mark() {
                self.job.progress.mark_at(time);
            }
            let limit = self.wait_limit(began.max(self.job.progress.last()));
            match timeout_at(limit, frame.arrival()).await {
                Ok(stored) => return stored.map(|stored| &stored[..]),
                Err(_) if frame.download.last_mark() > Some(self.job.progress.last()) => {}
                Err(_) => return None,
            }
        }
    }

    fn wait_limit(&self, idle_since: Instant) -> Instant {
        (idle_since + self.idle_timeout).min(self.job.progress.deadline())
    }

    /// Each candidate comes with its block's number and its frame.
    async fn accept(&self, batch: Vec<(usize, Arc<Frame>, Candidate<'_>)>, delivered: &mut [bool]) {
        let mut sources = Vec::with_capacity(batch.len());
        let mut candidates = Vec::with_capacity(batch.len());
        for (number, frame, candidate) in batch {
            sources.push((number, frame, candidate.block));
            candidates.push(candidate);
        }
        let verdicts = self.job.accept(candidates, Offering::Offer).await;
        for ((number, frame, block), verdict) in sources.into_iter().zip(verdicts) {
            match verdict {
                Verdict::Verified => delivered[number] = true,
                Verdict::BadHash => {
                    self.record_bad(&frame, block, &BundleError::Damaged("the hash is wrong"));
                }
            }
        }
    }

    fn record_bad(&self, frame: &Frame, block: &Block, error: &BundleError) {
        let bundle = frame.id.bundle;
        if let Some(Sender::Member(member)) = frame.sender() {
            // It may only have passed the frame on, and the server's copy may be right.
            debug!(%member, %block, %error, "a frame from a member is wrong");
            return self.bundles.avoid(bundle);
        }
        self.bundles.record_bad(bundle, format_args!("{block}: its bundle {error}"));
    }
}
