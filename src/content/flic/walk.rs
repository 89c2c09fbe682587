//! Finds the data objects of a range, by whatever sizes there are.

use std::ops::Range;
use std::sync::Arc;

use super::FlicError;
use super::graph::{Found, Graph, Visited};
use super::measure::BATCH;
use super::scope::{Frame, Parent};
use crate::content::{ContentError, Extent, MAX_EXTENTS};

/// One for each of several readers of a file.
const MAX_FINGERS: usize = 8;
/// A walk has fetched what it returns, so that has to fit the memory for unread blocks many times.
const MAX_WALK_LEN: u64 = 4 << 20;
/// More than the deepest chain. A graph that passes such a chain again for every byte is refused.
const MAX_STEPS: usize = 1 << 19;

/// Where recent walks ended. Starting from there keeps a deep chain from being descended for each read.
#[derive(Default)]
pub(super) struct Fingers(Vec<Arc<Frame>>);

impl Fingers {
    /// The deepest known manifest that holds `offset`.
    pub(super) fn nearest(&self, offset: u64) -> Option<Arc<Frame>> {
        self.0
            .iter()
            .filter_map(|finger| climb(finger, offset))
            .max_by_key(|frame| frame.depth)
            .cloned()
    }

    /// The deepest stays, since it was the dearest to reach.
    pub(super) fn remember(&mut self, frame: Arc<Frame>) {
        self.0.retain(|finger| !Arc::ptr_eq(finger, &frame));
        self.0.push(frame);
        if self.0.len() > MAX_FINGERS {
            let is_oldest_deepest = self.0[1..].iter().all(|finger| finger.depth < self.0[0].depth);
            self.0.remove(is_oldest_deepest.into());
        }
    }
}

fn climb(frame: &Arc<Frame>, offset: u64) -> Option<&Arc<Frame>> {
    std::iter::successors(Some(frame), |frame| frame.parent.as_ref())
        .find(|frame| frame.holds(offset))
}

/// One pass over the pointers of a manifest.
struct Scan<'a> {
    parent: Parent<'a>,
    /// The next pointer, and its offset in the manifest's bytes.
    next: usize,
    at: u64,
    /// The end of the pointers whose fetch has begun.
    started: usize,
    has_learned: bool,
}

impl Graph {
    /// Returns extents from the start of `range` on, and the manifest that the last one is in.
    pub(super) async fn walk(
        &self,
        mut frame: Arc<Frame>,
        mut range: Range<u64>,
    ) -> Result<(Vec<Extent>, Arc<Frame>), ContentError> {
        range.end = range.end.min(range.start + MAX_WALK_LEN);
        let (mut extents, mut scans) = (Vec::new(), Vec::<Scan>::new());
        for _ in 0..MAX_STEPS {
            match self.visit(&frame).await? {
                Visited::Data(block, payload) => {
                    self.check_size(&frame.digest, frame.len, payload.len() as u64)?;
                    if let Some(scan) = scans.last() {
                        scan.parent.loaded.set_found(
                            scan.next - 1,
                            Found { len: frame.len, objects: 1, is_data: true },
                        );
                    }
                    let end = range.end.min(frame.start + frame.len);
                    let place = |offset: u64| payload.start + (offset - frame.start) as usize;
                    extents.push(Extent { block, within: place(range.start)..place(end) });
                    range.start = end;
                }
                Visited::Manifest(loaded) => {
                    let declared = loaded.manifest.node.size.unwrap_or(frame.len);
                    self.check_size(&frame.digest, frame.len, declared)?;
                    if let Some(scan) = scans
                        .last()
                        .filter(|scan| scan.parent.loaded.found(scan.next - 1).is_none())
                    {
                        scan.parent.loaded.set_found(
                            scan.next - 1,
                            Found { len: frame.len, objects: 1, is_data: false },
                        );
                    }
                    // Only the innermost few are kept; the others are entered again if need be.
                    if scans.len() == BATCH {
                        self.leave(scans.remove(0))?;
                    }
                    scans.push(Scan {
                        parent: self.enter(frame.clone(), loaded)?,
                        next: 0,
                        at: 0,
                        started: 0,
                        has_learned: false,
                    });
                }
            }

            let is_done = range.is_empty() || extents.len() == MAX_EXTENTS;
            while let Some(scan) =
                scans.pop_if(|scan| is_done || !scan.parent.frame.holds(range.start))
            {
                self.leave(scan)?;
            }
            if is_done {
                return Ok((extents, frame.parent.clone().unwrap_or(frame)));
            }
            frame = match scans.last_mut() {
                Some(scan) => self.locate(scan, &range).await?,
                None => climb(&frame, range.start)
                    .ok_or_else(|| self.error(&frame.digest, FlicError::Limit("its own size")))?
                    .clone(),
            };
        }
        Err(self.error(&frame.digest, FlicError::Limit("half a million manifests for one read")))
    }

    /// Checks what has become known of a manifest that a walk has passed to its end.
    fn leave(&self, scan: Scan) -> Result<(), ContentError> {
        if scan.has_learned {
            self.remember(&scan.parent.frame.digest, &scan.parent.loaded);
        }
        if scan.at == scan.parent.frame.len { self.total(&scan.parent).map(drop) } else { Ok(()) }
    }

    /// Moves on to the child that holds the start of `range`.
    ///
    /// A size that is too small would cut the file short unnoticed. So the child that ends a group or
    /// the manifest is given out only once all that follows it there has turned out to be empty.
    async fn locate(
        &self,
        scan: &mut Scan<'_>,
        range: &Range<u64>,
    ) -> Result<Arc<Frame>, ContentError> {
        let (frame, loaded) = (scan.parent.frame.clone(), scan.parent.loaded.clone());
        let (groups, wanted) =
            (&loaded.manifest.node.groups, range.start - frame.start..range.end - frame.start);
        for group in &groups[groups.partition_point(|group| group.pointers.end <= scan.next)..] {
            let declared = scan.parent.group_size(group);
            if let Some(size) = declared.filter(|_| scan.next == group.pointers.start)
                && scan.parent.add(scan.at, size)? <= wanted.start
            {
                (scan.next, scan.at) = (group.pointers.end, scan.at + size);
                continue;
            }
            let before = || {
                (group.pointers.start..scan.next)
                    .filter_map(|place| scan.parent.known_len(place))
                    .sum::<u64>()
            };
            let group_start = declared.map(|_| scan.at - before());
            while scan.next < group.pointers.end {
                let (place, start) = (scan.next, scan.at);
                let len = self.len_of(scan, place, &wanted).await?;
                (scan.next, scan.at) = (place + 1, scan.parent.add(start, len)?);
                if scan.at <= wanted.start {
                    continue;
                }
                let ends_group =
                    declared.zip(group_start).is_some_and(|(size, start)| scan.at - start >= size);
                if ends_group || scan.at >= frame.len {
                    self.settle(scan, place + 1..group.pointers.end).await?;
                    let sum = group
                        .pointers
                        .clone()
                        .filter_map(|place| scan.parent.known_len(place))
                        .try_fold(0, |sum, len| scan.parent.add(sum, len))?;
                    self.check_size(&frame.digest, declared.unwrap_or(sum), sum)?;
                }
                if scan.at >= frame.len {
                    self.settle_whole(scan).await?;
                }
                self.start_from(scan, place, start, &wanted);
                return scan.parent.child(place, frame.start + start, len);
            }
            declared.zip(group_start).map_or(Ok(()), |(size, start)| {
                self.check_size(&frame.digest, size, scan.at - start)
            })?;
        }
        Err(self.error(&frame.digest, FlicError::Size { declared: frame.len, found: scan.at }))
    }

    async fn settle(&self, scan: &mut Scan<'_>, places: Range<usize>) -> Result<(), ContentError> {
        for place in places {
            self.len_of(scan, place, &(0..u64::MAX)).await?;
        }
        Ok(())
    }

    async fn settle_whole(&self, scan: &mut Scan<'_>) -> Result<(), ContentError> {
        let loaded = scan.parent.loaded.clone();
        for group in &loaded.manifest.node.groups {
            if group.pointers.start >= scan.next && scan.parent.group_size(group).is_none() {
                self.settle(scan, group.pointers.clone()).await?;
            }
        }
        self.check_size(
            &scan.parent.frame.digest,
            scan.parent.frame.len,
            self.total(&scan.parent)?.len,
        )
    }

    async fn len_of(
        &self,
        scan: &mut Scan<'_>,
        place: usize,
        wanted: &Range<u64>,
    ) -> Result<u64, ContentError> {
        if scan.parent.known_len(place).is_none() {
            self.recall(&scan.parent.frame.digest, &scan.parent.loaded).await;
        }
        if let Some(len) = scan.parent.known_len(place) {
            return Ok(len);
        }
        self.start_from(scan, place, scan.at, wanted);
        scan.has_learned = true;
        self.learn(&scan.parent, place).await
    }

    /// Starts fetching the children that the walk will probably need, from the one at offset `at` on.
    fn start_from(&self, scan: &mut Scan, first: usize, mut at: u64, wanted: &Range<u64>) {
        if first < scan.started {
            return;
        }
        let parent = &scan.parent;
        // Siblings are mostly of one size. With nothing to go by, they share the manifest's equally.
        let count = parent.node().pointers.len();
        let guess = first
            .checked_sub(1)
            .and_then(|before| parent.known_len(before))
            .unwrap_or(parent.frame.len / count as u64);
        let mut places = Vec::new();
        for place in first..count {
            if at >= wanted.end || places.len() == BATCH {
                break;
            }
            let known = parent.known_len(place);
            at = at.saturating_add(known.unwrap_or(guess));
            places.extend((known.is_none() || at > wanted.start).then_some(place));
            scan.started = place + 1;
        }
        self.start(parent, places.into_iter());
    }
}
