//! What the user said about a source, and what the command wants with it.

use super::address;
use crate::format::hash_tree;
use crate::format::{Name, Root};
use crate::source::{Location, SourceId};
use crate::verify::keys::{KeyKind, PublicKey};

/// A source's address, with the options that say what to accept from it.
#[derive(Clone)]
pub(crate) struct SourceSpec {
    pub(crate) location: Location,
    pub(crate) root: Option<Root>,
    /// Where the bytes are, if not at `location`.
    pub(crate) origins: Vec<Location>,
    /// What to call a single file.
    pub(crate) name: Option<Name>,
    /// Whether to accept a root that came over plain HTTP.
    pub(crate) trust_origin: bool,
    /// If there are any, a root that is not pinned must be signed by one of them.
    pub(crate) trusted: Vec<PublicKey>,
    /// The name that a signed tree must have.
    pub(crate) tree: Option<String>,
    pub(crate) author: Author,
}

/// Who wrote a source's address and root.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Author {
    /// In options, or in a list that is pinned or local.
    User,
    /// In a list that its server can change.
    Server,
}

/// What a command wants with the source that it opens.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Intent {
    /// A mount must start, so it may show its last whole revision while the newest cannot be loaded.
    Mount,
    Read,
    /// A descriptor that is only looked at needs no origin.
    Inspect,
    /// Each file is read where it lies, and never from a bundle.
    Verify,
}

impl SourceSpec {
    pub(crate) fn at(location: Location) -> Self {
        Self {
            location,
            root: None,
            origins: Vec::new(),
            name: None,
            trust_origin: false,
            trusted: Vec::new(),
            tree: None,
            author: Author::User,
        }
    }

    pub(crate) fn id(&self) -> SourceId {
        SourceId::of(&self.location)
    }

    pub(crate) fn is_swarm(&self) -> bool {
        matches!(self.root, Some(Root::Swarm(_) | Root::Live(_)))
            || matches!(self.location, Location::Swarm(_))
            || address::has_extension(&self.location, hash_tree::EXTENSION)
    }

    pub(super) fn is_list(&self) -> bool {
        address::is_list(&self.location)
    }

    /// Whether it follows the revisions of a signed tree. The keys of a list are for its entries.
    pub(super) fn is_signed_tree(&self) -> bool {
        let has_head_key = self.trusted.iter().any(|key| key.kind() == KeyKind::Ed25519);
        has_head_key && self.root.is_none() && !self.is_list() && !self.is_swarm()
    }
}
