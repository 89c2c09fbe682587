//! Mounts a filesystem or takes one over, and holds the link to the kernel.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::{Arc, OnceLock};

use fuser::{MountOption, Session, SessionACL};
use rustix::mount::UnmountFlags;
use tokio::sync::oneshot;

use super::Filesystem;
use super::device::{self, Device};
use super::fuse::Adapter;
use super::kernel::Kernel;
use super::mounts::{MountError, SUBTYPE};

const MAX_THREADS: usize = 4;

/// Who may do what in a mount.
#[derive(Clone, Copy)]
pub(crate) struct Access {
    pub(crate) allow_other: bool,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) umask: u16,
    pub(crate) may_execute: bool,
    pub(crate) may_follow_links: bool,
}

/// What the kernel is told about a mount.
pub(crate) struct MountOptions {
    /// What the mount table shows as the source. Everyone can read it.
    pub(crate) source: String,
    pub(crate) access: Access,
    /// The file grows and loses its start, so the kernel may keep neither its size nor its bytes.
    pub(crate) is_live: bool,
}

/// Where the link to the kernel comes from.
pub(crate) enum Attachment {
    /// A new mount.
    Mount,
    /// Another program has mounted this device, and nobody has answered it yet.
    Mounted(OwnedFd),
    /// A process that has died was answering it.
    TakenOver(Device),
}

/// The link to the kernel, which threads of its own are answering.
pub(crate) struct Connection {
    pub(crate) kernel: Kernel,
    pub(crate) device: Device,
    ended: oneshot::Receiver<io::Result<()>>,
}

impl Connection {
    /// Starts the threads that answer the kernel for `fs`. It needs a runtime.
    pub(crate) fn open(
        fs: Arc<Filesystem>,
        mountpoint: &Path,
        attachment: Attachment,
        options: &MountOptions,
    ) -> Result<Self, MountError> {
        let mut has_mounted = false;
        let open = || {
            let attachment = match attachment {
                Attachment::Mount => {
                    let device = device::mount(mountpoint, options)?;
                    has_mounted = device.is_some();
                    device.map_or(Attachment::Mount, Attachment::Mounted)
                }
                other => other,
            };
            let offer = Arc::new(OnceLock::new());
            let adapter = Adapter::new(fs, options, offer.clone());
            let session = session(adapter, mountpoint, attachment, options)?;
            let descriptor = session.as_fd().try_clone_to_owned()?;
            let device = Device { descriptor, offer: offer.get().copied().unwrap_or_default() };
            let kernel = Kernel::start(session.notifier(), session.as_fd())?;
            let (sender, ended) = oneshot::channel();
            std::thread::Builder::new().spawn(move || sender.send(session.run()))?;
            Ok(Self { kernel, device, ended })
        };
        let result = open();
        if result.is_err() && has_mounted {
            let _ = rustix::mount::unmount(mountpoint, UnmountFlags::DETACH);
        }
        result.map_err(|error| MountError::mount(mountpoint, &error))
    }

    /// Waits for the filesystem to be unmounted everywhere.
    pub(crate) async fn ended(&mut self) -> io::Result<()> {
        (&mut self.ended).await.map_err(io::Error::other)?
    }
}

fn session(
    adapter: Adapter,
    mountpoint: &Path,
    attachment: Attachment,
    options: &MountOptions,
) -> io::Result<Session<Adapter>> {
    let config = config(options);
    // The kernel keeps other users out, unless whoever mounted has let them in.
    let on = |adapter, device| Session::from_fd(adapter, device, SessionACL::All, config.clone());
    match attachment {
        // By way of fusermount3.
        Attachment::Mount => Session::new(adapter, mountpoint, &config),
        Attachment::Mounted(device) => on(adapter, device),
        Attachment::TakenOver(device) => {
            let session = device.resume(|socket| on(adapter, socket))?;
            device.resend()?;
            Ok(session)
        }
    }
}

fn config(options: &MountOptions) -> fuser::Config {
    let mut config = fuser::Config::default();
    config.mount_options = vec![
        MountOption::RO,
        MountOption::NoSuid,
        MountOption::NoDev,
        MountOption::DefaultPermissions,
        MountOption::FSName(options.source.clone()),
        MountOption::Subtype(SUBTYPE.into()),
    ];
    if !options.access.may_execute {
        config.mount_options.push(MountOption::NoExec);
    }
    if !options.access.may_follow_links {
        config.mount_options.push(MountOption::CUSTOM("nosymfollow".into()));
    }
    config.acl = if options.access.allow_other { SessionACL::All } else { SessionACL::Owner };
    // With more than half of the cores, the threads wake each other and contend for the kernel's queue.
    let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get());
    config.n_threads = Some((cores / 2).clamp(1, MAX_THREADS));
    config
}
