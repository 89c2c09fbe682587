//! A mount by rclone, and the settings that it is measured with.

use std::path::PathBuf;
use std::process::Child;

use crate::rig::{self, Rig, eventually, is_mounted};

pub const DEFAULTS: &str = "";
/// The defaults, but for the permission to run programs, which its HTTP backend cannot know of.
pub const EXECUTABLE: &str = "--file-perms=0755";
pub const CACHING: &str = "--vfs-cache-mode=full";
/// The best that were found for each kind of work.
pub const TUNED_STREAM: &str = "--buffer-size=64M --vfs-read-chunk-size=off";
pub const TUNED_CACHING: &str = "--vfs-cache-mode=full --buffer-size=64M --vfs-read-ahead=256M";
pub const TUNED_TREE: &str =
    "--checkers=64 --no-modtime --vfs-refresh --dir-cache-time=1h --attr-timeout=1h";
pub const TUNED_SEEKS: &str = "--buffer-size=0 --vfs-read-chunk-size=32k --vfs-read-chunk-size-limit=32k --vfs-read-wait=0 --max-read-ahead=4k";

pub struct RcloneMount {
    pub path: PathBuf,
    pub process: Child,
}

impl RcloneMount {
    pub fn start(rig: &Rig, url: &str, options: &str) -> Self {
        let path = rig.mountpoint();
        let mut command = rig.program(rig::rclone::program());
        command.args(["mount", "--quiet", "--read-only", "--http-url", url, ":http:"]).arg(&path);
        let process = command.args(options.split_whitespace()).spawn().unwrap();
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
