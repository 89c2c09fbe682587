//! Probe and ProbeMatch of the Discovery Protocol (MS-PCCRD), and our own pair for finding mounts.
//!
//! We read by namespace. We write fixed prefixes and no attributes on the tags that iPXE searches for.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use roxmltree::{Document, Node, ParsingOptions};

use super::crowd::Standing;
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
/// The port of an address that names none.
const DEFAULT_HTTP_PORT: u16 = 80;
/// A 2.0 ProbeMatch has two bits for each segment. These are their shifts in a byte, in order.
const HOLDING_SHIFTS: [u8; 4] = [6, 4, 2, 0];

const SOAP: &str = "http://www.w3.org/2003/05/soap-envelope";
const WSA: &str = "http://schemas.xmlsoap.org/ws/2004/08/addressing";
const WSD: &str = "http://schemas.xmlsoap.org/ws/2005/04/discovery";
const PEER_DIST: &str = "http://schemas.microsoft.com/p2p/2007/09/PeerDistributionDiscovery";
const V2_RULE: &str = "http://schemas.microsoft.com/p2p/2010/05/PeerDistV2MatchingRule";
const OURS: &str = "urn:vouchfs:discovery:1";

/// One datagram of the protocol.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Message {
    Probe(Probe),
    Match(Match),
}

/// A question that is multicast to the LAN.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Probe {
    /// The message id, which each reply repeats.
    pub(crate) id: String,
    pub(crate) query: Query,
}

/// What a Probe asks.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Query {
    /// "Who has blocks of these segments?" In 2.0 all ids have the same length.
    Segments(Version, Vec<SegmentId>),
    /// "Which vouchfs mounts are there? I am this one, and serve on this port."
    ///
    /// A mount of 0.1.0 has no standing.
    Mounts { node: NodeId, port: u16, standing: Option<Standing> },
}

/// A ProbeMatch: the unicast reply to a Probe.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Match {
    /// The id of the Probe.
    pub(crate) relates_to: String,
    /// Names the sender for as long as it runs. For a vouchfs mount it is its node id.
    pub(crate) endpoint: Option<NodeId>,
    /// Where the sender's retrieval server listens.
    pub(crate) addresses: Vec<SocketAddr>,
    pub(crate) answer: Answer,
}

/// What a ProbeMatch says.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Answer {
    /// The segments that are held, each with its number of blocks.
    V1(Vec<(SegmentId, u32)>),
    /// One for each segment asked about, perhaps followed by padding.
    V2(Vec<Holding>),
    /// "I am a vouchfs mount."
    Mount(Option<Standing>),
}

/// How many of a segment's blocks a peer has.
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

/// The service that a message is about, as its `Types` element names it.
#[derive(Clone, Copy, PartialEq)]
enum Service {
    PeerDist(Version),
    /// Our own, by which mounts find each other.
    Mount,
}

impl Message {
    /// `None` for anything malformed, and for the other services that share the port.
    pub(crate) fn parse(datagram: &[u8]) -> Option<Self> {
        let text = str::from_utf8(datagram).ok()?.trim_end_matches('\0').trim();
        if text.len() > MAX_LEN || text.matches('<').count() > MAX_TAGS {
            return None;
        }
        let document = Document::parse_with_options(text, ParsingOptions::default()).ok()?;
        let envelope = document.root_element();
        if !envelope.has_tag_name((SOAP, "Envelope")) {
            return None;
        }
        let header = child(envelope, SOAP, "Header")?;
        let body = child(envelope, SOAP, "Body")?;
        if let Some(probe) = child(body, WSD, "Probe") {
            return Probe::parse(header, probe).map(Self::Probe);
        }
        let matches = child(body, WSD, "ProbeMatches")?;
        Match::parse(header, child(matches, WSD, "ProbeMatch")?).map(Self::Match)
    }
}

impl Probe {
    fn parse(header: Node, probe: Node) -> Option<Self> {
        let id = message_id(header, "MessageID")?;
        let query = match Service::parse(probe)? {
            Service::Mount => Query::Mounts {
                node: NodeId::from_urn(text_of(probe, OURS, "Node")?)?,
                port: text_of(probe, OURS, "Port")?.parse().ok()?,
                standing: parse_standing(probe),
            },
            Service::PeerDist(version) => {
                let scopes = text_of(probe, WSD, "Scopes")?;
                let segments = match version {
                    Version::V1 => parse_v1_ids(scopes)?,
                    Version::V2 => parse_v2_ids(scopes)?,
                };
                if segments.is_empty() {
                    return None;
                }
                Query::Segments(version, segments)
            }
        };
        Some(Self { id, query })
    }

    pub(crate) fn encode(&self) -> String {
        let service = match self.query {
            Query::Segments(version, _) => Service::PeerDist(version),
            Query::Mounts { .. } => Service::Mount,
        };
        let details = match &self.query {
            Query::Segments(Version::V1, segments) => {
                let ids = encode_v1_ids(segments.iter());
                format!("<wsd:Scopes MatchBy=\"{WSD}/strcmp0\">{ids}</wsd:Scopes>")
            }
            Query::Segments(Version::V2, segments) => {
                let ids = encode_v2_ids(segments);
                format!("<wsd:Scopes MatchBy=\"{V2_RULE}\">{ids}</wsd:Scopes>")
            }
            Query::Mounts { node, port, standing } => {
                let node = node.urn();
                let standing = encode_standing(*standing);
                format!(
                    "<vouchfs:Node>{node}</vouchfs:Node><vouchfs:Port>{port}</vouchfs:Port>{standing}"
                )
            }
        };
        let header = format!(
            "<wsa:To>urn:schemas-xmlsoap-org:ws:2005:04:discovery</wsa:To><wsa:Action>{WSD}/Probe</wsa:Action>\
             <wsa:MessageID>{}</wsa:MessageID>",
            escape(&self.id)
        );
        let body = format!("<wsd:Probe>{}{details}</wsd:Probe>", service.types_element());
        envelope(service, &header, &body)
    }
}

impl Match {
    fn parse(header: Node, found: Node) -> Option<Self> {
        let relates_to = message_id(header, "RelatesTo")?;
        let endpoint = child(found, WSA, "EndpointReference")
            .and_then(|reference| text_of(reference, WSA, "Address"))
            .and_then(NodeId::from_urn);
        let addresses = text_of(found, WSD, "XAddrs")?;
        let addresses = addresses.split_whitespace().filter_map(parse_address).collect();
        let answer = match Service::parse(found)? {
            Service::PeerDist(Version::V1) => Answer::V1(parse_block_counts(found)?),
            Service::PeerDist(Version::V2) => Answer::V2(parse_holdings(found)?),
            Service::Mount => Answer::Mount(parse_standing(found)),
        };
        Some(Self { relates_to, endpoint, addresses, answer })
    }

    /// `id` is the message id of the reply itself.
    pub(crate) fn encode(&self, id: &str, Sequence { instance, number }: Sequence) -> String {
        let service = self.answer.service();
        let scopes = self.answer.scopes();
        let data = self.answer.data_element();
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
            service.types_element(),
            addresses.join(" "),
            if service == Service::PeerDist(Version::V2) { 2 } else { 1 },
        );
        envelope(service, &header, &body)
    }
}

impl Answer {
    fn service(&self) -> Service {
        match self {
            Self::V1(_) => Service::PeerDist(Version::V1),
            Self::V2(_) => Service::PeerDist(Version::V2),
            Self::Mount(_) => Service::Mount,
        }
    }

    /// The text of the `Scopes` element.
    fn scopes(&self) -> String {
        match self {
            Self::V1(held) => encode_v1_ids(held.iter().map(|(id, _)| id)),
            Self::V2(holdings) => encode_holdings(holdings),
            Self::Mount(_) => String::new(),
        }
    }

    /// The `PeerDistData` element, or what our own message has in its place.
    fn data_element(&self) -> String {
        let element = |name: &str, text: String| {
            format!(
                "<PeerDist:PeerDistData><PeerDist:{name}>{text}</PeerDist:{name}></PeerDist:PeerDistData>"
            )
        };
        match self {
            Self::V1(held) => {
                let counts = held.iter().map(|(_, count)| format!("{count:08X}")).collect();
                element("BlockCount", counts)
            }
            Self::V2(_) => element("SegmentAges", BASE64.encode(NO_AGES)),
            Self::Mount(standing) => encode_standing(*standing),
        }
    }
}

impl Holding {
    /// Reads the lowest two bits: the upper says "some blocks", and the lower "all of them".
    fn from_bits(bits: u8) -> Self {
        match bits & 0b11 {
            0b11 => Self::Whole,
            0b10 => Self::Part,
            _ => Self::None,
        }
    }

    fn bits(self) -> u8 {
        match self {
            Self::Whole => 0b11,
            Self::Part => 0b10,
            Self::None => 0b00,
        }
    }
}

impl Service {
    /// The first service that we know among the `Types` of a Probe or a ProbeMatch.
    fn parse(parent: Node) -> Option<Self> {
        let types = child(parent, WSD, "Types")?;
        types.text()?.split_whitespace().find_map(|name| {
            let (prefix, local) = match name.split_once(':') {
                Some((prefix, local)) => (Some(prefix), local),
                None => (None, name),
            };
            match (types.lookup_namespace_uri(prefix)?, local) {
                (PEER_DIST, "PeerDistData") => Some(Self::PeerDist(Version::V1)),
                (PEER_DIST, "PeerDistDataV2") => Some(Self::PeerDist(Version::V2)),
                (OURS, "Mount") => Some(Self::Mount),
                _ => None,
            }
        })
    }

    fn types_element(self) -> &'static str {
        match self {
            Self::PeerDist(Version::V1) => "<wsd:Types>PeerDist:PeerDistData</wsd:Types>",
            Self::PeerDist(Version::V2) => "<wsd:Types>PeerDist:PeerDistDataV2</wsd:Types>",
            Self::Mount => "<wsd:Types>vouchfs:Mount</wsd:Types>",
        }
    }
}

/// Wraps a message in SOAP. A standard message carries no trace of our extension.
fn envelope(service: Service, header: &str, body: &str) -> String {
    let (prefix, namespace) = match service {
        Service::PeerDist(_) => ("PeerDist", PEER_DIST),
        Service::Mount => ("vouchfs", OURS),
    };
    format!(
        "<?xml version=\"1.0\" encoding=\"utf-8\"?><soap:Envelope xmlns:soap=\"{SOAP}\" xmlns:wsa=\"{WSA}\" \
         xmlns:wsd=\"{WSD}\" xmlns:{prefix}=\"{namespace}\"><soap:Header>{header}</soap:Header>\
         <soap:Body>{body}</soap:Body></soap:Envelope>"
    )
}

fn parse_standing(parent: Node) -> Option<Standing> {
    let since = text_of(parent, OURS, "Since")?.parse().ok()?;
    Some(Standing { since, is_warm: text_of(parent, OURS, "Warm")?.parse().ok()? })
}

fn encode_standing(standing: Option<Standing>) -> String {
    let Some(Standing { since, is_warm }) = standing else { return String::new() };
    format!("<vouchfs:Since>{since}</vouchfs:Since><vouchfs:Warm>{is_warm}</vouchfs:Warm>")
}

/// In 1.0, segment ids are hexadecimal words.
fn parse_v1_ids(text: &str) -> Option<Vec<SegmentId>> {
    text.split_whitespace()
        .take(MAX_SEGMENTS)
        .map(|id| SegmentId::new(&hex::decode(id).ok()?))
        .collect()
}

fn encode_v1_ids<'a>(ids: impl Iterator<Item = &'a SegmentId>) -> String {
    ids.map(|id| hex::encode_upper(id.as_bytes())).collect::<Vec<_>>().join(" ")
}

/// In 2.0, segment ids are Base64 of the length of an id, their count, and the ids themselves.
fn parse_v2_ids(text: &str) -> Option<Vec<SegmentId>> {
    let bytes = decode_base64(text)?;
    let mut reader = Reader::new(&bytes);
    let id_len = usize::from(reader.u16("the id length").ok()?);
    let count = reader.u8("the count").ok()?;
    (0..count).map(|_| SegmentId::new(reader.take(id_len, "an id").ok()?)).collect()
}

fn encode_v2_ids(ids: &[SegmentId]) -> String {
    let id_len = ids.first().map_or(0, |id| id.as_bytes().len());
    let mut bytes = vec![0, id_len as u8, ids.len() as u8];
    bytes.extend(ids.iter().flat_map(SegmentId::as_bytes));
    BASE64.encode(bytes)
}

/// The segments of a 1.0 ProbeMatch, each with the number of its blocks that the peer has.
fn parse_block_counts(found: Node) -> Option<Vec<(SegmentId, u32)>> {
    let segments = parse_v1_ids(text_of(found, WSD, "Scopes")?)?;
    let digits = text_of(child(found, PEER_DIST, "PeerDistData")?, PEER_DIST, "BlockCount")?;
    // One passage of the specification shows four digits for each count, and not eight.
    let width = [8, 4].into_iter().find(|width| width * segments.len() == digits.len())?;
    let mut counts = Vec::new();
    for (position, id) in segments.into_iter().enumerate() {
        let count = digits.get(position * width..(position + 1) * width)?;
        counts.push((id, u32::from_str_radix(count, 16).ok()?));
    }
    Some(counts)
}

/// What a 2.0 ProbeMatch says of each segment, with the padding of the last byte.
fn parse_holdings(found: Node) -> Option<Vec<Holding>> {
    let bytes = decode_base64(text_of(found, WSD, "Scopes")?)?;
    let pairs = bytes.into_iter().flat_map(|byte| HOLDING_SHIFTS.map(|shift| byte >> shift));
    Some(pairs.take(MAX_SEGMENTS + 1).map(Holding::from_bits).collect())
}

fn encode_holdings(holdings: &[Holding]) -> String {
    let mut bytes = Vec::new();
    for group in holdings.chunks(HOLDING_SHIFTS.len()) {
        let mut byte = 0;
        for (holding, shift) in group.iter().zip(HOLDING_SHIFTS) {
            byte |= holding.bits() << shift;
        }
        bytes.push(byte);
    }
    BASE64.encode(bytes)
}

fn parse_address(text: &str) -> Option<SocketAddr> {
    if let Ok(address) = text.parse() {
        return Some(address);
    }
    let ip = text.trim_matches(['[', ']']).parse().ok()?;
    Some(SocketAddr::new(ip, DEFAULT_HTTP_PORT))
}

/// The message id in the header's element `name`, unless it is too long.
fn message_id(header: Node, name: &str) -> Option<String> {
    text_of(header, WSA, name).filter(|id| id.len() <= MAX_ID_LEN).map(str::to_owned)
}

fn child<'a>(parent: Node<'a, 'a>, namespace: &str, name: &str) -> Option<Node<'a, 'a>> {
    parent.children().find(|node| node.has_tag_name((namespace, name)))
}

fn text_of<'a>(parent: Node<'a, 'a>, namespace: &str, name: &str) -> Option<&'a str> {
    child(parent, namespace, name)?.text().map(str::trim)
}

fn decode_base64(text: &str) -> Option<Vec<u8>> {
    BASE64.decode(text.split_whitespace().collect::<String>()).ok()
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
        let standing = Some(Standing { since: 1 << 40, is_warm: true });
        let queries = [
            Query::Segments(Version::V1, ids()),
            Query::Segments(Version::V2, ids()),
            Query::Mounts { node: NodeId::random(), port: 9, standing: None },
            Query::Mounts { node: NodeId::random(), port: 9, standing },
        ];
        let answers = [
            Answer::V1(ids().into_iter().zip([1, 512]).collect()),
            Answer::V2(vec![Whole, Holding::None, Part, Whole]),
            Answer::Mount(None),
            Answer::Mount(standing),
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
