//! Mounts that name each other and divide the origin's work, and members that misbehave.

use std::ffi::OsStr;
use std::net::TcpListener;
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::Duration;

use crate::args;
use crate::peers::{LISTEN, holder};
use crate::rig::bundled::write_sources;
use crate::rig::crowd::together;
use crate::rig::member::{self, ASK, HELLO, INTRODUCTION_LEN, Liar, Lie, UNLISTED};
use crate::rig::peer::post;
use crate::rig::{BLOCK, Fault, MIB, Mount, Rig, Site, assert_same, noise, tree};

/// Addresses on loopback that no other test has, so that they can be named before anything listens.
pub fn addresses(count: usize) -> Vec<String> {
    static NEXT_SUBNET: AtomicU8 = AtomicU8::new(1);
    let subnet = NEXT_SUBNET.fetch_add(1, Ordering::Relaxed);
    let port = 10_000 + std::process::id() % 20_000;
    Vec::from_iter((1..=count).map(|host| format!("127.15.{subnet}.{host}:{port}")))
}

/// Mounts on each host, with all the others and `more` as its peers.
fn mount_crowd<'a>(hosts: &'a [Rig], site: &Site, more: &[&OsStr]) -> Vec<Mount<'a>> {
    let addresses = addresses(hosts.len());
    let peers = Vec::from_iter(addresses.iter().map(|address| format!("--peer={address}")));
    let mut mounts = Vec::new();
    for (host, address) in hosts.iter().zip(&addresses) {
        let mut options = site.source(more);
        options.extend([OsStr::new("--listen"), address.as_ref()]);
        options.extend(peers.iter().map(OsStr::new));
        mounts.push(host.mount(&options));
    }
    mounts
}

#[test]
fn named_hosts_take_a_tree_from_the_origin_about_once() {
    for options in [args![], args!["--bundle"], args!["--format=flic"]] {
        let server = Rig::default();
        write_sources(&server, 120);
        let site = server.site(&noise(1, MIB), options);
        site.origin.misbehave(|_| Some(Fault::Delay(Duration::from_millis(20))));
        let original = server.path("www");
        tree::assert_equal(&server.mount(&site.source(&[])).path, &original);
        let alone = site.origin.bytes();

        let hosts = [(); 8].map(|()| Rig::default());
        let mounts = mount_crowd(&hosts, &site, &[]);
        together(&mounts, |mount| tree::assert_equal(&mount.path, &original));
        let copies = (site.origin.bytes() - alone) as f64 / alone as f64;
        assert!(copies <= 1.25, "{options:?}: {copies}");
    }
}

#[test]
fn an_origin_that_is_slow_to_send_or_to_answer_fails_no_host_of_a_crowd() {
    for fault in [Fault::Slow(16_000), Fault::Delay(Duration::from_millis(2500))] {
        let server = Rig::default();
        let content = noise(2, BLOCK);
        let site = server.site(&content, &[]);
        site.origin.misbehave_on_files(fault);
        let hosts = [(); 4].map(|()| Rig::default());
        let mounts = mount_crowd(&hosts, &site, args!["--timeout=6s"]);
        together(&mounts, |mount| assert_same(&mount.read("file"), &content));
    }
}

#[test]
fn a_keeper_that_lies_or_hoards_is_avoided_and_the_others_still_share() {
    let cases = [(Lie::Corrupt, "with the wrong hash"), (Lie::Hoarding, "promised")];
    for (lie, cause) in cases {
        let server = Rig::default();
        let content = noise(3, 8 * MIB);
        let site = server.site(&content, &[]);
        let liar = Liar::start(TcpListener::bind("127.0.0.1:0").unwrap(), lie);
        let hosts = [(); 4].map(|()| Rig::default());
        let mounts = mount_crowd(&hosts, &site, args!["--peer", liar.address]);
        together(&mounts, |mount| assert_same(&mount.read("file"), &content));
        assert!(site.origin.bytes() < content.len() * 3 / 2, "{}", site.origin.bytes());
        let logs = String::from_iter(mounts.iter().map(Mount::log));
        let blames_liar = |line: &str| line.contains(&liar.address) && line.contains(cause);
        assert!(logs.lines().any(blames_liar), "{logs}");
    }
}

#[test]
fn a_member_cannot_point_a_host_at_an_address_that_the_user_did_not_name() {
    let bystander = TcpListener::bind("127.0.0.1:0").unwrap();
    bystander.set_nonblocking(true).unwrap();
    let lie = Lie::Pointing(bystander.local_addr().unwrap().port());
    let liar = Liar::start(TcpListener::bind("127.0.0.1:0").unwrap(), lie);
    let rig = Rig::default();
    let content = noise(4, MIB);
    let site = rig.site(&content, &[]);
    let mount = rig.mount(&site.source(args![LISTEN, "--peer", liar.address]));
    liar.greet(&mount.address());
    assert_same(&mount.read("file"), &content);
    assert!(liar.asks() > 0);
    assert_eq!(bystander.accept().unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
}

#[test]
fn a_stranger_is_told_of_no_member_and_cannot_claim_an_item() {
    let server = Rig::default();
    let site = server.site(&noise(5, BLOCK), &[]);
    let hosts = [(); 3].map(|()| Rig::default());
    let mounts = mount_crowd(&hosts, &site, &[]);
    for mount in &mounts {
        for port in [1, 2] {
            let stranger = member::introduction(port);
            assert_eq!(post(&mount.address(), HELLO, &stranger).body.len(), INTRODUCTION_LEN);
            let reply = post(&mount.address(), ASK, &member::ask_for(&[7; 16], &stranger));
            assert_eq!(reply.body, [0, UNLISTED]);
        }
    }
}

#[test]
fn malformed_hellos_and_asks_are_refused() {
    let rig = Rig::default();
    let site = rig.site(&noise(6, BLOCK), &[]);
    let mount = holder(&rig, &site);
    let address = mount.address();
    let ask = member::ask_for(&[7; 16], &member::introduction(1));
    let one_item = &ask[INTRODUCTION_LEN + 3..];
    let too_many_items = [&ask[..], &one_item.repeat(64)].concat();
    for body in [&[][..], &ask[..10], &ask[..ask.len() - 1], &too_many_items] {
        assert_eq!(post(&address, ASK, body).subject(), "400");
        assert_eq!(post(&address, HELLO, body).subject(), "400");
    }
    assert_eq!(post(&address, ASK, &ask).subject(), "200");
}
