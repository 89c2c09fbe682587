//! Speaks the peer protocols by hand, from the specifications and with no code of the product's.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

/// The path of the Retrieval Protocol (MS-PCCRR).
pub const RETRIEVAL: &str = "/116B50EB-ECE2-41ac-8429-9F9E963361B7/";
/// The path for 2.0 offers to a hosted cache (MS-PCHC).
pub const OFFERS: &str = "/0131501b-d67f-491b-9a40-c4bf27bcb4d4";

// The types of retrieval messages.
pub const MSG_NEGO_REQ: u32 = 0;
pub const MSG_NEGO_RESP: u32 = 1;
pub const MSG_GETBLKLIST: u32 = 2;
pub const MSG_GETBLKS: u32 = 3;
pub const MSG_BLKLIST: u32 = 4;
pub const MSG_BLK: u32 = 5;
pub const MSG_GETSEGLIST: u32 = 6;
pub const MSG_SEGLIST: u32 = 7;

// Offsets in the body of a response with one block, for a segment id of 32 bytes.
const TYPE_AT: usize = 8;
pub const CIPHER_AT: usize = 16;
pub const BLOCK_INDEX_AT: usize = 56;
pub const NEXT_BLOCK_AT: usize = 60;
pub const BLOCK_LEN_AT: usize = 64;
pub const CIPHERTEXT_AT: usize = 68;
/// The length of such a response if the block is missing.
const EMPTY_BLOCK_RESPONSE_LEN: usize = 76;

/// An HTTP request or response.
#[derive(Clone)]
pub struct Message {
    /// The first line and the headers, as they were sent.
    pub head: String,
    pub body: Vec<u8>,
}

impl Message {
    /// Reads the head, and as much body as it promises. `None` at the end of the stream.
    pub fn read(stream: &mut impl BufRead) -> Option<Self> {
        let mut message = Self::read_head(stream)?;
        let len = message.header("content-length").map_or(0, |len| len.parse().unwrap());
        stream.take(len).read_to_end(&mut message.body).ok()?;
        Some(message)
    }

    fn read_head(stream: &mut impl BufRead) -> Option<Self> {
        let lines: Vec<_> =
            stream.lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        if lines.is_empty() {
            return None;
        }
        Some(Self { head: lines.join("\n"), body: Vec::new() })
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(": "));
        headers.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    /// The status of a response, or the path of a request.
    pub fn subject(&self) -> &str {
        self.head.split(' ').nth(1).unwrap()
    }
}

/// Sends the bytes of an HTTP request on a new connection, and reads the response.
pub fn send(address: &str, request: &[u8]) -> Message {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.write_all(request).unwrap();
    let mut stream = BufReader::new(stream);
    let response = if request.starts_with(b"HEAD") {
        Message::read_head(&mut stream)
    } else {
        Message::read(&mut stream)
    };
    response.expect("a response")
}

pub fn get(address: &str, path: &str, headers: &[&str]) -> Message {
    let headers: String = headers.iter().map(|line| format!("{line}\r\n")).collect();
    send(address, format!("GET {path} HTTP/1.1\r\nHost: x\r\n{headers}\r\n").as_bytes())
}

pub fn post(address: &str, path: &str, body: &[u8]) -> Message {
    let head = format!("POST {path} HTTP/1.1\r\nHost: x\r\nContent-Length: {}\r\n\r\n", body.len());
    send(address, &[head.as_bytes(), body].concat())
}

/// Big-endian numbers of 32 bits, of which retrieval messages are made.
pub fn words(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_be_bytes()).collect()
}

/// The one such number at an offset.
pub fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(bytes[at..at + 4].try_into().unwrap())
}

/// A retrieval message: its header, and then the parts of `body`.
pub fn retrieval(major: u32, kind: u32, cipher: u32, body: &[Vec<u8>]) -> Vec<u8> {
    const HEADER_LEN: u32 = 16;
    let body = body.concat();
    let header = words(&[major, kind, HEADER_LEN + body.len() as u32, cipher]);
    [header, body].concat()
}

/// A request for one block of the segment with this id.
pub fn get_block(id: &[u8], index: u32, cipher: u32) -> Vec<u8> {
    let id_len = words(&[32]);
    let one_range = words(&[1, index, 1]);
    let no_verifier = words(&[0]);
    retrieval(1, MSG_GETBLKS, cipher, &[id_len, id.to_vec(), one_range, no_verifier])
}

/// What a [`Relay`] does to a response.
pub type Change = fn(&mut Vec<u8>);

/// A standard peer made of a real one: it relays standard requests, and hides that they reach vouchfs.
pub struct Relay {
    pub address: String,
    requests: Arc<Mutex<Vec<Message>>>,
    listener: TcpListener,
}

impl Relay {
    pub fn to(target: &str) -> Self {
        Self::changing(target, |_| ())
    }

    /// `change` may alter or delay the body of each response that carries a block.
    pub fn changing(target: &str, change: Change) -> Self {
        Self::start(target, change, None)
    }

    pub fn refusing_offers(target: &str, status: u16) -> Self {
        Self::start(target, |_| (), Some(status))
    }

    fn start(target: &str, change: Change, offer_refusal: Option<u16>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let requests = Arc::<Mutex<Vec<Message>>>::default();
        let accepting = listener.try_clone().unwrap();
        let seen = requests.clone();
        let target = target.to_owned();
        let converse = move |stream: TcpStream| {
            let mut stream = BufReader::new(stream);
            while let Some(request) = Message::read(&mut stream) {
                seen.lock().unwrap().push(request.clone());
                if let Some(status) = offer_refusal
                    && request.subject() == OFFERS
                {
                    let refusal = format!("HTTP/1.1 {status} No\r\nContent-Length: 0\r\n\r\n");
                    let _ = stream.get_mut().write_all(refusal.as_bytes());
                    continue;
                }
                let mut body = post(&target, request.subject(), &request.body).body;
                if body.len() > EMPTY_BLOCK_RESPONSE_LEN && word(&body, TYPE_AT) == MSG_BLK {
                    change(&mut body);
                }
                let head = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", body.len());
                if stream.get_mut().write_all(&[head.as_bytes(), &body].concat()).is_err() {
                    break;
                }
            }
        };
        std::thread::spawn(move || {
            while let Ok((stream, _)) = accepting.accept() {
                let converse = converse.clone();
                std::thread::spawn(move || converse(stream));
            }
        });
        Self { address: listener.local_addr().unwrap().to_string(), requests, listener }
    }

    pub fn port(&self) -> u16 {
        self.listener.local_addr().unwrap().port()
    }

    pub fn requests(&self) -> Vec<Message> {
        self.requests.lock().unwrap().clone()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        socket2::SockRef::from(&self.listener).shutdown(std::net::Shutdown::Both).unwrap();
    }
}

/// The [`Change`] that spoils the ciphertext of a block.
#[expect(clippy::ptr_arg, reason = "a `Change` may also resize the body")]
pub fn corrupt(body: &mut Vec<u8>) {
    body[CIPHERTEXT_AT + 2] ^= 1;
}

/// The id of a segment, from the report of `inspect --json`.
pub fn segment_id(report: &serde_json::Value, number: usize) -> Vec<u8> {
    hex::decode(report["segments"][number]["segment_id"].as_str().unwrap()).unwrap()
}
