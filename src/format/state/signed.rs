//! What a client has seen at the address of signed trees: which tree is meant, and its highest heads.

use std::collections::BTreeMap;
use std::slice;

use serde::{Deserialize, Serialize};

use super::StateError;
use crate::format::index::Head;
use crate::verify::keys::PublicKey;

const KIND: &str = "revisions";
/// An address may get a new token every hour. Only the last of those spellings are worth keeping.
const MAX_USUAL_SPELLINGS: usize = 64;
/// The most spellings of one address that stand for another tree than its usual one.
const MAX_OTHER_SPELLINGS: usize = 4096;

/// The signed trees at one address.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct SignedSource {
    /// The tree that a new spelling of the address must have.
    usual_tree: Option<String>,
    /// Oldest first.
    spellings: Vec<Spelling>,
    trees: BTreeMap<String, SeenTree>,
}

/// One way of writing the address, with the tree that it had.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Spelling {
    key: String,
    tree: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct SeenTree {
    /// The highest head from each key, under the key's id. Withdrawing a key lifts only its own.
    highest: BTreeMap<String, Head>,
    /// The highest head whose index any command has opened.
    opened: Option<Head>,
    /// The head that a mount showed last.
    mounted: Option<Head>,
}

impl SignedSource {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, StateError> {
        super::parse(KIND, bytes)
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        super::encode(KIND, self)
    }

    /// The tree that this spelling of the address stands for, if any is known.
    pub(crate) fn tree_for(&self, spelling_key: &str) -> Option<&str> {
        self.bound_tree(spelling_key).or(self.usual_tree.as_deref())
    }

    /// The highest head of each tree from each key. Together they are the floor.
    pub(crate) fn highest(&self) -> Vec<Head> {
        self.trees.values().flat_map(|tree| tree.highest.values().cloned()).collect()
    }

    pub(crate) fn last_opened(&self, tree: &str) -> Option<&Head> {
        self.trees.get(tree)?.opened.as_ref()
    }

    pub(crate) fn last_mounted(&self, tree: &str) -> Option<&Head> {
        self.trees.get(tree)?.mounted.as_ref()
    }

    /// Raises the floor to `head` for each of `keys` that has signed it. It never lowers one.
    pub(crate) fn raise_floor(&mut self, head: &Head, keys: &[PublicKey]) {
        for key in keys {
            let Some(signed) = head.signed_by(slice::from_ref(key)) else { continue };
            let highest = &mut self.trees.entry(signed.tree.clone()).or_default().highest;
            let known = highest.entry(key.id().to_hex()).or_insert_with(|| head.clone());
            if known.revision() < head.revision() {
                *known = head.clone();
            }
        }
    }

    /// Records that the index of `head`, which one of `keys` has signed, could be opened.
    pub(crate) fn record_opened(&mut self, head: &Head, keys: &[PublicKey]) {
        let Some(signed) = head.signed_by(keys) else { return };
        let opened = &mut self.trees.entry(signed.tree.clone()).or_default().opened;
        let known = opened.as_ref().and_then(|known| known.signed_by(keys));
        if known.is_none_or(|known| known.revision < signed.revision) {
            *opened = Some(head.clone());
        }
    }

    pub(crate) fn record_mounted(&mut self, head: &Head) {
        if let Some(signed) = &head.signed {
            self.trees.entry(signed.tree.clone()).or_default().mounted = Some(head.clone());
        }
    }

    /// Makes a spelling stand for `tree`.
    ///
    /// Where that spelling has itself had the usual tree, the tree was renamed or replaced, and the
    /// new one becomes the usual one. Otherwise the address serves several trees.
    pub(crate) fn bind(&mut self, spelling_key: &str, tree: &str) {
        let before = self.bound_tree(spelling_key);
        if before == Some(tree) {
            return;
        }
        if self.usual_tree.is_none() || before == self.usual_tree.as_deref() {
            self.usual_tree = Some(tree.to_owned());
        }
        self.spellings.retain(|spelling| spelling.key != spelling_key);
        self.spellings.push(Spelling { key: spelling_key.to_owned(), tree: tree.to_owned() });
        self.forget_oldest_spelling(tree);
    }

    /// Takes in the heads that release 0.1.0 remembered for one spelling. Doing so again changes nothing.
    pub(crate) fn adopt(
        &mut self,
        spelling_key: &str,
        highest: &Head,
        mounted: Option<&Head>,
        keys: &[PublicKey],
    ) {
        if let Some(tree) = highest.tree()
            && self.bound_tree(spelling_key).is_none()
        {
            self.bind(spelling_key, tree);
        }
        self.raise_floor(highest, keys);
        self.record_opened(highest, keys);
        // That release recorded no mount for the entries of a list.
        let mounted = mounted.unwrap_or(highest);
        if mounted.tree().is_some_and(|tree| self.last_mounted(tree).is_none()) {
            self.record_mounted(mounted);
        }
    }

    fn bound_tree(&self, spelling_key: &str) -> Option<&str> {
        let spelling = self.spellings.iter().find(|spelling| spelling.key == spelling_key)?;
        Some(&spelling.tree)
    }

    /// Keeps to the limit that a new spelling of `tree` counts against.
    fn forget_oldest_spelling(&mut self, tree: &str) {
        let is_usual = |tree: &str| self.usual_tree.as_deref() == Some(tree);
        let limit = if is_usual(tree) { MAX_USUAL_SPELLINGS } else { MAX_OTHER_SPELLINGS };
        let is_alike = |spelling: &Spelling| is_usual(&spelling.tree) == is_usual(tree);
        let count = self.spellings.iter().filter(|spelling| is_alike(spelling)).count();
        if count > limit
            && let Some(oldest) = self.spellings.iter().position(is_alike)
        {
            self.spellings.remove(oldest);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::index::samples::{public_key, signed_head};

    fn floor(source: &SignedSource, keys: &[PublicKey]) -> Option<u64> {
        source.highest().iter().filter_map(|head| Some(head.signed_by(keys)?.revision)).max()
    }

    #[test]
    fn each_key_has_a_floor_of_its_own_that_only_rises() {
        let both = [public_key(1), public_key(2)];
        let mut source = SignedSource::default();
        source.raise_floor(&signed_head("t", 4, &[1, 2]), &both);
        source.raise_floor(&signed_head("t", 1 << 62, &[1]), &both);
        source.raise_floor(&signed_head("t", 3, &[2]), &both);
        source.raise_floor(&signed_head("t", 9, &[3]), &both);

        let source = SignedSource::parse(&source.encode()).unwrap();
        assert_eq!(floor(&source, &both), Some(1 << 62));
        assert_eq!(floor(&source, &both[1..]), Some(4));
        assert_eq!(floor(&source, &[public_key(3)]), None);
    }

    #[test]
    fn a_second_tree_leaves_the_usual_one_and_a_renamed_tree_replaces_it() {
        let mut source = SignedSource::default();
        assert_eq!(source.tree_for("?a"), None);
        source.bind("?a", "first");
        source.bind("?b", "second");
        let trees = |source: &SignedSource| {
            ["?a", "?b", "?new"].map(|key| source.tree_for(key).unwrap().to_owned())
        };
        assert_eq!(trees(&source), ["first", "second", "first"]);
        source.bind("?a", "renamed");
        assert_eq!(trees(&source), ["renamed", "second", "renamed"]);
    }

    #[test]
    fn changing_tokens_take_bounded_room_and_displace_no_other_tree() {
        let mut source = SignedSource::default();
        source.bind("?a", "first");
        source.bind("?b", "second");
        for token in 0..1000 {
            source.bind(&format!("?token={token}"), "first");
        }
        assert_eq!(source.spellings.len(), MAX_USUAL_SPELLINGS + 1);
        assert_eq!(source.tree_for("?b"), Some("second"));
    }
}
