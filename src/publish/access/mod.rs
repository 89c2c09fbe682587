//! Decides who may read what `publish` writes, and sets the permissions that say so.
//!
//! A *copy* is a written file that holds bytes of a published file. It is readable by nobody who
//! cannot read that file by its path. Whatever writes a copy does so in three steps:
//!
//! 1. [`Access::audience`] of the file, given the [`Readers`] of the directories above it;
//! 2. create the copy with [`Access::creation_mode`], which may say to omit it;
//! 3. [`Access::grant`] that audience, or the [`Audience::or`] of all files that have these bytes.
//!
//! A copy that joins the bytes of several files may hold only files of one audience. The index
//! itself holds no bytes of files, and is as readable as the umask allows.

mod readers;

use std::fmt;
use std::fs::{File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rustix::fs::Stat;
use rustix::io::Errno;
use tracing::warn;

use super::replace::Staged;
use crate::format::Escaped;
pub(super) use readers::Readers;
use readers::{ACL_ATTRIBUTE, read_acl};

/// The umask, or the folder's default ACL, narrows this.
pub(super) const OPEN_MODE: u32 = 0o666;
/// This also masks every entry that a default ACL adds.
pub(super) const PRIVATE_MODE: u32 = 0o600;
const GROUP_READ: u32 = 0o040;
const OTHER_READ: u32 = 0o004;
const GROUP_AND_OTHER: u32 = 0o077;
/// So many closed files get a warning of their own. The rest are counted.
const MAX_NAMED_FILES: u64 = 10;

/// Who may read a copy besides the publisher: those of a file's readers that a mode can express.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Audience {
    Everyone,
    Only { user: Option<u32>, group: Option<u32> },
}

impl Audience {
    pub(super) const PUBLISHER: Self = Self::Only { user: None, group: None };

    /// The audience of bytes that two files share. Of two groups or users, one is left out.
    pub(super) fn or(self, other: Self) -> Self {
        match (self, other) {
            (Self::Only { user, group }, Self::Only { user: other_user, group: other_group }) => {
                Self::Only { user: user.max(other_user), group: group.max(other_group) }
            }
            _ => Self::Everyone,
        }
    }
}

impl fmt::Display for Audience {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::Only { user, group } = self else { return f.write_str("everyone") };
        match user {
            Some(user) => write!(f, "user {user}")?,
            None => f.write_str("you")?,
        }
        match group {
            Some(group) => write!(f, " and group {group}"),
            None => Ok(()),
        }
    }
}

/// The rule for copies, applied to one destination folder.
pub(super) struct Access {
    publisher: u32,
    /// The read bits for group and others that a new file gets here.
    default_read_bits: u32,
    /// Who can read such a file.
    default_readers: Readers,
    /// False on a filesystem such as FAT, where every file has the same mode.
    keeps_modes: bool,
    counts: Counts,
}

/// What the warnings at the end of a run report.
#[derive(Default)]
struct Counts {
    closed_files: AtomicU64,
    narrowed_copies: AtomicU64,
    removed_copies: AtomicU64,
    /// Files that stay less readable than they may be.
    not_widened: AtomicU64,
}

impl Access {
    /// Learns from an empty file what the umask, a default ACL and the filesystem do in `folder`.
    pub(super) fn probe(folder: &File) -> io::Result<Self> {
        let probe = Staged::create(folder, OPEN_MODE)?;
        let default_read_bits = probe.file.metadata()?.mode() & (GROUP_READ | OTHER_READ);
        let default_readers = Readers::of(&probe.file)?;
        // The mode that results tells whether this worked.
        let _ = set_mode(&probe.file, PRIVATE_MODE);
        Ok(Self {
            publisher: rustix::process::geteuid().as_raw(),
            default_read_bits,
            default_readers,
            keeps_modes: probe.file.metadata()?.mode() & GROUP_AND_OTHER == 0,
            counts: Counts::default(),
        })
    }

    /// Who may read a copy of `file`, which `above` can reach.
    pub(super) fn audience(&self, file: &File, above: &Readers) -> io::Result<Audience> {
        let Readers::Only { users, groups } = above.and(&Readers::of(file)?) else {
            return Ok(Audience::Everyone);
        };
        let owner = file.metadata()?.uid();
        // Only root can give a file away.
        let user = if self.is_root() && users.contains(&owner) { Some(owner) } else { None };
        Ok(Audience::Only { user, group: groups.first().copied() })
    }

    /// The mode to create a copy with, or `None` if it cannot be closed here and must be omitted.
    pub(super) fn creation_mode(&self, audience: Audience) -> Option<u32> {
        match audience {
            Audience::Everyone => Some(OPEN_MODE),
            Audience::Only { .. } if self.keeps_modes => Some(PRIVATE_MODE),
            Audience::Only { .. } => None,
        }
    }

    /// Whether the mode alone shows that [`Self::grant`] has nothing to do.
    pub(super) fn is_granted(&self, copy: &Stat, audience: Audience) -> bool {
        match audience {
            Audience::Everyone => self.default_read_bits & !copy.st_mode == 0,
            Audience::Only { group: Some(_), .. } => false,
            Audience::Only { user, group: None } => {
                copy.st_mode & GROUP_AND_OTHER == 0 && self.is_right_owner(copy.st_uid, user)
            }
        }
    }

    /// Makes a copy readable by `audience`, as far as the umask allows, and by nobody else.
    /// After an error the copy may be too readable, and has to go.
    pub(super) fn grant(&self, copy: &File, audience: Audience) -> io::Result<()> {
        let present = copy.metadata()?;
        let Audience::Only { user, mut group } = audience else {
            return self.widen(copy);
        };
        let present_group = sole_group(copy, &present)?;
        if self.default_read_bits & GROUP_READ == 0 && group != present_group {
            group = None;
        }
        let has_other_readers = present.mode() & OTHER_READ != 0
            || (present.mode() & GROUP_READ != 0 && (group.is_none() || group != present_group));
        if !has_other_readers && group == present_group && self.is_right_owner(present.uid(), user)
        {
            return Ok(());
        }
        self.restrict(copy, user, group)?;
        if has_other_readers {
            self.counts.narrowed_copies.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    /// Like [`Self::grant`], but never adds a reader. This is for bytes that no file has any more.
    pub(super) fn limit(&self, copy: &File, limit: Audience) -> io::Result<()> {
        let Audience::Only { user, group } = limit else { return Ok(()) };
        let present = copy.metadata()?;
        let user = if user == Some(present.uid()) { user } else { None };
        let group = if group == sole_group(copy, &present)? { group } else { None };
        self.grant(copy, Audience::Only { user, group })
    }

    /// Who can read a copy now, as far as its mode shows.
    pub(super) fn present_audience(&self, copy: &Stat) -> Audience {
        if copy.st_mode & OTHER_READ != 0 {
            return Audience::Everyone;
        }
        let user = if copy.st_uid == self.publisher { None } else { Some(copy.st_uid) };
        let group = if copy.st_mode & GROUP_READ == 0 { None } else { Some(copy.st_gid) };
        Audience::Only { user, group }
    }

    /// Whether a file or folder that holds nothing private is less readable than a new one would be.
    pub(super) fn is_too_narrow(&self, file: &Metadata) -> bool {
        self.default_bits(file) & !file.mode() != 0
    }

    /// Makes a file or folder that holds nothing private as readable as a new one would be.
    pub(super) fn widen(&self, file: &File) -> io::Result<()> {
        let present = file.metadata()?;
        if !self.is_too_narrow(&present) {
            return Ok(());
        }
        if set_mode(file, present.mode() | self.default_bits(&present)).is_err() {
            self.counts.not_widened.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    fn default_bits(&self, file: &Metadata) -> u32 {
        let search_bits = if file.is_dir() { self.default_read_bits >> 2 } else { 0 };
        self.default_read_bits | search_bits
    }

    /// At no step is the copy readable by someone who is neither an old nor a new reader.
    fn restrict(&self, copy: &File, user: Option<u32>, group: Option<u32>) -> io::Result<()> {
        if !self.keeps_modes {
            return Err(io::Error::other("this filesystem does not keep modes"));
        }
        set_mode(copy, PRIVATE_MODE)?;
        match rustix::fs::fremovexattr(copy, ACL_ATTRIBUTE) {
            Ok(()) | Err(Errno::NODATA | Errno::NOTSUP) => {}
            Err(error) => return Err(error.into()),
        }
        if self.is_root() && fchown(copy, Some(user.unwrap_or(0)), None).is_err() {
            self.counts.not_widened.fetch_add(1, Relaxed);
        }
        if group.is_none() {
            return Ok(());
        }
        if fchown(copy, None, group).is_err() {
            self.counts.not_widened.fetch_add(1, Relaxed);
            return Ok(());
        }
        set_mode(copy, PRIVATE_MODE | GROUP_READ)
    }

    fn is_root(&self) -> bool {
        self.publisher == 0
    }

    /// Without root, another owner is an earlier publisher, who has read these bytes.
    fn is_right_owner(&self, owner: u32, wanted: Option<u32>) -> bool {
        !self.is_root() || owner == wanted.unwrap_or(0)
    }

    /// Warns if what is written for the file at `path` is not for everyone.
    pub(super) fn report_file(&self, path: &Path, audience: Audience) {
        if audience == Audience::Everyone
            || self.counts.closed_files.fetch_add(1, Relaxed) >= MAX_NAMED_FILES
        {
            return;
        }
        let path = Escaped::path(path);
        if self.keeps_modes {
            warn!(
                "{path} is closed to some users, so what is written for it is readable only by \
                 {audience}; a web server that runs as anyone else cannot serve it"
            );
        } else {
            warn!(
                "{path} is closed to some users, and the destination keeps no modes to close a copy"
            );
        }
    }

    pub(super) fn count_removed_copy(&self) {
        self.counts.removed_copies.fetch_add(1, Relaxed);
    }

    /// Gives the warnings that sum up a run which wrote to `destination`.
    pub(super) fn report(&self, destination: &Path) {
        let destination = Escaped::path(destination);
        let unnamed = self.counts.closed_files.load(Relaxed).saturating_sub(MAX_NAMED_FILES);
        if unnamed > 0 {
            warn!("{unnamed} more files are closed to some users, and so are their copies");
        }
        let narrowed = self.counts.narrowed_copies.load(Relaxed);
        if narrowed > 0 {
            warn!("closed copies in {destination} that earlier runs left readable: {narrowed}");
        }
        let removed = self.counts.removed_copies.load(Relaxed);
        if removed > 0 {
            warn!(
                "removed copies in {destination} that could not be closed: {removed}; \
                 publish again to write those that are still needed"
            );
        }
        if self.counts.not_widened.load(Relaxed) > 0 {
            warn!(
                "some files in {destination} are less readable than they may be, since you cannot \
                 set their owner, group or mode; publish as root, or as a member of the files' group"
            );
        }
        if self.default_readers != Readers::Everyone {
            warn!(
                "the umask or a default ACL keeps some users from reading what was written to \
                 {destination}; if a web server is among them, publish again under umask 022"
            );
        }
    }
}

/// Warns if `folder` keeps out someone among `expected`. Its mode is the user's, and never changed.
pub(super) fn report_closed_folder(folder: &File, path: &Path, expected: &Readers) {
    let readers = Readers::of(folder).unwrap_or(Readers::NOBODY);
    if expected.and(&readers) != *expected {
        warn!(
            "{} is closed to some users, and stays so; if a web server is among them, \
             open it with \"chmod go+rx\"",
            Escaped::path(path)
        );
    }
}

/// The group that can read a copy, unless an ACL may let others in with it.
fn sole_group(copy: &File, metadata: &Metadata) -> io::Result<Option<u32>> {
    if metadata.mode() & GROUP_READ == 0 || read_acl(copy)?.is_some() {
        return Ok(None);
    }
    Ok(Some(metadata.gid()))
}

fn set_mode(file: &File, mode: u32) -> io::Result<()> {
    file.set_permissions(Permissions::from_mode(mode & 0o7777))
}
