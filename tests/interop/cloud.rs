//! A MinIO server in a network that has only loopback, and build jobs that publish to it.

use std::ffi::OsStr;
use std::process::Command;

use crate::args;
use crate::rig::lan::Namespace;
use crate::rig::minio::{self, Minio};
use crate::rig::{self, KIB, Mount, Outcome, Rig, noise};

pub const DEST: &str = "s3://bucket/tools";
pub const FILES: u64 = 60;

/// A server, and a machine that has the signing key and reads.
pub struct Cloud {
    pub server: Minio,
    pub reader: Rig,
}

/// A fresh checkout on a fresh machine.
pub struct Job<'a> {
    cloud: &'a Cloud,
    pub rig: Rig,
}

pub fn in_cloud(test: impl FnOnce(&Cloud) + Send) {
    minio::install();
    Namespace::create().enter(|| {
        let server = Minio::start();
        let reader = server.client();
        reader.run(args!["key", "generate", "key.pem"]).ok();
        test(&Cloud { server, reader });
    });
}

pub fn name(number: u64) -> String {
    format!("d{}/f{number}", number % 7)
}

/// A file starts with its seed, so a reader can check it in any revision.
pub fn content(seed: u64) -> Vec<u8> {
    [&seed.to_le_bytes()[..], &noise(seed, 40 * KIB)].concat()
}

impl Cloud {
    /// The first `changed` files have the content of this `version`.
    pub fn checkout(&self, version: u64, changed: u64) -> Job<'_> {
        let rig = self.server.client();
        for number in 0..FILES {
            let seed = if number < changed { 1000 * version + number } else { number };
            rig.write(&format!("out/{}", name(number)), content(seed));
        }
        Job { cloud: self, rig }
    }

    pub fn mount(&self) -> Mount<'_> {
        self.reader.mount(args![DEST, "--trust=key.pub.pem", "--refresh=100ms", "--cache-size=0"])
    }

    pub fn verify(&self) -> Outcome {
        self.reader.run(args!["verify", DEST, "--trust=key.pub.pem"])
    }

    /// Runs rclone in the folder of `rig`.
    pub fn rclone(&self, rig: &Rig, arguments: &[&str]) {
        rig::run(self.server.rclone().current_dir(rig.path("")).args(arguments)).ok();
    }

    pub fn prune(&self, keep: &str) {
        self.server.client().run(args!["prune", DEST, "--keep", keep]).ok();
    }
}

impl Job<'_> {
    pub fn command(&self, options: &[&OsStr]) -> Command {
        let key = self.cloud.reader.path("key.pem");
        let mut command = self.rig.command(args!["publish", "out", "--to", DEST, "--sign", key]);
        command.args(options).env("TMPDIR", self.rig.dir("tmp"));
        command
    }

    pub fn run(&self, options: &[&OsStr]) -> Outcome {
        rig::run(&mut self.command(options))
    }

    #[track_caller]
    pub fn publish(&self, options: &[&OsStr]) -> String {
        self.run(options).line()
    }
}
