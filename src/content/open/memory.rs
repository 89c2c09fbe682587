//! What this host remembers of a source: its roots and heads in the state folder, and its pinned
//! revision in the cache. Either disk may hang, which costs a warning and a short wait.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;

use super::SourceSpec;
use crate::blocking::BlockingPool;
use crate::cache::{Cache, LegacyHeads, RememberedRoots, RootsError};
use crate::content::OpenError;
use crate::fetch::Fetcher;
use crate::format::Root;
use crate::format::index::Head;
use crate::format::state::{PinnedRevision, SignedSource};
use crate::verify::MetadataSecret;

/// The entries of a list are opened side by side, and each takes one thread.
const THREADS: usize = 4;

/// The stored roots, heads and pinned revisions of all sources.
pub(super) struct Memory {
    roots: Option<Arc<RememberedRoots>>,
    state_disk: BlockingPool,
    fetcher: Arc<Fetcher>,
    cache_disk: BlockingPool,
    /// The highest heads that this process has seen at each address. They bind it, also while the
    /// state folder cannot be used.
    floors: Mutex<HashMap<String, SignedSource>>,
}

impl Memory {
    pub(super) fn new(roots: Option<RememberedRoots>, fetcher: Arc<Fetcher>) -> Self {
        Self {
            roots: roots.map(Arc::new),
            state_disk: BlockingPool::new(THREADS),
            fetcher,
            cache_disk: BlockingPool::new(THREADS),
            floors: Mutex::default(),
        }
    }

    /// The roots that an unsigned source gave last: to this release, and to 0.1.0, whose pins may be of that.
    pub(super) async fn last_roots(&self, spec: &SourceSpec) -> Vec<Root> {
        let key = spec.id().unsigned_key();
        let last = self.in_state(move |roots| roots.last_root(&key)).await.flatten();
        let legacy = self.legacy(spec).await.and_then(|legacy| legacy.unsigned);
        last.into_iter().chain(legacy.map(|head| head.root)).collect()
    }

    pub(super) async fn set_last_root(&self, spec: &SourceSpec, root: Root) {
        let key = spec.id().unsigned_key();
        self.write_state(move |roots| roots.set_last_root(&key, root)).await;
    }

    /// All that is known of the signed trees at the source's address, from every place that holds some.
    pub(super) async fn signed(
        &self,
        spec: &SourceSpec,
        pinned: &[PinnedRevision],
    ) -> Result<SignedSource, OpenError> {
        let id = spec.id();
        let address_key = id.address_key().to_owned();
        let mut known = match self.in_state(move |roots| roots.signed(&address_key)).await {
            Some(Ok(stored)) => stored,
            Some(Err(error @ RootsError::Unreadable { .. })) => return Err(error.into()),
            Some(Err(error)) => {
                tracing::warn!("{error}; the revisions seen before are not known");
                SignedSource::default()
            }
            None => SignedSource::default(),
        };
        let legacy = self.legacy(spec).await.unwrap_or_default();
        if let Some(highest) = legacy.highest {
            let spelling_key = id.spelling_key().to_owned();
            let keys = spec.trusted.clone();
            let adopt = move |source: &mut SignedSource| {
                source.adopt(&spelling_key, &highest, legacy.mounted.as_ref(), &keys);
            };
            adopt(&mut known);
            self.update_signed(spec, adopt).await;
        }
        // Without the state folder, the pins still say which tree this address had.
        if let [only] = pinned
            && let Some(signed) = only.head.signed_by(&spec.trusted)
            && known.tree_for(id.spelling_key()).is_none()
        {
            known.bind(id.spelling_key(), &signed.tree);
        }
        for revision in pinned {
            known.raise_floor(&revision.head, &spec.trusted);
        }
        self.raise_own_floor(spec, &known.highest());
        for head in self.own_floor(spec) {
            known.raise_floor(&head, &spec.trusted);
        }
        Ok(known)
    }

    /// From now on, no revision below these heads is accepted from this address.
    pub(super) async fn raise_floor(&self, spec: &SourceSpec, heads: &[Head]) {
        self.raise_own_floor(spec, heads);
        self.update_signed(spec, |_| ()).await;
    }

    /// Stores `change`, and with it any rise of the floor that could not be stored before.
    pub(super) async fn update_signed(
        &self,
        spec: &SourceSpec,
        change: impl Fn(&mut SignedSource) + Send + 'static,
    ) {
        let address_key = spec.id().address_key().to_owned();
        let floor = self.own_floor(spec);
        let keys = spec.trusted.clone();
        let update = move |stored: &mut SignedSource| {
            for head in &floor {
                stored.raise_floor(head, &keys);
            }
            change(stored);
        };
        self.write_state(move |roots| roots.update_signed(&address_key, update)).await;
    }

    /// The pinned revisions that may be this source's: of each signed tree at its address, or else
    /// its own. One that this user has not sealed comes without a seal, and only its signed heads count.
    pub(super) async fn pinned(
        &self,
        spec: &SourceSpec,
        sealing_key: Option<&MetadataSecret>,
    ) -> Vec<PinnedRevision> {
        let id = spec.id();
        let address_key = id.address_key().to_owned();
        let stored = self.in_cache(move |cache| cache.pinned_revisions(&address_key)).await;
        let mut revisions = Vec::new();
        for (key, mut revision) in stored.unwrap_or_default() {
            let is_own = if spec.is_signed_tree() {
                revision.head.tree().is_some_and(|tree| key == id.signed_key(tree))
            } else {
                key == id.unsigned_key()
            };
            if !sealing_key.is_some_and(|secret| revision.is_sealed(&key, secret)) {
                revision.seal = None;
            }
            if is_own {
                revisions.push(revision);
            }
        }
        revisions
    }

    /// Takes over the pins that release 0.1.0 stored under this spelling of the address.
    ///
    /// That release did not say whose they are, but they hold the root that they were made under.
    /// If no signed mount had that, they go to the source as it is used now. For a signed tree this
    /// waits for a mount, which gives the name of the tree as `mounted_tree`.
    pub(super) async fn adopt_pins(
        &self,
        spec: &SourceSpec,
        mounted_tree: Option<&str>,
        sealing_key: Option<&MetadataSecret>,
    ) {
        let id = spec.id();
        let legacy_key = id.spelling_key().to_owned();
        let looked_for = legacy_key.clone();
        if self.in_cache(move |cache| cache.has_pins(&looked_for)).await != Some(true) {
            return;
        }
        let Some(legacy) = self.legacy(spec).await else { return };
        let mut signed_heads = Vec::new();
        if let Some(mounted) = legacy.mounted {
            signed_heads.push(mounted);
            signed_heads.extend(legacy.highest);
        }
        let signed = self.first_pinned(&legacy_key, signed_heads).await;
        let (key, head) = match (signed.as_ref().and_then(Head::tree), mounted_tree) {
            (Some(own_tree), _) => (id.signed_key(own_tree), signed),
            (None, Some(tree)) => (id.signed_key(tree), None),
            (None, None) if spec.is_signed_tree() => return,
            (None, None) => {
                let heads = legacy.unsigned.into_iter().chain(spec.root.map(Head::unsigned));
                (id.unsigned_key(), self.first_pinned(&legacy_key, heads.collect()).await)
            }
        };
        let mut revision = head.map(|head| PinnedRevision {
            source: spec.location.to_string(),
            head,
            entries: BTreeMap::new(),
            opened_at: 0,
            seal: None,
        });
        if let Some((revision, secret)) = revision.as_mut().zip(sealing_key) {
            revision.seal(&key, secret);
        }
        let keys = spec.trusted.clone();
        let adopt = move |cache: &Cache| cache.adopt_pins(&legacy_key, &key, revision, &keys);
        if let Some(Err(error)) = self.in_cache(adopt).await {
            tracing::warn!("the pins of {} cannot be taken over yet: {error}", spec.location);
        }
    }

    /// The first of these heads whose root is among the pinned blocks with this key.
    async fn first_pinned(&self, key: &str, heads: Vec<Head>) -> Option<Head> {
        let key = key.to_owned();
        let find = move |cache: &Cache| {
            heads.into_iter().find(|head| match head.root {
                Root::Tree(digest) | Root::File(digest) | Root::Flic(digest) => {
                    cache.is_pinned(&key, digest)
                }
                Root::Swarm(_) | Root::Live(_) => false,
            })
        };
        self.in_cache(find).await?
    }

    fn own_floor(&self, spec: &SourceSpec) -> Vec<Head> {
        let floors = self.floors.lock();
        floors.get(spec.id().address_key()).map(SignedSource::highest).unwrap_or_default()
    }

    fn raise_own_floor(&self, spec: &SourceSpec, heads: &[Head]) {
        let mut floors = self.floors.lock();
        let floor = floors.entry(spec.id().address_key().to_owned()).or_default();
        for head in heads {
            floor.raise_floor(head, &spec.trusted);
        }
    }

    /// `None` if the state folder hangs.
    async fn legacy(&self, spec: &SourceSpec) -> Option<LegacyHeads> {
        if self.roots.is_none() {
            return Some(LegacyHeads::default());
        }
        let spelling = spec.location.expose().to_vec();
        self.in_state(move |roots| roots.legacy(&spelling)).await
    }

    async fn write_state(
        &self,
        write: impl FnOnce(&RememberedRoots) -> Result<(), RootsError> + Send + 'static,
    ) {
        if let Some(Err(error)) = self.in_state(write).await {
            tracing::warn!("{error}; the next mount will not know this root or revision");
        }
    }

    /// `None` without a state folder, or if it hangs.
    async fn in_state<T: Send + 'static>(
        &self,
        work: impl FnOnce(&RememberedRoots) -> T + Send + 'static,
    ) -> Option<T> {
        let roots = self.roots.as_ref()?;
        let for_thread = roots.clone();
        let result = self.state_disk.run_unless_hung(move || work(&for_thread)).await;
        if let Err(hung) = result {
            tracing::warn!(
                "cannot use {}: {hung}; the roots and revisions that other runs saw are not known",
                crate::format::Escaped::path(roots.dir())
            );
        }
        result.ok()
    }

    /// `None` if the cache is turned off, or if it hangs.
    async fn in_cache<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Cache) -> T + Send + 'static,
    ) -> Option<T> {
        if self.fetcher.cache().quota() == 0 {
            return None;
        }
        let fetcher = self.fetcher.clone();
        self.cache_disk.run_unless_hung(move || work(fetcher.cache())).await.ok()
    }
}
