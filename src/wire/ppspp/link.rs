//! Packs the messages for one peer into datagrams.

use std::net::SocketAddr;

use super::options::{Options, support_bit};
use super::{Codec, Message, NO_CHANNEL};

/// What fits one IP packet on common paths.
const PACKET_LEN: usize = 1400;
/// Each datagram starts with the receiver's channel id.
const CHANNEL_ID_LEN: usize = 4;

/// Sends one datagram to an address.
pub(crate) type Transmit<'a> = &'a mut dyn FnMut(SocketAddr, &[u8]);

/// Where and how to write to a peer.
#[derive(Clone, Copy)]
pub(super) struct Link {
    pub(super) address: SocketAddr,
    /// The channel id that the peer chose.
    pub(super) remote_id: u32,
    pub(super) codec: Codec,
    /// The message types that the peer understands, each at its [`support_bit`].
    supported: u16,
}

impl Link {
    pub(super) fn new(address: SocketAddr, remote_id: u32, codec: Codec) -> Self {
        Self { address, remote_id, codec, supported: u16::MAX }
    }

    /// The same link without the message types that the peer does not list. Handshakes always pass.
    pub(super) fn limited_to(self, theirs: &Options) -> Self {
        let listed = theirs.supported.unwrap_or(u16::MAX);
        Self { supported: listed | support_bit(super::message::HANDSHAKE), ..self }
    }

    /// Sends one datagram. A handshake goes alone, since libswift misreads what follows ours.
    pub(super) fn send(self, message: &Message, transmit: Transmit) {
        let mut writer = self.writer(transmit);
        writer.push(message);
        writer.flush();
    }

    /// Tells the peer that the channel is closed.
    pub(super) fn close(self, transmit: Transmit) {
        self.send(&Message::Handshake(NO_CHANNEL, Options::default()), transmit);
    }

    pub(super) fn writer(self, transmit: Transmit) -> Writer {
        let datagram = self.remote_id.to_be_bytes().to_vec();
        Writer { link: self, transmit, datagram, has_flushed: false }
    }
}

/// Collects messages, and sends a datagram whenever one is full.
pub(super) struct Writer<'a> {
    link: Link,
    transmit: Transmit<'a>,
    datagram: Vec<u8>,
    has_flushed: bool,
}

impl Writer<'_> {
    /// Adds a message, unless the peer does not understand its type.
    pub(super) fn push(&mut self, message: &Message) {
        if self.link.supported & support_bit(message.kind()) == 0 {
            return;
        }
        let start = self.datagram.len();
        self.link.codec.write(message, &mut self.datagram);
        // A message that is split by IP anyway may as well share its fate with its hashes.
        let len = self.datagram.len();
        if len > PACKET_LEN && len - start < PACKET_LEN {
            (self.transmit)(self.link.address, &self.datagram[..start]);
            self.datagram.drain(CHANNEL_ID_LEN..start);
        }
    }

    /// Sends the messages that have been collected, if there are any.
    pub(super) fn flush(&mut self) {
        if self.datagram.len() > CHANNEL_ID_LEN {
            (self.transmit)(self.link.address, &self.datagram);
            self.datagram.truncate(CHANNEL_ID_LEN);
            self.has_flushed = true;
        }
    }

    /// After a flush: sends a datagram without messages, if no flush had any to send.
    pub(super) fn keep_alive(&mut self) {
        if !self.has_flushed {
            (self.transmit)(self.link.address, &self.datagram);
        }
    }
}
