//! Reads a live stream as a file that grows, and whose start is discarded.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use tokio::time::{Instant, sleep};
use tracing::{debug, warn};

use super::link::{Contacts, Link, Priority};
use super::slice::overlap;
use crate::fetch::error::{FetchError, SourceFailure};
use crate::fetch::fetcher::Fetcher;
use crate::format::RangeSet;
use crate::format::swarm::VARIABLE_CHUNK_LEN;
use crate::request_log::HARMLESS;
use crate::source::SourceError;
use crate::wire::ppspp::{Content, Extent, Live, LiveTerms, Swarm};

/// A peer that has announced nothing after this long has a stream that is still empty.
const EMPTY_AFTER: Duration = Duration::from_millis(400);
/// For how long a stream is watched, to learn how fast its window moves.
const WATCH_TIME: Duration = Duration::from_millis(500);
/// A reader starts at a chunk that will be kept for this many times as long.
const HEADROOM: u64 = 10;
/// How many chunks of varying size a viewer looks at before it chooses its start.
const SAMPLED_CHUNKS: u64 = 64;

/// A live stream that this process has joined.
pub(crate) struct LiveStream {
    link: Arc<Link<Live>>,
}

impl LiveStream {
    /// Returns once a fresh signature has shown where the stream stands.
    pub(crate) async fn tune_in(
        fetcher: &Arc<Fetcher>,
        label: String,
        terms: LiveTerms,
        contacts: &Contacts,
    ) -> Result<Self, FetchError> {
        let is_variable = terms.chunk_len == VARIABLE_CHUNK_LEN;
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
        let stream = Self { link };
        if is_variable {
            stream.sample_chunk_sizes(deadline).await;
            let first = stream.first_safe_chunk().await;
            if first > 0 {
                warn!(
                    target: HARMLESS,
                    "{}: the stream's start is discarded, so its offsets count from chunk {first}",
                    stream.link.label
                );
            }
            stream.link.member.change(|swarm| swarm.content.count_from(first));
        }
        Ok(stream)
    }

    /// Waits for the newest chunks, whose sizes say how many fit the window. The very last may be empty.
    async fn sample_chunk_sizes(&self, deadline: Instant) {
        let end = self.link.member.lock().content.held().end();
        let start = |swarm: &Swarm<Live>| {
            end.saturating_sub(SAMPLED_CHUNKS).max(first_announced(swarm)).min(end)
        };
        let sample = start(&self.link.member.lock())..end;
        let _want = self.link.want(sample, Priority::Demand);
        let check = || {
            let swarm = self.link.member.lock();
            let is_here = swarm.content.held().gaps(start(&swarm)..end).next().is_none();
            (is_here || Instant::now() >= deadline).then_some(())
        };
        self.link.wait_for(check).await;
    }

    /// A stream that can grow no more has one last byte that fails, so that its readers find out.
    pub(super) fn len(&self) -> u64 {
        let swarm = self.link.member.lock();
        swarm.content.extent().len + u64::from(has_lost_count(&swarm))
    }

    /// The earliest offset from which a reader can follow the stream.
    pub(crate) async fn start(&self) -> u64 {
        if self.link.member.lock().content.awaited().is_some() {
            return 0;
        }
        let first = self.first_safe_chunk().await;
        self.link.member.lock().content.start_of(first).unwrap_or(0)
    }

    /// The oldest chunk that will not be discarded before it can be fetched.
    async fn first_safe_chunk(&self) -> u64 {
        let end_before = {
            let swarm = self.link.member.lock();
            let end = swarm.content.held().end();
            if swarm.content.has_last_chunk() || end < narrowest_window(&swarm) / 2 {
                return first_announced(&swarm).max(end.saturating_sub(swarm.content.window()));
            }
            end
        };
        sleep(WATCH_TIME).await;
        let swarm = self.link.member.lock();
        let end = swarm.content.held().end();
        safe_start(first_announced(&swarm)..end, narrowest_window(&swarm), end - end_before)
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
            if has_lost_count(&swarm) {
                return Some(Err(self.discarded(current_len)));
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
        let began = Instant::now();
        let mut want = None;
        let mut last_progress = began;
        let mut missing_before = u64::MAX;
        let check = || {
            let swarm = self.link.member.lock();
            let known_len = swarm.content.extent().len;
            if range.end > known_len && has_lost_count(&swarm) {
                return Some(Err(self.discarded(known_len)));
            }
            let Some(chunks) = swarm.content.chunks_in(&range) else {
                return Some(Err(self.discarded(range.start)));
            };
            let gaps = Vec::from_iter(swarm.content.held().gaps(chunks.clone()));
            let Some(first_gap) = gaps.first() else {
                let part = |chunk| {
                    Some(overlap(
                        swarm.content.chunk(chunk)?,
                        swarm.content.start_of(chunk)?,
                        &range,
                    ))
                };
                return Some(Ok(chunks.clone().filter_map(part).collect()));
            };
            if first_gap.start < first_kept(&swarm) {
                return Some(Err(
                    self.discarded(swarm.content.start_of(first_gap.start).unwrap_or(range.start))
                ));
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

    fn discarded(&self, offset: u64) -> FetchError {
        let subject = format!("{}: byte {offset}", self.link.label);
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

/// The same, going by what peers have announced. A relay has only what it has fetched.
fn first_announced(swarm: &Swarm<Live>) -> u64 {
    let newest_run = |chunks: &RangeSet| chunks.ranges().last().map(|newest| newest.start);
    let announced = swarm.peers().filter_map(|(_, has, _)| newest_run(has));
    announced.chain(newest_run(swarm.content.held())).min().unwrap_or(0).max(first_kept(swarm))
}

/// Whether a chunk of unknown size was discarded, after which no later byte has an offset.
fn has_lost_count(swarm: &Swarm<Live>) -> bool {
    swarm.content.awaited().is_some_and(|chunk| chunk < first_kept(swarm))
}

fn narrowest_window(swarm: &Swarm<Live>) -> u64 {
    let own = swarm.content.window();
    swarm.widest_window().map_or(own, |theirs| theirs.min(own))
}

/// Where to start among the `kept` chunks of a stream that has grown by `growth` in [`WATCH_TIME`].
fn safe_start(kept: Range<u64>, window: u64, growth: u64) -> u64 {
    // A full window that stands still may be that of a stream which comes in bursts.
    let least = if kept.start > 0 { window / 16 } else { 0 };
    let margin = growth.saturating_mul(HEADROOM).clamp(least, window / 2);
    (kept.end + margin).saturating_sub(window).max(kept.start)
}

#[cfg(test)]
mod tests {
    use super::safe_start;

    #[test]
    fn a_reader_keeps_clear_of_the_end_of_the_window_by_as_much_as_the_stream_moves() {
        assert_eq!(safe_start(0..1590, 1600, 0), 0);
        assert_eq!(safe_start(0..1000, 1600, 30), 0);
        assert_eq!(safe_start(0..1590, 1600, 30), 290);
        assert_eq!(safe_start(400..2000, 1600, 0), 500);
        assert_eq!(safe_start(400..2000, 1600, 500), 1200);
    }
}
