//! `publish --to` a folder. The tests of buckets are among the interoperability tests.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::Path;

use crate::args;
use crate::rig::signed::{Signed, TRUST};
use crate::rig::{Outcome, Rig, eventually, tree};

/// A fresh machine with these files in `out`. Each is a path and its text.
fn checkout(files: &[(&str, &str)]) -> Rig {
    let rig = Rig::default();
    for (path, text) in files {
        rig.write(&format!("out/{path}"), text);
    }
    rig
}

fn publish(job: &Rig, site: &Signed, options: &[&OsStr]) -> Outcome {
    let [dest, key] = ["www", "key.pem"].map(|name| site.rig.path(name));
    job.run(&[args!["publish", "out", "--to", dest, "--sign", key], options].concat())
}

fn inode(path: &Path) -> u64 {
    path.metadata().unwrap().ino()
}

#[test]
fn an_awkward_tree_arrives_in_every_format() {
    for options in
        [args![], args!["--format=pccrc2", "--bundle"], args!["--snapshot"], args!["--format=flic"]]
    {
        let rig = Rig::default();
        tree::make_awkward(&rig.dir("out"));
        let root = rig.publish(&rig.path("out"), &[args!["--to=a/dest"], options].concat());
        assert!(!rig.path("out/_vouchfs").exists());
        rig.run(args!["verify", "a/dest", "--root", root]).ok();
        tree::assert_equal(&rig.mount(args!["a/dest"]).path, &rig.path("out"));
    }
}

#[test]
fn a_fresh_checkout_changes_only_what_differs() {
    let site = Signed::new();
    let files = [("d/same", "same"), ("d/changes", "one"), ("e/same", "same")];
    let root = publish(&checkout(&files), &site, &[]).line();
    let mount = site.mount(&[]);
    let inodes =
        || [site.rig.path("www/d/same"), mount.path.join("d/same")].map(|path| inode(&path));
    let before = inodes();
    // Another machine sees other device numbers, and so has no use for the memo.
    fs::remove_file(site.rig.path("www/_vouchfs/memo")).unwrap();
    assert_eq!(publish(&checkout(&files), &site, &[]).line(), root);

    let job = checkout(&[files[0], ("d/changes", "two")]);
    let root = publish(&job, &site, &[]).line();
    assert!(!job.path(".local").exists());
    eventually(|| mount.status()["root"] == root);
    assert_eq!(mount.status()["revision"], 3);
    assert_eq!(mount.read("d/changes"), b"two");
    assert_eq!(inodes(), before);
    assert!(site.rig.path("www/e/same").exists() && !mount.path.join("e").exists());
}

#[test]
fn a_file_that_was_changed_or_removed_at_the_destination_is_mended() {
    let site = Signed::new();
    let job = checkout(&[("a", "one"), ("b", "two")]);
    publish(&job, &site, &[]).ok();
    let time = site.rig.path("www/a").metadata().unwrap().modified().unwrap();
    File::open(site.rig.write("www/a", "bad")).unwrap().set_modified(time).unwrap();
    fs::remove_file(site.rig.path("www/b")).unwrap();
    let leftover = site.rig.write("www/.vouchfs-0123456789abcdef.tmp", "of a killed run");
    publish(&job, &site, &[]).ok();
    site.rig.run(args!["verify", "www", TRUST]).ok();
    assert!(!leftover.exists());
}

#[test]
fn a_copy_is_as_closed_as_its_file_and_its_folders() {
    let site = Signed::new();
    let job = checkout(&[("file", "x"), ("dir/file", "y")]);
    let modes = || {
        ["www/file", "www/dir/file"]
            .map(|path| site.rig.path(path).metadata().unwrap().mode() & 0o777)
    };
    for (file, dir, expected) in
        [(0o755, 0o755, [0o755, 0o644]), (0o600, 0o700, [0o600; 2]), (0o644, 0o755, [0o644; 2])]
    {
        fs::set_permissions(job.path("out/file"), Permissions::from_mode(file)).unwrap();
        fs::set_permissions(job.path("out/dir"), Permissions::from_mode(dir)).unwrap();
        publish(&job, &site, &[]).ok();
        assert_eq!(modes(), expected);
    }
}

#[test]
fn nothing_is_written_through_a_link_at_the_destination() {
    let site = Signed::new();
    let outside = site.rig.write("outside/file", "mine");
    symlink("../outside", site.rig.path("www/dir")).unwrap();
    symlink(&outside, site.rig.path("www/file")).unwrap();
    publish(&checkout(&[("dir/file", "x"), ("file", "x")]), &site, &[]).ok();
    assert_eq!(fs::read(outside).unwrap(), b"mine");
    site.rig.run(args!["verify", "www", TRUST]).ok();
}

#[test]
fn a_wrong_key_tree_or_place_is_refused_and_changes_no_file() {
    let site = Signed::new();
    publish(&checkout(&[("a", "one"), ("d/file", "x")]), &site, args!["--tree=tools"]).ok();
    let job = checkout(&[("a", "two"), ("d", "now a file")]);
    job.run(args!["key", "generate", "other.pem"]).ok();
    let www = site.rig.path("www");
    job.run(args!["publish", "out", "--to", www, "--sign=other.pem"]).fails(1, "not signed by any");
    job.run(args!["publish", "out", "--to", www]).fails(1, "is signed");
    publish(&job, &site, args!["--tree=other"]).fails(1, "holds the tree \"tools\"");
    publish(&job, &site, &[]).fails(1, "remove it");
    for dest in ["out", "."] {
        job.run(args!["publish", "out", "--to", dest]).fails(1, "lies in it");
    }
    job.run(args!["publish", "out", "--to=https://example.invalid/"]).fails(2, "s3://");
    let lock = File::open(www.join("_vouchfs")).unwrap();
    lock.lock().unwrap();
    publish(&job, &site, &[]).fails(1, "another \"vouchfs publish\"");
    site.rig.run(args!["verify", "www", TRUST]).ok();
}

#[test]
fn a_destination_inside_the_tree_is_left_out_of_it() {
    let rig = checkout(&[("file", "x")]);
    let root = rig.publish(&rig.path("out"), args!["--to=out/site"]);
    assert_eq!(rig.publish(&rig.path("out"), args!["--to=out/site"]), root);
    assert!(!rig.path("out/site/site").exists());
}

#[test]
fn prune_removes_only_what_was_written_there_and_is_no_longer_used() {
    let site = Signed::new();
    let first = checkout(&[
        ("stays", "x"),
        ("old/deep/file", "x"),
        ("mixed/file", "x"),
        ("taken over", "x"),
    ]);
    symlink("stays", first.path("out/link")).unwrap();
    publish(&first, &site, &[]).ok();
    publish(&checkout(&[("stays", "x")]), &site, &[]).ok();
    for name in ["mixed/theirs", "taken over"] {
        site.rig.write(&format!("www/{name}"), "y");
    }
    let present = || {
        let names = ["stays", "old", "link", "mixed/file", "mixed/theirs", "taken over"];
        names.map(|name| site.rig.path("www").join(name).exists())
    };
    site.rig.run(args!["prune", "www"]).ok();
    assert_eq!(present(), [true; 6]);
    site.rig.run(args!["prune", "www", "--keep=1"]).ok();
    assert_eq!(present(), [true, false, false, false, true, true]);
}

#[test]
fn slips_that_would_publish_the_wrong_thing_are_refused_or_named() {
    let rig = Rig::default();
    for path in ["out/index.html", "out/sub/file", "out/secret", "inner/file", "dest/index.html"] {
        rig.write(path, path);
    }
    let publish =
        |options: &[&std::ffi::OsStr]| rig.run(&[args!["publish", "out"], options].concat());
    for dest in ["s3:/bucket/tools", "s3://", "gs://bucket/tools"] {
        publish(args!["--to", dest]).fails(2, "s3://BUCKET/PREFIX");
    }
    publish(args!["--to=dest/_vouchfs"]).fails(2, "index folder of another tree");
    rig.run(args!["publish", "inner", "--to=dest/sub"]).ok();
    publish(args!["--to=dest"]).fails(1, "holds another tree");
    rig.run(args!["verify", "dest/sub"]).ok();

    publish(args!["--exclude=secret"]).ok();
    let warned = publish(args!["--to=dest", "--exclude=/sub", "--exclude=out/index.html"]);
    assert_eq!(warned.code, Some(0), "{}", warned.stderr);
    for warning in
        ["did not write (1), such as index.html", "leaves out \"secret\"", "write /index.html"]
    {
        assert!(warned.stderr.contains(warning), "{}", warned.stderr);
    }
    publish(args!["--to=dest", "--snapshot"]).ok();
    assert!(publish(args!["--to=dest"]).stderr.contains("the last revision was a snapshot"));
}
