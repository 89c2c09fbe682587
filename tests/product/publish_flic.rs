//! Publishing a tree of FLIC files again, and pruning it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::time::SystemTime;

use crate::args;
use crate::rig::bundled::stored;
use crate::rig::{KIB, Rig, noise, tree};

const KEYS: &str = "[[aes]]\nnumber = 1\nkey = \"000102030405060708090a0b0c0d0e0f\"\n";

fn publish(rig: &Rig, options: &[&OsStr]) -> String {
    rig.publish(&rig.path("www"), &[args!["--format=flic", "--chunk-size=1500"], options].concat())
}

#[test]
fn an_unchanged_file_is_not_read_again_unless_its_objects_or_the_options_change() {
    let rig = Rig::default();
    let file = File::open(rig.write("www/file", noise(1, 200 * KIB))).unwrap();
    let root = publish(&rig, &[]);
    let watch = rustix::fs::inotify::init(rustix::fs::inotify::CreateFlags::NONBLOCK).unwrap();
    rustix::fs::inotify::add_watch(
        &watch,
        rig.path("www/file"),
        rustix::fs::inotify::WatchFlags::ACCESS,
    )
    .unwrap();
    let reads = |options: &[&OsStr]| {
        let root = publish(&rig, options);
        (root, rustix::io::read(&watch, &mut [0; 4096]).is_ok())
    };
    assert_eq!(reads(&[]), (root.clone(), false));
    assert_eq!(reads(args!["--rehash"]), (root.clone(), true));

    let objects = stored(&rig, "flic");
    fs::remove_file(&objects[0]).unwrap();
    assert_eq!(reads(&[]), (root.clone(), true));
    fs::write(&objects[1], noise(2, objects[1].metadata().unwrap().len() as usize)).unwrap();
    assert_eq!(reads(&[]), (root.clone(), true));
    rig.run(args!["verify", "www"]).ok();
    assert!(reads(args!["--sizes=node"]).1);
    file.set_modified(SystemTime::now()).unwrap();
    assert!(reads(args!["--sizes=node"]).1);
}

#[test]
fn prune_removes_the_objects_that_no_kept_revision_uses() {
    for keys in [args![], args!["--keys=keys.toml"]] {
        let rig = Rig::default();
        rig.write("keys.toml", KEYS);
        let options =
            if keys.is_empty() { Vec::new() } else { [keys, args!["--encrypt=1"]].concat() };
        rig.write("www/same", noise(1, 100 * KIB));
        rig.write("www/changes", noise(2, 100 * KIB));
        publish(&rig, &options);
        let first = stored(&rig, "flic").len();
        rig.write("www/changes", noise(3, 100 * KIB));
        publish(&rig, &options);
        let both = stored(&rig, "flic").len();
        assert!(both > first && both < 2 * first);

        rig.run(&[args!["prune", "www"], keys].concat()).ok();
        if !keys.is_empty() {
            assert!(rig.run(args!["prune", "www", "--keep=1"]).stderr.contains("--keys"));
        }
        assert_eq!(stored(&rig, "flic").len(), both);
        rig.run(&[args!["prune", "www", "--keep=1"], keys].concat()).ok();
        assert_eq!(stored(&rig, "flic").len(), first);
        tree::assert_equal(&rig.mount(&[args!["www"], keys].concat()).path, &rig.path("www"));
    }
}
