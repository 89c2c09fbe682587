//! `vouchfs prefetch`

use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use super::control::{self, Request};
use super::{Failure, output};
use crate::format::{Escaped, path_list};
use crate::fs::mounts::{self, Mount};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Files or directories inside mounts; "-" reads a list of them from standard input
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

/// The paths that lie in one mount, as they are within its tree.
struct Group {
    mount: Mount,
    paths: Vec<Vec<u8>>,
}

/// Fetches nothing unless all paths lie in mounts. A mount that fails does not stop the others.
pub(super) fn run(args: &Args) -> Result<(), Failure> {
    let mut locator = Locator { mounts: mounts::all()?, groups: Vec::new() };
    for path in &args.paths {
        if path != Path::new("-") {
            locator.add(path)?;
            continue;
        }
        for listed in read_list()? {
            locator.add(Path::new(OsStr::from_bytes(&listed)))?;
        }
    }
    let mut result = Ok(());
    for group in locator.groups {
        if let Err(failure) = fetch(group)
            && let Err(earlier) = std::mem::replace(&mut result, Err(failure))
        {
            earlier.report();
        }
    }
    result
}

fn read_list() -> Result<Vec<Vec<u8>>, Failure> {
    let unusable = |cause: &dyn std::fmt::Display| {
        Failure::new(format_args!("cannot use the list on standard input: {cause}"))
    };
    let mut bytes = Vec::new();
    let mut stdin = std::io::stdin().take(path_list::MAX_LEN + 1);
    stdin.read_to_end(&mut bytes).map_err(|error| unusable(&error))?;
    path_list::parse(&bytes).map_err(|error| unusable(&error))
}

/// Sorts paths by their mounts.
struct Locator {
    mounts: Vec<Mount>,
    groups: Vec<Group>,
}

impl Locator {
    fn add(&mut self, path: &Path) -> Result<(), Failure> {
        let (mount, within) = match self.locate_by_text(path) {
            Some(found) => found,
            None => control::locate(path)?,
        };
        match self.groups.iter_mut().find(|group| group.mount == mount) {
            Some(group) => group.paths.push(within),
            None => self.groups.push(Group { mount, paths: vec![within] }),
        }
        Ok(())
    }

    /// Looks up no name inside a mount. Each would cost a round trip here, and the mount can look
    /// up many at once.
    fn locate_by_text(&self, path: &Path) -> Option<(Mount, Vec<u8>)> {
        let path = std::path::absolute(path).ok()?;
        if path.components().any(|component| component == Component::ParentDir) {
            return None;
        }
        let mut resolved = PathBuf::new();
        let mut rest = path.components();
        while control::innermost(&self.mounts, &resolved).is_none() {
            resolved = resolved.join(rest.next()?).canonicalize().ok()?;
        }
        resolved.extend(rest);
        control::innermost(&self.mounts, &resolved)
    }
}

fn fetch(Group { mount, paths }: Group) -> Result<(), Failure> {
    let subject = match &paths[..] {
        [only] => {
            let within = Path::new(OsStr::from_bytes(only));
            let below = within.strip_prefix(&mount.subtree).unwrap_or(within);
            Escaped::path(&mount.path.join(below)).to_string()
        }
        _ => format!("the paths in {}", Escaped::path(&mount.path)),
    };
    let len: u64 = paths.iter().map(|path| path.len() as u64 + 1).sum();
    if paths.len() > path_list::MAX_PATHS || len > control::MAX_PATHS_LEN {
        return Err(Failure::new(format_args!("cannot prefetch {subject}: they are too many")));
    }
    let client = control::Client::reach(&mount).map_err(Failure::new)?;
    let bar = output::progress_bar("Fetching", || 0);
    let request = Request::Prefetch { count: paths.len() };
    let answers = client.ask_with_paths(&request, &paths);
    control::follow(answers, &bar, format_args!("cannot prefetch {subject}"))
}
