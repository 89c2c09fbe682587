//! Opens a source: finds its root, has [`trust`] decide on it, and loads what the root stands for.
//!
//! `stated`, `signed`, `unsigned` and `swarm` are the four ways to a root. `probe` asks an address
//! what it has, `memory` knows what it had before, and `kinds`, `flic` and `list` load each format.

mod address;
mod again;
mod flic;
mod kinds;
mod list;
mod memory;
mod opened;
mod probe;
mod retry;
mod signed;
mod spec;
mod stated;
mod swarm;
mod trust;
mod unsigned;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::OpenError;
use super::flic::{FlicKeys, OnMeasure};
use super::objects::Decoded;
use crate::cache::RememberedRoots;
use crate::fetch::{Fetcher, Mirrors};
use crate::format::pccrc::Descriptor;
use crate::format::state::PinnedRevision;
use crate::source::{HttpClient, Location, Origin};
use crate::verify::{Digest, MetadataSecret};
pub(crate) use list::ListUpdate;
use memory::Memory;
pub(crate) use opened::{Kind, Opened};
pub(crate) use spec::{Author, Intent, SourceSpec};
pub(crate) use swarm::SwarmOptions;
use trust::Offer;
pub(crate) use trust::{Refusal, Trust};

/// Opens sources, and holds what they share within one process.
pub(crate) struct Opener {
    fetcher: Arc<Fetcher>,
    client: Arc<HttpClient>,
    decoded: Arc<Decoded>,
    memory: Memory,
    intent: Intent,
    local_origins: Mutex<BTreeSet<PathBuf>>,
    /// Each descriptor that has been opened, with its size. They stay in memory whole.
    descriptors: Mutex<Vec<(Weak<Descriptor>, usize)>>,
    flic_keys: Arc<FlicKeys>,
    on_measure: Option<OnMeasure>,
    swarm: SwarmOptions,
}

impl Opener {
    pub(crate) fn new(
        fetcher: Arc<Fetcher>,
        client: Arc<HttpClient>,
        remembered: Option<RememberedRoots>,
    ) -> Self {
        Self {
            memory: Memory::new(remembered, fetcher.clone()),
            fetcher,
            client,
            decoded: Arc::default(),
            intent: Intent::Read,
            local_origins: Mutex::default(),
            descriptors: Mutex::default(),
            flic_keys: Arc::default(),
            on_measure: None,
            swarm: SwarmOptions::default(),
        }
    }

    pub(crate) fn with_intent(self, intent: Intent) -> Self {
        Self { intent, ..self }
    }

    pub(crate) fn with_flic_keys(self, keys: FlicKeys) -> Self {
        Self { flic_keys: keys.into(), ..self }
    }

    pub(crate) fn with_swarm_options(self, swarm: SwarmOptions) -> Self {
        Self { swarm, ..self }
    }

    pub(crate) fn with_progress(self, on_measure: OnMeasure) -> Self {
        Self { on_measure: Some(on_measure), ..self }
    }

    pub(crate) fn fetcher(&self) -> &Arc<Fetcher> {
        &self.fetcher
    }

    /// The paths on this machine that the sources opened so far will be read from.
    pub(crate) fn local_origins(&self) -> Vec<PathBuf> {
        self.local_origins.lock().iter().cloned().collect()
    }

    /// Opens the source's current revision, or one that may stand in for it.
    pub(crate) async fn open(&self, spec: &SourceSpec) -> Result<Opened, OpenError> {
        if spec.is_swarm() {
            return self.open_swarm(spec).await;
        }
        self.memory.adopt_pins(spec, None, self.sealing_key()).await;
        let pinned = self.memory.pinned(spec, self.sealing_key()).await;
        let opened = self.open_with(spec, &pinned).await?;
        if self.intent == Intent::Mount
            && let Some(tree) = opened.head.as_ref().and_then(|head| head.tree())
        {
            self.memory.adopt_pins(spec, Some(tree), self.sealing_key()).await;
        }
        Ok(opened)
    }

    /// `pinned` are the revisions to fall back on first.
    async fn open_with(
        &self,
        spec: &SourceSpec,
        pinned: &[PinnedRevision],
    ) -> Result<Opened, OpenError> {
        if spec.is_swarm() {
            self.open_swarm(spec).await
        } else if let Some(root) = spec.root {
            self.open_stated(spec, root, pinned).await
        } else if spec.is_signed_tree() {
            self.open_signed(spec, pinned).await
        } else {
            self.open_unsigned(spec, pinned).await
        }
    }

    /// Stores the index objects in use again if they were evicted. Nothing rereads them from the
    /// cache, so they age faster than the files that cannot be reached offline without them.
    pub(crate) async fn renew_index(&self, shown: &Opened) {
        let mut objects = shown.root_objects.clone();
        objects.extend(self.decoded.in_use());
        self.fetcher.keep(objects).await;
    }

    /// The key with which this user vouches for what the cache holds.
    pub(super) fn sealing_key(&self) -> Option<&MetadataSecret> {
        self.flic_keys.metadata_secret.as_ref()
    }

    fn mirrors(&self, locations: impl IntoIterator<Item = Location>) -> Mirrors {
        self.mirrors_of(locations, None)
    }

    /// `root` is that of the revision, for files that may differ in the next one.
    fn mirrors_of(
        &self,
        locations: impl IntoIterator<Item = Location>,
        root: Option<&Digest>,
    ) -> Mirrors {
        let mut mirrors: Vec<Arc<Origin>> = Vec::new();
        for location in locations {
            if mirrors.iter().any(|mirror| *mirror.location() == location) {
                continue;
            }
            if let Some(path) = location.as_local() {
                self.local_origins.lock().insert(path.to_owned());
            }
            let origin = self.origin(&location);
            mirrors.push(Arc::new(match root {
                Some(root) => origin.of_revision(root),
                None => origin,
            }));
        }
        mirrors.into()
    }

    fn origin(&self, location: &Location) -> Origin {
        Origin::new(location.clone(), self.client.clone())
    }
}

/// [`trust::decide`], with the source's address in a refusal.
fn accept(spec: &SourceSpec, offer: &Offer) -> Result<Trust, OpenError> {
    trust::decide(spec, offer)
        .map_err(|refusal| OpenError::Refused(spec.location.to_string(), refusal))
}
