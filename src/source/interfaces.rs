//! Chooses the network interfaces and addresses on which peers are looked for.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::net::if_::{InterfaceFlags, if_nametoindex};
use nix::sys::socket::SockaddrStorage;

use crate::wire::discovery::{GROUP_V4, GROUP_V6, PORT};

/// Which interfaces to use.
#[derive(Clone)]
pub(crate) struct Interfaces {
    /// If there are none, every interface that can multicast, except loopback and point-to-point links.
    pub(crate) names: Vec<String>,
    /// Where the retrieval server listens. Only addresses that reach it are used.
    pub(crate) server: IpAddr,
}

/// One IPv4 address of an interface, or its link-local IPv6 address.
#[derive(Clone, PartialEq)]
pub(super) struct Attachment {
    pub(super) name: String,
    pub(super) index: u32,
    pub(super) address: IpAddr,
    /// The interface's subnets of this family.
    subnets: Vec<Subnet>,
}

/// A network that an interface is on.
#[derive(Clone, Copy, PartialEq)]
struct Subnet {
    own_address: IpAddr,
    mask: IpAddr,
}

/// One address of an interface that is up and chosen.
struct Candidate {
    name: String,
    subnet: Subnet,
}

impl Attachment {
    /// The multicast group of discovery.
    pub(super) fn group(&self) -> SocketAddr {
        match self.address {
            IpAddr::V4(_) => (GROUP_V4, PORT).into(),
            IpAddr::V6(_) => SocketAddrV6::new(GROUP_V6, PORT, 0, self.index).into(),
        }
    }

    /// Gives a link-local address this interface as its scope.
    pub(super) fn scoped(&self, address: SocketAddr) -> SocketAddr {
        match address.ip() {
            IpAddr::V6(ip) if ip.is_unicast_link_local() => {
                SocketAddrV6::new(ip, address.port(), 0, self.index).into()
            }
            ip => SocketAddr::new(ip, address.port()),
        }
    }

    /// Whether `address` is on one of the subnets.
    pub(super) fn is_near(&self, address: IpAddr) -> bool {
        self.subnets.iter().any(|subnet| subnet.contains(address))
    }
}

impl Subnet {
    fn contains(&self, address: IpAddr) -> bool {
        let mask = bits(self.mask);
        address.is_ipv4() == self.own_address.is_ipv4()
            && bits(address) & mask == bits(self.own_address) & mask
    }
}

/// The names of the interfaces that would be used, in order.
pub(crate) fn usable_interfaces(selection: &Interfaces) -> Vec<String> {
    let names = attachments(selection).into_iter().map(|attachment| attachment.name);
    BTreeSet::from_iter(names).into_iter().collect()
}

pub(crate) fn interface_exists(name: &str) -> bool {
    if_nametoindex(name).is_ok()
}

/// Whether other hosts reach this one at `ip`.
pub(crate) fn is_own_address(ip: IpAddr) -> bool {
    let mut interfaces = getifaddrs().into_iter().flatten();
    !ip.is_loopback() && interfaces.any(|interface| interface.address.and_then(ip_of) == Some(ip))
}

/// The addresses to use now.
pub(super) fn attachments(selection: &Interfaces) -> Vec<Attachment> {
    let addresses = getifaddrs().into_iter().flatten();
    let candidates = Vec::from_iter(addresses.filter_map(|one| candidate(one, &selection.names)));
    let mut attachments = Vec::new();
    for Candidate { name, subnet } in &candidates {
        let address = subnet.own_address;
        if !reaches_server(address, selection.server) {
            continue;
        }
        let Ok(index) = if_nametoindex(name.as_str()) else { continue };
        let subnets = match address {
            IpAddr::V4(_) => vec![*subnet],
            // A peer may name any of its IPv6 addresses in a reply from its link-local one.
            IpAddr::V6(_) => {
                let siblings = candidates.iter().filter(|other| other.name == *name);
                let subnets = siblings.map(|sibling| sibling.subnet);
                subnets.filter(|subnet| subnet.own_address.is_ipv6()).collect()
            }
        };
        attachments.push(Attachment { name: name.clone(), index, address, subnets });
    }
    attachments
}

fn candidate(interface: InterfaceAddress, chosen_names: &[String]) -> Option<Candidate> {
    // An IPv4 address may carry a label, as in `eth0:1`.
    let name = interface.interface_name.split(':').next()?.to_owned();
    let flags = interface.flags;
    let is_chosen = if chosen_names.is_empty() {
        let unsuited = InterfaceFlags::IFF_LOOPBACK | InterfaceFlags::IFF_POINTOPOINT;
        flags.contains(InterfaceFlags::IFF_MULTICAST) && !flags.intersects(unsuited)
    } else {
        chosen_names.contains(&name)
    };
    if !is_chosen || !flags.contains(InterfaceFlags::IFF_UP) {
        return None;
    }
    let subnet =
        Subnet { own_address: ip_of(interface.address?)?, mask: ip_of(interface.netmask?)? };
    Some(Candidate { name, subnet })
}

/// Whether `address` is one to announce for a server that listens at `server`.
fn reaches_server(address: IpAddr, server: IpAddr) -> bool {
    if !server.is_unspecified() {
        return address == server;
    }
    match address {
        IpAddr::V4(_) => true,
        IpAddr::V6(address) => server.is_ipv6() && address.is_unicast_link_local(),
    }
}

fn ip_of(address: SockaddrStorage) -> Option<IpAddr> {
    match address.as_sockaddr_in() {
        Some(v4) => Some(v4.ip().into()),
        None => Some(address.as_sockaddr_in6()?.ip().into()),
    }
}

fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_addresses_that_reach_the_server_are_announced() {
        let table = [
            ("10.0.0.1", "0.0.0.0", true),
            ("10.0.0.1", "::", true),
            ("10.0.0.1", "10.0.0.2", false),
            ("fe80::1", "::", true),
            ("fe80::1", "0.0.0.0", false),
            ("2001:db8::1", "::", false),
            ("2001:db8::1", "2001:db8::1", true),
        ];
        for (address, server, expected) in table {
            let found = reaches_server(address.parse().unwrap(), server.parse().unwrap());
            assert_eq!(found, expected, "{address} for {server}");
        }
    }
}
