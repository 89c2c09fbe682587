//! The datagrams of the Discovery Protocol.

use super::peer::{sample_node, sample_segment_id};
use super::{Parser, Seeds, keep};
use crate::format::pccrc::Version;
use crate::wire::crowd::Standing;
use crate::wire::discovery::{Answer, Holding, MAX_LEN, Match, Message, Probe, Query, Sequence};

pub(super) const PARSERS: &[Parser] = &[Parser { feed: message, seeds: messages }];

const SEQUENCE: Sequence = Sequence { instance: 1, number: 1 };

/// The ProbeMatch that we would send for a Probe with this id.
fn reply(relates_to: &str, answer: Answer) -> String {
    let addresses = ["192.0.2.1:80", "[fd00::1]:8"].iter().flat_map(|text| text.parse()).collect();
    let endpoint = Some(sample_node());
    Match { relates_to: relates_to.into(), endpoint, addresses, answer }.encode("id", SEQUENCE)
}

fn message(bytes: &[u8]) -> Option<()> {
    match Message::parse(bytes)? {
        Message::Probe(probe) => {
            keep(reply(&probe.id, Answer::Mount(None)));
            let again = probe.encode();
            // XML does not keep all white space, and our prefixes may be longer than theirs.
            if !probe.id.is_empty() && !probe.id.contains('\r') && again.len() <= MAX_LEN {
                assert_eq!(Message::parse(again.as_bytes()), Some(Message::Probe(probe)));
            }
        }
        Message::Match(found) => {
            if let Some(Message::Match(again)) =
                Message::parse(found.encode("id", SEQUENCE).as_bytes())
            {
                assert_eq!(again.answer, found.answer);
                assert_eq!(again.endpoint, found.endpoint);
            }
        }
    }
    Some(())
}

fn messages() -> Seeds {
    let id = sample_segment_id();
    let standing = Some(Standing { since: 7, is_warm: true });
    let queries = [
        Query::Segments(Version::V1, vec![id; 2]),
        Query::Segments(Version::V2, vec![id; 2]),
        Query::Mounts { node: sample_node(), port: 9, standing },
    ];
    let answers = [
        Answer::V1(vec![(id, 1), (id, 512)]),
        Answer::V2(vec![Holding::Whole, Holding::None, Holding::Part]),
        Answer::Mount(standing),
    ];
    let probes = queries.map(|query| Probe { id: "a<b".into(), query }.encode());
    probes.into_iter().chain(answers.map(|answer| reply("a<b", answer))).map(Into::into).collect()
}
