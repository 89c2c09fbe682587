//! A file that programs are reading, and what keeps the kernel's retries from doubling a deadline.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use crate::content::{ContentError, Foresight, Reader};
use crate::format::TreePath;

/// When its readahead fails, the kernel at once asks again for the page that a program waits for.
const KERNEL_RETRY_WINDOW: Duration = Duration::from_millis(100);
/// How long such a retry may take. Its page may lie in a cached block, beside the one that failed.
const KERNEL_RETRY_WAIT: Duration = Duration::from_millis(300);
/// A failure is slow if it took more than this part of the deadline. A quicker one is cheap to repeat.
const SLOW_FAILURE_DIVISOR: u32 = 4;

/// The state of a file between reads.
pub(super) struct OpenFile {
    pub(super) path: TreePath,
    reader: Arc<Reader>,
    slow_failures: Mutex<Vec<SlowFailure>>,
}

/// A read that has just failed after a long wait. Repeating it must not double the wait.
struct SlowFailure {
    at: Instant,
    range: Range<u64>,
    error: ContentError,
}

impl OpenFile {
    pub(super) fn new(path: TreePath, reader: Arc<Reader>) -> Self {
        Self { path, reader, slow_failures: Mutex::default() }
    }

    /// `deadline` is how long a read may go without progress.
    pub(super) async fn read(
        &self,
        foresight: Foresight,
        offset: u64,
        len: u64,
        deadline: Duration,
    ) -> Result<Vec<Bytes>, ContentError> {
        let began = Instant::now();
        let earlier_error = self.slow_failure_at(offset, began);
        let is_retry = earlier_error.is_some();
        let reading = self.reader.read_with(foresight, offset, len);
        let result = match earlier_error {
            Some(error) => timeout(KERNEL_RETRY_WAIT, reading).await.unwrap_or(Err(error)),
            None => reading.await,
        };
        // A retry counts too, since the kernel asks in turn for each program that waits for the page.
        if let Err(error) = &result
            && (is_retry || began.elapsed() > deadline / SLOW_FAILURE_DIVISOR)
        {
            let range = offset..offset + len;
            let failure = SlowFailure { at: Instant::now(), range, error: error.clone() };
            self.slow_failures.lock().push(failure);
        }
        result
    }

    fn slow_failure_at(&self, offset: u64, now: Instant) -> Option<ContentError> {
        let mut failures = self.slow_failures.lock();
        failures.retain(|failure| now < failure.at + KERNEL_RETRY_WINDOW);
        let failure = failures.iter().find(|failure| failure.range.contains(&offset))?;
        Some(failure.error.clone())
    }
}
