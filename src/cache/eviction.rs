//! What a process does under the folder's lock: starts packs, reserves room for them, and evicts.

use std::collections::{HashSet, VecDeque};
use std::fs::{self, File};
use std::io;
use std::time::SystemTime;

use super::folder::{Folder, ListedPack, Listing, cost_of_len, private_file};
use super::pack::{self, PackId, PackWriter};

/// Packs are near eviction if writing this part of the room for packs would evict them. A larger part
/// would have a large index stored again and again, in place of the files.
const NEAR_EVICTION_DIVISOR: u64 = 4;

/// The right to add and remove packs.
pub(super) struct Locked<'a> {
    folder: &'a Folder,
    listing: Listing,
    _locks: [File; 2],
}

/// Which pack a writer without one goes on in.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Placement {
    /// One that has room left, so that short commands do not leave a file each.
    AnyPack,
    NewPack,
}

/// Why a pack is removed.
#[derive(Clone, Copy)]
pub(super) enum Reason {
    RoomNeeded,
    QuotaLowered,
    Cleared,
    Empty,
}

impl Reason {
    fn as_str(self) -> &'static str {
        match self {
            Self::RoomNeeded => "it is the least recently used, and its room is needed",
            Self::QuotaLowered => "the folder is above its new quota",
            Self::Cleared => "the store is cleared",
            Self::Empty => "it holds nothing that is needed",
        }
    }
}

impl<'a> Locked<'a> {
    pub(super) fn new(folder: &'a Folder, listing: Listing, locks: [File; 2]) -> Self {
        Self { folder, listing, _locks: locks }
    }

    /// Opens a pack that can grow by at least `len` bytes. No room is reserved for it yet.
    pub(super) fn open_writer(&mut self, len: u64, placement: Placement) -> io::Result<PackWriter> {
        let capacity = self.folder.pack_capacity().max(len);
        // A pack that is more than half full would soon have to be changed for another.
        let room_wanted = len.max(capacity / 2);
        if placement == Placement::AnyPack
            && let Some((id, file)) = self.claim_pack_up_to(capacity - room_wanted)
        {
            return PackWriter::new(id, self.folder.pack_path(id), file, capacity);
        }
        let id = self.folder.next_pack_id(&self.listing)?;
        let path = self.folder.pack_path(id);
        let file = private_file().write(true).create_new(true).open(&path)?;
        // A process that lists the folder without its lock may hold the pack for a moment.
        let file = super::lock::acquire(file, super::lock::LOCK_WAIT)?;
        self.listing.packs.push(ListedPack { id, len: 0, cost: 0, last_used: SystemTime::now() });
        PackWriter::new(id, path, file, capacity)
    }

    /// Claims the most recently used pack that has at most `max_len` bytes and can be continued.
    fn claim_pack_up_to(&self, max_len: u64) -> Option<(PackId, File)> {
        for pack in self.listing.packs.iter().rev() {
            // Release 0.1.0 would cut off whatever was written after a hole.
            if pack.len <= max_len
                && let Some(file) = self.folder.claim(pack.id)
                && pack::first_hole(&file).is_none_or(|hole| hole >= pack.len)
            {
                return Some((pack.id, file));
            }
        }
        None
    }

    /// Makes room for a writer's pack to be `len` bytes long, and reserves it.
    pub(super) fn extend(&mut self, writer: &mut PackWriter, len: u64) -> io::Result<()> {
        let listed = self.listing.packs.iter().find(|pack| pack.id == writer.id());
        let counted = listed.map_or(0, |pack| pack.cost);
        self.make_room_beside(Some(writer.id()), cost_of_len(len).saturating_sub(counted))?;
        writer.reserve(len)
    }

    /// Evicts the least recently used packs until `len` more bytes fit the quota.
    ///
    /// Nothing goes unless enough can.
    pub(super) fn make_room(&mut self, len: u64) -> io::Result<()> {
        self.make_room_beside(None, len)
    }

    fn make_room_beside(&mut self, spared: Option<PackId>, len: u64) -> io::Result<()> {
        if self.folder.quota.is_unlimited() {
            return Ok(());
        }
        let needed = self.cost() + len;
        if needed > self.folder.quota.limit() {
            self.folder.quota.confirm_if_larger();
            self.folder.settle_quota(self.folder.used());
        }
        let excess = needed.saturating_sub(self.folder.quota.limit());
        let mut candidates = VecDeque::from(self.listing.packs.clone());
        candidates.retain(|pack| Some(pack.id) != spared);
        if excess > candidates.iter().map(|pack| pack.cost).sum::<u64>() {
            return Err(io::Error::other("its quota is too small for its pins"));
        }
        self.evict(candidates, excess, Reason::RoomNeeded)
    }

    /// Evicts until the folder is within its quota, or holds only its pins.
    pub(super) fn trim(&mut self) -> io::Result<()> {
        let excess = self.cost().saturating_sub(self.folder.quota.limit());
        self.evict(self.listing.packs.clone().into(), excess, Reason::QuotaLowered)
    }

    fn cost(&self) -> u64 {
        self.folder.fixed_cost(&self.listing) + self.listing.cost_of_packs()
    }

    /// Removes packs from the front until `len` bytes are freed.
    ///
    /// A pack that a writer holds goes like any other, so that idle mounts cannot use up the quota.
    fn evict(
        &mut self,
        mut candidates: VecDeque<ListedPack>,
        len: u64,
        reason: Reason,
    ) -> io::Result<()> {
        let mut freed = 0;
        let mut postponed = HashSet::new();
        while freed < len
            && let Some(pack) = candidates.pop_front()
        {
            if self.was_used_since_listing(&pack) && postponed.insert(pack.id) {
                candidates.push_back(pack);
                continue;
            }
            self.remove(pack.id, reason)?;
            freed += pack.cost;
        }
        Ok(())
    }

    fn was_used_since_listing(&self, pack: &ListedPack) -> bool {
        let last_used = self.folder.pack_path(pack.id).metadata().and_then(|file| file.modified());
        last_used.is_ok_and(|last_used| last_used > pack.last_used)
    }

    /// Removes a pack. A process that is writing to it goes on with another.
    pub(super) fn remove(&mut self, id: PackId, reason: Reason) -> io::Result<()> {
        let path = self.folder.pack_path(id);
        let listed = self.listing.packs.iter().find(|pack| pack.id == id);
        let bytes = listed.map_or(0, |pack| pack.len);
        tracing::debug!(pack = %id, bytes, why = reason.as_str(), "evicting a pack");
        // Truncating frees the disk even while other processes have the pack open.
        if let Ok(file) = private_file().write(true).open(&path) {
            file.set_len(0)?;
        }
        match fs::remove_file(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            removed => removed?,
        }
        self.folder.forget_pack(id);
        self.listing.packs.retain(|pack| pack.id != id);
        Ok(())
    }

    pub(super) fn remove_all(&mut self) -> io::Result<()> {
        for pack in self.listing.packs.clone() {
            self.remove(pack.id, Reason::Cleared)?;
        }
        Ok(())
    }
}

impl Listing {
    fn cost_of_packs(&self) -> u64 {
        self.packs.iter().map(|pack| pack.cost).sum()
    }
}

impl Folder {
    /// The packs that would be evicted soon: see [`NEAR_EVICTION_DIVISOR`].
    pub(super) fn packs_near_eviction(&self) -> HashSet<PackId> {
        let mut near = HashSet::new();
        let Ok(listing) = self.list() else { return near };
        self.refresh_quota(self.used());
        let room = self.quota.limit().saturating_sub(self.fixed_cost(&listing));
        let mut free = room.saturating_sub(listing.cost_of_packs());
        for pack in &listing.packs {
            if free >= room / NEAR_EVICTION_DIVISOR {
                break;
            }
            near.insert(pack.id);
            free += pack.cost;
        }
        near
    }
}
