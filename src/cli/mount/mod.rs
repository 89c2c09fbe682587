//! `vouchfs mount`

mod access;
mod metrics;
mod prefetch;
mod report;
mod requests;
mod running;
mod source_check;
mod updates;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::daemon::{self, Daemon, Forked};
use super::logging::{self, Log};
use super::process::{self, Runtime};
use super::source::SourceArgs;
use super::values::parse_timeout;
use super::{Failure, control, disk};
use crate::cli::listen;
use crate::content::{Pinner, Purpose};
use crate::format::Escaped;
use crate::fs::mounts::{self, Detach, Mount, MountError};
use crate::fs::{self, Filesystem, MountOptions};
use running::Running;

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
}

pub(super) fn run(mut args: Args) -> Result<(), Failure> {
    let given = args.source.take_target(args.mountpoint.take(), "MOUNTPOINT")?;
    let mountpoint = mounts::resolve(&given);
    clear(&mountpoint)?;
    mounts::check_mountable(&mountpoint)?;
    refuse_under(&mountpoint, "the cache", &args.source.cache.dir()?)?;

    let daemon = if args.foreground {
        None
    } else {
        match daemon::fork()? {
            Forked::Child(daemon) => Some(daemon),
            Forked::Parent => return Ok(()),
        }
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

/// Opens the source, mounts it, and runs until it is unmounted or gets a signal.
async fn serve(
    args: &Args,
    mountpoint: &Path,
    log: Log,
    daemon: Option<Daemon>,
) -> Result<(), Failure> {
    let metrics = args.metrics.map(|address| listen::bind(address, None)).transpose()?;
    let mut session = args.source.open_for(Purpose::Mount, args.prefetch.guessing()).await?;
    let pinner = Pinner::new(session.opener.clone(), session.spec.clone(), &session.opened);
    if let Some(pinned) = updates::stand_in(&session, &pinner).await {
        session.opened = pinned;
    }
    for path in session.opener.local_origins() {
        refuse_under(mountpoint, "its own source", &path)?;
    }
    if let Some(trouble) = source_check::missing_folder(&session.spec) {
        tracing::warn!("{trouble}");
    }
    let opened = &session.opened;
    let records = Arc::new(args.prefetch.start(&session)?);
    let filesystem = Filesystem::new(
        &opened.top_directory(),
        opened.totals,
        session.fetcher().clone(),
        records.recorder.clone(),
        args.prefetch.tree_prefetcher(&session),
    );

    if args.foreground {
        logging::stop_waiting_for_terminal();
    }
    // From here on a signal must unmount, so the handlers come before the mount.
    let termination = process::termination()?;
    let options = MountOptions {
        source: session.spec.location.to_string(),
        access: args.access.access(),
        is_live: opened.is_live(),
    };
    let connection = fs::mount(filesystem.clone(), mountpoint, options)?;
    let mount = mounts::at(mountpoint)?
        .ok_or_else(|| Failure::new("the mount vanished as soon as it was made"))?;
    let mut attached = Attached { mount: mount.clone(), connection };
    let running = Running {
        mount,
        shown: opened.clone().into(),
        pinner: pinner.into(),
        kernel: attached.connection.kernel.clone(),
        change_lock: Default::default(),
        troubles: Default::default(),
        source_check: Default::default(),
        since: Instant::now(),
        session,
        filesystem,
        records,
        log,
    };

    let running = Arc::new(running);
    if let Some(listener) = metrics {
        tracing::info!("serving http://{}/metrics", listener.address());
        tokio::spawn(listener.serve(running.clone(), crate::serve::retrieval::CONNECTIONS));
    }
    let server = match control::Server::bind(&running.mount) {
        Ok(server) => Some(server),
        Err(error) => {
            tracing::warn!("\"vouchfs status\" will not work: {error}");
            None
        }
    };
    let answer_status = async {
        match &server {
            Some(server) => {
                server.serve(async |request, caller| running.answer(request, caller).await).await
            }
            None => std::future::pending().await,
        }
    };
    running.session.confirm_cache_size().await;
    let shown_path = Escaped::path(mountpoint);
    tracing::info!("mounted {} at {shown_path}", running.session.spec.location);
    // Whoever waits for the mount may look at its log next.
    logging::flush();
    if let Some(daemon) = daemon {
        daemon.detach()?;
    }
    process::report_ready();
    tokio::select! {
        result = attached.connection.ended() => if let Err(error) = result {
            tracing::error!("the link to the kernel broke: {error}");
            return Err(Failure::silent(1));
        },
        () = termination => {}
        () = answer_status => {}
        () = running.upkeep() => {}
        () = running.follow(args.refresh) => {}
    }
    tracing::info!("unmounting {shown_path}");
    drop(attached);
    drop(server);
    running.records.save().await;
    running.session.finish_at(&running.shown()).await;
    Ok(())
}

/// Takes the mount out of the mount table when dropped, so that no way out leaves a dead one.
struct Attached {
    mount: Mount,
    connection: fs::Connection,
}

impl Drop for Attached {
    fn drop(&mut self) {
        // Once the kernel has ended our mount, a new one may have its place and its device number.
        if self.connection.is_connected()
            && mounts::at(&self.mount.path).is_ok_and(|top| top.as_ref() == Some(&self.mount))
            && let Err(error) = self.mount.unmount(Detach::Now)
        {
            tracing::error!("{error}");
        }
    }
}
