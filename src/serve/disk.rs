//! Runs the servers' work on the disk, on a few threads however many clients there are.

use std::sync::LazyLock;

use crate::blocking::BlockingPool;

static POOL: LazyLock<BlockingPool> = LazyLock::new(|| BlockingPool::new(16));

/// `None` if the process is ending.
pub(super) async fn run<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    POOL.run(work).await
}
