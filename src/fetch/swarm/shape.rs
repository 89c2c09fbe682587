//! Learns the size of a file whose root was given without it.

use std::sync::Arc;

use tokio::time::Instant;

use super::link::{Contacts, Link};
use super::store::PieceStore;
use crate::cache::MetadataKey;
use crate::fetch::error::{FetchError, SourceFailure};
use crate::fetch::fetcher::Fetcher;
use crate::format::swarm::check_shape;
use crate::source::SourceError;
use crate::verify::merkle::{Hash, Shape, Tree};
use crate::wire::ppspp::{Addressing, SizeProbe};

const AMBIGUOUS: SourceError = SourceError::Protocol(
    "offers one chunk as long as two hashes, which any root can pass for; give the root with its size",
);

/// The shape of a bare root: from the cache if that can prove it, and otherwise from the swarm.
pub(crate) async fn learn_shape(
    fetcher: &Arc<Fetcher>,
    label: &str,
    (root, chunk_len, addressing): (Hash, u32, Addressing),
    contacts: &Contacts,
) -> Result<Shape, FetchError> {
    let key = size_key(root, chunk_len);
    if let Some(shape) = cached_shape(fetcher, key, root, chunk_len).await {
        return Ok(shape);
    }
    let len = probe(fetcher, label, (root, chunk_len, addressing), contacts).await?;
    fetcher.put_metadata(key, len.to_le_bytes().into());
    Ok(Shape { len, chunk_len })
}

/// Names the metadata record of a file's size.
pub(super) fn size_key(root: Hash, chunk_len: u32) -> MetadataKey {
    MetadataKey::new("ppspp size", &[root.as_bytes(), &chunk_len.to_le_bytes()].concat())
}

/// Has the swarm prove the file's size, or the number of its chunks if those vary in size.
pub(super) async fn probe(
    fetcher: &Arc<Fetcher>,
    label: &str,
    (root, chunk_len, addressing): (Hash, u32, Addressing),
    contacts: &Contacts,
) -> Result<u64, FetchError> {
    let contacts = Contacts { listen: None, ..contacts.clone() };
    let probe = SizeProbe::new(root, chunk_len, addressing);
    let link = Link::join(fetcher, label.into(), probe, &contacts).await?;
    let deadline = Instant::now() + fetcher.timeout();
    let check = || {
        let swarm = link.member.lock();
        if let Some(len) = swarm.content.size() {
            return Some(Ok(len));
        }
        if Instant::now() < deadline {
            return None;
        }
        if swarm.content.is_ambiguous() {
            let failure = SourceFailure::new("a peer", AMBIGUOUS);
            return Some(Err(FetchError::new(label, vec![failure])));
        }
        drop(swarm);
        Some(Err(link.timed_out()))
    };
    link.wait_for(check).await
}

/// The shape from last time, if the first and the last piece in the cache still prove it.
async fn cached_shape(
    fetcher: &Fetcher,
    key: MetadataKey,
    root: Hash,
    chunk_len: u32,
) -> Option<Shape> {
    let record = fetcher.metadata(key, size_of::<u64>() as u64).await?;
    let len = u64::from_le_bytes(record[..].try_into().ok()?);
    let shape = check_shape(len, chunk_len.into()).ok()?;
    // Any root can pass for one chunk that is as long as two hashes.
    if len == 2 * root.as_bytes().len() as u64 {
        return None;
    }
    let disk_cache = &fetcher.store.disk_cache;
    let store = PieceStore::new(Tree { root, shape }, disk_cache.clone());
    let last_piece = shape.pieces(0..len).end - 1;
    let has_both_ends = move || store.in_cache(0).is_some() && store.in_cache(last_piece).is_some();
    if disk_cache.read(move |_| has_both_ends()).await? { Some(shape) } else { None }
}
