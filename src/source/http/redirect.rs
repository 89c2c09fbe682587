//! Where redirects lead, the cookies that they set on the way, and the shortcuts past them.

use std::num::NonZeroUsize;
use std::time::Duration;

use cookie_store::CookieStore;
use hyper::header::{self, HeaderMap, HeaderValue};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;
use url::Url;

use crate::source::{Location, SourceError};

/// Where the ranges of so many files were redirected to is remembered, for so long.
const MAX_SHORTCUTS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
const SHORTCUT_LIFE: Duration = Duration::from_secs(300);
/// Further cookies of one chain of redirects, and longer ones, are ignored.
const MAX_COOKIES: usize = 16;
const MAX_COOKIE_LEN: usize = 4096;

/// An address on the way to a file, with the cookies that earlier steps have set.
#[derive(Clone)]
pub(in crate::source) struct Step {
    pub(super) url: Url,
    cookies: CookieStore,
}

/// Where the ranges of files were last redirected to.
pub(super) struct Shortcuts(Mutex<LruCache<Url, (Step, Instant)>>);

impl Step {
    pub(in crate::source) fn first(url: Url) -> Self {
        Self { url, cookies: CookieStore::default() }
    }

    /// Whether asking for `url` is all that this step is.
    pub(super) fn is_just(&self, url: &Url) -> bool {
        self.url == *url && self.cookies.iter_any().next().is_none()
    }

    /// Goes on to where `headers` point. They are those of the answer of `from`.
    ///
    /// A user and password in a URL follow only within their scheme, host and port.
    pub(in crate::source) fn follow(
        &mut self,
        from: &Url,
        headers: &HeaderMap,
    ) -> Result<(), SourceError> {
        let target = headers.get(header::LOCATION);
        let mut to = target
            .and_then(|target| from.join(&String::from_utf8_lossy(target.as_bytes())).ok())
            .filter(|to| matches!(to.scheme(), "http" | "https"))
            .ok_or(SourceError::Protocol("redirects to no usable address"))?;
        if to.origin() == from.origin() && to.username().is_empty() {
            // These fail only for a URL without a host.
            let _ = to.set_username(from.username());
            let _ = to.set_password(from.password());
        }
        for cookie in headers.get_all(header::SET_COOKIE) {
            if let Ok(cookie) = cookie.to_str()
                && cookie.len() <= MAX_COOKIE_LEN
                && self.cookies.iter_any().count() < MAX_COOKIES
            {
                // One that is malformed, or is for another host, is ignored.
                let _ = self.cookies.parse(cookie, from);
            }
        }
        self.url = to;
        Ok(())
    }

    /// Adds its cookies to any that the user has given.
    pub(in crate::source) fn add_cookies(&self, headers: &mut HeaderMap) {
        let own = self.cookies.get_request_values(&self.url);
        let mut pairs = Vec::from_iter(own.map(|(name, value)| format!("{name}={value}")));
        if pairs.is_empty() {
            return;
        }
        let given = headers.get(header::COOKIE).and_then(|given| given.to_str().ok());
        pairs.extend(given.map(str::to_owned));
        if let Ok(value) = HeaderValue::from_str(&pairs.join("; ")) {
            headers.insert(header::COOKIE, value);
        }
    }

    /// The address as the log may show it. Its path may hold the first URL, encoded or not, or a
    /// signature, so it ends where it is more than plain names.
    pub(in crate::source) fn shown(&self) -> String {
        let mut url = self.url.clone();
        let Some((plain, _rest)) = self.url.path().split_once(['%', ':', ';', '=', '@']) else {
            return Location::Http(url).to_string();
        };
        url.set_path(plain);
        format!("{}…", Location::Http(url))
    }
}

impl Default for Shortcuts {
    fn default() -> Self {
        Self(LruCache::sparse(MAX_SHORTCUTS).into())
    }
}

impl Shortcuts {
    pub(super) fn get(&self, url: &Url) -> Option<Step> {
        let shortcuts = self.0.lock();
        let (step, since) = shortcuts.peek(url)?;
        if since.elapsed() < SHORTCUT_LIFE { Some(step.clone()) } else { None }
    }

    pub(super) fn insert(&self, url: &Url, last: Step) {
        self.0.lock().put(url.clone(), (last, Instant::now()));
    }

    pub(super) fn remove(&self, url: &Url) {
        self.0.lock().pop(url);
    }

    pub(super) fn clear(&self) {
        self.0.lock().clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_redirect_is_shown_without_a_url_that_its_path_holds() {
        let table = [
            ("http://a/dir/file?key=1", "http://a/dir/file"),
            ("http://a/via/http%3A%2F%2Fb%2F%3Fkey%3D1", "http://a/via/http…"),
            ("http://a/via/http://me:pw@b/", "http://a/via/http…"),
            ("http://a/file%253Fkey%253D1", "http://a/file…"),
        ];
        for (target, expected) in table {
            assert_eq!(Step::first(target.parse().unwrap()).shown(), expected);
        }
    }
}
