//! The files that a first run with `--to` finds in its way, and that vouchfs did not write.

use crate::format::TreePath;

#[derive(Default)]
pub(super) struct Strangers {
    first: Option<TreePath>,
    count: u64,
}

impl Strangers {
    pub(super) fn add(&mut self, path: &TreePath) {
        self.first.get_or_insert_with(|| path.clone());
        self.count += 1;
    }

    pub(super) fn report(self) {
        if let Some(first) = self.first {
            let count = self.count;
            tracing::warn!(
                "this replaces files that vouchfs did not write ({count}), such as {first}"
            );
        }
    }
}
