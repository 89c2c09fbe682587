//! Sources, roots and mountpoints that cannot be used: each is refused with its cause.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};

use crate::args;
use crate::rig::{Origin, Rig, is_mounted, noise, tree};

/// Asserts that a mount fails with one message and leaves nothing mounted, and returns the message.
#[track_caller]
fn refused(rig: &Rig, source: &[&OsStr], code: i32, cause: &str) -> String {
    let mountpoint = rig.mountpoint();
    let outcome = rig.run(&[args!["mount"], source, args![mountpoint]].concat());
    let was_mounted = is_mounted(&mountpoint);
    rig.run(args!["unmount", mountpoint]);
    let outcome = outcome.fails(code, cause);
    assert_eq!(outcome.stderr.matches("vouchfs: ").count(), 1, "{}", outcome.stderr);
    assert!(!was_mounted);
    assert!(outcome.stdout.is_empty());
    outcome.stderr
}

#[test]
fn a_root_from_plain_http_is_refused_unless_pinned_or_waved_through() {
    let rig = Rig::capped(1);
    let site = rig.site(b"content", &[]);
    assert!(refused(&rig, args![site.origin.url], 1, "--trust-origin").contains(&site.root));
    let outcome =
        rig.run(args!["cat", site.origin.url.trim_end_matches('/'), "file", "--trust-origin"]);
    assert!(outcome.stderr.contains(&site.root));
    assert_eq!(outcome.ok(), b"content");
    let pasted = format!(" {}\r\n", site.root.to_uppercase());
    assert_eq!(rig.run(args!["cat", site.origin.url, "file", "--root", pasted]).ok(), b"content");
}

#[test]
fn a_wrong_root_is_a_failed_verification() {
    let rig = Rig::capped(1);
    let site = rig.site(b"content", &[]);
    let descriptor_root = rig.publish(&site.file, args!["-o", "file.ci"]);
    for kind in ["tree", "sha256"] {
        let wrong = format!("{kind}:{}", "ab".repeat(32));
        refused(&rig, args![site.origin.url, "--root", wrong], 3, &site.root);
        refused(
            &rig,
            args!["file.ci", "--origin", site.file, "--root", wrong],
            3,
            &descriptor_root,
        );
    }
    rig.run(args!["cat", "www", "--root", "tree:12"]).fails(2, "64 hexadecimal digits");
}

#[test]
fn a_broken_descriptor_is_refused_with_its_fault() {
    let rig = Rig::capped(1);
    let file = rig.write("file", noise(1, 200_000));
    rig.publish(&file, args!["-o", "good.ci"]);
    let good = fs::read(rig.path("good.ci")).unwrap();
    let changed = |offset: usize, byte| {
        let mut bytes = good.clone();
        bytes[offset] = byte;
        bytes
    };
    for (bytes, code, cause) in [
        (Vec::new(), 1, "truncated"),
        (good[..150].to_vec(), 1, "truncated"),
        (changed(2, 0x99), 1, "unknown hash algorithm"),
        (changed(17, 0x7f), 1, "segment 0"),
        (changed(9, 0x7f), 1, "range does not fit"),
        (changed(110, !good[110]), 3, "do not match its hash of data"),
    ] {
        refused(&rig, args![rig.write("bad.ci", bytes), "--origin", file], code, cause);
    }
    File::create(rig.path("huge.ci")).unwrap().set_len(1 << 40).unwrap();
    refused(&rig, args!["huge.ci", "--origin", file], 1, "limit of 64");
    refused(&rig, args!["good.ci"], 2, "--origin");
    refused(&rig, args![file], 1, "vouchfs publish");
}

#[test]
fn a_broken_index_is_refused() {
    let rig = Rig::capped(1);
    let site = rig.site(b"content", &[]);
    for object in tree::files(&rig.path("www/_vouchfs/objects")) {
        let good = fs::read(&object).unwrap();
        for bad in [good[..10].to_vec(), vec![0; 200_000]] {
            fs::write(&object, bad).unwrap();
            refused(&rig, &site.source(args!["--cache-size=0"]), 3, "damaged or changed");
        }
        fs::remove_file(&object).unwrap();
        refused(&rig, &site.source(args!["--cache-size=0"]), 1, "does not have it");
        assert_eq!(rig.publish(&rig.path("www"), &[]), site.root);
    }
    rig.write("www/_vouchfs/head", "vouchfs = 1\nroot = \"tree:12");
    refused(&rig, args!["www"], 1, "head is unusable");
    rig.write("www/_vouchfs/head", "vouchfs = 2\n");
    refused(&rig, args!["www"], 1, "needs a newer vouchfs");
}

#[test]
fn a_source_that_is_not_there_is_named() {
    let rig = Rig::capped(1);
    let origin = Origin::serve(&rig.dir("plain"));
    let root = format!("tree:{}", "ab".repeat(32));
    refused(&rig, args![origin.url], 1, "has no index");
    refused(&rig, args![origin.url, "--root", root], 1, "has no index");
    refused(&rig, args!["nowhere"], 1, "does not exist");
    refused(&rig, args!["ftp://example.org/"], 2, "not supported");
    // A socket that is bound and never listens refuses connections, and keeps its port ours.
    let closed = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    closed.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    let url = format!("http://{}/", closed.local_addr().unwrap().as_socket().unwrap());
    refused(&rig, args![url], 1, "Connection refused");
    refused(&rig, args![url, "--root", root], 1, "Connection refused");
}

#[test]
fn an_unusable_mountpoint_is_named() {
    let rig = Rig::capped(1);
    let site = rig.site(b"content", &[]);
    rig.run(args!["mount", "www", "missing"]).fails(1, "does not exist");
    rig.run(args!["mount", "www", site.file]).fails(1, "is not a directory");
    rig.run(args!["mount", "www", "www"]).fails(1, "would hide its own source");
    rig.run(args!["mount", "www", rig.dir("m"), "--cache-dir", "m/c"])
        .fails(1, "would hide the cache");
}
