//! What a host remembers of each recent item: who has asked for it, and who gets it from us.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use tokio::time::Instant;

use crate::verify::ItemId;
use crate::wire::crowd::Contact;
use crate::wire::extension::NodeId;

/// Two gigabytes of blocks. The holders of older ones are found by a search.
const CAPACITY: NonZeroUsize = NonZeroUsize::new(32_768).unwrap();
/// The first asker is named, and the others stand in for it.
const MAX_LISTED: usize = 4;
/// So many members get an item from one holder. Further ones get it from those.
pub(super) const MAX_FOLLOWERS: usize = 6;
/// Followers that were served this long ago no longer keep a holder busy.
const FOLLOWER_EXPIRY: Duration = Duration::from_secs(2);

/// The records of recent items.
pub(super) struct Directory(LruCache<ItemId, Record>);

/// What is known of one item.
#[derive(Default)]
pub(super) struct Record {
    /// Whether this host can send it.
    pub(super) is_held: bool,
    /// In the order of asking.
    listed: Vec<Asker>,
    followers: Vec<Arc<Contact>>,
    last_followed: Option<Instant>,
}

/// Who has asked a keeper.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Asker {
    Me,
    Other(Arc<Contact>),
}

impl Default for Directory {
    fn default() -> Self {
        Self(LruCache::sparse(CAPACITY))
    }
}

impl Directory {
    pub(super) fn record(&mut self, id: ItemId) -> &mut Record {
        self.0.get_or_insert_mut(id, Record::default)
    }

    pub(super) fn is_held(&self, id: ItemId) -> bool {
        self.0.peek(&id).is_some_and(|record| record.is_held)
    }

    /// Whether the keepers may soon forget what this host holds, since theirs fill as fast.
    pub(super) fn is_filling_up(&self) -> bool {
        self.0.len() >= CAPACITY.get() / 2
    }

    /// Records that this host neither has the item nor expects it.
    pub(super) fn withdraw(&mut self, id: ItemId) {
        if let Some(record) = self.0.peek_mut(&id) {
            record.is_held = false;
            record.listed.retain(|asker| *asker != Asker::Me);
            record.followers.clear();
        }
    }
}

impl Record {
    /// Lists the asker, and returns those who asked before it. Members that `is_useless` are struck off.
    ///
    /// Nobody is ever sent to a later asker, so no two members wait for each other.
    pub(super) fn list(&mut self, asker: &Asker, is_useless: impl Fn(NodeId) -> bool) -> &[Asker] {
        self.listed.retain(|listed| match listed {
            Asker::Other(contact) => listed.is(asker) || !is_useless(contact.node),
            Asker::Me => true,
        });
        let known_place = self.listed.iter().position(|listed| listed.is(asker));
        let place = known_place.unwrap_or(self.listed.len());
        if known_place.is_none() && (place < MAX_LISTED || *asker == Asker::Me) {
            self.listed.push(asker.clone());
        }
        &self.listed[..place]
    }

    /// Takes the asker as a follower, or returns the follower that it should ask in our place.
    pub(super) fn admit(
        &mut self,
        asker: &Arc<Contact>,
        is_useless: impl Fn(NodeId) -> bool,
        now: Instant,
    ) -> Result<(), Contact> {
        if self.last_followed.is_some_and(|time| now > time + FOLLOWER_EXPIRY) {
            self.followers.clear();
        }
        if !self.followers.iter().any(|follower| follower.node == asker.node) {
            self.followers.retain(|follower| !is_useless(follower.node));
            // An asker gets the same follower for all its items, and so can ask for them together.
            let chosen = self.followers.iter().max_by_key(|one| one.node.affinity(asker.node));
            if let Some(chosen) = chosen
                && self.followers.len() >= MAX_FOLLOWERS
            {
                return Err(**chosen);
            }
            self.followers.push(asker.clone());
        }
        self.last_followed = Some(now);
        Ok(())
    }
}

impl Asker {
    pub(super) fn contact(&self) -> Option<Contact> {
        match self {
            Self::Me => None,
            Self::Other(contact) => Some(**contact),
        }
    }

    fn is(&self, other: &Self) -> bool {
        self.contact().map(|contact| contact.node) == other.contact().map(|contact| contact.node)
    }
}
