//! Runs a PPSPP swarm on a UDP socket, with a thread of its own.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use tokio::task::AbortHandle;

use super::port::{Guests, Passed, PortEvent, SharedPort};
use crate::wire::ppspp::{Content, Swarm};

/// How many datagrams are taken before anything is answered.
const BATCH: usize = 128;
const MAX_DATAGRAM_LEN: usize = 1 << 16;
/// Datagrams that the host of a shared port has passed on, and that wait. Further ones are lost.
const MAX_PASSED: usize = 1024;
/// On a shared port, a member that has nothing answers a call this late. A caller takes the first answer,
/// and so the member that has most.
const MAX_ANSWER_DELAY: Duration = Duration::from_millis(100);
/// A guest reads the socket itself once the host has left datagrams there for this long, as a stopped process does.
const STAND_IN_AFTER: Duration = Duration::from_millis(500);

/// Takes the datagrams for another swarm of this process.
type Neighbour = Box<dyn Fn(SocketAddr, &[u8]) + Send + Sync>;

/// A swarm that is running. Dropping it closes the channels and ends the thread.
pub(crate) struct Member<C: Content> {
    shared: Arc<Shared<C>>,
    /// The task that keeps our share in a port.
    sharing: Option<AbortHandle>,
}

/// What a member shares with the thread that serves its socket.
struct Shared<C> {
    swarm: Mutex<Swarm<C>>,
    socket: UdpSocket,
    address: SocketAddr,
    /// An eventfd that wakes the thread.
    alarm: OwnedFd,
    /// Until we are the port's host, we send on the socket and get our datagrams through `passed`.
    is_host: AtomicBool,
    passed: Mutex<VecDeque<Passed>>,
    guests: Arc<Guests>,
    neighbour: OnceLock<Neighbour>,
}

/// What only the thread of a socket knows.
#[derive(Default)]
struct Inbox {
    /// Calls, each with the time at which to answer it.
    calls: Vec<(Instant, SocketAddr, Vec<u8>)>,
    /// For a guest: since when datagrams have lain on the socket, while the host passed on none.
    unread_since: Option<Instant>,
}

impl<C: Content + Send + 'static> Member<C> {
    /// `after_turn` runs whenever the swarm may have changed, and has to take its events.
    pub(crate) fn start(
        swarm: Swarm<C>,
        socket: UdpSocket,
        after_turn: impl FnMut(&mut Swarm<C>) + Send + 'static,
    ) -> io::Result<Self> {
        let shared = Self::spawn(swarm, socket, Arc::default(), after_turn)?;
        shared.on_port_event(PortEvent::Hosting);
        Ok(Self { shared, sharing: None })
    }

    /// Like [`Self::start`], on a port that other swarms may have too.
    pub(crate) fn start_sharing(
        swarm: Swarm<C>,
        port: SharedPort,
        after_turn: impl FnMut(&mut Swarm<C>) + Send + 'static,
    ) -> io::Result<Self> {
        let socket = port.socket().try_clone()?.into();
        let shared = Self::spawn(swarm, socket, port.guests(), after_turn)?;
        let weak = Arc::downgrade(&shared);
        let task = tokio::spawn(port.run(move |event| {
            if let Some(shared) = weak.upgrade() {
                shared.on_port_event(event);
            }
        }));
        Ok(Self { shared, sharing: Some(task.abort_handle()) })
    }

    /// Starts a second swarm on this one's socket. There can be only one.
    pub(crate) fn start_beside<D: Content + Send + 'static>(
        &self,
        swarm: Swarm<D>,
        after_turn: impl FnMut(&mut Swarm<D>) + Send + 'static,
    ) -> io::Result<Member<D>> {
        let shared =
            Member::spawn(swarm, self.shared.socket.try_clone()?, Arc::default(), after_turn)?;
        let weak = Arc::downgrade(&shared);
        let pass = move |from, datagram: &[u8]| {
            if let Some(shared) = weak.upgrade() {
                shared.on_port_event(PortEvent::Passed(Passed {
                    from,
                    datagram: datagram.to_vec(),
                    connection: None,
                }));
            }
        };
        self.shared.neighbour.set(Box::new(pass)).map_err(|_| io::ErrorKind::AddrInUse)?;
        Ok(Member { shared, sharing: None })
    }

    fn spawn(
        swarm: Swarm<C>,
        socket: UdpSocket,
        guests: Arc<Guests>,
        after_turn: impl FnMut(&mut Swarm<C>) + Send + 'static,
    ) -> io::Result<Arc<Shared<C>>> {
        let shared = Arc::new(Shared {
            swarm: swarm.into(),
            address: socket.local_addr()?,
            socket,
            alarm: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
            is_host: AtomicBool::new(false),
            passed: Mutex::default(),
            guests,
            neighbour: OnceLock::new(),
        });
        let for_thread = shared.clone();
        let runtime = tokio::runtime::Handle::current();
        std::thread::Builder::new().name("swarm".into()).spawn(move || {
            let _context = runtime.enter();
            for_thread.run(after_turn);
        })?;
        Ok(shared)
    }
}

impl<C: Content> Member<C> {
    pub(crate) fn address(&self) -> SocketAddr {
        self.shared.address
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Swarm<C>> {
        self.shared.swarm.lock()
    }

    /// Has the thread act on the change at once.
    pub(crate) fn change<T>(&self, change: impl FnOnce(&mut Swarm<C>) -> T) -> T {
        let result = change(&mut self.lock());
        self.shared.wake();
        result
    }

    /// Tells the peers that we are leaving.
    pub(crate) fn close(&self) {
        self.lock().close(&mut |to, datagram| self.shared.send(to, datagram));
    }
}

impl<C: Content> Drop for Member<C> {
    fn drop(&mut self) {
        self.close();
        if let Some(task) = &self.sharing {
            task.abort();
        }
    }
}

impl Inbox {
    fn is_standing_in(&self) -> bool {
        self.unread_since.is_some_and(|since| since.elapsed() > STAND_IN_AFTER)
    }

    fn defer(&mut self, from: SocketAddr, call: &[u8], completeness: f64) {
        if self.calls.len() < BATCH {
            let due = Instant::now() + MAX_ANSWER_DELAY.mul_f64(1.0 - completeness.clamp(0.0, 1.0));
            self.calls.push((due, from, call.to_vec()));
        }
    }

    fn time_to_next_call(&self) -> Duration {
        let next = self.calls.iter().map(|(due, ..)| *due).min();
        next.map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now()))
    }
}

impl<C: Content> Shared<C> {
    fn run(self: Arc<Self>, mut after_turn: impl FnMut(&mut Swarm<C>)) {
        let mut buffer = vec![0; MAX_DATAGRAM_LEN];
        let mut wait = Duration::ZERO;
        let start = Instant::now();
        // Peers subtract our times from their own clocks, so ours start from 1970 too.
        let base = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
        let now = || base + start.elapsed();
        let mut transmit = |to, datagram: &[u8]| self.send(to, datagram);
        let mut inbox = Inbox::default();
        loop {
            self.sleep(wait, inbox.is_standing_in());
            let mut swarm = self.swarm.lock();
            let is_member_dropped = Arc::strong_count(&self) == 1;
            if is_member_dropped {
                return;
            }
            let is_host = self.is_host.load(Ordering::Relaxed);
            let is_shared = !is_host || !self.guests.is_empty();
            let passed = std::mem::take(&mut *self.passed.lock());
            if is_host || !passed.is_empty() {
                inbox.unread_since = None;
            } else if !inbox.is_standing_in() {
                let has_unread = self.socket.peek_from(&mut []).is_ok();
                inbox.unread_since =
                    has_unread.then(|| inbox.unread_since.unwrap_or_else(Instant::now));
            }
            let reads_socket = is_host || inbox.is_standing_in();
            let mut take = |swarm: &mut Swarm<C>, from, datagram: &[u8]| {
                if is_shared && Swarm::<C>::is_call(datagram) {
                    inbox.defer(from, datagram, swarm.content.completeness());
                } else {
                    swarm.receive(now(), from, datagram, &mut transmit);
                }
            };
            for Passed { from, datagram, .. } in passed {
                take(&mut swarm, from, &datagram);
            }
            for _ in 0..if reads_socket { BATCH } else { 0 } {
                let Some((datagram, from)) = self.receive(&mut buffer) else { break };
                let is_ours = swarm.is_addressed(datagram);
                if is_ours {
                    take(&mut swarm, from, datagram);
                }
                if !is_ours || Swarm::<C>::is_call(datagram) {
                    self.pass_on(from, datagram);
                }
            }
            for (_, from, call) in inbox.calls.extract_if(.., |(due, ..)| *due <= Instant::now()) {
                swarm.receive(now(), from, &call, &mut transmit);
            }
            wait = swarm.poll(now(), &mut transmit).min(inbox.time_to_next_call());
            after_turn(&mut swarm);
            MutexGuard::unlock_fair(swarm);
        }
    }

    fn receive<'a>(&self, buffer: &'a mut [u8]) -> Option<(&'a [u8], SocketAddr)> {
        let (len, mut from) = self.socket.recv_from(buffer).ok()?;
        from.set_ip(from.ip().to_canonical());
        Some((&buffer[..len], from))
    }

    fn pass_on(&self, from: SocketAddr, datagram: &[u8]) {
        self.guests.pass_to_all(from, datagram);
        if let Some(pass) = self.neighbour.get() {
            pass(from, datagram);
        }
    }

    fn on_port_event(&self, event: PortEvent) {
        match event {
            PortEvent::Hosting => self.is_host.store(true, Ordering::Relaxed),
            PortEvent::Passed(one) => {
                let mut passed = self.passed.lock();
                if passed.len() < MAX_PASSED {
                    passed.push_back(one);
                }
            }
        }
        self.wake();
    }

    fn wake(&self) {
        // A full counter wakes the thread as well.
        let _ = rustix::io::write(&self.alarm, &1u64.to_ne_bytes());
    }

    /// Returns with a datagram, with the alarm, or after `limit`.
    fn sleep(&self, limit: Duration, is_standing_in: bool) {
        let reads_socket = is_standing_in || self.is_host.load(Ordering::Relaxed);
        let datagrams = if reads_socket { PollFlags::IN } else { PollFlags::empty() };
        let mut sources =
            [PollFd::new(&self.socket, datagrams), PollFd::new(&self.alarm, PollFlags::IN)];
        let polled = poll(&mut sources, limit.try_into().ok().as_ref());
        let [_, alarm] = &sources;
        if polled.is_ok() && !alarm.revents().is_empty() {
            // Reading resets it.
            let _ = rustix::io::read(&self.alarm, &mut [0; 8]);
        }
    }

    /// A datagram that cannot be sent counts as lost.
    fn send(&self, mut to: SocketAddr, datagram: &[u8]) {
        if self.address.is_ipv6()
            && let IpAddr::V4(ip) = to.ip()
        {
            to.set_ip(ip.to_ipv6_mapped().into());
        }
        let _ = self.socket.send_to(datagram, to);
    }
}
