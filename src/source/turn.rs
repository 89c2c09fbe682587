//! Keeps the time that a request waits for a connection from counting as its server's silence.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};

/// How long a request has stood in line while its server was answering others.
#[derive(Clone, Default)]
pub(crate) struct Turn(Arc<Mutex<Duration>>);

impl Turn {
    pub(super) fn excuse(&self, waited: Duration) {
        *self.0.lock() += waited;
    }

    /// Runs `work` until the time that `deadline` gives. That is asked again, and told for how
    /// much longer, whenever the request has stood in line.
    pub(crate) async fn within<T>(
        &self,
        work: impl Future<Output = T>,
        mut deadline: impl FnMut(Duration) -> Instant,
    ) -> Option<T> {
        let mut work = pin!(work);
        let mut until = deadline(Duration::ZERO);
        loop {
            let outcome = timeout_at(until, &mut work).await.ok();
            let excused = std::mem::take(&mut *self.0.lock());
            if !excused.is_zero() {
                until = deadline(excused);
            }
            if outcome.is_some() || excused.is_zero() {
                return outcome;
            }
        }
    }
}
