//! An object's place in a manifest graph: its offset, its names, and what it inherits.
//!
//! One object can stand in many places, with other names in each.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::graph::{Graph, Loaded};
use super::{FlicError, MAX_LEN};
use crate::content::ContentError;
use crate::format::MIB;
use crate::format::flic::{AesKey, Group, Node, Schema};
use crate::format::icn::IcnName;
use crate::source::Route;
use crate::verify::Digest;

/// Bounds the memory of the ways from their roots to all the objects that are being looked at. A chain
/// of small manifests can be about 150,000 deep.
const MAX_CHARGED: u64 = 128 * MIB;
const MAX_CONSTRUCTORS: usize = 256;
const MAX_KEYS: usize = 64;

static CHARGED: AtomicU64 = AtomicU64::new(0);

/// A part of [`MAX_CHARGED`], which is given back when dropped.
#[derive(Default)]
pub(super) struct Charge(u64);

impl Charge {
    pub(super) fn of(len: u64) -> Result<Self, FlicError> {
        let (before, charge) = (CHARGED.fetch_add(len, Relaxed), Self(len));
        (before + len <= MAX_CHARGED)
            .then_some(charge)
            .ok_or(FlicError::Limit("128 MiB of manifests on the way from the root"))
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        CHARGED.fetch_sub(self.0, Relaxed);
    }
}

#[derive(Clone, Default, PartialEq)]
struct Scope {
    constructors: Vec<(u64, Arc<Schema>)>,
    /// Those that manifests above carried, outermost first.
    keys: Vec<AesKey>,
}

pub(in crate::content) struct Frame {
    pub(super) parent: Option<Arc<Frame>>,
    pub(super) digest: Digest,
    pub(super) route: Arc<Route>,
    /// Its bytes within the file, once they are known.
    pub(super) start: u64,
    pub(super) len: u64,
    scope: Arc<Scope>,
    pub(super) depth: u64,
    _charge: Charge,
}

impl Frame {
    /// `name` is what the root is asked for by, where that takes a name.
    pub(in crate::content) fn root(digest: Digest, name: Option<IcnName>) -> Arc<Self> {
        let route = Arc::new(Route { name, locators: [].into() });
        Arc::new(Self {
            parent: None,
            digest,
            route,
            start: 0,
            len: 0,
            scope: Arc::default(),
            depth: 0,
            _charge: Charge::default(),
        })
    }

    pub(super) fn with_len(&self, len: u64) -> Arc<Self> {
        Arc::new(Self {
            parent: self.parent.clone(),
            route: self.route.clone(),
            scope: self.scope.clone(),
            len,
            _charge: Charge::default(),
            ..*self
        })
    }

    pub(super) fn keys(&self) -> &[AesKey] {
        &self.scope.keys
    }

    pub(super) fn holds(&self, offset: u64) -> bool {
        (self.start..self.start + self.len).contains(&offset)
    }
}

/// A chain is as deep as its file is long, so dropping one must not recurse.
impl Drop for Frame {
    fn drop(&mut self) {
        let mut next = self.parent.take();
        while let Some(mut frame) = next.and_then(Arc::into_inner) {
            next = frame.parent.take();
        }
    }
}

/// A manifest in its place, ready to give its children theirs.
pub(super) struct Parent<'a> {
    graph: &'a Graph,
    pub(super) frame: Arc<Frame>,
    pub(super) loaded: Arc<Loaded>,
    scope: Arc<Scope>,
    /// What the scope adds, which each child keeps alive.
    scope_weight: u64,
}

impl<'a> Parent<'a> {
    pub(super) fn new(
        graph: &'a Graph,
        frame: Arc<Frame>,
        loaded: Arc<Loaded>,
    ) -> Result<Self, ContentError> {
        let (manifest, refuse) = (&loaded.manifest, |cause| Err(graph.error(&frame.digest, cause)));
        let (mut scope, mut scope_weight) = (frame.scope.clone(), 0);
        if !manifest.node.definitions.is_empty() || manifest.unwrapped.is_some() {
            let mut own = Scope::clone(&scope);
            for (id, schema) in manifest.node.definitions.iter().take(MAX_CONSTRUCTORS + 1) {
                own.constructors.retain(|(other, _)| other != id);
                own.constructors.push((*id, schema.clone()));
            }
            own.keys.retain(|key| {
                manifest.unwrapped.as_ref().is_none_or(|new| new.number != key.number)
            });
            own.keys.extend(manifest.unwrapped.clone());
            // The nearest keys are the ones in use: each older root of a long log brings its own.
            own.keys.drain(..own.keys.len().saturating_sub(MAX_KEYS));
            if own.constructors.len().max(manifest.node.definitions.len()) > MAX_CONSTRUCTORS {
                return refuse(FlicError::Limit("256 name constructors"));
            }
            if own != *scope {
                scope_weight = (size_of_val(&own.constructors[..]) + 2 * size_of_val(&own.keys[..]))
                    as u64
                    + manifest.node.definitions_weight();
                scope = own.into();
            }
        }
        let is_defined =
            |id: u64| id == 0 || scope.constructors.iter().any(|(known, _)| *known == id);
        if let Some(group) =
            manifest.node.groups.iter().find(|group| !is_defined(group.constructor))
        {
            return refuse(FlicError::UnknownConstructor(group.constructor));
        }
        Ok(Self { graph, frame, loaded, scope, scope_weight })
    }

    pub(super) fn node(&self) -> &Node {
        &self.loaded.manifest.node
    }

    /// The size that a group declares, if that is to be believed without looking.
    ///
    /// A size of 0 never is, since no read would ever come by to check it.
    pub(super) fn group_size(&self, group: &Group) -> Option<u64> {
        group.size.filter(|size| *size > 0 && self.graph.uses_group_sizes())
    }

    /// The size that the manifest declares for one pointer.
    pub(super) fn claim(&self, place: usize) -> Option<u64> {
        let group = self.group_of(place);
        let alone =
            group.size.filter(|_| group.pointers.len() == 1 && self.graph.uses_group_sizes());
        self.node().pointers[place].annotations.as_ref().and_then(|notes| notes.size).or(alone)
    }

    /// The size under a pointer, if it is known without a fetch.
    pub(super) fn known_len(&self, place: usize) -> Option<u64> {
        self.claim(place).filter(|size| *size > 0).or_else(|| Some(self.loaded.found(place)?.len))
    }

    pub(super) fn add(&self, sum: u64, len: u64) -> Result<u64, ContentError> {
        let too_large =
            || self.graph.error(&self.frame.digest, FlicError::Limit("16 TiB for a file"));
        sum.checked_add(len).filter(|sum| *sum <= MAX_LEN).ok_or_else(too_large)
    }

    pub(super) fn child(
        &self,
        place: usize,
        start: u64,
        len: u64,
    ) -> Result<Arc<Frame>, ContentError> {
        let (parent, scope, route) =
            (Some(self.frame.clone()), self.scope.clone(), Arc::new(self.route(place)?));
        let own_locators = route
            .locators
            .iter()
            .filter(|_| !Arc::ptr_eq(&route.locators, &self.frame.route.locators));
        let names: u64 = route.name.iter().chain(own_locators).map(IcnName::weight).sum();
        let charge = Charge::of(size_of::<(Frame, Route)>() as u64 + names + self.scope_weight);
        Ok(Arc::new(Frame {
            parent,
            digest: self.node().pointers[place].digest,
            route,
            start,
            len,
            scope,
            depth: self.frame.depth + 1,
            _charge: charge.map_err(|cause| self.graph.error(&self.frame.digest, cause))?,
        }))
    }

    fn group_of(&self, place: usize) -> &Group {
        let groups = &self.node().groups;
        &groups[groups.partition_point(|group| group.pointers.end <= place)]
    }

    fn route(&self, place: usize) -> Result<Route, ContentError> {
        let (group, notes) =
            (self.group_of(place), self.node().pointers[place].annotations.as_deref());
        let schema = self.scope.constructors.iter().find(|(id, _)| *id == group.constructor);
        let (name, hints) = match schema.map(|(_, schema)| &**schema) {
            None => (None, &None),
            Some(Schema::Hash(hints)) => (None, hints),
            Some(Schema::Prefix(name, hints)) => (Some(name.clone()), hints),
            Some(Schema::Segmented(name, kind, hints)) => {
                let by_place = group
                    .first_segment
                    .and_then(|first| first.checked_add((place - group.pointers.start) as u64));
                let id = notes.and_then(|notes| notes.segment).or(by_place);
                let is_linked = notes.is_some_and(|notes| notes.link.is_some());
                let id = id
                    .or(is_linked.then_some(0))
                    .ok_or_else(|| self.graph.error(&self.frame.digest, FlicError::NoSegmentId))?;
                (Some(name.numbered(*kind, id)), hints)
            }
        };
        let name = notes.and_then(|notes| notes.link.clone()).or(name);
        let locators = [hints, &group.locators, &self.node().locators]
            .into_iter()
            .flatten()
            .find(|names| !names.is_empty());
        // With no locator at all, a nameless object is asked for as its manifest was.
        let inherited = || match (&name, &self.frame.route.name) {
            (None, Some(own)) => [own.clone()].into(),
            (None, None) if self.frame.route.locators.is_empty() => {
                self.loaded.name.iter().cloned().collect()
            }
            _ => self.frame.route.locators.clone(),
        };
        Ok(Route { locators: locators.cloned().unwrap_or_else(inherited), name })
    }
}
