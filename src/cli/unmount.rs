//! `vouchfs unmount`: detaches a mount, and waits for its process to end.

use std::path::PathBuf;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::process::PidfdFlags;

use super::{Failure, control};
use crate::format::Escaped;
use crate::fs::mounts::{self, Detach, Mount};

/// How long to wait for the process. It stays longer only if it is still mounted somewhere else.
const EXIT_WAIT: Timespec = Timespec { tv_sec: 3, tv_nsec: 0 };

#[derive(clap::Args)]
pub(super) struct Args {
    /// Where the mount is
    mountpoint: PathBuf,

    /// Detach a mount that is in use; it ends when its last file is closed
    #[arg(short = 'z', long)]
    lazy: bool,

    /// Also fail all that programs are waiting for, even if the mount's process is stuck
    #[arg(short, long)]
    force: bool,
}

pub(super) fn run(args: &Args) -> Result<(), Failure> {
    let path = mounts::resolve(&args.mountpoint);
    let not_ours = || Failure::new(format_args!("{} is not a vouchfs mount", Escaped::path(&path)));
    let mount = mounts::at(&path)?.ok_or_else(not_ours)?;
    if args.force {
        return Ok(mount.unmount(Detach::ByForce)?);
    }
    if args.lazy {
        mount.unmount(Detach::Now)?;
        save_records(&mount);
        return Ok(());
    }
    if control::is_dead(&mount) {
        return Ok(mount.unmount(Detach::Now)?);
    }
    let pid = control::Client::connect(&mount).and_then(|client| client.pid());
    let process = pid.and_then(|pid| rustix::process::pidfd_open(pid, PidfdFlags::empty()).ok());
    mount.unmount(Detach::WhenIdle)?;
    // Waiting means that the cache is complete and the ports are free when this command returns.
    if let Some(process) = process
        && rustix::event::poll(&mut [PollFd::new(&process, PollFlags::IN)], Some(&EXIT_WAIT))
            == Ok(1)
    {
        return Ok(());
    }
    save_records(&mount);
    Ok(())
}

/// For a process that lives on, as it does for a bind mount or a container.
fn save_records(mount: &Mount) {
    if let Some(client) = control::Client::connect(mount)
        && let Ok(mut answers) = client.ask(&control::Request::SaveRecords)
    {
        answers.next();
    }
}
