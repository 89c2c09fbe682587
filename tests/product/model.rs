//! Seeded random trees, used at random through a real mount from an origin that misbehaves at random.

use std::ffi::{CString, OsStr};
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, symlink};
use std::path::Path;

use fastrand::Rng;
use rustix::fs::{FileType, RawDir};

use crate::args;
use crate::rig::formats::in_every_format;
use crate::rig::{Fault, KIB, MIB, Mount, Origin, Rig, assert_same, mapping, noise, tree};

/// Where pages, blocks, pieces, packets and the segments of version 2.0 end.
const EDGES: [usize; 8] = [1, KIB, 4 * KIB, 32 * KIB, 64_979, 64 * KIB, 128 * KIB, MIB];
/// Where a segment of version 1.0 ends, and a page of a hash tree.
const SEGMENT: usize = 32 * MIB;

/// Bytes that need escaping in a URL, a shell or a log, or are no UTF-8.
const ODD_BYTES: &[u8] = b" %?#&+\\\"'<\n.\xff\xc3a";

/// A way to get at a file's bytes.
#[derive(Clone, Copy)]
enum Access {
    Map,
    SeekFromEnd,
    SeekFromStart,
    ReadAt,
}

/// One entry of a directory, as the kernel lists it.
#[derive(Debug, PartialEq)]
struct Listed {
    name: CString,
    kind: FileType,
    /// The offset from which the listing goes on after this entry.
    next_offset: u64,
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// `edge`, or one more or less.
fn near(rng: &mut Rng, edge: usize) -> usize {
    edge + rng.usize(..3) - 1
}

/// Fills `dir` with files, links and, down to `depth` levels, directories.
fn grow(rng: &mut Rng, dir: &Path, depth: u32) {
    for number in 0..rng.u8(3..8) {
        let odd_len = rng.usize(..12);
        let mut name: Vec<u8> = (0..odd_len).map(|_| pick(rng, ODD_BYTES)).collect();
        name.push(b'0' + number);
        let path = dir.join(OsStr::from_bytes(&name));
        let edge = pick(rng, &EDGES);
        match rng.u8(..6) {
            0 | 1 if depth > 0 => {
                fs::create_dir(&path).unwrap();
                grow(rng, &path, depth - 1);
            }
            2 => symlink("../elsewhere", path).unwrap(),
            _ => fs::write(path, noise(rng.u64(..), near(rng, edge))).unwrap(),
        }
    }
}

fn inject_faults(origin: &Origin, mut luck: Rng) {
    origin.misbehave(move |request| Fault::passing(&mut luck, request));
}

/// One read, seek or map of the mounted file, which is held against the same of the plain one.
fn use_file(rng: &mut Rng, mount: &Mount, mounted: &Path, plain: &Path) {
    let len = plain.metadata().unwrap().len() as usize;
    let small_edge = pick(rng, &EDGES) * rng.usize(1..4);
    let anywhere = rng.usize(1..len + 2);
    let edge = pick(rng, &[SEGMENT, len, small_edge, anywhere]);
    // At the edge or a little before it, and at most one byte past the end.
    let offset = edge.saturating_sub(rng.usize(..3) * rng.usize(1..5000)).min(len + 1);
    let count = rng.usize(1..200 * KIB);
    let access = match rng.u8(..4) {
        0 => Access::Map,
        1 => Access::SeekFromEnd,
        2 => Access::SeekFromStart,
        _ => Access::ReadAt,
    };
    let found =
        read(mounted, access, offset, count, len).unwrap_or_else(|_| panic!("{}", mount.log()));
    let expected = read(plain, access, offset, count, len).unwrap();
    assert_same(&found, &expected);
}

/// Gets up to `count` bytes at `offset`, from a file that should have `len` bytes.
fn read(
    path: &Path,
    access: Access,
    offset: usize,
    count: usize,
    len: usize,
) -> io::Result<Vec<u8>> {
    let mut file = File::open(path)?;
    let mut bytes = vec![0; count];
    let read = match access {
        Access::Map if offset < len => {
            return Ok(mapping::copy(&file, offset..len.min(offset + count)));
        }
        Access::SeekFromEnd => {
            file.seek(SeekFrom::End(offset as i64 - len as i64))?;
            file.read(&mut bytes)?
        }
        Access::SeekFromStart => {
            file.seek(SeekFrom::Start(offset as u64))?;
            file.read(&mut bytes)?
        }
        // Nothing can be mapped past the end.
        Access::Map | Access::ReadAt => file.read_at(&mut bytes, offset as u64)?,
    };
    bytes.truncate(read);
    Ok(bytes)
}

/// Lists a directory, then again on a new handle from the offset after a random entry.
fn use_directory(rng: &mut Rng, mounted: &Path, plain: &Path) {
    let whole = list(mounted, 0);
    let [found, expected] = [&whole, &list(plain, 0)].map(|entries| {
        let mut names = Vec::from_iter(
            entries.iter().map(|entry| (entry.name.clone(), entry.kind.as_raw_mode())),
        );
        names.sort();
        names
    });
    assert_eq!(found, expected);
    let position = rng.usize(..whole.len());
    assert_eq!(list(mounted, whole[position].next_offset), whole[position + 1..]);
}

/// Lists a directory from an offset, with a buffer so small that it takes many calls.
fn list(dir: &Path, from: u64) -> Vec<Listed> {
    let mut file = File::open(dir).unwrap();
    file.seek(SeekFrom::Start(from)).unwrap();
    let mut buffer = Vec::with_capacity(512);
    let mut entries = RawDir::new(file, buffer.spare_capacity_mut());
    let mut found = Vec::new();
    while let Some(entry) = entries.next().transpose().unwrap() {
        found.push(Listed {
            name: entry.file_name().to_owned(),
            kind: entry.file_type(),
            next_offset: entry.next_entry_cookie(),
        });
    }
    found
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
        let rig = Rig::default();
        let mut rng = Rng::with_seed(seed);
        let www = rig.dir("www");
        for top in 0..3 {
            grow(&mut rng, &rig.dir(&format!("www/{top}")), 2);
        }
        rig.write("www/0/segment", noise(seed, SEGMENT - 1 + seed as usize % 3));
        // Enough long names for a listing of several pages.
        for number in 0..700 {
            rig.write(&format!("www/1/{number:0>100}"), "");
        }
        // Those empty files would crowd out the others, so they are not picked for reading.
        let mut files = tree::files(&www);
        files.retain(|file| {
            !file.is_symlink()
                && (file.as_os_str().len() < 100 || file.metadata().unwrap().len() > 0)
        });
        files.sort();
        let root = rig.publish(&www, args![format]);
        let origin = Origin::serve(&www);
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
            let mount = site.mount(args!["--cache-size=2M"]);
            let mut rng = Rng::with_seed(len as u64);
            inject_faults(&site.origin, rng.fork());
            for _ in 0..60 {
                use_file(&mut rng, &mount, &mount.path.join("file"), &site.rig.path("www/file"));
            }
        });
    }
}
