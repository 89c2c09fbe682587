//! Other spellings of a file's URL, for which a cache that ignores `no-cache` has no old copy.

use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;
use tokio::time::Instant;
use url::Url;

use super::transport::Freshness;
use crate::format::TreePath;
use crate::verify::{Algorithm, Digest};

/// S3 ignores a parameter that starts with `x-`, and static servers ignore any.
const PARAMETER: &str = "x-vouchfs";
/// A query with one of these in the name of a parameter may be signed as a whole.
const SIGNS_OF_SIGNATURE: [&str; 7] = ["sig", "hmac", "md5", "hash", "hdnt", "expires", "policy"];
/// A cache may fetch a whole file for each new spelling, so one is shared for this long.
const UNSEEN_LIFE: Duration = Duration::from_secs(5);
const MAX_PROVEN: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// One way to spell any URL differently.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Alias {
    tag: u64,
    /// For a cache that leaves the query out of its key.
    changes_path: bool,
}

/// The aliases of one origin.
pub(super) struct Aliases {
    /// The same on every host that reads one revision, so that they share the cache's new copy.
    tag: u64,
    unseen: Option<(Alias, Instant)>,
    /// The files whose right bytes have come by an alias. Their other blocks are asked for by it.
    proven: LruCache<TreePath, Alias>,
}

impl Alias {
    /// A signed query stays as it is. Servers check a signature against the decoded path, mostly.
    pub(super) fn of(self, url: &Url) -> Url {
        let mut alias = url.clone();
        if self.changes_path || is_signed(url) {
            alias.set_path(&respell(url.path(), self.tag));
        }
        if !is_signed(url) {
            self.add_to_query(&mut alias);
        }
        alias
    }

    pub(super) fn add_to_query(self, url: &mut Url) {
        let pair = format!("{PARAMETER}={:016x}", self.tag);
        match url.query() {
            None | Some("") => url.set_query(Some(&pair)),
            // A redirect may have kept it.
            Some(query) if query.contains(&pair) => {}
            Some(query) => url.set_query(Some(&format!("{query}&{pair}"))),
        }
    }
}

impl Default for Aliases {
    fn default() -> Self {
        Self { tag: fastrand::u64(..), unseen: None, proven: LruCache::sparse(MAX_PROVEN) }
    }
}

impl Aliases {
    /// The tag is a hash of the root, since servers log it.
    pub(super) fn of_revision(root: &Digest) -> Self {
        let hash = Algorithm::Sha256.hash(&[b"vouchfs alias", root.as_bytes()].concat());
        Self { tag: u64::from_le_bytes(hash.prefix()), ..Self::default() }
    }

    pub(super) fn for_request(&mut self, path: &TreePath, freshness: Freshness) -> Option<Alias> {
        match freshness {
            Freshness::Any => self.proven.get(path).copied(),
            Freshness::Revalidated => None,
            Freshness::Tagged => Some(self.tagged()),
            Freshness::Unseen => {
                self.unseen.take_if(|(_, since)| since.elapsed() > UNSEEN_LIFE);
                let new = || (Alias { tag: fastrand::u64(..), changes_path: true }, Instant::now());
                Some(self.unseen.get_or_insert_with(new).0)
            }
        }
    }

    /// A request of this kind has brought right bytes.
    pub(super) fn on_success(&mut self, path: &TreePath, freshness: Freshness) {
        let alias = match freshness {
            Freshness::Any => return,
            Freshness::Revalidated => None,
            Freshness::Tagged => Some(self.tagged()),
            Freshness::Unseen => self.unseen.map(|(alias, _)| alias),
        };
        match alias {
            Some(alias) => self.proven.put(path.clone(), alias),
            None => self.proven.pop(path),
        };
    }

    fn tagged(&self) -> Alias {
        Alias { tag: self.tag, changes_path: false }
    }
}

pub(super) fn is_signed(url: &Url) -> bool {
    url.query_pairs().any(|(name, _)| {
        let name = name.to_ascii_lowercase();
        SIGNS_OF_SIGNATURE.iter().any(|sign| name.contains(sign))
    })
}

/// Percent-encodes the last letter or digit, and of the 64 before it those that `tag` chooses.
/// RFC 3986 (section 2.3) makes that the same path.
fn respell(path: &str, tag: u64) -> String {
    let bytes = path.as_bytes();
    let is_in_escape = |index: usize| bytes[index.saturating_sub(2)..index].contains(&b'%');
    let mut choices = u128::from(tag) << 1 | 1;
    let mut parts = Vec::new();
    for (index, character) in path.char_indices().rev() {
        let mut is_encoded = false;
        if character.is_ascii_alphanumeric() && !is_in_escape(index) {
            is_encoded = choices & 1 == 1;
            choices >>= 1;
        }
        parts.push(if is_encoded { format!("%{:02X}", bytes[index]) } else { character.into() });
    }
    parts.into_iter().rev().collect()
}

#[cfg(test)]
mod tests {
    use percent_encoding::percent_decode_str;

    use super::*;

    fn alias_of(url: &str, tag: u64, changes_path: bool) -> String {
        Alias { tag, changes_path }.of(&url.parse().unwrap()).into()
    }

    #[test]
    fn a_query_grows_unless_it_is_signed() {
        let tag = "x-vouchfs=0000000000000002";
        assert_eq!(alias_of("http://h/abc", 2, false), format!("http://h/abc?{tag}"));
        assert_eq!(alias_of("http://h/abc?t=%2f", 2, false), format!("http://h/abc?t=%2f&{tag}"));
        assert_eq!(alias_of("http://h/abc", 2, true), format!("http://h/%61b%63?{tag}"));
        let signed = "?X-Amz-Signature=1&a=%2f";
        let alias = alias_of(&format!("http://h/abc{signed}"), 2, false);
        assert_eq!(alias, format!("http://h/%61b%63{signed}"));
    }

    #[test]
    fn a_respelled_path_is_new_and_names_the_same_file() {
        let mut rng = fastrand::Rng::with_seed(1);
        for path in ["/a", "/a%20b/%25%2Fc.tar", "/x/%C3%A9"] {
            for _ in 0..100 {
                let respelled = respell(path, rng.u64(..));
                assert_ne!(respelled, path);
                assert!(percent_decode_str(&respelled).eq(percent_decode_str(path)), "{respelled}");
            }
        }
    }
}
