//! Probe and ProbeMatch of the Discovery Protocol (MS-PCCRD), and our own pair for finding mounts.
//!
//! We read by namespace. We write fixed prefixes and no attributes on the tags that iPXE searches for.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use roxmltree::{Document, Node, ParsingOptions};

use super::extension::NodeId;
use crate::format::Reader;
use crate::format::pccrc::Version;
use crate::verify::SegmentId;

pub(crate) const PORT: u16 = 3702;
pub(crate) const GROUP_V4: Ipv4Addr = Ipv4Addr::new(239, 255, 255, 250);
pub(crate) const GROUP_V6: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0xc);
/// The largest envelope that WS-Discovery allows over UDP.
pub(crate) const MAX_LEN: usize = 32_767;
/// An age list with no entries: version 1, hundredths of a second.
pub(super) const NO_AGES: [u8; 4] = [0, 1, 3, 0];
/// What a 2.0 Probe can count; a 1.0 Probe is held to the same.
const MAX_SEGMENTS: usize = 255;
const MAX_ID_LEN: usize = 128;
/// Real messages have about 20 elements. This also bounds the parser's recursion.
const MAX_TAGS: usize = 200;

const SOAP: &str = "http://www.w3.org/2003/05/soap-envelope";
const WSA: &str = "http://schemas.xmlsoap.org/ws/2004/08/addressing";
const WSD: &str = "http://schemas.xmlsoap.org/ws/2005/04/discovery";
const PEER_DIST: &str = "http://schemas.microsoft.com/p2p/2007/09/PeerDistributionDiscovery";
const V2_RULE: &str = "http://schemas.microsoft.com/p2p/2010/05/PeerDistV2MatchingRule";
const OURS: &str = "urn:vouchfs:discovery:1";

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Message {
    Probe(Probe),
    Match(Match),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Probe {
    pub(crate) id: String,
    pub(crate) query: Query,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Query {
    /// In 2.0 the ids have one length.
    Segments(Version, Vec<SegmentId>),
    /// "Which vouchfs mounts are there? I am this one, and serve on this port."
    Mounts { node: NodeId, port: u16 },
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Match {
    /// The id of the Probe.
    pub(crate) relates_to: String,
    /// Names the sender for as long as it runs. For a vouchfs mount it is its node id.
    pub(crate) endpoint: Option<NodeId>,
    pub(crate) addresses: Vec<SocketAddr>,
    pub(crate) answer: Answer,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Answer {
    /// The segments that are held, each with its number of blocks.
    V1(Vec<(SegmentId, u32)>),
    /// One for each segment asked about, perhaps followed by padding.
    V2(Vec<Holding>),
    Mount,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Holding {
    None,
    Part,
    Whole,
}

/// Orders the replies of one sender.
#[derive(Clone, Copy)]
pub(crate) struct Sequence {
    /// When the sender started, in Unix seconds.
    pub(crate) instance: u32,
    pub(crate) number: u32,
}

impl Message {
    /// `None` for anything malformed, and for the other services that share the port.
    pub(crate) fn parse(datagram: &[u8]) -> Option<Self> {
        let text = str::from_utf8(datagram).ok()?.trim_end_matches('\0').trim();
        if text.len() > MAX_LEN || text.matches('<').count() > MAX_TAGS {
            return None;
        }
        let document = Document::parse_with_options(text, ParsingOptions::default()).ok()?;
        let envelope =
            Some(document.root_element()).filter(|root| root.has_tag_name((SOAP, "Envelope")))?;
        let (header, body) = (child(envelope, SOAP, "Header")?, child(envelope, SOAP, "Body")?);
        let id = |name| {
            text_of(header, WSA, name).filter(|id| id.len() <= MAX_ID_LEN).map(str::to_owned)
        };
        match child(body, WSD, "Probe") {
            Some(probe) => Some(Self::Probe(Probe { id: id("MessageID")?, query: query(probe)? })),
            None => {
                let found = child(child(body, WSD, "ProbeMatches")?, WSD, "ProbeMatch")?;
                let endpoint =
                    child(found, WSA, "EndpointReference").and_then(|e| text_of(e, WSA, "Address"));
                Some(Self::Match(Match {
                    relates_to: id("RelatesTo")?,
                    endpoint: endpoint.and_then(NodeId::from_urn),
                    addresses: text_of(found, WSD, "XAddrs")?
                        .split_whitespace()
                        .filter_map(address)
                        .collect(),
                    answer: answer(found)?,
                }))
            }
        }
    }
}

fn child<'a>(parent: Node<'a, 'a>, namespace: &str, name: &str) -> Option<Node<'a, 'a>> {
    parent.children().find(|node| node.has_tag_name((namespace, name)))
}

fn text_of<'a>(parent: Node<'a, 'a>, namespace: &str, name: &str) -> Option<&'a str> {
    child(parent, namespace, name)?.text().map(str::trim)
}

/// `Some(None)` stands for our own type.
fn kind(parent: Node) -> Option<Option<Version>> {
    let types = child(parent, WSD, "Types")?;
    types.text()?.split_whitespace().find_map(|name| {
        let (prefix, local) =
            name.split_once(':').map_or((None, name), |(p, local)| (Some(p), local));
        match (types.lookup_namespace_uri(prefix)?, local) {
            (PEER_DIST, "PeerDistData") => Some(Some(Version::V1)),
            (PEER_DIST, "PeerDistDataV2") => Some(Some(Version::V2)),
            (OURS, "Mount") => Some(None),
            _ => None,
        }
    })
}

fn query(probe: Node) -> Option<Query> {
    let Some(version) = kind(probe)? else {
        let node = NodeId::from_urn(text_of(probe, OURS, "Node")?)?;
        return Some(Query::Mounts { node, port: text_of(probe, OURS, "Port")?.parse().ok()? });
    };
    let scopes = text_of(probe, WSD, "Scopes")?;
    let segments = match version {
        Version::V1 => hex_ids(scopes)?,
        Version::V2 => {
            let bytes = base64(scopes)?;
            let mut reader = Reader::new(&bytes);
            let (len, count) = (reader.u16("").ok()?.into(), reader.u8("").ok()?);
            (0..count).map(|_| SegmentId::new(reader.take(len, "").ok()?)).collect::<Option<_>>()?
        }
    };
    (!segments.is_empty()).then_some(Query::Segments(version, segments))
}

fn answer(found: Node) -> Option<Answer> {
    let Some(version) = kind(found)? else { return Some(Answer::Mount) };
    let scopes = text_of(found, WSD, "Scopes")?;
    if version == Version::V2 {
        let holding = |pair: u8| {
            [Holding::None, Holding::None, Holding::Part, Holding::Whole][usize::from(pair & 3)]
        };
        let pairs =
            base64(scopes)?.into_iter().flat_map(|byte| [6, 4, 2, 0].map(|shift| byte >> shift));
        return Some(Answer::V2(pairs.take(MAX_SEGMENTS + 1).map(holding).collect()));
    }
    let segments = hex_ids(scopes)?;
    let digits = text_of(child(found, PEER_DIST, "PeerDistData")?, PEER_DIST, "BlockCount")?;
    // One passage of the specification shows four digits for each count, and not eight.
    let width = [8, 4].into_iter().find(|width| width * segments.len() == digits.len())?;
    let count = |(place, id)| {
        Some((id, u32::from_str_radix(digits.get(place * width..(place + 1) * width)?, 16).ok()?))
    };
    segments.into_iter().enumerate().map(count).collect::<Option<_>>().map(Answer::V1)
}

fn hex_ids(text: &str) -> Option<Vec<SegmentId>> {
    text.split_whitespace()
        .take(MAX_SEGMENTS)
        .map(|id| SegmentId::new(&hex::decode(id).ok()?))
        .collect()
}

fn base64(text: &str) -> Option<Vec<u8>> {
    BASE64.decode(text.split_whitespace().collect::<String>()).ok()
}

/// An address without a port means port 80.
fn address(text: &str) -> Option<SocketAddr> {
    text.parse()
        .ok()
        .or_else(|| Some(SocketAddr::new(text.trim_matches(['[', ']']).parse().ok()?, 80)))
}

impl Probe {
    pub(crate) fn encode(&self) -> String {
        let (kind, details) = match &self.query {
            Query::Segments(Version::V1, segments) => {
                let ids = upper_hex(segments.iter());
                (
                    Some(Version::V1),
                    format!("<wsd:Scopes MatchBy=\"{WSD}/strcmp0\">{ids}</wsd:Scopes>"),
                )
            }
            Query::Segments(Version::V2, segments) => {
                let len = segments.first().map_or(0, |id| id.as_bytes().len());
                let mut bytes = vec![0, len as u8, segments.len() as u8];
                bytes.extend(segments.iter().flat_map(SegmentId::as_bytes));
                let ids = BASE64.encode(bytes);
                (Some(Version::V2), format!("<wsd:Scopes MatchBy=\"{V2_RULE}\">{ids}</wsd:Scopes>"))
            }
            Query::Mounts { node, port } => (
                None,
                format!(
                    "<vouchfs:Node>{}</vouchfs:Node><vouchfs:Port>{port}</vouchfs:Port>",
                    node.urn()
                ),
            ),
        };
        let header = format!(
            "<wsa:To>urn:schemas-xmlsoap-org:ws:2005:04:discovery</wsa:To><wsa:Action>{WSD}/Probe</wsa:Action>\
             <wsa:MessageID>{}</wsa:MessageID>",
            escape(&self.id)
        );
        envelope(kind, &header, &format!("<wsd:Probe>{}{details}</wsd:Probe>", types(kind)))
    }
}

impl Match {
    pub(crate) fn encode(&self, id: &str, Sequence { instance, number }: Sequence) -> String {
        let data = |name, text| {
            format!(
                "<PeerDist:PeerDistData><PeerDist:{name}>{text}</PeerDist:{name}></PeerDist:PeerDistData>"
            )
        };
        let (kind, scopes, data) = match &self.answer {
            Answer::V1(held) => {
                let counts: String = held.iter().map(|(_, count)| format!("{count:08X}")).collect();
                (
                    Some(Version::V1),
                    upper_hex(held.iter().map(|(id, _)| id)),
                    data("BlockCount", counts),
                )
            }
            Answer::V2(holdings) => {
                let pair = |holding: &Holding| [0, 2, 3][*holding as usize];
                let byte = |four: &[Holding]| {
                    four.iter().zip([6, 4, 2, 0]).map(|(h, shift)| pair(h) << shift).sum()
                };
                let bits: Vec<u8> = holdings.chunks(4).map(byte).collect();
                (
                    Some(Version::V2),
                    BASE64.encode(bits),
                    data("SegmentAges", BASE64.encode(NO_AGES)),
                )
            }
            Answer::Mount => (None, String::new(), String::new()),
        };
        let header = format!(
            "<wsa:To>{WSA}/role/anonymous</wsa:To><wsa:Action>{WSD}/ProbeMatches</wsa:Action>\
             <wsa:MessageID>{}</wsa:MessageID><wsa:RelatesTo>{}</wsa:RelatesTo>\
             <wsd:AppSequence InstanceId=\"{instance}\" MessageNumber=\"{number}\"/>",
            escape(id),
            escape(&self.relates_to)
        );
        // A scope id means something on its own host only.
        let addresses: Vec<_> =
            self.addresses.iter().map(|a| SocketAddr::new(a.ip(), a.port()).to_string()).collect();
        let body = format!(
            "<wsd:ProbeMatches><wsd:ProbeMatch><wsa:EndpointReference><wsa:Address>{}</wsa:Address>\
             </wsa:EndpointReference>{}<wsd:Scopes>{scopes}</wsd:Scopes><wsd:XAddrs>{}</wsd:XAddrs>\
             <wsd:MetadataVersion>{}</wsd:MetadataVersion>{data}</wsd:ProbeMatch></wsd:ProbeMatches>",
            self.endpoint.map(NodeId::urn).unwrap_or_default(),
            types(kind),
            addresses.join(" "),
            if kind == Some(Version::V2) { 2 } else { 1 },
        );
        envelope(kind, &header, &body)
    }
}

fn types(kind: Option<Version>) -> &'static str {
    match kind {
        Some(Version::V1) => "<wsd:Types>PeerDist:PeerDistData</wsd:Types>",
        Some(Version::V2) => "<wsd:Types>PeerDist:PeerDistDataV2</wsd:Types>",
        None => "<wsd:Types>vouchfs:Mount</wsd:Types>",
    }
}

/// A standard message carries no trace of our extension.
fn envelope(kind: Option<Version>, header: &str, body: &str) -> String {
    let (prefix, namespace) =
        if kind.is_some() { ("PeerDist", PEER_DIST) } else { ("vouchfs", OURS) };
    format!(
        "<?xml version=\"1.0\" encoding=\"utf-8\"?><soap:Envelope xmlns:soap=\"{SOAP}\" xmlns:wsa=\"{WSA}\" \
         xmlns:wsd=\"{WSD}\" xmlns:{prefix}=\"{namespace}\"><soap:Header>{header}</soap:Header>\
         <soap:Body>{body}</soap:Body></soap:Envelope>"
    )
}

fn upper_hex<'a>(ids: impl Iterator<Item = &'a SegmentId>) -> String {
    ids.map(|id| hex::encode_upper(id.as_bytes())).collect::<Vec<_>>().join(" ")
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

#[cfg(test)]
mod tests {
    use super::*;

    const SEQUENCE: Sequence = Sequence { instance: 1, number: 1 };

    fn ids() -> Vec<SegmentId> {
        [0xab, 0xcd].map(|byte| SegmentId::new(&[byte; 32]).unwrap()).to_vec()
    }

    fn found(answer: Answer) -> Match {
        let addresses = vec!["10.0.0.1:80".parse().unwrap(), "[fe80::1]:8".parse().unwrap()];
        Match {
            relates_to: "</wsa:RelatesTo>&".into(),
            endpoint: Some(NodeId::random()),
            addresses,
            answer,
        }
    }

    #[test]
    fn every_message_survives_encoding_and_none_panics_when_damaged() {
        use Holding::{Part, Whole};
        let queries = [
            Query::Segments(Version::V1, ids()),
            Query::Segments(Version::V2, ids()),
            Query::Mounts { node: NodeId::random(), port: 9 },
        ];
        let answers = [
            Answer::V1(ids().into_iter().zip([1, 512]).collect()),
            Answer::V2(vec![Whole, Holding::None, Part, Whole]),
            Answer::Mount,
        ];
        let probes = queries
            .map(|query| Probe { id: "a<b".into(), query })
            .map(|p| (p.encode(), Message::Probe(p)));
        let matches = answers.map(found).map(|m| (m.encode("id", SEQUENCE), Message::Match(m)));
        let mut rng = fastrand::Rng::with_seed(7);
        for (text, message) in probes.into_iter().chain(matches) {
            assert_eq!(Message::parse(text.as_bytes()), Some(message));
            let parsed = (0..2000)
                .filter_map(|_| Message::parse(&crate::wire::mutate(&mut rng, text.as_bytes())));
            assert!(parsed.count() < 1000);
        }
    }

    #[test]
    fn other_prefixes_spaces_and_short_counts_are_read() {
        let message = found(Answer::V1(ids().into_iter().zip([1, 512]).collect()));
        let text = message
            .encode("id", SEQUENCE)
            .replace("wsd", "d")
            .replace("PeerDist:", "p:")
            .replace(":PeerDist=", ":p=");
        let text = text.replace("0000000100000200", "\n 00010200 ").replace("ABAB", "abab");
        assert_eq!(Message::parse(text.as_bytes()), Some(Message::Match(message)));
    }

    #[test]
    fn foreign_services_entities_and_deep_nesting_are_ignored() {
        let probe = Probe { id: "id".into(), query: Query::Segments(Version::V1, ids()) }.encode();
        for text in [
            probe.replace("PeerDist:PeerDistData", "wsd:Device"),
            probe.replace("?><soap", "?><!DOCTYPE a [<!ENTITY b \"c\">]><soap"),
            "<a>".repeat(10_000),
        ] {
            assert_eq!(Message::parse(text.as_bytes()), None);
        }
    }
}
