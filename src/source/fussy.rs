//! Tells a server that fails for one name from a server that is failing.
//!
//! Apache answers 500 for `Inter.var.woff2`, which it takes for a type map, and other servers do so
//! for scripts that they cannot run. Waiting for that to pass would only put off the error.

use std::time::Duration;

use hyper::StatusCode;
use tokio::time::sleep;

use super::body::Body;
use super::error::SourceError;
use super::origin::{Ask, Origin};
use crate::format::TreePath;

/// The file is asked for again after each of these.
const PAUSES: [Duration; 3] =
    [Duration::from_millis(20), Duration::from_millis(80), Duration::from_millis(200)];
/// A server that works has a proper answer for a file that it lacks.
const ABSENT_NAME: &str = "vouchfs-absent";

impl Origin {
    /// Like `open`, for a file that is asked for by the name that its publisher gave it.
    pub(super) async fn open_named(
        &self,
        path: &TreePath,
        ask: &Ask<'_>,
    ) -> Result<Body, SourceError> {
        let mut result = self.open(path, ask).await;
        // Servers choose a handler by an extension.
        if !path.components().any(|name| name.contains(&b'.')) {
            return result;
        }
        for pause in PAUSES {
            if !is_internal_error(&result) || !self.is_working(ask).await {
                return result;
            }
            sleep(pause).await;
            result = self.open(path, ask).await;
        }
        if is_internal_error(&result) { Err(SourceError::RefusedName) } else { result }
    }

    async fn is_working(&self, ask: &Ask<'_>) -> bool {
        let whole = Ask { range: None, ..*ask };
        let answer = self.open(&TreePath::fixed(ABSENT_NAME), &whole).await;
        !answer.is_err_and(|error| error.is_transient())
    }
}

fn is_internal_error(result: &Result<Body, SourceError>) -> bool {
    matches!(
        result,
        Err(SourceError::Status {
            status: StatusCode::INTERNAL_SERVER_ERROR,
            retry_after: None,
            ..
        })
    )
}
