//! Lists, writes and deletes the objects below one prefix of a bucket.
//!
//! `object_store` makes the requests that write, and reads their answers. They travel by `link.rs`,
//! and so have the same credentials, proxy and certificates as the requests of a mount.

mod link;
pub(super) mod listing;
mod service;

use std::error::Error;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use hyper::{Method, StatusCode, header};
use object_store::aws::AmazonS3;
use object_store::multipart::{MultipartStore, PartId};
use object_store::{
    Attribute, Attributes, MultipartId, ObjectStore, PutMode, PutOptions, UpdateVersion,
};
use parking_lot::Mutex;

use super::{HttpClient, Location, SourceError};
use crate::format::{Escaped, TreePath};
use link::Link;
pub(crate) use listing::Listed;
use service::name_of;

/// The metadata by which vouchfs knows the files that it wrote.
const MARK: &str = "vouchfs";
const MAX_KEY_LEN: usize = 1024;

/// A prefix in a bucket. Each request is repeated while its failure may pass.
#[derive(Clone)]
pub(crate) struct Bucket {
    link: Arc<Link>,
    store: AmazonS3,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot {verb} {place}: the server {cause}")]
pub(crate) struct BucketError {
    verb: &'static str,
    place: String,
    cause: SourceError,
}

/// An object's bytes, and the version that they are of.
pub(crate) struct Object {
    pub(crate) bytes: Bytes,
    pub(crate) etag: Option<String>,
    pub(crate) modified: Option<SystemTime>,
}

/// What an object is stored with.
#[derive(Clone)]
pub(crate) struct Labels {
    pub(crate) content_type: &'static str,
    pub(crate) cache_control: &'static str,
    /// What [`Bucket::mark`] returns for it.
    pub(crate) mark: Option<String>,
}

/// What has to be at a key for a write to happen.
pub(crate) enum Condition {
    Anything,
    Nothing,
    /// The version with this ETag.
    Version(String),
}

/// An object that is being written in parts.
pub(crate) struct PartUpload {
    bucket: Bucket,
    path: TreePath,
    id: MultipartId,
    parts: Mutex<Vec<(usize, PartId)>>,
}

impl BucketError {
    /// Amazon answers 409 to one of two conditional writes that overlap, and 404 if the object has gone.
    pub(crate) fn is_unmet_condition(&self) -> bool {
        matches!(self.cause, SourceError::NotFound)
            || matches!(self.status(), Some(304 | 409 | 412))
    }

    pub(crate) fn is_not_implemented(&self) -> bool {
        self.status() == Some(StatusCode::NOT_IMPLEMENTED.as_u16())
    }

    fn status(&self) -> Option<u16> {
        match &self.cause {
            SourceError::Status { status, .. } => Some(status.as_u16()),
            _ => None,
        }
    }
}

impl Bucket {
    /// `None` unless `prefix` is an `s3:` address.
    pub(crate) fn at(
        prefix: &Location,
        client: Arc<HttpClient>,
        timeout: Duration,
    ) -> Option<Self> {
        let Location::Http(url) = prefix else { return None };
        if url.scheme() != "s3" {
            return None;
        }
        let link = Arc::new(Link::new(url.clone(), client, timeout));
        Some(Self { store: service::store_over(link.clone()), link })
    }

    pub(crate) fn location(&self) -> Location {
        self.link.location()
    }

    /// Whether S3 allows a key for this path.
    pub(crate) fn can_hold(&self, path: &TreePath) -> bool {
        str::from_utf8(&self.link.key_of(path)).is_ok_and(|key| key.len() <= MAX_KEY_LEN)
    }

    /// `None` if there is no such object.
    pub(crate) async fn get(
        &self,
        path: &TreePath,
        limit: u64,
    ) -> Result<Option<Object>, BucketError> {
        let Some(answer) = self.read(Method::GET, path, limit).await? else { return Ok(None) };
        let text_of = |name| answer.headers().get(name)?.to_str().ok();
        let etag = text_of(header::ETAG).map(str::to_owned);
        let modified =
            text_of(header::LAST_MODIFIED).and_then(|date| httpdate::parse_http_date(date).ok());
        Ok(Some(Object { etag, modified, bytes: answer.into_body() }))
    }

    /// What the object was marked with.
    pub(crate) async fn mark(&self, path: &TreePath) -> Result<Option<String>, BucketError> {
        let Some(answer) = self.read(Method::HEAD, path, 0).await? else { return Ok(None) };
        let mark = answer.headers().get(format!("x-amz-meta-{MARK}"));
        Ok(mark.and_then(|mark| mark.to_str().ok()).map(str::to_owned))
    }

    pub(crate) async fn put(
        &self,
        path: &TreePath,
        bytes: Bytes,
        labels: &Labels,
        condition: Condition,
    ) -> Result<(), BucketError> {
        let mode = match condition {
            Condition::Anything => PutMode::Overwrite,
            Condition::Nothing => PutMode::Create,
            Condition::Version(etag) => {
                PutMode::Update(UpdateVersion { e_tag: Some(etag), version: None })
            }
        };
        let options = PutOptions { mode, attributes: labels.attributes(), ..PutOptions::default() };
        let put = self.store.put_opts(&name_of(path), bytes.into(), options).await;
        put.map(drop).map_err(self.write_error(path))
    }

    pub(crate) async fn begin_parts(
        &self,
        path: &TreePath,
        labels: &Labels,
    ) -> Result<PartUpload, BucketError> {
        let begun =
            self.store.create_multipart_opts(&name_of(path), labels.attributes().into()).await;
        let id = begun.map_err(self.write_error(path))?;
        Ok(PartUpload { bucket: self.clone(), path: path.clone(), id, parts: Mutex::default() })
    }

    pub(crate) async fn delete(&self, path: &TreePath) -> Result<(), BucketError> {
        match self.link.call(self.link.request(Method::DELETE, path), link::MAX_ANSWER_LEN).await {
            Ok(_) | Err(SourceError::NotFound) => Ok(()),
            Err(cause) => Err(self.error("delete", path, cause)),
        }
    }

    async fn read(
        &self,
        method: Method,
        path: &TreePath,
        limit: u64,
    ) -> Result<Option<hyper::Response<Bytes>>, BucketError> {
        match self.link.call(self.link.request(method, path), limit).await {
            Ok(answer) => Ok(Some(answer)),
            Err(SourceError::NotFound) => Ok(None),
            Err(cause) => Err(self.error("read", path, cause)),
        }
    }

    fn write_error(&self, path: &TreePath) -> impl Fn(object_store::Error) -> BucketError {
        move |error| {
            let first: &(dyn Error + 'static) = &error;
            let mut causes = std::iter::successors(Some(first), |error| (*error).source());
            let cause = causes.find_map(|cause| cause.downcast_ref()).cloned();
            let strange =
                || SourceError::Unusable(Escaped(error.to_string().as_bytes()).to_string());
            self.error("write", path, cause.unwrap_or_else(strange))
        }
    }

    fn error(&self, verb: &'static str, path: &TreePath, mut cause: SourceError) -> BucketError {
        if let SourceError::Status { detail: Some(detail), .. } = &mut cause
            && detail.starts_with("AccessDenied")
            && verb != "read"
            && !detail.contains("kms:")
        {
            *detail = format!("AccessDenied: the credentials may not {verb} there");
        }
        BucketError { verb, place: self.location().join(path).to_string(), cause }
    }
}

impl PartUpload {
    /// Parts count from 0, and may be sent at once.
    pub(crate) async fn put(&self, number: usize, bytes: Bytes) -> Result<(), BucketError> {
        let Self { bucket, path, id, parts } = self;
        let part = bucket.store.put_part(&name_of(path), id, number, bytes.into()).await;
        let part = part.map_err(bucket.write_error(path))?;
        parts.lock().push((number, part));
        Ok(())
    }

    /// Only now does the object appear.
    pub(crate) async fn finish(&self) -> Result<(), BucketError> {
        let Self { bucket, path, id, parts } = self;
        let mut parts = std::mem::take(&mut *parts.lock());
        parts.sort_by_key(|(number, _)| *number);
        let parts = parts.into_iter().map(|(_, part)| part).collect();
        let finished = bucket.store.complete_multipart(&name_of(path), id, parts).await;
        let mut result = finished.map(drop).map_err(bucket.write_error(path));
        if let Err(BucketError { cause: cause @ SourceError::NotFound, .. }) = &mut result {
            *cause = SourceError::Protocol(
                "no longer has the parts, or its answer was lost; run this again",
            );
        }
        result
    }

    /// Frees the parts, if the server can be reached.
    pub(crate) async fn abort(&self) {
        let name = name_of(&self.path);
        let abort = self.bucket.store.abort_multipart(&name, &self.id);
        let _ = tokio::time::timeout(Duration::from_secs(3), abort).await;
    }
}

impl Labels {
    fn attributes(&self) -> Attributes {
        let mut attributes = Attributes::new();
        attributes.insert(Attribute::ContentType, self.content_type.into());
        attributes.insert(Attribute::CacheControl, self.cache_control.into());
        if let Some(mark) = &self.mark {
            attributes.insert(Attribute::Metadata(MARK.into()), mark.clone().into());
        }
        attributes
    }
}
