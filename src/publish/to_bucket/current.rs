//! The head in a bucket with the state that it names, and the conditional write that replaces both.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use tracing::warn;

use super::layout::{self, HEAD_LABELS, LASTING_LABELS, STATES};
use crate::format::TreePath;
use crate::format::index::{Head, IndexError, unix_now};
use crate::format::state::{self, Patterns, StateError as Unreadable, UploadState};
use crate::publish::PublishError;
use crate::publish::bundles::choice;
use crate::publish::exclude::{self, PatternError};
use crate::publish::history::{self, History};
use crate::publish::state::{LAST_REVISION_FILE, StateError, shows_signing};
use crate::source::{Bucket, Condition, Object};
use crate::verify::{self, Algorithm, Digest};

/// A conditional write may be refused merely because another overlapped it.
const TRIES: u32 = 3;
/// Where the head is missing, so many states are looked at for a sign that there was one.
const MAX_STATES_READ: usize = 16;

/// What a bucket's prefix holds.
pub(super) struct Current<'a> {
    bucket: &'a Bucket,
    /// The head as it is stored.
    stored: Option<Object>,
    /// `None` if that is missing or damaged.
    pub(super) head: Option<Head>,
    /// Whether there was a head, although there is no sound one now.
    pub(super) is_lost: bool,
    state: Result<UploadState, Unreadable>,
}

impl<'a> Current<'a> {
    pub(super) async fn read(bucket: &'a Bucket) -> Result<Self, PublishError> {
        let stored = bucket.get(&layout::head_path(), Head::MAX_LEN).await?;
        let mut current =
            Self { bucket, stored, head: None, is_lost: false, state: Ok(UploadState::default()) };
        let bytes = current.stored.as_ref().map(|stored| stored.bytes.clone());
        match bytes.as_deref().and_then(Head::parse) {
            Some(Ok(head)) => current.head = Some(head),
            Some(Err(newer @ IndexError::Newer(..))) => {
                return Err(StateError::Newer(current.place().into(), newer).into());
            }
            _ => current.is_lost = bytes.is_some() || current.has_had_head().await?,
        }
        current.state = match bytes.as_deref().and_then(UploadState::named_by) {
            Some(name) => current.read_state(&name).await?,
            None if current.is_lost => Err(Unreadable::Damaged),
            None if current.head.is_some() => current.read_files_of_folder().await?,
            None => Ok(UploadState::default()),
        };
        Ok(current)
    }

    pub(super) fn place(&self) -> String {
        self.bucket.location().to_string()
    }

    /// In seconds since 1970, by the server's clock.
    pub(super) fn written_at(&self) -> Option<u64> {
        Some(self.stored.as_ref()?.modified?.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_secs())
    }

    /// Without the state, patterns may be lost. So the run goes on only if it needs none of them.
    pub(super) fn state(&self, are_patterns_reset: bool) -> Result<UploadState, PatternError> {
        let mut state = match self.state.clone() {
            Ok(state) => state,
            Err(Unreadable::Damaged) if are_patterns_reset => UploadState::default(),
            Err(error) => {
                return Err(PatternError::Lost(format!("the state at {}", self.place()), error));
            }
        };
        state.was_signed = self.was_signed();
        if let Some(root) = self.head.as_ref().map(|head| head.root.to_string()) {
            state.roots.retain(|known| *known != root);
            state.roots.push(root);
        }
        Ok(state)
    }

    pub(super) fn was_signed(&self) -> bool {
        self.is_lost
            || self.head.as_ref().is_some_and(|head| head.signed.is_some())
            || self.state.as_ref().map_or(true, |state| state.was_signed)
    }

    /// What `prune` has listed as unused, it may delete at any moment until then.
    pub(super) fn refuse_while_pruning(&self) -> Result<(), PublishError> {
        match self.state.as_ref().ok().and_then(|state| state.pruning_until) {
            Some(until) if until > unix_now() => {
                let left = Duration::from_secs(until - unix_now());
                Err(PublishError::Pruning(self.place(), left.into()))
            }
            _ => Ok(()),
        }
    }

    /// False if another run has replaced the head since it was read.
    pub(super) async fn replace(
        &mut self,
        head: &Head,
        mut state: UploadState,
    ) -> Result<bool, PublishError> {
        state.nonce = hex::encode(verify::random::<16>());
        state.follows = self.stored.is_some() || self.is_lost;
        let name = self.write_state(&state).await?;
        let has_won = self.swap_head(head, &name).await?;
        // This shows that there was a head, should the first one be lost.
        if has_won && !state.follows {
            self.write_state(&UploadState { follows: true, ..state }).await?;
        }
        Ok(has_won)
    }

    /// Returns its name.
    async fn write_state(&self, state: &UploadState) -> Result<Digest, PublishError> {
        let bytes = state.encode();
        let name = Algorithm::Sha256.hash(&bytes);
        let path = layout::named_in(STATES, &name);
        self.bucket.put(&path, bytes.into(), &LASTING_LABELS, Condition::Anything).await?;
        Ok(name)
    }

    async fn swap_head(&mut self, head: &Head, state: &Digest) -> Result<bool, PublishError> {
        let bytes = Bytes::from(UploadState::head_naming(head, state));
        let before = self.stored.as_ref().map(|stored| stored.bytes.clone());
        // Some servers ignore conditions. Looking before and after leaves only a moment for a race.
        let mut is_written = false;
        for _ in 0..=TRIES {
            self.stored = self.bucket.get(&layout::head_path(), Head::MAX_LEN).await?;
            let found = self.stored.as_ref().map(|stored| &stored.bytes);
            if found == Some(&bytes) {
                return Ok(true);
            }
            if found != before.as_ref() {
                return Ok(is_written && self.is_followed(found.cloned(), head).await?);
            }
            is_written = self.write_head(bytes.clone()).await?;
        }
        Err(PublishError::HeadNotTaken(self.place()))
    }

    /// Whether the head that is there now was made after ours.
    async fn is_followed(&self, found: Option<Bytes>, ours: &Head) -> Result<bool, PublishError> {
        let Some(name) = found.as_deref().and_then(UploadState::named_by) else { return Ok(false) };
        let state = self.read_state(&name).await?;
        Ok(state.is_ok_and(|state| state.roots.contains(&ours.root.to_string())))
    }

    /// False if the server says that the condition is not met.
    async fn write_head(&self, bytes: Bytes) -> Result<bool, PublishError> {
        let condition = match &self.stored {
            None => Condition::Nothing,
            Some(stored) => stored.etag.clone().map_or(Condition::Anything, Condition::Version),
        };
        let path = layout::head_path();
        match self.bucket.put(&path, bytes.clone(), &HEAD_LABELS, condition).await {
            Err(error) if error.is_unmet_condition() => return Ok(false),
            Err(error) if error.is_not_implemented() => {
                warn!("the server has no conditional writes, so two runs at once may both succeed");
                self.bucket.put(&path, bytes, &HEAD_LABELS, Condition::Anything).await?;
            }
            other => other?,
        }
        Ok(true)
    }

    async fn read_state(
        &self,
        name: &Digest,
    ) -> Result<Result<UploadState, Unreadable>, PublishError> {
        let stored = self.bucket.get(&layout::named_in(STATES, name), state::MAX_LEN).await?;
        Ok(UploadState::parse(&stored.map(|stored| stored.bytes).unwrap_or_default()))
    }

    /// For an index that was published in a folder, and copied here.
    async fn read_files_of_folder(&self) -> Result<Result<UploadState, Unreadable>, PublishError> {
        let (history, last_revision, options, patterns) = tokio::try_join!(
            self.index_file(history::FILE_NAME),
            self.index_file(LAST_REVISION_FILE),
            self.index_file(choice::FILE_NAME),
            self.index_file(exclude::FILE_NAME),
        )?;
        // Then it was published here, and its head has lost the name of its state.
        if history.is_none() && self.has_had_head().await? {
            return Ok(Err(Unreadable::Damaged));
        }
        let roots = history.and_then(|bytes| History::parse(&bytes)).map(|history| history.roots);
        let patterns = patterns.map_or(Ok(Patterns::default()), |bytes| Patterns::parse(&bytes));
        Ok(patterns.map(|Patterns(exclude)| UploadState {
            roots: roots.iter().flatten().map(ToString::to_string).collect(),
            was_signed: last_revision.is_some_and(|bytes| shows_signing(&bytes)),
            bundle: options.is_some_and(|bytes| bytes == choice::BUNDLED),
            exclude,
            ..UploadState::default()
        }))
    }

    async fn index_file(&self, name: &'static str) -> Result<Option<Bytes>, PublishError> {
        let path = layout::in_index(&TreePath::fixed(name));
        Ok(self.bucket.get(&path, history::MAX_LEN).await?.map(|stored| stored.bytes))
    }

    /// A first run that was killed before its head leaves a state that follows nothing.
    async fn has_had_head(&self) -> Result<bool, PublishError> {
        let mut states: Vec<(SystemTime, Digest)> = Vec::new();
        let add = |object: crate::source::Listed| {
            let name = object.path().and_then(|path| layout::name_in(STATES, &path));
            states.extend(name.map(|name| (object.modified, name)));
        };
        let folder = layout::in_index(&TreePath::fixed(STATES));
        let listing = async { Ok(self.bucket.list(&folder, add).await?) };
        let (history, ()) = tokio::try_join!(self.index_file(history::FILE_NAME), listing)?;
        states.sort_by_key(|(modified, _)| *modified);
        for (_, name) in states.iter().rev().take(MAX_STATES_READ) {
            if self.read_state(name).await?.is_ok_and(|state| state.follows) {
                return Ok(true);
            }
        }
        Ok(history.is_some())
    }
}
