//! A source has one identity, and nothing brings back a revision below the highest one seen.

use std::fs;

use crate::args;
use crate::rig::signed::{HEAD, Signed, TRUST};
use crate::rig::{Fault, eventually, tree};

#[test]
fn every_spelling_of_a_source_has_the_same_floor_and_pins() {
    let site @ Signed { rig, origin } = &Signed::new();
    let first = site.publish_text("one", &[]);
    site.publish_text("two", &[]);
    let url = &origin.url;
    let remote = [
        format!("{url}?sig=monday"),
        format!("{url}?sig=tuesday"),
        format!("{url}_vouchfs/"),
        url.replace("http://", "HTTP://me:secret@"),
    ];
    let local = ["www", "www/", "./www/../www/_vouchfs"].map(String::from);
    let mount = rig.mount(args![remote[0], TRUST]);
    rig.run(args!["pin", mount.path.join("file")]).ok();
    drop(mount);
    assert_eq!(rig.run(args!["cat", local[0], "file", TRUST]).ok(), b"two");

    rig.write(HEAD, first);
    for spelling in remote.iter().chain(&local) {
        rig.run(args!["cat", spelling, "file", TRUST]).fails(3, "older than revision 2");
    }
    site.go_offline();
    for spelling in &remote {
        let mount = rig.mount(args![spelling, TRUST]);
        assert_eq!(mount.read("file"), b"two");
        assert_eq!(mount.status()["pins"][0], "file");
    }
}

#[test]
fn a_server_cannot_swap_trees_that_one_address_serves_by_query() {
    let Signed { rig, origin } = &Signed::new();
    for (tree, revision) in [("a", "7"), ("b", "2")] {
        rig.write("www/file", tree);
        let _ = fs::remove_dir_all(rig.path("www/_vouchfs"));
        let options = args!["--sign=key.pem", "--snapshot", "--tree", tree, "--revision", revision];
        rig.publish(&rig.path("www"), options);
        fs::rename(rig.path("www/_vouchfs"), rig.path(tree)).unwrap();
    }
    let serve = |tree: &str| {
        let _ = fs::remove_file(rig.path("www/_vouchfs"));
        std::os::unix::fs::symlink(rig.path(tree), rig.path("www/_vouchfs")).unwrap();
    };
    let cat = |query: &str, options: &[&std::ffi::OsStr]| {
        rig.run(&[args!["cat", format!("{}?{query}", origin.url), "file", TRUST], options].concat())
    };
    serve("a");
    assert_eq!(cat("t=a", &[]).ok(), b"a");
    serve("b");
    cat("t=a&sig=new", &[]).fails(3, "say so with --tree");
    assert_eq!(cat("t=b", args!["--tree=b"]).ok(), b"b");
    assert_eq!(cat("t=b", &[]).ok(), b"b");
    cat("t=a", &[]).fails(3, "and not \"a\"");
    serve("a");
    assert_eq!(cat("t=a", &[]).ok(), b"a");
    cat("t=b", &[]).fails(3, "and not \"b\"");
}

#[test]
fn without_a_head_only_a_mount_falls_back_and_it_is_unhealthy() {
    let site @ Signed { rig, origin } = &Signed::new();
    site.publish_text("one", &[]);
    rig.run(args!["pin", site.mount(&[]).path]).ok();
    site.publish_text("two", &[]);
    site.publish_text("three", &[]);
    assert_eq!(site.cat(args![TRUST]).ok(), b"three");

    fs::remove_file(rig.path(HEAD)).unwrap();
    site.cat(args![TRUST]).fails(1, "has no index");
    rig.run(args!["get", origin.url, "copy", TRUST]).fails(1, "has no index");
    let mount = site.mount(&[]);
    assert_eq!(mount.read("file"), b"one");
    assert_eq!(mount.status()["healthy"], false);
    drop(mount);

    // In an outage a command may use the floor itself, and never the pinned revision below it.
    origin.go_down();
    assert_eq!(site.cat(args![TRUST]).ok(), b"three");
    site.go_offline();
    site.cat(args![TRUST]).fails(1, &origin.url);
}

#[test]
fn an_expired_head_raises_the_floor_for_every_mount_and_command() {
    let site @ Signed { rig, .. } = &Signed::new();
    site.publish_text("one", &[]);
    let head_of_one = fs::read(rig.path(HEAD)).unwrap();
    let mount = site.mount(&[]);
    // The server shows revision 1 until the others are ready.
    site.origin.misbehave(|request| {
        request.file().ends_with("head").then(|| Fault::Answer("503 Busy".into()))
    });
    let head_of_two = site.publish_text("two", &[]);
    site.publish_text("three", args!["--expires=0s"]);
    site.origin.recover();
    eventually(|| mount.log().contains("expired"));

    for head in [head_of_two, head_of_one] {
        rig.write(HEAD, head);
        site.cat(args![TRUST]).fails(3, "older than revision 3");
    }
    eventually(|| mount.log().contains("older than revision 3"));
    assert_eq!(mount.status()["revision"], 1);
}

#[test]
fn a_running_mount_keeps_to_a_floor_that_another_command_raised_and_that_has_expired() {
    let site @ Signed { rig, origin } = &Signed::new();
    site.publish_text("one", &[]);
    // Its credentials tell its requests from the others.
    rig.write("netrc", "machine 127.0.0.1 login me password secret");
    let mount = site.mount(args!["--netrc=netrc"]);
    let hide_from_mount = |request: &crate::rig::origin::Request| {
        request.headers.contains("authorization").then_some(Fault::HangUp)
    };
    origin.misbehave(hide_from_mount);
    let second = site.publish_text("two", &[]);
    site.publish_text("three", args!["--expires=3s"]);
    // Under load it may have expired already. Either way it has been seen.
    site.cat(args![TRUST]);
    eventually(|| site.cat(args![TRUST]).stderr.contains("expired"));

    rig.write(HEAD, second);
    origin.recover();
    // The first of these looks may have begun before the head expired.
    let heads_asked = || origin.requests().iter().filter(|r| r.file().ends_with("head")).count();
    let before = heads_asked();
    eventually(|| heads_asked() > before + 3);
    assert_eq!(mount.status()["revision"], 1);
    assert!(mount.log().contains("older than revision 3"));
}

#[test]
fn a_withdrawn_key_no_longer_binds() {
    let site @ Signed { rig, .. } = &Signed::new();
    site.publish_text("stolen", args![format!("--revision={}", (1_u64 << 62) - 1)]);
    rig.run(args!["pin", site.mount(&[]).path]).ok();
    rig.run(args!["key", "generate", "new.pem"]).ok();
    fs::remove_dir_all(rig.path("www/_vouchfs")).unwrap();
    rig.write("www/file", "mended");
    rig.publish(&rig.path("www"), args!["--sign=new.pem"]);

    let successor = "--trust=new.pub.pem";
    site.cat(args![TRUST, successor]).fails(3, "older than revision");
    assert_eq!(site.cat(args![successor]).ok(), b"mended");
    // Trusting the old key again brings its floor back.
    site.cat(args![TRUST, successor]).fails(3, "older than revision");

    drop(rig.mount(args![site.origin.url, successor]));
    site.go_offline();
    assert_eq!(rig.mount(args![site.origin.url, successor]).read("file"), b"mended");
}

#[test]
fn any_root_can_be_mounted_and_leaves_the_floor_and_the_pins_alone() {
    let site @ Signed { rig, origin } = &Signed::new();
    rig.write("www/file", "one");
    let first_root = site.publish(args!["--snapshot"]);
    let first = fs::read(rig.path(HEAD)).unwrap();
    site.publish_text("two", &[]);
    rig.run(args!["pin", site.mount(&[]).path]).ok();

    let old = rig.mount(args![origin.url, TRUST, "--root", first_root]);
    assert_eq!(old.read("file"), b"one");
    rig.run(args!["pin", old.path]).ok();
    drop(old);
    rig.write(HEAD, first);
    site.cat(args![TRUST]).fails(3, "older than revision 2");
    site.go_offline();
    assert_eq!(site.mount(&[]).read("file"), b"two");
}

#[test]
fn a_damaged_record_of_revisions_is_refused_with_its_remedy() {
    let site @ Signed { rig, .. } = &Signed::new();
    let first = site.publish_text("one", &[]);
    site.publish_text("two", &[]);
    site.cat(args![TRUST]).ok();
    rig.write(HEAD, first);
    let records = tree::files(&rig.path(".local/state/vouchfs/roots"));
    for record in &records {
        fs::write(record, "").unwrap();
    }
    site.cat(args![TRUST]).fails(1, "delete it to accept");
    for record in &records {
        fs::remove_file(record).unwrap();
    }
    assert_eq!(site.cat(args![TRUST]).ok(), b"one");
}

#[test]
fn the_pinned_head_is_a_floor_when_the_state_folder_is_lost() {
    let site @ Signed { rig, .. } = &Signed::new();
    let first = site.publish_text("one", &[]);
    site.publish_text("two", &[]);
    rig.run(args!["pin", site.mount(&[]).path]).ok();
    let lose_state = || fs::remove_dir_all(rig.path(".local/state/vouchfs/roots")).unwrap();
    lose_state();
    rig.write(HEAD, first);
    site.cat(args![TRUST]).fails(3, "older than revision 2");
    lose_state();
    site.go_offline();
    assert_eq!(site.mount(&[]).read("file"), b"two");
}

#[test]
fn a_remote_list_under_trust_starts_offline_and_cannot_vouch_for_a_root() {
    let site @ Signed { rig, origin } = &Signed::new();
    rig.write("www/tools/file", "signed");
    rig.publish(&rig.path("www/tools"), args!["--sign=key.pem"]);
    rig.write("www/other/file", "unsigned");
    let unsigned_root = rig.publish(&rig.path("www/other"), &[]);
    rig.write("www/list.toml", "[[mount]]\npath = 'tools'\nsource = 'tools/'\n");
    let list = format!("{}list.toml", origin.url);
    let source = args![list, TRUST, "--trust-origin"];
    assert_eq!(rig.mount(source).read("tools/file"), b"signed");
    origin.go_down();
    assert_eq!(rig.mount(source).read("tools/file"), b"signed");

    site.origin.recover();
    let entry = format!("[[mount]]\npath = 'tools'\nsource = 'other/'\nroot = '{unsigned_root}'\n");
    rig.write("www/list.toml", entry);
    let cat = |source: &[&std::ffi::OsStr]| {
        rig.run(&[args!["cat", source[0], "tools/file"], &source[1..]].concat())
    };
    cat(source).fails(3, "pin the list with --root");
    // Nor does the list gain that right by being remembered.
    let report = rig.run(args!["inspect", list, "--trust-origin", "--json"]).json();
    origin.go_down();
    assert_ne!(cat(source).code, Some(0));
    origin.recover();

    let list_root = report["root"].as_str().unwrap();
    assert_eq!(cat(args![list, TRUST, "--root", list_root]).ok(), b"unsigned");
    assert_eq!(cat(args!["www/list.toml", TRUST]).ok(), b"unsigned");
}

#[test]
fn the_pinned_entry_of_a_list_is_a_floor_and_a_fallback_under_any_token() {
    let site @ Signed { rig, origin } = &Signed::new();
    let write_list = |token: &str| {
        rig.write("list.toml", format!("[[mount]]\npath = 't'\nsource = '{}?{token}'", origin.url));
    };
    let first = site.publish_text("one", &[]);
    site.publish_text("two", &[]);
    write_list("monday");
    rig.run(args!["pin", rig.mount(args!["list.toml", TRUST]).path]).ok();

    let lose_state = || fs::remove_dir_all(rig.path(".local/state/vouchfs")).unwrap();
    write_list("tuesday");
    lose_state();
    rig.write(HEAD, first);
    rig.run(args!["cat", "list.toml", "t/file", TRUST]).fails(3, "older than revision 2");
    lose_state();
    site.go_offline();
    assert_eq!(rig.mount(args!["list.toml", TRUST]).read("t/file"), b"two");
}

#[test]
fn the_entry_of_a_list_names_its_tree() {
    let site @ Signed { rig, origin } = &Signed::new();
    site.publish_text("first", &[]);
    site.cat(args![TRUST]).ok();
    site.publish_text("second", args!["--tree=second"]);
    let entry = format!("[[mount]]\npath = 't'\nsource = '{}?tree=second'\n", origin.url);
    let cat = || rig.run(args!["cat", "list.toml", "t/file", TRUST]);
    rig.write("list.toml", &entry);
    cat().fails(3, "in the entry of a list");
    rig.write("list.toml", entry + "Tree = ' second '");
    assert_eq!(cat().ok(), b"second");
}

#[test]
fn at_the_first_contact_a_mirror_cannot_choose_the_tree() {
    let site @ Signed { rig, .. } = &Signed::new();
    site.publish_text("meant", &[]);
    rig.write("mirror/file", "other");
    rig.publish(&rig.path("mirror"), args!["--sign=key.pem", "--revision=9"]);
    let report = rig.run(args!["inspect", site.origin.url, TRUST, "--origin=mirror", "--json"]);
    assert_eq!(report.json()["tree"], "www");
}
