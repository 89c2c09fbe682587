//! Keeps the pinned paths of a source in the cache, with the index objects that lead to them.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;

use indicatif::BinaryBytes;
use tokio::task::spawn_blocking;

use super::objects::{self, Decoded};
use super::walk::{Blocks, Changes};
use super::{ContentError, Entry, Node};
use crate::cache::{Cache, Pins, pinned_cost};
use crate::fetch::{Block, Fetcher, Persistence};
use crate::format::index::Totals;
use crate::format::{MIB, TreePath};
use crate::verify::{Digest, Verified};

/// Blocks are fetched together up to this many bytes, or this many.
const BATCH: (u64, usize) = (8 * MIB, 128);
const MAX_BATCH_STEPS: usize = 512;

#[derive(Debug, thiserror::Error)]
pub(crate) enum PinError {
    #[error(transparent)]
    Content(#[from] ContentError),
    #[error("the pins need more than the {} that the cache's quota has for them; mount with a larger --cache-size", BinaryBytes(*.0))]
    Quota(u64),
    #[error("it was interrupted")]
    Interrupted,
    #[error("their list is damaged; pin them again, or run \"vouchfs cache clear --pins\"")]
    DamagedList,
    #[error("the index is inconsistent: it holds more than its root declares")]
    Overfull,
    #[error("the cache is turned off")]
    NoCache,
    #[error("the cache cannot be written: {0}")]
    Disk(#[from] io::Error),
    #[error("{0} is not pinned; \"vouchfs status\" lists what is")]
    NotPinned(TreePath),
    #[error("a file from a swarm cannot be pinned; copy it with \"vouchfs get\"")]
    Swarm,
}

/// Is told how many bytes have been fetched and of how many, and says whether to go on.
type OnProgress<'a> = &'a (dyn Fn(u64, u64) -> bool + Sync);

pub(crate) enum PinChange {
    Add(TreePath),
    Remove(TreePath),
    /// Fetches what a new revision adds, and keeps what the old one needs.
    Prepare,
    /// Also drops what is no longer needed.
    Renew,
}

/// The blocks that some paths need, batch by batch.
struct Needs<'a> {
    top: &'a Entry,
    declared: Totals,
    /// How many lie below the current path. Listings that repeat could make them endless.
    entries: u64,
    paths: std::slice::Iter<'a, TreePath>,
    below: Changes,
    file: Option<Blocks>,
    ahead: std::vec::IntoIter<(Block, u64)>,
}

impl<'a> Needs<'a> {
    fn new(top: &'a Entry, declared: Totals, paths: &'a [TreePath]) -> Self {
        let below = Changes::between(TreePath::default(), None, None);
        Self {
            top,
            declared,
            entries: 0,
            paths: paths.iter(),
            below,
            file: None,
            ahead: Vec::new().into_iter(),
        }
    }

    /// A batch is empty after many entries without a block.
    async fn next(&mut self) -> Result<Option<Vec<(Block, u64)>>, PinError> {
        let (mut batch, mut len, mut steps) = (Vec::new(), 0, 0..MAX_BATCH_STEPS);
        while len < BATCH.0 && batch.len() < BATCH.1 && steps.next().is_some() {
            if let Some(block) = self.ahead.next() {
                len += block.1;
                batch.push(block);
            } else if let Some(file) = &mut self.file {
                match file.next().await? {
                    Some(blocks) => self.ahead = blocks.into_iter(),
                    None => self.file = None,
                }
            } else if let Some((.., Some(entry))) = self.below.next().await? {
                self.entries += 1;
                if self.entries > self.declared.entries {
                    return Err(PinError::Overfull);
                }
                self.enter(&entry)?;
            } else if let Some(path) = self.paths.next() {
                // A revision may lack a pinned path, and a later one have it again.
                match self.top.resolve(path).await {
                    Ok(entry) => {
                        self.entries = 0;
                        self.below = Changes::between(path.clone(), None, Some(&entry));
                        self.enter(&entry)?;
                    }
                    Err(ContentError::Path(..)) => {}
                    Err(error) => return Err(error.into()),
                }
            } else {
                return Ok(Some(batch).filter(|batch| !batch.is_empty()));
            }
        }
        Ok(Some(batch))
    }

    fn enter(&mut self, entry: &Entry) -> Result<(), PinError> {
        if matches!(&entry.node, Node::File(layout) if layout.as_swarm().is_some()) {
            return Err(PinError::Swarm);
        }
        self.file = Some(Blocks::of(entry, 0..u64::MAX));
        Ok(())
    }
}

pub(crate) struct Pinner {
    pub(super) fetcher: Arc<Fetcher>,
    pub(super) decoded: Arc<Decoded>,
    pub(super) address: Vec<u8>,
}

/// One change of the pins, under their lock.
struct Work<'a> {
    pinner: &'a Pinner,
    pins: Arc<Pins>,
    totals: Totals,
}

impl Pinner {
    /// This blocks.
    pub(crate) fn paths(&self) -> Vec<TreePath> {
        self.fetcher.cache().pinned_paths(&self.address)
    }

    pub(crate) async fn apply(
        &self,
        (top, totals): (&Entry, Totals),
        change: PinChange,
        on_progress: OnProgress<'_>,
    ) -> Result<(), PinError> {
        let (fetcher, address) = (self.fetcher.clone(), self.address.clone());
        let is_new = matches!(change, PinChange::Add(_));
        if is_new && fetcher.cache().quota() == 0 {
            return Err(PinError::NoCache);
        }
        let open = move || {
            let is_needed = is_new || fetcher.cache().has_pins(&address);
            is_needed
                .then(|| fetcher.cache().pins(&address).map(|pins| (pins.paths(), pins)))
                .transpose()
        };
        let Some((before, pins)) = spawn_blocking(open).await.map_err(io::Error::other)?? else {
            return if let PinChange::Remove(path) = change {
                Err(PinError::NotPinned(path))
            } else {
                Ok(())
            };
        };
        let is_damaged = before.is_none();
        let before = before.or(is_new.then(Vec::new)).ok_or(PinError::DamagedList)?;
        let (work, mut paths) =
            (Work { pinner: self, pins: Arc::new(pins), totals }, before.clone());
        match &change {
            PinChange::Add(new) if !paths.contains(new) => paths.push(new.clone()),
            PinChange::Remove(gone) => {
                paths.retain(|path| !path.is_within(gone));
                if paths.len() == before.len() {
                    return Err(PinError::NotPinned(gone.clone()));
                }
            }
            _ => {}
        }
        let outcome = work.carry_out(top, &paths, &change, on_progress).await;
        if is_damaged && outcome.is_err() {
            return outcome.map(drop);
        }
        let paths = if outcome.is_err() && is_new { before } else { paths };
        if outcome.is_err() && is_new && !paths.is_empty() {
            work.drop_unneeded(top, &paths).await?;
        }
        let (needed, outcome) = match outcome {
            Ok(needed) => (Some(needed).filter(|_| !matches!(change, PinChange::Prepare)), Ok(())),
            Err(error) => (None, Err(error)),
        };
        work.on_disk(move |cache, pins| {
            if !paths.is_empty() {
                needed
                    .map_or(Ok(()), |needed| pins.store.thin_out(&|name| needed.contains(&name)))?;
                cache.reserve(pins, 0)?;
            }
            pins.set_paths(&paths)
        })
        .await?;
        outcome
    }
}

impl Work<'_> {
    async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Cache, &Pins) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let (fetcher, pins) = (self.pinner.fetcher.clone(), self.pins.clone());
        spawn_blocking(move || work(fetcher.cache(), &pins)).await?
    }

    async fn lacking<T>(&self, items: Vec<T>, digest: impl Fn(&T) -> Digest) -> io::Result<Vec<T>> {
        let digests = Vec::from_iter(items.iter().map(digest));
        let is_held = self.on_disk(move |_, pins| Ok(pins.store.contains(&digests))).await?;
        Ok(items
            .into_iter()
            .zip(is_held)
            .filter_map(|(item, is_held)| (!is_held).then_some(item))
            .collect())
    }

    async fn carry_out(
        &self,
        top: &Entry,
        paths: &[TreePath],
        change: &PinChange,
        on_progress: OnProgress<'_>,
    ) -> Result<HashSet<[u8; 16]>, PinError> {
        if let PinChange::Add(new) = change {
            top.resolve(new).await?;
        }
        match (
            self.fill(top, paths, !matches!(change, PinChange::Remove(_)), on_progress).await,
            change,
        ) {
            // What the last revision needed may be in the way.
            (Err(PinError::Quota(_)), PinChange::Renew) => {
                self.drop_unneeded(top, paths).await?;
                self.fill(top, paths, true, on_progress).await
            }
            (outcome, _) => outcome,
        }
    }

    async fn drop_unneeded(&self, top: &Entry, paths: &[TreePath]) -> Result<(), PinError> {
        let needed = self.fill(top, paths, false, &|_, _| true).await?;
        Ok(self.on_disk(move |_, pins| pins.store.thin_out(&|name| needed.contains(&name))).await?)
    }

    /// Counts what is lacking, refuses if that cannot fit, and fetches it. Returns all that is needed.
    async fn fill(
        &self,
        top: &Entry,
        paths: &[TreePath],
        may_fetch: bool,
        on_progress: OnProgress<'_>,
    ) -> Result<HashSet<[u8; 16]>, PinError> {
        let room = self.on_disk(|cache, pins| Ok(cache.room_for(pins))).await?;
        let (mut needed, mut total, mut cost) = (HashSet::new(), 0, 0);
        let mut needs = Needs::new(top, self.totals, paths);
        loop {
            let (batch, mut objects) = objects::noting_use(needs.next()).await;
            let batch = batch?;
            let (is_last, mut batch) = (batch.is_none(), batch.unwrap_or_default());
            if !on_progress(0, 0) {
                return Err(PinError::Interrupted);
            }
            objects.extend(is_last.then(|| self.pinner.decoded.held()).into_iter().flatten());
            batch.retain(|(block, _)| needed.insert(block.digest.prefix()));
            objects.retain(|object| needed.insert(object.digest().prefix()));
            for (block, len) in self.lacking(batch, |(block, _)| block.digest).await? {
                // A packet has a head and perhaps a name besides its part of the file.
                (total, cost) =
                    (total + len, cost + pinned_cost(block.exact_len().unwrap_or(len + 512)));
            }
            let objects = self.lacking(objects, |object| *object.digest()).await?;
            if may_fetch {
                let own = objects.iter().map(|object| pinned_cost(object.len() as u64)).sum();
                let more = if is_last { own + cost } else { own };
                if cost > room
                    || (more > 0
                        && !self.on_disk(move |cache, pins| cache.reserve(pins, more)).await?)
                {
                    return Err(PinError::Quota(room));
                }
                self.store(objects).await?;
            }
            if is_last {
                break;
            }
        }
        let (mut needs, mut done) = (Needs::new(top, self.totals, paths), 0);
        while may_fetch
            && total > 0
            && let Some(batch) = needs.next().await?
        {
            if !on_progress(done, total) {
                return Err(PinError::Interrupted);
            }
            let mut seen = HashSet::new();
            let unique =
                batch.iter().filter(|(block, _)| seen.insert(block.digest)).cloned().collect();
            let (blocks, lens): (Vec<_>, Vec<_>) = self
                .lacking(unique, |(block, _): &(Block, u64)| block.digest)
                .await?
                .into_iter()
                .unzip();
            let found = self.pinner.fetcher.get(&blocks, Persistence::UntilDeadline).await;
            self.store(found.map_err(ContentError::from)?).await?;
            done += lens.iter().sum::<u64>();
        }
        Ok(needed)
    }

    async fn store(&self, blocks: Vec<Verified>) -> io::Result<()> {
        self.on_disk(move |_, pins| pins.store.try_store(&blocks)).await
    }
}
