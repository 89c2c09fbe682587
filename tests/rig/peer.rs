//! Speaks the peer protocols by hand, from the specifications and with no code of the product's.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

pub const RETRIEVAL: &str = "/116B50EB-ECE2-41ac-8429-9F9E963361B7/";
pub const OFFERS: &str = "/0131501b-d67f-491b-9a40-c4bf27bcb4d4";

/// An HTTP request or response.
#[derive(Clone)]
pub struct Message {
    /// The first line and the headers, as they were sent.
    pub head: String,
    pub body: Vec<u8>,
}

impl Message {
    fn read(stream: &mut impl BufRead, has_body: bool) -> Option<Self> {
        let lines: Vec<_> =
            stream.lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        let mut message = Self { head: lines.join("\n"), body: Vec::new() };
        let len = message
            .header("content-length")
            .filter(|_| has_body)
            .map_or(0, |len| len.parse().unwrap());
        stream.take(len).read_to_end(&mut message.body).ok()?;
        (!lines.is_empty()).then_some(message)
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

pub fn send(address: &str, request: &[u8]) -> Message {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.write_all(request).unwrap();
    Message::read(&mut BufReader::new(stream), !request.starts_with(b"HEAD")).expect("a response")
}

pub fn get(address: &str, path: &str, headers: &[&str]) -> Message {
    let headers: String = headers.iter().map(|line| format!("{line}\r\n")).collect();
    send(address, format!("GET {path} HTTP/1.1\r\nHost: x\r\n{headers}\r\n").as_bytes())
}

pub fn post(address: &str, path: &str, body: &[u8]) -> Message {
    let head = format!("POST {path} HTTP/1.1\r\nHost: x\r\nContent-Length: {}\r\n\r\n", body.len());
    send(address, &[head.as_bytes(), body].concat())
}

pub fn words(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_be_bytes()).collect()
}

pub fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(bytes[at..at + 4].try_into().unwrap())
}

pub fn retrieval(major: u32, kind: u32, cipher: u32, body: &[Vec<u8>]) -> Vec<u8> {
    [words(&[major, kind, 16 + body.concat().len() as u32, cipher]), body.concat()].concat()
}

pub fn get_block(id: &[u8], index: u32, cipher: u32) -> Vec<u8> {
    retrieval(1, 3, cipher, &[words(&[32]), id.to_vec(), words(&[1, index, 1, 0])])
}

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
        let (listener, requests) =
            (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<Mutex<Vec<Message>>>::default());
        let (accepting, seen, target) =
            (listener.try_clone().unwrap(), requests.clone(), target.to_owned());
        let converse = move |stream: TcpStream| {
            let mut stream = BufReader::new(stream);
            while let Some(request) = Message::read(&mut stream, true) {
                seen.lock().unwrap().push(request.clone());
                let mut body = post(&target, request.subject(), &request.body).body;
                if body.len() > 76 && word(&body, 8) == 5 {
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

/// Spoils the ciphertext of a block.
pub fn corrupt(body: &mut Vec<u8>) {
    let spoiled = body.remove(70) ^ 1;
    body.insert(70, spoiled);
}

/// The id of a segment, from the report of `inspect --json`.
pub fn segment_id(report: &serde_json::Value, number: usize) -> Vec<u8> {
    hex::decode(report["segments"][number]["segment_id"].as_str().unwrap()).unwrap()
}
