//! `vouchfs prefetch`, and how it, `get` and `pin` go through a tree.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::fs::symlink;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use crate::args;
use crate::rig::{self, Fault, MIB, Mount, Outcome, Rig, Site, assert_same, noise, tree};

const FOLDERS: u64 = 200;

fn site(rig: &Rig) -> Site {
    site_with(rig, &[])
}

fn site_with(rig: &Rig, options: &[&OsStr]) -> Site {
    for number in 0..2 * FOLDERS {
        rig.write(&format!("www/{}", name_of(number)), noise(number, 3000));
    }
    symlink("d1", rig.path("www/link")).unwrap();
    rig.site(&noise(1 << 20, 9 * MIB), options)
}

fn name_of(number: u64) -> String {
    format!("d{}/s {}/f{number}", number / 20, number / 2)
}

fn files_asked(site: &Site) -> Vec<String> {
    let paths = site.origin.requests().into_iter().map(|request| request.path);
    let mut paths = Vec::from_iter(paths.filter(|path| !path.contains("_vouchfs")));
    paths.sort();
    paths
}

fn prefetch_list(mount: &Mount, list: &[u8]) -> Outcome {
    let list = File::open(mount.rig.write("list", list)).unwrap();
    rig::run(mount.rig.command(args!["prefetch", "-"]).current_dir(&mount.path).stdin(list))
}

#[test]
fn a_prefetched_tree_reads_offline_after_a_remount_and_nothing_is_pinned() {
    for options in [&[][..], args!["--bundle"], args!["--format=flic"]] {
        let rig = Rig::default();
        let site = site_with(&rig, options);
        let mount = rig.mount(&site.source(args!["--no-prefetch"]));
        rig.run(args!["prefetch", mount.path]).ok();
        let requests = site.origin.requests().len();
        rig.run(args!["prefetch", mount.path]).ok();
        assert_eq!(site.origin.requests().len(), requests);
        drop(mount);

        site.origin.go_down();
        let mount = rig.mount(&site.source(&[]));
        tree::assert_equal(&mount.path, &rig.path("www"));
        assert_eq!(mount.status()["pins"], serde_json::json!([]));
    }
}

#[test]
fn a_list_fetches_just_its_paths_however_it_was_saved() {
    let text = "d0/s 0/f1\r\n\r\n ./link/s 10 \r\nd1/s 10/f21\r\n";
    let utf16 = Vec::from_iter(format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes));
    for list in [text.as_bytes(), &utf16, b"d0/s 0/f1\0d0/../d1/s 10\0"] {
        let rig = Rig::default();
        let site = site(&rig);
        prefetch_list(&rig.mount(&site.source(args!["--no-prefetch"])), list).ok();
        assert_eq!(files_asked(&site), ["/d0/s%200/f1", "/d1/s%2010/f20", "/d1/s%2010/f21"]);
    }
}

#[test]
fn a_missing_or_damaged_file_is_named_and_the_others_are_fetched() {
    let rig = Rig::default();
    let site = site(&rig);
    let mount = rig.mount(&site.source(&[]));
    prefetch_list(&mount, b"d0/nothing\nd1\nneither\n").fails(1, "nothing").fails(1, "neither");
    assert_eq!(files_asked(&site).len(), 20);

    site.origin.misbehave(|request| request.file().ends_with("/f5").then_some(Fault::Corrupt(7)));
    prefetch_list(&mount, b"d0\n").fails(3, "f5");
    site.origin.go_down();
    assert_same(&mount.read(&name_of(19)), &noise(19, 3000));
}

#[test]
fn what_cannot_be_prefetched_is_refused_before_any_file_is_fetched() {
    let rig = Rig::default();
    let site = site(&rig);
    let small = rig.mount(&site.source(args!["--cache-size=8M"]));
    rig.run(args!["prefetch", small.path]).fails(1, "raise --cache-size");
    rig.run(args!["prefetch", small.path.join("d0"), "www"]).fails(1, "not a vouchfs mount");
    let without = rig.mount(&site.source(args!["--cache-size=0"]));
    rig.run(args!["prefetch", without.path]).fails(1, "cache of this mount is off");
    assert!(files_asked(&site).is_empty());
}

#[test]
fn get_pin_and_prefetch_ask_for_many_listings_at_once_on_few_connections() {
    const DELAY: Duration = Duration::from_millis(500);
    for command in ["get", "pin", "prefetch"] {
        let rig = Rig::default();
        let site = site(&rig);
        // Without its map, each listing is a request of its own.
        std::fs::remove_dir_all(rig.path("www/_vouchfs/maps")).unwrap();
        let (sender, arrivals) = mpsc::channel();
        site.origin.misbehave(move |request| {
            request.path.contains("_vouchfs").then(|| {
                sender.send(Instant::now()).unwrap();
                Fault::Delay(DELAY)
            })
        });
        if command == "get" {
            rig.run(&[args!["get"], &site.source(args!["copy"])].concat()).ok();
        } else {
            rig.run(args![command, rig.mount(&site.source(&[])).path]).ok();
        }
        let arrivals = Vec::from_iter(arrivals.try_iter());
        assert!(arrivals.windows(16).any(|times| times[15] - times[0] < DELAY), "{command}");
        // 128 requests may run at once. Each that finds no idle connection opens one, and keeps it
        // as a spare if another comes free first.
        let connections = site.origin.connections();
        assert!(connections < site.origin.requests().len() / 2, "{command}: {connections}");
    }
}

#[test]
fn get_pin_and_prefetch_finish_on_a_link_that_takes_longer_than_the_timeout_for_all_files() {
    let run = |command: &str| {
        let rig = Rig::default();
        for number in 0..70 {
            rig.write(&format!("www/{number}"), noise(number, 60_000));
        }
        let site = rig.site(b"", &[]);
        site.origin.misbehave_on_files(Fault::Slow(500_000));
        if command == "get" {
            rig.run(&[args!["get"], &site.source(args!["copy", "--timeout=4s"])].concat()).ok();
        } else {
            rig.run(args![command, rig.mount(&site.source(args!["--timeout=4s"])).path]).ok();
        }
        assert_eq!(files_asked(&site).len(), 70, "{command}");
    };
    std::thread::scope(|scope| {
        for command in ["get", "pin", "prefetch"] {
            scope.spawn(move || run(command));
        }
    });
}

#[test]
fn prefetch_keeps_what_the_cache_has_already_and_fails_if_pins_leave_no_room() {
    let rig = Rig::default();
    for number in 0..10 {
        rig.write(&format!("www/{number}"), noise(number, 3 * MIB));
    }
    let site = rig.site(b"", &[]);
    let mount = rig.mount(&site.source(args!["--cache-size=24M"]));
    for list in ["0\n1\n2", "3\n4\n5\n6", "0\n1\n2\n7\n8\n9"] {
        prefetch_list(&mount, list.as_bytes()).ok();
    }
    let mut pin = rig.command(args!["pin", "0", "1", "2", "3", "4"]);
    rig::run(pin.current_dir(&mount.path)).ok();
    prefetch_list(&mount, b"5\n6\n7\n8\n9").fails(1, "the cache has not kept");
}
