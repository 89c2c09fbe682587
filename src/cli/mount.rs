//! `vouchfs mount`

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::daemon::{self, Daemon};
use super::logging::{self, Log};
use super::process::{self, Runtime};
use super::source::{Session, SourceArgs};
use super::status::{CacheUse, Status};
use super::{Failure, control};
use crate::format::Escaped;
use crate::fs::mounts::{self, Detach, Mount, MountError};
use crate::fs::{self, Filesystem, MountOptions};

const UPKEEP_INTERVAL: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    source: SourceArgs,

    /// An existing directory
    mountpoint: Option<PathBuf>,

    /// Stay in the foreground, and log to standard error
    #[arg(short, long)]
    foreground: bool,

    /// Append the log to this file [default: the journal, or ~/.local/state/vouchfs/mount.log]
    #[arg(long, value_name = "FILE")]
    log_file: Option<PathBuf>,

    /// Let other users read the mount, as far as the published modes allow
    #[arg(long)]
    allow_other: bool,
}

pub(super) fn run(mut args: Args) -> Result<(), Failure> {
    let mountpoint =
        mounts::resolve(&args.source.take_target(args.mountpoint.take(), "MOUNTPOINT")?);
    clear(&mountpoint)?;
    mounts::check_mountable(&mountpoint)?;
    refuse_under(&mountpoint, "the cache", &args.source.cache.dir()?)?;

    let daemon = match args.foreground {
        true => None,
        false => match daemon::fork()? {
            None => return Ok(()),
            child => child,
        },
    };
    let log = match &args.log_file {
        Some(path) => logging::to_file(path)?,
        None if args.foreground => logging::to_terminal(),
        None => logging::to_default(),
    };
    Runtime::start()?.block_on(serve(&args, &mountpoint, log, daemon))
}

/// Removes dead mounts of ours, and refuses to hide a live one.
fn clear(mountpoint: &Path) -> Result<(), MountError> {
    while let Some(mount) = mounts::at(mountpoint)? {
        if !control::is_dead(&mount) {
            let cause = "has a vouchfs mount already; remove that with \"vouchfs unmount\"";
            return Err(MountError::Mountpoint(mountpoint.to_owned(), cause.into()));
        }
        mount.unmount(Detach::Now)?;
    }
    Ok(())
}

/// A mount that had to read through itself would wait for itself.
fn refuse_under(mountpoint: &Path, what: &str, path: &Path) -> Result<(), MountError> {
    if !mounts::resolve(path).starts_with(mountpoint) {
        return Ok(());
    }
    Err(MountError::Mountpoint(
        mountpoint.to_owned(),
        format!("would hide {what}, {}", Escaped::path(path)),
    ))
}

async fn serve(
    args: &Args,
    mountpoint: &Path,
    log: Log,
    daemon: Option<Daemon>,
) -> Result<(), Failure> {
    let session = args.source.open().await?;
    for path in session.opener.local_origins() {
        refuse_under(mountpoint, "its own source", &path)?;
    }
    let Session { opened, .. } = &session;
    let filesystem =
        Filesystem::new(&opened.top_directory(), opened.totals, session.fetcher().clone());

    // From here on a signal must unmount, so the handlers come before the mount.
    let termination = process::termination()?;
    let options = MountOptions {
        source: session.location.to_string(),
        allow_other: args.allow_other,
        is_live: opened.is_live(),
    };
    let kernel = fs::mount(filesystem.clone(), mountpoint, options)?;
    let mount = mounts::at(mountpoint)?
        .ok_or_else(|| Failure::new("the mount vanished as soon as it was made"))?;
    let mut attached = Attached { mount: mount.clone(), kernel };
    let running = Running { mount, session, filesystem, log, since: Instant::now() };

    let server = control::Server::bind(&running.mount);
    let server =
        server.inspect_err(|e| tracing::warn!("\"vouchfs status\" will not work: {e}")).ok();
    let answer_status = async {
        match &server {
            Some(server) => server.serve(async || running.status().await).await,
            None => std::future::pending().await,
        }
    };
    let place = Escaped::path(mountpoint);
    tracing::info!("mounted {} at {place}", running.session.location);
    daemon.map_or(Ok(()), Daemon::detach)?;
    tokio::select! {
        result = attached.kernel.ended() => if let Err(error) = result {
            tracing::error!("the link to the kernel broke: {error}");
            return Err(Failure::silent(1));
        },
        () = termination => {}
        () = answer_status => {}
        () = running.upkeep() => {}
    }
    tracing::info!("unmounting {place}");
    drop((attached, server));
    running.session.finish().await;
    Ok(())
}

/// What `status` reports on.
struct Running {
    mount: Mount,
    session: Session,
    filesystem: Arc<Filesystem>,
    log: Log,
    since: Instant,
}

impl Running {
    async fn upkeep(&self) {
        loop {
            tokio::time::sleep(UPKEEP_INTERVAL).await;
            self.session.opener.renew_index().await;
        }
    }

    async fn status(&self) -> Vec<u8> {
        let Session { location, opened, .. } = &self.session;
        let (fetcher, cache) = (self.session.fetcher().clone(), self.session.fetcher().cache());
        let used = tokio::task::spawn_blocking(move || fetcher.cache().used());
        let used = tokio::time::timeout(Duration::from_secs(1), used).await;
        let status = Status {
            mountpoint: Escaped::path(&self.mount.path).to_string(),
            source: location.to_string(),
            root: opened.root.to_string(),
            trust: opened.trust,
            pid: std::process::id(),
            uptime_seconds: self.since.elapsed().as_secs(),
            listen: self.session.fetcher().peers().server(),
            traffic: self.session.fetcher().snapshot(),
            failed_requests: self.filesystem.failed_requests(),
            cache: CacheUse {
                dir: Escaped::path(cache.dir()).to_string(),
                used_bytes: used.ok().and_then(Result::ok),
                quota_bytes: cache.quota(),
            },
            log: self.log.place.clone(),
            recent_errors: self.log.problems(),
        };
        serde_json::to_vec(&status).unwrap_or_default()
    }
}

/// Takes the mount out of the mount table when dropped, so that no way out leaves a dead one.
struct Attached {
    mount: Mount,
    kernel: fs::Connection,
}

impl Drop for Attached {
    fn drop(&mut self) {
        // Once the kernel has ended our mount, a new one may have its place and its device number.
        if self.kernel.is_connected()
            && mounts::at(&self.mount.path).is_ok_and(|top| top.as_ref() == Some(&self.mount))
            && let Err(error) = self.mount.unmount(Detach::Now)
        {
            tracing::error!("{error}");
        }
    }
}
