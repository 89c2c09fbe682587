//! Hosts in network namespaces behind one slow uplink, and one run of some work on all of them.

use std::ffi::OsStr;
use std::fs;
use std::net::TcpListener;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::measure::peak_memory;
use crate::rig::crowd::{Usage, together};
use crate::rig::lan::Lan;
use crate::rig::nginx::Nginx;
use crate::rig::{Mount, Rig};
use crate::{args, slow_link};

/// A program that takes longer than this many seconds is ended, and counts as failed.
const TIME_LIMIT: &str = "150";

/// A published folder on nginx, and the hosts that reach it over the slow link.
pub struct Office {
    pub hosts: Vec<Rig>,
    nginx: Nginx,
    server: Rig,
    root: String,
    url: String,
    pub lan: Lan,
}

/// A shell script that each host runs. `$0` is its mount, and `$1` the original folder.
#[derive(Clone, Copy)]
pub struct Work(pub &'static str);

/// What one run cost.
pub struct Run {
    /// Until the last host was done.
    pub seconds: f64,
    pub failures: usize,
    /// What the origin sent, headers included, for the mounting too.
    pub origin_bytes: usize,
    /// That of the mounting, and then that of the work.
    pub mounting: PerHost,
    pub working: PerHost,
    /// The most of any host.
    pub descriptors: u64,
    pub mebibytes: f64,
}

/// The mean over the mounts' processes.
#[derive(Clone, Copy, Default)]
pub struct PerHost {
    pub processor_milliseconds: f64,
    pub datagrams: f64,
    pub peer_requests: f64,
    pub connections: f64,
}

impl Office {
    /// Publishes the folder `www` of `server` with these options.
    pub fn new(server: Rig, options: &[&OsStr]) -> Self {
        let root = server.publish(&server.path("www"), options);
        let lan = Lan::default();
        let files = format!("; root {:?};", server.path("www"));
        let (nginx, url) = lan.switch.enter(|| {
            // The server and the link inherit this. They stand for hardware that no host can starve.
            rustix::process::setpriority_process(Some(rustix::thread::gettid()), -15).unwrap();
            let nginx = Nginx::start(&server, &files);
            let url = slow_link::from(TcpListener::bind((Lan::SWITCH, 0)).unwrap(), nginx.port);
            (nginx, url)
        });
        Self { hosts: Vec::new(), nginx, server, root, url, lan }
    }

    pub fn grow_to(&mut self, count: usize) {
        while self.hosts.len() < count {
            self.hosts.push(self.lan.host());
        }
    }

    pub fn original(&self) -> PathBuf {
        self.server.path("www")
    }

    /// What the origin has sent so far. nginx logs a response only when it ends.
    pub fn origin_bytes(&self) -> usize {
        std::thread::sleep(Duration::from_millis(300));
        self.nginx.bytes()
    }

    /// Mounts on these hosts at once, with empty caches.
    pub fn mount(&self, hosts: Range<usize>, options: &[&OsStr]) -> Vec<Mount<'_>> {
        let hosts = &self.hosts[hosts];
        for host in hosts {
            drop(fs::remove_dir_all(host.path(".cache")));
            drop(fs::remove_dir_all(host.path(".local")));
        }
        rustix::fs::sync();
        let source = [args![self.url, "--root", self.root], options].concat();
        together(hosts, |host| host.mount(&source))
    }

    /// Has `count` hosts mount at once, and then do the work at once.
    pub fn run(&mut self, count: usize, options: &[&OsStr], work: Work) -> Run {
        self.grow_to(count);
        let original = self.original();
        let bytes_before = self.origin_bytes();
        let earlier = Vec::from_iter(self.hosts[..count].iter().map(namespace_usage));
        let mounts = self.mount(0..count, options);
        let pids = Vec::from_iter(mounts.iter().map(Mount::pid));
        let requests_before = peer_requests(&mounts);
        let mounted = Vec::from_iter(pids.iter().copied().map(Usage::of));

        let start = Instant::now();
        let results = together(&mounts, |mount| work.succeeds(mount, &original));
        let seconds = start.elapsed().as_secs_f64();

        let done = Vec::from_iter(pids.iter().copied().map(Usage::of));
        let requests = peer_requests(&mounts) - requests_before;
        let mebibytes = pids.iter().copied().map(peak_memory).fold(0.0, f64::max);
        let warnings = String::from_iter(mounts.iter().map(Mount::log));
        for line in warnings.lines().filter(|line| !line.contains("INFO")).take(5) {
            eprintln!("A host logged: {line}");
        }
        drop(mounts);
        Run {
            seconds,
            failures: results.iter().filter(|has_succeeded| !**has_succeeded).count(),
            origin_bytes: self.origin_bytes() - bytes_before,
            mounting: PerHost::between(&earlier, &mounted, requests_before),
            working: PerHost::between(&mounted, &done, requests),
            descriptors: done.iter().map(|usage| usage.descriptors).max().unwrap(),
            mebibytes,
        }
    }
}

impl Work {
    pub fn succeeds(self, mount: &Mount, original: &Path) -> bool {
        let mut command = mount.rig.program("timeout");
        command.args(args!["--signal=KILL", TIME_LIMIT, "sh", "-c", self.0, mount.path, original]);
        command.output().unwrap().status.success()
    }
}

impl PerHost {
    fn between(before: &[Usage], after: &[Usage], peer_requests: u64) -> Self {
        let count = before.len() as f64;
        let mean_growth = |figure: fn(&Usage) -> f64| {
            let total = |usages: &[Usage]| usages.iter().map(figure).sum::<f64>();
            (total(after) - total(before)) / count
        };
        Self {
            processor_milliseconds: mean_growth(|usage| usage.processor_time.as_secs_f64() * 1e3),
            datagrams: mean_growth(|usage| usage.datagrams_received as f64),
            peer_requests: peer_requests as f64 / count,
            connections: mean_growth(|usage| usage.connections_opened as f64),
        }
    }

    pub fn messages(&self) -> f64 {
        self.datagrams + self.peer_requests
    }

    pub fn show(&self) -> String {
        let Self { processor_milliseconds, datagrams, peer_requests, connections } = self;
        format!(
            "{processor_milliseconds:.0} ms of processor, {datagrams:.0} datagrams, \
             {peer_requests:.0} requests to peers, {connections:.0} connections"
        )
    }
}

/// The counters of a host's namespace, which outlast each mount.
fn namespace_usage(host: &Rig) -> Usage {
    let namespace = host.launcher[1].strip_prefix("--net=/proc/").unwrap();
    let pid = namespace.split('/').next().unwrap().parse().unwrap();
    Usage { processor_time: Duration::ZERO, ..Usage::of(pid) }
}

/// A baseline may not count them.
fn peer_requests(mounts: &[Mount]) -> u64 {
    mounts.iter().map(|mount| mount.status()["peer_requests"].as_u64().unwrap_or(0)).sum()
}
