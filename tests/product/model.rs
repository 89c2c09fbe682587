//! Seeded random trees, read at random through a real mount from an origin that misbehaves at random.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, symlink};
use std::path::Path;

use crate::args;
use crate::rig::{Fault, KIB, Origin, Rig, assert_same, noise, tree};

/// Where blocks, segments and packets end.
const EDGES: [usize; 7] = [1, 4 * KIB, 32 * KIB, 64_979, 64 * KIB, 128 * KIB, 1024 * KIB];

fn grow(rng: &mut fastrand::Rng, dir: &Path, depth: u32) {
    for number in 0..rng.u8(3..8) {
        let odd = (0..rng.usize(..12)).map(|_| b" %?#&+\\\"'<\n.\xff\xc3a"[rng.usize(..15)]);
        let path = dir.join(OsStr::from_bytes(&Vec::from_iter(odd.chain([b'0' + number]))));
        match rng.u8(..6) {
            0 | 1 if depth > 0 => fs::create_dir(&path).map(|()| grow(rng, &path, depth - 1)),
            2 => symlink("../elsewhere", path),
            _ => fs::write(
                path,
                noise(rng.u64(..), EDGES[rng.usize(..EDGES.len())] + rng.usize(..3) - 1),
            ),
        }
        .unwrap();
    }
}

#[test]
fn a_mount_equals_its_directory_in_every_format_despite_passing_faults() {
    let formats =
        ["--hash=sha256", "--hash=sha384", "--format=pccrc2", "--format=flic", "--snapshot"];
    for (seed, format) in (0..).zip(formats) {
        let (rig, mut rng) = (Rig::default(), fastrand::Rng::with_seed(seed));
        let www = rig.dir("www");
        (0..3).for_each(|top| grow(&mut rng, &rig.dir(&format!("www/{top}")), 2));
        let mut files = tree::files(&www);
        files.retain(|file| !file.is_symlink());
        files.sort();
        let (root, origin) = (rig.publish(&www, args![format]), Origin::serve(&www));
        let (mount, mut luck) =
            (rig.mount(args![origin.url, "--root", root, "--cache-size=2M"]), rng.fork());
        origin.misbehave(move |request| match luck.u8(..20) {
            0 => Some(Fault::HangUp),
            1 => Some(Fault::Answer("503 Busy".into())),
            2 => Some(Fault::CutAfter(luck.u64(..70_000))),
            3 => Some(Fault::ShortRange(luck.u64(1000..70_000))),
            // As from a proxy with a bad copy.
            4 if !request.headers.contains("no-cache") => Some(Fault::Corrupt(luck.u64(..5000))),
            _ => None,
        });
        for _ in 0..100 {
            let file = &files[rng.usize(..files.len())];
            let (content, mounted) =
                (fs::read(file).unwrap(), mount.path.join(file.strip_prefix(&www).unwrap()));
            let (offset, mut found) =
                (rng.usize(..=content.len()), vec![0; rng.usize(..200 * KIB)]);
            let expected = &content[offset..content.len().min(offset + found.len())];
            let read =
                fs::File::open(mounted).and_then(|file| file.read_at(&mut found, offset as u64));
            assert_same(
                &found[..read.unwrap_or_else(|_| panic!("{format}: {}", mount.log()))],
                expected,
            );
        }
        tree::assert_equal(&mount.path, &www);
    }
}
