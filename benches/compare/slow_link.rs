//! A TCP relay with a round trip of 40 ms and 100 Mbit/s for all its connections together.
//!
//! A new connection costs one round trip. TCP's slow start is not imitated.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

pub const BYTES_PER_SECOND: f64 = 100e6 / 8.0;
pub const ROUND_TRIP: Duration = Duration::from_millis(40);
const ONE_WAY: Duration = ROUND_TRIP.checked_div(2).unwrap();
/// Room for a crowd that connects at once.
const BACKLOG: i32 = 4096;
static CARRIED: AtomicUsize = AtomicUsize::new(0);

/// The bytes of all links so far, both ways.
pub fn carried() -> usize {
    CARRIED.load(Relaxed)
}

/// Returns the URL that leads to `port`.
pub fn to(port: u16) -> String {
    from(TcpListener::bind("127.0.0.1:0").unwrap(), port)
}

/// Like [`to`], for clients that come to `listener`.
pub fn from(listener: TcpListener, port: u16) -> String {
    socket2::SockRef::from(&listener).listen(BACKLOG).unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    let [up, down] = [(); 2].map(|()| Arc::new(Mutex::new(Instant::now())));
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let client = Arc::new(client);
            let server = Arc::new(TcpStream::connect(("127.0.0.1", port)).unwrap());
            let open_at = Instant::now() + 2 * ONE_WAY;
            carry(client.clone(), server.clone(), up.clone(), open_at);
            carry(server, client, down.clone(), open_at);
        }
    });
    url
}

/// `busy_until` is when the link has sent all that it was given.
fn carry(
    from: Arc<TcpStream>,
    to: Arc<TcpStream>,
    busy_until: Arc<Mutex<Instant>>,
    open_at: Instant,
) {
    let (sender, travelling) = mpsc::channel::<(Instant, Vec<u8>)>();
    let sleep_until =
        |time: Instant| std::thread::sleep(time.saturating_duration_since(Instant::now()));
    to.set_nodelay(true).unwrap();
    std::thread::spawn(move || {
        let mut buffer = vec![0; 32 * 1024];
        sleep_until(open_at);
        while let Ok(len @ 1..) = (&*from).read(&mut buffer) {
            let mut busy = busy_until.lock().unwrap();
            let start = Instant::now().max(*busy);
            *busy = start + Duration::from_secs_f64(len as f64 / BYTES_PER_SECOND);
            CARRIED.fetch_add(len, Relaxed);
            if sender.send((*busy + ONE_WAY, buffer[..len].to_vec())).is_err() {
                break;
            }
            drop(busy);
            sleep_until(start);
        }
    });
    std::thread::spawn(move || {
        let deliver = |(arrival, bytes): (Instant, Vec<u8>)| {
            sleep_until(arrival);
            (&*to).write_all(&bytes)
        };
        drop(travelling.into_iter().try_for_each(deliver));
        drop(to.shutdown(Shutdown::Write));
    });
}
