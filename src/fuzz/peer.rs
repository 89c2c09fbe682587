//! What peers post to each other: the Retrieval Protocol, our extension of it, and offers.

use std::time::Duration;

use bytes::Bytes;

use super::descriptor::sample_segment;
use super::{Parser, Seeds, accepted, keep};
use crate::format::pccrc::{OfferedSegment, Version};
use crate::verify::cipher::{Cipher, Sealed};
use crate::verify::{Algorithm, ItemId, SegmentId, SegmentSecret};
use crate::wire::BlockSet;
use crate::wire::crowd::{
    Answer, Ask, Asked, AskedAs, Coming, Hello, Introduction, MAX_WAIT, Reply, Sighting, Standing,
};
use crate::wire::extension::{self, BlockKey, Claim, NodeId};
use crate::wire::offer::{Body, Entry, Offer};
use crate::wire::push::parse_push;
use crate::wire::retrieval::{Request, Response, Versions};

pub(super) const PARSERS: &[Parser] = &[
    Parser { feed: request, seeds: requests },
    Parser { feed: response, seeds: responses },
    Parser { feed: batch, seeds: || vec![requests().concat()] },
    Parser { feed: claim, seeds: claims },
    Parser { feed: nodes, seeds: || vec![extension::encode_nodes(&[sample_node(); 2])] },
    Parser { feed: urn, seeds: || vec![sample_node().urn().into()] },
    Parser { feed: hello, seeds: hellos },
    Parser { feed: ask, seeds: asks },
    Parser { feed: reply, seeds: replies },
    Parser { feed: offer, seeds: offers },
    Parser { feed: push, seeds: || vec![[sample_entry().encode(), responses().concat()].concat()] },
];

pub(super) fn sample_node() -> NodeId {
    NodeId::from_urn(&format!("urn:uuid:{}", "ab".repeat(16))).expect("it has 16 bytes")
}

pub(super) fn sample_segment_id() -> SegmentId {
    sample_entry().id
}

fn sample_entry() -> Entry {
    Entry::of(&sample_segment(Algorithm::Sha256)).expect("the segment can be offered")
}

fn request(bytes: &[u8]) -> Option<()> {
    let request = accepted(Request::parse(bytes))?;
    assert_eq!(Request::parse(&request.encode()), Ok(request));
    Some(())
}

fn requests() -> Seeds {
    let segment = sample_segment_id();
    let wanted = BlockSet::from_iter([0, 1, 9, 511]);
    let requests = [
        Request::Negotiate(Versions::OURS),
        Request::BlockList { segment, wanted },
        Request::Blocks { segment, wanted, cipher: Cipher::Aes256 },
        Request::SegmentList { request_id: [5; 16], segments: vec![segment; 2] },
    ];
    requests.iter().map(Request::encode).collect()
}

fn encoded(response: &Response) -> Vec<u8> {
    let mut out = Vec::new();
    response.encode(&mut out);
    out
}

fn response(bytes: &[u8]) -> Option<()> {
    let response = accepted(Response::take(&mut Bytes::copy_from_slice(bytes)))?;
    if let Response::Block { sealed: Some(sealed), .. } = &response {
        let secret = SegmentSecret::new(Algorithm::Sha256.cut(&[7; 32]));
        keep([None, Some(20)].map(|len| sealed.open(&secret, len)));
    }
    assert_eq!(Response::take(&mut encoded(&response).into()), Ok(response));
    Some(())
}

fn responses() -> Seeds {
    let segment = sample_segment_id();
    let sealed = Sealed { cipher: Cipher::Aes192, iv: [3; 16], ciphertext: vec![1; 32].into() };
    let responses = [
        Response::Negotiate(Versions::OURS),
        Response::BlockList { segment, held: BlockSet::from_iter([0, 1, 511]), next: 4 },
        Response::Block { segment, index: 1, next: 2, sealed: Some(sealed) },
        Response::Block { segment, index: 1, next: 0, sealed: None },
        Response::segment_list([5; 16], [0, 1, 4]),
    ];
    responses.iter().map(encoded).collect()
}

fn batch(bytes: &[u8]) -> Option<()> {
    let requests = accepted(extension::parse_batch(bytes))?;
    let again = Vec::from_iter(requests.iter().flat_map(Request::encode));
    assert_eq!(extension::parse_batch(&again), Ok(requests));
    Some(())
}

fn claim(bytes: &[u8]) -> Option<()> {
    assert_eq!(accepted(Claim::parse(bytes))?.encode(), bytes);
    Some(())
}

fn claims() -> Seeds {
    let node = sample_node();
    let key = BlockKey::new(&sample_segment_id(), 3);
    vec![Claim { node, passed_over: vec![node; 2], blocks: vec![key; 2] }.encode()]
}

fn nodes(bytes: &[u8]) -> Option<()> {
    assert_eq!(extension::encode_nodes(&accepted(extension::parse_nodes(bytes))?), bytes);
    Some(())
}

fn urn(bytes: &[u8]) -> Option<()> {
    let node = NodeId::from_urn(str::from_utf8(bytes).ok()?)?;
    assert_eq!(NodeId::from_urn(&node.urn()), Some(node));
    Some(())
}

fn sample_member() -> Introduction {
    Introduction { node: sample_node(), standing: Standing { since: 7, is_warm: true }, port: 80 }
}

fn hello(bytes: &[u8]) -> Option<()> {
    assert_eq!(accepted(Hello::parse(bytes))?.encode(), bytes);
    Some(())
}

fn hellos() -> Seeds {
    let contact = sample_member().at([10, 0, 0, 1].into());
    let sightings = vec![Sighting { contact, age: Duration::from_secs(3) }; 2];
    vec![Hello { from: sample_member(), sightings }.encode()]
}

fn ask(bytes: &[u8]) -> Option<()> {
    assert_eq!(accepted(Ask::parse(bytes))?.encode(), bytes);
    Some(())
}

fn asks() -> Seeds {
    let nodes = vec![sample_node(); 2];
    let item = Asked { id: ItemId([4; 16]), role: AskedAs::Holder, passed_over: nodes.clone() };
    let items = vec![item; 2];
    vec![
        Ask { from: sample_member(), wait: MAX_WAIT, is_limited: true, avoided: nodes, items }
            .encode(),
    ]
}

/// The first byte says how many items were asked for.
fn reply(bytes: &[u8]) -> Option<()> {
    let (count, body) = bytes.split_first()?;
    let reply = accepted(Reply::parse(&Bytes::copy_from_slice(body), (*count).into()))?;
    assert_eq!(reply.encode(), body);
    Some(())
}

fn replies() -> Seeds {
    let contact = sample_member().at([10, 0, 0, 1].into());
    let answers = vec![
        Answer::Sent(vec![1; 40].into()),
        Answer::Coming(Coming::SOON),
        Answer::Listed(contact),
        Answer::Busy(contact),
        Answer::Unlisted,
        Answer::Missing,
    ];
    let count = vec![answers.len() as u8];
    vec![[count, Reply { next_keeper: Some(contact), answers }.encode()].concat()]
}

fn use_entry(entry: &Entry) {
    assert!((1..=BlockSet::CAPACITY).contains(&entry.block_count()));
    keep(entry.max_sealed_len());
}

fn offer(bytes: &[u8]) -> Option<()> {
    let parse = |version| Some((version, accepted(Offer::parse(bytes, version))?));
    let (version, offer) = [Version::V1, Version::V2].into_iter().find_map(parse)?;
    match &offer.body {
        // Unusable entries are passed over, and an offer of none has no encoding.
        Body::Batched(entries) if entries.is_empty() => return Some(()),
        Body::Batched(entries) => {
            for entry in entries {
                use_entry(entry);
            }
        }
        Body::SegmentInfo(segment) => {
            keep(segment.as_ref().map(|offered| (Entry::of(&offered.segment), offered.encode())));
        }
        Body::Initial(_) => {}
    }
    assert_eq!(Offer::parse(&offer.encode(), version), Ok(offer));
    Some(())
}

fn offers() -> Seeds {
    let bodies = [
        Body::Initial(sample_segment_id()),
        Body::SegmentInfo(Some(OfferedSegment {
            offset: 0,
            segment: sample_segment(Algorithm::Sha256).into(),
        })),
        Body::Batched(vec![sample_entry(); 2]),
    ];
    bodies.map(|body| Offer { port: 80, body }.encode()).into()
}

fn push(bytes: &[u8]) -> Option<()> {
    let (entry, blocks) = accepted(parse_push(Bytes::copy_from_slice(bytes)))?;
    use_entry(&entry);
    assert!(blocks.len() <= extension::MAX_BATCH_BLOCKS);
    Some(())
}
