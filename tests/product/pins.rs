//! A pinned revision stays whole until its successor is, whatever else happens to its source.

use std::ffi::OsStr;
use std::fs;

use crate::args;
use crate::rig::formats::{Format, in_every_format};
use crate::rig::signed::{HEAD, Signed, TRUST};
use crate::rig::{Fault, KIB, MIB, Mount, Rig, assert_same, eventually, noise, tree};

fn pin(mount: &Mount, name: &str) {
    mount.rig.run(args!["pin", mount.path.join(name)]).ok();
}

fn unpin(mount: &Mount, name: &str) {
    mount.rig.run(args!["unpin", mount.path.join(name)]).ok();
}

fn cache_status(rig: &Rig) -> serde_json::Value {
    rig.run(args!["cache", "status", "--json"]).json()
}

fn cache_bytes(rig: &Rig, field: &str) -> usize {
    cache_status(rig)[field].as_u64().unwrap() as usize
}

/// Writes the files `a` and `b` with content of their own for each revision.
fn write_revision(rig: &Rig, revision: u64) {
    rig.write("www/a", content("a", revision));
    rig.write("www/b", content("b", revision));
}

fn content(name: &str, revision: u64) -> Vec<u8> {
    noise(revision * 256 + u64::from(name.as_bytes()[0]), 300 * KIB)
}

#[track_caller]
fn assert_reads(mount: &Mount, names: &[&str], revision: u64) {
    for name in names {
        assert_same(&mount.read(name), &content(name, revision));
    }
}

#[test]
fn unpinning_during_a_broken_update_leaves_the_pinned_revision_whole() {
    let site @ Signed { rig, origin } = &Signed::new();
    write_revision(rig, 1);
    site.publish(&[]);
    let mount = site.mount(args!["--timeout=1s"]);
    pin(&mount, "a");
    pin(&mount, "b");
    origin.misbehave_on_files(Fault::HangUp);
    write_revision(rig, 2);
    site.publish(&[]);
    eventually(|| mount.log().contains("no update"));
    origin.go_down();
    unpin(&mount, "b");
    drop(mount);

    site.go_offline();
    assert_reads(&site.mount(&[]), &["a"], 1);
}

#[test]
fn looking_at_a_newer_root_leaves_the_pins_of_an_unsigned_source_readable() {
    let site @ Signed { rig, origin } = &Signed::new();
    write_revision(rig, 1);
    rig.publish(&rig.path("www"), &[]);
    let source = args![origin.url, "--trust-origin"];
    pin(&rig.mount(source), "a");
    write_revision(rig, 2);
    rig.publish(&rig.path("www"), &[]);
    rig.run(&[args!["inspect"], source].concat()).ok();

    site.go_offline();
    assert_reads(&rig.mount(source), &["a"], 1);
}

#[test]
fn a_pinned_list_keeps_the_revisions_of_its_entries() {
    for is_signed in [true, false] {
        let site @ Signed { rig, origin } = &Signed::new();
        let publish = |revision| {
            rig.write("www/t/a", content("a", revision));
            let signing = if is_signed { args!["--sign=key.pem"] } else { &[] };
            rig.publish(&rig.path("www/t"), signing);
        };
        publish(1);
        rig.write("www/list.toml", "[[mount]]\npath = 't'\nsource = 't/'\n");
        let list = format!("{}list.toml", origin.url);
        let trust = if is_signed { args![TRUST] } else { &[] };
        let source = [args![list, "--trust-origin"], trust].concat();
        pin(&rig.mount(&source), "t/a");
        publish(2);
        rig.run(&[args!["inspect"], &source].concat()).ok();

        site.go_offline();
        assert_same(&rig.mount(&source).read("t/a"), &content("a", 1));
    }
}

#[test]
fn a_mount_on_an_earlier_revision_changes_the_pins_of_the_later_one() {
    for is_signed in [true, false] {
        let site @ Signed { rig, origin } = &Signed::new();
        let trust = if is_signed { TRUST } else { "--trust-origin" };
        let source = args![origin.url, trust, "--refresh=1h"];
        write_revision(rig, 1);
        rig.write("www/c", "");
        site.publish(args!["--snapshot"]);
        let earlier = rig.mount(source);
        write_revision(rig, 2);
        site.publish(args!["--snapshot"]);
        let later = rig.mount(source);
        pin(&later, "a");
        pin(&later, "c");
        pin(&earlier, "b");

        site.go_offline();
        assert_reads(&earlier, &["b"], 1);
        unpin(&earlier, "c");
        drop((earlier, later));
        site.go_offline();
        assert_reads(&rig.mount(source), &["a", "b"], 2);
    }
}

#[test]
fn a_mount_that_lags_catches_up_with_the_pinned_revision_offline() {
    let site @ Signed { rig, origin } = &Signed::new();
    write_revision(rig, 1);
    site.publish(&[]);
    // Its credentials tell its requests from the others.
    rig.write("netrc", "machine 127.0.0.1 login me password secret");
    let lagging = site.mount(args!["--netrc=netrc"]);
    pin(&lagging, "a");
    origin.misbehave(|request| request.headers.contains("authorization").then_some(Fault::HangUp));
    write_revision(rig, 2);
    site.publish(&[]);
    drop(site.mount(&[]));

    eventually(|| lagging.status()["revision"] == 2);
    site.go_offline();
    assert_reads(&lagging, &["a"], 2);
}

#[test]
fn a_half_copied_mirror_leaves_the_last_whole_revision_in_service() {
    let missing = Fault::Answer("404 Not Yet".into());
    let busy = Fault::Answer("503 Busy".into());
    let objects = "/_vouchfs/objects/";
    for (hidden, fault) in [("/a", missing.clone()), (objects, missing), (objects, busy)] {
        let site @ Signed { rig, origin } = &Signed::new();
        write_revision(rig, 1);
        site.publish(&[]);
        let running = site.mount(args!["--timeout=2s"]);
        pin(&running, "a");
        origin.misbehave(move |request| request.file().starts_with(hidden).then(|| fault.clone()));
        write_revision(rig, 2);
        site.publish(&[]);
        eventually(|| running.status()["healthy"] == false);
        assert_eq!(running.status()["revision"], 1);
        drop(running);

        rig.run(args!["cache", "clear"]).ok();
        let started = site.mount(args!["--timeout=2s"]);
        assert_reads(&started, &["a"], 1);
        assert_eq!(started.status()["healthy"], false);
        origin.recover();
        eventually(|| started.status()["revision"] == 2);
        drop(started);
        site.go_offline();
        assert_reads(&site.mount(&[]), &["a"], 2);
    }
}

#[test]
fn a_mount_without_pins_starts_on_its_last_revision_while_the_new_index_is_missing() {
    let site @ Signed { rig, origin } = &Signed::new();
    write_revision(rig, 1);
    site.publish(&[]);
    assert_reads(&site.mount(&[]), &["a"], 1);
    write_revision(rig, 2);
    site.publish(&[]);
    origin.misbehave(|request| {
        request.file().contains("/objects/").then(|| Fault::Answer("503 Busy".into()))
    });
    rig.run(args!["cat", origin.url, "a", TRUST]).fails(1, "503");
    let mount = site.mount(&[]);
    assert_reads(&mount, &["a"], 1);
    assert_eq!(mount.status()["healthy"], false);
}

#[test]
fn when_the_new_pins_do_not_fit_the_mount_switches_and_the_old_ones_stay() {
    let site @ Signed { rig, origin } = &Signed::new();
    rig.write("www/a", noise(1, 3 * MIB));
    rig.write("www/b", noise(2, 4 * MIB));
    site.publish(&[]);
    let mount = site.mount(args!["--cache-size=10M"]);
    pin(&mount, "a");
    pin(&mount, "b");
    rig.write("www/b", noise(3, 5 * MIB));
    site.update(&mount, &[]);
    eventually(|| mount.log().contains("the pins are incomplete"));
    assert_same(&mount.read("b"), &noise(3, 5 * MIB));
    assert_eq!(mount.status()["healthy"], false);
    drop(mount);

    site.go_offline();
    assert_same(&site.mount(&[]).read("b"), &noise(2, 4 * MIB));
    assert!(tree::disk_use(&rig.path(".cache/vouchfs")) <= 10 * MIB);

    // Making room lets the pins move on.
    origin.recover();
    let mount = site.mount(&[]);
    unpin(&mount, "a");
    eventually(|| cache_status(rig)["sources"][0]["revision"] == 2);
    drop(mount);
    site.go_offline();
    assert_same(&site.mount(&[]).read("b"), &noise(3, 5 * MIB));
}

#[test]
fn unsigned_sources_that_differ_in_the_query_keep_their_own_pins_and_roots() {
    let site @ Signed { rig, origin } = &Signed::new();
    let sources = ["one", "two"].map(|query| format!("{}?tree={query}", origin.url));
    for (revision, source) in (1..).zip(&sources) {
        write_revision(rig, revision);
        rig.publish(&rig.path("www"), &[]);
        pin(&rig.mount(args![source, "--trust-origin"]), "a");
    }
    site.go_offline();
    for (revision, source) in (1..).zip(&sources) {
        let respelled = source.replace("http://", "http://me:secret@");
        assert_reads(&rig.mount(args![respelled, "--trust-origin"]), &["a"], revision);
    }
}

#[test]
fn a_root_that_was_put_into_the_cache_is_not_trusted() {
    let site @ Signed { rig, origin } = &Signed::new();
    write_revision(rig, 1);
    rig.publish(&rig.path("www"), &[]);
    let source = args![origin.url, "--trust-origin"];
    pin(&rig.mount(source), "a");
    site.go_offline();

    let stranger = Rig::default();
    let cache = rig.path(".cache/vouchfs");
    let cat = [args!["cat"], source, args!["a", "--cache-dir", cache]].concat();
    assert_same(&rig.run(&cat).ok(), &content("a", 1));
    stranger.run(&cat).fails(1, &origin.url);
}

#[test]
fn a_pinned_block_is_stored_once_whether_or_not_it_was_read_before() {
    let content = noise(1, 12 * MIB);
    in_every_format(&content, |site| {
        if site.format == Format::Ppspp {
            return;
        }
        let mount = site.mount(args!["--cache-size=64M"]);
        mount.read_at("file", 0, 6 * MIB).unwrap();
        pin(&mount, "file");
        let used = cache_bytes(&site.rig, "used_bytes");
        assert!(used < 14 * MIB, "{used}");

        // Unpinning makes them ordinary blocks again.
        unpin(&mount, "file");
        drop(mount);
        assert_eq!(cache_bytes(&site.rig, "pinned_bytes"), 0);
        site.origin.go_down();
        assert_same(&site.mount(&[]).read("file"), &content);
    });
}

#[test]
fn a_flic_file_that_was_partly_read_is_pinned_with_all_its_manifests() {
    let site @ Signed { rig, origin } = &Signed::new();
    let content = noise(1, 2 * MIB);
    let file = rig.write("file", &content);
    let root = rig.publish(&file, args!["--format=flic", "--chunk-size=1500", "-o", "www/objects"]);
    let objects = format!("{}objects/", origin.url);
    let source = args![objects, "--root", root, "--name=file"];
    let mount = rig.mount(source);
    mount.read_at("file", 0, 1).unwrap();
    pin(&mount, "file");
    drop(mount);
    site.go_offline();
    assert_same(&rig.mount(source).read("file"), &content);
}

#[test]
fn many_paths_are_pinned_in_one_change() {
    let site @ Signed { rig, origin } = &Signed::new();
    let names: Vec<String> = (0..400).map(|number| format!("f{number}")).collect();
    for name in &names {
        rig.write(&format!("www/{name}"), name);
    }
    site.publish(&[]);
    let mount = site.mount(args!["--refresh=1h"]);
    let paths: Vec<_> = names.iter().map(|name| mount.path.join(name)).collect();
    let mut words: Vec<&OsStr> = vec!["pin".as_ref()];
    words.extend(paths.iter().map(|path| path.as_os_str()));

    // The last file is asked for while the list of pins does not have the first yet.
    origin.misbehave(|request| (request.path == "/f399").then_some(Fault::Stall));
    let mut pinning = rig.command(&words).spawn().unwrap();
    eventually(|| origin.requests().iter().any(|request| request.path == "/f399"));
    let pinned_meanwhile = mount.status()["pins"].as_array().unwrap().len();
    pinning.kill().unwrap();
    pinning.wait().unwrap();
    assert_eq!(pinned_meanwhile, 0);
    drop(mount);

    // A path that fails is named, and those before it are pinned.
    origin.recover();
    let mount = site.mount(&[]);
    let [first, absent, last] = ["f0", "absent", "f1"].map(|name| mount.path.join(name));
    rig.run(args!["pin", first, absent, last]).fails(1, "absent: ");
    assert_eq!(mount.status()["pins"], serde_json::json!(["f0"]));
    let paths = names.iter().map(|name| mount.path.join(name));
    crate::rig::run(rig.command(args!["pin"]).args(paths)).ok();
    drop(mount);
    site.go_offline();
    let mount = site.mount(&[]);
    for name in &names {
        assert_eq!(mount.read(name), name.as_bytes());
    }
}

#[test]
fn the_pins_of_one_source_can_be_removed_without_mounting_it() {
    let site @ Signed { rig, origin } = &Signed::new();
    write_revision(rig, 1);
    site.publish(&[]);
    pin(&site.mount(&[]), "a");
    pin(&rig.mount(args![format!("{}?token=secret", origin.url), "--trust-origin"]), "b");
    fs::remove_file(rig.path(HEAD)).unwrap();

    let status = cache_status(rig);
    let sources = status["sources"].as_array().unwrap();
    assert!(sources.iter().all(|source| source["source"] == origin.url), "{status}");
    let unsigned = sources.iter().find(|source| source["revision"].is_null()).unwrap();
    let id = unsigned["id"].as_str().unwrap();
    rig.run(args!["cache", "unpin", id, "nonsense"]).fails(1, "nonsense");
    rig.run(args!["cache", "unpin", id]).ok();
    assert_eq!(cache_status(rig)["pins"], serde_json::json!(["a"]));
}

#[test]
fn a_mount_that_cannot_seal_its_root_leaves_the_pinned_one() {
    let site @ Signed { rig, origin } = &Signed::new();
    let source = args![origin.url, "--trust-origin"];
    write_revision(rig, 1);
    rig.publish(&rig.path("www"), &[]);
    pin(&rig.mount(source), "a");
    write_revision(rig, 2);
    rig.publish(&rig.path("www"), &[]);

    let key = rig.path(".local/state/vouchfs/note-key");
    let saved_key = fs::read(&key).unwrap();
    fs::write(&key, "").unwrap();
    let keyless = rig.mount(source);
    eventually(|| keyless.status()["healthy"] == false);
    drop(keyless);
    fs::write(&key, saved_key).unwrap();
    site.go_offline();
    assert_reads(&rig.mount(source), &["a"], 1);
}

#[test]
fn an_unsigned_mount_is_unhealthy_once_its_pins_have_moved_on() {
    let Signed { rig, origin } = &Signed::new();
    let source = args![origin.url, "--trust-origin"];
    write_revision(rig, 1);
    rig.publish(&rig.path("www"), &[]);
    let first = rig.mount(source);
    pin(&first, "a");
    assert_eq!(first.status()["healthy"], true);
    write_revision(rig, 2);
    rig.publish(&rig.path("www"), &[]);
    let second = rig.mount(source);
    eventually(|| first.status()["healthy"] == false);
    assert_eq!(second.status()["healthy"], true);
}

#[test]
fn a_single_file_stays_pinned_under_any_name() {
    let site @ Signed { rig, origin } = &Signed::new();
    write_revision(rig, 1);
    let root = rig.publish(&rig.path("www/a"), args!["-o", "www/a.ci"]);
    let descriptor = format!("{}a.ci", origin.url);
    let source = args![descriptor, "--root", root, "--origin", origin.url];
    pin(&rig.mount(source), "a");
    let renamed = rig.mount(&[source, args!["--name=other"]].concat());
    // This waits for the mount's own look at the pins.
    rig.run(args!["unpin", renamed.path.join("other")]).fails(1, "not pinned");
    drop(renamed);
    site.go_offline();
    assert_reads(&rig.mount(source), &["a"], 1);
}

#[test]
fn a_killed_pin_keeps_no_room_from_other_sources() {
    let Signed { rig, origin } = &Signed::new();
    rig.write("www/large", noise(1, 12 * MIB));
    let root = rig.publish(&rig.path("www"), &[]);
    let killed = rig.mount(args![origin.url, "--root", root, "--cache-size=16M"]);
    origin.misbehave_on_files(Fault::Stall);
    let pid = killed.pid();
    let mut pinning = rig.command(args!["pin", killed.path]).spawn().unwrap();
    eventually(|| origin.requests().iter().any(|request| request.path == "/large"));
    crate::rig::process::kill_for_good(pid);
    pinning.wait().unwrap();
    eventually(|| crate::rig::process::has_ended(pid));

    rig.write("other/file", noise(2, 8 * MIB));
    rig.publish(&rig.path("other"), &[]);
    pin(&rig.mount(args!["other"]), "file");
}

#[test]
fn a_pinned_path_that_has_become_a_link_is_unpinned_by_its_name() {
    let site @ Signed { rig, .. } = &Signed::new();
    rig.write("www/bin/tool", "tool");
    site.publish(&[]);
    let mount = site.mount(&[]);
    pin(&mount, "bin");
    fs::rename(rig.path("www/bin"), rig.path("www/moved")).unwrap();
    std::os::unix::fs::symlink("moved", rig.path("www/bin")).unwrap();
    site.update(&mount, &[]);
    unpin(&mount, "bin");
    assert_eq!(mount.status()["pins"], serde_json::json!([]));
}
