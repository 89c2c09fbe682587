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
/// A child whose size takes as many bytes to encode as any real one's.
const LARGEST_CHILD_LEN: u64 = 1 << 44;
/// In NDN a few lengths grow by two bytes as a manifest fills.
const LENGTH_GROWTH: usize = 10;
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
}

/// Children that one name constructor names.
struct Run<'a> {
    constructor: u64,
    children: &'a [Child],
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
    levels: Vec<Level>,
}

impl<'a> Builder<'a> {
    pub(super) fn new(
        options: &'a FlicOptions,
        names: &'a Names,
        writer: &'a ObjectWriter<'a>,
    ) -> Result<Self, PublishError> {
        let protection = options.encryption.as_ref().map(|encryption| {
            Protection::new(&encryption.wrapping, encryption.is_ccm, encryption.kdf)
        });
        let mut builder =
            Self { options, names, writer, protection, fanout: 0, levels: Vec::new() };
        builder.fanout = builder.largest_fanout()?;
        Ok(builder)
    }

    pub(super) fn push(&mut self, data: Child) -> Result<(), PublishError> {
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
        let earlier_root =
            earlier.map(|earlier| Child { digest: earlier.digest, len: earlier.len, id: 0 });
        let mut root = self.node(&[
            Run { constructor: names::EARLIER, children: earlier_root.as_slice() },
            Run { constructor: names::MANIFESTS, children: &self.levels[level].pending },
        ]);
        root.definitions = self.names.definitions();
        // The digest of a grown file would take reading the earlier part again.
        if earlier.is_none() {
            root.digest = Some(digest.into());
        }
        let template = Template {
            dialect: self.names.root.dialect(),
            name: Some(&self.names.root),
            kind: ObjectKind::Manifest,
            seal: self.root_seal(),
        };
        self.put(&template.encode(&self.payload(&root)))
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
        let largest =
            Child { digest: Algorithm::Sha256.hash(b""), len: LARGEST_CHILD_LEN, id: u64::MAX };
        let children = vec![largest; pointers];
        let node = self.node(&[Run { constructor: names::MANIFESTS, children: &children }]);
        self.names.manifest_overhead() + self.payload(&node).len() + LENGTH_GROWTH
    }

    fn root_seal(&self) -> Seal<'a> {
        let Some(key) = &self.options.signer else { return Seal::UnsignedRoot };
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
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
        let node = self.node(&[Run { constructor, children: &children }]);
        let digest = self.put(&self.names.encode_manifest(id, &self.payload(&node)))?;
        self.push_at(level + 1, Child { digest, len: total_len(&children), id })
    }

    fn node(&self, runs: &[Run]) -> Node {
        let mut node = Node::default();
        // ccnpy cannot read annotations, but a group of one says the same.
        let sizes_by_group =
            self.options.sizes == Sizes::Pointer && self.options.form == Form::Ccnpy;
        for run in runs.iter().filter(|run| !run.children.is_empty()) {
            if sizes_by_group {
                for child in run.children {
                    self.add_group(&mut node, run.constructor, &[*child], Some(child.len));
                }
            } else {
                self.add_group(&mut node, run.constructor, run.children, None);
            }
        }
        if self.options.sizes != Sizes::None {
            node.size = Some(runs.iter().map(|run| total_len(run.children)).sum());
        }
        node
    }

    fn add_group(&self, node: &mut Node, constructor: u64, children: &[Child], size: Option<u64>) {
        let start = node.pointers.len();
        node.pointers.extend(children.iter().map(|child| self.pointer(child)));
        let pointers = start..node.pointers.len();
        let mut group = Group { constructor, pointers, size, ..Group::default() };
        if self.names.is_numbered() && constructor != names::EARLIER {
            group.first_segment = Some(children[0].id);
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

    fn payload(&self, node: &Node) -> Vec<u8> {
        // Only the root defines name constructors.
        let is_root = !node.definitions.is_empty();
        let dialect = self.names.root.dialect();
        flic::encode_payload(node, dialect, self.options.form, self.protection.as_ref(), is_root)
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

fn total_len(children: &[Child]) -> u64 {
    children.iter().map(|child| child.len).sum()
}
