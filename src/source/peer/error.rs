//! The ways in which a peer can fail.

use crate::wire::WireError;

/// Each message completes a sentence that names the peer.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum PeerError {
    #[error("cannot be reached: {0}")]
    Unreachable(String),
    #[error("answered {0}")]
    Status(hyper::StatusCode),
    #[error("does not answer")]
    Silent,
    #[error("is slower than the origin")]
    Slow,
    #[error("does not send the blocks that it has promised")]
    Withheld,
    #[error("sent a bad message: {0}")]
    Malformed(#[from] WireError),
    #[error("took no offer over HTTPS: it {0}")]
    Offer(String),
    #[error("can pull from us only with --lan or --listen")]
    TakesNoPush,
    #[error("sent {0} with the wrong hash")]
    WrongBlock(String),
}

impl PeerError {
    pub(crate) const UNASKED: Self =
        Self::Malformed(WireError::Malformed("an answer to something else"));
}
