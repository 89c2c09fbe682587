//! Runs the servers' work on the disk, on a few threads however many clients there are.

use crate::source::Turns;

static TURNS: Turns = Turns::new(16);

/// `None` if the process is ending.
pub(super) async fn in_turn<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    TURNS.run(work).await.ok()
}
