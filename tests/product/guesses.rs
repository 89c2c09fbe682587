//! What is fetched ahead of programs that read in no tidy order, and what that may cost.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use crate::args;
use crate::rig::{BLOCK, Fault, KIB, MIB, Mount, Rig, Site, assert_same, eventually, noise};

const FILES: u64 = 400;
const FILE_LEN: usize = 60_000;

fn data_set(rig: &Rig) -> Site {
    for number in 0..FILES {
        rig.write(&format!("www/{}", name_of(number)), noise(number, FILE_LEN));
    }
    rig.site(b"", &[])
}

fn name_of(number: u64) -> String {
    format!("set/{}/{number}", number % 4)
}

fn shuffled(count: u64) -> Vec<u64> {
    let mut numbers = Vec::from_iter(0..count);
    fastrand::Rng::with_seed(1).shuffle(&mut numbers);
    numbers
}

fn read_files(mount: &Mount, numbers: &[u64]) {
    for &number in numbers {
        assert_same(&mount.read(&name_of(number)), &noise(number, FILE_LEN));
    }
}

/// The bytes that were guessed, and those of them that were used.
fn guessed(mount: &Mount) -> [usize; 2] {
    let guessed = &mount.status()["guessed"];
    ["bytes", "used_bytes"].map(|name| guessed[name].as_u64().unwrap() as usize)
}

/// Waits until the origin has sent nothing for a while.
fn settle(site: &Site) {
    let mut before = usize::MAX;
    while std::mem::replace(&mut before, site.origin.bytes()) != before {
        std::thread::sleep(Duration::from_millis(300));
    }
}

#[test]
fn a_file_that_is_read_backwards_or_in_strides_is_fetched_ahead() {
    let rig = Rig::default();
    let content = noise(1, 16 * MIB);
    let site = rig.site(&content, &[]);
    let backwards = Vec::from_iter((0..40).rev().map(|number| number * BLOCK));
    let strides = Vec::from_iter((0..28).map(|number| 4 * MIB + number * 5 * BLOCK));
    for offsets in [backwards, strides] {
        let mount = rig.mount(&site.source(args!["--no-prefetch"]));
        let file = File::open(mount.path.join("file")).unwrap();
        let read = |offsets: &[usize]| {
            for &offset in offsets {
                let mut found = vec![0; BLOCK];
                file.read_exact_at(&mut found, offset as u64).unwrap();
                assert_same(&found, &content[offset..offset + BLOCK]);
            }
        };
        read(&offsets[..16]);
        settle(&site);
        assert!(mount.bytes_from("origin") < 5 * MIB);
        site.origin.go_down();
        read(&offsets[16..24]);
        site.origin.recover();
    }
}

#[test]
fn a_shuffled_pass_gets_the_whole_data_set_and_status_says_what_was_used() {
    let rig = Rig::default();
    let site = data_set(&rig);
    let mount = rig.mount(&site.source(&[]));
    let numbers = shuffled(FILES);
    read_files(&mount, &numbers[..200]);
    eventually(|| mount.bytes_from("origin") > FILES as usize * FILE_LEN);
    let [bytes, used] = guessed(&mount);
    assert!(bytes - used >= 200 * FILE_LEN, "{bytes} {used}");

    site.origin.go_down();
    read_files(&mount, &numbers[200..]);
    let [bytes, used] = guessed(&mount);
    assert!(bytes - used < 4 * KIB, "{bytes} {used}");
    assert!(rig.run(args!["status", mount.path]).text().contains("Guessed"));
}

#[test]
fn a_tenth_of_a_data_set_costs_little_more_and_no_prefetch_guesses_nothing() {
    for (options, count) in [(args!["--cache-size=1G"], 40), (args!["--no-prefetch"], 200)] {
        let rig = Rig::default();
        let site = data_set(&rig);
        let mount = rig.mount(&site.source(options));
        read_files(&mount, &shuffled(FILES)[..count]);
        settle(&site);
        assert!(site.origin.bytes() < count * FILE_LEN * 3 / 2, "{}", site.origin.bytes());
        assert!(count < 200 || guessed(&mount) == [0, 0]);
    }
}

#[test]
fn waste_stays_within_its_bound_for_a_program_that_lures_every_guesser() {
    let rig = Rig::default();
    for number in 0..1200 {
        rig.write(&format!("www/{:02}/{:02}", number / 50, number % 50), noise(number, 2 * BLOCK));
    }
    let site = rig.site(b"", &[]);
    let mount = rig.mount(&site.source(&[]));
    let before = site.origin.bytes();
    // Each directory looks like the start of a walk, and is then left.
    for dir in 0..24 {
        assert_eq!(fs::read_dir(mount.path.join(format!("{dir:02}"))).unwrap().count(), 50);
        for file in 0..4 {
            mount.read_at(&format!("{dir:02}/{file:02}"), 0, 1).unwrap();
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    settle(&site);
    let used = 24 * (4 * BLOCK + 8 * KIB);
    let waste = site.origin.bytes() - before - used;
    assert!(waste > 8 * MIB && waste < 2 * used + 16 * MIB, "{waste}");
    let [bytes, used_bytes] = guessed(&mount);
    assert!((bytes - used_bytes).abs_diff(waste) < MIB, "{bytes} {used_bytes} {waste}");
}

#[test]
fn guesses_do_not_evict_what_was_read() {
    let rig = Rig::default();
    let read_first = noise(1 << 20, 9 * MIB);
    rig.write("www/first", &read_first);
    let site = data_set(&rig);
    let options = args!["--cache-size=16M"];
    let mount = rig.mount(&site.source(options));
    assert_same(&mount.read("first"), &read_first);
    let mut names = Vec::from_iter(fs::read_dir(mount.path.join("set/0")).unwrap().flatten());
    names.truncate(30);
    for name in names {
        fs::read(name.path()).unwrap();
    }
    settle(&site);
    let [bytes, used] = guessed(&mount);
    assert!(bytes - used > 4 * MIB, "{bytes} {used}");
    drop(mount);

    site.origin.go_down();
    assert_same(&rig.mount(&site.source(options)).read("first"), &read_first);
}

#[test]
fn a_record_covers_scattered_reads_all_over_a_large_file() {
    let rig = Rig::default();
    let content = noise(1, 96 * MIB);
    let site = rig.site(&content, &[]);
    let offsets = Vec::from_iter(shuffled(768).into_iter().map(|at| at as usize * 2 * BLOCK));
    let read = |mount: &Mount| {
        for &offset in &offsets {
            let found = mount.read_at("file", offset, BLOCK).unwrap();
            assert_same(&found, &content[offset..offset + BLOCK]);
        }
    };
    read(&rig.mount(&site.source(args!["--record=record", "--cache-size=0"])));

    let mount = rig.mount(&site.source(args!["--prefetch=record", "--no-prefetch"]));
    eventually(|| mount.bytes_from("origin") > 48 * MIB);
    settle(&site);
    assert_eq!(guessed(&mount), [0, 0]);
    site.origin.go_down();
    read(&mount);
}

#[test]
fn a_small_read_asks_for_its_block_while_its_descriptor_is_on_its_way() {
    let rig = Rig::default();
    let content = noise(1, 70 * MIB);
    let site = rig.site(&content, &[]);
    let mount = rig.mount(&site.source(&[]));
    // The first descriptor shows where the tree's blocks begin.
    mount.read_at("file", MIB, 1).unwrap();
    let delay = Fault::Delay(Duration::from_secs(2));
    site.origin.misbehave(move |request| request.path.contains("_vouchfs").then(|| delay.clone()));
    let asked = || site.origin.requests().iter().filter(|one| one.path == "/file").count();
    let index_bytes = mount.bytes_from("origin");
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| mount.read_at("file", 40 * MIB, 4096).unwrap());
        eventually(|| asked() == 2);
        assert_eq!(mount.bytes_from("origin"), index_bytes);
        assert_same(&reader.join().unwrap(), &content[40 * MIB..][..4096]);
    });
    assert_eq!(asked(), 2);
}

#[test]
fn guesses_fail_no_read_on_a_slow_link_with_a_short_timeout() {
    let rig = Rig::default();
    let site = data_set(&rig);
    site.origin.misbehave_on_files(Fault::Slow(200_000));
    let mount = rig.mount(&site.source(args!["--timeout=3s"]));
    let names = fs::read_dir(mount.path.join("set/0")).unwrap().flatten();
    for name in names.take(15) {
        assert_eq!(fs::read(name.path()).unwrap().len(), FILE_LEN);
    }
}
