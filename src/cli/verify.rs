//! `vouchfs verify`

use std::sync::Arc;

use serde::Serialize;

use super::process::Runtime;
use super::source::SourceArgs;
use super::{Failure, output};
use crate::content::{
    Audit, AuditError, AuditProgress, Findings, Kind, OpenError, Opened, Opener, Problem,
    SourceSpec,
};

/// The options under these headings do nothing here. They are taken, so that one line serves all commands.
const UNUSED_HEADINGS: [&str; 3] = ["Cache", "Peers", "Live streams"];

#[derive(clap::Args)]
#[command(mut_args = hide_unused)]
pub(super) struct Args {
    #[command(flatten)]
    source: SourceArgs,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The field names are part of the JSON output.
#[derive(Serialize)]
struct Report<'a> {
    source: String,
    root: String,
    ok: bool,
    #[serde(flatten)]
    findings: &'a Findings,
}

fn hide_unused(arg: clap::Arg) -> clap::Arg {
    let is_unused =
        arg.get_help_heading().is_some_and(|heading| UNUSED_HEADINGS.contains(&heading));
    arg.hide(is_unused)
}

pub(super) fn run(args: &Args) -> Result<(), Failure> {
    Runtime::start()?.block_on(async {
        let spec = args.source.spec()?;
        let opener = args.source.opener_without_cache()?;
        let opened = open(&opener, &spec).await?;
        if opened.is_live() {
            return Err(Failure::usage("a live stream has no whole to verify"));
        }
        let mut findings = Findings::default();
        let result = check(args, &opener, &spec, &opened, &mut findings).await;
        let report = Report {
            source: spec.location.to_string(),
            root: opened.root.to_string(),
            ok: result.is_ok() && findings.faults.is_empty(),
            findings: &findings,
        };
        if args.json {
            output::json(&report)
        } else {
            print_faults(&findings, spec.origins.len() > 1)
        }?;
        result?;
        summarise(&findings)
    })
}

/// A top of the index that is missing or bad is a fault of the copy like any other.
async fn open(opener: &Opener, spec: &SourceSpec) -> Result<Opened, Failure> {
    opener.open(spec).await.map_err(|error| match error {
        OpenError::Content(error) => Failure::verification_if(error.is_gone(), error),
        other => other.into(),
    })
}

async fn check(
    args: &Args,
    opener: &Arc<Opener>,
    spec: &SourceSpec,
    opened: &Opened,
    findings: &mut Findings,
) -> Result<(), Failure> {
    let bar = output::progress_bar("Verifying", || 0);
    let on_progress = |progress| match progress {
        AuditProgress::Checked(len) => bar.inc(len),
        AuditProgress::Found(len) => bar.inc_length(len),
    };
    let mut audit = async |opener: &Opener, opened: &Opened, origin: String| {
        let audit = Audit::new(opener.fetcher(), &on_progress, std::mem::take(findings));
        let result = audit.run(opened, &origin).await;
        *findings = audit.into_findings();
        result.map_err(|error| {
            Failure::verification_if(matches!(error, AuditError::TooManyFaults), error)
        })
    };
    if spec.origins.is_empty() || matches!(opened.kind, Kind::Tree(_)) {
        return audit(opener, opened, spec.location.to_string()).await;
    }
    // A single file is read like any other, which would let one mirror stand in for the next.
    for origin in &spec.origins {
        let alone =
            SourceSpec { origins: vec![origin.clone()], root: Some(opened.root), ..spec.clone() };
        let opener = args.source.opener_without_cache()?;
        audit(&opener, &open(&opener, &alone).await?, origin.to_string()).await?;
    }
    Ok(())
}

fn print_faults(findings: &Findings, has_mirrors: bool) -> Result<(), Failure> {
    for fault in &findings.faults {
        let mut line = match fault.problem {
            Problem::Missing => format!("missing  {}", fault.path),
            Problem::Bad => format!("bad      {}: {}", fault.path, fault.message),
        };
        if has_mirrors {
            line += &format!(" (at {})", fault.origin);
        }
        output::line(line)?;
    }
    Ok(())
}

fn summarise(
    Findings { files, index_objects, bundles, bytes, faults }: &Findings,
) -> Result<(), Failure> {
    let counts = format!("files: {files}, index objects: {index_objects}, bundles: {bundles}");
    if faults.is_empty() {
        output::note(format_args!("Verified {} ({counts})", output::size(*bytes)));
        return Ok(());
    }
    Err(Failure::verification_if(
        true,
        format_args!("paths that are bad or missing: {} ({counts})", faults.len()),
    ))
}
