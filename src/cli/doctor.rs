//! `vouchfs doctor`

use std::ffi::OsString;
use std::io;
use std::net::Ipv6Addr;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use tokio::time::timeout;

use super::cache::CacheArgs;
use super::network::NetworkArgs;
use super::process::Runtime;
use super::{Failure, output};
use crate::cache::Cache;
use crate::format::{Escaped, TreePath};
use crate::fs::mounts;
use crate::source::{Freshness, Interfaces, Lan, Location, Origin, SourceError, usable_interfaces};

const ORIGIN_WAIT: Duration = Duration::from_secs(10);
const ECHO_WAIT: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub(super) struct Args {
    /// A published tree or a file, whose server is to be checked too
    source: Option<OsString>,

    /// Send a multicast datagram, and see that it arrives
    #[arg(long)]
    lan: bool,

    /// Print JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    cache: CacheArgs,

    #[command(flatten)]
    network: NetworkArgs,
}

/// The field names are part of the JSON output.
#[derive(Serialize)]
struct Check {
    check: &'static str,
    ok: bool,
    /// For a failure, it says how to mend it.
    message: String,
}

type Finding = Result<String, String>;

pub(super) fn run(args: &Args) -> Result<(), Failure> {
    let runtime = Runtime::start()?;
    let mut findings = vec![("fuse", fuse()), ("cache", cache(&args.cache)?)];
    if let Some(source) = &args.source {
        let location = Location::parse(source)
            .map_err(|error| Failure::usage(format_args!("SOURCE is unusable: {error}")))?;
        findings.push((
            "origin",
            runtime.block_on(origin(&Origin::new(location, Arc::new(args.network.client()?)))),
        ));
    }
    findings.push(("multicast", runtime.block_on(multicast(args.lan))));
    let check = |(check, finding): (_, Finding)| Check {
        check,
        ok: finding.is_ok(),
        message: finding.unwrap_or_else(|why| why),
    };
    let checks = Vec::from_iter(findings.into_iter().map(check));
    let row = |one: &Check| {
        (one.check, format!("{} {}", if one.ok { "ok     " } else { "FAILED " }, one.message))
    };
    if args.json {
        output::json(&checks)
    } else {
        output::table(&Vec::from_iter(checks.iter().map(row)))
    }?;
    if checks.iter().all(|one| one.ok) { Ok(()) } else { Err(Failure::silent(1)) }
}

fn fuse() -> Finding {
    mounts::check_device().map_err(|error| error.to_string())?;
    if rustix::process::geteuid().is_root() {
        let may_mount = rustix::thread::capabilities(None)
            .is_ok_and(|own| own.effective.contains(rustix::thread::CapabilitySet::SYS_ADMIN));
        return may_mount
            .then(|| "/dev/fuse opens, and root may mount".into())
            .ok_or("root lacks CAP_SYS_ADMIN; give the container --cap-add SYS_ADMIN".into());
    }
    let path = std::env::var_os("PATH").unwrap_or("/usr/bin:/bin".into());
    match std::env::split_paths(&path).find_map(|dir| dir.join("fusermount3").metadata().ok()) {
        Some(helper) if helper.uid() == 0 && helper.mode() & 0o4000 != 0 => {
            Ok("/dev/fuse opens, and fusermount3 is there".into())
        }
        Some(_) => Err("fusermount3 is not setuid root; install the fuse3 package again".into()),
        None => Err("fusermount3 is missing; install the fuse3 package".into()),
    }
}

fn cache(args: &CacheArgs) -> Result<Finding, Failure> {
    let cache = args.open()?;
    if cache.quota() == 0 {
        return Ok(Ok("it is turned off".into()));
    }
    if let Err(hung) = super::disk::probe(cache.dir()) {
        let shown = Escaped::path(cache.dir());
        return Ok(Err(format!("{shown}: {hung}; choose another with --cache-dir")));
    }
    Ok(cache_room(&cache))
}

/// Compares the disk's room with the explicit size, or else with the folder's quota. It changes neither.
fn cache_room(cache: &Cache) -> Finding {
    let shown = Escaped::path(cache.dir());
    let free = free_space(cache.dir()).map_err(|error| {
        format!("{shown} cannot be written: {}; choose another with --cache-dir", error.kind())
    })?;
    let room = free + cache.used();
    if room < cache.quota() {
        return Err(format!(
            "{shown} has room for {} and a quota of {}; lower --cache-size, or free the disk",
            output::size(room),
            output::size(cache.quota())
        ));
    }
    Ok(format!("{shown} can be written, and has room for its quota"))
}

/// The free space where `dir` is or would be made. It fails if nothing can be written there.
fn free_space(dir: &Path) -> io::Result<u64> {
    let nearest = dir.ancestors().find(|dir| dir.exists()).unwrap_or(dir);
    let disk = rustix::fs::fstatvfs(tempfile::tempfile_in(nearest)?)?;
    Ok(disk.f_bavail * disk.f_frsize)
}

async fn origin(origin: &Origin) -> Finding {
    let (shown, mut failure) = (origin.location(), SourceError::NotFound);
    for path in ["_vouchfs/head", "head", ""]
        .map(|path| TreePath::parse(path.as_bytes()).unwrap_or_default())
    {
        if path.is_top() && shown.is_folder() {
            break;
        }
        let first_byte =
            async { origin.transfer(&path, 1..2, Freshness::Revalidated).next(1).await };
        match timeout(ORIGIN_WAIT, first_byte)
            .await
            .unwrap_or(Err(SourceError::stalled(ORIGIN_WAIT)))
        {
            Ok(_) if origin.ignores_ranges() => {
                return Err(format!(
                    "{shown} ignores Range requests; turn off compression and proxies for it, or use another server"
                ));
            }
            Ok(_) => return Ok(format!("{shown} answers Range requests")),
            Err(SourceError::NotFound) => {}
            Err(error) if error.is_transient() => {
                return Err(format!("{shown} {error}; check the address and --proxy"));
            }
            Err(error) => failure = error,
        }
    }
    Err(match failure {
        SourceError::NotFound => {
            format!("{shown} has no index; run \"vouchfs publish\" there, or check the address")
        }
        error => format!("{shown} {error}; check --credentials and the server's log"),
    })
}

async fn multicast(may_send: bool) -> Finding {
    let selection = Interfaces { names: Vec::new(), server: Ipv6Addr::UNSPECIFIED.into() };
    let names = usable_interfaces(&selection).join(", ");
    match (names.is_empty(), may_send) {
        (true, true) => {
            return Err(
                "no interface can multicast; bring one up, or name peers with --peer".into()
            );
        }
        (true, false) => return Ok("no interface can multicast, which only --lan needs".into()),
        (false, false) => return Ok(format!("--lan would use {names}; pass --lan to try it")),
        (false, true) => {}
    }
    // Each ignores its own datagrams.
    let [(lan, _unread), (listener, mut received)] = [selection.clone(), selection].map(Lan::new);
    let echo = format!("<echo{:x}/>", fastrand::u64(..));
    lan.refresh();
    listener.refresh();
    let arrival = async {
        while received.recv().await.is_some_and(|datagram| datagram.bytes != echo.as_bytes()) {}
    };
    let sending = async {
        loop {
            lan.multicast(&echo);
            tokio::time::sleep(ECHO_WAIT / 4).await;
        }
    };
    tokio::select! {
        outcome = timeout(ECHO_WAIT, arrival) => outcome,
        never = sending => never,
    }
    .map(|()| format!("a datagram on {names} came back; switches and other hosts are not checked"))
    .map_err(|_| {
        format!("a datagram on {names} did not come back; let UDP port 3702 through the firewall")
    })
}
