//! A mount by rclone.

use std::path::PathBuf;
use std::process::Child;

use crate::rig::{self, Rig, eventually, is_mounted};

pub struct RcloneMount {
    pub path: PathBuf,
    pub process: Child,
}

impl RcloneMount {
    pub fn start(rig: &Rig, url: &str, options: &[&str]) -> Self {
        let path = rig.mountpoint();
        let mut command = rig.program(rig::rclone::program());
        command
            .args(["mount", "--quiet", "--read-only", "--http-url", url, ":http:"])
            .arg(&path)
            .args(options);
        let process = command.spawn().unwrap();
        eventually(|| is_mounted(&path));
        Self { path, process }
    }
}

impl Drop for RcloneMount {
    fn drop(&mut self) {
        rig::signal(self.process.id(), rustix::process::Signal::TERM);
        self.process.wait().unwrap();
    }
}
