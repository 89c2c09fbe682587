//! Reads a file on this machine, off the threads that must not block.

use std::fs::File;
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use rustix::buffer::spare_capacity;

use crate::blocking::BlockingPool;
use crate::format::MIB;

/// A local origin may be a network filesystem that hangs, and must not take the threads of the cache.
pub(super) static POOL: LazyLock<BlockingPool> = LazyLock::new(|| BlockingPool::new(12));

pub(super) struct LocalFile {
    file: Arc<File>,
    pub(super) len: u64,
}

impl LocalFile {
    pub(super) async fn open(path: PathBuf) -> io::Result<Self> {
        let open = move || {
            // Without O_NONBLOCK, opening a pipe would wait for ever.
            let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
            let metadata = file.metadata()?;
            if !metadata.is_file() {
                return Err(io::Error::other("it is not a regular file"));
            }
            Ok(Self { file: Arc::new(file), len: metadata.len() })
        };
        POOL.run(open).await.ok_or(io::ErrorKind::Interrupted)?
    }

    /// Reads some of the bytes from `offset` to `end`; none at the end of the file.
    pub(super) async fn read(&self, offset: u64, end: u64) -> io::Result<Bytes> {
        let file = self.file.clone();
        let len = end.min(self.len).saturating_sub(offset).min(MIB);
        if len == 0 {
            return Ok(Bytes::new());
        }
        let read = move || {
            let mut bytes = Vec::with_capacity(len as usize);
            rustix::io::pread(&file, spare_capacity(&mut bytes), offset)?;
            Ok(bytes.into())
        };
        POOL.run(read).await.ok_or(io::ErrorKind::Interrupted)?
    }
}
