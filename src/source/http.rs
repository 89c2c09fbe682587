//! GET requests to an origin, over connections that are reused.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use reqwest::header::{self, HeaderMap, HeaderValue};
use reqwest::{Certificate, Client, Identity, Proxy, Response, StatusCode};
use url::Url;

use super::s3::S3;
use super::{S3Options, SourceError, Throttle};
use crate::format::credentials::Credentials;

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
    pub(super) options: HttpOptions,
    s3: S3,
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
        Self { options, s3: S3::new(s3), ..Self::default() }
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
        let (mut is_secure, first) = (true, url.origin());
        for _ in 0..=MAX_REDIRECTS {
            // Credentials are chosen anew for each step, so that none follows a redirect.
            let (target, credentials) = match url.scheme() {
                "s3" => self.s3.request(&url).await?,
                scheme => (
                    url.clone(),
                    self.options
                        .credentials
                        .headers_for(&url, url.origin() == first || scheme == "https"),
                ),
            };
            is_secure &= target.scheme() == "https";
            let request = self.client(&target)?.get(target.clone()).headers(credentials);
            let response = request.headers(headers.clone()).send().await?;
            let region = header_text(&response, "x-amz-bucket-region");
            match response.status().as_u16() {
                200 | 203 | 206 => return Ok(Answer { response, is_secure }),
                301 | 307 | 400 if url.scheme() == "s3" && self.s3.learn_region(&url, region) => {}
                301..=303 | 307 | 308 => url = redirect(&target, &response)?,
                _ => return Err(refusal(response).await),
            }
        }
        Err(SourceError::Protocol("redirects more than 10 times"))
    }

    fn client(&self, url: &Url) -> Result<&Client, SourceError> {
        let needs_tls = url.scheme() == "https"
            || matches!(self.options.proxies, Proxies::Given(_))
            || has_tls_proxy();
        let build = || {
            let identity = (header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
            let builder = Client::builder()
                .user_agent(concat!("vouchfs/", env!("CARGO_PKG_VERSION")))
                .default_headers(HeaderMap::from_iter([identity]))
                .redirect(reqwest::redirect::Policy::none())
                .http1_title_case_headers()
                .pool_idle_timeout(IDLE_LIMIT)
                .pool_max_idle_per_host(IDLE_CONNECTIONS_PER_HOST);
            let HttpOptions { authorities, identity, proxies, .. } = &self.options;
            let builder = match proxies {
                Proxies::FromEnvironment => builder,
                Proxies::None => builder.no_proxy(),
                Proxies::Given(proxy) => builder.proxy(Proxy::clone(proxy)),
            };
            let builder = identity.iter().cloned().fold(builder, reqwest::ClientBuilder::identity);
            Ok(if needs_tls {
                builder.tls_certs_merge(authorities.clone())
            } else {
                builder.tls_certs_only([])
            }
            .build()?)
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
