//! Packs keep their records when they are removed and made again, copied, moved and shared.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Stdio;

use crate::args;
use crate::rig::{self, BLOCK, KIB, MIB, Rig, assert_same, eventually, noise, tree};

const CACHE: &str = ".cache/vouchfs";

fn packs_in(rig: &Rig, folder: &str) -> Vec<PathBuf> {
    let mut packs = tree::files(&rig.path(CACHE).join(folder));
    packs.retain(|path| path.extension() == Some("pack".as_ref()));
    packs
}

fn removed_packs_open_in(pid: u32) -> usize {
    let open = fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten();
    let targets = open.filter_map(|entry| fs::read_link(entry.path()).ok());
    targets.filter(|target| target.to_string_lossy().ends_with(".pack (deleted)")).count()
}

#[test]
fn a_pin_reads_offline_after_another_was_read_and_unpinned() {
    let rig = Rig::default();
    let last = noise(3, 20 * MIB);
    rig.write("www/a", "keeps the store");
    rig.write("www/b", noise(2, 40 * MIB));
    rig.write("www/c", &last);
    let site = rig.site(b"", &[]);
    let mount = rig.mount(&site.source(args!["--timeout=1s"]));
    let run = |command: &str, name: &str| rig.run(args![command, mount.path.join(name)]).ok();
    run("pin", "a");
    run("pin", "b");
    rig.run(args!["cache", "clear"]).ok();
    mount.read("b");
    run("unpin", "b");
    // The first mount would still have in memory what it had fetched itself.
    let other = rig.mount(&site.source(&[]));
    rig.run(args!["pin", other.path.join("c")]).ok();
    drop(other);

    site.origin.go_down();
    rig.run(args!["cache", "clear"]).ok();
    assert_same(&mount.read("c"), &last);
    drop(mount);
    assert_same(&rig.mount(&site.source(&[])).read("c"), &last);
}

#[test]
fn a_mount_closes_the_packs_that_were_evicted() {
    let rig = Rig::default();
    let site = rig.site(&noise(1, 3 * MIB), &[]);
    let source = site.source(args!["--cache-size=8M"]);
    rig.mount(&source).read("file");
    let mount = rig.mount(&source);
    mount.read("file");
    rig.run(args!["cache", "clear"]).ok();
    eventually(|| removed_packs_open_in(mount.pid()) == 0);
}

#[test]
fn a_sparse_copy_of_a_cache_loses_nothing() {
    let rig = Rig::default();
    // Every other block holds a run of zeros, and so does the last.
    let with_zeros = |seed| {
        let mut content = noise(seed, 2 * MIB);
        for pair in content.chunks_mut(2 * BLOCK) {
            pair[BLOCK + KIB..].fill(0);
        }
        content
    };
    rig.write("www/pinned", with_zeros(1));
    rig.write("www/later", "later");
    let site = rig.site(&with_zeros(2), &[]);
    let source = site.source(args!["--timeout=1s"]);
    let mount = rig.mount(&source);
    rig.run(args!["pin", mount.path.join("pinned")]).ok();
    mount.read("file");
    drop(mount);

    fs::rename(rig.path(CACHE), rig.path("original")).unwrap();
    rig::run(rig.program("cp").args(["-a", "--sparse=always", "original", CACHE])).ok();
    for pack in packs_in(&rig, "v1") {
        let metadata = pack.metadata().unwrap();
        assert!(metadata.blocks() * 512 < metadata.len(), "{pack:?} has no hole");
    }
    let mount = rig.mount(&source);
    rig.run(args!["pin", mount.path.join("later")]).ok();
    drop(mount);

    site.origin.go_down();
    for table in tree::files(&rig.path(CACHE)).iter().filter(|path| path.ends_with("table")) {
        fs::remove_file(table).unwrap();
    }
    assert_eq!(rig.run(args!["cache", "check", "--json"]).json()["damaged"], 0);
    assert_same(&rig.mount(&source).read("file"), &with_zeros(2));
    rig.run(args!["cache", "clear"]).ok();
    assert_same(&rig.mount(&source).read("pinned"), &with_zeros(1));
}

/// All that a process on another NFS client holds here is its lock on a file.
#[test]
fn the_folder_is_left_alone_while_another_host_has_locked_it() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    rig.run(&[args!["cat"], &site.source(args!["file"])].concat()).ok();
    let lock = File::create(rig.path(CACHE).join("v1/lock")).unwrap();
    lock.lock().unwrap();
    rig.run(args!["cache", "clear"]).fails(1, "holds its lock");
    assert!(!packs_in(&rig, "v1").is_empty());
    drop(lock);
    rig.run(args!["cache", "clear"]).ok();
    assert!(packs_in(&rig, "v1").is_empty());
}

#[test]
fn pins_outlive_a_kill_while_their_packs_are_thinned_out() {
    let rig = Rig::default();
    let kept = noise(1, 12 * MIB);
    // Once the first is dropped, the blocks of the second lie less than a block from the front.
    rig.write("www/a", noise(2, 10 * KIB));
    rig.write("www/b", &kept);
    rig.write("www/c", noise(3, 3 * MIB));
    let site = rig.site(b"", &[]);
    let source = site.source(args!["--cache-size=20M", "--timeout=1s"]);
    let newest_change = || {
        let packs = packs_in(&rig, "v1/pins");
        let metadata = packs.iter().filter_map(|pack| pack.metadata().ok());
        metadata.map(|pack| pack.modified().unwrap()).max()
    };
    for delay in 0..12 {
        site.origin.recover();
        rig.run(args!["cache", "clear", "--pins"]).ok();
        let mount = rig.mount(&source);
        for command in [["pin", "a"], ["pin", "b"], ["pin", "c"], ["unpin", "a"]] {
            rig.run(args![command[0], mount.path.join(command[1])]).ok();
        }

        let pid = mount.pid();
        let before = newest_change();
        let mut unpin = rig.command(args!["unpin", mount.path.join("c")]);
        let mut unpin = unpin.stderr(Stdio::null()).spawn().unwrap();
        while newest_change() == before && unpin.try_wait().unwrap().is_none() {
            std::thread::yield_now();
        }
        std::thread::sleep(std::time::Duration::from_millis(delay * delay));
        rig::process::kill_for_good(pid);
        unpin.wait().unwrap();
        drop(mount);
        assert!(tree::disk_use(&rig.path(CACHE)) <= 20 * MIB);

        site.origin.go_down();
        rig.run(args!["cache", "clear"]).ok();
        assert_same(&rig.mount(&source).read("b"), &kept);
    }
}
