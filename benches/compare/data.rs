//! The files that are read, and timed reads that check their bytes.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use crate::rig::nginx::Nginx;
use crate::rig::{self, KIB, MIB, Mount, Rig, noise};
use crate::{args, slow_link};

/// What `cat` and `cp` read at a time.
const READ_LEN: usize = 128 * KIB;

/// A folder, published and served.
pub struct Served {
    pub nginx: Nginx,
    pub rig: Rig,
    pub root: String,
}

impl Served {
    pub fn new(rig: Rig) -> Self {
        let root = rig.publish(&rig.path("www"), &[]);
        let nginx = Nginx::start(&rig, &format!("; root {:?}; autoindex on;", rig.path("www")));
        rustix::fs::sync();
        Self { nginx, rig, root }
    }

    pub fn mount(&self) -> Mount<'_> {
        self.mount_at(&self.nginx.url)
    }

    pub fn mount_at(&self, url: &str) -> Mount<'_> {
        self.rig.mount(args![url, "--root", self.root])
    }

    pub fn slow_url(&self) -> String {
        slow_link::to(self.nginx.port)
    }

    /// Removes every contender's cache and what it has learned, and lets the disk settle.
    pub fn forget(&self) {
        drop(fs::remove_dir_all(self.rig.path(".local/state/vouchfs/records")));
        self.rig.dir(".cache");
        discard(&self.rig.path(".cache"));
    }
}

/// A file of noise, known by a checksum that costs little beside any read.
pub struct Data {
    pub name: String,
    pub len: usize,
    checksum: u64,
}

impl Data {
    pub fn write(rig: &Rig, name: &str, mebibytes: usize) -> Self {
        let path = rig.dir("www").join(name);
        let (mut file, first) = (
            File::create(&path).unwrap(),
            name.bytes().fold(0u64, |seed, byte| seed.wrapping_mul(257) + u64::from(byte)) << 20,
        );
        (0..mebibytes as u64).for_each(|seed| file.write_all(&noise(first + seed, MIB)).unwrap());
        Self { name: name.into(), len: mebibytes * MIB, checksum: checksum(&path, mebibytes * MIB) }
    }

    /// Reads the copy in `dir` from start to end, and returns MB/s.
    pub fn read(&self, dir: &Path) -> f64 {
        let start = Instant::now();
        assert_eq!(
            checksum(&dir.join(&self.name), self.len),
            self.checksum,
            "{dir:?} gave wrong bytes"
        );
        self.speed(start)
    }

    pub fn speed(&self, start: Instant) -> f64 {
        self.len as f64 / 1e6 / start.elapsed().as_secs_f64()
    }

    /// Returns the MB/s of `curl -o`. Its copy is checked afterwards.
    pub fn download(&self, rig: &Rig, url: &str) -> f64 {
        let start = Instant::now();
        self.curl(rig, url);
        let speed = self.speed(start);
        self.read(&rig.path("download"));
        discard(&rig.path("download"));
        speed
    }

    /// Leaves a copy in the folder `download`.
    pub fn curl(&self, rig: &Rig, url: &str) {
        let url = format!("{url}{}", self.name);
        let copy = rig.dir("download").join(&self.name);
        rig::run(rig.program("curl").args(args!["-sf", url, "-o", copy])).ok();
    }
}

pub fn checksum(path: &Path, len: usize) -> u64 {
    /// Those programs align their buffer to a page too.
    #[repr(align(4096))]
    struct Aligned([u8; READ_LEN]);
    let (mut file, Aligned(buffer), mut total) =
        (File::open(path).unwrap(), &mut *Box::new(Aligned([0; READ_LEN])), 0u64);
    for _ in 0..len / READ_LEN {
        file.read_exact(buffer).unwrap();
        let sum = buffer
            .as_chunks()
            .0
            .iter()
            .map(|word| u64::from_le_bytes(*word))
            .fold(0, u64::wrapping_add);
        total = total.wrapping_mul(31).wrapping_add(sum);
    }
    assert_eq!(file.read(buffer).unwrap(), 0);
    total
}

/// Copies the `.py` files of these packages of Debian's Python to `www/tree`, or all with none named.
pub fn copy_python(rig: &Rig, packages: &str) -> PathBuf {
    let script = r#"cd "$(/usr/bin/python3 -c 'import os; print(os.path.dirname(os.__file__))')"
        find $1 -name '*.py' -type f -print0 | xargs -0 cp --parents -t "$0""#;
    let tree = rig.dir("www/tree");
    rig::run(rig.program("sh").args(args!["-ec", script, tree, packages])).ok();
    tree
}

/// Installs packages from PyPI in a folder of this name, unless the first of them is there.
pub fn pip_install(folder: &str, packages: &[&str]) -> PathBuf {
    let dir = Path::new(env!("CARGO_TARGET_TMPDIR")).join(folder);
    if !dir.join(packages[0]).exists() {
        let mut pip = Command::new("python3");
        rig::run(
            pip.args(args!["-m", "pip", "install", "--quiet", "--target", dir]).args(packages),
        )
        .ok();
    }
    dir
}

/// Removes a contender's files, and lets the disk settle so that the next one does not pay for them.
pub fn discard(dir: &Path) {
    fs::remove_dir_all(dir).unwrap();
    rustix::fs::syncfs(File::open(dir.parent().unwrap()).unwrap()).unwrap();
}
