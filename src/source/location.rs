//! A URL, a local path, or an address in a CCNx or NDN network or a swarm.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use url::{Position, Url};

use crate::format::icn::{IcnName, UriError};
use crate::format::swarm::SwarmTextError;
use crate::format::{Escaped, Name, TreePath, shorten_hashes};

/// Everything but the unreserved characters of RFC 3986, so that no server reads a name as syntax.
pub(super) const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// What a URL would read as syntax in the key of a bucket.
const NOT_LITERAL: &AsciiSet = &CONTROLS.add(b'%').add(b'?').add(b'#').add(b' ');
/// The name of an index object or a FLIC object is no shorter. A Git commit's is, and is shown whole.
const MIN_HASH_DIGITS: usize = 56;

/// Why text is not an address.
#[derive(Debug, thiserror::Error)]
pub(crate) enum LocationError {
    #[error("the URL is malformed: {0}")]
    Url(#[from] url::ParseError),
    #[error(
        "\"{0}:\" addresses are not supported; use http, https, s3, ccnx, ndn, tswift, udp, tcp, unix or a local path"
    )]
    Scheme(String),
    #[error(transparent)]
    Name(#[from] UriError),
    #[error(transparent)]
    Swarm(#[from] SwarmTextError),
    #[error("it is not a usable path")]
    Path,
    #[error("no URL can name a key that has \".\" or \"..\" between slashes")]
    DotsInKey,
    #[error("a list from the network cannot name local files or, unless it is in S3, buckets")]
    LocalFromRemote,
}

/// The address of a source, or of a file in it. It may hold secrets, which `Display` leaves out.
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Location {
    /// Also an `s3:` address, which becomes an HTTP one for each request.
    Http(Url),
    /// Always absolute, since a daemon leaves its working directory.
    Local(PathBuf),
    /// A `ccnx:` or `ndn:` name, perhaps with a forwarder as its host.
    Named(Url),
    /// A CCNx or NDN forwarder or producer, by `udp:`, `tcp:` or `unix:`.
    Forwarder(Url),
    /// A `tswift:` address, perhaps with a first peer as its host.
    Swarm(Url),
}

impl Location {
    pub(crate) fn parse(text: &OsStr) -> Result<Self, LocationError> {
        match text.to_str().map(str::trim).filter(|text| has_scheme(text)) {
            Some(url) => Self::from_url(parse_url(url)?),
            None => std::path::absolute(text).map(Self::Local).map_err(|_| LocationError::Path),
        }
    }

    fn from_url(url: Url) -> Result<Self, LocationError> {
        match url.scheme() {
            "http" | "https" => Ok(Self::Http(url)),
            "s3" if url.has_host() => Ok(Self::Http(url)),
            "ccnx" | "ndn" => name_in(&url).map(|_| Self::Named(url)),
            "udp" | "tcp" if url.has_host() => Ok(Self::Forwarder(url)),
            "tswift" => Ok(Self::Swarm(url)),
            "unix" => Ok(Self::Forwarder(url)),
            "file" => url.to_file_path().map(Self::Local).map_err(|()| LocationError::Path),
            other => Err(LocationError::Scheme(other.to_owned())),
        }
    }

    /// Reads an address that stands in the file at this location.
    pub(crate) fn resolve(&self, reference: &str) -> Result<Self, LocationError> {
        match self {
            Self::Http(base) => Self::resolve_remote(base, reference),
            Self::Local(_) if has_scheme(reference) => Self::from_url(parse_url(reference)?),
            Self::Named(_) | Self::Forwarder(_) | Self::Swarm(_) => Err(LocationError::Path),
            Self::Local(file) => Ok(Self::Local(file.parent().unwrap_or(file).join(reference))),
        }
    }

    fn resolve_remote(base: &Url, reference: &str) -> Result<Self, LocationError> {
        let url = match base.scheme() {
            _ if has_scheme(reference) => parse_url(reference)?,
            "s3" => base.join(&as_literal(reference))?,
            _ => base.join(reference)?,
        };
        let mut target = Self::from_url(url)?;
        let uses_our_access = match &target {
            Self::Local(_) => true,
            Self::Forwarder(url) => url.scheme() == "unix",
            // It would be read with our own AWS credentials.
            Self::Http(url) => url.scheme() == "s3" && base.scheme() != "s3",
            Self::Named(_) | Self::Swarm(_) => false,
        };
        if uses_our_access {
            return Err(LocationError::LocalFromRemote);
        }
        // A relative address on the same server keeps the query, which may be an access token.
        if let Self::Http(url) = &mut target
            && url.query().is_none()
            && url.origin() == base.origin()
            && !has_scheme(reference)
        {
            url.set_query(base.query());
        }
        Ok(target)
    }

    /// The address of `path` below this folder. A URL keeps its query, which may be an access token.
    pub(crate) fn join(&self, path: &TreePath) -> Self {
        match self {
            _ if path.is_top() => self.clone(),
            Self::Named(_) | Self::Forwarder(_) | Self::Swarm(_) => self.clone(),
            Self::Local(dir) => Self::Local(dir.join(path.as_path())),
            Self::Http(base) => {
                let mut joined = base.path().trim_end_matches('/').to_owned();
                for name in path.components() {
                    joined.push('/');
                    joined.extend(percent_encode(name, ESCAPED));
                }
                let mut url = base.clone();
                url.set_path(&joined);
                Self::Http(url)
            }
        }
    }

    pub(crate) fn parent(&self) -> Self {
        match self {
            Self::Named(_) | Self::Forwarder(_) | Self::Swarm(_) => self.clone(),
            Self::Local(path) => Self::Local(path.parent().unwrap_or(path).to_owned()),
            Self::Http(url) => {
                let mut parent = url.clone();
                let path = url.path().trim_end_matches('/');
                parent.set_path(&path[..path.rfind('/').map_or(0, |slash| slash + 1)]);
                Self::Http(parent)
            }
        }
    }

    /// The last component of the path.
    pub(crate) fn name(&self) -> Option<Name> {
        match self {
            Self::Local(path) => Name::new(path.file_name()?.as_bytes()).ok(),
            Self::Http(url) | Self::Named(url) | Self::Forwarder(url) | Self::Swarm(url) => {
                let last = url.path().trim_end_matches('/').rsplit('/').next()?;
                Name::new(&percent_decode_str(last).collect::<Vec<_>>()).ok()
            }
        }
    }

    /// True for a local directory and for a URL that ends in a slash.
    pub(crate) fn is_folder(&self) -> bool {
        match self {
            Self::Local(path) => path.is_dir(),
            Self::Http(url) => url.path().is_empty() || url.path().ends_with('/'),
            Self::Named(_) | Self::Forwarder(_) | Self::Swarm(_) => false,
        }
    }

    pub(crate) fn as_local(&self) -> Option<&Path> {
        match self {
            Self::Local(path) => Some(path),
            _ => None,
        }
    }

    pub(crate) fn icn_name(&self) -> Option<IcnName> {
        let Self::Named(url) = self else { return None };
        name_in(url).ok()
    }

    /// The forwarder that a name is asked at: its host, or else the usual one on this machine.
    pub(crate) fn forwarder(&self) -> Option<Self> {
        let Self::Named(url) = self else { return None };
        let mut address = match (url.authority(), url.scheme()) {
            ("", "ndn") => Url::parse("unix:///run/nfd/nfd.sock"),
            ("", _) => Url::parse("udp://127.0.0.1"),
            (host, _) => Url::parse(&format!("udp://{host}")),
        }
        .ok()?;
        address.set_query(url.query());
        Some(Self::Forwarder(address))
    }

    /// Whether nobody on the network can change what is read from here.
    pub(crate) fn is_secure(&self) -> bool {
        matches!(self, Self::Local(_)) || matches!(self, Self::Http(url) if url.scheme() != "http")
    }

    /// The whole address, secrets included, for use as a key.
    pub(crate) fn expose(&self) -> &[u8] {
        match self {
            Self::Local(path) => path.as_os_str().as_bytes(),
            Self::Http(url) | Self::Named(url) | Self::Forwarder(url) | Self::Swarm(url) => {
                url.as_str().trim_end_matches('/').as_bytes()
            }
        }
    }
}

/// All that follows the bucket in an `s3:` address is the key, as it is for `aws s3`.
fn parse_url(text: &str) -> Result<Url, LocationError> {
    match text.split_once("://") {
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case("s3") => {
            if rest.split('/').any(|name| name == "." || name == "..") {
                return Err(LocationError::DotsInKey);
            }
            Ok(Url::parse(&format!("s3://{}", as_literal(rest)))?)
        }
        _ => Ok(Url::parse(text)?),
    }
}

fn as_literal(key: &str) -> String {
    percent_encode(key.as_bytes(), NOT_LITERAL).to_string()
}

fn name_in(url: &Url) -> Result<IcnName, LocationError> {
    Ok(format!("{}:{}", url.scheme(), url.path()).parse()?)
}

/// Whether `text` is a URL rather than a path.
fn has_scheme(text: &str) -> bool {
    let is_name_scheme = |scheme: &str| {
        ["ccnx", "ndn", "tswift"].iter().any(|known| scheme.eq_ignore_ascii_case(known))
    };
    let is_any_scheme = |scheme: &str| {
        !scheme.is_empty() && scheme.bytes().all(|byte| byte.is_ascii_alphanumeric())
    };
    // A name needs no host, so one slash is enough.
    text.split_once(":/").is_some_and(|(scheme, _)| is_name_scheme(scheme))
        || text.split_once("://").is_some_and(|(scheme, _)| is_any_scheme(scheme))
}

/// Leaves out passwords, queries and the root of a swarm. Shortens hashes, since an object that is
/// named by its hash can be the root.
impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let address = match self {
            Self::Local(path) => without_url_secrets(&Escaped::path(path).to_string()),
            Self::Http(url) if url.scheme() == "s3" => {
                let key = Vec::from_iter(percent_decode_str(url.path()));
                format!("s3://{}{}", host_and_port(url), Escaped(&key))
            }
            Self::Swarm(url) => format!("tswift://{}/", host_and_port(url)),
            Self::Http(url) | Self::Named(url) | Self::Forwarder(url) if url.has_authority() => {
                format!("{}://{}{}", url.scheme(), host_and_port(url), url.path())
            }
            Self::Http(url) | Self::Named(url) | Self::Forwarder(url) => {
                format!("{}:{}", url.scheme(), url.path())
            }
        };
        f.write_str(&shorten_hashes(&address, MIN_HASH_DIGITS))
    }
}

/// A mistyped URL is taken for a path. This leaves out what looks like its password and its query.
fn without_url_secrets(path: &str) -> String {
    let path = match path.split_once('?') {
        Some((before, _query)) => format!("{before}?…"),
        None => path.to_owned(),
    };
    let without_password = |name: &str| match name.rsplit_once('@') {
        Some((user, host)) if user.contains(':') => format!("…@{host}"),
        _ => name.to_owned(),
    };
    Vec::from_iter(path.split('/').map(without_password)).join("/")
}

fn host_and_port(url: &Url) -> &str {
    &url[Position::BeforeHost..Position::AfterPort]
}

impl fmt::Debug for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(text: &str) -> Location {
        Location::parse(text.as_ref()).unwrap()
    }

    #[test]
    fn names_are_encoded_once_and_secrets_are_not_shown() {
        let path = TreePath::parse(b"a b/%2e%2e/?#+\\\xff").unwrap();
        let file = at(" HTTP://me:pw@example.org/x%20y/?token=1").join(&path);
        let shown = "http://example.org/x%20y/a%20b/%252e%252e/%3F%23%2B%5C%FF";
        assert_eq!(file.to_string(), shown);
        assert_eq!(file.expose(), (shown.replace("//", "//me:pw@") + "?token=1").as_bytes());
        assert_eq!(file.name().unwrap().as_bytes(), b"?#+\\\xff");
    }

    #[test]
    fn no_kind_of_address_shows_a_root_a_password_or_a_query() {
        let root = "0123456789abcdef".repeat(4);
        let table = [
            ("https://me:pw@host:8443/objects/ROOT?key=1", "https://host:8443/objects/01234567…"),
            ("s3://bucket/ROOT/ROOT.ci", "s3://bucket/01234567…/01234567….ci"),
            ("/srv/_vouchfs/flic/ROOT", "/srv/_vouchfs/flic/01234567…"),
            ("/cwd/http:/me:pw@host/?key=1", "/cwd/http:/…@host/?…"),
            ("/cwd/me:pw@host/file", "/cwd/…@host/file"),
            ("/home/me@work/12:00", "/home/me@work/12:00"),
            ("ndn:/site/sha256digest=ROOT", "ndn:/site/sha256digest=01234567…"),
            ("ccnx://me:pw@host:9695/site?key=1", "ccnx://host:9695/site"),
            ("udp://me:pw@[::1]:9695?key=1", "udp://[::1]:9695"),
            ("unix:///run/nfd.sock?key=1", "unix:///run/nfd.sock"),
            ("tswift://me:pw@host:7000/ROOT?size=1", "tswift://host:7000/"),
        ];
        for (address, shown) in table {
            assert_eq!(at(&address.replace("ROOT", &root)).to_string(), shown);
        }
    }

    #[test]
    fn the_key_of_a_bucket_is_literal() {
        for name in ["v1+build5", "a#b", "a?b=c", "a%20b", "a b", "%2e%2e", "é\\"] {
            let address = format!("s3://bucket/{name}");
            assert_eq!(at(&address).name().unwrap().as_bytes(), name.as_bytes());
            assert_eq!(at(&address).to_string(), address);
            assert_eq!(at("s3://bucket/list.toml").resolve(name).unwrap(), at(&address));
        }
        assert!(Location::parse("s3://bucket/a/../b".as_ref()).is_err());
    }

    #[test]
    fn a_remote_list_cannot_reach_local_files() {
        let list = at("https://example.org/a/list.toml");
        assert!(matches!(list.resolve("file:///etc"), Err(LocationError::LocalFromRemote)));
        assert_eq!(list.resolve("/etc").unwrap(), at("https://example.org/etc"));
        assert_eq!(at("/a/list.toml").resolve("b").unwrap(), at("/a/b"));
    }
}
