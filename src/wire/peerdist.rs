//! The HTTP headers by which a client asks for Content Information in place of data (MS-PCCRTP).

use std::ops::RangeInclusive;

use hyper::header::{self, HeaderMap, HeaderName, HeaderValue};

use crate::format::pccrc::Version;

/// The content coding of a response whose body is Content Information.
pub(crate) const ENCODING: &str = "peerdist";
/// The header of version 1.0.
pub(crate) const MAIN: HeaderName = HeaderName::from_static("x-p2p-peerdist");
/// The header that version 1.1 adds.
pub(crate) const EXTRA: HeaderName = HeaderName::from_static("x-p2p-peerdistex");
/// Keeps a proxy from answering one kind of request with the other's response.
pub(crate) const VARY: &str = "Accept-Encoding, X-P2P-PeerDist, X-P2P-PeerDistEx";
/// [`MAIN`] on a request for bytes that no peer had.
pub(crate) const MISSING_DATA: HeaderValue =
    HeaderValue::from_static("Version=1.1, MissingDataRequest=true");
/// [`EXTRA`] on a plain response from a server whose hashes are not ready.
pub(crate) const NOT_READY: &str = "MakeHashRequest=true";

/// A client's request for Content Information.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PeerDistRequest {
    /// The headers' minor version: 0 knows neither [`EXTRA`] nor hash requests, and 1 knows both.
    pub(crate) minor: u32,
    /// The versions of Content Information that the client can use.
    pub(crate) versions: RangeInclusive<Version>,
    /// Whether the client wants the hashes alone, after it was told [`NOT_READY`].
    pub(crate) is_hash_request: bool,
}

impl PeerDistRequest {
    /// `None` where the client must get the real data.
    pub(crate) fn parse(headers: &HeaderMap) -> Option<Self> {
        let (1, minor @ (0 | 1)) = parse_version(item(headers, MAIN, "Version")?)? else {
            return None;
        };
        let missing_data = item(headers, MAIN, "MissingDataRequest");
        if missing_data.is_some_and(|value| !value.eq_ignore_ascii_case("false")) {
            return None;
        }
        let is_hash_request = is_true(item(headers, EXTRA, "HashRequest"));
        if !is_hash_request && !accepts_encoding(headers) {
            return None;
        }
        Some(Self { minor, versions: accepted_versions(headers)?, is_hash_request })
    }

    /// The request headers that say this.
    pub(crate) fn headers(&self) -> HeaderMap {
        let min = major_of(*self.versions.start());
        let max = major_of(*self.versions.end());
        let hash_request = if self.is_hash_request { ", HashRequest=true" } else { "" };
        let extra =
            format!("MinContentInformation={min}.0, MaxContentInformation={max}.0{hash_request}");
        let values = [
            (header::ACCEPT_ENCODING, ENCODING.to_owned()),
            (MAIN, self.response_header(None)),
            (EXTRA, extra),
        ];
        values.into_iter().filter_map(|(name, value)| Some((name, value.parse().ok()?))).collect()
    }

    /// [`MAIN`] for the answer, with the size of the file if the answer is encoded.
    pub(crate) fn response_header(&self, content_len: Option<u64>) -> String {
        let len = content_len.map(|len| format!(", ContentLength={len}"));
        format!("Version=1.{}{}", self.minor, len.unwrap_or_default())
    }
}

/// What the headers of a response say that its body is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Reply {
    /// Content Information, for a file of this size if the server says so.
    Encoded(Option<u64>),
    /// The data, from a server that will have the hashes later.
    NotReady,
    /// The data.
    Plain,
}

impl Reply {
    pub(crate) fn parse(headers: &HeaderMap) -> Self {
        if items(headers, header::CONTENT_ENCODING)
            .any(|coding| coding.eq_ignore_ascii_case(ENCODING))
        {
            Self::Encoded(item(headers, MAIN, "ContentLength").and_then(|len| len.parse().ok()))
        } else if is_true(item(headers, EXTRA, "MakeHashRequest")) {
            Self::NotReady
        } else {
            Self::Plain
        }
    }
}

/// The versions that we know between the client's limits, each of which is 1.0 unless it is given.
fn accepted_versions(headers: &HeaderMap) -> Option<RangeInclusive<Version>> {
    let limit = |name| match item(headers, EXTRA, name) {
        Some(text) => parse_version(text),
        None => Some((1, 0)),
    };
    let limits = limit("MinContentInformation")?..=limit("MaxContentInformation")?;
    let mut accepted = [Version::V1, Version::V2]
        .into_iter()
        .filter(|version| limits.contains(&(major_of(*version), 0)));
    let lowest = accepted.next()?;
    let highest = accepted.next().unwrap_or(lowest);
    Some(lowest..=highest)
}

fn major_of(version: Version) -> u32 {
    match version {
        Version::V1 => 1,
        Version::V2 => 2,
    }
}

/// The comma-separated items in all lines of a header.
fn items(headers: &HeaderMap, header: HeaderName) -> impl Iterator<Item = &str> {
    headers
        .get_all(header)
        .into_iter()
        .flat_map(HeaderValue::to_str)
        .flat_map(|v| v.split(','))
        .map(str::trim)
}

/// The value of a header's item `name=value`.
fn item<'a>(headers: &'a HeaderMap, header: HeaderName, name: &str) -> Option<&'a str> {
    let mut pairs = items(headers, header).filter_map(|item| item.split_once('='));
    pairs.find(|(key, _)| key.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
}

fn is_true(value: Option<&str>) -> bool {
    value.is_some_and(|value| value.eq_ignore_ascii_case("true"))
}

/// Reads `major.minor`.
fn parse_version(text: &str) -> Option<(u32, u32)> {
    let (major, minor) = text.split_once('.')?;
    Some((major.parse().ok()?, minor.parse().ok()?))
}

/// Whether `Accept-Encoding` lists [`ENCODING`] with a weight above 0.
fn accepts_encoding(headers: &HeaderMap) -> bool {
    items(headers, header::ACCEPT_ENCODING).any(|item| {
        let (coding, weight) = item.split_once(';').unwrap_or((item, ""));
        let is_refused = weight.split_once('=').is_some_and(|(_, q)| q.trim().parse() == Ok(0.0));
        coding.trim().eq_ignore_ascii_case(ENCODING) && !is_refused
    })
}

#[cfg(test)]
mod tests {
    use super::Version::{V1, V2};
    use super::*;

    #[test]
    fn a_server_encodes_only_where_the_specification_allows() {
        const BOTH: &str = "MinContentInformation=1.0,MaxContentInformation=2.0";
        for (accept, main, extra, expected) in [
            ("gzip, PeerDist", "Version=1.0", "", Some(V1..=V1)),
            ("peerdist", "Version=1.1", BOTH, Some(V1..=V2)),
            (
                "peerdist",
                "Version=1.1",
                "MinContentInformation=2.0, MaxContentInformation=10.0",
                Some(V2..=V2),
            ),
            ("peerdist", "Version=1.1, MissingDataRequest=false", "", Some(V1..=V1)),
            ("", "Version=1.1", "HashRequest=true", Some(V1..=V1)),
            ("gzip", "Version=1.1", BOTH, None),
            ("peerdist;q=0.0", "Version=1.1", BOTH, None),
            ("peerdist", "Version=1.10", BOTH, None),
            ("peerdist", "", BOTH, None),
            ("peerdist", "Version=1.1, MissingDataRequest=true", BOTH, None),
            ("peerdist", "Version=1.1, MissingDataRequest=maybe", BOTH, None),
            (
                "peerdist",
                "Version=1.1",
                "MinContentInformation=3.0, MaxContentInformation=3.0",
                None,
            ),
        ] {
            let values = [(header::ACCEPT_ENCODING, accept), (MAIN, main), (EXTRA, extra)];
            let headers =
                values.into_iter().map(|(name, value)| (name, value.parse().unwrap())).collect();
            let peerdist_request = PeerDistRequest::parse(&headers);
            assert_eq!(
                peerdist_request.clone().map(|peerdist_request| peerdist_request.versions),
                expected,
                "{headers:?}"
            );
            assert!(peerdist_request.is_none_or(|peerdist_request| PeerDistRequest::parse(
                &peerdist_request.headers()
            ) == Some(peerdist_request)));
        }
    }
}
