//! Bundles and maps are only hints: whatever is wrong with them, reads are right and the mount healthy.

use std::fs;
use std::path::Path;

use crate::args;
use crate::rig::bundled::{Traffic, source_name, source_text, stored, write_sources};
use crate::rig::{Fault, MIB, Mount, Rig, Site, assert_same, noise};

const FILES: u64 = 120;

type Damage = fn(&Path);

const DAMAGES: [(&str, Damage); 6] = [
    ("empty", |file| fs::write(file, "").unwrap()),
    ("cut short", |file| edit(file, |bytes| bytes.truncate(bytes.len() / 2))),
    ("one bit", |file| edit(file, |bytes| bytes[40] ^= 1)),
    ("noise", |file| edit(file, |bytes| *bytes = noise(1, bytes.len()))),
    ("a bomb", |file| overwrite_start(file, &zstd::bulk::compress(&vec![0; 64 * MIB], 1).unwrap())),
    ("a bomb without a size", |file| {
        overwrite_start(file, &zstd::encode_all(&vec![0; 64 * MIB][..], 1).unwrap());
    }),
];

fn edit(file: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(file).unwrap();
    change(&mut bytes);
    fs::write(file, bytes).unwrap();
}

fn overwrite_start(file: &Path, start: &[u8]) {
    edit(file, |bytes| *bytes = [start, bytes.get(start.len()..).unwrap_or_default()].concat());
}

fn site(rig: &Rig) -> Site {
    write_sources(rig, FILES);
    rig.site(b"a file", args!["--bundle"])
}

/// Reads all files on a new mount, and returns how many lines of its log speak of bundles.
#[track_caller]
fn warnings_of_a_full_read(rig: &Rig, site: &Site) -> usize {
    let mount = rig.mount(&site.source(args!["--cache-size=0", "--timeout=3s"]));
    for number in 0..FILES {
        assert_same(&mount.read(&source_name(number)), &source_text(number));
    }
    assert_healthy(&mount);
    let log = mount.path.with_extension("log");
    drop(mount);
    fs::read_to_string(log).unwrap().lines().filter(|line| line.contains("bundle")).count()
}

#[track_caller]
fn assert_healthy(mount: &Mount) {
    let status = mount.status();
    assert_eq!(
        (&status["healthy"], &status["failed_requests"]),
        (&true.into(), &0.into()),
        "{status}"
    );
}

#[test]
fn a_damaged_bundle_group_or_map_costs_one_warning_and_publishing_mends_it() {
    let rig = Rig::default();
    let site = site(&rig);
    for folder in ["bundles", "groups", "maps"] {
        for (name, damage) in DAMAGES {
            for file in stored(&rig, folder) {
                damage(&file);
            }
            assert_eq!(warnings_of_a_full_read(&rig, &site), 1, "{folder}: {name}");
            assert_eq!(rig.publish(&rig.path("www"), &[]), site.root);
        }
        let traffic =
            Traffic::of(&site.origin, || assert_eq!(warnings_of_a_full_read(&rig, &site), 0));
        assert_eq!(traffic.count_plain(), 0);
    }
}

#[test]
fn a_missing_bundle_costs_one_warning_and_is_not_asked_for_again() {
    let rig = Rig::default();
    let site = site(&rig);
    fs::remove_dir_all(rig.path("www/_vouchfs/bundles")).unwrap();
    fs::remove_dir_all(rig.path("www/_vouchfs/groups")).unwrap();
    let traffic = Traffic::of(&site.origin, || assert_eq!(warnings_of_a_full_read(&rig, &site), 1));
    assert_eq!((traffic.count_in("bundles"), traffic.count_in("groups")), (1, 1));
}

#[test]
fn a_sound_bundle_or_map_of_other_bytes_costs_one_warning() {
    let other = Rig::default();
    for number in 0..FILES {
        let mut text = source_text(number);
        text[0] = b'W';
        other.write(&format!("www/{}", source_name(number)), text);
    }
    other.site(b"a file", args!["--bundle"]);
    for folder in ["bundles", "maps"] {
        let rig = Rig::default();
        let site = site(&rig);
        fs::copy(&stored(&other, folder)[0], &stored(&rig, folder)[0]).unwrap();
        assert_eq!(warnings_of_a_full_read(&rig, &site), 1, "{folder}");
    }
}

#[test]
fn a_block_with_the_right_tag_and_wrong_bytes_is_never_read() {
    let rig = Rig::default();
    // Noise is stored as it is, so a changed frame has the length that the map states.
    let content = noise(1, 1000);
    let site = rig.site(&content, args!["--bundle"]);
    edit(&stored(&rig, "bundles")[0], |bundle| {
        let mut unpacked = zstd::decode_all(&bundle[..]).unwrap();
        unpacked[500] ^= 1;
        let mut compressor = zstd::bulk::Compressor::new(6).unwrap();
        compressor.include_checksum(true).unwrap();
        let frame = compressor.compress(&unpacked).unwrap();
        bundle[..frame.len()].copy_from_slice(&frame);
    });
    let outcome = rig.run(&[args!["cat"], &site.source(args!["file"])].concat());
    assert!(
        outcome.stderr.contains("its bundle is damaged: the hash is wrong"),
        "{}",
        outcome.stderr
    );
    assert_same(&outcome.ok(), &content);
}

#[test]
fn a_tree_without_a_map_is_silent_however_the_server_says_so() {
    let rig = Rig::default();
    let site = site(&rig);
    let answers = ["404 Not Found", "403 Forbidden", "410 Gone", "400 Bad Request"];
    let answers = answers.map(|status| Fault::Answer(status.into()));
    for fault in answers.into_iter().chain([Fault::LOGIN_PAGE]) {
        // A 403 is checked on a single connection, since it may mean one too many.
        let most =
            if matches!(&fault, Fault::Answer(head) if head.starts_with("403")) { 2 } else { 1 };
        site.origin
            .misbehave(move |request| request.path.contains("/maps/").then(|| fault.clone()));
        let traffic =
            Traffic::of(&site.origin, || assert_eq!(warnings_of_a_full_read(&rig, &site), 0));
        assert!((1..=most).contains(&traffic.count_in("maps")), "{:?}", traffic.paths);
    }
}

#[test]
fn a_server_that_fails_or_hangs_only_for_bundles_or_maps_fails_no_read() {
    let rig = Rig::default();
    let site = site(&rig);
    for folder in ["/bundles/", "/groups/", "/maps/"] {
        for fault in [Fault::Stall, Fault::Trickle, Fault::HangUp, Fault::Answer("503 Busy".into())]
        {
            site.origin
                .misbehave(move |request| request.path.contains(folder).then(|| fault.clone()));
            assert_eq!(warnings_of_a_full_read(&rig, &site), 0, "{folder}");
        }
    }
}

#[test]
fn bundles_are_used_again_after_a_passing_fault() {
    let rig = Rig::default();
    let site = site(&rig);
    let mount = rig.mount(&site.source(args!["--no-prefetch"]));
    site.origin.misbehave(|request| request.path.contains("/bundles/").then_some(Fault::HangUp));
    assert_same(&mount.read(&source_name(0)), &source_text(0));
    site.origin.recover();
    let mut numbers = 1..FILES;
    crate::rig::eventually(|| {
        std::thread::sleep(std::time::Duration::from_millis(100));
        let read = || drop(mount.read(&source_name(numbers.next().unwrap())));
        Traffic::of(&site.origin, read).count_in("bundles") == 1
    });
    assert_healthy(&mount);
}

#[test]
fn a_guess_at_the_bundle_of_closed_files_is_refused_in_silence() {
    use std::os::unix::fs::{MetadataExt, PermissionsExt};

    let rig = Rig::default();
    let closed = rig.write("www/part0/folder006/closed", crate::rig::bundled::text(1, MIB / 2));
    fs::set_permissions(closed, fs::Permissions::from_mode(0o600)).unwrap();
    let site = site(&rig);
    let is_closed = |bundle: &&std::path::PathBuf| bundle.metadata().unwrap().mode() & 0o004 == 0;
    let bundles = stored(&rig, "bundles");
    let name = bundles.iter().find(is_closed).unwrap().file_name().unwrap().display().to_string();
    let refused = name.clone();
    let forbidden = Fault::Answer("403 Forbidden".into());
    site.origin
        .misbehave(move |request| request.file().ends_with(&refused).then(|| forbidden.clone()));
    let traffic = Traffic::of(&site.origin, || assert_eq!(warnings_of_a_full_read(&rig, &site), 0));
    assert!(traffic.paths.iter().any(|path| path.ends_with(&name)));
}
