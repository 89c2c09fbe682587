//! Blocks under the names that peers know them by, and their grouping into requests.

use std::sync::Arc;

use crate::fetch::block::{Block, SegmentBlock};
use crate::fetch::retry::Pending;
use crate::format::pccrc::Segment;
use crate::source::Peer;
use crate::verify::SegmentId;
use crate::wire::extension::MAX_BATCH_BLOCKS;

/// What a peer is asked for a block by.
#[derive(Clone)]
pub(super) struct BlockAddress {
    pub(super) segment: Arc<Segment>,
    pub(super) id: SegmentId,
    pub(super) index: u32,
}

/// A pending block with its address.
pub(super) struct AddressedBlock {
    pub(super) pending: Pending<Block>,
    pub(super) address: BlockAddress,
}

impl AddressedBlock {
    pub(super) fn block(&self) -> &Block {
        &self.pending.item
    }
}

/// Gives each block its address. A segment's id takes an HMAC, so neighbours share it.
pub(super) fn address_all(pending: Vec<Pending<Block>>) -> Vec<AddressedBlock> {
    let mut blocks: Vec<AddressedBlock> = Vec::with_capacity(pending.len());
    for pending in pending {
        let SegmentBlock { segment, index, .. } = pending.item.in_segment(None);
        let id = match blocks.last() {
            Some(last) if Arc::ptr_eq(&last.address.segment, &segment) => last.address.id,
            _ => segment.id(),
        };
        blocks.push(AddressedBlock { pending, address: BlockAddress { segment, id, index } });
    }
    blocks
}

/// The blocks that one request asks of one peer.
pub(super) struct PeerRequest {
    pub(super) peer: Arc<Peer>,
    pub(super) blocks: Vec<AddressedBlock>,
}

impl PeerRequest {
    pub(super) fn is_to(&self, peer: &Arc<Peer>) -> bool {
        Arc::ptr_eq(&self.peer, peer)
    }

    pub(super) fn has_room(&self) -> bool {
        self.blocks.len() < MAX_BATCH_BLOCKS
    }
}

/// Blocks divided between requests to peers and a remainder.
#[derive(Default)]
pub(super) struct Plan {
    pub(super) requests: Vec<PeerRequest>,
    pub(super) unassigned: Vec<AddressedBlock>,
}

impl Plan {
    /// Adds a block to the last request to `peer`, or to a new one.
    pub(super) fn assign(&mut self, block: AddressedBlock, peer: Option<Arc<Peer>>) {
        let Some(peer) = peer else { return self.unassigned.push(block) };
        match self.requests.iter_mut().rfind(|request| request.is_to(&peer) && request.has_room()) {
            Some(request) => request.blocks.push(block),
            None => self.requests.push(PeerRequest { peer, blocks: vec![block] }),
        }
    }
}
