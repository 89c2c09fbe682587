//! Says which members of a crowd this process may talk to.
//!
//! Members name other members. Only an address on the LAN, one that the user gave and our own are
//! believed, so no member can point this host at anything else.

use std::net::SocketAddr;
use std::sync::Arc;

use super::registry::Peers;
use crate::fetch::crowd::AddressBook;
use crate::source::{Peer, Role, is_own_address};
use crate::wire::crowd::Contact;

impl AddressBook for Peers {
    fn admits(&self, member: &Contact) -> bool {
        let is_neighbour = self.lan().is_some_and(|lan| lan.neighbour(member.address).is_some());
        is_neighbour || self.named(member).is_some()
    }

    fn peer(&self, member: &Contact) -> Option<Arc<Peer>> {
        if let Some(peer) = self.at(member.address)
            && peer.has_node(member.node)
            && peer.role() != Role::HostedCache
        {
            return Some(peer);
        }
        match self.lan().and_then(|lan| lan.neighbour(member.address)) {
            Some(address) => self.discovered(Some(member.node), address),
            None => self.named(member),
        }
    }

    fn seek_members(&self) {
        self.names_due.notify_one();
        self.announcement_due.notify_one();
    }
}

impl Peers {
    /// A host with several addresses may send from one that its name lacks.
    fn named(&self, member: &Contact) -> Option<Arc<Peer>> {
        let is_named = |peer: &Arc<Peer>| peer.role() == Role::Named;
        let at_address = self.at(member.address).filter(is_named);
        let found = at_address.or_else(|| self.by_node(member.node).filter(is_named));
        if found.is_none() && self.is_own_port(member.address) {
            return self.add(member.address, Role::Discovered);
        }
        if found.is_none() {
            self.names_due.notify_one();
        }
        found
    }

    /// The members that share our port need no name.
    fn is_own_port(&self, address: SocketAddr) -> bool {
        self.server().is_some_and(|server| {
            let has_all_addresses = server.ip().is_unspecified() && server.port() == address.port();
            server == address || (has_all_addresses && is_own_address(address.ip()))
        })
    }

    /// Ends once a member has turned up that the user did not name, or members are sought.
    pub(crate) async fn names_due(&self) {
        self.names_due.notified().await;
    }

    /// Ends once members are sought.
    pub(crate) async fn announcement_due(&self) {
        self.announcement_due.notified().await;
    }
}
