//! Default folders, by the XDG Base Directory Specification.

use std::path::PathBuf;

pub(super) fn cache() -> Option<PathBuf> {
    base("XDG_CACHE_HOME", ".cache", "/var/cache")
}

pub(super) fn system_cache() -> PathBuf {
    "/var/cache/vouchfs".into()
}

pub(super) fn config() -> Option<PathBuf> {
    base("XDG_CONFIG_HOME", ".config", "/etc")
}

pub(super) fn state() -> Option<PathBuf> {
    base("XDG_STATE_HOME", ".local/state", "/var/lib")
}

/// Our folder below the one that `variable` names, or else below `in_home` or `system`.
fn base(variable: &str, in_home: &str, system: &str) -> Option<PathBuf> {
    let base = match absolute_path_in(variable) {
        Some(named) => named,
        None if is_system() => system.into(),
        None => std::env::home_dir()?.join(in_home),
    };
    Some(base.join("vouchfs"))
}

/// Root without a `HOME` is the system at work, as in a service or from fstab.
fn is_system() -> bool {
    rustix::process::geteuid().is_root() && absolute_path_in("HOME").is_none()
}

fn absolute_path_in(variable: &str) -> Option<PathBuf> {
    std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute())
}
