//! Resolves the names of origins, so that a failing name server costs as little as it can.

use std::io;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use lru::LruCache;
use parking_lot::Mutex;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};

/// Redirects can name any number of hosts.
const HOSTS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// After this long without an answer, the last one is used.
const LOOKUP_WAIT: Duration = Duration::from_secs(1);

type Lookup = Shared<BoxFuture<'static, Result<Vec<SocketAddr>, Arc<io::Error>>>>;

#[derive(Clone)]
pub(super) struct Resolver {
    hosts: Arc<Mutex<LruCache<String, Host>>>,
    turn: Arc<AtomicUsize>,
}

#[derive(Default)]
struct Host {
    /// A lookup takes a thread and cannot be cancelled, so all who need one share it.
    running: Option<Lookup>,
    last_answer: Vec<SocketAddr>,
}

impl Default for Resolver {
    fn default() -> Self {
        Self { hosts: Arc::new(LruCache::sparse(HOSTS).into()), turn: Arc::default() }
    }
}

impl Resolver {
    /// Puts each name's next address first. One that swallows packets would otherwise always be.
    pub(super) fn rotate(&self) {
        self.turn.fetch_add(1, Relaxed);
    }

    fn look_up(&self, name: &str) -> (Lookup, Vec<SocketAddr>) {
        let start = || {
            let (hosts, name) = (self.hosts.clone(), name.to_owned());
            let task = tokio::spawn(async move {
                let found = tokio::net::lookup_host((&*name, 0)).await.map(Vec::from_iter);
                if let Some(host) = hosts.lock().peek_mut(&name) {
                    host.running = None;
                    found.iter().for_each(|found| host.last_answer.clone_from(found));
                }
                found
            });
            async { task.await.unwrap_or_else(|e| Err(e.into())).map_err(Arc::new) }
                .boxed()
                .shared()
        };
        let mut hosts = self.hosts.lock();
        let host = hosts.get_or_insert_mut_ref(name, Host::default);
        (host.running.get_or_insert_with(start).clone(), host.last_answer.clone())
    }
}

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let ((lookup, last_answer), turn) = (self.look_up(name.as_str()), self.turn.load(Relaxed));
        Box::pin(async move {
            let mut addresses = match last_answer.is_empty() {
                true => lookup.await?,
                false => tokio::time::timeout(LOOKUP_WAIT, lookup)
                    .await
                    .ok()
                    .and_then(Result::ok)
                    .unwrap_or(last_answer),
            };
            let first = turn.checked_rem(addresses.len()).unwrap_or(0);
            addresses.rotate_left(first);
            Ok(Box::new(addresses.into_iter()) as Addrs)
        })
    }
}
