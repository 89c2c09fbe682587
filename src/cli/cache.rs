//! `vouchfs cache`, and the cache options of other commands.

use std::path::PathBuf;

use serde::Serialize;

use super::Failure;
use super::dirs;
use super::output::{self, size};
use super::values::parse_quota;
use crate::cache::{Cache, Findings, HostedStores, PinSet};
use crate::format::Escaped;
use crate::format::index::Head;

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
    /// Remove the pins of a source without mounting it
    Unpin {
        #[command(flatten)]
        args: Args,

        /// The id of a source, as "vouchfs cache status" shows it
        #[arg(required = true, value_name = "ID")]
        ids: Vec<String>,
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

/// What `cache status` shows. The field names are part of the JSON output.
#[derive(Serialize)]
struct Status {
    dir: String,
    used_bytes: u64,
    quota_bytes: u64,
    pinned_bytes: u64,
    pins: Vec<String>,
    sources: Vec<PinnedSource>,
}

/// The pins of one source. The field names are part of the JSON output.
#[derive(Serialize)]
struct PinnedSource {
    id: String,
    /// Null where it is not known.
    source: Option<String>,
    tree: Option<String>,
    revision: Option<u64>,
    /// False for pins of release 0.1.0 whose address has not been used since.
    adopted: bool,
    pinned_bytes: u64,
    pins: Vec<String>,
}

pub(super) fn run(command: &Command) -> Result<(), Failure> {
    let (Command::Status(args)
    | Command::Check(args)
    | Command::Clear { args, .. }
    | Command::Unpin { args, .. }) = command;
    let dir = cache_dir(args.cache_dir.as_ref())?;
    mention_system_cache(args.cache_dir.as_ref());
    super::disk::exit_if_hung("use the cache", &dir);
    let cache = Cache::for_command(&dir, None);
    match command {
        Command::Status(_) => show_status(&cache, args),
        Command::Check(_) => check(&cache, args),
        Command::Clear { pins, .. } => {
            if cache.exists() {
                cache.clear().map_err(Failure::at("clear", &dir))?;
            }
            if *pins {
                cache.clear_pins().map_err(Failure::at("clear", &dir))?;
            }
            show_status(&cache, args)
        }
        Command::Unpin { ids, .. } => {
            unpin(&cache, ids)?;
            show_status(&cache, args)
        }
    }
}

/// Removes nothing unless every id is known.
fn unpin(cache: &Cache, ids: &[String]) -> Result<(), Failure> {
    let ids: Vec<String> = ids.iter().map(|id| id.trim().to_ascii_lowercase()).collect();
    let mut sets = cache.pin_sets();
    sets.retain(|set| ids.contains(&set.id));
    if let Some(unknown) = ids.iter().find(|id| sets.iter().all(|set| set.id != **id)) {
        return Err(Failure::new(format_args!(
            "no source with pins has the id \"{}\"; \"vouchfs cache status\" lists them",
            Escaped(unknown.as_bytes())
        )));
    }
    for set in &sets {
        cache.remove_pin_set(set).map_err(Failure::at("remove pins from", cache.dir()))?;
    }
    Ok(())
}

fn check(cache: &Cache, args: &Args) -> Result<(), Failure> {
    let bar = output::progress_bar("Checking", || cache.used());
    let mut found = Findings::default();
    if cache.exists() {
        found = cache.check(&|len| bar.inc(len)).map_err(Failure::at("check", cache.dir()))?;
    }
    bar.finish_and_clear();
    if args.json {
        return output::json(&found);
    }
    let sound = format!("{} records, {}", found.records, size(found.bytes));
    let mended = format!("{} damaged and dropped, {} found again", found.damaged, found.recovered);
    output::table(&[("Sound", sound), ("Mended", mended)])
}

fn show_status(cache: &Cache, args: &Args) -> Result<(), Failure> {
    let status = status_of(cache);
    if args.json {
        return output::json(&status);
    }
    let used =
        format!("{}, of which {} is pinned", size(status.used_bytes), size(status.pinned_bytes));
    let mut rows = vec![("Cache", status.dir), ("Used", used), ("Quota", size(status.quota_bytes))];
    for source in status.sources {
        rows.push(("Source", source.describe()));
        rows.extend(source.pins.into_iter().map(|path| ("Pinned", path)));
    }
    output::table(&rows)
}

fn status_of(cache: &Cache) -> Status {
    let mut used_bytes = cache.used();
    let mut quota_bytes = cache.quota();
    // A hosted cache has a quota of its own, beside that of any mounts that use the folder.
    if let Some(hosted) = HostedStores::use_in(cache.dir()) {
        if !cache.exists() {
            quota_bytes = 0;
        }
        used_bytes += hosted.used;
        quota_bytes = quota_bytes.saturating_add(hosted.quota);
    }
    let sources: Vec<PinnedSource> = cache.pin_sets().into_iter().map(PinnedSource::of).collect();
    Status {
        dir: Escaped::path(cache.dir()).to_string(),
        used_bytes,
        quota_bytes,
        pinned_bytes: sources.iter().map(|source| source.pinned_bytes).sum(),
        pins: sources.iter().flat_map(|source| source.pins.clone()).collect(),
        sources,
    }
}

impl PinnedSource {
    fn of(set: PinSet) -> Self {
        let text = |text: &str| Escaped(text.as_bytes()).to_string();
        let head = set.revision.as_ref().map(|revision| &revision.head);
        Self {
            source: set
                .revision
                .as_ref()
                .map(|revision| revision.source.replace(char::is_control, "?")),
            tree: head.and_then(Head::tree).map(text),
            revision: head.and_then(Head::revision),
            adopted: set.is_adopted,
            pinned_bytes: set.len,
            pins: set.paths.iter().map(ToString::to_string).collect(),
            id: set.id,
        }
    }

    fn describe(&self) -> String {
        let id = &self.id;
        let pinned = size(self.pinned_bytes);
        if !self.adopted {
            return format!(
                "{id}: {pinned}, pinned by vouchfs 0.1.0 and not adopted yet; use the address as it \
                 was spelled then, or remove the pins with \"vouchfs cache unpin {id}\""
            );
        }
        let mut text =
            format!("{id}: {pinned} of {}", self.source.as_deref().unwrap_or("a source"));
        if let Some((tree, revision)) = self.tree.as_ref().zip(self.revision) {
            text += &format!(", revision {revision} of \"{tree}\"");
        }
        text
    }
}

#[derive(clap::Args)]
pub(super) struct CacheArgs {
    /// Where to keep verified blocks [default: ~/.cache/vouchfs]
    #[arg(long, value_name = "DIR", help_heading = "Cache")]
    cache_dir: Option<PathBuf>,

    /// The most disk space that the cache may take from now on; 0 turns it off for this command
    /// [default: the size last given, or 10G]
    #[arg(long, value_name = "SIZE", value_parser = parse_quota, help_heading = "Cache")]
    cache_size: Option<u64>,
}

pub(super) fn cache_dir(given: Option<&PathBuf>) -> Result<PathBuf, Failure> {
    let Some(dir) = given.cloned().or_else(dirs::cache) else {
        return Err(Failure::usage("there is no home folder for the cache; pass --cache-dir"));
    };
    std::path::absolute(&dir).map_err(Failure::at("use", &dir))
}

/// Root's shell has a cache of its own, and root may well mean that of fstab and the units.
fn mention_system_cache(given: Option<&PathBuf>) {
    let system = dirs::system_cache();
    if given.is_none()
        && rustix::process::geteuid().is_root()
        && dirs::cache().is_some_and(|own| own != system)
        && system.exists()
    {
        let system = Escaped::path(&system);
        output::note(format_args!(
            "vouchfs: this is root's own cache; for that of fstab and the units, pass --cache-dir {system}"
        ));
    }
}

impl CacheArgs {
    pub(super) fn mention_system_cache(&self) {
        mention_system_cache(self.cache_dir.as_ref());
    }

    pub(super) fn dir(&self) -> Result<PathBuf, Failure> {
        cache_dir(self.cache_dir.as_ref())
    }

    /// From now on, the folder does not depend on the working directory.
    pub(super) fn fix_dir(&mut self) -> Result<PathBuf, Failure> {
        Ok(self.cache_dir.insert(self.dir()?).clone())
    }

    /// The size from a flag, a variable or the configuration.
    pub(super) fn explicit_size(&self) -> Option<u64> {
        self.cache_size
    }

    /// This does not touch the disk.
    pub(super) fn open(&self) -> Result<Cache, Failure> {
        Ok(Cache::for_command(&self.dir()?, self.cache_size))
    }
}
