//! Keeps a mount alive across a crash of the process that serves it.
//!
//! The supervisor holds the FUSE device and the memory of the ledger, and forks one worker at a time.
//! It never has a second thread, so it can fork at any moment, and a worker needs neither the program's
//! file nor its command line again.

mod link;
mod pace;
mod signals;
mod sweeper;
mod worker;

use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill, raise};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use rustix::event::{PollFd, PollFlags, Timespec};

use crate::cli::daemon::{self, Daemon};
use crate::cli::presence::Presence;
use crate::cli::{Failure, files, process};
use crate::fs::mounts::{self, Mount};
use crate::fs::{Attachment, Device, LedgerMemory};
use link::{Handover, Link, Report};
use pace::{PATIENCE, Pace};
use signals::Signals;
use sweeper::Sweeper;
use worker::Restart;
pub(super) use worker::{Start, Worker};

/// How long a worker that has closed its files is given to leave its exit status.
const STATUS_WAIT: Duration = Duration::from_millis(100);
const STATUS_INTERVAL: Duration = Duration::from_millis(1);

/// How a mount is to be run.
pub(super) struct Terms<'a> {
    pub(super) mountpoint: &'a Path,
    pub(super) attachment: Attachment,
    /// `None` in the foreground.
    pub(super) daemon: Option<Daemon>,
    pub(super) inherited: Vec<OwnedFd>,
    /// Whether root has mounted it through mount(8).
    pub(super) is_from_fstab: bool,
    /// How long a worker may wait for the source at its start.
    pub(super) timeout: Duration,
}

/// Which process [`run`] has returned in.
pub(super) enum Outcome {
    Worker(Box<Start>),
    /// The mount has ended as it should.
    Ended,
    /// No worker could keep it alive. This says how the last one ended.
    GivenUp(String),
}

struct Supervisor {
    ledger: LedgerMemory,
    signals: Signals,
    since: Instant,
    daemon: Option<Daemon>,
    is_background: bool,
    inherited: Vec<OwnedFd>,
    sweeper: Option<Sweeper>,
    /// From the first worker.
    held: Option<Held>,
    is_ending: bool,
}

/// A mount that has answered.
struct Held {
    device: Device,
    mount: Option<Mount>,
    handover: Handover,
    presence: Option<Presence>,
}

/// A worker, as the supervisor sees it.
struct Child {
    pid: Pid,
    link: Link,
    ready_at: Option<Instant>,
}

enum Forked {
    Supervisor(Child),
    Worker(Link),
}

/// Returns at once in each worker, and in the supervisor when the mount has ended.
///
/// No other thread may be running, as for [`daemon::fork`].
pub(super) fn run(terms: Terms<'_>) -> Result<Outcome, Failure> {
    let Terms { mountpoint, attachment, daemon, inherited, is_from_fstab, timeout } = terms;
    // Until a worker answers, it would wait for ever on a path through its own mount.
    let start_dir = std::env::current_dir().ok().filter(|dir| !dir.starts_with(mountpoint));
    let mut supervisor = Supervisor {
        ledger: LedgerMemory::new().map_err(failed)?,
        signals: Signals::hold().map_err(failed)?,
        since: Instant::now(),
        is_background: daemon.is_some(),
        daemon,
        inherited,
        sweeper: is_from_fstab.then(Sweeper::new).transpose().map_err(failed)?,
        held: None,
        is_ending: false,
    };
    let mut child = match supervisor.fork().map_err(failed)? {
        Forked::Supervisor(child) => child,
        Forked::Worker(link) => return Ok(supervisor.into_worker(link, attachment, None)),
    };
    drop(attachment);
    supervisor.watch(&mut child, None)?;
    if supervisor.held.is_none() {
        return supervisor.end_like(wait_for(child.pid));
    }
    supervisor.restart_after(child, start_dir, timeout + PATIENCE)
}

impl Supervisor {
    /// Replaces one dead worker after the other. Each has `start_limit` to take over.
    fn restart_after(
        mut self,
        mut child: Child,
        start_dir: Option<PathBuf>,
        start_limit: Duration,
    ) -> Result<Outcome, Failure> {
        let mut pace = Pace::default();
        let mut count = 0;
        loop {
            if self.is_ending || !self.is_connected() {
                self.let_go();
                return match wait_for(child.pid) {
                    Some(WaitStatus::Signaled(_, signal, _))
                        if self.signals.is_terminating(signal) =>
                    {
                        Ok(Outcome::Ended)
                    }
                    status => self.end_like(status),
                };
            }
            let served = child.ready_at.map(|at| at.elapsed()).unwrap_or_default();
            let cause = match status_soon(child.pid) {
                // It had not yet set its handlers.
                Some(WaitStatus::Signaled(_, signal, _)) if self.signals.is_terminating(signal) => {
                    self.let_go();
                    return Ok(Outcome::Ended);
                }
                Some(WaitStatus::Signaled(_, signal, _)) => format!("was ended by {signal}"),
                Some(WaitStatus::Exited(_, code)) => format!("failed with the exit code {code}"),
                _ => "has died".to_owned(),
            };
            child = loop {
                let Some(pause) = pace.pause_after(served, Instant::now()) else {
                    self.release();
                    return Ok(Outcome::GivenUp(cause));
                };
                if !self.sleep(pause) {
                    self.let_go();
                    return Ok(Outcome::Ended);
                }
                count += 1;
                match self.fork() {
                    Ok(Forked::Supervisor(child)) => break child,
                    Ok(Forked::Worker(link)) => {
                        return self.into_successor(link, start_dir, count, cause);
                    }
                    // Memory or processes have run out, which may be why the last one died.
                    Err(_) => std::thread::sleep(STATUS_WAIT),
                }
            };
            self.watch(&mut child, Some(Instant::now() + start_limit))?;
        }
    }

    fn fork(&self) -> io::Result<Forked> {
        let (ours, theirs) = Link::pair()?;
        Ok(match daemon::fork_process()? {
            Some(pid) => Forked::Supervisor(Child { pid, link: ours, ready_at: None }),
            None => Forked::Worker(theirs),
        })
    }

    fn into_worker(self, link: Link, attachment: Attachment, restart: Option<Restart>) -> Outcome {
        let Self { ledger, since, inherited, is_background, sweeper, .. } = self;
        // Whoever kills a command in the foreground means the mount.
        if !is_background {
            let _ = rustix::process::set_parent_process_death_signal(Some(
                rustix::process::Signal::TERM,
            ));
        }
        let worker =
            Worker { ledger, since, restart, link, inherited, is_background, _sweeper: sweeper };
        Outcome::Worker(Box::new(Start { worker, attachment }))
    }

    fn into_successor(
        mut self,
        link: Link,
        start_dir: Option<PathBuf>,
        count: u64,
        cause: String,
    ) -> Result<Outcome, Failure> {
        let Some(Held { device, mount, handover, .. }) = self.held.take() else {
            return Err(Failure::new("there is no mount to take over"));
        };
        // Relative paths count from there. It may be gone, which matters only to those.
        if let Some(dir) = start_dir {
            let _ = std::env::set_current_dir(dir);
        }
        files::use_kept(handover.files);
        let attachment = Attachment::TakenOver(device.share().map_err(failed)?);
        Ok(self.into_worker(link, attachment, Some(Restart { count, cause, mount })))
    }

    /// Passes signals on and takes reports, until the worker has ended.
    fn watch(
        &mut self,
        child: &mut Child,
        mut start_deadline: Option<Instant>,
    ) -> Result<(), Failure> {
        loop {
            let left =
                start_deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            let mut events = [
                PollFd::new(&child.link, PollFlags::IN),
                PollFd::new(&self.signals, PollFlags::IN),
            ];
            if poll(&mut events, left) == Ok(0) {
                let _ = kill(child.pid, Signal::SIGKILL);
                start_deadline = None;
            }
            let has_report = !events[0].revents().is_empty();
            while let Some(signal) = self.signals.take() {
                self.is_ending = true;
                let _ = kill(child.pid, signal);
            }
            if !has_report {
                continue;
            }
            match child.link.receive() {
                Some(Report::Mounted(device, handover)) => self.on_mounted(device, handover)?,
                Some(Report::TakenOver) => start_deadline = None,
                Some(Report::Ending) => self.is_ending = true,
                None => return Ok(()),
            }
            child.ready_at.get_or_insert_with(Instant::now);
        }
    }

    fn on_mounted(&mut self, device: Device, handover: Handover) -> Result<(), Failure> {
        let is_ours = |mount: &Mount| Some(&mount.device) == handover.mount.as_ref();
        let mount = mounts::all()?.into_iter().find(is_ours);
        let presence = mount.as_ref().and_then(|mount| Presence::show(mount).ok());
        if let Some(daemon) = self.daemon.take() {
            daemon::leave_session()?;
            self.inherited.clear();
            if let Some((sweeper, mount)) = self.sweeper.as_mut().zip(mount.as_ref()) {
                sweeper.start(mount);
            }
            daemon.let_command_return();
        }
        self.held = Some(Held { device, mount, handover, presence });
        process::report_ready();
        Ok(())
    }

    fn is_connected(&self) -> bool {
        self.held.as_ref().is_some_and(|held| held.device.is_connected())
    }

    /// False if the mount is to end, or has been unmounted meanwhile.
    fn sleep(&self, time: Duration) -> bool {
        let mut events = vec![PollFd::new(&self.signals, PollFlags::IN)];
        events.extend(
            self.held.iter().map(|held| PollFd::new(&held.device.descriptor, PollFlags::empty())),
        );
        let _ = poll(&mut events, Some(time));
        self.signals.take().is_none() && self.is_connected()
    }

    /// Unmounts, if the worker has not.
    fn let_go(&mut self) {
        if let Some(Held { device, mount: Some(mount), .. }) = &self.held {
            let _ = mount.detach_if_served_by(device);
        }
        self.release();
        if let Some(sweeper) = &mut self.sweeper {
            sweeper.dismiss();
        }
    }

    /// If the mount is still there it is dead now, so programs get an error and no empty directory.
    fn release(&mut self) {
        if let Some(Held { presence: Some(presence), .. }) = self.held.take() {
            presence.end();
        }
    }

    /// Ends this process as the worker has ended.
    fn end_like(self, status: Option<WaitStatus>) -> Result<Outcome, Failure> {
        match status {
            Some(WaitStatus::Exited(_, 0)) => Ok(Outcome::Ended),
            Some(WaitStatus::Exited(_, code)) => Err(Failure::silent(code as u8)),
            Some(WaitStatus::Signaled(_, signal, _)) => {
                drop(self);
                let _ = raise(signal);
                Err(Failure::silent(128 + signal as u8))
            }
            _ => Err(Failure::silent(1)),
        }
    }
}

fn poll(events: &mut [PollFd<'_>], wait: Option<Duration>) -> rustix::io::Result<usize> {
    rustix::event::poll(events, wait.and_then(|wait| Timespec::try_from(wait).ok()).as_ref())
}

fn wait_for(pid: Pid) -> Option<WaitStatus> {
    waitpid(pid, None).ok()
}

/// `None` if a thread of it is stuck in the kernel. Such earlier workers are reaped here too.
fn status_soon(pid: Pid) -> Option<WaitStatus> {
    let deadline = Instant::now() + STATUS_WAIT;
    while Instant::now() < deadline {
        match waitpid(None, Some(WaitPidFlag::WNOHANG)).ok()? {
            WaitStatus::StillAlive => std::thread::sleep(STATUS_INTERVAL),
            status if status.pid() == Some(pid) => return Some(status),
            _ => {}
        }
    }
    None
}

fn failed(error: io::Error) -> Failure {
    Failure::new(format_args!("cannot supervise the mount: {error}"))
}
