//! Reads a live stream as a file that grows, and whose start is discarded.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use tokio::time::Instant;

use super::link::{Contacts, Link};
use super::overlap;
use crate::fetch::{FetchError, Fetcher};
use crate::source::SourceError;
use crate::wire::ppspp::{Content, Live, LiveTerms, Swarm};

/// A peer that has announced nothing after this long has a stream that is still empty.
const EMPTY_AFTER: Duration = Duration::from_millis(400);

pub(crate) struct LiveStream {
    pub(super) link: Arc<Link<Live>>,
    chunk_len: u64,
}

/// The first chunk that we hold or that a peer can still send.
fn first_kept(swarm: &Swarm<Live>) -> u64 {
    let own = swarm.content.held().ranges().last().map_or(0, |newest| newest.start);
    let floors = swarm.peers().filter(|(_, has, _)| !has.is_empty()).map(|(.., floor)| floor);
    floors.min().map_or(0, |floor| floor.min(own)).max(swarm.content.floor())
}

impl LiveStream {
    /// Returns once a fresh signature has shown where the stream stands.
    pub(crate) async fn tune_in(
        fetcher: &Arc<Fetcher>,
        label: String,
        terms: LiveTerms,
        contacts: &Contacts,
    ) -> Result<Self, FetchError> {
        let chunk_len = terms.chunk_len.into();
        let content =
            Live::new(terms, None, || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
        let (link, began) = (Link::join(fetcher, label, content, contacts)?, Instant::now());
        let mut empty_since = None;
        let check = || {
            let swarm = link.member.look();
            let is_empty =
                swarm.peers().next().is_some() && swarm.peers().all(|(_, has, _)| has.is_empty());
            empty_since = is_empty.then(|| empty_since.unwrap_or_else(Instant::now));
            let is_in = swarm.content.has_caught_up()
                || empty_since.is_some_and(|since| since.elapsed() > EMPTY_AFTER);
            (is_in || began.elapsed() >= fetcher.timeout)
                .then_some(is_in || !swarm.content.held().is_empty())
        };
        match link.until(check).await {
            true => Ok(Self { link, chunk_len }),
            false => Err(link.failure(fetcher.timeout)),
        }
    }

    pub(super) fn len(&self) -> u64 {
        self.link.member.look().content.extent().0
    }

    /// The offset from which the stream can still be read.
    pub(crate) fn start(&self) -> u64 {
        first_kept(&self.link.member.look()) * self.chunk_len
    }

    /// Waits until the stream is longer than `len`. False if it has ended instead.
    ///
    /// A quiet source is no failure, but a whole timeout without a peer that we are level with is.
    pub(crate) async fn grows_past(&self, len: u64) -> Result<bool, FetchError> {
        let (timeout, mut connected) = (self.link.fetcher.timeout, Instant::now());
        let check = || {
            let swarm = self.link.member.look();
            let (now, is_over) = swarm.content.extent();
            swarm
                .peers()
                .find(|(_, has, _)| has.end() <= swarm.content.held().end())
                .inspect(|_| connected = Instant::now());
            let outcome = (now > len || is_over).then_some(now > len);
            (outcome.is_some() || connected.elapsed() >= timeout).then_some(outcome)
        };
        self.link.until(check).await.ok_or_else(|| self.link.failure(timeout))
    }

    pub(super) async fn read(&self, range: Range<u64>) -> Result<Vec<Bytes>, FetchError> {
        let chunks = range.start / self.chunk_len..range.end.div_ceil(self.chunk_len);
        let (timeout, mut want) = (self.link.fetcher.timeout, None);
        let (mut progress, mut lacking) = (Instant::now(), u64::MAX);
        let check = || {
            let swarm = self.link.member.look();
            let gaps = Vec::from_iter(swarm.content.held().gaps(chunks.clone()));
            let Some(first) = gaps.first() else {
                let part = |chunk| {
                    Some(overlap(swarm.content.chunk(chunk)?, chunk * self.chunk_len, &range))
                };
                return Some(Ok(chunks.clone().filter_map(part).collect()));
            };
            let is_discarded = first.start < first_kept(&swarm);
            drop(swarm);
            if is_discarded {
                let cause = SourceError::Protocol("has discarded it").into();
                let what = format!("{}: byte {}", self.link.label, first.start * self.chunk_len);
                return Some(Err(FetchError::new(what, vec![("the live stream".into(), cause)])));
            }
            want.get_or_insert_with(|| self.link.want(chunks.clone(), false));
            let count = gaps.iter().map(|gap| gap.end - gap.start).sum();
            if std::mem::replace(&mut lacking, count) > count {
                progress = Instant::now();
            }
            (progress.elapsed() >= timeout).then(|| Err(self.link.failure(timeout)))
        };
        self.link.until(check).await
    }
}
