//! Runs work on the cache's disk, which may be slow or hang, without letting it hold anything up.

use std::sync::Arc;

use super::Fetcher;

/// How many threads work on the cache's disk at a time.
pub(super) const THREADS: usize = 8;

impl Fetcher {
    /// Takes as long as the disk does.
    pub(crate) async fn in_turn<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Option<T> {
        let fetcher = self.clone();
        self.disk.run(move || work(&fetcher)).await
    }

    /// `None` without a cache, or if its disk does not answer.
    pub(super) async fn on_disk<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Option<T> {
        if self.cache.quota() == 0 {
            return None;
        }
        let fetcher = self.clone();
        self.disk.run_unless_hung(move || work(&fetcher)).await.ok()
    }
}
