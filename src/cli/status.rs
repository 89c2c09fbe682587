//! `vouchfs status`

use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::logging::Problem;
use super::output::{self, size};
use super::{Failure, control};
use crate::content::Trust;
use crate::fetch::Snapshot;
use crate::format::Escaped;
use crate::format::index::Revision;
use crate::fs::mounts::{self, Mount};
use crate::source::{PeerRecord, Role};

#[derive(clap::Args)]
pub(super) struct Args {
    /// A mountpoint, or any path inside a mount [default: all of your mounts]
    mountpoint: Option<PathBuf>,

    /// Print JSON: an object for one mount, an array for all
    #[arg(long)]
    json: bool,
}

/// What a mount says of itself. The field names are part of the JSON output.
#[derive(Serialize, Deserialize)]
pub(super) struct Status {
    pub(super) healthy: bool,
    /// Why not.
    pub(super) trouble: Option<String>,
    /// What came from peers and the cache, and so not from the origin.
    pub(super) saved_bytes: u64,
    pub(super) mountpoint: String,
    pub(super) source: String,
    pub(super) root: String,
    pub(super) trust: Trust,
    #[serde(flatten)]
    pub(super) signed: Option<Signed>,
    /// Of the path that was asked about, if that is a file.
    pub(super) file: Option<FileUse>,
    pub(super) pins: Vec<String>,
    pub(super) pid: u32,
    pub(super) uptime_seconds: u64,
    /// Where peers are served.
    pub(super) listen: Option<std::net::SocketAddr>,
    #[serde(flatten)]
    pub(super) traffic: Snapshot,
    pub(super) failed_requests: u64,
    pub(super) cache: CacheUse,
    pub(super) log: String,
    pub(super) recent_errors: Vec<Problem>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct CacheUse {
    pub(super) dir: String,
    /// Null if the disk did not answer in time.
    pub(super) used_bytes: Option<u64>,
    pub(super) quota_bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Signed {
    tree: String,
    pub(super) revision: u64,
    published: String,
    expires: Option<String>,
    expired: bool,
}

impl Signed {
    pub(super) fn of(head: &Revision) -> Self {
        let show = |time| {
            humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(time)).to_string()
        };
        let (published, expires) = (show(head.time), head.expires.map(show));
        Self {
            tree: head.tree.clone(),
            revision: head.revision,
            published,
            expires,
            expired: head.has_expired(),
        }
    }

    pub(super) fn row(&self) -> (&'static str, String) {
        let Self { tree, revision, published, expires, expired } = self;
        let end = expires
            .as_ref()
            .map(|time| format!(", {} {time}", if *expired { "EXPIRED" } else { "expires" }));
        (
            "Revision",
            format!("{revision} of \"{tree}\", published {published}{}", end.unwrap_or_default()),
        )
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct FileUse {
    pub(super) path: String,
    pub(super) size: u64,
    pub(super) local_bytes: u64,
    pub(super) pinned: bool,
}

pub(super) fn run(args: &Args) -> Result<(), Failure> {
    if let Some(path) = &args.mountpoint {
        let (mount, within) = control::locate(path)?;
        let status = ask(&mount, within).map_err(Failure::new)?;
        return if args.json { output::json(&status) } else { status.print() };
    }

    let (me, mut mounts) = (rustix::process::geteuid(), mounts::all()?);
    mounts.retain(|mount| me.is_root() || mount.owner == me.as_raw());
    let warn = |problem: &String| tracing::warn!("{problem}");
    let all: Vec<_> =
        mounts.iter().filter_map(|mount| ask(mount, Vec::new()).inspect_err(warn).ok()).collect();
    if args.json {
        return output::json(&all);
    }
    if mounts.is_empty() {
        output::note("There are no vouchfs mounts.");
    }
    for (number, status) in all.iter().enumerate() {
        if number > 0 {
            output::line("")?;
        }
        status.print()?;
    }
    Ok(())
}

pub(super) fn ask(mount: &Mount, within: Vec<u8>) -> Result<Status, String> {
    let (path, lines) = (
        Escaped::path(&mount.path),
        control::Client::reach(mount)?.ask(&control::Request::Status(within)),
    );
    let answer = lines.ok().and_then(|mut lines| lines.next()?.ok());
    let answer =
        answer.ok_or_else(|| format!("the process of the mount at {path} does not answer"))?;
    serde_json::from_slice(&answer)
        .map_err(|error| format!("the mount at {path} answered unclearly: {error}"))
}

impl Status {
    fn print(&self) -> Result<(), Failure> {
        let Snapshot { bytes, rejected_blocks, origins, peers, served_bytes } = &self.traffic;
        let trust = match self.trust {
            Trust::Pinned => "pinned",
            Trust::Signed => "signed",
            Trust::Local => "from a local file",
            Trust::Https => "from HTTPS",
            Trust::Remembered => "remembered; the source has no valid root to give",
            Trust::Unchecked => "unchecked, by --trust-origin",
        };
        let uptime = humantime::format_duration(Duration::from_secs(self.uptime_seconds));
        let used = self.cache.used_bytes.map_or("an unknown part".into(), size);
        let all = self.saved_bytes + bytes.origin;
        let saved = format!(
            "{}% of the origin's traffic ({} of {})",
            self.saved_bytes * 100 / all.max(1),
            size(self.saved_bytes),
            size(all)
        );
        let mut rows = vec![
            (
                "Health",
                self.trouble.as_ref().map_or("healthy".into(), |why| format!("NOT HEALTHY: {why}")),
            ),
            ("Saved", saved),
            ("Mount", format!("{} (process {}, up {uptime})", self.mountpoint, self.pid)),
            ("Source", self.source.clone()),
            ("Root", format!("{} ({trust})", self.root)),
            (
                "Fetched",
                format!(
                    "{} from the origin, {} from peers, {} from the cache",
                    size(bytes.origin),
                    size(bytes.peers),
                    size(bytes.cache)
                ),
            ),
            (
                "Refused",
                format!("{rejected_blocks} bad blocks, {} requests with EIO", self.failed_requests),
            ),
        ];
        rows.splice(5..5, self.signed.as_ref().map(Signed::row));
        rows.extend(self.file.iter().map(|FileUse { path, size: len, local_bytes, pinned }| {
            let pinned = if *pinned { ", and pinned" } else { "" };
            ("File", format!("{path}: {} of {} is local{pinned}", size(*local_bytes), size(*len)))
        }));
        rows.extend(self.pins.iter().map(|path| ("Pinned", path.clone())));
        rows.extend(origins.iter().map(|origin| {
            let (bytes, bad, errors) = (size(origin.bytes), origin.rejected_blocks, origin.errors);
            ("Origin", format!("{}: {bytes}, {bad} bad blocks, {errors} errors", origin.address))
        }));
        rows.extend(peers.iter().map(|peer| ("Peer", describe(peer))));
        rows.extend(
            self.listen.map(|address| {
                ("Serving", format!("on {address}; {} so far", size(*served_bytes)))
            }),
        );
        rows.push((
            "Cache",
            format!("{used} of {} in {}", size(self.cache.quota_bytes), self.cache.dir),
        ));
        rows.push(("Log", self.log.clone()));
        rows.extend(
            self.recent_errors
                .iter()
                .map(|error| ("Error", format!("{} {}", error.time, error.message))),
        );
        output::table(&rows)
    }
}

fn describe(peer: &PeerRecord) -> String {
    let role = match peer.role {
        Role::Discovered => "found on the LAN",
        Role::Swarm => "swarm",
        Role::Named => "named",
        Role::HostedCache => "hosted cache",
    };
    let PeerRecord { address, rejected_blocks: bad, errors, dropped_for_seconds: seconds, .. } =
        peer;
    let dropped = peer.last_error.as_ref().filter(|_| *seconds > 0);
    let dropped = dropped
        .map(|cause| format!("; dropped for {seconds} s, since it {cause}"))
        .unwrap_or_default();
    format!("{address} ({role}): {}, {bad} bad blocks, {errors} errors{dropped}", size(peer.bytes))
}
