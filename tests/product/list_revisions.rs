//! Signed trees in a list, which follow their revisions.

use std::fs;
use std::os::unix::fs::MetadataExt;

use rustix::process::Signal;

use crate::args;
use crate::rig::signed::{Signed, TRUST};
use crate::rig::{Mount, eventually};

/// Publishes a signed snapshot in `www/NAME`, whose `file` has this text. Returns its root.
fn publish(site: &Signed, name: &str, text: &str) -> String {
    site.rig.write(&format!("www/{name}/file"), text);
    site.rig.publish(&site.rig.path("www").join(name), args!["--sign=key.pem", "--snapshot"])
}

/// Has the trees `a` and `b`, and the first revision of `a` as `fixed`.
fn write_list(site: &Signed) {
    let first = publish(site, "a", "a1");
    publish(site, "b", "b1");
    let entry =
        |path, name| format!("[[mount]]\npath = '{path}'\nsource = '{}{name}/'\n", site.origin.url);
    let list = entry("x/a", "a")
        + &entry("b", "b")
        + &entry("fixed", "a")
        + &format!("root = '{first}'\n");
    site.rig.write("list.toml", list);
}

fn mount(site: &Signed) -> Mount<'_> {
    site.rig.mount(args!["list.toml", TRUST, "--refresh=100ms"])
}

#[test]
fn each_signed_entry_follows_its_tree_also_after_a_crash() {
    let site = Signed::new();
    write_list(&site);
    let mount = mount(&site);
    let inode = || mount.path.join("b/file").metadata().unwrap().ino();
    let before = inode();
    assert_eq!(mount.read("x/a/file"), b"a1");
    for text in ["a2", "a3"] {
        publish(&site, "a", text);
        site.rig.run(args!["refresh", mount.path]).ok();
        assert_eq!(mount.read("x/a/file"), text.as_bytes());
        mount.crash(Signal::KILL);
    }
    assert_eq!(mount.read("fixed/file"), b"a1");
    assert_eq!(inode(), before);
}

#[test]
fn an_entry_that_goes_back_stays_as_it_is_and_holds_up_no_other() {
    let site = Signed::new();
    write_list(&site);
    let old_head = fs::read(site.rig.path("www/a/_vouchfs/head")).unwrap();
    publish(&site, "a", "a2");
    let mount = mount(&site);
    site.rig.write("www/a/_vouchfs/head", old_head);
    publish(&site, "b", "b2");
    site.rig.run(args!["refresh", mount.path]).fails(3, "\"x/a\" in the list");
    assert_eq!([mount.read("x/a/file"), mount.read("b/file")], [b"a2", b"b2"]);
}

#[test]
fn pins_move_on_with_the_entries() {
    let site = Signed::new();
    write_list(&site);
    let first = mount(&site);
    site.rig.run(args!["pin", first.path.join("x")]).ok();
    publish(&site, "a", "a2");
    eventually(|| first.read("x/a/file") == b"a2");
    assert_eq!(first.status()["healthy"], true);
    drop(first);
    site.go_offline();
    assert_eq!(mount(&site).read("x/a/file"), b"a2");
}
