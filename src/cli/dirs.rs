//! Default folders, by the XDG Base Directory Specification.

use std::path::PathBuf;

pub(super) fn cache() -> Option<PathBuf> {
    base("XDG_CACHE_HOME", ".cache", "/var/cache")
}

pub(super) fn config() -> Option<PathBuf> {
    base("XDG_CONFIG_HOME", ".config", "/etc")
}

pub(super) fn state() -> Option<PathBuf> {
    base("XDG_STATE_HOME", ".local/state", "/var/lib")
}

/// Root without a `HOME` is the system at work, as in a service or from fstab.
fn base(variable: &str, in_home: &str, system: &str) -> Option<PathBuf> {
    let absolute =
        |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let is_system = rustix::process::geteuid().is_root() && absolute("HOME").is_none();
    let fallback =
        || if is_system { Some(system.into()) } else { Some(std::env::home_dir()?.join(in_home)) };
    absolute(variable).or_else(fallback).map(|base| base.join("vouchfs"))
}
