//! Origins and peers without sockets, which misbehave as a test tells them to.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::body::{Body, BodyKind};
use super::peer::{PeerReply, PeerTransport, Post};
use super::transport::{FileRequest, Transport};
use super::{Freshness, Location, Origin, Peer, PeerError, Role, SourceError};
use crate::format::pccrc::{BLOCK_LEN, Segment};
use crate::verify::{Verified, cipher};
use crate::wire::extension::{self, NodeId};
use crate::wire::retrieval::{Request, Response, Versions};

/// An HTTP error.
pub(crate) fn status(code: u16, retry_after: Option<Duration>) -> SourceError {
    let status = code.try_into().expect("a valid status");
    SourceError::Status { status, retry_after, detail: None }
}

/// What a fake origin does with one request.
#[derive(Clone)]
pub(crate) enum Serve {
    Right,
    /// Flips a bit in every byte.
    Corrupt,
    Fail(SourceError),
    /// Sends the whole file.
    IgnoreRange,
    /// Never answers.
    Stall,
    /// Waits this long before each KiB.
    Trickle(Duration),
}

/// A request that a fake origin got.
#[derive(Clone)]
pub(crate) struct Seen {
    /// Since the origin was made.
    pub(crate) at: Duration,
    pub(crate) range: Range<u64>,
    pub(crate) freshness: Freshness,
}

/// An origin with one file.
pub(crate) struct FakeOrigin {
    pub(crate) origin: Arc<Origin>,
    seen: Arc<Mutex<Vec<Seen>>>,
}

/// A file, and how the next requests for it are answered.
struct ScriptedFile {
    content: Bytes,
    script: Mutex<VecDeque<Serve>>,
    start: Instant,
    seen: Arc<Mutex<Vec<Seen>>>,
}

impl FakeOrigin {
    /// `script` has a step for each request, and its last step repeats.
    pub(crate) fn new(url: &str, content: Bytes, script: &[Serve]) -> Self {
        let seen = Arc::default();
        let script = Mutex::new(script.iter().cloned().collect());
        let file = ScriptedFile { content, script, start: Instant::now(), seen: Arc::clone(&seen) };
        let location = Location::parse(url.as_ref()).expect("a valid URL");
        Self { origin: Arc::new(Origin::with_transport(location, Box::new(file))), seen }
    }

    pub(crate) fn requests(&self) -> Vec<Seen> {
        self.seen.lock().clone()
    }
}

impl ScriptedFile {
    fn next_step(&self) -> Serve {
        let mut script = self.script.lock();
        let step = script[0].clone();
        if script.len() > 1 {
            script.pop_front();
        }
        step
    }
}

impl Transport for ScriptedFile {
    fn open<'a>(&'a self, request: FileRequest<'a>) -> BoxFuture<'a, Result<Body, SourceError>> {
        Box::pin(async move {
            let range = request.range.unwrap_or(0..self.content.len() as u64);
            let at = self.start.elapsed();
            self.seen.lock().push(Seen { at, range: range.clone(), freshness: request.freshness });
            let mut bytes = self.content.slice(range.start as usize..range.end as usize);
            let mut pause = None;
            let mut kind = BodyKind::Part;
            let mut position = range.start;
            match self.next_step() {
                Serve::Right => {}
                Serve::Corrupt => bytes = bytes.iter().map(|byte| byte ^ 1).collect(),
                Serve::Fail(error) => return Err(error),
                Serve::IgnoreRange => {
                    bytes = self.content.clone();
                    kind = BodyKind::Whole;
                    position = 0;
                }
                Serve::Stall => std::future::pending().await,
                Serve::Trickle(time) => pause = Some(time),
            }
            let chunks = Vec::from_iter(bytes.chunks(1024).map(Bytes::copy_from_slice));
            let chunks = stream::iter(chunks).then(move |chunk| async move {
                if let Some(pause) = pause {
                    sleep(pause).await;
                }
                Ok(chunk)
            });
            Ok(Body::new(chunks, kind, position, Some(bytes.len() as u64)))
        })
    }
}

/// What a fake peer does when it is asked for blocks. It always lists them all.
#[derive(Clone, Copy)]
pub(crate) enum Share {
    Right,
    Corrupt,
    /// Answers nothing any more, not even greetings.
    Die,
    /// Says to ask again.
    Busy,
    /// Cannot be reached for this many requests, and then sends the blocks.
    FailAtFirst(usize),
}

/// A vouchfs mount that holds one segment.
pub(crate) struct FakePeer {
    node: NodeId,
    segment: Arc<Segment>,
    content: Bytes,
    share: Share,
    block_requests: Mutex<usize>,
}

impl FakePeer {
    pub(crate) fn at(port: u16, segment: Arc<Segment>, content: Bytes, share: Share) -> Peer {
        let node = NodeId::random();
        let fake = Self { node, segment, content, share, block_requests: Mutex::new(0) };
        let address = SocketAddr::from(([127, 0, 0, 1], port));
        let peer = Peer::with_transport(address, Role::Named, Box::new(fake));
        peer.health().node = Some(node);
        peer
    }

    fn respond(&self, request: &Request) -> Response {
        match request {
            Request::BlockList { segment, wanted } => {
                Response::BlockList { segment: *segment, held: *wanted, next: 0 }
            }
            Request::Blocks { segment, wanted, cipher } => {
                let index = wanted.iter().next().expect("a block");
                let start = index as usize * BLOCK_LEN as usize;
                let mut bytes = self.content[start..][..BLOCK_LEN as usize].to_vec();
                if let Share::Corrupt = self.share {
                    bytes[0] ^= 1;
                }
                let block = Verified::trusted_root(bytes.into());
                let sealed = match self.share {
                    Share::Busy => None,
                    _ => cipher::seal(*cipher, self.segment.secret(), &[&block]).pop(),
                };
                Response::Block { segment: *segment, index, next: 0, sealed }
            }
            _ => Response::Negotiate(Versions::OURS),
        }
    }
}

impl PeerTransport for FakePeer {
    fn post<'a>(&'a self, post: Post<'a>) -> BoxFuture<'a, Result<PeerReply, PeerError>> {
        Box::pin(async move {
            let requests = extension::parse_batch(&post.body)?;
            let wants_blocks = matches!(requests[..], [Request::Blocks { .. }, ..]);
            *self.block_requests.lock() += usize::from(wants_blocks);
            let block_requests = *self.block_requests.lock();
            match self.share {
                Share::Die if block_requests > 0 => std::future::pending().await,
                Share::FailAtFirst(count) if wants_blocks && block_requests <= count => {
                    return Err(PeerError::Unreachable("refused".into()));
                }
                _ => {}
            }
            let mut body = Vec::new();
            for request in &requests {
                self.respond(request).encode(&mut body);
            }
            let is_pending = matches!(self.share, Share::Busy);
            Ok(PeerReply { body: body.into(), node: Some(self.node), is_pending })
        })
    }
}
