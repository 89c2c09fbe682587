//! `publish --exclude`

use std::ffi::OsStr;
use std::fs;

use crate::args;
use crate::rig::Rig;

/// Publishes `www`, and returns the names at its top.
fn publish(rig: &Rig, options: &[&OsStr]) -> Vec<String> {
    rig.publish(&rig.path("www"), options);
    let report = rig.run(args!["inspect", "www", "--json"]).json();
    let entries = report["entries"].as_array().unwrap();
    entries.iter().map(|entry| entry["name"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn later_runs_keep_the_patterns_in_every_format_until_they_are_reset() {
    for format in ["--format=pccrc1", "--format=pccrc2", "--format=flic"] {
        let rig = Rig::default();
        for name in ["a.log", "b.tmp", "build/x", "file"] {
            rig.write(&format!("www/{name}"), name);
        }
        assert_eq!(
            publish(&rig, args![format, "--exclude=*.log", "--exclude=build/"]),
            ["b.tmp", "file"]
        );
        assert_eq!(publish(&rig, args![format]), ["b.tmp", "file"]);
        assert_eq!(publish(&rig, args![format, "--exclude=*.tmp"]), ["file"]);
        assert_eq!(publish(&rig, args![format, "--exclude=!a.log"]), ["a.log", "file"]);
        assert_eq!(publish(&rig, args![format, "--reset-excludes"]).len(), 4);
    }
}

#[test]
fn a_bad_pattern_writes_nothing_and_lost_patterns_stop_the_run() {
    let rig = Rig::default();
    rig.write("www/secret", "x");
    rig.run(args!["publish", "www", "--exclude=./secret"]).fails(2, "/NAME");
    rig.run(args!["publish", "www/secret", "-o", "ci", "--exclude=x"]).fails(2, "a directory");
    assert!(!rig.path("www/_vouchfs").exists());
    assert!(publish(&rig, args!["--exclude=secret"]).is_empty());
    fs::write(rig.path("www/_vouchfs/exclude"), "").unwrap();
    rig.run(args!["publish", "www"]).fails(1, "--reset-excludes");
}

#[test]
fn a_repository_gets_a_warning_unless_it_is_left_out() {
    let rig = Rig::default();
    rig.write("www/.git/config", "x");
    assert!(rig.run(args!["publish", "www"]).stderr.contains("--exclude .git"));
    assert!(!rig.run(args!["publish", "www", "--exclude=.git"]).stderr.contains("warning"));
}

#[test]
fn an_excluded_key_is_refused_only_where_it_would_still_be_served() {
    let rig = Rig::default();
    rig.dir("www/keys");
    rig.run(args!["key", "generate", "www/keys/key.pem"]).ok();
    let publish = args!["publish", "www", "--sign=www/keys/key.pem"];
    rig.run(&[publish, args!["--to=dest"]].concat()).fails(1, "would be published");
    rig.run(&[publish, args!["--exclude=keys"]].concat()).fails(1, "would be published");
    rig.run(&[publish, args!["--exclude=keys", "--to=dest"]].concat()).ok();
    assert!(!rig.path("dest/keys").exists());
}
