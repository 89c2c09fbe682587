//! Why a task fetches. It holds for all that the task loads on its way, whatever the format.

use crate::speculation::Purpose;

tokio::task_local! {
    static PURPOSE: Purpose;
}

/// Runs `work` for this purpose. Any other work is demand.
pub(crate) async fn for_purpose<T>(purpose: Purpose, work: impl Future<Output = T>) -> T {
    PURPOSE.scope(purpose, work).await
}

pub(super) fn current() -> Purpose {
    PURPOSE.try_with(|purpose| *purpose).unwrap_or(Purpose::Demand)
}
