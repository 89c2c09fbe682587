//! The options that say who may do what in a mount. The kernel enforces them.

use nix::unistd::{Group, User};

use crate::fs::Access;

#[derive(clap::Args)]
#[command(next_help_heading = "Access")]
pub(super) struct AccessArgs {
    /// Let other users read the mount, as far as the published modes allow
    #[arg(long)]
    allow_other: bool,

    /// The owner of all files, by name or number [default: you]
    #[arg(long, value_name = "USER", value_parser = parse_user)]
    uid: Option<u32>,

    /// The group of all files, by name or number [default: yours]
    #[arg(long, value_name = "GROUP", value_parser = parse_group)]
    gid: Option<u32>,

    /// The permissions to take from all files and directories, in octal
    #[arg(long, value_name = "MASK", default_value = "0", value_parser = parse_mask)]
    umask: u16,

    /// Let no program run from the mount
    #[arg(long)]
    noexec: bool,

    /// Let no path lead through a symbolic link in the mount
    #[arg(long)]
    nosymfollow: bool,
}

impl AccessArgs {
    pub(super) fn access(&self) -> Access {
        Access {
            allow_other: self.allow_other,
            uid: self.uid.unwrap_or(rustix::process::getuid().as_raw()),
            gid: self.gid.unwrap_or(rustix::process::getgid().as_raw()),
            umask: self.umask,
            may_execute: !self.noexec,
            may_follow_links: !self.nosymfollow,
        }
    }
}

/// A number, or else a name. The largest number means "no id" to the kernel.
fn parse_id(text: &str, by_name: impl FnOnce(&str) -> Option<u32>) -> Option<u32> {
    let text = text.trim();
    let id = text.parse().ok().or_else(|| by_name(text))?;
    (id != u32::MAX).then_some(id)
}

fn parse_user(text: &str) -> Result<u32, &'static str> {
    let by_name = |name: &str| User::from_name(name).ok().flatten().map(|user| user.uid.as_raw());
    parse_id(text, by_name).ok_or("there is no such user")
}

fn parse_group(text: &str) -> Result<u32, &'static str> {
    let by_name =
        |name: &str| Group::from_name(name).ok().flatten().map(|group| group.gid.as_raw());
    parse_id(text, by_name).ok_or("there is no such group")
}

fn parse_mask(text: &str) -> Result<u16, &'static str> {
    u16::from_str_radix(text.trim(), 8)
        .ok()
        .filter(|mask| *mask <= 0o777)
        .ok_or("expected an octal mask such as 027")
}
