//! The host's list of the other processes that share its port.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use socket2::Socket;
use tokio::net::UnixStream;
use tokio::time::{Instant, sleep};

use super::line::{Door, Line};
use crate::wire::extension::NodeId;

/// Accepting fails when descriptors run out, and would fail again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// A guest that has been late, as a stopped process is, holds up no further search for this long.
const SKIP_TIME: Duration = Duration::from_secs(5);

/// The one that was last of use comes first.
#[derive(Default)]
pub(crate) struct Guests(Mutex<Vec<Arc<Guest>>>);

/// Another process that shares the port.
pub(crate) struct Guest {
    node: NodeId,
    line: Line,
    late_at: Mutex<Option<Instant>>,
}

impl Guests {
    /// Runs for ever.
    pub(super) async fn admit_all(&self, door: &Door, socket: &Socket) {
        let mut stays = FuturesUnordered::new();
        loop {
            tokio::select! {
                accepted = door.accept() => match accepted {
                    Ok(line) if line.is_own_user() => stays.push(self.admit(line, socket)),
                    Ok(_) => {}
                    Err(_) => sleep(ACCEPT_PAUSE).await,
                },
                Some(()) = stays.next() => {}
            }
        }
    }

    /// Lists a guest until it ends.
    async fn admit(&self, line: Line, socket: &Socket) {
        let Ok(node) = line.hear_guest().await else { return };
        let guest = Arc::new(Guest { node, line, late_at: Mutex::default() });
        {
            // Nothing may be passed before the welcome, nor be missed after it.
            let mut guests = self.0.lock();
            if guest.line.welcome(socket).is_err() {
                return;
            }
            guests.push(guest.clone());
        }
        guest.line.until_closed().await;
        self.0.lock().retain(|other| !Arc::ptr_eq(other, &guest));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }

    pub(crate) fn by_node(&self, node: NodeId) -> Option<Arc<Guest>> {
        self.0.lock().iter().find(|guest| guest.node == node).cloned()
    }

    /// Those that have not been late just now.
    pub(crate) fn prompt(&self) -> Vec<Arc<Guest>> {
        self.0.lock().iter().filter(|guest| guest.is_prompt()).cloned().collect()
    }

    pub(crate) fn record_use(&self, guest: &Arc<Guest>) {
        self.0.lock().sort_by_key(|other| !Arc::ptr_eq(other, guest));
    }

    /// Gives a datagram to each guest. For one that is far behind, it counts as lost.
    pub(crate) fn pass_to_all(&self, from: SocketAddr, datagram: &[u8]) {
        for guest in self.0.lock().iter() {
            let _ = guest.line.pass(from, datagram, None);
        }
    }
}

impl Guest {
    /// A connection that the guest takes for one from `client`.
    pub(crate) fn connect(&self, client: SocketAddr) -> io::Result<UnixStream> {
        let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
        self.line.pass(client, &[], Some(theirs.as_fd()))?;
        ours.set_nonblocking(true)?;
        UnixStream::from_std(ours)
    }

    pub(crate) fn record_lateness(&self) {
        *self.late_at.lock() = Some(Instant::now());
    }

    fn is_prompt(&self) -> bool {
        self.late_at.lock().is_none_or(|at| at.elapsed() > SKIP_TIME)
    }
}
