//! The content server (MS-PCCRTP): files for plain clients, and their Content Information on request.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hyper::{Method, StatusCode, header};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio::task::spawn_blocking;

use super::disk;
use super::files::{self, Files, Resource};
use super::http::{self, Handler, Request, Response};
use crate::cache::WeightedLru;
use crate::format::MIB;
use crate::format::pccrc::{Descriptor, Version};
use crate::publish::{self, Fingerprint, Hasher, PublishError};
use crate::verify::{Algorithm, ServerSecret};
use crate::wire::peerdist::{self, PeerDistRequest};

/// The memory for descriptors, which is enough for those of about 190 GiB of files.
const KEPT_DESCRIPTORS: u64 = 96 * MIB;
/// Each file is hashed on all cores, so a second only keeps small files from waiting for a large one.
const PARALLEL_FILES: usize = 2;
/// Files that are being hashed or wait for it. Requests for further ones get the plain data.
const MAX_WAITING_FILES: usize = 256;
/// iPXE never asks twice and gives up after 10 s, so a request waits a while for its hashes.
const HASH_WAIT: Duration = Duration::from_secs(5);
/// A download in ranges would wait again for each one, for as long as a large file is being hashed.
const RANGE_HASH_WAIT: Duration = Duration::from_millis(250);
/// A longer range gets the plain data, since each request for a range makes a descriptor of its own.
const MAX_DESCRIBED_RANGE: u64 = 1024 * MIB;

/// Names one descriptor: a file as it is now, in one version of the format.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Key {
    file: Fingerprint,
    version: Version,
}

/// A file server that also gives out descriptors, which it computes when they are first asked for.
pub(crate) struct OriginServer {
    files: Arc<Files>,
    secret_key: Vec<u8>,
    /// Recognises the key's file under any name, so that it is never served.
    secret_file: std::fs::Metadata,
    /// The version for a client that takes both.
    preferred: Version,
    descriptors: Mutex<Descriptors>,
    /// A permit for each file that is being hashed.
    hashing: Semaphore,
}

/// The descriptors that have been computed, and those that are being computed.
struct Descriptors {
    ready: WeightedLru<Key, Description>,
    /// Each sender is dropped when its file is done.
    in_progress: HashMap<Key, watch::Sender<()>>,
}

/// The outcome of hashing a file.
#[derive(Clone)]
enum Description {
    /// Its encoded descriptor.
    Encoded(Bytes),
    TooLarge,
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
        Arc::new(Self {
            files: Arc::new(files),
            secret_key,
            secret_file,
            preferred,
            descriptors: Mutex::new(descriptors),
            hashing: Semaphore::new(PARALLEL_FILES),
        })
    }

    /// The file's descriptor if the client asks for it and it is ready in time, or else its data.
    async fn respond(
        self: &Arc<Self>,
        resource: &Resource,
        method: &Method,
        headers: &header::HeaderMap,
    ) -> Response {
        let (Some(peerdist_request), Ok(range)) =
            (PeerDistRequest::parse(headers), resource.select(method, headers))
        else {
            return resource.respond(method, headers);
        };
        let file_len = resource.metadata.len();
        let can_encode = range.as_ref().is_none_or(|range| can_encode_range(range, headers));
        if method != Method::GET || file_len == 0 || !can_encode {
            return resource.respond(method, headers);
        }
        let version = self
            .preferred
            .clamp(*peerdist_request.versions.start(), *peerdist_request.versions.end());
        let is_one_of_many = range.is_some() && !peerdist_request.is_hash_request;
        let wait = if is_one_of_many { RANGE_HASH_WAIT } else { HASH_WAIT };
        match self.describe(resource, version, wait).await {
            Some(Description::Encoded(whole)) => {
                let Some(descriptor) = narrow(whole, range.clone()).await else {
                    return resource.respond(method, headers);
                };
                tracing::debug!(?version, ?range, "sending Content Information in place of data");
                let mut response = resource.head(range.as_ref());
                let content_len = range.map_or(file_len, |range| range.end - range.start);
                http::set(&mut response, header::CONTENT_ENCODING, peerdist::ENCODING);
                http::set(
                    &mut response,
                    peerdist::MAIN,
                    peerdist_request.response_header(Some(content_len)),
                );
                *response.body_mut() = http::full(descriptor);
                response
            }
            Some(Description::TooLarge) => resource.respond(method, headers),
            None => {
                tracing::debug!("sending a file whose Content Information is not ready");
                let mut response = resource.respond(method, headers);
                if peerdist_request.minor > 0 {
                    http::set(
                        &mut response,
                        peerdist::MAIN,
                        peerdist_request.response_header(None),
                    );
                    http::set(&mut response, peerdist::EXTRA, peerdist::NOT_READY);
                }
                response
            }
        }
    }

    /// `None` if it is not ready yet. Hashing goes on, whether or not the client waits.
    async fn describe(
        self: &Arc<Self>,
        resource: &Resource,
        version: Version,
        wait: Duration,
    ) -> Option<Description> {
        let key = Key { file: publish::fingerprint(&resource.metadata), version };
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
        let _ = tokio::time::timeout(wait, done.changed()).await;
        self.descriptors.lock().ready.get(&key).cloned()
    }

    /// Computes a descriptor and keeps it, which wakes the requests that wait for it.
    async fn hash(self: Arc<Self>, resource: Resource, key: Key) {
        let algorithm = match key.version {
            Version::V1 => Algorithm::Sha256,
            Version::V2 => Algorithm::Sha512Cut,
        };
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
                let key = Key { file: publish::fingerprint(&metadata), ..key };
                let bytes = Bytes::from(descriptor.encode());
                let weight = bytes.len() as u64;
                descriptors.ready.insert(key, Description::Encoded(bytes), weight);
            }
            Ok(Err(error)) => {
                if matches!(error, PublishError::TooLarge(_)) {
                    descriptors.ready.insert(key, Description::TooLarge, 0);
                }
                tracing::warn!("{error}");
            }
            Err(_) => {}
        }
    }
}

/// With a URL as its disk, iPXE offers the encoding on ranges, and takes the answer for the disk's bytes.
fn can_encode_range(range: &Range<u64>, headers: &header::HeaderMap) -> bool {
    let is_ipxe =
        headers.get(header::USER_AGENT).is_some_and(|agent| agent.as_bytes().starts_with(b"iPXE/"));
    !is_ipxe && range.end - range.start <= MAX_DESCRIBED_RANGE
}

/// The descriptor of a range, out of that of the whole file.
async fn narrow(whole: Bytes, range: Option<Range<u64>>) -> Option<Bytes> {
    let Some(range) = range else { return Some(whole) };
    disk::run(move || Some(Descriptor::parse_slice(&whole, range)?.encode().into())).await?
}
