//! Requests to an origin: credentials, redirects, and what a refusal means.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use lru::LruCache;
use parking_lot::Mutex;
use reqwest::header::{self, HeaderMap};
use reqwest::{Certificate, Client, Identity, Proxy, Response, StatusCode};
use tokio::time::Instant;
use tracing::debug;
use url::Url;

use super::connections::Connections;
use super::error::SourceError;
use super::location::Location;
use super::s3::{self, AuthorizedRequest, S3, S3Options};
use super::throttle::Throttle;
use crate::format::credentials::Credentials;

const MAX_REDIRECTS: usize = 10;
/// Where the ranges of so many files were redirected to is remembered, for so long.
const MAX_SHORTCUTS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
const SHORTCUT_LIFE: Duration = Duration::from_secs(300);
/// A connection can be reused only after its response was read, which is worth it for a small error page.
const MAX_DRAINED_LEN: u64 = 4096;
const DRAIN_WAIT: Duration = Duration::from_millis(5);

/// An HTTP client, shared by every origin of a process.
pub(crate) struct HttpClient {
    connections: Connections,
    pub(super) options: HttpOptions,
    s3: S3,
    shortcuts: Mutex<LruCache<Url, Shortcut>>,
}

/// Where a range of a file was last redirected to.
struct Shortcut {
    target: Url,
    since: Instant,
}

/// What the user said about HTTP.
#[derive(Default)]
pub(crate) struct HttpOptions {
    pub(crate) credentials: Credentials,
    /// Trusted besides the system's.
    pub(crate) authorities: Vec<Certificate>,
    pub(crate) identity: Option<Identity>,
    pub(crate) proxies: Proxies,
    pub(crate) throttle: Option<Arc<Throttle>>,
}

/// Which proxy requests go through.
#[derive(Default)]
pub(crate) enum Proxies {
    #[default]
    FromEnvironment,
    None,
    Given(Box<Proxy>),
}

/// A successful response.
pub(super) struct HttpResponse {
    pub(super) response: Response,
    /// Whether every step of the way was HTTPS.
    pub(super) is_secure: bool,
}

impl HttpClient {
    pub(crate) fn without_proxy() -> Self {
        Self::new(
            HttpOptions { proxies: Proxies::None, ..HttpOptions::default() },
            S3Options::default(),
        )
    }

    pub(crate) fn new(options: HttpOptions, s3: S3Options) -> Self {
        let shortcuts = LruCache::sparse(MAX_SHORTCUTS).into();
        Self { options, s3: S3::new(s3), connections: Connections::default(), shortcuts }
    }

    /// Returns the first bytes of the answer, which is all that an offer's answer has.
    pub(crate) async fn post(&self, url: &Url, body: Vec<u8>) -> Result<bytes::Bytes, SourceError> {
        let mut response = self.client(url)?.post(url.clone()).body(body).send().await?;
        match response.status() {
            StatusCode::OK => Ok(response.chunk().await?.unwrap_or_default()),
            _ => Err(refusal(response).await),
        }
    }

    /// A range goes straight to where the last one was redirected. After any failure there, which is
    /// how a signed link expires, it starts from `url` again.
    pub(super) async fn get(
        &self,
        url: &Url,
        headers: HeaderMap,
    ) -> Result<HttpResponse, SourceError> {
        if let Some(target) = self.shortcut_for(url, &headers) {
            debug!(to = %shown(&target), "following the remembered redirect");
            match self.follow(url, target, &headers).await {
                // The way here is not remembered, and nothing trusts a range for its way.
                Ok((response, _)) => return Ok(HttpResponse { is_secure: false, ..response }),
                Err(error) if error.retry_after().is_some() => return Err(error),
                Err(error) => debug!(%error, "the remembered redirect failed; starting over"),
            }
        }
        self.shortcuts.lock().pop(url);
        let (answer, target) = self.follow(url, url.clone(), &headers).await?;
        if target != *url && answer.response.status() == StatusCode::PARTIAL_CONTENT {
            self.shortcuts.lock().put(url.clone(), Shortcut { target, since: Instant::now() });
        }
        Ok(answer)
    }

    fn shortcut_for(&self, url: &Url, headers: &HeaderMap) -> Option<Url> {
        if !headers.contains_key(header::RANGE) || headers.contains_key(header::CACHE_CONTROL) {
            return None;
        }
        let shortcuts = self.shortcuts.lock();
        let shortcut = shortcuts.peek(url)?;
        if shortcut.since.elapsed() < SHORTCUT_LIFE { Some(shortcut.target.clone()) } else { None }
    }

    /// Learns that a request which was sent at `began` has met silence, so that the next takes another way.
    pub(super) fn on_stall(&self, began: Instant) {
        self.connections.renew(began);
        self.shortcuts.lock().clear();
    }

    /// Follows redirects here rather than in `reqwest`, which would hide a step over plain HTTP.
    /// Also returns where they ended.
    async fn follow(
        &self,
        first: &Url,
        mut url: Url,
        headers: &HeaderMap,
    ) -> Result<(HttpResponse, Url), SourceError> {
        let mut is_secure = true;
        for _ in 0..=MAX_REDIRECTS {
            let AuthorizedRequest { target, credentials, region } =
                self.authorize(first, &url).await?;
            is_secure &= target.scheme() == "https";
            let request = self.client(&target)?.get(target.clone()).headers(credentials);
            let response = request.headers(headers.clone()).send().await?;
            let status = response.status().as_u16();
            if matches!(status, 301 | 307 | 400)
                && let Some(signed_for) = &region
                && let Some(named) = header_text(&response, "x-amz-bucket-region")
                && named != signed_for
                && s3::is_region(named)
            {
                debug!(region = named, "the bucket is in another region");
                self.s3.set_region(&url, named);
                continue;
            }
            match status {
                200 | 203 | 206 => return Ok((HttpResponse { response, is_secure }, url)),
                301..=303 | 307 | 308 => {
                    url = redirect(&target, &response)?;
                    debug!(status, to = %shown(&url), "redirected");
                }
                _ => return Err(refusal(response).await),
            }
        }
        Err(SourceError::Protocol("redirects more than 10 times"))
    }

    /// Credentials are chosen anew for each step, so that none follows a redirect.
    async fn authorize(&self, first: &Url, url: &Url) -> Result<AuthorizedRequest, SourceError> {
        if url.scheme() == "s3" {
            return self.s3.authorize(url).await;
        }
        let is_safe = url.origin() == first.origin() || url.scheme() == "https";
        let credentials = self.options.credentials.headers_for(url, is_safe);
        Ok(AuthorizedRequest { target: url.clone(), credentials, region: None })
    }

    fn client(&self, url: &Url) -> Result<Client, SourceError> {
        self.connections.client(url, &self.options)
    }
}

/// The target of a redirect as the log may show it. Its path may hold the first URL, encoded or not,
/// or a signature, so it ends where it is more than plain names.
fn shown(target: &Url) -> String {
    let mut url = target.clone();
    let Some((plain, _rest)) = target.path().split_once(['%', ':', ';', '=', '@']) else {
        return Location::Http(url).to_string();
    };
    url.set_path(plain);
    format!("{}…", Location::Http(url))
}

pub(super) fn header_text(response: &Response, name: impl header::AsHeaderName) -> Option<&str> {
    response.headers().get(name)?.to_str().ok().map(str::trim)
}

/// Credentials follow a redirect only within the scheme, host and port that they were given for.
fn redirect(from: &Url, response: &Response) -> Result<Url, SourceError> {
    let target = response.headers().get(header::LOCATION);
    let mut to = target
        .and_then(|target| from.join(&String::from_utf8_lossy(target.as_bytes())).ok())
        .filter(|to| matches!(to.scheme(), "http" | "https"))
        .ok_or(SourceError::Protocol("redirects to no usable address"))?;
    if to.origin() == from.origin() && to.username().is_empty() {
        // These fail only for a URL without a host.
        let _ = to.set_username(from.username());
        let _ = to.set_password(from.password());
    }
    Ok(to)
}

async fn refusal(response: Response) -> SourceError {
    let error = match response.status() {
        StatusCode::NOT_FOUND | StatusCode::GONE => SourceError::NotFound,
        StatusCode::RANGE_NOT_SATISFIABLE => SourceError::TooShort,
        status => {
            let retry_after = header_text(&response, header::RETRY_AFTER).and_then(parse_wait);
            SourceError::Status { status, retry_after }
        }
    };
    if response.content_length().is_some_and(|len| len <= MAX_DRAINED_LEN) {
        let _ = tokio::time::timeout(DRAIN_WAIT, response.bytes()).await;
    }
    error
}

/// `Retry-After` is either seconds or a date.
fn parse_wait(text: &str) -> Option<Duration> {
    let until_date =
        || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    text.parse().ok().map(Duration::from_secs).or_else(until_date)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_redirect_is_shown_without_a_url_that_its_path_holds() {
        let table = [
            ("http://a/dir/file?key=1", "http://a/dir/file"),
            ("http://a/via/http%3A%2F%2Fb%2F%3Fkey%3D1", "http://a/via/http…"),
            ("http://a/via/http://me:pw@b/", "http://a/via/http…"),
            ("http://a/file%253Fkey%253D1", "http://a/file…"),
        ];
        for (target, expected) in table {
            assert_eq!(shown(&target.parse().unwrap()), expected);
        }
    }
}
