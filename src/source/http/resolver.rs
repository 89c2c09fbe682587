//! Resolves the names of origins, so that a failing name server costs as little as it can.

use std::io;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use hyper_util::client::legacy::connect::dns::Name;
use lru::LruCache;
use parking_lot::Mutex;

/// Redirects can name any number of hosts.
const MAX_HOSTS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// After this long without an answer, the last one is used.
const LOOKUP_WAIT: Duration = Duration::from_secs(1);

/// A DNS lookup that several requests can wait for.
type Lookup = Shared<BoxFuture<'static, Result<Vec<SocketAddr>, Arc<io::Error>>>>;
/// The addresses of a name, in the order of trying.
type Resolving = BoxFuture<'static, Result<std::vec::IntoIter<SocketAddr>, Arc<io::Error>>>;

/// A DNS resolver that shares lookups, remembers answers, and rotates addresses.
#[derive(Clone)]
pub(super) struct Resolver {
    hosts: Arc<Mutex<LruCache<String, Host>>>,
    /// By how many places each name's addresses are rotated.
    rotation: Arc<AtomicUsize>,
}

/// What is known of one host name.
#[derive(Default)]
struct Host {
    /// A lookup takes a thread and cannot be cancelled, so all who need one share it.
    running: Option<Lookup>,
    last_answer: Vec<SocketAddr>,
}

impl Default for Resolver {
    fn default() -> Self {
        Self { hosts: Arc::new(LruCache::sparse(MAX_HOSTS).into()), rotation: Arc::default() }
    }
}

impl Resolver {
    /// Puts each name's next address first. One that swallows packets would otherwise always be.
    pub(super) fn rotate(&self) {
        self.rotation.fetch_add(1, Relaxed);
    }

    fn start_lookup(&self, name: &str) -> Lookup {
        let hosts = self.hosts.clone();
        let name = name.to_owned();
        let task = tokio::spawn(async move {
            let found = tokio::net::lookup_host((&*name, 0)).await.map(Vec::from_iter);
            if let Some(host) = hosts.lock().peek_mut(&name) {
                host.running = None;
                if let Ok(addresses) = &found {
                    host.last_answer.clone_from(addresses);
                }
            }
            found
        });
        let lookup =
            async { task.await.unwrap_or_else(|error| Err(error.into())).map_err(Arc::new) };
        lookup.boxed().shared()
    }

    pub(super) fn resolve(&self, name: &str) -> Resolving {
        let mut hosts = self.hosts.lock();
        let host = hosts.get_or_insert_mut_ref(name, Host::default);
        let lookup = host.running.get_or_insert_with(|| self.start_lookup(name)).clone();
        let last_answer = host.last_answer.clone();
        let rotation = self.rotation.load(Relaxed);
        Box::pin(async move {
            let mut addresses = if last_answer.is_empty() {
                lookup.await?
            } else {
                fresh_or_last(lookup, last_answer).await
            };
            let first = rotation.checked_rem(addresses.len()).unwrap_or(0);
            addresses.rotate_left(first);
            Ok(addresses.into_iter())
        })
    }
}

impl tower_service::Service<Name> for Resolver {
    type Response = std::vec::IntoIter<SocketAddr>;
    type Error = Arc<io::Error>;
    type Future = Resolving;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: Name) -> Resolving {
        self.resolve(name.as_str())
    }
}

async fn fresh_or_last(lookup: Lookup, last_answer: Vec<SocketAddr>) -> Vec<SocketAddr> {
    if let Ok(Ok(addresses)) = tokio::time::timeout(LOOKUP_WAIT, lookup).await {
        return addresses;
    }
    tracing::debug!("the name server fails or is slow; using its last answer");
    last_answer
}
