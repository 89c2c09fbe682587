//! Trees of small files with bundles, over the slow link, with a cold cache and the mount included.
//!
//! `BASELINE` takes no turns here, since it may not know bundles.

pub mod programs;
pub mod publish;
pub mod trees;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use crate::args;
use crate::data::{Served, pip_install};
use crate::measure::milliseconds;
use crate::rig::{self, Rig};

/// Debian's interpreter with its library, which it finds beside itself.
const PYTHON: &str = "mkdir -p www/bin www/lib; cp -L /usr/bin/python3 www/bin; \
    cp -a $(/usr/bin/python3 -c 'import os; print(os.path.dirname(os.__file__))') www/lib; \
    rm -f www/lib/*/sitecustomize.py";
/// The compiler with its libraries, which it finds beside itself too.
const RUST: &str =
    r#"mkdir -p www/bin www/lib; cp -a "$0/bin/rustc" www/bin; cp -a "$0"/lib/* www/lib"#;

/// pandas and SciPy with what they need, from PyPI.
static PACKAGES: LazyLock<PathBuf> = LazyLock::new(|| pip_install("pandas", &["pandas", "scipy"]));

/// What one piece of work cost.
pub struct Cost {
    pub milliseconds: f64,
    /// What the origin sent, headers included.
    pub bytes: usize,
    pub requests: usize,
}

pub fn copy_python(rig: &Rig) {
    shell(rig, PYTHON, "");
}

pub fn copy_rust(rig: &Rig) {
    let sysroot = rig::run(Command::new("rustc").args(["--print", "sysroot"])).line();
    shell(rig, RUST, sysroot);
}

/// Runs a script in the rig's home, with `argument` as its `$0`.
pub fn shell(rig: &Rig, script: &str, argument: impl AsRef<Path>) -> String {
    rig::run(rig.program("bash").args(args!["-eo", "pipefail", "-c", script, argument.as_ref()]))
        .text()
}

/// The bytes of all files below `path`, but for an index at its top.
pub fn plain_len(path: &Path) -> usize {
    let script = r#"find "$0" -name _vouchfs -prune -o -type f -printf '%s\n'"#;
    shell(&Rig::default(), script, path).lines().map(|len| len.parse::<usize>().unwrap()).sum()
}

impl Served {
    pub fn bundled(rig: Rig) -> Self {
        rig.publish(&rig.path("www"), args!["--bundle"]);
        Self::new(rig)
    }

    /// Times `work`. What it returns, such as a mount, is ended afterwards and before the counting.
    pub fn cost<T>(&self, work: impl FnOnce() -> T) -> Cost {
        let bytes_before = self.nginx.bytes();
        let requests_before = self.nginx.requests();
        let mut result = None;
        let milliseconds = milliseconds(|| result = Some(work()));
        drop(result);
        // nginx logs a response when it ends, which a guess may do only with its mount.
        std::thread::sleep(std::time::Duration::from_millis(300));
        let bytes = self.nginx.bytes() - bytes_before;
        Cost { milliseconds, bytes, requests: self.nginx.requests() - requests_before }
    }

    /// Mounts the tree with an empty cache, and has `work` use it.
    pub fn cold(&self, url: &str, work: impl FnOnce(&Path)) -> Cost {
        self.forget();
        self.cost(|| {
            let mount = self.mount_at(url);
            work(&mount.path);
            mount
        })
    }
}

impl Cost {
    pub fn traffic(&self) -> String {
        format!("{} requests, {:.1} MB", self.requests, self.bytes as f64 / 1e6)
    }
}
