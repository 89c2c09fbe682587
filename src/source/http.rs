//! Requests to an origin: credentials, redirects, and what a refusal means.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use lru::LruCache;
use parking_lot::Mutex;
use reqwest::header::{self, HeaderMap};
use reqwest::{Certificate, Client, Identity, Proxy, Response, StatusCode};
use tokio::time::Instant;
use url::Url;

use super::connections::Connections;
use super::s3::S3;
use super::{S3Options, SourceError, Throttle};
use crate::format::credentials::Credentials;

const MAX_REDIRECTS: usize = 10;
/// Where the ranges of so many files were redirected to is remembered, for so long.
const SHORTCUTS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
const SHORTCUT_LIFE: Duration = Duration::from_secs(300);

/// Shared by every origin of a process.
pub(crate) struct HttpClient {
    connections: Connections,
    pub(super) options: HttpOptions,
    s3: S3,
    shortcuts: Mutex<LruCache<Url, (Instant, Url)>>,
}

#[derive(Default)]
pub(crate) struct HttpOptions {
    pub(crate) credentials: Credentials,
    /// Trusted besides the system's.
    pub(crate) authorities: Vec<Certificate>,
    pub(crate) identity: Option<Identity>,
    pub(crate) proxies: Proxies,
    pub(crate) throttle: Option<Arc<Throttle>>,
}

#[derive(Default)]
pub(crate) enum Proxies {
    #[default]
    FromEnvironment,
    None,
    Given(Box<Proxy>),
}

/// A successful response.
pub(super) struct Answer {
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
        let shortcuts = LruCache::sparse(SHORTCUTS).into();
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
    pub(super) async fn get(&self, url: Url, headers: HeaderMap) -> Result<Answer, SourceError> {
        let is_range = headers.contains_key(header::RANGE);
        let shortcut = self.shortcuts.lock().peek(&url).cloned().filter(|(since, _)| {
            is_range
                && since.elapsed() < SHORTCUT_LIFE
                && !headers.contains_key(header::CACHE_CONTROL)
        });
        if let Some((_, target)) = shortcut {
            match self.follow(&url, target, &headers).await {
                // The way here is not remembered, and nothing trusts a range for its way.
                Ok((answer, _)) => return Ok(Answer { is_secure: false, ..answer }),
                Err(error @ SourceError::Status { retry_after: Some(_), .. }) => return Err(error),
                Err(_) => {}
            }
        }
        self.shortcuts.lock().pop(&url);
        let (answer, target) = self.follow(&url, url.clone(), &headers).await?;
        if target != url && answer.response.status() == StatusCode::PARTIAL_CONTENT {
            self.shortcuts.lock().put(url, (Instant::now(), target));
        }
        Ok(answer)
    }

    /// Notes that a request which `began` then has met silence, so that the next takes another way.
    pub(super) fn met_silence(&self, began: Instant) {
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
    ) -> Result<(Answer, Url), SourceError> {
        let mut is_secure = true;
        for _ in 0..=MAX_REDIRECTS {
            // Credentials are chosen anew for each step, so that none follows a redirect.
            let (target, credentials, region) = match url.scheme() {
                "s3" => self.s3.request(&url).await?,
                scheme => {
                    let is_safe = url.origin() == first.origin() || scheme == "https";
                    (
                        url.clone(),
                        self.options.credentials.headers_for(&url, is_safe),
                        String::new(),
                    )
                }
            };
            is_secure &= target.scheme() == "https";
            let request = self.client(&target)?.get(target.clone()).headers(credentials);
            let response = request.headers(headers.clone()).send().await?;
            let other_region =
                header_text(&response, "x-amz-bucket-region").filter(|named| *named != region);
            match response.status().as_u16() {
                200 | 203 | 206 => return Ok((Answer { response, is_secure }, url)),
                301 | 307 | 400
                    if url.scheme() == "s3" && self.s3.learn_region(&url, other_region) => {}
                301..=303 | 307 | 308 => url = redirect(&target, &response)?,
                _ => return Err(refusal(response).await),
            }
        }
        Err(SourceError::Protocol("redirects more than 10 times"))
    }

    fn client(&self, url: &Url) -> Result<Client, SourceError> {
        self.connections.client(url, &self.options)
    }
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
        let _ = (to.set_username(from.username()), to.set_password(from.password()));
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
    // A connection can be used again only after its response was read.
    if response.content_length().is_some_and(|len| len <= 4096) {
        let _ = tokio::time::timeout(Duration::from_millis(5), response.bytes()).await;
    }
    error
}

/// `Retry-After` is either seconds or a date.
fn parse_wait(text: &str) -> Option<Duration> {
    let until_date =
        || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    text.parse().ok().map(Duration::from_secs).or_else(until_date)
}
