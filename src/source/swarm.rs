//! Runs a PPSPP swarm on a UDP socket, with a thread of its own.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};

use crate::wire::ppspp::{Content, Swarm};

/// How many datagrams are taken before anything is answered.
const BATCH: usize = 128;
/// What we ask for; the kernel may grant less.
const BUFFER_LEN: usize = 4 << 20;
const MAX_DATAGRAM_LEN: usize = 1 << 16;

/// `[::]` takes IPv4 too, and is all IPv4 addresses on a machine without IPv6.
pub(crate) fn bind_udp(address: SocketAddr) -> io::Result<UdpSocket> {
    let kind = socket2::Type::DGRAM.nonblocking();
    let socket = match socket2::Socket::new(socket2::Domain::for_address(address), kind, None) {
        Err(_) if address.ip() == Ipv6Addr::UNSPECIFIED => {
            return bind_udp((Ipv4Addr::UNSPECIFIED, address.port()).into());
        }
        other => other?,
    };
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_recv_buffer_size(BUFFER_LEN)?;
    socket.set_send_buffer_size(BUFFER_LEN)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// A swarm that is running. Dropping it closes the channels and ends the thread.
pub(crate) struct Member<C: Content>(Arc<Shared<C>>);

/// What a member shares with the thread that serves its socket.
struct Shared<C> {
    swarm: Mutex<Swarm<C>>,
    socket: UdpSocket,
    address: SocketAddr,
    /// An eventfd that wakes the thread.
    alarm: OwnedFd,
}

impl<C: Content + Send + 'static> Member<C> {
    /// `after_turn` runs whenever the swarm may have changed, and has to take its events.
    pub(crate) fn start(
        swarm: Swarm<C>,
        socket: UdpSocket,
        after_turn: impl FnMut(&mut Swarm<C>) + Send + 'static,
    ) -> io::Result<Self> {
        let alarm = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let shared =
            Arc::new(Shared { swarm: swarm.into(), address: socket.local_addr()?, socket, alarm });
        let for_thread = shared.clone();
        let runtime = tokio::runtime::Handle::current();
        std::thread::Builder::new().name("swarm".into()).spawn(move || {
            let _context = runtime.enter();
            for_thread.run(after_turn);
        })?;
        Ok(Self(shared))
    }
}

impl<C: Content> Member<C> {
    pub(crate) fn address(&self) -> SocketAddr {
        self.0.address
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Swarm<C>> {
        self.0.swarm.lock()
    }

    /// Has the thread act on the change at once.
    pub(crate) fn change<T>(&self, change: impl FnOnce(&mut Swarm<C>) -> T) -> T {
        let result = change(&mut self.lock());
        // A full counter wakes the thread as well.
        let _ = rustix::io::write(&self.0.alarm, &1u64.to_ne_bytes());
        result
    }

    /// Tells the peers that we are leaving.
    pub(crate) fn close(&self) {
        self.lock().close(&mut |to, datagram| self.0.send(to, datagram));
    }
}

impl<C: Content> Drop for Member<C> {
    fn drop(&mut self) {
        self.close();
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
        loop {
            self.sleep(wait);
            let mut swarm = self.swarm.lock();
            let is_member_dropped = Arc::strong_count(&self) == 1;
            if is_member_dropped {
                return;
            }
            for _ in 0..BATCH {
                let Ok((len, mut from)) = self.socket.recv_from(&mut buffer) else { break };
                from.set_ip(from.ip().to_canonical());
                swarm.receive(now(), from, &buffer[..len], &mut transmit);
            }
            wait = swarm.poll(now(), &mut transmit);
            after_turn(&mut swarm);
            MutexGuard::unlock_fair(swarm);
        }
    }

    /// Returns with a datagram, with the alarm, or after `limit`.
    fn sleep(&self, limit: Duration) {
        let mut sources =
            [PollFd::new(&self.socket, PollFlags::IN), PollFd::new(&self.alarm, PollFlags::IN)];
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
