//! `vouchfs cache`

use std::path::PathBuf;

use serde::Serialize;

use super::Failure;
use super::dirs;
use super::output::{self, size};
use super::values::parse_quota;
use crate::cache::Cache;
use crate::format::Escaped;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Show how much the cache holds, and what is pinned
    Status(Args),
    /// Hash all that the cache holds again, and drop what is damaged
    Check(Args),
    /// Remove all that is not pinned
    Clear {
        #[command(flatten)]
        args: Args,

        /// Remove the pins too
        #[arg(long)]
        pins: bool,
    },
}

#[derive(clap::Args)]
pub(super) struct Args {
    /// The cache [default: ~/.cache/vouchfs]
    #[arg(long, value_name = "DIR")]
    cache_dir: Option<PathBuf>,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The field names are part of the JSON output.
#[derive(Serialize)]
struct Status {
    dir: String,
    used_bytes: u64,
    pinned_bytes: u64,
    pins: Vec<String>,
}

pub(super) fn run(command: &Command) -> Result<(), Failure> {
    let (Command::Status(args) | Command::Check(args) | Command::Clear { args, .. }) = command;
    let dir = cache_dir(args.cache_dir.as_ref())?;
    super::disk::exit_if_hung("use the cache", &dir);
    let cache = Cache::unevicting(&dir);
    match command {
        Command::Check(_) => {
            let bar = output::progress_bar("Checking", || cache.used());
            let found = cache.exists().then(|| cache.check(&|len| bar.inc(len))).transpose();
            let found = found.map_err(Failure::at("check", &dir))?.unwrap_or_default();
            bar.finish_and_clear();
            return match args.json {
                true => output::json(&found),
                false => output::table(&[
                    ("Sound", format!("{} records, {}", found.records, size(found.bytes))),
                    (
                        "Mended",
                        format!(
                            "{} damaged and dropped, {} found again",
                            found.damaged, found.recovered
                        ),
                    ),
                ]),
            };
        }
        Command::Clear { pins, .. } if cache.exists() => {
            let cleared =
                cache.clear().and_then(|()| if *pins { cache.clear_pins() } else { Ok(()) });
            cleared.map_err(Failure::at("clear", &dir))?;
        }
        _ => {}
    }
    let pins = cache.all_pins();
    let status = Status {
        dir: Escaped::path(&dir).to_string(),
        used_bytes: cache.used(),
        pinned_bytes: pins.iter().map(|(_, len)| len).sum(),
        pins: pins.iter().flat_map(|(paths, _)| paths).map(ToString::to_string).collect(),
    };
    if args.json {
        return output::json(&status);
    }
    let used =
        format!("{}, of which {} is pinned", size(status.used_bytes), size(status.pinned_bytes));
    let rows = [("Cache", status.dir), ("Used", used)].into_iter();
    output::table(&Vec::from_iter(rows.chain(status.pins.into_iter().map(|path| ("Pinned", path)))))
}

#[derive(clap::Args)]
pub(super) struct CacheArgs {
    /// Where to keep verified blocks [default: ~/.cache/vouchfs]
    #[arg(long, value_name = "DIR", help_heading = "Cache")]
    cache_dir: Option<PathBuf>,

    /// The most disk space that the cache may take; 0 turns it off
    #[arg(long, value_name = "SIZE", default_value = "10G", value_parser = parse_quota, help_heading = "Cache")]
    cache_size: u64,
}

pub(super) fn cache_dir(given: Option<&PathBuf>) -> Result<PathBuf, Failure> {
    let dir = given.cloned().or_else(dirs::cache);
    let dir = dir
        .ok_or_else(|| Failure::usage("there is no home folder for the cache; pass --cache-dir"))?;
    std::path::absolute(&dir).map_err(Failure::at("use", &dir))
}

impl CacheArgs {
    pub(super) fn dir(&self) -> Result<PathBuf, Failure> {
        cache_dir(self.cache_dir.as_ref())
    }

    pub(super) fn quota(&self) -> u64 {
        self.cache_size
    }

    pub(super) fn open(&self) -> Result<Cache, Failure> {
        Ok(Cache::open(&self.dir()?, self.cache_size))
    }
}
