//! Answers CCNx or NDN Interests from a folder of objects, over UDP and TCP.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::net::SocketAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::{Instant, timeout};

use super::http::Listener;
use super::shares::{Limits, RateLimit, Shares};
use super::{disk, redact};
use crate::format::icn::{Dialect, IcnName, MAX_PACKET_LEN, Object};
use crate::format::index::unix_now;
use crate::source::{PacketStream, read_packet};
use crate::verify::{Algorithm, Digest};
use crate::wire::icn::{self, Interest, Packet, Reassembler, Received};

const CONNECTIONS: Limits = Limits { total: 1024, per_address: 128 };
/// Kibibytes sent over UDP in a second. An Interest's source can be forged, and its answer is larger.
const UDP_RATE: Limits = Limits { total: 1 << 20, per_address: 1 << 18 };
/// The most Interests that are answered in one turn on the disk.
const BATCH: usize = 32;
/// Connections that are being sent a whole batch. The others get one answer at a time.
const FULL_BATCHES: Limits = Limits { total: 16, per_address: 8 };
/// A forwarder keeps its connection, so only a long silence ends one.
const IDLE_LIMIT: Duration = Duration::from_secs(600);
const SEND_TIMEOUT: Duration = Duration::from_secs(60);
/// The folder is searched for an unknown name at most this often.
const RESCAN_INTERVAL: Duration = Duration::from_secs(1);

/// Serves a folder in which each object is a file named by its hash.
pub(crate) struct Producer {
    dir: PathBuf,
    dialect: Dialect,
    /// A longer NDN packet is sent in fragments.
    mtu: usize,
    /// The sequence number of the next fragment.
    sequence: Mutex<u64>,
    names: Mutex<Names>,
}

/// The object for each name, for Interests without a hash. It is built when the first one comes.
#[derive(Default)]
struct Names {
    objects: HashMap<NameKey, ObjectHash>,
    last_scan: Option<Scan>,
}

/// The start of a name's hash, which takes less memory than the name.
type NameKey = [u8; 16];
/// An object's SHA-256.
type ObjectHash = [u8; 32];

/// One search of the folder.
#[derive(Clone, Copy)]
struct Scan {
    at: Instant,
    /// The folder's modification time then.
    folder_date: Option<SystemTime>,
}

/// An object that has a name. These sort by age, the oldest first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct NamedObject {
    modified: SystemTime,
    name: NameKey,
    hash: ObjectHash,
}

impl Producer {
    pub(crate) fn new(dir: PathBuf, dialect: Dialect, mtu: usize) -> Arc<Self> {
        let sequence = Mutex::new(fastrand::u64(..));
        Arc::new(Self { dir, dialect, mtu, sequence, names: Mutex::default() })
    }

    /// Answers Interests over UDP, for ever.
    pub(crate) async fn serve_datagrams(self: Arc<Self>, socket: UdpSocket) {
        let mut buffer = vec![0; MAX_PACKET_LEN as usize];
        let mut rate = RateLimit::per_second(UDP_RATE);
        let mut reassembler = Reassembler::new(self.dialect);
        loop {
            let mut packets = Vec::new();
            let mut senders = Vec::new();
            let _ = socket.readable().await;
            while packets.len() < BATCH
                && let Ok((len, from)) = socket.try_recv_from(&mut buffer)
            {
                if let Some(packet) = reassembler.push(from, Bytes::copy_from_slice(&buffer[..len]))
                {
                    packets.push(packet);
                    senders.push(from);
                }
            }
            for (answer, to) in self.answer_all(packets).await.into_iter().zip(senders) {
                let Some(answer) = answer else { continue };
                let kibibytes = answer.len().div_ceil(1024);
                if !rate.admits(to.ip(), kibibytes, Instant::now()) {
                    continue;
                }
                for datagram in self.fragments(answer, self.mtu) {
                    // One that cannot be sent is lost like any other.
                    let _ = socket.send_to(&datagram, to).await;
                }
            }
        }
    }

    /// Answers Interests over TCP, for ever.
    pub(crate) async fn serve_streams(self: Arc<Self>, listener: Listener) {
        let open = Shares::new(CONNECTIONS);
        let full_batches = Shares::new(FULL_BATCHES);
        loop {
            let (stream, client, share) = listener.accept(&open).await;
            let producer = self.clone();
            let full_batches = full_batches.clone();
            tokio::spawn(async move {
                let _share = share;
                // Whatever goes wrong with a connection concerns its client alone.
                let _ = producer.serve_connection(stream, client, &full_batches).await;
            });
        }
    }

    async fn serve_connection(
        self: Arc<Self>,
        stream: TcpStream,
        client: SocketAddr,
        full_batches: &Arc<Shares>,
    ) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let (reader, mut writer) = stream.into_split();
        let mut packets = PacketStream::new(self.dialect, reader);
        loop {
            let mut batch = vec![timeout(IDLE_LIMIT, packets.next()).await??];
            let share = full_batches.take(client.ip(), 1);
            while batch.len() < BATCH
                && share.is_some()
                && let Some(Ok(more)) = packets.next().now_or_never()
            {
                batch.push(more);
            }
            for answer in self.answer_all(batch).await.into_iter().flatten() {
                for packet in self.fragments(answer, icn::MAX_NDN_PACKET_LEN) {
                    timeout(SEND_TIMEOUT, writer.write_all(&packet)).await??;
                }
            }
        }
    }

    fn fragments(&self, packet: Vec<u8>, mtu: usize) -> Vec<Vec<u8>> {
        match self.dialect {
            Dialect::Ccnx => vec![packet],
            Dialect::Ndn => icn::fragment(packet, mtu, &mut self.sequence.lock()),
        }
    }

    /// The answer to each packet, in order.
    async fn answer_all(self: &Arc<Self>, packets: Vec<Bytes>) -> Vec<Option<Vec<u8>>> {
        let producer = self.clone();
        let answer_all =
            move || packets.into_iter().map(|packet| producer.answer(packet)).collect();
        disk::run(answer_all).await.unwrap_or_default()
    }

    /// Anything but a well-formed Interest gets no answer.
    fn answer(&self, packet: Bytes) -> Option<Vec<u8>> {
        let received = Received::parse(self.dialect, packet).ok()?;
        let Packet::Interest(interest) = &received.packet else { return None };
        let object = self.find(interest);
        // The name stays out of the log, since the hash of a root manifest can be part of it.
        let hash = || interest.digest.map(|digest| redact::shorten_hashes(&digest.to_hex()));
        tracing::debug!(hash = hash(), is_found = object.is_some(), "answered an Interest");
        Some(received.answer(object.as_deref()))
    }

    /// The object that an Interest asks for, if its file has the right name, key and hash, and has not expired.
    fn find(&self, interest: &Interest) -> Option<Bytes> {
        let digest = interest.digest.or_else(|| self.by_name(&interest.name))?;
        let bytes = read_packet(&self.dir.join(digest.to_hex())).ok()?;
        let object = Object::parse(&bytes).ok().filter(|object| object.dialect == self.dialect)?;
        let name = object.parsed_name().ok()?;
        let has_right_name = name.is_none_or(|name| name == interest.name);
        let has_right_key = interest.key_id.is_none() || interest.key_id == object.key_id;
        if !has_right_name
            || !has_right_key
            || object.has_expired(unix_now())
            || digest.algorithm().hash(&bytes) != digest
        {
            return None;
        }
        Some(bytes)
    }

    /// The hash of the object with this name: from a link file, or else from a search of the folder.
    fn by_name(&self, name: &IcnName) -> Option<Digest> {
        for file_name in name.link_file_names() {
            if let Some(target) = link_target(&self.dir.join(OsStr::from_bytes(&file_name))) {
                return Some(target);
            }
        }
        let mut names = self.names.lock();
        let folder_date = self.dir.metadata().and_then(|dir| dir.modified()).ok();
        let is_due = names.last_scan.is_none_or(|scan| {
            scan.folder_date != folder_date && scan.at.elapsed() > RESCAN_INTERVAL
        });
        if is_due {
            names.objects = self.scan();
            names.last_scan = Some(Scan { at: Instant::now(), folder_date });
        }
        names.objects.get(&name_key(name)).map(|hash| Algorithm::Sha256.cut(hash))
    }

    /// Reads every object in the folder. Of those that share a name, the one written last wins.
    fn scan(&self) -> HashMap<NameKey, ObjectHash> {
        let Ok(entries) = std::fs::read_dir(&self.dir) else { return HashMap::new() };
        let mut objects: Vec<_> = entries.flatten().filter_map(NamedObject::read).collect();
        objects.sort_unstable();
        objects.into_iter().map(|object| (object.name, object.hash)).collect()
    }
}

impl NamedObject {
    /// `None` for a file that is no object, or an object without a name.
    fn read(entry: std::fs::DirEntry) -> Option<Self> {
        let hash = hex::decode(entry.file_name().as_bytes()).ok()?.try_into().ok()?;
        let bytes = read_packet(&entry.path()).ok()?;
        let name = Object::parse(&bytes).ok()?.parsed_name().ok()??;
        let modified = entry.metadata().ok()?.modified().ok()?;
        Some(Self { modified, name: name_key(&name), hash })
    }
}

/// The hash that the link object in this file points to.
fn link_target(path: &Path) -> Option<Digest> {
    let bytes = read_packet(path).ok()?;
    Object::parse(&bytes).ok()?.link_target()
}

fn name_key(name: &IcnName) -> NameKey {
    Algorithm::Sha256.hash(&name.encode()).prefix()
}
