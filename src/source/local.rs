//! The transport for files on this machine. It reads them off the threads that must not block.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream;
use rustix::buffer::spare_capacity;

use super::body::{Body, BodyKind};
use super::error::SourceError;
use super::transport::{FileRequest, Transport};
use crate::blocking::BlockingPool;
use crate::format::MIB;

/// A local origin may be a network filesystem that hangs, and must not take the threads of the cache.
pub(super) static POOL: LazyLock<BlockingPool> = LazyLock::new(|| BlockingPool::new(12));
const MAX_READ_LEN: u64 = MIB;

/// Reads local files.
pub(super) struct LocalTransport;

impl Transport for LocalTransport {
    fn open<'a>(&'a self, request: FileRequest<'a>) -> BoxFuture<'a, Result<Body, SourceError>> {
        Box::pin(async move {
            let path = request.file.as_local().ok_or(SourceError::NotFound)?.to_owned();
            let (file, len) = on_pool(move || open_regular(path)).await?;
            let range = request.range.unwrap_or(0..len);
            let unread = Unread { file: Arc::new(file), range: range.start..range.end.min(len) };
            let chunks = stream::try_unfold(unread, Unread::next_chunk);
            let mut body = Body::new(chunks, BodyKind::Local, range.start, Some(len));
            body.is_secure = true;
            Ok(body)
        })
    }
}

/// Returns the file and its length.
fn open_regular(path: PathBuf) -> io::Result<(File, u64)> {
    // Without O_NONBLOCK, opening a pipe would wait for ever.
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    let metadata = file.metadata()?;
    if !metadata.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    Ok((file, metadata.len()))
}

/// What is left to read of a file.
struct Unread {
    file: Arc<File>,
    range: Range<u64>,
}

impl Unread {
    async fn next_chunk(mut self) -> Result<Option<(Bytes, Self)>, SourceError> {
        if self.range.is_empty() {
            return Ok(None);
        }
        let file = self.file.clone();
        let offset = self.range.start;
        let len = (self.range.end - offset).min(MAX_READ_LEN);
        let read = move || {
            let mut bytes = Vec::with_capacity(len as usize);
            rustix::io::pread(&file, spare_capacity(&mut bytes), offset)?;
            Ok(Bytes::from(bytes))
        };
        let chunk = on_pool(read).await?;
        if chunk.is_empty() {
            return Ok(None);
        }
        self.range.start += chunk.len() as u64;
        Ok(Some((chunk, self)))
    }
}

async fn on_pool<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    POOL.run(work).await.ok_or(io::ErrorKind::Interrupted)?
}
