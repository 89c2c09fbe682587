//! Adapts the filesystem to `fuser`, and tells the kernel to keep all that it can.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, MountOption, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs, ReplyXattr, Request,
    SessionACL,
};
use futures_util::FutureExt;
use rustix::event::{PollFd, PollFlags, Timespec};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use super::inodes::{Attributes, Kind};
use super::mounts::{MountError, SUBTYPE};
use super::{Filesystem, FsError, Listed};
use crate::format::Name;

/// We tell the kernel of each change, so it may keep answers for as long as it likes.
const TTL: Duration = Duration::from_secs(365 * 24 * 3600);
/// Tells `cp` and the C library to read in pieces of the kernel's readahead size.
const IO_SIZE: u32 = 128 * 1024;
const DISK_BLOCK: u32 = 4096;
/// Reads that wait for a dead origin must not use up the slots that cached reads need. For a user
/// who is not root, the kernel lowers this to about 330 for each GiB of memory.
const MAX_BACKGROUND: u16 = 4096;
/// They get half of the cores. With more, they wake each other and contend for the kernel's queue.
const MAX_THREADS: usize = 4;
/// `.` and `..` take the first two offsets of a directory.
const DOTS: u64 = 2;
/// The bits of an offset above these hold the generation of the directory.
const POSITION_BITS: u32 = 33;
const LOCAL_BYTES: &str = "user.vouchfs.local_bytes";

#[derive(Clone, Copy)]
pub(crate) struct Access {
    pub(crate) allow_other: bool,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) umask: u16,
    pub(crate) may_execute: bool,
}

pub(crate) struct MountOptions {
    /// What the mount table shows as the source. Everyone can read it.
    pub(crate) source: String,
    pub(crate) access: Access,
    /// The file grows and loses its start, so the kernel may keep neither its size nor its bytes.
    pub(crate) is_live: bool,
}

/// The link to the kernel, which threads of its own are answering.
pub(crate) struct Connection {
    pub(crate) kernel: Kernel,
    device: OwnedFd,
    ended: oneshot::Receiver<io::Result<()>>,
}

/// Makes the kernel forget. The calls may block, and fail only where there is nothing to forget.
#[derive(Clone)]
pub(crate) struct Kernel(fuser::Notifier);

impl Kernel {
    pub(super) fn forget_name(&self, dir: u64, name: &Name) {
        let _ = self.0.inval_entry(INodeNo(dir), name.as_os_str());
    }

    pub(super) fn forget_listing(&self, dir: u64) {
        // Only this call waits for a listing that is on its way, which the kernel would else keep.
        let _ = self.0.inval_entry(INodeNo(dir), OsStr::new("\n"));
        let _ = self.0.inval_inode(INodeNo(dir), 0, 0);
    }

    /// Linux before 6.16 cannot do this.
    pub(super) fn forget_all_names(&self) {
        let _ = self.0.inc_epoch();
    }
}

impl Connection {
    /// Waits for the filesystem to be unmounted everywhere.
    pub(crate) async fn ended(&mut self) -> io::Result<()> {
        (&mut self.ended).await.map_err(io::Error::other)?
    }

    pub(crate) fn is_connected(&self) -> bool {
        let mut device = [PollFd::new(&self.device, PollFlags::empty())];
        rustix::event::poll(&mut device, Some(&Timespec::default())) == Ok(0)
    }
}

pub(crate) fn mount(
    fs: Arc<Filesystem>,
    mountpoint: &Path,
    options: MountOptions,
) -> Result<Connection, MountError> {
    let mut config = fuser::Config::default();
    config.mount_options = vec![
        MountOption::RO,
        MountOption::NoSuid,
        MountOption::NoDev,
        MountOption::DefaultPermissions,
        MountOption::FSName(options.source),
        // `MountOption::Subtype` reaches the kernel only by way of fusermount3.
        MountOption::CUSTOM(format!("subtype={SUBTYPE}")),
    ];
    config.mount_options.extend((!options.access.may_execute).then_some(MountOption::NoExec));
    config.acl = if options.access.allow_other { SessionACL::All } else { SessionACL::Owner };
    config.n_threads = Some(
        std::thread::available_parallelism().map_or(1, |n| (n.get() / 2).clamp(1, MAX_THREADS)),
    );

    let common =
        Common { access: options.access, ttl: if options.is_live { Duration::ZERO } else { TTL } };
    let adapter = Adapter { fs, runtime: Handle::current(), common, kernel: InitFlags::empty() };

    let failed = |error| MountError::mount(mountpoint, &error);
    let session = fuser::Session::new(adapter, mountpoint, &config).map_err(failed)?;
    let device = session.as_fd().try_clone_to_owned().map_err(failed)?;
    let (kernel, (sender, ended)) = (Kernel(session.notifier()), oneshot::channel());
    std::thread::Builder::new().spawn(move || sender.send(session.run())).map_err(failed)?;
    Ok(Connection { kernel, device, ended })
}

struct Adapter {
    fs: Arc<Filesystem>,
    runtime: Handle,
    common: Common,
    /// What the kernel can do.
    kernel: InitFlags,
}

/// What all entries have in common.
#[derive(Clone, Copy)]
struct Common {
    ttl: Duration,
    access: Access,
}

impl Common {
    fn ttl(self, is_settled: bool) -> Duration {
        if is_settled { self.ttl } else { Duration::ZERO }
    }

    fn attr(self, attributes: Attributes) -> FileAttr {
        let mtime = attributes.mtime.to_system_time();
        FileAttr {
            ino: INodeNo(attributes.ino),
            size: attributes.len,
            blocks: attributes.len.div_ceil(512),
            atime: mtime,
            mtime,
            ctime: mtime,
            crtime: mtime,
            kind: file_type(attributes.kind),
            perm: attributes.mode
                & !if attributes.kind == Kind::Link { 0 } else { self.access.umask },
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

async fn list(fs: &Filesystem, ino: INodeNo, offset: u64, most: usize) -> Result<Listed, FsError> {
    let generation = (offset > 0).then_some((offset >> POSITION_BITS) as u32);
    fs.list(ino.0, generation, (offset % (1 << POSITION_BITS)).saturating_sub(DOTS), most).await
}

/// Offers a listing to `add` until it says that the reply is full.
///
/// `add` gets the offset after the entry, and whether the kernel may keep it.
/// If `is_counted`, each entry that fits is a reference.
fn fill(
    fs: &Filesystem,
    Listed { dir, first, entries }: Listed,
    offset: u64,
    is_counted: bool,
    mut add: impl FnMut(u64, &OsStr, Attributes, bool) -> bool,
) {
    let base = u64::from(dir.generation) << POSITION_BITS;
    let dots = [(".", dir.attributes), ("..", Attributes { ino: dir.parent, ..dir.attributes })];
    for (next, (name, attributes)) in (base + 1..).zip(dots).filter(|(next, _)| *next > offset) {
        if add(next, name.as_ref(), attributes, false) {
            return;
        }
    }
    let mut inodes = fs.inodes.lock();
    let is_settled = inodes.is_settled(&dir);
    for (position, entry) in (first..).zip(&entries) {
        if add(
            base + position + DOTS + 1,
            entry.name.as_os_str(),
            inodes.describe(&dir, entry),
            is_settled,
        ) {
            return;
        }
        if is_counted {
            inodes.remember(&dir, position, entry);
        }
    }
}

impl Adapter {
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
        match self.kernel.contains(ability) {
            true => reply.error(Errno::ENOSYS),
            false => reply.opened(FileHandle(0), flags | FopenFlags::FOPEN_KEEP_CACHE),
        }
    }
}

impl fuser::Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.kernel = config.capabilities();
        // Every listing carries attributes. `find` would otherwise look up a large directory's entries
        // by inode number, and each lookup would decode a page.
        let wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS;
        let refused = |_| io::Error::other("fuser refused a setting that the kernel offers");
        config.add_capabilities(wanted & self.kernel).map_err(|_| refused(0))?;
        config.set_max_background(MAX_BACKGROUND).map_err(refused)?;
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (name, common) = (Name::new(name.as_bytes()), self.common);
        // An entry with inode 0 is a miss that the kernel may remember.
        let miss =
            Attributes { ino: 0, kind: Kind::File, len: 0, mode: 0, mtime: Default::default() };
        self.answer(|fs| async move {
            match fs.lookup(parent.0, name).await {
                Ok((found, is_settled)) => reply.entry(
                    &common.ttl(is_settled),
                    &common.attr(found.unwrap_or(miss)),
                    Generation(0),
                ),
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
        // An entry takes at least 32 bytes of the reply.
        let most = reply.remaining_capacity() / 32 + 1;
        self.answer(|fs| async move {
            match list(&fs, ino, offset, most).await {
                Ok(listed) => {
                    fill(&fs, listed, offset, false, |next, name, attributes, _| {
                        reply.add(INodeNo(attributes.ino), next, file_type(attributes.kind), name)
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
        // An entry with its attributes takes at least 160 bytes of the reply.
        let (most, common) = (reply.remaining_capacity() / 160 + 1, self.common);
        self.answer(|fs| async move {
            match list(&fs, ino, offset, most).await {
                Ok(listed) => {
                    fill(&fs, listed, offset, true, |next, name, attributes, is_settled| {
                        let attr = common.attr(attributes);
                        reply.add(
                            attr.ino,
                            next,
                            name,
                            &common.ttl(is_settled),
                            &attr,
                            Generation(0),
                        )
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
            match fs.local_bytes(ino.0).await.map(|len| len.map(|len| len.to_string())) {
                Ok(None) => reply.error(Errno::ENODATA),
                // The number may have grown by the time that it is asked for.
                Ok(Some(_)) if room == 0 => reply.size(u64::MAX.ilog10() + 1),
                Ok(Some(text)) if text.len() > room as usize => reply.error(Errno::ERANGE),
                Ok(Some(text)) => reply.data(text.as_bytes()),
                Err(error) => reply.error(errno(&fs, &error)),
            }
        });
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let totals = *self.fs.totals.lock();
        // `df` hides a filesystem with no blocks.
        let blocks = totals.bytes.div_ceil(DISK_BLOCK.into()).max(1);
        reply.statfs(blocks, 0, 0, totals.entries + 1, 0, DISK_BLOCK, 255, DISK_BLOCK);
    }
}
