//! Joins a swarm for readers: finds its peers, passes on what is wanted, and keeps the accounts.

use std::collections::BTreeMap;
use std::net::{Ipv6Addr, SocketAddr};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use crate::fetch::{Cause, FetchError, Fetcher};
use crate::source::{self, HostPort, Member, RESOLVE_INTERVAL, SourceError};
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
}

pub(super) struct Link<C: Content> {
    pub(super) member: Member<C>,
    pub(super) fetcher: Arc<Fetcher>,
    /// What messages call the file.
    pub(super) label: String,
    news: Arc<News>,
    /// By whether each is only read ahead, and then by age.
    wants: Mutex<BTreeMap<(bool, u64), Range<u64>>>,
}

#[derive(Default)]
struct News {
    arrived: Notify,
    last_arrival: Mutex<Option<Instant>>,
    /// The last thing that went wrong with each of a few peers.
    problems: Mutex<BTreeMap<String, Cause>>,
}

impl News {
    fn note(&self, peer: String, cause: Cause) {
        let mut problems = self.problems.lock();
        if problems.len() >= MAX_NAMED_IN_ERROR {
            problems.pop_first();
        }
        problems.insert(peer, cause);
    }

    fn take(&self, event: Event, fetcher: &Fetcher, label: &str) {
        let (address, cause) = match event {
            Event::Sent(len) => return fetcher.stats.count_served(len),
            Event::Received(address, len) => {
                fetcher.stats.update_member(address, |record| record.bytes += len);
                *self.last_arrival.lock() = Some(Instant::now());
                return;
            }
            Event::Forged(address) => {
                tracing::warn!(
                    "{label}: peer {address} sent a forged chunk, hash or signature, and is dropped"
                );
                (address, Cause::Forged)
            }
            Event::Problem(address, problem) => {
                tracing::warn!("{label}: peer {address} {problem}");
                (address, SourceError::Protocol(problem).into())
            }
        };
        fetcher.stats.update_member(address, |record| {
            record.rejected_blocks += u64::from(matches!(cause, Cause::Forged));
            (record.errors, record.last_error) = (record.errors + 1, Some(cause.to_string()));
        });
        self.note(format!("peer {address}"), cause);
    }
}

/// Chunks are asked for as long as this lives.
pub(super) struct Want<'a, C: Content>(&'a Link<C>, (bool, u64));

impl<C: Content> Drop for Want<'_, C> {
    fn drop(&mut self) {
        self.0.change_wants(|wants| wants.remove(&self.1));
    }
}

impl<C: Content + Send + 'static> Link<C> {
    pub(super) fn join(
        fetcher: &Arc<Fetcher>,
        label: String,
        content: C,
        contacts: &Contacts,
    ) -> Result<Arc<Self>, FetchError> {
        let address = contacts.listen.unwrap_or((Ipv6Addr::UNSPECIFIED, 0).into());
        let part = if contacts.listen.is_some() { Part::Both } else { Part::Reader };
        let (news, fetcher) = (Arc::new(News::default()), fetcher.clone());
        let after_turn = {
            let (news, fetcher, label) = (news.clone(), fetcher.clone(), label.clone());
            move |swarm: &mut Swarm<C>| {
                let has_news =
                    swarm.events.iter().any(|event| matches!(event, Event::Received(..)));
                swarm.events.drain(..).for_each(|event| news.take(event, &fetcher, &label));
                if has_news {
                    news.arrived.notify_waiters();
                }
            }
        };
        let start = |socket| Member::start(Swarm::new(content, part), socket, after_turn);
        let member = source::bind_udp(address).and_then(start).map_err(|error| {
            let cause = SourceError::Local(error.to_string()).into();
            FetchError::new(&label, vec![(format!("the UDP port {address}"), cause)])
        })?;
        if part == Part::Both {
            fetcher.peers.serve_at(member.address());
        }
        let link = Arc::new(Self { member, fetcher, label, news, wants: Mutex::default() });
        contacts.peers.iter().for_each(|name| link.follow(name.clone()));
        Ok(link)
    }

    fn follow(self: &Arc<Self>, name: HostPort) {
        let link = Arc::downgrade(self);
        tokio::spawn(async move {
            loop {
                let found = name.resolve().await;
                match (link.upgrade(), found) {
                    (None, _) => return,
                    (Some(link), Ok(found)) => link.member.change(|swarm| {
                        found.into_iter().for_each(|address| swarm.add_peer(address))
                    }),
                    (Some(link), Err(error)) => link
                        .news
                        .note(name.to_string(), SourceError::Unreachable(error.to_string()).into()),
                }
                sleep(RESOLVE_INTERVAL).await;
            }
        });
    }
}

impl<C: Content> Link<C> {
    pub(super) fn want(&self, chunks: Range<u64>, is_ahead: bool) -> Want<'_, C> {
        self.change_wants(|wants| {
            let last = wants.range(..=(is_ahead, u64::MAX)).next_back();
            let key = (is_ahead, last.map_or(0, |((_, age), _)| age + 1));
            wants.insert(key, chunks);
            Want(self, key)
        })
    }

    fn change_wants<T>(
        &self,
        change: impl FnOnce(&mut BTreeMap<(bool, u64), Range<u64>>) -> T,
    ) -> T {
        let mut wants = self.wants.lock();
        let result = change(&mut wants);
        self.member.change(|swarm| swarm.want(wants.values().cloned().collect()));
        result
    }

    /// Calls `check` whenever chunks have come, and now and then, until it gives a result.
    pub(super) async fn until<T>(&self, mut check: impl FnMut() -> Option<T>) -> T {
        loop {
            let arrived = self.news.arrived.notified();
            if let Some(result) = check() {
                return result;
            }
            let _ = timeout(TICK, arrived).await;
        }
    }

    /// When any chunk last came, if that was after `since`.
    pub(super) fn last_arrival(&self, since: Instant) -> Instant {
        self.news.last_arrival.lock().map_or(since, |last| last.max(since))
    }

    /// Why the swarm has brought nothing for `waited`.
    pub(super) fn causes(&self, waited: Duration) -> Vec<(String, Cause)> {
        let mut causes = self.news.problems.lock().clone();
        let swarm = self.member.look();
        for address in swarm.named_peers().take(MAX_NAMED_IN_ERROR) {
            let cause = match swarm.peers().any(|(open, ..)| open == address) {
                true => SourceError::stalled(waited),
                false => SourceError::Unreachable("it does not answer, or lacks this swarm".into()),
            };
            causes.entry(format!("peer {address}")).or_insert(cause.into());
        }
        causes.into_iter().collect()
    }

    pub(super) fn failure(&self, waited: Duration) -> FetchError {
        FetchError::unanswered(&self.label, self.causes(waited), waited)
    }
}
