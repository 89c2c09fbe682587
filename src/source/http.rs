//! GET requests to an origin, over connections that are reused.

use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

use reqwest::header::{self, HeaderMap, HeaderValue};
use reqwest::{Client, Response, StatusCode};
use url::Url;

use super::SourceError;

const MAX_REDIRECTS: usize = 10;
/// Under the idle limits of common servers and NAT devices, so that a reused connection is alive.
const IDLE_LIMIT: Duration = Duration::from_secs(50);
const IDLE_CONNECTIONS_PER_HOST: usize = 32;

/// Shared by every origin of a process.
#[derive(Default)]
pub(crate) struct HttpClient {
    /// Loading the system's certificates takes time, and fails where there are none.
    plain: OnceLock<Result<Client, SourceError>>,
    secure: OnceLock<Result<Client, SourceError>>,
    ignores_proxies: bool,
}

/// A successful response.
pub(super) struct Answer {
    pub(super) response: Response,
    /// Whether every step of the way was HTTPS.
    pub(super) is_secure: bool,
}

impl HttpClient {
    pub(crate) fn without_proxy() -> Self {
        Self { ignores_proxies: true, ..Self::default() }
    }

    /// Returns the first bytes of the answer, which is all that an offer's answer has.
    pub(crate) async fn post(&self, url: &Url, body: Vec<u8>) -> Result<bytes::Bytes, SourceError> {
        let mut response = self.client(url)?.post(url.clone()).body(body).send().await?;
        match response.status() {
            StatusCode::OK => Ok(response.chunk().await?.unwrap_or_default()),
            _ => Err(refusal(response).await),
        }
    }

    /// Follows redirects here rather than in `reqwest`, which would hide a step over plain HTTP.
    pub(super) async fn get(
        &self,
        mut url: Url,
        headers: HeaderMap,
    ) -> Result<Answer, SourceError> {
        let mut is_secure = true;
        for _ in 0..=MAX_REDIRECTS {
            is_secure &= url.scheme() == "https";
            let response =
                self.client(&url)?.get(url.clone()).headers(headers.clone()).send().await?;
            match response.status().as_u16() {
                200 | 203 | 206 => return Ok(Answer { response, is_secure }),
                301..=303 | 307 | 308 => url = redirect(&url, &response)?,
                _ => return Err(refusal(response).await),
            }
        }
        Err(SourceError::Protocol("redirects more than 10 times"))
    }

    fn client(&self, url: &Url) -> Result<&Client, SourceError> {
        let needs_tls = url.scheme() == "https" || has_tls_proxy();
        let build = || {
            let identity = (header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
            let builder = Client::builder()
                .user_agent(concat!("vouchfs/", env!("CARGO_PKG_VERSION")))
                .default_headers(HeaderMap::from_iter([identity]))
                .redirect(reqwest::redirect::Policy::none())
                .http1_title_case_headers()
                .pool_idle_timeout(IDLE_LIMIT)
                .pool_max_idle_per_host(IDLE_CONNECTIONS_PER_HOST);
            let builder = if self.ignores_proxies { builder.no_proxy() } else { builder };
            Ok(if needs_tls { builder } else { builder.tls_certs_only([]) }.build()?)
        };
        let cell = if needs_tls { &self.secure } else { &self.plain };
        cell.get_or_init(build).as_ref().map_err(Clone::clone)
    }
}

fn has_tls_proxy() -> bool {
    let values = ["http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"].map(std::env::var);
    values.iter().flatten().any(|proxy| proxy.starts_with("https:"))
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
