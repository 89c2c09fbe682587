//! PPSPP live streams, with our own source.

use std::collections::HashSet;
use std::fs;
use std::io::{Read, Write};
use std::process::Stdio;
use std::time::Duration;

use crate::args;
use crate::flic_network::watch;
use crate::peers::LISTEN;
use crate::rig::{KIB, MIB, Rig, assert_same, eventually, noise};

#[test]
fn tail_follows_a_live_stream_whose_start_becomes_an_error() {
    let rig = Rig::default();
    let content = noise(8, 3 * MIB);
    let mut source = rig.serve(args!["live", LISTEN, "--window=1M"]);
    let mut input = source.process.stdin.take().unwrap();
    let mount = rig.mount(args![source.url, "--window=1M"]);
    let len = || fs::metadata(mount.path.join("data")).unwrap().len() as usize;
    assert_eq!(len(), 0);
    let mut tail = rig
        .program("tail")
        .args(["-c+1", "-f", "-s0.05"])
        .arg(mount.path.join("data"))
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    for part in content[..90 * KIB].chunks(45 * KIB) {
        input.write_all(part).unwrap();
        let mut seen = vec![0; part.len()];
        tail.stdout.as_mut().unwrap().read_exact(&mut seen).unwrap();
        assert_same(&seen, part);
    }
    tail.kill().unwrap();
    tail.wait().unwrap();

    input.write_all(&content[90 * KIB..]).unwrap();
    drop(input);
    eventually(|| len() == content.len());
    assert_eq!(mount.read_at("data", 0, 10).unwrap_err().raw_os_error(), Some(libc::EIO));
    assert!(mount.log().contains("discarded"));
    let kept = 2 * MIB + 2 * KIB;
    assert_same(&mount.read_at("data", kept, content.len() - kept).unwrap(), &content[kept..]);
    let late = rig.run(args!["cat", source.url]).ok();
    assert!(late.len() > MIB - 2 * KIB);
    assert!(content.ends_with(&late));
    rig.run(args!["get", source.url, "copy"]).fails(2, "live stream");
}

#[test]
fn a_mount_relays_a_live_stream() {
    for options in [args!["--sign-all"], args!["--addressing=bytes64", "--chunks-per-signature=4"]]
    {
        let rig = Rig::default();
        let content = noise(9, 100_500);
        let mut source = rig.serve(&[args!["live", LISTEN], options].concat());
        source.process.stdin.take().unwrap().write_all(&content).unwrap();
        let relay = rig.mount(args![source.url, LISTEN]);
        eventually(|| relay.read("data") == content);
        let url = source.url.replace(source.address(), &relay.address());
        drop(source);
        assert_same(&rig.run(args!["cat", url]).ok(), &content);
    }
}

#[test]
fn cat_joins_a_moving_stream_whose_window_is_full() {
    let rig = Rig::default();
    let content = noise(10, 6 * MIB);
    let mut source = rig.serve(args!["live", LISTEN, "--window=4M"]);
    let mut input = source.process.stdin.take().unwrap();
    let (past, future) = content.split_at(5 * MIB);
    input.write_all(past).unwrap();
    let joined = std::thread::scope(|scope| {
        scope.spawn(move || {
            for part in future.chunks(4 * KIB) {
                input.write_all(part).unwrap();
                std::thread::sleep(Duration::from_millis(10));
            }
        });
        rig.run(args!["cat", source.url]).ok()
    });
    assert!(joined.len() >= 2 * MIB && content.ends_with(&joined));
}

#[test]
fn fixed_signatures_all_cover_one_number_of_chunks_however_the_input_comes() {
    let rig = Rig::default();
    let content = noise(11, 21 * KIB + 5);
    let mut source =
        rig.serve(args!["live", LISTEN, "--chunks-per-signature=8", "--fixed-signatures"]);
    let mut input = source.process.stdin.take().unwrap();
    for part in content.chunks(7 * KIB) {
        input.write_all(part).unwrap();
        std::thread::sleep(Duration::from_millis(300));
    }
    drop(input);
    let (relay, datagrams) = watch(source.address());
    let url = source.url.replace(source.address(), relay.trim_start_matches("udp://"));
    assert_same(&rig.run(args!["cat", url]).ok(), &content);

    // After the channel id: the munro's INTEGRITY of 41 bytes, and its SIGNED_INTEGRITY.
    let mut munros = HashSet::new();
    for datagram in datagrams.lock().unwrap().iter() {
        if datagram.len() > 54 && datagram[4] == 4 && datagram[45] == 7 {
            munros.insert((datagram[49], datagram[53]));
        }
    }
    assert_eq!(munros, HashSet::from([(0, 7), (8, 15), (16, 23)]));
}

#[test]
fn variable_chunks_bring_each_short_write_at_once() {
    for options in [args!["--sign-all"], args!["--max-delay=100ms"]] {
        let rig = Rig::default();
        let mut source = rig.serve(&[args!["live", LISTEN, "--variable-chunks"], options].concat());
        let mut input = source.process.stdin.take().unwrap();
        let mount = rig.mount(args![source.url]);
        let mut written = Vec::new();
        for part in [b"one\n".to_vec(), noise(12, 5000), b"three\n".to_vec()] {
            input.write_all(&part).unwrap();
            written.extend(part);
            eventually(|| mount.read("data") == written);
        }
        drop(input);
        assert_same(&rig.run(args!["cat", source.url]).ok(), &written);
    }
}

#[test]
fn a_finished_stream_is_seeded_whole_as_static_content() {
    for chunks in ["--chunk-size=2048", "--variable-chunks"] {
        let rig = Rig::default();
        let content = noise(13, 2 * MIB);
        let mut source = rig.serve(args!["live", LISTEN, "--window=1M", "--save=saved", chunks]);
        source.process.stdin.take().unwrap().write_all(&content).unwrap();
        let address = source.more.next().unwrap().unwrap();
        assert!(address.contains(source.address()));
        assert_same(&rig.run(args!["cat", address]).ok(), &content);
        assert_same(&fs::read(rig.path("saved")).unwrap(), &content);
        let window = rig.run(args!["cat", source.url]).ok();
        assert!(window.len() > MIB / 2 && content.ends_with(&window));
        rig.run(args!["serve", "live", LISTEN, "--save=saved"]).fails(1, "exists");

        if chunks == "--chunk-size=2048" {
            let root = rig.publish(&rig.path("saved"), args!["--format=ppspp", chunks]);
            assert!(address.contains(root.split(':').nth(2).unwrap()));
        }
    }
}

#[test]
fn a_viewer_starts_at_what_a_relay_has_fetched() {
    let rig = Rig::default();
    let content = noise(21, MIB + 5);
    let mut source = rig.serve(args!["live", LISTEN]);
    source.process.stdin.take().unwrap().write_all(&content).unwrap();
    eventually(|| rig.run(args!["cat", source.url]).ok() == content);
    let relay = rig.mount(args![source.url, LISTEN]);
    assert_same(
        &relay.read_at("data", MIB - 64 * KIB, 64 * KIB).unwrap(),
        &content[MIB - 64 * KIB..MIB],
    );
    let url = source.url.replace(source.address(), &relay.address());
    drop(source);
    let seen = rig.run(args!["cat", url, "--timeout=5"]).ok();
    assert!(seen.len() > 64 * KIB && content.ends_with(&seen));
}

#[test]
fn a_viewer_with_a_small_window_joins_a_stream_of_large_variable_chunks() {
    let rig = Rig::default();
    let content = noise(22, 8 * MIB);
    let mut source = rig.serve(args!["live", LISTEN, "--variable-chunks", "--chunk-size=4096"]);
    source.process.stdin.take().unwrap().write_all(&content).unwrap();
    eventually(|| rig.run(args!["cat", source.url]).ok() == content);
    let seen = rig.run(args!["cat", source.url, "--window=1M"]).ok();
    assert!(seen.len() > MIB / 4 && content.ends_with(&seen));
}

#[test]
fn a_mount_that_has_missed_a_variable_chunk_fails_at_its_end() {
    let rig = Rig::default();
    let mut source = rig.serve(args!["live", LISTEN, "--variable-chunks", "--window=1M"]);
    let mut input = source.process.stdin.take().unwrap();
    let mount = rig.mount(args![source.url]);
    let pid = mount.pid();
    crate::rig::signal(pid, rustix::process::Signal::STOP);
    input.write_all(&noise(23, 3 * MIB)).unwrap();
    crate::rig::signal(pid, rustix::process::Signal::CONT);
    eventually(|| fs::read(mount.path.join("data")).is_err());
    assert!(mount.log().contains("discarded"));
}

#[test]
fn a_window_holds_two_fixed_signatures() {
    let options = args![
        "--window=1M",
        "--chunk-size=32768",
        "--chunks-per-signature=64",
        "--fixed-signatures"
    ];
    Rig::default()
        .run(&[args!["serve", "live", LISTEN], options].concat())
        .fails(2, "two signatures");
}

#[test]
fn a_recording_that_was_cut_meanwhile_is_not_seeded() {
    let rig = Rig::default();
    let mut source = rig.serve(args!["live", LISTEN, "--save=saved"]);
    let mut input = source.process.stdin.take().unwrap();
    input.write_all(&noise(24, 4 * KIB)).unwrap();
    eventually(|| fs::metadata(rig.path("saved")).unwrap().len() == 4096);
    rig.write("saved", "");
    input.write_all(&noise(25, KIB)).unwrap();
    drop(input);
    assert!(source.more.next().is_none());
    assert_eq!(source.process.wait().unwrap().code(), Some(1));
}

#[test]
fn a_mount_that_joins_a_stream_of_variable_chunks_late_is_healthy() {
    let rig = Rig::default();
    let mut source = rig.serve(args!["live", LISTEN, "--variable-chunks", "--window=1M"]);
    source.process.stdin.take().unwrap().write_all(&noise(26, 2 * MIB)).unwrap();
    let mount = rig.mount(args![source.url]);
    eventually(|| mount.log().contains("start is discarded"));
    rig.run(args!["status", "--check", mount.path]).ok();
}
