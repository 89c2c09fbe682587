//! Who is known to hold which segment, and how long a Probe is worth waiting for.

use std::num::NonZeroUsize;
use std::sync::{Arc, Weak};
use std::time::Duration;

use lru::LruCache;
use tokio::time::Instant;

use super::Address;
use crate::format::pccrc::Version;
use crate::source::Peer;
use crate::verify::SegmentId;
use crate::wire::BlockSet;
use crate::wire::discovery::{Answer, Holding, Match, Probe, Query};
use crate::wire::extension::NodeId;

const SEGMENTS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
const OPEN_PROBES: NonZeroUsize = NonZeroUsize::new(512).unwrap();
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
/// A Probe then fits one Ethernet frame.
const IDS_PER_PROBE: [(Version, usize); 2] = [(Version::V1, 4), (Version::V2, 14)];

pub(super) struct Holders {
    segments: LruCache<SegmentId, Known>,
    /// The segments of our recent Probes, by message id.
    probes: LruCache<String, Vec<SegmentId>>,
    /// Zero until somebody turns up, and halved by each Probe that nobody answers.
    wait: Duration,
    usual_wait: Duration,
    last_match: Option<Instant>,
}

struct Known {
    since: Instant,
    block_count: u32,
    probed: Option<Instant>,
    /// Until when replies are waited for.
    wait_until: Option<Instant>,
    /// Whether a job has gone to the origin for lack of a reply.
    was_given_up: bool,
    holders: Vec<(Weak<Peer>, BlockSet)>,
}

impl Default for Holders {
    fn default() -> Self {
        let (segments, probes) = (LruCache::sparse(SEGMENTS), LruCache::sparse(OPEN_PROBES));
        Self {
            segments,
            probes,
            wait: Duration::ZERO,
            usual_wait: WAIT_FOR_MOUNTS,
            last_match: None,
        }
    }
}

impl Holders {
    pub(super) fn expect_answers(&mut self) {
        self.wait = self.wait.max(self.usual_wait);
    }

    /// Returns the Probes to send for these segments. `insist` repeats them and waits in full.
    pub(super) fn probe(
        &mut self,
        segments: &[&Address],
        insist: bool,
        now: Instant,
    ) -> Vec<Probe> {
        let wait = if insist { self.wait.max(WAIT_FOR_STANDARD) } else { self.wait };
        let mut is_due = |address: &&&Address| {
            let known = self.known(address, now);
            let is_due =
                known.probed.is_none_or(|at| now >= at + if insist { wait } else { REPROBE_AFTER });
            if is_due && (insist || known.probed.is_none()) {
                known.wait_until = Some(now + wait);
            }
            known.probed = if is_due { Some(now) } else { known.probed };
            is_due
        };
        let due: Vec<_> = segments.iter().filter(&mut is_due).collect();
        let mut probes = Vec::new();
        for (version, most) in IDS_PER_PROBE {
            let ids: Vec<_> = due
                .iter()
                .filter(|one| one.segment.version() == version)
                .map(|one| one.id)
                .collect();
            for ids in ids.chunks(most) {
                let id = NodeId::random().urn();
                self.probes.put(id.clone(), ids.to_vec());
                probes.push(Probe { id, query: Query::Segments(version, ids.to_vec()) });
            }
        }
        probes
    }

    pub(super) fn is_open(&self, probe_id: &str) -> bool {
        self.probes.contains(probe_id)
    }

    /// Only the segments that the Probe asked about count.
    pub(super) fn on_match(&mut self, found: &Match, peer: &Arc<Peer>, now: Instant) {
        let asked = self.probes.peek(&found.relates_to).cloned().unwrap_or_default();
        if peer.node().is_none() {
            self.usual_wait = WAIT_FOR_STANDARD;
        }
        let mut is_late = false;
        for (place, id) in asked.iter().enumerate() {
            let Some(known) = self.segments.peek_mut(id) else { continue };
            let holding = match &found.answer {
                Answer::V2(holdings) => holdings.get(place).copied(),
                Answer::V1(counts) => {
                    counts.iter().find(|(held, _)| held == id).map(|(_, count)| match count {
                        0 => Holding::None,
                        _ if *count < known.block_count => Holding::Part,
                        _ => Holding::Whole,
                    })
                }
                Answer::Mount => None,
            };
            match holding {
                Some(Holding::Whole) => {
                    is_late |= std::mem::take(&mut known.was_given_up);
                    known.set(peer, |blocks| *blocks = BlockSet::ALL);
                }
                Some(Holding::Part) => known.set(peer, |_| ()),
                _ => continue,
            }
            self.last_match = Some(now);
        }
        if self.last_match == Some(now) {
            self.wait =
                (self.wait * if is_late { 2 } else { 1 }).clamp(self.usual_wait, LONGEST_WAIT);
        }
    }

    /// Until when replies about these segments are still worth waiting for.
    pub(super) fn wait_until(&self, segments: &[&Address]) -> Option<Instant> {
        segments.iter().filter_map(|address| self.segments.peek(&address.id)?.wait_until).max()
    }

    /// Notes that a job which began at `start` has waited in vain for these segments.
    pub(super) fn give_up(&mut self, segments: &[&Address], start: Instant) {
        let mut was_waiting = false;
        for known in segments.iter().map(|address| &address.id) {
            if let Some(known) =
                self.segments.peek_mut(known).filter(|known| known.wait_until.is_some())
            {
                (known.wait_until, known.was_given_up, was_waiting) = (None, true, true);
            }
        }
        if was_waiting && self.last_match.is_none_or(|at| at < start) {
            self.wait =
                Some(self.wait / 2).filter(|wait| *wait >= SHORTEST_WAIT).unwrap_or_default();
        }
    }

    /// Changes what a peer is known to hold of a segment.
    pub(super) fn update(
        &mut self,
        address: &Address,
        peer: &Arc<Peer>,
        change: impl FnOnce(&mut BlockSet),
    ) {
        self.known(address, Instant::now()).set(peer, change);
    }

    pub(super) fn remove(&mut self, address: &Address, peer: &Arc<Peer>) {
        self.known(address, Instant::now())
            .holders
            .retain(|(holder, _)| holder.as_ptr() != Arc::as_ptr(peer));
    }

    /// The peers that hold some of the block's segment, each with whether it has that block.
    pub(super) fn of(&self, address: &Address) -> impl Iterator<Item = (Arc<Peer>, bool)> {
        let holders = self.segments.peek(&address.id).into_iter().flat_map(|known| &known.holders);
        holders.filter_map(|(peer, blocks)| Some((peer.upgrade()?, blocks.contains(address.index))))
    }

    /// Whether it is time to look for more holders of a segment that has some.
    pub(super) fn is_stale(&self, address: &Address, now: Instant) -> bool {
        self.segments.peek(&address.id).is_none_or(|known| now > known.since + EXPIRY)
    }

    fn known(&mut self, address: &Address, now: Instant) -> &mut Known {
        if self.is_stale(address, now) {
            self.segments.pop(&address.id);
        }
        self.segments.get_or_insert_mut(address.id, || Known {
            since: now,
            block_count: address.segment.block_count(),
            probed: None,
            wait_until: None,
            was_given_up: false,
            holders: Vec::new(),
        })
    }
}

impl Known {
    fn set(&mut self, peer: &Arc<Peer>, change: impl FnOnce(&mut BlockSet)) {
        let place =
            self.holders.iter().position(|(holder, _)| holder.as_ptr() == Arc::as_ptr(peer));
        let mut holder = place.map_or_else(
            || (Arc::downgrade(peer), BlockSet::default()),
            |at| self.holders.swap_remove(at),
        );
        change(&mut holder.1);
        self.holders.push(holder);
        if self.holders.len() > HOLDERS_PER_SEGMENT {
            // Of equals a random one goes, so that different hosts keep different holders.
            fastrand::shuffle(&mut self.holders);
            self.holders.sort_by_key(|(_, blocks)| std::cmp::Reverse(blocks.len()));
            self.holders.pop();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::pccrc::Segment;
    use crate::source::Role;
    use crate::verify::Algorithm;

    fn address(number: u32) -> Address {
        let segment =
            Arc::new(Segment::for_object(Algorithm::Sha256.hash(&number.to_be_bytes()), 10));
        Address { id: segment.id(), segment, index: 0 }
    }

    #[test]
    fn waiting_ends_on_a_silent_lan_and_returns_with_a_late_answer() {
        let (mut holders, now) = (Holders::default(), Instant::now());
        holders.expect_answers();
        let mut last_probe = String::new();
        let waits = (0..6).map(|number| {
            let segments = [&address(number)];
            last_probe = holders.probe(&segments, false, now).remove(0).id;
            let wait = holders.wait_until(&segments).unwrap() - now;
            holders.give_up(&segments, now);
            wait.as_millis()
        });
        assert_eq!(waits.collect::<Vec<_>>(), [30, 15, 7, 3, 0, 0]);

        let peer = Arc::new(Peer::new("127.0.0.1:1".parse().unwrap(), Role::Discovered, None));
        let answer = Answer::V1(vec![(address(5).id, 1), (address(0).id, 1)]);
        holders.on_match(
            &Match { relates_to: last_probe, endpoint: None, addresses: Vec::new(), answer },
            &peer,
            now,
        );
        assert_eq!([5, 0].map(|number| holders.of(&address(number)).count()), [1, 0]);
        assert_eq!(holders.wait, WAIT_FOR_STANDARD);
    }
}
