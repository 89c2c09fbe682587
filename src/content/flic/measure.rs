//! Learns how many bytes lie under a pointer that does not say.
//!
//! It is a depth-first traversal that stops wherever a size is declared. It keeps its own stack,
//! since a chain of manifests can be as deep as its file is long.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::graph::{Graph, OnMeasure, Visited};
use super::scope::{Frame, Parent};
use super::sizes::{Measured, Target};
use super::{FETCH_BATCH, FlicError, MAX_LEN};
use crate::content::ContentError;
use crate::format::flic::Group;
use crate::verify::Digest;

/// Empty objects yield no bytes, so there may be only this many objects more than twice the bytes.
const SPARE_OBJECTS: u64 = 1 << 20;
/// Shared subtrees are measured once. Beyond this many, the cache's metadata records have to do.
const MAX_MEMO: usize = 1 << 18;

/// A manifest whose children are being added up.
struct Level<'a> {
    parent: Parent<'a>,
    /// The index of the pointer that is being measured.
    current: usize,
    /// The end of the pointers whose fetch has begun.
    prefetched_to: usize,
}

/// The state of one traversal.
struct Traversal<'a> {
    graph: &'a Graph,
    on_measure: Option<&'a OnMeasure>,
    /// The manifests from the top down to the one that is being added up.
    levels: Vec<Level<'a>>,
    /// The totals of manifests that are finished.
    memo: HashMap<Digest, Measured>,
    seen_bytes: u64,
    seen_objects: u64,
}

impl Graph {
    /// The root's frame with the size of the file.
    pub(super) async fn size_root(&self, root: &Arc<Frame>) -> Result<Arc<Frame>, ContentError> {
        if self.omits_manifests_from_group_sizes(root).await? {
            self.ignores_group_sizes.store(true, Ordering::Relaxed);
        }
        let measured = Traversal::new(self, self.on_measure.as_ref()).run(root.clone()).await?;
        Ok(root.with_len(measured.len))
    }

    /// Without node sizes, ccnpy counts a child manifest as nothing in the size of its group. That
    /// shows in a root whose only pointer leads to a manifest, in a group of size 0.
    async fn omits_manifests_from_group_sizes(
        &self,
        root: &Arc<Frame>,
    ) -> Result<bool, ContentError> {
        let Visited::Manifest(loaded) = self.visit(root).await? else { return Ok(false) };
        let parent = self.enter(root.clone(), loaded)?;
        let node = parent.node();
        let [group] = &node.groups[..] else { return Ok(false) };
        if node.size.is_some() || node.pointers.len() != 1 || group.size != Some(0) {
            return Ok(false);
        }
        let child = parent.unpositioned_child(0)?;
        Ok(matches!(self.visit(&child).await?, Visited::Manifest(_)))
    }

    /// Measures and records the bytes under one pointer.
    pub(super) async fn measure_child(
        &self,
        parent: &Parent<'_>,
        index: usize,
    ) -> Result<u64, ContentError> {
        let child = parent.unpositioned_child(index)?;
        let measured = Traversal::new(self, None).run(child).await?;
        self.record(parent, index, measured)?;
        Ok(measured.len)
    }

    /// Keeps what was measured of a pointer, if that agrees with what its manifest declares.
    fn record(
        &self,
        parent: &Parent,
        index: usize,
        measured: Measured,
    ) -> Result<(), ContentError> {
        if let Some(declared) = parent.declared_len(index) {
            self.check_size(&parent.node().pointers[index].digest, declared, measured.len)?;
        }
        parent.loaded.sizes.set(index, measured);
        Ok(())
    }

    /// Adds up a manifest whose needed sizes are all known, and checks those that its groups declare.
    pub(super) fn total(&self, parent: &Parent) -> Result<Measured, ContentError> {
        let mut total = Measured::manifest(0);
        for group in &parent.node().groups {
            let len = self.group_len(parent, group)?;
            self.check_leaf_size(parent, group)?;
            total.len = parent.add(total.len, len)?;
            for index in group.pointers.clone() {
                let objects = parent.loaded.sizes.get(index).map_or(1, |child| child.objects);
                total.objects = total.objects.saturating_add(objects);
            }
        }
        self.check_yield(&parent.frame.digest, total.objects, total.len)?;
        Ok(total)
    }

    /// The bytes under a group: the sum over its pointers if all are known, or else what it declares.
    fn group_len(&self, parent: &Parent, group: &Group) -> Result<u64, ContentError> {
        if group.pointers.clone().any(|index| parent.known_len(index).is_none()) {
            return Ok(group.size.unwrap_or(MAX_LEN));
        }
        let sum = parent.sum_known(group.pointers.clone())?;
        if let Some(declared) = group.size
            && self.uses_group_sizes()
        {
            self.check_size(&parent.frame.digest, declared, sum)?;
        }
        Ok(sum)
    }

    /// Checks the bytes in a group's own data objects, once it is known which pointers lead to data.
    fn check_leaf_size(&self, parent: &Parent, group: &Group) -> Result<(), ContentError> {
        let Some(declared) = group.leaf_size else { return Ok(()) };
        let mut sum = 0;
        for index in group.pointers.clone() {
            let Some(child) = parent.loaded.sizes.get(index) else { return Ok(()) };
            if child.target == Target::Data {
                sum += child.len;
            }
        }
        self.check_size(&parent.frame.digest, declared, sum)
    }

    /// Refuses a graph that takes too many objects for its bytes, as it would keep a read busy for
    /// ever.
    pub(super) fn check_yield(
        &self,
        object: &Digest,
        objects: u64,
        len: u64,
    ) -> Result<(), ContentError> {
        let allowed = len.saturating_mul(2).saturating_add(SPARE_OBJECTS);
        if objects > allowed {
            let cause = FlicError::Limit("a million objects that yield no bytes");
            return Err(self.error(object, cause));
        }
        Ok(())
    }
}

impl<'a> Traversal<'a> {
    fn new(graph: &'a Graph, on_measure: Option<&'a OnMeasure>) -> Self {
        let memo = HashMap::new();
        Self { graph, on_measure, levels: Vec::new(), memo, seen_bytes: 0, seen_objects: 0 }
    }

    /// Measures all that lies under `top`.
    async fn run(mut self, top: Arc<Frame>) -> Result<Measured, ContentError> {
        let graph = self.graph;
        let mut next = Some(top);
        loop {
            let measured = match next {
                Some(frame) => self.visit(frame).await?,
                None => self.finish_level()?,
            };
            let Some(level) = self.levels.last_mut() else {
                let unknown = || ContentError::UnknownFormat(graph.remote.label.clone());
                return measured.ok_or_else(unknown);
            };
            if let Some(measured) = measured {
                graph.record(&level.parent, level.current, measured)?;
            }
            next = level.advance(graph)?;
        }
    }

    /// Counts an object and gives its size. `None` means that it has become a new level.
    async fn visit(&mut self, frame: Arc<Frame>) -> Result<Option<Measured>, ContentError> {
        self.seen_objects += 1;
        self.graph.check_yield(&frame.digest, self.seen_objects, self.seen_bytes)?;
        let measured = match self.memo.get(&frame.digest) {
            Some(known) => Some(*known),
            None => self.size_or_descend(frame).await?,
        };
        let Some(measured) = measured else { return Ok(None) };
        self.seen_bytes = self.seen_bytes.saturating_add(measured.len);
        if let Some(on_measure) = self.on_measure
            && measured.target == Target::Data
        {
            on_measure(self.seen_bytes);
        }
        Ok(Some(measured))
    }

    /// The size of data, or of a manifest that declares one. Any other manifest becomes a new level.
    async fn size_or_descend(
        &mut self,
        frame: Arc<Frame>,
    ) -> Result<Option<Measured>, ContentError> {
        let graph = self.graph;
        let loaded = match graph.visit(&frame).await? {
            Visited::Data(block, payload) => {
                graph.fetcher.release(&block.digest);
                return Ok(Some(Measured::data(payload.len() as u64)));
            }
            Visited::Manifest(loaded) => loaded,
        };
        let parent = graph.enter(frame, loaded)?;
        if let Some(size) = parent.node().size
            && size > 0
        {
            let len = parent.add(0, size)?;
            return Ok(Some(Measured::manifest(len)));
        }
        graph.load_sizes(&parent).await;
        self.levels.push(Level { parent, current: 0, prefetched_to: 0 });
        Ok(None)
    }

    /// Leaves the innermost manifest, which has no pointer left to measure, and gives its total.
    fn finish_level(&mut self) -> Result<Option<Measured>, ContentError> {
        let Some(Level { parent, .. }) = self.levels.pop() else { return Ok(None) };
        let total = self.graph.total(&parent)?;
        if let Some(declared) = parent.node().size {
            self.graph.check_size(&parent.frame.digest, declared, total.len)?;
        }
        self.graph.store_sizes(&parent);
        if self.memo.len() < MAX_MEMO {
            self.memo.insert(parent.frame.digest, total);
        }
        Ok(Some(total))
    }
}

impl Level<'_> {
    /// Moves on to the next pointer whose size is needed, and starts fetching a batch of such.
    fn advance(&mut self, graph: &Graph) -> Result<Option<Arc<Frame>>, ContentError> {
        let parent = &self.parent;
        let from = self.current;
        let groups = parent.node().groups.iter();
        let mut needed = groups
            .filter(|group| group.pointers.end > from && parent.group_size(group).is_none())
            .flat_map(|group| group.pointers.start.max(from)..group.pointers.end)
            .filter(|&index| parent.known_len(index).is_none());
        let Some(first) = needed.next() else { return Ok(None) };
        if first >= self.prefetched_to {
            let mut batch = vec![first];
            batch.extend(needed.take(FETCH_BATCH - 1));
            self.prefetched_to = batch[batch.len() - 1] + 1;
            graph.prefetch_children(parent, &batch);
        }
        self.current = first;
        parent.unpositioned_child(first).map(Some)
    }
}
