//! `vouchfs mount`

mod access;
mod metrics;
mod place;
mod prefetch;
mod report;
mod requests;
mod running;
mod serve;
mod source_check;
mod supervisor;
mod updates;

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::daemon::{self, Forked};
use super::logging::{self, Log};
use super::process::{self, Runtime};
use super::source::SourceArgs;
use super::subdir::SubdirArgs;
use super::values::parse_timeout;
use super::{Failure, listen};
use crate::format::Escaped;
use crate::{content, descriptors};
use place::Place;
use supervisor::{Outcome, Start, Terms};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    source: SourceArgs,

    #[command(flatten)]
    subdir: SubdirArgs,

    /// An existing directory, or /dev/fd/N for a FUSE device that is mounted already
    mountpoint: Option<PathBuf>,

    /// Stay in the foreground, and log to standard error
    #[arg(short, long)]
    pub(super) foreground: bool,

    /// Append the log to this file [default: the journal, or ~/.local/state/vouchfs/mount.log]
    #[arg(long, value_name = "FILE")]
    log_file: Option<PathBuf>,

    /// Serve /metrics for Prometheus here
    #[arg(long, value_name = "ADDR:PORT", value_parser = listen::parse_listen)]
    metrics: Option<std::net::SocketAddr>,

    /// How often to look for a new revision of a signed tree
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parse_timeout)]
    refresh: Duration,

    #[command(flatten)]
    access: access::AccessArgs,

    #[command(flatten)]
    prefetch: prefetch::PrefetchArgs,

    #[arg(skip)]
    is_from_helper: bool,
}

impl Args {
    /// For a call from mount(8).
    pub(super) fn set_from_helper(&mut self) {
        self.is_from_helper = true;
    }

    /// Whether mount(8) or a service manager has started it, so that nobody is there to try again.
    fn is_unattended(&self) -> bool {
        self.is_from_helper || std::env::var_os("NOTIFY_SOCKET").is_some()
    }

    /// These must stay the same for a worker that cannot return to the working directory.
    fn fix_paths(&mut self) {
        self.source.fix_paths();
        for path in [&mut self.log_file, self.prefetch.record_mut()].into_iter().flatten() {
            *path = std::path::absolute(&*path).unwrap_or(path.clone());
        }
    }

    fn open_log(&self) -> Result<Log, Failure> {
        match &self.log_file {
            Some(path) => logging::to_file(path),
            None if self.foreground => Ok(logging::to_terminal()),
            None => Ok(logging::to_default()),
        }
    }

    /// For a mount that has started, and must not end for want of its log.
    fn reopen_log(&self) -> Log {
        self.open_log().unwrap_or_else(|_| logging::to_default())
    }
}

pub(super) fn run(mut args: Args) -> Result<(), Failure> {
    process::check_descriptor_limit()?;
    let mut inherited = descriptors::inherited();
    let given = args.source.take_target(args.mountpoint.take(), "MOUNTPOINT")?;
    // `mount -a` takes a source that the mount table spells differently for one that is not mounted.
    let source = if args.is_from_helper { args.source.shown_source() } else { None };
    let Place::Free(mountpoint, attachment) =
        place::prepare(&given, source.as_deref(), &mut inherited)?
    else {
        return Ok(());
    };
    place::refuse_under(&mountpoint, "the cache", &args.source.cache.fix_dir()?)?;
    args.fix_paths();
    process::outlive_file_size_limit();
    // All workers show the same.
    content::start_time();

    let daemon = if args.foreground {
        None
    } else {
        match daemon::fork()? {
            Forked::Child(daemon) => Some(daemon),
            Forked::Parent => return Ok(()),
        }
    };
    let terms = Terms {
        mountpoint: &mountpoint,
        attachment,
        daemon,
        inherited,
        is_from_fstab: args.is_from_helper && rustix::process::geteuid().is_root(),
        timeout: args.source.timeout,
    };
    match supervisor::run(terms)? {
        Outcome::Worker(start) => work(&args, &mountpoint, *start),
        Outcome::Ended => Ok(()),
        Outcome::GivenUp(cause) => {
            args.reopen_log();
            let path = Escaped::path(&mountpoint);
            tracing::error!(
                "giving up the mount at {path}: its process keeps dying, and at last {cause}"
            );
            Err(Failure::silent(1))
        }
    }
}

fn work(args: &Args, mountpoint: &Path, start: Start) -> Result<(), Failure> {
    let log = if start.worker.restart.is_some() { args.reopen_log() } else { args.open_log()? };
    let Start { mut worker, attachment } = start;
    let result =
        Runtime::start()?.block_on(serve::serve(args, mountpoint, log, &mut worker, attachment));
    let result = result.inspect_err(Failure::log);
    // Only the end of the process may close the link, as the next worker needs its ports and locks.
    std::mem::forget(worker);
    result
}
