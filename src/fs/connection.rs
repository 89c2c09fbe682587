//! Mounts a filesystem, and holds the link to the kernel.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use fuser::{INodeNo, MountOption, SessionACL};
use rustix::event::{PollFd, PollFlags, Timespec};
use tokio::sync::oneshot;

use super::Filesystem;
use super::fuse::Adapter;
use super::mounts::{MountError, SUBTYPE};
use crate::format::Name;

const MAX_THREADS: usize = 4;

/// Who may do what in a mount.
#[derive(Clone, Copy)]
pub(crate) struct Access {
    pub(crate) allow_other: bool,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) umask: u16,
    pub(crate) may_execute: bool,
}

/// What the kernel is told about a mount.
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

/// Mounts `fs`, and starts the threads that answer the kernel. It needs a runtime.
pub(crate) fn mount(
    fs: Arc<Filesystem>,
    mountpoint: &Path,
    options: MountOptions,
) -> Result<Connection, MountError> {
    let failed = |error| MountError::mount(mountpoint, &error);
    let adapter = Adapter::new(fs, &options);
    let session = fuser::Session::new(adapter, mountpoint, &config(options)).map_err(failed)?;
    let device = session.as_fd().try_clone_to_owned().map_err(failed)?;
    let kernel = Kernel(session.notifier());
    let (sender, ended) = oneshot::channel();
    std::thread::Builder::new().spawn(move || sender.send(session.run())).map_err(failed)?;
    Ok(Connection { kernel, device, ended })
}

fn config(options: MountOptions) -> fuser::Config {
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
    if !options.access.may_execute {
        config.mount_options.push(MountOption::NoExec);
    }
    config.acl = if options.access.allow_other { SessionACL::All } else { SessionACL::Owner };
    // With more than half of the cores, the threads wake each other and contend for the kernel's queue.
    let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get());
    config.n_threads = Some((cores / 2).clamp(1, MAX_THREADS));
    config
}
