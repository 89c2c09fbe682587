//! The HTTP headers that we read ourselves: those of PeerDist, ranges and conditions. And the path of a request.

use hyper::header::{self, HeaderMap, HeaderValue};

use super::{Parser, accepted_if, keep, literals};
use crate::serve::fuzz as serve;
use crate::wire::peerdist::{self, PeerDistRequest, Reply};
use crate::wire::range::{self, Selection};

pub(super) const PARSERS: &[Parser] = &[
    Parser { feed: peerdist_request, seeds: || literals(WISHES) },
    Parser { feed: reply, seeds: || literals(REPLIES) },
    Parser { feed: range, seeds: || literals(&["bytes=0-99", "bytes=5-", "Bytes = -5"]) },
    Parser { feed: content_range, seeds: || literals(&["bytes 5-99/100"]) },
    Parser { feed: serve::entity_tags, seeds: || literals(&["\"b\", W/\"a\"", "*"]) },
    Parser { feed: serve::logged_path, seeds: || literals(&["/0123456789abcdef0/%C3%A9%0A?q"]) },
];

const WISHES: &[&str] = &[
    "gzip, peerdist;q=0.5\nVersion=1.0, MissingDataRequest=false",
    "\nVersion=1.1\nMinContentInformation=1.0, MaxContentInformation=2.0, HashRequest=true",
];
const REPLIES: &[&str] = &["peerdist\nVersion=1.1, ContentLength=9", "\n\nMakeHashRequest=true"];

/// Lines are the values of the codings and of PeerDist's two headers, in turn.
fn headers(codings: header::HeaderName, bytes: &[u8]) -> HeaderMap {
    let names = [codings, peerdist::MAIN, peerdist::EXTRA].into_iter().cycle();
    let lines = names.zip(bytes.split(|byte| *byte == b'\n'));
    lines.filter_map(|(name, line)| Some((name, HeaderValue::from_bytes(line).ok()?))).collect()
}

fn peerdist_request(bytes: &[u8]) -> Option<()> {
    let peerdist_request = PeerDistRequest::parse(&headers(header::ACCEPT_ENCODING, bytes))?;
    keep(peerdist_request.response_header(Some(u64::MAX)));
    assert_eq!(PeerDistRequest::parse(&peerdist_request.headers()), Some(peerdist_request));
    Some(())
}

fn reply(bytes: &[u8]) -> Option<()> {
    let reply = Reply::parse(&headers(header::CONTENT_ENCODING, bytes));
    accepted_if(reply != Reply::Plain)
}

/// Accepts a header that selects a part of a file of any of a few sizes.
fn range(bytes: &[u8]) -> Option<()> {
    let text = str::from_utf8(bytes).ok()?;
    let mut has_selected = false;
    for len in [0, 1, 1000, u64::MAX] {
        let Selection::Part(part) = range::select(text, len) else { continue };
        assert!(part.start < part.end && part.end <= len);
        assert_eq!(range::select(&range::request(&part), len), Selection::Part(part));
        has_selected = true;
    }
    accepted_if(has_selected)
}

fn content_range(bytes: &[u8]) -> Option<()> {
    keep(range::response_start(str::from_utf8(bytes).ok()?)?);
    Some(())
}
