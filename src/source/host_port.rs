//! A peer or a server as the user names it.

use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;
use std::{fmt, io};

use tokio::time::timeout;

use crate::format::Escaped;

/// How often the name of a peer is looked up again.
pub(crate) const RESOLVE_INTERVAL: Duration = Duration::from_secs(10);
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_ADDRESSES_PER_NAME: usize = 1024;

/// A host name or an IP address, and a port.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct HostPort {
    pub(crate) host: String,
    pub(crate) port: u16,
}

impl FromStr for HostPort {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        parse(text)
            .ok_or("expected a host and a port, as in cache.example.org:80 or [2001:db8::1]:80")
    }
}

fn parse(text: &str) -> Option<HostPort> {
    let (host, port) = text.trim().rsplit_once(':')?;
    let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(bracketed) => bracketed,
        None if host.contains([':', '/', ' ']) => return None,
        None => host,
    };
    let port = port.parse().ok()?;
    if host.is_empty() || port == 0 {
        return None;
    }
    Some(HostPort { host: host.to_owned(), port })
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let host = Escaped(self.host.as_bytes());
        let port = self.port;
        if self.host.contains(':') {
            write!(f, "[{host}]:{port}")
        } else {
            write!(f, "{host}:{port}")
        }
    }
}

impl HostPort {
    pub(crate) async fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        let addresses =
            timeout(RESOLVE_TIMEOUT, tokio::net::lookup_host((self.host.as_str(), self.port)))
                .await??;
        Ok(addresses.take(MAX_ADDRESSES_PER_NAME).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_read_with_their_ports() {
        for text in ["peers.default.svc:80", "10.0.0.1:1", "[fe80::1%eth0]:65535"] {
            assert_eq!(format!(" {text} ").parse::<HostPort>().unwrap().to_string(), text);
        }
        assert!(
            ["host", ":80", "host:0", "::1:80", "http://host:80"]
                .iter()
                .all(|text| text.parse::<HostPort>().is_err())
        );
    }
}
