//! `vouchfs inspect`: shows what the index says of a source, or of one file or directory in it.

use std::ffi::OsString;

use serde::Serialize;

use super::process::Runtime;
use super::source::SourceArgs;
use super::status::Signed;
use super::{Failure, cat, output};
use crate::content::{
    Directory, Entry, FileContent, Kind, Layout, ManifestReport, Node, Opened, Trust,
};
use crate::fetch::BlockKind;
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

/// How one file is hashed.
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

/// One segment of a file's Content Information.
#[derive(Serialize)]
struct SegmentReport {
    offset: u64,
    length: u64,
    blocks: u32,
    hash_of_data: String,
    segment_id: String,
}

/// One entry of a directory.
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

/// One source of a list, with the path at which it is mounted.
#[derive(Serialize)]
struct ItemReport {
    path: String,
    #[serde(flatten)]
    report: Report,
}

pub(super) fn run(args: &Args) -> Result<(), Failure> {
    let report = Runtime::start()?.block_on(async {
        let session = args.source.open_for_inspection().await?;
        let mut report = Report::new(&session.spec.location, &session.opened);
        // One row beyond the limit shows that there are more.
        let max_rows = if args.json { MAX_JSON_ROWS + 1 } else { SHOWN_ROWS + 1 };
        let entry = cat::entry_at(&session.opened, args.path.as_deref()).await?;
        // The report of a lone descriptor is complete already.
        if report.file.is_none() {
            match entry.node {
                Node::File(content) => {
                    report.file = Some(FileReport::of_content(&content, max_rows).await?)
                }
                Node::Directory(directory) => {
                    report.entries = Some(EntryReport::list(&*directory, max_rows).await?)
                }
                Node::Link(_) => {}
            }
        }
        session.finish_with(Ok(report)).await
    })?;
    if args.json && report.row_count() > MAX_JSON_ROWS {
        return Err(Failure::new(format_args!(
            "there are more segments or entries than the limit of {MAX_JSON_ROWS}"
        )));
    }
    if args.json { output::json(&report) } else { report.print() }
}

impl Report {
    /// What is known of a source once it is open, without reading any more of its index.
    fn new(source: &Location, opened: &Opened) -> Self {
        let mut file = None;
        let mut sources = Vec::new();
        let kind = match &opened.kind {
            Kind::Flic(_) => "flic",
            Kind::Swarm(swarm) if swarm.as_live().is_some() => "live",
            Kind::Swarm(_) => "ppspp",
            Kind::Tree(_) => "tree",
            Kind::Descriptor(descriptor) => {
                let segments = descriptor.segments().iter();
                let segments =
                    segments.map(|(offset, segment)| SegmentReport::new(*offset, segment));
                file = Some(FileReport::new(
                    Some(descriptor.algorithm()),
                    descriptor.range(),
                    segments.collect(),
                ));
                "descriptor"
            }
            Kind::List(items) => {
                for (path, spec, opened) in items {
                    sources.push(ItemReport {
                        path: path.to_string(),
                        report: Self::new(&spec.location, opened),
                    });
                }
                "list"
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

    /// How many segments, manifests and entries it lists.
    fn row_count(&self) -> usize {
        let of_file =
            self.file.as_ref().map_or(0, |file| file.segments.len() + file.manifests.len());
        of_file + self.entries.as_ref().map_or(0, Vec::len)
    }

    fn print(&self) -> Result<(), Failure> {
        let mut rows = self.summary_rows();
        rows.extend(self.detail_rows());
        output::table(&rows)
    }

    fn summary_rows(&self) -> Vec<(&'static str, String)> {
        let mut rows = vec![("Source", self.source.clone()), ("Root", self.root.clone())];
        rows.extend(self.signed.as_ref().map(Signed::row));
        if matches!(self.kind, "tree" | "list") {
            rows.push((
                "Holds",
                format!("{} in {} entries", output::size(self.total_bytes), self.total_entries),
            ));
        }
        for ItemReport { path, report } in &self.sources {
            rows.push(("Mount", format!("{path}: {} {}", report.source, report.root)));
        }
        if let Some(file) = &self.file {
            if let (Some(format), Some(hash)) = (file.format, file.hash) {
                rows.push(("Format", format!("{format}, {hash}")));
            }
            rows.push(("Size", format!("{} bytes, from offset {}", file.size, file.range_start)));
        }
        rows
    }

    /// A row for each manifest, segment and entry, up to [`SHOWN_ROWS`].
    fn detail_rows(&self) -> Vec<(&'static str, String)> {
        let mut details = Vec::new();
        if let Some(file) = &self.file {
            details.extend(file.manifests.iter().map(|manifest| ("Manifest", describe(manifest))));
            for segment in file.segments.iter().take(SHOWN_ROWS + 1) {
                let SegmentReport { segment_id, length, offset, .. } = segment;
                details.push(("Segment", format!("{segment_id} ({length} bytes at {offset})")));
            }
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
        details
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

    /// Reads the index of a file, up to `max_rows` segments or manifests, and none of its bytes.
    async fn of_content(content: &FileContent, max_rows: usize) -> Result<Self, Failure> {
        let swarm = match content {
            FileContent::Blocks(layout) => return Self::of_layout(&**layout, max_rows).await,
            FileContent::Swarm(swarm) => swarm,
        };
        let empty = Self::new(None, 0..swarm.len(), Vec::new());
        let Swarmed::File(file) = &**swarm else { return Ok(empty) };
        let hash = file.tree().root.function().name();
        Ok(Self { format: Some("ppspp"), hash: Some(hash), ..empty })
    }

    async fn of_layout(layout: &dyn Layout, max_rows: usize) -> Result<Self, Failure> {
        if let Some(file) = layout.as_flic() {
            let empty = Self::new(Some(Algorithm::Sha256), 0..layout.len(), Vec::new());
            return Ok(Self {
                format: Some("flic"),
                manifests: file.manifests(max_rows).await?,
                ..empty
            });
        }
        let mut segments = Vec::new();
        let mut algorithm = None;
        // The first byte of each segment leads to the segment, and so to where the next one starts.
        let mut next = 0;
        while next < layout.len()
            && segments.len() < max_rows
            && let Some(extent) = layout.extents(next..next + 1).await?.pop()
            && let BlockKind::InSegment { segment, offset, .. } = extent.block.kind
        {
            segments.push(SegmentReport::new(offset, &segment));
            algorithm = Some(segment.algorithm());
            next = offset + segment.len();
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
    /// The first `max_rows` entries of a directory.
    async fn list(directory: &dyn Directory, max_rows: usize) -> Result<Vec<Self>, Failure> {
        let mut entries = Vec::new();
        loop {
            let page = directory.list(entries.len() as u64, max_rows - entries.len()).await?;
            if page.is_empty() {
                return Ok(entries);
            }
            entries.extend(page.iter().map(Self::new));
        }
    }

    fn new(entry: &Entry) -> Self {
        let (kind, target) = match &entry.node {
            Node::File(_) => ("file", None),
            Node::Directory(_) => ("directory", None),
            Node::Link(target) => ("link", Some(Escaped(target).to_string())),
        };
        Self {
            name: entry.name.to_string(),
            r#type: kind,
            mode: entry.mode,
            size: entry.len(),
            mtime: entry.mtime.seconds,
            target,
        }
    }
}

/// One line of the manifest tree, indented by its depth.
fn describe(manifest: &ManifestReport) -> String {
    let mut facts = vec![format!("{} pointers", manifest.pointers)];
    facts.extend(manifest.size.map(|size| format!("{size} bytes")));
    facts.extend(manifest.name.clone());
    if manifest.depth == 0 {
        facts.push(format!("{} form", manifest.form));
    }
    if manifest.signed {
        facts.push("signed".to_owned());
    }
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
