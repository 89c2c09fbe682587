//! Pins, the upkeep of the cache, and records that fetch ahead.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::args;
use crate::rig::signed::Signed;
use crate::rig::{KIB, MIB, Mount, Rig, assert_same, eventually, noise, tree};

fn local_bytes(mount: &Mount, name: &str) -> usize {
    let mut value = [0; 32];
    let len = rustix::fs::getxattr(mount.path.join(name), "user.vouchfs.local_bytes", &mut value)
        .unwrap();
    str::from_utf8(&value[..len]).unwrap().parse().unwrap()
}

fn cache_bytes(rig: &Rig, kind: &str) -> usize {
    let status = rig.run(args!["cache", "status", "--json"]).json();
    status[format!("{kind}_bytes")].as_u64().unwrap() as usize
}

#[test]
fn a_pin_lasts_through_eviction_updates_and_a_remount_without_network() {
    for format in ["--format=pccrc1", "--format=flic"] {
        let site @ Signed { rig, origin } = &Signed::new();
        let quota = args!["--cache-size=16M"];
        tree::make_awkward(&rig.dir("www/kept/awkward"));
        rig.write("www/kept/large", noise(1, 3 * MIB));
        rig.write("www/other", noise(2, 40 * MIB));
        site.publish(args![format]);
        let mount = site.mount(quota);
        rig.run(args!["pin", mount.path.join("kept")]).ok();
        let pinned = cache_bytes(rig, "pinned");

        rig.write("www/kept/large", noise(3, 3 * MIB));
        site.update(&mount, args![format]);
        eventually(|| cache_bytes(rig, "pinned") < pinned + MIB);
        assert_same(&mount.read("other"), &noise(2, 40 * MIB));
        assert!(cache_bytes(rig, "used") <= 16 * MIB);
        drop(mount);
        rig.run(args!["cache", "clear"]).ok();

        // A command that sees a newer revision does not take the pinned one away.
        rig.write("www/other", "");
        site.publish(args![format]);
        rig.run(args!["inspect", origin.url, "--trust=key.pub.pem", "--cache-size=0"]).ok();
        origin.go_down();
        let mount = site.mount(quota);
        tree::assert_equal(&mount.path.join("kept"), &rig.path("www/kept"));
        assert_eq!(mount.status()["pins"], serde_json::json!(["kept"]));
        rig.run(args!["unpin", mount.path.join("kept/large")]).fails(1, "not pinned");
        rig.run(args!["unpin", mount.path]).ok();
        assert_eq!(cache_bytes(rig, "pinned"), 0);
    }
}

#[test]
fn a_pin_that_cannot_fit_is_refused_before_it_fetches() {
    let site @ Signed { rig, origin } = &Signed::new();
    rig.write("www/small", noise(1, MIB));
    rig.write("www/large", noise(2, 8 * MIB));
    site.publish(&[]);
    let mount = site.mount(args!["--cache-size=8M"]);
    rig.run(args!["pin", mount.path.join("large")]).fails(1, "--cache-size");
    rig.run(args!["pin", mount.path.join("none")]).fails(1, "no such file");
    rig.run(args!["pin", rig.path("www")]).fails(1, "not a vouchfs mount");
    assert!(origin.bytes() < 100 * KIB);
    assert_eq!(cache_bytes(rig, "pinned"), 0);

    mount.read_at("large", 4 * MIB, 1).unwrap();
    assert_eq!(["large", "small"].map(|name| local_bytes(&mount, name)), [64 * KIB, 0]);
    rig.run(args!["pin", mount.path.join("small")]).ok();
    let file = &rig.run(args!["status", mount.path.join("small"), "--json"]).json()["file"];
    assert_eq!(file["local_bytes"], MIB);
    assert_eq!(file["pinned"], true);
}

#[test]
fn a_check_mends_the_cache_and_clearing_does_not_disturb_a_mount() {
    let rig = Rig::default();
    let content = noise(1, 4 * MIB);
    let site = rig.site(&content, &[]);
    let check = || {
        let found = rig.run(args!["cache", "check", "--json"]).json();
        ["records", "damaged", "recovered"].map(|key| found[key].as_u64().unwrap())
    };
    assert_eq!(check(), [0; 3]);
    rig.run(&[args!["cat"], &site.source(args!["file"])].concat()).ok();
    let [records, 0, 0] = check() else { panic!("a new cache is sound") };
    assert!(records > 64);

    let files = tree::files(&rig.path(".cache"));
    let pack = files.iter().find(|file| file.extension() == Some("pack".as_ref())).unwrap();
    let pack = File::options().write(true).open(pack).unwrap();
    for offset in [MIB, 3 * MIB] {
        pack.write_all_at(b"damage", offset as u64).unwrap();
    }
    fs::remove_file(rig.path(".cache/vouchfs/v1/table")).unwrap();
    assert_eq!([check(), check()], [[records - 2, 2, records - 2], [records - 2, 0, 0]]);
    let before = site.origin.bytes();
    let mount = rig.mount(&site.source(&[]));
    assert_same(&mount.read("file"), &content);
    assert_eq!(site.origin.bytes() - before, 128 * KIB);

    rig.run(args!["cache", "clear"]).ok();
    assert_eq!(local_bytes(&mount, "file"), 0);
    rig.run(args!["pin", mount.path]).ok();
    assert_eq!(local_bytes(&mount, "file"), content.len());
    rig.run(args!["cache", "clear", "--pins"]).ok();
    assert!(cache_bytes(&rig, "used") < 100 * KIB);
}

#[test]
fn a_record_fetches_ahead_wherever_it_comes_from() {
    let site @ Signed { rig, origin } = &Signed::new();
    let names = Vec::from_iter((0..20).map(|number| format!("d{}/f{number}", number % 3)));
    for (seed, name) in (0..).zip(&names) {
        rig.write(&format!("www/{name}"), noise(seed, 1000));
    }
    rig.write("www/partly", noise(99, 8 * MIB));
    site.publish(&[]);
    let mount = site.mount(args!["--record=work"]);
    for name in &names {
        mount.read(name);
    }
    mount.read_at("partly", 5 * MIB, 1).unwrap();
    drop(mount);

    let forget = |folder| fs::remove_dir_all(rig.path(folder)).unwrap();
    let is_fetched = |mount: &Mount| {
        local_bytes(mount, "partly") == 64 * KIB && local_bytes(mount, &names[19]) == 1000
    };
    let asked = || origin.requests().iter().filter(|request| request.file() == "/d1/f19").count();
    // A new revision that moves everything in the index.
    rig.write("www/d0/added", "");
    for (publishing, mounting, reads) in [
        (&[][..], &[][..], 2),
        (&[], args!["--prefetch=work", "--record=work", "--no-prefetch"], 0),
        (args!["--prefetch=work"], &[], 1),
    ] {
        forget(".cache");
        site.publish(publishing);
        let before = asked();
        let mount = site.mount(mounting);
        for name in &names[..reads] {
            std::thread::sleep(std::time::Duration::from_millis(200));
            assert_eq!(asked(), before);
            mount.read(name);
        }
        eventually(|| is_fetched(&mount));
        assert!(asked() > before);
        drop(mount);
        // With `--no-prefetch` there is none.
        let _ = fs::remove_dir_all(rig.path(".local/state/vouchfs/records"));
    }
    rig.run(args!["mount", "www", rig.mountpoint(), "--record=key.pem"]).fails(1, "not a record");
}

#[test]
fn pins_are_whole_after_being_redone_and_after_an_update() {
    let site @ Signed { rig, .. } = &Signed::new();
    rig.write("www/a", noise(1, 15 * MIB));
    rig.write("www/b", noise(2, 20 * MIB));
    site.publish(&[]);
    let mount = site.mount(args!["--cache-size=65M"]);
    for (command, name) in [("pin", "a"), ("pin", "b"), ("unpin", "b"), ("pin", "b")] {
        rig.run(args![command, mount.path.join(name)]).ok();
    }
    assert!(cache_bytes(rig, "pinned") > 35 * MIB);
    rig.write("www/b", noise(3, 25 * MIB));
    site.update(&mount, &[]);
    eventually(|| cache_bytes(rig, "pinned") > 40 * MIB && local_bytes(&mount, "b") == 25 * MIB);
}

#[test]
fn an_interrupted_pin_gives_its_room_back() {
    let site @ Signed { rig, origin } = &Signed::new();
    rig.write("www/file", noise(1, 64 * MIB));
    site.publish(&[]);
    let mount = site.mount(args!["--limit-rate=8M"]);
    let mut pin = rig.command(args!["pin", mount.path]).spawn().unwrap();
    eventually(|| origin.bytes() > MIB);
    pin.kill().unwrap();
    pin.wait().unwrap();
    eventually(|| cache_bytes(rig, "pinned") == 0);
    assert!(origin.bytes() < 64 * MIB);
}
