//! The pauses between the tries of a command that has one server, and no mirror to turn to.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use tracing::debug;

use super::SourceError;

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_secs(2);

/// Lasts for a timeout from the first of the failures in a row.
pub(super) struct Patience {
    timeout: Duration,
    deadline: Option<Instant>,
    pause: Duration,
}

impl Patience {
    pub(super) fn new(timeout: Duration) -> Self {
        Self { timeout, deadline: None, pause: FIRST_PAUSE }
    }

    pub(super) fn on_progress(&mut self) {
        *self = Self::new(self.timeout);
    }

    /// Waits until the next try is due, or returns `error` if there is to be none.
    pub(super) async fn outlast(&mut self, error: SourceError) -> Result<(), SourceError> {
        let deadline = *self.deadline.get_or_insert(Instant::now() + self.timeout);
        let pause = self.pause.mul_f32(0.5 + fastrand::f32());
        let pause = pause.max(error.retry_after().unwrap_or_default());
        if !error.is_transient() || pause > deadline.saturating_duration_since(Instant::now()) {
            return Err(error);
        }
        debug!(%error, ?pause, "retrying");
        sleep(pause).await;
        self.pause = MAX_PAUSE.min(2 * self.pause);
        Ok(())
    }
}
