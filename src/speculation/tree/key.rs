//! Paths in the order of a depth-first walk.

use std::fmt;

use crate::format::{Escaped, Name, TreePath};

/// A path with NUL before each name, which sorts as a depth-first walk goes.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Key(Vec<u8>);

impl Key {
    pub(super) fn of(path: &TreePath) -> Self {
        Self(path.components().flat_map(|name| [&[0], name].concat()).collect())
    }

    pub(super) fn child(&self, name: &Name) -> Self {
        Self([&self.0, &[0][..], name.as_bytes()].concat())
    }

    pub(super) fn parent(&self) -> Option<Self> {
        let end = self.0.iter().rposition(|byte| *byte == 0)?;
        Some(Self(self.0[..end].to_vec()))
    }

    /// Sorts after this and all that lies below it, and no later than any further name.
    pub(super) fn successor(mut self) -> Self {
        self.0.push(1);
        self
    }

    /// Also true for `dir` itself.
    pub(super) fn is_within(&self, dir: &Self) -> bool {
        matches!(self.0.strip_prefix(dir.0.as_slice()), Some([] | [0, ..]))
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(names) = self.0.get(1..) else { return f.write_str(".") };
        let path = Vec::from_iter(names.iter().map(|&byte| if byte == 0 { b'/' } else { byte }));
        Escaped(&path).fmt(f)
    }
}
