//! What is fetched ahead of a program that walks a tree, and what is not.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::args;
use crate::rig::{self, Mount, Rig, Site, assert_same, eventually, noise, tree};

/// Twenty directories of fifty files, each with a directory of one more.
fn site(rig: &Rig) -> Site {
    for number in 0..1000 {
        rig.write(&format!("www/{:02}/{:02}", number / 50, number % 50), noise(number, 3000));
        rig.write(&format!("www/{:02}/sub/inner", number / 50), noise(number, 10));
    }
    rig.site(b"", &[])
}

fn files_asked(site: &Site) -> usize {
    site.origin.requests().iter().filter(|request| !request.path.contains("_vouchfs")).count()
}

fn list(mount: &Mount, dir: &str) {
    assert!(fs::read_dir(mount.path.join(dir)).unwrap().count() > 0);
}

#[test]
fn a_walk_finds_its_next_files_and_listings_fetched_and_is_only_so_far_ahead() {
    let rig = Rig::default();
    let site = site(&rig);
    let mount = rig.mount(&site.source(&[]));
    ["", "00"].iter().for_each(|dir| list(&mount, dir));
    (0..20).for_each(|number| drop(mount.read(&format!("00/{number:02}"))));
    let is_asked =
        |test: fn(&str) -> bool| site.origin.requests().iter().any(|request| test(&request.path));
    // Which of the further directories comes first depends on the order in which their listings arrive.
    let is_unlisted = |path: &str| {
        !path.contains("_vouchfs") && (!path.starts_with("/00") || path.contains("sub"))
    };
    eventually(|| is_asked(|path| path == "/00/45") && is_asked(is_unlisted));
    std::thread::sleep(std::time::Duration::from_millis(300));
    assert!(files_asked(&site) < 130, "{}", files_asked(&site));
    site.origin.go_down();
    assert_same(&mount.read("00/45"), &noise(45, 3000));
}

#[test]
fn each_file_of_a_walk_is_fetched_once_in_whatever_order_it_is_read() {
    let rig = Rig::default();
    let site = site(&rig);
    let (mount, asked) = (rig.mount(&site.source(&[])), Arc::new(AtomicUsize::new(0)));
    let count = asked.clone();
    site.origin.misbehave(move |request| {
        count.fetch_add(usize::from(request.path.len() == "/00/00".len()), SeqCst);
        None
    });
    rig::run(rig.program("cp").args(args!["-a", mount.path, "copy"])).ok();
    tree::assert_equal(&rig.path("copy"), &rig.path("www"));
    assert_eq!(asked.load(SeqCst), 1000);
}

#[test]
fn no_file_is_fetched_for_find_for_a_program_that_picks_a_few_or_without_prefetch() {
    let rig = Rig::default();
    let site = site(&rig);
    let mount = rig.mount(&site.source(&[]));
    assert_eq!(tree::files(&mount.path).len(), 1021);
    for name in ["03/40", "03/11", "03/27", "08/02", "08/45", "19/sub/inner"] {
        mount.read(name);
    }
    drop(mount);
    assert_eq!(files_asked(&site), 6);

    let mount = rig.mount(&site.source(args!["--no-prefetch"]));
    list(&mount, "00");
    (0..20).for_each(|number| drop(mount.read(&format!("00/{number:02}"))));
    assert_eq!(files_asked(&site), 26);
}
