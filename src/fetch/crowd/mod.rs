//! Runs this process's [`Host`] on real connections and a real clock.
//!
//! | Module | Its job |
//! |---|---|
//! | `claim` | What a job or a download holds while it seeks some items |
//! | `client` | Sends the asks and hellos that the host decides on |
//! | `server` | Answers those of other members |
//! | `shelf` | Finds the bytes of the items that this host holds |

mod claim;
mod client;
mod server;
mod shelf;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::block::SegmentBlock;
use super::stats::Stats;
use super::store::Store;
use crate::crowd::{Action, Host};
use crate::source::Peer;
use crate::verify::{ItemKey, Verified};
use crate::wire::crowd::{Contact, Introduction, Standing};
use crate::wire::extension::NodeId;
use claim::Claims;
pub(super) use claim::{Claim, Delivery, Step};
use shelf::{Content, Item, Shelf};

/// Says which members this process may talk to: those on its LAN, and those that the user named.
pub(super) trait AddressBook: Send + Sync {
    fn admits(&self, member: &Contact) -> bool;

    /// `None` unless it is admitted.
    fn peer(&self, member: &Contact) -> Option<Arc<Peer>>;

    /// Has this process announce itself, and greet named peers, soon.
    fn seek_members(&self);
}

/// This process as a member of a crowd. Only a process that serves peers is one.
pub(crate) struct Crowd {
    state: Mutex<State>,
    book: Arc<dyn AddressBook>,
    store: Arc<Store>,
    stats: Arc<Stats>,
    /// Notified when the host has to be polled sooner than was planned.
    hastened: Notify,
    /// Notified when an item has come, or no longer will.
    settled: Notify,
}

/// What changes together.
struct State {
    host: Host,
    claims: Claims,
    shelf: Shelf,
    planned_wake: Instant,
    last_asked: Option<Instant>,
}

/// What a process joins a crowd with.
pub(super) struct Joining {
    pub(super) node: NodeId,
    pub(super) port: u16,
    /// Whether the cache has content.
    pub(super) is_warm: bool,
    /// Whether it has `--limit-rate`.
    pub(super) is_limited: bool,
    /// How long a read may go without progress.
    pub(super) timeout: Duration,
    /// The memory for frames and maps that others may ask for.
    pub(super) hint_capacity: u64,
}

impl Crowd {
    pub(super) fn join(
        joining: Joining,
        book: Arc<dyn AddressBook>,
        store: Arc<Store>,
        stats: Arc<Stats>,
    ) -> Arc<Self> {
        let now = Instant::now();
        let since = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        let standing = Standing { since, is_warm: joining.is_warm };
        let me = Introduction { node: joining.node, standing, port: joining.port };
        let state = Mutex::new(State {
            host: Host::new(me, joining.timeout, now).limited(joining.is_limited),
            claims: Claims::default(),
            shelf: Shelf::new(joining.hint_capacity),
            planned_wake: now,
            last_asked: None,
        });
        let hastened = Notify::new();
        let crowd = Arc::new(Self { state, book, store, stats, hastened, settled: Notify::new() });
        tokio::spawn(crowd.clone().keep_time());
        crowd
    }

    pub(crate) fn introduction(&self) -> Introduction {
        self.state.lock().host.introduction()
    }

    /// Records a member that has been heard on the LAN.
    pub(crate) fn meet(self: &Arc<Self>, member: Contact) {
        self.update(|state, now| state.host.meet(member, now));
    }

    pub(crate) fn answers_announcement(&self, member: NodeId) -> bool {
        self.state.lock().host.answers_announcement(member)
    }

    pub(crate) fn announcement_chance(&self) -> f64 {
        self.state.lock().host.announcement_chance()
    }

    pub(crate) fn is_alone(&self) -> bool {
        self.state.lock().host.is_alone()
    }

    pub(crate) fn is_walled_off(&self) -> bool {
        self.state.lock().host.is_walled_off()
    }

    pub(crate) fn is_last_keeper(&self) -> bool {
        self.state.lock().host.is_last_keeper()
    }

    /// Lets members have these blocks, each given with its place in a segment.
    pub(super) fn hold_blocks(&self, blocks: &[Verified], places: &[SegmentBlock]) {
        let mut items = Vec::with_capacity(blocks.len());
        for (block, place) in blocks.iter().zip(places) {
            let key = ItemKey::for_block(place.segment.secret(), block.digest());
            let content = Content::Block { digest: *block.digest(), len: block.len() as u64 };
            items.push(Item { key, content });
        }
        self.hold(items);
    }

    /// Lets members have a frame or a page of a map.
    pub(super) fn hold_hint(&self, key: ItemKey, bytes: Bytes) {
        self.hold(vec![Item { key, content: Content::Hint(bytes) }]);
    }

    fn hold(&self, items: Vec<Item>) {
        let now = Instant::now();
        let mut state = self.state.lock();
        for item in items {
            let id = item.key.id();
            state.host.hold(id, now);
            state.claims.on_held(id);
            state.shelf.insert(item);
        }
        drop(state);
        self.settled.notify_waiters();
    }

    /// Tells the host of something, and does what it then decides.
    fn update<T>(self: &Arc<Self>, event: impl FnOnce(&mut State, Instant) -> T) -> T {
        let mut state = self.state.lock();
        let now = Instant::now();
        let result = event(&mut state, now);
        let mut for_members = Vec::new();
        for action in state.host.poll(now) {
            match action {
                Action::Fetch(id) => state.claims.on_fetch(id),
                Action::Progress(id, time) => state.claims.on_progress(id, time),
                Action::Member(action) => for_members.push(action),
            }
        }
        let next_wake = state.host.next_wake();
        if next_wake < state.planned_wake {
            state.planned_wake = next_wake;
            self.hastened.notify_one();
        }
        drop(state);
        for action in for_members {
            self.perform(action);
        }
        result
    }

    async fn keep_time(self: Arc<Self>) {
        loop {
            let wake = {
                let mut state = self.state.lock();
                state.planned_wake = state.host.next_wake();
                state.planned_wake
            };
            if timeout_at(wake, self.hastened.notified()).await.is_err() {
                self.update(|_, _| ());
            }
        }
    }
}
