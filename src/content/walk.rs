//! Goes through whole directories, a page at a time, and compares two trees.

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::sync::Arc;

use super::{ContentError, Directory, Entry};
use crate::format::TreePath;

/// How many entries are listed at a time.
const PAGE_LEN: usize = 1024;

/// The entries of a directory, with their positions.
pub(crate) struct Entries {
    directory: Option<Arc<dyn Directory>>,
    /// The position of the first entry of `ahead`.
    position: u64,
    ahead: VecDeque<Entry>,
}

/// What an older and a newer directory have under one name.
pub(crate) struct Pair {
    pub(crate) old: Option<Entry>,
    /// With its position.
    pub(crate) new: Option<(u64, Entry)>,
}

/// The names of an older and a newer directory together, in order.
pub(crate) struct Pairs(pub(crate) Entries, pub(crate) Entries);

/// Every entry that differs between two trees, parents first. Equal subtrees are not looked at.
pub(crate) struct Changes {
    /// The directories from the top down to the one that is being compared.
    open: Vec<(TreePath, Pairs)>,
}

impl Entries {
    /// With no directory, there are none.
    pub(crate) fn of(directory: Option<Arc<dyn Directory>>) -> Self {
        Self { directory, position: 0, ahead: VecDeque::new() }
    }

    async fn fill(&mut self) -> Result<(), ContentError> {
        if let Some(directory) = &self.directory
            && self.ahead.is_empty()
        {
            self.ahead = directory.list(self.position, PAGE_LEN).await?.into();
        }
        Ok(())
    }

    fn pop(&mut self) -> Option<(u64, Entry)> {
        let entry = self.ahead.pop_front()?;
        let position = self.position;
        self.position += 1;
        Some((position, entry))
    }
}

impl Pairs {
    fn below(old: Option<&Entry>, new: Option<&Entry>) -> Self {
        let entries = |entry: Option<&Entry>| Entries::of(entry.and_then(Entry::directory));
        Self(entries(old), entries(new))
    }

    pub(crate) async fn next(&mut self) -> Result<Option<Pair>, ContentError> {
        let Self(old, new) = self;
        tokio::try_join!(old.fill(), new.fill())?;
        let order = match (old.ahead.front(), new.ahead.front()) {
            (None, None) => return Ok(None),
            (Some(old), Some(new)) => old.name.cmp(&new.name),
            (Some(_), None) => Ordering::Less,
            (None, Some(_)) => Ordering::Greater,
        };
        let mut pair = Pair { old: None, new: None };
        if order.is_le() {
            pair.old = old.pop().map(|(_, entry)| entry);
        }
        if order.is_ge() {
            pair.new = new.pop();
        }
        Ok(Some(pair))
    }
}

impl Changes {
    /// With no `old`, this is all that lies below `new`, which is at `path`.
    pub(crate) fn between(path: TreePath, old: Option<&Entry>, new: Option<&Entry>) -> Self {
        Self { open: vec![(path, Pairs::below(old, new))] }
    }

    /// The next path, with what the old and the new tree have there.
    pub(crate) async fn next(
        &mut self,
    ) -> Result<Option<(TreePath, Option<Entry>, Option<Entry>)>, ContentError> {
        while let Some((dir, pairs)) = self.open.last_mut() {
            let Some(Pair { old, new }) = pairs.next().await? else {
                self.open.pop();
                continue;
            };
            let new = new.map(|(_, entry)| entry);
            let (name, has_other_content) = match (&old, &new) {
                (None, None) => continue,
                (Some(old), Some(new)) if old.is_same(new) => continue,
                (Some(old), Some(new)) => (&old.name, old.version != new.version),
                (Some(only), None) | (None, Some(only)) => (&only.name, true),
            };
            let too_long = |_| ContentError::Path(dir.clone(), "a path below it is too long");
            let path = dir.join(name).map_err(too_long)?;
            if has_other_content {
                self.open.push((path.clone(), Pairs::below(old.as_ref(), new.as_ref())));
            }
            return Ok(Some((path, old, new)));
        }
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::content::fixed::samples::tree;

    /// Each change as `-path`, `+path` or `~path`.
    async fn changes(old: Option<&Entry>, new: &Entry) -> Vec<String> {
        let mut walk = Changes::between(TreePath::default(), old, Some(new));
        let mut found = Vec::new();
        while let Some((path, old, new)) = walk.next().await.unwrap() {
            let sign = match (old, new) {
                (Some(_), None) => '-',
                (None, _) => '+',
                (Some(_), Some(_)) => '~',
            };
            found.push(format!("{sign}{path}"));
        }
        found
    }

    #[tokio::test]
    async fn only_what_differs_is_listed_and_parents_come_first() {
        let old = tree(&["d/changed -> one", "d/same", "gone/file", "kind"]);
        let new = tree(&["d/added", "d/changed -> two", "d/same", "kind/file"]);
        let expected =
            ["~d", "+d/added", "~d/changed", "-gone", "-gone/file", "~kind", "+kind/file"];
        assert_eq!(changes(Some(&old), &new).await, expected);
        assert!(changes(Some(&new), &new).await.is_empty());
    }

    #[tokio::test]
    async fn a_directory_of_several_pages_is_walked_whole() {
        let names: Vec<String> =
            (0..2 * PAGE_LEN + 1).map(|number| format!("{number:05}")).collect();
        let top = tree(&names.iter().map(String::as_str).collect::<Vec<_>>());
        let expected: Vec<String> = names.iter().map(|name| format!("+{name}")).collect();
        assert_eq!(changes(None, &top).await, expected);
    }
}
