//! Retries, failover, peers and deadlines, through the real jobs with fake origins and peers.
//!
//! Time is paused, so the durations are exact and cost nothing.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::{Block, BlockKind, FetchError, Fetcher, Persistence, RemoteFile, retry_request};
use crate::cache::Cache;
use crate::format::pccrc::{BLOCK_LEN, Segment};
use crate::format::{MIB, TreePath};
use crate::source::fake::{FakeOrigin, FakePeer, Serve, Share, status};
use crate::source::{Freshness, SourceError};
use crate::verify::{Algorithm, ServerSecret};

const TIMEOUT: Duration = Duration::from_secs(30);
const BLOCK_COUNT: u32 = 4;

/// A fetcher, and a file of one segment on some mirrors.
struct Site {
    fetcher: Arc<Fetcher>,
    mirrors: Vec<FakeOrigin>,
    content: Bytes,
    segment: Arc<Segment>,
    file: Arc<RemoteFile>,
    start: Instant,
    _cache_dir: tempfile::TempDir,
}

impl Site {
    /// Has a mirror for each script, and no cache.
    fn new(scripts: &[&[Serve]]) -> Self {
        Self::with_cache(scripts, 0)
    }

    fn with_cache(scripts: &[&[Serve]], quota: u64) -> Self {
        let mut content = vec![0; BLOCK_COUNT as usize * BLOCK_LEN as usize];
        fastrand::Rng::with_seed(1).fill(&mut content);
        let content = Bytes::from(content);
        let hash = |block| Algorithm::Sha256.hash(block);
        let hashes = Vec::from_iter(content.chunks(BLOCK_LEN as usize).map(hash));
        let secret = ServerSecret::new(Algorithm::Sha256, b"key");
        let segment = Arc::new(Segment::from_blocks(&secret, content.len() as u32, &hashes));

        let mut mirrors = Vec::new();
        for (number, script) in (1..).zip(scripts) {
            mirrors.push(FakeOrigin::new(
                &format!("http://mirror{number}/"),
                content.clone(),
                script,
            ));
        }
        let origins = mirrors.iter().map(|mirror| mirror.origin.clone()).collect();
        let file = RemoteFile::plain("file".into(), origins, TreePath::default());
        let cache_dir = tempfile::tempdir().expect("a folder");
        Self {
            fetcher: Fetcher::new(Cache::open(cache_dir.path(), quota), TIMEOUT, None),
            mirrors,
            content,
            segment,
            file: Arc::new(file),
            start: Instant::now(),
            _cache_dir: cache_dir,
        }
    }

    fn add_peer(&self, port: u16, share: Share) {
        let peer = FakePeer::at(port, self.segment.clone(), self.content.clone(), share);
        self.fetcher.peers().insert(peer);
    }

    fn blocks(&self, indexes: Range<u32>) -> Vec<Block> {
        let block = |index| Block {
            digest: self.segment.block_hash(index).expect("a block of the segment"),
            file: self.file.clone(),
            kind: BlockKind::InSegment { segment: self.segment.clone(), offset: 0, index },
        };
        indexes.map(block).collect()
    }

    /// Reads blocks, and checks the bytes if there are any.
    async fn read(&self, indexes: Range<u32>) -> Result<(), FetchError> {
        let blocks = self.blocks(indexes);
        let found = self.fetcher.get(&blocks, Persistence::UntilDeadline).await?;
        assert_eq!(found.len(), blocks.len());
        for (block, bytes) in blocks.iter().zip(found) {
            let range = block.range();
            assert!(*bytes == self.content[range.start as usize..range.end as usize]);
        }
        Ok(())
    }

    fn request_counts(&self) -> Vec<usize> {
        self.mirrors.iter().map(|mirror| mirror.requests().len()).collect()
    }

    /// The second at which a mirror got each request.
    fn request_seconds(&self, mirror: usize) -> Vec<u64> {
        self.mirrors[mirror].requests().iter().map(|request| request.at.as_secs()).collect()
    }

    fn seconds_passed(&self) -> u64 {
        self.start.elapsed().as_secs()
    }

    fn last_peer_error(&self) -> String {
        self.fetcher.snapshot().peers[0].last_error.clone().unwrap_or_default()
    }
}

fn down() -> Serve {
    Serve::Fail(SourceError::Unreachable("connection refused".into()))
}

fn busy_for(seconds: u64) -> Serve {
    Serve::Fail(status(429, Some(Duration::from_secs(seconds))))
}

#[tokio::test(start_paused = true)]
async fn after_a_bad_block_and_a_429_the_second_mirror_is_waited_for() {
    use Freshness::{Any, Revalidated, Tagged, Unseen};
    let site = Site::new(&[&[Serve::Corrupt], &[busy_for(5), Serve::Right]]);
    site.read(0..1).await.unwrap();

    let first = Vec::from_iter(site.mirrors[0].requests().iter().map(|request| request.freshness));
    assert_eq!(first, [Any, Revalidated, Tagged, Unseen]);
    assert_eq!(site.request_seconds(0), [0; 4]);
    assert_eq!(site.request_seconds(1), [0, 5]);
    assert_eq!(site.fetcher.snapshot().rejected_blocks, 4);

    // The first mirror is demoted, so the next read does not ask it.
    site.read(2..3).await.unwrap();
    assert_eq!(site.request_counts(), [4, 3]);
}

#[tokio::test(start_paused = true)]
async fn a_bad_block_and_a_429_past_the_deadline_fail_at_once_and_are_both_named() {
    let site = Site::new(&[&[Serve::Corrupt], &[busy_for(200)]]);
    let error = site.read(0..1).await.unwrap_err();
    let message = "file: block 0 from http://mirror1/ has the wrong hash; \
                   http://mirror2/ answered 429 Too Many Requests";
    assert!(error.to_string().starts_with(message), "{error}");
    assert!(error.is_verification_failure() && error.is_outage());
    assert_eq!(site.request_counts(), [4, 1]);
    assert_eq!(site.seconds_passed(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_silent_or_trickling_mirror_is_left_after_its_idle_timeout_and_tried_again_later() {
    for fault in [Serve::Stall, Serve::Trickle(Duration::from_secs(1))] {
        let site = Site::new(&[&[fault, Serve::Right], &[Serve::Right]]);
        site.read(0..1).await.unwrap();
        site.read(1..2).await.unwrap();
        assert_eq!(site.request_seconds(1), [3, 3]);

        tokio::time::sleep(Duration::from_secs(10)).await;
        site.read(2..3).await.unwrap();
        assert_eq!(site.request_seconds(0), [0, 13]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_origin_may_take_longer_than_the_timeout_while_blocks_arrive() {
    let site = Site::new(&[&[Serve::Trickle(Duration::from_millis(250))]]);
    site.read(0..BLOCK_COUNT).await.unwrap();
    assert_eq!(site.seconds_passed(), 64);
    assert_eq!(site.request_counts(), [1]);
}

#[tokio::test(start_paused = true)]
async fn a_silent_origin_gets_a_second_connection_and_fails_the_read_at_the_deadline() {
    let site = Site::new(&[&[Serve::Stall]]);
    let error = site.read(0..1).await.unwrap_err();
    assert_eq!(error.to_string(), "file: block 0: http://mirror1/ sent too little for 30s");
    assert_eq!(site.request_seconds(0), [0, 10]);
    assert_eq!(site.seconds_passed(), 30);
}

#[tokio::test(start_paused = true)]
async fn a_read_outlasts_an_outage_that_fails_a_command() {
    let mut script = vec![down(); 8];
    script.push(Serve::Right);
    let site = Site::new(&[&script]);
    let brief = site.fetcher.get(&site.blocks(0..1), Persistence::Brief).await;
    assert!(brief.unwrap_err().is_outage());
    assert_eq!(site.request_counts(), [3]);

    site.read(0..1).await.unwrap();
    assert_eq!(site.request_counts(), [9]);
}

#[tokio::test(start_paused = true)]
async fn readers_of_the_same_blocks_share_one_request() {
    let site = Site::new(&[&[Serve::Trickle(Duration::from_millis(1))]]);
    tokio::try_join!(site.read(0..3), site.read(1..4)).unwrap();
    let ranges = Vec::from_iter(site.mirrors[0].requests().into_iter().map(|seen| seen.range));
    assert_eq!(ranges, [0..3 * BLOCK_LEN, 3 * BLOCK_LEN..4 * BLOCK_LEN]);
}

#[tokio::test(start_paused = true)]
async fn a_peer_spares_the_origin() {
    let site = Site::new(&[&[Serve::Right]]);
    site.add_peer(1, Share::Right);
    site.read(0..BLOCK_COUNT).await.unwrap();
    assert_eq!(site.request_counts(), [0]);
    assert_eq!(site.fetcher.snapshot().bytes.peers, site.content.len() as u64);
}

#[tokio::test(start_paused = true)]
async fn the_origin_takes_over_from_a_bad_peer_after_a_bounded_wait() {
    let table = [
        (Share::Corrupt, 0, "with the wrong hash"),
        (Share::Die, 1, "does not answer"),
        (Share::Busy, 10, "slower than the origin"),
    ];
    for (share, seconds, cause) in table {
        let site = Site::new(&[&[Serve::Right]]);
        site.add_peer(1, share);
        site.read(0..1).await.unwrap();
        assert!(site.last_peer_error().contains(cause), "{}", site.last_peer_error());

        // The peer is in backoff, so the next read does not wait for it.
        site.read(2..3).await.unwrap();
        assert_eq!(site.request_seconds(0), [seconds, seconds], "{cause}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_peer_in_backoff_is_asked_when_the_origin_fails() {
    for fault in [down(), busy_for(200)] {
        let site = Site::new(&[&[fault]]);
        site.add_peer(1, Share::FailAtFirst(1));
        site.read(0..1).await.unwrap();
        assert_eq!(site.request_counts(), [1]);
        assert_eq!(site.seconds_passed(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_sent_a_bad_hash_is_not_asked_even_then() {
    let site = Site::new(&[&[down()]]);
    site.add_peer(1, Share::Corrupt);
    assert!(site.read(0..1).await.unwrap_err().is_outage());
    assert_eq!(site.fetcher.snapshot().rejected_blocks, 1);
}

#[tokio::test(start_paused = true)]
async fn opening_retries_only_what_may_pass() {
    let table = [
        (vec![down(), down(), Serve::Right], true, 3),
        (vec![down()], false, 3),
        (vec![busy_for(200)], false, 1),
        (vec![Serve::Fail(SourceError::NotFound)], false, 1),
    ];
    for (script, opens, request_count) in table {
        let site = Site::new(&[&script]);
        let origin = &*site.mirrors[0].origin;
        let top = &TreePath::default();
        let open = |idle_timeout| origin.open_whole(top, Freshness::Any, idle_timeout);
        assert_eq!(retry_request(origin, TIMEOUT, open).await.is_ok(), opens);
        assert_eq!(site.request_counts(), [request_count]);
    }
}

#[tokio::test]
async fn an_uncached_block_is_indexed_and_offered_but_not_written() {
    let site = Site::with_cache(&[&[Serve::Right]], 16 * MIB);
    let fetcher = &site.fetcher;
    fetcher.collect_offers();
    let blocks = site.blocks(0..2);
    fetcher.get_uncached(&blocks[..1]).await.unwrap();
    fetcher.flush().await;
    assert!(fetcher.segment(&site.segment.id()).is_some());
    assert_eq!(fetcher.take_offers().len(), 1);

    site.read(1..2).await.unwrap();
    fetcher.flush().await;
    assert_eq!(fetcher.cache().contains(&[blocks[0].digest, blocks[1].digest]), [false, true]);
}
