//! Decides which neighbours of the wanted frames to fetch as well.
//!
//! The *reach* is how many bytes past the wanted frames are guessed. It starts at nothing, doubles
//! when a new frame is near one that was used, and loses a quarter when it is not. So one small file
//! and random reads cost only their own frames, while a walk or a program soon fills the link.
//!
//! The constants were chosen with traces of Python, pandas and rustc, at 100 Mbit/s and 40 ms.

use std::ops::Range;

use crate::format::KIB;
use crate::format::bundle::Stream;

/// The first reach that is worth having: about four frames of source code.
const MIN_REACH: u64 = 64 * KIB;
/// A new frame is near a used one if they are at most so many frames apart.
const NEAR_FRAMES: usize = 16;
/// A file of more frames than this can be read at random.
pub(crate) const SMALL_FILE_FRAMES: usize = 4;
/// Who wants so many frames at once is reading ahead already.
const STREAMING_FRAMES: usize = 8;
/// What lies behind takes a request of its own, which a shorter reach is not worth.
const MIN_REACH_BEHIND: u64 = 128 * KIB;
/// Where little has been used, a guess reaches only the link's reach divided by this. That is about
/// a round trip's worth, which the link can carry while the program waits for its next miss.
const SPARSE_DIVISOR: u64 = 3;
/// A listing brings this much of the listings below it, since most paths lead further down.
const SUBTREE_REACH: u64 = 64 * KIB;
/// A record is no guess, and is followed so many times as far as the link's reach.
const RECORD_REACHES: u64 = 4;

/// One frame of a leaf of the map.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FrameUse {
    /// Its length in the bundle.
    pub(crate) len: u64,
    /// Whether it lies so far into a large file that the use of other files says nothing about it.
    pub(crate) is_deep: bool,
    pub(crate) state: State,
}

/// What has become of a frame.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum State {
    Untouched,
    /// The disk cache had its blocks when the map was loaded, or it is in no bundle.
    Needless,
    Guessed,
    Used,
}

/// What a job wants of one leaf. All numbers of frames are indexes into that leaf.
pub(crate) struct Access<'a> {
    pub(crate) stream: Stream,
    /// In order, and not empty.
    pub(crate) wanted: &'a [usize],
    /// Tells the file or directory from others.
    pub(crate) entry_id: u64,
    /// The frames that hold any of it.
    pub(crate) entry: Range<usize>,
    /// The end of the frames that hold anything below it.
    pub(crate) subtree_end: usize,
}

/// What the link and the bound on waste allow.
#[derive(Clone, Copy, Default)]
pub(crate) struct Limits {
    pub(crate) max_reach: u64,
    /// How many more bytes the link has room for now.
    pub(crate) on_link: u64,
    pub(crate) credit: u64,
}

/// The guesses for one revision.
#[derive(Default)]
pub(crate) struct Guesser {
    listings: Trail,
    files: Trail,
}

/// The recent use of one stream.
#[derive(Default)]
struct Trail {
    reach: u64,
    last_entry: Option<u64>,
}

/// Where to look for frames to guess.
#[derive(Default)]
struct Window {
    ahead: u64,
    behind: u64,
    within: Range<usize>,
}

impl Guesser {
    /// Records the access, and returns the frames to fetch besides the wanted ones, in order.
    ///
    /// `is_present` tells whether a frame is in memory or on its way.
    pub(crate) fn on_access(
        &mut self,
        frames: &mut [FrameUse],
        access: &Access,
        limits: Limits,
        is_present: impl Fn(usize) -> bool,
    ) -> Vec<usize> {
        if access.stream == Stream::Recorded {
            // While the record holds, whatever else is read is too little to guess from.
            self.files.reach = 0;
            return follow_record(frames, access, limits);
        }
        let trail = match access.stream {
            Stream::Index => &mut self.listings,
            _ => &mut self.files,
        };
        let window = trail.advance(frames, access, limits, &is_present);
        for &index in access.wanted {
            frames[index].state = State::Used;
        }

        let guesses = window.choose(frames, access, limits.on_link.min(limits.credit));
        for &index in &guesses {
            frames[index].state = State::Guessed;
        }
        guesses
    }
}

fn follow_record(frames: &mut [FrameUse], access: &Access, limits: Limits) -> Vec<usize> {
    for &index in access.wanted {
        frames[index].state = State::Used;
    }
    let ahead = RECORD_REACHES * limits.max_reach;
    let next = Window { ahead, behind: 0, within: 0..frames.len() }.choose(frames, access, ahead);
    for &index in &next {
        frames[index].state = State::Guessed;
    }
    next
}

impl Trail {
    /// Adjusts the reach to an access that has not been recorded in `frames` yet.
    fn advance(
        &mut self,
        frames: &[FrameUse],
        access: &Access,
        limits: Limits,
        is_present: impl Fn(usize) -> bool,
    ) -> Window {
        let is_same_entry = self.last_entry.replace(access.entry_id) == Some(access.entry_id);
        if access.wanted.iter().all(|&index| frames[index].state == State::Used) {
            return Window::default();
        }
        let is_guessed = |index: &usize| frames[*index].state == State::Guessed;
        let guessed = Vec::from_iter(access.wanted.iter().copied().filter(is_guessed));
        // A guess that memory could not keep until it was wanted shows that we reach too far.
        let has_lost_guess = guessed.iter().any(|&index| !is_present(index));
        let has_hit = !guessed.is_empty() || is_near_used(frames, access);
        self.reach = if has_hit && !has_lost_guess {
            (2 * self.reach).max(MIN_REACH).min(limits.max_reach)
        } else {
            let shorter = self.reach / 4 * 3;
            if shorter >= MIN_REACH { shorter } else { 0 }
        };
        if access.wanted.len() >= STREAMING_FRAMES {
            return Window::default();
        }

        let below = frames.get(access.last() + 1..access.subtree_end).unwrap_or_default();
        let subtree_len: u64 = below.iter().map(|frame| frame.len).sum();
        let reach = self.reach.min(local_reach(frames, access, limits.max_reach));
        Window {
            ahead: reach.max(subtree_len.min(SUBTREE_REACH).min(limits.max_reach)),
            behind: if reach >= MIN_REACH_BEHIND { reach } else { 0 },
            // Reading on in one file says nothing about the files beside it.
            within: if is_same_entry { access.entry.clone() } else { 0..frames.len() },
        }
    }
}

/// How far the use around the wanted frames justifies a guess: the whole of `max_reach` for a walk,
/// which has used all behind it, and soon much less where the use is sparser.
fn local_reach(frames: &[FrameUse], access: &Access, max_reach: u64) -> u64 {
    let ahead = used_within(max_reach, frames[access.last() + 1..].iter());
    let behind = used_within(max_reach, frames[..access.first()].iter().rev());
    let by_density = (ahead + behind).pow(2) / max_reach.max(1);
    by_density.max(max_reach / SPARSE_DIVISOR)
}

/// The bytes of the used frames among the first `reach` bytes of `path`.
fn used_within<'a>(reach: u64, path: impl Iterator<Item = &'a FrameUse>) -> u64 {
    let mut distance = 0;
    let mut used = 0;
    for frame in path {
        if distance >= reach {
            break;
        }
        distance += frame.len;
        if frame.state == State::Used {
            used += frame.len;
        }
    }
    used
}

fn is_near_used(frames: &[FrameUse], access: &Access) -> bool {
    // Enough reads of single blocks come near each other by chance, so there only the next counts.
    let may_be_random = access.wanted.len() == 1 && access.entry.len() > SMALL_FILE_FRAMES;
    let distance = if may_be_random { 1 } else { NEAR_FRAMES };
    let start = access.first().saturating_sub(distance);
    let end = (access.last() + 1 + distance).min(frames.len());
    frames[start..end].iter().any(|frame| frame.state == State::Used)
}

impl Window {
    /// The frames of this window that are worth fetching, as far as they fit into `room`.
    fn choose(&self, frames: &[FrameUse], access: &Access, mut room: u64) -> Vec<usize> {
        // No frame is guessed twice, so guesses at most double what memory is too small for.
        let is_lacking = |index: usize| {
            let FrameUse { state, is_deep, .. } = frames[index];
            state == State::Untouched && (!is_deep || access.entry.contains(&index))
        };
        let ahead = access.last() + 1..self.within.end;
        let behind = (self.within.start..access.first()).rev();
        let mut guesses = lacking_within(self.ahead, ahead, frames, &mut room, is_lacking);
        guesses.extend(lacking_within(self.behind, behind, frames, &mut room, is_lacking));
        guesses.sort_unstable();
        guesses
    }
}

/// The lacking frames among the first `reach` bytes of `path`, whose lengths are taken from `room`.
///
/// There are none while the nearer half is complete, or the room is under half, so that a window
/// is topped up in few large requests.
fn lacking_within(
    reach: u64,
    path: impl Iterator<Item = usize>,
    frames: &[FrameUse],
    room: &mut u64,
    is_lacking: impl Fn(usize) -> bool,
) -> Vec<usize> {
    let mut lacking = Vec::new();
    if *room < reach / 2 {
        return lacking;
    }
    let mut distance = 0;
    for index in path {
        let len = frames[index].len;
        if distance >= reach || (lacking.is_empty() && distance > reach / 2) || len > *room {
            break;
        }
        distance += len;
        if is_lacking(index) {
            lacking.push(index);
            *room -= len;
        }
    }
    lacking
}

impl Access<'_> {
    fn first(&self) -> usize {
        self.wanted[0]
    }

    fn last(&self) -> usize {
        self.wanted[self.wanted.len() - 1]
    }
}

#[cfg(test)]
#[path = "frames_tests.rs"]
mod tests;
