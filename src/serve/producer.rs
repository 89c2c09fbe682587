//! Answers CCNx or NDN Interests from a folder of objects, over UDP and TCP.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::{Instant, timeout};

use super::disk;
use super::http::Listener;
use super::shares::{Limits, RateLimit, Share, Shares};
use crate::format::icn::{Dialect, IcnName, MAX_PACKET_LEN, Object};
use crate::source::{PacketStream, read_packet};
use crate::verify::{Algorithm, Digest};
use crate::wire::icn::{Interest, Packet, Received};

const CONNECTIONS: Limits = Limits { total: 1024, per_address: 128 };
/// Kibibytes sent over UDP in a second. An Interest's source can be forged, and its answer is larger.
const UDP_RATE: Limits = Limits { total: 1 << 20, per_address: 1 << 18 };
const BATCH: usize = 32;
/// Connections that are being sent a whole batch. The others get one answer at a time.
const FULL_BATCHES: Limits = Limits { total: 16, per_address: 8 };
/// A forwarder keeps its connection, so only a long silence ends one.
const IDLE_LIMIT: Duration = Duration::from_secs(600);
const SEND_TIMEOUT: Duration = Duration::from_secs(60);
/// The folder is searched for an unknown name at most this often.
const RESCAN_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Producer {
    dir: PathBuf,
    dialect: Dialect,
    names: Mutex<Names>,
}

/// The object for each name, for Interests without a hash. It is built when the first one comes.
#[derive(Default)]
struct Names {
    by_hash_of_name: HashMap<[u8; 16], [u8; 32]>,
    /// When the folder was last searched, and how it was dated then.
    scanned: Option<(Instant, Option<SystemTime>)>,
}

fn key(name: &IcnName) -> [u8; 16] {
    Algorithm::Sha256.hash(&name.encode()).prefix()
}

impl Producer {
    pub(crate) fn new(dir: PathBuf, dialect: Dialect) -> Arc<Self> {
        Arc::new(Self { dir, dialect, names: Mutex::default() })
    }

    pub(crate) async fn serve_datagrams(self: Arc<Self>, socket: UdpSocket) {
        let (mut buffer, mut rate) =
            (vec![0; MAX_PACKET_LEN as usize], RateLimit::per_second(UDP_RATE));
        loop {
            let mut batch: Vec<(Bytes, SocketAddr)> = Vec::new();
            let _ = socket.readable().await;
            while batch.len() < BATCH
                && let Ok((len, from)) = socket.try_recv_from(&mut buffer)
            {
                batch.push((Bytes::copy_from_slice(&buffer[..len]), from));
            }
            let (packets, senders): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
            for (answer, to) in self.answer_all(packets).await.into_iter().zip(senders) {
                if let Some(answer) =
                    answer.filter(|a| rate.admits(to.ip(), a.len().div_ceil(1024), Instant::now()))
                {
                    // One that cannot be sent is lost like any other.
                    let _ = socket.send_to(&answer, to).await;
                }
            }
        }
    }

    pub(crate) async fn serve_streams(self: Arc<Self>, listener: Listener) {
        let (open, batches) = (Shares::new(CONNECTIONS), Shares::new(FULL_BATCHES));
        loop {
            let (stream, client, share) = listener.accept(&open).await;
            let (producer, batches) = (self.clone(), batches.clone());
            tokio::spawn(async move {
                (producer.converse(stream, || batches.take(client.ip(), 1)).await, share)
            });
        }
    }

    async fn converse(
        self: Arc<Self>,
        stream: TcpStream,
        batch_share: impl Fn() -> Option<Share>,
    ) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let (reader, mut writer) = stream.into_split();
        let mut packets = PacketStream::new(self.dialect, reader);
        loop {
            let mut batch = vec![timeout(IDLE_LIMIT, packets.next()).await??];
            let share = batch_share();
            while batch.len() < BATCH
                && share.is_some()
                && let Some(Ok(more)) = futures_util::FutureExt::now_or_never(packets.next())
            {
                batch.push(more);
            }
            for answer in self.answer_all(batch).await.into_iter().flatten() {
                timeout(SEND_TIMEOUT, writer.write_all(&answer)).await??;
            }
        }
    }

    /// Anything but a well-formed Interest gets no answer.
    async fn answer_all(self: &Arc<Self>, packets: Vec<Bytes>) -> Vec<Option<Vec<u8>>> {
        let producer = self.clone();
        let answer = move |packet| {
            let received = Received::parse(producer.dialect, packet).ok()?;
            let Packet::Interest(interest) = &received.packet else { return None };
            Some(received.answer(producer.find(interest).as_deref()))
        };
        disk::in_turn(move || packets.into_iter().map(answer).collect()).await.unwrap_or_default()
    }

    fn find(&self, interest: &Interest) -> Option<Bytes> {
        let digest = interest.digest.or_else(|| self.by_name(&interest.name))?;
        let bytes = read_packet(&self.dir.join(digest.to_hex())).ok()?;
        let object = Object::parse(&bytes).ok().filter(|object| object.dialect == self.dialect)?;
        let name = object.parsed_name().ok()?;
        (name.is_none_or(|name| name == interest.name) && digest.algorithm().hash(&bytes) == digest)
            .then_some(bytes)
    }

    fn by_name(&self, name: &IcnName) -> Option<Digest> {
        let link = |file: Vec<u8>| {
            Object::parse(&read_packet(&self.dir.join(std::ffi::OsStr::from_bytes(&file))).ok()?)
                .ok()?
                .link_target()
        };
        name.link_file_names().into_iter().find_map(link).or_else(|| {
            let mut names = self.names.lock();
            let date = self.dir.metadata().and_then(|dir| dir.modified()).ok();
            if names.scanned.is_none_or(|(at, then)| then != date && at.elapsed() > RESCAN_INTERVAL)
            {
                *names =
                    Names { by_hash_of_name: self.scan(), scanned: Some((Instant::now(), date)) };
            }
            names.by_hash_of_name.get(&key(name)).map(|hash| Algorithm::Sha256.cut(hash))
        })
    }

    /// Of objects that share a name, the one written last wins.
    fn scan(&self) -> HashMap<[u8; 16], [u8; 32]> {
        let named = |entry: std::fs::DirEntry| {
            let hash: [u8; 32] = hex::decode(entry.file_name().as_bytes()).ok()?.try_into().ok()?;
            let name =
                Object::parse(&read_packet(&entry.path()).ok()?).ok()?.parsed_name().ok()??;
            Some((entry.metadata().ok()?.modified().ok()?, key(&name), hash))
        };
        let mut objects: Vec<_> = std::fs::read_dir(&self.dir)
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(named)
            .collect();
        objects.sort_unstable();
        objects.into_iter().map(|(_, name, hash)| (name, hash)).collect()
    }
}
