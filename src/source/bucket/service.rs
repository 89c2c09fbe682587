//! Lends our link to `object_store`, which then needs no client and no credentials of its own.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use http_body_util::BodyExt;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};
use object_store::path::Path;
use object_store::{ClientOptions, RetryConfig};

use super::link::{Link, MAX_ANSWER_LEN};
use crate::format::TreePath;
use crate::source::SourceError;
use crate::source::http::Request;

/// The link repeats all but the last request of an upload in parts, which can fail with the status 200.
const RETRIES: usize = 3;

#[derive(Clone)]
struct Service(Arc<Link>);

/// Its address and key are never used: the link puts the real ones in their place.
pub(super) fn store_over(link: Arc<Link>) -> AmazonS3 {
    AmazonS3Builder::new()
        .with_endpoint("https://link.invalid")
        .with_bucket_name("link")
        .with_access_key_id("unused")
        .with_secret_access_key("unused")
        .with_skip_signature(true)
        .with_retry(RetryConfig { max_retries: RETRIES, ..RetryConfig::default() })
        .with_http_connector(Service(link))
        .build()
        .expect("these settings are complete")
}

/// `object_store` refuses some keys that S3 takes, so it sees each path in hexadecimal.
pub(super) fn name_of(path: &TreePath) -> Path {
    hex::encode(path.as_bytes()).into()
}

fn path_of(url_path: &str) -> Option<TreePath> {
    let (_, name) = url_path.rsplit_once('/')?;
    TreePath::parse(&hex::decode(name).ok()?).ok()
}

impl HttpConnector for Service {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait]
impl HttpService for Service {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let link = &self.0;
        let failed = |error: SourceError| HttpError::new(HttpErrorKind::Unknown, error);
        let (head, body) = request.into_parts();
        let path = path_of(head.uri.path());
        let path = path.ok_or_else(|| failed(SourceError::Protocol("was not asked for a key")))?;
        let mut url = link.url_of(&path);
        url.set_query(head.uri.query());
        let body = link.payload(body.collect().await?.to_bytes());
        let request = Request { method: head.method, body, ..Request::get(url, head.headers) };
        Ok(link.call(request, MAX_ANSWER_LEN).await.map_err(failed)?.map(Into::into))
    }
}

impl fmt::Debug for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Service").finish_non_exhaustive()
    }
}
