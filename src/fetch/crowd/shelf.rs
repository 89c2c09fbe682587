//! Finds the bytes of the items that this host holds. Blocks lie in the store, and hints here.

use bytes::Bytes;

use crate::cache::WeightedLru;
use crate::format::MIB;
use crate::verify::{Digest, ItemId, ItemKey};
use crate::wire::crowd::MAX_ITEM_LEN;

/// For about as many blocks as a keeper lists.
const BLOCK_CAPACITY: u64 = 7 * MIB;

/// The recent items. Hints have a capacity of their own, so that they displace no blocks.
pub(super) struct Shelf {
    blocks: WeightedLru<ItemId, Item>,
    hints: WeightedLru<ItemId, Item>,
}

/// An item, and the key that it is sent under.
#[derive(Clone)]
pub(super) struct Item {
    pub(super) key: ItemKey,
    pub(super) content: Content,
}

/// The bytes of an item, or what they are stored under.
#[derive(Clone)]
pub(super) enum Content {
    Block { digest: Digest, len: u64 },
    Hint(Bytes),
}

impl Shelf {
    pub(super) fn new(hint_capacity: u64) -> Self {
        Self { blocks: WeightedLru::new(BLOCK_CAPACITY), hints: WeightedLru::new(hint_capacity) }
    }

    pub(super) fn insert(&mut self, item: Item) {
        let len = item.len();
        match item.content {
            _ if len > MAX_ITEM_LEN as u64 => {}
            Content::Block { .. } => self.blocks.insert(item.key.id(), item, 0),
            Content::Hint(_) => self.hints.insert(item.key.id(), item, len),
        }
    }

    pub(super) fn get(&mut self, id: &ItemId) -> Option<Item> {
        self.blocks.get(id).or_else(|| self.hints.get(id)).cloned()
    }
}

impl Item {
    pub(super) fn len(&self) -> u64 {
        match &self.content {
            Content::Block { len, .. } => *len,
            Content::Hint(bytes) => bytes.len() as u64,
        }
    }
}
