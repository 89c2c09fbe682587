//! The peer protocol of RFC 7574, as a state machine without sockets or a clock.
//!
//! A [`Swarm`] moves chunks between peers. Its [`Content`] says what they are and proves them.
//!
//! The RFC's terms: a *channel* is the connection with one peer. The *peaks* of a file are the largest
//! complete subtrees of its hash tree, and a chunk's *uncles* are the hashes that lead from it to
//! one of them. A *munro* is a subtree of a live stream whose root the source signs.

mod channel;
mod download;
mod file;
mod ledbat;
mod link;
mod live;
mod message;
mod offsets;
mod options;
mod picker;
mod roster;
mod size;
mod swarm;
#[cfg(test)]
mod tests;
mod upload;
mod variable;

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use crate::format::RangeSet;
use crate::verify::merkle::{Hash, Node, Offered, Unproven};
pub(crate) use file::{File, Pieces};
pub(crate) use live::{Extent, Live, LiveTerms, MunroWidth};
use message::Message;
pub(crate) use message::{Addressing, Codec};
pub(crate) use options::{Method, Terms};
pub(crate) use size::SizeProbe;
pub(crate) use swarm::{Event, Part, Swarm};
pub(crate) use variable::{VariableDownload, VariableSeed};

/// Since any fixed moment. It never goes back.
pub(crate) type Time = Duration;

/// The channel id that stands for none: at the front of a first handshake, and inside a closing one.
const NO_CHANNEL: u32 = 0;

/// What one peer has sent to prove chunks that are yet to come.
#[derive(Default)]
pub(crate) struct Evidence {
    hashes: Offered,
    /// For Sign All, by the leaf that each covers.
    signatures: HashMap<Node, PendingSignature>,
}

/// A signature that waits for its chunk.
struct PendingSignature {
    time: u64,
    signature: Vec<u8>,
}

/// Why a chunk or a signature was not taken.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Refusal {
    /// It cannot be proved yet, or is of no use.
    Ignored,
    /// The chunk is not kept, and the peer should not send it again.
    Discarded,
    /// The signature is too old.
    Stale,
    /// The hash or the signature is wrong.
    Forged,
}

impl From<Unproven> for Refusal {
    fn from(unproven: Unproven) -> Self {
        match unproven {
            Unproven::Incomplete => Self::Ignored,
            Unproven::Forged => Self::Forged,
        }
    }
}

/// Whether the receiver has, or is about to have, any of some chunks.
type Knows<'a> = &'a dyn Fn(Range<u64>) -> bool;
/// Queues a message for the receiver.
type Emit<'a> = &'a mut dyn FnMut(&Message);

/// What a swarm shares: a [`File`], a [`Live`] stream, a file of variable chunks, or a [`SizeProbe`].
pub(crate) trait Content {
    /// Whether each peer is asked for a chunk, and not just one.
    const ASKS_EVERYONE: bool = false;

    /// What a peer's handshake has to agree with.
    fn terms(&self) -> Terms;

    /// The chunks that are verified and can be sent.
    fn held(&self) -> &RangeSet;

    /// How much of the content is held, from 0 to 1.
    fn completeness(&self) -> f64 {
        if self.held().is_empty() { 0.0 } else { 1.0 }
    }

    /// The hash of a node, if it is proved.
    fn hash(&self, node: Node) -> Option<Hash>;

    /// Takes a chunk that is wanted and not held.
    fn accept(&mut self, chunk: u64, bytes: &[u8], evidence: &mut Evidence) -> Result<(), Refusal>;

    /// Takes a SIGNED_INTEGRITY message, which only a live stream has a use for.
    fn accept_signature(
        &mut self,
        _node: Node,
        _time: u64,
        _signature: &[u8],
        _evidence: &mut Evidence,
    ) -> Result<(), Refusal> {
        Ok(())
    }

    /// Emits what the receiver lacks to verify a held chunk, and returns the chunk unless it is gone.
    fn offer(&mut self, chunk: u64, knows: Knows, emit: Emit) -> Option<bytes::Bytes>;

    /// Emits the newest signed munro, if the receiver has nothing as new.
    fn introduce(&mut self, _knows: Knows, _emit: Emit) {}

    /// Chunks to fetch of its own accord, given where each peer's chunks end.
    fn own_wants(&self, _peer_ends: &mut dyn Iterator<Item = u64>) -> Vec<Range<u64>> {
        Vec::new()
    }

    /// Whether it has dropped chunks since it was last asked.
    ///
    /// No message takes back a HAVE, so the swarm then has to open its channels anew.
    fn take_reset(&mut self) -> bool {
        false
    }
}
