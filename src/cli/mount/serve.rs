//! The life of a worker: it opens the source, answers the kernel, and ends with the mount.

use std::path::Path;
use std::sync::Arc;

use futures_util::FutureExt;
use tracing::{error, info, warn};

use super::running::Running;
use super::supervisor::Worker;
use super::{Args, place, source_check, updates};
use crate::cli::logging::{self, Log};
use crate::cli::source::{Opening, Session};
use crate::cli::{Failure, control, listen, process};
use crate::content::{ContentError, Intent, OpenError, Pinner};
use crate::format::{Escaped, TreePath};
use crate::fs::mounts::{self, Mount};
use crate::fs::{Attachment, Connection, Filesystem, MountOptions, Reopen};
use crate::serve::retrieval;

/// Takes the mount out of the mount table when dropped, so that no way out leaves a dead one.
struct Attached {
    /// `None` if another program has mounted it.
    mount: Option<Mount>,
    connection: Connection,
}

/// Runs until the filesystem is unmounted or the process gets a signal.
pub(super) async fn serve(
    args: &Args,
    mountpoint: &Path,
    log: Log,
    worker: &mut Worker,
    attachment: Attachment,
) -> Result<(), Failure> {
    let ledger = worker.ledger.open().map_err(unusable_ledger)?;
    let metrics = args.metrics.map(|address| listen::bind(address, None)).transpose()?;
    let (session, pinner) = match ledger.shown() {
        Some(description) => open_again(args, description).await?,
        None => open_first(args, mountpoint).await?,
    };
    let subdir = args.subdir.path();
    let top = session.opened.directory_at(&subdir).await?;
    let records =
        Arc::new(args.prefetch.start(&session, subdir.clone(), worker.restart.is_some())?);
    let filesystem = Filesystem::new(
        &session.opened,
        &top,
        ledger,
        &reopen(&session, subdir.clone()),
        session.fetcher().clone(),
        records.recorder.clone(),
        args.prefetch.tree_prefetcher(&session),
    )
    .map_err(unusable_ledger)?;

    if args.foreground {
        logging::stop_waiting_for_terminal();
    }
    // From here on a signal must unmount, so the handlers come before the mount.
    let termination = process::termination()?;
    let options = MountOptions {
        source: session.spec.location.to_string(),
        access: args.access.access(),
        is_live: session.opened.is_live(),
    };
    let mut attached = attach(&filesystem, mountpoint, attachment, &options, worker)?;
    let running = Arc::new(Running {
        mountpoint: mountpoint.to_owned(),
        subdir,
        shown: session.opened.clone().into(),
        pinner: pinner.into(),
        kernel: attached.connection.kernel.clone(),
        change_lock: Default::default(),
        troubles: Default::default(),
        refreshes: Default::default(),
        source_check: Default::default(),
        since: worker.since,
        restarts: worker.restart.as_ref().map_or(0, |restart| restart.count),
        session,
        filesystem,
        records,
        log,
    });
    if let Some(listener) = metrics {
        info!("serving http://{}/metrics", listener.address());
        tokio::spawn(listener.serve(running.clone(), retrieval::CONNECTIONS));
    }
    let server = attached.mount.as_ref().and_then(control_server);
    let answer_commands = async {
        match &server {
            Some(server) => {
                server.serve(async |request, caller| running.answer(request, caller).await).await
            }
            None => std::future::pending().await,
        }
    };
    announce(&running, worker);
    if worker.restart.is_some() && !args.foreground {
        let _ = std::env::set_current_dir("/");
    }
    worker.report_ready(&attached.connection.device, attached.mount.as_ref())?;

    let result = tokio::select! {
        result = attached.connection.ended() => result,
        () = termination => Ok(()),
        () = answer_commands => Ok(()),
        () = running.upkeep() => Ok(()),
        () = running.follow(args.refresh) => Ok(()),
    };
    worker.report_ending();
    if let Err(error) = result {
        error!("the link to the kernel broke: {error}");
        return Err(Failure::silent(1));
    }
    info!("unmounting {}", Escaped::path(mountpoint));
    drop(attached);
    drop(server);
    running.records.save().await;
    running.session.finish_at(&running.shown()).await;
    Ok(())
}

async fn open_first(args: &Args, mountpoint: &Path) -> Result<(Session, Pinner), Failure> {
    let opening = if args.is_unattended() { Opening::Patiently } else { Opening::Promptly };
    let mut session =
        args.source.open_for(Intent::Mount, args.prefetch.guessing(), opening).await?;
    let pinner = Pinner::new(session.opener.clone(), session.spec.clone(), &session.opened);
    if let Some(pinned) = updates::stand_in(&session, &pinner).await {
        session.opened = pinned;
    }
    for path in session.opener.local_origins() {
        place::refuse_under(mountpoint, "its own source", &path)?;
    }
    if let Some(trouble) = source_check::missing_folder(&session.spec) {
        warn!("{trouble}");
    }
    session.confirm_cache_size().await;
    Ok((session, pinner))
}

async fn open_again(args: &Args, description: Vec<u8>) -> Result<(Session, Pinner), Failure> {
    let opening = Opening::Again(description);
    let session = args.source.open_for(Intent::Mount, args.prefetch.guessing(), opening).await?;
    let pinner = Pinner::new(session.opener.clone(), session.spec.clone(), &session.opened);
    Ok((session, pinner))
}

/// Opens an earlier revision, in which a program has kept a file since before a crash.
fn reopen(session: &Session, subdir: TreePath) -> Reopen {
    let source = Arc::new((session.opener.clone(), session.spec.clone(), subdir));
    Arc::new(move |description| {
        let source = source.clone();
        async move {
            let (opener, spec, subdir) = &*source;
            match opener.open_again(spec, &description).await {
                Ok(opened) => opened.directory_at(subdir).await,
                Err(OpenError::Content(error)) => Err(error),
                Err(_) => Err(ContentError::Overwritten(TreePath::default())),
            }
        }
        .boxed()
    })
}

fn attach(
    filesystem: &Arc<Filesystem>,
    mountpoint: &Path,
    attachment: Attachment,
    options: &MountOptions,
    worker: &Worker,
) -> Result<Attached, Failure> {
    let is_new = matches!(attachment, Attachment::Mount);
    let connection = Connection::open(filesystem.clone(), mountpoint, attachment, options)?;
    let mut mount = worker.restart.as_ref().and_then(|restart| restart.mount.clone());
    if is_new {
        let vanished = || Failure::new("the mount vanished as soon as it was made");
        mount = Some(mounts::at(mountpoint)?.ok_or_else(vanished)?);
    }
    Ok(Attached { mount, connection })
}

fn control_server(mount: &Mount) -> Option<control::Server> {
    let server = control::Server::bind(mount);
    server.inspect_err(|error| warn!("\"vouchfs status\" will not work: {error}")).ok()
}

fn announce(running: &Running, worker: &Worker) {
    let path = Escaped::path(&running.mountpoint);
    match &worker.restart {
        None => info!("mounted {} at {path}", running.session.spec.location),
        Some(restart) => {
            let cause = &restart.cause;
            warn!("the process that served {path} {cause}; this is restart {}", restart.count);
        }
    }
    // Whoever waits for the mount may look at its log next.
    logging::flush();
}

fn unusable_ledger(error: std::io::Error) -> Failure {
    Failure::new(format_args!("cannot map the table of inodes: {error}"))
}

impl Drop for Attached {
    fn drop(&mut self) {
        if let Some(mount) = &self.mount
            && let Err(error) = mount.detach_if_served_by(&self.connection.device)
        {
            error!("{error}");
        }
    }
}
