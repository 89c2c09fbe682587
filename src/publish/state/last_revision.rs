//! Works out the last revision that was signed in an index folder, and records the next.

use tracing::warn;

use super::{Found, LAST_REVISION_FILE, LAST_REVISION_HEADER, Signing, SigningChoice, StateError};
use crate::format::index::{Head, Revision};
use crate::format::{Escaped, KIB, TreePath};
use crate::publish::PublishError;
use crate::publish::history::{History, Writer};
use crate::publish::store::Store;

/// How far above the number in a head we look for the one that its signature is of.
const MAX_LOWERED_BY: u64 = 1000;

/// The highest revision that was signed in this folder. It outlives the head, and the end of signing.
#[derive(Clone, Default, PartialEq)]
pub(in crate::publish) struct LastRevision {
    /// 0 if nothing was ever signed.
    pub(super) number: u64,
    /// Whether the tree is signed now.
    pub(super) is_signed: bool,
    /// Whether higher numbers may have been signed, of which no record is left.
    pub(super) is_lower_bound: bool,
    /// Empty if nothing was ever signed.
    pub(super) tree: String,
}

impl LastRevision {
    pub(super) fn of(head: &Head) -> Self {
        match &head.signed {
            Some(signed) => Self::signed(signed.revision, signed.tree.clone()),
            None => Self::default(),
        }
    }

    fn signed(number: u64, tree: String) -> Self {
        Self { number, is_signed: true, is_lower_bound: false, tree }
    }

    fn into_lower_bound(self) -> Self {
        Self { is_lower_bound: true, ..self }
    }

    pub(in crate::publish) fn parse(bytes: &[u8]) -> Option<Self> {
        let text = str::from_utf8(bytes).ok()?.strip_prefix(LAST_REVISION_HEADER)?;
        let lines = Vec::from_iter(text.strip_suffix('\n')?.split('\n'));
        let [number, status, tree] = lines[..] else { return None };
        if !["signed", "unsigned", "unknown"].contains(&status) {
            return None;
        }
        Some(Self {
            number: number.parse().ok()?,
            is_signed: status == "signed",
            is_lower_bound: status == "unknown",
            tree: tree.to_owned(),
        })
    }

    pub(super) fn save(&self, store: &Store) -> Result<(), PublishError> {
        let status = if self.is_signed {
            "signed"
        } else if self.is_lower_bound {
            "unknown"
        } else {
            "unsigned"
        };
        let text = format!("{LAST_REVISION_HEADER}{}\n{status}\n{}\n", self.number, self.tree);
        store.put_synced(LAST_REVISION_FILE, text.as_bytes())
    }
}

/// Whether these bytes of the record allow that a revision was signed.
pub(in crate::publish) fn shows_signing(record: &[u8]) -> bool {
    LastRevision::parse(record).is_none_or(|last| last.number > 0 || last.is_lower_bound)
}

pub(super) fn next_signed(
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
    Ok(LastRevision::signed(number, tree))
}

/// Whether one of our keys signed `head` with a higher number than it now states. A head that our
/// keys did not sign in any form is taken for one of an earlier key.
fn is_number_lowered(head: &Head, signing: &Signing) -> bool {
    let keys = Vec::from_iter(signing.keys.iter().map(|key| key.public().clone()));
    let Some(stated) = &head.signed else { return false };
    if head.signed_by(&keys).is_some() {
        return false;
    }
    (1..=MAX_LOWERED_BY).any(|step| {
        let higher = Revision { revision: stated.revision.saturating_add(step), ..stated.clone() };
        Head { root: head.root, signed: Some(higher) }.signed_by(&keys).is_some()
    })
}

impl Store {
    /// Whether a head that parses may not be the last one written, with no record to tell.
    pub(super) fn is_head_in_doubt(
        &self,
        head: &Found<Head>,
        history: &Found<History>,
        recorded: &Found<LastRevision>,
        choice: &SigningChoice,
    ) -> bool {
        let Found::Sound(head) = head else { return false };
        let has_record = matches!(recorded, Found::Sound(_));
        if let Found::Sound(history) = history {
            if has_record && history.writer == Writer::Later {
                return false;
            }
            // A run that was killed after its record and its head has not listed that head yet.
            let may_be_newer = has_record && !history.roots.contains(&head.root);
            if history.roots.last() != Some(&head.root) && !may_be_newer {
                return true;
            }
        } else if has_record {
            return false;
        }
        self.is_cut_before_signature(head)
            || matches!(choice, SigningChoice::Sign(signing) if is_number_lowered(head, signing))
    }

    /// A head that is cut exactly after its root's line is an unsigned one, byte for byte.
    fn is_cut_before_signature(&self, head: &Head) -> bool {
        let Some(bytes) = self.get(&TreePath::fixed(Head::FILE_NAME), Head::MAX_LEN) else {
            return false;
        };
        let whole = head.encode();
        head.signed.is_none() && bytes.trim_ascii_end() == whole.trim_ascii_end() && bytes != whole
    }

    /// Works out the last revision from the head and the record of it.
    pub(super) fn settle_last_revision(
        &self,
        head: Found<Head>,
        recorded: Found<LastRevision>,
        history: &History,
        choice: &SigningChoice,
    ) -> Result<LastRevision, PublishError> {
        let folder = Escaped::path(&self.path);
        let may_lag = history.writer == Writer::FirstRelease;
        Ok(match (head, recorded) {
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
                let is_damaged = matches!(recorded, Found::Damaged);
                if is_damaged {
                    warn!("{LAST_REVISION_FILE} in {folder} is damaged; going on from the head");
                }
                // An unsigned head does not show what was signed before it.
                let had_record = is_damaged || history.writer == Writer::Later;
                let is_lower_bound = had_record && head.signed.is_none();
                LastRevision { is_lower_bound, ..LastRevision::of(&head) }
            }
            (_, Found::Sound(recorded)) if !may_lag => {
                if recorded.is_signed && !choice.states_revision() {
                    return Err(
                        StateError::SignedHeadLost(self.path.clone(), recorded.number).into()
                    );
                }
                if !history.roots.is_empty() {
                    warn!("the head in {folder} is missing or damaged, and is written anew");
                }
                recorded
            }
            (Found::Missing, Found::Missing) if history.roots.is_empty() => {
                // If this run is killed, the next one can tell that no head was lost.
                LastRevision::default().save(self)?;
                LastRevision::default()
            }
            _ if !choice.states_revision() => {
                return Err(StateError::HeadLost(self.path.clone()).into());
            }
            (_, Found::Sound(recorded)) => recorded.into_lower_bound(),
            _ => LastRevision::default().into_lower_bound(),
        })
    }

    pub(super) fn last_revision(&self) -> Result<Found<LastRevision>, PublishError> {
        self.read_state(LAST_REVISION_FILE, KIB, LastRevision::parse)
    }
}
