//! Gives any bytes to those readers of a request that only this folder can see.

use super::files::{Comparison, lists_etag};
use super::redact;

/// The value of `If-Match` or `If-None-Match`. It counts as accepted if it lists the tag `"a"`.
pub(crate) fn entity_tags(bytes: &[u8]) -> Option<()> {
    let lists = |comparison| Some(lists_etag(str::from_utf8(bytes).ok()?, "\"a\"", comparison));
    let is_listed = lists(Comparison::Weak)?;
    assert!(is_listed || !lists(Comparison::Strong)?);
    is_listed.then_some(())
}

pub(crate) fn logged_path(bytes: &[u8]) -> Option<()> {
    assert!(!redact::request_path(&bytes.try_into().ok()?).contains(char::is_control));
    Some(())
}
