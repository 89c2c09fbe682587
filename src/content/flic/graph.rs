//! Loads the objects of one manifest graph, and remembers by hash the sizes that were learned.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;

use super::FlicError;
use super::scope::{Charge, Frame, Parent};
use crate::cache::NoteKey;
use crate::content::ContentError;
use crate::content::objects::Decoded;
use crate::fetch::{Block, Fetcher, Mirrors, Persistence, Place, RemoteFile};
use crate::format::TreePath;
use crate::format::flic::{Keyring, Manifest, ManifestError};
use crate::format::icn::{Dialect, IcnName, Object, ObjectKind};
use crate::verify::{Digest, NoteSecret};

const MAX_NOTE_LEN: u64 = 64 * 1024;
const FOUND_LEN: usize = 17;

/// Told how many bytes have been found so far, while a file without sizes is measured.
pub(crate) type OnMeasure = Arc<dyn Fn(u64) + Send + Sync>;

#[derive(Default)]
pub(crate) struct FlicKeys {
    pub(crate) keyring: Keyring,
    /// Vouches for sizes in the cache. A wrong size would put right bytes in the wrong place.
    pub(crate) note_secret: Option<NoteSecret>,
}

pub(in crate::content) struct Graph {
    pub(in crate::content) fetcher: Arc<Fetcher>,
    pub(in crate::content) decoded: Arc<Decoded>,
    pub(in crate::content) keys: Arc<FlicKeys>,
    /// Its mirrors are folders of objects, or forwarders.
    pub(in crate::content) remote: Arc<RemoteFile>,
    pub(in crate::content) on_measure: Option<OnMeasure>,
    /// Set for a graph whose group sizes leave out child manifests, as ccnpy's can.
    pub(in crate::content) ignores_group_sizes: AtomicBool,
}

pub(in crate::content) enum Visited {
    /// With the place of its payload.
    Data(Block, Range<usize>),
    Manifest(Arc<Loaded>),
}

pub(in crate::content) struct Loaded {
    pub(in crate::content) manifest: Manifest,
    pub(in crate::content) name: Option<IcnName>,
    pub(in crate::content) dialect: Dialect,
    pub(super) is_signed: bool,
    _charge: Charge,
    /// What each pointer turned out to lead to.
    found: Mutex<Box<[Option<Found>]>>,
    /// Whether the cache has been asked for `found`.
    pub(super) is_recalled: AtomicBool,
}

#[derive(Clone, Copy)]
pub(super) struct Found {
    pub(super) len: u64,
    /// How many objects a plain traversal would pass to learn that.
    pub(super) objects: u64,
    pub(super) is_data: bool,
}

impl Loaded {
    pub(super) fn found(&self, place: usize) -> Option<Found> {
        self.found.lock()[place]
    }

    pub(super) fn set_found(&self, place: usize, found: Found) {
        self.found.lock()[place] = Some(found);
    }
}

impl Graph {
    pub(in crate::content) fn new(
        fetcher: Arc<Fetcher>,
        decoded: Arc<Decoded>,
        keys: Arc<FlicKeys>,
        label: String,
        mirrors: Mirrors,
    ) -> Self {
        let remote = Arc::new(RemoteFile { label, mirrors, path: TreePath::default() });
        Self {
            fetcher,
            decoded,
            keys,
            remote,
            on_measure: None,
            ignores_group_sizes: AtomicBool::new(false),
        }
    }

    pub(super) fn block(&self, frame: &Frame) -> Block {
        Block {
            digest: frame.digest,
            file: self.remote.clone(),
            place: Place::Packet(frame.route.clone()),
        }
    }

    pub(super) fn error(&self, object: &Digest, cause: FlicError) -> ContentError {
        ContentError::Flic(format!("{}: object {object:?}", self.remote.label), cause)
    }

    pub(super) fn check_size(
        &self,
        object: &Digest,
        declared: u64,
        found: u64,
    ) -> Result<(), ContentError> {
        if declared == found {
            Ok(())
        } else {
            Err(self.error(object, FlicError::Size { declared, found }))
        }
    }

    pub(in crate::content) async fn visit(&self, frame: &Frame) -> Result<Visited, ContentError> {
        // A walk over manifests that are all in memory would otherwise never let other work run.
        tokio::task::coop::consume_budget().await;
        if let Some(loaded) = self.decoded.get(&frame.digest) {
            return Ok(Visited::Manifest(loaded));
        }
        let block = self.block(frame);
        let bytes = self.fetcher.get_one(block.clone(), Persistence::UntilDeadline).await?;
        let unreadable = |error: ManifestError| self.error(&frame.digest, error.into());
        let object = Object::parse(&bytes).map_err(|error| unreadable(error.into()))?;
        let manifest = match object.kind {
            ObjectKind::Data => return Ok(Visited::Data(block, object.payload_range())),
            ObjectKind::Manifest => {
                Manifest::parse(&object, &self.keys.keyring, frame.keys()).map_err(unreadable)?
            }
            ObjectKind::Link | ObjectKind::Other => {
                return Err(self.error(&frame.digest, FlicError::Kind));
            }
        };
        let pointers = manifest.node.pointers.len();
        let own = size_of::<Loaded>() + bytes.len() + pointers * size_of::<Option<Found>>();
        let weight = own as u64 + manifest.node.weight();
        let loaded = Arc::new(Loaded {
            name: object.parsed_name().map_err(|error| unreadable(error.into()))?,
            dialect: object.dialect,
            is_signed: object.rsa_signature.is_some(),
            found: Mutex::new(vec![None; pointers].into()),
            is_recalled: AtomicBool::new(false),
            manifest,
            _charge: Charge::of(weight).map_err(|cause| self.error(&frame.digest, cause))?,
        });
        self.fetcher.release(&frame.digest);
        self.decoded.insert(loaded.clone(), bytes, weight);
        Ok(Visited::Manifest(loaded))
    }

    pub(super) fn enter(
        &self,
        frame: Arc<Frame>,
        loaded: Arc<Loaded>,
    ) -> Result<Parent<'_>, ContentError> {
        Parent::new(self, frame, loaded)
    }

    /// Starts fetching these children together.
    pub(super) fn start(&self, parent: &Parent, places: impl Iterator<Item = usize>) {
        let children = places.filter_map(|place| parent.child(place, 0, 0).ok());
        let blocks = children
            .filter(|child| self.decoded.get::<Loaded>(&child.digest).is_none())
            .map(|child| self.block(&child));
        self.fetcher.start(&Vec::from_iter(blocks));
    }

    fn note_key(&self, digest: &Digest) -> NoteKey {
        let kind = if self.uses_group_sizes() { "flic sizes" } else { "flic sizes without groups" };
        NoteKey::new(kind, digest.as_bytes())
    }

    pub(super) fn uses_group_sizes(&self) -> bool {
        !self.ignores_group_sizes.load(std::sync::atomic::Ordering::Relaxed)
    }

    /// Fills in what an earlier mount learned of a manifest's pointers.
    pub(super) async fn recall(&self, digest: &Digest, loaded: &Loaded) {
        let Some(secret) = &self.keys.note_secret else { return };
        if loaded.is_recalled.swap(true, std::sync::atomic::Ordering::Relaxed) {
            return;
        }
        let key = self.note_key(digest);
        let note = self.fetcher.note(key, MAX_NOTE_LEN).await.unwrap_or_default();
        let records = secret.open(key.as_bytes(), &note).unwrap_or_default();
        let number = |bytes: &[u8]| bytes.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte));
        for (found, record) in loaded.found.lock().iter_mut().zip(records.chunks_exact(FOUND_LEN)) {
            let recalled = || Found {
                len: number(&record[1..9]),
                objects: number(&record[9..]),
                is_data: record[0] == 1,
            };
            *found = found.or((record[0] > 0).then(recalled));
        }
    }

    pub(super) fn remember(&self, digest: &Digest, loaded: &Loaded) {
        let Some(secret) = &self.keys.note_secret else { return };
        let record = |found: &Option<Found>| match found {
            Some(found) => [
                &[2 - u8::from(found.is_data)][..],
                &found.len.to_be_bytes(),
                &found.objects.to_be_bytes(),
            ]
            .concat(),
            None => vec![0; FOUND_LEN],
        };
        let (key, records) =
            (self.note_key(digest), Vec::from_iter(loaded.found.lock().iter().flat_map(record)));
        self.fetcher.put_note(key, secret.seal(key.as_bytes(), records));
    }
}
