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
use crate::wire::icn::Interest;

/// Each packet, or why it did not come, with its index in the request.
type Packets<'a> = BoxStream<'a, (usize, Result<Bytes, SourceError>)>;

/// A packet that was read from a file.
pub(crate) struct PacketFile {
    pub(crate) packet: Bytes,
    /// Whether it came by a way that the network cannot tamper with.
    pub(crate) is_secure: bool,
}

/// The names under which an object can be asked for.
pub(crate) struct Route {
    /// Its own name, unless it is nameless.
    pub(crate) name: Option<IcnName>,
    pub(crate) locators: Arc<[IcnName]>,
}

impl Route {
    /// In NDN locators are hints beside the name. In CCNx each is a name to try for a nameless object.
    fn interests(&self, digest: Digest) -> Vec<Interest> {
        let interest = |name: &IcnName, hints: &[IcnName]| Interest {
            name: name.clone(),
            digest: Some(digest),
            hints: hints.to_vec(),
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
    pub(crate) async fn express_any(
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
