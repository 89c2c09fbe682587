//! Starts with nobody watching, health checks, logs, and the manners of a daemon.

use std::fs::{self, File};
use std::time::Duration;

use crate::args;
use crate::rig::signed::{Signed, TRUST};
use crate::rig::{self, Fault, Mount, Origin, Rig, eventually};

#[test]
fn a_service_waits_for_a_late_origin_and_a_command_does_not() {
    for fault in [Fault::HangUp, Fault::answer("503 Slow Down")] {
        let mut rig = Rig::default();
        let site = rig.site(b"content", &[]);
        site.origin.misbehave_always(fault);
        let mountpoint = rig.mountpoint();
        let line = args!["mount", site.origin.url, "--root", site.root, mountpoint, "--timeout=2s"];
        rig.run(line).fails(1, &site.origin.url);
        let prompt = site.origin.requests().len();

        rig.set_variables(&[("NOTIFY_SOCKET", "/nowhere")]);
        rig.run(line).fails(1, &site.origin.url);
        let asked = site.origin.requests().len();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                eventually(|| site.origin.requests().len() > asked + 2 * prompt);
                site.origin.recover();
            });
            assert_eq!(rig.mount(&site.source(&[])).read("file"), b"content");
        });
    }
}

#[test]
fn a_cached_signed_tree_starts_while_its_origin_is_silent_and_refreshes_behind_that() {
    let site = Signed::new();
    site.publish_text("first", &[]);
    assert_eq!(site.mount(&[]).read("file"), b"first");
    let mirror = Origin::serve(&site.rig.path("www"));
    let beside_mirror = format!("--origin={}", mirror.url);
    // Waiting for the origin would take longer than a test may.
    site.origin.misbehave_always(Fault::Stall);
    for option in ["--no-prefetch", &beside_mirror] {
        assert_eq!(site.mount(args!["--timeout=1h", option]).read("file"), b"first");
    }

    site.publish_text("second", &[]);
    site.origin.misbehave(|request| {
        request.file().ends_with("/head").then_some(Fault::Delay(Duration::from_secs(4)))
    });
    let mount = site.rig.mount(args![site.origin.url, TRUST]);
    assert_eq!(mount.read("file"), b"first");
    eventually(|| mount.status()["revision"] == 2 && mount.status()["healthy"] == true);
}

#[test]
fn refresh_looks_for_a_revision_now_and_check_says_what_is_wrong() {
    let site = Signed::new();
    let old_head = site.publish_text("first", &[]);
    let mount = site.rig.mount(args![site.origin.url, TRUST, "--refresh=1h"]);
    let refresh = || site.rig.run(args!["refresh", mount.path]);
    assert!(refresh().text().contains("1 of"));
    site.publish_text("second", &[]);
    assert_eq!(mount.read("file"), b"first");
    assert!(refresh().text().contains("2 of"));
    assert_eq!(mount.read("file"), b"second");
    assert_eq!(site.rig.run(args!["status", "--check", mount.path]).text(), "");

    site.rig.write(rig::signed::HEAD, old_head);
    refresh().fails(3, "older than revision 2");
    site.rig.run(args!["status", mount.path]).ok();
    let checked = site.rig.run(args!["status", "--check", "--json", mount.path]);
    assert!(checked.fails(1, "older than revision 2").stdout.starts_with(b"{"));
    site.rig.run(args!["status", "--check", site.rig.path("www")]).fails(1, "not a vouchfs mount");

    let plain = site.rig.site(b"content", args!["-o", "www/plain"]);
    let fixed = site.rig.mount(args!["www/plain", "--root", plain.root, "--origin=www"]);
    site.rig.run(args!["refresh", fixed.path]).fails(1, "--trust");
}

#[test]
fn a_log_follows_its_path() {
    let site = Signed::new();
    site.publish_text("first", &[]);
    let mount = site.mount(&[]);
    let log = mount.path.with_extension("log");
    fs::rename(&log, site.rig.path("rotated")).unwrap();
    site.rig.write("www/file", "second");
    site.update(&mount, &[]);
    eventually(|| {
        fs::read_to_string(&log).is_ok_and(|text| text.contains("updated to revision 2"))
    });
    assert!(!fs::read_to_string(site.rig.path("rotated")).unwrap().contains("updated"));
}

#[test]
fn lines_for_the_journal_have_their_priorities() {
    let site = Signed::new();
    site.publish_text("first", &[]);
    let mount = Mount { rig: &site.rig, path: site.rig.mountpoint() };
    let script = r#"exec 2>> journal; JOURNAL_STREAM=$(stat -Lc %d:%i journal) exec "$@""#;
    let start = |source: &str| {
        let mut shell = site.rig.program("sh");
        shell.args(args![
            "-c",
            script,
            "sh",
            rig::BINARY,
            "mount",
            "-f",
            source,
            mount.path,
            TRUST
        ]);
        shell.spawn().unwrap()
    };
    assert!(!start("nothing").wait().unwrap().success());
    let mut service = start(&site.origin.url);
    let journal = || fs::read_to_string(site.rig.path("journal")).unwrap();
    eventually(|| journal().contains("\n<5>mounted "));
    assert!(journal().starts_with("<3>vouchfs: "), "{}", journal());
    drop(mount);
    assert!(service.wait().unwrap().success());
}

#[test]
fn a_daemon_keeps_no_lock_that_it_inherited() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let mount = Mount { rig: &rig, path: rig.mountpoint() };
    let mut flock = rig.program("flock");
    flock.args(["lock", rig::BINARY, "mount"]).args(site.source(args![mount.path]));
    rig::run(&mut flock).ok();
    File::open(rig.path("lock")).unwrap().try_lock().unwrap();
    assert_eq!(mount.read("file"), b"content");
}

#[test]
fn a_low_limit_costs_a_warning_or_the_start_and_leaves_no_dead_mount() {
    let mut rig = Rig::default();
    let site = rig.site(&rig::noise(1, rig::MIB), &[]);
    rig.launcher = vec!["prlimit".into(), "--fsize=1000".into()];
    assert_eq!(rig.mount(&site.source(&[])).read("file").len(), rig::MIB);
    for limit in [12, 19, 31, 32, 33, 40] {
        rig.launcher = vec!["prlimit".into(), format!("--nofile={limit}")];
        let mount = Mount { rig: &rig, path: rig.mountpoint() };
        let outcome = rig.run(&[args!["mount"], &site.source(args![mount.path])].concat());
        if limit < 32 {
            outcome.fails(1, "ulimit -n");
            assert!(!rig::is_mounted(&mount.path));
        } else {
            outcome.ok();
            assert_eq!(mount.read("file").len(), rig::MIB);
        }
    }
}

#[test]
fn files_and_directories_have_an_empty_list_of_attributes() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let mount = rig.mount(&site.source(&[]));
    for path in [mount.path.clone(), mount.path.join("file")] {
        assert_eq!(rustix::fs::listxattr(&path, &mut [0u8; 0]), Ok(0));
        assert_eq!(rustix::fs::listxattr(&path, &mut [0u8; 100]), Ok(0));
    }
}

#[test]
fn a_record_is_saved_by_an_unmount_that_the_process_outlives() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let mount = rig.mount(&site.source(args!["--record=record"]));
    let _keeps_it_alive = File::open(mount.path.join("file")).unwrap();
    mount.read("file");
    rig.run(args!["unmount", "--lazy", mount.path]).ok();
    assert!(String::from_utf8_lossy(&fs::read(rig.path("record")).unwrap()).contains("file"));
}

#[test]
fn a_misspelled_variable_is_named_and_a_flag_undoes_a_switch() {
    let mut rig = Rig::default();
    let site = rig.site(b"content", &[]);
    rig.write(".config/vouchfs/vouchfs.conf", "noexec = true");
    let is_noexec = |mount: Mount| {
        rustix::fs::statvfs(&mount.path)
            .unwrap()
            .f_flag
            .contains(rustix::fs::StatVfsMountFlags::NOEXEC)
    };
    assert!(is_noexec(rig.mount(&site.source(&[]))));
    assert!(!is_noexec(rig.mount(&site.source(args!["--noexec=false"]))));

    rig.set_variables(&[("VOUCHFS_CACHESIZE", "0")]);
    let cat = rig.run(&[args!["cat"], &site.source(args!["file"])].concat());
    assert!(cat.stderr.contains("did you mean \"VOUCHFS_CACHE_SIZE\""), "{}", cat.stderr);
    assert_eq!(cat.ok(), b"content");
}
