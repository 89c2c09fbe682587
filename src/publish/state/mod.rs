//! The publisher's state in an index folder: `head`, `last-revision` and `history`.
//!
//! Each can be missing or damaged. What can be worked out from the rest is mended, and otherwise the
//! run is refused, so that a revision number never goes back and signing never ends by accident.

pub(super) mod last_revision;

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use super::bundles::choice;
use super::history::{self, History, Writer};
use super::store::{IndexFolder, Store};
use super::{PublishError, exclude, folder, memo};
use crate::format::index::{self, Head, IndexError, Revision};
use crate::format::{Escaped, Root, TreePath};
use crate::verify::keys::SigningKey;
pub(super) use last_revision::shows_signing;
use last_revision::{LastRevision, next_signed};

pub(super) const LAST_REVISION_FILE: &str = "last-revision";
const LAST_REVISION_HEADER: &str = "vouchfs last-revision 1\n";
/// The files besides the head that the index of a tree has at its top, and how each begins.
const TREE_FILES: [(&str, &str); 5] = [
    (exclude::FILE_NAME, exclude::HEADER),
    (choice::FILE_NAME, choice::BUNDLED),
    (history::FILE_NAME, history::HEADER),
    (LAST_REVISION_FILE, LAST_REVISION_HEADER),
    (memo::FILE_NAME, memo::HEADER),
];

#[derive(Debug, thiserror::Error)]
pub(crate) enum StateError {
    #[error("the index in {} is signed; pass --sign, or --unsigned to stop signing", Escaped::path(.0))]
    WasSigned(PathBuf),
    #[error("revision {0} is published already, so --revision has to be higher")]
    RevisionTaken(u64),
    #[error(
        "the head in {} is missing or damaged, and the last signed revision was {}; \
         pass --sign KEY.pem --revision {} to go on, or --unsigned to stop signing",
        Escaped::path(.0), .1, .1.saturating_add(1)
    )]
    SignedHeadLost(PathBuf, u64),
    #[error(
        "the head in {} is missing or damaged, and may have been signed; restore it, or pass \
         --sign KEY.pem --tree NAME --revision N with N above the last revision, or --unsigned",
        Escaped::path(.0)
    )]
    HeadLost(PathBuf),
    #[error(
        "the head in {} is cut, altered or older than the history, or a run of release 0.1.0 was \
         killed; pass --sign KEY.pem --tree NAME --revision N with N above the last revision, \
         or --unsigned",
        Escaped::path(.0)
    )]
    HeadInDoubt(PathBuf),
    #[error(
        "the tree in {} may have been signed before, and its last revision is unknown; \
         pass --tree NAME --revision N with N above that revision, or 1 if there was none",
        Escaped::path(.0)
    )]
    RevisionUnknown(PathBuf),
    #[error(
        "the head in {} is not the newest that was published; \
         run \"vouchfs publish\" again, and then prune",
        Escaped::path(.0)
    )]
    HeadBehind(PathBuf),
    #[error("cannot use {}: {}", Escaped::path(.0), .1)]
    Newer(PathBuf, IndexError),
    #[error(
        "{} is not a file of an index, and would be lost; move it, or give -o a folder of its own",
        Escaped::path(.0)
    )]
    Foreign(PathBuf),
    #[error("{} holds the index of a tree, whose head would be lost; give -o another folder", Escaped::path(.0))]
    HoldsTree(PathBuf),
    #[error("{} is missing or damaged; run \"vouchfs publish\" again to mend it, and then prune", Escaped::path(.0))]
    NeedsPublish(PathBuf),
}

/// What the user said about signing.
pub(crate) enum SigningChoice {
    Sign(Signing),
    /// Do not sign, even if the tree was signed.
    Unsigned,
    /// Nothing, which will do only for a tree that was not signed.
    Unspecified,
}

impl SigningChoice {
    /// Whether the new head follows from it without the one before.
    fn states_revision(&self) -> bool {
        match self {
            Self::Sign(signing) => signing.revision.is_some(),
            Self::Unsigned => true,
            Self::Unspecified => false,
        }
    }
}

/// The keys and terms of a signed head. What is `None` follows from the revision before.
pub(crate) struct Signing {
    pub(crate) keys: Vec<SigningKey>,
    pub(crate) tree: Option<String>,
    pub(crate) revision: Option<u64>,
    pub(crate) lifetime: Option<Duration>,
}

/// A file of the state, as it was found.
enum Found<T> {
    Sound(T),
    Missing,
    Damaged,
}

/// What is known of the revisions at a destination that has only a head.
pub(super) enum Past<'a> {
    Nothing,
    Head {
        head: &'a Head,
        was_signed: bool,
    },
    /// There was a head, and it is missing or damaged.
    Lost,
}

/// The state that a run of `publish` on a tree starts from.
pub(super) struct TreeState {
    pub(super) history: History,
    /// What the new head will say.
    next: LastRevision,
}

impl TreeState {
    /// Settles the new revision, before any file is hashed. `default_name` is for a new tree.
    pub(super) fn load(
        store: &Store,
        location: IndexFolder,
        choice: &SigningChoice,
        default_name: String,
    ) -> Result<Self, PublishError> {
        let head = store.head()?;
        if matches!(location, IndexFolder::Named(_)) && !store.holds_tree(&head) {
            store.refuse_foreign_head(&head)?;
            for (name, _) in TREE_FILES {
                if folder::stat(&store.folder, name.as_bytes()).is_ok() {
                    return Err(StateError::Foreign(store.path.join(name)).into());
                }
            }
        }
        let listed = store.history()?;
        let recorded = store.last_revision()?;
        let is_in_doubt = store.is_head_in_doubt(&head, &listed, &recorded, choice);
        if is_in_doubt && !choice.states_revision() {
            return Err(StateError::HeadInDoubt(store.path.clone()).into());
        }
        let history = store.mended_history(&head, listed)?;
        let mut last = store.settle_last_revision(head, recorded, &history, choice)?;
        last.is_lower_bound |= is_in_doubt;
        Ok(Self::following(last, history, choice, default_name, store.path.clone())?)
    }

    /// Like [`Self::load`]. It believes no number that a head does not sign. `place` is for messages.
    pub(super) fn after(
        past: Past,
        history: History,
        choice: &SigningChoice,
        default_name: String,
        place: PathBuf,
    ) -> Result<Self, StateError> {
        let last = match past {
            Past::Nothing => LastRevision::default(),
            Past::Head { head, was_signed } => {
                let is_lower_bound = was_signed && head.signed.is_none();
                LastRevision { is_lower_bound, ..LastRevision::of(head) }
            }
            Past::Lost if choice.states_revision() => LastRevision::default(),
            Past::Lost => return Err(StateError::HeadLost(place)),
        };
        Self::following(last, history, choice, default_name, place)
    }

    fn following(
        last: LastRevision,
        history: History,
        choice: &SigningChoice,
        default_name: String,
        place: PathBuf,
    ) -> Result<Self, StateError> {
        let next = match choice {
            SigningChoice::Sign(signing) if last.is_lower_bound && signing.revision.is_none() => {
                return Err(StateError::RevisionUnknown(place));
            }
            SigningChoice::Sign(signing) => next_signed(last, signing, default_name)?,
            SigningChoice::Unspecified if last.is_signed => {
                return Err(StateError::WasSigned(place));
            }
            _ => LastRevision { is_signed: false, ..last },
        };
        Ok(Self { history, next })
    }

    /// Switches to `root` once its objects are on disk. Older objects stay for running mounts.
    pub(super) fn commit(
        self,
        store: &Store,
        root: Root,
        choice: &SigningChoice,
    ) -> Result<Head, PublishError> {
        let head = self.head_for(root, choice)?;
        store.sync()?;
        // The number is recorded first, so that a crash can skip one but never repeat it.
        self.next.save(store)?;
        store.put_synced(Head::FILE_NAME, &head.encode())?;
        // This comes last, so that the history never lists a root that was not published.
        self.history.append(store, root)?;
        Ok(head)
    }

    pub(super) fn head_for(&self, root: Root, choice: &SigningChoice) -> Result<Head, IndexError> {
        let SigningChoice::Sign(signing) = choice else { return Ok(Head::unsigned(root)) };
        let time = index::unix_now();
        let expiry = |lifetime: Duration| time.saturating_add(lifetime.as_secs_f64().ceil() as u64);
        let revision = Revision {
            tree: self.next.tree.clone(),
            revision: self.next.number,
            time,
            expires: signing.lifetime.map(expiry),
            signatures: Vec::new(),
        };
        Head::sign(root, revision, &signing.keys)
    }
}

impl Store {
    /// Fails unless the head of a single FLIC file may replace whatever has that name.
    pub(super) fn check_flic_head(&self) -> Result<(), PublishError> {
        let head = self.head()?;
        if self.holds_tree(&head) {
            return Err(StateError::HoldsTree(self.path.clone()).into());
        }
        self.refuse_foreign_head(&head)
    }

    /// The history, which ends with the head's root. Pruning by any other would lose revisions.
    pub(super) fn whole_history(&self) -> Result<History, PublishError> {
        let needs_publish = |name| StateError::NeedsPublish(self.path.join(name)).into();
        let Found::Sound(head) = self.head()? else { return Err(needs_publish(Head::FILE_NAME)) };
        let history = match self.history()? {
            Found::Sound(history) if history.roots.contains(&head.root) => history,
            _ => return Err(needs_publish(history::FILE_NAME)),
        };
        let is_below_record = match self.last_revision()? {
            Found::Sound(last) => last.is_signed && head.revision() < Some(last.number),
            _ => false,
        };
        if is_below_record || history.roots.last() != Some(&head.root) {
            return Err(StateError::HeadBehind(self.path.clone()).into());
        }
        Ok(history)
    }

    /// `None` if it is missing or damaged.
    pub(super) fn sound_head(&self) -> Result<Option<Head>, PublishError> {
        Ok(if let Found::Sound(head) = self.head()? { Some(head) } else { None })
    }

    fn history(&self) -> Result<Found<History>, PublishError> {
        self.read_state(history::FILE_NAME, history::MAX_LEN, History::parse)
    }

    fn head(&self) -> Result<Found<Head>, PublishError> {
        match self.read_state(Head::FILE_NAME, Head::MAX_LEN, Head::parse)? {
            Found::Sound(Ok(head)) => Ok(Found::Sound(head)),
            Found::Sound(Err(newer @ IndexError::Newer(..))) => {
                Err(StateError::Newer(self.path.join(Head::FILE_NAME), newer).into())
            }
            Found::Sound(Err(_)) | Found::Damaged => Ok(Found::Damaged),
            Found::Missing => Ok(Found::Missing),
        }
    }

    /// The history. If its file does not list them all, the roots are found among the objects.
    fn mended_history(
        &self,
        head: &Found<Head>,
        listed: Found<History>,
    ) -> Result<History, PublishError> {
        let current = match head {
            Found::Sound(Head { root: root @ Root::Tree(_), .. }) => Some(*root),
            _ => None,
        };
        match listed {
            Found::Sound(history) if current.is_none_or(|root| history.roots.contains(&root)) => {
                Ok(history)
            }
            Found::Sound(history) => History::rebuild(self, current, history.writer),
            _ => History::rebuild(self, current, Writer::Unknown),
        }
    }

    /// Whether the index of a tree was ever written here.
    fn holds_tree(&self, head: &Found<Head>) -> bool {
        matches!(head, Found::Sound(Head { root: Root::Tree(_), .. }))
            || TREE_FILES.iter().any(|(name, header)| self.starts_with(name, header))
    }

    /// A damaged head is ours if it is empty or begins as ours do.
    fn refuse_foreign_head(&self, head: &Found<Head>) -> Result<(), PublishError> {
        let is_empty = self.get(&TreePath::fixed(Head::FILE_NAME), 0).is_some();
        let is_ours = is_empty || self.starts_with(Head::FILE_NAME, "vouchfs =");
        if matches!(head, Found::Damaged) && !is_ours {
            return Err(StateError::Foreign(self.path.join(Head::FILE_NAME)).into());
        }
        Ok(())
    }

    fn starts_with(&self, name: &str, header: &str) -> bool {
        let Ok(file) = folder::open(&self.folder, name.as_bytes()) else { return false };
        folder::read_start(&file, header.len() as u64).is_ok_and(|start| start == header.as_bytes())
    }

    /// A file that is there but cannot be read is an error, since it may be sound.
    fn read_state<T>(
        &self,
        name: &str,
        limit: u64,
        parse: impl FnOnce(&[u8]) -> Option<T>,
    ) -> Result<Found<T>, PublishError> {
        let unreadable = |error| PublishError::Read(self.path.join(name), error);
        let file = match folder::open(&self.folder, name.as_bytes()) {
            Ok(file) => file,
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Found::Missing),
            // A link is never followed, and is replaced.
            Err(error) if error.raw_os_error() == Some(libc::ELOOP) => return Ok(Found::Missing),
            Err(error) => return Err(unreadable(error)),
        };
        let bytes = folder::read_start(&file, limit + 1).map_err(unreadable)?;
        match parse(&bytes) {
            Some(value) if bytes.len() as u64 <= limit => Ok(Found::Sound(value)),
            _ => Ok(Found::Damaged),
        }
    }
}
