//! Cuts a row of blocks into frames and bundles, without looking at their bytes.
//!
//! A bundle ends where the hash of a block's path or content says so. A change to the tree then
//! leaves the bundles before and after it as they were.

use std::sync::Arc;

use crate::format::bundle::{self, Compressor, Key, MAX_MEMBERS, Stream};
use crate::format::{KIB, MIB, TreePath};
use crate::publish::access::Audience;
use crate::verify::{Algorithm, Digest, RunningHash};

/// A file up to this size is bundled even if it does not compress, since that saves a request.
pub(super) const SMALL_FILE_LEN: u64 = 256 * KIB;
/// What a block counts for besides its bytes and its path, which bounds the memory of a plan.
const MEMBER_OVERHEAD: u64 = 1024;
/// A shorter run of closed files stays in place. It would save little, and split the bundle around it.
const MIN_CLOSED_WEIGHT: u64 = 256 * KIB;

/// One block, index object or FLIC object.
pub(super) struct Member {
    pub(super) digest: Digest,
    pub(super) len: u64,
    pub(super) source: Source,
}

/// Where the bytes of a member are.
pub(super) enum Source {
    IndexObject,
    FlicObject,
    /// At this offset in a file of the tree.
    File(Arc<SourceFile>, u64),
}

/// A file of the tree.
pub(super) struct SourceFile {
    pub(super) path: TreePath,
    /// Its content id, which also names its copy in a snapshot.
    pub(super) content: Digest,
}

/// Members that have one key, and so must share a frame.
pub(super) struct Unit {
    pub(super) key: Key,
    pub(super) members: Vec<Member>,
    pub(super) audience: Audience,
    pub(super) keeping: Keeping,
    /// Decides whether a bundle ends after it.
    pub(super) identity: Digest,
}

/// Whether bytes go into the bundle whatever compression makes of them.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Keeping {
    Always,
    /// For the blocks of a large file, which is read as well in place.
    IfSmaller,
}

/// One frame. Without members, it marks the start of what is in no bundle.
pub(super) struct PlannedFrame {
    pub(super) first: Key,
    pub(super) members: Vec<Member>,
    pub(super) keeping: Keeping,
    pub(super) len: u64,
}

/// One bundle.
pub(super) struct Plan {
    pub(super) audience: Audience,
    pub(super) frames: Vec<PlannedFrame>,
    /// Its plain bytes, and an overhead for each member.
    weight: u64,
}

/// The sizes in one stream, in plain bytes.
#[derive(Clone, Copy)]
struct Shape {
    /// A frame is no longer, unless one unit is.
    frame_len: u64,
    /// A bundle has at least this weight, and about twice as much on average.
    min_weight: u64,
    max_weight: u64,
}

/// Takes the units of one stream in order.
pub(super) struct Planner {
    shape: Shape,
    open: Option<Plan>,
    /// Closed units of one audience that are too few, so far, for a bundle of their own.
    held: Vec<Unit>,
    held_weight: u64,
}

/// Whether compression saves enough, a tenth, to be worth a second copy.
pub(super) fn is_worth_keeping(packed_len: u64, plain_len: u64) -> bool {
    packed_len <= plain_len - plain_len / 10
}

impl Shape {
    fn of(stream: Stream) -> Self {
        match stream {
            // Listings are mostly hashes, so a longer frame would gain nothing. Each revision
            // rewrites the bundle that has the top one.
            Stream::Index => {
                Self { frame_len: 16 * KIB, min_weight: 512 * KIB, max_weight: 2 * MIB }
            }
            // Such a frame compresses as well as gzip does a whole archive, and travels in 2 ms.
            Stream::Files => Self { frame_len: 96 * KIB, min_weight: 2 * MIB, max_weight: 8 * MIB },
            // These are read whole, so the fewer the better.
            Stream::Recorded => {
                Self { frame_len: 96 * KIB, min_weight: 15 * MIB, max_weight: 15 * MIB }
            }
        }
    }
}

impl Planner {
    pub(super) fn new(stream: Stream) -> Self {
        Self { shape: Shape::of(stream), open: None, held: Vec::new(), held_weight: 0 }
    }

    /// Adds the bundles that are complete with this unit to `complete`.
    pub(super) fn push(&mut self, unit: Unit, complete: &mut Vec<Plan>) {
        if self.held.first().is_some_and(|first| first.audience != unit.audience) {
            self.leave_out_held();
        }
        let continues_plan = self.open.as_ref().is_some_and(|plan| plan.audience == unit.audience);
        if unit.audience == Audience::Everyone || continues_plan {
            return self.add(unit, complete);
        }
        self.held_weight += unit.weight();
        self.held.push(unit);
        if self.held_weight >= MIN_CLOSED_WEIGHT {
            self.held_weight = 0;
            for unit in std::mem::take(&mut self.held) {
                self.add(unit, complete);
            }
        }
    }

    fn add(&mut self, unit: Unit, complete: &mut Vec<Plan>) {
        complete.extend(self.open.take_if(|plan| plan.audience != unit.audience));
        let plan = self.open.get_or_insert_with(|| Plan::new(unit.audience));
        let len = unit.len();
        let weight = unit.weight();
        plan.weight += weight;

        // Each byte has one chance in `min_weight`, whatever the size of the units.
        let Shape { frame_len, min_weight, max_weight } = self.shape;
        let draw = u64::from_le_bytes(unit.identity.prefix()) % min_weight;
        let is_last = plan.weight >= max_weight || (plan.weight >= min_weight && draw < weight);

        match plan.frames.last_mut() {
            Some(frame) if frame.len + len <= frame_len && frame.can_take(&unit) => {
                frame.len += len;
                frame.members.extend(unit.members);
            }
            _ => {
                let Unit { key, members, keeping, .. } = unit;
                plan.frames.push(PlannedFrame { first: key, members, keeping, len });
            }
        }
        if is_last {
            complete.push(std::mem::replace(plan, Plan::new(plan.audience)));
        }
    }

    /// What follows from `first` on is in no bundle.
    pub(super) fn push_gap(&mut self, first: Key) {
        self.leave_out_held();
        self.add_gap(first);
    }

    fn leave_out_held(&mut self) {
        self.held_weight = 0;
        if let Some(first) = std::mem::take(&mut self.held).into_iter().next() {
            self.add_gap(first.key);
        }
    }

    fn add_gap(&mut self, first: Key) {
        let plan = self.open.get_or_insert_with(|| Plan::new(Audience::Everyone));
        if plan.frames.last().is_none_or(|last| !last.members.is_empty()) {
            let keeping = Keeping::Always;
            plan.frames.push(PlannedFrame { first, members: Vec::new(), keeping, len: 0 });
        }
    }

    pub(super) fn finish(&mut self) -> Option<Plan> {
        self.leave_out_held();
        self.open.take()
    }
}

impl Unit {
    fn len(&self) -> u64 {
        self.members.iter().map(|member| member.len).sum()
    }

    fn weight(&self) -> u64 {
        self.len() + self.members.len() as u64 * MEMBER_OVERHEAD + self.key.len() as u64
    }
}

impl PlannedFrame {
    fn can_take(&self, unit: &Unit) -> bool {
        !self.members.is_empty()
            && self.members.len() + unit.members.len() <= MAX_MEMBERS
            && self.keeping == Keeping::Always
            && unit.keeping == Keeping::Always
    }

    /// Whether both are kept, or left out, by how well they compress together.
    pub(super) fn is_judged_with(&self, next: &Self) -> bool {
        let are_optional = self.keeping == Keeping::IfSmaller && next.keeping == Keeping::IfSmaller;
        are_optional && self.members[0].content() == next.members[0].content()
    }
}

impl Member {
    /// The content id of its file, if that can have a copy in a snapshot.
    pub(super) fn content(&self) -> Option<Digest> {
        match &self.source {
            Source::File(file, _) => Some(file.content),
            Source::IndexObject | Source::FlicObject => None,
        }
    }
}

impl Plan {
    fn new(audience: Audience) -> Self {
        Self { audience, frames: Vec::new(), weight: 0 }
    }

    pub(super) fn members(&self) -> impl Iterator<Item = &Member> {
        self.frames.iter().flat_map(|frame| &frame.members)
    }

    /// A hash of all that decides the bundle's bytes and its readers.
    ///
    /// So a bundle is never opened to more readers than it was made for: theirs has another name.
    pub(super) fn name(&self) -> Digest {
        let mut hash = RunningHash::new(Algorithm::Sha256);
        let version = bundle::VERSION;
        let zstd = Compressor::version();
        let level = bundle::LEVEL;
        let audience = self.audience;
        hash.update(format!("vouchfs bundle {version}\n{zstd} {level}\n{audience}\n").as_bytes());
        for frame in &self.frames {
            hash.update(&[u8::from(frame.keeping == Keeping::Always)]);
            hash.update(&(frame.members.len() as u64).to_be_bytes());
            for member in &frame.members {
                hash.update(&member.digest.prefix::<32>());
                hash.update(&member.content().map_or([0; 32], |content| content.prefix()));
            }
        }
        hash.finish()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn unit(number: u64, version: u8, audience: Audience) -> Unit {
        let identity = Algorithm::Sha256.hash(&number.to_be_bytes());
        let digest = Algorithm::Sha256.hash(&[identity.as_bytes(), &[version]].concat());
        let len = 500 + u64::from(digest.prefix::<1>()[0]) * 40;
        let members = vec![Member { digest, len, source: Source::IndexObject }];
        let key = Key::new(&TreePath::default(), number);
        Unit { key, members, audience, keeping: Keeping::Always, identity }
    }

    fn plans(units: impl Iterator<Item = Unit>) -> Vec<Plan> {
        let mut planner = Planner::new(Stream::Files);
        let mut plans = Vec::new();
        for unit in units {
            planner.push(unit, &mut plans);
        }
        plans.extend(planner.finish());
        plans
    }

    #[test]
    fn an_edit_or_a_removal_renames_few_bundles() {
        let open = |number| unit(number, 0, Audience::Everyone);
        let before: HashSet<_> = plans((0..20_000).map(open)).iter().map(Plan::name).collect();
        assert!((20..50).contains(&before.len()), "{}", before.len());
        for changed in (0..20_000).step_by(1999) {
            let edit = |number| unit(number, u8::from(number == changed), Audience::Everyone);
            let edited = plans((0..20_000).map(edit));
            let removed = plans((0..20_000).filter(|number| *number != changed).map(open));
            for after in [edited, removed] {
                let new = after.iter().filter(|plan| !before.contains(&plan.name())).count();
                assert!((1..=3).contains(&new), "{new}");
            }
        }
    }

    #[test]
    fn a_bundle_has_one_audience_and_is_named_after_it() {
        let audiences = [Audience::Everyone, Audience::PUBLISHER, Audience::Everyone];
        let run = |audience| (0..100).map(move |number| unit(number, 0, audience));
        let plans = plans(audiences.into_iter().flat_map(run));
        assert_eq!(Vec::from_iter(plans.iter().map(|plan| plan.audience)), audiences);
        assert_ne!(plans[0].name(), plans[1].name());
        assert_eq!(plans[0].name(), plans[2].name());
    }

    #[test]
    fn closed_files_among_open_ones_stay_in_place_and_split_no_bundle() {
        let audiences = [Audience::PUBLISHER, Audience::Everyone].into_iter().cycle();
        let plans =
            plans((0..101).zip(audiences).map(|(number, audience)| unit(number, 0, audience)));
        let [plan] = &plans[..] else { panic!("{} plans", plans.len()) };
        assert_eq!((plan.audience, plan.members().count()), (Audience::Everyone, 50));
        assert_eq!(plan.frames.iter().filter(|frame| frame.members.is_empty()).count(), 51);
    }
}
