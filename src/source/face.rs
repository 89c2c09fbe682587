//! A link to a CCNx or NDN forwarder or producer, with a window of Interests and retransmission.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket, UnixStream};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::{Instant, timeout_at};
use tracing::debug;
use url::Url;

use super::error::SourceError;
use super::interest_window::InterestWindow;
use crate::format::icn::{Dialect, IcnName, MAX_PACKET_LEN, Object};
use crate::verify::{Algorithm, Digest};
use crate::wire::icn::{self, Interest, Packet, Reassembler, Received, Refusal};

/// What we ask for; the kernel usually grants less, and the window keeps within that.
const RECEIVE_BUFFER_LEN: usize = 4 << 20;
/// The most Interests in one write to a stream.
const MAX_PER_WRITE: usize = 64;
/// What an object may be named by.
const OBJECT_HASHES: [Algorithm; 3] = [Algorithm::Sha256, Algorithm::Sha512, Algorithm::Sha512Cut];

/// The answer to an Interest, or why none came.
type PacketResult = Result<Bytes, SourceError>;
/// The Interests that a connection's task is to send.
type Outgoing = mpsc::UnboundedReceiver<Vec<u8>>;

/// The connection to one forwarder or producer. It is made when needed, and again after it breaks.
pub(super) struct Face {
    address: Url,
    /// Leaves the hash out of Interests, since Cefore never delivers the answer to one that has it.
    omits_hashes: bool,
    /// Takes packets to send, for as long as the connection lasts.
    sender: tokio::sync::Mutex<Option<mpsc::UnboundedSender<Vec<u8>>>>,
    shared: Arc<Shared>,
}

/// What a face shares with the task of its connection.
#[derive(Default)]
struct Shared {
    /// The pending Interest table.
    waiting: Mutex<HashMap<Key, Vec<oneshot::Sender<PacketResult>>>>,
    window: Mutex<InterestWindow>,
    has_room: Notify,
}

/// What an answer is recognised by.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Key {
    Hash(Digest),
    Name(IcnName),
}

impl Key {
    fn of(interest: &Interest) -> Self {
        match interest.digest {
            Some(digest) => Self::Hash(digest),
            None => Self::Name(interest.name.clone()),
        }
    }
}

/// One Interest's share of the window and of the table, until it is dropped.
struct Slot<'a> {
    shared: &'a Shared,
    key: Key,
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        let mut waiting = self.shared.waiting.lock();
        if let Some(waiters) = waiting.get_mut(&self.key) {
            waiters.retain(|waiter| !waiter.is_closed());
            if waiters.is_empty() {
                waiting.remove(&self.key);
            }
        }
        self.shared.window.lock().in_flight -= 1;
        self.shared.has_room.notify_one();
    }
}

impl Face {
    /// `address` is `udp://`, `tcp://` or `unix://`.
    pub(super) fn new(address: Url) -> Self {
        let omits_hashes =
            address.query().is_some_and(|query| query.eq_ignore_ascii_case("cefore"));
        Self { address, omits_hashes, sender: Default::default(), shared: Arc::default() }
    }

    /// Returns what the object's hash covers, unverified. `timeout` counts from the first sending.
    pub(super) async fn express(&self, mut interest: Interest, timeout: Duration) -> PacketResult {
        if self.omits_hashes {
            interest.digest = None;
        }
        let slot = self.take_slot(Key::of(&interest)).await;
        let deadline = Instant::now() + timeout;
        let (sender, mut receiver) = oneshot::channel();
        self.shared.waiting.lock().entry(slot.key.clone()).or_default().push(sender);
        let window = &self.shared.window;
        for earlier_sends in 0.. {
            let lifetime = window.lock().timeout(earlier_sends);
            let nonce = fastrand::u32(..).to_be_bytes();
            let packet = interest.encode(lifetime.as_millis() as u64, nonce);
            if let Ok(Err(error)) =
                timeout_at(deadline, self.send(interest.name.dialect(), packet)).await
            {
                return Err(error);
            }
            let sent = Instant::now();
            // A forwarder passes a repeated Interest on only once the first has expired.
            let resend_at = sent + lifetime + lifetime / 8;
            if let Ok(Ok(result)) = timeout_at(deadline.min(resend_at), &mut receiver).await {
                let round_trip = if earlier_sends == 0 { Some(sent.elapsed()) } else { None };
                match &result {
                    Ok(bytes) => window.lock().on_answer(bytes.len(), round_trip),
                    Err(SourceError::Returned(Refusal::Congested)) => {
                        window.lock().on_loss(sent, Instant::now());
                    }
                    Err(_) => {}
                }
                return result;
            }
            window.lock().on_loss(sent, Instant::now());
            if Instant::now() >= deadline {
                break;
            }
            debug!(waited = ?sent.elapsed(), "sending an unanswered Interest again");
        }
        Err(SourceError::stalled(timeout))
    }

    async fn take_slot(&self, key: Key) -> Slot<'_> {
        loop {
            let has_room = self.shared.has_room.notified();
            if self.shared.try_enter_window() {
                return Slot { shared: &self.shared, key };
            }
            has_room.await;
        }
    }

    async fn send(&self, dialect: Dialect, packet: Vec<u8>) -> Result<(), SourceError> {
        let mut current = self.sender.lock().await;
        let sender = match current.take() {
            Some(sender) if !sender.is_closed() => sender,
            _ => {
                let connected = self.connect(dialect).await;
                connected.map_err(|error| SourceError::Unreachable(error.to_string()))?
            }
        };
        // If the connection has just broken, its task tells everyone who waits.
        let _ = sender.send(packet);
        *current = Some(sender);
        Ok(())
    }

    async fn connect(&self, dialect: Dialect) -> io::Result<mpsc::UnboundedSender<Vec<u8>>> {
        let (sender, outgoing) = mpsc::unbounded_channel();
        let shared = self.shared.clone();
        let host = self.address.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let port = self.address.port().unwrap_or(icn::default_port(dialect));
        match self.address.scheme() {
            "unix" => {
                let stream = UnixStream::connect(self.address.path()).await?;
                tokio::spawn(shared.run_stream(dialect, stream, outgoing));
            }
            "tcp" => {
                let stream = TcpStream::connect((host, port)).await?;
                stream.set_nodelay(true)?;
                tokio::spawn(shared.run_stream(dialect, stream, outgoing));
            }
            _ => {
                let socket = connect_udp(host, port).await?;
                let options = socket2::SockRef::from(&socket);
                options.set_recv_buffer_size(RECEIVE_BUFFER_LEN)?;
                shared.window.lock().buffer_len = options.recv_buffer_size()?;
                tokio::spawn(shared.run_datagrams(dialect, socket, outgoing));
            }
        }
        Ok(sender)
    }
}

/// Prefers IPv4.
async fn connect_udp(host: &str, port: u16) -> io::Result<UdpSocket> {
    let addresses = tokio::net::lookup_host((host, port)).await?;
    let remote = addresses.min_by_key(SocketAddr::is_ipv6).ok_or(io::ErrorKind::HostUnreachable)?;
    let socket = UdpSocket::bind(if remote.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }).await?;
    socket.connect(remote).await?;
    Ok(socket)
}

impl Shared {
    fn try_enter_window(&self) -> bool {
        let mut window = self.window.lock();
        if !window.has_room() {
            return false;
        }
        window.in_flight += 1;
        // The window may have grown by more than the one slot that was freed.
        if window.has_room() {
            self.has_room.notify_one();
        }
        true
    }

    async fn run_datagrams(
        self: Arc<Self>,
        dialect: Dialect,
        socket: UdpSocket,
        outgoing: Outgoing,
    ) {
        if let Err(error) = self.exchange_datagrams(dialect, socket, outgoing).await {
            self.fail_all(&error);
        }
    }

    async fn run_stream(
        self: Arc<Self>,
        dialect: Dialect,
        stream: impl AsyncRead + AsyncWrite,
        outgoing: Outgoing,
    ) {
        let (reader, writer) = tokio::io::split(stream);
        let result = tokio::select! {
            result = send_packets(writer, outgoing) => result,
            result = self.receive_packets(dialect, reader) => result,
        };
        if let Err(error) = result {
            self.fail_all(&error);
        }
    }

    async fn exchange_datagrams(
        &self,
        dialect: Dialect,
        socket: UdpSocket,
        mut outgoing: Outgoing,
    ) -> io::Result<()> {
        let mut buffer = vec![0; MAX_PACKET_LEN as usize];
        let mut reassembler = Reassembler::new(dialect);
        loop {
            tokio::select! {
                packet = outgoing.recv() => {
                    let Some(packet) = packet else { return Ok(()) };
                    socket.send(&packet).await?;
                }
                len = socket.recv(&mut buffer) => {
                    if let Some(packet) = reassembler.push((), Bytes::copy_from_slice(&buffer[..len?])) {
                        self.dispatch(dialect, packet);
                    }
                }
            }
        }
    }

    async fn receive_packets(
        &self,
        dialect: Dialect,
        reader: impl AsyncRead + Unpin,
    ) -> io::Result<()> {
        let mut packets = PacketStream::new(dialect, reader);
        loop {
            self.dispatch(dialect, packets.next().await?);
        }
    }

    /// Gives a packet to those who wait for it. What nobody waits for, or is malformed, is dropped.
    fn dispatch(&self, dialect: Dialect, bytes: Bytes) {
        let Ok(received) = Received::parse(dialect, bytes) else { return };
        let (waiters, result) = match received.packet {
            Packet::Object(object) => (self.take_waiters_for(&object), Ok(object)),
            Packet::Returned(interest, refusal) => {
                let waiters = self.waiting.lock().remove(&Key::of(&interest));
                (waiters, Err(SourceError::Returned(refusal)))
            }
            _ => return,
        };
        for waiter in waiters.into_iter().flatten() {
            let _ = waiter.send(result.clone());
        }
    }

    /// Looks by name and then by each hash, so that no more is hashed than needed.
    fn take_waiters_for(&self, object: &Bytes) -> Option<Vec<oneshot::Sender<PacketResult>>> {
        let name = Object::parse(object).ok().and_then(|object| object.parsed_name().ok()?);
        let by_hash = OBJECT_HASHES.into_iter().map(|algorithm| Key::Hash(algorithm.hash(object)));
        let mut keys = name.map(Key::Name).into_iter().chain(by_hash);
        keys.find_map(|key| self.waiting.lock().remove(&key))
    }

    /// Call this only once the connection takes no more packets, or a new Interest would wait in vain.
    fn fail_all(&self, error: &io::Error) {
        for waiter in self.waiting.lock().drain().flat_map(|(_, waiters)| waiters) {
            let _ = waiter.send(Err(SourceError::Unreachable(error.to_string())));
        }
    }
}

async fn send_packets(
    mut writer: impl AsyncWrite + Unpin,
    mut outgoing: Outgoing,
) -> io::Result<()> {
    let mut packets = Vec::new();
    while outgoing.recv_many(&mut packets, MAX_PER_WRITE).await > 0 {
        writer.write_all(&packets.concat()).await?;
        packets.clear();
    }
    Ok(())
}

/// Cuts a byte stream into packets, and joins those that are fragments.
pub(crate) struct PacketStream<R> {
    dialect: Dialect,
    reader: R,
    buffer: BytesMut,
    reassembler: Reassembler<()>,
}

impl<R: AsyncRead + Unpin> PacketStream<R> {
    pub(crate) fn new(dialect: Dialect, reader: R) -> Self {
        Self { dialect, reader, buffer: BytesMut::new(), reassembler: Reassembler::new(dialect) }
    }

    pub(crate) async fn next(&mut self) -> io::Result<Bytes> {
        loop {
            let len = icn::packet_len(self.dialect, &self.buffer)
                .map_err(|_| io::Error::other("it sent something that is no packet"))?;
            if let Some(len) = len.filter(|len| *len <= self.buffer.len()) {
                // A copy, so that a small object in memory does not hold on to the whole buffer.
                let packet = Bytes::copy_from_slice(&self.buffer.split_to(len));
                match self.reassembler.push((), packet) {
                    Some(whole) => return Ok(whole),
                    None => continue,
                }
            }
            self.buffer.reserve(MAX_PACKET_LEN as usize);
            if self.reader.read_buf(&mut self.buffer).await? == 0 {
                return Err(io::Error::other("it closed the connection"));
            }
        }
    }
}
