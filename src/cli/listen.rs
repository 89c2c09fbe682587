//! Opens the sockets that the user asks us to listen on.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use super::Failure;
use crate::serve::http::Listener;
use crate::source;

/// `:PORT` means all addresses.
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

/// All addresses means all IPv4 addresses on a machine without IPv6.
pub(super) fn bind(
    address: SocketAddr,
    tls: Option<tokio_rustls::TlsAcceptor>,
) -> Result<Listener, Failure> {
    let without_v6 = |error: io::Error| match address.ip() == Ipv6Addr::UNSPECIFIED
        && error.raw_os_error() == Some(libc::EAFNOSUPPORT)
    {
        true => Listener::bind((Ipv4Addr::UNSPECIFIED, address.port()).into(), tls.clone()),
        false => Err(error),
    };
    let listener = Listener::bind(address, tls.clone()).or_else(without_v6);
    listener.map_err(|error| Failure::new(format_args!("cannot listen on {address}: {error}")))
}

pub(super) fn bind_udp(address: SocketAddr) -> Result<tokio::net::UdpSocket, Failure> {
    let socket = source::bind_udp(address).and_then(tokio::net::UdpSocket::from_std);
    socket.map_err(|error| Failure::new(format_args!("cannot listen on {address}: {error}")))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_port_alone_means_all_addresses() {
        assert_eq!(super::parse_listen(":80"), Ok("[::]:80".parse().unwrap()));
    }
}
