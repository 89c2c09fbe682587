//! Holds the fetching of many files to what the link carries in a moment.
//!
//! More at once would be no faster. It would hold up reads, and on a slow link time itself out.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, MutexGuard, watch};
use tokio::time::timeout;

use super::fetcher::Fetcher;

/// The window also grows while a response arrives, so the head of the line looks this often.
const LOOK_INTERVAL: Duration = Duration::from_millis(10);

/// The bytes that one command, or the records of one mount, have on their way.
pub(crate) struct BulkWindow {
    fetcher: Arc<Fetcher>,
    line: Mutex<()>,
    in_flight: watch::Sender<u64>,
}

/// The head of the line. Others wait until it is dropped.
pub(crate) struct Turn<'a> {
    window: &'a BulkWindow,
    _head: MutexGuard<'a, ()>,
}

/// A part of the window, which is free again when this is dropped.
pub(crate) struct Share<'a> {
    window: &'a BulkWindow,
    len: u64,
}

impl BulkWindow {
    pub(crate) fn new(fetcher: Arc<Fetcher>) -> Self {
        Self { fetcher, line: Mutex::default(), in_flight: watch::Sender::new(0) }
    }

    pub(crate) async fn turn(&self) -> Turn<'_> {
        Turn { window: self, _head: self.line.lock().await }
    }
}

impl<'a> Turn<'a> {
    /// Waits until `len` more bytes fit the window, or nothing else is on its way.
    pub(crate) async fn take(&self, len: u64) -> Share<'a> {
        let window = self.window;
        let fits = |taken: &u64| *taken == 0 || taken + len <= window.fetcher.bulk_window();
        let mut in_flight = window.in_flight.subscribe();
        while timeout(LOOK_INTERVAL, in_flight.wait_for(fits)).await.is_err() {}
        window.in_flight.send_modify(|taken| *taken += len);
        Share { window, len }
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        self.window.in_flight.send_modify(|taken| *taken -= self.len);
    }
}
