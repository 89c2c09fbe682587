//! The local socket on which a mount takes requests, even while its filesystem is stuck.
//!
//! The socket is named by the mount's device and lies in a folder of the mount's owner. Neither
//! depends on the environment, so the mount table is all that a command needs to find it. A request
//! and each answer to it is a line of JSON.

use std::fmt::Display;
use std::fs::{self, DirBuilder};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use indicatif::ProgressBar;
use rustix::process::Pid;
use serde::{Deserialize, Serialize};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixListener;
use tokio::time::timeout;

use super::{Failure, presence};
use crate::format::path_list::MAX_PATHS;
use crate::format::{Escaped, MIB};
use crate::fs::mounts::{self, Mount};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
pub(super) const MAX_PATHS_PER_REQUEST: usize = 1024;
/// Room for that many paths of 1 KiB, at up to four characters a byte.
const MAX_REQUEST_LEN: u64 = 4 * MIB;
/// What the paths after a request may have between them. Relative ones have grown since their list.
pub(super) const MAX_PATHS_LEN: u64 = 256 * MIB;
const MAX_CALLERS: usize = 256;
/// Accepting fails when descriptors run out, and would fail again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const RESTART_PAUSE: Duration = Duration::from_millis(10);

/// What a command asks of a mount. The paths are within the mount.
#[derive(Serialize, Deserialize)]
pub(super) enum Request {
    Status(Vec<u8>),
    Pin(Vec<u8>),
    Unpin(Vec<u8>),
    /// All of the paths, or none.
    Several(PinAction, Vec<Vec<u8>>),
    /// So many paths follow the line, each ended by NUL.
    Prefetch {
        count: usize,
    },
    Refresh,
    SaveRecords,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum PinAction {
    Pin,
    Unpin,
}

/// The answers to a request that takes time.
#[derive(Serialize, Deserialize)]
pub(super) enum Progress {
    Working { done: u64, total: u64 },
    Done,
    Failed { message: String, is_verification: bool },
}

impl Progress {
    pub(super) fn failed(cause: impl Display, is_verification: bool) -> Self {
        Self::Failed { message: cause.to_string(), is_verification }
    }
}

fn line(value: &impl Serialize) -> io::Result<Vec<u8>> {
    Ok([serde_json::to_vec(value)?, vec![b'\n']].concat())
}

/// A command that has connected to this mount.
pub(super) struct Caller(tokio::io::BufReader<tokio::net::UnixStream>);

impl Caller {
    async fn request(&mut self) -> Option<Request> {
        serde_json::from_slice(&self.read_until(b'\n', MAX_REQUEST_LEN).await?).ok()
    }

    /// The paths that follow a request. `None` if they break off, or are more than a list may have.
    pub(super) async fn paths(&mut self, count: usize) -> Option<Vec<Vec<u8>>> {
        let mut room = MAX_PATHS_LEN;
        let mut paths = Vec::new();
        for _ in 0..count.min(MAX_PATHS) {
            let path = self.read_until(0, room).await?;
            room -= path.len() as u64 + 1;
            paths.push(path);
        }
        (paths.len() == count).then_some(paths)
    }

    /// The bytes before `end`, which has to come within `most`.
    async fn read_until(&mut self, end: u8, most: u64) -> Option<Vec<u8>> {
        let mut bytes = Vec::new();
        let mut reader = (&mut self.0).take(most);
        timeout(ANSWER_TIMEOUT, reader.read_until(end, &mut bytes)).await.ok()?.ok()?;
        bytes.pop_if(|last| *last == end)?;
        Some(bytes)
    }

    pub(super) async fn send(&mut self, answer: &impl Serialize) -> io::Result<()> {
        timeout(ANSWER_TIMEOUT, self.0.write_all(&line(answer)?)).await?
    }
}

/// The mount that holds `path`, and the path within its tree.
pub(super) fn locate(path: &Path) -> Result<(Mount, Vec<u8>), Failure> {
    let path = mounts::resolve(path);
    if let Some(found) = innermost(&mounts::all()?, &path) {
        return Ok(found);
    }
    // Entering an idle automount mounts it.
    let _ = fs::read_dir(&path);
    innermost(&mounts::all()?, &path).ok_or_else(|| {
        Failure::new(format_args!("{} is not a vouchfs mount", Escaped::path(&path)))
    })
}

/// Like [`locate`], by the text of an absolute path.
pub(super) fn innermost(mounts: &[Mount], path: &Path) -> Option<(Mount, Vec<u8>)> {
    // Of two mounts at one path, the later covers the earlier.
    let holders =
        mounts.iter().rev().filter_map(|mount| Some((mount, path.strip_prefix(&mount.path).ok()?)));
    let (mount, below) = holders.min_by_key(|(_, below)| below.as_os_str().len())?;
    let within = PathBuf::from_iter(mount.subtree.iter().chain(below));
    Some((mount.clone(), within.into_os_string().into_encoded_bytes()))
}

/// Shows the progress of a request until its end. An error begins with `failure`.
pub(super) fn follow(
    answers: io::Result<impl Iterator<Item = io::Result<Vec<u8>>>>,
    bar: &ProgressBar,
    failure: impl Display,
) -> Result<(), Failure> {
    let fail = |cause: &dyn Display| Failure::new(format_args!("{failure}: {cause}"));
    for line in answers.map_err(|error| fail(&error))?.map_while(Result::ok) {
        match serde_json::from_slice(&line) {
            Ok(Progress::Working { done, total }) => {
                bar.set_length(total);
                bar.set_position(done);
            }
            Ok(Progress::Done) => return Ok(()),
            Ok(Progress::Failed { message, is_verification }) => {
                let message = format_args!("{failure}: {message}");
                return Err(Failure::verification_if(is_verification, message));
            }
            Err(_) => break,
        }
    }
    Err(fail(&"the mount has ended, or has stopped answering"))
}

/// A mount's end of the socket, which it removes when dropped.
pub(super) struct Server {
    listener: UnixListener,
    path: PathBuf,
}

impl Server {
    pub(super) fn bind(mount: &Mount) -> io::Result<Self> {
        let dir = own_folder(mount)?;
        // A device number is reused at once, perhaps while the process that had it is still ending.
        for stale in sockets(mount) {
            let _ = fs::remove_file(stale);
        }
        let path = dir.join(format!("{}-{:08x}.sock", mount.device, fastrand::u32(..)));
        Ok(Self { listener: UnixListener::bind(&path)?, path })
    }

    pub(super) async fn serve(&self, answer: impl AsyncFn(Request, Caller)) {
        let callers =
            futures_util::stream::poll_fn(|context| self.listener.poll_accept(context).map(Some));
        let converse = async |accepted: io::Result<_>| {
            let Ok((stream, _)) = accepted else {
                tokio::time::sleep(ACCEPT_PAUSE).await;
                return;
            };
            let mut caller = Caller(tokio::io::BufReader::new(stream));
            if let Some(request) = caller.request().await {
                answer(request, caller).await;
            }
        };
        callers.for_each_concurrent(MAX_CALLERS, &converse).await;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// A connection to a mount whose process exists.
pub(super) struct Client(UnixStream);

impl Client {
    pub(super) fn connect(mount: &Mount) -> Option<Self> {
        let connect = |path: PathBuf| -> io::Result<UnixStream> {
            let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
            // This also bounds the wait for a stopped process whose backlog is full.
            socket.set_write_timeout(Some(ANSWER_TIMEOUT))?;
            socket.set_read_timeout(Some(ANSWER_TIMEOUT))?;
            socket.connect(&SockAddr::unix(path)?)?;
            Ok(socket.into())
        };
        sockets(mount).find_map(|path| connect(path).ok()).map(Self)
    }

    /// `None` if the process is in another PID namespace.
    pub(super) fn pid(&self) -> Option<Pid> {
        let credentials =
            nix::sys::socket::getsockopt(&self.0, nix::sys::socket::sockopt::PeerCredentials);
        Pid::from_raw(credentials.ok()?.pid())
    }

    /// As [`Self::connect`], with the reason for a failure. It waits a while for a restart.
    pub(super) fn reach(mount: &Mount) -> Result<Self, String> {
        let path = Escaped::path(&mount.path);
        let deadline = Instant::now() + ANSWER_TIMEOUT;
        loop {
            if let Some(client) = Self::connect(mount) {
                return Ok(client);
            }
            if !presence::is_supervised(mount) {
                break;
            }
            if Instant::now() >= deadline {
                return Err(format!(
                    "the process of the mount at {path} has died, and no other answers yet"
                ));
            }
            std::thread::sleep(RESTART_PAUSE);
        }
        if mount.is_dead() {
            return Err(format!("the mount at {path} is dead; clear it with \"vouchfs unmount\""));
        }
        Err(format!("the mount at {path} belongs to another user or container"))
    }

    /// Sends a request, and returns the lines that answer it.
    pub(super) fn ask(
        self,
        request: &Request,
    ) -> io::Result<impl Iterator<Item = io::Result<Vec<u8>>> + use<>> {
        self.ask_with_paths(request, &[])
    }

    pub(super) fn ask_with_paths(
        mut self,
        request: &Request,
        paths: &[Vec<u8>],
    ) -> io::Result<impl Iterator<Item = io::Result<Vec<u8>>> + use<>> {
        let mut bytes = line(request)?;
        for path in paths {
            bytes.extend_from_slice(path);
            bytes.push(0);
        }
        self.0.write_all(&bytes)?;
        Ok(BufReader::new(self.0).split(b'\n'))
    }
}

/// Whether the mount's process is gone, without waiting for one that is merely stuck.
pub(super) fn is_dead(mount: &Mount) -> bool {
    Client::connect(mount).is_none() && !presence::is_supervised(mount) && mount.is_dead()
}

/// Where the sockets of a user's mounts may be, the better place first.
fn folders(owner: u32) -> [PathBuf; 2] {
    let runtime =
        if owner == 0 { "/run/vouchfs".into() } else { format!("/run/user/{owner}/vouchfs") };
    [runtime.into(), format!("/tmp/vouchfs-{owner}").into()]
}

/// The folder for a mount's own files, which is made if need be.
pub(super) fn own_folder(mount: &Mount) -> io::Result<PathBuf> {
    // Its parent is not ours to make: `/run/user/UID` exists only during a login.
    let make = |dir: &PathBuf| {
        DirBuilder::new().mode(0o700).create(dir).is_ok() || is_private(dir, mount.owner)
    };
    let dir = folders(mount.owner).into_iter().find(make);
    dir.ok_or_else(|| io::Error::other("neither /run nor /tmp has a private folder for it"))
}

pub(super) fn private_folders(mount: &Mount) -> impl Iterator<Item = PathBuf> {
    folders(mount.owner).into_iter().filter(|dir| is_private(dir, mount.owner))
}

fn is_private(dir: &Path, owner: u32) -> bool {
    dir.symlink_metadata()
        .is_ok_and(|dir| dir.is_dir() && dir.uid() == owner && dir.mode() & 0o077 == 0)
}

fn sockets(mount: &Mount) -> impl Iterator<Item = PathBuf> {
    let prefix = format!("{}-", mount.device);
    let entries = private_folders(mount).flat_map(fs::read_dir).flatten().flatten();
    entries
        .filter(move |entry| entry.file_name().to_string_lossy().starts_with(&prefix))
        .map(|entry| entry.path())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_in_a_bind_mount_is_found_below_the_directory_that_it_shows() {
        let mount = |path: &str, subtree: &str| Mount {
            path: path.into(),
            subtree: subtree.into(),
            device: String::new(),
            id: 0,
            owner: 0,
            source: String::new(),
        };
        let mounts = [mount("/m", ""), mount("/m/bound", "a/b")];
        let table = [("/m", ""), ("/m/x/y", "x/y"), ("/m/bound", "a/b"), ("/m/bound/c", "a/b/c")];
        for (path, within) in table {
            assert_eq!(innermost(&mounts, Path::new(path)).unwrap().1, within.as_bytes());
        }
        assert_eq!(innermost(&mounts, Path::new("/more")), None);
    }
}
