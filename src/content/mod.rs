//! Turns a root into a tree of entries, and a range of a file into the blocks that it needs.

mod access_recorder;
mod audit;
mod crawl;
mod entry;
mod error;
mod file;
mod file_prefetcher;
mod fixed;
mod flic;
mod objects;
mod open;
mod pccrc;
mod pins;
mod prefetch;
mod reader;
mod survey;
mod tree;
mod tree_prefetcher;
mod walk;
mod warm;

pub(crate) use access_recorder::AccessRecorder;
pub(crate) use audit::{Audit, AuditError, Findings, Problem, Progress as AuditProgress};
pub(crate) use crawl::Scout;
pub(crate) use entry::{Directory, Entry, Node};
pub(crate) use error::{ContentError, OpenError};
use file::MAX_EXTENTS;
pub(crate) use file::{Blocks, Extent, FileContent, Layout, local_bytes};
pub(crate) use fixed::start_time;
pub(crate) use flic::{FlicFile, FlicKeys, ManifestReport};
pub(crate) use open::{Intent, Kind, ListUpdate, Opened, Opener, SourceSpec, SwarmOptions, Trust};
pub(crate) use pins::{PinError, PinProgress, Pinner};
pub(crate) use prefetch::{Prefetch, PrefetchProgress};
pub(crate) use reader::{Foresight, Reader, WholeCheck};
pub(crate) use survey::Survey;
pub(crate) use tree_prefetcher::TreePrefetcher;
pub(crate) use walk::{Changes, Entries, Pair, Pairs};
