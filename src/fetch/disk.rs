//! Runs work on the cache's disk, which may be slow or hang, without letting it hold anything up.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep_until};

use super::Fetcher;

/// The cache is only a hint, so nothing waits longer for it.
pub(super) const DISK_WAIT: Duration = Duration::from_secs(2);
/// Also the most threads that a hung disk can take.
const TURNS: usize = 8;

pub(super) struct Disk {
    turns: Arc<Semaphore>,
    /// When each piece of work that is running began, oldest first.
    running: Mutex<Vec<Instant>>,
}

impl Default for Disk {
    fn default() -> Self {
        Self { turns: Semaphore::new(TURNS).into(), running: Mutex::default() }
    }
}

impl Disk {
    fn stuck_from(&self) -> Instant {
        self.running.lock().first().copied().unwrap_or_else(Instant::now) + DISK_WAIT
    }

    pub(super) fn is_stuck(&self) -> bool {
        self.stuck_from() <= Instant::now()
    }

    /// Ends once some work has been running for too long.
    pub(super) async fn stuck(&self) {
        while !self.is_stuck() {
            sleep_until(self.stuck_from()).await;
        }
    }

    fn timed<T>(&self, work: impl FnOnce() -> T) -> T {
        let began = Instant::now();
        self.running.lock().push(began);
        let result = work();
        let mut running = self.running.lock();
        let place = running.iter().position(|other| *other == began);
        place.map(|place| running.remove(place));
        result
    }
}

impl Fetcher {
    /// Takes as long as the disk does.
    pub(crate) async fn in_turn<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Option<T> {
        let (fetcher, turn) = (self.clone(), self.disk.turns.clone().acquire_owned().await);
        let work = move || (fetcher.disk.timed(|| work(&fetcher)), drop(turn)).0;
        spawn_blocking(work).await.ok()
    }

    /// `None` without a cache, or if its disk does not answer.
    pub(super) async fn on_disk<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Option<T> {
        tokio::select! {
            biased;
            () = std::future::ready(()), if self.cache.quota() == 0 => None,
            () = self.disk.stuck() => None,
            result = self.in_turn(work) => result,
        }
    }

    /// Like [`Self::on_disk`], for a thread that the runtime may be waiting for.
    pub(super) fn on_disk_blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let wait = self.disk.stuck_from().checked_duration_since(Instant::now())?;
        let (fetcher, (sender, result)) = (self.clone(), mpsc::sync_channel(1));
        spawn_blocking(move || sender.send(fetcher.disk.timed(work)).is_ok());
        // The slack has the disk count as stuck by the time that we give up.
        result.recv_timeout(wait + DISK_WAIT / 10).ok()
    }
}
