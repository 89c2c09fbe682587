//! Decides which peer is asked for which chunks.

use std::ops::Range;

use super::channel::Channel;
use super::{Content, Message, RangeSet, Time};

/// Asks for the needed chunks in their order, first of the peers that owe us least.
pub(super) fn request_chunks<C: Content>(
    now: Time,
    needed: &[Range<u64>],
    channels: &mut [Channel],
) {
    if needed.is_empty() {
        return;
    }
    let asked = channels.iter().flat_map(|channel| channel.download.asked.ranges());
    // The chunks for which the next peer is not to be asked.
    let mut taken = RangeSet::from_iter(asked.cloned());
    let mut ranked = Vec::from_iter(channels);
    ranked.sort_by_cached_key(|channel| {
        let download = &channel.download;
        (download.is_in_backoff(now), download.expiries(), download.asked.count())
    });
    for rank in 0..ranked.len() {
        let (better, rest) = ranked.split_at_mut(rank);
        let channel = &mut *rest[0];
        if C::ASKS_EVERYONE {
            taken.clone_from(&channel.download.asked);
        } else if channel.download.is_in_backoff(now) {
            reserve_for(better, now, needed, &mut taken);
        }
        fill_pipeline(channel, now, needed, &mut taken);
    }
}

/// Marks as taken the needed chunks that a healthy peer among `better` could send.
fn reserve_for(better: &[&mut Channel], now: Time, needed: &[Range<u64>], taken: &mut RangeSet) {
    for other in better {
        if other.download.is_in_backoff(now) || other.download.choked_at.is_some() {
            continue;
        }
        for chunks in needed.iter().flat_map(|range| other.has.within(range.clone())) {
            taken.insert(chunks);
        }
    }
}

/// Asks one peer for needed chunks that it has and that are not taken, as far as it has room.
fn fill_pipeline(channel: &mut Channel, now: Time, needed: &[Range<u64>], taken: &mut RangeSet) {
    let mut room = channel.download.room();
    for range in needed {
        while room > 0 {
            let open = taken.gaps(range.clone()).flat_map(|gap| channel.has.within(gap)).next();
            let Some(Range { start, end }) = open else { break };
            let end = end.min(start + room);
            room -= end - start;
            taken.insert(start..end);
            channel.download.ask(now, start..end);
            channel.outbox.push(Message::Request(start..end));
        }
    }
}
