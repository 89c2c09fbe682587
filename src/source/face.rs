//! A link to a CCNx or NDN forwarder or producer, with a window of Interests and retransmission.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket, UnixStream};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::{Instant, timeout_at};
use url::Url;

use super::SourceError;
use crate::format::icn::{Dialect, IcnName, MAX_PACKET_LEN, Object};
use crate::verify::{Algorithm, Digest};
use crate::wire::RoundTrip;
use crate::wire::icn::{self, Interest, Packet, Received, Refusal};

const FIRST_WINDOW: f64 = 8.0;
const MAX_WINDOW: f64 = 256.0;
const FIRST_TIMEOUT: Duration = Duration::from_millis(500);
const TIMEOUT_RANGE: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(4));
/// What we ask for; the kernel usually grants less, and the window keeps within that.
const RECEIVE_BUFFER_LEN: usize = 4 << 20;

type Answer = Result<Bytes, SourceError>;

/// What an answer is recognised by.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Key {
    Hash(Digest),
    Name(IcnName),
}

impl Key {
    fn of(interest: &Interest) -> Self {
        interest.digest.map_or_else(|| Self::Name(interest.name.clone()), Self::Hash)
    }
}

pub(crate) struct Face {
    address: Url,
    /// Leaves the hash out of Interests, since Cefore never delivers the answer to one that has it.
    omits_hashes: bool,
    /// Takes packets to send, for as long as the link lasts.
    link: tokio::sync::Mutex<Option<mpsc::UnboundedSender<Vec<u8>>>>,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    waiting: Mutex<HashMap<Key, Vec<oneshot::Sender<Answer>>>>,
    flow: Mutex<Flow>,
    has_room: Notify,
}

/// Additive increase and multiplicative decrease, with the timer of RFC 6298.
struct Flow {
    window: f64,
    /// Up to here the window doubles in each round trip.
    threshold: f64,
    in_flight: usize,
    /// The smoothed round trip and its variation.
    round_trip: Option<RoundTrip>,
    last_cut: Option<Instant>,
    /// How many bytes can arrive at once without being dropped.
    buffer_len: usize,
}

impl Default for Flow {
    fn default() -> Self {
        Self {
            window: FIRST_WINDOW,
            threshold: MAX_WINDOW,
            in_flight: 0,
            round_trip: None,
            last_cut: None,
            buffer_len: usize::MAX,
        }
    }
}

impl Flow {
    fn timeout(&self) -> Duration {
        self.round_trip.map_or(FIRST_TIMEOUT, |RoundTrip { mean, spread }| {
            (mean + 4 * spread).clamp(TIMEOUT_RANGE.0, TIMEOUT_RANGE.1)
        })
    }

    /// `took` is `None` after a retransmission, when it is unknown which Interest was answered.
    fn answered(&mut self, len: usize, took: Option<Duration>) {
        if let Some(took) = took {
            self.round_trip = Some(RoundTrip::after(self.round_trip, took));
        }
        let growth = if self.window < self.threshold { 1.0 } else { 1.0 / self.window };
        // The kernel counts a datagram at up to twice its size.
        let fitting = (self.buffer_len / (2 * len + 1024)).max(2);
        self.window = (self.window + growth).min(MAX_WINDOW).min(fitting as f64);
    }

    /// Losses of Interests that were sent before the last cut are the same event.
    fn lost(&mut self, sent: Instant, now: Instant) {
        if self.last_cut.is_none_or(|cut| cut < sent) {
            self.window = (self.window / 2.0).max(2.0);
            (self.threshold, self.last_cut) = (self.window, Some(now));
        }
    }
}

/// One Interest's place in the window and in the table.
struct Slot<'a>(&'a Shared, Key);

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        let mut waiting = self.0.waiting.lock();
        let others =
            waiting.remove(&self.1).into_iter().flatten().filter(|waiter| !waiter.is_closed());
        waiting.extend(
            Some(Vec::from_iter(others))
                .filter(|others| !others.is_empty())
                .map(|o| (self.1.clone(), o)),
        );
        self.0.flow.lock().in_flight -= 1;
        self.0.has_room.notify_one();
    }
}

impl Face {
    /// `address` is `udp://`, `tcp://` or `unix://`.
    pub(super) fn new(address: Url) -> Self {
        let omits_hashes =
            address.query().is_some_and(|query| query.eq_ignore_ascii_case("cefore"));
        Self { address, omits_hashes, link: Default::default(), shared: Arc::default() }
    }

    /// Returns what the object's hash covers, unverified. `patience` counts from the first sending.
    pub(super) async fn express(&self, mut interest: Interest, patience: Duration) -> Answer {
        interest.digest = interest.digest.filter(|_| !self.omits_hashes);
        let _slot = self.enter(Key::of(&interest)).await;
        let deadline = Instant::now() + patience;
        let (sender, mut answer) = oneshot::channel();
        self.shared.waiting.lock().entry(Key::of(&interest)).or_default().push(sender);
        for attempt in 0.. {
            let wait = self
                .shared
                .flow
                .lock()
                .timeout()
                .saturating_mul(1 << u32::min(attempt, 6))
                .min(TIMEOUT_RANGE.1);
            // A forwarder passes a repeated Interest on only once the first has expired.
            let packet = interest.encode(wait.as_millis() as u64, fastrand::u32(..).to_be_bytes());
            timeout_at(deadline, self.send(interest.name.dialect(), packet))
                .await
                .unwrap_or(Ok(()))?;
            let sent = Instant::now();
            if let Ok(Ok(answer)) =
                timeout_at(deadline.min(sent + wait + wait / 8), &mut answer).await
            {
                match &answer {
                    Ok(bytes) => self
                        .shared
                        .flow
                        .lock()
                        .answered(bytes.len(), (attempt == 0).then(|| sent.elapsed())),
                    Err(SourceError::Returned(Refusal::Congested)) => {
                        self.shared.flow.lock().lost(sent, Instant::now())
                    }
                    Err(_) => {}
                }
                return answer;
            }
            self.shared.flow.lock().lost(sent, Instant::now());
            if Instant::now() >= deadline {
                break;
            }
        }
        Err(SourceError::stalled(patience))
    }

    async fn enter(&self, key: Key) -> Slot<'_> {
        loop {
            let has_room = self.shared.has_room.notified();
            {
                let mut flow = self.shared.flow.lock();
                if (flow.in_flight as f64) < flow.window {
                    flow.in_flight += 1;
                    // The window may have grown by more than the one place that was freed.
                    if (flow.in_flight as f64) < flow.window {
                        self.shared.has_room.notify_one();
                    }
                    return Slot(&self.shared, key);
                }
            }
            has_room.await;
        }
    }

    async fn send(&self, dialect: Dialect, packet: Vec<u8>) -> Result<(), SourceError> {
        let mut link = self.link.lock().await;
        let sender = match link.take().filter(|sender| !sender.is_closed()) {
            Some(sender) => sender,
            None => self
                .connect(dialect)
                .await
                .map_err(|error| SourceError::Unreachable(error.to_string()))?,
        };
        // If the link has just broken, its end tells everyone who waits.
        let _ = link.insert(sender).send(packet);
        Ok(())
    }

    async fn connect(&self, dialect: Dialect) -> io::Result<mpsc::UnboundedSender<Vec<u8>>> {
        let ((sender, outgoing), shared) = (mpsc::unbounded_channel(), self.shared.clone());
        let port = self.address.port().unwrap_or(icn::default_port(dialect));
        let host = (self.address.host_str().unwrap_or_default().trim_matches(['[', ']']), port);
        match self.address.scheme() {
            "unix" => drop(tokio::spawn(shared.run_stream(
                dialect,
                UnixStream::connect(self.address.path()).await?,
                outgoing,
            ))),
            "tcp" => {
                let stream = TcpStream::connect(host).await?;
                stream.set_nodelay(true)?;
                tokio::spawn(shared.run_stream(dialect, stream, outgoing));
            }
            _ => {
                let remote =
                    tokio::net::lookup_host(host).await?.min_by_key(|address| address.is_ipv6());
                let remote = remote.ok_or(io::ErrorKind::HostUnreachable)?;
                let socket =
                    UdpSocket::bind(if remote.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }).await?;
                socket.connect(remote).await?;
                let options = socket2::SockRef::from(&socket);
                options.set_recv_buffer_size(RECEIVE_BUFFER_LEN)?;
                shared.flow.lock().buffer_len = options.recv_buffer_size()?;
                tokio::spawn(shared.run_datagrams(dialect, socket, outgoing));
            }
        }
        Ok(sender)
    }
}

impl Shared {
    async fn run_datagrams(
        self: Arc<Self>,
        dialect: Dialect,
        socket: UdpSocket,
        mut outgoing: mpsc::UnboundedReceiver<Vec<u8>>,
    ) {
        let mut buffer = vec![0; MAX_PACKET_LEN as usize];
        let error = loop {
            let step = tokio::select! {
                packet = outgoing.recv() => match packet {
                    Some(packet) => socket.send(&packet).await.map(drop),
                    None => return,
                },
                len = socket.recv(&mut buffer) => len.map(|len| self.dispatch(dialect, Bytes::copy_from_slice(&buffer[..len]))),
            };
            if let Err(error) = step {
                break error;
            }
        };
        drop(outgoing);
        self.fail_all(&error);
    }

    async fn run_stream(
        self: Arc<Self>,
        dialect: Dialect,
        stream: impl AsyncRead + AsyncWrite,
        mut outgoing: mpsc::UnboundedReceiver<Vec<u8>>,
    ) {
        let (reader, mut writer) = tokio::io::split(stream);
        let send = async {
            let mut packets = Vec::new();
            while outgoing.recv_many(&mut packets, 64).await > 0 {
                writer.write_all(&std::mem::take(&mut packets).concat()).await?;
            }
            Ok(())
        };
        let receive = async {
            let mut packets = PacketStream::new(dialect, reader);
            loop {
                self.dispatch(dialect, packets.next().await?);
            }
        };
        let result: io::Result<()> =
            tokio::select! { result = send => result, result = receive => result };
        drop(outgoing);
        result.unwrap_or_else(|error| self.fail_all(&error));
    }

    /// What nobody waits for, or is malformed, is dropped.
    fn dispatch(&self, dialect: Dialect, bytes: Bytes) {
        let (waiters, answer) = match Received::parse(dialect, bytes)
            .map(|received| received.packet)
        {
            Ok(Packet::Object(object)) => {
                let name = Object::parse(&object)
                    .ok()
                    .and_then(|object| object.parsed_name().ok()?)
                    .map(Key::Name);
                let hashes = [Algorithm::Sha256, Algorithm::Sha512, Algorithm::Sha512Cut]
                    .into_iter()
                    .map(|a| Key::Hash(a.hash(&object)));
                (
                    name.into_iter().chain(hashes).find_map(|key| self.waiting.lock().remove(&key)),
                    Ok(object.clone()),
                )
            }
            Ok(Packet::Returned(interest, why)) => {
                (self.waiting.lock().remove(&Key::of(&interest)), Err(SourceError::Returned(why)))
            }
            _ => return,
        };
        waiters.into_iter().flatten().for_each(|waiter| drop(waiter.send(answer.clone())));
    }

    fn fail_all(&self, error: &io::Error) {
        for waiter in self.waiting.lock().drain().flat_map(|(_, waiters)| waiters) {
            let _ = waiter.send(Err(SourceError::Unreachable(error.to_string())));
        }
    }
}

/// Cuts a byte stream into packets.
pub(crate) struct PacketStream<R> {
    dialect: Dialect,
    reader: R,
    buffer: BytesMut,
}

impl<R: AsyncRead + Unpin> PacketStream<R> {
    pub(crate) fn new(dialect: Dialect, reader: R) -> Self {
        Self { dialect, reader, buffer: BytesMut::new() }
    }

    pub(crate) async fn next(&mut self) -> io::Result<Bytes> {
        loop {
            let len = icn::packet_len(self.dialect, &self.buffer)
                .map_err(|_| io::Error::other("it sent something that is no packet"))?;
            if let Some(len) = len.filter(|len| *len <= self.buffer.len()) {
                // A copy, so that a small object in memory does not hold on to the whole buffer.
                return Ok(Bytes::copy_from_slice(&self.buffer.split_to(len)));
            }
            self.buffer.reserve(MAX_PACKET_LEN as usize);
            if self.reader.read_buf(&mut self.buffer).await? == 0 {
                return Err(io::Error::other("it closed the connection"));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_grows_is_cut_once_for_a_burst_of_losses_and_fits_the_buffer() {
        let (mut flow, now, ms) = (Flow::default(), Instant::now(), Duration::from_millis);
        (0..56).for_each(|_| flow.answered(1500, Some(ms(200))));
        assert_eq!((flow.window, flow.timeout().as_millis()), (64.0, 200));
        (0..10).for_each(|_| flow.lost(now, now + ms(300)));
        assert_eq!(flow.window, 32.0);
        flow.buffer_len = 425_984;
        flow.answered(65_000, None);
        assert_eq!(flow.window, 3.0);
    }
}
