//! Opens a signed tree at its newest revision, and finds the revisions that follow.

use std::cmp::Reverse;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::watch;

use super::probe::{Found, Probe};
use super::trust::{self, Channel, History, Offer, Refusal, Signature};
use super::{Author, Intent, Kind, Opened, Opener, SourceSpec, Trust, address};
use crate::content::OpenError;
use crate::format::Root;
use crate::format::index::{Head, unix_now};
use crate::format::state::{PinnedRevision, SignedSource};
use crate::request_log::HARMLESS;
use crate::source::Location;

/// Once one mirror has given a valid head, the others get this long to give a newer one.
const MIRROR_WAIT: Duration = Duration::from_secs(1);

/// A mount waits so long for the newest revision, if it has another to start with.
const START_WAIT: Duration = Duration::from_secs(2);

/// How often the mirrors are asked in a row while other processes raise the floor.
const MAX_ROUNDS: u32 = 3;

/// A head as one mirror gave it.
struct MirrorHead {
    mirror: Location,
    head: Head,
    channel: Channel,
}

/// A signed source, with what is known of it.
#[derive(Clone)]
struct Follower<'a> {
    opener: &'a Opener,
    spec: &'a SourceSpec,
    known: SignedSource,
    /// The tree that the source must have, if it is known.
    tree: Option<String>,
}

impl Opener {
    pub(super) async fn open_signed(
        &self,
        spec: &SourceSpec,
        pinned: &[PinnedRevision],
    ) -> Result<Opened, OpenError> {
        let known = self.memory.signed(spec, pinned).await?;
        let own_tree = known.tree_for(spec.id().spelling_key()).map(str::to_owned);
        let tree = spec.tree.clone().or(own_tree);
        let mut follower = Follower { opener: self, spec, known, tree };

        let impatient = follower.clone();
        let newest = tokio::select! {
            newest = follower.open_newest() => newest,
            Some(opened) = impatient.open_meanwhile(pinned) => return Ok(opened),
        };
        let error = match newest {
            Ok(opened) => return Ok(opened),
            Err(error) => error,
        };
        if allows_fallback(&error, self.intent)
            && let Some(opened) = follower.open_last_whole(pinned).await
        {
            tracing::warn!("{error}; using the last revision that was valid");
            return Ok(opened);
        }
        Err(error)
    }

    /// The newest revision, if that is not `shown`.
    pub(crate) async fn next_revision(
        &self,
        spec: &SourceSpec,
        shown: &Head,
    ) -> Result<Option<Opened>, OpenError> {
        let pinned = self.memory.pinned(spec, None).await;
        let known = self.memory.signed(spec, &pinned).await?;
        let tree = shown.tree().map(str::to_owned);
        let mut follower = Follower { opener: self, spec, known, tree };
        let (head, trust) = follower.newest_head().await?;
        if head == *shown {
            return Ok(None);
        }
        Ok(Some(follower.open_accepted(head, trust).await?))
    }

    /// Whether the tree that `head` is of has pins, at another root than that of `head`.
    pub(crate) async fn has_pins_elsewhere(&self, spec: &SourceSpec, head: &Head) -> bool {
        let is_elsewhere = |pinned: &PinnedRevision| {
            pinned.head.tree() == head.tree() && pinned.head.root != head.root
        };
        self.memory.pinned(spec, None).await.iter().any(is_elsewhere)
    }

    /// The pinned revision of the tree that `head` is of, if a mount may show it and it can be opened.
    pub(crate) async fn pinned_revision(&self, spec: &SourceSpec, head: &Head) -> Option<Opened> {
        let tree = head.tree().map(str::to_owned);
        let follower = Follower { opener: self, spec, known: SignedSource::default(), tree };
        follower.open_last_whole(&self.memory.pinned(spec, None).await).await
    }

    /// Remembers the revision that a mount shows, as one to fall back on.
    pub(crate) async fn record_mounted(&self, spec: &SourceSpec, shown: &Opened) {
        let mut sources = vec![(spec, shown)];
        if let Kind::List(entries) = &shown.kind {
            sources.extend(entries.iter().map(|(_, spec, entry)| (spec, entry)));
        }
        for (spec, shown) in sources {
            if let Some(head) = shown.head.clone() {
                self.memory.update_signed(spec, move |stored| stored.record_mounted(&head)).await;
            }
        }
    }
}

/// Whether a revision that was valid before may stand in after this failure. A head that is forged or
/// older is an attack or a mistake, which nobody should miss.
fn allows_fallback(error: &OpenError, intent: Intent) -> bool {
    match error {
        OpenError::Refused(_, Refusal::Expired(_)) => true,
        // As on a mirror that is only half copied.
        OpenError::NotPublished(..) | OpenError::Content(_) if intent == Intent::Mount => true,
        _ => error.may_be_offline(),
    }
}

impl Follower<'_> {
    async fn open_newest(&mut self) -> Result<Opened, OpenError> {
        let (head, trust) = self.newest_head().await?;
        // The server of a list chooses for that list alone.
        if self.spec.author == Author::User || self.spec.tree.is_none() {
            self.bind_tree(&head).await;
        }
        self.open_accepted(head, trust).await
    }

    /// Opens a head that came from the source, and remembers that it could be opened.
    async fn open_accepted(&self, head: Head, trust: Trust) -> Result<Opened, OpenError> {
        let opened = self.open_head(head.clone(), trust).await?;
        let keys = self.spec.trusted.clone();
        let record = move |stored: &mut SignedSource| stored.record_opened(&head, &keys);
        self.opener.memory.update_signed(self.spec, record).await;
        Ok(opened)
    }

    /// For a mount whose source is slow to answer. It looks for revisions later.
    async fn open_meanwhile(&self, pinned: &[PinnedRevision]) -> Option<Opened> {
        if self.opener.intent != Intent::Mount {
            return None;
        }
        tokio::time::sleep(START_WAIT).await;
        let opened = self.open_last_whole(pinned).await?;
        let source = &self.spec.location;
        tracing::warn!(target: HARMLESS, "{source} is slow to answer; starting with the last revision that was valid");
        Some(opened)
    }

    /// The pinned revision comes first, since only that is known to be whole.
    async fn open_last_whole(&self, pinned: &[PinnedRevision]) -> Option<Opened> {
        let tree = self.tree.as_deref()?;
        let mut candidates: Vec<&Head> = pinned.iter().map(|revision| &revision.head).collect();
        candidates.extend(self.known.last_opened(tree));
        candidates.extend(self.known.last_mounted(tree));
        let channel = match self.opener.intent {
            Intent::Mount => Channel::LastWhole,
            Intent::Read | Intent::Inspect | Intent::Verify => Channel::Remembered,
        };
        let mut tried = Vec::new();
        for head in candidates {
            let Ok(trust) = self.decide(head, channel) else { continue };
            if tried.contains(&head.root) {
                continue;
            }
            tried.push(head.root);
            if let Ok(opened) = self.open_head(head.clone(), trust).await {
                return Some(opened);
            }
        }
        None
    }

    async fn open_head(&self, head: Head, trust: Trust) -> Result<Opened, OpenError> {
        let source = &self.spec.location;
        let Root::Tree(digest) = head.root else {
            return Err(OpenError::Refused(source.to_string(), Refusal::UnsignedHead));
        };
        let folders = address::index_folders(source);
        let contents = self.opener.load_tree(self.spec, digest, folders).await?;
        let opened = Opened::new(head.root, trust, contents);
        Ok(Opened { head: Some(head), ..opened })
    }

    /// Asks the source and its mirrors, raises the floor to every genuine head, and returns the
    /// highest that is valid. If none is, the refusal of the highest is the error.
    async fn newest_head(&mut self) -> Result<(Head, Trust), OpenError> {
        let mut heads = Vec::new();
        let mut failures = Vec::new();
        for answer in self.ask_at_steady_floor().await? {
            match answer {
                Ok(head) => heads.push(head),
                Err(error) => failures.push(error),
            }
        }
        // At the first contact the source says which tree is meant, and a mirror only if it cannot.
        if self.tree.is_none()
            && let Some(own) = heads.iter().find(|answer| answer.mirror == self.spec.location)
            && let Some(signed) = own.head.signed_by(&self.spec.trusted)
        {
            self.tree = Some(signed.tree.clone());
        }
        heads.sort_by_key(|answer| Reverse(answer.head.revision()));

        let mut genuine = Vec::new();
        for MirrorHead { head, channel, .. } in &heads {
            let refusal = self.decide(head, *channel).err();
            if refusal.as_ref().is_none_or(Refusal::is_of_genuine_head) {
                self.known.raise_floor(head, &self.spec.trusted);
                genuine.push(head.clone());
            }
        }
        self.opener.memory.raise_floor(self.spec, &genuine).await;

        let mut refusals = Vec::new();
        for MirrorHead { mirror, head, channel } in heads {
            match self.decide(&head, channel) {
                Ok(trust) => return Ok((head, trust)),
                Err(refusal) => refusals.push(OpenError::Refused(mirror.to_string(), refusal)),
            }
        }
        let first = refusals.into_iter().chain(failures).next();
        Err(first.expect("the source itself was asked"))
    }

    /// From now on, this spelling of the address must have the tree that `head` is of.
    async fn bind_tree(&self, head: &Head) {
        let Some(tree) = head.tree().map(str::to_owned) else { return };
        let spelling_key = self.spec.id().spelling_key().to_owned();
        let bind = move |stored: &mut SignedSource| stored.bind(&spelling_key, &tree);
        self.opener.memory.update_signed(self.spec, bind).await;
    }

    /// Another process may raise the floor while the mirrors answer. A head that was the newest when
    /// it was sent would then look like a step back, so they are asked again.
    async fn ask_at_steady_floor(
        &mut self,
    ) -> Result<Vec<Result<MirrorHead, OpenError>>, OpenError> {
        let mut rounds = 1;
        loop {
            let before = self.known.highest();
            let answers = self.heads_of_mirrors().await;
            self.known = self.opener.memory.signed(self.spec, &[]).await?;
            let is_below_floor = |answer: &MirrorHead| {
                matches!(self.decide(&answer.head, answer.channel), Err(Refusal::Older { .. }))
            };
            let is_overtaken =
                self.known.highest() != before && answers.iter().flatten().any(is_below_floor);
            if !is_overtaken || rounds == MAX_ROUNDS {
                return Ok(answers);
            }
            rounds += 1;
        }
    }

    /// Any mirror may have the newest head, so all are asked at once. Each request has its own retries.
    async fn heads_of_mirrors(&self) -> Vec<Result<MirrorHead, OpenError>> {
        let has_valid_head = watch::Sender::new(false);
        let mirrors = [&self.spec.location].into_iter().chain(&self.spec.origins);
        join_all(mirrors.map(|mirror| self.head_of_mirror(mirror, &has_valid_head))).await
    }

    async fn head_of_mirror(
        &self,
        mirror: &Location,
        has_valid_head: &watch::Sender<bool>,
    ) -> Result<MirrorHead, OpenError> {
        let spec = SourceSpec { location: mirror.clone(), ..self.spec.clone() };
        let probe = Probe::new(self.opener, &spec);
        let too_late = async {
            // The sender outlives this wait, so it cannot fail.
            let _ = has_valid_head.subscribe().wait_for(|has_one| *has_one).await;
            tokio::time::sleep(MIRROR_WAIT).await;
        };
        let finding = tokio::select! {
            finding = probe.tree() => finding?,
            () = too_late => return Err(OpenError::Missing(mirror.to_string())),
        };
        let head = match finding.found {
            Found::Tree { head, .. } => *head,
            other => Head::unsigned(other.root()),
        };
        // A mirror that only repeats what we know must not cut a slow source short.
        let may_end_the_wait =
            *mirror == self.spec.location || !self.known.highest().contains(&head);
        if may_end_the_wait && self.decide(&head, finding.channel).is_ok() {
            has_valid_head.send_replace(true);
        }
        Ok(MirrorHead { mirror: mirror.clone(), head, channel: finding.channel })
    }

    fn decide(&self, head: &Head, channel: Channel) -> Result<Trust, Refusal> {
        let highest = self.known.highest();
        let history = History { tree: self.tree.as_deref(), highest: &highest, now: unix_now() };
        let signature = Signature::Head(head, &history);
        trust::decide(self.spec, &Offer { root: head.root, channel, signature })
    }
}
