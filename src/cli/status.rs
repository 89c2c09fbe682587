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

    /// Exit with 1, and say why, if a mount is dead or not healthy
    #[arg(long)]
    check: bool,
}

/// A label and its text.
type Row = (&'static str, String);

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
    pub(super) subdir: Option<String>,
    pub(super) root: String,
    pub(super) trust: Trust,
    #[serde(flatten)]
    pub(super) signed: Option<Signed>,
    /// Of the path that was asked about, if that is a file.
    pub(super) file: Option<FileUse>,
    pub(super) pins: Vec<String>,
    pub(super) pid: u32,
    /// How often the process has been replaced after a crash.
    #[serde(default)]
    pub(super) restarts: u64,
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

/// How full a mount's cache is.
#[derive(Serialize, Deserialize)]
pub(super) struct CacheUse {
    pub(super) dir: String,
    /// Null if the disk did not answer in time.
    pub(super) used_bytes: Option<u64>,
    pub(super) quota_bytes: u64,
}

/// The revision of a signed tree.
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
        Self {
            tree: head.tree.clone(),
            revision: head.revision,
            published: show(head.time),
            expires: head.expires.map(show),
            expired: head.has_expired(),
        }
    }

    pub(super) fn row(&self) -> (&'static str, String) {
        let Self { tree, revision, published, expires, expired } = self;
        let mut text = format!("{revision} of \"{tree}\", published {published}");
        if let Some(time) = expires {
            let verb = if *expired { "EXPIRED" } else { "expires" };
            text += &format!(", {verb} {time}");
        }
        ("Revision", text)
    }
}

/// How much of one file is local.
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
        if args.json {
            output::json(&status)?;
        } else if !args.check {
            status.print()?;
        }
        return if args.check { check(&[status], Vec::new()) } else { Ok(()) };
    }

    let user = rustix::process::geteuid();
    let mut mounts = mounts::all()?;
    mounts.retain(|mount| user.is_root() || mount.owner == user.as_raw());
    let mut all = Vec::new();
    let mut silent = Vec::new();
    for mount in &mounts {
        match ask(mount, Vec::new()) {
            Ok(status) => all.push(status),
            Err(problem) if args.check => silent.push(problem),
            Err(problem) => tracing::warn!("{problem}"),
        }
    }
    if args.json {
        output::json(&all)?;
    }
    if args.check {
        return check(&all, silent);
    }
    if args.json {
        return Ok(());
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

/// `problems` are those of the mounts that have not answered.
fn check(statuses: &[Status], mut problems: Vec<String>) -> Result<(), Failure> {
    for Status { mountpoint, trouble, .. } in statuses {
        problems.extend(
            trouble.iter().map(|why| format!("the mount at {mountpoint} is not healthy: {why}")),
        );
    }
    for problem in &problems {
        tracing::error!("{problem}");
    }
    if problems.is_empty() { Ok(()) } else { Err(Failure::silent(1)) }
}

pub(super) fn ask(mount: &Mount, within: Vec<u8>) -> Result<Status, String> {
    let path = Escaped::path(&mount.path);
    let lines = control::Client::reach(mount)?.ask(&control::Request::Status(within));
    let answer = lines.ok().and_then(|mut lines| lines.next()?.ok());
    let answer =
        answer.ok_or_else(|| format!("the process of the mount at {path} does not answer"))?;
    serde_json::from_slice(&answer)
        .map_err(|error| format!("the mount at {path} answered unclearly: {error}"))
}

impl Status {
    fn print(&self) -> Result<(), Failure> {
        let mut rows = self.source_rows();
        rows.extend(self.traffic_rows());
        let used = self.cache.used_bytes.map_or("an unknown part".into(), size);
        let quota = size(self.cache.quota_bytes);
        rows.push(("Cache", format!("{used} of {quota} in {}", self.cache.dir)));
        rows.push(("Log", self.log.clone()));
        for error in &self.recent_errors {
            rows.push(("Error", format!("{} {}", error.time, error.message)));
        }
        output::table(&rows)
    }

    /// The mount's health, and what it shows.
    fn source_rows(&self) -> Vec<Row> {
        let health = match &self.trouble {
            Some(why) => format!("NOT HEALTHY: {why}"),
            None => "healthy".into(),
        };
        let all = self.saved_bytes + self.traffic.bytes.origin;
        let percent = self.saved_bytes * 100 / all.max(1);
        let saved = size(self.saved_bytes);
        let uptime = humantime::format_duration(Duration::from_secs(self.uptime_seconds));
        let mut rows = vec![
            ("Health", health),
            ("Saved", format!("{percent}% of the origin's traffic ({saved} of {})", size(all))),
            ("Mount", format!("{} (process {}, up {uptime})", self.mountpoint, self.pid)),
            ("Source", self.source.clone()),
            ("Root", format!("{} ({})", self.root, describe_trust(self.trust))),
        ];
        rows.extend(self.subdir.clone().map(|subdir| ("Subdir", subdir)));
        if let Some(signed) = &self.signed {
            rows.push(signed.row());
        }
        if self.restarts > 0 {
            rows.push(("Restarts", self.restarts.to_string()));
        }
        rows
    }

    /// Where its bytes came from, and which of them are local.
    fn traffic_rows(&self) -> Vec<Row> {
        let Snapshot { bytes, rejected_blocks, origins, peers, served_bytes, guessed, .. } =
            &self.traffic;
        let fetched = format!(
            "{} from the origin, {} from peers, {} from the cache",
            size(bytes.origin),
            size(bytes.peers),
            size(bytes.cache)
        );
        let refused =
            format!("{rejected_blocks} bad blocks, {} requests with EIO", self.failed_requests);
        let guessed =
            format!("{}, of which {} were used", size(guessed.bytes), size(guessed.used_bytes));
        let mut rows = vec![("Fetched", fetched), ("Guessed", guessed), ("Refused", refused)];
        if let Some(file) = &self.file {
            let pinned = if file.pinned { ", and pinned" } else { "" };
            let local = size(file.local_bytes);
            let text = format!("{}: {local} of {} is local{pinned}", file.path, size(file.size));
            rows.push(("File", text));
        }
        for path in &self.pins {
            rows.push(("Pinned", path.clone()));
        }
        for origin in origins {
            let counts = describe_counts(origin.bytes, origin.rejected_blocks, origin.errors);
            rows.push(("Origin", format!("{}: {counts}", origin.address)));
        }
        for peer in peers {
            rows.push(("Peer", describe_peer(peer)));
        }
        if let Some(address) = self.listen {
            rows.push(("Serving", format!("on {address}; {} so far", size(*served_bytes))));
        }
        rows
    }
}

fn describe_trust(trust: Trust) -> &'static str {
    match trust {
        Trust::Pinned => "pinned",
        Trust::Signed => "signed",
        Trust::Local => "from a local file",
        Trust::Https => "from HTTPS",
        Trust::Remembered => "remembered; the source has no valid root to give",
        Trust::Unchecked => "unchecked, by --trust-origin",
    }
}

fn describe_peer(peer: &PeerRecord) -> String {
    let role = match peer.role {
        Role::Discovered => "found on the LAN",
        Role::Swarm => "swarm",
        Role::Named => "named",
        Role::HostedCache => "hosted cache",
    };
    let counts = describe_counts(peer.bytes, peer.rejected_blocks, peer.errors);
    let mut text = format!("{} ({role}): {counts}", peer.address);
    if let Some(cause) = &peer.last_error
        && peer.dropped_for_seconds > 0
    {
        text += &format!("; dropped for {} s, since it {cause}", peer.dropped_for_seconds);
    }
    text
}

fn describe_counts(bytes: u64, rejected_blocks: u64, errors: u64) -> String {
    format!("{}, {rejected_blocks} bad blocks, {errors} errors", size(bytes))
}
