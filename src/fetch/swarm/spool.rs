//! Reads a static file whose chunks vary in size, by way of a temporary file.
//!
//! A chunk's offset is known only once all before it have come, so the whole file is fetched first.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use tokio::task::spawn_blocking;
use tokio::time::Instant;

use super::link::{Contacts, Link};
use super::shape;
use super::slice::overlap;
use crate::fetch::error::{FetchError, SourceFailure};
use crate::fetch::fetcher::Fetcher;
use crate::format::swarm::VARIABLE_CHUNK_LEN;
use crate::format::{Escaped, KIB, MIB};
use crate::source::SourceError;
use crate::verify::Algorithm;
use crate::verify::merkle::Hash;
use crate::wire::ppspp::{Addressing, VariableDownload};

/// The disk is not trusted, so each block of this size is hashed on its way in and out.
const BLOCK_LEN: usize = 64 * KIB as usize;
const MAX_LEN: u64 = 16 * 1024 * MIB;

/// A verified file, in a temporary file without a name.
pub(crate) struct Spool {
    label: String,
    file: File,
    hashes: Vec<[u8; 32]>,
    len: u64,
}

impl Spool {
    pub(crate) async fn fetch(
        fetcher: &Arc<Fetcher>,
        label: String,
        (root, addressing): (Hash, Addressing),
        contacts: &Contacts,
    ) -> Result<Arc<Self>, FetchError> {
        let count =
            shape::probe(fetcher, &label, (root, VARIABLE_CHUNK_LEN, addressing), contacts).await?;
        let contacts = Contacts { listen: None, ..contacts.clone() };
        let download = VariableDownload::new(root, count, addressing);
        let link = Link::join(fetcher, label.clone(), download, &contacts).await?;
        let file = tempfile::tempfile().map_err(|error| disk_error(&label, &error))?;
        let mut spool = Self { label: label.clone(), file, hashes: Vec::new(), len: 0 };
        let mut pending = Vec::new();
        loop {
            pending.extend(next_chunks(&link).await?.concat());
            let is_done = link.member.lock().content.is_done();
            let ready_len =
                if is_done { pending.len() } else { pending.len() / BLOCK_LEN * BLOCK_LEN };
            let ready = Vec::from_iter(pending.drain(..ready_len));
            if !ready.is_empty() {
                let appended = spawn_blocking(move || spool.append(&ready)).await;
                spool = appended.map_err(|_| FetchError::cancelled(&label))??;
            }
            if is_done {
                return Ok(Arc::new(spool));
            }
        }
    }

    pub(super) fn len(&self) -> u64 {
        self.len
    }

    pub(super) async fn read(
        self: &Arc<Self>,
        range: Range<u64>,
    ) -> Result<Vec<Bytes>, FetchError> {
        let spool = self.clone();
        let read = move || {
            let blocks = range.start / BLOCK_LEN as u64..range.end.div_ceil(BLOCK_LEN as u64);
            let part = |index| Ok(overlap(&spool.block(index)?, index * BLOCK_LEN as u64, &range));
            blocks.map(part).collect::<io::Result<_>>()
        };
        let parts = spawn_blocking(read).await.map_err(|_| FetchError::cancelled(&self.label))?;
        parts.map_err(|error| disk_error(&self.label, &error))
    }

    /// This blocks.
    fn append(mut self, bytes: &[u8]) -> Result<Self, FetchError> {
        self.len += bytes.len() as u64;
        if self.len > MAX_LEN {
            let failure = SourceFailure::new("the swarm's file", SourceError::TooLong(MAX_LEN));
            return Err(FetchError::new(&self.label, vec![failure]));
        }
        self.hashes
            .extend(bytes.chunks(BLOCK_LEN).map(|block| Algorithm::Sha256.hash(block).prefix()));
        self.file.write_all(bytes).map_err(|error| disk_error(&self.label, &error))?;
        Ok(self)
    }

    /// This blocks.
    fn block(&self, index: u64) -> io::Result<Bytes> {
        let start = index * BLOCK_LEN as u64;
        let mut block = vec![0; BLOCK_LEN.min((self.len - start) as usize)];
        self.file.read_exact_at(&mut block, start)?;
        if Algorithm::Sha256.hash(&block).prefix() != self.hashes[index as usize] {
            return Err(io::Error::other("it is damaged"));
        }
        Ok(block.into())
    }
}

/// Waits for at least one more chunk.
async fn next_chunks(link: &Link<VariableDownload>) -> Result<Vec<Bytes>, FetchError> {
    let deadline = Instant::now() + link.fetcher.timeout();
    let check = || {
        let chunks = link.member.change(|swarm| swarm.content.take());
        if !chunks.is_empty() {
            return Some(Ok(chunks));
        }
        (Instant::now() >= deadline).then(|| Err(link.timed_out()))
    };
    link.wait_for(check).await
}

fn disk_error(label: &str, error: &io::Error) -> FetchError {
    let place = format!("its temporary copy in {}", Escaped::path(&std::env::temp_dir()));
    let failure = SourceFailure::new(place, SourceError::Local(error.to_string()));
    FetchError::new(label, vec![failure])
}
