//! A live stream (RFC 7574 section 6): its newest chunks, and the signatures that prove them.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;

use super::offsets::Offsets;
use super::{
    Addressing, Codec, Content, Emit, Evidence, Knows, Message, Method, PendingSignature, RangeSet,
    Refusal, Terms,
};
use crate::format::swarm::nominal_chunk_len;
use crate::verify::live::{LiveKey, LiveSigner};
use crate::verify::merkle::{Hash, Node, Proven, Subtree, TreeHash};

/// The seconds from 1900 to 1970.
const NTP_TO_UNIX: u64 = 2_208_988_800;
/// The source signs again what it is asked for, so that an old chunk never looks like a replay.
const RESIGN_AFTER: Duration = Duration::from_secs(5);
/// With Sign All: how many signatures one peer may send ahead of their chunks.
const MAX_PENDING_SIGNATURES: usize = 64;
/// A munro has at most 65,536 chunks.
const MAX_MUNRO_LEVEL: u32 = 16;
/// How far behind a peer's newest chunk we fetch unasked.
const FOLLOWED_CHUNKS: u64 = 256;

/// What is known of a live stream from a trusted place.
#[derive(Clone)]
pub(crate) struct LiveTerms {
    pub(crate) key: LiveKey,
    pub(crate) method: Method,
    pub(crate) addressing: Addressing,
    pub(crate) chunk_len: u32,
    /// How many chunks to keep.
    pub(crate) window: u64,
    /// The oldest signature that is accepted.
    pub(crate) max_age: Duration,
    /// libswift builds SHA-1 trees, and signs a munro's hash without its position or time.
    pub(crate) is_libswift: bool,
}

/// A signed subtree; with Sign All, one chunk.
struct Munro {
    node: Node,
    /// When it was signed, as on the wire.
    time: u64,
    /// At the source, it is empty until the munro is first sent.
    signature: Vec<u8>,
    /// Unused with Sign All.
    proven: Proven,
}

/// How far a stream has come.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Extent {
    pub(crate) len: u64,
    pub(crate) has_ended: bool,
}

/// How many chunks one signature covers, as the level of a munro.
#[derive(Clone, Copy)]
pub(crate) enum MunroWidth {
    /// Chunks that cannot wait for the rest go into smaller munros.
    UpTo(u32),
    /// As section 6.1.2.1 demands. The last munro may have empty leaves.
    Fixed(u32),
}

/// A stream has more chunks than its addressing can name.
#[derive(Debug)]
pub(crate) struct OutOfAddresses;

/// The window of a live stream, at its source or at a viewer.
pub(crate) struct Live {
    terms: LiveTerms,
    codec: Codec,
    /// Only the source has one.
    signer: Option<LiveSigner>,
    /// Gives the time since 1970.
    clock: Box<dyn Fn() -> Duration + Send>,
    /// By their first chunk.
    munros: BTreeMap<u64, Munro>,
    chunks: BTreeMap<u64, Bytes>,
    held: RangeSet,
    /// The bytes in `chunks`.
    kept_len: u64,
    largest_chunk_len: u64,
    /// The chunks below this are discarded, even if the window has room for their number.
    floor_by_len: u64,
    /// Only for a viewer of chunks that vary in size.
    offsets: Option<Offsets>,
}

impl Live {
    pub(crate) fn new(
        terms: LiveTerms,
        signer: Option<LiveSigner>,
        clock: impl Fn() -> Duration + Send + 'static,
    ) -> Self {
        let codec = Codec {
            addressing: terms.addressing,
            function: if terms.is_libswift { TreeHash::Sha1 } else { TreeHash::Sha256 },
            chunk_len: terms.chunk_len,
            signature_len: terms.key.signature_len(),
        };
        Self {
            terms,
            codec,
            signer,
            clock: Box::new(clock),
            munros: BTreeMap::new(),
            chunks: BTreeMap::new(),
            held: RangeSet::default(),
            kept_len: 0,
            largest_chunk_len: 1,
            floor_by_len: 0,
            offsets: None,
        }
    }

    pub(crate) fn extent(&self) -> Extent {
        if self.codec.has_variable_chunks() {
            return self.offsets.as_ref().map(|offsets| offsets.extent).unwrap_or_default();
        }
        let Some((last, bytes)) = self.chunks.last_key_value() else { return Extent::default() };
        Extent {
            len: last * u64::from(self.terms.chunk_len) + bytes.len() as u64,
            has_ended: self.is_last(bytes),
        }
    }

    /// A short chunk, even an empty one, ends the stream. If chunks vary in size, only an empty one does.
    fn is_last(&self, chunk: &[u8]) -> bool {
        if self.codec.has_variable_chunks() {
            chunk.is_empty()
        } else {
            chunk.len() < self.terms.chunk_len as usize
        }
    }

    pub(crate) fn has_last_chunk(&self) -> bool {
        self.chunks.last_key_value().is_some_and(|(_, bytes)| self.is_last(bytes))
    }

    /// Whether the last chunk under the newest signature is here.
    pub(crate) fn has_caught_up(&self) -> bool {
        self.signed_end() == Some(self.held.end())
    }

    /// The chunks below this are discarded.
    pub(crate) fn floor(&self) -> u64 {
        self.held.end().saturating_sub(self.terms.window).max(self.floor_by_len)
    }

    /// A viewer cannot know how large variable chunks are, so its window is also one of bytes.
    fn max_kept_len(&self) -> u64 {
        self.terms.window * nominal_chunk_len(self.terms.chunk_len)
    }

    /// How many chunks a viewer keeps, if none is larger than those so far.
    pub(crate) fn window(&self) -> u64 {
        self.terms.window.min(self.max_kept_len() / self.largest_chunk_len)
    }

    /// For chunks that vary in size: makes this one the start of the stream, and fetches all after it.
    pub(crate) fn count_from(&mut self, chunk: u64) {
        self.offsets = Some(Offsets::from_chunk(chunk));
        self.hold(chunk..chunk);
    }

    /// For chunks that vary in size: the one that has to come before the stream can grow.
    pub(crate) fn awaited(&self) -> Option<u64> {
        self.offsets.as_ref().map(Offsets::next)
    }

    /// `None` if it is no longer known where those bytes are.
    pub(crate) fn chunks_in(&self, bytes: &Range<u64>) -> Option<Range<u64>> {
        let chunk_len = u64::from(self.terms.chunk_len);
        match &self.offsets {
            Some(offsets) => offsets.chunks_in(bytes),
            None => Some(bytes.start / chunk_len..bytes.end.div_ceil(chunk_len)),
        }
    }

    pub(crate) fn start_of(&self, chunk: u64) -> Option<u64> {
        match &self.offsets {
            Some(offsets) => offsets.start_of(chunk),
            None => Some(chunk * u64::from(self.terms.chunk_len)),
        }
    }

    pub(crate) fn chunk(&self, chunk: u64) -> Option<&Bytes> {
        self.chunks.get(&chunk)
    }

    /// At the source: adds the next chunks. For a fixed width they are whole munros, but for the last.
    pub(crate) fn append(
        &mut self,
        chunks: &[Bytes],
        width: MunroWidth,
    ) -> Result<(), OutOfAddresses> {
        let start = self.held.end();
        let end = start + chunks.len() as u64;
        if end > self.terms.addressing.max_chunks() {
            return Err(OutOfAddresses);
        }
        for (chunk, bytes) in (start..).zip(chunks) {
            self.keep(chunk, bytes.clone());
        }
        let mut next = start;
        while next < end {
            let node = match width {
                _ if self.terms.method == Method::SignAll => Node::leaf(next),
                MunroWidth::Fixed(level) => Node::above(next, level),
                MunroWidth::UpTo(level) => {
                    Node::above(next, level.min(next.trailing_zeros()).min((end - next).ilog2()))
                }
            };
            let present = next..end.min(node.chunks().end);
            let leaves = present.map(|chunk| self.codec.function.hash(&self.chunks[&chunk]));
            let subtree = Subtree::build(node, 0, leaves.collect());
            let proven = Proven::of_subtree(&subtree);
            self.munros.insert(next, Munro { node, time: 0, signature: Vec::new(), proven });
            next = node.chunks().end;
        }
        self.hold(start..end);
        Ok(())
    }

    fn keep(&mut self, chunk: u64, bytes: Bytes) {
        self.kept_len += bytes.len() as u64;
        self.largest_chunk_len = self.largest_chunk_len.max(bytes.len() as u64);
        if let Some(replaced) = self.chunks.insert(chunk, bytes) {
            self.kept_len -= replaced.len() as u64;
        }
    }

    /// Marks chunks as held, and discards what that pushes out of the window.
    fn hold(&mut self, chunks: Range<u64>) {
        if !chunks.is_empty() {
            self.held.insert(chunks);
        }
        while let Some(offsets) = &mut self.offsets
            && let Some(bytes) = self.chunks.get(&offsets.next())
        {
            offsets.push(bytes.len() as u64);
        }
        let max_len = self.max_kept_len();
        while let Some(&oldest) = self.chunks.keys().next()
            && (oldest < self.floor() || (self.signer.is_none() && self.kept_len > max_len))
        {
            self.kept_len -= self.chunks.remove(&oldest).map_or(0, |bytes| bytes.len() as u64);
            self.floor_by_len = self.floor_by_len.max(oldest + 1);
        }
        let floor = self.floor();
        self.held.remove(0..floor);
        if let Some(offsets) = &mut self.offsets {
            offsets.discard_below(floor);
        }
        while self
            .munros
            .first_key_value()
            .is_some_and(|(_, munro)| munro.node.chunks().end <= floor)
        {
            self.munros.pop_first();
        }
    }

    /// The end of the chunks in the newest munro.
    fn signed_end(&self) -> Option<u64> {
        if self.has_last_chunk() {
            return Some(self.held.end());
        }
        self.munros.values().next_back().map(|munro| munro.node.chunks().end)
    }

    /// The first chunk of the munro that has `chunk` in it.
    fn munro_at(&self, chunk: u64) -> Option<u64> {
        let (first, munro) = self.munros.range(..=chunk).next_back()?;
        munro.node.chunks().contains(&chunk).then_some(*first)
    }

    /// The time in NTP's format: 32 bits of seconds and 32 of fraction.
    ///
    /// It wraps in 2036, so only differences count.
    fn ntp_now(&self) -> u64 {
        let now = (self.clock)();
        let seconds = now.as_secs() + NTP_TO_UNIX;
        let fraction = (u64::from(now.subsec_nanos()) << 32) / 1_000_000_000;
        (seconds << 32) + fraction
    }

    /// How far a signature's time is from now, in either direction.
    fn age(&self, time: u64) -> Duration {
        if self.terms.is_libswift {
            // libswift counts microseconds since 1970.
            return (self.clock)().abs_diff(Duration::from_micros(time));
        }
        let ticks = (self.ntp_now().wrapping_sub(time) as i64).unsigned_abs();
        Duration::from_secs_f64(ticks as f64 / 2f64.powi(32))
    }

    /// What a signature covers. `subject` is a munro's hash, or with Sign All the chunk.
    fn signed_bytes(&self, node: Node, time: u64, subject: &[u8]) -> Vec<u8> {
        let mut bytes = Vec::new();
        if !self.terms.is_libswift {
            self.codec.write_chunks(node.chunks(), &mut bytes);
            bytes.extend(time.to_be_bytes());
        }
        [&bytes, subject].concat()
    }

    /// Keeps a munro from a peer, if it is new and its signature is recent and right.
    fn admit(
        &mut self,
        node: Node,
        hash: Hash,
        time: u64,
        signature: &[u8],
        subject: &[u8],
    ) -> Result<(), Refusal> {
        if self.age(time) > self.terms.max_age {
            return Err(Refusal::Stale);
        }
        let Range { start, end } = node.chunks();
        let before = self.munros.range(..end).next_back();
        let overlaps = before.is_some_and(|(_, other)| other.node.chunks().end > start);
        let is_full = self.munros.len() as u64 > 2 * self.terms.window;
        let is_newest = self.munros.range(start..).next().is_none();
        if overlaps
            || (is_full && !is_newest)
            || end <= self.floor()
            || node.level() > MAX_MUNRO_LEVEL
        {
            return Err(Refusal::Ignored);
        }
        // This is the costly check, so it comes last: it either fails once or gains a munro.
        if !self.terms.key.has_signed(&self.signed_bytes(node, time, subject), signature) {
            return Err(Refusal::Forged);
        }
        if is_full {
            self.drop_unused_munro();
        }
        let proven = Proven::new(node, hash, end);
        self.munros.insert(start, Munro { node, time, signature: signature.to_vec(), proven });
        Ok(())
    }

    /// Drops the oldest of which no chunk is here. A full table has one, being twice the window.
    fn drop_unused_munro(&mut self) {
        let is_unused = |munro: &&Munro| self.chunks.range(munro.node.chunks()).next().is_none();
        if let Some(unused) = self.munros.values().find(is_unused).map(|munro| munro.node) {
            self.munros.remove(&unused.chunks().start);
        }
    }

    /// Emits the hash and the signature of the munro that starts at chunk `first`.
    fn emit_munro(&mut self, first: u64, emit: Emit) -> Option<()> {
        let munro = self.munros.get(&first)?;
        let node = munro.node;
        let hash = munro.proven.get(node)?;
        let is_tree = self.terms.method == Method::UnifiedTree;
        if let Some(signer) = &self.signer
            && (munro.signature.is_empty() || self.age(munro.time) > RESIGN_AFTER)
        {
            let subject = if is_tree { hash.as_bytes() } else { self.chunks.get(&first)? };
            let time = self.ntp_now();
            let signature = signer.sign(&self.signed_bytes(node, time, subject));
            let munro = self.munros.get_mut(&first)?;
            munro.time = time;
            munro.signature = signature;
        }
        let munro = self.munros.get(&first)?;
        if is_tree {
            emit(&Message::Integrity(node, hash));
        }
        emit(&Message::Signed { node, time: munro.time, signature: &munro.signature });
        Some(())
    }
}

impl Content for Live {
    fn terms(&self) -> Terms {
        Terms {
            id: self.terms.key.id().to_vec(),
            method: self.terms.method,
            codec: self.codec,
            window: Some(self.terms.window),
        }
    }

    fn held(&self) -> &RangeSet {
        &self.held
    }

    fn hash(&self, node: Node) -> Option<Hash> {
        let first = self.munro_at(node.chunks().start)?;
        self.munros[&first].proven.get(node)
    }

    fn accept(&mut self, chunk: u64, bytes: &[u8], evidence: &mut Evidence) -> Result<(), Refusal> {
        let leaf = Node::leaf(chunk);
        let hash = self.codec.function.hash(bytes);
        // Where the signature does not cover a munro's height, its two children could pass for a chunk.
        if self.terms.is_libswift && bytes.len() == 2 * hash.as_bytes().len() {
            return Err(Refusal::Forged);
        }
        if self.terms.method == Method::SignAll {
            let pending = evidence.signatures.remove(&leaf).ok_or(Refusal::Ignored)?;
            self.admit(leaf, hash, pending.time, &pending.signature, bytes)?;
        }
        let is_last = self.is_last(bytes);
        // A stream has one end. Bytes after a short chunk would be read at the wrong offset.
        let is_beyond_end = self.has_last_chunk() && chunk >= self.held.end();
        if is_beyond_end || (is_last && chunk + 1 < self.held.end()) {
            return Err(Refusal::Ignored);
        }
        let munro = self.munro_at(chunk).and_then(|first| self.munros.get_mut(&first));
        let munro = munro.ok_or(Refusal::Ignored)?;
        // A sender need not say that what lies beyond the end is empty.
        if is_last {
            for uncle in
                leaf.all_uncles(munro.node).into_iter().filter(|uncle| uncle.chunks().start > chunk)
            {
                evidence.hashes.entry(uncle).or_insert(self.codec.function.zeros());
            }
        }
        munro.proven.prove(leaf, hash, &mut evidence.hashes)?;
        self.keep(chunk, Bytes::copy_from_slice(bytes));
        self.hold(chunk..chunk + 1);
        Ok(())
    }

    fn accept_signature(
        &mut self,
        node: Node,
        time: u64,
        signature: &[u8],
        evidence: &mut Evidence,
    ) -> Result<(), Refusal> {
        if self.signer.is_some() || self.munro_at(node.chunks().start).is_some() {
            return Ok(());
        }
        if self.terms.method == Method::SignAll {
            if evidence.signatures.len() >= MAX_PENDING_SIGNATURES {
                evidence.signatures.clear();
            }
            evidence
                .signatures
                .insert(node, PendingSignature { time, signature: signature.to_vec() });
            return Ok(());
        }
        let hash = evidence.hashes.remove(&node).ok_or(Refusal::Ignored)?;
        self.admit(node, hash, time, signature, hash.as_bytes())
    }

    fn offer(&mut self, chunk: u64, knows: Knows, emit: Emit) -> Option<Bytes> {
        let bytes = self.chunks.get(&chunk)?.clone();
        let first = self.munro_at(chunk)?;
        if !knows(self.munros[&first].node.chunks()) {
            self.emit_munro(first, emit)?;
        }
        let munro = &self.munros[&first];
        for uncle in Node::leaf(chunk).uncles(munro.node, knows) {
            emit(&Message::Integrity(uncle, munro.proven.get(uncle)?));
        }
        Some(bytes)
    }

    fn introduce(&mut self, knows: Knows, emit: Emit) {
        let Some(&newest) = self.munros.keys().next_back() else { return };
        if self.terms.method == Method::UnifiedTree && !knows(newest..u64::MAX) {
            self.emit_munro(newest, emit);
        }
    }

    /// A peer's word only decides what it is asked. The stream grows by verified chunks alone.
    fn own_wants(&self, peer_ends: &mut dyn Iterator<Item = u64>) -> Vec<Range<u64>> {
        if self.signer.is_some() {
            return Vec::new();
        }
        let followed = FOLLOWED_CHUNKS.min(self.terms.window);
        let ends = self.signed_end().into_iter().chain(peer_ends);
        let from = |end: u64| end.saturating_sub(followed).min(self.awaited().unwrap_or(end));
        ends.map(|end| from(end).max(self.floor()).min(end)..end).collect()
    }
}
