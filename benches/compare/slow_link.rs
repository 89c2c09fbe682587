//! A TCP relay that imitates a link. The *slow link* has a round trip of 40 ms, and 100 Mbit/s for
//! all its connections together.
//!
//! A new connection costs one round trip. TCP's slow start is not imitated.

use std::collections::VecDeque;
use std::net::TcpListener;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

pub const BYTES_PER_SECOND: f64 = 100e6 / 8.0;
pub const ROUND_TRIP: Duration = Duration::from_millis(40);
const SLOW: Link =
    Link { round_trip: ROUND_TRIP, bytes_per_second: BYTES_PER_SECOND, window: None };
/// Room for a crowd that connects at once.
const BACKLOG: i32 = 4096;
/// The resolution of tokio's timers.
const TICK: Duration = Duration::from_millis(1);
static CARRIED: AtomicUsize = AtomicUsize::new(0);

/// What a relay imitates.
#[derive(Clone, Copy)]
pub struct Link {
    pub round_trip: Duration,
    pub bytes_per_second: f64,
    /// The most that one connection carries in a round trip.
    pub window: Option<usize>,
}

/// Bytes on their way.
struct Packet {
    arrival: Instant,
    bytes: Vec<u8>,
}

/// The bytes of all links so far, both ways.
pub fn carried() -> usize {
    CARRIED.load(Relaxed)
}

/// Returns the URL that leads to `port`.
pub fn to(port: u16) -> String {
    SLOW.to(port)
}

/// Like [`to`], for clients that come to `listener`.
pub fn from(listener: TcpListener, port: u16) -> String {
    SLOW.start(listener, port)
}

impl Link {
    /// Returns the URL that leads to `port`.
    pub fn to(self, port: u16) -> String {
        self.start(TcpListener::bind("127.0.0.1:0").unwrap(), port)
    }

    /// One thread carries all connections, since those of a crowd would use up the machine's process ids.
    fn start(self, listener: TcpListener, port: u16) -> String {
        socket2::SockRef::from(&listener).listen(BACKLOG).unwrap();
        listener.set_nonblocking(true).unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        std::thread::spawn(move || runtime.block_on(relay(self, listener, port)));
        url
    }
}

async fn relay(link: Link, listener: TcpListener, port: u16) {
    let listener = tokio::net::TcpListener::from_std(listener).unwrap();
    let [up, down] = [(); 2].map(|()| Arc::new(Mutex::new(Instant::now())));
    loop {
        let (client, _) = listener.accept().await.unwrap();
        let open_at = Instant::now() + link.round_trip;
        let server = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
        let [(from_client, to_client), (from_server, to_server)] = [client, server].map(|stream| {
            stream.set_nodelay(true).unwrap();
            stream.into_split()
        });
        for (from, to, busy_until) in
            [(from_client, to_server, &up), (from_server, to_client, &down)]
        {
            let (sender, travelling) = mpsc::unbounded_channel();
            tokio::spawn(take_in(link, from, sender, busy_until.clone(), open_at));
            tokio::spawn(deliver(travelling, to));
        }
    }
}

/// `busy_until` is when the link has sent all that it was given.
async fn take_in(
    link: Link,
    mut from: OwnedReadHalf,
    sender: mpsc::UnboundedSender<Packet>,
    busy_until: Arc<Mutex<Instant>>,
    open_at: Instant,
) {
    let mut buffer = vec![0; 32 * 1024];
    let mut unacknowledged = VecDeque::new();
    let mut unacknowledged_len = 0;
    sleep_until(open_at).await;
    while let Ok(len @ 1..) = from.read(&mut buffer).await {
        let duration = Duration::from_secs_f64(len as f64 / link.bytes_per_second);
        let start = {
            let mut busy = busy_until.lock().unwrap();
            let start = Instant::now().max(*busy);
            *busy = start + duration;
            start
        };
        CARRIED.fetch_add(len, Relaxed);
        let packet = Packet {
            arrival: start + duration + link.round_trip / 2,
            bytes: buffer[..len].to_vec(),
        };
        if sender.send(packet).is_err() {
            break;
        }
        // A timer fires up to one tick late, in which the link must not run dry.
        wait_until(start - TICK).await;
        let Some(window) = link.window else { continue };
        unacknowledged.push_back((start + link.round_trip, len));
        unacknowledged_len += len;
        while unacknowledged_len >= window
            && let Some((acknowledged_at, len)) = unacknowledged.pop_front()
        {
            wait_until(acknowledged_at).await;
            unacknowledged_len -= len;
        }
    }
}

/// Dropping `to` ends the stream.
async fn deliver(mut travelling: mpsc::UnboundedReceiver<Packet>, mut to: OwnedWriteHalf) {
    while let Some(Packet { arrival, bytes }) = travelling.recv().await {
        wait_until(arrival).await;
        if to.write_all(&bytes).await.is_err() {
            break;
        }
    }
}

/// A timer would wait for its next tick, even if the time has passed.
async fn wait_until(time: Instant) {
    if Instant::now() < time {
        sleep_until(time).await;
    }
}
