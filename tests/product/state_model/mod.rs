//! Random sequences of all that can happen to a signed source and its client, against a small model.
//!
//! After each step no head below the floor has been accepted, every pinned path reads offline, and
//! the cache is within its quota.

mod server;

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::sync::{Arc, Mutex};

use rustix::process::Signal;

use crate::args;
use crate::rig::process::{has_ended, is_stopped};
use crate::rig::signed::{HEAD, Signed, TRUST};
use crate::rig::{self, KIB, MIB, Mount, Outcome, assert_same, eventually, noise, tree};
use server::{OFFLINE_QUERY, Server, Serving, served_paths};

const STEPS: usize = 45;
const FORMATS: [&str; 3] = ["pccrc1", "pccrc2", "flic"];
const QUOTA: usize = 6 * MIB;
const PINNABLE: [&str; 4] = ["a", "b", "dir/c", "dir/d"];
const FILE_LEN: usize = 200 * KIB;
/// Reading it evicts all else.
const LARGE_LEN: usize = 8 * MIB;
const CACHE: &str = ".cache/vouchfs";

#[derive(Clone, Copy, Debug)]
enum Step {
    Publish,
    Mount,
    Unmount,
    Kill,
    Pin,
    KillDuringPin,
    Unpin,
    Update,
    ChangeServer,
    ServeOldHead,
    Evict,
    OtherCommand,
}

struct Running<'a> {
    mount: Mount<'a>,
    revision: u64,
}

struct World<'a> {
    site: &'a Signed,
    rng: fastrand::Rng,
    format: &'static str,
    serving: Arc<Mutex<Serving>>,
    /// For each revision from 1 on: its head and root, and the seed of each pinnable file.
    published: Vec<Publication>,
    served_revision: u64,
    mounts: Vec<Running<'a>>,
    /// The highest revision that any command or mount is known to have seen.
    floor: u64,
    pinned: BTreeSet<&'static str>,
    pinned_revision: u64,
}

struct Publication {
    head: Vec<u8>,
    root: String,
    seeds: [u64; PINNABLE.len()],
}

impl<'a> World<'a> {
    fn new(site: &'a Signed, seed: u64, format: &'static str) -> Self {
        let serving = Serving { state: Server::Whole, new_paths: BTreeSet::new() };
        let serving = Arc::new(Mutex::new(serving));
        let shared = serving.clone();
        site.origin.misbehave(move |request| shared.lock().unwrap().fault_for(request));
        site.rig.write("www/large", noise(0, LARGE_LEN));
        let mut world = Self {
            site,
            rng: fastrand::Rng::with_seed(seed),
            format,
            serving,
            published: Vec::new(),
            served_revision: 0,
            mounts: Vec::new(),
            floor: 0,
            pinned: BTreeSet::new(),
            pinned_revision: 0,
        };
        world.publish();
        world.mount();
        world
    }

    fn random_step(&mut self) -> Step {
        use Step::*;
        let steps = [
            Publish,
            Publish,
            Mount,
            Mount,
            Unmount,
            Kill,
            Pin,
            Pin,
            Pin,
            KillDuringPin,
            Unpin,
            Update,
            Update,
            ChangeServer,
            ChangeServer,
            ServeOldHead,
            Evict,
            OtherCommand,
        ];
        steps[self.rng.usize(..steps.len())]
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Publish => self.publish(),
            Step::Mount => self.mount(),
            Step::ChangeServer => self.change_server(),
            Step::ServeOldHead => {
                let revision = self.rng.u64(1..=self.published.len() as u64);
                self.serve_head(revision);
            }
            Step::Update => self.update(),
            Step::OtherCommand => self.run_other_command(),
            _ if self.mounts.is_empty() => self.mount(),
            Step::Unmount => self.unmount(),
            Step::Kill => self.kill(),
            Step::Pin => self.pin(),
            Step::KillDuringPin => self.kill_during_pin(),
            Step::Unpin => self.unpin(),
            Step::Evict => self.evict(),
        }
    }

    fn publish(&mut self) {
        let rig = &self.site.rig;
        let mut seeds = self.published.last().map_or([0; PINNABLE.len()], |last| last.seeds);
        for (name, seed) in PINNABLE.iter().zip(&mut seeds) {
            if *seed == 0 || self.rng.bool() {
                *seed = self.rng.u64(1..);
                rig.write(&format!("www/{name}"), noise(*seed, FILE_LEN));
            }
        }
        rig.write("www/revision", (self.published.len() + 1).to_string());
        // The server shows nothing of the publication until it is known which paths are new.
        let mut serving = self.serving.lock().unwrap();
        if let Some(last) = self.published.last() {
            replace(&rig.path(HEAD), &last.head);
        }
        let before = served_paths(&rig.path("www"));
        // FLIC objects are copies in themselves.
        let snapshot = if self.format == "flic" { &[] } else { args!["--snapshot"] };
        let root = self.site.publish(&[args!["--format", self.format], snapshot].concat());
        serving.new_paths = &served_paths(&rig.path("www")) - &before;
        self.published.push(Publication { head: fs::read(rig.path(HEAD)).unwrap(), root, seeds });
        self.served_revision = self.published.len() as u64;
    }

    fn serve_head(&mut self, revision: u64) {
        replace(&self.site.rig.path(HEAD), &self.published[revision as usize - 1].head);
        self.served_revision = revision;
    }

    fn change_server(&mut self) {
        use Server::*;
        let states = [Whole, Whole, Down, WithoutHead, WithoutNewObjects, WithoutNewFiles];
        self.serving.lock().unwrap().state = states[self.rng.usize(..states.len())];
    }

    fn server(&self) -> Server {
        self.serving.lock().unwrap().state
    }

    fn spelling(&mut self) -> String {
        let url = &self.site.origin.url;
        match self.rng.u8(..4) {
            0 => url.clone(),
            1 => format!("{url}?sig={}", self.rng.u32(..)),
            2 => format!("{url}_vouchfs/"),
            _ => url.replace("//", "//me:secret@"),
        }
    }

    /// A third mount replaces one of the two. Some follow revisions, and some never look.
    fn mount(&mut self) {
        if self.mounts.len() == 2 {
            self.unmount();
        }
        let rig = &self.site.rig;
        let refresh = if self.rng.bool() { "--refresh=100ms" } else { "--refresh=1h" };
        let quota = format!("--cache-size={QUOTA}");
        let mount = Mount { rig, path: rig.mountpoint() };
        let log = mount.path.with_extension("log");
        let source = self.spelling();
        let options = args![TRUST, refresh, quota, "--timeout=3s", "--log-file", log];
        let outcome = rig.run(&[args!["mount", source, mount.path], options].concat());
        self.expect_of_command(&outcome);
        if outcome.code == Some(0) {
            self.mounts.push(Running { mount, revision: 0 });
        }
    }

    /// A whole server never fails a command unless its head is old, and an old head always does.
    fn expect_of_command(&mut self, outcome: &Outcome) {
        let gives_head = !matches!(self.server(), Server::Down | Server::WithoutHead);
        if gives_head && self.served_revision < self.floor {
            assert_eq!(outcome.code, Some(3), "{}", outcome.stderr);
        } else if self.server() == Server::Whole && outcome.code != Some(0) {
            // A running mount may have seen a higher head than the model knows of.
            assert!(self.served_revision < self.published.len() as u64, "{}", outcome.stderr);
            assert!(outcome.stderr.contains("older than"), "{}", outcome.stderr);
        }
        if gives_head {
            self.floor = self.floor.max(self.served_revision);
        }
    }

    fn remove_mount(&mut self) -> Running<'a> {
        let index = self.rng.usize(..self.mounts.len());
        self.mounts.remove(index)
    }

    fn unmount(&mut self) {
        let running = self.remove_mount();
        let pid = running.mount.pid();
        drop(running);
        eventually(|| has_ended(pid));
    }

    fn kill(&mut self) {
        let running = self.remove_mount();
        let pid = running.mount.pid();
        rig::process::kill_for_good(pid);
        eventually(|| has_ended(pid));
    }

    fn any_mount(&mut self) -> &Mount<'a> {
        &self.mounts[self.rng.usize(..self.mounts.len())].mount
    }

    fn any_name(&mut self) -> &'static str {
        PINNABLE[self.rng.usize(..PINNABLE.len())]
    }

    fn pin(&mut self) {
        let name = self.any_name();
        let path = self.any_mount().path.join(name);
        let outcome = self.site.rig.run(args!["pin", path]);
        if outcome.code == Some(0) {
            self.pinned.insert(name);
        } else {
            assert_ne!(self.server(), Server::Whole, "{}", outcome.stderr);
        }
    }

    /// The path is pinned or it is not, and the list says which.
    fn kill_during_pin(&mut self) {
        let name = self.any_name();
        let running = self.remove_mount();
        let pid = running.mount.pid();
        let mut command = self.site.rig.command(args!["pin", running.mount.path.join(name)]);
        let mut pinning = command.stderr(std::process::Stdio::null()).spawn().unwrap();
        std::thread::sleep(std::time::Duration::from_millis(self.rng.u64(..60)));
        rig::process::kill_for_good(pid);
        let has_succeeded = pinning.wait().unwrap().success();
        eventually(|| has_ended(pid));
        if has_succeeded || self.listed_pins().contains(name) {
            self.pinned.insert(name);
        }
    }

    fn unpin(&mut self) {
        let name = self.any_name();
        let path = self.any_mount().path.join(name);
        let outcome = self.site.rig.run(args!["unpin", path]);
        if self.pinned.remove(name) {
            outcome.ok();
        } else {
            outcome.fails(1, "not pinned");
        }
    }

    /// With a whole server, a new mount reaches the latest revision, and takes the pins there.
    fn update(&mut self) {
        self.serving.lock().unwrap().state = Server::Whole;
        let latest = self.published.len() as u64;
        self.serve_head(latest);
        self.mount();
        let mount = &self.mounts.last().unwrap().mount;
        eventually(|| mount.status()["revision"] == latest);
        if !self.pinned.is_empty() {
            eventually(|| self.cache_status()["sources"][0]["revision"] == latest);
        }
    }

    fn evict(&mut self) {
        if self.rng.bool() || self.server() != Server::Whole {
            self.site.rig.run(args!["cache", "clear"]).ok();
        } else {
            assert_same(&self.any_mount().read("large"), &noise(0, LARGE_LEN));
        }
    }

    fn run_other_command(&mut self) {
        let rig = &self.site.rig;
        let source = self.spelling();
        let options = args![TRUST, "--timeout=3s"];
        match self.rng.u8(..4) {
            0 => {
                let root = &self.published[self.rng.usize(..self.published.len())].root;
                rig.run(&[args!["cat", source, "a", "--root", root], options].concat());
            }
            1 => assert_eq!(rig.run(args!["cache", "check", "--json"]).json()["damaged"], 0),
            2 => {
                let words = args!["inspect", source, "--json", "--cache-size=0"];
                let outcome = rig.run(&[words, options].concat());
                self.expect_of_command(&outcome);
                if outcome.code == Some(0) {
                    assert!(outcome.json()["revision"].as_u64().unwrap() >= self.floor);
                }
            }
            _ => {
                let outcome = rig.run(&[args!["cat", source, "revision"], options].concat());
                self.expect_of_command(&outcome);
                if outcome.code == Some(0) {
                    assert!(outcome.line().parse::<u64>().unwrap() >= self.floor);
                }
            }
        }
    }

    fn cache_status(&self) -> serde_json::Value {
        self.site.rig.run(args!["cache", "status", "--json"]).json()
    }

    fn listed_pins(&self) -> BTreeSet<String> {
        serde_json::from_value(self.cache_status()["pins"].clone()).unwrap()
    }

    /// `floor_before` is the floor from before the step, which mounts may have been racing with.
    fn check(&mut self, floor_before: u64) {
        for running in &mut self.mounts {
            let status = running.mount.status();
            let revision = status["revision"].as_u64().unwrap();
            assert!(revision >= running.revision, "a mount went back: {status}");
            if running.revision == 0 && revision < floor_before {
                assert_eq!(status["healthy"], false, "a mount started below the floor: {status}");
            }
            running.revision = revision;
            self.floor = self.floor.max(revision);
        }
        self.check_floor();
        self.check_frozen_cache();
    }

    /// Every head below the floor is refused, under a spelling that has never been used.
    fn check_floor(&mut self) {
        if self.floor < 2 {
            return;
        }
        let rig = &self.site.rig;
        let below = self.rng.u64(1..self.floor);
        rig.write("www/replayed-head", &self.published[below as usize - 1].head);
        let source = format!("{}?replay={}", self.site.origin.url, self.rng.u32(..));
        rig.run(args!["inspect", source, TRUST]).fails(3, "older than revision");
    }

    /// Stops the mounts at whatever they are doing, as a loss of power would, and copies the client's
    /// folders. The copy must be within the quota, and must give every pinned path without a network.
    fn check_frozen_cache(&mut self) {
        let rig = &self.site.rig;
        let pids: Vec<u32> = self.mounts.iter().map(|running| running.mount.pid()).collect();
        for pid in &pids {
            rig::signal(*pid, Signal::STOP);
        }
        eventually(|| pids.iter().all(|pid| is_stopped(*pid)));
        let used = tree::disk_use(&rig.path(CACHE));
        let copy = rig::Rig::default();
        let home = copy.path("");
        let folders = args![".cache", ".local", "key.pub.pem", home];
        let copied = rig::run(rig.program("cp").arg("-a").args(folders));
        for pid in &pids {
            rig::signal(*pid, Signal::CONT);
        }
        copied.ok();
        assert!(used <= QUOTA, "{used} bytes are used");

        let status = copy.run(args!["cache", "clear", "--json"]).json();
        let listed: BTreeSet<&str> =
            status["pins"].as_array().unwrap().iter().map(|path| path.as_str().unwrap()).collect();
        assert_eq!(listed, self.pinned);
        if self.pinned.is_empty() {
            self.pinned_revision = 0;
            return;
        }
        let source = format!("{}{OFFLINE_QUERY}", self.site.origin.url);
        let offline = copy.mount(args![source, TRUST, "--timeout=3s"]);
        let revision = offline.status()["revision"].as_u64().unwrap();
        assert!(revision >= self.pinned_revision, "the pins went back to revision {revision}");
        self.pinned_revision = revision;
        for (name, seed) in PINNABLE.iter().zip(self.published[revision as usize - 1].seeds) {
            if self.pinned.contains(name) {
                assert_same(&offline.read(name), &noise(seed, FILE_LEN));
            }
        }
    }
}

/// No request sees a half-written file.
fn replace(path: &Path, bytes: &[u8]) {
    let staged = path.with_extension("new");
    fs::write(&staged, bytes).unwrap();
    fs::rename(staged, path).unwrap();
}

fn run_model(seed: u64, format: &'static str) {
    let site = Signed::new();
    let mut world = World::new(&site, seed, format);
    for number in 0..STEPS {
        let step = world.random_step();
        println!("seed {seed}, step {number}: {step:?}, server {:?}", world.server());
        let floor_before = world.floor;
        world.take(step);
        world.check(floor_before);
    }
}

/// `MODEL_SEEDS=FIRST..END` runs other seeds.
#[test]
fn no_sequence_of_events_lowers_the_floor_loses_a_pin_or_passes_the_quota() {
    let range = std::env::var("MODEL_SEEDS").unwrap_or("0..3".into());
    let (first, end) = range.split_once("..").unwrap();
    let seeds: Vec<u64> = (first.parse().unwrap()..end.parse().unwrap()).collect();
    // A run mostly waits, so several go side by side.
    for group in seeds.chunks(FORMATS.len()) {
        std::thread::scope(|scope| {
            for &seed in group {
                let thread = std::thread::Builder::new().name(format!("seed {seed}"));
                let format = FORMATS[seed as usize % FORMATS.len()];
                thread.spawn_scoped(scope, move || run_model(seed, format)).unwrap();
            }
        });
    }
}
