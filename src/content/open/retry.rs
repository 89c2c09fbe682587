//! Asks an origin for what has no hash yet, for a user who is waiting.

use std::time::Duration;

use super::Opener;
use crate::fetch;
use crate::source::{Origin, SourceError};

impl Opener {
    /// Repeats `ask` after a fault that may pass. It is told how long the origin may be silent.
    pub(super) async fn retrying<T, F>(
        &self,
        origin: &Origin,
        ask: impl Fn(Duration) -> F + Send + Sync,
    ) -> Result<T, SourceError>
    where
        T: Send,
        F: Future<Output = Result<T, SourceError>> + Send,
    {
        fetch::retry_request(origin, self.fetcher.timeout(), ask).await
    }
}
