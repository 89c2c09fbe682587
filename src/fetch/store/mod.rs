//! What this host has: blocks in memory and in the disk cache, and the index by which peers find them.

mod disk_cache;
mod local;
mod memory;
mod room;
mod segment_index;
mod write_queue;

pub(super) use disk_cache::{DiskCache, total_len};
pub(crate) use local::OwnFetches;
pub(super) use local::{Caching, Offering, Store};
pub(super) use memory::Ticket;
pub(crate) use segment_index::{IndexedSegment, PendingOffer};
