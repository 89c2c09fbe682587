//! Checks the server of a source: that it answers, sends each file as it is, and sends ranges soon.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::{Check, Finding};
use crate::cache::Cache;
use crate::cli::output;
use crate::content::{Intent, OpenError, Opener, SourceSpec, Survey};
use crate::fetch::{Fetcher, RemoteFile};
use crate::format::{MIB, TreePath};
use crate::source::{Freshness, HttpClient, Origin, SourceError};

const ORIGIN_WAIT: Duration = Duration::from_secs(10);
const BUSY_PAUSE: Duration = Duration::from_millis(250);
const MAX_NAMED_FILES: usize = 10;
/// A cache fetches a shorter file too soon for that to show, or to matter.
const MIN_TIMED_LEN: u64 = 4 * MIB;
/// The end of a file has to be slow so many times. The first may be the origin's own disk.
const TRIALS: usize = 3;
/// It is slow if it takes so many times as long as the start, and this much longer.
const SLOW_FACTOR: u32 = 2;
const SLOW_MARGIN: Duration = Duration::from_millis(25);
const CACHE_REMEDY: &str = "for nginx, set \"slice 1m\" or \"proxy_cache_max_range_offset 0\"; for \
                            Squid, \"range_offset_limit 0\"; for a CDN, turn on caching by ranges";

/// What an address leads to.
#[derive(PartialEq)]
enum Found {
    Tree,
    File,
}

pub(super) async fn check(spec: &SourceSpec, client: &Arc<HttpClient>) -> Vec<Check> {
    let found = answers(&Origin::new(spec.location.clone(), client.clone())).await;
    let is_tree = found == Ok(Found::Tree);
    let finding = found.map(|_| format!("{} answers Range requests", spec.location));
    let mut checks = vec![Check::new("origin", finding)];
    if !is_tree {
        return checks;
    }
    match survey(spec, client).await {
        Ok(survey) => {
            checks.push(Check::new("files", files(&survey)));
            checks.push(Check::new("ranges", ranges(&survey, client).await));
        }
        Err(error) => checks.push(Check::new("files", Err(error))),
    }
    checks
}

/// Asks for one byte of the head of a tree, of the head in an index folder, or of the source itself.
async fn answers(origin: &Origin) -> Result<Found, String> {
    let shown = origin.location();
    let mut failure = SourceError::NotFound;
    for name in ["_vouchfs/head", "head", ""] {
        let path = TreePath::parse(name.as_bytes()).unwrap_or_default();
        if path.is_top() && shown.is_folder() {
            break;
        }
        match time_byte(origin, &path, 1, Freshness::Revalidated).await {
            Ok(_) if origin.ignores_ranges() => {
                return Err(no_ranges(origin, &TreePath::default()));
            }
            Ok(_) if path.is_top() => return Ok(Found::File),
            Ok(_) => return Ok(Found::Tree),
            Err(SourceError::NotFound) => {}
            Err(error) if is_busy(&error) => {
                return Err(format!(
                    "{shown} {error}; it is overloaded, or limits the rate of requests"
                ));
            }
            Err(error) if error.is_transient() => {
                return Err(format!("{shown} {error}; check the address and --proxy"));
            }
            Err(error) => failure = error,
        }
    }
    Err(match failure {
        SourceError::NotFound => OpenError::not_published(shown).to_string(),
        SourceError::Status { detail: None, .. } => {
            format!("{shown} {failure}; check --credentials and the server's log")
        }
        _ => format!("{shown} {failure}"),
    })
}

/// Nothing of the tree is shown or kept, so its root needs no trust.
async fn survey(spec: &SourceSpec, client: &Arc<HttpClient>) -> Result<Survey, String> {
    let new_fetcher = || Fetcher::new(Cache::open(Path::new("/"), 0), ORIGIN_WAIT, None);
    let opener = Opener::new(new_fetcher(), client.clone(), None).with_intent(Intent::Inspect);
    let spec = SourceSpec { trust_origin: true, ..spec.clone() };
    let opened = opener.open(&spec).await.map_err(|error| error.to_string())?;
    Survey::of(&opened.top_directory(), new_fetcher).await.map_err(|error| error.to_string())
}

fn files(survey: &Survey) -> Finding {
    let Survey { files, tried, faults, .. } = survey;
    if *files == 0 {
        return Ok("the tree has no file that is asked for by its name".into());
    }
    let Some((_, first_error)) = faults.first() else {
        return Ok(format!("{tried} of {files} files were tried, and each came as published"));
    };
    let paths = faults.iter().take(MAX_NAMED_FILES).map(|(path, _)| format!("\"{path}\""));
    let mut named = Vec::from_iter(paths).join(", ");
    if faults.len() > MAX_NAMED_FILES {
        named += &format!(" and {} more", faults.len() - MAX_NAMED_FILES);
    }
    Err(format!("of {tried} files that were tried, {named} cannot be read. {first_error}"))
}

/// Compares the time to the first and to the last byte of a large file that no cache has seen.
async fn ranges(survey: &Survey, client: &Arc<HttpClient>) -> Finding {
    let Some((file, len)) = survey.large_file.as_ref().filter(|(_, len)| *len >= MIN_TIMED_LEN)
    else {
        return Ok("no file is so large that a cache could hold up its ranges".into());
    };
    let RemoteFile { label, mirrors, path, .. } = &**file;
    let time = async |offset| {
        // nginx takes no further request on a connection while it fetches a file for the last.
        client.close_unused();
        // Each origin has aliases of its own.
        let origin = Origin::new(mirrors[0].location().clone(), client.clone());
        let took = match time_byte(&origin, path, offset, Freshness::Unseen).await {
            Err(error) if !error.is_transient() => {
                time_byte(&origin, path, offset, Freshness::Revalidated).await
            }
            other => other,
        };
        match took {
            _ if origin.ignores_ranges() => Err(no_ranges(&origin, path)),
            Ok(took) => Ok(took),
            Err(SourceError::Stalled(_)) if offset > 0 => Ok(ORIGIN_WAIT),
            Err(error) => Err(format!("{} {error}", origin.location().join(path))),
        }
    };
    let to_start = time(0).await?;
    let mut to_end = Duration::MAX;
    for _ in 0..TRIALS {
        to_end = to_end.min(time(len - 1).await?);
        if to_end <= to_start * SLOW_FACTOR + SLOW_MARGIN {
            return Ok(format!("the end of \"{label}\" comes as soon as its start"));
        }
        if to_end >= ORIGIN_WAIT {
            break;
        }
    }
    Err(format!(
        "the end of \"{label}\" ({}) takes {} ms and its start {} ms, so a cache on the way \
         fetches a whole file for each range; {CACHE_REMEDY}",
        output::size(*len),
        to_end.as_millis(),
        to_start.as_millis(),
    ))
}

/// How long the byte at `offset` takes to come, or the server to show that it ignores ranges.
async fn time_byte(
    origin: &Origin,
    path: &TreePath,
    offset: u64,
    freshness: Freshness,
) -> Result<Duration, SourceError> {
    let deadline = Instant::now() + ORIGIN_WAIT;
    loop {
        let began = Instant::now();
        let mut transfer = origin.transfer(path, offset..offset + 1, freshness).of_hint();
        let received = timeout(ORIGIN_WAIT, transfer.next(1)).await;
        match received.unwrap_or(Err(SourceError::stalled(ORIGIN_WAIT))) {
            Ok(_) => return Ok(began.elapsed()),
            Err(error) if is_busy(&error) && Instant::now() < deadline => sleep(BUSY_PAUSE).await,
            Err(error) => return Err(error),
        }
    }
}

fn is_busy(error: &SourceError) -> bool {
    matches!(error, SourceError::Status { status, .. } if matches!(status.as_u16(), 429 | 503))
}

fn no_ranges(origin: &Origin, path: &TreePath) -> String {
    format!(
        "{} ignores Range requests; turn off compression and proxies for it, or use another server",
        origin.location().join(path)
    )
}
