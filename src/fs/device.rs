//! The FUSE device itself: mounting it, and handing it from a process that has died to the next.
#![allow(unsafe_code)]

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;

use fuser::InitFlags;
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::mount::MountFlags;
use rustix::net::{AddressFamily, SocketFlags, SocketType};
use serde::{Deserialize, Serialize};

use super::MountOptions;
use super::mounts::{DEVICE, SUBTYPE};

/// These are from `linux/fuse.h`.
const CLONE_IOCTL: libc::Ioctl = libc::_IOR::<u32>(229, 0);
const INIT_OPCODE: u32 = 26;
const NOTIFY_RESEND: u32 = 7;
const MAJOR_VERSION: u32 = 7;
const IN_HEADER_LEN: usize = 40;
const INIT_LEN: usize = 64;
const OUT_HEADER_LEN: u32 = 16;
const MAX_READAHEAD: u32 = 128 << 10;

/// What the kernel has offered at the start. It says so only once.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Offer {
    pub(super) minor_version: u32,
    pub(super) abilities: u64,
}

/// Keeps a connection to the kernel alive while no process answers it.
pub(crate) struct Device {
    pub(crate) descriptor: OwnedFd,
    pub(crate) offer: Offer,
}

impl Device {
    /// False once the filesystem is unmounted everywhere.
    pub(crate) fn is_connected(&self) -> bool {
        let mut device = [PollFd::new(&self.descriptor, PollFlags::empty())];
        rustix::event::poll(&mut device, Some(&Timespec::default())) == Ok(0)
    }

    /// A handle for another process.
    ///
    /// The requests that a process has read and not answered belong to its open file. Where the kernel
    /// can send them again, that file has to stay open. Elsewhere it has to close with its process,
    /// which fails them.
    pub(crate) fn share(&self) -> io::Result<Self> {
        let descriptor = if self.can_resend() {
            self.descriptor.try_clone()?
        } else {
            reopen(self.descriptor.as_fd())?
        };
        Ok(Self { descriptor, offer: self.offer })
    }

    /// Has the kernel send again what the last process has left unanswered.
    pub(super) fn resend(&self) -> io::Result<()> {
        if self.can_resend() {
            let header = [OUT_HEADER_LEN, NOTIFY_RESEND, 0, 0].map(u32::to_ne_bytes);
            rustix::io::write(&self.descriptor, header.as_flattened())?;
        }
        Ok(())
    }

    /// Linux 6.9 and later can.
    fn can_resend(&self) -> bool {
        InitFlags::from_bits_retain(self.offer.abilities).contains(InitFlags::FUSE_HAS_RESEND)
    }

    /// Starts a session on a connection that is under way.
    ///
    /// `fuser` begins every session by reading INIT. So `start` gets a socket that has the kernel's
    /// offer once more, and the device then takes the number of that socket.
    pub(super) fn resume<S: AsFd>(
        &self,
        start: impl FnOnce(OwnedFd) -> io::Result<S>,
    ) -> io::Result<S> {
        let (ours, theirs) = rustix::net::socketpair(
            AddressFamily::UNIX,
            SocketType::SEQPACKET,
            SocketFlags::CLOEXEC,
            None,
        )?;
        rustix::io::write(&ours, &self.offer.as_request())?;
        let session = start(theirs)?;
        replace(session.as_fd(), self.descriptor.as_fd())?;
        Ok(session)
    }
}

impl Offer {
    fn as_request(self) -> Vec<u8> {
        let len = IN_HEADER_LEN + INIT_LEN;
        let abilities = self.abilities | InitFlags::FUSE_INIT_EXT.bits();
        let mut request = [len as u32, INIT_OPCODE].map(u32::to_ne_bytes).concat();
        request.extend(1u64.to_ne_bytes());
        request.resize(IN_HEADER_LEN, 0);
        let [low, high] = [abilities as u32, (abilities >> u32::BITS) as u32];
        let fields = [MAJOR_VERSION, self.minor_version, MAX_READAHEAD, low, high];
        request.extend(fields.map(u32::to_ne_bytes).concat());
        request.resize(len, 0);
        request
    }
}

/// Mounts without fusermount3. `None` if this user may not.
///
/// `fuser` would name the subtype in an option that Linux before 5.4 refuses.
pub(super) fn mount(mountpoint: &Path, options: &MountOptions) -> io::Result<Option<OwnedFd>> {
    let device = open()?;
    let access = options.access;
    let mut flags = MountFlags::RDONLY | MountFlags::NOSUID | MountFlags::NODEV;
    flags.set(MountFlags::NOEXEC, !access.may_execute);
    flags.set(MountFlags::NOSYMFOLLOW, !access.may_follow_links);
    let data = format!(
        "fd={},rootmode={:o},user_id={},group_id={},default_permissions{}",
        device.as_raw_fd(),
        libc::S_IFDIR,
        rustix::process::getuid().as_raw(),
        rustix::process::getgid().as_raw(),
        if access.allow_other { ",allow_other" } else { "" },
    );
    let kind = format!("fuse.{SUBTYPE}");
    match rustix::mount::mount(&options.source, mountpoint, kind, flags, &*CString::new(data)?) {
        Ok(()) => Ok(Some(device)),
        Err(rustix::io::Errno::PERM) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

fn open() -> io::Result<OwnedFd> {
    Ok(File::options().read(true).write(true).open(DEVICE)?.into())
}

/// Another open file for the same connection.
pub(super) fn reopen(device: BorrowedFd<'_>) -> io::Result<OwnedFd> {
    let clone = open()?;
    let number = device.as_raw_fd() as u32;
    // SAFETY: the call reads one `u32` through the pointer.
    if unsafe { libc::ioctl(clone.as_raw_fd(), CLONE_IOCTL, &raw const number) } != 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(clone)
}

/// Makes the number of `old` stand for the file of `new`.
pub(super) fn replace(old: BorrowedFd<'_>, new: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: the number stays open throughout, so its owner still has a valid descriptor.
    if unsafe { libc::dup3(new.as_raw_fd(), old.as_raw_fd(), libc::O_CLOEXEC) } == -1 {
        return Err(io::Error::last_os_error());
    }
    Ok(())
}
