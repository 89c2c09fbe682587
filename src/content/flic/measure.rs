//! Learns how many bytes lie under a pointer that does not say, without recursion.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::graph::{Found, Graph, Visited};
use super::scope::{Frame, Parent};
use super::{FlicError, MAX_LEN};
use crate::content::ContentError;
use crate::verify::Digest;

/// How many objects are fetched together.
pub(super) const BATCH: usize = 64;
/// Empty objects yield no bytes, so there may be only this many objects more than twice the bytes.
const SPARE_OBJECTS: u64 = 1 << 20;
/// Shared subtrees are measured once. Beyond this many, the cache's notes have to do.
const MAX_MEMO: usize = 1 << 18;

/// A manifest whose children are being added up.
struct Level<'a> {
    parent: Parent<'a>,
    /// The next pointer, and the end of those whose fetch has begun.
    next: usize,
    started: usize,
}

impl Graph {
    /// The root's frame with the size of the file.
    pub(super) async fn size_root(&self, root: &Arc<Frame>) -> Result<Arc<Frame>, ContentError> {
        if let Visited::Manifest(loaded) = self.visit(root).await? {
            let parent = self.enter(root.clone(), loaded)?;
            // Without node sizes, ccnpy counts a child manifest as nothing in the size of its group.
            if let (None, [group], [_]) =
                (parent.node().size, &parent.node().groups[..], &parent.node().pointers[..])
                && group.size == Some(0)
                && matches!(self.visit(&*parent.child(0, 0, 0)?).await?, Visited::Manifest(_))
            {
                self.ignores_group_sizes.store(true, Ordering::Relaxed);
            }
        }
        Ok(root.with_len(self.measure(root.clone(), true).await?.len))
    }

    /// Finds out what a pointer leads to, and holds that against what its manifest declares.
    pub(super) async fn learn(
        &self,
        parent: &Parent<'_>,
        place: usize,
    ) -> Result<u64, ContentError> {
        let found = self.measure(parent.child(place, 0, 0)?, false).await?;
        self.record(parent, place, found).map(|()| found.len)
    }

    pub(super) fn record(
        &self,
        parent: &Parent,
        place: usize,
        found: Found,
    ) -> Result<(), ContentError> {
        self.check_size(
            &parent.node().pointers[place].digest,
            parent.claim(place).unwrap_or(found.len),
            found.len,
        )?;
        parent.loaded.set_found(place, found);
        Ok(())
    }

    async fn measure(&self, top: Arc<Frame>, is_reported: bool) -> Result<Found, ContentError> {
        let (mut levels, mut memo) = (Vec::<Level>::new(), HashMap::<Digest, Found>::new());
        let (mut next, mut seen_bytes, mut seen_objects) = (Some(top), 0u64, 0);
        loop {
            let mut found = None;
            if let Some(frame) = next.take() {
                seen_objects += 1;
                self.check_yield(&frame.digest, seen_objects, seen_bytes)?;
                found = match memo.get(&frame.digest) {
                    Some(known) => Some(*known),
                    None => self.size_or_open(frame, &mut levels).await?,
                };
                seen_bytes = seen_bytes.saturating_add(found.map_or(0, |found| found.len));
                if let Some(on_measure) = self
                    .on_measure
                    .as_ref()
                    .filter(|_| is_reported && found.is_some_and(|f| f.is_data))
                {
                    on_measure(seen_bytes);
                }
            } else if let Some(Level { parent, .. }) =
                levels.pop_if(|level| level.next == level.parent.node().pointers.len())
            {
                let total = self.total(&parent)?;
                parent.node().size.map_or(Ok(()), |declared| {
                    self.check_size(&parent.frame.digest, declared, total.len)
                })?;
                self.remember(&parent.frame.digest, &parent.loaded);
                if memo.len() < MAX_MEMO {
                    memo.insert(parent.frame.digest, total);
                }
                found = Some(total);
            }

            let Some(level) = levels.last_mut() else {
                return found.ok_or_else(|| ContentError::UnknownFormat(self.remote.label.clone()));
            };
            if let Some(found) = found {
                self.record(&level.parent, level.next, found)?;
            }
            next = self.advance(level)?;
        }
    }

    /// The size of data, or of a manifest that declares one. Any other manifest becomes a new level.
    async fn size_or_open<'a>(
        &'a self,
        frame: Arc<Frame>,
        levels: &mut Vec<Level<'a>>,
    ) -> Result<Option<Found>, ContentError> {
        let loaded = match self.visit(&frame).await? {
            Visited::Data(block, payload) => {
                self.fetcher.release(&block.digest);
                return Ok(Some(Found { len: payload.len() as u64, objects: 1, is_data: true }));
            }
            Visited::Manifest(loaded) => loaded,
        };
        let parent = self.enter(frame, loaded)?;
        if let Some(size) = parent.node().size.filter(|size| *size > 0) {
            return Ok(Some(Found { len: parent.add(0, size)?, objects: 1, is_data: false }));
        }
        self.recall(&parent.frame.digest, &parent.loaded).await;
        levels.push(Level { parent, next: 0, started: 0 });
        Ok(None)
    }

    /// Moves on to the next pointer whose size is needed, and starts the fetch of it and its like.
    fn advance(&self, level: &mut Level) -> Result<Option<Arc<Frame>>, ContentError> {
        let parent = &level.parent;
        let open =
            parent.node().groups.iter().filter(|group| {
                group.pointers.end > level.next && parent.group_size(group).is_none()
            });
        let mut unknown = open
            .flat_map(|group| group.pointers.start.max(level.next)..group.pointers.end)
            .filter(|&place| parent.known_len(place).is_none());
        let Some(first) = unknown.next() else {
            level.next = parent.node().pointers.len();
            return Ok(None);
        };
        if first >= level.started {
            let batch: Vec<_> = [first].into_iter().chain(unknown).take(BATCH).collect();
            level.started = batch[batch.len() - 1] + 1;
            self.start(parent, batch.into_iter());
        }
        level.next = first;
        parent.child(first, 0, 0).map(Some)
    }

    /// Adds up a manifest whose needed sizes are all known, and checks those that its groups declare.
    pub(super) fn total(&self, parent: &Parent) -> Result<Found, ContentError> {
        let (digest, mut total) =
            (&parent.frame.digest, Found { len: 0, objects: 1, is_data: false });
        for group in &parent.node().groups {
            let lens: Option<Vec<_>> =
                group.pointers.clone().map(|place| parent.known_len(place)).collect();
            let sum = lens
                .map(|lens| lens.into_iter().try_fold(0, |sum, len| parent.add(sum, len)))
                .transpose()?;
            if let (Some(declared), Some(sum)) =
                (group.size.filter(|_| self.uses_group_sizes()), sum)
            {
                self.check_size(digest, declared, sum)?;
            }
            let found: Vec<_> =
                group.pointers.clone().map(|place| parent.loaded.found(place)).collect();
            if let Some(declared) = group.leaf_size.filter(|_| found.iter().all(Option::is_some)) {
                self.check_size(
                    digest,
                    declared,
                    found.iter().flatten().filter(|f| f.is_data).map(|f| f.len).sum(),
                )?;
            }
            total.len = parent.add(total.len, sum.or(group.size).unwrap_or(MAX_LEN))?;
            total.objects = found.iter().fold(total.objects, |sum, found| {
                sum.saturating_add(found.map_or(1, |f| f.objects))
            });
        }
        self.check_yield(digest, total.objects, total.len).map(|()| total)
    }

    fn check_yield(&self, place: &Digest, objects: u64, len: u64) -> Result<(), ContentError> {
        match objects <= len.saturating_mul(2).saturating_add(SPARE_OBJECTS) {
            true => Ok(()),
            false => {
                Err(self.error(place, FlicError::Limit("a million objects that yield no bytes")))
            }
        }
    }
}
