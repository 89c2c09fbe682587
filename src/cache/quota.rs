//! The quota of a cache folder: its file, and when a command's explicit size replaces it.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use parking_lot::Mutex;

use super::folder;
use crate::format::MIB;

/// The smallest quota other than 0, which turns the cache off.
pub(crate) const MIN_QUOTA: u64 = MIB;
/// The quota of a folder that has none.
pub(super) const DEFAULT_QUOTA: u64 = 10 * 1024 * MIB;
/// The quota of a pin store, which is never reached.
const UNLIMITED: u64 = 1 << 62;
const FORMAT_VERSION: &str = "1";
const MAX_FILE_LEN: u64 = 64;

/// The content of a quota file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Recorded {
    /// A command was given this size.
    Explicit(u64),
    /// No command was given a size, and the folder was found to need this much.
    Inherited(u64),
}

impl Recorded {
    /// `None` if the file is missing or damaged.
    pub(super) fn read(path: &Path) -> Option<Self> {
        let stored = folder::read_start(path, MAX_FILE_LEN).ok()?;
        let line = str::from_utf8(&stored).ok()?.strip_suffix('\n')?;
        let words = Vec::from_iter(line.split(' '));
        let recorded = match words[..] {
            [FORMAT_VERSION, "explicit", bytes] => Self::Explicit(bytes.parse().ok()?),
            [FORMAT_VERSION, "inherited", bytes] => Self::Inherited(bytes.parse().ok()?),
            _ => return None,
        };
        (recorded.bytes() >= MIN_QUOTA).then_some(recorded)
    }

    /// Replaces the file in one step.
    pub(super) fn write(self, path: &Path) -> io::Result<()> {
        let line = match self {
            Self::Explicit(bytes) => format!("{FORMAT_VERSION} explicit {bytes}\n"),
            Self::Inherited(bytes) => format!("{FORMAT_VERSION} inherited {bytes}\n"),
        };
        let staged = path.with_extension("new");
        let mut file =
            folder::private_file().write(true).create(true).truncate(true).open(&staged)?;
        file.write_all(line.as_bytes())?;
        fs::rename(staged, path)
    }

    pub(super) fn bytes(self) -> u64 {
        match self {
            Self::Explicit(bytes) | Self::Inherited(bytes) => bytes,
        }
    }
}

/// What one process knows of its folder's quota, and what it wants it to be.
pub(super) struct Quota {
    /// For a folder that has no quota.
    default: u64,
    /// Never held during I/O.
    state: Mutex<State>,
}

struct State {
    request: Request,
    /// The quota in force, as last seen.
    known: Recorded,
    /// The bytes that this process has stored.
    stored: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Request {
    /// The process neither reads nor writes the folder.
    Off,
    /// The folder is a pin store, and has no quota file.
    Unlimited,
    /// Whatever the folder's quota is.
    Follow,
    /// The explicit size of a command that may yet fail or store nothing.
    Tentative(u64),
    /// An explicit size that is written the next time that the folder is locked.
    Firm(u64),
}

impl Quota {
    pub(super) fn of_folder(default: u64) -> Self {
        Self::new(Request::Follow, default)
    }

    pub(super) fn tentative(size: u64) -> Self {
        match size {
            0 => Self::new(Request::Off, 0),
            _ => Self::new(Request::Tentative(size), DEFAULT_QUOTA),
        }
    }

    pub(super) fn firm(size: u64) -> Self {
        let quota = Self::tentative(size);
        quota.confirm();
        quota
    }

    pub(super) fn unlimited() -> Self {
        Self::new(Request::Unlimited, UNLIMITED)
    }

    fn new(request: Request, default: u64) -> Self {
        let state = State { request, known: Recorded::Inherited(default), stored: 0 };
        Self { default, state: Mutex::new(state) }
    }

    pub(super) fn is_unlimited(&self) -> bool {
        self.state.lock().request == Request::Unlimited
    }

    /// Whether an explicit size is waiting to be written.
    pub(super) fn is_firm(&self) -> bool {
        matches!(self.state.lock().request, Request::Firm(_))
    }

    /// The quota that eviction keeps to.
    pub(super) fn limit(&self) -> u64 {
        let state = self.state.lock();
        match state.request {
            Request::Firm(size) => size,
            _ => state.known.bytes(),
        }
    }

    /// The quota that will be in force if the command succeeds.
    pub(super) fn expected(&self) -> u64 {
        let state = self.state.lock();
        match state.request {
            Request::Tentative(size) | Request::Firm(size) => size,
            _ => state.known.bytes(),
        }
    }

    pub(super) fn stored(&self) -> u64 {
        self.state.lock().stored
    }

    pub(super) fn confirm(&self) {
        let mut state = self.state.lock();
        if let Request::Tentative(size) = state.request {
            state.request = Request::Firm(size);
        }
    }

    /// Counts bytes that are about to be stored.
    ///
    /// A command that stores half of its size cannot wait for its end, or it might pass that size.
    pub(super) fn count_stored(&self, len: u64) {
        let mut state = self.state.lock();
        state.stored += len;
        if let Request::Tentative(size) = state.request
            && state.stored > size / 2
        {
            state.request = Request::Firm(size);
        }
    }

    /// Confirms a tentative size that is above the folder's quota, which is better than to evict.
    pub(super) fn confirm_if_larger(&self) {
        if self.expected() > self.limit() {
            self.confirm();
        }
    }

    /// Reads the folder's quota again. `used` is the disk space that the folder is known to take.
    pub(super) fn refresh(&self, path: &Path, used: u64) {
        if self.has_file() {
            self.learn(Recorded::read(path), used);
        }
    }

    /// Like [`Self::refresh`], but also writes a quota that has changed. The folder is locked.
    pub(super) fn settle(&self, path: &Path, used: u64) -> io::Result<()> {
        if !self.has_file() {
            return Ok(());
        }
        let on_disk = Recorded::read(path);
        let known = self.learn(on_disk, used);
        let request = self.state.lock().request;
        if let Request::Firm(size) = request {
            let wanted = Recorded::Explicit(size);
            if on_disk != Some(wanted) {
                wanted.write(path)?;
            }
            let mut state = self.state.lock();
            state.known = wanted;
            state.request = Request::Follow;
        } else if on_disk != Some(known) && known != Recorded::Inherited(self.default) {
            known.write(path)?;
        }
        Ok(())
    }

    fn has_file(&self) -> bool {
        !matches!(self.state.lock().request, Request::Off | Request::Unlimited)
    }

    fn learn(&self, on_disk: Option<Recorded>, used: u64) -> Recorded {
        let mut state = self.state.lock();
        // A process that has seen the quota keeps it when the file is damaged or deleted.
        state.known = match on_disk.unwrap_or(state.known) {
            Recorded::Inherited(bytes) if used > bytes => Recorded::Inherited(with_headroom(used)),
            recorded => recorded,
        };
        state.known
    }
}

/// A quota under which a folder of `used` bytes loses nothing.
///
/// Packs are counted a little above the space that they take, by less than 1/64.
fn with_headroom(used: u64) -> u64 {
    (used + used / 64).next_multiple_of(MIB) + MIB
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_file_of_this_version_counts() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("quota");
        for recorded in [Recorded::Explicit(MIB), Recorded::Inherited(u64::MAX)] {
            recorded.write(&path).unwrap();
            assert_eq!(Recorded::read(&path), Some(recorded));
        }
        for damaged in ["", "1 explicit 10737418", "1 explicit 5\n", "2 explicit 1048576\n"] {
            fs::write(&path, damaged).unwrap();
            assert_eq!(Recorded::read(&path), None, "{damaged}");
        }
    }

    #[test]
    fn an_inherited_quota_is_a_little_above_the_folder() {
        assert_eq!(with_headroom(64 * MIB), 66 * MIB);
        assert_eq!(with_headroom(64 * 1024 * MIB), 65 * 1024 * MIB + MIB);
    }
}
