//! Gets CCNx and NDN objects by hash: from a folder, from an HTTP server, or by Interests.

use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, stream};
use tokio::time::Instant;

use super::{Freshness, Location, Origin, SourceError};
use crate::format::icn::{self, Dialect, IcnName, MAX_PACKET_LEN, Object};
use crate::format::{Name, TreePath};
use crate::verify::Digest;
use crate::wire::icn::Interest;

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
        match (&self.name, self.name.iter().chain(&*self.locators).next().map(IcnName::dialect)) {
            (name, Some(Dialect::Ndn)) => vec![interest(
                name.as_ref().unwrap_or(&IcnName::empty(Dialect::Ndn)),
                &self.locators,
            )],
            (Some(name), _) => vec![interest(name, &[])],
            (None, _) => self.locators.iter().map(|locator| interest(locator, &[])).collect(),
        }
    }
}

/// Where an object lies in a folder.
fn object_name(digest: &Digest) -> Name {
    Name::new(digest.to_hex().as_bytes()).expect("hexadecimal digits make a valid name")
}

/// Reads a packet's file, and returns what its hash covers. This blocks.
pub(crate) fn read_packet(path: &Path) -> Result<Bytes, SourceError> {
    let file = std::fs::File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    let len = Some(file.metadata()?.len())
        .filter(|len| *len <= MAX_PACKET_LEN)
        .ok_or(SourceError::TooLong(MAX_PACKET_LEN))?;
    let mut packet = vec![0; len as usize];
    (&file).read_exact(&mut packet)?;
    Ok(icn::hashed_part(packet.into()))
}

impl Origin {
    /// Asks for many objects at once, and gives each answer with its place in `wanted` as it comes.
    pub(crate) fn packets<'a>(
        &'a self,
        wanted: Vec<(Digest, Arc<Route>)>,
        freshness: Freshness,
        patience: Duration,
    ) -> BoxStream<'a, (usize, Result<Bytes, SourceError>)> {
        if let Location::Local(dir) = self.location().clone() {
            let read = move || {
                Vec::from_iter(
                    wanted.iter().map(|(digest, _)| read_packet(&dir.join(digest.to_hex()))),
                )
            };
            let answers = stream::once(super::local::POOL.run(read));
            return answers
                .flat_map(|answers| {
                    stream::iter(answers.unwrap_or_default().into_iter().enumerate())
                })
                .boxed();
        }
        let count = wanted.len();
        let ask = move |(place, (digest, route)): (usize, (Digest, Arc<Route>))| async move {
            let answer = match self.face() {
                Some(_) => self.express_any(route.interests(digest), patience).await,
                None => self
                    .packet_file(&object_name(&digest).into(), freshness, patience)
                    .await
                    .map(|(bytes, _)| bytes),
            };
            (place, answer)
        };
        stream::iter(wanted.into_iter().enumerate()).map(ask).buffer_unordered(count).boxed()
    }

    /// Also says whether the packet came by a way that the network cannot tamper with.
    pub(crate) async fn packet_file(
        &self,
        path: &TreePath,
        freshness: Freshness,
        patience: Duration,
    ) -> Result<(Bytes, bool), SourceError> {
        let (queued, _turn) = (Instant::now(), self.object_turn().await);
        // The requests ahead in the queue have already found out.
        if self.health().has_stalled_since(queued) {
            return Err(SourceError::stalled(patience));
        }
        let body = self.open_whole(path, freshness, None, patience).await?;
        let (is_secure, suspicion) = (body.is_secure, body.suspicion());
        let packet = icn::hashed_part(body.read_to_end(MAX_PACKET_LEN, patience, |_| ()).await?);
        suspicion.filter(|_| Object::parse(&packet).is_err()).map_or(Ok((packet, is_secure)), Err)
    }

    /// Tries each Interest in turn, and gives the last failure.
    pub(crate) async fn express_any(
        &self,
        interests: Vec<Interest>,
        patience: Duration,
    ) -> Result<Bytes, SourceError> {
        let (face, share) =
            (self.face().ok_or(SourceError::NotFound)?, patience / interests.len().max(1) as u32);
        let mut answer = Err(SourceError::Protocol(
            "cannot be asked for an object that has neither name nor locator",
        ));
        for interest in interests {
            answer = face.express(interest, share).await;
            if answer.is_ok() {
                break;
            }
        }
        answer
    }
}
