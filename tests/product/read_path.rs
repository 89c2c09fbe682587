//! What a read of a tree asks of its origin, and how it fails.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::args;
use crate::rig::{BLOCK, Fault, KIB, MIB, Origin, Rig, Site, assert_same, eventually, noise};

fn cat(rig: &Rig, site: &Site, options: &[&std::ffi::OsStr]) -> crate::rig::Outcome {
    rig.run(&[args!["cat"], &site.source(options), args!["file", "--cache-size=0"]].concat())
}

#[test]
fn a_small_read_of_a_large_file_fetches_little() {
    let rig = Rig::default();
    let file = File::create(rig.dir("www").join("large")).unwrap();
    file.set_len(1100 * MIB as u64).unwrap();
    file.write_all_at(b"needle", 1060 * MIB as u64).unwrap();
    let site = rig.site(b"", &[]);
    let mount = rig.mount(&site.source(&[]));
    assert!(mount.read_at("large", 1060 * MIB, 4 * KIB).unwrap().starts_with(b"needle"));
    assert!(site.origin.bytes() < 160 * KIB, "{}", site.origin.bytes());
}

#[test]
fn a_sequential_read_takes_few_requests_on_reused_connections() {
    let rig = Rig::default();
    let content = noise(1, 70 * MIB);
    let site = rig.site(&content, &[]);
    assert_same(&cat(&rig, &site, &[]).ok(), &content);
    let requests = site.origin.requests().len();
    let connections = site.origin.connections();
    assert!(requests < 100 && connections < requests / 2, "{requests} on {connections}");
    assert!(site.origin.bytes() < content.len() + 64 * KIB);
}

#[test]
fn a_bad_block_fails_its_own_read_alone_and_is_named() {
    let rig = Rig::default();
    let content = noise(2, 20 * BLOCK);
    let site = rig.site(&content, &[]);
    site.origin.misbehave_on_files(Fault::Corrupt(7 * BLOCK as u64 + 9));
    let mount = rig.mount(&site.source(&[]));
    for block in 0..20 {
        match mount.read_at("file", block * BLOCK, BLOCK) {
            Ok(bytes) => assert!(block != 7 && bytes == content[block * BLOCK..][..BLOCK]),
            Err(error) => assert_eq!((block, error.raw_os_error()), (7, Some(libc::EIO))),
        }
    }
    let message = format!("file: block 7 from {} has the wrong hash", site.origin.url);
    assert!(mount.log().contains(&message), "{}", mount.log());
    let status = mount.status();
    assert!(
        status["rejected_blocks"].as_u64() > Some(0)
            && status["failed_requests"].as_u64() > Some(0)
    );
    assert!(status["recent_errors"][0]["message"].as_str().unwrap().starts_with(&message));
    assert!(content[..7 * BLOCK].starts_with(&cat(&rig, &site, &[]).fails(3, &message).stdout));

    site.origin.recover();
    assert_same(&mount.read("file"), &content);
}

#[test]
fn a_mirror_makes_up_for_a_corrupt_dead_or_silent_origin() {
    let rig = Rig::default();
    let content = noise(3, 3 * MIB);
    let site = rig.site(&content, &[]);
    let mirror = Origin::serve(&rig.path("www"));
    let origins = args!["--origin", site.origin.url, "--origin", mirror.url, "--timeout=6s"];
    site.origin.misbehave_on_files(Fault::Corrupt(MIB as u64));
    let outcome = cat(&rig, &site, origins);
    assert!(outcome.stderr.contains("block 16 from"), "{}", outcome.stderr);
    assert_same(&outcome.ok(), &content);
    assert_eq!(mirror.bytes(), BLOCK);
    for fault in [Fault::HangUp, Fault::Stall, Fault::Answer("404 Gone".into())] {
        site.origin.misbehave(move |_| Some(fault.clone()));
        assert_same(&cat(&rig, &site, origins).ok(), &content);
    }
}

#[test]
fn an_origin_that_ignores_ranges_is_not_read_over_and_over() {
    let rig = Rig::default();
    let content = noise(5, 100 * MIB);
    let site = rig.site(&content, &[]);
    site.origin.misbehave_on_files(Fault::IgnoreRange);
    assert_same(&cat(&rig, &site, &[]).ok(), &content);
    assert!(site.origin.bytes() < 2 * content.len(), "{}", site.origin.bytes());
}

#[test]
fn redirects_are_followed_without_the_credentials() {
    let rig = Rig::default();
    let site = rig.site(b"content", &[]);
    let front = Origin::serve(&rig.dir("nothing"));
    let target = site.origin.url.clone();
    front.misbehave(move |request| {
        Some(Fault::Answer(format!("302 Found\r\nLocation: {target}{}", &request.path[1..])))
    });
    let url = front.url.replace("//", "//user:password@");
    assert_eq!(rig.run(args!["cat", url, "file", "--root", site.root]).ok(), b"content");
    assert!(front.requests().iter().all(|request| request.headers.contains("authorization")));
    assert!(
        site.origin.requests().iter().all(|request| !request.headers.contains("authorization"))
    );
}

#[test]
fn an_origin_that_cannot_help_is_named_with_the_cause() {
    let rig = Rig::default();
    let site = rig.site(&noise(6, 2 * BLOCK), &[]);
    for (fault, cause) in [
        (Fault::Answer("403 Forbidden".into()), "answered 403"),
        (Fault::Answer("302 Found\r\nLocation: /file".into()), "redirects more than"),
        (Fault::Answer("429 Slow Down\r\nRetry-After: 200".into()), "answered 429"),
        (Fault::Stall, "sent too little"),
    ] {
        site.origin.misbehave_on_files(fault);
        cat(&rig, &site, args!["--timeout=2s"]).fails(1, cause);
    }
    fs::write(&site.file, b"shorter").unwrap();
    site.origin.misbehave_on_files(Fault::Header("Content-Encoding: gzip"));
    cat(&rig, &site, &[]).fails(1, "turn off compression");
    site.origin.recover();
    cat(&rig, &site, &[]).fails(3, "shorter than the published one");
}

#[test]
fn an_outage_is_eio_and_the_same_open_file_reads_again_after_it() {
    let rig = Rig::default();
    let content = noise(7, 4 * MIB);
    rig.write("www/sub/inner", "inner");
    let site = rig.site(&content, &[]);
    let mount = rig.mount(&site.source(args!["--timeout=1s"]));
    let file = File::open(mount.path.join("file")).unwrap();
    mount.read_at("file", 0, 1).unwrap();

    site.origin.misbehave(|_| Some(Fault::Stall));
    assert_eq!(file.read_at(&mut [0], 2 * MIB as u64).unwrap_err().raw_os_error(), Some(libc::EIO));
    assert_eq!(
        mount.path.join("sub/inner").metadata().unwrap_err().raw_os_error(),
        Some(libc::EIO)
    );
    assert_same(&mount.read_at("file", 40 * KIB, 100).unwrap(), &content[40 * KIB..][..100]);

    site.origin.recover();
    let mut bytes = [0; 100];
    eventually(|| file.read_exact_at(&mut bytes, 2 * MIB as u64).is_ok());
    assert_same(&bytes, &content[2 * MIB..][..100]);
    assert_eq!(mount.read("sub/inner"), b"inner");
}

#[test]
fn an_origin_that_keeps_repeating_the_start_of_a_file_makes_no_progress() {
    let rig = Rig::default();
    let site = rig.site(&noise(8, 2 * MIB), &[]);
    let mount = rig.mount(&site.source(args!["--timeout=1s"]));
    site.origin.misbehave_on_files(Fault::OnlyTheStart(200_000));
    assert_eq!(mount.read_at("file", MIB, 1).unwrap_err().raw_os_error(), Some(libc::EIO));
}

#[test]
fn a_cached_block_reads_beside_one_that_cannot_be_had() {
    let rig = Rig::default();
    let content = noise(9, 4 * BLOCK);
    let site = rig.site(&content, &[]);
    let mount = rig.mount(&site.source(args!["--timeout=1s"]));
    mount.read_at("file", 0, 1).unwrap();
    site.origin.misbehave(|_| Some(Fault::Stall));
    assert_same(&mount.read_at("file", 0, BLOCK).unwrap(), &content[..BLOCK]);
}
