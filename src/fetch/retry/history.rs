//! What each mirror has answered about one block.

use crate::fetch::error::{Cause, SourceFailure};
use crate::source::{Freshness, Location, SourceError};

/// One record for each mirror, in the order of the mirrors.
#[derive(Clone)]
pub(in crate::fetch) struct History(Vec<MirrorRecord>);

/// What one mirror has answered about one block.
#[derive(Clone)]
pub(super) struct MirrorRecord {
    pub(super) last_failure: Option<SourceFailure>,
    /// How to ask it next.
    pub(super) freshness: Freshness,
    /// Whether asking it again is pointless.
    pub(super) is_exhausted: bool,
}

impl History {
    /// `freshness` is that of the first request.
    pub(super) fn new(mirror_count: usize, freshness: Freshness) -> Self {
        let record = MirrorRecord { last_failure: None, freshness, is_exhausted: false };
        Self(vec![record; mirror_count])
    }

    pub(super) fn mirrors(&self) -> &[MirrorRecord] {
        &self.0
    }

    /// Wrong bytes, a 404 or an expired link may be a cache's old copy. So a mirror that gives such
    /// an answer is asked again, each time further past any cache, before it counts as exhausted.
    pub(super) fn record(&mut self, mirror: usize, location: &Location, failure: SourceFailure) {
        let record = &mut self.0[mirror];
        if !failure.cause.is_transient() {
            let was_by_alias = record.freshness > Freshness::Revalidated;
            let next = match record.freshness {
                Freshness::Any => Freshness::Revalidated,
                Freshness::Revalidated => Freshness::Tagged,
                Freshness::Tagged | Freshness::Unseen => Freshness::Unseen,
            };
            record.is_exhausted = record.freshness >= last_worth_trying(location, &failure.cause);
            record.freshness = next;
            // The refusal of an alias says nothing about the file.
            let has_earlier = record.last_failure.as_ref().is_some_and(|f| !f.cause.is_transient());
            if was_by_alias && has_earlier && !failure.cause.is_wrong_content() {
                return;
            }
        }
        record.last_failure = Some(failure);
    }

    /// The last failure of each mirror that was asked. The final error consists of these.
    pub(in crate::fetch) fn failures(&self) -> impl Iterator<Item = &SourceFailure> {
        self.0.iter().filter_map(|record| record.last_failure.as_ref())
    }

    /// Whether some mirror has given a lasting answer, and is yet to be asked in another way.
    pub(super) fn is_passing_a_cache(&self) -> bool {
        let mut open = self.0.iter().filter(|record| !record.is_exhausted);
        open.any(|record| {
            record.last_failure.as_ref().is_some_and(|last| !last.cause.is_transient())
        })
    }

    /// Whether the last answer of some mirror was a fault that may pass.
    pub(super) fn met_outage(&self) -> bool {
        self.failures().any(|failure| failure.cause.is_transient())
    }
}

/// How far it is worth going to get past a cache that may have caused this failure.
fn last_worth_trying(location: &Location, cause: &Cause) -> Freshness {
    match (location, cause) {
        (Location::Local(_), _) | (_, Cause::Source(SourceError::RefusedName)) => Freshness::Any,
        (Location::Http(_), Cause::Source(error)) if error.is_about_access() => {
            Freshness::Revalidated
        }
        (Location::Http(_), _) => Freshness::Unseen,
        _ if cause.is_wrong_content() => Freshness::Revalidated,
        _ => Freshness::Any,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::fake::status;

    #[test]
    fn a_mirror_is_asked_again_only_while_that_can_help() {
        let down = || Cause::from(SourceError::Unreachable("down".into()));
        let missing = || Cause::from(SourceError::NotFound);
        let table = [
            ("http://a/", vec![down(), down(), down()], Some(Freshness::Any)),
            ("http://a/", vec![Cause::Mismatch], Some(Freshness::Revalidated)),
            ("http://a/", vec![missing(), down()], Some(Freshness::Revalidated)),
            ("http://a/", vec![missing(), down(), missing()], Some(Freshness::Tagged)),
            ("http://a/", vec![Cause::Mismatch; 3], Some(Freshness::Unseen)),
            ("http://a/", vec![Cause::Mismatch; 4], None),
            ("http://a/", vec![status(401, None).into(); 2], None),
            ("http://a/", vec![SourceError::RefusedName.into()], None),
            ("/folder", vec![Cause::Mismatch], None),
            ("udp://forwarder", vec![Cause::Mismatch], Some(Freshness::Revalidated)),
            ("udp://forwarder", vec![missing()], None),
        ];
        for (address, causes, next_request) in table {
            let location = Location::parse(address.as_ref()).expect("a valid address");
            let mut history = History::new(1, Freshness::Any);
            for cause in &causes {
                history.record(0, &location, SourceFailure::new(address, cause.clone()));
            }
            let record = &history.mirrors()[0];
            let found = if record.is_exhausted { None } else { Some(record.freshness) };
            assert_eq!(found, next_request, "{address} after {causes:?}");
        }
    }
}
