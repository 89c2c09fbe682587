//! Checks the map of a revision at each mirror, and each bundle that it names.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};

use super::{Audit, AuditError, Progress};
use crate::format::TreePath;
use crate::format::bundle::{self, Map, MapPage, Place, Stream, Table, Unpacked};
use crate::source::{Checked, Origin, SourceError};
use crate::verify::{Algorithm, Digest};

const PARALLEL_BUNDLES: usize = 4;
/// The table after the frames is far shorter than this.
const MAX_STORED_LEN: u64 = bundle::MAX_BUNDLE_LEN + Table::MAX_LEN;

/// The frames of each bundle, by its mirror and its path there.
#[derive(Default)]
pub(super) struct Bundles {
    planned: Vec<(Arc<Origin>, TreePath, Vec<Place>)>,
    has_files: bool,
}

/// The hashes under the root, which are all that a bundle of this revision may hold.
#[derive(Default)]
pub(super) struct Known {
    hashes: HashSet<[u8; 16]>,
    algorithms: Vec<Algorithm>,
    wants_blocks: bool,
    /// Where some are not known, a block is held only to its tag.
    is_partial: bool,
}

impl Known {
    pub(super) fn add_object(&mut self, digest: &Digest) {
        self.add(digest);
    }

    pub(super) fn add_blocks<'a>(&mut self, digests: impl Iterator<Item = &'a Digest>) {
        if self.wants_blocks {
            for digest in digests {
                self.add(digest);
            }
        }
    }

    pub(super) fn give_up(&mut self) {
        self.is_partial = true;
    }

    fn add(&mut self, digest: &Digest) {
        self.hashes.insert(digest.prefix());
        if !self.algorithms.contains(&digest.algorithm()) {
            self.algorithms.push(digest.algorithm());
        }
    }

    fn check(&self, frame: &Unpacked) -> Result<(), &'static str> {
        let algorithms = if self.is_partial { &Algorithm::ALL[..] } else { &self.algorithms };
        for (tag, block) in frame.tags().zip(frame.blocks()) {
            let mut hashes = algorithms.iter().map(|algorithm| algorithm.hash(&block));
            let hash =
                hashes.find(|hash| hash.prefix() == *tag).ok_or("a block has the wrong hash")?;
            if !self.is_partial && !self.hashes.contains(&hash.prefix()) {
                return Err("it holds a block that this revision does not have");
            }
        }
        Ok(())
    }
}

impl Bundles {
    pub(super) async fn load(
        audit: &Audit<'_>,
        mirrors: &[Arc<Origin>],
        root: &Digest,
    ) -> Result<Self, AuditError> {
        let mut bundles = Self::default();
        for mirror in mirrors {
            let Some(mut map) = load_map(audit, mirror, root).await? else { continue };
            let mut frames: HashMap<TreePath, Vec<Place>> = HashMap::new();
            for stream in Stream::ALL {
                let Some(top) = map.take(stream) else { continue };
                bundles.has_files |= stream != Stream::Index;
                for place in places_below(audit, mirror, top).await? {
                    frames.entry(stream.bundle_path(&place.bundle)).or_default().push(place);
                }
            }
            bundles
                .planned
                .extend(frames.into_iter().map(|(path, places)| (mirror.clone(), path, places)));
        }
        (audit.on_progress)(Progress::Found(
            bundles.planned.iter().map(|(.., places)| frames_len(places)).sum(),
        ));
        Ok(bundles)
    }

    pub(super) fn wanted_hashes(&self) -> Known {
        Known { wants_blocks: self.has_files, ..Known::default() }
    }

    pub(super) async fn check(&self, audit: &Audit<'_>, known: &Known) -> Result<(), AuditError> {
        let checks = self.planned.iter().map(async |(mirror, path, places)| {
            audit.findings.lock().bundles += 1;
            let check = |bytes: Bytes| check_bundle(&bytes, places, known);
            if audit.index_file(mirror, path, MAX_STORED_LEN, check).await?.is_some() {
                audit.count(frames_len(places));
            }
            Ok::<(), AuditError>(())
        });
        let mut checks = stream::iter(checks).buffer_unordered(PARALLEL_BUNDLES);
        while checks.next().await.transpose()?.is_some() {}
        Ok(())
    }
}

/// Nothing under the root says that there is a map, so a server may have none.
async fn load_map(
    audit: &Audit<'_>,
    mirror: &Origin,
    root: &Digest,
) -> Result<Option<Map>, AuditError> {
    let path = bundle::map_path(root);
    let mut download = mirror.download(path.clone(), Checked::ByCaller, audit.fetcher.timeout());
    match download.next().await {
        // Some hosts answer any unknown path with a page.
        Ok(Some(start))
            if start.trim_ascii_start().starts_with(b"<") && download.likely_cause().is_some() =>
        {
            return Ok(None);
        }
        Err(SourceError::NotFound) => return Ok(None),
        Err(SourceError::Status { status, .. }) if status.as_u16() == 403 => return Ok(None),
        _ => {}
    }
    drop(download);
    let parse = |bytes: Bytes| Map::parse(&bytes).map_err(|error| format!("it {error}"));
    audit.index_file(mirror, &path, bundle::MAX_PAGE_LEN, parse).await
}

async fn places_below(
    audit: &Audit<'_>,
    mirror: &Origin,
    top: MapPage,
) -> Result<Vec<Place>, AuditError> {
    let mut places = Vec::new();
    let mut pages = vec![top];
    let mut seen = HashSet::new();
    while let Some(page) = pages.pop() {
        let children = match page {
            MapPage::Branch(children) => children,
            MapPage::Leaf(items) => {
                places.extend(items.into_iter().filter_map(|item| item.place));
                continue;
            }
        };
        for name in children.iter().map(|child| child.page).filter(|name| seen.insert(*name)) {
            let parse = |bytes: Bytes| match MapPage::parse(&bytes) {
                Ok(page) if Algorithm::Sha256.hash(&bytes) == name => Ok(page),
                _ => Err("it has the wrong hash".to_owned()),
            };
            pages.extend(
                audit
                    .index_file(mirror, &bundle::map_path(&name), bundle::MAX_PAGE_LEN, parse)
                    .await?,
            );
        }
    }
    Ok(places)
}

fn frames_len(places: &[Place]) -> u64 {
    places.iter().map(|place| place.range.end - place.range.start).sum()
}

fn check_bundle(bytes: &[u8], places: &[Place], known: &Known) -> Result<(), String> {
    for Place { range, tags, .. } in places {
        let frame = bytes.get(range.start as usize..range.end as usize).ok_or("it is too short")?;
        let frame = Unpacked::parse(frame).map_err(|error| format!("it {error}"))?;
        if !tags.iter().zip(frame.tags()).all(|(planned, found)| planned == found) {
            return Err("a frame is not where the map says".into());
        }
        known.check(&frame)?;
    }
    if has_sound_table(bytes) == Some(true) { Ok(()) } else { Err("its table is damaged".into()) }
}

fn has_sound_table(bundle: &[u8]) -> Option<bool> {
    let table_len = Table::len_from(*bundle.last_chunk()?);
    let (frames, table) = bundle.split_at_checked(bundle.len().checked_sub(table_len as usize)?)?;
    Some(Table::parse(table).ok()?.checksum == crc32fast::hash(frames))
}
