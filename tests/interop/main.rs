//! Tests against data and programs that others made. They need root, `../shared`, and the packages
//! that `.ci/run` installs; without those they fail.
#![allow(clippy::unwrap_used)]

#[path = "../rig/mod.rs"]
pub mod rig;

mod cloud;
mod copies;
mod curl;
mod durability;
mod flic;
mod helper;
mod ipxe;
mod lan;
mod machine;
mod origins;
mod patterns;
mod ppspp;
mod s3;
mod servers;
mod upload_state;
mod uploads;
mod users;
mod web_servers;
mod windows;

use std::path::{Path, PathBuf};

use rig::Rig;

/// The path of a file among the shared test vectors.
fn vector(name: &str) -> PathBuf {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/vectors").join(name);
    assert!(path.exists(), "{path:?} is missing");
    path
}

/// Runs a script with `args` as `$1` and so on, and returns its output.
#[track_caller]
fn shell(rig: &Rig, script: &str, args: &[&std::ffi::OsStr]) -> String {
    rig::run(rig.program("bash").args(["-euo", "pipefail", "-c", script, "script"]).args(args))
        .text()
}

/// Writes `ca.pem`, and `cert.pem` with `key.pem` for a server on 127.0.0.1.
fn make_certificates(rig: &Rig) {
    let script = "new() { openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \"$@\"; }
        new -subj /CN=ca -keyout ca-key.pem -out ca.pem
        new -subj /CN=server -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca-key.pem \
            -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    shell(rig, script, &[]);
}
