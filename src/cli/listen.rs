//! Opens the sockets that the user asks us to listen on.

use std::io;
use std::net::SocketAddr;

use super::Failure;
use crate::serve::http::Listener;
use crate::source::{self, Protocol, SharedPort};
use crate::wire::extension::NodeId;

/// Parses the value of `--listen`. `:PORT` means all addresses.
pub(super) fn parse_listen(text: &str) -> Result<SocketAddr, &'static str> {
    let text = text.trim().to_ascii_lowercase();
    let text = match text.split_once(':') {
        Some(("", port)) => format!("[::]:{port}"),
        Some(("localhost", port)) => format!("127.0.0.1:{port}"),
        _ => text,
    };
    text.parse()
        .map_err(|_| "expected an IP address and a port, as in 0.0.0.0:8080, [::1]:8080 or :8080")
}

/// Listens for TCP.
pub(super) fn bind(
    address: SocketAddr,
    tls: Option<tokio_rustls::TlsAcceptor>,
) -> Result<Listener, Failure> {
    Listener::bind(address, tls).map_err(|error| cannot_listen(address, &error))
}

/// Listens for TCP, together with the user's other processes. Also returns the bound address.
pub(super) async fn share(
    address: SocketAddr,
    node: NodeId,
) -> Result<(SharedPort, SocketAddr), Failure> {
    let open = async {
        let port =
            SharedPort::open(Protocol::Tcp, address, node, || source::bind_tcp(address)).await?;
        let bound = port.socket().local_addr()?.as_socket().unwrap_or(address);
        Ok((port, bound))
    };
    open.await.map_err(|error| cannot_listen(address, &error))
}

pub(super) fn bind_udp(address: SocketAddr) -> Result<tokio::net::UdpSocket, Failure> {
    let socket = source::bind_udp(address).and_then(tokio::net::UdpSocket::from_std);
    socket.map_err(|error| cannot_listen(address, &error))
}

pub(super) fn cannot_listen(address: SocketAddr, error: &io::Error) -> Failure {
    Failure::new(format_args!("cannot listen on {address}: {error}"))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_port_alone_means_all_addresses() {
        assert_eq!(super::parse_listen(":80"), Ok("[::]:80".parse().unwrap()));
    }
}
