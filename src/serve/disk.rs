//! Runs the servers' work on the disk, on a few threads however many clients there are.

use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;

/// A thread keeps its turn for as long as the disk likes, also after its client has left.
static TURNS: Semaphore = Semaphore::const_new(16);

/// `None` if the process is ending.
pub(super) async fn in_turn<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    // The turn comes back with the result. Passing it on before the thread is idle would start another.
    let turn = TURNS.acquire().await;
    spawn_blocking(move || (work(), turn)).await.ok().map(|(result, _)| result)
}
