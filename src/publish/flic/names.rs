//! The names of the objects of one publication, and the name constructors that describe them.

use std::sync::Arc;

use super::{Earlier, FlicOptions, SchemaChoice};
use crate::format::flic::{Form, Schema};
use crate::format::icn::{Dialect, IcnName, ObjectKind, Seal, Template};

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
    manifests: Schema,
    data: Schema,
    earlier: Option<Schema>,
}

impl Names {
    pub(super) fn new(options: &FlicOptions, root: &IcnName, earlier: Option<&Earlier>) -> Self {
        // What is appended gets names of its own, since a network caches by name.
        let base = match earlier {
            Some(earlier) => root.child(hex::encode(earlier.digest.prefix::<4>()).as_bytes()),
            None => root.clone(),
        };
        let manifest_type = match (root.dialect(), options.form) {
            (Dialect::Ndn, _) => NDN_SEGMENT,
            (Dialect::Ccnx, Form::Ccnpy) => CCNPY_MANIFEST_ID,
            (Dialect::Ccnx, Form::Draft) => DRAFT_MANIFEST_ID,
        };
        let chunk_type = match root.dialect() {
            Dialect::Ndn => NDN_SEGMENT,
            Dialect::Ccnx => CCNX_CHUNK,
        };
        let nameless = Schema::Hash(Some([options.name.clone()].into()));
        let schema = |segment: &[u8], suffix| match options.schema {
            SchemaChoice::Hash => nameless.clone(),
            SchemaChoice::Prefix => Schema::Prefix(base.child(segment), None),
            SchemaChoice::Segmented => Schema::Segmented(base.child(segment), suffix, None),
        };
        let earlier = earlier.map(|earlier| match &earlier.name {
            Some(name) => Schema::Prefix(name.clone(), None),
            None => nameless.clone(),
        });
        Self {
            root: root.clone(),
            manifests: schema(b"m", manifest_type),
            data: schema(b"d", chunk_type),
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
        matches!(self.data, Schema::Segmented(..))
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
        let name = match schema {
            Schema::Hash(_) => None,
            Schema::Prefix(name, _) => Some(name.clone()),
            Schema::Segmented(name, suffix, _) => Some(name.numbered(*suffix, id)),
        };
        work(&Template {
            dialect: self.root.dialect(),
            name: name.as_ref(),
            kind,
            seal: Seal::None,
        })
    }
}
