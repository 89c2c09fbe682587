//! The manifest tree of a file, for `inspect`.

use std::collections::HashSet;

use serde::Serialize;

use super::graph::Visited;
use super::scope::Parent;
use super::{FETCH_BATCH, FlicFile};
use crate::content::ContentError;
use crate::format::flic::{Form, Naming, Schema};
use crate::format::icn::{Dialect, MAX_PACKET_LEN};

/// One manifest. The field names are part of `inspect --json`.
#[derive(Serialize)]
pub(crate) struct ManifestReport {
    /// 0 for the root.
    pub(crate) depth: usize,
    pub(crate) hash: String,
    pub(crate) name: Option<String>,
    /// `ccnpy`, `draft` or `ndn`.
    pub(crate) form: &'static str,
    pub(crate) size: Option<u64>,
    pub(crate) signed: bool,
    /// In Unix seconds.
    pub(crate) expires: Option<u64>,
    pub(crate) cipher: Option<&'static str>,
    pub(crate) constructors: Vec<String>,
    pub(crate) groups: usize,
    pub(crate) pointers: usize,
}

impl FlicFile {
    /// Up to `most` manifests, parents first. One that occurs at several positions is listed once.
    pub(crate) async fn manifests(&self, most: usize) -> Result<Vec<ManifestReport>, ContentError> {
        let mut reports = Vec::new();
        let mut seen = HashSet::new();
        let mut stack = vec![self.root.clone()];
        while reports.len() < most
            && let Some(frame) = stack.pop()
        {
            let Visited::Manifest(loaded) = self.graph.visit(&frame).await? else { continue };
            let parent = self.graph.enter(frame, loaded)?;
            let mut indexes = Vec::new();
            for (index, pointer) in parent.node().pointers.iter().enumerate() {
                if may_be_manifest(&parent, index) && seen.insert(pointer.digest) {
                    indexes.push(index);
                }
            }
            self.graph.prefetch_children(&parent, &indexes[..indexes.len().min(FETCH_BATCH)]);
            for index in indexes.into_iter().rev() {
                stack.push(parent.unpositioned_child(index)?);
            }
            reports.push(report(&parent));
        }
        Ok(reports)
    }
}

/// Only a fetch tells data from a manifest. To save fetching the whole file, a pointer is taken for
/// data if its size would fit one object, unless it is the last.
fn may_be_manifest(parent: &Parent, index: usize) -> bool {
    let is_last = index + 1 == parent.node().pointers.len();
    is_last || parent.declared_len(index).is_none_or(|len| len > MAX_PACKET_LEN)
}

fn report(parent: &Parent) -> ManifestReport {
    let loaded = &parent.loaded;
    let node = parent.node();
    let form = match (loaded.dialect, loaded.manifest.form) {
        (Dialect::Ndn, _) => "ndn",
        (Dialect::Ccnx, Form::Ccnpy) => "ccnpy",
        (Dialect::Ccnx, Form::Draft) => "draft",
    };
    ManifestReport {
        depth: parent.frame.depth as usize,
        hash: parent.frame.digest.to_hex(),
        name: loaded.name.as_ref().map(ToString::to_string),
        form,
        size: node.size,
        signed: loaded.is_signed,
        expires: loaded.expiry_time.map(|millis| millis / 1000),
        cipher: loaded.manifest.cipher,
        constructors: node.definitions.iter().map(|(id, schema)| describe(*id, schema)).collect(),
        groups: node.groups.len(),
        pointers: node.pointers.len(),
    }
}

/// A name constructor, for people to read.
fn describe(id: u64, schema: &Schema) -> String {
    match &schema.naming {
        Naming::Hash => {
            let mut text = format!("{id}: hash");
            for locator in schema.locators.as_deref().unwrap_or_default() {
                text += &format!(" {locator}");
            }
            text
        }
        Naming::Prefix(name) => format!("{id}: prefix {name}"),
        Naming::Segmented(name, _) => format!("{id}: segmented {name}"),
    }
}
