//! Walks the pinned paths of one revision, and lists the blocks and index objects that they need.

use std::collections::VecDeque;
use std::sync::Arc;

use super::PinError;
use super::pieces::PieceRun;
use crate::content::{
    Blocks, Changes, ContentError, Entry, FileContent, Node, Opened, Scout, objects,
};
use crate::fetch::Block;
use crate::fetch::swarm::Swarmed;
use crate::format::{MIB, TreePath};
use crate::verify::Verified;

/// A batch is fetched together and held in memory, so it ends at this many bytes or blocks.
const MAX_BATCH_LEN: u64 = 8 * MIB;
const MAX_BATCH_BLOCKS: usize = 128;
/// A batch also ends after this many steps, so that a walk over empty entries can be interrupted.
const MAX_BATCH_STEPS: usize = 512;

/// A block of a file.
#[derive(Clone)]
pub(super) struct NeededBlock {
    pub(super) block: Block,
    /// How many of the file's bytes it holds.
    pub(super) len: u64,
}

/// The next part of what the paths need. It may be empty, and may repeat what came before.
pub(super) struct Batch {
    pub(super) blocks: Vec<NeededBlock>,
    /// The index objects that the walk went through.
    pub(super) objects: Vec<Verified>,
    pub(super) pieces: Option<PieceRun>,
}

/// A walk over some paths of a revision.
pub(super) struct Needs<'a> {
    revision: &'a Opened,
    top: Entry,
    paths: std::slice::Iter<'a, TreePath>,
    /// The entries below the current path.
    below: Changes,
    scout: Option<Scout>,
    /// How many of them there were so far. Listings that repeat could make them endless.
    entry_count: u64,
    file: Option<Blocks>,
    ahead: VecDeque<(Block, u64)>,
    /// What is left of a file from a swarm.
    runs: Box<dyn Iterator<Item = PieceRun> + Send + Sync>,
    is_done: bool,
}

impl<'a> Needs<'a> {
    pub(super) fn new(revision: &'a Opened, paths: &'a [TreePath]) -> Self {
        Self {
            revision,
            top: revision.top_directory(),
            paths: paths.iter(),
            below: Changes::between(TreePath::default(), None, None),
            scout: None,
            entry_count: 0,
            file: None,
            ahead: VecDeque::new(),
            runs: Box::new(std::iter::empty()),
            is_done: false,
        }
    }

    pub(super) async fn next(&mut self) -> Result<Option<Batch>, PinError> {
        self.next_within(MAX_BATCH_LEN).await
    }

    /// The batch ends once it has `max_len` bytes of files.
    pub(super) async fn next_within(&mut self, max_len: u64) -> Result<Option<Batch>, PinError> {
        if let Some(run) = self.runs.next() {
            return Ok(Some(Batch { blocks: Vec::new(), objects: Vec::new(), pieces: Some(run) }));
        }
        if self.is_done {
            return Ok(None);
        }
        let (blocks, mut objects) =
            objects::tracking_use(self.next_blocks(max_len.min(MAX_BATCH_LEN))).await;
        let blocks = blocks?;
        if self.is_done {
            objects.extend_from_slice(&self.revision.root_objects);
        }
        Ok(Some(Batch { blocks, objects, pieces: None }))
    }

    async fn next_blocks(&mut self, max_len: u64) -> Result<Vec<NeededBlock>, PinError> {
        let mut blocks = Vec::new();
        let mut batch_len = 0;
        for _ in 0..MAX_BATCH_STEPS {
            if self.is_done || batch_len >= max_len || blocks.len() == MAX_BATCH_BLOCKS {
                break;
            }
            match self.ahead.pop_front() {
                Some((block, len)) => {
                    batch_len += len;
                    blocks.push(NeededBlock { block, len });
                }
                None => self.step().await?,
            }
        }
        Ok(blocks)
    }

    /// Goes on within the current file, or else to the next entry, or else to the next path.
    async fn step(&mut self) -> Result<(), PinError> {
        if let Some(file) = &mut self.file {
            match file.next().await? {
                Some(blocks) => self.ahead = blocks.into(),
                None => self.file = None,
            }
        } else if let Some((.., Some(entry))) = self.below.next().await? {
            self.entry_count += 1;
            if self.entry_count > self.revision.totals.entries {
                return Err(PinError::Overfull);
            }
            if let Some(scout) = &self.scout {
                scout.on_entry(&entry);
            }
            self.enter(&entry)?;
        } else if let Some(path) = self.paths.next() {
            self.begin_path(path).await?;
        } else {
            self.is_done = true;
        }
        Ok(())
    }

    async fn begin_path(&mut self, path: &TreePath) -> Result<(), PinError> {
        // A source that is one file has it under whichever name this mount gives it.
        if let Node::File(_) = self.revision.entry.node {
            let revision = self.revision;
            return self.enter(&revision.entry);
        }
        let entry = match self.top.resolve(path).await {
            Ok(entry) => entry,
            // A revision may lack a pinned path, and a later one have it again.
            Err(ContentError::Path(..)) => return Ok(()),
            Err(error) => return Err(error.into()),
        };
        self.entry_count = 0;
        self.below = Changes::between(path.clone(), None, Some(&entry));
        self.scout = entry.directory().is_some().then(|| Scout::start(&entry));
        self.enter(&entry)
    }

    fn enter(&mut self, entry: &Entry) -> Result<(), PinError> {
        let layout = match &entry.node {
            Node::File(FileContent::Blocks(layout)) => layout,
            Node::File(FileContent::Swarm(swarm)) => {
                let Swarmed::File(file) = &**swarm else { return Err(PinError::Swarm) };
                let earlier = std::mem::replace(&mut self.runs, Box::new(std::iter::empty()));
                self.runs = Box::new(earlier.chain(PieceRun::all_of(file.clone())));
                return Ok(());
            }
            Node::Directory(_) | Node::Link(_) => return Ok(()),
        };
        self.file = Some(match layout.as_flic() {
            // A file that readers have used would skip the manifests that it remembers.
            Some(flic) => Blocks::all_of(Arc::new(flic.unread_copy())),
            None => Blocks::all_of(layout.clone()),
        });
        Ok(())
    }
}
