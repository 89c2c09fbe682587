//! What is fetched ahead of a program that walks a tree, and what is not.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use crate::args;
use crate::rig::{self, Fault, Mount, Rig, Site, assert_same, eventually, noise, tree};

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

/// Lists the top and its first directory, and reads twenty files there, as `tar` would begin.
fn begin_walk(mount: &Mount) {
    list(mount, "");
    list(mount, "00");
    for number in 0..20 {
        mount.read(&format!("00/{number:02}"));
    }
}

/// The next 81 files of that walk are fetched, into the next directory, and little more.
fn assert_is_fetched_ahead(site: &Site, mount: &Mount) {
    let was_asked = |path: &str| site.origin.requests().iter().any(|request| request.path == path);
    let is_local = |number: u64| {
        let name = format!("{:02}/{:02}", number / 50, number % 50);
        let mut value = [0; 20];
        let path = mount.path.join(&name);
        was_asked(&format!("/{name}"))
            && rustix::fs::getxattr(path, "user.vouchfs.local_bytes", &mut value)
                .is_ok_and(|len| value[..len] == *b"3000")
    };
    eventually(|| was_asked("/00/sub/inner") && (20..100).all(is_local));
    std::thread::sleep(Duration::from_millis(300));
    assert!(files_asked(site) < 130, "{}", files_asked(site));
    site.origin.go_down();
    for number in [45, 55, 99] {
        let name = format!("{:02}/{:02}", number / 50, number % 50);
        assert_same(&mount.read(&name), &noise(number, 3000));
    }
}

#[test]
fn a_walk_finds_its_next_files_and_listings_fetched_and_is_only_so_far_ahead() {
    let rig = Rig::default();
    let site = site(&rig);
    let mount = rig.mount(&site.source(&[]));
    begin_walk(&mount);
    assert_is_fetched_ahead(&site, &mount);
}

#[test]
fn a_walk_fetches_the_next_directory_first_even_if_its_listing_comes_last() {
    let rig = Rig::default();
    let site = site(&rig);
    rig.run(&[args!["cat"], &site.source(args!["01/none", "--cache-size=0"])].concat());
    let late_listing = site.origin.requests().pop().unwrap().path;
    site.origin.misbehave(move |request| {
        (request.path == late_listing).then_some(Fault::Delay(Duration::from_millis(700)))
    });
    let mount = rig.mount(&site.source(&[]));
    begin_walk(&mount);
    assert_is_fetched_ahead(&site, &mount);
}

#[test]
fn each_file_of_a_walk_is_fetched_once_in_whatever_order_it_is_read() {
    let rig = Rig::default();
    let site = site(&rig);
    let mount = rig.mount(&site.source(&[]));
    let asked = Arc::new(AtomicUsize::new(0));
    let count = asked.clone();
    site.origin.misbehave(move |request| {
        if request.path.len() == "/00/00".len() {
            count.fetch_add(1, SeqCst);
        }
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
    for number in 0..20 {
        mount.read(&format!("00/{number:02}"));
    }
    assert_eq!(files_asked(&site), 26);
}
