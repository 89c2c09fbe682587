//! What the sources of a job need of it: its deadline, and a way to hand in the bytes that they got.

use std::sync::Arc;

use bytes::Bytes;

use super::block::Block;
use super::crowd::Crowd;
use super::progress::Progress;
use super::retry::{Item, Persistence};
use super::store::{Caching, Offering, Store};
use crate::verify;

/// How the caller wants blocks fetched.
#[derive(Clone, Copy)]
pub(super) struct JobOptions {
    pub(super) persistence: Persistence,
    pub(super) caching: Caching,
}

/// The part of a job that peers and origins work with.
pub(super) struct JobContext {
    pub(super) store: Arc<Store>,
    /// `None` unless this host serves peers.
    pub(super) crowd: Option<Arc<Crowd>>,
    pub(super) progress: Arc<Progress>,
    pub(super) options: JobOptions,
}

/// Unverified bytes that a source sent for a block.
pub(super) struct Candidate<'a> {
    pub(super) block: &'a Block,
    pub(super) bytes: Bytes,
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
        for (candidate, checked) in candidates.into_iter().zip(verify::check_batch(batch)) {
            match checked {
                Some(verified) => {
                    verdicts.push(Verdict::Verified);
                    index_entries.push(candidate.block.in_segment(Some(&verified)));
                    blocks.push(verified);
                }
                None => verdicts.push(Verdict::BadHash),
            }
        }
        if !blocks.is_empty() {
            self.progress.mark();
            self.store.insert(&blocks, &index_entries, self.options.caching, offering);
            if let Some(crowd) = &self.crowd {
                crowd.hold_blocks(&blocks, &index_entries);
            }
            self.store.disk_cache.keep_pace().await;
        }
        verdicts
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
