//! Release 0.1.0 stored revisions and pins under each spelling of an address. All of them carry over.
//!
//! `tests/fixtures/make-spellings` says what the archive holds.

use std::ffi::OsStr;
use std::fs;

use serde_json::{Value, json};

use crate::args;
use crate::rig::signed::TRUST;
use crate::rig::{self, Mount, Origin, Outcome, Rig, Server, eventually};

const ARCHIVE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/0.1.0-spellings.tgz");
const SITE: &str = "http://origin.invalid";

/// A home folder as 0.1.0 left it. The site is reached through one of two proxies.
struct Upgraded {
    rig: Rig,
    online: Server,
    offline: Origin,
}

impl Upgraded {
    fn new() -> Self {
        let rig = Rig::default();
        rig::run(rig.program("tar").args(["--no-same-owner", "-xpzf", ARCHIVE])).ok();
        let online = rig.serve(args!["origin", "www", "--listen=127.0.0.1:0"]);
        let offline = Origin::serve(&rig.dir("nothing"));
        offline.go_down();
        Self { rig, online, offline }
    }

    fn cat(&self, path: &str, name: &str) -> Outcome {
        let source = format!("{SITE}/{path}");
        self.rig.run(args!["cat", source, name, TRUST, "--proxy", self.online.url])
    }

    fn mount_offline(&self, source: &str, trust: &[&OsStr]) -> Mount<'_> {
        self.rig.run(args!["cache", "clear"]).ok();
        self.rig.mount(&[args![source, "--proxy", self.offline.url], trust].concat())
    }

    fn sources(&self) -> Vec<Value> {
        let status = self.rig.run(args!["cache", "status", "--json"]).json();
        status["sources"].as_array().unwrap().clone()
    }

    fn unadopted(&self) -> usize {
        self.sources().iter().filter(|source| source["adopted"] == false).count()
    }
}

#[test]
fn two_spellings_become_one_source_with_the_higher_revision_and_all_pins() {
    for order in [["monday", "tuesday"], ["tuesday", "monday"]] {
        let home = Upgraded::new();
        for token in order {
            let source = format!("{SITE}/signed/?sig={token}");
            assert!(!home.mount_offline(&source, args![TRUST]).read(token).is_empty());
        }
        assert_eq!(home.unadopted(), 4);

        let mount = home.mount_offline(&format!("{SITE}/signed?sig=wednesday"), args![TRUST]);
        assert_eq!(mount.status()["revision"], 2);
        assert_eq!(mount.status()["pins"], json!(order));
        for name in order {
            assert_eq!(mount.read(name), fs::read(home.rig.path("www/signed").join(name)).unwrap());
        }
        let pin_folders = || fs::read_dir(home.rig.path(".cache/vouchfs/v1/pins")).unwrap().count();
        eventually(|| pin_folders() == 5);

        fs::copy(home.rig.path("head-1"), home.rig.path("www/signed/_vouchfs/head")).unwrap();
        for token in ["monday", "thursday"] {
            home.cat(&format!("signed/?sig={token}"), "monday").fails(3, "older than revision 2");
        }
    }
}

#[test]
fn a_spelling_keeps_the_tree_that_it_had() {
    let home = Upgraded::new();
    let index = home.rig.path("www/shared/_vouchfs");
    for (served, other) in [("a", "b"), ("b", "a")] {
        fs::rename(home.rig.path("trees").join(served), &index).unwrap();
        assert_eq!(home.cat(&format!("shared/?tree={served}"), "file").line(), served);
        home.cat(&format!("shared/?tree={other}"), "file").fails(3, "say so with --tree");
        fs::remove_dir_all(&index).unwrap();
    }
    for tree in ["a", "b"] {
        let mount = home.mount_offline(&format!("{SITE}/shared/?tree={tree}"), args![TRUST]);
        assert_eq!(mount.read("file"), format!("{tree}\n").as_bytes());
        assert_eq!(mount.status()["pins"], json!(["file"]));
    }
}

#[test]
fn unsigned_pins_are_adopted_and_outlast_a_newer_root() {
    let home = Upgraded::new();
    home.rig.write("www/plain/file", "newer");
    home.rig.publish(&home.rig.path("www/plain"), &[]);
    let spelled = "http://me:secret@origin.invalid/plain/";
    home.rig.run(args!["inspect", spelled, "--trust-origin", "--proxy", home.online.url]).ok();
    let mount = home.mount_offline(&format!("{SITE}/plain/"), args!["--trust-origin"]);
    assert_eq!(mount.read("file"), b"plain\n");
    assert_eq!(mount.status()["pins"], json!(["file"]));

    let root = fs::read_to_string(home.rig.path("rooted.root")).unwrap();
    let mount = home.mount_offline(&format!("{SITE}/rooted/"), args!["--root", root]);
    assert_eq!(mount.read("file"), b"rooted\n");
    assert_eq!(mount.status()["pins"], json!(["file"]));
}

#[test]
fn pins_that_nothing_has_adopted_are_shown_with_the_way_to_remove_them() {
    let home = Upgraded::new();
    assert_eq!(home.unadopted(), 6);
    let id = home.sources()[0]["id"].as_str().unwrap().to_owned();
    let shown = home.rig.run(args!["cache", "status"]).text();
    assert!(shown.contains(&format!("vouchfs cache unpin {id}")), "{shown}");
    home.rig.run(args!["cache", "unpin", id]).ok();
    assert_eq!(home.unadopted(), 5);
}
