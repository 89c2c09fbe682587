//! `mount.vouchfs`: turns what mount(8) passes into a `vouchfs mount` command line.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use clap::{Command, Parser};

use super::{Failure, config, output};
use crate::format::config::normal_key;

/// What mount(8) takes for a failed mount, and for wrong usage.
pub(super) const FAILED: u8 = 32;
pub(super) const USAGE: u8 = 1;

/// Options that mount(8) or systemd has dealt with, or that mean nothing on a read-only filesystem.
const GENERIC: &str = "ro rw defaults auto noauto nofail -netdev user users nouser owner noowner group nogroup \
    suid nosuid dev nodev exec atime noatime diratime nodiratime relatime norelatime strictatime nostrictatime \
    lazytime nolazytime sync async dirsync mand nomand iversion noiversion silent loud comment \
    default-permissions helper uhelper";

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

pub(super) fn is_called_as(program: &OsStr) -> bool {
    Path::new(program).file_name().is_some_and(|name| name.as_bytes().starts_with(b"mount."))
}

/// Commas between double quotes belong to the value.
fn split(options: &OsStr) -> Vec<(String, Option<OsString>)> {
    let mut is_quoted = false;
    let parts = options.as_bytes().split(|byte| {
        is_quoted ^= *byte == b'"';
        *byte == b',' && !is_quoted
    });
    let parse = |part: &[u8]| {
        let mut halves = part.splitn(2, |byte| *byte == b'=');
        let name = normal_key(&String::from_utf8_lossy(halves.next().unwrap_or_default()));
        let unquote = |value: &[u8]| {
            OsString::from_vec(value.iter().copied().filter(|byte| *byte != b'"').collect())
        };
        (name, halves.next().map(unquote))
    };
    parts.map(parse).filter(|(name, _)| !name.is_empty()).collect()
}

/// Also says whether to stop short of mounting.
pub(super) fn translate(
    top: &Command,
    line: Vec<OsString>,
) -> Result<(Vec<OsString>, bool), Failure> {
    let args = Args::try_parse_from(line).map_err(Failure::of_clap)?;
    let mount = top.find_subcommand("mount").unwrap_or(top).clone().args_override_self(true);
    let mut words: Vec<OsString> = vec!["vouchfs".into(), "mount".into()];
    for (name, value) in args.options.iter().flat_map(|options| split(options)) {
        let refuse = |why| Failure::usage(format_args!("the mount option {why}"));
        match (&*name, config::option(&mount, &name)) {
            ("config", _) => words.extend(["--config".into(), value.unwrap_or_default()]),
            (_, Ok(arg)) => {
                let value = value
                    .unwrap_or(if arg.get_action().takes_values() { "" } else { "true" }.into());
                words.extend(config::words(&mount, arg, &[value]).map_err(refuse)?);
            }
            ("remount", _) => {
                return Err(Failure::usage(
                    "a vouchfs mount cannot be remounted; unmount it first",
                ));
            }
            _ if args.sloppy
                || name.starts_with("x-")
                || GENERIC.split(' ').any(|known| known == name) => {}
            (_, Err(why)) => return Err(refuse(why)),
        }
    }
    if let Some(path) = &args.namespace {
        let enter = |file: std::fs::File| {
            Ok(rustix::thread::move_into_link_name_space(std::os::fd::AsFd::as_fd(&file), None)?)
        };
        std::fs::File::open(path).and_then(enter).map_err(Failure::at("enter", path))?;
    }
    if args.verbose > 0 {
        output::note(format_args!(
            "mount.vouchfs: mounting at {}",
            crate::format::Escaped(args.mountpoint.as_bytes())
        ));
    }
    words.extend(["--".into(), args.source, args.mountpoint]);
    Ok((words, args.fake))
}
