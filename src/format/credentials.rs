//! Credentials for origins: our own TOML file, and netrc.

use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hyper::header::{AUTHORIZATION, HeaderMap, HeaderName, HeaderValue};
use serde::Deserialize;
use url::Url;

use super::text::{self, TextError};

pub(crate) const MAX_LEN: u64 = super::MIB;

#[derive(Debug, thiserror::Error)]
pub(crate) enum CredentialsError {
    #[error(transparent)]
    Text(#[from] TextError),
    #[error("[[origin]] number {0} {1}")]
    Entry(usize, &'static str),
}

#[derive(Default)]
pub(crate) struct Credentials {
    by_url: Vec<(Url, HeaderMap)>,
    by_host: Vec<(String, HeaderValue)>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    #[serde(default)]
    origin: Vec<Entry>,
}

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

fn secret(text: &str) -> Option<HeaderValue> {
    let mut value = HeaderValue::from_str(text.trim()).ok()?;
    value.set_sensitive(true);
    Some(value)
}

fn basic(user: &str, password: &str) -> String {
    format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}")))
}

impl Entry {
    fn check(mut self) -> Result<(Url, HeaderMap), &'static str> {
        let url = Url::parse(&self.url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let authorization = match (self.user, self.password, self.bearer) {
            (None, None, bearer) => bearer.map(|token| format!("Bearer {}", token.trim())),
            (Some(user), password, None) => Some(basic(user.trim(), &password.unwrap_or_default())),
            _ => return Err("needs either a user with a password, or a bearer"),
        };
        self.headers.extend(authorization.map(|value| (AUTHORIZATION.to_string(), value)));
        let header = |(name, value): (&String, &String)| {
            Some((name.trim().parse::<HeaderName>().ok()?, secret(value)?))
        };
        let headers = self.headers.iter().map(header).collect::<Option<_>>();
        Ok((
            url.ok_or("needs an http or https url")?,
            headers.ok_or("has a character that a header cannot hold")?,
        ))
    }
}

impl Credentials {
    pub(crate) fn add_toml(&mut self, bytes: &[u8]) -> Result<(), CredentialsError> {
        for (number, entry) in (1..).zip(text::from_toml::<Document>(bytes)?.origin) {
            self.by_url.push(entry.check().map_err(|why| CredentialsError::Entry(number, why))?);
        }
        Ok(())
    }

    /// The `default` entry is left out, since it would go to any host that we are redirected to.
    pub(crate) fn add_netrc(&mut self, bytes: &[u8]) -> Result<(), TextError> {
        let (text, mut is_in_macro, mut words) = (text::decode(bytes)?, false, Vec::new());
        for line in text.lines().map(str::trim).filter(|line| !line.starts_with('#')) {
            is_in_macro = (is_in_macro && !line.is_empty()) || line.starts_with("macdef ");
            words.extend(split_words(if is_in_macro { "" } else { line }));
        }
        let (mut words, mut entries) = (words.into_iter(), Vec::<[String; 3]>::new());
        while let Some(word) = words.next().map(|word| word.to_ascii_lowercase()) {
            entries.extend(matches!(&*word, "machine" | "default").then(Default::default));
            let place =
                ["machine", "login", "password", "account"].iter().position(|key| *key == word);
            if let Some((place, value)) = place.and_then(|place| Some((place, words.next()?)))
                && let Some(field) = entries.last_mut().and_then(|entry| entry.get_mut(place))
            {
                *field = value;
            }
        }
        let usable =
            |[host, user, password]: [String; 3]| Some((host, secret(&basic(&user, &password))?));
        self.by_host.extend(entries.into_iter().filter_map(usable));
        Ok(())
    }

    /// The headers for exactly this URL: those of the longest entry that it lies under, or else netrc's.
    pub(crate) fn headers_for(&self, url: &Url, may_use_netrc: bool) -> HeaderMap {
        let covers = |base: &Url| {
            let rest = url.path().strip_prefix(base.path().trim_end_matches('/'));
            base.origin() == url.origin()
                && rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        let own = self
            .by_url
            .iter()
            .filter(|(base, _)| covers(base))
            .max_by_key(|(base, _)| base.path().len());
        let is_host = |host: &str| {
            url.host_str()
                .is_some_and(|own| own.trim_matches(['[', ']']).eq_ignore_ascii_case(host))
        };
        let netrc = self.by_host.iter().find(|(host, _)| may_use_netrc && is_host(host));
        let netrc = || netrc.map(|(_, value)| (AUTHORIZATION, value.clone())).into_iter().collect();
        let mut headers: HeaderMap = own.map_or_else(netrc, |(_, headers)| headers.clone());
        if !url.username().is_empty() {
            headers.remove(AUTHORIZATION);
        }
        headers
    }
}

/// Double quotes keep spaces, and within them a backslash keeps the next character.
fn split_words(line: &str) -> Vec<String> {
    let (mut chars, mut words) = (line.chars(), Vec::new());
    while let Some(first) = chars.find(|c| !c.is_whitespace()) {
        let (is_quoted, mut word) =
            (first == '"', String::from_iter(Some(first).filter(|c| *c != '"')));
        while let Some(c) =
            chars.next().filter(|c| if is_quoted { *c != '"' } else { !c.is_whitespace() })
        {
            word.extend(if is_quoted && c == '\\' { chars.next() } else { Some(c) });
        }
        words.push(word);
    }
    words
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_go_only_where_they_were_given_for() {
        let mut all = Credentials::default();
        all.add_toml(b"[[origin]]\nurl = 'https://a.example/x/'\nbearer = ' t '").unwrap();
        let netrc = b"macdef m\nmachine c.example\n\nMachine B.example\r\n login u password \"p \\\"q\"\ndefault login x";
        all.add_netrc(netrc).unwrap();
        let sent = |url: &str| all.headers_for(&url.parse().unwrap(), true).remove(AUTHORIZATION);
        assert_eq!(sent("https://a.example/x/y").unwrap(), "Bearer t");
        assert_eq!(sent("https://b.example/").unwrap(), basic("u", "p \"q"));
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
