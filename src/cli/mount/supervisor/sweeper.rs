//! Takes a system mount out of the mount table when both of its processes have been killed.
//!
//! A dead mount would hide its automount for good, and keep its unit active. The work is left to a
//! shell, which `killall vouchfs` does not end.

use std::io::{self, PipeReader, PipeWriter, Write};
use std::process::{Command, Stdio};

use crate::fs::mounts::Mount;

/// Its input ends with the last of our processes. `$1` is the mountpoint, and `$2` the device.
const SCRIPT: &str = r#"read -r _ || { grep -q "^[0-9]* [0-9]* $2 .* - fuse\." /proc/self/mountinfo && umount -lci -- "$1"; }"#;

/// Every process of the mount has to hold this.
pub(super) struct Sweeper {
    reader: Option<PipeReader>,
    writer: PipeWriter,
}

impl Sweeper {
    pub(super) fn new() -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        Ok(Self { reader: Some(reader), writer })
    }

    /// Without a shell, a dead mount stays until it is mounted again or unmounted.
    pub(super) fn start(&mut self, mount: &Mount) {
        let Some(input) = self.reader.take() else { return };
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", SCRIPT, "sweeper"]).arg(&mount.path).arg(&mount.device);
        shell.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
        let _ = shell.stdin(input).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
    }

    /// The mount has ended in good order.
    pub(super) fn dismiss(&mut self) {
        let _ = self.writer.write_all(b"\n");
    }
}
