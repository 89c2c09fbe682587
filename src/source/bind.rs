//! Binds the sockets that we listen on. `[::]` takes IPv4 too, and is all IPv4 addresses on a machine without IPv6.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use socket2::{Domain, Socket, Type};

/// What we ask for; the kernel may grant less.
const UDP_BUFFER_LEN: usize = 4 << 20;
/// Connections that the kernel holds until they are accepted.
const BACKLOG: i32 = 1024;

pub(crate) fn bind_tcp(address: SocketAddr) -> io::Result<Socket> {
    let (socket, address) = open(address, Type::STREAM)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket)
}

pub(crate) fn bind_udp(address: SocketAddr) -> io::Result<UdpSocket> {
    let (socket, address) = open(address, Type::DGRAM)?;
    socket.set_recv_buffer_size(UDP_BUFFER_LEN)?;
    socket.set_send_buffer_size(UDP_BUFFER_LEN)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// Also returns the address to bind it to.
fn open(address: SocketAddr, kind: Type) -> io::Result<(Socket, SocketAddr)> {
    let socket = match Socket::new(Domain::for_address(address), kind.nonblocking(), None) {
        Err(_) if address.ip() == Ipv6Addr::UNSPECIFIED => {
            return open((Ipv4Addr::UNSPECIFIED, address.port()).into(), kind);
        }
        other => other?,
    };
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    Ok((socket, address))
}
