//! Directories that we make up, to hold a single file or the sources of a list.

use std::sync::Arc;
use std::time::SystemTime;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, ready};

use super::{ContentError, Directory, Entry, Node};
use crate::format::Name;
use crate::format::index::Timestamp;

struct Fixed(Vec<Entry>);

/// An entry for something that has no mode or time of its own.
///
/// It is dated now, so that a tool that compares size and time never takes new content for old.
pub(super) fn entry(name: Name, node: Node) -> Entry {
    let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let mtime = Timestamp { seconds: since_1970.as_secs() as i64, nanos: 0 };
    Entry { name, mode: 0o755, mtime, node, version: fastrand::u64(..) }
}

/// A directory with each entry at its path. The paths are sorted, and none lies within another.
pub(super) fn directory(placed: &[(&[Name], &Entry)]) -> Node {
    let same_top = |a: &(&[Name], _), b: &(&[Name], _)| a.0[0] == b.0[0];
    let child = |group: &[(&[Name], &Entry)]| match group {
        [([name], only)] => Entry { name: name.clone(), ..(*only).clone() },
        _ => {
            let below: Vec<_> = group.iter().map(|(path, entry)| (&path[1..], *entry)).collect();
            entry(group[0].0[0].clone(), directory(&below))
        }
    };
    Node::Directory(Arc::new(Fixed(placed.chunk_by(same_top).map(child).collect())))
}

impl Directory for Fixed {
    fn count(&self) -> u64 {
        self.0.len() as u64
    }

    fn find<'a>(
        &'a self,
        name: &'a Name,
    ) -> BoxFuture<'a, Result<Option<(u64, Entry)>, ContentError>> {
        let place = self.0.binary_search_by(|entry| entry.name.cmp(name)).ok();
        ready(Ok(place.map(|place| (place as u64, self.0[place].clone())))).boxed()
    }

    fn list(&self, from: u64, most: usize) -> BoxFuture<'_, Result<Vec<Entry>, ContentError>> {
        ready(Ok(self.0.iter().skip(from as usize).take(most).cloned().collect())).boxed()
    }
}
