//! Reads a live stream as a file that grows, and whose start is discarded.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use tokio::time::Instant;
use tracing::debug;

use super::link::{Contacts, Link, Priority};
use super::slice::overlap;
use crate::fetch::error::{FetchError, SourceFailure};
use crate::fetch::fetcher::Fetcher;
use crate::source::SourceError;
use crate::wire::ppspp::{Content, Extent, Live, LiveTerms, Swarm};

/// A peer that has announced nothing after this long has a stream that is still empty.
const EMPTY_AFTER: Duration = Duration::from_millis(400);

/// A live stream that this process has joined.
pub(crate) struct LiveStream {
    link: Arc<Link<Live>>,
    chunk_len: u64,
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
        let wall_clock = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let link = Link::join(fetcher, label, Live::new(terms, None, wall_clock), contacts).await?;
        let deadline = Instant::now() + fetcher.timeout();
        let mut empty_since = None;
        let check = || {
            let swarm = link.member.lock();
            if peers_have_nothing(&swarm) {
                empty_since.get_or_insert_with(Instant::now);
            } else {
                empty_since = None;
            }
            let is_empty = empty_since.is_some_and(|since| since.elapsed() > EMPTY_AFTER);
            if swarm.content.has_caught_up() || is_empty {
                return Some(Ok(()));
            }
            if Instant::now() < deadline {
                return None;
            }
            let has_chunks = !swarm.content.held().is_empty();
            drop(swarm);
            Some(if has_chunks { Ok(()) } else { Err(link.timed_out()) })
        };
        link.wait_for(check).await?;
        Ok(Self { link, chunk_len })
    }

    pub(super) fn len(&self) -> u64 {
        self.link.member.lock().content.extent().len
    }

    /// The offset from which the stream can still be read.
    pub(crate) fn start(&self) -> u64 {
        first_kept(&self.link.member.lock()) * self.chunk_len
    }

    /// Waits until the stream is longer than `len`. False if it has ended instead.
    ///
    /// A quiet source is no failure, but a whole timeout without a peer that we are level with is.
    pub(crate) async fn grows_past(&self, len: u64) -> Result<bool, FetchError> {
        let mut last_level = Instant::now();
        let check = || {
            let swarm = self.link.member.lock();
            let Extent { len: current_len, has_ended } = swarm.content.extent();
            if current_len > len || has_ended {
                return Some(Ok(current_len > len));
            }
            if swarm.peers().any(|(_, has, _)| has.end() <= swarm.content.held().end()) {
                last_level = Instant::now();
            }
            drop(swarm);
            self.fail_if_idle_since(last_level)
        };
        self.link.wait_for(check).await
    }

    pub(super) async fn read(&self, range: Range<u64>) -> Result<Vec<Bytes>, FetchError> {
        let chunks = range.start / self.chunk_len..range.end.div_ceil(self.chunk_len);
        let began = Instant::now();
        let mut want = None;
        let mut last_progress = began;
        let mut missing_before = u64::MAX;
        let check = || {
            let swarm = self.link.member.lock();
            let gaps = Vec::from_iter(swarm.content.held().gaps(chunks.clone()));
            let Some(first_gap) = gaps.first() else {
                let part = |chunk| {
                    Some(overlap(swarm.content.chunk(chunk)?, chunk * self.chunk_len, &range))
                };
                return Some(Ok(chunks.clone().filter_map(part).collect()));
            };
            if first_gap.start < first_kept(&swarm) {
                return Some(Err(self.discarded(first_gap.start)));
            }
            drop(swarm);
            if want.is_none() {
                want = Some(self.link.want(chunks.clone(), Priority::Demand));
            }
            let missing = gaps.iter().map(|gap| gap.end - gap.start).sum();
            if missing < missing_before {
                last_progress = Instant::now();
            }
            missing_before = missing;
            self.fail_if_idle_since(last_progress)
        };
        let result = self.link.wait_for(check).await;
        if want.is_some() {
            debug!(?range, took = ?began.elapsed(), "waited for the live stream");
        }
        result
    }

    pub(super) fn close(&self) {
        self.link.member.close();
    }

    fn fail_if_idle_since<T>(&self, since: Instant) -> Option<Result<T, FetchError>> {
        if since.elapsed() < self.link.fetcher.timeout() {
            return None;
        }
        Some(Err(self.link.timed_out()))
    }

    fn discarded(&self, chunk: u64) -> FetchError {
        let subject = format!("{}: byte {}", self.link.label, chunk * self.chunk_len);
        let error = SourceError::Protocol("has discarded it");
        FetchError::new(subject, vec![SourceFailure::new("the live stream", error)])
    }
}

fn peers_have_nothing(swarm: &Swarm<Live>) -> bool {
    swarm.peers().next().is_some() && swarm.peers().all(|(_, has, _)| has.is_empty())
}

/// The first chunk that we hold or that a peer can still send.
fn first_kept(swarm: &Swarm<Live>) -> u64 {
    let own = swarm.content.held().ranges().last().map_or(0, |newest| newest.start);
    let floors = swarm.peers().filter(|(_, has, _)| !has.is_empty()).map(|(.., floor)| floor);
    floors.min().map_or(0, |floor| floor.min(own)).max(swarm.content.floor())
}
