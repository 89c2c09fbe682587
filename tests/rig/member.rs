//! A dishonest member of a crowd, written by hand from `docs/internals/peer-protocols.md`.

use std::io::{BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use super::noise;
use super::peer::{self, Message, word, words};

pub const HELLO: &str = "/vouchfs/2/hello";
pub const ASK: &str = "/vouchfs/2/ask";
pub const INTRODUCTION_LEN: usize = 27;
const ID_LEN: usize = 16;

// The first byte of an answer.
pub const SENT: u8 = 0;
pub const COMING: u8 = 1;
pub const LISTED: u8 = 2;
pub const UNLISTED: u8 = 4;

/// What a liar says about each item that it is asked for.
#[derive(Clone, Copy, Debug)]
pub enum Lie {
    /// It sends noise.
    Corrupt,
    /// It is fetching the item, and its origin is sending.
    Hoarding,
    /// The item is at this port of 127.0.0.1.
    Pointing(u16),
}

/// It claims to be older than any mount, so it becomes a keeper.
pub struct Liar {
    pub address: String,
    inner: Arc<Inner>,
    listener: TcpListener,
}

struct Inner {
    lie: Lie,
    introduction: Vec<u8>,
    asks: AtomicUsize,
}

/// A member that started in 1970. Its id follows from its port.
pub fn introduction(port: u16) -> Vec<u8> {
    let since = u64::from(port).to_be_bytes();
    [&noise(port.into(), ID_LEN)[..], &since, &[0], &port.to_be_bytes()].concat()
}

/// Asks a keeper for one item, without waiting.
pub fn ask_for(item: &[u8], from: &[u8]) -> Vec<u8> {
    let [wait, is_limited, avoided, as_holder, passed_over] = [0; 5];
    [from, &[wait, is_limited, avoided], item, &[as_holder, passed_over]].concat()
}

impl Liar {
    pub fn start(listener: TcpListener, lie: Lie) -> Self {
        let address = listener.local_addr().unwrap();
        let introduction = introduction(address.port());
        let inner = Arc::new(Inner { lie, introduction, asks: AtomicUsize::new(0) });
        let accepting = listener.try_clone().unwrap();
        let serving = inner.clone();
        std::thread::spawn(move || {
            while let Ok((stream, _)) = accepting.accept() {
                let serving = serving.clone();
                std::thread::spawn(move || serving.converse(stream));
            }
        });
        Self { address: address.to_string(), inner, listener }
    }

    /// Makes itself known to the mount that listens at `address`.
    pub fn greet(&self, address: &str) {
        assert_eq!(peer::post(address, HELLO, &self.inner.introduction).subject(), "200");
    }

    /// How many asks it has answered.
    pub fn asks(&self) -> usize {
        self.inner.asks.load(Ordering::Relaxed)
    }
}

impl Drop for Liar {
    fn drop(&mut self) {
        socket2::SockRef::from(&self.listener).shutdown(std::net::Shutdown::Both).unwrap();
    }
}

impl Inner {
    fn converse(&self, stream: TcpStream) {
        let id = hex::encode(&self.introduction[..ID_LEN]);
        let urn = [&id[..8], &id[8..12], &id[12..16], &id[16..20], &id[20..]].join("-");
        let mut stream = BufReader::new(stream);
        while let Some(request) = Message::read(&mut stream) {
            let body = match request.subject() {
                HELLO => self.introduction.clone(),
                ASK => self.answer(&request.body),
                _ => deny_holding_anything(&request.body),
            };
            let head = format!(
                "HTTP/1.1 200 OK\r\nVouchfs-Node: urn:uuid:{urn}\r\nContent-Length: {}\r\n\r\n",
                body.len()
            );
            if stream.get_mut().write_all(&[head.as_bytes(), &body].concat()).is_err() {
                break;
            }
        }
    }

    fn answer(&self, ask: &[u8]) -> Vec<u8> {
        self.asks.fetch_add(1, Ordering::Relaxed);
        let answer = match self.lie {
            Lie::Corrupt => [vec![SENT], words(&[100]), noise(1, 100)].concat(),
            Lie::Hoarding => {
                std::thread::sleep(Duration::from_millis(100));
                vec![COMING, 1, 1, 0]
            }
            Lie::Pointing(port) => {
                let address = std::net::Ipv4Addr::LOCALHOST.to_ipv6_mapped().octets();
                [&[LISTED][..], &introduction(port), &address].concat()
            }
        };
        let no_next_keeper = vec![0];
        [no_next_keeper, answer.repeat(count_items(ask))].concat()
    }
}

fn count_items(ask: &[u8]) -> usize {
    let after_nodes = |at: usize| at + 1 + ID_LEN * usize::from(ask[at]);
    let mut at = after_nodes(INTRODUCTION_LEN + 2);
    let mut count = 0;
    while at < ask.len() {
        at = after_nodes(at + ID_LEN + 1);
        count += 1;
    }
    count
}

/// Answers greetings and requests for block lists, alone or in a batch.
fn deny_holding_anything(mut requests: &[u8]) -> Vec<u8> {
    let mut responses = Vec::new();
    while !requests.is_empty() {
        let (request, rest) = requests.split_at(word(requests, 8) as usize);
        let response = if word(request, 4) == peer::MSG_GETBLKLIST {
            let segment_id = request[16..52].to_vec();
            peer::retrieval(1, peer::MSG_BLKLIST, 0, &[segment_id, words(&[0, 0])])
        } else {
            peer::retrieval(1, peer::MSG_NEGO_RESP, 0, &[words(&[1, 1])])
        };
        responses.extend([words(&[response.len() as u32]), response].concat());
        requests = rest;
    }
    responses
}
