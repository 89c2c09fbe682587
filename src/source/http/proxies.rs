//! Chooses the proxy for a request, from the options or else from the variables that curl reads.

use url::Url;

use crate::format::proxy::{NoProxy, Proxy, ProxyError};
use crate::source::SourceError;

/// The proxy for each scheme. The default has none.
#[derive(Clone, Default)]
pub(crate) struct Proxies {
    http: Option<Setting>,
    https: Option<Setting>,
    exceptions: NoProxy,
}

/// What one option or variable says. An unusable value is an error only for the requests that need it.
#[derive(Clone)]
struct Setting {
    name: &'static str,
    proxy: Result<Proxy, ProxyError>,
}

impl Proxies {
    /// `proxy` and `exceptions` are those of the options, and each replaces its variables.
    pub(crate) fn new(proxy: Option<Proxy>, exceptions: Option<&str>) -> Self {
        let listed = first_variable(&["no_proxy", "NO_PROXY"]).map(|(_, list)| list);
        let exceptions = NoProxy::parse(exceptions.or(listed.as_deref()).unwrap_or_default());
        if let Some(proxy) = proxy {
            let given = Some(Setting { name: "--proxy", proxy: Ok(proxy) });
            return Self { http: given.clone(), https: given, exceptions };
        }
        let mut for_http = vec!["http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"];
        // A web server sets `HTTP_PROXY` for a CGI program from a header that anyone can send.
        if std::env::var_os("REQUEST_METHOD").is_some() {
            for_http.retain(|name| *name != "HTTP_PROXY");
        }
        Self {
            http: Setting::first_of(&for_http),
            https: Setting::first_of(&["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"]),
            exceptions,
        }
    }

    pub(super) fn for_url(&self, url: &Url) -> Result<Option<&Proxy>, SourceError> {
        if url.host().is_some_and(|host| self.exceptions.contains(&host)) {
            return Ok(None);
        }
        match if url.scheme() == "https" { &self.https } else { &self.http } {
            None => Ok(None),
            Some(Setting { proxy: Ok(proxy), .. }) => Ok(Some(proxy)),
            Some(Setting { name, proxy: Err(error) }) => {
                Err(SourceError::Proxy(format!("${name} {error}")))
            }
        }
    }
}

impl Setting {
    fn first_of(names: &[&'static str]) -> Option<Self> {
        first_variable(names).map(|(name, value)| Self { name, proxy: Proxy::parse(&value) })
    }
}

/// An empty variable counts as not set.
fn first_variable(names: &[&'static str]) -> Option<(&'static str, String)> {
    names.iter().find_map(|name| {
        let value = std::env::var_os(name)?.to_string_lossy().into_owned();
        if value.trim().is_empty() { None } else { Some((*name, value)) }
    })
}
