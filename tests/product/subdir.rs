//! `--subdir` for `mount` and `get`.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::symlink;

use rustix::process::Signal;

use crate::args;
use crate::rig::signed::Signed;
use crate::rig::{Rig, eventually, tree};

#[test]
fn mount_and_get_show_one_directory_and_fetch_nothing_beside_it() {
    let rig = Rig::default();
    tree::make_awkward(&rig.dir("www/a/b"));
    let site = rig.site(b"outside", &[]);
    let mount = rig.mount(&site.source(args!["--subdir=/a//b/"]));
    tree::assert_equal(&mount.path, &rig.path("www/a/b"));
    assert_eq!(mount.status()["subdir"], "a/b");
    let get =
        |subdir| rig.run(&[args!["get"], &site.source(args!["copy", "--subdir", subdir])].concat());
    get("none").fails(1, "no directory \"none\"");
    get("file").fails(1, "it is a file");
    get("a/../a").fails(2, "..");
    assert!(!rig.path("copy").exists());
    get("a/b").ok();
    tree::assert_equal(&rig.path("copy"), &rig.path("www/a/b"));
    assert!(site.origin.requests().iter().all(|request| request.file() != "/file"));
}

#[test]
fn it_follows_revisions_and_says_so_if_one_lacks_the_directory() {
    let site = Signed::new();
    let link = site.rig.path("www/current");
    let release = |version: &str| {
        site.rig.write(&format!("www/{version}/bin/tool"), version);
        drop(fs::remove_file(&link));
        symlink(version, &link).unwrap();
    };
    release("v1");
    site.publish(args!["--snapshot"]);
    let mount = site.mount(args!["--subdir=current", "--no-prefetch"]);
    let mut open = File::open(mount.path.join("bin/tool")).unwrap();
    release("v2");
    site.update(&mount, args!["--snapshot"]);
    mount.crash(Signal::KILL);
    assert_eq!(mount.read("bin/tool"), b"v2");
    let mut old = String::new();
    open.read_to_string(&mut old).unwrap();
    assert_eq!(old, "v1");

    fs::remove_file(&link).unwrap();
    site.publish(args!["--snapshot"]);
    site.rig.run(args!["refresh", mount.path]).fails(1, "no directory \"current\"");
    assert_eq!(mount.status()["healthy"], false);
    assert_eq!(mount.read("bin/tool"), b"v2");
    release("v3");
    site.publish(args!["--snapshot"]);
    eventually(|| mount.read("bin/tool") == b"v3");
}

#[test]
fn pins_and_records_are_shared_with_a_mount_of_the_whole_tree() {
    let site = Signed::new();
    for name in ["a/pinned", "a/read", "pinned"] {
        site.rig.write(&format!("www/{name}"), name);
    }
    site.publish(&[]);
    let part = site.mount(args!["--subdir=a", "--record=record"]);
    site.rig.run(args!["pin", part.path.join("pinned")]).ok();
    site.rig.run(args!["prefetch", part.path.join("read")]).ok();
    assert_eq!(part.status()["pins"], serde_json::json!(["pinned"]));
    let file =
        site.rig.run(args!["status", part.path.join("read"), "--json"]).json()["file"].take();
    assert_eq!(file["path"], "read");
    assert_eq!(file["local_bytes"], "a/read".len());
    part.read("read");
    drop(part);
    let record = fs::read(site.rig.path("record")).unwrap();
    assert!(record.windows(6).any(|part| part == b"a/read"));

    assert_eq!(site.mount(&[]).status()["pins"], serde_json::json!(["a/pinned"]));
    site.go_offline();
    assert_eq!(site.mount(args!["--subdir=a"]).read("pinned"), b"a/pinned");
}
