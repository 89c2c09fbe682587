//! Asks a SOCKS proxy for a connection.

use std::net::{IpAddr, SocketAddr};

use tokio_socks::tcp::{Socks4Stream, Socks5Stream};
use tokio_socks::{Error, TargetAddr};
use url::Host;

use super::connect::{NO_HOST, Stream};
use super::resolver::Resolver;
use crate::format::proxy::{Login, Protocol, Proxy, Resolving};
use crate::source::SourceError;

/// What `proxy` is told to connect to.
pub(super) async fn target(
    proxy: &Proxy,
    host: &Host,
    port: u16,
    resolver: &Resolver,
) -> Result<TargetAddr<'static>, SourceError> {
    let address = match (host, proxy.protocol) {
        (Host::Ipv4(address), _) => IpAddr::from(*address),
        (Host::Ipv6(address), _) => IpAddr::from(*address),
        (
            Host::Domain(name),
            Protocol::Socks4(Resolving::Here) | Protocol::Socks5(Resolving::Here),
        ) => {
            let takes_ipv6 = matches!(proxy.protocol, Protocol::Socks5(_));
            let mut addresses = resolver.resolve(name).await.map_err(SourceError::of_network)?;
            addresses.find(|address| takes_ipv6 || address.is_ipv4()).ok_or(NO_HOST)?.ip()
        }
        (Host::Domain(name), _) => return Ok(TargetAddr::Domain(name.clone().into(), port)),
    };
    Ok(TargetAddr::Ip(SocketAddr::new(address, port)))
}

/// `stream` leads to the proxy, and afterwards to `target`.
pub(super) async fn tunnel(
    stream: Box<dyn Stream>,
    proxy: &Proxy,
    target: TargetAddr<'_>,
) -> Result<Box<dyn Stream>, SourceError> {
    handshake(stream, proxy, target).await.map_err(|error| match error {
        Error::NoAcceptableAuthMethods
        | Error::PasswordAuthFailure(_)
        | Error::AuthorizationRequired
        | Error::InvalidAuthValues(_) => SourceError::Proxy(format!(
            "the proxy {proxy} refused the login; check the user and password in its URL"
        )),
        Error::InvalidResponseVersion => {
            SourceError::Proxy(format!("the proxy {proxy} does not speak this version of SOCKS"))
        }
        Error::ConnectionNotAllowedByRuleset
        | Error::AddressTypeNotSupported
        | Error::InvalidTargetAddress(_) => {
            SourceError::Proxy(format!("the proxy {proxy}: {error}"))
        }
        _ => SourceError::Unreachable(format!("the proxy {proxy}: {error}")),
    })
}

async fn handshake(
    stream: Box<dyn Stream>,
    proxy: &Proxy,
    target: TargetAddr<'_>,
) -> Result<Box<dyn Stream>, Error> {
    let text = String::from_utf8_lossy;
    Ok(match (proxy.protocol, &proxy.login) {
        (Protocol::Socks4(_), None) => {
            Socks4Stream::connect_with_socket(stream, target).await?.into_inner()
        }
        (Protocol::Socks4(_), Some(Login { user, .. })) => {
            let user = text(user);
            Socks4Stream::connect_with_userid_and_socket(stream, target, &user).await?.into_inner()
        }
        (_, None) => Socks5Stream::connect_with_socket(stream, target).await?.into_inner(),
        (_, Some(Login { user, password })) => {
            let user = text(user);
            let password = text(password);
            Socks5Stream::connect_with_password_and_socket(stream, target, &user, &password)
                .await?
                .into_inner()
        }
    })
}
