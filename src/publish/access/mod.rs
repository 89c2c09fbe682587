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

mod audience;
pub(super) mod readers;

use std::fs::{File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rustix::fs::{Stat, XattrFlags};
use rustix::io::Errno;
use tracing::warn;

use super::replace::Staged;
use crate::format::Escaped;
pub(super) use audience::Audience;
use audience::Reader;
pub(super) use readers::Readers;
use readers::{ACL_ATTRIBUTE, acl_for, read_acl};

/// The umask, or the folder's default ACL, narrows this.
pub(super) const OPEN_MODE: u32 = 0o666;
/// This also masks every entry that a default ACL adds.
pub(super) const PRIVATE_MODE: u32 = 0o600;
const GROUP_READ: u32 = 0o040;
const OTHER_READ: u32 = 0o004;
const GROUP_AND_OTHER: u32 = 0o077;
/// So many closed files get a warning of their own. The rest are counted.
const MAX_NAMED_FILES: u64 = 10;

/// What came of [`Access::reopen`].
pub(super) enum Reopened {
    Done,
    /// Only a new file gets the right owner, group and ACL.
    NeedsRewrite,
}

/// The rule for copies, applied to one destination folder.
pub(super) struct Access {
    publisher: u32,
    /// Who owns a new file here.
    default_owner: u32,
    /// The read bits for group and others that a new file gets here.
    default_read_bits: u32,
    /// Who can read such a file.
    default_readers: Readers,
    /// False on a filesystem such as FAT, where every file has the same mode.
    keeps_modes: bool,
    /// True where the copies go on to a bucket, which cannot tell readers apart.
    ignores_readers: bool,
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
            default_owner: probe.file.metadata()?.uid(),
            default_read_bits,
            default_readers,
            keeps_modes: probe.file.metadata()?.mode() & GROUP_AND_OTHER == 0,
            ignores_readers: false,
            counts: Counts::default(),
        })
    }

    /// From now on every copy is for everyone, so the folder itself has to be private.
    pub(super) fn ignore_readers(&mut self) {
        self.ignores_readers = true;
    }

    /// Who may read a copy of `file`, which `above` can reach.
    pub(super) fn audience(&self, file: &File, above: &Readers) -> io::Result<Audience> {
        if self.ignores_readers {
            return Ok(Audience::Everyone);
        }
        let readers = above.and(&Readers::of(file)?);
        let Readers::Only { users, groups } = &readers else { return Ok(Audience::Everyone) };
        let owner = file.metadata()?.uid();
        // Only root can give a file away.
        let user = if self.is_root() && users.contains(&owner) { Some(owner) } else { None };
        Ok(Audience::only(user, groups.first().copied(), self.others_among(&readers)))
    }

    fn others_among(&self, readers: &Readers) -> Vec<Reader> {
        let mut others = readers.listed();
        others.retain(|reader| *reader != Reader::User(self.publisher));
        others
    }

    /// The mode to create a copy with, or `None` if it cannot be closed here and must be omitted.
    pub(super) fn creation_mode(&self, audience: Audience) -> Option<u32> {
        match audience {
            Audience::Everyone => Some(OPEN_MODE),
            Audience::Only { .. } if self.keeps_modes => Some(PRIVATE_MODE),
            Audience::Only { .. } => None,
        }
    }

    /// Whether the mode and owner alone show that a copy has its audience.
    pub(super) fn is_granted(&self, copy: &Stat, audience: Audience) -> bool {
        match audience {
            Audience::Everyone => copy.st_mode & OTHER_READ != 0 && self.has_default_bits(copy),
            Audience::Only { user, .. } => {
                audience == Audience::owner(user)
                    && copy.st_mode & GROUP_AND_OTHER == 0
                    && self.is_right_owner(copy.st_uid, user)
            }
        }
    }

    /// Whether a file has all the read bits that a new one gets here.
    pub(super) fn has_default_bits(&self, file: &Stat) -> bool {
        self.default_read_bits & !file.st_mode == 0
    }

    /// Makes the copy of an open file as readable as a new one, if a change of its mode can do that.
    pub(super) fn reopen(&self, copy: &File) -> io::Result<Reopened> {
        let present = copy.metadata()?;
        // The owner of a closed file was given its copy, and could go on changing it.
        if self.is_root() && present.uid() != self.default_owner {
            return Ok(Reopened::NeedsRewrite);
        }
        if self.default_readers == Readers::Everyone {
            // The check below tells whether this worked.
            let _ = set_mode(copy, present.mode() | self.default_read_bits);
        }
        let is_open = !self.is_too_narrow(&copy.metadata()?)
            && Readers::of(copy)?.covers(&self.default_readers);
        Ok(if is_open { Reopened::Done } else { Reopened::NeedsRewrite })
    }

    /// Makes a copy readable by `audience`, as far as the umask allows, and by nobody else. For
    /// everyone, the copy must be new. After an error it may be too readable, and has to go.
    pub(super) fn grant(&self, copy: &File, mut audience: Audience) -> io::Result<()> {
        let Audience::Only { user, .. } = audience else { return self.widen(copy) };
        let present = copy.metadata()?;
        let readers = Readers::of(copy)?;
        if self.default_read_bits & GROUP_READ == 0 {
            let owner = user.map(Reader::User);
            audience = audience.retain(|reader| Some(reader) == owner || readers.includes(reader));
        }
        let Audience::Only { group, .. } = audience else { return Ok(()) };
        let acl = acl_for(audience);
        let read_bits = if group.is_some() || acl.is_some() { GROUP_READ } else { 0 };
        if present.mode() & (GROUP_READ | OTHER_READ) == read_bits
            && (read_bits == 0 || read_acl(copy)? == acl)
            && group.is_none_or(|group| group == present.gid())
            && self.is_right_owner(present.uid(), user)
        {
            return Ok(());
        }
        let had_other_readers = !audience.covers(self.present_audience(copy)?);
        self.restrict(copy, audience)?;
        if had_other_readers {
            self.counts.narrowed_copies.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    /// Like [`Self::grant`], but never adds a reader. This is for bytes that no file has any more.
    pub(super) fn limit(&self, copy: &File, limit: Audience) -> io::Result<()> {
        if limit == Audience::Everyone {
            return Ok(());
        }
        let readers = Readers::of(copy)?;
        self.grant(copy, limit.retain(|reader| readers.includes(reader)))
    }

    /// Who can read a copy now. If its mode lets others read, that counts as everyone.
    pub(super) fn present_audience(&self, copy: &File) -> io::Result<Audience> {
        let present = copy.metadata()?;
        if present.mode() & OTHER_READ != 0 {
            return Ok(Audience::Everyone);
        }
        let readers = Readers::of(copy)?;
        let user = if present.uid() == self.publisher { None } else { Some(present.uid()) };
        let group = Some(present.gid()).filter(|group| readers.includes(Reader::Group(*group)));
        Ok(Audience::only(user, group, self.others_among(&readers)))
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
    fn restrict(&self, copy: &File, audience: Audience) -> io::Result<()> {
        let Audience::Only { user, group, .. } = audience else { return Ok(()) };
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
        if group.is_some() && fchown(copy, None, group).is_err() {
            self.counts.not_widened.fetch_add(1, Relaxed);
            // An ACL can name a group that the publisher is not in.
            return match acl_for(audience) {
                Some(_) => self.let_in(copy, Audience::only(user, None, audience.listed())),
                None => Ok(()),
            };
        }
        self.let_in(copy, audience)
    }

    /// Opens a private copy, which has its owner and group, to the rest of `audience`.
    fn let_in(&self, copy: &File, audience: Audience) -> io::Result<()> {
        if let Some(acl) = acl_for(audience) {
            if rustix::fs::fsetxattr(copy, ACL_ATTRIBUTE, &acl, XattrFlags::empty()).is_ok() {
                return Ok(());
            }
            self.counts.not_widened.fetch_add(1, Relaxed);
        }
        match audience {
            Audience::Only { group: Some(_), .. } => set_mode(copy, PRIVATE_MODE | GROUP_READ),
            _ => Ok(()),
        }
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
                 {audience}; to serve it as another user, name that user in an ACL of the file \
                 and of each closed folder above it, and publish again"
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
                "removed copies in {destination} whose permissions could not be set: {removed}; \
                 publish again to write those that are still needed"
            );
        }
        if self.counts.not_widened.load(Relaxed) > 0 {
            warn!(
                "some files in {destination} are less readable than they may be, since you cannot \
                 set their owner, group, mode or ACL; publish as root or as a member of the files' \
                 group, to a filesystem with ACLs"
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
    if !readers.covers(expected) {
        warn!(
            "{} is closed to some users, and stays so; if a web server is among them, \
             open it with \"chmod go+rx\"",
            Escaped::path(path)
        );
    }
}

/// Warns if the published `folder`, which `readers` can pass, closes copies that lie outside it.
pub(super) fn report_closed_source(folder: &Path, readers: &Readers) {
    if *readers != Readers::Everyone {
        let folder = Escaped::path(folder);
        warn!(
            "not everyone can enter {folder}, which closes what is written outside it for its \
             files; if they are public, run \"chmod go+x {folder}\" and publish again"
        );
    }
}

/// Like [`report_closed_source`], for the folder that holds a single `file`.
pub(super) fn report_closed_parent(file: &Path, readers: &Readers) {
    if let Ok(file) = file.canonicalize() {
        report_closed_source(file.parent().unwrap_or(&file), readers);
    }
}

fn set_mode(file: &File, mode: u32) -> io::Result<()> {
    file.set_permissions(Permissions::from_mode(mode & 0o7777))
}
