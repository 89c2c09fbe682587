//! What is simulated, and what came of it.

use std::time::Duration;

use super::network::Network;

/// A crowd whose hosts all read the same items.
#[derive(Clone)]
pub(super) struct Scenario {
    pub(super) seed: u64,
    pub(super) hosts: usize,
    pub(super) discovery: Discovery,
    pub(super) work: Work,
    pub(super) network: Network,
    /// The hosts mount at random times within this.
    pub(super) mounting: Duration,
    /// They all begin to read this long after that.
    pub(super) pause: Duration,
    /// Each is for one host. The first is for the host that mounts first, and so on.
    pub(super) mishaps: Vec<Option<Mishap>>,
}

/// How hosts first hear of each other.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Discovery {
    Multicast,
    /// A name lists the hosts that have started.
    Named,
}

/// What each host reads.
#[derive(Clone, Copy)]
pub(super) struct Work {
    pub(super) items: usize,
    pub(super) item_len: usize,
    /// How many items a reader wants at once. It starts with one batch, and grows with each item read.
    pub(super) window: usize,
    /// It asks for more when this many fit into its window.
    pub(super) batch: usize,
    /// Whether each host reads in an order of its own.
    pub(super) is_shuffled: bool,
}

/// A host stops being honest, so long after the reading begins.
#[derive(Clone, Copy)]
pub(super) struct Mishap {
    pub(super) after: Duration,
    pub(super) conduct: Conduct,
}

/// How a host treats the others.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Conduct {
    Honest,
    /// Connections to it are refused.
    Killed,
    /// It neither answers nor reads.
    Stalled,
    /// It goes on reading and reaches the origin, but nothing passes between it and the others.
    CutOff,
    /// It answers every ask with wrong bytes.
    Corrupt,
    /// It claims every item, says that each is coming, and sends none.
    Hoarding,
}

/// The figures of the hosts that had to finish.
#[derive(Debug, PartialEq)]
pub(super) struct Outcome {
    /// Until the last was done.
    pub(super) time: Duration,
    /// What the origin sent, as a multiple of the work.
    pub(super) copies: f64,
    /// The mean of the asks that a host sent.
    pub(super) asks: f64,
    /// The most asks and hellos that any host answered.
    pub(super) most_answered: u64,
    /// The most that any host sent to others, as a multiple of the work.
    pub(super) most_served: f64,
    /// How often an honest host was taken for one that withholds items.
    pub(super) wrongly_blamed: usize,
    /// The longest time for which a reader got no item.
    pub(super) longest_wait: Duration,
}

impl Work {
    /// One file of 24 MiB, read from start to end.
    pub(super) const FILE: Self =
        Self { items: 384, item_len: 64 << 10, window: 128, batch: 16, is_shuffled: false };
    /// The benchmark's source tree with its listings, read in a walk.
    pub(super) const TREE: Self =
        Self { items: 128, item_len: 15_400, window: 64, batch: 8, is_shuffled: false };
}

impl Scenario {
    /// Honest hosts on one LAN, behind the benchmark's uplink.
    pub(super) fn new(hosts: usize, work: Work) -> Self {
        Self {
            seed: 1,
            hosts,
            discovery: Discovery::Multicast,
            work,
            network: Network::OFFICE,
            mounting: Duration::from_secs(1),
            pause: Duration::from_millis(500),
            mishaps: Vec::new(),
        }
    }

    /// Every third host, from the most senior on, takes one of these in turn.
    pub(super) fn with_a_third(self, conducts: &[Conduct], after: Duration) -> Self {
        let mishap_of = |host: usize| {
            let conduct = conducts[host / 3 % conducts.len()];
            host.is_multiple_of(3).then_some(Mishap { after, conduct })
        };
        Self { mishaps: (0..self.hosts).map(mishap_of).collect(), ..self }
    }
}

impl Conduct {
    pub(super) fn has_to_finish(self) -> bool {
        matches!(self, Self::Honest | Self::CutOff)
    }

    pub(super) fn is_running(self) -> bool {
        !matches!(self, Self::Killed | Self::Stalled)
    }

    pub(super) fn is_reachable(self) -> bool {
        self.is_running() && self != Self::CutOff
    }
}
