//! Merges the segments that jobs look for into few Probes, and sends those at a bounded rate.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::budget::Effort;
use super::registry::Peers;
use super::request::BlockAddress;
use crate::format::pccrc::Version;
use crate::verify::SegmentId;

/// A segment that has had no turn for this long is dropped, as its job has gone on without it.
const MAX_DELAY: Duration = Duration::from_millis(20);
/// A job that insists waits longer.
const MAX_URGENT_DELAY: Duration = Duration::from_millis(200);
const MAX_QUEUED: usize = 256;

/// The segments that wait for a Probe, the oldest first.
#[derive(Default)]
pub(super) struct ProbeQueue {
    segments: Vec<Queued>,
    has_sender: bool,
}

/// One segment in the queue.
struct Queued {
    version: Version,
    id: SegmentId,
    effort: Effort,
    until: Instant,
}

/// Has those of the segments probed for that were due when the search `began`.
pub(super) fn probe_for(
    peers: &Arc<Peers>,
    segments: &[&BlockAddress],
    effort: Effort,
    began: Instant,
) {
    if peers.lan().is_none() {
        return;
    }
    let due = peers.holders.lock().start_probes(segments, effort, began);
    let until =
        Instant::now() + if effort == Effort::Insist { MAX_URGENT_DELAY } else { MAX_DELAY };
    let mut queue = peers.probe_queue.lock();
    for address in due.into_iter().take(MAX_QUEUED - queue.segments.len()) {
        let version = address.segment.version();
        queue.segments.push(Queued { version, id: address.id, effort, until });
    }
    if !queue.has_sender
        && let Some(next) = send_due(peers, &mut queue)
    {
        queue.has_sender = true;
        tokio::spawn(send_until_empty(peers.clone(), next));
    }
}

async fn send_until_empty(peers: Arc<Peers>, mut next: Instant) {
    loop {
        sleep_until(next).await;
        let mut queue = peers.probe_queue.lock();
        let Some(later) = send_due(&peers, &mut queue) else {
            queue.has_sender = false;
            return;
        };
        next = later;
    }
}

/// Sends a Probe if the budget allows one. Returns when to look again, unless the queue is empty.
fn send_due(peers: &Peers, queue: &mut ProbeQueue) -> Option<Instant> {
    let now = Instant::now();
    queue.segments.retain(|queued| now <= queued.until);
    let mut budget = peers.budget.lock();
    if budget.next_probe(queue.effort()?, now) <= now {
        budget.on_probe_sent(now);
        let (version, ids) = queue.take_one_probe();
        let probe = peers.holders.lock().open_probe(version, ids);
        peers.lan()?.multicast(&probe.encode());
    }
    Some(budget.next_probe(queue.effort()?, now).min(now + MAX_DELAY))
}

impl ProbeQueue {
    /// `None` if it is empty.
    fn effort(&self) -> Option<Effort> {
        let efforts = self.segments.iter().map(|queued| queued.effort);
        efforts.max_by_key(|effort| *effort == Effort::Insist)
    }

    /// As many segments of the oldest one's version as fit one Ethernet frame.
    fn take_one_probe(&mut self) -> (Version, Vec<SegmentId>) {
        let version = self.segments[0].version;
        let most = match version {
            Version::V1 => 4,
            Version::V2 => 14,
        };
        let of_version = self.segments.extract_if(.., |queued| queued.version == version);
        (version, of_version.take(most).map(|queued| queued.id).collect())
    }
}
