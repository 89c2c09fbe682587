//! Finds and removes vouchfs mounts by the mount table, so that a stuck one cannot hold us up.

use std::ffi::OsString;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::Device;
use crate::format::Escaped;

pub(super) const SUBTYPE: &str = "vouchfs";
pub(super) const DEVICE: &str = "/dev/fuse";

/// Why mounting or unmounting failed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum MountError {
    #[error("{DEVICE} is missing; run \"modprobe fuse\", or give the container --device {DEVICE}")]
    NoDevice,
    #[error("{DEVICE} cannot be opened: {0}; it should have mode 0666")]
    Device(io::Error),
    #[error("the mountpoint {} {}", Escaped::path(.0), .1)]
    Mountpoint(PathBuf, String),
    #[error("cannot mount at {}: {}", Escaped::path(.0), .1)]
    Mount(PathBuf, String),
    #[error("{} is in use; close what uses it, or pass --lazy", Escaped::path(.0))]
    Busy(PathBuf),
    #[error("cannot unmount {}: {}", Escaped::path(.0), .1)]
    Unmount(PathBuf, String),
    #[error("cannot read the mount table: {0}")]
    Table(io::Error),
}

impl MountError {
    pub(super) fn mount(mountpoint: &Path, error: &io::Error) -> Self {
        let mut cause = error.to_string().trim().replace('\n', " ");
        if cause.contains("no FUSE mount helper") {
            cause =
                "mounting as an ordinary user needs fusermount3; install the fuse3 package".into();
        }
        Self::Mount(mountpoint.to_owned(), cause)
    }
}

/// A vouchfs line of the mount table.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Mount {
    /// It tells a mount from a bind mount of it.
    pub(crate) id: u64,
    pub(crate) path: PathBuf,
    /// What of the tree it shows, from the top. It is empty unless this is a bind mount.
    pub(crate) subtree: PathBuf,
    /// `major:minor`, which no other mounted filesystem on this machine has.
    pub(crate) device: String,
    pub(crate) owner: u32,
    pub(crate) source: String,
}

/// How hard an unmount tries.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Detach {
    /// Fails while the mount is in use.
    WhenIdle,
    /// Leaves the mount table at once.
    Now,
    /// Also fails every request, so that no program stays stuck in one.
    ByForce,
}

fn table() -> Result<Vec<u8>, MountError> {
    std::fs::read("/proc/self/mountinfo").map_err(MountError::Table)
}

pub(crate) fn all() -> Result<Vec<Mount>, MountError> {
    Ok(table()?.split(|&byte| byte == b'\n').filter_map(parse_line).collect())
}

/// The topmost vouchfs mount at a path that [`resolve`] returned.
pub(crate) fn at(path: &Path) -> Result<Option<Mount>, MountError> {
    Ok(all()?.into_iter().rfind(|mount| mount.path == path))
}

/// Makes a path absolute and free of links, as far as it exists and without a `stat` of its end.
pub(crate) fn resolve(path: &Path) -> PathBuf {
    let path: PathBuf = std::path::absolute(path).as_deref().unwrap_or(path).components().collect();
    path.canonicalize().unwrap_or_else(|_| match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) => resolve(parent).join(name),
        _ => path.clone(),
    })
}

/// Fails with the cause if a mount at this resolved path cannot work.
pub(crate) fn check_mountable(path: &Path) -> Result<(), MountError> {
    let refuse = |why: String| Err(MountError::Mountpoint(path.to_owned(), why));
    match std::fs::metadata(path) {
        Ok(metadata) if metadata.is_dir() => {}
        Ok(_) => return refuse("is not a directory".into()),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            return refuse("does not exist; create it first".into());
        }
        Err(error) => return refuse(format!("cannot be used: {error}")),
    }
    check_device()
}

pub(crate) fn check_device() -> Result<(), MountError> {
    match std::fs::File::options().read(true).write(true).open(DEVICE) {
        Ok(_) => Ok(()),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Err(MountError::NoDevice),
        Err(error) => Err(MountError::Device(error)),
    }
}

/// Whether this is an open FUSE device.
pub(crate) fn is_device(descriptor: &OwnedFd) -> bool {
    rustix::fs::fstat(descriptor).is_ok_and(|stat| stat.st_rdev == rustix::fs::makedev(10, 229))
}

impl Mount {
    /// Once the kernel has ended a mount, a new one may have its place and its device number.
    pub(crate) fn detach_if_served_by(&self, device: &Device) -> Result<(), MountError> {
        // A directory above it may have been renamed.
        let now = all()?.into_iter().find(|now| now.id == self.id && now.device == self.device);
        match now {
            Some(now) if device.is_connected() && at(&now.path)?.as_ref() == Some(&now) => {
                now.unmount(Detach::Now)
            }
            _ => Ok(()),
        }
    }

    /// Whether its process is gone. This waits for a process that is stopped.
    pub(crate) fn is_dead(&self) -> bool {
        matches!(rustix::fs::statfs(&self.path), Err(Errno::NOTCONN | Errno::CONNABORTED))
    }

    /// Unmounting a path takes whatever is on top.
    fn is_covered(&self) -> Result<bool, MountError> {
        let own_path = self.path.as_os_str().as_encoded_bytes();
        let is_here = |line: &&[u8]| {
            let mountpoint = line.split(|&byte| byte == b' ').nth(4);
            mountpoint.is_some_and(|path| unescape(path) == own_path)
        };
        let table = table()?;
        let topmost = table.rsplit(|&byte| byte == b'\n').find(is_here);
        Ok(topmost.is_some_and(|line| parse_line(line).as_ref() != Some(self)))
    }

    /// Fails all requests through the FUSE control filesystem, if that is mounted. This needs no root.
    fn abort(&self) {
        let number = self.device.rsplit(':').next().unwrap_or_default();
        let _ = std::fs::write(format!("/sys/fs/fuse/connections/{number}/abort"), "1");
    }

    pub(crate) fn unmount(&self, detach: Detach) -> Result<(), MountError> {
        if detach == Detach::ByForce {
            self.abort();
        }
        if self.is_covered()? {
            return Err(
                self.unmount_error("another filesystem is mounted over it; unmount that first")
            );
        }
        let flags = match detach {
            Detach::WhenIdle => UnmountFlags::empty(),
            Detach::Now => UnmountFlags::DETACH,
            Detach::ByForce => UnmountFlags::DETACH | UnmountFlags::FORCE,
        };
        match rustix::mount::unmount(&self.path, flags | UnmountFlags::NOFOLLOW) {
            Ok(()) => Ok(()),
            Err(Errno::BUSY) => Err(MountError::Busy(self.path.clone())),
            Err(Errno::PERM) => self.unmount_as_user(detach),
            Err(error) => Err(self.unmount_error(error)),
        }
    }

    fn unmount_as_user(&self, detach: Detach) -> Result<(), MountError> {
        let option = if detach == Detach::WhenIdle { "-u" } else { "-uz" };
        let run = |name| {
            Command::new(name).args([option, "--"]).arg(&self.path).env("LC_ALL", "C").output()
        };
        let output = run("fusermount3")
            .or_else(|_| run("fusermount"))
            .map_err(|error| self.unmount_error(format!("fusermount3 cannot be run: {error}")))?;
        if output.status.success() {
            return Ok(());
        }
        let cause = Escaped(output.stderr.trim_ascii()).to_string();
        if cause.ends_with("busy") {
            return Err(MountError::Busy(self.path.clone()));
        }
        Err(self.unmount_error(cause))
    }

    fn unmount_error(&self, cause: impl ToString) -> MountError {
        MountError::Unmount(self.path.clone(), cause.to_string())
    }
}

/// Reads a line as proc_pid_mountinfo(5) describes it.
pub(crate) fn parse_line(line: &[u8]) -> Option<Mount> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let [id, _, device, root, path, .., b"-", kind, source, options] = fields[..] else {
        return None;
    };
    if kind.strip_prefix(b"fuse.")? != SUBTYPE.as_bytes() {
        return None;
    }
    let owner =
        str::from_utf8(options).ok()?.split(',').find_map(|o| o.strip_prefix("user_id="))?;
    let device = str::from_utf8(device).ok()?.to_owned();
    Some(Mount {
        id: str::from_utf8(id).ok()?.parse().ok()?,
        path: OsString::from_vec(unescape(path)).into(),
        subtree: OsString::from_vec(unescape(root.strip_prefix(b"/")?)).into(),
        device,
        owner: owner.parse().ok()?,
        source: String::from_utf8_lossy(&unescape(source)).into_owned(),
    })
}

/// The kernel writes white space and backslashes as three octal digits.
fn unescape(mut field: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let Some(&first) = field.split_off_first() {
        if first == b'\\'
            && let Some(byte) = leading_octal(field)
        {
            bytes.push(byte);
            field = &field[3..];
        } else {
            bytes.push(first);
        }
    }
    bytes
}

fn leading_octal(text: &[u8]) -> Option<u8> {
    u8::from_str_radix(str::from_utf8(text.get(..3)?).ok()?, 8).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_our_lines_of_the_mount_table_are_read() {
        let line = br"36 35 0:52 /sub /mnt/a\040b\134 ro shared:1 - fuse.vouchfs http://x/ ro,user_id=7,group_id=8";
        let expected = Mount {
            id: 36,
            path: r"/mnt/a b\".into(),
            subtree: "sub".into(),
            device: "0:52".into(),
            owner: 7,
            source: "http://x/".into(),
        };
        assert_eq!(parse_line(line), Some(expected));
        assert_eq!(parse_line(b"36 35 0:52 / /mnt ro - fuse.rclone x ro,user_id=7"), None);
    }
}
