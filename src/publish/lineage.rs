//! Checks that the revision at a destination is one that this run may go on from.

use tracing::warn;

use super::previous::Entries;
use super::state::SigningChoice;
use super::store::Store;
use crate::format::Root;
use crate::format::index::{Body, Content, Head, Parts};
use crate::format::pccrc::Descriptor;
use crate::verify::keys::PublicKey;
use crate::verify::{Digest, ServerSecret};

/// The search for a file's hashes ends after so many entries.
const MAX_SEARCHED: usize = 100_000;

/// The keys by which a run knows its own tree.
#[derive(Clone, Copy)]
pub(crate) struct Lineage<'a> {
    /// Those that may have signed the head, besides the keys that sign now.
    pub(crate) earlier_keys: &'a [PublicKey],
    /// The secrets that the run may hash with, besides its first choice.
    pub(crate) other_secrets: &'a [ServerSecret],
}

/// The first field is the destination.
#[derive(Debug, thiserror::Error)]
pub(crate) enum LineageError {
    #[error(
        "the head at {0} is not signed by any of these keys, so it is of another tree or was \
         altered; to change keys, also pass the old one with --sign, or its public key with --trust"
    )]
    WrongKey(String),
    #[error("{0} holds the tree \"{1}\", and not \"{2}\"; give each tree a place of its own")]
    OtherTree(String, String, String),
    #[error("{0} holds something other than a tree")]
    NoTree(String),
}

impl Lineage<'_> {
    pub(super) fn check(
        &self,
        head: &Head,
        choice: &SigningChoice,
        place: &str,
    ) -> Result<(), LineageError> {
        if !matches!(head.root, Root::Tree(_)) {
            return Err(LineageError::NoTree(place.into()));
        }
        let (Some(signed), SigningChoice::Sign(signing)) = (&head.signed, choice) else {
            return Ok(());
        };
        if let Some(wanted) = signing.tree.as_ref().filter(|wanted| **wanted != signed.tree) {
            return Err(LineageError::OtherTree(place.into(), signed.tree.clone(), wanted.clone()));
        }
        let mut keys = self.earlier_keys.to_vec();
        keys.extend(signing.keys.iter().map(|key| key.public().clone()));
        head.signed_by(&keys).map(drop).ok_or_else(|| LineageError::WrongKey(place.into()))
    }

    /// The secret that the revision with this root was hashed with, if the run has it. Any other
    /// changes each file's entry. `load` gives an object of a large file's descriptor.
    pub(super) fn choose_secret(
        &self,
        first_choice: ServerSecret,
        store: &Store,
        root: Root,
        load: impl Fn(Digest) -> Option<Vec<u8>>,
    ) -> ServerSecret {
        let descriptor =
            any_content(store, root).and_then(|content| first_descriptor(content, load));
        let Some((_, segment)) = descriptor.as_ref().and_then(|one| one.segments().first()) else {
            return first_choice;
        };
        let has_made = |secret: &ServerSecret| {
            secret.algorithm() == segment.algorithm()
                && secret.segment_secret(segment.hash_of_data()) == *segment.secret()
        };
        let mut secrets = [first_choice].into_iter().chain(self.other_secrets.iter().copied());
        secrets.find(has_made).unwrap_or_else(|| {
            warn!(
                "the last revision was hashed with another secret key, format or hash, so every file \
                 and the whole index are sent again, and mounts see each file as changed"
            );
            first_choice
        })
    }
}

/// That of some file that Content Information describes.
fn any_content(store: &Store, root: Root) -> Option<Content> {
    let mut listings = vec![store.root_object(root)?.listing];
    let mut searched = 0;
    while let Some(listing) = listings.pop() {
        let mut entries = Entries::new(store, listing);
        while let Ok(Some(entry)) = entries.next_in_pages(|_| true) {
            searched += 1;
            match entry.body {
                _ if searched > MAX_SEARCHED => return None,
                Body::Directory(below) => listings.push(below),
                Body::File {
                    content: content @ (Content::Descriptor(_) | Content::Parts(_)),
                    ..
                } => {
                    return Some(content);
                }
                Body::File { .. } | Body::Link(_) => {}
            }
        }
    }
    None
}

fn first_descriptor(
    content: Content,
    load: impl Fn(Digest) -> Option<Vec<u8>>,
) -> Option<Descriptor> {
    let mut part = match content {
        Content::Descriptor(bytes) => return Descriptor::parse(&bytes).ok(),
        Content::Parts(parts) => *parts.as_slice().first()?,
        _ => return None,
    };
    while part.height > 0 {
        part = *Parts::parse(&load(part.object.digest())?).ok()?.as_slice().first()?;
    }
    Descriptor::parse(&load(part.object.digest())?).ok()
}
