//! Checks the digests that nodes and groups state of the bytes below them.
//!
//! It is a second pass over the file, in which the innermost wrong digest is found first.

use std::sync::Arc;

use super::graph::{Graph, Visited};
use super::scope::{Frame, Parent};
use super::{FETCH_BATCH, FlicError};
use crate::content::ContentError;
use crate::fetch::Persistence;
use crate::verify::{Digest, RunningHash};

/// Each level hashes all the bytes below it, so subtree digests further down a chain are passed over.
const MAX_SUBTREE_DEPTH: usize = 32;

/// A stated digest, and the hash of the bytes that have been seen for it.
#[derive(Default)]
struct Check(Option<Box<(Digest, RunningHash)>>);

impl Check {
    fn of(stated: Option<&Digest>) -> Self {
        Self(stated.map(|digest| Box::new((*digest, RunningHash::new(digest.algorithm())))))
    }

    fn update(&mut self, bytes: &[u8]) {
        if let Some(check) = &mut self.0 {
            check.1.update(bytes);
        }
    }

    fn finish(&mut self, what: &'static str) -> Result<(), FlicError> {
        let Some(check) = self.0.take() else { return Ok(()) };
        let (stated, hash) = *check;
        if hash.finish() == stated { Ok(()) } else { Err(FlicError::Digest(what)) }
    }
}

/// A manifest whose children are being hashed.
struct Level<'a> {
    parent: Parent<'a>,
    checks_subtrees: bool,
    next_pointer: usize,
    next_group: usize,
    /// Where the pointers of the current group end.
    group_end: usize,
    node: Check,
    group: Check,
    leaves: Check,
}

impl<'a> Level<'a> {
    fn new(parent: Parent<'a>, depth: usize) -> Self {
        let checks_subtrees = depth < MAX_SUBTREE_DEPTH;
        let node = if checks_subtrees {
            Check::of(parent.node().digest.as_deref())
        } else {
            Check::default()
        };
        Self {
            parent,
            checks_subtrees,
            next_pointer: 0,
            next_group: 0,
            group_end: 0,
            node,
            group: Check::default(),
            leaves: Check::default(),
        }
    }

    /// Finishes the checks that end here, and gives the index of the next pointer, if there is one.
    fn advance(&mut self) -> Result<Option<usize>, FlicError> {
        while self.next_pointer == self.group_end {
            self.leaves.finish("the leaf digest of a group")?;
            self.group.finish("the subtree digest of a group")?;
            let Some(group) = self.parent.node().groups.get(self.next_group) else {
                self.node.finish("its subtree digest")?;
                return Ok(None);
            };
            self.next_group += 1;
            self.group_end = group.pointers.end;
            self.leaves = Check::of(group.leaf_digest.as_deref());
            if self.checks_subtrees {
                self.group = Check::of(group.digest.as_deref());
            }
        }
        self.next_pointer += 1;
        Ok(Some(self.next_pointer - 1))
    }
}

impl Graph {
    pub(super) async fn check_digests(&self, root: Arc<Frame>) -> Result<(), ContentError> {
        let mut levels: Vec<Level> = Vec::new();
        let mut seen_objects = 0;
        let mut seen_bytes = 0;
        let mut next = Some(root);
        while let Some(frame) = next {
            seen_objects += 1;
            self.check_yield(&frame.digest, seen_objects, seen_bytes)?;
            match self.visit(&frame).await? {
                Visited::Manifest(loaded) => {
                    levels.push(Level::new(self.enter(frame, loaded)?, levels.len()))
                }
                Visited::Data(block, payload) => {
                    let object = self.fetcher.get_one(block, Persistence::UntilDeadline).await?;
                    self.fetcher.release(&frame.digest);
                    seen_bytes += payload.len() as u64;
                    hash_data(&mut levels, &object[payload]);
                }
            }
            next = self.next_frame(&mut levels)?;
        }
        Ok(())
    }

    /// Leaves the manifests that are finished, and starts fetching a batch of children when it comes to one.
    fn next_frame(&self, levels: &mut Vec<Level>) -> Result<Option<Arc<Frame>>, ContentError> {
        while let Some(level) = levels.last_mut() {
            let advanced = level.advance();
            let parent = &level.parent;
            let Some(index) = advanced.map_err(|cause| self.error(&parent.frame.digest, cause))?
            else {
                levels.pop();
                continue;
            };
            if index.is_multiple_of(FETCH_BATCH) {
                let end = parent.node().pointers.len().min(index + FETCH_BATCH);
                self.prefetch_children(parent, &Vec::from_iter(index..end));
            }
            return parent.unpositioned_child(index).map(Some);
        }
        Ok(None)
    }
}

fn hash_data(levels: &mut [Level], bytes: &[u8]) {
    for level in levels.iter_mut().take(MAX_SUBTREE_DEPTH) {
        level.node.update(bytes);
        level.group.update(bytes);
    }
    if let Some(innermost) = levels.last_mut() {
        innermost.leaves.update(bytes);
    }
}
