//! What goes on working while readers, or the mount itself, are stuck.

use std::process::Stdio;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::args;
use crate::rig::crowd::together;
use crate::rig::formats::in_every_format;
use crate::rig::{self, Fault, KIB, MIB, Rig, assert_same, eventually, is_mounted, noise};

#[test]
fn readers_stuck_on_a_dead_origin_hold_up_neither_cached_reads_nor_df_and_can_be_killed() {
    let content = noise(1, 40 * MIB);
    in_every_format(&content, |site| {
        site.mount(&[]).read_at("file", 0, MIB).unwrap();
        // Whatever had to wait for these readers would wait for longer than a test may.
        let mount = site.mount(args!["--timeout=1h", "--no-prefetch"]);
        site.origin.misbehave_always(Fault::Stall);
        let asked = site.origin.requests().len();
        let file = mount.path.join("file");
        let start_reader = |skip| {
            let words = [format!("if={}", file.display()), format!("skip={skip}"), "bs=1M".into()];
            site.rig.program("dd").args(words).stdout(Stdio::null()).spawn().unwrap()
        };
        let mut readers = Vec::from_iter((8..40).map(start_reader));
        eventually(|| site.origin.requests().len() > asked);

        assert_same(&mount.read_at("file", 0, 200 * KIB).unwrap(), &content[..200 * KIB]);
        assert!(rustix::fs::statvfs(&mount.path).unwrap().f_blocks >= 10_240);
        assert_eq!(mount.status()["failed_requests"], 0);
        for reader in &mut readers {
            assert!(reader.try_wait().unwrap().is_none());
            reader.kill().unwrap();
        }
        for reader in &mut readers {
            reader.wait().unwrap();
        }
        rig::signal(mount.pid(), Signal::TERM);
        eventually(|| !is_mounted(&mount.path));
    });
}

#[test]
fn all_programs_that_wait_for_one_page_have_their_answer_at_the_timeout() {
    let rig = Rig::default();
    rig.write("www/folder/inner", "inner");
    let site = rig.site(&noise(2, MIB), &[]);
    let mount = rig.mount(&site.source(args!["--timeout=2s", "--no-prefetch"]));
    mount.path.join("file").metadata().unwrap();
    site.origin.misbehave_always(Fault::Stall);
    for name in ["file", "folder/inner"] {
        let began = Instant::now();
        together(&[name; 128], |name| mount.assert_eio(name, 0));
        // In turn, they would take a minute.
        assert!(began.elapsed() < Duration::from_secs(15), "{name}: {:?}", began.elapsed());
    }
}

#[test]
fn a_warm_mount_whose_source_cannot_be_right_is_not_healthy() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let mount = |source: &str| rig.mount(args![source, "--root", site.root]);
    assert_eq!(mount(&site.origin.url).read("file"), b"content");
    assert_eq!(mount(&site.origin.url).status()["healthy"], true);

    let without_scheme = mount(site.origin.url.trim_start_matches("http://"));
    eventually(|| without_scheme.log().contains("starts with http://"));
    assert_eq!(without_scheme.status()["healthy"], false);
    assert_eq!(without_scheme.read("file"), b"content");

    let elsewhere = mount(&format!("{}elsewhere/", site.origin.url));
    eventually(|| elsewhere.status()["healthy"] == false);
}

#[test]
fn force_frees_the_programs_that_wait_for_a_stopped_mount() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let mount = rig.mount(&site.source(&[]));
    let pid = mount.pid();
    rig::signal(pid, Signal::STOP);
    let mut reader =
        rig.program("cat").arg(mount.path.join("file")).stderr(Stdio::null()).spawn().unwrap();
    let waits_in = format!("/proc/{}/wchan", reader.id());
    eventually(|| std::fs::read_to_string(&waits_in).unwrap().contains("request_wait"));
    rig.run(args!["unmount", "--force", mount.path]).ok();
    let status = reader.wait().unwrap();
    rig::signal(pid, Signal::CONT);
    assert!(!status.success() && !is_mounted(&mount.path));
}
