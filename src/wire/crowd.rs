//! The messages between the members of a crowd. `docs/internals/peer-protocols.md` specifies them.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;

use super::extension::NodeId;
use super::{WireError, ensure};
use crate::format::Reader;
use crate::verify::{ItemId, SEAL_LEN};

/// Takes a [`Hello`], and answers with one.
pub(crate) const HELLO_PATH: &str = "/vouchfs/2/hello";
/// Takes an [`Ask`], and answers with a [`Reply`].
pub(crate) const ASK_PATH: &str = "/vouchfs/2/ask";
/// The most items in an ask.
pub(crate) const MAX_ITEMS: usize = 64;
/// The longest that an ask lets its reply wait.
pub(crate) const MAX_WAIT: Duration = Duration::from_secs(1);
const WAIT_UNIT: Duration = Duration::from_millis(100);
/// The most nodes that an ask avoids for all its items.
pub(crate) const MAX_AVOIDED: usize = 64;
/// The most nodes that an ask passes over for one item.
pub(crate) const MAX_PASSED_OVER: usize = 8;
/// The most nodes that a coming item is said to pass through.
pub(crate) const MAX_BY_WAY_OF: usize = 16;
/// The most members that a hello tells of.
pub(crate) const MAX_SIGHTINGS: usize = 128;
/// The largest item, which is a page of a map.
pub(crate) const MAX_ITEM_LEN: usize = 2 << 20;
/// A reply takes no further item once it has this many bytes of them.
pub(crate) const FULL_REPLY_LEN: usize = 1 << 20;
pub(crate) const MAX_REPLY_LEN: usize =
    FULL_REPLY_LEN + MAX_ITEM_LEN + (MAX_ITEMS + 1) * (LONGEST_ANSWER_LEN + SEAL_LEN);
pub(crate) const MAX_HELLO_LEN: usize = (MAX_SIGHTINGS + 1) * (CONTACT_LEN + 1);
const CONTACT_LEN: usize = 16 + 8 + 1 + 2 + 16;
/// Of those without an item.
const LONGEST_ANSWER_LEN: usize = 4 + MAX_BY_WAY_OF * 16;

/// What a member says of itself besides its id.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Standing {
    /// When it started, in Unix milliseconds by its own clock.
    pub(crate) since: u64,
    /// Whether it may hold what no keeper knows of: its cache had content then, or it has fetched much.
    pub(crate) is_warm: bool,
}

/// A member as it introduces itself. Its address is the one that the message came from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Introduction {
    pub(crate) node: NodeId,
    pub(crate) standing: Standing,
    pub(crate) port: u16,
}

/// A member, and where it listens. A link-local address has no scope here.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Contact {
    pub(crate) node: NodeId,
    pub(crate) standing: Standing,
    pub(crate) address: SocketAddr,
}

/// "This is me, and these are the members that I know."
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Hello {
    pub(crate) from: Introduction,
    pub(crate) sightings: Vec<Sighting>,
}

/// A member, and how long ago anyone heard from it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Sighting {
    pub(crate) contact: Contact,
    /// It travels in whole seconds, rounded up, and as 255 at most.
    pub(crate) age: Duration,
}

/// "Send me these items, or tell me who has them."
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Ask {
    pub(crate) from: Introduction,
    /// How long the reply may wait for items that are coming. It travels in tenths of a second.
    pub(crate) wait: Duration,
    /// Whether the sender limits the rate at which it reads from origins.
    pub(crate) is_limited: bool,
    /// Members that have failed the sender.
    pub(crate) avoided: Vec<NodeId>,
    pub(crate) items: Vec<Asked>,
}

/// One item of an ask.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Asked {
    pub(crate) id: ItemId,
    pub(crate) role: AskedAs,
    /// Members that have said that they lack it.
    pub(crate) passed_over: Vec<NodeId>,
}

/// Why a member is asked for an item.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum AskedAs {
    /// It lists who has asked, so this is also a claim.
    Keeper,
    /// Somebody has said that it has the item, or soon will.
    Holder,
}

/// The answers to an ask, in its order. `T` stands for the bytes of an item.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Reply<T> {
    /// The keeper to ask next for the unlisted items. `None` from the last keeper.
    pub(crate) next_keeper: Option<Contact>,
    pub(crate) answers: Vec<Answer<T>>,
}

/// What a member says about one item.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Answer<T> {
    Sent(T),
    /// "Ask me again."
    Coming(Coming),
    /// "This member asked me for it before you did."
    Listed(Contact),
    /// "I serve enough others. Ask this one of them."
    Busy(Contact),
    /// "You are the first to ask me."
    Unlisted,
    /// "I neither have it nor expect it."
    Missing,
}

/// How an item is on its way to a member.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Coming {
    /// Whether the member fetches it, and does not wait for another member.
    pub(crate) is_fetcher: bool,
    /// Whether the fetcher has lately received bytes from its origin.
    pub(crate) is_moving: bool,
    /// The member that it waits for, the one that this waits for, and so on.
    pub(crate) by_way_of: Vec<NodeId>,
}

/// The first byte of an answer.
mod kind {
    pub(super) const SENT: u8 = 0;
    pub(super) const COMING: u8 = 1;
    pub(super) const LISTED: u8 = 2;
    pub(super) const BUSY: u8 = 3;
    pub(super) const UNLISTED: u8 = 4;
    pub(super) const MISSING: u8 = 5;
}

impl Coming {
    /// For an item that is here, and does not fit into this reply.
    pub(crate) const SOON: Self = Self { is_fetcher: true, is_moving: true, by_way_of: Vec::new() };
}

impl Introduction {
    pub(crate) fn at(self, ip: IpAddr) -> Contact {
        let address = SocketAddr::new(ip.to_canonical(), self.port);
        Contact { node: self.node, standing: self.standing, address }
    }

    fn read(reader: &mut Reader) -> Result<Self, WireError> {
        let node = NodeId::from_bytes(reader.array("a node id")?);
        let standing = Standing { since: reader.u64("a time")?, is_warm: read_flag(reader)? };
        Ok(Self { node, standing, port: reader.u16("a port")? })
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.node.to_bytes());
        out.extend(self.standing.since.to_be_bytes());
        out.push(self.standing.is_warm.into());
        out.extend(self.port.to_be_bytes());
    }
}

impl Contact {
    fn read(reader: &mut Reader) -> Result<Self, WireError> {
        let introduction = Introduction::read(reader)?;
        Ok(introduction.at(Ipv6Addr::from(reader.array::<16>("an address")?).into()))
    }

    fn write(&self, out: &mut Vec<u8>) {
        Introduction { node: self.node, standing: self.standing, port: self.address.port() }
            .write(out);
        out.extend(match self.address.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
            IpAddr::V6(ip) => ip.octets(),
        });
    }
}

impl Hello {
    pub(crate) fn parse(body: &[u8]) -> Result<Self, WireError> {
        let mut reader = Reader::new(body);
        let from = Introduction::read(&mut reader)?;
        let mut sightings = Vec::new();
        while !reader.is_empty() {
            ensure(sightings.len() < MAX_SIGHTINGS, "too many members")?;
            let contact = Contact::read(&mut reader)?;
            let age = Duration::from_secs(reader.u8("an age")?.into());
            sightings.push(Sighting { contact, age });
        }
        Ok(Self { from, sightings })
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.from.write(&mut out);
        for Sighting { contact, age } in &self.sightings {
            contact.write(&mut out);
            // The cast stops at 255.
            out.push(age.as_secs_f64().ceil() as u8);
        }
        out
    }
}

impl Ask {
    pub(crate) fn parse(body: &[u8]) -> Result<Self, WireError> {
        let mut reader = Reader::new(body);
        let from = Introduction::read(&mut reader)?;
        let wait = WAIT_UNIT * reader.u8("a wait")?.into();
        ensure(wait <= MAX_WAIT, "too long a wait")?;
        let is_limited = read_flag(&mut reader)?;
        let avoided = read_nodes(&mut reader, MAX_AVOIDED)?;
        let mut items = Vec::new();
        while !reader.is_empty() {
            ensure(items.len() < MAX_ITEMS, "too many items")?;
            let id = ItemId(reader.array("an item id")?);
            let role = if read_flag(&mut reader)? { AskedAs::Holder } else { AskedAs::Keeper };
            items.push(Asked { id, role, passed_over: read_nodes(&mut reader, MAX_PASSED_OVER)? });
        }
        Ok(Self { from, wait, is_limited, avoided, items })
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.from.write(&mut out);
        out.push((self.wait.as_millis() / WAIT_UNIT.as_millis()) as u8);
        out.push(self.is_limited.into());
        write_nodes(&self.avoided, &mut out);
        for item in &self.items {
            out.extend(item.id.0);
            out.push((item.role == AskedAs::Holder).into());
            write_nodes(&item.passed_over, &mut out);
        }
        out
    }
}

impl<T> Reply<T> {
    /// Whether there is nothing to tell yet.
    pub(crate) fn is_all_coming(&self) -> bool {
        self.answers.iter().all(|answer| matches!(answer, Answer::Coming(_)))
    }

    pub(crate) fn is_any_coming(&self) -> bool {
        self.answers.iter().any(|answer| matches!(answer, Answer::Coming(_)))
    }

    pub(crate) fn sent(&self) -> impl Iterator<Item = &T> {
        self.answers.iter().filter_map(|answer| match answer {
            Answer::Sent(item) => Some(item),
            _ => None,
        })
    }

    /// Has `answer_for` give a new answer for each item that is sent, by its position in the ask.
    pub(crate) fn fill<U>(self, mut answer_for: impl FnMut(usize, T) -> Answer<U>) -> Reply<U> {
        let mut answers = Vec::with_capacity(self.answers.len());
        for (position, answer) in self.answers.into_iter().enumerate() {
            answers.push(match answer {
                Answer::Sent(item) => answer_for(position, item),
                Answer::Coming(coming) => Answer::Coming(coming),
                Answer::Listed(contact) => Answer::Listed(contact),
                Answer::Busy(contact) => Answer::Busy(contact),
                Answer::Unlisted => Answer::Unlisted,
                Answer::Missing => Answer::Missing,
            });
        }
        Reply { next_keeper: self.next_keeper, answers }
    }
}

impl Reply<Bytes> {
    /// `count` is the number of items that were asked for.
    pub(crate) fn parse(body: &Bytes, count: usize) -> Result<Self, WireError> {
        let mut reader = Reader::new(body);
        let has_next = read_flag(&mut reader)?;
        let next_keeper = if has_next { Some(Contact::read(&mut reader)?) } else { None };
        let mut answers = Vec::with_capacity(count);
        for _ in 0..count {
            answers.push(match reader.u8("an answer")? {
                kind::SENT => {
                    let len = reader.u32("a length")? as usize;
                    Answer::Sent(body.slice_ref(reader.take(len, "an item")?))
                }
                kind::COMING => {
                    let is_fetcher = read_flag(&mut reader)?;
                    let is_moving = read_flag(&mut reader)?;
                    let by_way_of = read_nodes(&mut reader, MAX_BY_WAY_OF)?;
                    Answer::Coming(Coming { is_fetcher, is_moving, by_way_of })
                }
                kind::LISTED => Answer::Listed(Contact::read(&mut reader)?),
                kind::BUSY => Answer::Busy(Contact::read(&mut reader)?),
                kind::UNLISTED => Answer::Unlisted,
                kind::MISSING => Answer::Missing,
                _ => return Err(WireError::Malformed("an unknown kind of answer")),
            });
        }
        ensure(reader.is_empty(), "more answers than were asked for")?;
        Ok(Self { next_keeper, answers })
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let len_of = |answer: &Answer<Bytes>| match answer {
            Answer::Sent(sealed) => sealed.len() + CONTACT_LEN,
            _ => 1 + CONTACT_LEN,
        };
        let mut out =
            Vec::with_capacity(1 + CONTACT_LEN + self.answers.iter().map(len_of).sum::<usize>());
        out.push(self.next_keeper.is_some().into());
        if let Some(keeper) = &self.next_keeper {
            keeper.write(&mut out);
        }
        for answer in &self.answers {
            match answer {
                Answer::Sent(sealed) => {
                    out.push(kind::SENT);
                    out.extend((sealed.len() as u32).to_be_bytes());
                    out.extend_from_slice(sealed);
                }
                Answer::Coming(Coming { is_fetcher, is_moving, by_way_of }) => {
                    out.extend([kind::COMING, (*is_fetcher).into(), (*is_moving).into()]);
                    write_nodes(by_way_of, &mut out);
                }
                Answer::Listed(contact) => {
                    out.push(kind::LISTED);
                    contact.write(&mut out);
                }
                Answer::Busy(contact) => {
                    out.push(kind::BUSY);
                    contact.write(&mut out);
                }
                Answer::Unlisted => out.push(kind::UNLISTED),
                Answer::Missing => out.push(kind::MISSING),
            }
        }
        out
    }
}

fn read_flag(reader: &mut Reader) -> Result<bool, WireError> {
    let flag = reader.u8("a flag")?;
    ensure(flag <= 1, "a flag that is neither 0 nor 1")?;
    Ok(flag == 1)
}

fn read_nodes(reader: &mut Reader, most: usize) -> Result<Vec<NodeId>, WireError> {
    let count = usize::from(reader.u8("a count")?);
    ensure(count <= most, "too many node ids")?;
    (0..count).map(|_| Ok(NodeId::from_bytes(reader.array("a node id")?))).collect()
}

fn write_nodes(nodes: &[NodeId], out: &mut Vec<u8>) {
    out.push(nodes.len() as u8);
    out.extend(nodes.iter().flat_map(|node| node.to_bytes()));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::retrieval::MAX_REQUEST_LEN;

    fn introduction() -> Introduction {
        let standing = Standing { since: 7, is_warm: true };
        Introduction { node: NodeId::random(), standing, port: 3703 }
    }

    #[test]
    fn the_largest_ask_and_hello_pass_and_larger_ones_do_not() {
        let passed_over = vec![NodeId::random(); MAX_PASSED_OVER];
        let item = Asked { id: ItemId([1; 16]), role: AskedAs::Holder, passed_over };
        let avoided = vec![NodeId::random(); MAX_AVOIDED];
        let items = vec![item.clone(); MAX_ITEMS];
        let mut ask =
            Ask { from: introduction(), wait: MAX_WAIT, is_limited: true, avoided, items };
        assert!(ask.encode().len() <= MAX_REQUEST_LEN);
        assert_eq!(Ask::parse(&ask.encode()).as_ref(), Ok(&ask));
        ask.items.push(item);
        assert!(Ask::parse(&ask.encode()).is_err());

        let contact = introduction().at([10, 0, 0, 1].into());
        let sighting = Sighting { contact, age: Duration::from_secs(3) };
        let mut hello = Hello { from: introduction(), sightings: vec![sighting; MAX_SIGHTINGS] };
        assert!(hello.encode().len() <= MAX_HELLO_LEN);
        assert_eq!(Hello::parse(&hello.encode()).as_ref(), Ok(&hello));
        hello.sightings.push(sighting);
        assert!(Hello::parse(&hello.encode()).is_err());
    }

    #[test]
    fn a_reply_has_exactly_one_answer_for_each_item() {
        let contact = introduction().at(Ipv6Addr::LOCALHOST.into());
        let answers = vec![
            Answer::Sent(Bytes::from_static(b"sealed")),
            Answer::Coming(Coming { by_way_of: vec![NodeId::random()], ..Coming::SOON }),
            Answer::Listed(contact),
            Answer::Busy(contact),
            Answer::Unlisted,
            Answer::Missing,
        ];
        let reply = Reply { next_keeper: Some(contact), answers };
        let body = Bytes::from(reply.encode());
        assert_eq!(Reply::parse(&body, 6), Ok(reply));
        assert!(Reply::parse(&body, 5).is_err());
        assert!(Reply::parse(&body, 7).is_err());
    }
}
