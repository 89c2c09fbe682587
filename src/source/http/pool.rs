//! The connections to one server: who may use one next, and which give way to those who wait.
//!
//! A request holds a [`Lease`] from its turn until the end of its response. It opens a connection
//! only if none is idle, so the leases also bound the open connections.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};
use tracing::debug;

use super::connect::Connection;
use super::limit::{Limit, Refusal};
use crate::source::turn::Turn;

/// Under the idle limits of common servers and NAT devices, so that a reused connection is alive.
const IDLE_LIMIT: Duration = Duration::from_secs(50);
/// How often a request that waits looks for a connection that could give way.
pub(super) const LOOK_INTERVAL: Duration = Duration::from_millis(100);
/// A connection that was used more lately is likely to be used again at once.
const MIN_UNUSED_TIME: Duration = Duration::from_millis(300);
/// After such a wait, even a connection in steady use gives way at its next pause.
const MAX_WAIT: Duration = Duration::from_secs(3);
/// A server may count a connection for so long after we have closed it.
pub(super) const CLOSE_LAG: Duration = Duration::from_millis(100);

/// Whether a request runs beside others.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Sharing {
    Shared,
    /// Until its answer, it is the only one. That tells a refused connection from a refused file.
    Alone,
}

/// All that belongs to one scheme, host and port.
pub(super) struct Pool {
    state: Mutex<State>,
}

struct State {
    limit: Limit,
    line: VecDeque<Waiter>,
    leases: usize,
    /// How many leases have a connection that the server has answered on.
    accepted: usize,
    is_reserved: bool,
    /// The most recently used is the last.
    idle: Vec<Idle>,
    parked: VecDeque<Parked>,
    /// The tasks of connections that were closed. A new connection waits for one to end.
    closing: Vec<JoinHandle<()>>,
    closed_at: Option<Instant>,
    /// When the server last sent anything.
    heard_at: Option<Instant>,
    quickest_connect: Option<Duration>,
    /// Whether it has ever answered on one connection while it kept another.
    is_parallel: bool,
    /// Whether the next connection to pause is closed.
    must_give_way: bool,
    has_reaper: bool,
}

struct Waiter {
    sender: oneshot::Sender<Lease>,
    sharing: Sharing,
}

struct Idle {
    connection: Connection,
    since: Instant,
}

/// A response that is open while nobody reads it.
struct Parked {
    lease: Weak<Mutex<Option<Lease>>>,
    since: Instant,
}

/// The right to one connection. Dropping it closes that.
pub(super) struct Lease {
    pool: Arc<Pool>,
    pub(super) connection: Option<Connection>,
    is_accepted: bool,
    is_alone: bool,
}

/// The lease of a response, which the pool can take back while that is parked.
#[derive(Clone)]
pub(in crate::source) struct Hold(Arc<Mutex<Option<Lease>>>);

impl Pool {
    pub(super) fn new(max_connections: usize) -> Arc<Self> {
        let state = State {
            limit: Limit::new(max_connections),
            line: VecDeque::new(),
            leases: 0,
            accepted: 0,
            is_reserved: false,
            idle: Vec::new(),
            parked: VecDeque::new(),
            closing: Vec::new(),
            closed_at: None,
            heard_at: None,
            quickest_connect: None,
            is_parallel: false,
            must_give_way: false,
            has_reaper: false,
        };
        Arc::new(Self { state: Mutex::new(state) })
    }

    /// Waits in line. `turn` is told for how long the server has meanwhile answered others.
    pub(super) async fn lease(self: &Arc<Self>, sharing: Sharing, turn: &Turn) -> Lease {
        let began = Instant::now();
        let mut counted_until = began;
        let (sender, mut receiver) = oneshot::channel();
        self.update(|state| state.line.push_back(Waiter { sender, sharing }));
        loop {
            let outcome = timeout(LOOK_INTERVAL, &mut receiver).await;
            if let Some(heard_at) = self.state.lock().heard_at.filter(|at| *at > counted_until) {
                turn.excuse(heard_at - counted_until);
                counted_until = heard_at;
            }
            match outcome {
                Ok(lease) => return lease.expect("a waiter leaves the line only with its lease"),
                Err(_) => self.give_way(began.elapsed() >= MAX_WAIT),
            }
        }
    }

    /// A new connection has got no answer for `waited`. A server with few threads answers it only
    /// once another is closed.
    pub(super) fn on_silence(self: &Arc<Self>, waited: Duration) {
        let is_parallel = self.update(|state| {
            state.close_idle(|idle| idle.since.elapsed() >= MIN_UNUSED_TIME);
            state.is_parallel
        });
        self.give_way(!is_parallel || waited >= MAX_WAIT);
    }

    /// Ends the parked response that has been unused for longest.
    fn give_way(self: &Arc<Self>, is_urgent: bool) {
        let oldest = self.update(|state| {
            state.parked.retain(|parked| parked.lease.strong_count() > 0);
            let oldest = state.parked.pop_front_if(|one| one.since.elapsed() >= MIN_UNUSED_TIME);
            state.must_give_way |= is_urgent && oldest.is_none();
            oldest
        });
        if let Some(lease) = oldest.and_then(|parked| parked.lease.upgrade()) {
            debug!("closing a parked response, as another request waits");
            Hold(lease).close();
        }
    }

    /// Closes all that no request is using.
    pub(super) fn close_unused(self: &Arc<Self>) {
        let parked = self.update(|state| {
            state.close_idle(|_| true);
            state.parked.drain(..).filter_map(|parked| parked.lease.upgrade()).collect::<Vec<_>>()
        });
        for lease in parked {
            Hold(lease).close();
        }
    }

    pub(super) fn back_off(self: &Arc<Self>, others: usize, refusal: Refusal) {
        debug!(others, ?refusal, "the server takes no further connection");
        self.update(|state| state.limit.on_refusal(others, refusal, Instant::now()));
    }

    pub(super) fn leases(&self) -> usize {
        self.state.lock().leases
    }

    /// How many open connections the server has answered on.
    pub(super) fn accepted(&self) -> usize {
        let state = self.state.lock();
        state.accepted + state.idle.len()
    }

    pub(super) fn limit(&self) -> usize {
        self.state.lock().limit.at(Instant::now())
    }

    pub(super) fn is_parallel(&self) -> bool {
        self.state.lock().is_parallel
    }

    pub(super) fn was_heard_since(&self, time: Instant) -> bool {
        self.state.lock().heard_at > Some(time)
    }

    pub(super) fn closed_at(&self) -> Option<Instant> {
        self.state.lock().closed_at
    }

    pub(super) fn quickest_connect(&self) -> Option<Duration> {
        self.state.lock().quickest_connect
    }

    pub(super) fn on_connect(&self, took: Duration) {
        let quickest = &mut self.state.lock().quickest_connect;
        *quickest = Some(quickest.map_or(took, |known| known.min(took)));
    }

    /// Waits until a connection that was closed is gone, so that a new one can take its place.
    pub(super) async fn await_closing(&self) {
        let task = self.state.lock().closing.pop();
        if let Some(task) = task {
            let _ = task.await;
        }
    }

    /// Changes the state, and then hands out the leases that have become free.
    fn update<T>(self: &Arc<Self>, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        let admitted = state.admit();
        drop(state);
        for Waiter { sender, sharing } in admitted {
            let is_alone = sharing == Sharing::Alone;
            let lease =
                Lease { pool: self.clone(), connection: None, is_accepted: false, is_alone };
            // If its request has just given up, the lease is dropped and goes to the next.
            let _ = sender.send(lease);
        }
        result
    }

    async fn reap(pool: Weak<Self>) {
        loop {
            sleep(IDLE_LIMIT / 10).await;
            let Some(pool) = pool.upgrade() else { return };
            let mut state = pool.state.lock();
            state.idle.retain(|idle| idle.since.elapsed() < IDLE_LIMIT);
            state.has_reaper = !state.idle.is_empty();
            if !state.has_reaper {
                return;
            }
        }
    }
}

impl State {
    fn admit(&mut self) -> Vec<Waiter> {
        let limit = self.limit.at(Instant::now());
        let mut admitted = Vec::new();
        while let Some(first) = self.line.front() {
            if first.sender.is_closed() {
                self.line.pop_front();
                continue;
            }
            let is_alone = first.sharing == Sharing::Alone;
            if self.is_reserved || self.leases >= if is_alone { 1 } else { limit } {
                break;
            }
            self.is_reserved = is_alone;
            self.leases += 1;
            admitted.extend(self.line.pop_front());
        }
        // A lease that has no connection yet will take an idle one.
        let room = if self.is_reserved { 1 } else { limit.saturating_sub(self.accepted) };
        let mut excess = self.idle.len().saturating_sub(room);
        self.close_idle(|_| {
            let is_excess = excess > 0;
            excess -= usize::from(is_excess);
            is_excess
        });
        admitted
    }

    fn close_idle(&mut self, mut is_closed: impl FnMut(&Idle) -> bool) {
        for idle in Vec::from_iter(self.idle.extract_if(.., |idle| is_closed(idle))) {
            self.close(idle.connection);
        }
    }

    fn close(&mut self, connection: Connection) {
        self.closing.retain(|task| !task.is_finished());
        self.closing.extend(connection.close());
        self.closed_at = Some(Instant::now());
    }
}

impl Lease {
    /// Takes the idle connection that was used last, if there is one.
    pub(super) fn reuse(&mut self) -> bool {
        self.discard();
        let mut state = self.pool.state.lock();
        self.connection = state.idle.pop().map(|idle| idle.connection);
        self.is_accepted = self.connection.is_some();
        state.accepted += usize::from(self.is_accepted);
        self.is_accepted
    }

    /// Forgets a connection that has ended.
    pub(super) fn discard(&mut self) {
        self.connection = None;
        self.pool.state.lock().accepted -= usize::from(std::mem::take(&mut self.is_accepted));
    }

    /// The head of a response has come. `is_served` is false for a refusal.
    pub(super) fn on_answer(&mut self, is_served: bool) {
        let was_accepted = std::mem::replace(&mut self.is_accepted, true);
        let was_alone = std::mem::take(&mut self.is_alone);
        self.pool.update(|state| {
            state.accepted += usize::from(!was_accepted);
            state.is_reserved &= !was_alone;
            state.must_give_way &= was_accepted;
            state.idle.retain(|idle| !idle.connection.sender.is_closed());
            state.is_parallel |= state.accepted + state.idle.len() > 1;
            if is_served {
                state.heard_at = Some(Instant::now());
                if !state.line.is_empty() {
                    state.limit.on_answer(state.accepted);
                }
            }
        });
    }

    /// Leaves the connection to the next request.
    fn finish(mut self) {
        let Some(connection) = self.connection.take() else { return };
        let mut state = self.pool.state.lock();
        state.accepted -= usize::from(std::mem::take(&mut self.is_accepted));
        if std::mem::take(&mut state.must_give_way) {
            return state.close(connection);
        }
        state.idle.push(Idle { connection, since: Instant::now() });
        if !std::mem::replace(&mut state.has_reaper, true) {
            tokio::spawn(Pool::reap(Arc::downgrade(&self.pool)));
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let connection = self.connection.take();
        self.pool.update(|state| {
            state.leases -= 1;
            state.accepted -= usize::from(self.is_accepted);
            state.is_reserved &= !self.is_alone;
            if let Some(connection) = connection {
                state.close(connection);
            }
        });
    }
}

impl Hold {
    pub(super) fn new(lease: Lease) -> Self {
        Self(Arc::new(Mutex::new(Some(lease))))
    }

    /// Says that nobody reads the response for now, so that it may be closed for another request.
    /// False if all of it has arrived, and it needs no connection any more.
    pub(in crate::source) fn park(&self) -> bool {
        let Some(pool) = self.pool() else { return false };
        let mut state = pool.state.lock();
        if std::mem::take(&mut state.must_give_way) {
            drop(state);
            self.close();
            return true;
        }
        state.parked.retain(|parked| parked.lease.strong_count() > 0);
        state.parked.push_back(Parked { lease: Arc::downgrade(&self.0), since: Instant::now() });
        true
    }

    /// Ends the parking. False if the connection has been given up meanwhile.
    pub(in crate::source) fn resume(&self) -> bool {
        let Some(pool) = self.pool() else { return false };
        let parked = &mut pool.state.lock().parked;
        let own = parked.iter().position(|one| one.lease.as_ptr() == Arc::as_ptr(&self.0));
        own.and_then(|index| parked.remove(index)).is_some()
    }

    pub(super) fn on_bytes(&self) {
        if let Some(pool) = self.pool() {
            pool.state.lock().heard_at = Some(Instant::now());
        }
    }

    /// The response has been read to its end.
    pub(super) fn finish(&self) {
        let lease = self.0.lock().take();
        if let Some(lease) = lease {
            lease.finish();
        }
    }

    pub(super) fn close(&self) {
        let lease = self.0.lock().take();
        drop(lease);
    }

    fn pool(&self) -> Option<Arc<Pool>> {
        self.0.lock().as_ref().map(|lease| lease.pool.clone())
    }
}
