//! The one thing that a connection to a peer has to do: post a message and return the reply.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;

use super::error::PeerError;
use crate::wire::extension::NodeId;

/// How messages reach one peer.
pub(crate) trait PeerTransport: Send + Sync {
    /// Keeps to the idle timeout. The caller keeps to the total one.
    fn post<'a>(&'a self, post: Post<'a>) -> BoxFuture<'a, Result<PeerReply, PeerError>>;
}

/// A message to a peer.
pub(crate) struct Post<'a> {
    pub(super) path: &'a str,
    /// The member that it is for, of those that share the port.
    pub(super) to: Option<NodeId>,
    pub(crate) body: Bytes,
    /// The most bytes that the reply may have.
    pub(super) limit: usize,
    pub(super) timeouts: Timeouts,
}

/// What a peer answered.
pub(crate) struct PeerReply {
    pub(crate) body: Bytes,
    /// Its id, if it is vouchfs.
    pub(crate) node: Option<NodeId>,
    /// Whether blocks that are missing now may be there in a moment.
    pub(crate) is_pending: bool,
}

/// How long a request to a peer may take.
#[derive(Clone, Copy)]
pub(crate) struct Timeouts {
    /// The longest wait for the next bytes.
    pub(crate) idle: Duration,
    pub(crate) total: Duration,
    /// Whether the peer is asked to wait for blocks that it is fetching.
    pub(crate) waits_for_fetch: bool,
}

impl Timeouts {
    pub(crate) const fn of(time: Duration) -> Self {
        Self { idle: time, total: time, waits_for_fetch: false }
    }
}
