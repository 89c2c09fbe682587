//! Reads blocks from a cache and from its pin stores.

use std::collections::HashSet;

use super::Cache;
use super::handles::Handles;
use super::pack::{PackId, Slot};
use super::table::Key;
use super::table::NamePrefix;
use crate::verify::{self, Digest, Verified};

impl Cache {
    /// Reads and rehashes blocks, each given with the most bytes that it can have.
    pub(crate) fn load(&self, wanted: &[(Digest, u64)]) -> Vec<Option<Verified>> {
        let own = self.load_own(wanted);
        self.fill_from_pins(own, wanted, Self::load_own)
    }

    /// Whether each block is there, going by its header. Nothing is hashed.
    pub(crate) fn contains(&self, digests: &[Digest]) -> Vec<bool> {
        self.contains_outside(digests, &HashSet::new())
    }

    /// Like [`Self::contains`], and the blocks that are there count as used now.
    pub(crate) fn touch(&self, digests: &[Digest]) -> Vec<bool> {
        let own = self.locate_own(digests);
        if let Some(handles) = self.existing_table() {
            for slot in own.iter().flatten() {
                handles.touch(*slot);
            }
        }
        self.fill_from_pins(own, digests, Self::locate_own).iter().map(Option::is_some).collect()
    }

    /// Like [`Self::contains`], but false for a block that is close to being evicted.
    ///
    /// A caller that stores the others again has them all afterwards. With `contains`, storing the
    /// lacking blocks could evict those that were found.
    pub(crate) fn will_keep(&self, digests: &[Digest]) -> Vec<bool> {
        if self.quota() == 0 {
            return vec![false; digests.len()];
        }
        self.contains_outside(digests, &self.folder.packs_near_eviction())
    }

    /// Whether a block whose hash starts with each of these seems to be there. No record is read.
    pub(crate) fn may_contain(&self, prefixes: &[NamePrefix]) -> Vec<bool> {
        let own = self.locate_own_prefixes(prefixes);
        let slots = self.fill_from_pins(own, prefixes, Self::locate_own_prefixes);
        slots.iter().map(Option::is_some).collect()
    }

    fn locate_own_prefixes(&self, prefixes: &[NamePrefix]) -> Vec<Option<Slot>> {
        match self.existing_table() {
            Some(handles) => prefixes.iter().map(|prefix| handles.locate_prefix(*prefix)).collect(),
            None => vec![None; prefixes.len()],
        }
    }

    fn contains_outside(&self, digests: &[Digest], ignored: &HashSet<PackId>) -> Vec<bool> {
        let mut own = self.locate_own(digests);
        for slot in &mut own {
            if slot.is_some_and(|slot| ignored.contains(&slot.pack)) {
                *slot = None;
            }
        }
        let slots = self.fill_from_pins(own, digests, Self::locate_own);
        slots.iter().map(Option::is_some).collect()
    }

    /// Asks each pin store the questions that have no answer yet.
    pub(super) fn fill_from_pins<Q: Copy, A>(
        &self,
        mut answers: Vec<Option<A>>,
        questions: &[Q],
        ask: fn(&Self, &[Q]) -> Vec<Option<A>>,
    ) -> Vec<Option<A>> {
        if self.quota() == 0 {
            return answers;
        }
        self.sweep_if_due();
        if self.folder.quota.is_unlimited() || answers.iter().all(Option::is_some) {
            return answers;
        }
        for store in self.pin_stores() {
            let open = Vec::from_iter((0..answers.len()).filter(|index| answers[*index].is_none()));
            if open.is_empty() {
                break;
            }
            let open_questions = Vec::from_iter(open.iter().map(|index| questions[*index]));
            for (index, answer) in open.into_iter().zip(ask(&store, &open_questions)) {
                answers[index] = answer;
            }
        }
        answers
    }

    fn locate_own(&self, names: &[Digest]) -> Vec<Option<Slot>> {
        match self.existing_table() {
            Some(handles) => names.iter().map(|name| handles.locate(name)).collect(),
            None => vec![None; names.len()],
        }
    }

    fn load_own(&self, wanted: &[(Digest, u64)]) -> Vec<Option<Verified>> {
        let mut results = vec![None; wanted.len()];
        let Some(handles) = self.existing_table() else { return results };
        let mut found = Vec::new();
        let mut candidates = Vec::new();
        for (index, (digest, max_len)) in wanted.iter().enumerate() {
            if let Some((slot, bytes)) = handles.read(digest, *max_len) {
                found.push((index, slot));
                candidates.push((*digest, bytes));
            }
        }
        for ((index, slot), block) in found.into_iter().zip(verify::check_batch(candidates)) {
            let (digest, max_len) = &wanted[index];
            results[index] = block.or_else(|| self.load_again(&handles, digest, *max_len, slot));
        }
        results
    }

    /// Takes a second look at a block that had the wrong hash, which may have been moved meanwhile.
    fn load_again(
        &self,
        handles: &Handles,
        digest: &Digest,
        max_len: u64,
        slot: Slot,
    ) -> Option<Verified> {
        if handles.header_at(slot).is_some() && !handles.is_sound(slot) {
            tracing::warn!("{self}: a damaged block is dropped and will be fetched again");
            self.forget(handles, digest, slot);
        }
        let (_, bytes) = handles.read(digest, max_len)?;
        verify::check_batch(vec![(*digest, bytes)]).pop()?
    }

    /// Frees the slot of a damaged record.
    pub(super) fn forget(&self, handles: &Handles, name: &Digest, slot: Slot) {
        // Without the lock the wrong hint stays, and is caught again next time.
        if let Ok(_lock) = self.lock_table() {
            handles.table.remove(Key::of(name), slot);
        }
    }
}
