//! What the cache saves, and that it is shared, bounded and never believed.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::args;
use crate::rig::{MIB, Rig, assert_same, noise, tree};

#[test]
fn with_the_origin_down_a_mount_serves_what_the_cache_holds() {
    let rig = Rig::default();
    let content = noise(1, 3 * MIB);
    rig.write("www/unread", "never fetched");
    let site = rig.site(&content, &[]);
    rig.mount(args![site.origin.url, "--trust-origin"]).read("file");
    site.origin.go_down();

    for source in [site.source(&[]), args![site.origin.url, "--trust-origin"].to_vec()] {
        let mount = rig.mount(&[&source[..], args!["--timeout=1s"]].concat());
        assert_same(&mount.read("file"), &content);
        assert_eq!(mount.read_at("unread", 0, 1).unwrap_err().raw_os_error(), Some(libc::EIO));
        let bytes = &mount.status()["bytes"];
        assert_eq!(bytes["origin"], 0, "{bytes}");
        assert!(bytes["cache"].as_u64() > Some(3 * MIB as u64), "{bytes}");
    }
    rig.run(args!["cat", site.origin.url, "file"]).fails(1, "cannot be reached");
}

#[test]
fn equal_blocks_of_other_files_and_mounts_are_fetched_once() {
    let rig = Rig::default();
    let content = noise(2, 2 * MIB);
    rig.write("www/copy", &content);
    let site = rig.site(&content, &[]);
    let first = rig.mount(&site.source(&[]));
    let second = rig.mount(&site.source(&[]));
    assert_same(&first.read("file"), &content);
    drop(first);
    assert_same(&second.read("copy"), &content);
    assert!(site.origin.bytes() < content.len() + 10_000);
}

#[test]
fn a_tampered_cache_is_never_believed() {
    let rig = Rig::default();
    let content = noise(3, 2 * MIB);
    let site = rig.site(&content, &[]);
    let cat = [args!["cat"], &site.source(args!["file"])].concat();
    rig.run(&cat).ok();
    let mut packs = tree::files(&rig.path(".cache"));
    packs.retain(|path| path.extension() == Some("pack".as_ref()));
    for path in &packs {
        let mut bytes = fs::read(path).unwrap();
        for byte in bytes.iter_mut().step_by(300_000) {
            *byte ^= 1;
        }
        fs::write(path, bytes).unwrap();
    }
    let before = site.origin.bytes();
    assert_same(&rig.run(&cat).ok(), &content);
    assert!((1..MIB).contains(&(site.origin.bytes() - before)));
    site.origin.go_down();
    assert_same(&rig.run(&cat).ok(), &content);
}

#[test]
fn mounts_that_share_a_cache_smaller_than_a_file_stay_within_it() {
    let rig = Rig::default();
    let content = noise(4, 24 * MIB);
    let site = rig.site(&content, &[]);
    let mounts = [0, 1, 2].map(|_| rig.mount(&site.source(args!["--cache-size=4M"])));
    let cache = rig.path(".cache/vouchfs");
    let used = || tree::disk_use(&cache);
    std::thread::scope(|scope| {
        let paths = mounts.iter().map(|mount| mount.path.join("file"));
        let readers: Vec<_> = paths
            .map(|path| scope.spawn(|| assert_same(&fs::read(path).unwrap(), &content)))
            .collect();
        while !readers.iter().all(|reader| reader.is_finished()) {
            // The folder's lock makes the sum one of a single moment.
            let lock = fs::File::open(cache.join("v1")).unwrap();
            lock.lock().unwrap();
            assert!(used() <= 4 * MIB);
            drop(lock);
            std::thread::sleep(std::time::Duration::from_millis(2));
        }
    });
    drop(mounts);
    assert!(used() > 2 * MIB);
    assert_eq!(cache.metadata().unwrap().mode() & 0o777, 0o700);
}

#[test]
fn an_unusable_cache_costs_only_a_warning() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let blocked = rig.write("a file", "");
    let outcome =
        rig.run(&[args!["cat"], &site.source(args!["file", "--cache-dir", blocked])].concat());
    assert_eq!(outcome.stderr.matches("reads go on without it").count(), 1, "{}", outcome.stderr);
    assert_eq!(outcome.ok(), b"content");
}

#[test]
fn the_index_outlasts_a_file_that_turns_the_cache_over() {
    let rig = Rig::default();
    rig.write("www/last", "read last");
    let site = rig.site(&noise(5, 12 * MIB), &[]);
    let source = site.source(args!["--cache-size=4M"]);
    let online = rig.mount(&source);
    online.read("file");
    online.read("last");
    drop(online);
    site.origin.go_down();
    assert_eq!(rig.mount(&source).read("last"), b"read last");
}

#[test]
fn what_was_read_last_outlasts_earlier_blocks_that_were_written_late() {
    let rig = Rig::default();
    let content = noise(6, 12 * MIB);
    let site = rig.site(&content, &[]);
    let source = site.source(args!["--cache-size=8M", "--no-prefetch"]);
    rig.mount(&source).read_at("file", 11 * MIB, MIB).unwrap();

    // The end is in the cache. The lock holds back the writes of what comes before it.
    let mount = rig.mount(&source);
    let lock = fs::File::open(rig.path(".cache/vouchfs/v1")).unwrap();
    lock.lock().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| mount.read("file"));
        std::thread::sleep(std::time::Duration::from_millis(300));
        lock.unlock().unwrap();
    });
    drop(mount);

    site.origin.go_down();
    let offline = rig.mount(&[&source[..], args!["--timeout=1s"]].concat());
    assert_same(&offline.read_at("file", 11 * MIB, MIB).unwrap(), &content[11 * MIB..]);
}
