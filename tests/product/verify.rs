//! `vouchfs verify`

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs;
use std::path::Path;

use crate::args;
use crate::rig::bundled::{stored, write_sources};
use crate::rig::{Fault, MIB, Origin, Outcome, Rig, Site, noise, tree};

fn verify(rig: &Rig, site: &Site, options: &[&OsStr]) -> Outcome {
    rig.run(&[args!["verify"], &site.source(options)].concat())
}

/// Each fault as its problem and its path.
#[track_caller]
fn faults(outcome: &Outcome) -> BTreeSet<String> {
    assert_eq!(outcome.code, Some(3), "{}", outcome.stderr);
    let report: serde_json::Value = serde_json::from_slice(&outcome.stdout).unwrap();
    assert_eq!(report["ok"], false);
    let describe = |fault: &serde_json::Value| {
        format!("{} {}", fault["problem"].as_str().unwrap(), fault["path"].as_str().unwrap())
    };
    report["faults"].as_array().unwrap().iter().map(describe).collect()
}

fn flip(path: &Path, at: impl Fn(usize) -> usize) {
    let mut bytes = fs::read(path).unwrap();
    let at = at(bytes.len());
    bytes[at] ^= 1;
    fs::write(path, bytes).unwrap();
}

#[test]
fn a_whole_copy_passes_in_every_format_and_leaves_nothing_in_the_cache() {
    for options in [
        args![],
        args!["--format=pccrc2", "--bundle"],
        args!["--snapshot"],
        args!["--format=flic", "--bundle"],
    ] {
        let rig = Rig::default();
        tree::make_awkward(&rig.dir("www"));
        let site = rig.site(&noise(1, 70 * MIB), options);
        for connections in ["--max-connections=256", "--max-connections=1"] {
            let report = verify(&rig, &site, args!["--json", connections]).json();
            assert_eq!(report["ok"], true);
            assert!(report["bytes"].as_u64().unwrap() >= 70 * MIB as u64);
        }
        assert!(!rig.path(".cache").exists());
    }
}

#[test]
fn each_bad_or_missing_file_is_named_although_a_bundle_a_twin_and_the_cache_have_it() {
    let rig = Rig::default();
    for name in ["good", "flipped", "short", "long", "d/missing"] {
        rig.write(&format!("www/{name}"), "the same bytes");
    }
    rig.write("www/empty", "");
    let site = rig.site(&noise(1, 40 * MIB), args!["--bundle"]);
    rig.run(&[args!["get"], &site.source(args!["copy"])].concat()).ok();
    flip(&rig.path("www/flipped"), |_len| 3);
    flip(&site.file, |len| len - 1);
    rig.write("www/short", "the same");
    rig.write("www/long", "the same bytes, and more");
    fs::remove_file(rig.path("www/d/missing")).unwrap();
    fs::remove_file(rig.path("www/empty")).unwrap();
    let expected =
        ["bad file", "bad flipped", "bad long", "bad short", "missing d/missing", "missing empty"];
    assert_eq!(faults(&verify(&rig, &site, args!["--json"])), expected.map(String::from).into());
    let text = verify(&rig, &site, &[]).fails(3, "bad or missing: 6").stdout;
    assert!(String::from_utf8(text).unwrap().starts_with("missing  d/missing\n"));
}

#[test]
fn any_file_of_the_index_that_a_client_may_read_is_named() {
    let areas = [
        ("--snapshot", &["objects", "content", "groups", "bundles", "maps"][..]),
        ("--format=flic", &["flic"]),
    ];
    for (option, areas) in areas {
        let rig = Rig::default();
        write_sources(&rig, 20);
        let site = rig.site(&noise(1, 2 * MIB), args![option, "--bundle"]);
        for area in areas {
            let files = stored(&rig, area);
            assert!(!files.is_empty(), "{area}");
            for file in files.iter().take(6) {
                let bytes = fs::read(file).unwrap();
                flip(file, |len| len / 2);
                let outcome = verify(&rig, &site, &[]);
                let said =
                    format!("{}{}", String::from_utf8_lossy(&outcome.stdout), outcome.stderr);
                assert_eq!(outcome.code, Some(3), "{file:?}: {said}");
                let path = file.strip_prefix(rig.path("www")).unwrap().to_str().unwrap();
                assert!(
                    *area == "flic"
                        || said.contains(path)
                        || said.contains("the root of the index"),
                    "{path}: {said}"
                );
                fs::write(file, bytes).unwrap();
            }
        }
        let bundle = stored(&rig, "bundles").remove(0);
        fs::remove_file(&bundle).unwrap();
        let path = bundle.strip_prefix(rig.path("www")).unwrap().display();
        assert_eq!(
            faults(&verify(&rig, &site, args!["--json"])),
            [format!("missing {path}")].into()
        );
    }
}

#[test]
fn a_good_mirror_does_not_hide_a_bad_one() {
    let rig = Rig::default();
    let site = rig.site(&noise(1, MIB), &[]);
    rig.publish(&site.file, args!["-o", "file.ci"]);
    rig.write("mirror/file", noise(2, MIB));
    let mirror = Origin::serve(&rig.path("mirror"));
    let origins = args!["--origin", site.origin.url, "--origin", mirror.url, "--json"];
    for outcome in
        [verify(&rig, &site, origins), rig.run(&[args!["verify", "file.ci"], origins].concat())]
    {
        assert_eq!(faults(&outcome), ["bad file".to_owned()].into());
        let report: serde_json::Value = serde_json::from_slice(&outcome.stdout).unwrap();
        assert_eq!(report["faults"][0]["origin"], mirror.url);
    }
}

#[test]
fn the_entries_of_a_list_are_checked_under_their_paths() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    rig.write("list.toml", "[[mount]]\npath = 'a/tools'\nsource = 'www'\n");
    rig.run(args!["verify", "list.toml"]).ok();
    fs::remove_file(site.file).unwrap();
    assert_eq!(
        faults(&rig.run(args!["verify", "list.toml", "--json"])),
        ["missing a/tools/file".to_owned()].into()
    );
}

#[test]
fn passing_faults_are_outlasted_and_an_outage_is_no_verdict() {
    let rig = Rig::default();
    write_sources(&rig, 30);
    let site = rig.site(&noise(1, 3 * MIB), args!["--bundle"]);
    let mut luck = fastrand::Rng::with_seed(1);
    site.origin.misbehave(move |request| Fault::passing(&mut luck, request));
    verify(&rig, &site, &[]).ok();
    site.origin.misbehave_on_files(Fault::HangUp);
    assert!(
        verify(&rig, &site, args!["--timeout=300ms"])
            .fails(1, "cannot be reached")
            .stdout
            .is_empty()
    );
}

#[test]
fn a_server_whose_ranges_are_wrong_fails_and_one_with_a_page_for_every_path_does_not() {
    let rig = Rig::default();
    rig.write("www/other", noise(2, MIB));
    let site = rig.site(&noise(1, MIB), args!["--exclude=other"]);
    site.origin.misbehave(|request| {
        (request.path.ends_with("file") && request.headers.contains("range:"))
            .then_some(Fault::Instead("other", "Server: confused"))
    });
    assert_eq!(faults(&verify(&rig, &site, args!["--json"])), BTreeSet::from(["bad file".into()]));

    site.origin.misbehave(|request| request.path.contains("/maps/").then_some(Fault::LOGIN_PAGE));
    verify(&rig, &site, &[]).ok();
}

#[test]
fn a_mirror_that_has_nothing_of_a_snapshot_is_named() {
    let rig = Rig::default();
    let site = rig.site(b"content", args!["--snapshot"]);
    let empty = Origin::serve(&rig.dir("empty"));
    let outcome = verify(&rig, &site, args!["--origin", site.origin.url, "--origin", empty.url]);
    assert_eq!(outcome.code, Some(3));
    let report = String::from_utf8(outcome.stdout).unwrap();
    assert!(
        report.starts_with("missing  _vouchfs/objects/")
            && report.contains(empty.url.trim_end_matches('/')),
        "{report}"
    );
}
