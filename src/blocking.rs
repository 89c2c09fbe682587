//! Runs blocking work, such as a disk's, so that a disk that hangs holds up nothing else.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep_until};

/// A disk counts as hung once one piece of work on it has taken this long.
pub(crate) const HANG_LIMIT: Duration = Duration::from_secs(2);

/// Work was given up because its disk hangs. It may still take effect later.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[error("its disk does not answer")]
pub(crate) struct Hung;

impl From<Hung> for io::Error {
    fn from(hung: Hung) -> Self {
        Self::new(io::ErrorKind::TimedOut, hung)
    }
}

/// A bounded share of the runtime's blocking threads, for the work on one disk.
pub(crate) struct BlockingPool {
    permits: Arc<Semaphore>,
    /// When each piece of work that is running began, oldest first.
    running: Arc<Mutex<Vec<Instant>>>,
}

/// Lists one piece of work as running, until it is dropped.
struct RunningWork {
    running: Arc<Mutex<Vec<Instant>>>,
    began: Instant,
}

impl BlockingPool {
    /// `threads` is also the most threads that a hung disk can take.
    pub(crate) fn new(threads: usize) -> Self {
        Self { permits: Arc::new(Semaphore::new(threads)), running: Arc::default() }
    }

    /// Takes as long as the work does. `None` if the process is ending.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let permit = self.permits.clone().acquire_owned().await.ok()?;
        let running = self.running.clone();
        // The permit comes back with the result, so a caller that gives up cannot free it while
        // the disk hangs, and the next piece of work finds this thread idle.
        let work = move || {
            let _listed = RunningWork::begin(running);
            (work(), permit)
        };
        let (result, _permit) = spawn_blocking(work).await.ok()?;
        Some(result)
    }

    /// Gives up as soon as the disk counts as hung, which may be at once.
    pub(crate) async fn run_unless_hung<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Hung> {
        tokio::select! {
            biased;
            () = self.hung() => Err(Hung),
            result = self.run(work) => result.ok_or(Hung),
        }
    }

    /// As [`Self::run_unless_hung`], for a thread outside the runtime that the runtime may be
    /// waiting for. It takes no permit, since the callers are few and each waits for its work.
    pub(crate) fn block_on<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Hung> {
        let wait = self.hung_from().checked_duration_since(Instant::now()).ok_or(Hung)?;
        let running = self.running.clone();
        let (sender, receiver) = mpsc::sync_channel(1);
        spawn_blocking(move || {
            let _listed = RunningWork::begin(running);
            sender.send(work()).is_ok()
        });
        // The slack has the disk count as hung by the time that we give up.
        receiver.recv_timeout(wait + HANG_LIMIT / 10).map_err(|_| Hung)
    }

    pub(crate) fn is_hung(&self) -> bool {
        self.hung_from() <= Instant::now()
    }

    /// Ends once the disk counts as hung.
    pub(crate) async fn hung(&self) {
        while !self.is_hung() {
            sleep_until(self.hung_from()).await;
        }
    }

    /// The earliest time at which the disk can count as hung.
    fn hung_from(&self) -> Instant {
        let oldest = self.running.lock().first().copied();
        oldest.unwrap_or_else(Instant::now) + HANG_LIMIT
    }
}

impl RunningWork {
    fn begin(running: Arc<Mutex<Vec<Instant>>>) -> Self {
        let began = Instant::now();
        running.lock().push(began);
        Self { running, began }
    }
}

impl Drop for RunningWork {
    fn drop(&mut self) {
        let mut running = self.running.lock();
        if let Some(index) = running.iter().position(|began| *began == self.began) {
            running.remove(index);
        }
    }
}

/// Runs `work` on a thread of its own, and waits for [`HANG_LIMIT`] at most. It needs no runtime.
///
/// Unless it gives up, the thread has ended when this returns.
pub(crate) fn unless_hung<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Hung> {
    let (sender, receiver) = mpsc::sync_channel(1);
    let thread = std::thread::spawn(move || sender.send(work()).is_ok());
    let result = receiver.recv_timeout(HANG_LIMIT).map_err(|_| Hung)?;
    // It has sent its result, so it cannot have panicked.
    let _ = thread.join();
    Ok(result)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn work_that_hangs_fails_later_work_at_once_until_it_ends() {
        let pool = Arc::new(BlockingPool::new(2));
        let (resume, resumed) = mpsc::channel::<()>();
        let (begin, begun) = tokio::sync::oneshot::channel();
        let stuck_pool = pool.clone();
        let stuck = tokio::spawn(async move {
            stuck_pool.run(move || begin.send(()).is_ok() && resumed.recv().is_ok()).await
        });
        begun.await.unwrap();
        assert_eq!(pool.run_unless_hung(|| 1).await, Ok(1));

        tokio::time::advance(HANG_LIMIT * 2).await;
        assert_eq!(pool.run_unless_hung(|| 2).await, Err(Hung));

        resume.send(()).unwrap();
        assert_eq!(stuck.await.unwrap(), Some(true));
        assert_eq!(pool.run_unless_hung(|| 3).await, Ok(3));
    }
}
