//! Joins a swarm for readers: finds its peers, passes on what is wanted, and keeps the accounts.

use std::collections::BTreeMap;
use std::net::{Ipv6Addr, SocketAddr};
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};
use tracing::warn;

use crate::fetch::error::{Cause, FetchError, SourceFailure};
use crate::fetch::fetcher::Fetcher;
use crate::source::{self, HostPort, Member, Protocol, RESOLVE_INTERVAL, SharedPort, SourceError};
use crate::wire::ppspp::{Content, Event, Part, Swarm};

/// A reader looks at its deadline this often.
const TICK: Duration = Duration::from_millis(50);
const MAX_NAMED_IN_ERROR: usize = 4;

/// How to reach a swarm.
#[derive(Clone, Default)]
pub(crate) struct Contacts {
    pub(crate) peers: Vec<HostPort>,
    /// With this, we seed.
    pub(crate) listen: Option<SocketAddr>,
    /// Whether to go on as a mere reader if that port cannot be had.
    pub(crate) is_listening_optional: bool,
}

/// Which chunks the swarm is asked for first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Priority {
    Demand,
    Readahead,
}

/// This process's membership of one swarm, as its readers share it.
pub(super) struct Link<C: Content> {
    pub(super) member: Member<C>,
    pub(super) fetcher: Arc<Fetcher>,
    /// What messages call the file.
    pub(super) label: Arc<str>,
    activity: Arc<Activity>,
    /// The ranges of chunks that are wanted, the most urgent first.
    wants: Mutex<BTreeMap<WantKey, Range<u64>>>,
}

/// The place of a wanted range in the line: by priority, and then by its number.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct WantKey {
    priority: Priority,
    sequence: u64,
}

/// Chunks are asked for as long as this lives.
pub(super) struct Want<'a, C: Content> {
    link: &'a Link<C>,
    key: WantKey,
}

impl<C: Content> Drop for Want<'_, C> {
    fn drop(&mut self) {
        self.link.change_wants(|wants| wants.remove(&self.key));
    }
}

/// What the swarm's thread tells the readers.
#[derive(Default)]
struct Activity {
    arrived: Notify,
    last_arrival: Mutex<Option<Instant>>,
    /// The last thing that went wrong with each of a few peers.
    problems: Mutex<BTreeMap<String, Cause>>,
}

impl Activity {
    fn take_events<C: Content>(&self, swarm: &mut Swarm<C>, fetcher: &Fetcher, label: &str) {
        let mut has_received = false;
        for event in swarm.events.drain(..) {
            match event {
                Event::Sent(len) => fetcher.stats().count_served(len),
                Event::Received(address, len) => {
                    fetcher.stats().update_member(address, |record| record.bytes += len);
                    has_received = true;
                }
                Event::Forged(address) => {
                    warn!("{label}: peer {address} {}, and is dropped", Cause::Forged);
                    self.record_fault(address, Cause::Forged, fetcher);
                }
                Event::Problem(address, problem) => {
                    warn!("{label}: peer {address} {problem}");
                    self.record_fault(address, SourceError::Protocol(problem).into(), fetcher);
                }
            }
        }
        if has_received {
            *self.last_arrival.lock() = Some(Instant::now());
            self.arrived.notify_waiters();
        }
    }

    fn record_fault(&self, address: SocketAddr, cause: Cause, fetcher: &Fetcher) {
        fetcher.stats().update_member(address, |record| {
            record.rejected_blocks += u64::from(matches!(cause, Cause::Forged));
            record.errors += 1;
            record.last_error = Some(cause.to_string());
        });
        self.record_problem(format!("peer {address}"), cause);
    }

    fn record_problem(&self, peer: String, cause: Cause) {
        let mut problems = self.problems.lock();
        if problems.len() >= MAX_NAMED_IN_ERROR {
            problems.pop_first();
        }
        problems.insert(peer, cause);
    }
}

impl<C: Content + Send + 'static> Link<C> {
    pub(super) async fn join(
        fetcher: &Arc<Fetcher>,
        label: String,
        content: C,
        contacts: &Contacts,
    ) -> Result<Arc<Self>, FetchError> {
        let any_port = SocketAddr::from((Ipv6Addr::UNSPECIFIED, 0));
        let address = contacts.listen.unwrap_or(any_port);
        let mut part = if contacts.listen.is_some() { Part::Both } else { Part::Reader };
        let label = Arc::<str>::from(label);
        let activity = Arc::new(Activity::default());
        let after_turn = {
            let activity = activity.clone();
            let fetcher = fetcher.clone();
            let label = label.clone();
            move |swarm: &mut Swarm<C>| activity.take_events(swarm, &fetcher, &label)
        };
        let open = |address| {
            let bind = move || source::bind_udp(address).map(Into::into);
            SharedPort::open(Protocol::Udp, address, fetcher.peers().node(), bind)
        };
        let mut port = open(address).await;
        if let Err(error) = &port
            && contacts.is_listening_optional
        {
            warn!("cannot listen on {address}: {error}; reading on without seeding");
            part = Part::Reader;
            port = open(any_port).await;
        }
        let start = |port| Member::start_sharing(Swarm::new(content, part), port, after_turn);
        let member = port.and_then(start).map_err(|error| {
            let port = format!("the UDP port {address}");
            let failure = SourceFailure::new(port, SourceError::Local(error.to_string()));
            FetchError::new(&label, vec![failure])
        })?;
        if part == Part::Both {
            fetcher.peers().serve_at(member.address());
        }
        let fetcher = fetcher.clone();
        let link = Arc::new(Self { member, fetcher, label, activity, wants: Mutex::default() });
        for name in &contacts.peers {
            tokio::spawn(Self::follow_name(Arc::downgrade(&link), name.clone()));
        }
        Ok(link)
    }

    /// Adds the addresses of a name as peers, now and again, for as long as the link lives.
    async fn follow_name(link: Weak<Self>, name: HostPort) {
        loop {
            let resolved = name.resolve().await;
            match link.upgrade() {
                Some(link) => link.add_peers(&name, resolved),
                None => return,
            }
            sleep(RESOLVE_INTERVAL).await;
        }
    }

    fn add_peers(&self, name: &HostPort, resolved: std::io::Result<Vec<SocketAddr>>) {
        match resolved {
            Ok(addresses) => self.member.change(|swarm| {
                for address in addresses {
                    swarm.add_peer(address);
                }
            }),
            Err(error) => {
                let cause = SourceError::Unreachable(error.to_string()).into();
                self.activity.record_problem(name.to_string(), cause);
            }
        }
    }
}

impl<C: Content> Link<C> {
    pub(super) fn want(&self, chunks: Range<u64>, priority: Priority) -> Want<'_, C> {
        self.change_wants(|wants| {
            let last = wants.range(..=WantKey { priority, sequence: u64::MAX }).next_back();
            let sequence = last.map_or(0, |(key, _)| key.sequence + 1);
            let key = WantKey { priority, sequence };
            wants.insert(key, chunks);
            Want { link: self, key }
        })
    }

    fn change_wants<T>(&self, change: impl FnOnce(&mut BTreeMap<WantKey, Range<u64>>) -> T) -> T {
        let mut wants = self.wants.lock();
        let result = change(&mut wants);
        self.member.change(|swarm| swarm.want(wants.values().cloned().collect()));
        result
    }

    /// Calls `check` whenever chunks have come, and now and then, until it gives a result.
    pub(super) async fn wait_for<T>(&self, mut check: impl FnMut() -> Option<T>) -> T {
        loop {
            let arrived = self.activity.arrived.notified();
            if let Some(result) = check() {
                return result;
            }
            let _ = timeout(TICK, arrived).await;
        }
    }

    /// When any chunk last came, or `since` if that is later.
    pub(super) fn last_arrival(&self, since: Instant) -> Instant {
        self.activity.last_arrival.lock().map_or(since, |last| last.max(since))
    }

    /// Why the swarm has brought nothing for `waited`. This locks the swarm.
    pub(super) fn failures(&self, waited: Duration) -> Vec<SourceFailure> {
        let mut causes = self.activity.problems.lock().clone();
        let swarm = self.member.lock();
        for address in swarm.named_peers().take(MAX_NAMED_IN_ERROR) {
            let is_connected = swarm.peers().any(|(connected, ..)| connected == address);
            let error = if is_connected {
                SourceError::stalled(waited)
            } else {
                SourceError::Unreachable("it does not answer, or lacks this swarm".into())
            };
            causes.entry(format!("peer {address}")).or_insert(error.into());
        }
        causes.into_iter().map(|(source, cause)| SourceFailure { source, cause }).collect()
    }

    /// The error for a whole timeout without progress. This locks the swarm.
    pub(super) fn timed_out(&self) -> FetchError {
        let waited = self.fetcher.timeout();
        FetchError::in_swarm(&self.label, self.failures(waited), waited)
    }
}
