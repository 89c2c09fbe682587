//! A static HTTP server that shares no code with the product, counts what it sends, and can misbehave.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::net::{TcpListener, TcpStream};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// How many requests are remembered, so that a long test does not fill the memory.
const MAX_LOGGED: usize = 100_000;
const PACKET_LEN: usize = 1500;
/// The wait before each byte with [`Fault::Trickle`].
const TRICKLE_PAUSE: Duration = Duration::from_millis(100);
const ACCEPT_PAUSE: Duration = Duration::from_millis(2);

/// What to do in place of a right answer.
#[derive(Clone, Debug)]
pub enum Fault {
    /// Close the connection without a word.
    HangUp,
    /// Never answer.
    Stall,
    /// Wait this long, and then answer rightly.
    Delay(std::time::Duration),
    /// Send this status line and headers, with no body.
    Answer(String),
    /// Send this status line and headers, and this body.
    Reply(String, String),
    /// Send the whole file with status 200.
    IgnoreRange,
    /// Send at most this many bytes, and say so.
    ShortRange(u64),
    /// Promise everything, and close after this many bytes.
    CutAfter(u64),
    /// Ignore the range, and close after this many bytes.
    OnlyTheStart(u64),
    /// Ignore the range, state no length, and close after at most this many bytes.
    Unframed(u64),
    /// Flip a bit at this offset of the file.
    Corrupt(u64),
    /// Send a byte now and then.
    Trickle,
    /// Send so many bytes a second, over all connections together.
    Slow(u32),
    /// Send this header line and this body, with status 200.
    Page(&'static str, &'static str),
    /// Add this header line.
    Header(&'static str),
    /// Send this file in its place, with this header line.
    Instead(&'static str, &'static str),
}

impl Fault {
    /// What a captive portal sends.
    pub const LOGIN_PAGE: Self = Self::Page("Content-Type: text/html", "<h1>Please log in</h1>");

    pub fn answer(head: &str) -> Self {
        Self::Answer(head.into())
    }

    /// For one request in four at most, a fault that asking again gets past.
    pub fn passing(luck: &mut fastrand::Rng, request: &Request) -> Option<Self> {
        // As from a proxy with a bad copy.
        let may_be_old = !request.headers.contains("no-cache");
        match luck.u8(..32) {
            0 => Some(Self::HangUp),
            1 => Some(Self::Answer("503 Busy".into())),
            2 => Some(Self::CutAfter(luck.u64(..70_000))),
            3 => Some(Self::ShortRange(luck.u64(1000..70_000))),
            4 if may_be_old => Some(Self::Corrupt(luck.u64(..5000))),
            5 if may_be_old => Some(Self::Answer("404 Not Yet".into())),
            6 if may_be_old => Some(Self::LOGIN_PAGE),
            7 => Some(Self::Answer("429 Slow Down\r\nRetry-After: 0".into())),
            _ => None,
        }
    }
}

/// A request as the origin got it.
#[derive(Clone, Debug)]
pub struct Request {
    /// With the query.
    pub path: String,
    /// The header lines, in lower case.
    pub headers: String,
}

impl Request {
    /// The path without the query, decoded.
    pub fn file(&self) -> String {
        let path = self.path.split('?').next().unwrap();
        percent_encoding::percent_decode_str(path).decode_utf8_lossy().into_owned()
    }

    /// The value of a header, in lower case like its name.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }
}

/// How many connections are served at once.
#[derive(Clone, Debug)]
pub enum Capacity {
    Unlimited,
    /// Further connections wait until one of so many has ended.
    Threads(usize),
    /// Further connections get this fault.
    Refusing(usize, Fault),
}

/// Decides for each request whether to misbehave, and how.
type Policy = Box<dyn FnMut(&Request) -> Option<Fault> + Send>;

/// What the origin's threads have in common.
struct Shared {
    dir: PathBuf,
    policy: Mutex<Policy>,
    /// A header line that goes with every file.
    header: Mutex<Option<&'static str>>,
    requests: Mutex<Vec<Request>>,
    bytes: AtomicUsize,
    /// When the link of [`Fault::Slow`] has sent all that it was given.
    link_free_at: Mutex<Option<Instant>>,
    connections: AtomicUsize,
    capacity: Mutex<Capacity>,
    /// The connections that are being served.
    open: AtomicUsize,
    /// How many of the first connections never answer again.
    silenced: AtomicUsize,
    is_closed: AtomicBool,
}

/// A running server, which stops when this is dropped.
pub struct Origin {
    pub url: String,
    shared: Arc<Shared>,
    listener: TcpListener,
}

impl Origin {
    /// Serves `dir` on a free port of loopback.
    pub fn serve(dir: &Path) -> Self {
        Self::on(TcpListener::bind("127.0.0.1:0").unwrap(), dir)
    }

    pub fn on(listener: TcpListener, dir: &Path) -> Self {
        let shared = Arc::new(Shared {
            dir: dir.to_owned(),
            policy: Mutex::new(Box::new(|_| None)),
            header: Mutex::default(),
            requests: Mutex::default(),
            bytes: AtomicUsize::new(0),
            link_free_at: Mutex::default(),
            connections: AtomicUsize::new(0),
            capacity: Mutex::new(Capacity::Unlimited),
            open: AtomicUsize::new(0),
            silenced: AtomicUsize::new(0),
            is_closed: AtomicBool::new(false),
        });
        let accepting = listener.try_clone().unwrap();
        let state = shared.clone();
        std::thread::spawn(move || {
            while let Ok((stream, _)) = accepting.accept() {
                let number = state.connections.fetch_add(1, SeqCst);
                let refusal = state.admit();
                let state = state.clone();
                std::thread::spawn(move || {
                    let _ = state.serve_connection(stream, number, refusal.as_ref());
                    state.open.fetch_sub(refusal.is_none().into(), SeqCst);
                });
            }
        });
        Self { url: format!("http://{}/", listener.local_addr().unwrap()), shared, listener }
    }

    /// Has `policy` decide on every further request. Where it gives `None`, the answer is right.
    pub fn misbehave(&self, policy: impl FnMut(&Request) -> Option<Fault> + Send + 'static) {
        *self.shared.policy.lock().unwrap() = Box::new(policy);
    }

    /// Applies a fault to every request for something other than the index.
    pub fn misbehave_on_files(&self, fault: Fault) {
        self.misbehave(
            move |request| {
                if request.path.contains("_vouchfs") { None } else { Some(fault.clone()) }
            },
        );
    }

    pub fn misbehave_always(&self, fault: Fault) {
        self.misbehave(move |_| Some(fault.clone()));
    }

    pub fn set_header(&self, line: &'static str) {
        *self.shared.header.lock().unwrap() = Some(line);
    }

    pub fn set_capacity(&self, capacity: Capacity) {
        *self.shared.capacity.lock().unwrap() = capacity;
    }

    pub fn go_down(&self) {
        self.misbehave_always(Fault::HangUp);
    }

    /// The connections that are open now never answer again, as after a change of network.
    pub fn silence_open_connections(&self) {
        self.shared.silenced.store(self.connections(), SeqCst);
    }

    pub fn recover(&self) {
        self.misbehave(|_| None);
    }

    /// The bytes of all bodies so far.
    pub fn bytes(&self) -> usize {
        self.shared.bytes.load(SeqCst)
    }

    pub fn connections(&self) -> usize {
        self.shared.connections.load(SeqCst)
    }

    pub fn requests(&self) -> Vec<Request> {
        self.shared.requests.lock().unwrap().clone()
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.shared.is_closed.store(true, SeqCst);
        socket2::SockRef::from(&self.listener).shutdown(std::net::Shutdown::Both).unwrap();
    }
}

impl Shared {
    /// Waits until a new connection can be served, or gives the fault that it is refused with.
    fn admit(&self) -> Option<Fault> {
        loop {
            let open = self.open.load(SeqCst);
            let capacity = self.capacity.lock().unwrap().clone();
            match capacity {
                Capacity::Refusing(most, fault) if open >= most => return Some(fault),
                Capacity::Threads(most) if open >= most => std::thread::sleep(ACCEPT_PAUSE),
                _ => {
                    self.open.fetch_add(1, SeqCst);
                    return None;
                }
            }
        }
    }

    /// Answers the requests on one connection. `number` counts connections from 0.
    fn serve_connection(
        &self,
        mut stream: TcpStream,
        number: usize,
        refusal: Option<&Fault>,
    ) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let mut lines = BufReader::new(stream.try_clone()?).lines().map_while(Result::ok);
        while let Some(first) = lines.next() {
            if self.is_closed.load(SeqCst) {
                break;
            }
            let headers: Vec<_> = lines.by_ref().take_while(|line| !line.is_empty()).collect();
            let path = first.split(' ').nth(1).unwrap().to_owned();
            let request = Request { path, headers: headers.join("\n").to_lowercase() };
            self.record(&request);
            let mut fault = refusal.cloned().or_else(|| self.policy.lock().unwrap()(&request));
            if number < self.silenced.load(SeqCst) {
                fault = Some(Fault::Stall);
            }
            if let Some(Fault::Delay(time)) = fault {
                std::thread::sleep(time);
            }
            match fault {
                Some(Fault::HangUp) => break,
                Some(Fault::Stall) => {
                    // This returns when the client gives up and closes the connection.
                    lines.next();
                }
                Some(Fault::Answer(head)) => {
                    write!(stream, "HTTP/1.1 {head}\r\nContent-Length: 0\r\n\r\n")?
                }
                Some(Fault::Reply(head, body)) => {
                    let len = body.len();
                    write!(stream, "HTTP/1.1 {head}\r\nContent-Length: {len}\r\n\r\n{body}")?
                }
                Some(Fault::Page(line, body)) => write!(
                    stream,
                    "HTTP/1.1 200 OK\r\n{line}\r\nContent-Length: {}\r\n\r\n{body}",
                    body.len()
                )?,
                fault => self.send_file(&mut stream, &request, fault)?,
            }
        }
        Ok(())
    }

    fn record(&self, request: &Request) {
        let mut requests = self.requests.lock().unwrap();
        if requests.len() < MAX_LOGGED {
            requests.push(request.clone());
        }
    }

    /// Answers with the file or the range that is asked for, as far as `fault` lets it.
    fn send_file(
        &self,
        stream: &mut TcpStream,
        request: &Request,
        fault: Option<Fault>,
    ) -> io::Result<()> {
        let name = request.path[1..].split('?').next().unwrap();
        let name = if let Some(Fault::Instead(other, _)) = fault { other } else { name };
        let name: Vec<u8> = percent_encoding::percent_decode_str(name).collect();
        let path = self.dir.join(OsStr::from_bytes(&name));
        let mut file = match File::open(&path) {
            Ok(file) if path.is_file() => file,
            _ => return stream.write_all(b"HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n"),
        };
        let len = file.metadata()?.len();
        let mut range = 0..len;
        let mut head = "200 OK".to_owned();
        let ignores_range =
            matches!(fault, Some(Fault::IgnoreRange | Fault::OnlyTheStart(_) | Fault::Unframed(_)));
        if !ignores_range {
            head += "\r\nAccept-Ranges: bytes";
        }
        if !ignores_range && let Some(asked) = asked_range(request) {
            range = asked.start..asked.end.min(len);
            if let Some(Fault::ShortRange(most)) = fault {
                range.end = range.end.min(range.start + most);
            }
            if range.is_empty() {
                return stream.write_all(b"HTTP/1.1 416 Too Far\r\nContent-Length: 0\r\n\r\n");
            }
            head = format!(
                "206 Partial Content\r\nContent-Range: bytes {}-{}/{len}",
                range.start,
                range.end - 1
            );
        }
        if let Some(line) = *self.header.lock().unwrap() {
            head = format!("{head}\r\n{line}");
        }
        if let Some(Fault::Header(line) | Fault::Instead(_, line)) = fault {
            head = format!("{head}\r\n{line}");
        }
        if let Some(Fault::Unframed(most)) = fault {
            write!(stream, "HTTP/1.1 {head}\r\nConnection: close\r\n\r\n")?;
            self.send_body(stream, &mut file, 0..len.min(most), None)?;
            return Err(io::ErrorKind::Interrupted.into());
        }
        let head =
            format!("HTTP/1.1 {head}\r\nContent-Length: {}\r\n\r\n", range.end - range.start);
        stream.write_all(head.as_bytes())?;
        self.send_body(stream, &mut file, range, fault)
    }

    /// Fails if `fault` cuts the body short, which closes the connection.
    fn send_body(
        &self,
        stream: &mut TcpStream,
        file: &mut File,
        range: Range<u64>,
        fault: Option<Fault>,
    ) -> io::Result<()> {
        let end = if let Some(Fault::CutAfter(most) | Fault::OnlyTheStart(most)) = fault {
            range.end.min(range.start + most)
        } else {
            range.end
        };
        file.seek(SeekFrom::Start(range.start))?;
        for at in (range.start..end).step_by(super::BLOCK) {
            let mut chunk = vec![0; super::BLOCK.min((end - at) as usize)];
            file.read_exact(&mut chunk)?;
            if let Some(Fault::Corrupt(offset)) = fault
                && let Some(byte) = offset.checked_sub(at).and_then(|i| chunk.get_mut(i as usize))
            {
                *byte ^= 1;
            }
            self.bytes.fetch_add(chunk.len(), SeqCst);
            if let Some(Fault::Trickle) = fault {
                for byte in &chunk {
                    std::thread::sleep(TRICKLE_PAUSE);
                    stream.write_all(&[*byte])?;
                }
            } else if let Some(Fault::Slow(rate)) = fault {
                for packet in chunk.chunks(PACKET_LEN) {
                    std::thread::sleep(self.take_turn_on_link(packet.len(), rate));
                    stream.write_all(packet)?;
                }
            } else {
                stream.write_all(&chunk)?;
            }
        }
        if end < range.end { Err(io::ErrorKind::Interrupted.into()) } else { Ok(()) }
    }

    /// Returns how long it takes until these bytes have passed the link.
    fn take_turn_on_link(&self, len: usize, rate: u32) -> Duration {
        let now = Instant::now();
        let mut free_at = self.link_free_at.lock().unwrap();
        let done = free_at.map_or(now, |at| at.max(now)) + Duration::from_secs(len as u64) / rate;
        *free_at = Some(done);
        done - now
    }
}

/// The range in a header `Range: bytes=FIRST-LAST`, which is the only form that the product sends.
pub fn asked_range(request: &Request) -> Option<Range<u64>> {
    let value = request.header("range")?.strip_prefix("bytes=")?;
    let (first, last) = value.split_once('-')?;
    Some(first.parse().unwrap()..last.parse::<u64>().unwrap() + 1)
}
