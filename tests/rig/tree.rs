//! Makes awkward trees, and compares two trees in all that an index records.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use super::{BLOCK, assert_same, noise};

const NAMES: [&[u8]; 12] = [
    b"plain",
    b"two words",
    b"100%25",
    b"a?b#c&d=e+f",
    b"back\\slash",
    b"new\nline",
    b"\xff\xfe not utf-8",
    "ünï€ödé".as_bytes(),
    b"-rf",
    b"...",
    b"head",
    &[b'n'; 255],
];
const SIZES: [usize; 12] = [
    0,
    1,
    4095,
    4096,
    BLOCK - 1,
    BLOCK,
    BLOCK + 1,
    2 * BLOCK,
    2 * BLOCK + 1,
    28 * BLOCK,
    29 * BLOCK,
    1000,
];

pub fn make_awkward(top: &Path) {
    fs::create_dir_all(top.join("empty")).unwrap();
    for (number, (name, size)) in (0..).zip(NAMES.iter().zip(SIZES)) {
        let name = OsStr::from_bytes(name);
        fs::create_dir_all(top.join("nested").join(name)).unwrap();
        for path in [top.join(name), top.join("nested").join(name).join("_vouchfs")] {
            fs::write(&path, noise(number, size)).unwrap();
            let mtime = match number {
                0 => UNIX_EPOCH - Duration::new(1000, 5),
                _ => UNIX_EPOCH + Duration::new(number * 300_000_000, 123_456_789),
            };
            File::open(&path).unwrap().set_modified(mtime).unwrap();
            let mode = [0o644, 0o755, 0o400, 0o640][number as usize % 4];
            fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
        }
    }
    fs::write(top.join("repeats"), vec![0; 9 * BLOCK + 5]).unwrap();
    symlink("two words", top.join("link")).unwrap();
    symlink("../nested", top.join("nested/up")).unwrap();
    symlink("/nowhere/at all", top.join("dangling")).unwrap();
}

/// The index folder at the top of `expected` is not part of the tree.
#[track_caller]
pub fn assert_equal(found: &Path, expected: &Path) {
    compare(found, expected, true);
}

#[track_caller]
fn compare(found: &Path, expected: &Path, is_top: bool) {
    let names = |dir| {
        let mut names: Vec<_> =
            fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().file_name()).collect();
        names.sort();
        names
    };
    let mut expected_names = names(expected);
    expected_names.retain(|name| !is_top || name != "_vouchfs");
    assert_eq!(names(found), expected_names);
    for name in expected_names {
        let (found, expected) = (found.join(&name), expected.join(&name));
        let [a, b] = [&found, &expected].map(|path| path.symlink_metadata().unwrap());
        assert_eq!(
            (a.mode(), a.mtime(), a.mtime_nsec()),
            (b.mode(), b.mtime(), b.mtime_nsec()),
            "{found:?}"
        );
        if b.is_dir() {
            compare(&found, &expected, false);
        } else if b.is_symlink() {
            assert_eq!(found.read_link().unwrap(), expected.read_link().unwrap());
        } else {
            assert_eq!(a.len(), b.len());
            assert_same(&fs::read(&found).unwrap(), &fs::read(&expected).unwrap());
        }
    }
}

/// Every file below `dir`.
pub fn files(dir: &Path) -> Vec<std::path::PathBuf> {
    let below = |entry: fs::DirEntry| {
        if entry.path().is_dir() { files(&entry.path()) } else { vec![entry.path()] }
    };
    fs::read_dir(dir).unwrap().map(Result::unwrap).flat_map(below).collect()
}

/// What `du` would report.
pub fn disk_use(path: &Path) -> usize {
    let below =
        fs::read_dir(path).into_iter().flatten().flatten().map(|entry| disk_use(&entry.path()));
    path.metadata().map_or(0, |own| own.blocks() as usize * 512) + below.sum::<usize>()
}
