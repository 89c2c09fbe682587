//! The address of a proxy, and the list of hosts that go past it, as curl reads them.

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;
use percent_encoding::percent_decode_str;
use url::{Host, Url};

const DEFAULT_PORT: u16 = 1080;
const DEFAULT_TLS_PORT: u16 = 443;

/// Why text is not the address of a proxy. No message repeats it, since it may hold a password.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub(crate) enum ProxyError {
    #[error("is not a URL such as http://proxy:3128")]
    Malformed,
    #[error("has another scheme than http, https, socks4, socks4a, socks5 or socks5h")]
    Scheme,
}

/// How a proxy is spoken to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Protocol {
    Http,
    Https,
    Socks4(Resolving),
    Socks5(Resolving),
}

/// Who turns the name of an origin into an address.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Resolving {
    Here,
    AtProxy,
}

/// A proxy server. `Display` leaves out its login.
#[derive(Clone)]
pub(crate) struct Proxy {
    pub(crate) protocol: Protocol,
    pub(crate) host: Host,
    pub(crate) port: u16,
    pub(crate) login: Option<Login>,
}

/// The user and password in a URL, decoded.
#[derive(Clone)]
pub(crate) struct Login {
    pub(crate) user: Vec<u8>,
    pub(crate) password: Vec<u8>,
}

/// The value of `no_proxy`.
#[derive(Clone, Default)]
pub(crate) struct NoProxy {
    has_all: bool,
    /// In lower case, without a dot at either end.
    domains: Vec<String>,
    networks: Vec<IpNet>,
}

impl Proxy {
    /// Reads `[SCHEME://][USER[:PASSWORD]@]HOST[:PORT]`.
    pub(crate) fn parse(text: &str) -> Result<Self, ProxyError> {
        let text = text.trim();
        let (scheme, rest) = text.split_once("://").unwrap_or(("http", text));
        let protocol = match scheme.to_ascii_lowercase().as_str() {
            "http" => Protocol::Http,
            "https" => Protocol::Https,
            "socks" | "socks4" => Protocol::Socks4(Resolving::Here),
            "socks4a" => Protocol::Socks4(Resolving::AtProxy),
            "socks5" => Protocol::Socks5(Resolving::Here),
            "socks5h" => Protocol::Socks5(Resolving::AtProxy),
            _ => return Err(ProxyError::Scheme),
        };
        // Under a scheme that it knows, `Url` would drop a port that is the scheme's default.
        let url = Url::parse(&format!("proxy://{rest}")).map_err(|_| ProxyError::Malformed)?;
        let host = Host::parse(url.host_str().unwrap_or_default());
        let default_port =
            if protocol == Protocol::Https { DEFAULT_TLS_PORT } else { DEFAULT_PORT };
        Ok(Self {
            protocol,
            host: host.map_err(|_| ProxyError::Malformed)?,
            port: url.port().unwrap_or(default_port),
            login: Login::of(&url),
        })
    }
}

impl fmt::Display for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

impl Login {
    pub(super) fn of(url: &Url) -> Option<Self> {
        if url.username().is_empty() && url.password().is_none() {
            return None;
        }
        Some(Self {
            user: percent_decode_str(url.username()).collect(),
            password: percent_decode_str(url.password().unwrap_or_default()).collect(),
        })
    }
}

impl NoProxy {
    /// Entries stand between commas or spaces. `*` counts only as the whole list.
    pub(crate) fn parse(text: &str) -> Self {
        let mut list = Self { has_all: text.trim() == "*", ..Self::default() };
        for entry in text.split([',', ' ', '\t']).filter(|entry| !entry.is_empty()) {
            if let Ok(network) = entry.parse() {
                list.networks.push(network);
            } else if let Ok(address) = entry.parse::<IpAddr>() {
                list.networks.push(address.into());
            } else {
                let domain = entry.strip_prefix('.').unwrap_or(entry);
                list.domains.push(without_final_dot(domain).to_ascii_lowercase());
            }
        }
        list
    }

    pub(crate) fn contains(&self, host: &Host<&str>) -> bool {
        let address = match *host {
            _ if self.has_all => return true,
            Host::Domain(name) => return self.domains.iter().any(|domain| is_within(name, domain)),
            Host::Ipv4(address) => IpAddr::from(address),
            Host::Ipv6(address) => IpAddr::from(address),
        };
        self.networks.iter().any(|network| network.contains(&address))
    }
}

fn is_within(name: &str, domain: &str) -> bool {
    let before = without_final_dot(name).strip_suffix(domain);
    before.is_some_and(|before| before.is_empty() || before.ends_with('.'))
}

fn without_final_dot(name: &str) -> &str {
    name.strip_suffix('.').unwrap_or(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proxy_has_the_default_scheme_and_port_of_curl() {
        let table = [
            ("proxy", Protocol::Http, "proxy:1080"),
            (" HTTP://me:p%40@Proxy:80/ ", Protocol::Http, "proxy:80"),
            ("https://proxy", Protocol::Https, "proxy:443"),
            ("socks5h://[::1]:9050", Protocol::Socks5(Resolving::AtProxy), "[::1]:9050"),
        ];
        for (text, protocol, shown) in table {
            let proxy = Proxy::parse(text).unwrap();
            assert_eq!((proxy.protocol, proxy.to_string().as_str()), (protocol, shown));
        }
        for text in ["ftp://proxy", "http://", "proxy:port", "a b", "http://proxy:99999"] {
            assert!(Proxy::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_host_goes_past_the_proxy_by_its_domain_or_its_network() {
        let table = [
            ("*", "http://10.1.2.3/", true),
            ("a,*", "http://b/", false),
            ("other .Example.org.", "http://www.example.org./", true),
            ("example.org", "http://example.org/", true),
            ("example.org", "http://badexample.org/", false),
            ("10.0.0.0/8", "http://10.1.2.3/", true),
            ("2.3", "http://10.1.2.3/", false),
            ("::1", "http://[::1]/", true),
        ];
        for (list, url, is_direct) in table {
            let url = Url::parse(url).unwrap();
            assert_eq!(NoProxy::parse(list).contains(&url.host().unwrap()), is_direct, "{list}");
        }
    }
}
