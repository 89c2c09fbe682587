//! What each mirror has answered about one block.

use crate::fetch::error::{Cause, SourceFailure};
use crate::source::{Freshness, Location};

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

    /// Wrong bytes, a 404 or an expired link may be a proxy's stale copy. So a mirror that gives such
    /// an answer is asked once more, past any cache, before it counts as exhausted.
    pub(super) fn record(&mut self, mirror: usize, location: &Location, failure: SourceFailure) {
        let record = &mut self.0[mirror];
        if !failure.cause.is_transient() {
            let was_revalidated = record.freshness == Freshness::Revalidated;
            record.is_exhausted = was_revalidated || !may_be_stale(location, &failure.cause);
            record.freshness = Freshness::Revalidated;
        }
        record.last_failure = Some(failure);
    }

    /// The last failure of each mirror that was asked. The final error consists of these.
    pub(in crate::fetch) fn failures(&self) -> impl Iterator<Item = &SourceFailure> {
        self.0.iter().filter_map(|record| record.last_failure.as_ref())
    }

    /// Whether the last answer of some mirror was a fault that may pass.
    pub(super) fn met_outage(&self) -> bool {
        self.failures().any(|failure| failure.cause.is_transient())
    }
}

/// Whether a cache on the way may have caused this failure.
fn may_be_stale(location: &Location, cause: &Cause) -> bool {
    match location {
        Location::Http(_) => true,
        Location::Local(_) => false,
        Location::Named(_) | Location::Forwarder(_) | Location::Swarm(_) => {
            cause.is_wrong_content()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::SourceError;

    #[test]
    fn a_mirror_is_asked_again_only_while_that_can_help() {
        let down = || Cause::from(SourceError::Unreachable("down".into()));
        let missing = || Cause::from(SourceError::NotFound);
        let table = [
            ("http://a/", vec![down(), down(), down()], Some(Freshness::Any)),
            ("http://a/", vec![Cause::Mismatch], Some(Freshness::Revalidated)),
            ("http://a/", vec![missing(), down()], Some(Freshness::Revalidated)),
            ("http://a/", vec![missing(), down(), missing()], None),
            ("http://a/", vec![Cause::Mismatch, Cause::Mismatch], None),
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
