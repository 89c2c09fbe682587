//! Faults of the machine itself: its name service, its disk and its mount table. These need root.

use std::fs::{self, File};
use std::net::TcpListener;
use std::process::Command;

use rustix::mount::{MountFlags, UnmountFlags};

use crate::args;
use crate::rig::formats::in_every_format;
use crate::rig::lan::Lan;
use crate::rig::{self, Fault, MIB, Origin, Rig, assert_same, eventually, noise};

#[test]
fn a_full_disk_costs_one_warning_and_the_cache_goes_on_when_there_is_room() {
    let content = noise(1, 6 * MIB);
    in_every_format(&content, |site| {
        let disk = site.rig.dir("disk");
        rustix::mount::mount("tmpfs", &disk, "tmpfs", MountFlags::empty(), c"size=12m").unwrap();
        let options = args!["--cache-dir=disk/cache"];
        let hog = site.rig.write("disk/hog", noise(2, 11 * MIB));
        let mount = site.mount(options);
        assert_same(&mount.read_at("file", 0, 3 * MIB).unwrap(), &content[..3 * MIB]);
        eventually(|| mount.log().contains("No space left"));
        assert!(mount.log().matches("No space left").count() < 3, "{}", mount.log());
        drop(mount);

        fs::remove_file(hog).unwrap();
        assert_same(&site.mount(options).read("file"), &content);
        site.origin.go_down();
        assert_same(&site.mount(options).read("file"), &content);
        rustix::mount::unmount(&disk, UnmountFlags::DETACH).unwrap();
    });
}

#[test]
fn a_filesystem_that_covers_a_mount_is_left_alone() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let mount = rig.mount(&site.source(&[]));
    rustix::mount::mount("tmpfs", &mount.path, "tmpfs", MountFlags::empty(), None).unwrap();
    let outcome = rig.run(args!["unmount", mount.path]);
    File::create(mount.path.join("writable")).unwrap();
    rustix::mount::unmount(&mount.path, UnmountFlags::empty()).unwrap();
    outcome.fails(1, "another filesystem is mounted over it");
}

#[test]
fn a_name_may_lead_nowhere_first_then_fail_and_then_change() {
    // Without a route, no question for a name leaves this network.
    let lan = Lan::default();
    let content = noise(3, 8 * MIB);
    let rig = lan.switch.rig();
    let root = rig.publish(rig.write("www/file", &content).parent().unwrap(), &[]);
    let [silent, first, second] = [1, 2, 3].map(|host| {
        let listener =
            lan.switch.enter(|| TcpListener::bind(format!("127.0.0.{host}:80")).unwrap());
        Origin::on(listener, &rig.path("www"))
    });
    silent.misbehave_always(Fault::Stall);
    let names = rig.write("hosts", "127.0.0.1 origin\n127.0.0.2 origin\n");
    let point = rig.mountpoint();
    let script = r#"mount --bind hosts /etc/hosts && exec "$@""#;
    let mut command = rig.program("unshare");
    command.args(["--mount", "sh", "-c", script, "sh", rig::BINARY]);
    command.args(["mount", "-f", "http://origin/", "--timeout=6s", "--root", &root]);
    let mut daemon = command.arg(&point).spawn().unwrap();
    let file = format!("/proc/{}/root{}/file", daemon.id(), point.display());
    eventually(|| fs::exists(&file).unwrap_or(false));
    assert!(!silent.requests().is_empty());

    let read_page_at = |offset: usize| {
        let mut dd = Command::new("dd");
        dd.arg(format!("if={file}")).arg(format!("skip={}", offset / 4096));
        dd.args(["bs=4K", "count=1"]);
        assert_same(&rig::run(&mut dd).ok(), &content[offset..][..4096]);
    };
    // Hanging up makes the next request look the name up.
    let mut fault = Some(Fault::HangUp);
    first.misbehave(move |_| fault.take());
    fs::write(&names, "").unwrap();
    read_page_at(2 * MIB);
    first.go_down();
    fs::write(&names, "127.0.0.3 origin\n").unwrap();
    read_page_at(5 * MIB);
    rig::signal(daemon.id(), rustix::process::Signal::TERM);
    daemon.wait().unwrap();
    assert!(second.bytes() > 0);
}
