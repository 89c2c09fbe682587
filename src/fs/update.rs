//! Switches a mounted tree to a new revision in one step, under running programs.
//!
//! The kernel first forgets each name that will change, and keeps no new answers. So for those names
//! it asks us every time, and gets the old tree until the moment at which it gets the new one.

use std::collections::HashMap;
use std::sync::Arc;

use super::inodes::{Inodes, KeptInode, Renewal, TOP, has_one_inode};
use super::kernel::Stale;
use super::ledger::Dir;
use super::{Filesystem, Kernel};
use crate::content::{ContentError, Directory, Entries, Entry, Opened, Pair, Pairs};

/// What is to change, as far as the directories that the kernel knows have been compared.
#[derive(Default)]
struct Plan {
    /// What the new tree has in the place of each of them: a directory, or else `None`.
    successors: HashMap<u64, Option<Entry>>,
    renewals: Vec<Renewal>,
}

/// While this lives, the kernel may keep no answer.
struct Switching<'a>(&'a Filesystem);

impl Drop for Switching<'_> {
    fn drop(&mut self) {
        self.0.inodes.lock().is_switching = false;
    }
}

impl Filesystem {
    /// After a failure, the old revision is still whole. `top` is the directory of `next` that the mountpoint shows.
    pub(crate) async fn switch(
        &self,
        next: &Opened,
        top: &Entry,
        kernel: &Kernel,
    ) -> Result<(), ContentError> {
        let description = next.describe();
        let was_cut_short = self.is_switch_unfinished();
        self.inodes.lock().is_switching = true;
        let _switching = Switching(self);
        let mut plan = Plan::default();
        // Programs go on entering directories meanwhile, so this repeats until none is new.
        let renewed = loop {
            let unplanned = {
                let mut inodes = self.inodes.lock();
                let is_unplanned =
                    |dir: &&Arc<Dir>| !plan.successors.contains_key(&dir.attributes.ino);
                let unplanned = Vec::from_iter(inodes.directories().filter(is_unplanned).cloned());
                if unplanned.is_empty() {
                    // This is the switch, all under one lock.
                    inodes.is_switching = false;
                    inodes.journal.begin_switch(&description, top.clone());
                    let renewed = plan.carry_out(&mut inodes);
                    let all = inodes.directories().map(|dir| dir.attributes.ino);
                    break if was_cut_short { all.collect() } else { renewed };
                }
                unplanned
            };
            let stale = self.extend_plan(&mut plan, unplanned, top).await?;
            kernel.forget(stale).await;
        };
        *self.totals.lock() = next.totals;
        self.recorder.set_top(next.top_directory());
        if let Some(tree_prefetcher) = &self.tree_prefetcher {
            tree_prefetcher.on_new_revision();
        }
        kernel.forget(Stale { listings: renewed, ..Stale::default() }).await;
        self.inodes.lock().journal.end_switch();
        Ok(())
    }

    /// Whether the last process died in a switch. Switching to the revision that is shown finishes it.
    pub(crate) fn is_switch_unfinished(&self) -> bool {
        self.inodes.lock().journal.is_switching()
    }

    /// Compares each of `dirs` with its successor below `top`.
    async fn extend_plan(
        &self,
        plan: &mut Plan,
        mut dirs: Vec<Arc<Dir>>,
        top: &Entry,
    ) -> Result<Stale, ContentError> {
        // A directory's successor is found in its parent's.
        dirs.sort_by_cached_key(|dir| dir.path.components().count());
        let mut stale = Stale::default();
        for dir in dirs {
            let successor = plan.find_successor(&dir, top).await?;
            if let Some(successor) = &successor
                && !dir.matches(successor)
            {
                plan.renewals.push(self.renewal(&dir, successor, &mut stale).await?);
            }
            plan.successors.insert(dir.attributes.ino, successor);
        }
        Ok(stale)
    }

    /// Also adds the names that come to mean something else to `stale`.
    async fn renewal(
        &self,
        dir: &Dir,
        successor: &Entry,
        stale: &mut Stale,
    ) -> Result<Renewal, ContentError> {
        let ino = dir.attributes.ino;
        let mut renewal = Renewal { ino, entry: successor.clone(), kept: Vec::new() };
        match self.compare(Some(dir.content.clone()), &mut renewal, stale).await {
            Ok(()) => return Ok(renewal),
            Err(error) if error.is_outage() => return Err(error),
            Err(_) => {}
        }
        // The old listing may be gone for good, which must not hold up every later revision. The
        // names that only it had go with the directory's own.
        if let Some(name) = dir.path.names().last() {
            stale.names.push((dir.parent, name));
        }
        stale.has_unknown_names = true;
        self.compare(None, &mut renewal, stale).await?;
        Ok(renewal)
    }

    /// Sorts the names of the `old` listing and of the renewed one into kept and stale.
    async fn compare(
        &self,
        old: Option<Arc<dyn Directory>>,
        renewal: &mut Renewal,
        stale: &mut Stale,
    ) -> Result<(), ContentError> {
        let mut pairs = Pairs(Entries::of(old), Entries::of(renewal.entry.directory()));
        while let Some(Pair { old, new }) = pairs.next().await? {
            match (old, new) {
                (Some(old), Some((new_position, new))) if has_one_inode(&old, &new) => {
                    if let Some(ino) = self.inodes.lock().known(renewal.ino, &new) {
                        renewal.kept.push(KeptInode { ino, new_position });
                    }
                }
                (Some(entry), _) | (_, Some((_, entry))) => {
                    stale.names.push((renewal.ino, entry.name));
                }
                (None, None) => {}
            }
        }
        Ok(())
    }
}

impl Plan {
    /// Returns the directories that have changed.
    fn carry_out(self, inodes: &mut Inodes) -> Vec<u64> {
        for dir in inodes.directories() {
            if let Some(Some(successor)) = self.successors.get(&dir.attributes.ino)
                && dir.matches(successor)
            {
                dir.carry_into(inodes.journal.shown());
            }
        }
        self.renewals.into_iter().filter_map(|renewal| inodes.renew(renewal)).collect()
    }

    /// The directory that the new tree has in the place of `dir`, whose parent has been planned.
    async fn find_successor(&self, dir: &Dir, top: &Entry) -> Result<Option<Entry>, ContentError> {
        if dir.attributes.ino == TOP {
            return Ok(Some(top.clone()));
        }
        let Some(Some(parent)) = self.successors.get(&dir.parent) else { return Ok(None) };
        let Some(listing) = parent.directory() else { return Ok(None) };
        let Some(name) = dir.path.names().last() else { return Ok(None) };
        let found = listing.find(&name).await?.map(|(_, entry)| entry);
        Ok(found.filter(|entry| entry.directory().is_some()))
    }
}
