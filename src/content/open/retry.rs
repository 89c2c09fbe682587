//! Asks an origin for what has no hash yet, for a user who is waiting.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::Opener;
use crate::source::{Origin, SourceError};

const PAUSES: [Duration; 2] = [Duration::from_millis(100), Duration::from_millis(300)];

impl Opener {
    /// Repeats `ask` after a fault that may pass. It is told how long the origin may be silent.
    pub(super) async fn retrying<T, F>(
        &self,
        origin: &Origin,
        ask: impl Fn(Duration) -> F,
    ) -> Result<T, SourceError>
    where
        F: Future<Output = Result<T, SourceError>>,
    {
        let (timeout, mut pauses) = (self.fetcher.timeout(), PAUSES.into_iter());
        // The first address may be dead, and an origin that is only slow gets its time after that.
        let (deadline, mut patience) = (Instant::now() + timeout, timeout / 3);
        loop {
            let began = Instant::now();
            let error = match ask(std::mem::replace(&mut patience, timeout)).await {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            origin.failed(Some(&error), began);
            let asked =
                origin.health().not_before().map_or(Duration::ZERO, |until| until - Instant::now());
            match pauses.next().map(|pause| pause.max(asked)) {
                Some(pause) if error.is_transient() && pause < deadline - Instant::now() => {
                    sleep(pause).await
                }
                _ => return Err(error),
            }
        }
    }
}
