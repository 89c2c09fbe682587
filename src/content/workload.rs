//! Records what programs read, and fetches ahead what a record says that they will.

use std::collections::HashMap;
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tracing::debug_span;

use super::walk::Blocks;
use super::{ContentError, Entry};
use crate::fetch::{Fetcher, Persistence};
use crate::format::record::{self, MAX_RANGES, MAX_USES, Use};
use crate::format::{MIB, RangeSet, TreePath};
use crate::request_log::logged;

/// Beyond this much of one file, readahead does as well.
const MAX_RECORDED_LEN: u64 = 32 * MIB;
/// How far past the file that a program has reached its record is fetched, in bytes and in paths.
const WINDOW: (u64, usize) = (32 * MIB, 2048);
const PARALLEL_USES: usize = 64;
const PARALLEL_RANGES: usize = 8;

/// Uses in their order, which can also be found by path.
#[derive(Default)]
struct Uses {
    list: Vec<Use>,
    places: HashMap<TreePath, usize>,
}

struct Forecast {
    uses: Uses,
    is_begun: Vec<bool>,
    /// How many more of its files have to be read before it is believed.
    doubt: u32,
}

pub(crate) struct Workload {
    fetcher: Arc<Fetcher>,
    top: Mutex<Entry>,
    recorded: Mutex<Uses>,
    forecasts: Mutex<Vec<Forecast>>,
    /// One stretch is fetched at a time, so that the order holds.
    turn: tokio::sync::Mutex<()>,
}

impl Workload {
    pub(crate) fn new(fetcher: Arc<Fetcher>, top: Entry) -> Arc<Self> {
        let (recorded, forecasts, turn) = Default::default();
        Arc::new(Self { fetcher, top: top.into(), recorded, forecasts, turn })
    }

    pub(crate) fn set_top(&self, top: Entry) {
        *self.top.lock() = top;
    }

    /// Follows `list` once programs have read `doubt` of its files. With 0, all of it is fetched now.
    pub(crate) fn expect(self: &Arc<Self>, list: Vec<Use>, doubt: u32) {
        if doubt == 0 {
            return self.fetch(list);
        }
        let places =
            list.iter().enumerate().map(|(place, one)| (one.path.clone(), place)).collect();
        let forecast =
            Forecast { is_begun: vec![false; list.len()], uses: Uses { list, places }, doubt };
        self.forecasts.lock().push(forecast);
    }

    /// Notes a read, or with no bytes a look into a directory.
    pub(crate) fn note(self: &Arc<Self>, path: &TreePath, bytes: Range<u64>) {
        let mut recorded = self.recorded.lock();
        if let Some(&place) = recorded.places.get(path) {
            let known = &mut recorded.list[place].bytes;
            if known.ranges().len() < MAX_RANGES && known.count() < MAX_RECORDED_LEN {
                known.insert(bytes);
            }
            return;
        }
        let place = recorded.list.len();
        if place < MAX_USES {
            recorded.places.insert(path.clone(), place);
            recorded
                .list
                .push(Use { path: path.clone(), bytes: RangeSet::from_iter([bytes.clone()]) });
        }
        drop(recorded);
        if !bytes.is_empty() {
            self.forecasts.lock().iter_mut().for_each(|forecast| self.fetch(forecast.reach(path)));
        }
    }

    /// The record of this mount, followed by what only `earlier` has. `None` if nothing was used.
    pub(crate) fn record(&self, earlier: &[Use]) -> Option<Vec<u8>> {
        let Uses { list, places } = &*self.recorded.lock();
        let unused = earlier.iter().filter(|one| !places.contains_key(&one.path));
        (!list.is_empty()).then(|| record::encode(list.iter().chain(unused)))
    }

    fn fetch(self: &Arc<Self>, uses: Vec<Use>) {
        // More would evict what was fetched first.
        let (mut room, workload) = (self.fetcher.cache().quota() / 2, self.clone());
        let fits =
            |one: &Use| room.checked_sub(one.bytes.count()).inspect(|left| room = *left).is_some();
        let uses = Vec::from_iter(uses.into_iter().take_while(fits));
        if !uses.is_empty() {
            tokio::spawn(async move {
                let _turn = workload.turn.lock().await;
                let fetches = stream::iter(uses).map(|one| workload.fetch_in_span(one));
                // Any failure is met again, and reported, by the program that reads there.
                let goes_on = |outcome: &Result<(), ContentError>| {
                    std::future::ready(!outcome.as_ref().is_err_and(ContentError::is_outage))
                };
                fetches.buffer_unordered(PARALLEL_USES).take_while(goes_on).count().await
            });
        }
    }

    async fn fetch_in_span(&self, one: Use) -> Result<(), ContentError> {
        let span = debug_span!(parent: None, "prefetch", path = %one.path);
        logged(&span, pin!(self.fetch_one(one))).await
    }

    async fn fetch_one(&self, one: Use) -> Result<(), ContentError> {
        let top = self.top.lock().clone();
        let entry = top.resolve(&one.path).await?;
        if let Some(directory) = entry.directory() {
            return directory.prefetch().await;
        }
        let fetches = stream::iter(one.bytes.ranges().to_vec())
            .map(|range| self.fetch_blocks(Blocks::of(&entry, range)));
        fetches.buffer_unordered(PARALLEL_RANGES).collect::<Vec<_>>().await.into_iter().collect()
    }

    async fn fetch_blocks(&self, mut blocks: Blocks) -> Result<(), ContentError> {
        while let Some(batch) = blocks.next().await? {
            let is_local =
                self.fetcher.has(batch.iter().map(|(block, _)| block.digest).collect()).await;
            let lacking = batch
                .into_iter()
                .zip(is_local)
                .filter_map(|((block, _), is_local)| (!is_local).then_some(block));
            for blocks in Vec::from_iter(lacking).chunks(16) {
                self.fetcher.get(blocks, Persistence::Brief).await?;
            }
        }
        Ok(())
    }
}

impl Forecast {
    /// What to fetch now that a program has come to `path`.
    fn reach(&mut self, path: &TreePath) -> Vec<Use> {
        let Some(&first) = self.uses.places.get(path) else { return Vec::new() };
        self.doubt = self.doubt.saturating_sub(1);
        let (mut due, mut len) = (Vec::new(), 0);
        for (one, is_begun) in
            self.uses.list.iter().zip(&mut self.is_begun).skip(first).take(WINDOW.1)
        {
            if self.doubt > 0 || len > WINDOW.0 {
                break;
            }
            len += one.bytes.count();
            due.extend((!std::mem::replace(is_begun, true)).then(|| one.clone()));
        }
        due
    }
}
