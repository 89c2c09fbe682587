//! Directories that we make up, to hold a single file or the sources of a list.

use std::sync::{Arc, LazyLock};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, ready};

use super::{ContentError, Directory, Entry, Node};
use crate::format::Name;
use crate::format::index::{Timestamp, unix_now};

/// A directory whose entries are all in memory, in name order.
struct Fixed(Vec<Entry>);

/// An entry with the names that lead to it.
type Placed<'a> = (&'a [Name], &'a Entry);

/// The time of entries that have none of their own. It is that of the first call, also in a fork.
pub(crate) fn start_time() -> Timestamp {
    static TIME: LazyLock<u64> = LazyLock::new(unix_now);
    Timestamp { seconds: *TIME as i64, nanos: 0 }
}

/// An entry for something that has no mode or time of its own.
///
/// It is dated now, so that a tool that compares size and time never takes new content for old.
pub(super) fn entry(name: Name, node: Node) -> Entry {
    Entry { name, mode: 0o755, mtime: start_time(), node, version: fastrand::u64(..) }
}

/// A directory with each entry at its path. The paths are sorted, and none lies within another.
pub(super) fn directory(placed: &[Placed]) -> Node {
    let groups = placed.chunk_by(|(one, _), (next, _)| one[0] == next[0]);
    Node::Directory(Arc::new(Fixed(groups.map(child).collect())))
}

/// The entry for some paths that all start with the same name.
fn child(group: &[Placed]) -> Entry {
    if let [([name], only)] = group {
        return Entry { name: name.clone(), ..(*only).clone() };
    }
    let (first_path, _) = group[0];
    let below: Vec<Placed> = group.iter().map(|(path, entry)| (&path[1..], *entry)).collect();
    entry(first_path[0].clone(), directory(&below))
}

impl Directory for Fixed {
    fn count(&self) -> u64 {
        self.0.len() as u64
    }

    fn find<'a>(
        &'a self,
        name: &'a Name,
    ) -> BoxFuture<'a, Result<Option<(u64, Entry)>, ContentError>> {
        let index = self.0.binary_search_by(|entry| entry.name.cmp(name)).ok();
        ready(Ok(index.map(|index| (index as u64, self.0[index].clone())))).boxed()
    }

    fn list(&self, from: u64, most: usize) -> BoxFuture<'_, Result<Vec<Entry>, ContentError>> {
        ready(Ok(self.0.iter().skip(from as usize).take(most).cloned().collect())).boxed()
    }
}

/// Trees for unit tests.
#[cfg(test)]
pub(super) mod samples {
    use super::*;
    use crate::content::FileContent;
    use crate::content::file::{Extent, Layout};
    use crate::format::TreePath;

    struct EmptyFile;

    impl Layout for EmptyFile {
        fn len(&self) -> u64 {
            0
        }

        fn extents(
            &self,
            _: std::ops::Range<u64>,
        ) -> BoxFuture<'_, Result<Vec<Extent>, ContentError>> {
            ready(Ok(Vec::new())).boxed()
        }
    }

    /// Each line is the path of an empty file, or `PATH -> TARGET`. They are in name order.
    pub(in crate::content) fn tree(lines: &[&str]) -> Entry {
        let mut leaves = Vec::new();
        for line in lines {
            let (path, node) = match line.split_once(" -> ") {
                Some((path, target)) => (path, Node::Link(target.as_bytes().into())),
                None => (*line, Node::File(FileContent::of_blocks(EmptyFile))),
            };
            let names: Vec<Name> = TreePath::parse(path.as_bytes()).unwrap().names().collect();
            let version = crc32fast::hash(line.as_bytes()).into();
            let mtime = Timestamp { seconds: 0, nanos: 0 };
            let leaf = Entry { name: names[0].clone(), mode: 0o644, mtime, node, version };
            leaves.push((names, leaf));
        }
        let placed: Vec<Placed> = leaves.iter().map(|(names, leaf)| (&names[..], leaf)).collect();
        entry(Name::new(b"top").unwrap(), directory(&placed))
    }
}
