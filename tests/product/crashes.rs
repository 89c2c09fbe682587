//! The process that serves a mount dies, and programs read on.

use std::fs::{self, File};
use std::io::Read;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::time::Duration;

use rustix::process::Signal;

use crate::args;
use crate::rig::formats::in_every_format;
use crate::rig::mapping::Mapping;
use crate::rig::process::{has_ended, supervisor_of};
use crate::rig::signed::{Signed, TRUST};
use crate::rig::{self, Fault, MIB, Mount, Rig, assert_same, eventually, is_mounted, noise, tree};

/// A path through an open directory, as a working directory gives one.
fn through(dir: &File, name: &str) -> PathBuf {
    format!("/proc/self/fd/{}/{name}", dir.as_raw_fd()).into()
}

fn rest_of(mut file: &File) -> Vec<u8> {
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes).unwrap();
    bytes
}

#[test]
fn open_files_and_mappings_read_on_after_a_kill_or_an_abort() {
    let content = noise(1, 12 * MIB);
    in_every_format(&content, |site| {
        let mount = site.mount(args!["--no-prefetch"]);
        let file = File::open(mount.path.join("file")).unwrap();
        let mapping = Mapping::of(&file);
        let before = file.metadata().unwrap();
        mount.crash(Signal::KILL);
        assert_same(&mapping[9 * MIB..][..100], &content[9 * MIB..][..100]);
        std::thread::sleep(Duration::from_secs(1));
        mount.crash(Signal::ABORT);
        assert_same(&rest_of(&file), &content);
        let listed =
            fs::read_dir(&mount.path).unwrap().next().unwrap().unwrap().metadata().unwrap();
        assert_eq!((listed.ino(), listed.mtime()), (before.ino(), before.mtime()));
        assert_eq!(mount.status()["restarts"], 2);
        assert!(mount.log().contains("was ended by SIGABRT; this is restart 2"), "{}", mount.log());
    });
}

#[test]
fn a_read_that_was_waiting_is_answered_by_the_next_process() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let mount = rig.mount(&site.source(args!["--timeout=1h", "--no-prefetch"]));
    site.origin.misbehave_on_files(Fault::Stall);
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| mount.read("file"));
        eventually(|| site.origin.requests().iter().any(|request| request.path == "/file"));
        site.origin.recover();
        mount.crash(Signal::KILL);
        assert_eq!(reader.join().unwrap(), b"content");
    });
}

#[test]
fn a_listing_goes_on_where_it_was() {
    let rig = Rig::default();
    for number in 0..3000 {
        rig.write(&format!("www/deep/wide/{number:04}"), "");
    }
    tree::make_awkward(&rig.dir("www/awkward"));
    let site = rig.site(b"content", &[]);
    let mount = rig.mount(&site.source(&[]));
    let mut listing = fs::read_dir(mount.path.join("deep/wide")).unwrap();
    let mut names = Vec::from_iter(listing.by_ref().take(10).map(|one| one.unwrap().file_name()));
    assert_eq!(tree::files(&mount.path.join("awkward/empty")).len(), 0);
    mount.crash(Signal::KILL);
    names.extend(listing.map(|one| one.unwrap().file_name()));
    assert_eq!(
        names,
        Vec::from_iter((0..3000).map(|n| std::ffi::OsString::from(format!("{n:04}"))))
    );
    tree::assert_equal(&mount.path, &rig.path("www"));
}

#[test]
fn each_open_file_keeps_its_own_revision() {
    let site = Signed::new();
    let write = |revision: u64| {
        site.rig.write("www/a/b/file", noise(revision, MIB));
        site.rig.write(&format!("www/only{revision}/name"), revision.to_string());
    };
    write(1);
    site.rig.write("www/same/file", "same");
    site.publish(args!["--snapshot"]);
    let mount = site.mount(args!["--no-prefetch"]);
    let same = File::open(mount.path.join("same")).unwrap();
    let removed = File::open(mount.path.join("only1")).unwrap();
    let mut files = Vec::new();
    for revision in 2..5 {
        files.push(File::open(mount.path.join("a/b/file")).unwrap());
        fs::remove_dir_all(site.rig.path(format!("www/only{}", revision - 1))).unwrap();
        write(revision);
        site.update(&mount, args!["--snapshot"]);
        mount.crash(Signal::KILL);
    }
    for (revision, file) in (1..).zip(&files) {
        assert_same(&rest_of(file), &noise(revision, MIB));
    }
    assert_eq!(fs::read(through(&removed, "name")).unwrap(), b"1");
    assert_same(&mount.read("a/b/file"), &noise(4, MIB));

    // What no revision has changed does not depend on the one that it was first seen in.
    site.rig.run(args!["prune", "www", "--keep=1"]).ok();
    site.rig.run(args!["cache", "clear"]).ok();
    mount.crash(Signal::KILL);
    assert_eq!(fs::read(through(&same, "file")).unwrap(), b"same");
}

#[test]
fn a_restart_needs_neither_the_origin_nor_the_files_of_the_start() {
    let site = Signed::new();
    site.publish_text("text", &[]);
    let mount = Mount { rig: &site.rig, path: site.rig.mountpoint() };
    let script = r#"mkdir start && cd start && cp ../key.pub.pem . &&
        "$1" mount "$2" "$3" "$4" --cache-dir ../cache --credentials <(echo) && rm key.pub.pem"#;
    let mut bash = site.rig.program("bash");
    bash.args(args!["-c", script, "bash", rig::BINARY, site.origin.url, mount.path, TRUST]);
    rig::run(&mut bash).ok();
    let file = File::open(mount.path.join("file")).unwrap();
    assert_eq!(rest_of(&file), b"text");
    site.rig.run(args!["prefetch", mount.path]).ok();
    site.origin.go_down();
    mount.crash(Signal::KILL);
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    let mut bytes = [0; 4];
    file.read_exact_at(&mut bytes, 0).unwrap();
    assert_eq!(&bytes, b"text");
}

#[test]
fn a_kill_while_the_kernel_is_told_of_a_revision_hangs_nothing() {
    let site = Signed::new();
    site.rig.write("www/dir/name", "first");
    site.publish(args!["--snapshot"]);
    let port = format!("--listen=127.0.0.1:{}", rig::free_port());
    let mount = site.mount(args!["--timeout=1h", "--no-prefetch", port]);
    assert_eq!(mount.read("dir/name"), b"first");
    let pid = mount.pid();
    // Each kill finds lookups under way in a directory whose names are being dropped.
    std::thread::scope(|scope| {
        let updates = scope.spawn(|| {
            for round in 0..12 {
                for number in 0..300 {
                    site.rig.write(&format!("www/dir/{number}"), round.to_string());
                }
                site.publish(args!["--snapshot"]);
                std::thread::sleep(Duration::from_millis(round * 12));
                mount.crash(Signal::KILL);
            }
        });
        for number in (0..300).cycle().take_while(|_number| !updates.is_finished()) {
            match mount.path.join(format!("dir/{number}")).metadata() {
                Err(error) if error.kind() != std::io::ErrorKind::NotFound => panic!("{error}"),
                _ => {}
            }
        }
    });
    eventually(|| has_ended(pid) && mount.status()["revision"] == 13);
    tree::assert_equal(&mount.path, &site.rig.path("www"));
}

#[test]
fn signals_to_either_process_end_both_and_the_mount() {
    let mut rig = Rig::default();
    // The tests may run under `nohup`, which a mount honours.
    rig.launcher = vec!["env".into(), "--default-signal=HUP".into()];
    let site = rig.site(b"content", &[]);
    for signal in [Signal::TERM, Signal::INT, Signal::HUP] {
        for target in 0..2 {
            let mount = rig.mount(&site.source(&[]));
            mount.crash(Signal::KILL);
            let pids = [mount.pid(), supervisor_of(mount.pid()).unwrap()];
            rig::signal(pids[target], signal);
            eventually(|| pids.into_iter().all(has_ended));
            assert!(!is_mounted(&mount.path));
        }
    }
}

#[test]
fn a_mount_outlives_its_supervisor_unless_that_was_a_command_in_the_foreground() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let mount = rig.mount(&site.source(&[]));
    let supervisor = supervisor_of(mount.pid()).unwrap();
    rig::signal(supervisor, Signal::KILL);
    eventually(|| has_ended(supervisor));
    assert_eq!(mount.read("file"), b"content");

    let mount = Mount { rig: &rig, path: rig.mountpoint() };
    let line = [args!["mount"], &site.source(args![mount.path, "-f"])].concat();
    let mut command = rig.command(&line).spawn().unwrap();
    eventually(|| rig.run(args!["status", mount.path]).code == Some(0));
    mount.crash(Signal::KILL);
    assert_eq!(command.try_wait().unwrap(), None);
    command.kill().unwrap();
    command.wait().unwrap();
    eventually(|| !is_mounted(&mount.path));
}

#[test]
fn a_local_list_or_descriptor_that_has_changed_is_shown_as_it_was() {
    let rig = Rig::default();
    let content = noise(2, 3 * MIB);
    let file = rig.write("file", &content);
    rig.write("list.toml", "[[mount]]\npath = 'file'\nsource = 'file.ci'\norigin = 'file'\n");
    rig.publish(&file, args!["-o", "file.ci"]);
    let mounts = [args!["list.toml"], args!["file.ci", "--origin=file"]]
        .map(|source| rig.mount(&[source, args!["--cache-size=0"]].concat()));
    rig.write("list.toml", "# something else");
    fs::remove_file(rig.path("file.ci")).unwrap();
    for mount in &mounts {
        mount.crash(Signal::KILL);
        assert_same(&mount.read("file"), &content);
    }
}

#[test]
fn a_mount_of_the_working_directory_keeps_its_relative_source() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let mount = Mount { rig: &rig, path: rig.mountpoint() };
    let mut command =
        rig.command(args!["mount", "../www", ".", "--root", site.root, "--cache-size=0"]);
    rig::run(command.current_dir(&mount.path)).ok();
    mount.crash(Signal::KILL);
    assert_eq!(mount.read("file"), b"content");
}

#[test]
fn a_signal_unmounts_after_a_directory_above_was_renamed() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    rig.run(&[args!["mount"], &site.source(args![rig.dir("old/m")])].concat()).ok();
    fs::rename(rig.path("old"), rig.path("new")).unwrap();
    let mount = Mount { rig: &rig, path: rig.path("new/m") };
    rig::signal(mount.pid(), Signal::TERM);
    eventually(|| !is_mounted(&mount.path));
}

#[test]
fn a_mount_that_cannot_be_taken_over_gives_its_programs_an_error() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    // Another program takes its port while there is no worker.
    let doomed = || {
        let address = format!("127.0.0.1:{}", rig::free_port());
        let mount = rig.mount(&site.source(args!["--metrics", address]));
        let pid = mount.pid();
        let supervisor = supervisor_of(pid).unwrap();
        rig::signal(supervisor, Signal::STOP);
        rig::signal(pid, Signal::KILL);
        eventually(|| has_ended(pid));
        let port = std::net::TcpListener::bind(address).unwrap();
        rig::signal(supervisor, Signal::CONT);
        (mount, supervisor, port)
    };
    let (mount, supervisor, _port) = doomed();
    rig.run(args!["status", "--check", mount.path]).fails(1, "no other answers yet");
    rig.run(args!["unmount", mount.path]).ok();
    eventually(|| has_ended(supervisor));
    assert!(!mount.log().contains("giving up"));

    let (mount, _, _port) = doomed();
    let error = fs::read(mount.path.join("file")).unwrap_err();
    assert!(matches!(error.raw_os_error(), Some(libc::ECONNABORTED | libc::ENOTCONN)), "{error}");
    rig.run(args!["status", "--check", mount.path]).fails(1, "is dead");
    eventually(|| mount.log().contains("giving up"));
    assert!(mount.log().lines().count() < 100, "{}", mount.log());
}
