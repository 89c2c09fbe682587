//! Files in PPSPP swarms, with our own seeder.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::args;
use crate::peers::LISTEN;
use crate::rig::{KIB, MIB, Origin, Rig, Server, assert_same, eventually, lossy, noise};

/// Publishes `content` as `www/file`, and returns a seeder for it and its root.
pub fn seed(rig: &Rig, content: &[u8], options: &[&std::ffi::OsStr]) -> (Server, String) {
    let root =
        rig.publish(&rig.write("www/file", content), &[args!["--format=ppspp"], options].concat());
    (rig.serve(&[args!["swarm", "www/file", LISTEN], options].concat()), root)
}

/// A swarm's URL without the size and the other keys.
fn bare(url: &str) -> &str {
    url.split('?').next().unwrap()
}

#[test]
fn every_hash_and_addressing_method_mounts_with_or_without_a_size() {
    let content = noise(1, 700_001);
    for (addressing, hash) in
        ["sha1", "sha224", "sha256", "sha384", "sha512"].into_iter().enumerate()
    {
        let rig = Rig::default();
        let (seeder, root) = seed(&rig, &content, args!["--hash", hash, "--chunk-size=3000"]);
        let mount = rig.mount(args![format!("{}&ca={addressing}", seeder.url), "--cache-size=0"]);
        mount.assert_random_reads("data", &content);
        assert_eq!(mount.log().contains("SHA-1"), hash == "sha1");
        let root_hash = root.split(':').nth(2).unwrap();
        assert!(!fs::read_to_string("/proc/mounts").unwrap().contains(root_hash));
        let report =
            rig.run(args!["inspect", format!("{}$3000", bare(&seeder.url)), "--json"]).json();
        assert_eq!(report["root"], root);
        assert_eq!(report["hash"], hash);
    }
}

#[test]
fn a_root_and_a_peer_are_enough_and_a_small_read_fetches_little() {
    let rig = Rig::default();
    let content = noise(2, 8 * MIB);
    let (seeder, root) = seed(&rig, &content, &[]);
    let mount = rig.mount(args!["--root", root, "--peer", seeder.address(), "--name=f"]);
    assert_eq!(mount.read_at("f", 4 * MIB, 4 * KIB).unwrap(), content[4 * MIB..][..4 * KIB]);
    assert!((1..=128 * KIB).contains(&mount.bytes_from("peers")));
    rig.run(args!["get", "--root", root, "--peer", seeder.address(), "copy"]).ok();
    assert_same(&fs::read(rig.path("copy")).unwrap(), &content);
    rig.run(args!["cat", "--root", root]).fails(2, "--peer");
}

#[test]
fn a_file_crosses_a_bad_network_and_is_then_read_offline_by_its_bare_root() {
    let rig = Rig::default();
    let content = noise(3, 300_000);
    let (seeder, _) = seed(&rig, &content, &[]);
    let relay = lossy::unreliable(seeder.address());
    let url = bare(&seeder.url).replace(seeder.address(), relay.trim_start_matches("udp://"));
    assert_same(&rig.run(args!["cat", url]).ok(), &content);
    drop(seeder);
    assert_same(&rig.run(args!["cat", url]).ok(), &content);
    rig.run(args!["cat", url, "--cache-size=0", "--timeout=300ms"]).fails(1, "does not answer");
}

#[test]
fn a_listening_mount_seeds_what_it_has_also_after_a_remount() {
    let rig = Rig::default();
    let content = noise(4, 2 * MIB + 5);
    let (seeder, root) = seed(&rig, &content, &[]);
    let first = rig.mount(args![seeder.url, LISTEN]);
    assert_same(&first.read("data"), &content);
    drop(seeder);
    let read = |peer: String| Rig::default().run(args!["cat", "--root", root, "--peer", peer]).ok();
    assert_same(&read(first.address()), &content);
    eventually(|| first.status()["served_bytes"].as_u64().unwrap() >= content.len() as u64);
    rig.run(args!["cat", "--root", root, "--peer", first.address()]).ok();
    drop(first);
    assert_same(&read(rig.mount(args!["--root", root, LISTEN]).address()), &content);
}

#[test]
fn a_file_larger_than_memory_and_cache_reads_twice() {
    let rig = Rig::default();
    let content = noise(5, 40 * MIB);
    let (seeder, _) = seed(&rig, &content, args!["--chunk-size=16384"]);
    let mount = rig.mount(args![seeder.url, "--cache-size=2M"]);
    for round in 1..=2 {
        assert_same(&mount.read("data"), &content);
        assert!(mount.bytes_from("peers") <= round * content.len());
        // The second round must not be answered from the kernel's page cache.
        let file = File::open(mount.path.join("data")).unwrap();
        rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    }
    assert!(mount.bytes_from("peers") > content.len());
    assert!(mount.status()["cache"]["used_bytes"].as_u64().unwrap() <= 2 << 20);
}

#[test]
fn an_origin_serves_by_the_hash_tree_and_a_changed_piece_fails_alone() {
    // More than one page of the hash tree.
    let rig = Rig::default();
    let content = noise(6, 35 * MIB + 3);
    let (seeder, root) = seed(&rig, &content, args!["--chunk-size=16385"]);
    let origin = Origin::serve(&rig.path("www"));
    let file = format!("{}file", origin.url);
    let tree = format!("{}file.ppspp", origin.url);
    assert_same(&rig.run(args!["cat", "www/file.ppspp", "--cache-size=0"]).ok(), &content);
    rig.run(args!["cat", tree]).fails(1, &root);
    rig.mount(args![tree, "--root", root, "--cache-size=0"]).assert_random_reads("file", &content);

    fs::copy(rig.path("www/file"), rig.path("good")).unwrap();
    let original = File::options().write(true).open(rig.path("www/file")).unwrap();
    original.write_all_at(b"changed", MIB as u64).unwrap();
    let mount = rig.mount(args!["--root", root, "--origin", file, "--cache-size=0"]);
    assert_eq!(mount.read_at("file", MIB, 10).unwrap_err().raw_os_error(), Some(libc::EIO));
    assert_eq!(mount.read_at("file", 9 * MIB, 10).unwrap(), content[9 * MIB..][..10]);
    rig.run(args!["cat", file, "--root", root, "--cache-size=0"]).fails(3, "wrong hash");
    rig.run(args!["cat", seeder.url, "--timeout=500ms", "--cache-size=0"])
        .fails(1, "sent too little");
    fs::copy(rig.path("www/file.ppspp"), rig.path("good.ppspp")).unwrap();
    let with_good_mirror =
        args!["cat", seeder.url, "--origin", file, "--origin", "good", "--cache-size=0"];
    assert_same(&rig.run(with_good_mirror).ok(), &content);
}

#[test]
fn a_forger_is_dropped_and_the_read_goes_on() {
    let rig = Rig::default();
    let content = noise(7, 3 * MIB);
    let (seeder, root) = seed(&rig, &content, &[]);
    let forger = lossy::forging(seeder.address());
    rig.run(args!["cat", "--root", root, "--peer", forger, "--timeout=500ms"]).fails(3, "forged");
    let mount = rig.mount(args![seeder.url, "--peer", forger]);
    assert_same(&mount.read("data"), &content);
    assert_eq!(mount.status()["rejected_blocks"], 1);
}

#[test]
fn what_cannot_be_published_is_refused() {
    let rig = Rig::default();
    rig.run(args!["publish", rig.write("empty", ""), "--format=ppspp"]).fails(1, "from 1 to");
    rig.run(args!["publish", "empty", "--format=ppspp", "--chunk-size=64"]).fails(2, "chunk size");
    rig.run(args!["publish", rig.dir("dir"), "--format=ppspp"]).fails(2, "a file");
    rig.run(args!["publish", "empty", "--format=ppspp", "-o", "empty"]).fails(2, "would be lost");
}

#[test]
fn a_mirror_with_a_corrupt_file_or_hash_tree_is_named_and_demoted() {
    for damaged in ["bad/file", "bad/file.ppspp"] {
        let rig = Rig::default();
        let content = noise(10, 8 * MIB);
        let root = rig.publish(&rig.write("good/file", &content), args!["--format=ppspp"]);
        rig.publish(&rig.write("bad/file", &content), args!["--format=ppspp"]);
        let len = rig.path(damaged).metadata().unwrap().len() as usize;
        rig.write(damaged, noise(11, len));
        let [bad, good] = ["bad", "good"].map(|folder| Origin::serve(&rig.path(folder)));
        let [first, second] = [&bad, &good].map(|origin| format!("{}file", origin.url));
        let cat = rig.run(args!["cat", "--root", root, "--origin", first, "--origin", second]);
        assert!(cat.stderr.contains(&first) && cat.stderr.contains("wrong hash"), "{}", cat.stderr);
        assert_same(&cat.ok(), &content);
        assert!(bad.bytes() < content.len() / 2, "{}", bad.bytes());
    }
}

#[test]
fn a_pinned_file_outlasts_the_seeder_and_the_rest_of_the_cache() {
    let rig = Rig::default();
    let content = noise(12, 9 * MIB + 7);
    let (seeder, _) = seed(&rig, &content, args!["--chunk-size=8192"]);
    let url = format!("{}$8192", bare(&seeder.url));
    let mount = rig.mount(args![url]);
    rig.run(args!["pin", mount.path.join("data")]).ok();
    drop((mount, seeder));
    rig.run(args!["cache", "clear"]).ok();

    let mount = rig.mount(args![url, "--timeout=1s"]);
    assert_same(&mount.read("data"), &content);
    rig.run(args!["unpin", mount.path.join("data")]).ok();
    drop(mount);
    rig.run(args!["cache", "clear"]).ok();
    rig.run(args!["cat", url, "--timeout=300ms"]).fails(1, "does not answer");
}

#[test]
fn a_file_in_chunks_of_variable_size_reads_at_random_and_is_never_forged() {
    let rig = Rig::default();
    for len in [1, 64, 700, 900_001] {
        let content = noise(13, len);
        let seeder =
            rig.serve(args!["swarm", rig.write("file", &content), LISTEN, "--variable-chunks"]);
        assert!(seeder.url.contains("cs=4294967295"));
        assert_same(&rig.run(args!["cat", seeder.url]).ok(), &content);
    }
    let content = noise(14, 300_000);
    let options = args![LISTEN, "--variable-chunks", "--chunk-size=4096"];
    let seeder = rig.serve(&[args!["swarm", rig.write("file", &content)], options].concat());
    let by_way_of = |relay: String| seeder.url.replace(seeder.address(), &relay);
    rig.mount(args![by_way_of(lossy::unreliable(seeder.address()))])
        .assert_random_reads("data", &content);
    let forged = rig.run(args!["cat", by_way_of(lossy::forging(seeder.address())), "--timeout=1s"]);
    assert!(forged.code != Some(0) && forged.stdout.is_empty());
    rig.run(args!["cat", format!("{}&cl=100", seeder.url)]).fails(1, "\"cl\"");
    let mut cat = rig.command(args!["cat", format!("{}&cl=300000", seeder.url)]);
    assert_same(&crate::rig::run(&mut cat).ok(), &content);
    crate::rig::run(cat.env("TMPDIR", "/missing")).fails(1, "/missing");
    rig.run(args!["cat", format!("{}&ca=1", seeder.url)]).fails(1, "\"ca\"");
}
