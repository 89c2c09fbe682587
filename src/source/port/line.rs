//! The Unix sockets between a port's host and its guests, and the messages on them.
//!
//! | From | Bytes | Descriptor |
//! |---|---|---|
//! | The guest, first | Its node id | |
//! | The host, first | One | The bound socket |
//! | The host, later | u8 length and the text of a peer's address; any datagram from that peer | Any connection on which a request of that peer follows |

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags,
};
use socket2::{Domain, SockAddr, SockRef, Socket, Type};
use tokio::io::Interest;
use tokio::net::{UnixListener, UnixStream};

use crate::wire::extension::NodeId;

const BACKLOG: i32 = 1024;
/// The longest datagram, after the longest address.
const MAX_MESSAGE_LEN: usize = (1 << 16) + 256;
/// What may wait for a guest. The kernel may grant less.
const BUFFER_LEN: usize = 1 << 20;

/// Where guests reach the host.
pub(super) struct Door(UnixListener);

/// Either end of the connection between the host and one guest.
///
/// The socket keeps messages apart. Tokio has no type for that, so this one only waits for it.
pub(super) struct Line(UnixStream);

/// What a peer has sent to the port.
pub(crate) struct Passed {
    pub(crate) from: SocketAddr,
    pub(crate) datagram: Vec<u8>,
    pub(crate) connection: Option<OwnedFd>,
}

impl Door {
    pub(super) fn bind(name: &str) -> io::Result<Self> {
        let socket = new_socket()?;
        socket.bind(&abstract_address(name)?)?;
        socket.listen(BACKLOG)?;
        UnixListener::from_std(socket.into()).map(Self)
    }

    pub(super) async fn accept(&self) -> io::Result<Line> {
        let (socket, _) = self.0.accept().await?;
        SockRef::from(&socket).set_send_buffer_size(BUFFER_LEN)?;
        Ok(Line(socket))
    }
}

impl Line {
    pub(super) fn connect(name: &str) -> io::Result<Self> {
        let socket = new_socket()?;
        socket.connect(&abstract_address(name)?)?;
        UnixStream::from_std(socket.into()).map(Self)
    }

    /// Anyone can bind or reach an abstract socket, so both ends ask this.
    pub(super) fn is_own_user(&self) -> bool {
        self.0.peer_cred().is_ok_and(|end| end.uid() == rustix::process::geteuid().as_raw())
    }

    pub(super) fn describe_silence(&self) -> String {
        let pid = self.0.peer_cred().ok().and_then(|end| end.pid()).unwrap_or(0);
        format!("the vouchfs process {pid} has that port, and does not answer")
    }

    /// Makes this process a guest, and returns the bound socket.
    pub(super) async fn check_in(&self, node: NodeId) -> io::Result<Socket> {
        self.send(&[&node.to_bytes()], None)?;
        let (_, socket) = self.receive(&mut [0]).await?;
        socket.map(Socket::from).ok_or_else(|| io::Error::other("no socket came"))
    }

    /// The node id of the guest that checks in.
    pub(super) async fn hear_guest(&self) -> io::Result<NodeId> {
        let mut node = [0; size_of::<NodeId>()];
        self.receive(&mut node).await?;
        Ok(NodeId::from_bytes(node))
    }

    pub(super) fn welcome(&self, socket: &Socket) -> io::Result<()> {
        self.send(&[&[0]], Some(socket.as_fd()))
    }

    /// Ends when the guest does.
    pub(super) async fn until_closed(&self) {
        while self.receive(&mut [0]).await.is_ok() {}
    }

    /// Never waits. It fails if the guest is far behind.
    pub(super) fn pass(
        &self,
        from: SocketAddr,
        datagram: &[u8],
        connection: Option<BorrowedFd>,
    ) -> io::Result<()> {
        let from = from.to_string();
        self.send(&[&[from.len() as u8], from.as_bytes(), datagram], connection)
    }

    /// Ends when the host does.
    pub(super) async fn receive_all(&self, mut take: impl FnMut(Passed)) {
        let mut buffer = vec![0; MAX_MESSAGE_LEN];
        while let Ok((len, connection)) = self.receive(&mut buffer).await {
            if let Some((from, datagram)) = split_address(&buffer[..len]) {
                take(Passed { from, datagram: datagram.to_vec(), connection });
            }
        }
    }

    fn send(&self, parts: &[&[u8]], descriptor: Option<BorrowedFd>) -> io::Result<()> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if descriptor.is_some() {
            control.push(SendAncillaryMessage::ScmRights(descriptor.as_slice()));
        }
        let parts = Vec::from_iter(parts.iter().map(|part| IoSlice::new(part)));
        rustix::net::sendmsg(&self.0, &parts, &mut control, SendFlags::NOSIGNAL)?;
        Ok(())
    }

    /// The length of the next message, and its descriptor. No message is empty.
    async fn receive(&self, buffer: &mut [u8]) -> io::Result<(usize, Option<OwnedFd>)> {
        let receive = || {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
            let mut control = RecvAncillaryBuffer::new(&mut space);
            let parts = &mut [IoSliceMut::new(buffer)];
            let message =
                rustix::net::recvmsg(&self.0, parts, &mut control, RecvFlags::CMSG_CLOEXEC)?;
            let descriptor = match control.drain().next() {
                Some(RecvAncillaryMessage::ScmRights(mut descriptors)) => descriptors.next(),
                _ => None,
            };
            match message.bytes {
                0 => Err(io::ErrorKind::UnexpectedEof.into()),
                len => Ok((len, descriptor)),
            }
        };
        self.0.async_io(Interest::READABLE, receive).await
    }
}

fn new_socket() -> io::Result<Socket> {
    Socket::new(Domain::UNIX, Type::SEQPACKET.nonblocking(), None)
}

fn abstract_address(name: &str) -> io::Result<SockAddr> {
    SockAddr::unix(format!("\0{name}"))
}

pub(in crate::source) fn split_address(message: &[u8]) -> Option<(SocketAddr, &[u8])> {
    let (len, rest) = message.split_first()?;
    let (address, rest) = rest.split_at_checked(usize::from(*len))?;
    Some((str::from_utf8(address).ok()?.parse().ok()?, rest))
}
