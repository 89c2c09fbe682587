//! Finds the data objects of a range of the file.
//!
//! A walk skips whatever lies before the range by its declared size, and measures what has none. Each
//! declared size is checked as soon as the objects under it have been seen.

use std::ops::Range;
use std::sync::Arc;

use super::graph::{Graph, Loaded, Visited};
use super::scope::{Frame, Parent};
use super::sizes::Measured;
use super::{FETCH_BATCH, FlicError};
use crate::content::{ContentError, Extent, MAX_EXTENTS};
use crate::format::MIB;
use crate::format::flic::Group;

/// A walk has fetched what it returns, so that has to fit the memory for unread blocks many times.
const MAX_WALK_LEN: u64 = 4 * MIB;
/// More than the deepest chain. A graph that passes such a chain again for every byte is refused.
const MAX_STEPS: usize = 1 << 19;
/// A walk keeps only the innermost manifests open. It enters the others again if it comes back to
/// them.
const MAX_OPEN_SCANS: usize = 64;
/// One for each of several readers of a file.
const MAX_RECENT_FRAMES: usize = 8;

/// The result of a walk.
pub(super) struct Walked {
    /// They cover the start of the range, without gaps.
    pub(super) extents: Vec<Extent>,
    /// The manifest that points to the last extent, where the next walk can start.
    pub(super) last_manifest: Arc<Frame>,
}

impl Graph {
    /// Walks from `frame`, which holds the start of `range`.
    pub(super) async fn walk(
        &self,
        mut frame: Arc<Frame>,
        mut range: Range<u64>,
    ) -> Result<Walked, ContentError> {
        range.end = range.end.min(range.start + MAX_WALK_LEN);
        let mut extents = Vec::new();
        // The open manifests above `frame`, outermost first.
        let mut scans: Vec<Scan> = Vec::new();
        for _ in 0..MAX_STEPS {
            match self.visit(&frame).await? {
                Visited::Data(block, payload) => {
                    self.check_size(&frame.digest, frame.len, payload.len() as u64)?;
                    if let Some(scan) = scans.last() {
                        scan.record_data(frame.len);
                    }
                    let end = range.end.min(frame.start + frame.len);
                    let in_object = |offset: u64| payload.start + (offset - frame.start) as usize;
                    extents.push(Extent { block, within: in_object(range.start)..in_object(end) });
                    range.start = end;
                }
                Visited::Manifest(loaded) => self.open_scan(&mut scans, &frame, loaded)?,
            }

            let is_done = range.is_empty() || extents.len() == MAX_EXTENTS;
            let is_passed = |scan: &mut Scan| is_done || !scan.parent.frame.holds(range.start);
            while let Some(scan) = scans.pop_if(is_passed) {
                scan.close()?;
            }
            if is_done {
                let last_manifest = frame.parent.clone().unwrap_or(frame);
                return Ok(Walked { extents, last_manifest });
            }
            frame = match scans.last_mut() {
                Some(scan) => scan.seek(&range).await?,
                None => ancestor_holding(&frame, range.start)
                    .ok_or_else(|| self.error(&frame.digest, FlicError::Limit("its own size")))?
                    .clone(),
            };
        }
        Err(self.error(&frame.digest, FlicError::Limit("half a million manifests for one read")))
    }

    /// Checks a manifest against the size that its parent gave it, and makes it the innermost scan.
    fn open_scan<'a>(
        &'a self,
        scans: &mut Vec<Scan<'a>>,
        frame: &Arc<Frame>,
        loaded: Arc<Loaded>,
    ) -> Result<(), ContentError> {
        if let Some(own_size) = loaded.manifest.node.size {
            self.check_size(&frame.digest, frame.len, own_size)?;
        }
        if let Some(scan) = scans.last() {
            scan.record_manifest(frame.len);
        }
        if scans.len() == MAX_OPEN_SCANS {
            scans.remove(0).close()?;
        }
        let parent = self.enter(frame.clone(), loaded)?;
        scans.push(Scan::new(self, parent));
        Ok(())
    }
}

/// `frame` itself or the nearest manifest above it that holds the byte at `offset`.
fn ancestor_holding(mut frame: &Arc<Frame>, offset: u64) -> Option<&Arc<Frame>> {
    while !frame.holds(offset) {
        frame = frame.parent.as_ref()?;
    }
    Some(frame)
}

/// One pass over the pointers of a manifest. Its offsets count from the manifest's first byte.
struct Scan<'a> {
    graph: &'a Graph,
    parent: Parent<'a>,
    /// The index of the next pointer.
    next: usize,
    /// The offset of the bytes under the next pointer.
    offset: u64,
    /// The end of the pointers whose fetch has begun.
    prefetched_to: usize,
    /// Whether it has measured a size, which is then worth storing.
    has_measured: bool,
}

/// A group that declares its size, at its position in the manifest.
#[derive(Clone, Copy)]
struct SizedGroup {
    start: u64,
    size: u64,
}

impl<'a> Scan<'a> {
    fn new(graph: &'a Graph, parent: Parent<'a>) -> Self {
        Self { graph, parent, next: 0, offset: 0, prefetched_to: 0, has_measured: false }
    }

    /// Moves on to the child that holds the start of `range`, which is in offsets of the file.
    async fn seek(&mut self, range: &Range<u64>) -> Result<Arc<Frame>, ContentError> {
        let frame = self.parent.frame.clone();
        let loaded = self.parent.loaded.clone();
        let wanted = range.start - frame.start..range.end - frame.start;
        let groups = &loaded.manifest.node.groups;
        let passed = groups.partition_point(|group| group.pointers.end <= self.next);
        for group in &groups[passed..] {
            if let Some(child) = self.seek_in_group(group, &wanted).await? {
                return Ok(child);
            }
        }
        let too_short = FlicError::Size { declared: frame.len, found: self.offset };
        Err(self.graph.error(&frame.digest, too_short))
    }

    /// Moves on to the child that holds the start of `wanted`, or else to the end of the group.
    async fn seek_in_group(
        &mut self,
        group: &Group,
        wanted: &Range<u64>,
    ) -> Result<Option<Arc<Frame>>, ContentError> {
        let sized = self.sized_group(group);
        if let Some(SizedGroup { size, .. }) = sized
            && self.next == group.pointers.start
            && self.parent.add(self.offset, size)? <= wanted.start
        {
            self.next = group.pointers.end;
            self.offset += size;
            return Ok(None);
        }
        while self.next < group.pointers.end {
            let index = self.next;
            let start = self.offset;
            let len = self.len_of(index, wanted).await?;
            self.next = index + 1;
            self.offset = self.parent.add(start, len)?;
            if self.offset > wanted.start {
                self.check_ends(group, sized).await?;
                self.prefetch_from(index, start, wanted);
                let child = self.parent.child(index, self.parent.frame.start + start, len)?;
                return Ok(Some(child));
            }
        }
        if let Some(SizedGroup { start, size }) = sized {
            self.check_size(size, self.offset - start)?;
        }
        Ok(None)
    }

    /// `None` unless `group`, which the scan has reached, declares a size that is to be believed.
    fn sized_group(&self, group: &Group) -> Option<SizedGroup> {
        let size = self.parent.group_size(group)?;
        let passed = group.pointers.start..self.next;
        let passed_len: u64 = passed.filter_map(|index| self.parent.known_len(index)).sum();
        Some(SizedGroup { start: self.offset - passed_len, size })
    }

    /// If the child just passed reaches the declared end of its group or of the manifest, checks
    /// that all that follows it there is empty.
    ///
    /// A declared size that is too small would otherwise cut the file short unnoticed.
    async fn check_ends(
        &mut self,
        group: &Group,
        sized: Option<SizedGroup>,
    ) -> Result<(), ContentError> {
        let ends_group = sized.is_some_and(|sized| self.offset - sized.start >= sized.size);
        let ends_manifest = self.offset >= self.parent.frame.len;
        if ends_group || ends_manifest {
            self.measure_all(self.next..group.pointers.end).await?;
            let sum = self.parent.sum_known(group.pointers.clone())?;
            if let Some(SizedGroup { size, .. }) = sized {
                self.check_size(size, sum)?;
            }
        }
        if ends_manifest {
            let loaded = self.parent.loaded.clone();
            for later in &loaded.manifest.node.groups {
                if later.pointers.start >= self.next && self.parent.group_size(later).is_none() {
                    self.measure_all(later.pointers.clone()).await?;
                }
            }
            let total = self.graph.total(&self.parent)?;
            self.check_size(self.parent.frame.len, total.len)?;
        }
        Ok(())
    }

    /// Makes the size under each of these pointers known.
    async fn measure_all(&mut self, indexes: Range<usize>) -> Result<(), ContentError> {
        let everything = 0..u64::MAX;
        for index in indexes {
            self.len_of(index, &everything).await?;
        }
        Ok(())
    }

    /// The size under a pointer: from memory, from the cache, or else by measuring it.
    async fn len_of(&mut self, index: usize, wanted: &Range<u64>) -> Result<u64, ContentError> {
        if self.parent.known_len(index).is_none() {
            self.graph.load_sizes(&self.parent).await;
        }
        if let Some(len) = self.parent.known_len(index) {
            return Ok(len);
        }
        self.prefetch_from(index, self.offset, wanted);
        self.has_measured = true;
        self.graph.measure_child(&self.parent, index).await
    }

    /// Starts fetching the children that the walk will probably need, from the one at `offset` on.
    fn prefetch_from(&mut self, first: usize, mut offset: u64, wanted: &Range<u64>) {
        if first < self.prefetched_to {
            return;
        }
        let parent = &self.parent;
        let count = parent.node().pointers.len();
        // Siblings are mostly of one size. With nothing to go by, they share the manifest's equally.
        let previous_len = first.checked_sub(1).and_then(|previous| parent.known_len(previous));
        let guessed_len = previous_len.unwrap_or(parent.frame.len / count as u64);
        let mut batch = Vec::new();
        for index in first..count {
            if offset >= wanted.end || batch.len() == FETCH_BATCH {
                break;
            }
            let known_len = parent.known_len(index);
            offset = offset.saturating_add(known_len.unwrap_or(guessed_len));
            // A child before the range is needed only to learn its size.
            if known_len.is_none() || offset > wanted.start {
                batch.push(index);
            }
            self.prefetched_to = index + 1;
        }
        self.graph.prefetch_children(parent, &batch);
    }

    /// Records that the child which [`Self::seek`] last gave is a data object.
    fn record_data(&self, len: u64) {
        self.parent.loaded.sizes.set(self.next - 1, Measured::data(len));
    }

    /// Records that it is a manifest. An earlier measurement stays, as it has counted the objects
    /// too.
    fn record_manifest(&self, len: u64) {
        let sizes = &self.parent.loaded.sizes;
        if sizes.get(self.next - 1).is_none() {
            sizes.set(self.next - 1, Measured::manifest(len));
        }
    }

    /// Stores what was measured. If the scan has reached the end, checks the sizes of the groups.
    fn close(self) -> Result<(), ContentError> {
        if self.has_measured {
            self.graph.store_sizes(&self.parent);
        }
        if self.offset == self.parent.frame.len {
            self.graph.total(&self.parent)?;
        }
        Ok(())
    }

    fn check_size(&self, declared: u64, found: u64) -> Result<(), ContentError> {
        self.graph.check_size(&self.parent.frame.digest, declared, found)
    }
}

/// The manifests at which recent walks ended, oldest first.
///
/// Starting from one of them keeps a deep chain from being descended for each read.
#[derive(Default)]
pub(super) struct RecentFrames(Vec<Arc<Frame>>);

impl RecentFrames {
    /// The deepest known manifest that holds `offset`.
    pub(super) fn nearest(&self, offset: u64) -> Option<Arc<Frame>> {
        let holders = self.0.iter().filter_map(|frame| ancestor_holding(frame, offset));
        holders.max_by_key(|frame| frame.depth).cloned()
    }

    /// Adds a frame. The oldest makes room, unless it is the deepest and so the dearest to reach
    /// again.
    pub(super) fn insert(&mut self, frame: Arc<Frame>) {
        self.0.retain(|other| !Arc::ptr_eq(other, &frame));
        self.0.push(frame);
        if self.0.len() > MAX_RECENT_FRAMES {
            let oldest_depth = self.0[0].depth;
            let is_oldest_deepest = self.0[1..].iter().all(|other| other.depth < oldest_depth);
            let evicted = if is_oldest_deepest { 1 } else { 0 };
            self.0.remove(evicted);
        }
    }
}
