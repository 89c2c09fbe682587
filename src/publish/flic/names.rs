//! The names of the objects of one publication, and the name constructors that describe them.

use std::sync::Arc;

use super::{Earlier, FlicOptions, SchemaChoice};
use crate::format::flic::{Form, Locators, Naming, Schema};
use crate::format::icn::{Dialect, IcnName, ObjectKind, Template};
use crate::verify::{Algorithm, Digest, random};

/// Name constructor ids. ccnpy has no id 0.
pub(super) const MANIFESTS: u64 = 1;
pub(super) const DATA: u64 = 2;
pub(super) const EARLIER: u64 = 3;

/// The types of the name segment that numbers an object.
const NDN_SEGMENT: u64 = 50;
const CCNX_CHUNK: u64 = 5;
const CCNPY_MANIFEST_ID: u64 = 0x10;
const DRAFT_MANIFEST_ID: u64 = 4;

/// The root's name, and how the objects below it are named.
pub(super) struct Names {
    pub(super) root: IcnName,
    /// Those of the root's node. Nameless objects have theirs in the name constructors.
    pub(super) locators: Option<Locators>,
    manifests: Schema,
    data: Schema,
    earlier: Option<Schema>,
}

impl Names {
    /// `content` is the hash of the file, which only Segmented names need.
    pub(super) fn new(
        options: &FlicOptions,
        root: &IcnName,
        earlier: Option<&Earlier>,
        content: Option<&Digest>,
    ) -> Self {
        let given = Some(Locators::from(&options.locators[..])).filter(|list| !list.is_empty());
        let for_nameless = given.clone().unwrap_or_else(|| [options.name.clone()].into());
        let schema = |naming| Schema {
            locators: matches!(naming, Naming::Hash).then(|| for_nameless.clone()),
            naming,
            flags: options.flags.clone(),
        };
        let [manifests, data] = match (options.schema, content) {
            (SchemaChoice::Segmented, Some(content)) => segmented(options, root, content),
            (SchemaChoice::Prefix, _) => prefixed(options, root, earlier),
            _ => [Naming::Hash, Naming::Hash],
        };
        let earlier = earlier.map(|earlier| match earlier.name.clone() {
            // With Hash names the root's node has no locators, and NDN needs them as a forwarding hint.
            Some(name) if root.dialect() == Dialect::Ndn => {
                Schema { locators: given.clone(), ..schema(Naming::Prefix(name)) }
            }
            name => schema(name.map_or(Naming::Hash, Naming::Prefix)),
        });
        Self {
            root: root.clone(),
            locators: if options.schema == SchemaChoice::Hash { None } else { given },
            manifests: schema(manifests),
            data: schema(data),
            earlier,
        }
    }

    pub(super) fn definitions(&self) -> Vec<(u64, Arc<Schema>)> {
        let mut definitions = vec![
            (MANIFESTS, Arc::new(self.manifests.clone())),
            (DATA, Arc::new(self.data.clone())),
        ];
        if let Some(earlier) = &self.earlier {
            definitions.push((EARLIER, Arc::new(earlier.clone())));
        }
        definitions
    }

    pub(super) fn is_numbered(&self) -> bool {
        matches!(self.data.naming, Naming::Segmented(..))
    }

    pub(super) fn data_overhead(&self) -> usize {
        self.with_template(&self.data, u64::MAX, ObjectKind::Data, |template| template.overhead())
    }

    pub(super) fn manifest_overhead(&self) -> usize {
        self.with_template(&self.manifests, u64::MAX, ObjectKind::Manifest, |template| {
            template.overhead()
        })
    }

    pub(super) fn encode_data(&self, id: u64, payload: &[u8]) -> Vec<u8> {
        self.with_template(&self.data, id, ObjectKind::Data, |template| template.encode(payload))
    }

    pub(super) fn encode_manifest(&self, id: u64, payload: &[u8]) -> Vec<u8> {
        self.with_template(&self.manifests, id, ObjectKind::Manifest, |template| {
            template.encode(payload)
        })
    }

    fn with_template<T>(
        &self,
        schema: &Schema,
        id: u64,
        kind: ObjectKind,
        work: impl FnOnce(&Template) -> T,
    ) -> T {
        let name = match &schema.naming {
            Naming::Hash => None,
            Naming::Prefix(name) => Some(name.clone()),
            Naming::Segmented(name, suffix) => Some(name.numbered(*suffix, id)),
        };
        work(&Template::plain(self.root.dialect(), name.as_ref(), kind))
    }
}

/// The naming of manifests and of data. What is appended gets names of its own.
fn prefixed(options: &FlicOptions, root: &IcnName, earlier: Option<&Earlier>) -> [Naming; 2] {
    let base = match earlier {
        // A producer answers a bare name with data, so only the encrypted manifests may tell it.
        _ if options.encryption.is_some() => root.child(hex::encode(random::<12>()).as_bytes()),
        Some(earlier) => root.child(hex::encode(earlier.digest.prefix::<4>()).as_bytes()),
        None => root.clone(),
    };
    [Naming::Prefix(base.child(b"m")), Naming::Prefix(base.child(b"d"))]
}

/// The naming of manifests and of data. A name must stand for one object only (section 3.3.3), so each
/// prefix ends in a hash of all that its objects depend on.
fn segmented(options: &FlicOptions, root: &IcnName, content: &Digest) -> [Naming; 2] {
    let prefix = |letter: char, choices: &[u8]| {
        let version = Algorithm::Sha256.hash(&[content.as_bytes(), choices].concat());
        root.child(format!("{letter}-{}", hex::encode(version.prefix::<7>())).as_bytes())
    };
    // Encrypted manifests differ from run to run.
    let manifest_choices =
        if options.encryption.is_some() { random() } else { options.stamp().prefix::<16>() };
    let manifest_type = match (root.dialect(), options.form) {
        (Dialect::Ndn, _) => NDN_SEGMENT,
        (Dialect::Ccnx, Form::Ccnpy) => CCNPY_MANIFEST_ID,
        (Dialect::Ccnx, Form::Draft) => DRAFT_MANIFEST_ID,
    };
    let chunk_type = match root.dialect() {
        Dialect::Ndn => NDN_SEGMENT,
        Dialect::Ccnx => CCNX_CHUNK,
    };
    [
        Naming::Segmented(prefix('m', &manifest_choices), manifest_type),
        Naming::Segmented(prefix('d', &(options.packet_len as u64).to_be_bytes()), chunk_type),
    ]
}
