//! The local socket on which a mount takes requests, even while its filesystem is stuck.
//!
//! The socket is named by the mount's device and lies in a folder of the mount's owner. Neither
//! depends on the environment, so the mount table is all that a command needs to find it. A request
//! and each answer to it is a line of JSON.

use std::fs::{self, DirBuilder};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_util::StreamExt;
use rustix::process::Pid;
use serde::{Deserialize, Serialize};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixListener;
use tokio::time::timeout;

use super::Failure;
use crate::format::{Escaped, MIB};
use crate::fs::mounts::{self, Mount};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
pub(super) const MAX_PATHS_PER_REQUEST: usize = 1024;
/// Room for that many paths of 1 KiB, at up to four characters a byte.
const MAX_REQUEST_LEN: u64 = 4 * MIB;
const MAX_CALLERS: usize = 256;
/// Accepting fails when descriptors run out, and would fail again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// What a command asks of a mount. The paths are within the mount.
#[derive(Serialize, Deserialize)]
pub(super) enum Request {
    Status(Vec<u8>),
    Pin(Vec<u8>),
    Unpin(Vec<u8>),
    /// All of the paths, or none.
    Several(PinAction, Vec<Vec<u8>>),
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

fn line(value: &impl Serialize) -> io::Result<Vec<u8>> {
    Ok([serde_json::to_vec(value)?, vec![b'\n']].concat())
}

/// A command that has connected to this mount.
pub(super) struct Caller(tokio::net::UnixStream);

impl Caller {
    async fn request(&mut self) -> Option<Request> {
        let mut reader = tokio::io::BufReader::new((&mut self.0).take(MAX_REQUEST_LEN));
        let mut line = Vec::new();
        timeout(ANSWER_TIMEOUT, reader.read_until(b'\n', &mut line)).await.ok()?.ok()?;
        serde_json::from_slice(&line).ok()
    }

    pub(super) async fn send(&mut self, answer: &impl Serialize) -> io::Result<()> {
        timeout(ANSWER_TIMEOUT, self.0.write_all(&line(answer)?)).await?
    }
}

/// The mount that holds `path`, and the path within it.
pub(super) fn locate(path: &Path) -> Result<(Mount, Vec<u8>), Failure> {
    let path = mounts::resolve(path);
    let mut nearest: Option<(Mount, Vec<u8>)> = None;
    for mount in mounts::all()? {
        let Ok(within) = path.strip_prefix(&mount.path) else { continue };
        let within = within.as_os_str().as_encoded_bytes().to_vec();
        // Of two mounts at one path, the later covers the earlier.
        if nearest.as_ref().is_none_or(|(_, other)| within.len() <= other.len()) {
            nearest = Some((mount, within));
        }
    }
    nearest.ok_or_else(|| {
        Failure::new(format_args!("{} is not a vouchfs mount", Escaped::path(&path)))
    })
}

/// A mount's end of the socket, which it removes when dropped.
pub(super) struct Server {
    listener: UnixListener,
    path: PathBuf,
}

impl Server {
    pub(super) fn bind(mount: &Mount) -> io::Result<Self> {
        // Its parent is not ours to make: `/run/user/UID` exists only during a login.
        let make = |dir: &PathBuf| {
            DirBuilder::new().mode(0o700).create(dir).is_ok() || is_private(dir, mount.owner)
        };
        let dir = folders(mount.owner).into_iter().find(make);
        let dir = dir
            .ok_or_else(|| io::Error::other("neither /run nor /tmp has a private folder for it"))?;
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
            let mut caller = Caller(stream);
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

    /// As [`Self::connect`], with the reason for a failure.
    pub(super) fn reach(mount: &Mount) -> Result<Self, String> {
        if let Some(client) = Self::connect(mount) {
            return Ok(client);
        }
        let path = Escaped::path(&mount.path);
        if mount.is_dead() {
            return Err(format!("the mount at {path} is dead; clear it with \"vouchfs unmount\""));
        }
        Err(format!("the mount at {path} belongs to another user or container"))
    }

    /// Sends a request, and returns the lines that answer it.
    pub(super) fn ask(
        mut self,
        request: &Request,
    ) -> io::Result<impl Iterator<Item = io::Result<Vec<u8>>> + use<>> {
        self.0.write_all(&line(request)?)?;
        Ok(BufReader::new(self.0).split(b'\n'))
    }
}

/// Whether the mount's process is gone, without waiting for one that is merely stuck.
pub(super) fn is_dead(mount: &Mount) -> bool {
    Client::connect(mount).is_none() && mount.is_dead()
}

/// Where the sockets of a user's mounts may be, the better place first.
fn folders(owner: u32) -> [PathBuf; 2] {
    let runtime =
        if owner == 0 { "/run/vouchfs".into() } else { format!("/run/user/{owner}/vouchfs") };
    [runtime.into(), format!("/tmp/vouchfs-{owner}").into()]
}

fn is_private(dir: &Path, owner: u32) -> bool {
    dir.symlink_metadata()
        .is_ok_and(|dir| dir.is_dir() && dir.uid() == owner && dir.mode() & 0o077 == 0)
}

fn sockets(mount: &Mount) -> impl Iterator<Item = PathBuf> {
    let prefix = format!("{}-", mount.device);
    let folders = folders(mount.owner).into_iter().filter(|dir| is_private(dir, mount.owner));
    let entries = folders.flat_map(fs::read_dir).flatten().flatten();
    entries
        .filter(move |entry| entry.file_name().to_string_lossy().starts_with(&prefix))
        .map(|entry| entry.path())
}
