//! What vouchfs adds to the Retrieval Protocol. `docs/internals/peer-protocols.md` specifies it.
//!
//! It is used only towards a peer that has named its node id, so a standard peer never sees it.

use super::retrieval::{self, Request};
use super::{WireError, ensure};
use crate::format::Reader;
use crate::verify::{self, Algorithm, SegmentId};

/// On every response of a vouchfs retrieval server.
pub(crate) const NODE_HEADER: &str = "vouchfs-node";
/// On a hello or an ask: the member that it is for, since several may share a port.
pub(crate) const TO_HEADER: &str = "vouchfs-to";
/// On a request: wait a moment for blocks that you are fetching. On a response: ask again.
pub(crate) const PENDING_HEADER: &str = "vouchfs-pending";
/// Takes several retrieval requests at once.
pub(crate) const BATCH_PATH: &str = "/vouchfs/1/batch";
/// Takes a [`Claim`].
pub(crate) const CLAIM_PATH: &str = "/vouchfs/1/claim";
/// Takes blocks from a mount that a hosted cache cannot pull from.
pub(crate) const PUSH_PATH: &str = "/vouchfs/1/push";
/// The most requests in a batch.
pub(crate) const MAX_BATCH: usize = 64;
/// The most blocks in a batch or a push.
pub(crate) const MAX_BATCH_BLOCKS: usize = 16;
/// The most blocks in a claim.
const MAX_CLAIMS: usize = 4096;
/// The most nodes that a claim passes over.
pub(crate) const MAX_PASSED_OVER: usize = 64;
const NODE_ID_LEN: usize = 16;

/// A random name that a process keeps for as long as it runs. It is also a UUID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NodeId([u8; NODE_ID_LEN]);

impl NodeId {
    pub(crate) fn random() -> Self {
        let mut bytes = verify::random::<NODE_ID_LEN>();
        // The version and the variant of a random UUID (RFC 9562, section 5.4).
        bytes[6] = bytes[6] & 0x0f | 0x40;
        bytes[8] = bytes[8] & 0x3f | 0x80;
        Self(bytes)
    }

    pub(crate) fn from_bytes(bytes: [u8; NODE_ID_LEN]) -> Self {
        Self(bytes)
    }

    pub(crate) fn to_bytes(self) -> [u8; NODE_ID_LEN] {
        self.0
    }

    pub(crate) fn from_urn(text: &str) -> Option<Self> {
        let digits = text.to_ascii_lowercase().strip_prefix("urn:uuid:")?.replace('-', "");
        hex::decode(digits).ok()?.try_into().ok().map(Self)
    }

    /// The id as `urn:uuid:…`.
    pub(crate) fn urn(self) -> String {
        let groups = [0..4, 4..6, 6..8, 8..10, 10..16].map(|group| hex::encode(&self.0[group]));
        format!("urn:uuid:{}", groups.join("-"))
    }

    /// Rendezvous hashing: of all nodes, the one with the highest score keeps a segment's claims.
    pub(crate) fn score(self, segment: &SegmentId) -> [u8; 8] {
        Algorithm::Sha256.hash(&[&self.0, segment.as_bytes()].concat()).prefix()
    }

    /// How many leading bits two ids have in common.
    pub(crate) fn shared_bits(self, other: Self) -> u32 {
        self.distance(other).leading_zeros()
    }

    /// A number for a pair of nodes that is as good as random, and the same on every host.
    pub(crate) fn affinity(self, other: Self) -> u128 {
        /// Odd, and without a pattern: 2^128 divided by the golden ratio.
        const MIXER: u128 = 0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835;
        self.distance(other).wrapping_mul(MIXER)
    }

    fn distance(self, other: Self) -> u128 {
        u128::from_be_bytes(self.0) ^ u128::from_be_bytes(other.0)
    }
}

/// Parses a batch: retrieval requests, one after the other. Each says its own length.
pub(crate) fn parse_batch(mut body: &[u8]) -> Result<Vec<Request>, WireError> {
    let mut requests = Vec::new();
    while !body.is_empty() {
        ensure(requests.len() < MAX_BATCH, "too many requests")?;
        let length_field = body.get(retrieval::LENGTH_FIELD.start..).unwrap_or_default();
        let len = Reader::new(length_field).u32("a header")? as usize;
        let message = body.split_off(..len).ok_or(WireError::Malformed("a cut request"))?;
        requests.push(Request::parse(message)?);
    }
    let blocks = requests.iter().filter(|request| matches!(request, Request::Blocks { .. }));
    ensure(blocks.count() <= MAX_BATCH_BLOCKS, "too many requests for blocks")?;
    Ok(requests)
}

/// Names one block of one segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct BlockKey([u8; 16]);

impl BlockKey {
    pub(crate) fn new(segment: &SegmentId, index: u32) -> Self {
        Self(Algorithm::Sha256.hash(&[segment.as_bytes(), &index.to_be_bytes()].concat()).prefix())
    }
}

/// "I am about to fetch these blocks from the origin, unless someone else is."
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Claim {
    pub(crate) node: NodeId,
    /// Nodes whose claims are of no use to the sender.
    pub(crate) passed_over: Vec<NodeId>,
    pub(crate) blocks: Vec<BlockKey>,
}

impl Claim {
    pub(crate) fn parse(body: &[u8]) -> Result<Self, WireError> {
        let mut reader = Reader::new(body);
        let node = NodeId(reader.array("the node id")?);
        let count = usize::from(reader.u8("a count")?);
        ensure(count <= MAX_PASSED_OVER, "too many node ids")?;
        let passed_over = parse_nodes(reader.take(count * NODE_ID_LEN, "the node ids")?)?;
        let (keys, rest) = reader.rest().as_chunks();
        ensure(rest.is_empty() && keys.len() <= MAX_CLAIMS, "a cut key or too many keys")?;
        Ok(Self { node, passed_over, blocks: keys.iter().copied().map(BlockKey).collect() })
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = self.node.0.to_vec();
        out.push(self.passed_over.len() as u8);
        out.extend(encode_nodes(&self.passed_over));
        out.extend(self.blocks.iter().flat_map(|key| key.0));
        out
    }
}

/// The answer to a claim: for each block, the node that fetches it.
pub(crate) fn parse_nodes(body: &[u8]) -> Result<Vec<NodeId>, WireError> {
    let (nodes, rest) = body.as_chunks();
    ensure(rest.is_empty(), "a cut node id")?;
    Ok(nodes.iter().copied().map(NodeId).collect())
}

pub(crate) fn encode_nodes(nodes: &[NodeId]) -> Vec<u8> {
    nodes.iter().flat_map(|node| node.0).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn claims_and_batches_survive_encoding_and_end_at_their_limits() {
        let node = NodeId::random();
        let segment = SegmentId::new(&[1; 32]).unwrap();
        assert_eq!(NodeId::from_urn(&node.urn().to_uppercase()), Some(node));
        let mut claim = Claim {
            node,
            passed_over: vec![node; 2],
            blocks: vec![BlockKey::new(&segment, 3); MAX_CLAIMS],
        };
        assert_eq!(Claim::parse(&claim.encode()).as_ref(), Ok(&claim));
        claim.blocks.push(claim.blocks[0]);
        assert!(Claim::parse(&claim.encode()).is_err());

        let request = Request::block(segment, 3);
        assert_eq!(parse_batch(&request.encode().repeat(16)), Ok(vec![request.clone(); 16]));
        assert!(parse_batch(&request.encode().repeat(17)).is_err());
        assert!(parse_batch(&[0; 32]).is_err());
    }
}
