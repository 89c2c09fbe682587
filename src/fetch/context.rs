//! What the sources of a job need of it: its deadline, and a way to hand in the bytes that they got.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use tracing::debug;

use super::block::{Block, item_of};
use super::crowd::Crowd;
use super::error::FetchError;
use super::pace::Pace;
use super::progress::Progress;
use super::retry::{Item, Persistence};
use super::store::{Caching, Offering, Store, total_len};
use crate::speculation::{self, Arrival, CacheRoom, Purpose};
use crate::verify::{self, Verified};

/// How the caller wants blocks fetched.
#[derive(Clone, Copy)]
pub(super) struct JobOptions {
    pub(super) persistence: Persistence,
    pub(super) caching: Caching,
    pub(super) purpose: Purpose,
}

/// The part of a job that peers and origins work with.
pub(super) struct JobContext {
    pub(super) store: Arc<Store>,
    /// `None` unless this host serves peers.
    pub(super) crowd: Option<Arc<Crowd>>,
    pub(super) progress: Arc<Progress>,
    pub(super) options: JobOptions,
    /// The credit that a guess has taken for the blocks that have yet to arrive.
    pub(super) credit_held: AtomicU64,
    /// For readahead.
    pub(super) pace: Option<Pace>,
}

/// Unverified bytes that a source sent for a block.
pub(super) struct Candidate<'a> {
    pub(super) block: &'a Block,
    pub(super) bytes: Bytes,
    /// The frame that they came in, and their share of its length.
    pub(super) frame: Option<(speculation::Item, u64)>,
}

impl<'a> Candidate<'a> {
    pub(super) fn new(block: &'a Block, bytes: Bytes) -> Self {
        Self { block, bytes, frame: None }
    }
}

/// Whether a candidate matched its hash.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Verdict {
    Verified,
    BadHash,
}

impl JobContext {
    /// Hashes the candidates together, and hands those that match to readers and the cache.
    pub(super) async fn accept(
        &self,
        candidates: Vec<Candidate<'_>>,
        offering: Offering,
    ) -> Vec<Verdict> {
        let batch = Vec::from_iter(candidates.iter().map(|c| (c.block.digest, c.bytes.clone())));
        let mut verdicts = Vec::with_capacity(candidates.len());
        let mut blocks = Vec::with_capacity(candidates.len());
        let mut index_entries = Vec::with_capacity(candidates.len());
        let mut frames = Vec::with_capacity(candidates.len());
        let mut settled_len = 0;
        for (candidate, checked) in candidates.into_iter().zip(verify::check_batch(batch)) {
            match checked {
                Some(verified) => {
                    verdicts.push(Verdict::Verified);
                    index_entries.push(candidate.block.in_segment(Some(&verified)));
                    blocks.push(verified);
                    frames.push(candidate.frame);
                    settled_len += candidate.block.max_len();
                }
                None => verdicts.push(Verdict::BadHash),
            }
        }
        if !blocks.is_empty() {
            self.progress.mark();
            let caching = self.caching_of(&blocks);
            self.count(&blocks, frames, caching, settled_len);
            self.store.insert(&blocks, &index_entries, caching, offering);
            if let Some(crowd) = &self.crowd {
                crowd.hold_blocks(&blocks, &index_entries);
            }
            self.store.disk_cache.keep_pace().await;
        }
        verdicts
    }

    /// Keeps of a guess only the blocks that the bound on waste allows, and those that are wanted.
    pub(super) fn admit(&self, mut blocks: Vec<Block>) -> Vec<Block> {
        if self.options.purpose != Purpose::Guess {
            return blocks;
        }
        let mut memory = self.store.memory.lock();
        let account = &mut self.store.policy.lock().account;
        let asked = blocks.len();
        blocks.retain(|block| {
            if account.credit() >= block.max_len() || memory.is_wanted(&block.digest) {
                account.on_request(block.max_len());
                self.credit_held.fetch_add(block.max_len(), Relaxed);
                return true;
            }
            memory.fail(&block.digest, &self.progress, || FetchError::cancelled(block));
            false
        });
        if blocks.len() < asked {
            debug!(count = asked - blocks.len(), "dropping guesses, as too many are unused");
        }
        blocks
    }

    /// A guess must not evict what was read. Without room it stays in memory until it is used.
    fn caching_of(&self, blocks: &[Verified]) -> Caching {
        let is_guess = self.options.purpose == Purpose::Guess;
        if is_guess && self.store.disk_cache.room_for(total_len(blocks)) == CacheRoom::Full {
            return Caching::Skip;
        }
        self.options.caching
    }

    fn count(
        &self,
        blocks: &[Verified],
        frames: Vec<Option<(speculation::Item, u64)>>,
        caching: Caching,
        settled_len: u64,
    ) {
        let account = &mut self.store.policy.lock().account;
        // A block that comes twice is settled once.
        let settled_len = settled_len.min(self.credit_held.load(Relaxed));
        self.credit_held.fetch_sub(settled_len, Relaxed);
        account.on_settled(settled_len);
        for (block, frame) in blocks.iter().zip(frames) {
            let is_cached = caching == Caching::Write;
            let arrival =
                Arrival { block: item_of(block), len: block.len() as u64, frame, is_cached };
            account.on_block(&arrival, self.options.purpose);
        }
    }
}

impl Drop for JobContext {
    fn drop(&mut self) {
        self.store.policy.lock().account.on_settled(*self.credit_held.get_mut());
    }
}

impl Item for Block {
    fn position(&self) -> u64 {
        self.range().start
    }

    fn is_followed_by(&self, next: &Self) -> bool {
        self.adjoins(next)
    }
}
