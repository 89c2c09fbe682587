//! Builds the manifest tree from the bottom, holding only the unfinished manifest of each level.

use std::time::{Duration, SystemTime};

use super::digests::SubtreeDigests;
use super::names::{self, Names};
use super::{Earlier, FlicOptions, ObjectWriter, Sizes};
use crate::format::flic::{
    self, Annotations, Form, Group, MIN_PAD_LEN, Node, Pointer, Protection, Sealing,
};
use crate::format::icn::{self, Link, ObjectKind, Seal, Template};
use crate::publish::PublishError;
use crate::verify::{Algorithm, Digest};

/// A larger manifest would make a small read fetch more than it saves in round trips.
const MAX_MANIFEST_LEN: usize = 16 * 1024;
/// The manifests of one level have consecutive segment ids, from a multiple of this.
const IDS_PER_LEVEL: u64 = 1 << 40;
/// A child whose size takes as many bytes to encode as any real one's.
const LARGEST_CHILD_LEN: u64 = 1 << 44;
/// In NDN a few lengths grow by two bytes as a manifest fills.
const LENGTH_GROWTH: usize = 10;
/// What the draft advises to pad encrypted nodes to a multiple of.
const PADDING_UNIT: usize = 128;
/// The validation type of RSA with SHA-256, as ccnpy and as RFC 8609 number it.
const CCNPY_RSA_TYPE: u64 = 4;
const RFC_RSA_TYPE: u64 = 5;

/// An object that a manifest points to.
#[derive(Clone, Copy)]
pub(super) struct Child {
    pub(super) digest: Digest,
    /// The bytes of the file in or below it.
    pub(super) len: u64,
    /// Its segment id.
    pub(super) id: u64,
    /// The hash of the bytes in or below it, if groups are to state digests.
    pub(super) content: Option<Digest>,
}

/// Children that one name constructor names.
struct Run<'a> {
    constructor: u64,
    children: &'a [Child],
    /// The hash of all their bytes, if groups are to state digests.
    content: Option<Digest>,
}

/// One level of the tree. The data objects are level 0.
#[derive(Default)]
struct Level {
    /// The children that no manifest points to yet.
    pending: Vec<Child>,
    /// How many manifests point to children of this level.
    manifests: u64,
}

/// Takes the data objects of a file in order, and writes the manifests above them.
pub(super) struct Builder<'a> {
    options: &'a FlicOptions,
    names: &'a Names,
    writer: &'a ObjectWriter<'a>,
    protection: Option<Protection>,
    /// The most pointers in a manifest.
    fanout: usize,
    /// What all encrypted nodes below the root are padded to, if there are several.
    common_len: Option<usize>,
    digests: Option<SubtreeDigests>,
    levels: Vec<Level>,
}

impl<'a> Builder<'a> {
    pub(super) fn new(
        options: &'a FlicOptions,
        names: &'a Names,
        writer: &'a ObjectWriter<'a>,
        data_objects: u64,
    ) -> Result<Self, PublishError> {
        let protection = options.encryption.as_ref().map(|encryption| {
            Protection::new(&encryption.wrapping, encryption.is_ccm, encryption.kdf)
        });
        let mut builder = Self {
            options,
            names,
            writer,
            protection,
            fanout: 0,
            common_len: None,
            digests: None,
            levels: Vec::new(),
        };
        builder.fanout = builder.largest_fanout()?;
        if data_objects > builder.fanout as u64 {
            let largest = builder.largest_node(builder.fanout);
            builder.common_len = Some(flic::node_len(&largest, names.root.dialect()) + MIN_PAD_LEN);
        }
        if options.has_group_digests {
            builder.digests = Some(SubtreeDigests::new(data_objects, builder.fanout));
        }
        Ok(builder)
    }

    pub(super) fn push(&mut self, mut data: Child, payload: &[u8]) -> Result<(), PublishError> {
        if let Some(digests) = &mut self.digests {
            digests.push(payload);
        }
        if self.digests.is_some() && self.has_groups_of_one() {
            data.content = Some(Algorithm::Sha256.hash(payload));
        }
        self.push_at(0, data)
    }

    /// `digest` is that of the whole file. Returns the hash of the root.
    pub(super) fn finish(
        mut self,
        digest: Digest,
        earlier: Option<&Earlier>,
    ) -> Result<Digest, PublishError> {
        let mut level = 0;
        while level == 0 || level + 1 < self.levels.len() || self.levels[level].pending.len() > 1 {
            self.flush(level)?;
            level += 1;
        }
        let earlier_root = earlier.map(|earlier| Child {
            digest: earlier.digest,
            len: earlier.len,
            id: 0,
            content: None,
        });
        let top = &self.levels[level].pending;
        let mut root = self.node(&[
            Run { constructor: names::EARLIER, children: earlier_root.as_slice(), content: None },
            Run { constructor: names::MANIFESTS, children: top, content: top[0].content },
        ]);
        root.definitions = self.names.definitions();
        root.locators = self.names.locators.clone();
        // ccnpy cannot read annotations.
        if let Some(Earlier { name: Some(name), key_id: Some(key_id), .. }) = earlier
            && self.options.form == Form::Draft
        {
            let link = Link { key_id: Some(*key_id), ..Link::to(name.clone()) };
            root.pointers[0].annotations.get_or_insert_default().link = Some(link.into());
        }
        // The digest of a grown file would take reading the earlier part again.
        if earlier.is_none() {
            root.digest = Some(digest.into());
        }
        let template = Template {
            dialect: self.names.root.dialect(),
            name: Some(&self.names.root),
            kind: ObjectKind::Manifest,
            seal: self.root_seal(),
            expiry_time: self.options.lifetime.map(unix_millis_after),
        };
        let padded_len = self.rounded_len(&root, || template.overhead());
        self.put(&template.encode(&self.payload(&root, padded_len)))
    }

    /// How many pointers fit a manifest. A tree needs at least two.
    fn largest_fanout(&self) -> Result<usize, PublishError> {
        let smallest = self.manifest_len(2);
        if smallest > self.options.packet_len {
            return Err(PublishError::PacketTooSmall(smallest));
        }
        let pointer_len = self.manifest_len(3) - smallest;
        let spare = self.options.packet_len.min(MAX_MANIFEST_LEN).saturating_sub(smallest);
        Ok(2 + spare / pointer_len)
    }

    /// An upper bound on the packet of a manifest with so many pointers.
    fn manifest_len(&self, pointers: usize) -> usize {
        let payload_len = self.payload(&self.largest_node(pointers), 0).len();
        let pad_len = if self.protection.is_some() { MIN_PAD_LEN } else { 0 };
        self.names.manifest_overhead() + payload_len + pad_len + LENGTH_GROWTH
    }

    fn largest_node(&self, pointers: usize) -> Node {
        let digest = Algorithm::Sha256.hash(b"");
        let content = self.options.has_group_digests.then_some(digest);
        let children =
            vec![Child { digest, len: LARGEST_CHILD_LEN, id: u64::MAX, content }; pointers];
        self.node(&[Run { constructor: names::MANIFESTS, children: &children, content }])
    }

    /// What to pad an encrypted node to: the next multiple of [`PADDING_UNIT`], or what fits a packet.
    fn rounded_len(&self, node: &Node, overhead: impl FnOnce() -> usize) -> usize {
        if self.protection.is_none() {
            return 0;
        }
        let len = flic::node_len(node, self.names.root.dialect());
        let unpadded = overhead() + self.payload(node, 0).len() + LENGTH_GROWTH;
        let room = self.options.packet_len.saturating_sub(unpadded);
        (len + MIN_PAD_LEN).next_multiple_of(PADDING_UNIT).min(len + room)
    }

    fn root_seal(&self) -> Seal<'a> {
        let Some(key) = &self.options.signer else { return Seal::UnsignedRoot };
        let time = unix_millis_after(Duration::ZERO);
        let ccnx_type = match self.options.form {
            Form::Ccnpy => CCNPY_RSA_TYPE,
            Form::Draft => RFC_RSA_TYPE,
        };
        Seal::Rsa { key, ccnx_type, time }
    }

    fn push_at(&mut self, level: usize, child: Child) -> Result<(), PublishError> {
        if self.levels.len() == level {
            self.levels.push(Level::default());
        }
        if self.levels[level].pending.len() == self.fanout {
            self.flush(level)?;
        }
        self.levels[level].pending.push(child);
        Ok(())
    }

    /// Writes a manifest for the pending children of `level`, and makes it a child one level up.
    fn flush(&mut self, level: usize) -> Result<(), PublishError> {
        let children = std::mem::take(&mut self.levels[level].pending);
        let id = level as u64 * IDS_PER_LEVEL + self.levels[level].manifests;
        self.levels[level].manifests += 1;
        let constructor = if level == 0 { names::DATA } else { names::MANIFESTS };
        let content = self.digests.as_mut().and_then(|digests| digests.take(level));
        let node = self.node(&[Run { constructor, children: &children, content }]);
        let rounded_len = || self.rounded_len(&node, || self.names.manifest_overhead());
        let payload = self.payload(&node, self.common_len.unwrap_or_else(rounded_len));
        let digest = self.put(&self.names.encode_manifest(id, &payload))?;
        self.push_at(level + 1, Child { digest, len: total_len(&children), id, content })
    }

    /// ccnpy cannot read the size annotation of a pointer, but a group of one says the same.
    fn has_groups_of_one(&self) -> bool {
        self.options.sizes == Sizes::Pointer && self.options.form == Form::Ccnpy
    }

    fn node(&self, runs: &[Run]) -> Node {
        let mut node = Node::default();
        for run in runs.iter().filter(|run| !run.children.is_empty()) {
            if self.has_groups_of_one() {
                for child in run.children {
                    let alone = Run { children: &[*child], content: child.content, ..*run };
                    self.add_group(&mut node, &alone, Some(child.len));
                }
            } else {
                self.add_group(&mut node, run, None);
            }
        }
        if self.options.sizes != Sizes::None {
            node.size = Some(runs.iter().map(|run| total_len(run.children)).sum());
        }
        node
    }

    fn add_group(&self, node: &mut Node, run: &Run, size: Option<u64>) {
        let Run { constructor, children, content } = *run;
        let start = node.pointers.len();
        node.pointers.extend(children.iter().map(|child| self.pointer(child)));
        let pointers = start..node.pointers.len();
        let mut group = Group { constructor, pointers, size, ..Group::default() };
        if self.names.is_numbered() && constructor != names::EARLIER {
            group.first_segment = Some(children[0].id);
        }
        if constructor == names::DATA {
            group.leaf_digest = content.map(Box::new);
        } else {
            group.digest = content.map(Box::new);
        }
        node.groups.push(group);
    }

    fn pointer(&self, child: &Child) -> Pointer {
        let mut pointer = Pointer { digest: child.digest, annotations: None };
        if self.options.sizes == Sizes::Pointer && self.options.form == Form::Draft {
            let annotations = Annotations { size: Some(child.len), ..Annotations::default() };
            pointer.annotations = Some(annotations.into());
        }
        pointer
    }

    fn payload(&self, node: &Node, padded_len: usize) -> Vec<u8> {
        // Only the root defines name constructors.
        let is_root = !node.definitions.is_empty();
        let dialect = self.names.root.dialect();
        let sealing =
            self.protection.as_ref().map(|protection| Sealing { protection, is_root, padded_len });
        flic::encode_payload(node, dialect, self.options.form, sealing)
    }

    fn put(&self, object: &[u8]) -> Result<Digest, PublishError> {
        let packet = icn::with_header(object);
        if packet.len() > self.options.packet_len {
            return Err(PublishError::PacketTooSmall(packet.len()));
        }
        let digest = Algorithm::Sha256.hash(object);
        self.writer.put(&digest, &packet)?;
        Ok(digest)
    }
}

fn unix_millis_after(lifetime: Duration) -> u64 {
    let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_add(lifetime);
    time.as_millis().try_into().unwrap_or(u64::MAX)
}

fn total_len(children: &[Child]) -> u64 {
    children.iter().map(|child| child.len).sum()
}
