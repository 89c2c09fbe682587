//! The multicast sockets of discovery, on each suitable interface as interfaces come and go.

use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::sync::Arc;

use nix::net::if_::InterfaceFlags;
use parking_lot::Mutex;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use crate::wire::discovery::{self, GROUP_V4, GROUP_V6, PORT};

/// Datagrams that wait to be handled. Beyond that the kernel drops them.
const QUEUE_LEN: usize = 64;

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
struct Attachment {
    name: String,
    index: u32,
    address: IpAddr,
    /// The interface's addresses of this family, each with its mask.
    subnets: Vec<(u128, u128)>,
}

pub(crate) struct Link {
    attachment: Attachment,
    /// Sends Probes and replies, and receives replies. Its port is its own, unlike the shared one.
    socket: UdpSocket,
}

pub(crate) struct Datagram {
    pub(crate) link: Arc<Link>,
    pub(crate) from: SocketAddr,
    pub(crate) bytes: Vec<u8>,
}

pub(crate) struct Lan {
    selection: Interfaces,
    /// Each with the tasks that read its sockets.
    links: Mutex<Vec<(Arc<Link>, JoinSet<()>)>>,
    failed: Mutex<Vec<Attachment>>,
    received: mpsc::Sender<Datagram>,
}

impl Lan {
    pub(crate) fn new(selection: Interfaces) -> (Arc<Self>, mpsc::Receiver<Datagram>) {
        let (received, receiver) = mpsc::channel(QUEUE_LEN);
        (
            Arc::new(Self {
                selection,
                links: Mutex::default(),
                failed: Mutex::default(),
                received,
            }),
            receiver,
        )
    }

    /// Follows the interfaces as they are now. Returns whether a link was added.
    pub(crate) fn refresh(&self) -> bool {
        let current = attachments(&self.selection);
        let (mut links, mut failed) = (self.links.lock(), self.failed.lock());
        links.retain(|(link, _)| current.contains(&link.attachment));
        failed.retain(|attachment| current.contains(attachment));
        let before = links.len();
        for attachment in current {
            if links.iter().any(|(link, _)| link.attachment == attachment) {
                continue;
            }
            match self.join(attachment.clone()) {
                Ok(link) => links.push(link),
                // A new IPv6 address is unusable for a second, while it is checked for duplicates.
                Err(error)
                    if error.kind() == io::ErrorKind::AddrNotAvailable
                        || failed.contains(&attachment) => {}
                Err(error) => {
                    tracing::warn!(
                        "cannot use {} ({}) to find peers: {error}",
                        attachment.name,
                        attachment.address
                    );
                    failed.push(attachment);
                }
            }
        }
        links.len() > before
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.links.lock().is_empty()
    }

    pub(crate) fn multicast(&self, message: &str) {
        for (link, _) in self.links.lock().iter() {
            link.send(message, link.attachment.group());
        }
    }

    fn join(&self, attachment: Attachment) -> io::Result<(Arc<Link>, JoinSet<()>)> {
        let new = || {
            Socket::new(Domain::for_address(attachment.group()), Type::DGRAM.nonblocking(), None)
        };
        let (shared, own) = (new()?, new()?);
        // Other mounts and other WS-Discovery programs use this port, with either option. Binding to
        // the group leaves unicast to them.
        shared.set_reuse_address(true)?;
        shared.set_reuse_port(true)?;
        shared.bind(&attachment.group().into())?;
        // Naming the interface needs no route.
        match attachment.address {
            IpAddr::V4(address) => {
                shared.set_multicast_all_v4(false)?;
                shared.join_multicast_v4_n(
                    &GROUP_V4,
                    &InterfaceIndexOrAddress::Index(attachment.index),
                )?;
                own.set_multicast_if_v4(&address)?;
                own.set_multicast_ttl_v4(1)?;
            }
            IpAddr::V6(_) => {
                shared.join_multicast_v6(&GROUP_V6, attachment.index)?;
                own.set_multicast_if_v6(attachment.index)?;
                own.set_multicast_hops_v6(1)?;
            }
        }
        own.bind(&attachment.scoped(SocketAddr::new(attachment.address, 0)).into())?;

        let shared = UdpSocket::from_std(shared.into())?;
        let link = Arc::new(Link { attachment, socket: UdpSocket::from_std(own.into())? });
        let mut tasks = JoinSet::new();
        tasks.spawn(link.clone().listen(Some(shared), self.received.clone()));
        tasks.spawn(link.clone().listen(None, self.received.clone()));
        Ok((link, tasks))
    }
}

impl Link {
    /// Our own address on this link.
    pub(crate) fn address(&self) -> IpAddr {
        self.attachment.address
    }

    /// The address as this host can reach it, or `None` if it is not on this link's subnets.
    pub(crate) fn neighbour(&self, address: SocketAddr) -> Option<SocketAddr> {
        let ip = bits(address.ip());
        let is_near = address.is_ipv4() == self.address().is_ipv4()
            && self.attachment.subnets.iter().any(|(own, mask)| own & mask == ip & mask);
        (is_near && address.port() != 0).then(|| self.attachment.scoped(address))
    }

    /// A datagram that cannot be sent now is lost like any other.
    pub(crate) fn send(&self, message: &str, to: SocketAddr) {
        let _ = socket2::SockRef::from(&self.socket).send_to(message.as_bytes(), &to.into());
    }

    async fn listen(self: Arc<Self>, shared: Option<UdpSocket>, received: mpsc::Sender<Datagram>) {
        let (socket, own) =
            (shared.as_ref().unwrap_or(&self.socket), self.socket.local_addr().ok());
        let mut buffer = vec![0; discovery::MAX_LEN + 1];
        while !received.is_closed() {
            if let Ok((len, from)) = socket.recv_from(&mut buffer).await
                && let Some(from) = self.neighbour(from).filter(|from| Some(*from) != own)
            {
                let _ = received
                    .send(Datagram { link: self.clone(), from, bytes: buffer[..len].to_vec() })
                    .await;
            }
        }
    }
}

impl Attachment {
    fn group(&self) -> SocketAddr {
        match self.address {
            IpAddr::V4(_) => (GROUP_V4, PORT).into(),
            IpAddr::V6(_) => SocketAddrV6::new(GROUP_V6, PORT, 0, self.index).into(),
        }
    }

    fn scoped(&self, address: SocketAddr) -> SocketAddr {
        match address.ip() {
            IpAddr::V6(ip) if ip.is_unicast_link_local() => {
                SocketAddrV6::new(ip, address.port(), 0, self.index).into()
            }
            ip => SocketAddr::new(ip, address.port()),
        }
    }
}

fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

pub(crate) fn usable_interfaces(selection: &Interfaces) -> Vec<String> {
    let names = attachments(selection).into_iter().map(|attachment| attachment.name);
    names.collect::<std::collections::BTreeSet<_>>().into_iter().collect()
}

pub(crate) fn interface_exists(name: &str) -> bool {
    nix::net::if_::if_nametoindex(name).is_ok()
}

fn attachments(Interfaces { names, server }: &Interfaces) -> Vec<Attachment> {
    let ip = |address: nix::sys::socket::SockaddrStorage| {
        let v4 = address.as_sockaddr_in().map(|address| IpAddr::V4(address.ip()));
        v4.or_else(|| address.as_sockaddr_in6().map(|address| IpAddr::V6(address.ip())))
    };
    let usable = |interface: nix::ifaddrs::InterfaceAddress| {
        let (flags, unsuited) =
            (interface.flags, InterfaceFlags::IFF_LOOPBACK | InterfaceFlags::IFF_POINTOPOINT);
        // An IPv4 address may carry a label, as in `eth0:1`.
        let name = interface.interface_name.split(':').next()?.to_owned();
        let is_suited =
            flags.contains(InterfaceFlags::IFF_MULTICAST) && !flags.intersects(unsuited);
        let is_chosen = if names.is_empty() { is_suited } else { names.contains(&name) };
        let (address, mask) = (ip(interface.address?)?, ip(interface.netmask?)?);
        (is_chosen && flags.contains(InterfaceFlags::IFF_UP)).then_some((name, address, bits(mask)))
    };
    let all: Vec<_> = nix::ifaddrs::getifaddrs().into_iter().flatten().filter_map(usable).collect();

    let attach = |(name, address, mask): &(String, IpAddr, u128)| {
        let subnets = match address {
            _ if !server.is_unspecified() && address != server => return None,
            IpAddr::V4(_) => vec![(bits(*address), *mask)],
            IpAddr::V6(ip)
                if server.is_ipv4() || (server.is_unspecified() && !ip.is_unicast_link_local()) =>
            {
                return None;
            }
            IpAddr::V6(_) => {
                let siblings =
                    all.iter().filter(|(other, address, _)| other == name && address.is_ipv6());
                siblings.map(|(_, address, mask)| (bits(*address), *mask)).collect()
            }
        };
        let index = nix::net::if_::if_nametoindex(name.as_str()).ok()?;
        Some(Attachment { name: name.clone(), index, address: *address, subnets })
    };
    all.iter().filter_map(attach).collect()
}
