//! Sends many objects at once, and a large one in parts, within a bound on memory.

use std::sync::atomic::{AtomicU64, Ordering::AcqRel};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use tokio::task::JoinSet;

use super::Remote;
use crate::format::{MIB, TreePath};
use crate::publish::PublishError;
use crate::source::{BucketError, Condition, Labels, PartUpload};

const MAX_REQUESTS: usize = 64;
const MAX_IN_FLIGHT_LEN: u64 = 48 * MIB;
/// A longer object goes in parts.
const MAX_SINGLE_LEN: u64 = 16 * MIB;
const MIN_PART_LEN: u64 = 8 * MIB;
/// S3's limit.
const MAX_PARTS: u64 = 10_000;

/// What has gone to a bucket, but for the head with its state and the journal.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sent {
    pub(crate) objects: u64,
    pub(crate) bytes: u64,
}

/// If it is dropped before it has finished, it gives up the uploads in parts.
pub(super) struct Sender<'a> {
    remote: Remote<'a>,
    on_progress: &'a (dyn Fn(u64) + Sync),
    /// Each returns how many bytes it has sent.
    requests: JoinSet<Result<u64, BucketError>>,
    in_flight_len: u64,
    unfinished: Vec<Weak<InParts>>,
    sent: Sent,
}

struct InParts {
    upload: PartUpload,
    parts_left: AtomicU64,
}

impl<'a> Sender<'a> {
    pub(super) fn new(remote: Remote<'a>, on_progress: &'a (dyn Fn(u64) + Sync)) -> Self {
        Self {
            remote,
            on_progress,
            requests: JoinSet::new(),
            in_flight_len: 0,
            unfinished: Vec::new(),
            sent: Sent::default(),
        }
    }

    /// Returns once all of it is on its way. `read` gives the next so many bytes.
    pub(super) fn send(
        &mut self,
        key: TreePath,
        len: u64,
        labels: Labels,
        mut read: impl FnMut(usize) -> Result<Bytes, PublishError>,
    ) -> Result<(), PublishError> {
        let Remote { bucket, runtime } = self.remote;
        self.sent.objects += 1;
        if len <= MAX_SINGLE_LEN {
            self.make_room(len)?;
            let bytes = read(len as usize)?;
            let bucket = bucket.clone();
            self.start(
                len,
                async move { bucket.put(&key, bytes, &labels, Condition::Anything).await },
            );
            return Ok(());
        }
        let part_len = MIN_PART_LEN.max(len.div_ceil(MAX_PARTS));
        let upload = runtime.block_on(bucket.begin_parts(&key, &labels))?;
        let whole = Arc::new(InParts { upload, parts_left: len.div_ceil(part_len).into() });
        self.unfinished.retain(|earlier| earlier.strong_count() > 0);
        self.unfinished.push(Arc::downgrade(&whole));
        for (number, offset) in (0..len).step_by(part_len as usize).enumerate() {
            let len = part_len.min(len - offset);
            let bytes = self.make_room(len).and_then(|()| read(len as usize));
            let bytes = bytes.inspect_err(|_| self.give_up())?;
            self.start(len, whole.clone().send_part(number, bytes));
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> Result<Sent, PublishError> {
        while !self.requests.is_empty() {
            self.await_one()?;
        }
        Ok(self.sent)
    }

    fn start(
        &mut self,
        len: u64,
        request: impl Future<Output = Result<(), BucketError>> + Send + 'static,
    ) {
        self.in_flight_len += len;
        self.requests.spawn_on(async move { request.await.map(|()| len) }, self.remote.runtime);
    }

    fn make_room(&mut self, len: u64) -> Result<(), PublishError> {
        while self.requests.len() >= MAX_REQUESTS
            || (!self.requests.is_empty() && self.in_flight_len + len > MAX_IN_FLIGHT_LEN)
        {
            self.await_one()?;
        }
        Ok(())
    }

    fn await_one(&mut self) -> Result<(), BucketError> {
        let Some(ended) = self.remote.runtime.block_on(self.requests.join_next()) else {
            return Ok(());
        };
        let len = ended.expect("a request does not panic")?;
        self.in_flight_len -= len;
        self.sent.bytes += len;
        (self.on_progress)(len);
        Ok(())
    }

    fn give_up(&mut self) {
        let unfinished = Vec::from_iter(self.unfinished.drain(..).filter_map(|one| one.upgrade()));
        self.remote.runtime.block_on(async {
            self.requests.shutdown().await;
            futures_util::future::join_all(unfinished.iter().map(|one| one.upload.abort())).await;
        });
    }
}

impl Drop for Sender<'_> {
    fn drop(&mut self) {
        self.give_up();
    }
}

impl InParts {
    /// The last part to arrive finishes the object.
    async fn send_part(self: Arc<Self>, number: usize, bytes: Bytes) -> Result<(), BucketError> {
        let mut result = self.upload.put(number, bytes).await;
        if result.is_ok() && self.parts_left.fetch_sub(1, AcqRel) == 1 {
            result = self.upload.finish().await;
        }
        if result.is_err() {
            self.upload.abort().await;
        }
        result
    }
}
