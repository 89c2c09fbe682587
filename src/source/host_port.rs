//! A peer or a server as the user names it.

use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;
use std::{fmt, io};

use tokio::time::timeout;

use crate::format::Escaped;

pub(crate) const RESOLVE_INTERVAL: Duration = Duration::from_secs(10);
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_ADDRESSES_PER_NAME: usize = 256;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct HostPort {
    pub(crate) host: String,
    pub(crate) port: u16,
}

impl FromStr for HostPort {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        let parse = || {
            let (host, port) = text.trim().rsplit_once(':')?;
            let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
            let host = bracketed.or(Some(host).filter(|host| !host.contains([':', '/', ' '])))?;
            (!host.is_empty()).then_some(Self {
                host: host.to_owned(),
                port: port.parse().ok().filter(|port| *port > 0)?,
            })
        };
        parse().ok_or("expected a host and a port, as in cache.example.org:80 or [2001:db8::1]:80")
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (host, port) = (Escaped(self.host.as_bytes()), self.port);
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
