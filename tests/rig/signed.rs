//! A signed tree with its key, its server and its clients, all on one machine.

use std::ffi::OsStr;
use std::fs;

use super::{Mount, Origin, Outcome, Rig, eventually};
use crate::args;

pub const TRUST: &str = "--trust=key.pub.pem";
pub const HEAD: &str = "www/_vouchfs/head";

/// A signed tree in `www`, served over plain HTTP.
pub struct Signed {
    pub rig: Rig,
    pub origin: Origin,
}

impl Default for Signed {
    fn default() -> Self {
        Self::new()
    }
}

impl Signed {
    pub fn new() -> Self {
        let rig = Rig::default();
        rig.run(args!["key", "generate", "key.pem"]).ok();
        Self { origin: Origin::serve(&rig.dir("www")), rig }
    }

    /// Returns the root.
    pub fn publish(&self, options: &[&OsStr]) -> String {
        self.rig.publish(&self.rig.path("www"), &[args!["--sign=key.pem"], options].concat())
    }

    /// Publishes a snapshot in which `file` has this text, and returns its head.
    pub fn publish_text(&self, text: &str, options: &[&OsStr]) -> Vec<u8> {
        self.rig.write("www/file", text);
        self.publish(&[args!["--snapshot"], options].concat());
        fs::read(self.rig.path(HEAD)).unwrap()
    }

    /// A mount that looks for a new revision ten times a second.
    pub fn mount(&self, options: &[&OsStr]) -> Mount<'_> {
        self.rig.mount(&[args![self.origin.url, TRUST, "--refresh=100ms"], options].concat())
    }

    /// Publishes, and waits for `mount` to show the result.
    pub fn update(&self, mount: &Mount, options: &[&OsStr]) {
        let root = self.publish(options);
        eventually(|| mount.status()["root"] == root);
    }

    /// Runs `cat` on the tree's entry `file`.
    pub fn cat(&self, options: &[&OsStr]) -> Outcome {
        self.rig.run(&[args!["cat", self.origin.url, "file"], options].concat())
    }

    /// Stops the origin, and evicts all that is not pinned.
    pub fn go_offline(&self) {
        self.origin.go_down();
        self.rig.run(args!["cache", "clear"]).ok();
    }
}
