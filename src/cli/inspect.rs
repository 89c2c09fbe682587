//! `vouchfs inspect`

use std::ffi::OsString;

use serde::Serialize;

use super::process::Runtime;
use super::source::SourceArgs;
use super::status::Signed;
use super::{Failure, cat, output};
use crate::content::{Entry, Kind, Layout, ManifestReport, Node, Opened, Trust};
use crate::fetch::Place;
use crate::fetch::swarm::Swarmed;
use crate::format::Escaped;
use crate::format::pccrc::{Segment, Version};
use crate::source::Location;
use crate::verify::Algorithm;

/// The readable form stops after this many segments or entries; JSON has them all.
const SHOWN_ROWS: usize = 20;
/// A report is built in memory, and an index that repeats its pages can claim any number.
const MAX_JSON_ROWS: usize = 1 << 20;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    source: SourceArgs,

    /// A file or directory within a tree or list
    path: Option<OsString>,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The field names here and below are part of the JSON output. Segment secrets are never shown.
#[derive(Serialize)]
struct Report {
    source: String,
    root: String,
    trust: Trust,
    #[serde(flatten)]
    signed: Option<Signed>,
    /// `tree`, `descriptor`, `flic`, `ppspp`, `live` or `list`.
    kind: &'static str,
    /// Of the whole source.
    total_entries: u64,
    total_bytes: u64,
    #[serde(flatten)]
    file: Option<FileReport>,
    #[serde(skip_serializing_if = "Option::is_none")]
    entries: Option<Vec<EntryReport>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    sources: Vec<ItemReport>,
}

#[derive(Serialize)]
struct FileReport {
    size: u64,
    /// Both are null for an empty file in a tree, which has no descriptor.
    format: Option<&'static str>,
    hash: Option<&'static str>,
    range_start: u64,
    range_end: u64,
    segments: Vec<SegmentReport>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    manifests: Vec<ManifestReport>,
}

#[derive(Serialize)]
struct SegmentReport {
    offset: u64,
    length: u64,
    blocks: u32,
    hash_of_data: String,
    segment_id: String,
}

#[derive(Serialize)]
struct EntryReport {
    name: String,
    r#type: &'static str,
    mode: u16,
    size: u64,
    mtime: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    target: Option<String>,
}

#[derive(Serialize)]
struct ItemReport {
    path: String,
    #[serde(flatten)]
    report: Report,
}

pub(super) fn run(args: &Args) -> Result<(), Failure> {
    let report = Runtime::start()?.block_on(async {
        let session = args.source.open_for_inspection().await?;
        let (opened, mut report) =
            (&session.opened, Report::new(&session.spec.location, &session.opened));
        let most = if args.json { MAX_JSON_ROWS + 1 } else { SHOWN_ROWS + 1 };
        match cat::entry_at(opened, args.path.as_deref()).await?.node {
            _ if report.file.is_some() => {}
            Node::File(layout) => report.file = Some(FileReport::of_layout(&*layout, most).await?),
            Node::Directory(directory) => {
                let entries = report.entries.insert(Vec::new());
                while let page @ [_, ..] =
                    &directory.list(entries.len() as u64, most - entries.len()).await?[..]
                {
                    entries.extend(page.iter().map(EntryReport::new));
                }
            }
            Node::Link(_) => {}
        }
        session.finish().await;
        Ok::<_, Failure>(report)
    })?;
    let rows = report.file.as_ref().map_or(0, |file| file.segments.len() + file.manifests.len())
        + report.entries.as_ref().map_or(0, Vec::len);
    if args.json && rows > MAX_JSON_ROWS {
        return Err(Failure::new(format_args!(
            "there are more segments or entries than the limit of {MAX_JSON_ROWS}"
        )));
    }
    if args.json { output::json(&report) } else { report.print() }
}

impl Report {
    fn new(source: &Location, opened: &Opened) -> Self {
        let (kind, file, sources) = match &opened.kind {
            Kind::Flic(_) => ("flic", None, Vec::new()),
            Kind::Swarm(swarm) => {
                (if swarm.as_live().is_some() { "live" } else { "ppspp" }, None, Vec::new())
            }
            Kind::Tree(_) => ("tree", None, Vec::new()),
            Kind::Descriptor(descriptor) => {
                let segments =
                    descriptor.segments().iter().map(|(at, s)| SegmentReport::new(*at, s));
                let file = FileReport::new(
                    Some(descriptor.algorithm()),
                    descriptor.range(),
                    segments.collect(),
                );
                ("descriptor", Some(file), Vec::new())
            }
            Kind::List(items) => {
                let items = items.iter().map(|(path, source, opened)| ItemReport {
                    path: path.to_string(),
                    report: Self::new(source, opened),
                });
                ("list", None, items.collect())
            }
        };
        Self {
            source: source.to_string(),
            root: opened.root.to_string(),
            trust: opened.trust,
            signed: opened.head.as_ref().and_then(|head| head.signed.as_ref()).map(Signed::of),
            kind,
            total_entries: opened.totals.entries,
            total_bytes: opened.totals.bytes,
            file,
            entries: None,
            sources,
        }
    }

    fn print(&self) -> Result<(), Failure> {
        let mut rows = vec![("Source", self.source.clone()), ("Root", self.root.clone())];
        rows.extend(self.signed.as_ref().map(Signed::row));
        if matches!(self.kind, "tree" | "list") {
            rows.push((
                "Holds",
                format!("{} in {} entries", output::size(self.total_bytes), self.total_entries),
            ));
        }
        let item = |item: &ItemReport| {
            format!("{}: {} {}", item.path, item.report.source, item.report.root)
        };
        rows.extend(self.sources.iter().map(|source| ("Mount", item(source))));
        let mut details = Vec::new();
        if let Some(file) = &self.file {
            rows.extend(
                file.format
                    .zip(file.hash)
                    .map(|(format, hash)| ("Format", format!("{format}, {hash}"))),
            );
            rows.push(("Size", format!("{} bytes, from offset {}", file.size, file.range_start)));
            details.extend(file.manifests.iter().map(|manifest| ("Manifest", describe(manifest))));
            let row = |s: &SegmentReport| {
                format!("{} ({} bytes at {})", s.segment_id, s.length, s.offset)
            };
            details.extend(file.segments.iter().take(SHOWN_ROWS + 1).map(|s| ("Segment", row(s))));
        }
        for entry in self.entries.iter().flatten() {
            let target =
                entry.target.as_ref().map(|target| format!(" -> {target}")).unwrap_or_default();
            let EntryReport { r#type: kind, mode, size, name, .. } = entry;
            details.push(("Entry", format!("{kind:9} {mode:04o} {size:>12} {name}{target}")));
        }
        if let Some(beyond) = details.get_mut(SHOWN_ROWS) {
            *beyond = ("", "… and more; --json lists all".into());
        }
        output::table(&[rows, details].concat())
    }
}

impl FileReport {
    fn new(
        algorithm: Option<Algorithm>,
        range: std::ops::Range<u64>,
        segments: Vec<SegmentReport>,
    ) -> Self {
        Self {
            size: range.end - range.start,
            format: algorithm.map(|algorithm| Version::of(algorithm).format_name()),
            hash: algorithm.map(Algorithm::name),
            range_start: range.start,
            range_end: range.end,
            segments,
            manifests: Vec::new(),
        }
    }

    /// Reads the index of a file, up to `most` segments, and none of its bytes.
    async fn of_layout(layout: &dyn Layout, most: usize) -> Result<Self, Failure> {
        if let Some(Swarmed::File(file)) = layout.as_swarm() {
            let (hash, empty) =
                (file.tree().root.function().name(), Self::new(None, 0..layout.len(), Vec::new()));
            return Ok(Self { format: Some("ppspp"), hash: Some(hash), ..empty });
        }
        if let Some(file) = layout.as_flic() {
            let empty = Self::new(Some(Algorithm::Sha256), 0..layout.len(), Vec::new());
            return Ok(Self {
                format: Some("flic"),
                manifests: file.manifests(most).await?,
                ..empty
            });
        }
        let (mut segments, mut algorithm, mut next) = (Vec::new(), None, 0);
        while next < layout.len()
            && segments.len() < most
            && let Some(extent) = layout.extents(next..next + 1).await?.pop()
            && let Place::InSegment { segment, offset, .. } = extent.block.place
        {
            segments.push(SegmentReport::new(offset, &segment));
            (algorithm, next) = (Some(segment.algorithm()), offset + segment.len());
        }
        Ok(Self::new(algorithm, 0..layout.len(), segments))
    }
}

impl SegmentReport {
    fn new(offset: u64, segment: &Segment) -> Self {
        Self {
            offset,
            length: segment.len(),
            blocks: segment.block_count(),
            hash_of_data: segment.hash_of_data().to_hex(),
            segment_id: segment.id().to_string(),
        }
    }
}

impl EntryReport {
    fn new(entry: &Entry) -> Self {
        let (kind, target) = match &entry.node {
            Node::File(_) => ("file", None),
            Node::Directory(_) => ("directory", None),
            Node::Link(target) => ("link", Some(Escaped(target).to_string())),
        };
        let (name, size, mtime) = (entry.name.to_string(), entry.len(), entry.mtime.seconds);
        Self { name, r#type: kind, mode: entry.mode, size, mtime, target }
    }
}

/// One line of the manifest tree, indented by its depth.
fn describe(manifest: &ManifestReport) -> String {
    let mut facts = vec![format!("{} pointers", manifest.pointers)];
    facts.extend(manifest.size.map(|size| format!("{size} bytes")));
    facts.extend(manifest.name.clone());
    facts.extend((manifest.depth == 0).then(|| format!("{} form", manifest.form)));
    facts.extend(manifest.signed.then(|| "signed".to_owned()));
    facts.extend(manifest.cipher.map(str::to_owned));
    facts.extend(manifest.constructors.iter().map(|constructor| format!("names {constructor}")));
    format!(
        "{:indent$}{}…: {}",
        "",
        &manifest.hash[..16],
        facts.join(", "),
        indent = 2 * manifest.depth
    )
}
