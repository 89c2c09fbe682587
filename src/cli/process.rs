//! Sets up this process: its limits, its allocator, its runtime and its signals.
#![allow(unsafe_code)]

use std::ops::Deref;
use std::task::Poll;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::{Builder, Handle};
use tokio::signal::unix::{SignalKind, signal};

use super::Failure;

/// The workers move and hash bytes. Disk work and name lookups run on the other threads.
const MAX_WORKERS: usize = 8;
const MAX_BLOCKING_THREADS: usize = 48;
const MIN_DESCRIPTORS: u64 = 32;
/// How long the last blocks may take to reach the cache when a command ends.
const SHUTDOWN_WAIT: Duration = Duration::from_secs(2);

/// Raises the limit of open files and tunes the allocator. No thread may have been started.
pub(super) fn prepare() {
    // Connections, packs and deep directories together can pass the usual soft limit of 1,024.
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });

    // Blocks are allocated and freed by the thousand, on different threads. By default glibc would
    // return their pages to the kernel and fault them in again, in a separate arena for each thread.
    #[cfg(target_env = "gnu")]
    // SAFETY: these calls only set tuning values, and no other thread runs yet.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 4 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 32 << 20);
        libc::mallopt(libc::M_ARENA_MAX, 2);
    }
}

/// With fewer descriptors, a mount could fail at a point where it cannot even unmount.
pub(super) fn check_descriptor_limit() -> Result<(), Failure> {
    match getrlimit(Resource::Nofile).current {
        Some(limit) if limit < MIN_DESCRIPTORS => Err(Failure::new(format_args!(
            "the limit of open files is {limit}, and a mount needs {MIN_DESCRIPTORS}; raise \"ulimit -n\""
        ))),
        _ => Ok(()),
    }
}

/// A runtime that does not wait for ever on a stuck disk when it is dropped.
pub(super) struct Runtime {
    handle: Handle,
    runtime: Option<tokio::runtime::Runtime>,
}

impl Runtime {
    pub(super) fn start() -> Result<Self, Failure> {
        let workers = std::thread::available_parallelism().map_or(1, |n| n.get().min(MAX_WORKERS));
        let runtime = Builder::new_multi_thread()
            .worker_threads(workers)
            .max_blocking_threads(MAX_BLOCKING_THREADS)
            .enable_all()
            .build()
            .map_err(|error| Failure::new(format_args!("cannot start: {error}")))?;
        Ok(Self { handle: runtime.handle().clone(), runtime: Some(runtime) })
    }
}

impl Deref for Runtime {
    type Target = Handle;

    fn deref(&self) -> &Handle {
        &self.handle
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_timeout(SHUTDOWN_WAIT);
        }
    }
}

/// From this call on, SIGTERM, SIGINT and SIGHUP complete the future and no longer end the process.
pub(super) fn termination() -> Result<impl Future<Output = ()> + use<>, Failure> {
    let catch =
        |kind| signal(kind).map_err(|e| Failure::new(format_args!("cannot catch signals: {e}")));
    let kinds = terminating_signals().into_iter().map(SignalKind::from_raw);
    let mut signals = kinds.map(catch).collect::<Result<Vec<_>, _>>()?;
    Ok(std::future::poll_fn(move |context| {
        for signal in &mut signals {
            if signal.poll_recv(context).is_ready() {
                return Poll::Ready(());
            }
        }
        Poll::Pending
    }))
}

/// A write past `ulimit -f` then fails like one to a full disk, and does not end the process.
pub(super) fn outlive_file_size_limit() {
    // SAFETY: no handler is set.
    unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
}

pub(super) fn terminating_signals() -> Vec<libc::c_int> {
    let mut signals = vec![libc::SIGTERM, libc::SIGINT];
    // Whoever started us under `nohup` wants us to outlive the terminal.
    if !is_ignored(libc::SIGHUP) {
        signals.push(libc::SIGHUP);
    }
    signals
}

fn is_ignored(signal: libc::c_int) -> bool {
    // SAFETY: zeros are a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut current: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut current) == 0
            && current.sa_sigaction == libc::SIG_IGN
    }
}

/// Tells systemd, if it has started us and is waiting.
pub(super) fn report_ready() {
    if let Err(error) = sd_notify::notify(&[sd_notify::NotifyState::Ready]) {
        tracing::warn!("cannot tell systemd that we are ready: {error}");
    }
}

/// Has root use the system's folders, whichever way mount(8) was run. No thread may have been started.
pub(super) fn use_system_folders() {
    if rustix::process::geteuid().is_root() {
        for (variable, folder) in [
            ("XDG_CACHE_HOME", "/var/cache"),
            ("XDG_STATE_HOME", "/var/lib"),
            ("XDG_CONFIG_HOME", "/etc"),
        ] {
            // SAFETY: the process has one thread.
            unsafe { std::env::set_var(variable, folder) };
        }
    }
}

/// The lowest `memory.max` of this process's control group and those above it.
pub(super) fn memory_limit() -> Option<u64> {
    let membership = std::fs::read_to_string("/proc/self/cgroup").ok()?;
    let group = membership.lines().find_map(|line| line.strip_prefix("0::/"))?;
    let limit = |group| {
        let file = std::path::Path::new("/sys/fs/cgroup").join(group).join("memory.max");
        std::fs::read_to_string(file).ok()?.trim().parse().ok()
    };
    std::path::Path::new(group).ancestors().filter_map(limit).min()
}
