//! The multicast sockets of discovery, on each suitable interface as interfaces come and go.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use parking_lot::Mutex;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::interfaces::{Attachment, Interfaces, attachments};
use crate::wire::discovery::{self, GROUP_V4, GROUP_V6};

/// Datagrams that wait to be handled. Beyond that the kernel drops them.
const QUEUE_LEN: usize = 64;

/// Our presence on one network link.
pub(crate) struct Link {
    attachment: Attachment,
    /// Sends Probes and replies, and receives replies. Its port is its own, unlike the shared one.
    socket: UdpSocket,
}

/// A message from a neighbour.
pub(crate) struct Datagram {
    pub(crate) link: Arc<Link>,
    pub(crate) from: SocketAddr,
    pub(crate) bytes: Vec<u8>,
}

/// All the links on which peers are looked for.
pub(crate) struct Lan {
    selection: Interfaces,
    /// Each with the tasks that read its sockets.
    links: Mutex<Vec<(Arc<Link>, JoinSet<()>)>>,
    /// Those that could not be joined, and have been warned of.
    failed: Mutex<Vec<Attachment>>,
    received: mpsc::Sender<Datagram>,
}

impl Lan {
    pub(crate) fn new(selection: Interfaces) -> (Arc<Self>, mpsc::Receiver<Datagram>) {
        let (received, receiver) = mpsc::channel(QUEUE_LEN);
        let lan = Self { selection, links: Mutex::default(), failed: Mutex::default(), received };
        (Arc::new(lan), receiver)
    }

    /// Follows the interfaces as they are now. Returns whether a link was added.
    pub(crate) fn refresh(&self) -> bool {
        let current = attachments(&self.selection);
        let mut links = self.links.lock();
        let mut failed = self.failed.lock();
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

    /// The address as this host can reach it, or `None` if it is on none of the links.
    pub(crate) fn neighbour(&self, address: SocketAddr) -> Option<SocketAddr> {
        self.links.lock().iter().find_map(|(link, _)| link.neighbour(address))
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
        let shared = new()?;
        let own = new()?;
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
        if address.port() == 0 || !self.attachment.is_near(address.ip()) {
            return None;
        }
        Some(self.attachment.scoped(address))
    }

    /// A datagram that cannot be sent now is lost like any other.
    pub(crate) fn send(&self, message: &str, to: SocketAddr) {
        let _ = socket2::SockRef::from(&self.socket).send_to(message.as_bytes(), &to.into());
    }

    /// Passes on what neighbours send to `group_socket`, or without that to the link's own socket.
    async fn listen(
        self: Arc<Self>,
        group_socket: Option<UdpSocket>,
        received: mpsc::Sender<Datagram>,
    ) {
        let socket = group_socket.as_ref().unwrap_or(&self.socket);
        let own_address = self.socket.local_addr().ok();
        // One byte more shows that a datagram is too long.
        let mut buffer = vec![0; discovery::MAX_LEN + 1];
        while !received.is_closed() {
            let Ok((len, from)) = socket.recv_from(&mut buffer).await else { continue };
            let Some(from) = self.neighbour(from) else { continue };
            if Some(from) != own_address {
                let datagram = Datagram { link: self.clone(), from, bytes: buffer[..len].to_vec() };
                let _ = received.send(datagram).await;
            }
        }
    }
}
