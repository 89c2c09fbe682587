//! Gives any bytes to those readers of a server's answers that only this folder can see.

use hyper::header::{self, HeaderMap, HeaderValue};
use url::Url;

use super::bucket::listing::Page;
use super::http::redirect::Step;
use super::http::{refusal, tls};
use super::port::line;
use super::s3::ErrorDocument;

/// The first line is `Retry-After`, and the second is `Date`.
pub(crate) fn retry_after(bytes: &[u8]) -> Option<()> {
    let mut lines = str::from_utf8(bytes).ok()?.lines();
    refusal::wait_of(lines.next()?, lines.next()).map(drop)
}

/// The first line is `Location`, and each further one is a `Set-Cookie`.
pub(crate) fn redirect(bytes: &[u8]) -> Option<()> {
    let mut headers = HeaderMap::new();
    for (number, line) in bytes.split(|byte| *byte == b'\n').take(64).enumerate() {
        let name = if number == 0 { header::LOCATION } else { header::SET_COOKIE };
        headers.append(name, HeaderValue::from_bytes(line).ok()?);
    }
    let from = Url::parse("https://user:secret@a.example/x/y").ok()?;
    let mut step = Step::first(from.clone());
    step.follow(&from, &headers).ok()?;
    step.add_cookies(&mut HeaderMap::new());
    assert!(!step.shown().contains(char::is_control));
    Some(())
}

pub(crate) fn certificate_subject(bytes: &[u8]) -> Option<()> {
    tls::common_name(bytes).map(drop)
}

pub(crate) fn bucket_listing(bytes: &[u8]) -> Option<()> {
    for object in Page::parse(bytes)?.objects {
        assert!(object.path().is_none_or(|path| path.as_bytes() == object.key));
    }
    Some(())
}

pub(crate) fn bucket_error(bytes: &[u8]) -> Option<()> {
    let document = ErrorDocument::parse(bytes)?;
    for is_signed_here in [false, true] {
        assert!(!document.explain(is_signed_here).contains(char::is_control));
    }
    Some(())
}

/// A datagram as the holder of a shared port passes it on.
pub(crate) fn forwarded_datagram(bytes: &[u8]) -> Option<()> {
    line::split_address(bytes).map(drop)
}
