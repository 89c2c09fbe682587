//! Credentials for origins: our own TOML file, and netrc.

use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hyper::header::{AUTHORIZATION, HeaderMap, HeaderName, HeaderValue};
use serde::Deserialize;
use url::Url;

use super::netrc::{self, Machine};
use super::proxy::Login;
use super::text::{self, TextError};

/// The largest credentials file or netrc.
pub(crate) const MAX_LEN: u64 = super::MIB;

/// What is wrong with a credentials file. No message repeats a value.
#[derive(Debug, thiserror::Error)]
pub(crate) enum CredentialsError {
    #[error(transparent)]
    Text(#[from] TextError),
    #[error("[[origin]] number {0} {1}")]
    Entry(usize, &'static str),
}

/// The headers to send to origins, each with the URLs that it was given for.
#[derive(Default, PartialEq)]
pub(crate) struct Credentials {
    by_url: Vec<ForUrl>,
    /// From netrc. Each is for every scheme and port of its host.
    by_host: Vec<Machine>,
}

/// From the TOML file: headers for everything at or below a URL.
#[derive(PartialEq)]
struct ForUrl {
    base: Url,
    headers: HeaderMap,
}

impl Credentials {
    /// Adds the `[[origin]]` tables of a credentials file.
    pub(crate) fn add_toml(&mut self, bytes: &[u8]) -> Result<(), CredentialsError> {
        let document: Document = text::from_toml(bytes)?;
        for (number, entry) in (1..).zip(document.origin) {
            let checked = entry.check().map_err(|why| CredentialsError::Entry(number, why))?;
            self.by_url.push(checked);
        }
        Ok(())
    }

    /// Adds the `machine` entries of a netrc file.
    ///
    /// The `default` entry is left out, since it would go to any host that we are redirected to.
    pub(crate) fn add_netrc(&mut self, bytes: &[u8]) {
        let decoded = text::decode(bytes);
        let text = decoded.as_ref().map_or(text::without_mark(bytes), String::as_bytes);
        let has_secret = |one: &Machine| !one.login.is_empty() || !one.password.is_empty();
        self.by_host.extend(netrc::parse(text).into_iter().filter(has_secret));
    }

    /// The headers for exactly this URL: those of the longest entry that it lies under, or else
    /// netrc's. A user in the URL itself goes before both, and netrc may have that user's password.
    pub(crate) fn headers_for(&self, url: &Url, may_use_netrc: bool) -> HeaderMap {
        let covering = self.by_url.iter().filter(|entry| entry.covers(url));
        let longest = covering.max_by_key(|entry| entry.base.path().len());
        let mut headers = longest.map(|entry| entry.headers.clone()).unwrap_or_default();
        let mut machines = self.by_host.iter().filter(|one| may_use_netrc && is_host(one, url));
        let authorization = match Login::of(url) {
            Some(Login { user, .. }) if url.password().is_none() => {
                let own = machines.find(|machine| machine.login == user);
                Some(basic(&user, own.map_or(&[], |machine| &machine.password)))
            }
            Some(Login { user, password }) => Some(basic(&user, &password)),
            None if longest.is_some() => None,
            None => machines.next().map(|machine| basic(&machine.login, &machine.password)),
        };
        if let Some(authorization) = authorization {
            headers.insert(AUTHORIZATION, authorization);
        }
        headers
    }
}

impl ForUrl {
    /// Whether `url` has the same scheme, host and port, and whole path segments below the base.
    fn covers(&self, url: &Url) -> bool {
        let Some(rest) = url.path().strip_prefix(self.base.path().trim_end_matches('/')) else {
            return false;
        };
        self.base.origin() == url.origin() && (rest.is_empty() || rest.starts_with('/'))
    }
}

fn is_host(machine: &Machine, url: &Url) -> bool {
    let Some(host) = url.host_str() else { return false };
    // netrc writes an IPv6 address without brackets.
    host.trim_matches(['[', ']']).as_bytes().eq_ignore_ascii_case(&machine.host)
}

/// The TOML file as it is written.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    #[serde(default)]
    origin: Vec<Entry>,
}

/// One `[[origin]]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    url: String,
    user: Option<String>,
    password: Option<String>,
    bearer: Option<String>,
    #[serde(default)]
    headers: BTreeMap<String, String>,
}

impl Entry {
    /// The error completes a sentence that names the entry.
    fn check(self) -> Result<ForUrl, &'static str> {
        const BAD_CHARACTER: &str = "has a character that a header cannot hold";
        let authorization = match (self.user, self.password, self.bearer) {
            (None, None, None) => None,
            (None, None, Some(token)) => {
                Some(secret(&format!("Bearer {}", token.trim())).ok_or(BAD_CHARACTER)?)
            }
            (Some(user), password, None) => {
                Some(basic(user.trim().as_bytes(), password.unwrap_or_default().as_bytes()))
            }
            _ => return Err("needs either a user with a password, or a bearer"),
        };
        let base = match Url::parse(&self.url) {
            Ok(url) if matches!(url.scheme(), "http" | "https") => url,
            _ => return Err("needs an http or https url"),
        };
        let mut headers = HeaderMap::new();
        for (name, value) in &self.headers {
            let name: HeaderName = name.trim().parse().map_err(|_| BAD_CHARACTER)?;
            headers.append(name, secret(value).ok_or(BAD_CHARACTER)?);
        }
        if let Some(authorization) = authorization {
            headers.insert(AUTHORIZATION, authorization);
        }
        Ok(ForUrl { base, headers })
    }
}

/// A header value that is left out of debug output. `None` if a header cannot hold the text.
fn secret(text: &str) -> Option<HeaderValue> {
    let mut value = HeaderValue::from_str(text.trim()).ok()?;
    value.set_sensitive(true);
    Some(value)
}

/// The value of an `Authorization` header for HTTP Basic authentication (RFC 7617).
pub(crate) fn basic(user: &[u8], password: &[u8]) -> HeaderValue {
    let encoded = BASE64_STANDARD.encode([user, b":", password].concat());
    secret(&format!("Basic {encoded}")).expect("a header can hold Base64")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_go_only_where_they_were_given_for() {
        let mut all = Credentials::default();
        all.add_toml(b"[[origin]]\nurl = 'https://a.example/x/'\nbearer = ' t '").unwrap();
        let netrc = b"macdef m\nmachine c.example\n\nMachine B.example\r\n login u password \"p \\\"q\"\ndefault login x";
        all.add_netrc(netrc);
        let sent = |url: &str| all.headers_for(&url.parse().unwrap(), true).remove(AUTHORIZATION);
        assert_eq!(sent("https://a.example/x/y").unwrap(), "Bearer t");
        assert_eq!(sent("https://b.example/").unwrap(), basic(b"u", b"p \"q"));
        for url in [
            "http://a.example/x/",
            "https://a.example:1/x/",
            "https://a.example/xy",
            "https://c.example/",
        ] {
            assert_eq!(sent(url), None, "{url}");
        }
    }
}
