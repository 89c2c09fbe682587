//! Adapts the filesystem to `fuser`, and tells the kernel to keep all that it can.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory, ReplyDirectoryPlus,
    ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs, ReplyXattr, Request,
};
use futures_util::FutureExt;
use tokio::runtime::Handle;

use super::device::Offer;
use super::inodes::{Attributes, Caching, Kind};
use super::{Access, Filesystem, FsError, Listed, MountOptions};
use crate::format::Name;

/// We tell the kernel of each change, so it may keep answers for as long as it likes.
const TTL: Duration = Duration::from_secs(365 * 24 * 3600);
/// Tells `cp` and the C library to read in pieces of the kernel's readahead size.
const IO_SIZE: u32 = 128 * 1024;
const DISK_BLOCK: u32 = 4096;
/// Reads that wait for a dead origin must not use up the slots that cached reads need. For a user
/// who is not root, the kernel lowers this to about 330 for each GiB of memory.
const MAX_BACKGROUND: u16 = 4096;
/// `.` and `..` take the first two offsets of a directory.
const DOTS: u64 = 2;
/// The bits of an offset above these hold the generation of the directory.
const POSITION_BITS: u32 = 33;
/// The least room that an entry takes in a reply, without and with its attributes.
const LEAST_ENTRY_LEN: usize = 32;
const LEAST_ENTRY_PLUS_LEN: usize = 160;
const MAX_NAME_LEN: u32 = 255;
const LOCAL_BYTES: &str = "user.vouchfs.local_bytes";

/// Turns each request of `fuser` into a call of the [`Filesystem`], and its result into a reply.
pub(super) struct Adapter {
    fs: Arc<Filesystem>,
    runtime: Handle,
    common: Common,
    /// What the kernel can do.
    kernel: InitFlags,
    /// Where that is left for whoever starts the session.
    offer: Arc<OnceLock<Offer>>,
}

/// What all entries have in common.
#[derive(Clone, Copy)]
struct Common {
    ttl: Duration,
    access: Access,
}

impl Common {
    fn ttl(self, caching: Caching) -> Duration {
        match caching {
            Caching::Allowed => self.ttl,
            Caching::Forbidden => Duration::ZERO,
        }
    }

    fn attr(self, attributes: Attributes) -> FileAttr {
        let mtime = attributes.mtime.to_system_time();
        let umask = if attributes.kind == Kind::Link { 0 } else { self.access.umask };
        FileAttr {
            ino: INodeNo(attributes.ino),
            size: attributes.len,
            blocks: attributes.len.div_ceil(512),
            atime: mtime,
            mtime,
            ctime: mtime,
            crtime: mtime,
            kind: file_type(attributes.kind),
            perm: attributes.mode & !umask,
            // For a directory, 1 tells `find` that the number of subdirectories is unknown.
            nlink: 1,
            uid: self.access.uid,
            gid: self.access.gid,
            rdev: 0,
            blksize: IO_SIZE,
            flags: 0,
        }
    }
}

fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Link => FileType::Symlink,
    }
}

fn errno(fs: &Filesystem, error: &FsError) -> Errno {
    Errno::from_i32(fs.errno(error))
}

/// Lists from a directory offset on. Offset 0 begins a listing; any other is one that we gave out.
async fn list(fs: &Filesystem, ino: INodeNo, offset: u64, most: usize) -> Result<Listed, FsError> {
    let generation = if offset == 0 { None } else { Some((offset >> POSITION_BITS) as u32) };
    let position = (offset % (1 << POSITION_BITS)).saturating_sub(DOTS);
    fs.list(ino.0, generation, position, most).await
}

/// One entry of a reply to a listing.
struct ReplyItem<'a> {
    name: &'a OsStr,
    attributes: Attributes,
    /// Where the listing goes on after it.
    next_offset: u64,
    caching: Caching,
}

/// Whether the kernel holds a reference to each entry of a reply.
#[derive(PartialEq)]
enum References {
    Counted,
    NotCounted,
}

/// Offers a listing to `add` until that returns true, as `fuser` does when the entry did not fit.
fn fill(
    fs: &Filesystem,
    Listed { dir, first, entries }: Listed,
    offset: u64,
    references: References,
    mut add: impl FnMut(ReplyItem) -> bool,
) {
    let base = u64::from(dir.generation) << POSITION_BITS;
    let dots = [(".", dir.attributes), ("..", Attributes { ino: dir.parent, ..dir.attributes })];
    for (next_offset, (name, attributes)) in (base + 1..).zip(dots) {
        if next_offset <= offset {
            continue;
        }
        let name = OsStr::new(name);
        let is_full = add(ReplyItem { name, attributes, next_offset, caching: Caching::Forbidden });
        if is_full {
            return;
        }
    }
    let mut inodes = fs.inodes.lock();
    let caching = inodes.caching(&dir);
    for (position, entry) in (first..).zip(&entries) {
        let is_full = add(ReplyItem {
            name: entry.name.as_os_str(),
            attributes: inodes.describe(&dir, entry),
            next_offset: base + DOTS + position + 1,
            caching,
        });
        if is_full {
            return;
        }
        if references == References::Counted {
            inodes.remember(&dir, position, entry);
        }
    }
}

impl Adapter {
    pub(super) fn new(
        fs: Arc<Filesystem>,
        options: &MountOptions,
        offer: Arc<OnceLock<Offer>>,
    ) -> Self {
        let ttl = if options.is_live { Duration::ZERO } else { TTL };
        let common = Common { access: options.access, ttl };
        Self { fs, runtime: Handle::current(), common, kernel: InitFlags::empty(), offer }
    }

    /// Answers on this thread if nothing has to be waited for, and otherwise from a task.
    fn answer<F>(&self, request: impl FnOnce(Arc<Filesystem>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let _context = self.runtime.enter();
        let mut answer = Box::pin(request(self.fs.clone()));
        if (&mut answer).now_or_never().is_none() {
            self.runtime.spawn(answer);
        }
    }

    /// ENOSYS makes a kernel that can do so open by itself from now on, keeping its caches.
    fn opened(&self, ability: InitFlags, flags: FopenFlags, reply: ReplyOpen) {
        if self.kernel.contains(ability) {
            reply.error(Errno::ENOSYS);
        } else {
            reply.opened(FileHandle(0), flags | FopenFlags::FOPEN_KEEP_CACHE);
        }
    }
}

impl fuser::Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.kernel = config.capabilities();
        let minor_version = config.kernel_abi().1;
        self.offer.get_or_init(|| Offer { minor_version, abilities: self.kernel.bits() });
        // Every listing carries attributes. `find` would otherwise look up a large directory's entries
        // by inode number, and each lookup would decode a page.
        let wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS;
        let refused = || io::Error::other("fuser refused a setting that the kernel offers");
        config.add_capabilities(wanted & self.kernel).map_err(|_| refused())?;
        config.set_max_background(MAX_BACKGROUND).map_err(|_| refused())?;
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = Name::new(name.as_bytes());
        let common = self.common;
        // An entry with inode 0 is a miss that the kernel may remember.
        let miss =
            Attributes { ino: 0, kind: Kind::File, len: 0, mode: 0, mtime: Default::default() };
        self.answer(|fs| async move {
            match fs.lookup(parent.0, name).await {
                Ok(answer) => {
                    let attr = common.attr(answer.found.unwrap_or(miss));
                    reply.entry(&common.ttl(answer.caching), &attr, Generation(0));
                }
                Err(error) => reply.error(errno(&fs, &error)),
            }
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, references: u64) {
        self.fs.forget(ino.0, references);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let common = self.common;
        self.answer(|fs| async move {
            match fs.attributes(ino.0).await {
                Ok(attributes) => reply.attr(&common.ttl, &common.attr(attributes)),
                Err(error) => reply.error(errno(&fs, &error)),
            }
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        self.answer(|fs| async move {
            match fs.link_target(ino.0).await {
                Ok(target) => reply.data(&target),
                Err(error) => reply.error(errno(&fs, &error)),
            }
        });
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.common.ttl.is_zero() {
            return reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
        }
        self.opened(InitFlags::FUSE_NO_OPEN_SUPPORT, FopenFlags::empty(), reply);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.opened(InitFlags::FUSE_NO_OPENDIR_SUPPORT, FopenFlags::FOPEN_CACHE_DIR, reply);
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.answer(|fs| async move {
            match fs.read(ino.0, offset, len.into()).await.as_deref() {
                Ok([only]) => reply.data(only),
                Ok(pieces) => reply.data(&pieces.concat()),
                Err(error) => reply.error(errno(&fs, error)),
            }
        });
    }

    fn readdir(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let most = reply.remaining_capacity() / LEAST_ENTRY_LEN + 1;
        self.answer(|fs| async move {
            match list(&fs, ino, offset, most).await {
                Ok(listed) => {
                    fill(&fs, listed, offset, References::NotCounted, |item| {
                        let Attributes { ino, kind, .. } = item.attributes;
                        reply.add(INodeNo(ino), item.next_offset, file_type(kind), item.name)
                    });
                    reply.ok();
                }
                Err(error) => reply.error(errno(&fs, &error)),
            }
        });
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let most = reply.remaining_capacity() / LEAST_ENTRY_PLUS_LEN + 1;
        let common = self.common;
        self.answer(|fs| async move {
            match list(&fs, ino, offset, most).await {
                Ok(listed) => {
                    fill(&fs, listed, offset, References::Counted, |item| {
                        let attr = common.attr(item.attributes);
                        let ttl = common.ttl(item.caching);
                        reply.add(attr.ino, item.next_offset, item.name, &ttl, &attr, Generation(0))
                    });
                    reply.ok();
                }
                Err(error) => reply.error(errno(&fs, &error)),
            }
        });
    }

    /// The attribute is not listed, so that no program copies it.
    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        if name != LOCAL_BYTES {
            // After ENOTSUP for an ACL or a label, `ls -l` stops asking. ENOSYS would end ours too.
            let is_ours = name.as_bytes().starts_with(b"user.");
            return reply.error(if is_ours { Errno::ENODATA } else { Errno::ENOTSUP });
        }
        self.answer(|fs| async move {
            let text = match fs.local_bytes(ino.0).await {
                Ok(Some(len)) => len.to_string(),
                Ok(None) => return reply.error(Errno::ENODATA),
                Err(error) => return reply.error(errno(&fs, &error)),
            };
            if room == 0 {
                // The caller asks how much room to make. The number may have grown by its next call.
                reply.size(u64::MAX.ilog10() + 1);
            } else if text.len() > room as usize {
                reply.error(Errno::ERANGE);
            } else {
                reply.data(text.as_bytes());
            }
        });
    }

    fn listxattr(&self, _: &Request, _: INodeNo, room: u32, reply: ReplyXattr) {
        if room == 0 { reply.size(0) } else { reply.data(&[]) }
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let totals = *self.fs.totals.lock();
        // `df` hides a filesystem with no blocks.
        let blocks = totals.bytes.div_ceil(DISK_BLOCK.into()).max(1);
        reply.statfs(blocks, 0, 0, totals.entries + 1, 0, DISK_BLOCK, MAX_NAME_LEN, DISK_BLOCK);
    }
}
