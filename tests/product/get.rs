//! What `get` leaves in its destination.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::sync::mpsc;
use std::time::Duration;

use sha2::{Digest, Sha256};

use crate::args;
use crate::rig::{
    self, BINARY, Fault, MIB, Origin, Outcome, Rig, Site, assert_same, eventually, noise, tree,
};

fn get(rig: &Rig, site: &Site) -> Outcome {
    rig.run(&[args!["get"], &site.source(args!["copy", "--cache-size=0"])].concat())
}

#[test]
fn a_copy_equals_its_tree_and_a_second_run_mends_only_what_differs() {
    let rig = Rig::default();
    tree::make_awkward(&rig.dir("www"));
    let site = rig.site(&noise(1, MIB), &[]);
    get(&rig, &site).ok();
    tree::assert_equal(&rig.path("copy"), &rig.path("www"));

    rig.write("copy/file", noise(2, MIB));
    let before = site.origin.bytes();
    get(&rig, &site).ok();
    tree::assert_equal(&rig.path("copy"), &rig.path("www"));
    assert!(site.origin.bytes() - before < MIB + 50_000);
}

#[test]
fn a_broken_copy_resumes_and_never_shows_half_a_file() {
    for format in ["pccrc1", "pccrc2"] {
        let rig = Rig::default();
        let content = noise(3, 12 * MIB);
        rig.write("www/other", "fine");
        let site = rig.site(&content, args!["--format", format]);
        site.origin.misbehave_on_files(Fault::Corrupt(10 * MIB as u64 + 500_000));
        get(&rig, &site).fails(3, "has the wrong hash");
        assert!(!rig.path("copy/file").exists() && rig.path("copy/other").exists());

        site.origin.recover();
        let before = site.origin.bytes();
        get(&rig, &site).ok();
        assert!(site.origin.bytes() - before < 3 * MIB);
        tree::assert_equal(&rig.path("copy"), &rig.path("www"));
    }
}

#[test]
fn links_in_the_destination_lead_nowhere() {
    let rig = Rig::default();
    rig.write("www/sub/inner", "inner");
    let site = rig.site(b"content", &[]);
    let victim = rig.write("outside/victim", "unharm");
    symlink(&victim, rig.dir("copy").join("file")).unwrap();
    symlink("../outside", rig.path("copy/sub")).unwrap();
    get(&rig, &site).fails(1, "a file or link is in its place");
    fs::remove_file(rig.path("copy/sub")).unwrap();
    get(&rig, &site).ok();
    tree::assert_equal(&rig.path("copy"), &rig.path("www"));
    assert_eq!(fs::read(&victim).unwrap(), b"unharm");
    assert_eq!(tree::files(&rig.path("outside")), [victim]);
}

#[test]
fn a_single_file_goes_to_a_name_or_into_a_folder() {
    let rig = Rig::default();
    for content in [noise(4, 200_000), Vec::new()] {
        rig.publish(&rig.write("www/image", &content), args!["-o", "image.ci"]);
        for (dest, result) in [("named", "named"), ("folder/", "folder/image")] {
            rig.run(args!["get", "image.ci", dest, "--origin", "www"]).ok();
            assert_same(&fs::read(rig.path(result)).unwrap(), &content);
        }
    }
}

/// Leaves `copy` with the first 10 MiB of `file` under a temporary name, and returns that name.
fn interrupt_a_copy(rig: &Rig, site: &Site) -> String {
    site.origin.misbehave_on_files(Fault::Corrupt(10 * MIB as u64 + 500_000));
    get(rig, site).fails(3, "has the wrong hash");
    site.origin.recover();
    let [leftover] = &tree::files(&rig.path("copy"))[..] else { panic!("one file is left") };
    leftover.file_name().unwrap().to_str().unwrap().to_owned()
}

/// The first temporary name for `name`, which is also the one that 0.1.0 used.
fn temporary_name(name: &str) -> String {
    format!(".vouchfs-{}.part", hex::encode(&Sha256::digest(name)[..12]))
}

#[test]
fn a_tree_that_holds_temporary_names_is_copied_like_any_other() {
    let rig = Rig::default();
    let long = "n".repeat(255);
    for (seed, name) in (0..).zip(["image", "link", &long]) {
        let first = temporary_name(name);
        rig.write(&format!("www/{first}"), noise(seed, 1000));
        rig.write(&format!("www/{}", first.replace(".part", "-1.part")), noise(seed, 2000));
        rig.write(&format!("www/{}", temporary_name(&first)), noise(seed, 3000));
    }
    rig.write("www/image", noise(7, 3 * MIB));
    rig.write(&format!("www/{long}"), noise(8, MIB));
    symlink("image", rig.path("www/link")).unwrap();
    rig.write(&format!("www/{}/inner", temporary_name("file")), "inner");
    for file in tree::files(&rig.path("www")) {
        // With this mode, a finished file looks just like a temporary one.
        fs::set_permissions(file, Permissions::from_mode(0o600)).unwrap();
    }
    let site = rig.site(b"content", &[]);
    get(&rig, &site).ok();
    tree::assert_equal(&rig.path("copy"), &rig.path("www"));

    fs::remove_file(rig.path("copy/image")).unwrap();
    get(&rig, &site).ok();
    tree::assert_equal(&rig.path("copy"), &rig.path("www"));
}

#[test]
fn what_others_left_under_a_temporary_name_is_neither_changed_nor_used() {
    let rig = Rig::default();
    for name in ["hard", "soft", "folder", "public", "linked"] {
        rig.write(&format!("www/{name}"), name);
    }
    symlink("hard", rig.path("www/link")).unwrap();
    let site = rig.site(b"content", &[]);
    let victim = rig.write("outside/victim", "unharm");
    fs::set_permissions(&victim, Permissions::from_mode(0o600)).unwrap();
    let copy = rig.dir("copy");
    let [hard, soft, folder, public, link] =
        ["hard", "soft", "folder", "public", "link"].map(|name| copy.join(temporary_name(name)));
    fs::hard_link(&victim, &hard).unwrap();
    fs::hard_link(&victim, copy.join("linked")).unwrap();
    symlink(&victim, &soft).unwrap();
    fs::create_dir(&folder).unwrap();
    fs::write(&public, "unharm").unwrap();
    fs::set_permissions(&public, Permissions::from_mode(0o644)).unwrap();
    fs::write(&link, "unharm").unwrap();

    get(&rig, &site).ok();
    for path in [hard, soft, public, link, victim] {
        assert_eq!(fs::read(&path).unwrap(), b"unharm", "{path:?}");
        fs::remove_file(path).unwrap();
    }
    fs::remove_dir(folder).unwrap();
    tree::assert_equal(&copy, &rig.path("www"));
}

#[test]
fn what_an_interrupted_first_release_left_is_resumed() {
    let rig = Rig::default();
    let content = noise(5, 4 * MIB);
    symlink("file", rig.dir("www").join("link")).unwrap();
    let site = rig.site(&content, &[]);
    let leftover = rig.write(&format!("copy/{}", temporary_name("file")), &content[..3 * MIB + 9]);
    fs::set_permissions(leftover, Permissions::from_mode(0o600)).unwrap();
    symlink("file", rig.path("copy").join(temporary_name("link"))).unwrap();
    get(&rig, &site).ok();
    assert!(site.origin.bytes() < MIB + 50_000);
    tree::assert_equal(&rig.path("copy"), &rig.path("www"));
}

#[test]
fn a_published_half_copy_does_not_replace_the_file_that_it_was_of() {
    let rig = Rig::default();
    let site = rig.site(&noise(6, 12 * MIB), &[]);
    let leftover = interrupt_a_copy(&rig, &site);
    assert_eq!(leftover, temporary_name("file"));
    fs::rename(rig.path("copy").join(&leftover), rig.path("www").join(&leftover)).unwrap();
    let site = rig.site(&noise(7, 12 * MIB), &[]);
    get(&rig, &site).ok();
    tree::assert_equal(&rig.path("copy"), &rig.path("www"));
}

#[test]
fn a_copy_whose_temporary_file_is_taken_or_replaced_meanwhile_fails() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let (resume, resumed) = mpsc::channel::<()>();
    let slow = Origin::serve(&rig.path("www"));
    slow.misbehave(move |request| {
        if request.path == "/file" {
            let _ = resumed.recv_timeout(Duration::from_secs(60));
        }
        None
    });
    std::thread::scope(|scope| {
        let line = args!["get", slow.url, "copy", "--root", site.root, "--cache-size=0"];
        let mut command = rig.command(line);
        let first = scope.spawn(move || rig::run(&mut command));
        eventually(|| slow.requests().iter().any(|request| request.path == "/file"));
        let second = get(&rig, &site);

        let other = Rig::default();
        other.write(&format!("www/{}", temporary_name("file")), "of another tree");
        other.publish(&other.path("www"), &[]);
        let third = other.run(args!["get", "www", rig.path("copy")]);
        drop(resume);
        second.fails(1, "another \"vouchfs get\" is writing it");
        third.ok();
        first.join().unwrap().fails(1, "its temporary file was replaced");
    });
    assert!(!rig.path("copy/file").exists());

    get(&rig, &site).ok();
    assert_eq!(fs::read(rig.path("copy/file")).unwrap(), b"content");
    assert_eq!(
        fs::read(rig.path("copy").join(temporary_name("file"))).unwrap(),
        b"of another tree"
    );
}

#[test]
fn a_copy_of_many_directories_keeps_within_a_low_limit_of_open_files() {
    let rig = Rig::default();
    for number in 0..600 {
        rig.write(&format!("www/{number}/file"), noise(number, 10));
    }
    rig.publish(&rig.path("www"), &[]);
    for (limit, cache) in [(256, "--cache-size=0"), (64, "--cache-size=64M")] {
        let copy = format!("copy{limit}");
        let limit = format!("--nofile={limit}");
        let line = args![limit, BINARY, "get", "www", copy, cache];
        rig::run(rig.program("prlimit").args(line)).ok();
        tree::assert_equal(&rig.path(&copy), &rig.path("www"));
    }
}

#[test]
fn a_file_that_cannot_get_its_name_does_not_keep_the_others_from_theirs() {
    let rig = Rig::default();
    for number in 0..100 {
        rig.write(&format!("www/{number}"), noise(number, 10));
    }
    symlink("file", rig.path("www/00-link")).unwrap();
    let site = rig.site(b"content", &[]);
    rig.dir("copy/0");
    rig.dir("copy/00-link");
    // This one is found out only by the rename.
    let late = rig.path("copy/1");
    site.origin.misbehave(move |request| {
        if request.path == "/1" {
            fs::create_dir_all(&late).unwrap();
        }
        None
    });
    get(&rig, &site).fails(1, "complete except for 3 of its files");
    for number in 2..100 {
        assert_eq!(fs::read(rig.path(format!("copy/{number}"))).unwrap(), noise(number, 10));
    }
}

#[test]
fn a_leftover_beside_a_finished_file_is_removed_only_if_it_is_a_start_of_that() {
    let rig = Rig::default();
    let content = noise(8, 2 * MIB);
    let site = rig.site(&content, &[]);
    rig.write("copy/file", &content);
    let first = format!("copy/{}", temporary_name("file"));
    let foreign = rig.write(&first, "unharm");
    let leftover = rig.write(&first.replace(".part", "-1.part"), &content[..MIB + 9]);
    for path in [&foreign, &leftover] {
        fs::set_permissions(path, Permissions::from_mode(0o600)).unwrap();
    }
    get(&rig, &site).ok();
    assert!(!leftover.exists());
    assert_eq!(fs::read(foreign).unwrap(), b"unharm");
}
