//! Who is known to hold which segment, and how long a Probe is worth waiting for.

use std::num::NonZeroUsize;
use std::sync::{Arc, Weak};
use std::time::Duration;

use lru::LruCache;
use tokio::time::Instant;

use super::budget::Effort;
use super::request::BlockAddress;
use crate::format::pccrc::Version;
use crate::source::{Kind, Peer};
use crate::verify::SegmentId;
use crate::wire::BlockSet;
use crate::wire::discovery::{Answer, Holding, Match, Probe, Query};
use crate::wire::extension::NodeId;

const MAX_SEGMENTS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
const MAX_OPEN_PROBES: NonZeroUsize = NonZeroUsize::new(512).unwrap();
const HOLDERS_PER_SEGMENT: usize = 16;
/// A standard peer answers within 65 ms, and vouchfs answers its own kind within 5.
const WAIT_FOR_STANDARD: Duration = Duration::from_millis(80);
const WAIT_FOR_MOUNTS: Duration = Duration::from_millis(30);
/// What Windows waits.
const LONGEST_WAIT: Duration = Duration::from_millis(300);
const SHORTEST_WAIT: Duration = Duration::from_millis(2);
/// A segment is probed again this soon while blocks of it are lacking. Only the first Probe is waited for.
const REPROBE_AFTER: Duration = Duration::from_millis(500);
/// What is known of a segment is forgotten after this time.
const EXPIRY: Duration = Duration::from_secs(60);

/// What Probes and block lists have shown about recent segments.
pub(super) struct Holders {
    segments: LruCache<SegmentId, SegmentState>,
    /// The segments of our recent Probes, by message id.
    probes: LruCache<String, Vec<SegmentId>>,
    /// Zero until somebody turns up, and halved by each Probe that nobody answers.
    wait: Duration,
    /// What `wait` returns to with an answer.
    usual_wait: Duration,
    last_match: Option<Instant>,
}

/// Whether a segment goes into the next Probe.
#[derive(PartialEq)]
enum Probing {
    Started,
    NotDue,
}

/// The Probes for one segment, and who has answered them.
struct SegmentState {
    since: Instant,
    block_count: u32,
    last_probe: Option<Instant>,
    /// Until when replies are waited for.
    wait_until: Option<Instant>,
    /// Whether a job has gone to the origin for lack of a reply.
    was_given_up: bool,
    holders: Vec<Holder>,
}

/// A peer, and the blocks of a segment that it has.
struct Holder {
    peer: Weak<Peer>,
    blocks: BlockSet,
}

impl Default for Holders {
    fn default() -> Self {
        Self {
            segments: LruCache::sparse(MAX_SEGMENTS),
            probes: LruCache::sparse(MAX_OPEN_PROBES),
            wait: Duration::ZERO,
            usual_wait: WAIT_FOR_MOUNTS,
            last_match: None,
        }
    }
}

impl Holders {
    /// Waits for replies again, since a peer has turned up.
    pub(super) fn expect_answers(&mut self) {
        self.wait = self.wait.max(self.usual_wait);
    }

    /// Returns those of the segments that a Probe is due for, and starts the wait for its replies.
    pub(super) fn start_probes<'a>(
        &mut self,
        segments: &[&'a BlockAddress],
        effort: Effort,
        now: Instant,
    ) -> Vec<&'a BlockAddress> {
        let mut due = segments.to_vec();
        due.retain(|address| self.start_probe(address, effort, now) == Probing::Started);
        due
    }

    /// Makes a Probe whose replies will count.
    pub(super) fn open_probe(&mut self, version: Version, segments: Vec<SegmentId>) -> Probe {
        let id = NodeId::random().urn();
        self.probes.put(id.clone(), segments.clone());
        Probe { id, query: Query::Segments(version, segments) }
    }

    /// Records a Probe for the segment if one is due.
    fn start_probe(&mut self, address: &BlockAddress, effort: Effort, now: Instant) -> Probing {
        let wait = match effort {
            Effort::Usual => self.wait,
            Effort::Insist => self.wait.max(WAIT_FOR_STANDARD),
        };
        let interval = if effort == Effort::Insist { wait } else { REPROBE_AFTER };
        let state = self.state_of(address, now);
        if state.last_probe.is_some_and(|at| now < at + interval) {
            return Probing::NotDue;
        }
        if effort == Effort::Insist || state.last_probe.is_none() {
            state.wait_until = Some(now + wait);
        }
        state.last_probe = Some(now);
        Probing::Started
    }

    /// Whether this is one of our recent Probes.
    pub(super) fn is_open(&self, probe_id: &str) -> bool {
        self.probes.contains(probe_id)
    }

    /// Takes a reply. Only the segments that the Probe asked about count.
    pub(super) fn on_match(&mut self, found: &Match, peer: &Arc<Peer>, now: Instant) {
        let asked = self.probes.peek(&found.relates_to).cloned().unwrap_or_default();
        if peer.node().is_none() {
            self.usual_wait = WAIT_FOR_STANDARD;
        }
        let is_member = matches!(peer.kind(), Kind::Member { .. });
        let mut is_late = false;
        for (position, id) in asked.iter().enumerate() {
            let Some(state) = self.segments.peek_mut(id) else { continue };
            match holding_in(&found.answer, position, id, state.block_count) {
                Holding::Whole => {
                    is_late |= state.was_given_up;
                    state.was_given_up = false;
                    state.update(peer, |blocks| *blocks = BlockSet::ALL);
                }
                // Its block list will say which.
                Holding::Part => {
                    state.update(peer, |_| ());
                    // Every member that reads the same file has a part, and seldom the one that we lack.
                    if is_member {
                        continue;
                    }
                }
                Holding::None => continue,
            }
            self.last_match = Some(now);
        }
        if self.last_match == Some(now) {
            let wait = if is_late { self.wait * 2 } else { self.wait };
            self.wait = wait.clamp(self.usual_wait, LONGEST_WAIT);
        }
    }

    /// Until when replies about these segments are still worth waiting for.
    pub(super) fn wait_until(&self, segments: &[&BlockAddress]) -> Option<Instant> {
        segments.iter().filter_map(|address| self.segments.peek(&address.id)?.wait_until).max()
    }

    /// Records that a job which began at `start` has waited in vain for these segments.
    pub(super) fn give_up(&mut self, segments: &[&BlockAddress], start: Instant) {
        let mut was_waiting = false;
        for address in segments {
            if let Some(state) = self.segments.peek_mut(&address.id)
                && state.wait_until.is_some()
            {
                state.wait_until = None;
                state.was_given_up = true;
                was_waiting = true;
            }
        }
        if was_waiting && self.last_match.is_none_or(|at| at < start) {
            let halved = self.wait / 2;
            self.wait = if halved >= SHORTEST_WAIT { halved } else { Duration::ZERO };
        }
    }

    /// Changes what a peer is known to hold of a segment.
    pub(super) fn update(
        &mut self,
        address: &BlockAddress,
        peer: &Arc<Peer>,
        change: impl FnOnce(&mut BlockSet),
    ) {
        self.state_of(address, Instant::now()).update(peer, change);
    }

    pub(super) fn remove(&mut self, address: &BlockAddress, peer: &Arc<Peer>) {
        self.state_of(address, Instant::now()).holders.retain(|holder| !holder.is(peer));
    }

    /// The peers that hold some of the block's segment.
    pub(super) fn of_segment(&self, address: &BlockAddress) -> impl Iterator<Item = Arc<Peer>> {
        self.holders(address).iter().filter_map(|holder| holder.peer.upgrade())
    }

    /// The peers that hold the block.
    pub(super) fn of_block(&self, address: &BlockAddress) -> impl Iterator<Item = Arc<Peer>> {
        let holders = self.holders(address).iter();
        let with_block = holders.filter(|holder| holder.blocks.contains(address.index));
        with_block.filter_map(|holder| holder.peer.upgrade())
    }

    fn holders(&self, address: &BlockAddress) -> &[Holder] {
        self.segments.peek(&address.id).map_or(&[], |state| &state.holders)
    }

    /// Whether it is time to look for more holders of a segment that has some.
    pub(super) fn is_stale(&self, address: &BlockAddress, now: Instant) -> bool {
        self.segments.peek(&address.id).is_none_or(|state| now > state.since + EXPIRY)
    }

    fn state_of(&mut self, address: &BlockAddress, now: Instant) -> &mut SegmentState {
        if self.is_stale(address, now) {
            self.segments.pop(&address.id);
        }
        self.segments.get_or_insert_mut(address.id, || SegmentState {
            since: now,
            block_count: address.segment.block_count(),
            last_probe: None,
            wait_until: None,
            was_given_up: false,
            holders: Vec::new(),
        })
    }
}

/// What a reply says of the segment that stood at `position` in the Probe.
fn holding_in(answer: &Answer, position: usize, id: &SegmentId, block_count: u32) -> Holding {
    match answer {
        Answer::V2(holdings) => holdings.get(position).copied().unwrap_or(Holding::None),
        Answer::V1(counts) => match counts.iter().find(|(held, _)| held == id) {
            None | Some((_, 0)) => Holding::None,
            Some((_, count)) if *count < block_count => Holding::Part,
            Some(_) => Holding::Whole,
        },
        Answer::Mount(_) => Holding::None,
    }
}

impl SegmentState {
    fn update(&mut self, peer: &Arc<Peer>, change: impl FnOnce(&mut BlockSet)) {
        let mut holder = match self.holders.iter().position(|holder| holder.is(peer)) {
            Some(position) => self.holders.swap_remove(position),
            None => Holder { peer: Arc::downgrade(peer), blocks: BlockSet::default() },
        };
        change(&mut holder.blocks);
        self.holders.push(holder);
        if self.holders.len() > HOLDERS_PER_SEGMENT {
            // Of equals a random one goes, so that different hosts keep different holders.
            fastrand::shuffle(&mut self.holders);
            self.holders.sort_by_key(|holder| std::cmp::Reverse(holder.blocks.len()));
            self.holders.pop();
        }
    }
}

impl Holder {
    fn is(&self, peer: &Arc<Peer>) -> bool {
        self.peer.as_ptr() == Arc::as_ptr(peer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::pccrc::Segment;
    use crate::source::Role;
    use crate::verify::Algorithm;

    fn address(number: u32) -> BlockAddress {
        let segment =
            Arc::new(Segment::for_object(Algorithm::Sha256.hash(&number.to_be_bytes()), 10));
        BlockAddress { id: segment.id(), segment, index: 0 }
    }

    #[test]
    fn waiting_ends_on_a_silent_lan_and_returns_with_a_late_answer() {
        let mut holders = Holders::default();
        let now = Instant::now();
        holders.expect_answers();
        let mut last_probe = String::new();
        let mut waits = Vec::new();
        for number in 0..6 {
            let segments = [&address(number)];
            assert_eq!(holders.start_probes(&segments, Effort::Usual, now).len(), 1);
            last_probe = holders.open_probe(Version::V1, vec![segments[0].id]).id;
            waits.push((holders.wait_until(&segments).unwrap() - now).as_millis());
            holders.give_up(&segments, now);
        }
        assert_eq!(waits, [30, 15, 7, 3, 0, 0]);

        let peer = Arc::new(Peer::new("127.0.0.1:1".parse().unwrap(), Role::Discovered, None));
        let answer = Answer::V1(vec![(address(5).id, 1), (address(0).id, 1)]);
        let reply = Match { relates_to: last_probe, endpoint: None, addresses: Vec::new(), answer };
        holders.on_match(&reply, &peer, now);
        assert_eq!([5, 0].map(|number| holders.of_segment(&address(number)).count()), [1, 0]);
        assert_eq!(holders.wait, WAIT_FOR_STANDARD);
    }
}
