//! What each release has stored, as `tests/fixtures/make` packed it, opens whole.

use std::fs;

use crate::args;
use crate::rig::{self, Origin, Rig, assert_same, bundled, tree};

const RELEASES: [&str; 2] = ["0.1.0", "0.2.0"];

fn for_each_release(test: impl Fn(&Rig)) {
    for_each_release_since(RELEASES[0], test);
}

fn for_each_release_since(first: &str, test: impl Fn(&Rig)) {
    let first = RELEASES.iter().position(|release| *release == first).unwrap();
    for release in &RELEASES[first..] {
        let archive = format!("{}/tests/fixtures/{release}.tar.gz", env!("CARGO_MANIFEST_DIR"));
        let rig = Rig::default();
        rig::run(rig.program("tar").args(args!["--no-same-owner", "-xpzf", archive])).ok();
        test(&rig);
    }
}

fn root(rig: &Rig, name: &str) -> String {
    fs::read_to_string(rig.path(format!("{name}.root"))).unwrap()
}

#[test]
fn published_indexes_and_descriptors_read_whole() {
    for_each_release(|rig| {
        for (dir, name) in
            [("www/signed", "signed-2"), ("www/pccrc2", "pccrc2"), ("www/flic", "flic")]
        {
            let mount = rig.mount(args![dir, "--root", root(rig, name), "--cache-size=0"]);
            tree::assert_equal(&mount.path, &rig.path(dir));
        }
        for (name, source) in [
            ("descriptor", args!["www/file.ci", "--origin=www/file"]),
            ("ppspp", args!["www/file.ppspp"]),
            ("ccnx", args!["www/ccnx", "--keys=keys.toml"]),
        ] {
            let found = rig
                .run(&[args!["cat", "--cache-size=0", "--root", root(rig, name)], source].concat());
            assert_same(&found.ok(), &fs::read(rig.path("www/file")).unwrap());
        }
    });
}

#[test]
fn a_publisher_goes_on_with_its_keys_and_revisions() {
    for_each_release(|rig| {
        rig.run(args![
            "key",
            "import",
            "exported-key",
            "--passphrase-file=passphrase",
            "--secret-file=imported"
        ])
        .ok();
        let again = rig.publish(
            &rig.path("www/file"),
            args!["--hash=sha384", "--secret-file=imported", "-o", "again.ci"],
        );
        assert_eq!(again, root(rig, "descriptor").trim());
        let changes = rig.run(args!["diff", "www/signed", root(rig, "signed-1"), "--json"]).json();
        assert_eq!(changes["changes"][0]["path"], "added");

        rig.write("www/signed/added", "again");
        rig.publish(&rig.path("www/signed"), args!["--sign=key.pem"]);
        assert_eq!(
            rig.run(args!["inspect", "www/signed", "--trust=key.pub.pem", "--json"]).json()["revision"],
            3
        );
        assert!(rig.run(args!["prune", "www/signed", "--keep=1"]).stderr.contains("revisions: 2"));
    });
}

#[test]
fn a_client_keeps_its_cache_pins_roots_records_and_settings() {
    for_each_release(|rig| {
        let proxy = Origin::serve(&rig.dir("nothing"));
        proxy.go_down();
        let mount = |path: &str, options: &[&std::ffi::OsStr]| {
            rig.mount(
                &[args![format!("http://origin.invalid/{path}"), "--proxy", proxy.url], options]
                    .concat(),
            )
        };
        let check = rig.run(args!["cache", "check", "--json"]).json();
        assert!(check["records"].as_u64() > Some(10), "{check}");
        assert_eq!(check["damaged"], 0);
        assert_eq!(check["recovered"], 0);

        let file = fs::read(rig.path("www/file")).unwrap();
        assert_same(&mount("file", args!["--root", root(rig, "ppspp")]).read("file"), &file);
        assert_same(
            &mount("ccnx/", args!["--root", root(rig, "ccnx"), "--keys=keys.toml", "--name=file"])
                .read("file"),
            &file,
        );
        assert_eq!(mount("pccrc2/", args!["--trust-origin"]).read("cached"), b"www/pccrc2\n");
        let signed = args!["--trust=key.pub.pem", "--prefetch=record"];
        assert_eq!(mount("signed/", signed).read("cached"), b"www/signed\n");

        rig.run(args!["cache", "clear"]).ok();
        let offline = mount("signed/", signed);
        tree::assert_equal(&offline.path.join("kept"), &rig.path("www/signed/kept"));
        let status = offline.status();
        assert_eq!(status["pins"][0], "kept");
        assert_eq!(status["revision"], 2);
        assert_eq!(status["cache"]["quota_bytes"], 16 << 20);

        let replaying = Origin::serve(&rig.path(""));
        replaying.misbehave_always(rig::Fault::Instead("head-1", "Age: 1"));
        let words = args![
            "inspect",
            "http://origin.invalid/signed/",
            "--trust=key.pub.pem",
            "--proxy",
            replaying.url
        ];
        rig.run(words).fails(3, "older than revision 2");
    });
}

#[test]
fn bundles_read_whole_and_a_publisher_keeps_them_and_its_patterns() {
    for_each_release_since("0.2.0", |rig| {
        let origin = Origin::serve(&rig.path("www/bundled"));
        let first = root(rig, "bundled");
        rig.run(args!["verify", origin.url, "--root", first]).ok();
        let pinned = fs::read(rig.path("www/bundled/kept/pinned")).unwrap();
        fs::remove_file(rig.path("www/bundled/kept/pinned")).unwrap();
        let mount = rig.mount(args![origin.url, "--root", first, "--cache-size=0"]);
        assert_same(&mount.read("kept/pinned"), &pinned);

        let added = bundled::text(1, 5000);
        rig.write("www/bundled/added", &added);
        let next = rig.publish(&rig.path("www/bundled"), &[]);
        fs::remove_file(rig.path("www/bundled/added")).unwrap();
        let mount = rig.mount(args![origin.url, "--root", next, "--cache-size=0"]);
        assert_same(&mount.read("added"), &added);
        assert!(!mount.path.join("build.log").exists());
    });
}

#[test]
fn a_destination_takes_the_next_revision_and_knows_what_was_written_there() {
    for_each_release_since("0.2.0", |rig| {
        rig.write("build/added", "new");
        rig.publish(&rig.path("build"), args!["--to=www/delivered", "--sign=key.pem"]);
        let mount = rig.mount(args!["www/delivered", "--trust=key.pub.pem"]);
        assert_eq!(mount.status()["revision"], 3);
        assert_eq!(mount.read("added"), b"new");

        assert!(rig.path("www/delivered/cached").exists());
        rig.run(args!["prune", "www/delivered", "--keep=1"]).ok();
        assert!(!rig.path("www/delivered/cached").exists());
    });
}

#[test]
fn a_pinned_swarm_file_outlasts_the_rest_of_the_cache() {
    for_each_release_since("0.2.0", |rig| {
        let proxy = Origin::serve(&rig.dir("nothing"));
        proxy.go_down();
        rig.run(args!["cache", "clear"]).ok();
        let root = root(rig, "ppspp");
        let source = args!["http://origin.invalid/file", "--root", root, "--proxy", proxy.url];
        assert_same(&rig.mount(source).read("file"), &fs::read(rig.path("www/file")).unwrap());
    });
}
