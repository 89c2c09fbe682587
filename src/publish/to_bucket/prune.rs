//! Drops old revisions from a bucket.
//!
//! A bucket has no lock. So this first replaces the head, which makes any run under way lose, and
//! its state keeps further runs from starting for as long as it may be deleting.

use std::collections::HashSet;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep, timeout_at};

use super::Remote;
use super::current::Current;
use super::download::Downloader;
use super::inventory::Inventory;
use super::layout::{self, JOURNALS, STATES};
use super::plan::{read_journal, write_journal};
use super::staging::Staging;
use crate::format::flic::Keyring;
use crate::format::index::{self, Head, unix_now};
use crate::format::state::{Journal, UploadState, Written};
use crate::format::{Root, TreePath};
use crate::publish::PublishError;
use crate::publish::flic::ManifestReader;
use crate::publish::prune::{Needed, PlainPaths, Pruned};
use crate::publish::scan::Area;
use crate::publish::state::StateError;
use crate::source::Listed;

/// How long a prune that is killed keeps others out.
const LEASE: Duration = Duration::from_secs(600);
/// The rest of a lease allows for a request under way, and for clocks that differ.
const RENEWAL_INTERVAL: Duration = Duration::from_secs(120);
/// After an interruption, deletions that were already sent get this long to arrive.
const SETTLE_TIME: Duration = Duration::from_secs(2);
const PARALLEL_REQUESTS: usize = 64;

struct Pruner<'a> {
    remote: Remote<'a>,
    current: Current<'a>,
    head: Head,
    state: UploadState,
    renewed_at: Instant,
}

/// An object to delete, and its size.
type Unused = (TreePath, u64);

/// Keeps the newest `keep` roots whole. From the call of `catch_signals` on, its future ends the run early.
pub(crate) fn prune_bucket<F: Future<Output = ()>>(
    remote: Remote,
    keep: usize,
    keyring: Keyring,
    catch_signals: impl FnOnce() -> F,
) -> Result<Pruned, PublishError> {
    let current = remote.runtime.block_on(Current::read(remote.bucket))?;
    current.refuse_while_pruning()?;
    if current.head.is_none() && !current.is_lost {
        return Err(PublishError::NoTree(current.place()));
    }
    let needs_publish =
        || StateError::NeedsPublish(format!("the head at {}", current.place()).into());
    let head = current.head.clone().ok_or_else(needs_publish)?;
    let mut state = current.state(false).map_err(|_| needs_publish())?;
    state.published_at = state.published_at.or(current.written_at());
    let dropped = state.roots.drain(..state.roots.len().saturating_sub(keep)).count();
    let kept: Result<Vec<Root>, _> = state.roots.iter().map(|root| root.parse()).collect();
    let kept = kept.map_err(|_| needs_publish())?;

    let staging = Staging::create()?;
    let store = &staging.store;
    let flic = store.flic_folder(Some(index::FLIC_FOLDER))?;
    let manifests = ManifestReader::with_keyring(Some(flic.folder), keyring);
    let mut downloader = Downloader::new(remote, store).with_files(&manifests);
    for root in &kept {
        downloader.listings(*root)?;
    }
    let needed = Needed::by(&kept, store, &manifests, current.place().as_ref())?;
    let plain_paths = needed.plain_paths(store)?;

    let mut pruner = Pruner { remote, current, head, state, renewed_at: Instant::now() };
    let pruned = remote
        .runtime
        .block_on(async { pruner.run(&needed, &plain_paths, catch_signals()).await })?;
    Ok(Pruned { revisions: dropped, ..pruned })
}

impl Pruner<'_> {
    async fn run(
        &mut self,
        needed: &Needed,
        plain_paths: &PlainPaths,
        interruption: impl Future<Output = ()>,
    ) -> Result<Pruned, PublishError> {
        self.renew_lease().await?;
        let result = tokio::select! {
            result = self.delete_unused(needed, plain_paths) => result,
            () = interruption => Err(PublishError::Interrupted),
        };
        if matches!(result, Err(PublishError::Interrupted)) {
            sleep(SETTLE_TIME).await;
        }
        self.state.pruning_until = None;
        let released = self.save().await;
        let (pruned, outdated) = result?;
        released?;
        let bucket = self.remote.bucket;
        let deletions = stream::iter(&outdated).map(|path| bucket.delete(path));
        deletions.buffer_unordered(PARALLEL_REQUESTS).try_collect::<()>().await?;
        Ok(pruned)
    }

    /// Also returns the states and journals that the next head will not need.
    async fn delete_unused(
        &mut self,
        needed: &Needed,
        plain_paths: &PlainPaths,
    ) -> Result<(Pruned, Vec<TreePath>), PublishError> {
        let mut inventory = Inventory::default();
        let mut unused = Vec::new();
        let mut outdated = Vec::new();
        let sort = |object: Listed| {
            inventory.add(&object);
            let Some(path) = object.path() else { return };
            let stored =
                path.relative_to(&TreePath::fixed(index::FOLDER)).and_then(|path| Area::of(&path));
            if stored.is_some_and(|(area, name)| !needed.contains(area, &name)) {
                unused.push((path, object.len));
            } else if layout::name_in(STATES, &path).is_some() {
                outdated.push(path);
            }
        };
        self.remote.bucket.list(&TreePath::default(), sort).await?;

        let mut written = HashSet::new();
        for name in &inventory.journals {
            let Journal(entries) = read_journal(self.remote, name).await?.unwrap_or_default();
            written.extend(entries.into_iter().map(|entry| entry.path));
            if self.state.settled.contains(&name.to_hex()) {
                outdated.push(layout::named_in(JOURNALS, name));
            }
        }
        let mut still_used = Journal::default();
        let mut candidates = Vec::new();
        for path in written {
            let Some(present) = inventory.get(&path) else { continue };
            if plain_paths.contains(&path) {
                still_used.0.push(Written { path, stamp: None });
            } else {
                candidates.push((path, present.len));
            }
        }
        unused.extend(self.written_by_us(candidates).await?);
        let pruned = self.delete_all(unused).await?;
        self.state.settled = Vec::from_iter(write_journal(self.remote, &still_used).await?);
        Ok((pruned, outdated))
    }

    /// Someone else may have replaced a file since, or a killed run may never have.
    async fn written_by_us(&self, candidates: Vec<Unused>) -> Result<Vec<Unused>, PublishError> {
        let check = async |(path, len): Unused| {
            let is_ours = self.remote.bucket.mark(&path).await? == Some(layout::mark_of(&path));
            Ok::<_, PublishError>(is_ours.then_some((path, len)))
        };
        let checks = stream::iter(candidates).map(check).buffer_unordered(PARALLEL_REQUESTS);
        Ok(checks.try_collect::<Vec<_>>().await?.into_iter().flatten().collect())
    }

    async fn delete_all(&mut self, unused: Vec<Unused>) -> Result<Pruned, PublishError> {
        let bucket = self.remote.bucket;
        let delete = async |(path, len): Unused| bucket.delete(&path).await.map(|()| len);
        let mut deletions = stream::iter(unused).map(delete).buffer_unordered(PARALLEL_REQUESTS);
        let mut pruned = Pruned::default();
        loop {
            if self.renewed_at.elapsed() >= RENEWAL_INTERVAL {
                self.renew_lease().await?;
            }
            match timeout_at(self.renewed_at + RENEWAL_INTERVAL, deletions.next()).await {
                Ok(None) => return Ok(pruned),
                Ok(Some(len)) => {
                    pruned.files += 1;
                    pruned.bytes += len?;
                }
                Err(_) => {}
            }
        }
    }

    async fn renew_lease(&mut self) -> Result<(), PublishError> {
        self.renewed_at = Instant::now();
        self.state.pruning_until = Some(unix_now() + LEASE.as_secs());
        self.save().await
    }

    async fn save(&mut self) -> Result<(), PublishError> {
        if self.current.replace(&self.head, self.state.clone()).await? {
            return Ok(());
        }
        Err(PublishError::Overtaken(self.current.place()))
    }
}
