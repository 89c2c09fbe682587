//! The local socket on which a mount tells its state, even while its filesystem is stuck.
//!
//! The socket is named by the mount's device and lies in a folder of the mount's owner. Neither
//! depends on the environment, so the mount table is all that a command needs to find it.

use std::fs::{self, DirBuilder};
use std::io::{self, Read};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::process::Pid;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::AsyncWriteExt;
use tokio::net::UnixListener;

use crate::format::MIB;
use crate::fs::mounts::Mount;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_ANSWER_LEN: u64 = 16 * MIB;

/// Removes its socket when dropped.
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
        sockets(mount).for_each(|stale| drop(fs::remove_file(stale)));
        let path = dir.join(format!("{}-{:08x}.sock", mount.device, fastrand::u32(..)));
        Ok(Self { listener: UnixListener::bind(&path)?, path })
    }

    /// Gives every caller the answer of the moment, and hangs up.
    pub(super) async fn serve(&self, answer: impl AsyncFn() -> Vec<u8>) {
        loop {
            match self.listener.accept().await {
                Ok((mut caller, _)) => {
                    let answer = answer().await;
                    tokio::spawn(async move {
                        tokio::time::timeout(ANSWER_TIMEOUT, caller.write_all(&answer)).await
                    });
                }
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// A line to a mount whose process exists.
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

    pub(super) fn answer(self) -> io::Result<Vec<u8>> {
        let mut answer = Vec::new();
        self.0.take(MAX_ANSWER_LEN).read_to_end(&mut answer).map(|_| answer)
    }
}

/// Whether the mount's process is gone, without waiting for one that is merely stuck.
pub(super) fn is_dead(mount: &Mount) -> bool {
    Client::connect(mount).is_none() && mount.is_dead()
}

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
