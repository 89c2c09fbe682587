//! The publisher's state in an index folder: `head`, `last-revision` and `history`.
//!
//! Each can be missing or damaged. What can be worked out from the rest is mended, and otherwise the
//! run is refused, so that a revision number never goes back and signing never ends by accident.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use tracing::warn;

use super::scan::Area;
use super::store::{IndexFolder, Store};
use super::{PublishError, folder, memo};
use crate::format::index::{self, Head, IndexError, Revision, RootObject};
use crate::format::{Escaped, KIB, Root, TreePath};
use crate::verify::keys::SigningKey;

const HISTORY_FILE: &str = "history";
const HISTORY_HEADER: &str = "vouchfs history 1\n";
/// Room for nearly a million roots.
const MAX_HISTORY_LEN: u64 = 64 << 20;
const LAST_REVISION_FILE: &str = "last-revision";
const LAST_REVISION_HEADER: &str = "vouchfs last-revision 1\n";
/// The files besides the head that the index of a tree has at its top, and how each begins.
const TREE_FILES: [(&str, &str); 3] = [
    (HISTORY_FILE, HISTORY_HEADER),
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

/// The highest revision that was signed in this folder. It outlives the head, and the end of signing.
#[derive(Clone, Default, PartialEq)]
pub(super) struct LastRevision {
    /// 0 if nothing was ever signed.
    number: u64,
    /// Whether the tree is signed now.
    is_signed: bool,
    /// Empty if nothing was ever signed.
    tree: String,
}

impl LastRevision {
    fn of(head: &Head) -> Self {
        match &head.signed {
            Some(signed) => {
                Self { number: signed.revision, is_signed: true, tree: signed.tree.clone() }
            }
            None => Self::default(),
        }
    }

    fn parse(bytes: &[u8]) -> Option<Self> {
        let text = str::from_utf8(bytes).ok()?.strip_prefix(LAST_REVISION_HEADER)?;
        let lines = Vec::from_iter(text.strip_suffix('\n')?.split('\n'));
        let [number, status, tree] = lines[..] else { return None };
        let is_signed = match status {
            "signed" => true,
            "unsigned" => false,
            _ => return None,
        };
        Some(Self { number: number.parse().ok()?, is_signed, tree: tree.to_owned() })
    }

    fn save(&self, store: &Store) -> Result<(), PublishError> {
        let status = if self.is_signed { "signed" } else { "unsigned" };
        let text = format!("{LAST_REVISION_HEADER}{}\n{status}\n{}\n", self.number, self.tree);
        store.put_synced(LAST_REVISION_FILE, text.as_bytes())
    }
}

/// The state that a run of `publish` on a tree starts from.
pub(super) struct TreeState {
    /// The roots that were published here, the newest last.
    pub(super) history: Vec<Root>,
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
        let history = store.mended_history(&head)?;
        let recorded = store.read_state(LAST_REVISION_FILE, KIB, LastRevision::parse)?;
        let folder = Escaped::path(&store.path);
        let states_revision = match choice {
            SigningChoice::Sign(signing) => signing.revision.is_some(),
            SigningChoice::Unsigned => true,
            SigningChoice::Unspecified => false,
        };
        let last = match (head, recorded) {
            (Found::Sound(head), Found::Sound(recorded)) => {
                let of_head = LastRevision::of(&head);
                if of_head.number < recorded.number && recorded.is_signed {
                    warn!("the head in {folder} is older than revision {}", recorded.number);
                }
                let is_signed = of_head.is_signed || recorded.is_signed;
                let higher = if of_head.number > recorded.number { of_head } else { recorded };
                LastRevision { is_signed, ..higher }
            }
            (Found::Sound(head), recorded) => {
                if matches!(recorded, Found::Damaged) {
                    warn!("{LAST_REVISION_FILE} in {folder} is damaged; going on from the head");
                }
                LastRevision::of(&head)
            }
            (_, Found::Sound(recorded)) if recorded.is_signed && !states_revision => {
                return Err(StateError::SignedHeadLost(store.path.clone(), recorded.number).into());
            }
            (_, Found::Sound(recorded)) => {
                if !history.is_empty() {
                    warn!("the head in {folder} is missing or damaged, and is written anew");
                }
                recorded
            }
            (Found::Missing, Found::Missing) if history.is_empty() => {
                // If this run is killed, the next one can tell that no head was lost.
                LastRevision::default().save(store)?;
                LastRevision::default()
            }
            _ if states_revision => LastRevision::default(),
            _ => return Err(StateError::HeadLost(store.path.clone()).into()),
        };
        let next = match choice {
            SigningChoice::Sign(signing) => next_signed(last, signing, default_name)?,
            SigningChoice::Unspecified if last.is_signed => {
                return Err(StateError::WasSigned(store.path.clone()).into());
            }
            _ => LastRevision { is_signed: false, ..last },
        };
        Ok(Self { history, next })
    }

    /// Switches to `root` once its objects are on disk. Older objects stay for running mounts.
    pub(super) fn commit(
        mut self,
        store: &Store,
        root: Root,
        choice: &SigningChoice,
    ) -> Result<Head, PublishError> {
        let head = match choice {
            SigningChoice::Sign(signing) => self.sign(root, signing)?,
            _ => Head::unsigned(root),
        };
        self.history.retain(|known| *known != root);
        self.history.push(root);
        store.put_history(&self.history)?;
        store.sync()?;
        // The number is recorded first, so that a crash can skip one but never repeat it.
        self.next.save(store)?;
        store.put_synced(Head::FILE_NAME, &head.encode())?;
        Ok(head)
    }

    fn sign(&self, root: Root, signing: &Signing) -> Result<Head, IndexError> {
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

fn next_signed(
    last: LastRevision,
    signing: &Signing,
    default_name: String,
) -> Result<LastRevision, StateError> {
    let number = signing.revision.unwrap_or(last.number.saturating_add(1));
    if number <= last.number {
        return Err(StateError::RevisionTaken(last.number));
    }
    let tree = match &signing.tree {
        Some(tree) => tree.clone(),
        None if last.tree.is_empty() => default_name,
        None => last.tree,
    };
    Ok(LastRevision { number, is_signed: true, tree })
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

    /// The published roots, with the current one last. Pruning by less than all of them loses revisions.
    pub(super) fn whole_history(&self) -> Result<Vec<Root>, PublishError> {
        let needs_publish = |name| StateError::NeedsPublish(self.path.join(name)).into();
        let Found::Sound(head) = self.head()? else { return Err(needs_publish(Head::FILE_NAME)) };
        match self.read_state(HISTORY_FILE, MAX_HISTORY_LEN, parse_history)? {
            Found::Sound(mut roots) if roots.contains(&head.root) => {
                roots.retain(|root| *root != head.root);
                roots.push(head.root);
                Ok(roots)
            }
            _ => Err(needs_publish(HISTORY_FILE)),
        }
    }

    pub(super) fn put_history(&self, roots: &[Root]) -> Result<(), PublishError> {
        let mut text = HISTORY_HEADER.to_owned();
        for root in roots {
            text += &format!("{root}\n");
        }
        self.put_at(&TreePath::fixed(HISTORY_FILE), text.as_bytes())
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
    fn mended_history(&self, head: &Found<Head>) -> Result<Vec<Root>, PublishError> {
        let current = match head {
            Found::Sound(Head { root: root @ Root::Tree(_), .. }) => Some(*root),
            _ => None,
        };
        if let Found::Sound(roots) =
            self.read_state(HISTORY_FILE, MAX_HISTORY_LEN, parse_history)?
            && current.is_none_or(|current| roots.contains(&current))
        {
            return Ok(roots);
        }
        let mut found = Vec::new();
        self.scan(Area::Objects, |object| {
            if object.read_object().is_some_and(|bytes| RootObject::parse(&bytes).is_ok()) {
                let written = (object.stat.st_mtime, object.stat.st_mtime_nsec);
                found.push((written, Root::Tree(object.digest)));
            }
            Ok(())
        })?;
        found.sort_by_key(|(written, root)| (Some(*root) == current, *written));
        if !found.is_empty() {
            let folder = Escaped::path(&self.path);
            warn!("the history in {folder} is missing or damaged, and is rebuilt from the index");
        }
        Ok(found.into_iter().map(|(_, root)| root).collect())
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

/// A sound history has at least one root.
fn parse_history(bytes: &[u8]) -> Option<Vec<Root>> {
    let lines = str::from_utf8(bytes).ok()?.strip_prefix(HISTORY_HEADER)?.strip_suffix('\n')?;
    lines.split('\n').map(|line| line.parse().ok()).collect()
}
