//! Goes through whole directories and files, a page at a time.

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::{ContentError, Directory, Entry, Layout, Node};
use crate::fetch::{Block, Fetcher};
use crate::format::TreePath;

const PAGE: usize = 1024;

/// The entries of a directory, with their positions.
pub(crate) struct Entries {
    directory: Option<Arc<dyn Directory>>,
    position: u64,
    ahead: VecDeque<Entry>,
}

impl Entries {
    /// With no directory, there are none.
    pub(crate) fn of(directory: Option<Arc<dyn Directory>>) -> Self {
        Self { directory, position: 0, ahead: VecDeque::new() }
    }

    async fn fill(&mut self) -> Result<(), ContentError> {
        if let Some(directory) = self.directory.as_ref().filter(|_| self.ahead.is_empty()) {
            self.ahead = directory.list(self.position, PAGE).await?.into();
        }
        Ok(())
    }

    fn pop(&mut self) -> Option<(u64, Entry)> {
        let entry = self.ahead.pop_front()?;
        self.position += 1;
        Some((self.position - 1, entry))
    }
}

/// What an older and a newer directory have under one name.
pub(crate) struct Pair {
    pub(crate) old: Option<Entry>,
    /// With its position.
    pub(crate) new: Option<(u64, Entry)>,
}

pub(crate) struct Pairs(pub(crate) Entries, pub(crate) Entries);

impl Pairs {
    pub(crate) async fn next(&mut self) -> Result<Option<Pair>, ContentError> {
        let Self(old, new) = self;
        tokio::try_join!(old.fill(), new.fill())?;
        let order = match (old.ahead.front(), new.ahead.front()) {
            (None, None) => return Ok(None),
            (Some(old), Some(new)) => old.name.cmp(&new.name),
            (Some(_), None) => Ordering::Less,
            (None, Some(_)) => Ordering::Greater,
        };
        let old = order.is_le().then(|| old.pop()).flatten().map(|(_, entry)| entry);
        Ok(Some(Pair { old, new: order.is_ge().then(|| new.pop()).flatten() }))
    }
}

/// Every entry that differs between two trees, parents first. Equal subtrees are not looked at.
pub(crate) struct Changes(Vec<(TreePath, Pairs)>);

impl Changes {
    /// With no `old`, this is all that lies below `new`, which is at `path`.
    pub(crate) fn between(path: TreePath, old: Option<&Entry>, new: Option<&Entry>) -> Self {
        let [old, new] = [old, new].map(|entry| Entries::of(entry.and_then(Entry::directory)));
        Self(vec![(path, Pairs(old, new))])
    }

    pub(crate) async fn next(
        &mut self,
    ) -> Result<Option<(TreePath, Option<Entry>, Option<Entry>)>, ContentError> {
        while let Some((dir, pairs)) = self.0.last_mut() {
            let Some(Pair { old, new }) = pairs.next().await? else {
                self.0.pop();
                continue;
            };
            let new = new.map(|(_, entry)| entry);
            let both = old.as_ref().zip(new.as_ref());
            let Some(either) =
                old.as_ref().or(new.as_ref()).filter(|_| !both.is_some_and(|(a, b)| a.is_same(b)))
            else {
                continue;
            };
            let path = dir
                .join(&either.name)
                .map_err(|_| ContentError::Path(dir.clone(), "a path below it is too long"))?;
            if both.is_none_or(|(old, new)| old.version != new.version) {
                self.0.extend(Self::between(path.clone(), old.as_ref(), new.as_ref()).0);
            }
            return Ok(Some((path, old, new)));
        }
        Ok(None)
    }
}

/// The blocks of a range of a file.
pub(crate) struct Blocks(Option<Arc<dyn Layout>>, Range<u64>);

impl Blocks {
    /// There are none unless `entry` is a file that has blocks.
    pub(crate) fn of(entry: &Entry, range: Range<u64>) -> Self {
        let layout = if let Node::File(layout) = &entry.node { Some(layout.clone()) } else { None };
        Self(layout, range.start..range.end.min(entry.len()))
    }

    /// The next few, each with the number of the file's bytes in it.
    pub(crate) async fn next(&mut self) -> Result<Option<Vec<(Block, u64)>>, ContentError> {
        let Self(Some(layout), left) = self else { return Ok(None) };
        if left.is_empty() {
            return Ok(None);
        }
        let extents = layout.extents(left.clone()).await?.into_iter();
        let blocks =
            Vec::from_iter(extents.map(|extent| (extent.block, extent.within.len() as u64)));
        left.start += blocks.iter().map(|(_, len)| len).sum::<u64>();
        Ok(Some(blocks).filter(|blocks| !blocks.is_empty()))
    }
}

/// How many bytes of a file are in the cache. `None` where finding out would fetch them.
pub(crate) async fn local_bytes(
    fetcher: &Arc<Fetcher>,
    entry: &Entry,
) -> Result<Option<u64>, ContentError> {
    if !matches!(&entry.node, Node::File(file) if file.as_flic().is_none() && file.as_swarm().is_none())
    {
        return Ok(None);
    }
    let (mut blocks, mut local) = (Blocks::of(entry, 0..u64::MAX), 0);
    while let Some(batch) = blocks.next().await? {
        let is_local = fetcher.has(batch.iter().map(|(block, _)| block.digest).collect()).await;
        local += batch
            .iter()
            .zip(is_local)
            .map(|((_, len), is_local)| len * u64::from(is_local))
            .sum::<u64>();
    }
    Ok(Some(local))
}
