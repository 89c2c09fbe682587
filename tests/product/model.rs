//! Seeded random trees, used at random through a real mount from an origin that misbehaves at random.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, symlink};
use std::path::Path;

use fastrand::Rng;

use crate::args;
use crate::rig::formats::in_every_format;
use crate::rig::{Fault, KIB, MIB, Mount, Origin, Rig, assert_same, mapping, noise, tree};

/// Where pages, blocks, pieces, packets and the segments of version 2.0 end.
const EDGES: [usize; 8] = [1, KIB, 4 * KIB, 32 * KIB, 64_979, 64 * KIB, 128 * KIB, MIB];
/// Where a segment of version 1.0 ends, and a page of a hash tree.
const SEGMENT: usize = 32 * MIB;

fn near(rng: &mut Rng, edge: usize) -> usize {
    edge + rng.usize(..3) - 1
}

fn grow(rng: &mut Rng, dir: &Path, depth: u32) {
    for number in 0..rng.u8(3..8) {
        let odd = (0..rng.usize(..12)).map(|_| b" %?#&+\\\"'<\n.\xff\xc3a"[rng.usize(..15)]);
        let path = dir.join(OsStr::from_bytes(&Vec::from_iter(odd.chain([b'0' + number]))));
        let edge = EDGES[rng.usize(..EDGES.len())];
        match rng.u8(..6) {
            0 | 1 if depth > 0 => fs::create_dir(&path).map(|()| grow(rng, &path, depth - 1)),
            2 => symlink("../elsewhere", path),
            _ => fs::write(path, noise(rng.u64(..), near(rng, edge))),
        }
        .unwrap();
    }
}

fn inject_faults(origin: &Origin, mut luck: Rng) {
    origin.misbehave(move |request| Fault::passing(&mut luck, request));
}

/// One read, seek or map of the mounted file, which is held against the same of the plain one.
fn use_file(rng: &mut Rng, mount: &Mount, mounted: &Path, plain: &Path) {
    let len = plain.metadata().unwrap().len() as usize;
    let edge =
        [SEGMENT, len, EDGES[rng.usize(..EDGES.len())] * rng.usize(1..4), rng.usize(1..len + 2)]
            [rng.usize(..4)];
    let offset = edge.saturating_sub(rng.usize(..3) * rng.usize(1..5000)).min(len + 1);
    let (count, way) = (rng.usize(1..200 * KIB), rng.u8(..4));
    let [found, expected] = [mounted, plain].map(|path| {
        let (mut file, mut bytes) = (File::open(path)?, vec![0; count]);
        let read = match way {
            0 if offset < len => return Ok(mapping::copy(&file, offset..len.min(offset + count))),
            1 => file
                .seek(SeekFrom::End(offset as i64 - len as i64))
                .and_then(|_| file.read(&mut bytes))?,
            2 => file.seek(SeekFrom::Start(offset as u64)).and_then(|_| file.read(&mut bytes))?,
            _ => file.read_at(&mut bytes, offset as u64)?,
        };
        std::io::Result::Ok(bytes[..read].to_vec())
    });
    assert_same(&found.unwrap_or_else(|_| panic!("{}", mount.log())), &expected.unwrap());
}

/// Lists a directory, then again on a new handle from the offset after a random entry.
fn use_directory(rng: &mut Rng, mounted: &Path, plain: &Path) {
    let list = |dir: &Path, from: u64| {
        let (mut file, mut buffer) = (File::open(dir).unwrap(), Vec::with_capacity(512));
        file.seek(SeekFrom::Start(from)).unwrap();
        let (mut entries, mut found) =
            (rustix::fs::RawDir::new(file, buffer.spare_capacity_mut()), Vec::new());
        while let Some(entry) = entries.next().transpose().unwrap() {
            found.push((
                entry.file_name().to_owned(),
                entry.file_type(),
                entry.next_entry_cookie(),
            ));
        }
        found
    };
    let whole = list(mounted, 0);
    let [found, expected] = [&whole, &list(plain, 0)].map(|entries| {
        let mut names = Vec::from_iter(
            entries.iter().map(|(name, kind, _)| (name.clone(), kind.as_raw_mode())),
        );
        names.sort();
        names
    });
    assert_eq!(found, expected);
    let place = rng.usize(..whole.len());
    assert_eq!(list(mounted, whole[place].2), whole[place + 1..]);
}

#[test]
fn a_mount_equals_its_directory_in_every_format_despite_passing_faults() {
    let formats = [
        "--hash=sha256",
        "--hash=sha384",
        "--hash=sha512",
        "--format=pccrc2",
        "--format=flic",
        "--snapshot",
    ];
    for (seed, format) in (0..).zip(formats) {
        let (rig, mut rng) = (Rig::default(), Rng::with_seed(seed));
        let www = rig.dir("www");
        (0..3).for_each(|top| grow(&mut rng, &rig.dir(&format!("www/{top}")), 2));
        rig.write("www/0/segment", noise(seed, SEGMENT - 1 + seed as usize % 3));
        (0..700).for_each(|number| drop(rig.write(&format!("www/1/{number:0>100}"), "")));
        let mut files = tree::files(&www);
        files.retain(|file| {
            !file.is_symlink()
                && (file.as_os_str().len() < 100 || file.metadata().unwrap().len() > 0)
        });
        files.sort();
        let (root, origin) = (rig.publish(&www, args![format]), Origin::serve(&www));
        let mount = rig.mount(args![origin.url, "--root", root, "--cache-size=2M"]);
        inject_faults(&origin, rng.fork());
        for _ in 0..150 {
            let file = &files[rng.usize(..files.len())];
            let mounted = mount.path.join(file.strip_prefix(&www).unwrap());
            match rng.u8(..5) {
                0 => use_directory(&mut rng, mounted.parent().unwrap(), file.parent().unwrap()),
                _ => use_file(&mut rng, &mount, &mounted, file),
            }
        }
        tree::assert_equal(&mount.path, &www);
    }
}

#[test]
fn a_mounted_file_equals_its_original_in_every_format_despite_passing_faults() {
    for len in [1, 64 * KIB - 1, 64 * KIB, SEGMENT + 1] {
        in_every_format(&noise(1, len), |site| {
            let (mount, mut rng) =
                (site.mount(args!["--cache-size=2M"]), Rng::with_seed(len as u64));
            inject_faults(&site.origin, rng.fork());
            for _ in 0..60 {
                use_file(&mut rng, &mount, &mount.path.join("file"), &site.rig.path("www/file"));
            }
        });
    }
}
