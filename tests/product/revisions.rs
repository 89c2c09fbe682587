//! Signed revisions, and updates under running programs.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::fs::inotify;

use crate::args;
use crate::rig::signed::Signed;
use crate::rig::{MIB, Rig, assert_same, eventually, noise, tree};

#[test]
fn a_head_that_does_not_follow_is_refused_and_reported() {
    let site @ Signed { rig, .. } = &Signed::new();
    let head = rig.path("www/_vouchfs/head");
    let trust = args!["--trust=key.pub.pem"];
    rig.write("www/file", "one");
    site.publish(&[]);
    let first = fs::read_to_string(&head).unwrap();
    rig.write("www/file", "two");
    let root = site.publish(&[]);
    let second = fs::read_to_string(&head).unwrap();
    let mount = site.mount(&[]);
    rig.run(args!["key", "generate", "other.pem"]).ok();
    rig.run(args!["key", "generate", "other.pem"]).fails(1, "would replace");
    let signed = |options: &[&OsStr]| {
        fs::write(&head, &first).unwrap();
        fs::remove_file(rig.path("www/_vouchfs/last-revision")).unwrap();
        fs::remove_file(rig.path("www/_vouchfs/history")).unwrap();
        rig.publish(&rig.path("www"), options);
        fs::read_to_string(&head).unwrap()
    };
    rig.write("www/more", "");
    for (text, cause) in [
        (first.clone(), "older than revision 2"),
        (first.replace("revision = 1", "revision = 3"), "no valid signature"),
        (signed(args!["--sign=other.pem", "--revision=9"]), "no valid signature"),
        (signed(args!["--sign=key.pem", "--revision=9", "--tree=a \"b\""]), "not \"www\""),
        (signed(args!["--sign=key.pem"]), "another root"),
        (first.split("[signed]").next().unwrap().to_owned(), "not signed"),
    ] {
        fs::write(&head, text).unwrap();
        eventually(|| mount.log().contains(cause));
        assert_eq!(mount.status()["root"], root);
        assert_eq!(mount.read("file"), b"two");
        site.cat(&[trust, args!["--cache-dir=new"]].concat()).fails(3, cause);
    }
    fs::write(&head, format!("\u{feff}{}", second.replace('\n', " \r\n"))).unwrap();
    assert_eq!(site.cat(trust).ok(), b"two");
    rig.run(args!["publish", "www"]).fails(1, "is signed");
    rig.run(args!["publish", "www", "--sign=key.pem", "--revision=2"]).fails(1, "higher");
    fs::hard_link(rig.path("key.pem"), rig.path("www/leak")).unwrap();
    rig.run(args!["publish", "www", "--sign=key.pem"]).fails(1, "secret key");
    fs::remove_file(rig.path("www/leak")).unwrap();

    rig.publish(&rig.path("www"), args!["--sign=other.pem"]);
    assert_eq!(site.cat(args!["--trust=key.pub.pem", "--trust=other.pub.pem"]).ok(), b"two");
}

#[test]
fn the_newest_head_of_any_mirror_counts() {
    let site @ Signed { rig, .. } = &Signed::new();
    rig.write("www/file", "one");
    site.publish(&[]);
    rig.write("mirror/file", "two");
    rig.publish(&rig.path("mirror"), args!["--sign=key.pem", "--tree=www", "--revision=2"]);
    assert_eq!(site.cat(args!["--trust=key.pub.pem", "--origin=mirror"]).ok(), b"two");
}

#[test]
fn an_expired_head_stops_updates_and_leaves_the_cache_readable() {
    let site @ Signed { rig, origin } = &Signed::new();
    rig.write("www/file", "one");
    site.publish(&[]);
    let mount = site.mount(&[]);
    assert_eq!(mount.read("file"), b"one");
    rig.write("www/file", "two");
    site.publish(args!["--expires=0s"]);
    eventually(|| mount.log().contains("expired"));
    assert_eq!(mount.read("file"), b"one");
    assert_eq!(mount.status()["revision"], 1);
    drop(mount);
    let later = site.mount(&[]);
    assert_eq!(later.read("file"), b"one");
    assert!(later.log().contains("expired"));
    Rig::default()
        .run(args!["cat", origin.url, "file", "--trust", rig.path("key.pub.pem")])
        .fails(3, "expired");
    site.update(&later, args!["--expires=1h"]);
    assert_eq!(later.read("file"), b"two");
}

#[test]
fn an_update_changes_only_what_changed() {
    let site @ Signed { rig, origin } = &Signed::new();
    for name in ["d/changed", "d/same", "d/removed", "gone/file", "kind"] {
        rig.write(&format!("www/{name}"), noise(name.len() as u64, MIB));
    }
    let old_root = site.publish(&[]);
    let mount = site.mount(args!["--cache-size=0"]);
    let inode = |name| fs::metadata(mount.path.join(name)).map(|file| file.ino()).ok();
    tree::assert_equal(&mount.path, &rig.path("www"));
    let before = ["d", "d/same", "d/changed", "d/added"].map(inode);
    let mut open = File::open(mount.path.join("d/changed")).unwrap();

    rig.write("www/d/changed", "new");
    rig.write("www/d/added", "added");
    fs::remove_file(rig.path("www/d/removed")).unwrap();
    fs::remove_file(rig.path("www/kind")).unwrap();
    fs::rename(rig.path("www/gone"), rig.path("www/kind")).unwrap();
    site.update(&mount, &[]);
    let after = ["d", "d/same", "d/changed", "d/added"].map(inode);
    assert_eq!(after[..2], before[..2]);
    assert_ne!(after[2], before[2]);
    assert!(after[3].is_some());
    assert_eq!(["d/removed", "gone"].map(inode), [None; 2]);
    let fetched = origin.bytes();
    mount.read("d/same");
    assert!(origin.bytes() - fetched < 10_000);
    tree::assert_equal(&mount.path, &rig.path("www"));

    let mut old = Vec::new();
    open.read_to_end(&mut old).unwrap();
    assert_same(&old, &noise(9, MIB));
    let report =
        rig.run(args!["diff", origin.url, old_root, "--trust=key.pub.pem", "--json"]).json();
    let changes = report["changes"]
        .as_array()
        .unwrap()
        .iter()
        .map(|c| format!("{} {}", c["change"], c["path"]).replace('"', ""));
    let expected = "added d/added,changed d/changed,removed d/removed,removed gone,removed gone/file,changed kind,added kind/file";
    assert_eq!(Vec::from_iter(changes).join(","), expected);
    assert_eq!(report["update_bytes"], 8);
}

#[test]
fn an_open_file_outlives_being_overwritten_only_with_a_snapshot() {
    for options in [args!["--snapshot"], &[]] {
        let site @ Signed { rig, .. } = &Signed::new();
        rig.write("www/file", noise(1, MIB));
        site.publish(options);
        let mount = site.mount(&[]);
        let open = File::open(mount.path.join("file")).unwrap();
        let mut old = vec![0; MIB];
        rig.write("www/file", noise(2, MIB));
        site.update(&mount, options);
        let result = open.read_exact_at(&mut old, 0);
        if options.is_empty() {
            assert!(result.is_err());
            assert!(mount.log().contains("earlier revision"));
        } else {
            result.unwrap();
            assert_same(&old, &noise(1, MIB));
        }
    }
}

#[test]
fn fifty_updates_never_show_a_mixed_file_or_tree() {
    let site @ Signed { rig, .. } = &Signed::new();
    let content = |revision: u8| [vec![revision], noise(revision.into(), 300_000)].concat();
    let write = |revision: u8| {
        rig.write("www/a/file", content(revision));
        rig.write("www/b/c/file", content(revision));
        let program =
            rig.write("www/true", [fs::read("/bin/true").unwrap(), vec![revision]].concat());
        fs::set_permissions(program, fs::metadata("/bin/true").unwrap().permissions()).unwrap();
    };
    write(0);
    site.publish(args!["--snapshot"]);
    let mount = site.mount(&[]);
    let is_over = AtomicBool::new(false);
    let path = &mount.path;
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            let mut seen = vec![0];
            while !is_over.load(Relaxed) {
                for name in ["a/file", "b/c/file"] {
                    let found = fs::read(path.join(name)).unwrap();
                    assert_same(&found, &content(found[0]));
                    assert!(Some(&found[0]) >= seen.last());
                    seen.push(found[0]);
                }
                assert!(Command::new(path.join("true")).status().unwrap().success());
                assert_eq!(fs::read_dir(path).unwrap().map(Result::unwrap).count(), 3);
                seen.dedup();
            }
            seen.len()
        });
        let updates = scope.spawn(|| {
            for revision in 1..=50 {
                write(revision);
                site.update(&mount, args!["--snapshot"]);
            }
        });
        let outcome = updates.join();
        is_over.store(true, Relaxed);
        assert!(reader.join().unwrap() > 10);
        assert!(outcome.is_ok());
    });
}

#[test]
fn a_listing_that_has_begun_ends_in_its_own_revision() {
    let site @ Signed { rig, .. } = &Signed::new();
    for number in 0..3000 {
        rig.write(&format!("www/d/m{number}"), "");
    }
    site.publish(&[]);
    let mount = site.mount(&[]);
    let mut listing = fs::read_dir(mount.path.join("d")).unwrap().map(Result::unwrap);
    listing.next();
    rig.write("www/d/a", "");
    site.update(&mount, &[]);
    assert_eq!(listing.count(), 2999);
    assert_eq!(fs::read_dir(mount.path.join("d")).unwrap().count(), 3001);
}

#[test]
fn a_change_of_7_bytes_costs_under_a_mebibyte() {
    for (format, removed) in [("--format=pccrc1", 7), ("--format=pccrc2", 0)] {
        let site @ Signed { rig, origin } = &Signed::new();
        let mut content = noise(3, 32 * MIB);
        rig.write("www/file", &content);
        site.publish(args![format]);
        let mount = site.mount(&[]);
        assert_same(&mount.read("file"), &content);
        let before = origin.bytes();
        content.splice(9 * MIB..9 * MIB + removed, *b"changed");
        rig.write("www/file", &content);
        site.update(&mount, args![format]);
        assert_same(&mount.read("file"), &content);
        assert!(origin.bytes() - before < MIB);
    }
}

#[test]
fn republishing_reads_only_the_files_that_changed() {
    let rig = Rig::default();
    let files = ["www/large", "www/d/small"]
        .map(|name| rig.write(name, noise(1, if name.len() == 9 { 5 * MIB } else { 10 })));
    let root = rig.publish(&rig.path("www"), args!["--snapshot"]);
    let watch = inotify::init(inotify::CreateFlags::NONBLOCK).unwrap();
    for file in &files {
        inotify::add_watch(&watch, file, inotify::WatchFlags::ACCESS).unwrap();
    }
    let was_read = || rustix::io::read(&watch, &mut [0; 4096]).is_ok();
    assert_eq!(rig.publish(&rig.path("www"), args!["--snapshot"]), root);
    assert!(!was_read());

    // The size and the modification time stay as they were.
    let file = File::options().write(true).open(&files[1]).unwrap();
    let time = files[1].metadata().unwrap().modified().unwrap();
    file.write_all_at(b"other", 0).unwrap();
    file.set_modified(time).unwrap();
    assert_ne!(rig.publish(&rig.path("www"), args!["--snapshot"]), root);
    assert!(was_read());
    assert!(rig.run(args!["cat", "www", "d/small"]).ok().starts_with(b"other"));
    let other_format = rig.publish(&rig.path("www"), args!["--format=pccrc2"]);
    assert_eq!(
        rig.publish(&rig.path("www"), args!["--format=pccrc2", "-o", "elsewhere"]),
        other_format
    );
}

#[test]
fn pruning_keeps_the_newest_roots_whole() {
    let rig = Rig::default();
    rig.write("www/d/same", noise(9, 5 * MIB));
    let publish = |seed| {
        rig.write("www/file", noise(seed, 5 * MIB));
        rig.publish(&rig.path("www"), args!["--snapshot"])
    };
    let roots = [0, 1, 2].map(publish);
    let cat = |seed: usize, name| {
        rig.run(args!["cat", "www", name, "--root", roots[seed], "--cache-size=0"])
    };
    assert_same(&cat(0, "file").ok(), &noise(0, 5 * MIB));
    rig.run(args!["prune", "www", "--keep=2"]).ok();
    cat(0, "file").fails(3, "does not have the root");
    for seed in [1, 2] {
        assert_same(
            &[cat(seed, "file").ok(), cat(seed, "d/same").ok()].concat(),
            &[seed as u64, 9].map(|seed| noise(seed, 5 * MIB)).concat(),
        );
    }
    assert_eq!(tree::files(&rig.path("www/_vouchfs/content")).len(), 3);

    rig.write("closed/dir/file", "private");
    fs::set_permissions(rig.path("closed/dir"), fs::Permissions::from_mode(0o700)).unwrap();
    rig.publish(&rig.path("closed"), args!["--snapshot"]);
    assert_eq!(
        tree::files(&rig.path("closed/_vouchfs/content"))[0].metadata().unwrap().mode() & 0o777,
        0o600
    );
}
