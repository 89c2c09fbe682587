//! Keeps the kernel's retries from multiplying a deadline.
//!
//! When a request fails, the kernel asks again for each program that waited for the same page or
//! name, one after the other. Each would otherwise wait as long as the first.

use std::ops::Range;
use std::pin::Pin;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::FsError;
use crate::content::ContentError;
use crate::format::Name;

/// The kernel asks again at once.
const RETRY_WINDOW: Duration = Duration::from_millis(100);
/// How long the first retry may take. Its page may lie in a cached block, beside the one that
/// failed. Each further retry gets half as long, so any number of them take twice this.
const FIRST_RETRY_WAIT: Duration = Duration::from_millis(300);
/// A failure is slow if it took more than this part of the deadline. A quicker one is cheap to repeat.
const SLOW_FAILURE_DIVISOR: u32 = 4;

/// What a request is about. Each has an inode number.
pub(super) enum Subject<'a> {
    Bytes(u64, Range<u64>),
    Name(u64, &'a Name),
    /// A listing or the target of a link.
    Whole(u64),
}

/// The requests that have just failed after a long wait.
#[derive(Default)]
pub(super) struct Retries(Mutex<Vec<SlowFailure>>);

struct SlowFailure {
    ino: u64,
    bytes: Option<Range<u64>>,
    name: Option<Name>,
    at: Instant,
    /// What the next retry is given.
    wait: Duration,
    error: ContentError,
}

impl Retries {
    /// `deadline` is how long a request may go without progress. A fetch that a retry has begun goes on.
    pub(super) async fn bound<T>(
        &self,
        subject: Subject<'_>,
        deadline: Duration,
        request: Pin<&mut impl Future<Output = Result<T, FsError>>>,
    ) -> Result<T, FsError> {
        let began = Instant::now();
        let Some((wait, error)) = self.earlier(&subject, began) else {
            let result = request.await;
            if began.elapsed() > deadline / SLOW_FAILURE_DIVISOR {
                self.record(subject, FIRST_RETRY_WAIT, &result);
            }
            return result;
        };
        let result = timeout(wait, request).await.unwrap_or(Err(error.into()));
        self.record(subject, wait / 2, &result);
        result
    }

    fn earlier(&self, subject: &Subject<'_>, now: Instant) -> Option<(Duration, ContentError)> {
        let mut failures = self.0.lock();
        failures.retain(|failure| now < failure.at + RETRY_WINDOW);
        let failure = failures.iter().rfind(|failure| failure.is_about(subject))?;
        Some((failure.wait, failure.error.clone()))
    }

    fn record<T>(&self, subject: Subject<'_>, wait: Duration, result: &Result<T, FsError>) {
        let Err(FsError::Content(error)) = result else { return };
        let (ino, bytes, name) = match subject {
            Subject::Bytes(ino, bytes) => (ino, Some(bytes), None),
            Subject::Name(ino, name) => (ino, None, Some(name.clone())),
            Subject::Whole(ino) => (ino, None, None),
        };
        let at = Instant::now();
        self.0.lock().push(SlowFailure { ino, bytes, name, at, wait, error: error.clone() });
    }
}

impl SlowFailure {
    fn is_about(&self, subject: &Subject<'_>) -> bool {
        match subject {
            Subject::Bytes(ino, bytes) => {
                self.ino == *ino
                    && self.bytes.as_ref().is_some_and(|own| own.contains(&bytes.start))
            }
            Subject::Name(ino, name) => self.ino == *ino && self.name.as_ref() == Some(name),
            Subject::Whole(ino) => self.ino == *ino && self.name.is_none(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use super::*;

    const DEADLINE: Duration = Duration::from_secs(4);

    async fn fail(retries: &Retries, subject: Subject<'_>) {
        let silent = async {
            tokio::time::sleep(DEADLINE).await;
            Err::<(), _>(ContentError::BlockLength("file".into()).into())
        };
        assert!(retries.bound(subject, DEADLINE, pin!(silent)).await.is_err());
    }

    #[tokio::test(start_paused = true)]
    async fn any_number_of_retries_add_under_a_second_and_other_requests_get_their_time() {
        let name = Name::new(b"name").unwrap();
        let retries = Retries::default();
        let subjects =
            [|_| Subject::Bytes(1, 0..4096), |name| Subject::Name(1, name), |_| Subject::Whole(2)];
        for subject in subjects {
            let start = Instant::now();
            for _ in 0..200 {
                fail(&retries, subject(&name)).await;
            }
            let extra = start.elapsed().checked_sub(DEADLINE).unwrap();
            assert!(extra < Duration::from_secs(1), "{extra:?}");
        }
    }
}
