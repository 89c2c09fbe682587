//! The revision that a source's pins are whole in.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::StateError;
use crate::format::index::Head;
use crate::verify::keys::PublicKey;
use crate::verify::{Algorithm, MetadataSecret};

const KIND: &str = "pinned";

/// All that is needed to open a source again as it was, without asking its origin.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct PinnedRevision {
    /// The address as messages show it.
    pub(crate) source: String,
    pub(crate) head: Head,
    /// For a list: the head of each entry that states no root, under the key of its source.
    pub(crate) entries: BTreeMap<String, Head>,
    /// When a mount got this root, in milliseconds since 1970. It orders roots that have no revision.
    pub(crate) opened_at: u64,
    /// Shows that this user accepted these roots, since the cache that holds them is not trusted.
    pub(crate) seal: Option<String>,
}

impl PinnedRevision {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, StateError> {
        super::parse(KIND, bytes)
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        super::encode(KIND, self)
    }

    /// Whether both have the same files, whatever their revision numbers.
    pub(crate) fn has_same_roots(&self, other: &Self) -> bool {
        self.roots() == other.roots()
    }

    /// Whether it is the later of the two. Signed heads go by their numbers, and other roots by when
    /// they were opened. The number of a head that no trusted key has signed does not count.
    pub(crate) fn supersedes(&self, other: &Self, trusted: &[PublicKey]) -> bool {
        if self.head.signed.is_none() {
            return self.opened_at > other.opened_at;
        }
        let number = |revision: &Self| Some(revision.head.signed_by(trusted)?.revision);
        match (number(self), number(other)) {
            (None, None) => self.head.revision() > other.head.revision(),
            (own, others) => own > others,
        }
    }

    /// Vouches for these roots as those of the source with this key.
    pub(crate) fn seal(&mut self, source_key: &str, secret: &MetadataSecret) {
        self.seal = Some(self.expected_seal(source_key, secret));
    }

    pub(crate) fn is_sealed(&self, source_key: &str, secret: &MetadataSecret) -> bool {
        self.seal == Some(self.expected_seal(source_key, secret))
    }

    fn expected_seal(&self, source_key: &str, secret: &MetadataSecret) -> String {
        let message = format!("vouchfs pinned 1\n{source_key}\n{}", self.roots());
        let name = Algorithm::Sha256.hash(message.as_bytes());
        hex::encode(secret.seal(name.as_bytes(), Vec::new()))
    }

    /// One line for the root, and one for each entry.
    fn roots(&self) -> String {
        let mut lines = format!("{}\n", self.head.root);
        for (key, head) in &self.entries {
            lines += &format!("{key} {}\n", head.root);
        }
        lines
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Root;
    use crate::format::index::samples::{public_key, signed_head};

    fn head(name: &str) -> Head {
        Head::unsigned(Root::Tree(Algorithm::Sha256.hash(name.as_bytes())))
    }

    fn pinned(head: Head, opened_at: u64) -> PinnedRevision {
        PinnedRevision { source: String::new(), head, entries: [].into(), opened_at, seal: None }
    }

    #[test]
    fn the_higher_trusted_revision_or_the_later_root_supersedes() {
        let trusted = [public_key(1)];
        let withdrawn = pinned(signed_head("t", 1 << 62, &[2]), 0);
        let signed = [1, 2].map(|number| pinned(signed_head("t", number, &[1]), 9 - number));
        let unsigned = [1, 2].map(|time| pinned(head("any"), time));
        let pairs =
            [(&signed[0], &signed[1]), (&withdrawn, &signed[0]), (&unsigned[0], &unsigned[1])];
        for (earlier, later) in pairs {
            assert!(later.supersedes(earlier, &trusted));
            assert!(!earlier.supersedes(later, &trusted));
            assert!(!later.supersedes(later, &trusted));
        }
    }

    #[test]
    fn a_seal_holds_only_for_its_own_roots_source_and_user() {
        let secret = MetadataSecret::new([1; 32]);
        let mut sealed = PinnedRevision {
            source: "http://example.org/list.toml".into(),
            head: head("list"),
            entries: [("entry".to_owned(), head("tree"))].into(),
            opened_at: 7,
            seal: None,
        };
        assert!(!sealed.is_sealed("key", &secret));
        sealed.seal("key", &secret);
        assert!(PinnedRevision::parse(&sealed.encode()).unwrap().is_sealed("key", &secret));
        assert!(!sealed.is_sealed("other key", &secret));
        assert!(!sealed.is_sealed("key", &MetadataSecret::new([2; 32])));

        let other_root = PinnedRevision { head: head("forged"), ..sealed.clone() };
        assert!(!other_root.is_sealed("key", &secret));
        let entries = [("entry".to_owned(), head("forged"))].into();
        assert!(!PinnedRevision { entries, ..sealed }.is_sealed("key", &secret));
    }
}
