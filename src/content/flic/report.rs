//! The manifest tree of a file, for `inspect`.

use serde::Serialize;

use super::FlicFile;
use super::graph::Visited;
use super::scope::Parent;
use crate::content::ContentError;
use crate::format::flic::{Form, Schema};
use crate::format::icn::MAX_PACKET_LEN;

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
    pub(crate) cipher: Option<&'static str>,
    pub(crate) constructors: Vec<String>,
    pub(crate) groups: usize,
    pub(crate) pointers: usize,
}

impl FlicFile {
    /// Up to `most` manifests, parents first. One that stands in several places is listed once.
    ///
    /// Only a fetch tells data from a manifest, so a pointer whose size would fit one object and that
    /// has siblings is taken for data.
    pub(crate) async fn manifests(&self, most: usize) -> Result<Vec<ManifestReport>, ContentError> {
        let (mut reports, mut seen) = (Vec::new(), std::collections::HashSet::new());
        let mut left = vec![(0, self.root.clone())];
        while let Some((depth, frame)) = left.pop().filter(|_| reports.len() < most) {
            let Visited::Manifest(loaded) = self.graph.visit(&frame).await? else { continue };
            let parent = self.graph.enter(frame, loaded)?;
            let count = parent.node().pointers.len();
            let may_be_manifest = |place: &usize| {
                count == 1
                    || parent.claim(*place).is_none_or(|len| len > MAX_PACKET_LEN)
                    || *place + 1 == count
            };
            let places: Vec<_> = (0..count)
                .filter(may_be_manifest)
                .filter(|&place| seen.insert(parent.node().pointers[place].digest))
                .collect();
            self.graph.start(&parent, places.iter().copied().take(super::measure::BATCH));
            for place in places.into_iter().rev() {
                left.push((depth + 1, parent.child(place, 0, 0)?));
            }
            reports.push(report(depth, &parent));
        }
        Ok(reports)
    }
}

fn report(depth: usize, parent: &Parent) -> ManifestReport {
    let (loaded, node) = (&parent.loaded, parent.node());
    let constructor = |(id, schema): &(u64, std::sync::Arc<Schema>)| match &**schema {
        Schema::Hash(hints) => format!(
            "{id}: hash{}",
            String::from_iter(hints.iter().flat_map(|h| h.iter()).map(|h| format!(" {h}")))
        ),
        Schema::Prefix(name, _) => format!("{id}: prefix {name}"),
        Schema::Segmented(name, ..) => format!("{id}: segmented {name}"),
    };
    ManifestReport {
        depth,
        hash: parent.frame.digest.to_hex(),
        name: loaded.name.as_ref().map(ToString::to_string),
        form: match loaded.manifest.form {
            _ if loaded.dialect == crate::format::icn::Dialect::Ndn => "ndn",
            Form::Ccnpy => "ccnpy",
            Form::Draft => "draft",
        },
        size: node.size,
        signed: loaded.is_signed,
        cipher: loaded.manifest.cipher,
        constructors: node.definitions.iter().map(constructor).collect(),
        groups: node.groups.len(),
        pointers: node.pointers.len(),
    }
}
