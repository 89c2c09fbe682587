//! Turns one stream into bundles, several at a time on all cores, and into the pages of its map.

use rayon::prelude::*;

use super::Bundler;
use super::map::MapWriter;
use super::plan::{Plan, Planner, Unit};
use super::write::{Bundle, Made};
use crate::format::bundle::{Item, Key, MapPage, Place, Stream};
use crate::publish::PublishError;

/// The cores wait for each other after so many bundles each.
const PLANS_PER_THREAD: usize = 16;
/// Or after so many members in all, which take about 25 MB to plan.
const MAX_WAITING_MEMBERS: usize = 65_536;
/// Fewer index objects take no more requests one by one than with a map and a bundle.
const MIN_GROUPED_OBJECTS: u64 = 4;

/// Takes the units of a stream in the order of their keys.
pub(super) struct StreamWriter<'a> {
    bundler: &'a Bundler<'a>,
    stream: Stream,
    planner: Planner,
    waiting: Vec<Plan>,
    waiting_members: usize,
    member_count: u64,
    map: MapWriter<'a>,
}

impl<'a> StreamWriter<'a> {
    pub(super) fn new(bundler: &'a Bundler<'a>, stream: Stream) -> Self {
        Self {
            bundler,
            stream,
            planner: Planner::new(stream),
            waiting: Vec::new(),
            waiting_members: 0,
            member_count: 0,
            map: MapWriter::new(bundler.store, stream),
        }
    }

    pub(super) fn push(&mut self, unit: Unit) -> Result<(), PublishError> {
        self.waiting_members += unit.members.len();
        self.member_count += unit.members.len() as u64;
        self.planner.push(unit, &mut self.waiting);
        let is_enough = self.waiting.len() >= PLANS_PER_THREAD * rayon::current_num_threads();
        if is_enough || self.waiting_members >= MAX_WAITING_MEMBERS {
            self.write_waiting()?;
        }
        Ok(())
    }

    /// What follows from `first` on is in no bundle.
    pub(super) fn push_gap(&mut self, first: Key) {
        self.planner.push_gap(first);
    }

    /// Returns the top page of the stream's map, unless it has no bundles.
    pub(super) fn finish(mut self) -> Result<Option<MapPage>, PublishError> {
        if self.stream == Stream::Index && self.member_count < MIN_GROUPED_OBJECTS {
            return Ok(None);
        }
        self.waiting.extend(self.planner.finish());
        self.write_waiting()?;
        self.map.finish()
    }

    fn write_waiting(&mut self) -> Result<(), PublishError> {
        let plans = std::mem::take(&mut self.waiting);
        self.waiting_members = 0;
        // Bundles differ in size, so each is a task of its own.
        let made = plans.par_iter().with_max_len(1).map(|plan| self.make(plan));
        let made: Vec<Option<Bundle>> = made.collect::<Result<_, _>>()?;
        for (plan, bundle) in plans.into_iter().zip(made) {
            self.add_to_map(plan, bundle)?;
        }
        Ok(())
    }

    fn make(&self, plan: &Plan) -> Result<Option<Bundle>, PublishError> {
        let made = self.bundler.make(self.stream, plan)?;
        if self.stream == Stream::Files {
            (self.bundler.on_progress)(plan.members().map(|member| member.len).sum());
        }
        let mut written = self.bundler.written.lock();
        match made {
            Made::Bundle(bundle) => {
                if self.stream != Stream::Index && written.names.insert(bundle.name) {
                    written.len += bundle.len;
                }
                if self.stream != Stream::Index && bundle.is_new {
                    written.new_names.insert(bundle.name);
                }
                Ok(Some(bundle))
            }
            Made::Nothing => Ok(None),
            Made::Abandoned => {
                written.abandoned += 1;
                Ok(None)
            }
        }
    }

    fn add_to_map(&mut self, plan: Plan, bundle: Option<Bundle>) -> Result<(), PublishError> {
        let tag_count = if self.stream == Stream::Recorded { usize::MAX } else { 1 };
        let mut offset = 0;
        for (number, frame) in plan.frames.into_iter().enumerate() {
            let mut place = None;
            if let Some(bundle) = &bundle
                && bundle.frame_lens[number] > 0
            {
                let range = offset..offset + u64::from(bundle.frame_lens[number]);
                offset = range.end;
                let tags =
                    frame.members.iter().take(tag_count).map(|member| member.digest.prefix());
                place = Some(Place { bundle: bundle.name, range, tags: tags.collect() });
            }
            self.map.push(Item { first: frame.first, place })?;
        }
        Ok(())
    }
}
