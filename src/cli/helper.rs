//! `mount.vouchfs`: turns what mount(8) passes into a `vouchfs mount` command line.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use clap::{Command, Parser};

use super::{Failure, config, output};
use crate::format::Escaped;
use crate::format::config::normal_key;

/// What mount(8) takes for a failed mount, and for wrong usage.
pub(super) const FAILED: u8 = 32;
pub(super) const USAGE: u8 = 1;

/// Options that mount(8) or systemd has dealt with, or that mean nothing on a read-only filesystem.
const GENERIC: &str = "ro rw defaults auto noauto nofail -netdev user users nouser owner noowner group nogroup \
    suid nosuid dev nodev exec atime noatime diratime nodiratime relatime norelatime strictatime nostrictatime \
    lazytime nolazytime sync async dirsync mand nomand iversion noiversion silent loud comment \
    symfollow default-permissions helper uhelper";

/// Mount a vouchfs source; mount(8) runs this for "-t vouchfs"
#[derive(Parser)]
#[command(name = "mount.vouchfs", version)]
struct Args {
    source: OsString,
    mountpoint: OsString,

    /// The long options of "vouchfs mount" without their dashes, between commas
    #[arg(short, value_name = "OPTIONS")]
    options: Vec<OsString>,

    /// Ignore unknown options
    #[arg(short)]
    sloppy: bool,

    /// Check the options, and mount nothing
    #[arg(short)]
    fake: bool,

    /// Say what is mounted
    #[arg(short, action = clap::ArgAction::Count)]
    verbose: u8,

    /// Ignored
    #[arg(short)]
    no_mtab: bool,

    /// Ignored
    #[arg(short, value_name = "TYPE")]
    r#type: Option<OsString>,

    /// Mount in this mount namespace
    #[arg(short = 'N', value_name = "FILE")]
    namespace: Option<std::path::PathBuf>,
}

/// mount(8) runs `mount.vouchfs`. For the type `fuse.vouchfs` it may run `mount.fuse`, and that runs
/// `vouchfs SOURCE MOUNTPOINT -o OPTIONS`.
pub(super) fn is_call(line: &[OsString], top: fn() -> Command) -> bool {
    let name = line.first().and_then(|program| Path::new(program).file_name());
    if name.is_some_and(|name| name.as_bytes().starts_with(b"mount.")) {
        return true;
    }
    let [_, source, _, flag, _] = line else { return false };
    flag == "-o" && !source.as_bytes().starts_with(b"-") && top().find_subcommand(source).is_none()
}

/// The `vouchfs mount` command line that stands for a call from mount(8).
pub(super) struct Translated {
    pub(super) line: Vec<OsString>,
    /// Whether to stop short of mounting.
    pub(super) is_fake: bool,
}

/// One `name` or `name=value` of `-o`.
pub(super) struct MountOption {
    pub(super) name: String,
    pub(super) value: Option<OsString>,
}

pub(super) fn translate(top: &Command, line: Vec<OsString>) -> Result<Translated, Failure> {
    let args = Args::try_parse_from(line).map_err(Failure::of_clap)?;
    let mount = config::mount_command(top).args_override_self(true);
    let refuse = |why| Failure::usage(format_args!("the mount option {why}"));
    let mut words: Vec<OsString> = vec!["vouchfs".into(), "mount".into()];
    for MountOption { name, value } in args.options.iter().flat_map(|options| split(options)) {
        if name == "config" {
            words.extend(["--config".into(), value.unwrap_or_default()]);
            continue;
        }
        if name == "remount" {
            return Err(Failure::usage("a vouchfs mount cannot be remounted; unmount it first"));
        }
        match config::option(&mount, &name) {
            Ok(arg) => {
                let implied = if arg.get_action().takes_values() { "" } else { "true" };
                let value = value.unwrap_or_else(|| implied.into());
                let own = config::words(&mount, arg, &[value]).map_err(refuse)?;
                if own.is_empty() {
                    words.push(format!("--{name}=false").into());
                }
                words.extend(own);
            }
            Err(_) if args.sloppy || is_generic(&name) => {}
            Err(why) => return Err(refuse(why)),
        }
    }
    if let Some(path) = &args.namespace {
        enter_namespace(path).map_err(Failure::at("enter", path))?;
    }
    if args.verbose > 0 {
        let mountpoint = Escaped(args.mountpoint.as_bytes());
        output::note(format_args!("mount.vouchfs: mounting at {mountpoint}"));
    }
    words.extend(["--".into(), args.source, args.mountpoint]);
    Ok(Translated { line: words, is_fake: args.fake })
}

/// Commas between double quotes belong to the value.
pub(super) fn split(options: &OsStr) -> Vec<MountOption> {
    let mut is_quoted = false;
    let parts = options.as_bytes().split(|byte| {
        if *byte == b'"' {
            is_quoted = !is_quoted;
        }
        *byte == b',' && !is_quoted
    });
    parts.map(parse_option).filter(|option| !option.name.is_empty()).collect()
}

fn parse_option(text: &[u8]) -> MountOption {
    let mut halves = text.splitn(2, |byte| *byte == b'=');
    let name = normal_key(&String::from_utf8_lossy(halves.next().unwrap_or_default()));
    let unquote = |value: &[u8]| {
        OsString::from_vec(value.iter().copied().filter(|byte| *byte != b'"').collect())
    };
    MountOption { name, value: halves.next().map(unquote) }
}

fn is_generic(name: &str) -> bool {
    name.starts_with("x-") || GENERIC.split(' ').any(|known| known == name)
}

fn enter_namespace(path: &Path) -> io::Result<()> {
    let namespace = File::open(path)?;
    Ok(rustix::thread::move_into_link_name_space(namespace.as_fd(), None)?)
}
