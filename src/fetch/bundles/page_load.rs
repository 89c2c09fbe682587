//! Loads a map, or one of its pages, from a crowd or from the origin.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;
use tracing::{Instrument, debug};

use super::download::describe;
use super::map::{Leaf, Node, PageId, PageSlot};
use super::shared_page::SharedPage;
use super::{BundleClient, Bundles};
use crate::fetch::crowd::{Crowd, Step};
use crate::fetch::store::DiskCache;
use crate::format::bundle::{self, BundleError, MAX_PAGE_LEN, Map, MapPage, Stream};
use crate::format::index::unix_now;
use crate::source::{Freshness, Origin, SourceError};
use crate::verify::{Algorithm, Digest, ItemKey};

/// The task that loads one page.
pub(super) struct PageLoad {
    pub(super) client: Arc<BundleClient>,
    pub(super) bundles: Arc<Bundles>,
    pub(super) disk_cache: Arc<DiskCache>,
    pub(super) crowd: Option<Arc<Crowd>>,
    pub(super) mirror: Arc<Origin>,
    pub(super) stream: Stream,
    /// `None` for the map itself.
    pub(super) page: Option<Digest>,
    pub(super) idle_timeout: Duration,
}

/// Why a page cannot be had.
enum LoadError {
    Source(SourceError),
    Wrong(BundleError),
}

impl PageLoad {
    pub(super) fn spawn(self, slot: Arc<PageSlot>) {
        tokio::spawn(self.run(slot).in_current_span());
    }

    async fn run(self, slot: Arc<PageSlot>) {
        let id = (self.bundles.id, self.page);
        // Another load may have failed since the job that started this one looked.
        let node = if self.bundles.map_mirror().is_some() {
            self.load_into(id, &slot).await
        } else {
            self.client.pages.remove(&id);
            None
        };
        // Only this task sets the slot.
        let _ = slot.set(node);
    }

    async fn load_into(&self, id: PageId, slot: &Arc<PageSlot>) -> Option<Node> {
        let began = Instant::now();
        let error = match self.load().await {
            Ok(node) => {
                self.client.pages.keep(id, slot, &node);
                return Some(node);
            }
            Err(error) => error,
        };
        // Any backoff begins before the slot goes, so that no job asks again in between.
        self.record(&error, began);
        // A page that is missing or wrong stays so. Anything else is asked for again later.
        if self.page.is_none() || error.is_outage() {
            self.client.pages.remove(&id);
        }
        None
    }

    async fn load(&self) -> Result<Node, LoadError> {
        match &self.crowd {
            Some(crowd) => self.load_in_crowd(crowd).await,
            None => self.parse(&self.fetch().await.map_err(LoadError::Source)?).await,
        }
    }

    /// Gets the page from a member, or else from the origin for them all.
    async fn load_in_crowd(&self, crowd: &Arc<Crowd>) -> Result<Node, LoadError> {
        let key = ItemKey::for_map_page(&self.bundles.root, &self.name());
        let mut claim = crowd.claim(vec![key], self.idle_timeout / 2, Vec::new());
        while let Some(Step::Arrived(deliveries)) = claim.next().await {
            let delivery = &deliveries[0];
            let result = match SharedPage::parse(&delivery.bytes, unix_now()) {
                SharedPage::Stored(stored) => self.parse(&stored).await,
                SharedPage::Absent if self.page.is_none() => {
                    Err(LoadError::Source(SourceError::NotFound))
                }
                SharedPage::Absent | SharedPage::Outdated => break,
            };
            if let Err(LoadError::Wrong(_)) = result {
                claim.reject(delivery, "a map of bundles");
                continue;
            }
            claim.accept_hint(delivery);
            return result;
        }
        match self.fetch().await {
            Ok(stored) => {
                let node = self.parse(&stored).await?;
                crowd.hold_hint(key, stored);
                Ok(node)
            }
            Err(cause) => {
                if self.page.is_none() && means_absent(&cause) {
                    crowd.hold_hint(key, SharedPage::absence_at(unix_now()));
                }
                Err(LoadError::Source(cause))
            }
        }
    }

    /// What the page is stored under.
    fn name(&self) -> Digest {
        self.page.unwrap_or(self.bundles.root)
    }

    async fn parse(&self, stored: &[u8]) -> Result<Node, LoadError> {
        let Some(expected) = self.page else {
            let mut map = Map::parse(stored).map_err(LoadError::Wrong)?;
            let mut tops = Vec::new();
            for stream in Stream::ALL {
                if let Some(page) = map.take(stream) {
                    tops.push((stream, self.node_of(stream, page).await));
                }
            }
            return Ok(Node::Map(tops.into()));
        };
        if Algorithm::Sha256.hash(stored) != expected {
            return Err(LoadError::Wrong(BundleError::Damaged("it has the wrong hash")));
        }
        let page = MapPage::parse(stored).map_err(LoadError::Wrong)?;
        Ok(self.node_of(self.stream, page).await)
    }

    async fn fetch(&self) -> Result<Bytes, SourceError> {
        let path = bundle::map_path(&self.name());
        let body = self.mirror.open_whole(&path, Freshness::Any, self.idle_timeout).await?;
        let likely_cause = body.likely_cause();
        let stored = body.read_to_end(MAX_PAGE_LEN, self.idle_timeout, |_| ()).await?;
        self.client.stats.count_from_origin(&self.mirror, stored.len() as u64);
        match likely_cause {
            Some(cause) if !bundle::starts_as_frame(&stored) => Err(cause),
            _ => Ok(stored),
        }
    }

    fn record(&self, error: &LoadError, began: Instant) {
        let path = bundle::map_path(&self.name());
        let file = self.mirror.location().join(&path);
        match error {
            LoadError::Source(cause) if error.is_outage() => {
                debug!(%file, %cause, "the map of the bundles cannot be reached");
                self.bundles.record_outage(began.elapsed());
                if cause.is_transient() {
                    self.mirror.record_failure(Some(cause), began);
                }
                return;
            }
            LoadError::Source(cause) if self.page.is_none() && means_absent(cause) => {
                debug!(%file, %cause, "the tree has no map of bundles")
            }
            // The plain files will fail in the same way, and say so.
            LoadError::Source(cause) if cause.is_about_access() => {
                debug!(%file, %cause, "no map of bundles")
            }
            LoadError::Source(cause) => {
                self.bundles.report(format_args!("the bundle map {file} {}", describe(cause)));
            }
            LoadError::Wrong(cause) => {
                self.bundles.report(format_args!("the bundle map {file} {cause}"));
            }
        }
        if self.page.is_none() {
            self.bundles.record_no_map(self.mirror.clone());
        }
    }

    async fn node_of(&self, stream: Stream, page: MapPage) -> Node {
        let items = match page {
            MapPage::Branch(children) => return Node::Branch(children.into()),
            MapPage::Leaf(items) => items,
        };
        let places = items.iter().filter_map(|item| item.place.as_ref());
        let tags = Vec::from_iter(places.flat_map(|place| place.tags.iter().copied()));
        let are_cached = self.disk_cache.read(move |cache| cache.may_contain(&tags)).await;
        Node::Leaf(Arc::new(Leaf::new(stream, items, &are_cached.unwrap_or_default())))
    }
}

/// Servers have many ways to say that they lack a file, a page of their own among them.
fn means_absent(cause: &SourceError) -> bool {
    !cause.is_transient()
        && matches!(
            cause,
            SourceError::NotFound | SourceError::Status { .. } | SourceError::WebPage
        )
}

impl LoadError {
    fn is_outage(&self) -> bool {
        matches!(self, Self::Source(cause) if cause.is_transient() || cause.is_about_access())
    }
}
