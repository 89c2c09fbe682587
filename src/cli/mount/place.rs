//! Checks the mountpoint, and clears it of dead mounts.

use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::path::{Path, PathBuf};

use crate::cli::{control, disk};
use crate::format::Escaped;
use crate::fs::Attachment;
use crate::fs::mounts::{self, Detach, MountError};

/// What a mountpoint is ready for.
pub(super) enum Place {
    Free(PathBuf, Attachment),
    /// The source that was named is mounted there already.
    Done,
}

/// With `source`, a live mount that shows it is no error.
///
/// `/dev/fd/N` names a device among `inherited` that the caller has mounted, as it does for libfuse.
pub(super) fn prepare(
    given: &Path,
    source: Option<&str>,
    inherited: &mut Vec<OwnedFd>,
) -> Result<Place, MountError> {
    if let Some(number) = descriptor_in(given) {
        let device = inherited.extract_if(.., |one| one.as_raw_fd() == number).next();
        let Some(device) = device.filter(mounts::is_device) else {
            return Err(MountError::Mountpoint(
                given.to_owned(),
                "is not an open /dev/fuse".into(),
            ));
        };
        // No program that we start may keep it.
        let _ = rustix::io::fcntl_setfd(&device, rustix::io::FdFlags::CLOEXEC);
        return Ok(Place::Free(given.to_owned(), Attachment::Mounted(device)));
    }
    let mountpoint = mounts::resolve(given);
    while let Some(mount) = mounts::at(&mountpoint)? {
        if control::is_dead(&mount) {
            mount.unmount(Detach::Now)?;
        } else if source == Some(&mount.source) {
            return Ok(Place::Done);
        } else {
            let cause = "has a vouchfs mount already; remove that with \"vouchfs unmount\"";
            return Err(MountError::Mountpoint(mountpoint, cause.into()));
        }
    }
    mounts::check_mountable(&mountpoint)?;
    Ok(Place::Free(mountpoint, Attachment::Mount))
}

fn descriptor_in(path: &Path) -> Option<RawFd> {
    path.to_str()?.strip_prefix("/dev/fd/")?.parse().ok()
}

/// A mount that had to read through itself would wait for itself.
pub(super) fn refuse_under(mountpoint: &Path, what: &str, path: &Path) -> Result<(), MountError> {
    let owned = path.to_owned();
    // On a disk that hangs no link can be followed, so the path is judged as it is spelled.
    let resolved = disk::try_at_start(move || mounts::resolve(&owned));
    if !resolved.as_deref().unwrap_or(path).starts_with(mountpoint) {
        return Ok(());
    }
    Err(MountError::Mountpoint(
        mountpoint.to_owned(),
        format!("would hide {what}, {}", Escaped::path(path)),
    ))
}
