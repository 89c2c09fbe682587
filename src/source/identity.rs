//! The identity of a source: what stays the same however its address is spelled.
//!
//! Remembered roots, revisions, pins and records are stored under the keys that it gives.

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use percent_encoding::percent_decode_str;
use url::Url;

use super::Location;
use crate::format::index;
use crate::verify::Algorithm;

/// How many hexadecimal digits of a hash tell the sources at one address apart.
const VARIANT_DIGITS: usize = 32;

/// The keys of one source. Each is a hash, so it is a file name and shows no secret.
#[derive(Clone)]
pub(crate) struct SourceId {
    address_key: String,
    spelling_key: String,
    query: String,
}

impl SourceId {
    pub(crate) fn of(location: &Location) -> Self {
        let mut query = "";
        let address = match location {
            Location::Local(path) => local_address(path),
            Location::Http(url)
            | Location::Named(url)
            | Location::Forwarder(url)
            | Location::Swarm(url) => {
                query = url.query().unwrap_or_default();
                url_address(url)
            }
        };
        Self {
            address_key: hash(&address),
            spelling_key: hash(location.expose()),
            query: query.to_owned(),
        }
    }

    /// The key of the address, without credentials or query. The keys of its sources start with it.
    pub(crate) fn address_key(&self) -> &str {
        &self.address_key
    }

    /// The key of the address exactly as it was given. Release 0.1.0 stored everything under it.
    pub(crate) fn spelling_key(&self) -> &str {
        &self.spelling_key
    }

    /// The key of a signed tree at this address. Its name tells it apart, so the query does not count.
    pub(crate) fn signed_key(&self, tree: &str) -> String {
        self.variant_key("tree", tree)
    }

    /// The key of any other source. Its query may choose the content, so that counts.
    pub(crate) fn unsigned_key(&self) -> String {
        self.variant_key("query", &self.query)
    }

    fn variant_key(&self, kind: &str, value: &str) -> String {
        let variant = hash(format!("{kind}\0{value}").as_bytes());
        format!("{}-{}", self.address_key, &variant[..VARIANT_DIGITS])
    }
}

fn hash(bytes: &[u8]) -> String {
    Algorithm::Sha256.hash(bytes).to_hex()
}

/// Links are not followed: a source that is a link to its latest release stays one source.
fn local_address(path: &Path) -> Vec<u8> {
    let mut names = Vec::new();
    for component in path.components() {
        match component {
            Component::Normal(name) => names.push(name.as_bytes().to_vec()),
            Component::ParentDir => {
                names.pop();
            }
            Component::RootDir | Component::CurDir | Component::Prefix(_) => {}
        }
    }
    address("file:", names)
}

/// `Url` has already resolved dots in the path and dropped a default port.
fn url_address(url: &Url) -> Vec<u8> {
    let host = url.host_str().unwrap_or_default().trim_end_matches('.').to_ascii_lowercase();
    let port = url.port().map(|port| port.to_string()).unwrap_or_default();
    let mut names: Vec<Vec<u8>> = url
        .path()
        .trim_end_matches('/')
        .split('/')
        .skip(1)
        .map(|name| percent_decode_str(name).collect())
        .collect();
    // Web servers merge slashes. In the key of a bucket or in an ICN name, each one counts.
    if matches!(url.scheme(), "http" | "https") {
        names.retain(|name| !name.is_empty());
    }
    address(&format!("{}://{host}:{port}", url.scheme()), names)
}

/// A tree may be named by its folder or by the index folder inside that.
fn address(authority: &str, mut names: Vec<Vec<u8>>) -> Vec<u8> {
    names.pop_if(|last| last.as_slice() == index::FOLDER.as_bytes());
    let mut address = authority.as_bytes().to_vec();
    for name in names {
        address.push(b'/');
        address.extend(hex::encode(name).into_bytes());
    }
    address
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(text: &str) -> SourceId {
        SourceId::of(&Location::parse(text.as_ref()).unwrap())
    }

    #[test]
    fn spellings_of_one_address_share_their_keys() {
        let remote = [
            "http://example.org/a b/~tools/",
            "HTTP://me:secret@EXAMPLE.org.:80/a%20b/%7Etools",
            "http://example.org//a%20b/x/../%7etools/_vouchfs/#top",
            "http://example.org/a%20b/./~tools?",
        ];
        let local = [
            "/srv/www",
            "/srv//www/",
            "/srv/./x/../www/_vouchfs",
            "file:///srv/w%77w/",
            "/../srv/www",
        ];
        for spellings in [&remote[..], &local[..]] {
            let first = id(spellings[0]);
            for spelling in spellings {
                assert_eq!(id(spelling).unsigned_key(), first.unsigned_key(), "{spelling}");
                assert_eq!(id(spelling).signed_key("t"), first.signed_key("t"), "{spelling}");
            }
        }
    }

    #[test]
    fn other_addresses_have_other_keys() {
        let addresses = [
            "http://example.org/a/b",
            "https://example.org/a/b",
            "http://example.org:8080/a/b",
            "http://example.org/a/B",
            "http://example.org/a%2Fb",
            "http://example.org/a/_vouchfs/b",
            "http://example.net/a/b",
            "s3://example.org/a/b",
            "s3://example.org/a//b",
            "/example.org/a/b",
        ];
        let mut keys = addresses.map(|address| id(address).address_key().to_owned()).to_vec();
        keys.sort();
        keys.dedup();
        assert_eq!(keys.len(), addresses.len());
    }

    #[test]
    fn the_query_counts_only_for_an_unsigned_source() {
        let monday = id("http://example.org/t/?sig=monday");
        let tuesday = id("http://example.org/t/?sig=tuesday");
        assert_eq!(monday.signed_key("tools"), tuesday.signed_key("tools"));
        assert_ne!(monday.signed_key("tools"), monday.signed_key("data"));
        assert_ne!(monday.unsigned_key(), tuesday.unsigned_key());
    }
}
