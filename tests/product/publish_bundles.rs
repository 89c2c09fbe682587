//! What `publish --bundle` writes, keeps and removes.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::PathBuf;

use crate::args;
use crate::rig::bundled::{Traffic, holds, source_name, stored, text, total_len, write_sources};
use crate::rig::{KIB, MIB, Origin, Rig, assert_same, noise, tree};

const SECRET: &[u8] = b"the secret words";

/// Publishes `www`, and returns what the run said on standard error.
fn notes(rig: &Rig, options: &[&OsStr]) -> String {
    let outcome = rig.run(&[args!["publish", "www"], options].concat());
    let notes = outcome.stderr.clone();
    outcome.ok();
    notes
}

fn set_mode(rig: &Rig, path: &str, mode: u32) {
    fs::set_permissions(rig.path(path), Permissions::from_mode(mode)).unwrap();
}

/// The modes of the bundles that hold the secret.
fn modes_of_secret(rig: &Rig) -> Vec<u32> {
    let holding = stored(rig, "bundles").into_iter().filter(|bundle| holds(bundle, SECRET));
    holding.map(|bundle| bundle.metadata().unwrap().mode() & 0o777).collect()
}

fn with_secret() -> Rig {
    let rig = Rig::default();
    write_sources(&rig, 30);
    // It is long enough to have a bundle of its own when it is closed.
    rig.write("www/part0/folder001/secret", [SECRET, &text(1, 300 * KIB)].concat());
    rig
}

#[test]
fn the_root_is_the_same_with_bundles_and_the_choice_is_kept_until_it_is_taken_back() {
    let rig = Rig::default();
    write_sources(&rig, 30);
    let www = rig.path("www");
    let root = rig.publish(&www, &[]);
    let objects = stored(&rig, "objects");
    assert_eq!(rig.publish(&www, args!["--bundle"]), root);
    assert_eq!(stored(&rig, "objects"), objects);

    rig.write("www/new", SECRET);
    let second = rig.publish(&www, &[]);
    assert_eq!(modes_of_secret(&rig).len(), 1);
    assert_eq!(rig.publish(&www, args!["--no-bundle"]), second);
    rig.publish(&www, &[]);
    assert!(!rig.path("www/_vouchfs/bundles").exists());
    for root in [root, second] {
        let cat = rig.run(args!["cat", "www", source_name(3), "--root", root, "--cache-size=0"]);
        assert_eq!((cat.code, cat.stderr.as_str()), (Some(0), ""));
    }
    rig.run(args!["publish", "www/new", "-o", "new.ci", "--bundle"])
        .fails(2, "only to a directory");
}

#[test]
fn a_damaged_choice_makes_no_copies_and_says_so() {
    let rig = with_secret();
    notes(&rig, args!["--bundle"]);
    rig.write(
        "www/_vouchfs/publish-options",
        "\u{feff}vouchfs = 1\r\nbundle = true \r\nlater = 1\r\n",
    );
    assert!(notes(&rig, &[]).contains("new: 0"));
    rig.write("www/_vouchfs/publish-options", "vouchfs = 2\nbundle = true\n");
    assert!(notes(&rig, &[]).contains("pass --bundle or --no-bundle"));
    assert!(stored(&rig, "bundles").is_empty());
}

#[test]
fn a_repeat_leaves_every_bundle_as_it_is_even_without_the_memo() {
    let rig = Rig::default();
    write_sources(&rig, 1000);
    rig.write("www/noise", noise(1, 12 * MIB));
    assert!(!notes(&rig, args!["--bundle"]).contains("new: 0"));
    let inodes = || {
        let files =
            [stored(&rig, "bundles"), stored(&rig, "groups"), stored(&rig, "maps")].concat();
        Vec::from_iter(files.into_iter().map(|file| (file.metadata().unwrap().ino(), file)))
    };
    let before: Vec<(u64, PathBuf)> = inodes();
    for options in [args![], args!["--rehash"]] {
        assert!(notes(&rig, options).contains("new: 0"));
        assert_eq!(inodes(), before);
    }
}

#[test]
fn the_parts_of_a_large_file_that_do_not_compress_stay_in_place() {
    for format in ["--format=pccrc1", "--format=pccrc2"] {
        let rig = Rig::default();
        rig.write("www/noise", noise(1, 9 * MIB));
        notes(&rig, args!["--bundle", format]);
        assert!(stored(&rig, "bundles").is_empty());

        let mixed = [noise(2, 5 * MIB), text(3, 5 * MIB), noise(4, 5 * MIB)].concat();
        let site = rig.site(&mixed, args![format]);
        assert!((MIB..3 * MIB + 512 * KIB).contains(&total_len(&stored(&rig, "bundles"))));
        let cat = || {
            assert_same(
                &rig.run(&[args!["cat"], &site.source(args!["file"])].concat()).ok(),
                &mixed,
            )
        };
        let traffic = Traffic::of(&site.origin, cat);
        assert!(traffic.bytes < 12 * MIB && traffic.paths.len() < 40, "{}", traffic.bytes);
    }
}

#[test]
fn the_next_run_removes_each_bundle_of_a_file_that_was_closed_deleted_or_changed() {
    type Change = fn(&Rig);
    let changes: [(Change, &[u32]); 5] = [
        (|rig| set_mode(rig, "www/part0/folder001/secret", 0o600), &[0o600]),
        (|rig| set_mode(rig, "www/part0/folder001", 0o700), &[0o600]),
        (|rig| fs::remove_file(rig.path("www/part0/folder001/secret")).unwrap(), &[]),
        (|rig| fs::remove_dir_all(rig.path("www/part0")).unwrap(), &[]),
        (|rig| drop(rig.write("www/part0/folder001/secret", "blanked")), &[]),
    ];
    for format in ["--format=pccrc1", "--format=flic"] {
        for (number, (change, mut expected)) in changes.into_iter().enumerate() {
            let rig = with_secret();
            if format == "--format=flic" {
                // Only a small FLIC file is bundled, and so little that is closed stays in place.
                rig.write("www/part0/folder001/secret", SECRET);
                expected = &[];
            }
            notes(&rig, args!["--bundle", format]);
            assert_eq!(modes_of_secret(&rig), [0o644]);
            change(&rig);
            notes(&rig, args![format]);
            assert_eq!(modes_of_secret(&rig), expected, "{format} {number}");
        }
    }
}

#[test]
fn a_snapshot_keeps_its_bundles_until_it_is_pruned_or_a_file_is_closed() {
    let rig = with_secret();
    let www = rig.path("www");
    let first = rig.publish(&www, args!["--bundle", "--snapshot"]);
    fs::remove_file(rig.path("www/part0/folder001/secret")).unwrap();
    let second = rig.publish(&www, args!["--snapshot"]);
    let origin = Origin::serve(&www);
    let cat = |root: &str, path: &str| {
        let read =
            || drop(rig.run(args!["cat", origin.url, path, "--root", root, "--cache-size=0"]).ok());
        Traffic::of(&origin, read).count_plain()
    };
    assert_eq!(cat(&first, "part0/folder001/secret"), 0);
    rig.run(args!["prune", "www"]).ok();
    assert_eq!(modes_of_secret(&rig), [0o644]);
    rig.run(args!["prune", "www", "--keep=1"]).ok();
    assert_eq!(modes_of_secret(&rig), [0; 0]);
    assert_eq!(["bundles", "groups", "maps"].map(|folder| stored(&rig, folder).len()), [1; 3]);
    assert_eq!(cat(&second, &source_name(3)), 0);

    let rig = with_secret();
    notes(&rig, args!["--bundle", "--snapshot"]);
    set_mode(&rig, "www/part0/folder001/secret", 0o600);
    notes(&rig, args!["--snapshot"]);
    assert_eq!(modes_of_secret(&rig), [0o600]);
}

#[test]
fn a_run_under_a_wider_umask_opens_what_a_narrow_one_wrote() {
    let rig = with_secret();
    for umask in ["077", "022"] {
        let script = format!("umask {umask}; \"$0\" publish www --bundle");
        crate::rig::run(rig.program("sh").args(args!["-c", script, crate::rig::BINARY])).ok();
    }
    for folder in ["bundles", "groups", "maps"] {
        for file in tree::files(&rig.path("www/_vouchfs").join(folder)) {
            let modes =
                file.ancestors().take(3).map(|path| path.metadata().unwrap().mode() & 0o777);
            assert_eq!(Vec::from_iter(modes), [0o644, 0o755, 0o755], "{file:?}");
        }
    }
}

#[test]
fn files_that_servers_guard_are_warned_of_only_when_they_are_copied() {
    for (options, count) in [(args![], 0), (args!["--bundle"], 2), (args!["--snapshot"], 2)] {
        let rig = Rig::default();
        for name in ["www/.env", "www/admin/.htpasswd", "www/.gitignore"] {
            rig.write(name, name);
        }
        let notes = notes(&rig, options);
        assert_eq!(notes.matches("rules for its path do not apply").count(), count, "{notes}");
        assert_eq!(notes.contains("admin/.htpasswd"), count > 0);
    }
    let help = Rig::default().run(args!["publish", "--help"]).text();
    let help = Vec::from_iter(help.split_whitespace()).join(" ");
    assert_eq!(help.matches("bypass a web server's rules for paths").count(), 2);
}

#[test]
fn publish_says_what_bundles_would_save_only_where_that_is_much() {
    let rig = Rig::default();
    write_sources(&rig, 500);
    let said = notes(&rig, &[]);
    let (_, estimate) = said.split_once("With --bundle, a client would fetch about ").unwrap();
    let kibibytes: f64 = estimate.split_once(" KiB").unwrap().0.parse().unwrap();
    assert!(!notes(&rig, args!["--bundle"]).contains("With --bundle"));
    let ratio = kibibytes * 1024.0 / total_len(&stored(&rig, "bundles")) as f64;
    assert!((0.8..1.4).contains(&ratio), "{ratio}");

    let rig = Rig::default();
    write_sources(&rig, 10);
    assert!(!notes(&rig, &[]).contains("--bundle"));
    rig.write("www/noise", noise(1, 8 * MIB));
    assert!(!notes(&rig, &[]).contains("--bundle"));
}

#[test]
fn a_file_of_the_users_that_has_the_name_of_the_choice_is_not_lost() {
    let rig = with_secret();
    let own = rig.write("out/publish-options", "mine");
    for option in ["--bundle", "--no-bundle"] {
        rig.run(args!["publish", "www", "-o", "out", option]).fails(1, "would be lost");
    }
    assert_eq!(fs::read(own).unwrap(), b"mine");
}
