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
    let stopped = mounts[1].pid();
    rig::signal(stopped, Signal::STOP);
    let outcomes = [0, 2].map(|n| trees[n].cat_from(&address).code);
    rig::signal(stopped, Signal::CONT);
    assert_eq!(outcomes, [Some(0); 2]);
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
