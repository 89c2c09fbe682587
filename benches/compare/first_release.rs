//! Release 0.1.0 of vouchfs, from `FIRST_RELEASE=PATH` or built from this repository's history.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use crate::rig::{OTHER_BINARY, run};

const BUILD: &str = r#"mkdir -p "$0"; git archive e5b4549 | tar -x -C "$0"
    cd "$0"; cargo build --quiet --locked --release --target-dir target"#;

static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| {
    if let Some(path) = std::env::var_os("FIRST_RELEASE") {
        return std::fs::canonicalize(path).unwrap();
    }
    let dir = Path::new(env!("CARGO_TARGET_TMPDIR")).join("first-release");
    eprintln!("Building release 0.1.0");
    let mut build = Command::new("sh");
    run(build.args(["-ec", BUILD]).arg(&dir).current_dir(env!("CARGO_MANIFEST_DIR"))).ok();
    dir.join("target/release/vouchfs")
});

/// Has the rig run that release during `work`.
pub fn with<T>(work: impl FnOnce() -> T) -> T {
    let program = PROGRAM.clone();
    let before = OTHER_BINARY.lock().unwrap().replace(program);
    let result = work();
    *OTHER_BINARY.lock().unwrap() = before;
    result
}
