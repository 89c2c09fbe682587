//! Runs blocking work on a few threads, however many ask.

use tokio::sync::Semaphore;
use tokio::task::{JoinError, spawn_blocking};

/// A thread keeps its turn for as long as the work takes, also after its caller has left.
pub(crate) struct Turns(Semaphore);

impl Turns {
    pub(crate) const fn new(count: usize) -> Self {
        Self(Semaphore::const_new(count))
    }

    pub(crate) async fn run<T: Send + 'static>(
        &'static self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, JoinError> {
        // The turn comes back with the result. Passing it on before the thread is idle would start another.
        let turn = self.0.acquire().await;
        spawn_blocking(move || (work(), turn)).await.map(|(result, _)| result)
    }
}
