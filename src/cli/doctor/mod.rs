//! `vouchfs doctor`: checks that this host can mount, cache, reach a source and multicast.

mod server;

use std::ffi::OsString;
use std::io;
use std::net::Ipv6Addr;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use serde::Serialize;
use tokio::time::timeout;

use super::cache::CacheArgs;
use super::network::NetworkArgs;
use super::process::Runtime;
use super::source::parse_location;
use super::{Failure, output};
use crate::cache::Cache;
use crate::content::SourceSpec;
use crate::format::Escaped;
use crate::fs::mounts;
use crate::source::{Interfaces, Lan, usable_interfaces};

const ECHO_WAIT: Duration = Duration::from_secs(1);
/// A datagram may be lost, so it is sent four times within [`ECHO_WAIT`].
const ECHO_INTERVAL: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub(super) struct Args {
    /// A published tree or a file, whose server is to be checked too
    source: Option<OsString>,

    /// Where the files of the tree are, if not at SOURCE
    #[arg(long, value_name = "URL")]
    origin: Vec<OsString>,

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

/// The outcome of one check, as it is shown. The field names are part of the JSON output.
#[derive(Serialize)]
struct Check {
    check: &'static str,
    ok: bool,
    /// For a failure, it says how to mend it.
    message: String,
}

/// What is in order, or else what is wrong and its remedy.
type Finding = Result<String, String>;

impl Check {
    fn new(check: &'static str, finding: Finding) -> Self {
        match finding {
            Ok(message) => Self { check, ok: true, message },
            Err(message) => Self { check, ok: false, message },
        }
    }

    fn row(&self) -> (&'static str, String) {
        let verdict = if self.ok { "ok" } else { "FAILED" };
        (self.check, format!("{verdict:7} {}", self.message))
    }
}

pub(super) fn run(args: &Args) -> Result<(), Failure> {
    args.cache.mention_system_cache();
    let runtime = Runtime::start()?;
    let mut checks = vec![Check::new("fuse", fuse()), Check::new("cache", cache(&args.cache)?)];
    if let Some(source) = &args.source {
        let origins = args.origin.iter().map(|origin| parse_location("--origin", origin));
        let spec = SourceSpec {
            origins: origins.collect::<Result<_, _>>()?,
            ..SourceSpec::at(parse_location("SOURCE", source)?)
        };
        checks.extend(runtime.block_on(server::check(&spec, &args.network.client()?)));
    }
    let finding = runtime
        .block_on(async { if args.lan { multicast_echo().await } else { multicast_interfaces() } });
    checks.push(Check::new("multicast", finding));

    if args.json {
        output::json(&checks)?;
    } else {
        output::table(&Vec::from_iter(checks.iter().map(Check::row)))?;
    }
    if checks.iter().all(|check| check.ok) { Ok(()) } else { Err(Failure::silent(1)) }
}

fn fuse() -> Finding {
    mounts::check_device().map_err(|error| error.to_string())?;
    if rustix::process::geteuid().is_root() { mount_capability() } else { mount_helper() }
}

fn mount_capability() -> Finding {
    let may_mount = rustix::thread::capabilities(None)
        .is_ok_and(|own| own.effective.contains(rustix::thread::CapabilitySet::SYS_ADMIN));
    if !may_mount {
        return Err("root lacks CAP_SYS_ADMIN; give the container --cap-add SYS_ADMIN".into());
    }
    Ok("/dev/fuse opens, and root may mount".into())
}

fn mount_helper() -> Finding {
    let path = std::env::var_os("PATH").unwrap_or("/usr/bin:/bin".into());
    match std::env::split_paths(&path).find_map(|dir| dir.join("fusermount3").metadata().ok()) {
        Some(helper) if helper.uid() == 0 && helper.mode() & libc::S_ISUID != 0 => {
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

fn all_interfaces() -> Interfaces {
    Interfaces { names: Vec::new(), server: Ipv6Addr::UNSPECIFIED.into() }
}

/// Says what `--lan` would use, and sends nothing.
fn multicast_interfaces() -> Finding {
    let names = usable_interfaces(&all_interfaces()).join(", ");
    if names.is_empty() {
        return Ok("no interface can multicast, which only --lan needs".into());
    }
    Ok(format!("--lan would use {names}; pass --lan to try it"))
}

/// Multicasts a datagram, and waits for it to come back.
async fn multicast_echo() -> Finding {
    let names = usable_interfaces(&all_interfaces()).join(", ");
    if names.is_empty() {
        return Err("no interface can multicast; bring one up, or name peers with --peer".into());
    }
    // It takes two, since each ignores its own datagrams.
    let (sender, _unread) = Lan::new(all_interfaces());
    let (listener, mut received) = Lan::new(all_interfaces());
    sender.refresh();
    listener.refresh();

    let echo = format!("<echo{:x}/>", fastrand::u64(..));
    let arrival = async {
        while let Some(datagram) = received.recv().await {
            if datagram.bytes == echo.as_bytes() {
                break;
            }
        }
    };
    let sending = async {
        loop {
            sender.multicast(&echo);
            tokio::time::sleep(ECHO_INTERVAL).await;
        }
    };
    let outcome = tokio::select! {
        outcome = timeout(ECHO_WAIT, arrival) => outcome,
        never = sending => never,
    };
    if outcome.is_err() {
        return Err(format!(
            "a datagram on {names} did not come back; let UDP port 3702 through the firewall"
        ));
    }
    Ok(format!("a datagram on {names} came back; switches and other hosts are not checked"))
}
