//! The quota belongs to the cache's folder: who may change it, and who must follow it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::args;
use crate::rig::{self, MIB, Outcome, Rig, Site, assert_same, noise, tree};

const CACHE: &str = ".cache/vouchfs";

fn cat(rig: &Rig, site: &Site, path_and_options: &[&OsStr]) -> Outcome {
    rig.run(&[args!["cat"], &site.source(path_and_options)].concat())
}

fn used(rig: &Rig) -> usize {
    tree::disk_use(&rig.path(CACHE))
}

fn quota(rig: &Rig) -> Option<usize> {
    let status = rig.run(args!["cache", "status", "--json"]).json();
    status["quota_bytes"].as_u64().map(|bytes| bytes as usize)
}

#[test]
fn a_command_that_fails_or_stores_nothing_changes_and_evicts_nothing() {
    let rig = Rig::default();
    let content = noise(1, 8 * MIB);
    rig.write("www/unread/other", "");
    let site = rig.site(&content, &[]);
    cat(&rig, &site, args!["file", "--cache-size=32M"]).ok();

    for size in ["--cache-size=1M", "--cache-size=1G", "--cache-size=0"] {
        cat(&rig, &site, args!["unread/missing", size]).fails(1, "no such file");
        rig.run(args!["cat", "nowhere", size]).fails(1, "nowhere");
        rig.run(args!["mount", "nowhere", rig.mountpoint(), size]).fails(1, "nowhere");
        assert_same(&cat(&rig, &site, args!["file", size]).ok(), &content);
        rig.run(args!["doctor", size]).ok();
        assert!(used(&rig) > 8 * MIB, "{size}");
        assert_eq!(quota(&rig), Some(32 * MIB), "{size}");
    }
    site.origin.go_down();
    assert_same(&cat(&rig, &site, args!["file"]).ok(), &content);
}

#[test]
fn a_command_without_a_size_keeps_to_the_folders_quota() {
    let rig = Rig::default();
    rig.write("www/small", "small");
    let site = rig.site(&noise(2, 8 * MIB), &[]);
    assert_eq!(cat(&rig, &site, args!["small", "--cache-size=2M"]).ok(), b"small");
    cat(&rig, &site, args!["file"]).ok();
    assert!((MIB..=2 * MIB).contains(&used(&rig)));
    assert_eq!(quota(&rig), Some(2 * MIB));
}

#[test]
fn a_default_never_lowers_the_quota_of_a_folder_that_is_larger() {
    let rig = Rig::default();
    rig.write("www/first", "first");
    rig.write("www/second", "second");
    let site = rig.site(b"", &[]);
    cat(&rig, &site, args!["first", "--cache-size=100G"]).ok();
    // It counts as 12 GiB of the quota for as long as it is locked, like a pack that is being written.
    let large = File::create(rig.path(CACHE).join("v1/00001000.pack")).unwrap();
    large.set_len(12 << 30).unwrap();
    large.write_all_at(b"end", 12 << 30).unwrap();
    large.lock().unwrap();

    let outcome = cat(&rig, &site, args!["second"]);
    assert_eq!(outcome.stderr, "");
    assert_eq!(quota(&rig), Some(100 << 30));
    assert!(large.metadata().unwrap().len() > 12 << 30);
}

#[test]
fn a_running_mount_follows_the_folders_quota_and_keeps_its_pins() {
    let rig = Rig::default();
    let pinned = noise(3, 3 * MIB);
    rig.write("www/pinned", &pinned);
    rig.write("www/later", noise(4, 10 * MIB));
    let site = rig.site(&noise(5, 10 * MIB), &[]);
    let running = rig.mount(&site.source(args!["--cache-size=1G"]));
    rig.run(args!["pin", running.path.join("pinned")]).ok();
    running.read("file");

    drop(rig.mount(&site.source(args!["--cache-size=6M"])));
    assert!(used(&rig) <= 6 * MIB);
    assert_eq!(running.status()["cache"]["quota_bytes"], 6 * MIB);
    running.read("later");
    drop(running);
    assert!(used(&rig) <= 6 * MIB);

    site.origin.go_down();
    let below_the_pins = rig.mount(&site.source(args!["--cache-size=1M"]));
    assert!(below_the_pins.log().contains("the pins stay"));
    assert_same(&below_the_pins.read("pinned"), &pinned);
}

#[test]
fn a_size_from_a_variable_or_the_configuration_is_explicit() {
    let rig = Rig::default();
    rig.write("www/second", "second");
    let site = rig.site(b"first", &[]);
    assert_eq!(quota(&rig), Some(10 << 30));

    let mut command = rig.command(&[args!["cat"], &site.source(args!["file"])].concat());
    rig::run(command.env("VOUCHFS_CACHE_SIZE", "3M")).ok();
    assert_eq!(quota(&rig), Some(3 * MIB));

    let config = rig.write("conf", "cache-size = \"5M\"\n");
    cat(&rig, &site, args!["second", "--config", config]).ok();
    assert_eq!(quota(&rig), Some(5 * MIB));
}

#[test]
fn the_doctor_and_a_hosted_cache_go_by_the_folders_quota() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    cat(&rig, &site, args!["file", "--cache-size=900T"]).ok();
    let report = rig.run(args!["doctor"]);
    assert!(String::from_utf8_lossy(&report.stdout).contains("a quota of 900"));

    fs::remove_dir_all(rig.path(CACHE)).unwrap();
    drop(rig.serve(args!["cache", "--listen=127.0.0.1:0", "--cache-size=4M"]));
    let server = rig.serve(args!["cache", "--listen=127.0.0.1:0"]);
    rig.run(args!["serve", "cache", "--listen", server.address(), "--cache-size=1M"])
        .fails(1, "in use");
    assert_eq!(quota(&rig), Some(4 * MIB));
}

#[test]
fn many_mounts_that_store_little_evict_little() {
    let rig = Rig::default();
    for number in 0..64 {
        rig.write(&format!("www/small/{number}"), noise(number, 100));
    }
    let site = rig.site(&noise(100, 20 * MIB), &[]);
    cat(&rig, &site, args!["file", "--cache-size=16M"]).ok();
    assert!(used(&rig) > 15 * MIB);

    let mut mounts = Vec::new();
    for number in 0..64 {
        let mount = rig.mount(&site.source(args!["--cache-size=16M", "--no-prefetch"]));
        assert_eq!(mount.read(&format!("small/{number}")), noise(number, 100));
        mounts.push(mount);
    }
    assert!((14 * MIB..=16 * MIB).contains(&used(&rig)), "{}", used(&rig));
}
