//! An object's position in a manifest graph: its offset, its names, and what it inherits.
//!
//! One object can occur at many positions, with other names at each.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::graph::{Graph, Loaded};
use super::{FlicError, MAX_LEN};
use crate::content::ContentError;
use crate::format::MIB;
use crate::format::flic::{Group, Inherited, Locators, Manifest, Naming, Node, Schema};
use crate::format::icn::IcnName;
use crate::source::Route;
use crate::verify::Digest;

/// Bounds the memory of the paths from their roots to all the objects that are being looked at. A
/// chain of small manifests can be about 150,000 deep.
const MAX_RESERVED: u64 = 128 * MIB;
/// The most name constructors, and the most keys, that are in scope at one position.
const MAX_CONSTRUCTORS: usize = 256;
const MAX_KEYS: usize = 64;
/// The name constructor that a group can use without a definition: nameless objects.
const DEFAULT_CONSTRUCTOR: u64 = 0;

/// The sum of all the [`Reservation`]s of this process.
static RESERVED: AtomicU64 = AtomicU64::new(0);

/// One object at one position, linked to the manifests above it.
pub(in crate::content) struct Frame {
    pub(super) parent: Option<Arc<Frame>>,
    pub(super) digest: Digest,
    /// How a network is asked for it.
    pub(super) route: Arc<Route>,
    /// Its bytes within the file, once they are known.
    pub(super) start: u64,
    pub(super) len: u64,
    scope: Arc<Scope>,
    pub(super) depth: u64,
    _reservation: Reservation,
}

impl Frame {
    /// `name` is what the root is asked for by, where that takes a name.
    pub(in crate::content) fn root(digest: Digest, name: Option<IcnName>) -> Arc<Self> {
        let route = Arc::new(Route::to(name));
        Arc::new(Self {
            parent: None,
            digest,
            route,
            start: 0,
            len: 0,
            scope: Arc::default(),
            depth: 0,
            _reservation: Reservation::default(),
        })
    }

    /// The same position, now that its size is known.
    pub(super) fn with_len(&self, len: u64) -> Arc<Self> {
        Arc::new(Self {
            parent: self.parent.clone(),
            route: self.route.clone(),
            scope: self.scope.clone(),
            len,
            _reservation: Reservation::default(),
            ..*self
        })
    }

    pub(super) fn inherited(&self) -> &Inherited {
        &self.scope.inherited
    }

    /// Whether the byte at this offset of the file lies under the object.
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

/// A manifest at its position, which makes the frames of its children.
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
        let manifest = &loaded.manifest;
        let fail = |cause| graph.error(&frame.digest, cause);
        let mut scope = frame.scope.clone();
        let mut scope_weight = 0;
        if Scope::is_extended_by(manifest) {
            let extended = scope.extended(manifest).map_err(fail)?;
            // A chain that repeats its definitions at every level shares one scope.
            if extended != *scope {
                scope_weight = extended.weight() + manifest.node.inherited_weight();
                scope = Arc::new(extended);
            }
        }
        for &Group { constructor, .. } in &manifest.node.groups {
            if constructor != DEFAULT_CONSTRUCTOR && scope.schema(constructor).is_none() {
                return Err(fail(FlicError::UnknownConstructor(constructor)));
            }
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

    /// The size that the manifest declares for one pointer: its own, or that of a group of one.
    pub(super) fn declared_len(&self, index: usize) -> Option<u64> {
        if let Some(annotations) = &self.node().pointers[index].annotations
            && annotations.size.is_some()
        {
            return annotations.size;
        }
        let group = self.group_of(index);
        if group.pointers.len() == 1 && self.graph.uses_group_sizes() { group.size } else { None }
    }

    /// The size under a pointer, if it is known without a fetch.
    pub(super) fn known_len(&self, index: usize) -> Option<u64> {
        match self.declared_len(index) {
            None | Some(0) => self.loaded.sizes.get(index).map(|measured| measured.len),
            declared => declared,
        }
    }

    /// The sum of the sizes that are known among these pointers.
    pub(super) fn sum_known(&self, indexes: Range<usize>) -> Result<u64, ContentError> {
        let mut sum = 0;
        for len in indexes.filter_map(|index| self.known_len(index)) {
            sum = self.add(sum, len)?;
        }
        Ok(sum)
    }

    /// Adds two sizes, and fails beyond the size of the largest file.
    pub(super) fn add(&self, sum: u64, len: u64) -> Result<u64, ContentError> {
        let too_large =
            || self.graph.error(&self.frame.digest, FlicError::Limit("16 TiB for a file"));
        sum.checked_add(len).filter(|sum| *sum <= MAX_LEN).ok_or_else(too_large)
    }

    /// The frame of a child whose offset and size are not known yet, or do not matter.
    pub(super) fn unpositioned_child(&self, index: usize) -> Result<Arc<Frame>, ContentError> {
        self.child(index, 0, 0)
    }

    /// The frame of the child that has `len` bytes of the file from `start` on.
    pub(super) fn child(
        &self,
        index: usize,
        start: u64,
        len: u64,
    ) -> Result<Arc<Frame>, ContentError> {
        let route = Arc::new(self.route(index)?);
        let reservation = Reservation::new(self.child_weight(&route))
            .map_err(|cause| self.graph.error(&self.frame.digest, cause))?;
        Ok(Arc::new(Frame {
            parent: Some(self.frame.clone()),
            digest: self.node().pointers[index].digest,
            route,
            start,
            len,
            scope: self.scope.clone(),
            depth: self.frame.depth + 1,
            _reservation: reservation,
        }))
    }

    /// The memory that a child with this route keeps alive, beyond what its parent does.
    fn child_weight(&self, route: &Route) -> u64 {
        let mut weight = size_of::<(Frame, Route)>() as u64 + self.scope_weight;
        weight += route.name.as_ref().map_or(0, IcnName::weight);
        if !Arc::ptr_eq(&route.locators, &self.frame.route.locators) {
            weight += route.locators.iter().map(IcnName::weight).sum::<u64>();
        }
        weight
    }

    fn group_of(&self, index: usize) -> &Group {
        let groups = &self.node().groups;
        &groups[groups.partition_point(|group| group.pointers.end <= index)]
    }

    /// The name and the locators under which a network is asked for a child.
    fn route(&self, index: usize) -> Result<Route, ContentError> {
        let group = self.group_of(index);
        let schema = self.scope.schema(group.constructor);
        let name = self.child_name(index, schema)?;
        let most_specific_first = [
            schema.and_then(|schema| schema.locators.as_ref()),
            group.locators.as_ref(),
            self.node().locators.as_ref(),
        ];
        let locators = match most_specific_first.into_iter().flatten().find(|list| !list.is_empty())
        {
            Some(declared) => declared.clone(),
            None if name.is_some() => self.frame.route.locators.clone(),
            None => self.locators_for_nameless(),
        };
        let annotations = self.node().pointers[index].annotations.as_deref();
        let key_id =
            annotations.and_then(|annotations| annotations.link.as_ref()?.key_id.map(Box::new));
        let flags = schema.and_then(|schema| schema.flags.clone());
        Ok(Route { name, locators, key_id, flags })
    }

    /// The link of a pointer if it has one, or else the name that its schema constructs.
    fn child_name(
        &self,
        index: usize,
        schema: Option<&Schema>,
    ) -> Result<Option<IcnName>, ContentError> {
        let annotations = self.node().pointers[index].annotations.as_deref();
        if let Some(link) = annotations.and_then(|annotations| annotations.link.as_ref()) {
            return Ok(Some(link.name.clone()));
        }
        match schema.map(|schema| &schema.naming) {
            None | Some(Naming::Hash) => Ok(None),
            Some(Naming::Prefix(name)) => Ok(Some(name.clone())),
            Some(Naming::Segmented(name, suffix_type)) => {
                let group = self.group_of(index);
                let index_in_group = (index - group.pointers.start) as u64;
                let counted = group.first_segment.and_then(|id| id.checked_add(index_in_group));
                let annotated = annotations.and_then(|annotations| annotations.segment);
                let Some(id) = annotated.or(counted) else {
                    return Err(self.graph.error(&self.frame.digest, FlicError::NoSegmentId));
                };
                Ok(Some(name.numbered(*suffix_type, id)))
            }
        }
    }

    /// With no locator from a manifest above, a nameless child is asked for as its manifest was.
    fn locators_for_nameless(&self) -> Arc<[IcnName]> {
        let route = &self.frame.route;
        match &route.name {
            Some(name) => self.scope.locators.clone().unwrap_or_else(|| [name.clone()].into()),
            None if route.locators.is_empty() => self.loaded.name.iter().cloned().collect(),
            None => route.locators.clone(),
        }
    }
}

/// What an object inherits from the manifests above it.
#[derive(Clone, Default, PartialEq)]
struct Scope {
    constructors: Vec<(u64, Arc<Schema>)>,
    /// Those of the nearest node that has any.
    locators: Option<Locators>,
    inherited: Inherited,
}

impl Scope {
    fn is_extended_by(manifest: &Manifest) -> bool {
        let Manifest { node, unwrapped, publishers, .. } = manifest;
        !node.definitions.is_empty()
            || node.locators.is_some()
            || unwrapped.is_some()
            || !publishers.is_empty()
    }

    /// This scope with the name constructors, locators and key of `manifest`, which replace their
    /// namesakes.
    fn extended(&self, manifest: &Manifest) -> Result<Self, FlicError> {
        let too_many = FlicError::Limit("256 name constructors");
        if manifest.node.definitions.len() > MAX_CONSTRUCTORS {
            return Err(too_many);
        }
        let mut scope = self.clone();
        for (id, schema) in &manifest.node.definitions {
            scope.constructors.retain(|(other, _)| other != id);
            scope.constructors.push((*id, schema.clone()));
        }
        if scope.constructors.len() > MAX_CONSTRUCTORS {
            return Err(too_many);
        }
        if let Some(locators) = manifest.node.locators.as_ref().filter(|list| !list.is_empty()) {
            scope.locators = Some(locators.clone());
        }
        let Inherited { keys, publishers } = &mut scope.inherited;
        for publisher in &manifest.publishers {
            if !publishers.contains(publisher) {
                publishers.push(*publisher);
            }
        }
        if let Some(key) = &manifest.unwrapped {
            keys.retain(|other| other.number != key.number);
            keys.push(key.clone());
        }
        // The nearest keys are the ones in use: each older root of a long log brings its own.
        let excess = keys.len().saturating_sub(MAX_KEYS);
        keys.drain(..excess);
        Ok(scope)
    }

    fn schema(&self, constructor: u64) -> Option<&Schema> {
        let (_, schema) = self.constructors.iter().find(|(id, _)| *id == constructor)?;
        Some(schema)
    }

    /// About how much memory its lists take. A key's bytes are reckoned as large as its struct.
    fn weight(&self) -> u64 {
        let Inherited { keys, publishers } = &self.inherited;
        let keys_len = 2 * size_of_val(&keys[..]) + size_of_val(&publishers[..]);
        (size_of_val(&self.constructors[..]) + keys_len) as u64
    }
}

/// A part of [`MAX_RESERVED`], which is given back when dropped.
#[derive(Default)]
pub(super) struct Reservation(u64);

impl Reservation {
    pub(super) fn new(len: u64) -> Result<Self, FlicError> {
        let before = RESERVED.fetch_add(len, Relaxed);
        // Made before the check, so that a refusal gives the bytes back too.
        let reservation = Self(len);
        if before + len > MAX_RESERVED {
            return Err(FlicError::Limit("128 MiB of manifests on the way from the root"));
        }
        Ok(reservation)
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        RESERVED.fetch_sub(self.0, Relaxed);
    }
}
