//! Makes awkward trees, and compares two trees in all that an index records.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use super::{BLOCK, assert_same, noise};

/// Names that need escaping somewhere, or look like something else.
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
/// A size for each name, most of them at the edge of a page or a block.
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

/// Fills `top` with files of odd names, sizes, times and modes, and with folders and links.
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

/// Compares two trees. The index folder at the top of `expected` is not part of its tree.
#[track_caller]
pub fn assert_equal(found: &Path, expected: &Path) {
    let mut expected_names = sorted_names(expected);
    expected_names.retain(|name| name != "_vouchfs");
    assert_entries_equal(found, expected, expected_names);
}

fn sorted_names(dir: &Path) -> Vec<OsString> {
    let mut names: Vec<_> =
        fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    names.sort();
    names
}

/// Asserts that `found` has just these entries, and that each equals its namesake in `expected`.
#[track_caller]
fn assert_entries_equal(found: &Path, expected: &Path, expected_names: Vec<OsString>) {
    assert_eq!(sorted_names(found), expected_names);
    for name in expected_names {
        let found = found.join(&name);
        let expected = expected.join(&name);
        let [a, b] = [&found, &expected].map(|path| path.symlink_metadata().unwrap());
        assert_eq!(
            (a.mode(), a.mtime(), a.mtime_nsec()),
            (b.mode(), b.mtime(), b.mtime_nsec()),
            "{found:?}"
        );
        if b.is_dir() {
            assert_entries_equal(&found, &expected, sorted_names(&expected));
        } else if b.is_symlink() {
            assert_eq!(found.read_link().unwrap(), expected.read_link().unwrap());
        } else {
            assert_eq!(a.len(), b.len());
            assert_same(&fs::read(&found).unwrap(), &fs::read(&expected).unwrap());
        }
    }
}

/// Every file below `dir`.
pub fn files(dir: &Path) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in fs::read_dir(dir).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            found.extend(files(&path));
        } else {
            found.push(path);
        }
    }
    found
}

/// What `du` would report.
pub fn disk_use(path: &Path) -> usize {
    let mut total = path.metadata().map_or(0, |own| own.blocks() as usize * 512);
    // A file has no entries, and a running mount may remove some while we look.
    if let Ok(entries) = fs::read_dir(path) {
        for entry in entries.flatten() {
            total += disk_use(&entry.path());
        }
    }
    total
}
