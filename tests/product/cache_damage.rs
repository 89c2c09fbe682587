//! What becomes of a cache after kills and damage, and on disks that are read-only or hang.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::process::Signal;

use crate::args;
use crate::rig::formats::in_every_format;
use crate::rig::{self, KIB, MIB, Rig, assert_same, eventually, noise, tree};

const CACHE: &str = ".cache/vouchfs";

/// Something that can happen to a file.
type Damage = fn(&Path);

const DAMAGES: [Damage; 5] = [
    |path| fs::remove_file(path).unwrap(),
    |path| cut(path, |_| 0),
    |path| cut(path, |len| len / 2),
    |path| fs::write(path, vec![0; path.metadata().unwrap().len() as usize]).unwrap(),
    |path| fs::write(path, noise(1, path.metadata().unwrap().len() as usize + 100 * KIB)).unwrap(),
];

fn cut(path: &Path, new_len: fn(u64) -> u64) {
    let file = File::options().write(true).open(path).unwrap();
    file.set_len(new_len(file.metadata().unwrap().len())).unwrap();
}

fn damage_all(dir: &Path, ending: &str, damage: Damage) {
    let mut victims = tree::files(dir);
    victims.retain(|path| path.to_str().unwrap().ends_with(ending));
    assert!(!victims.is_empty(), "there is no {ending}");
    for path in &victims {
        damage(path);
    }
}

/// Every damage, with each of these endings of file names.
fn damages_to<'a>(endings: &[&'a str]) -> Vec<(Damage, &'a str)> {
    let mut pairs = Vec::new();
    for damage in DAMAGES {
        for ending in endings {
            pairs.push((damage, *ending));
        }
    }
    pairs
}

/// Pins `file` through a mount of its own.
fn pin_file(rig: &Rig, source: &[&OsStr]) {
    let mount = rig.mount(source);
    rig.run(args!["pin", mount.path.join("file")]).ok();
}

#[test]
fn after_any_damage_to_any_file_reads_succeed_and_the_cache_heals() {
    let content = noise(2, MIB);
    in_every_format(&content, |site| {
        let quota = args!["--cache-size=4M"];
        let quota_and_short_timeout = args!["--cache-size=4M", "--timeout=1s"];
        let cache = site.rig.path(CACHE);
        site.mount(quota_and_short_timeout).read("file");
        for (damage, ending) in damages_to(&["table", "pack", ""]) {
            site.origin.recover();
            damage_all(&cache, ending, damage);
            assert_same(&site.mount(quota).read("file"), &content);
            assert!(tree::disk_use(&cache) <= 4 * MIB);
            site.origin.go_down();
            assert_same(&site.mount(quota_and_short_timeout).read("file"), &content);
        }
    });
}

#[test]
fn a_cache_outlives_being_killed_at_any_moment() {
    let content = noise(3, 12 * MIB);
    in_every_format(&content, |site| {
        let quota = args!["--cache-size=8M"];
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..6 {
            let mount = site.mount(quota);
            let pid = mount.pid();
            let file = File::open(mount.path.join("file")).unwrap();
            let start = rng.usize(..6 * MIB);
            let fatal_step = rng.usize(..40);
            let offsets = (start..content.len() - 100 * KIB).step_by(100 * KIB);
            for (step, offset) in offsets.enumerate() {
                let mut bytes = vec![0; 100 * KIB];
                match file.read_exact_at(&mut bytes, offset as u64) {
                    Ok(()) => assert_same(&bytes, &content[offset..][..100 * KIB]),
                    Err(_) => assert!(step > fatal_step),
                }
                if step == fatal_step {
                    rig::process::kill_for_good(pid);
                }
            }
            assert!(tree::disk_use(&site.rig.path(CACHE)) <= 8 * MIB);
        }
        // Within its quota, the cache keeps what was read last and the index that leads to it.
        assert_same(&site.mount(quota).read("file"), &content);
        assert!(tree::disk_use(&site.rig.path(CACHE)) <= 8 * MIB);
        site.origin.go_down();
        let tail = site.mount(quota).read_at("file", 11 * MIB, MIB).unwrap();
        assert_same(&tail, &content[11 * MIB..]);

        // With room for all of the file, nothing that the kills left keeps any of it out.
        site.origin.recover();
        assert_same(&site.mount(args!["--cache-size=32M"]).read("file"), &content);
        site.origin.go_down();
        assert_same(&site.mount(&[]).read("file"), &content);
    });
}

#[test]
fn pins_are_made_whole_after_damage_and_never_take_more_room() {
    let rig = Rig::default();
    let content = noise(4, 20 * MIB);
    let site = rig.site(&content, &[]);
    let source = site.source(args!["--cache-size=32M"]);
    let pins = rig.path(CACHE).join("v1/pins");
    pin_file(&rig, &source);
    for (damage, ending) in damages_to(&["table", "pack", "claim", "paths"]) {
        site.origin.recover();
        damage_all(&pins, ending, damage);
        if ending == "pack" {
            // Only hashing finds bytes that have changed in place.
            rig.run(args!["cache", "check"]).ok();
        }
        pin_file(&rig, &source);
        assert!(tree::disk_use(&pins) < 22 * MIB);
        assert!(tree::disk_use(&rig.path(CACHE)) <= 32 * MIB);
        rig.run(args!["cache", "clear"]).ok();
        site.origin.go_down();
        assert_same(&rig.mount(&source).read("file"), &content);
    }
}

#[test]
fn a_cut_pack_of_pins_is_refilled_and_a_damaged_list_loses_nothing() {
    let rig = Rig::default();
    let content = noise(5, 20 * MIB);
    let site = rig.site(&content, &[]);
    let source = site.source(&[]);
    let pins = rig.path(CACHE).join("v1/pins");
    pin_file(&rig, &source);
    damage_all(&pins, "1.pack", |path| cut(path, |len| len / 8));
    pin_file(&rig, &source);
    rig.run(args!["cache", "clear"]).ok();
    damage_all(&pins, "paths", |path| cut(path, |_| 0));
    site.origin.go_down();
    let mount = rig.mount(&source);
    eventually(|| mount.log().contains("their list is damaged"));
    assert_same(&mount.read("file"), &content);
}

/// The disk here is another mount, which is read-only and can be stopped.
#[test]
fn a_read_only_cache_serves_what_it_has_and_one_that_hangs_is_passed_by() {
    // Kernels differ in how far they read ahead of the first mebibyte, but none gets to here.
    const UNCACHED: usize = 15 * MIB;
    let content = noise(6, 16 * MIB);
    in_every_format(&content, |site| {
        site.mount(&[]).read_at("file", 0, MIB).unwrap();
        let disk = Rig::default();
        disk.publish(&site.rig.path(CACHE), &[]);
        let disk = disk.mount(args![site.rig.path(CACHE)]);
        let mount = site.mount(args!["--cache-dir", disk.path]);
        assert_same(&mount.read_at("file", 0, 100).unwrap(), &content[..100]);
        assert!(mount.bytes_from("cache") > 0);
        assert_eq!(mount.bytes_from("origin"), 0);
        assert_same(&mount.read_at("file", UNCACHED, 100).unwrap(), &content[UNCACHED..][..100]);
        eventually(|| mount.log().contains("reads go on without it"));

        let pid = disk.pid();
        rig::signal(pid, Signal::STOP);
        let found = fs::read(mount.path.join("file"));
        rig::signal(pid, Signal::CONT);
        assert_same(&found.unwrap(), &content);
    });
}
