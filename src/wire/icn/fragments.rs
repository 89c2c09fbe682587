//! Indexed fragmentation of the NDN link protocol (NDNLPv2), for links with a small MTU.
//!
//! The fragments of a packet have consecutive sequence numbers. The first has the packet's other link fields.

use std::collections::BTreeMap;
use std::hash::Hash;
use std::num::NonZeroUsize;

use bytes::Bytes;
use lru::LruCache;

use super::ndn::{FRAGMENT, LINK_PACKET};
use crate::format::icn::{Dialect, TlvError};

const NDN: Dialect = Dialect::Ndn;
const SEQUENCE: u64 = 81;
const FRAGMENT_INDEX: u64 = 82;
const FRAGMENT_COUNT: u64 = 83;

/// What NDN forwarders take, a link packet's own fields included.
pub(crate) const MAX_NDN_PACKET_LEN: usize = 8800;
pub(crate) const MIN_MTU: usize = 256;
/// The heads of the link packet and the fragment, the sequence number, the index and the count.
const OVERHEAD: usize = 4 + 4 + 10 + 4 + 4;
/// NFD's limit.
const MAX_FRAGMENTS: u64 = 400;
/// Leaves room for the link fields of a packet of the largest size.
const MAX_JOINED_LEN: usize = 2 * MAX_NDN_PACKET_LEN;
/// As many as a window of Interests.
const MAX_PARTIAL_PACKETS: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// A link packet, taken apart.
#[derive(Default)]
struct LinkPacket<'a> {
    sequence: Option<u64>,
    index: u64,
    count: u64,
    /// Its other fields, as whole TLVs.
    fields: Vec<u8>,
    fragment: &'a [u8],
}

impl<'a> LinkPacket<'a> {
    /// A bare packet counts as the only fragment of one.
    fn parse(bytes: &'a [u8]) -> Result<Self, TlvError> {
        let outer = NDN.first(bytes)?;
        let mut packet = Self { count: 1, ..Self::default() };
        if outer.kind != LINK_PACKET {
            return Ok(Self { fragment: bytes, ..packet });
        }
        for field in NDN.tlvs(outer.value) {
            let field = field?;
            match field.kind {
                SEQUENCE => packet.sequence = Some(field.integer()?),
                FRAGMENT_INDEX => packet.index = field.integer()?,
                FRAGMENT_COUNT => packet.count = field.integer()?,
                FRAGMENT => packet.fragment = field.value,
                _ => packet.fields.extend(field.whole),
            }
        }
        Ok(packet)
    }
}

/// Cuts an NDN packet of our own making into link packets of at most `mtu` bytes, if it is longer.
///
/// `mtu` is at least [`MIN_MTU`].
pub(crate) fn fragment(packet: Vec<u8>, mtu: usize, next_sequence: &mut u64) -> Vec<Vec<u8>> {
    if packet.len() <= mtu {
        return vec![packet];
    }
    let Ok(whole) = LinkPacket::parse(&packet) else { return Vec::new() };
    let pieces = whole.fragment.chunks(mtu - OVERHEAD - whole.fields.len());
    let count = pieces.len() as u64;
    let mut fragments = Vec::new();
    for (index, piece) in (0..).zip(pieces) {
        let mut fields = NDN.tlv(SEQUENCE, &next_sequence.to_be_bytes());
        *next_sequence = next_sequence.wrapping_add(1);
        fields.extend(NDN.tlv(FRAGMENT_INDEX, &NDN.integer(index)));
        fields.extend(NDN.tlv(FRAGMENT_COUNT, &NDN.integer(count)));
        if index == 0 {
            fields.extend(&whole.fields);
        }
        fields.extend(NDN.tlv(FRAGMENT, piece));
        fragments.push(NDN.tlv(LINK_PACKET, &fields));
    }
    fragments
}

/// Joins the fragments from any number of senders. The oldest partial packet makes room for a new one.
pub(crate) struct Reassembler<Sender> {
    dialect: Dialect,
    /// By the sender, the sequence number of the first fragment, and the count.
    partial: LruCache<(Sender, u64, u64), Partial>,
}

#[derive(Default)]
struct Partial {
    fields: Vec<u8>,
    fragments: BTreeMap<u64, Vec<u8>>,
    len: usize,
}

impl<Sender: Copy + Eq + Hash> Reassembler<Sender> {
    pub(crate) fn new(dialect: Dialect) -> Self {
        Self { dialect, partial: LruCache::sparse(MAX_PARTIAL_PACKETS) }
    }

    /// Returns the packet that `bytes` completes, or `bytes` itself if that is no fragment.
    pub(crate) fn push(&mut self, sender: Sender, bytes: Bytes) -> Option<Bytes> {
        if self.dialect == Dialect::Ccnx {
            return Some(bytes);
        }
        let LinkPacket { sequence, index, count, fields, fragment } =
            LinkPacket::parse(&bytes).ok()?;
        if index >= count || count > MAX_FRAGMENTS {
            return None;
        }
        if count == 1 {
            return Some(bytes);
        }
        let key = (sender, sequence?.wrapping_sub(index), count);
        let partial = self.partial.get_or_insert_mut(key, Partial::default);
        if partial.fragments.contains_key(&index) {
            return None;
        }
        if index == 0 {
            partial.len += fields.len();
            partial.fields = fields;
        }
        partial.len += fragment.len();
        partial.fragments.insert(index, fragment.to_vec());
        if partial.len <= MAX_JOINED_LEN && (partial.fragments.len() as u64) < count {
            return None;
        }
        let Partial { mut fields, fragments, len } = self.partial.pop(&key)?;
        if len > MAX_JOINED_LEN {
            return None;
        }
        fields.extend(NDN.tlv(FRAGMENT, &Vec::from_iter(fragments.into_values().flatten())));
        Some(NDN.tlv(LINK_PACKET, &fields).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_pit_token(content_len: usize) -> Vec<u8> {
        let data = NDN.tlv(6, &Vec::from_iter((0..content_len).map(|at| at as u8)));
        NDN.tlv(LINK_PACKET, &[NDN.tlv(98, &[7; 32]), NDN.tlv(FRAGMENT, &data)].concat())
    }

    #[test]
    fn fragments_fit_the_mtu_and_join_in_any_order_for_each_sender() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut reassembler = Reassembler::new(NDN);
        for mtu in [MIN_MTU, 1420, MAX_NDN_PACKET_LEN] {
            let packet = with_pit_token(MAX_NDN_PACKET_LEN - 4);
            let mut fragments = fragment(packet.clone(), mtu, &mut (u64::MAX - 1).to_owned());
            assert!(fragments.len() > 1 && fragments.iter().all(|fragment| fragment.len() <= mtu));
            rng.shuffle(&mut fragments);
            let last = Bytes::from(fragments.pop().unwrap());
            for fragment in fragments.iter().chain(&fragments) {
                assert_eq!(reassembler.push('a', fragment.clone().into()), None);
            }
            assert_eq!(reassembler.push('b', last.clone()), None);
            assert_eq!(reassembler.push('a', last), Some(packet.into()));
        }
    }

    #[test]
    fn a_packet_beyond_the_limit_is_dropped() {
        let mut reassembler = Reassembler::new(NDN);
        for fragment in fragment(with_pit_token(MAX_JOINED_LEN), 1420, &mut 0) {
            assert_eq!(reassembler.push((), fragment.into()), None);
        }
    }
}
