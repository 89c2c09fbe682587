//! What becomes of a cache after kills and damage, and on disks that are read-only or hang.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::process::Signal;

use crate::args;
use crate::rig::formats::in_every_format;
use crate::rig::{self, KIB, MIB, Rig, assert_same, eventually, noise, tree};

const CACHE: &str = ".cache/vouchfs";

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
    victims.iter().for_each(|path| damage(path));
}

#[test]
fn after_any_damage_to_any_file_reads_succeed_and_the_cache_heals() {
    let content = noise(2, MIB);
    in_every_format(&content, |site| {
        let (quota, cache) = (args!["--cache-size=4M", "--timeout=1s"], site.rig.path(CACHE));
        site.mount(quota).read("file");
        for (damage, ending) in
            DAMAGES.iter().flat_map(|damage| ["table", "pack", ""].map(|ending| (*damage, ending)))
        {
            site.origin.recover();
            damage_all(&cache, ending, damage);
            assert_same(&site.mount(&quota[..1]).read("file"), &content);
            assert!(tree::disk_use(&cache) <= 4 * MIB);
            site.origin.go_down();
            assert_same(&site.mount(quota).read("file"), &content);
        }
    });
}

#[test]
fn a_cache_outlives_being_killed_at_any_moment() {
    let content = noise(3, 12 * MIB);
    in_every_format(&content, |site| {
        let (quota, mut rng) = (args!["--cache-size=8M"], fastrand::Rng::with_seed(1));
        for _ in 0..6 {
            let mount = site.mount(quota);
            let (pid, file) = (mount.pid(), File::open(mount.path.join("file")).unwrap());
            let (start, fatal) = (rng.usize(..6 * MIB), rng.usize(..40));
            for (step, offset) in (start..content.len() - 100 * KIB).step_by(100 * KIB).enumerate()
            {
                let mut bytes = vec![0; 100 * KIB];
                match file.read_exact_at(&mut bytes, offset as u64) {
                    Ok(()) => assert_same(&bytes, &content[offset..][..100 * KIB]),
                    Err(_) => assert!(step > fatal),
                }
                if step == fatal {
                    rig::signal(pid, Signal::KILL);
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
    let (rig, content) = (Rig::default(), noise(4, 20 * MIB));
    let site = rig.site(&content, &[]);
    let (source, pins) = (site.source(args!["--cache-size=32M"]), rig.path(CACHE).join("v1/pins"));
    let pin = || drop(rig.run(args!["pin", rig.mount(&source).path.join("file")]).ok());
    pin();
    for (damage, ending) in DAMAGES
        .iter()
        .flat_map(|damage| ["table", "pack", "claim", "paths"].map(|ending| (*damage, ending)))
    {
        site.origin.recover();
        damage_all(&pins, ending, damage);
        if ending == "pack" {
            // Only hashing finds bytes that have changed in place.
            rig.run(args!["cache", "check"]).ok();
        }
        pin();
        assert!(tree::disk_use(&pins) < 22 * MIB && tree::disk_use(&rig.path(CACHE)) <= 32 * MIB);
        rig.run(args!["cache", "clear"]).ok();
        site.origin.go_down();
        assert_same(&rig.mount(&source).read("file"), &content);
    }
}

#[test]
fn a_cut_pack_of_pins_is_refilled_and_a_damaged_list_loses_nothing() {
    let (rig, content) = (Rig::default(), noise(5, 20 * MIB));
    let site = rig.site(&content, &[]);
    let (source, pins) = (site.source(&[]), rig.path(CACHE).join("v1/pins"));
    let pin = || drop(rig.run(args!["pin", rig.mount(&source).path.join("file")]).ok());
    pin();
    damage_all(&pins, "1.pack", |path| cut(path, |len| len / 8));
    pin();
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
    let content = noise(6, 6 * MIB);
    in_every_format(&content, |site| {
        site.mount(&[]).read_at("file", 0, MIB).unwrap();
        let disk = Rig::default();
        disk.publish(&site.rig.path(CACHE), &[]);
        let disk = disk.mount(args![site.rig.path(CACHE)]);
        let mount = site.mount(args!["--cache-dir", disk.path]);
        assert_same(&mount.read_at("file", 0, 100).unwrap(), &content[..100]);
        assert!(mount.bytes_from("cache") > 0 && mount.bytes_from("origin") == 0);
        assert_same(&mount.read_at("file", 5 * MIB, 100).unwrap(), &content[5 * MIB..][..100]);
        eventually(|| mount.log().contains("reads go on without it"));

        let pid = disk.pid();
        rig::signal(pid, Signal::STOP);
        let found = fs::read(mount.path.join("file"));
        rig::signal(pid, Signal::CONT);
        assert_same(&found.unwrap(), &content);
    });
}
