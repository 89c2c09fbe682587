//! Fetches a data set that a program uses in no order: first its listings, and then its files.
//!
//! The listings are the *survey*. It goes only as far as the program's use pays for, and tells how
//! large the set is. The files follow once the program has read enough of them.

use std::collections::VecDeque;

use super::key::Key;
use super::work::{Kind, Listing, Node, Place, Work};
use crate::format::{KIB, MIB, Name};
use crate::speculation::{Limits, MAX_SWEEP_IN_MEMORY, MIN_SCATTERED_READS, PASS_DIVISOR};

/// A larger file keeps a link busy enough by itself, and is no part of a data set.
const MAX_FILE_LEN: u64 = MIB;
/// What a file costs on the link besides its bytes.
const REQUEST_LEN: u64 = KIB;
/// For each use, the survey may go on for so many pages, and so many entries.
const PAGES_PER_USE: u64 = 8;
const ENTRIES_PER_USE: u64 = 64;
/// Files are tiny if a round trip could carry so many of them.
const TINY_FILES_PER_ROUND_TRIP: u64 = 16;
/// Further pages are listed while fewer files than this wait, and so many at a time.
const MIN_WAITING_FILES: usize = 512;
const MAX_PAGES_AT_ONCE: u32 = 64;
/// With more pages than this waiting, the sweep goes down one path at a time.
const MAX_WAITING_PAGES: usize = 16_384;

/// What a program has used of a data set.
#[derive(Default)]
pub(super) struct Evidence {
    /// The files that it has read, and the directories that it has looked into.
    pub(super) uses: u64,
    read: Size,
    /// A sample of a larger set is denser in some directories by chance.
    pub(super) is_in_larger_set: bool,
}

/// Some files of a data set.
#[derive(Clone, Copy, Default)]
struct Size {
    files: u64,
    /// What they cost on the link.
    len: u64,
}

/// Two passes over one directory and all below it.
pub(super) struct Sweep<N> {
    dir: Key,
    node: N,
    stage: Stage<N>,
    /// The next is last.
    pages: Vec<Listing<N>>,
    pages_in_flight: u32,
}

enum Stage<N> {
    Survey(Survey),
    /// With the files that have been listed and not begun.
    Fetch(VecDeque<Work<N>>),
}

#[derive(Clone, Copy, Default)]
struct Survey {
    pages_begun: u64,
    entries: u64,
    found: Size,
}

impl Evidence {
    pub(super) fn count_read(&mut self, len: u64) {
        self.read.add(len);
    }

    fn pays_for_more_than(&self, survey: &Survey) -> bool {
        survey.pages_begun < PAGES_PER_USE * self.uses
            && survey.entries < ENTRIES_PER_USE * self.uses
    }

    /// Whether a set of this size is better fetched as a whole.
    fn calls_for(&self, all: Size, limits: Limits) -> bool {
        let divisor = if self.is_in_larger_set { PASS_DIVISOR / 2 } else { PASS_DIVISOR };
        let is_pass = self.read.files * divisor >= all.files;
        let are_tiny = all.len * TINY_FILES_PER_ROUND_TRIP <= all.files * limits.round_trip_len;
        let is_cheap = are_tiny
            && all.len <= MAX_SWEEP_IN_MEMORY
            && limits.have_misses_cost(self.read.files, all.len.saturating_sub(self.read.len));
        self.read.files >= MIN_SCATTERED_READS && (is_pass || is_cheap) && limits.can_keep(all.len)
    }
}

impl Size {
    fn add(&mut self, len: u64) {
        if is_part_of_set(len) {
            self.files += 1;
            self.len += len + REQUEST_LEN;
        }
    }
}

fn is_part_of_set(len: u64) -> bool {
    (1..=MAX_FILE_LEN).contains(&len)
}

impl<N: Node> Sweep<N> {
    pub(super) fn of(top: &Place<N>) -> Self {
        Self {
            dir: top.key.clone(),
            node: top.node.clone(),
            stage: Stage::Survey(Survey::default()),
            pages: vec![Listing::first_of(top.key.clone(), top.node.clone())],
            pages_in_flight: 0,
        }
    }

    /// Also once it has fetched all.
    pub(super) fn is_fetching(&self) -> bool {
        matches!(self.stage, Stage::Fetch(_))
    }

    pub(super) fn next_work(&mut self, evidence: &Evidence, limits: Limits) -> Option<Work<N>> {
        if let Stage::Survey(survey) = &self.stage
            && self.pages.is_empty()
            && self.pages_in_flight == 0
            && evidence.calls_for(survey.found, limits)
        {
            self.stage = Stage::Fetch(VecDeque::new());
            self.pages.push(Listing::first_of(self.dir.clone(), self.node.clone()));
        }
        let most = if self.pages.len() > MAX_WAITING_PAGES { 1 } else { MAX_PAGES_AT_ONCE };
        let may_list = !self.pages.is_empty() && self.pages_in_flight < most;
        match &mut self.stage {
            Stage::Survey(survey) if may_list && evidence.pays_for_more_than(survey) => {
                survey.pages_begun += 1;
            }
            Stage::Survey(_) => return None,
            // These pages are local by now, so one at a time keeps up.
            Stage::Fetch(files)
                if may_list && self.pages_in_flight == 0 && files.len() < MIN_WAITING_FILES => {}
            Stage::Fetch(files) => return files.pop_front(),
        }
        self.pages_in_flight += 1;
        self.pages.pop().map(Work::List)
    }

    /// A page that has failed has no entries.
    pub(super) fn on_listed(&mut self, listing: &Listing<N>, entries: Vec<(Name, N)>) {
        self.pages_in_flight -= 1;
        self.pages.extend(listing.next(&entries));
        if let Stage::Survey(survey) = &mut self.stage {
            survey.entries += entries.len() as u64;
        }
        let first_below = self.pages.len();
        for (name, node) in entries {
            match (node.kind(), &mut self.stage) {
                (Kind::Directory { count: 1.. }, _) => {
                    self.pages.push(Listing::first_of(listing.dir.child(&name), node));
                }
                (Kind::File { len, .. }, Stage::Survey(survey)) => survey.found.add(len),
                (Kind::File { len, .. }, Stage::Fetch(files)) if is_part_of_set(len) => {
                    files.push_back(Work::Read { key: listing.dir.child(&name), node, len });
                }
                _ => {}
            }
        }
        self.pages[first_below..].reverse();
    }
}
