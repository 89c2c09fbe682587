//! Builds the manifest tree from the bottom, holding only the unfinished manifest of each level.

use std::time::SystemTime;

use super::names::{self, Names};
use super::{Earlier, FlicOptions, ObjectWriter, Sizes};
use crate::format::flic::{self, Annotations, Form, Group, Node, Pointer, Protection};
use crate::format::icn::{self, ObjectKind, Seal, Template};
use crate::publish::PublishError;
use crate::verify::{Algorithm, Digest};

/// A larger manifest would make a small read fetch more than it saves in round trips.
const MAX_MANIFEST_LEN: usize = 16 * 1024;
/// The manifests of one level have consecutive segment ids, from a multiple of this.
const IDS_PER_LEVEL: u64 = 1 << 40;

#[derive(Clone, Copy)]
pub(super) struct Child {
    pub(super) digest: Digest,
    pub(super) len: u64,
    /// Its segment id.
    pub(super) id: u64,
}

pub(super) struct Builder<'a> {
    options: &'a FlicOptions,
    names: &'a Names,
    writer: &'a ObjectWriter<'a>,
    protection: Option<Protection>,
    fanout: usize,
    /// The children that wait for a manifest, and how many manifests there are; data is level 0.
    levels: Vec<(Vec<Child>, u64)>,
}

impl<'a> Builder<'a> {
    pub(super) fn new(
        options: &'a FlicOptions,
        names: &'a Names,
        writer: &'a ObjectWriter<'a>,
    ) -> Result<Self, PublishError> {
        let protection =
            options.encryption.as_ref().map(|e| Protection::new(&e.wrapping, e.is_ccm, e.kdf));
        let mut builder =
            Self { options, names, writer, protection, fanout: 0, levels: Vec::new() };
        let largest = Child { digest: Algorithm::Sha256.hash(b""), len: 1 << 44, id: u64::MAX };
        let packet_len = |count| {
            let node = builder.node(&[(names::MANIFESTS, &vec![largest; count])]);
            // In NDN a few lengths grow by two bytes as the manifest fills.
            names.manifest_overhead() + builder.payload(&node, false).len() + 10
        };
        let (two, each) = (packet_len(2), packet_len(3) - packet_len(2));
        let spare = options
            .packet_len
            .min(MAX_MANIFEST_LEN.max(two))
            .checked_sub(two)
            .ok_or(PublishError::PacketTooSmall(two))?;
        builder.fanout = 2 + spare / each;
        Ok(builder)
    }

    pub(super) fn push(&mut self, data: Child) -> Result<(), PublishError> {
        self.push_at(0, data)
    }

    /// Returns the hash of the root.
    pub(super) fn finish(
        mut self,
        digest: Digest,
        earlier: Option<&Earlier>,
    ) -> Result<Digest, PublishError> {
        let mut level = 0;
        while level == 0 || level + 1 < self.levels.len() || self.levels[level].0.len() > 1 {
            self.flush(level)?;
            level += 1;
        }
        let before = Vec::from_iter(earlier.map(|earlier| Child {
            digest: earlier.digest,
            len: earlier.len,
            id: 0,
        }));
        let mut root =
            self.node(&[(names::EARLIER, &before), (names::MANIFESTS, &self.levels[level].0)]);
        root.definitions = self.names.definitions();
        // The digest of a grown file would take reading the earlier part again.
        root.digest = earlier.is_none().then(|| digest.into());

        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        let ccnx_type = if self.options.form == Form::Ccnpy { 4 } else { 5 };
        let seal = self.options.signer.as_ref().map_or(Seal::UnsignedRoot, |key| Seal::Rsa {
            key,
            ccnx_type,
            time,
        });
        let template = Template {
            dialect: self.names.root.dialect(),
            name: Some(&self.names.root),
            kind: ObjectKind::Manifest,
            seal,
        };
        self.put(&template.encode(&self.payload(&root, true)))
    }

    fn push_at(&mut self, level: usize, child: Child) -> Result<(), PublishError> {
        if self.levels.len() == level {
            self.levels.push(Default::default());
        }
        if self.levels[level].0.len() == self.fanout {
            self.flush(level)?;
        }
        self.levels[level].0.push(child);
        Ok(())
    }

    fn flush(&mut self, level: usize) -> Result<(), PublishError> {
        let (children, made) = &mut self.levels[level];
        let (children, id) = (std::mem::take(children), level as u64 * IDS_PER_LEVEL + *made);
        *made += 1;
        let node =
            self.node(&[(if level == 0 { names::DATA } else { names::MANIFESTS }, &children)]);
        let digest = self.put(&self.names.encode_manifest(id, &self.payload(&node, false)))?;
        self.push_at(
            level + 1,
            Child { digest, len: children.iter().map(|child| child.len).sum(), id },
        )
    }

    /// Each run of children goes with its name constructor.
    fn node(&self, runs: &[(u64, &[Child])]) -> Node {
        let mut node = Node::default();
        let has_pointer_sizes = self.options.sizes == Sizes::Pointer;
        // ccnpy cannot read annotations, but a group of one says the same.
        let is_annotated = has_pointer_sizes && self.options.form == Form::Draft;
        let is_single = has_pointer_sizes && !is_annotated;
        for &(constructor, children) in runs {
            for children in children.chunks(if is_single { 1 } else { usize::MAX }) {
                let (start, size) = (node.pointers.len(), is_single.then_some(children[0].len));
                let first_segment = (self.names.is_numbered() && constructor != names::EARLIER)
                    .then_some(children[0].id);
                node.groups.push(Group {
                    constructor,
                    pointers: start..start + children.len(),
                    size,
                    first_segment,
                    ..Group::default()
                });
                node.pointers.extend(children.iter().map(|child| Pointer {
                    digest: child.digest,
                    annotations: is_annotated.then(|| {
                        Annotations { size: Some(child.len), ..Annotations::default() }.into()
                    }),
                }));
            }
        }
        let len = runs.iter().flat_map(|(_, children)| *children).map(|child| child.len).sum();
        Node { size: (self.options.sizes != Sizes::None).then_some(len), ..node }
    }

    fn payload(&self, node: &Node, is_root: bool) -> Vec<u8> {
        flic::encode_payload(
            node,
            self.names.root.dialect(),
            self.options.form,
            self.protection.as_ref(),
            is_root,
        )
    }

    fn put(&self, object: &[u8]) -> Result<Digest, PublishError> {
        let (packet, digest) = (icn::with_header(object), Algorithm::Sha256.hash(object));
        if packet.len() > self.options.packet_len {
            return Err(PublishError::PacketTooSmall(packet.len()));
        }
        self.writer.put(&digest, &packet).map(|()| digest)
    }
}
