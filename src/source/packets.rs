//! Gets CCNx and NDN objects by hash: from a folder, from an HTTP server, or by Interests.

use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, stream};
use tokio::time::Instant;
use tracing::debug;

use super::error::SourceError;
use super::local;
use super::origin::Origin;
use super::transport::Freshness;
use crate::format::icn::{self, Dialect, IcnName, MAX_PACKET_LEN, Object};
use crate::format::{Name, TreePath};
use crate::verify::Digest;
use crate::wire::icn::{Interest, MAX_FLAGS_LEN};

/// Each packet, or why it did not come, with its index in the request.
type Packets<'a> = BoxStream<'a, (usize, Result<Bytes, SourceError>)>;

/// A packet that was read from a file.
pub(crate) struct PacketFile {
    pub(crate) packet: Bytes,
    /// Whether it came by a way that the network cannot tamper with.
    pub(crate) is_secure: bool,
}

/// How an object is asked for.
#[derive(Default)]
pub(crate) struct Route {
    /// Its own name, unless it is nameless.
    pub(crate) name: Option<IcnName>,
    pub(crate) locators: Arc<[IcnName]>,
    /// The key that its link says it is signed with.
    pub(crate) key_id: Option<Box<Digest>>,
    /// The ProtocolFlags of its name constructor.
    pub(crate) flags: Option<Arc<[u8]>>,
}

impl Route {
    pub(crate) fn to(name: Option<IcnName>) -> Self {
        Self { name, ..Self::default() }
    }

    /// In NDN locators are hints beside the name. In CCNx each is a name to try for a nameless object.
    fn interests(&self, digest: Digest) -> Vec<Interest> {
        let flags = self.flags.as_deref().filter(|flags| flags.len() <= MAX_FLAGS_LEN);
        let interest = |name: &IcnName, hints: &[IcnName]| Interest {
            name: name.clone(),
            digest: Some(digest),
            hints: hints.to_vec(),
            key_id: self.key_id.as_deref().copied(),
            flags: flags.unwrap_or_default().to_vec(),
        };
        let dialect = self.name.as_ref().or(self.locators.first()).map(IcnName::dialect);
        match (dialect, &self.name) {
            (Some(Dialect::Ndn), Some(name)) => vec![interest(name, &self.locators)],
            (Some(Dialect::Ndn), None) => {
                vec![interest(&IcnName::empty(Dialect::Ndn), &self.locators)]
            }
            (_, Some(name)) => vec![interest(name, &[])],
            (_, None) => self.locators.iter().map(|locator| interest(locator, &[])).collect(),
        }
    }
}

impl Origin {
    /// Asks for many objects at once, and gives each as it comes.
    pub(crate) fn packets(
        &self,
        wanted: Vec<(Digest, Arc<Route>)>,
        freshness: Freshness,
        idle_timeout: Duration,
    ) -> Packets<'_> {
        debug!(origin = %self.location(), count = wanted.len(), "request for packets");
        if let Some(dir) = self.location().as_local() {
            return local_packets(dir.to_owned(), wanted);
        }
        let count = wanted.len();
        let ask = move |(index, (digest, route)): (usize, (Digest, Arc<Route>))| async move {
            (index, self.packet(digest, &route, freshness, idle_timeout).await)
        };
        stream::iter(wanted.into_iter().enumerate()).map(ask).buffer_unordered(count).boxed()
    }

    async fn packet(
        &self,
        digest: Digest,
        route: &Route,
        freshness: Freshness,
        idle_timeout: Duration,
    ) -> Result<Bytes, SourceError> {
        if self.face.is_some() {
            return self.express_any(route.interests(digest), idle_timeout).await;
        }
        let path = object_name(&digest).into();
        Ok(self.packet_file(&path, freshness, idle_timeout).await?.packet)
    }

    /// The object of this name, or a link to it. A forwarder answers an Interest, and a folder has a link file.
    pub(crate) async fn packet_by_name(
        &self,
        name: &IcnName,
        key_id: Option<Digest>,
        idle_timeout: Duration,
    ) -> Result<PacketFile, SourceError> {
        if let Some(face) = &self.face {
            let interest = Interest { key_id, ..Interest::for_newest(name.clone()) };
            let packet = face.express(interest, idle_timeout).await?;
            return Ok(PacketFile { packet, is_secure: false });
        }
        for file in name.link_file_names().iter().flat_map(|file| Name::new(file)) {
            match self.packet_file(&file.into(), Freshness::Revalidated, idle_timeout).await {
                Err(SourceError::NotFound) => {}
                other => return other,
            }
        }
        Err(SourceError::NotFound)
    }

    pub(crate) fn is_forwarder(&self) -> bool {
        self.face.is_some()
    }

    /// Reads a file that holds one packet.
    pub(crate) async fn packet_file(
        &self,
        path: &TreePath,
        freshness: Freshness,
        idle_timeout: Duration,
    ) -> Result<PacketFile, SourceError> {
        let queued_at = Instant::now();
        let _permit = self.packet_file_permits.acquire().await;
        // The requests ahead in the queue have already found out.
        if self.health().has_stalled_since(queued_at) {
            return Err(SourceError::stalled(idle_timeout));
        }
        let body = self.open_whole(path, freshness, idle_timeout).await?;
        let is_secure = body.is_secure;
        let likely_cause = body.likely_cause.clone();
        let file = body.read_to_end(MAX_PACKET_LEN, idle_timeout, |_| ()).await?;
        let packet = icn::hashed_part(file);
        match likely_cause {
            Some(error) if Object::parse(&packet).is_err() => Err(error),
            _ => Ok(PacketFile { packet, is_secure }),
        }
    }

    /// Tries each Interest in turn within `timeout`, and gives the last failure.
    async fn express_any(
        &self,
        interests: Vec<Interest>,
        timeout: Duration,
    ) -> Result<Bytes, SourceError> {
        let face = self.face.as_ref().ok_or(SourceError::NotFound)?;
        let timeout_each = timeout / interests.len().max(1) as u32;
        let mut last_error = SourceError::Protocol(
            "cannot be asked for an object that has neither name nor locator",
        );
        for interest in interests {
            match face.express(interest, timeout_each).await {
                Ok(packet) => return Ok(packet),
                Err(error) => last_error = error,
            }
        }
        Err(last_error)
    }
}

/// Reads all the packets in one go on a blocking thread.
fn local_packets(dir: PathBuf, wanted: Vec<(Digest, Arc<Route>)>) -> Packets<'static> {
    let read_all = move || {
        let paths = wanted.iter().map(|(digest, _)| dir.join(digest.to_hex()));
        Vec::from_iter(paths.map(|path| read_packet(&path)))
    };
    let packets = async move {
        let results = local::POOL.run(read_all).await.unwrap_or_default();
        stream::iter(results.into_iter().enumerate())
    };
    stream::once(packets).flatten().boxed()
}

/// Reads a packet's file, and returns what its hash covers. This blocks.
pub(crate) fn read_packet(path: &Path) -> Result<Bytes, SourceError> {
    let mut file = std::fs::File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    let len = file.metadata()?.len();
    if len > MAX_PACKET_LEN {
        return Err(SourceError::TooLong(MAX_PACKET_LEN));
    }
    let mut packet = vec![0; len as usize];
    file.read_exact(&mut packet)?;
    Ok(icn::hashed_part(packet.into()))
}

/// The name of an object's file in a folder.
fn object_name(digest: &Digest) -> Name {
    Name::new(digest.to_hex().as_bytes()).expect("hexadecimal digits make a valid name")
}
