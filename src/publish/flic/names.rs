//! The names of the objects of one publication, and the name constructors that describe them.

use std::sync::Arc;

use super::{Earlier, FlicOptions, SchemaChoice};
use crate::format::flic::{Form, Schema};
use crate::format::icn::{Dialect, IcnName, ObjectKind, Seal, Template};

/// Name constructor ids. ccnpy has no id 0.
pub(super) const MANIFESTS: u64 = 1;
pub(super) const DATA: u64 = 2;
pub(super) const EARLIER: u64 = 3;

pub(super) struct Names {
    pub(super) root: IcnName,
    manifests: Schema,
    data: Schema,
    earlier: Option<Schema>,
}

impl Names {
    pub(super) fn new(options: &FlicOptions, root: &IcnName, earlier: Option<&Earlier>) -> Self {
        // What is appended gets names of its own, since a network caches by name.
        let base = earlier.map_or(root.clone(), |earlier| {
            root.child(&hex::encode(earlier.digest.prefix::<4>()).into_bytes())
        });
        let (manifest_type, chunk_type) = match (root.dialect(), options.form) {
            (Dialect::Ndn, _) => (50, 50),
            (Dialect::Ccnx, Form::Ccnpy) => (0x10, 5),
            (Dialect::Ccnx, Form::Draft) => (4, 5),
        };
        let nameless = Schema::Hash(Some([options.name.clone()].into()));
        let schema = |segment: &[u8], suffix| match options.schema {
            SchemaChoice::Hash => nameless.clone(),
            SchemaChoice::Prefix => Schema::Prefix(base.child(segment), None),
            SchemaChoice::Segmented => Schema::Segmented(base.child(segment), suffix, None),
        };
        let earlier = earlier.map(|earlier| {
            earlier.name.clone().map_or(nameless.clone(), |name| Schema::Prefix(name, None))
        });
        Self {
            root: root.clone(),
            manifests: schema(b"m", manifest_type),
            data: schema(b"d", chunk_type),
            earlier,
        }
    }

    pub(super) fn definitions(&self) -> Vec<(u64, Arc<Schema>)> {
        let all = [
            (MANIFESTS, Some(&self.manifests)),
            (DATA, Some(&self.data)),
            (EARLIER, self.earlier.as_ref()),
        ];
        all.into_iter().filter_map(|(id, schema)| Some((id, Arc::new(schema?.clone())))).collect()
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
