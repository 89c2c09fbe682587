//! The bundles of one revision: where they are, and what has been learned about them.

use std::fmt::Display;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::{debug, warn};

use super::map::Leaf;
use crate::fetch::block::Mirrors;
use crate::fetch::retry::in_order_of_asking;
use crate::format::bundle::Stream;
use crate::request_log::HARMLESS;
use crate::source::Origin;
use crate::speculation::frames::Guesser;
use crate::verify::Digest;

/// A mirror without a usable map is asked again after this long, as it may have been half copied.
const NO_MAP_BACKOFF: Duration = Duration::from_secs(300);
const MIN_OUTAGE_BACKOFF: Duration = Duration::from_millis(50);
const MAX_OUTAGE_BACKOFF: Duration = Duration::from_secs(60);
const MAX_BAD_BUNDLES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

static NEXT_ID: AtomicU64 = AtomicU64::new(0);

/// The bundles that a revision may have. Nothing is asked for before the first miss.
pub(crate) struct Bundles {
    /// Tells its pages from those of other revisions and sources.
    pub(super) id: u64,
    pub(super) root: Digest,
    /// Index folders, for the map and the bundles of index objects.
    index_mirrors: Mirrors,
    /// Index folders, for the bundles of files.
    file_mirrors: Mirrors,
    pub(super) guesser: Mutex<Guesser>,
    /// Whether the mount has moved on to another revision.
    pub(super) is_superseded: AtomicBool,
    faults: Mutex<Faults>,
}

/// Whether the servers of a bundle send the range that is asked for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Ranges {
    Served,
    Ignored,
}

/// What has gone wrong so far.
struct Faults {
    backoff: Option<Backoff>,
    /// How many backoffs outages have caused since the last frame arrived.
    outages: u32,
    bad_bundles: LruCache<Digest, ()>,
    has_warned: bool,
}

/// A time in which only plain files are read. It holds while its mirror is the first to be asked.
struct Backoff {
    mirror: Arc<Origin>,
    until: Instant,
}

impl Bundles {
    pub(crate) fn new(root: Digest, index_mirrors: Mirrors, file_mirrors: Mirrors) -> Arc<Self> {
        let bad_bundles = LruCache::sparse(MAX_BAD_BUNDLES);
        Arc::new(Self {
            id: NEXT_ID.fetch_add(1, Relaxed),
            root,
            index_mirrors,
            file_mirrors,
            guesser: Mutex::default(),
            is_superseded: AtomicBool::new(false),
            faults: Mutex::new(Faults {
                backoff: None,
                outages: 0,
                bad_bundles,
                has_warned: false,
            }),
        })
    }

    pub(super) fn mirrors_for(&self, stream: Stream) -> Vec<Arc<Origin>> {
        match stream {
            Stream::Index => in_order_of_asking(&self.index_mirrors),
            Stream::Files | Stream::Recorded => in_order_of_asking(&self.file_mirrors),
        }
    }

    /// The listings come first, and mostly from the same server as the files, so they count for both.
    pub(super) fn ranges(&self) -> Ranges {
        let mut mirrors = self.index_mirrors.iter().chain(self.file_mirrors.iter());
        if mirrors.any(|mirror| mirror.ignores_ranges()) { Ranges::Ignored } else { Ranges::Served }
    }

    /// The mirror to ask for the map: the one that index objects come from. `None` during a backoff.
    pub(super) fn map_mirror(&self) -> Option<Arc<Origin>> {
        let first = self.mirrors_for(Stream::Index).into_iter().next()?;
        let is_in_backoff = self.faults.lock().backoff.as_ref().is_some_and(|backoff| {
            Arc::ptr_eq(&backoff.mirror, &first) && Instant::now() < backoff.until
        });
        if is_in_backoff { None } else { Some(first) }
    }

    pub(super) fn is_bad(&self, bundle: &Digest) -> bool {
        self.faults.lock().bad_bundles.contains(bundle)
    }

    /// Whether an item has a frame, in a bundle that has not failed.
    pub(super) fn is_usable(&self, leaf: &Leaf, item: usize) -> bool {
        leaf.place(item).is_some_and(|place| !self.is_bad(&place.bundle))
    }

    pub(super) fn record_success(&self) {
        self.faults.lock().outages = 0;
    }

    pub(super) fn record_no_map(&self, mirror: Arc<Origin>) {
        let until = Instant::now() + NO_MAP_BACKOFF;
        self.faults.lock().backoff = Some(Backoff { mirror, until });
    }

    /// A fault that may pass has cost readers the time `lost`. The backoff is twice that, and
    /// doubles with each further fault, so that they never wait for bundles most of the time.
    pub(super) fn record_outage(&self, lost: Duration) {
        let Some(mirror) = self.map_mirror() else { return };
        let mut faults = self.faults.lock();
        let first = (lost * 2).max(MIN_OUTAGE_BACKOFF);
        let period = first.saturating_mul(2u32.saturating_pow(faults.outages));
        let period = period.min(MAX_OUTAGE_BACKOFF);
        debug!(?period, "reading plain files for a while");
        faults.outages = faults.outages.saturating_add(1);
        faults.backoff = Some(Backoff { mirror, until: Instant::now() + period });
    }

    /// The bundle is not asked for again.
    pub(super) fn avoid(&self, bundle: Digest) {
        self.faults.lock().bad_bundles.put(bundle, ());
    }

    pub(super) fn record_bad(&self, bundle: Digest, fault: impl Display) {
        self.avoid(bundle);
        self.report(fault);
    }

    /// Warns of the first fault. Reads go on, so it says nothing about the health of a mount.
    pub(super) fn report(&self, fault: impl Display) {
        let has_warned = std::mem::replace(&mut self.faults.lock().has_warned, true);
        if has_warned {
            debug!(%fault, "reading the plain file in place of a bundle");
            return;
        }
        warn!(
            target: HARMLESS,
            "{fault}; the plain files are read in its place, which is slower. If this revision \
             is the newest, run \"vouchfs publish\" again on the server."
        );
    }
}
