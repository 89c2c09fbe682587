//! Reads a static file by pieces: from memory, the cache, the swarm or an origin, one flight each.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::link::{Contacts, Link};
use super::store::Store;
use super::{TreeOrigin, overlap};
use crate::cache::NoteKey;
use crate::fetch::answer::{self, Answer};
use crate::fetch::{FetchError, Fetcher};
use crate::format::RangeSet;
use crate::source::SourceError;
use crate::verify::merkle::{Hash, Piece, Shape, Tree};
use crate::wire::ppspp::{Addressing, Content, File, SizeProbe};

/// The most pieces that one flight brings.
const MAX_RUN: u64 = 16;
/// No readahead starts with more pieces than this on their way.
const MAX_IN_FLIGHT: usize = 512;
/// With an origin to turn to: how long a first handshake may take, and a peer that has a piece.
const HANDSHAKE_WAIT: Duration = Duration::from_millis(200);
const PEER_WAIT: Duration = Duration::from_secs(1);
/// A seeding mount looks for this many pieces in its cache.
const MAX_SEARCHED: u64 = 1 << 22;

/// `None` for a piece that readahead has passed over, since it came and went before.
type Found = BTreeMap<u64, Option<Arc<Piece>>>;
type Flight = Shared<BoxFuture<'static, Arc<(Found, Option<FetchError>)>>>;

pub(crate) struct SwarmFile {
    pub(super) link: Arc<Link<File<Store>>>,
    store: Store,
    origins: Vec<TreeOrigin>,
    flights: Mutex<HashMap<u64, Flight>>,
    /// Until then, a peer that has not answered yet may be about to.
    handshakes_until: Instant,
    has_peers: bool,
}

/// The shape of a bare root. The one from last time counts if the cache can still prove it.
pub(crate) async fn learn_shape(
    fetcher: &Arc<Fetcher>,
    label: &str,
    (root, chunk_len, addressing): (Hash, u32, Addressing),
    contacts: &Contacts,
) -> Result<Shape, FetchError> {
    let key = NoteKey::new("ppspp size", &[root.as_bytes(), &chunk_len.to_le_bytes()].concat());
    let noted = fetcher
        .note(key, 8)
        .await
        .and_then(|len| Some(u64::from_le_bytes(len[..].try_into().ok()?)));
    let is_proved = move |fetcher: &Arc<Fetcher>, shape: Shape| {
        let store = Store::new(Tree { root, shape }, fetcher.clone());
        let ends = [0, shape.pieces(0..shape.len).end - 1];
        shape.len != 2 * root.as_bytes().len() as u64
            && ends.iter().all(|end| store.in_cache(*end).is_some())
    };
    if let Some(shape) =
        noted.and_then(|len| crate::format::swarm::check_shape(len, chunk_len.into()).ok())
    {
        let own = fetcher.clone();
        if fetcher.on_disk(move |_| is_proved(&own, shape)).await == Some(true) {
            return Ok(shape);
        }
    }
    let contacts = Contacts { listen: None, ..contacts.clone() };
    let link =
        Link::join(fetcher, label.into(), SizeProbe::new(root, chunk_len, addressing), &contacts)?;
    let began = Instant::now();
    let learned = link.until(|| {
        let len = link.member.look().content.size();
        (len.is_some() || began.elapsed() >= fetcher.timeout).then_some(len)
    });
    let Some(len) = learned.await else {
        let why = "offers one chunk as long as two hashes, which any root can pass for; give the root with its size";
        let is_ambiguous = link.member.look().content.is_ambiguous();
        return Err(match is_ambiguous {
            true => {
                FetchError::new(label, vec![("a peer".into(), SourceError::Protocol(why).into())])
            }
            false => link.failure(fetcher.timeout),
        });
    };
    fetcher.put_note(key, len.to_le_bytes().into());
    Ok(Shape { len, chunk_len })
}

impl SwarmFile {
    pub(crate) fn open(
        fetcher: &Arc<Fetcher>,
        label: String,
        (tree, addressing): (Tree, Addressing),
        contacts: &Contacts,
        origins: Vec<TreeOrigin>,
    ) -> Result<Arc<Self>, FetchError> {
        let store = Store::new(tree, fetcher.clone());
        let link =
            Link::join(fetcher, label, File::new(tree, addressing, store.clone()), contacts)?;
        let has_peers = !contacts.peers.is_empty();
        let handshakes_until = Instant::now() + HANDSHAKE_WAIT * u32::from(has_peers);
        let file = Arc::new(Self {
            link,
            store,
            origins,
            flights: Mutex::default(),
            handshakes_until,
            has_peers,
        });
        if contacts.listen.is_some() && fetcher.cache.quota() > 0 {
            let (file, pieces) = (Arc::downgrade(&file), tree.shape.pieces(0..tree.shape.len));
            let adopt = move |index| {
                let file = file.upgrade()?;
                Some(file.store.in_cache(index).inspect(|piece| file.adopt(piece)).is_some())
            };
            std::thread::spawn(move || pieces.take(MAX_SEARCHED as usize).map_while(adopt).count());
        }
        Ok(file)
    }

    pub(crate) fn tree(&self) -> Tree {
        self.store.tree
    }

    pub(crate) async fn read(
        self: &Arc<Self>,
        range: Range<u64>,
    ) -> Result<Vec<Bytes>, FetchError> {
        let shape = self.tree().shape;
        let (pieces, mut parts) = (shape.pieces(range.clone()), Vec::new());
        for (index, ticket) in pieces.clone().zip(self.request(pieces, false)) {
            let piece = self.redeem(index, ticket).await?;
            let place = shape.bytes(shape.piece(index).chunks());
            if range.end >= place.end {
                self.store.release(index);
            }
            parts.push(overlap(piece.bytes(), place.start, &range));
        }
        Ok(parts)
    }

    async fn redeem(
        self: &Arc<Self>,
        index: u64,
        mut ticket: Result<Arc<Piece>, Flight>,
    ) -> Result<Arc<Piece>, FetchError> {
        loop {
            let (found, error) = &*match ticket {
                Ok(piece) => return Ok(piece),
                Err(flight) => flight.await,
            };
            ticket = match found.get(&index) {
                Some(Some(piece)) => Ok(piece.clone()),
                Some(None) => self.request(index..index + 1, false).swap_remove(0),
                None => {
                    return Err(error
                        .clone()
                        .unwrap_or_else(|| FetchError::new(&self.link.label, Vec::new())));
                }
            };
        }
    }

    pub(super) fn prefetch(self: &Arc<Self>, range: Range<u64>) {
        if self.flights.lock().len() < MAX_IN_FLIGHT {
            self.request(self.tree().shape.pieces(range), true);
        }
    }

    /// Gives each piece, or the flight that is bringing it.
    fn request(
        self: &Arc<Self>,
        pieces: Range<u64>,
        is_ahead: bool,
    ) -> Vec<Result<Arc<Piece>, Flight>> {
        let (mut flights, mut tickets) = (self.flights.lock(), Vec::new());
        for index in pieces.clone() {
            let known = |index| {
                self.store
                    .in_memory(index)
                    .map(Ok)
                    .or_else(|| flights.get(&index).cloned().map(Err))
            };
            if let Some(ticket) = known(index) {
                tickets.push(ticket);
                continue;
            }
            let limit = pieces.end.min(index + MAX_RUN);
            let run =
                index..(index + 1..limit).find(|next| known(*next).is_some()).unwrap_or(limit);
            let task = tokio::spawn(self.clone().fly(run.clone(), is_ahead));
            let flight = task.map(Result::unwrap_or_default).boxed().shared();
            flights.extend(run.map(|index| (index, flight.clone())));
            tickets.push(Err(flight));
        }
        tickets
    }

    async fn fly(
        self: Arc<Self>,
        run: Range<u64>,
        is_ahead: bool,
    ) -> Arc<(Found, Option<FetchError>)> {
        let began = Instant::now();
        let (file, pieces) = (self.clone(), run.clone());
        let load = move |fetcher: &Fetcher| {
            let found = pieces.filter_map(|index| file.store.in_cache(index)).map(|piece| {
                fetcher.stats.count_cached(piece.bytes().len() as u64);
                let piece = file.store.remember(piece);
                file.adopt(&piece);
                (piece.index(), Some(piece))
            });
            found.collect()
        };
        let mut found: Found = self.link.fetcher.on_disk(load).await.unwrap_or_default();
        let outcome = self.ask_network(run.clone(), is_ahead, began, &mut found).await;
        self.flights.lock().retain(|index, _| !run.contains(index));
        Arc::new((found, outcome.err()))
    }

    fn adopt(&self, piece: &Piece) {
        self.link.member.change(|swarm| swarm.content.adopt(piece));
    }

    async fn ask_network(
        &self,
        run: Range<u64>,
        is_ahead: bool,
        began: Instant,
        found: &mut Found,
    ) -> Result<(), FetchError> {
        let (timeout, shape) = (self.link.fetcher.timeout, self.tree().shape);
        let mut answers = vec![(String::new(), Answer::default()); self.origins.len()];
        let (mut next_round, mut setbacks) = (began, 0);
        let (mut began, mut waited) = (began, Duration::ZERO);
        while let Some(lacking) = lacking(&run, found).ranges().first().cloned() {
            let is_hopeless =
                answers.iter().all(|(_, answer)| answer.is_final) || next_round >= began + timeout;
            if waited >= timeout || (is_hopeless && !self.has_peers && !answers.is_empty()) {
                let mut causes = Vec::from_iter(
                    answers.into_iter().filter_map(|(at, answer)| Some((at, answer.cause?))),
                );
                causes.extend(self.link.causes(waited));
                let offset = shape.bytes(shape.piece(lacking.start).chunks()).start;
                return Err(FetchError::unanswered(
                    format!("{}: the piece at byte {offset}", self.link.label),
                    causes,
                    waited,
                ));
            }
            let origin_from = (!is_hopeless).then_some(next_round);
            waited = self.ask_swarm(&run, is_ahead, began, origin_from, found).await;
            if waited < timeout && origin_from.is_some() {
                let (before, patience) =
                    (found.len(), answer::patience(timeout, answers.len(), setbacks));
                let time_left = timeout.saturating_sub(began.elapsed()).max(timeout / 4);
                self.ask_origins(&run, patience.min(time_left), &mut answers, found).await;
                (began, setbacks) =
                    if found.len() > before { (Instant::now(), 0) } else { (began, setbacks + 1) };
                let origins = answers
                    .iter()
                    .zip(&self.origins)
                    .map(|((_, answer), origin)| (answer, &*origin.bytes));
                let pause = Instant::now() + answer::backoff(setbacks);
                next_round = answer::next_turn(origins).unwrap_or(pause).max(pause);
                waited = began.elapsed();
            }
        }
        Ok(())
    }

    /// Waits until all is found, the deadline has passed, or it is an origin's turn, from `origin_from`
    /// on. Returns how long there has been no progress.
    async fn ask_swarm(
        &self,
        run: &Range<u64>,
        is_ahead: bool,
        began: Instant,
        origin_from: Option<Instant>,
        found: &mut Found,
    ) -> Duration {
        let chunks = self.tree().shape.piece_chunks(run.clone());
        let _want = self.link.want(chunks.clone(), is_ahead);
        let mut progress = began;
        let check = || {
            let mut swarm = self.link.member.look();
            for index in run.clone().filter(|index| !found.contains_key(index)).collect::<Vec<_>>()
            {
                match self.store.in_memory(index) {
                    Some(piece) => drop(found.insert(index, Some(piece))),
                    None if is_ahead && swarm.content.has_piece(index) => {
                        drop(found.insert(index, None))
                    }
                    None if swarm.content.has_piece(index) => swarm.content.forget(),
                    None => {}
                }
            }
            let mut gaps = swarm.content.held().gaps(chunks.clone());
            let is_offered =
                gaps.any(|gap| swarm.peers().any(|(_, has, _)| has.overlaps(gap.clone())));
            // While others' chunks arrive, ours are in the queue behind them, though not for ever.
            if is_offered {
                progress = self.link.last_arrival(progress).min(began + self.link.fetcher.timeout);
            }
            let (now, is_done) = (Instant::now(), found.len() as u64 == run.end - run.start);
            let is_origins_turn = origin_from.is_some_and(|from| {
                now >= from.max(if is_offered {
                    progress + PEER_WAIT
                } else {
                    self.handshakes_until
                })
            });
            (is_done || is_origins_turn || now >= progress + self.link.fetcher.timeout)
                .then(|| now - progress)
        };
        self.link.until(check).await
    }

    /// `answers` holds each origin's last failure, with the address at fault.
    async fn ask_origins(
        &self,
        run: &Range<u64>,
        patience: Duration,
        answers: &mut [(String, Answer)],
        found: &mut Found,
    ) {
        let mut order = Vec::from_iter(self.origins.iter().zip(answers));
        order.retain(|(_, (_, answer))| !answer.is_final);
        order.sort_by_cached_key(|(origin, _)| origin.bytes.health().is_suspect(Instant::now()));
        for (origin, (culprit, answer)) in order {
            let (freshness, mut last_failure) = (answer.freshness(), None);
            for pieces in lacking(run, found).ranges() {
                let (right, failure) = origin
                    .fetch(&self.link.fetcher, self.tree(), pieces.clone(), freshness, patience)
                    .await;
                for piece in right.into_iter().map(|piece| self.store.keep(piece)) {
                    self.adopt(&piece);
                    found.insert(piece.index(), Some(piece));
                }
                last_failure = failure.or(last_failure);
                if last_failure.as_ref().is_some_and(|(_, cause)| cause.is_transient()) {
                    break;
                }
            }
            if let Some((at, cause)) = last_failure {
                *culprit = at;
                answer.note(&origin.bytes, cause);
            }
        }
    }
}

fn lacking(run: &Range<u64>, found: &Found) -> RangeSet {
    run.clone().filter(|index| !found.contains_key(index)).map(|index| index..index + 1).collect()
}
