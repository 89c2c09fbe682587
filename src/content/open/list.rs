//! Opens each entry of a list of sources, and places them under one directory.

use std::collections::BTreeMap;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};

use super::opened::Contents;
use super::probe::Found;
use super::{Author, Kind, Opened, Opener, SourceSpec, Trust, address};
use crate::content::{OpenError, fixed};
use crate::format::index::{Head, Totals};
use crate::format::list::{self, Item};
use crate::format::state::PinnedRevision;
use crate::format::{Name, Root, TreePath};
use crate::verify::Digest;

/// How many sources of a list are opened at a time.
const PARALLEL_ITEMS: usize = 8;

/// Which revision of its entries a list is opened at, where it states no root.
#[derive(Clone, Copy)]
enum EntryRevision<'a> {
    /// The one that each source has now. Those of the pinned list may stand in.
    Current {
        author: Author,
        pinned: &'a [PinnedRevision],
    },
    Pinned(&'a PinnedRevision),
}

/// What a look at the signed entries of a list has found.
#[derive(Default)]
pub(crate) struct ListUpdate {
    /// The list with the newest revisions, unless it has them already.
    pub(crate) next: Option<Opened>,
    /// That of the first entry that stays as it is for a fault. It holds up no other.
    pub(crate) failure: Option<OpenError>,
}

impl Opener {
    pub(crate) async fn next_of_list(&self, shown: &Opened) -> ListUpdate {
        let Kind::List(entries) = &shown.kind else { return ListUpdate::default() };
        let looks =
            Vec::from_iter(entries.iter().map(|(_, spec, entry)| self.next_of_entry(spec, entry)));
        let found: Vec<_> = stream::iter(looks).buffered(PARALLEL_ITEMS).collect().await;
        let mut sources = entries.clone();
        let mut update = ListUpdate::default();
        let mut has_changed = false;
        for ((path, _, entry), found) in sources.iter_mut().zip(found) {
            match found {
                Ok(None) => {}
                Ok(Some(next)) => {
                    *entry = next;
                    has_changed = true;
                }
                Err(error) => {
                    update.failure.get_or_insert(OpenError::Item(path.clone(), Box::new(error)));
                }
            }
        }
        if has_changed {
            let mut contents = arrange(shown.entry.name.clone(), sources);
            // The list's own file comes after the objects of its entries.
            let of_entries = entries.iter().map(|(.., entry)| entry.root_objects.len()).sum();
            contents.root_objects.extend(shown.root_objects.iter().skip(of_entries).cloned());
            let local_files = shown.local_files.clone();
            update.next =
                Some(Opened { local_files, ..Opened::new(shown.root, shown.trust, contents) });
        }
        update
    }

    /// An entry that only stood in is returned again once it turns out to be the newest.
    async fn next_of_entry(
        &self,
        spec: &SourceSpec,
        shown: &Opened,
    ) -> Result<Option<Opened>, OpenError> {
        let Some(head) = &shown.head else { return Ok(None) };
        let confirmed =
            || shown.has_stand_in().then(|| Opened { trust: Trust::Signed, ..shown.clone() });
        Ok(self.next_revision(spec, head).await?.or_else(confirmed))
    }

    pub(super) async fn load_list(
        &self,
        spec: &SourceSpec,
        file: &[u8],
        trust: Trust,
        pinned: &[PinnedRevision],
    ) -> Result<Contents, OpenError> {
        let author = match trust {
            Trust::Pinned | Trust::Local => Author::User,
            _ => Author::Server,
        };
        self.load_entries(spec, file, EntryRevision::Current { author, pinned }).await
    }

    /// The list and its entries as they were pinned.
    pub(super) async fn load_pinned_list(
        &self,
        spec: &SourceSpec,
        digest: Digest,
        revision: &PinnedRevision,
    ) -> Result<Opened, OpenError> {
        let Found::File(file) = self.stated_file(spec, digest).await? else {
            return Err(OpenError::Unrecognised(spec.location.to_string()));
        };
        let mut contents = self.load_entries(spec, &file, EntryRevision::Pinned(revision)).await?;
        contents.root_objects.push(file);
        Ok(Opened::new(Root::File(digest), Trust::Pinned, contents))
    }

    async fn load_entries(
        &self,
        spec: &SourceSpec,
        file: &[u8],
        revision: EntryRevision<'_>,
    ) -> Result<Contents, OpenError> {
        let source = &spec.location;
        if spec.name.is_some() {
            return Err(OpenError::inapplicable(source, "--name", "is a list"));
        }
        if !spec.origins.is_empty() {
            return Err(OpenError::inapplicable(source, "--origin", "is a list"));
        }
        let items =
            list::parse(file).map_err(|error| OpenError::List(source.to_string(), error))?;

        let openings: Vec<_> =
            items.into_iter().map(|item| self.open_item(spec, item, revision)).collect();
        let sources = stream::iter(openings).buffered(PARALLEL_ITEMS).try_collect().await?;
        Ok(arrange(address::name_of(source), sources))
    }

    /// The future is boxed, since opening an entry goes through the function that opened the list.
    fn open_item<'a>(
        &'a self,
        list: &'a SourceSpec,
        item: Item,
        revision: EntryRevision<'a>,
    ) -> BoxFuture<'a, Result<(TreePath, SourceSpec, Opened), OpenError>> {
        async move {
            match self.open_entry(list, &item, revision).await {
                Ok((spec, opened)) => Ok((item.path, spec, opened)),
                Err(error) => Err(OpenError::Item(item.path, Box::new(error))),
            }
        }
        .boxed()
    }

    async fn open_entry(
        &self,
        list: &SourceSpec,
        item: &Item,
        revision: EntryRevision<'_>,
    ) -> Result<(SourceSpec, Opened), OpenError> {
        let mut spec = entry_spec(list, item)?;
        let mut fallbacks = Vec::new();
        match revision {
            EntryRevision::Current { author, pinned } => {
                spec.author = author;
                for pinned_list in pinned {
                    fallbacks.extend(pinned_entry(pinned_list, &spec));
                }
            }
            EntryRevision::Pinned(pinned_list) => {
                let head = pinned_list.entries.get(&spec.id().unsigned_key());
                let root = spec.root.or(head.map(|head| head.root));
                let opened = self.open_with(&SourceSpec { root, ..spec.clone() }, &[]).await?;
                // A mount that is restarted goes on from that head.
                let head = head.filter(|head| {
                    spec.is_signed_tree() && head.signed_by(&spec.trusted).is_some()
                });
                let trust = if head.is_some() { Trust::Remembered } else { opened.trust };
                return Ok((spec, Opened { head: head.cloned(), trust, ..opened }));
            }
        }
        let opened = self.open_with(&spec, &fallbacks).await?;
        if opened.is_live() {
            return Err(OpenError::inapplicable(&spec.location, "a list", "is a live stream"));
        }
        Ok((spec, opened))
    }
}

/// An entry has its own address, root, origins and tree, and the list's keys and `--trust-origin`.
fn entry_spec(list: &SourceSpec, item: &Item) -> Result<SourceSpec, OpenError> {
    let location = list.location.resolve(&item.source)?;
    if address::is_list(&location) {
        return Err(OpenError::NestedList(location.to_string()));
    }
    let mut origins = Vec::new();
    for origin in &item.origins {
        origins.push(list.location.resolve(origin)?);
    }
    Ok(SourceSpec {
        root: item.root,
        origins,
        tree: item.tree.clone(),
        trust_origin: list.trust_origin,
        trusted: list.trusted.clone(),
        ..SourceSpec::at(location)
    })
}

/// The revisions in a pinned list that may be those of this entry. A signed one may have another token by now.
fn pinned_entry(list: &PinnedRevision, entry: &SourceSpec) -> Vec<PinnedRevision> {
    let id = entry.id();
    let mut heads = Vec::from_iter(list.entries.get(&id.unsigned_key()));
    if heads.is_empty() && entry.is_signed_tree() {
        let at_address = list.entries.iter().filter(|(key, _)| key.starts_with(id.address_key()));
        heads.extend(at_address.map(|(_, head)| head));
    }
    let revision = |head: &Head| PinnedRevision {
        source: entry.location.to_string(),
        head: head.clone(),
        entries: BTreeMap::new(),
        opened_at: list.opened_at,
        seal: list.seal.clone(),
    };
    heads.into_iter().map(revision).collect()
}

/// Makes the directories that lead to each entry.
fn arrange(name: Name, sources: Vec<(TreePath, SourceSpec, Opened)>) -> Contents {
    let paths: Vec<Vec<Name>> = sources.iter().map(|(path, ..)| path.names().collect()).collect();
    let mut totals = Totals::default();
    let mut root_objects = Vec::new();
    let mut placed = Vec::new();
    for (path, (.., opened)) in paths.iter().zip(&sources) {
        totals += opened.totals;
        totals.entries += path.len() as u64;
        root_objects.extend_from_slice(&opened.root_objects);
        placed.push((&path[..], &opened.entry));
    }
    let entry = fixed::entry(name, fixed::directory(&placed));
    Contents { kind: Kind::List(sources), entry, totals, root_objects }
}
