//! The content server (MS-PCCRTP): files for plain clients, and their Content Information on request.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hyper::{Method, StatusCode, header};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio::task::spawn_blocking;

use super::files::{self, Files, Resource};
use super::http::{self, Handler, Request, Response};
use crate::cache::WeightedLru;
use crate::format::MIB;
use crate::format::pccrc::Version;
use crate::publish::{self, Fingerprint, Hasher, PublishError};
use crate::verify::{Algorithm, ServerSecret};
use crate::wire::peerdist::{self, Wish};

/// The descriptors of about 190 GiB.
const KEPT_DESCRIPTORS: u64 = 96 * MIB;
/// Each file is hashed on all cores, so a second only keeps small files from waiting for a large one.
const PARALLEL_FILES: usize = 2;
const MAX_WAITING_FILES: usize = 256;
/// iPXE never asks twice and gives up after 10 s, so a request waits a while for its hashes.
const HASH_WAIT: Duration = Duration::from_secs(5);

type Key = (Fingerprint, Version);

pub(crate) struct OriginServer {
    files: Arc<Files>,
    secret_key: Vec<u8>,
    secret_file: std::fs::Metadata,
    /// For a client that takes both.
    preferred: Version,
    descriptors: Mutex<Descriptors>,
    hashing: Semaphore,
}

struct Descriptors {
    /// `None` for a file that is too large to describe.
    ready: WeightedLru<Key, Option<Bytes>>,
    /// Each sender is dropped when its file is done.
    in_progress: HashMap<Key, watch::Sender<()>>,
}

impl Handler for OriginServer {
    async fn handle(self: Arc<Self>, request: Request, client: SocketAddr) -> Response {
        let mut response = match self.files.find(&request, client).await {
            Ok(resource) if publish::is_same_file(&resource.metadata, &self.secret_file) => {
                http::status(StatusCode::NOT_FOUND)
            }
            Ok(resource) => self.respond(&resource, request.method(), request.headers()).await,
            Err(refusal) => files::refusal_response(refusal),
        };
        http::set(&mut response, header::VARY, peerdist::VARY);
        response
    }
}

impl OriginServer {
    pub(crate) fn new(
        files: Files,
        secret_key: Vec<u8>,
        secret_file: std::fs::Metadata,
        preferred: Version,
    ) -> Arc<Self> {
        let descriptors =
            Descriptors { ready: WeightedLru::new(KEPT_DESCRIPTORS), in_progress: HashMap::new() };
        let (files, descriptors, hashing) =
            (Arc::new(files), Mutex::new(descriptors), Semaphore::new(PARALLEL_FILES));
        Arc::new(Self { files, secret_key, secret_file, preferred, descriptors, hashing })
    }

    async fn respond(
        self: &Arc<Self>,
        resource: &Resource,
        method: &Method,
        headers: &header::HeaderMap,
    ) -> Response {
        // With a URL as its disk, iPXE offers the encoding on HEAD and on ranges but cannot use it there.
        let is_whole = method == Method::GET
            && resource.select(method, headers) == Ok(None)
            && resource.metadata.len() > 0;
        let Some(wish) = Wish::parse(headers).filter(|_| is_whole) else {
            return resource.respond(method, headers);
        };
        let version = self.preferred.clamp(*wish.versions.start(), *wish.versions.end());
        match self.descriptor(resource, version).await {
            Some(Some(descriptor)) => {
                let mut response = resource.head(None);
                http::set(&mut response, header::CONTENT_ENCODING, peerdist::ENCODING);
                http::set(
                    &mut response,
                    peerdist::MAIN,
                    wish.response_header(Some(resource.metadata.len())),
                );
                response.map(|_| http::full(descriptor))
            }
            known => {
                let mut response = resource.respond(method, headers);
                if known.is_none() && wish.minor > 0 {
                    http::set(&mut response, peerdist::MAIN, wish.response_header(None));
                    http::set(&mut response, peerdist::EXTRA, peerdist::NOT_READY);
                }
                response
            }
        }
    }

    /// `None` if it is not ready yet. Hashing goes on, whether or not the client waits.
    async fn descriptor(
        self: &Arc<Self>,
        resource: &Resource,
        version: Version,
    ) -> Option<Option<Bytes>> {
        let key = (publish::fingerprint(&resource.metadata), version);
        let mut done = {
            let mut descriptors = self.descriptors.lock();
            if let Some(ready) = descriptors.ready.get(&key) {
                return Some(ready.clone());
            }
            if !descriptors.in_progress.contains_key(&key)
                && descriptors.in_progress.len() < MAX_WAITING_FILES
            {
                descriptors.in_progress.insert(key, watch::Sender::new(()));
                tokio::spawn(self.clone().hash(resource.clone(), key));
            }
            descriptors.in_progress.get(&key)?.subscribe()
        };
        let _ = tokio::time::timeout(HASH_WAIT, done.changed()).await;
        self.descriptors.lock().ready.get(&key).cloned()
    }

    async fn hash(self: Arc<Self>, resource: Resource, key: Key) {
        let algorithm = if key.1 == Version::V1 { Algorithm::Sha256 } else { Algorithm::Sha512Cut };
        let secret = ServerSecret::new(algorithm, &self.secret_key);
        let describe = move || {
            Hasher { secret, on_progress: &|_| () }
                .describe(&resource.file, resource.path.as_path())
        };
        let _permit = self.hashing.acquire().await;
        let result = spawn_blocking(describe).await;
        let mut descriptors = self.descriptors.lock();
        descriptors.in_progress.remove(&key);
        match result {
            // The file may have changed since the request, so it is filed under what it is now.
            Ok(Ok((descriptor, metadata))) => {
                let bytes = Bytes::from(descriptor.encode());
                descriptors.ready.insert(
                    (publish::fingerprint(&metadata), key.1),
                    Some(bytes.clone()),
                    bytes.len() as u64,
                );
            }
            Ok(Err(error)) => {
                if matches!(error, PublishError::TooLarge(_)) {
                    descriptors.ready.insert(key, None, 0);
                }
                tracing::warn!("{error}");
            }
            Err(_) => {}
        }
    }
}
