//! One change of a source's pins, in the order that keeps the pinned revision whole.

use std::collections::HashSet;
use std::io;

use super::store::{Disk, PinStore};
use super::{OnProgress, PinError, Pinner, unix_millis};
use crate::cache::{BlockNames, Cache, Pins};
use crate::content::Opened;
use crate::format::TreePath;
use crate::format::state::PinnedRevision;

const IGNORE_PROGRESS: OnProgress<'static> = &|_| Ok(());

/// The pins under their lock, with their list and revision as they are on disk.
pub(super) struct Change<'a> {
    pinner: &'a Pinner,
    store: PinStore<'a>,
    /// `None` if the list is damaged.
    paths: Option<Vec<TreePath>>,
    /// `None` before the first pin, or if it is not known.
    pinned: Option<PinnedRevision>,
}

/// What filling the store for some paths came to.
struct Filled {
    needed: BlockNames,
    /// How many bytes were copied from the ordinary cache.
    copied_len: u64,
}

impl<'a> Change<'a> {
    pub(super) async fn begin(pinner: &'a Pinner, disk: Disk<'a>) -> Result<Self, PinError> {
        let store = disk.lock(&pinner.key).await?;
        let (paths, mut pinned) = store.run(|_, pins| Ok((pins.paths(), pins.revision()))).await?;
        if paths.as_ref().is_some_and(Vec::is_empty) {
            pinned = None;
        }
        Ok(Self { pinner, store, paths, pinned })
    }

    pub(super) async fn add(
        &mut self,
        shown: &Opened,
        new: &[TreePath],
        on_progress: OnProgress<'_>,
    ) -> Result<(), PinError> {
        let mut paths = self.paths.clone().unwrap_or_default();
        let old_count = paths.len();
        let mut listed: HashSet<TreePath> = paths.iter().cloned().collect();
        for path in new {
            if listed.insert(path.clone()) {
                paths.push(path.clone());
            }
        }
        let own = self.pinner.describe(shown);
        if let Some(later) = self.later_than(&own) {
            let opening = self.pinner.opener.open_for_pins(&self.pinner.spec, later);
            let later = opening.await.map_err(|error| PinError::LaterRevision(error.into()))?;
            self.fill(&later, new, on_progress).await?;
            self.commit(None, Some(paths)).await?;
            // This mount reads its own revision until it catches up, if the origin still has that.
            let _ = self.fill(shown, new, on_progress).await;
            return Ok(());
        }
        // Pinning a path again is how a user has all the pins checked and mended.
        let is_addition = paths.len() == old_count + new.len();
        if is_addition && self.is_checked(&own) {
            let filled = self.fill(shown, new, on_progress).await?;
            self.commit(None, Some(paths)).await?;
            return self.drop_copies(&filled).await;
        }
        let filled = self.fill(shown, &paths, on_progress).await?;
        self.commit(Some(own), Some(paths)).await?;
        self.drop_copies(&filled).await?;
        self.release_all_but(filled.needed).await
    }

    pub(super) async fn remove(
        &mut self,
        shown: &Opened,
        gone: &[TreePath],
    ) -> Result<(), PinError> {
        let mut paths = self.paths.clone().ok_or(PinError::DamagedList)?;
        for path in gone {
            let count = paths.len();
            paths.retain(|pinned| !pinned.is_within(path));
            if paths.len() == count {
                return Err(PinError::NotPinned(path.clone()));
            }
        }
        if paths.is_empty() {
            self.paths = Some(paths);
            return Ok(());
        }
        self.commit(None, Some(paths)).await?;
        match self.release_unneeded(shown).await {
            Err(error @ PinError::Disk(_)) => Err(error),
            // The paths are unpinned, and the next renewal releases their blocks.
            _ => Ok(()),
        }
    }

    pub(super) async fn advance(&mut self, next: &Opened) -> Result<(), PinError> {
        self.make_pinned(next).await?;
        Ok(())
    }

    pub(super) async fn renew(&mut self, shown: &Opened) -> Result<(), PinError> {
        match self.make_pinned(shown).await? {
            Some(filled) => self.release_all_but(filled.needed).await,
            None => Ok(()),
        }
    }

    /// `None` if nothing is pinned, or a later revision is.
    async fn make_pinned(&mut self, next: &Opened) -> Result<Option<Filled>, PinError> {
        let paths = self.paths.clone().ok_or(PinError::DamagedList)?;
        let revision = self.pinner.describe(next);
        if paths.is_empty() || self.later_than(&revision).is_some() {
            return Ok(None);
        }
        let filled = self.fill(next, &paths, IGNORE_PROGRESS).await?;
        self.commit(Some(revision), None).await?;
        self.drop_copies(&filled).await?;
        Ok(Some(filled))
    }

    /// Gives back unused room, and removes the store if nothing is pinned.
    pub(super) async fn end(self, result: Result<(), PinError>) -> Result<(), PinError> {
        if matches!(&result, Err(PinError::Disk(error)) if error.kind() == io::ErrorKind::TimedOut)
        {
            return result;
        }
        let ended = if self.paths.as_ref().is_some_and(Vec::is_empty) {
            self.store.run(|cache, pins| cache.remove_pins(pins)).await
        } else {
            self.store.run(|_, pins| pins.end_reservation()).await
        };
        result?;
        Ok(ended?)
    }

    /// The pinned revision, if it has other files than `revision` and must not give way to it.
    fn later_than(&self, revision: &PinnedRevision) -> Option<&PinnedRevision> {
        let pinned = self.pinned.as_ref()?;
        let gives_way = revision.has_same_roots(pinned) || self.is_replaced_by(revision);
        if gives_way { None } else { Some(pinned) }
    }

    fn is_replaced_by(&self, revision: &PinnedRevision) -> bool {
        let Some(pinned) = &self.pinned else { return true };
        // No mount could start offline from roots without a seal, unless the user states them.
        let needs_seal = revision.head.signed.is_none() && !self.pinner.can_reopen(revision);
        if needs_seal && pinned.seal.is_some() && revision.seal.is_none() {
            return false;
        }
        // A time in the future comes from a clock that has since been set back.
        let is_misdated = pinned.opened_at > unix_millis() && revision.opened_at > 0;
        is_misdated || revision.supersedes(pinned, &self.pinner.spec.trusted)
    }

    /// Whether this mount has found all paths whole in `revision`, and that is still the pinned one.
    fn is_checked(&self, revision: &PinnedRevision) -> bool {
        let is_same = |other: &PinnedRevision| other.has_same_roots(revision);
        self.pinned.as_ref().is_some_and(is_same)
            && self.pinner.checked.lock().as_ref().is_some_and(is_same)
    }

    /// Adds all that `paths` need in `revision` to the store. Nothing is fetched unless it fits.
    async fn fill(
        &self,
        revision: &Opened,
        paths: &[TreePath],
        on_progress: OnProgress<'_>,
    ) -> Result<Filled, PinError> {
        let survey = self.store.survey(revision, paths, on_progress).await?;
        if let Err(error) = self.store.reserve(&survey).await {
            // Leftovers of a revision that never became whole may be in the way.
            let Ok(mut kept) = self.pinned_needs(revision).await else { return Err(error) };
            kept.extend(&survey.needed);
            self.release_all_but(kept).await?;
            self.store.reserve(&survey).await?;
        }
        let copied_len = self.store.fill(revision, paths, &survey, on_progress).await?;
        Ok(Filled { needed: survey.needed, copied_len })
    }

    /// Syncs the store, and then replaces the pinned revision, the list, or both.
    async fn commit(
        &mut self,
        revision: Option<PinnedRevision>,
        paths: Option<Vec<TreePath>>,
    ) -> Result<(), PinError> {
        let new_revision = revision.clone().filter(|revision| self.is_worth_storing(revision));
        let revision_to_store = new_revision.clone();
        let paths_to_store = paths.clone();
        let replace = move |_: &Cache, pins: &Pins| {
            pins.sync()?;
            if let Some(revision) = &revision_to_store {
                pins.set_revision(revision)?;
            }
            if let Some(paths) = &paths_to_store {
                pins.set_paths(paths)?;
            }
            Ok(())
        };
        self.store.run(replace).await?;
        if new_revision.is_some() {
            self.pinned = new_revision;
        }
        if paths.is_some() {
            self.paths = paths;
        }
        if revision.is_some() {
            *self.pinner.checked.lock() = revision;
        }
        Ok(())
    }

    /// The same roots are stored again for a later head or time, or to gain a seal. They never lose one.
    fn is_worth_storing(&self, revision: &PinnedRevision) -> bool {
        let Some(pinned) = self.pinned.as_ref().filter(|pinned| pinned.has_same_roots(revision))
        else {
            return true;
        };
        if revision.seal.is_none() && pinned.seal.is_some() {
            return false;
        }
        self.is_replaced_by(revision)
            || (revision.head == pinned.head && revision.seal != pinned.seal)
    }

    /// Releases all that the pinned revision does not need. `shown` saves opening it, if it is that one.
    pub(super) async fn release_unneeded(&self, shown: &Opened) -> Result<(), PinError> {
        let needed = self.pinned_needs(shown).await?;
        self.release_all_but(needed).await
    }

    /// What the listed paths need in the pinned revision. It fails where that is not known.
    async fn pinned_needs(&self, at_hand: &Opened) -> Result<BlockNames, PinError> {
        let paths = self.paths.as_ref().ok_or(PinError::DamagedList)?;
        if paths.is_empty() {
            return Ok(BlockNames::new());
        }
        let pinned = self.pinned.as_ref().ok_or(PinError::DamagedList)?;
        if pinned.has_same_roots(&self.pinner.describe(at_hand)) {
            return Ok(self.store.survey(at_hand, paths, IGNORE_PROGRESS).await?.needed);
        }
        let opening = self.pinner.opener.open_for_pins(&self.pinner.spec, pinned);
        let opened = opening.await.map_err(|error| PinError::LaterRevision(error.into()))?;
        Ok(self.store.survey(&opened, paths, IGNORE_PROGRESS).await?.needed)
    }

    async fn release_all_but(&self, needed: BlockNames) -> Result<(), PinError> {
        Ok(self.store.run(move |cache, pins| cache.release_pinned(pins, &needed)).await?)
    }

    async fn drop_copies(&self, filled: &Filled) -> Result<(), PinError> {
        if filled.copied_len == 0 {
            return Ok(());
        }
        self.pinner.opener.fetcher().flush().await;
        let pinned = filled.needed.clone();
        let copied_len = filled.copied_len;
        let drop_copies = move |cache: &Cache, pins: &Pins| {
            pins.end_reservation()?;
            // A copy that stays only takes room until it is evicted.
            let _ = cache.drop_copies(&pinned, copied_len);
            Ok(())
        };
        Ok(self.store.run(drop_copies).await?)
    }
}
