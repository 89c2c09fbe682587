//! Turns `s3://bucket/key` into a signed request, as AWS's own tools would.
//!
//! AWS's crates read the settings, find the credentials and sign. The request itself goes through
//! our own client, like any other.

mod credentials;
mod endpoint;
mod error;
mod sdk_client;
mod settings;

use std::num::NonZeroUsize;
use std::sync::{Arc, LazyLock};
use std::time::SystemTime;

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningSettings,
    UriPathNormalizationMode, sign,
};
use aws_sigv4::sign::v4::SigningParams;
use hyper::StatusCode;
use hyper::header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::time::Instant;
use tracing::debug;
use url::Url;

use super::alias::{self, Alias};
use super::error::SourceError;
use super::http::{Connections, Request};
use credentials::{CredentialCache, Doubt};
pub(super) use error::ErrorDocument;
use settings::Settings;

/// A list can name any number of buckets.
const MAX_BUCKETS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
const UNSIGNABLE: SourceError =
    SourceError::Protocol("cannot be asked, since its AWS credentials hold unusable characters");

/// What the user said about S3.
#[derive(Default)]
pub(crate) struct S3Options {
    pub(crate) endpoint: Option<Url>,
    pub(crate) region: Option<String>,
    pub(crate) is_anonymous: bool,
}

/// Signs requests to buckets.
pub(super) struct S3 {
    options: S3Options,
    connections: Arc<Connections>,
    /// Loaded for the first request.
    loaded: OnceCell<Loaded>,
    buckets: Mutex<LruCache<String, Bucket>>,
}

struct Loaded {
    settings: Settings,
    credentials: Arc<CredentialCache>,
}

/// What has been learned of a bucket.
#[derive(Default)]
struct Bucket {
    /// The one that it has said that it is in.
    region: Option<String>,
    endpoint: Option<endpoint::Endpoint>,
}

/// A request that is ready to be sent.
pub(super) struct Signed {
    pub(super) request: Request,
    pub(super) connections: Arc<Connections>,
    pub(super) region: String,
    /// What it is signed with, unless it is anonymous.
    pub(super) key: Option<Credentials>,
}

impl S3 {
    pub(super) fn new(options: S3Options, connections: Arc<Connections>) -> Self {
        LazyLock::force(&settings::START_DIR);
        let buckets = LruCache::sparse(MAX_BUCKETS).into();
        Self { options, connections, loaded: OnceCell::new(), buckets }
    }

    /// `request` has an `s3:` address. `step` is that, or an HTTP address of its own that a
    /// redirect has led to.
    pub(super) async fn sign(
        &self,
        request: &Request,
        step: &Url,
        alias: Option<Alias>,
    ) -> Result<Signed, SourceError> {
        let Loaded { settings, credentials } = self.loaded.get_or_try_init(|| self.load()).await?;
        let address = &request.url;
        let name = bucket_of(address);
        let learned = self.buckets.lock().get(name).and_then(|bucket| bucket.region.clone());
        let region = learned.unwrap_or_else(|| settings.region.clone());
        let endpoint = endpoint::resolve(settings, name, &region).await?;
        let mut url = if step == address { endpoint.url_of(address) } else { step.clone() };
        self.buckets.lock().get_or_insert_mut_ref(name, Bucket::default).endpoint = Some(endpoint);
        if let Some(alias) = alias {
            alias.add_to_query(&mut url);
        }
        let key = if self.options.is_anonymous { None } else { Some(credentials.get().await?) };
        let mut request = Request { url, ..request.clone() };
        if let Some(key) = &key {
            request.headers.extend(signature(&request, &region, key).ok_or(UNSIGNABLE)?);
        }
        let connections = settings.connections.clone();
        Ok(Signed { request, connections, region, key })
    }

    /// Whether a request for `step`, on the way to `address`, is ours to sign. A link that the
    /// server has signed itself is not, and neither is a host outside the service.
    pub(super) fn is_own_address(&self, address: &Url, step: &Url) -> bool {
        let mut buckets = self.buckets.lock();
        let endpoint = buckets.get(bucket_of(address)).and_then(|bucket| bucket.endpoint.as_ref());
        step == address
            || !alias::is_signed(step) && endpoint.is_some_and(|endpoint| endpoint.covers(step))
    }

    /// Takes the region that a refusal has named. False if that is no news for its request.
    pub(super) fn learn_region(&self, address: &Url, named: &str, signed_for: &str) -> bool {
        if named == signed_for || !endpoint::is_region(named) {
            return false;
        }
        debug!(region = named, "the bucket is in another region");
        let mut buckets = self.buckets.lock();
        buckets.get_or_insert_mut_ref(bucket_of(address), Bucket::default).region =
            Some(named.to_owned());
        true
    }

    /// Loads the credentials again if a refusal may be due to them. Returns whether they have changed.
    pub(super) async fn renew_after(
        &self,
        status: StatusCode,
        document: Option<&ErrorDocument>,
        refused: Option<Credentials>,
    ) -> Result<bool, SourceError> {
        let (Some(loaded), Some(refused)) = (self.loaded.get(), refused) else { return Ok(false) };
        let doubt = match status {
            _ if document.is_some_and(ErrorDocument::blames_key) => Doubt::Refused,
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => Doubt::Possible,
            _ => return Ok(false),
        };
        loaded.credentials.renew(&refused, doubt).await
    }

    pub(super) fn on_stall(&self, began: Instant) {
        if let Some(loaded) = self.loaded.get() {
            loaded.settings.connections.renew(began);
        }
    }

    async fn load(&self) -> Result<Loaded, SourceError> {
        let settings = Settings::load(&self.options, &self.connections).await?;
        let region = settings.region.clone();
        let connections = settings.connections.clone();
        let load = move || settings::load_credentials(region.clone(), connections.clone());
        Ok(Loaded { settings, credentials: CredentialCache::new(load) })
    }
}

fn bucket_of(address: &Url) -> &str {
    address.host_str().unwrap_or_default()
}

/// The headers of Signature Version 4. Of the others it covers only those that S3 demands, since
/// a proxy may change the rest.
fn signature(request: &Request, region: &str, key: &Credentials) -> Option<HeaderMap> {
    let mut settings = SigningSettings::default();
    settings.percent_encoding_mode = PercentEncodingMode::Single;
    settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
    settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
    // A variable from a file with CRLF ends in a carriage return.
    let token = key.session_token().map(|token| token.trim().to_owned());
    let trimmed = Credentials::new(
        key.access_key_id().trim(),
        key.secret_access_key().trim(),
        token,
        None,
        "trimmed",
    );
    let identity = trimmed.into();
    let params = SigningParams::builder()
        .identity(&identity)
        .region(region)
        .name("s3")
        .time(SystemTime::now())
        .settings(settings)
        .build()
        .ok()?;
    let mut covered = Vec::new();
    for (name, value) in &request.headers {
        if name == CONTENT_TYPE || name.as_str().starts_with("x-amz-") {
            covered.push((name.as_str(), value.to_str().ok()?));
        }
    }
    let body = SignableBody::Bytes(request.body.bytes());
    let request = SignableRequest::new(
        request.method.as_str(),
        request.url.as_str(),
        covered.into_iter(),
        body,
    )
    .ok()?;
    let (instructions, _) = sign(request, &params.into()).ok()?.into_parts();
    let mut headers = HeaderMap::new();
    for (name, value) in instructions.headers() {
        let mut value = HeaderValue::from_str(value).ok()?;
        value.set_sensitive(true);
        headers.insert(name.parse::<HeaderName>().ok()?, value);
    }
    Some(headers)
}
