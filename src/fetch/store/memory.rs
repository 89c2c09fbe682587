//! The blocks in memory and those in flight, so that all who want a block share one fetch.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::oneshot;

use crate::cache::WeightedLru;
use crate::fetch::block::{Block, Run};
use crate::fetch::error::FetchError;
use crate::fetch::progress::Progress;
use crate::speculation::Purpose;
use crate::verify::{Digest, Verified};

/// A block is either ready or in flight. One lock covers both, so no reader misses its arrival.
pub(in crate::fetch) struct Memory {
    ready: WeightedLru<Digest, Verified>,
    in_flight: HashMap<Digest, InFlight>,
}

/// A block that a job is fetching.
struct InFlight {
    job: Arc<Progress>,
    readers: Vec<oneshot::Sender<Result<Verified, FetchError>>>,
    /// Whether any of them waits for more than a guess.
    is_wanted: bool,
    /// The peers' requests that wait for it. `None` unless this host has claimed the block.
    followers: Option<Vec<oneshot::Sender<()>>>,
}

/// How a reader gets a block.
pub(in crate::fetch) enum Ticket {
    Ready(Verified),
    InFlight {
        result: oneshot::Receiver<Result<Verified, FetchError>>,
        job: Arc<Progress>,
    },
    /// The block is neither in memory nor in flight.
    Absent,
}

impl Memory {
    pub(super) fn new(capacity: u64) -> Self {
        Self { ready: WeightedLru::new(capacity), in_flight: HashMap::new() }
    }

    /// The blocks that are neither ready nor in flight.
    pub(in crate::fetch) fn absent_runs(&self, blocks: &[Block]) -> Vec<Run> {
        let is_absent = |block: &&Block| {
            !self.in_flight.contains_key(&block.digest) && !self.ready.contains(&block.digest)
        };
        Run::merge(blocks.iter().filter(is_absent))
    }

    /// Records that `job` fetches the blocks of `run`.
    pub(in crate::fetch) fn start(&mut self, run: &Run, job: &Arc<Progress>) {
        for block in run.blocks() {
            let entry = InFlight {
                job: job.clone(),
                readers: Vec::new(),
                is_wanted: false,
                followers: None,
            };
            self.in_flight.insert(block.digest, entry);
        }
    }

    pub(in crate::fetch) fn ticket(&mut self, digest: &Digest, purpose: Purpose) -> Ticket {
        if let Some(block) = self.ready.get(digest) {
            return Ticket::Ready(block.clone());
        }
        let Some(entry) = self.in_flight.get_mut(digest) else { return Ticket::Absent };
        let (sender, result) = oneshot::channel();
        entry.readers.push(sender);
        entry.is_wanted |= purpose != Purpose::Guess;
        Ticket::InFlight { result, job: entry.job.clone() }
    }

    /// Whether more than a guess waits for a block.
    pub(in crate::fetch) fn is_wanted(&self, digest: &Digest) -> bool {
        self.in_flight.get(digest).is_some_and(|entry| entry.is_wanted)
    }

    /// Keeps a block, and gives it to those who wait for it.
    pub(super) fn complete(&mut self, block: &Verified) {
        self.ready.insert(*block.digest(), block.clone(), block.len() as u64);
        let Some(entry) = self.in_flight.remove(block.digest()) else { return };
        for reader in entry.readers {
            // A reader that has given up is no longer listening.
            let _ = reader.send(Ok(block.clone()));
        }
    }

    /// Fails the readers of a block, if `job` is still fetching it. A failure is never remembered.
    pub(in crate::fetch) fn fail(
        &mut self,
        digest: &Digest,
        job: &Progress,
        error: impl Fn() -> FetchError,
    ) {
        let is_ours = self.in_flight.get(digest).is_some_and(|entry| entry.job.id() == job.id());
        if is_ours && let Some(entry) = self.in_flight.remove(digest) {
            for reader in entry.readers {
                let _ = reader.send(Err(error()));
            }
        }
    }

    /// A block that is ready, without counting that as a use.
    pub(super) fn peek(&self, digest: &Digest) -> Option<Verified> {
        self.ready.peek(digest).cloned()
    }

    /// Lets peers wait for a block that this host is about to fetch from an origin.
    pub(in crate::fetch) fn accept_followers(&mut self, digest: &Digest) {
        if let Some(entry) = self.in_flight.get_mut(digest) {
            entry.followers.get_or_insert_default();
        }
    }

    /// Ends the wait of the peers that follow us for a block, and lets no others wait.
    pub(in crate::fetch) fn dismiss_followers(&mut self, digest: &Digest) {
        if let Some(entry) = self.in_flight.get_mut(digest) {
            entry.followers = None;
        }
    }

    /// If peers may wait for the block, a receiver that closes when that wait is over.
    pub(super) fn follow(&mut self, digest: &Digest) -> Option<oneshot::Receiver<()>> {
        let followers = self.in_flight.get_mut(digest)?.followers.as_mut()?;
        let (sender, receiver) = oneshot::channel();
        followers.retain(|follower| !follower.is_closed());
        followers.push(sender);
        Some(receiver)
    }

    pub(in crate::fetch) fn set_capacity(&mut self, capacity: u64) {
        self.ready.set_capacity(capacity);
    }

    /// Makes a block the next to be evicted.
    pub(in crate::fetch) fn demote(&mut self, digest: &Digest) {
        self.ready.demote(digest);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use bytes::Bytes;
    use tokio::time::Instant;

    use super::*;
    use crate::fetch::block::{BlockKind, RemoteFile};

    #[test]
    fn a_job_that_has_ended_cannot_fail_the_block_of_its_successor() {
        let bytes = Verified::trusted_root(Bytes::from_static(b"object"));
        let digest = *bytes.digest();
        let file = RemoteFile::plain("it".into(), [].into(), Default::default());
        let blocks =
            [Block { digest, file: Arc::new(file), kind: BlockKind::Whole { max_len: 9 } }];
        let [old, new] = [(); 2].map(|()| Arc::new(Progress::new(Instant::now(), Duration::ZERO)));
        let mut memory = Memory::new(1 << 20);

        let runs = memory.absent_runs(&blocks);
        memory.start(&runs[0], &old);
        assert!(memory.absent_runs(&blocks).is_empty());
        memory.fail(&digest, &old, || FetchError::cancelled("it"));
        assert!(matches!(memory.ticket(&digest, Purpose::Demand), Ticket::Absent));

        memory.start(&runs[0], &new);
        let Ticket::InFlight { mut result, .. } = memory.ticket(&digest, Purpose::Demand) else {
            panic!()
        };
        memory.fail(&digest, &old, || FetchError::cancelled("it"));
        memory.complete(&bytes);
        assert!(matches!(result.try_recv(), Ok(Ok(block)) if *block == *b"object"));
    }
}
