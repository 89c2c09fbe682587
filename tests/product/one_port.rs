//! Several mounts and commands of one user that listen on the same address.

use std::ffi::OsStr;
use std::net::TcpListener;

use rustix::process::Signal;

use crate::args;
use crate::crowd::addresses;
use crate::ppspp::seed;
use crate::rig::crowd::together;
use crate::rig::peer::Relay;
use crate::rig::{self, MIB, Mount, Outcome, Rig, Site, assert_same, eventually, noise};

/// A published file, and the machine that serves it.
struct Tree {
    site: Site,
    content: Vec<u8>,
    _server: Rig,
}

impl Tree {
    fn new(seed: u64) -> Self {
        let server = Rig::default();
        let content = noise(seed, 3 * MIB);
        Self { site: server.site(&content, &[]), content, _server: server }
    }

    /// Mounts it with a cache of its own, reads it, and takes its origin down.
    fn hold<'a>(&self, host: &'a Rig, options: &[&OsStr]) -> Mount<'a> {
        let cache = format!("--cache-dir=cache{}", self.site.origin.url.replace('/', ""));
        let mount = host.mount(&self.site.source(&[options, args![cache]].concat()));
        assert_same(&mount.read("file"), &self.content);
        self.site.origin.go_down();
        mount
    }

    fn cat_from(&self, peer: &str) -> Outcome {
        let source = self.site.source(args!["file", "--timeout=3s"]);
        Rig::default().run(&[args!["cat", "--peer", peer], &source].concat())
    }

    #[track_caller]
    fn assert_served_at(&self, peer: &str) {
        assert_same(&self.cat_from(peer).ok(), &self.content);
    }
}

fn address() -> String {
    addresses(1).remove(0)
}

#[test]
fn one_port_serves_the_caches_of_those_that_listen_and_no_other() {
    let host = Rig::default();
    let address = address();
    let trees = [1, 2, 3].map(Tree::new);
    let mounts = trees.each_ref().map(|tree| tree.hold(&host, args!["--listen", address]));
    let private = Tree::new(4);
    let _private_mount = private.hold(&host, &[]);

    let as_standard_peer = Relay::to(&address);
    for (tree, mount) in trees.iter().zip(&mounts) {
        assert_eq!(mount.address(), address);
        tree.assert_served_at(&address);
        tree.assert_served_at(&as_standard_peer.address);
    }
    assert_eq!(private.cat_from(&address).code, Some(1));
}

#[test]
fn the_port_outlives_each_mount_that_has_it_and_closes_with_the_last() {
    let host = Rig::default();
    let address = address();
    let trees = [5, 6, 7, 8].map(Tree::new);
    let [first, second, third, fourth] =
        trees.each_ref().map(|tree| tree.hold(&host, args!["--listen", address]));

    drop(first);
    assert_eq!(trees[0].cat_from(&address).code, Some(1));
    for tree in &trees[1..] {
        tree.assert_served_at(&address);
    }
    for crashing in [&second, &third, &fourth] {
        crashing.crash(Signal::KILL);
        for tree in &trees[1..] {
            tree.assert_served_at(&address);
        }
    }
    rig::process::kill_for_good(second.pid());
    drop(fourth);
    trees[2].assert_served_at(&address);
    drop(third);
    eventually(|| TcpListener::bind(&address).is_ok());
}

#[test]
fn a_stopped_guest_does_not_keep_the_others_from_being_served() {
    let host = Rig::default();
    let address = address();
    let trees = [9, 10, 11].map(Tree::new);
    let mounts = trees.each_ref().map(|tree| tree.hold(&host, args!["--listen", address]));
    let outcomes =
        while_stopped(&[mounts[1].pid()], || [0, 2].map(|n| trees[n].cat_from(&address).code));
    assert_eq!(outcomes, [Some(0); 2]);
}

#[test]
fn several_stopped_guests_cost_one_wait_together() {
    let host = Rig::default();
    let address = address();
    let trees = [20, 21, 22, 23, 24].map(Tree::new);
    let mounts = trees.each_ref().map(|tree| tree.hold(&host, args!["--listen", address]));
    let stopped = Vec::from_iter(mounts[1..4].iter().map(Mount::pid));
    let code = while_stopped(&stopped, || trees[4].cat_from(&address).code);
    assert_eq!(code, Some(0));
}

fn while_stopped<T>(pids: &[u32], work: impl FnOnce() -> T) -> T {
    for pid in pids {
        rig::signal(*pid, Signal::STOP);
    }
    let result = work();
    for pid in pids {
        rig::signal(*pid, Signal::CONT);
    }
    result
}

#[test]
fn a_mount_that_crashes_while_the_holder_of_its_port_is_stopped_reads_on_and_rejoins() {
    let host = Rig::default();
    let address = address();
    let [first, second] = [25, 26].map(Tree::new);
    let holder = first.hold(&host, args!["--listen", address]);
    let guest = host.mount(&second.site.source(args!["--listen", address]));
    let worker = guest.pid();
    let read = while_stopped(&[holder.pid()], || {
        rig::signal(worker, Signal::KILL);
        std::fs::read(guest.path.join("file"))
    });
    assert_same(&read.unwrap(), &second.content);
    second.site.origin.go_down();
    eventually(|| second.cat_from(&address).code == Some(0));
}

#[test]
fn of_two_mounts_of_a_swarm_the_fuller_answers_and_neither_needs_the_other_to_read() {
    let host = Rig::default();
    let address = address();
    let content = noise(27, MIB);
    let (seeder, root) = seed(&host, &content, &[]);
    let [empty, full] = [(); 2].map(|()| host.mount(args![seeder.url, "--listen", address]));
    let read = while_stopped(&[empty.pid()], || std::fs::read(full.path.join("data")));
    assert_same(&read.unwrap(), &content);
    drop(seeder);
    assert_same(
        &Rig::default().run(args!["cat", "--root", root, "--peer", address]).ok(),
        &content,
    );
}

#[test]
fn commands_and_a_remount_work_with_the_listen_address_of_a_running_mount() {
    let host = Rig::default();
    let address = address();
    host.write(".config/vouchfs/vouchfs.conf", format!("listen = \"{address}\"\n"));
    let tree = Tree::new(12);
    let old = host.mount(&tree.site.source(&[]));
    let cat = [args!["cat"], &tree.site.source(args!["file"])].concat();
    together(&[(); 6], |()| assert_same(&host.run(&cat).ok(), &tree.content));

    // An open file keeps the old mount alive, as a container would.
    let open = std::fs::File::open(old.path.join("file")).unwrap();
    host.run(args!["unmount", "--lazy", old.path]).ok();
    let new = host.mount(&tree.site.source(&[]));
    assert_eq!(new.address(), address);
    drop(open);
    tree.site.origin.go_down();
    tree.assert_served_at(&address);
}

#[test]
fn named_hosts_with_two_trees_on_each_port_take_each_about_once() {
    let hosts = [(); 4].map(|()| Rig::default());
    let addresses = addresses(hosts.len());
    let peers = Vec::from_iter(addresses.iter().map(|address| format!("--peer={address}")));
    let trees = [13, 14].map(Tree::new);
    let mut readers = Vec::new();
    for (n, tree) in trees.iter().enumerate() {
        let cache = format!("--cache-dir=cache{n}");
        for (host, address) in hosts.iter().zip(&addresses) {
            let mut options = tree.site.source(&[]);
            options.extend(args![cache, "--listen", *address]);
            options.extend(peers.iter().map(OsStr::new));
            readers.push((host.mount(&options), &tree.content));
        }
    }
    together(&readers, |(mount, content)| assert_same(&mount.read("file"), content));
    for tree in &trees {
        let copies = tree.site.origin.bytes() as f64 / tree.content.len() as f64;
        assert!(copies <= 1.25, "{copies}");
    }
}

#[test]
fn swarms_share_a_udp_port() {
    let host = Rig::default();
    let address = address();
    let mut swarms = Vec::new();
    for number in 15..18 {
        let content = noise(number, MIB);
        let server = Rig::default();
        let (seeder, root) = seed(&server, &content, &[]);
        let mount = host.mount(args![seeder.url, "--listen", address]);
        assert_same(&mount.read("data"), &content);
        swarms.push((mount, root, content));
    }
    while !swarms.is_empty() {
        for (_, root, content) in &swarms {
            let cat = Rig::default().run(args!["cat", "--root", root, "--peer", address]);
            assert_same(&cat.ok(), content);
        }
        swarms.remove(0);
    }
}
