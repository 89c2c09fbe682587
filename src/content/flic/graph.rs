//! Loads the objects of one manifest graph, and remembers by hash the sizes that were learned.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::keys::KeyLinks;
use super::scope::{Frame, Parent, Reservation};
use super::sizes::PointerSizes;
use super::{FlicError, FlicKeys};
use crate::cache::MetadataKey;
use crate::content::ContentError;
use crate::content::objects::Decoded;
use crate::fetch::{Block, BlockKind, Fetcher, Persistence, RemoteFile};
use crate::format::flic::{Manifest, ManifestError};
use crate::format::icn::{Dialect, IcnName, Object, ObjectKind};
use crate::verify::{Digest, Verified};

/// The largest metadata record of sizes that is read back. A manifest has under 2,000 pointers.
const MAX_RECORD_LEN: u64 = 64 * 1024;

/// Told how many bytes have been found so far, while a file without sizes is measured.
pub(crate) type OnMeasure = Arc<dyn Fn(u64) + Send + Sync>;

/// The objects of one file, and the means to fetch and decrypt them.
pub(in crate::content) struct Graph {
    pub(in crate::content) fetcher: Arc<Fetcher>,
    pub(in crate::content) decoded: Arc<Decoded>,
    pub(in crate::content) keys: Arc<FlicKeys>,
    /// Its mirrors are folders of objects, or forwarders.
    pub(in crate::content) remote: Arc<RemoteFile>,
    pub(in crate::content) on_measure: Option<OnMeasure>,
    /// Set for a graph whose group sizes leave out child manifests, as ccnpy's can.
    pub(in crate::content) ignores_group_sizes: AtomicBool,
    /// Set once a manifest has been seen in which a group states a digest.
    pub(in crate::content) has_group_digests: AtomicBool,
    pub(in crate::content) key_links: KeyLinks,
}

/// What an object turned out to be.
pub(in crate::content) enum Visited {
    /// A data object, with the range of its payload within it.
    Data(Block, Range<usize>),
    Manifest(Arc<Loaded>),
}

/// A decoded manifest. It is shared by all the positions at which the manifest occurs.
pub(in crate::content) struct Loaded {
    pub(in crate::content) manifest: Manifest,
    pub(in crate::content) name: Option<IcnName>,
    pub(in crate::content) dialect: Dialect,
    pub(super) is_signed: bool,
    pub(super) expiry_time: Option<u64>,
    pub(super) sizes: PointerSizes,
    /// Whether the cache has been asked for `sizes`.
    has_asked_cache: AtomicBool,
    _reservation: Reservation,
}

impl Graph {
    pub(in crate::content) fn new(
        fetcher: Arc<Fetcher>,
        decoded: Arc<Decoded>,
        keys: Arc<FlicKeys>,
        remote: RemoteFile,
    ) -> Self {
        Self {
            fetcher,
            decoded,
            keys,
            remote: Arc::new(remote),
            on_measure: None,
            ignores_group_sizes: AtomicBool::new(false),
            has_group_digests: AtomicBool::new(false),
            key_links: KeyLinks::Follow,
        }
    }

    /// Fetches and decodes an object, unless it is a manifest that is still in memory.
    pub(in crate::content) async fn visit(&self, frame: &Frame) -> Result<Visited, ContentError> {
        // A walk over manifests that are all in memory would otherwise never let other work run.
        tokio::task::coop::consume_budget().await;
        if let Some(loaded) = self.decoded.get(&frame.digest, &self.fetcher) {
            return Ok(Visited::Manifest(loaded));
        }
        let block = self.block(frame);
        let bytes = self.fetcher.get_one(block.clone(), Persistence::UntilDeadline).await?;
        let fail = |cause| self.error(&frame.digest, cause);
        let object = Object::parse(&bytes).map_err(|e| fail(ManifestError::from(e).into()))?;
        match object.kind {
            ObjectKind::Data => Ok(Visited::Data(block, object.payload_range())),
            ObjectKind::Manifest => {
                let manifest = self.parse_manifest(frame, &object).await.map_err(fail)?;
                let loaded = self.keep_manifest(frame, manifest, &object, &bytes).map_err(fail)?;
                Ok(Visited::Manifest(loaded))
            }
            ObjectKind::Link | ObjectKind::Key | ObjectKind::Other => Err(fail(FlicError::Kind)),
        }
    }

    /// Keeps in memory the manifest in `object`, which was parsed from `bytes`.
    fn keep_manifest(
        &self,
        frame: &Frame,
        manifest: Manifest,
        object: &Object,
        bytes: &Verified,
    ) -> Result<Arc<Loaded>, FlicError> {
        let pointers = manifest.node.pointers.len();
        let own_weight = size_of::<Loaded>() + bytes.len() + PointerSizes::weight(pointers);
        let weight = own_weight as u64 + manifest.node.weight();
        let loaded = Arc::new(Loaded {
            manifest,
            name: object.parsed_name().map_err(ManifestError::from)?,
            dialect: object.dialect,
            is_signed: object.rsa_signature.is_some(),
            expiry_time: object.expiry_time,
            sizes: PointerSizes::unknown(pointers),
            has_asked_cache: AtomicBool::new(false),
            _reservation: Reservation::new(weight)?,
        });
        self.fetcher.release(&frame.digest);
        self.decoded.insert(loaded.clone(), bytes.clone(), weight);
        Ok(loaded)
    }

    /// Puts a manifest at its position, so that its children can be reached.
    pub(super) fn enter(
        &self,
        frame: Arc<Frame>,
        loaded: Arc<Loaded>,
    ) -> Result<Parent<'_>, ContentError> {
        let groups = &loaded.manifest.node.groups;
        if groups.iter().any(|group| group.digest.is_some() || group.leaf_digest.is_some()) {
            self.has_group_digests.store(true, Relaxed);
        }
        Parent::new(self, frame, loaded)
    }

    /// Starts fetching the children at these indexes together.
    pub(super) fn prefetch_children(&self, parent: &Parent, indexes: &[usize]) {
        let mut blocks = Vec::new();
        for &index in indexes {
            // A child that has no route fails when it is visited.
            if let Ok(child) = parent.unpositioned_child(index)
                && !self.decoded.contains::<Loaded>(&child.digest)
            {
                blocks.push(self.block(&child));
            }
        }
        self.fetcher.start(&blocks);
    }

    fn block(&self, frame: &Frame) -> Block {
        Block {
            digest: frame.digest,
            file: self.remote.clone(),
            kind: BlockKind::Packet(frame.route.clone()),
        }
    }

    pub(super) fn uses_group_sizes(&self) -> bool {
        !self.ignores_group_sizes.load(Relaxed)
    }

    /// Fills in the sizes that an earlier mount measured. The cache is asked once for each manifest.
    pub(super) async fn load_sizes(&self, parent: &Parent<'_>) {
        let Some(secret) = &self.keys.metadata_secret else { return };
        if parent.loaded.has_asked_cache.swap(true, Relaxed) {
            return;
        }
        let key = self.sizes_key(&parent.frame.digest);
        let sealed = self.fetcher.metadata(key, MAX_RECORD_LEN).await.unwrap_or_default();
        if let Some(record) = secret.open(key.as_bytes(), &sealed) {
            parent.loaded.sizes.fill_from(record);
        }
    }

    /// Writes the sizes that are known of a manifest's pointers to the cache.
    pub(super) fn store_sizes(&self, parent: &Parent) {
        let Some(secret) = &self.keys.metadata_secret else { return };
        let key = self.sizes_key(&parent.frame.digest);
        let sealed = secret.seal(key.as_bytes(), parent.loaded.sizes.encode());
        self.fetcher.put_metadata(key, sealed);
    }

    /// Sizes that were added up without those of groups can differ, so they have a record of their
    /// own.
    fn sizes_key(&self, digest: &Digest) -> MetadataKey {
        let kind = if self.uses_group_sizes() { "flic sizes" } else { "flic sizes without groups" };
        MetadataKey::new(kind, digest.as_bytes())
    }

    /// Fails unless an object has the size that was declared for it.
    pub(super) fn check_size(
        &self,
        object: &Digest,
        declared: u64,
        found: u64,
    ) -> Result<(), ContentError> {
        if declared != found {
            return Err(self.error(object, FlicError::Size { declared, found }));
        }
        Ok(())
    }

    /// An error that names the file and the object.
    pub(super) fn error(&self, object: &Digest, cause: FlicError) -> ContentError {
        ContentError::Flic(format!("{}: object {object:?}", self.remote.label), cause)
    }
}
