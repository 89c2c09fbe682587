//! Requests to an origin: credentials, redirects, and what a refusal means.
//!
//! | Module | Its job |
//! |---|---|
//! | `redirect`, `refusal` | Read the answers that are not the file |
//! | `bucket` | Sends a signed request, again in another region or with new credentials |
//! | `connections` | Sends one request to one server, on a connection from its `pool`, within its `limit` |
//! | `connect` | Opens a connection, with `proxies`, `socks`, `resolver`, `tls` and `trust_store` |
//! | `secrets` | Has the user's credentials and certificates, and reads them again |

mod bucket;
mod connect;
mod connections;
mod limit;
mod message;
mod payload;
mod pool;
mod proxies;
pub(super) mod redirect;
pub(super) mod refusal;
mod resolver;
mod secrets;
mod socks;
pub(super) mod tls;
mod trust_store;

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use hyper::header::{self, HeaderMap};
use hyper::{Method, StatusCode};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::debug;
use url::Url;

use super::alias::Alias;
use super::error::SourceError;
use super::s3::{S3, S3Options};
use super::throttle::Throttle;
use super::transport::Freshness;
use super::turn::Turn;
pub(super) use connections::Connections;
pub(super) use message::{Request, Response};
pub(super) use payload::{Payload, Pulse};
pub(super) use pool::Hold;
pub(crate) use proxies::Proxies;
use redirect::{Shortcuts, Step};
use refusal::Refused;
pub(crate) use secrets::{Identity, SecretStore, Secrets};

/// More than the memory budget lets jobs have at work, so that it holds none of them up.
pub(crate) const DEFAULT_MAX_CONNECTIONS: u16 = 256;
const MAX_REDIRECTS: usize = 10;
/// So many files that were refused on a single connection are taken at that word, for so long.
const MAX_FORBIDDEN: NonZeroUsize = NonZeroUsize::new(256).unwrap();
const FORBIDDEN_LIFE: Duration = Duration::from_secs(2);

/// An HTTP client, shared by every origin of a process.
pub(crate) struct HttpClient {
    connections: Arc<Connections>,
    pub(super) throttle: Option<Arc<Throttle>>,
    s3: S3,
    shortcuts: Shortcuts,
    forbidden: Mutex<LruCache<Url, Instant>>,
    has_met_squid: AtomicBool,
}

/// What the user said about HTTP.
pub(crate) struct HttpOptions {
    pub(crate) secrets: SecretStore,
    pub(crate) proxies: Proxies,
    pub(crate) max_connections: u16,
    pub(crate) throttle: Option<Arc<Throttle>>,
}

/// A request for a file, wherever that leads.
pub(super) struct Get<'a> {
    pub(super) url: &'a Url,
    pub(super) headers: HeaderMap,
    pub(super) freshness: Freshness,
    pub(super) alias: Option<Alias>,
    pub(super) turn: &'a Turn,
}

/// A successful response.
pub(super) struct Found {
    pub(super) response: Response,
    /// Whether every step of the way was HTTPS.
    pub(super) is_secure: bool,
}

/// What one server has said to one request.
enum Answer {
    File(Response),
    Redirect(Response),
    Refused(Refused),
}

impl HttpClient {
    pub(crate) fn without_proxy() -> Self {
        let options = HttpOptions {
            secrets: SecretStore::default(),
            proxies: Proxies::default(),
            max_connections: DEFAULT_MAX_CONNECTIONS,
            throttle: None,
        };
        Self::new(options, S3Options::default())
    }

    pub(crate) fn new(options: HttpOptions, s3: S3Options) -> Self {
        let HttpOptions { secrets, proxies, max_connections, throttle } = options;
        let connections =
            Arc::new(Connections::new(secrets.into(), proxies, max_connections.into()));
        Self {
            s3: S3::new(s3, connections.clone()),
            connections,
            throttle,
            shortcuts: Shortcuts::default(),
            forbidden: LruCache::sparse(MAX_FORBIDDEN).into(),
            has_met_squid: AtomicBool::new(false),
        }
    }

    /// One with the same certificates and credentials, and no proxy.
    pub(crate) fn direct(&self) -> Self {
        let secrets = self.connections.secrets.clone();
        let connections =
            Connections::new(secrets, Proxies::default(), DEFAULT_MAX_CONNECTIONS.into());
        Self { connections: Arc::new(connections), ..Self::without_proxy() }
    }

    /// Returns the first bytes of the answer, which is all that an offer's answer has.
    pub(crate) async fn post(&self, url: &Url, body: Vec<u8>) -> Result<Bytes, SourceError> {
        let headers = self.connections.secrets.current().credentials.headers_for(url, false);
        let get = Request::get(url.clone(), headers);
        let request = Request { method: Method::POST, body: Bytes::from(body).into(), ..get };
        let mut response = self.connections.send(&request, &Turn::default()).await?;
        match response.status {
            StatusCode::OK => Ok(response.chunk().await?.unwrap_or_default()),
            _ => Err(Refused::read(response, false).await.into_error(false)),
        }
    }

    /// A range goes straight to where the last one was redirected. After any failure there, which is
    /// how a signed link expires, it starts from the first address again.
    pub(super) async fn get(&self, get: &Get<'_>) -> Result<Found, SourceError> {
        // The failure before may have been a login page or a 404 that stands for a refusal.
        if get.freshness == Freshness::Revalidated {
            self.connections.secrets.refresh().await;
        }
        if get.freshness == Freshness::Any
            && get.headers.contains_key(header::RANGE)
            && let Some(step) = self.shortcuts.get(get.url)
        {
            debug!(to = %step.shown(), "following the remembered redirect");
            match self.follow(get, step).await {
                // The way here is not remembered, and nothing trusts a range for its way.
                Ok((found, _)) => return Ok(Found { is_secure: false, ..found }),
                Err(error) if error.retry_after().is_some() => return Err(error),
                Err(error) => debug!(%error, "the remembered redirect failed; starting over"),
            }
        }
        self.shortcuts.remove(get.url);
        let (found, last) = self.follow(get, Step::first(get.url.clone())).await?;
        if !last.is_just(get.url) && found.response.status == StatusCode::PARTIAL_CONTENT {
            self.shortcuts.insert(get.url, last);
        }
        Ok(found)
    }

    /// Learns that a request which was sent at `began` has met silence, so that the next takes another way.
    pub(super) fn on_stall(&self, began: Instant) {
        self.connections.renew(began);
        self.s3.on_stall(began);
        self.shortcuts.clear();
    }

    /// Has the next request open a connection of its own.
    pub(crate) fn close_unused(&self) {
        self.connections.close_unused();
    }

    /// Whether some answer has come through Squid, which stores only files that are asked for whole.
    pub(super) fn has_met_squid(&self) -> bool {
        self.has_met_squid.load(Relaxed)
    }

    pub(super) fn max_connections_to(&self, url: &Url) -> usize {
        self.connections.limit_for(url)
    }

    /// Also returns where the redirects ended.
    async fn follow(&self, get: &Get<'_>, mut step: Step) -> Result<(Found, Step), SourceError> {
        let mut is_secure = true;
        for _ in 0..=MAX_REDIRECTS {
            let is_bucket = get.url.scheme() == "s3" && self.s3.is_own_address(get.url, &step.url);
            let (asked, answer) = if is_bucket {
                let request = Request::get(get.url.clone(), get.headers.clone());
                self.ask_bucket(&request, &step.url, get.alias, get.turn).await?
            } else {
                (step.url.clone(), self.ask_server(get, &step).await?)
            };
            is_secure &= asked.scheme() == "https";
            match answer {
                Answer::File(response) => return Ok((Found { response, is_secure }, step)),
                Answer::Redirect(response) => {
                    step.follow(&asked, &response.headers)?;
                    debug!(status = response.status.as_u16(), to = %step.shown(), "redirected");
                    // This leaves the connection ready for the next step.
                    Refused::read(response, false).await;
                }
                Answer::Refused(refused) => return Err(refused.into_error(is_bucket)),
            }
        }
        Err(SourceError::Protocol("redirects more than 10 times"))
    }

    /// After a refusal, it asks again if the credentials have changed, or if the cause may be
    /// one connection too many.
    async fn ask_server(&self, get: &Get<'_>, step: &Step) -> Result<Answer, SourceError> {
        let store = &self.connections.secrets;
        let secrets = store.current();
        let mut request = request_to_server(get, step, &secrets);
        let mut result = self.send(&request, get.turn).await;
        let may_want_other_secrets = match &result {
            Ok(Answer::Refused(refused)) => matches!(refused.status.as_u16(), 400 | 401 | 403),
            Ok(_) => false,
            Err(error) => matches!(error, SourceError::Tls(_)),
        };
        if may_want_other_secrets {
            store.refresh().await;
            if !Arc::ptr_eq(&secrets, &store.current()) {
                request = request_to_server(get, step, &store.current());
                result = self.send(&request, get.turn).await;
            }
        }
        let Ok(Answer::Refused(Refused {
            status: StatusCode::FORBIDDEN,
            document: None,
            company: Some(others),
            ..
        })) = result
        else {
            return result;
        };
        if self.forbidden.lock().get(&step.url).is_some_and(|at| at.elapsed() < FORBIDDEN_LIFE) {
            return result;
        }
        let response = self.connections.send_alone(&request, others, get.turn).await?;
        if response.status == StatusCode::FORBIDDEN {
            self.forbidden.lock().put(step.url.clone(), Instant::now());
        }
        Ok(self.answer_of(response, false).await)
    }

    async fn send(&self, request: &Request, turn: &Turn) -> Result<Answer, SourceError> {
        Ok(self.answer_of(self.connections.send(request, turn).await?, false).await)
    }

    async fn answer_of(&self, response: Response, is_bucket: bool) -> Answer {
        let mut proxies = response.headers.get_all(header::VIA).iter();
        if proxies.any(|via| via.to_str().is_ok_and(|via| via.contains("(squid"))) {
            self.has_met_squid.store(true, Relaxed);
        }
        let has_target = response.headers.contains_key(header::LOCATION);
        match response.status.as_u16() {
            200 | 203 | 206 => Answer::File(response),
            301..=303 | 307 | 308 if has_target || !is_bucket => Answer::Redirect(response),
            _ => Answer::Refused(Refused::read(response, is_bucket).await),
        }
    }
}

/// Credentials are chosen anew for each step, so that none follows a redirect.
fn request_to_server(get: &Get<'_>, step: &Step, secrets: &Secrets) -> Request {
    // A password that was meant to travel over HTTPS is not sent in the clear after a redirect.
    let may_use_netrc = get.url.scheme() == "http" || step.url.scheme() == "https";
    let mut headers = secrets.credentials.headers_for(&step.url, may_use_netrc);
    step.add_cookies(&mut headers);
    headers.extend(get.headers.clone());
    let url = get.alias.map_or_else(|| step.url.clone(), |alias| alias.of(&step.url));
    Request::get(url, headers)
}
