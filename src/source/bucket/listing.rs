//! Lists the keys below a prefix, with ListObjectsV2.
//!
//! `object_store` would fail a whole listing for one key that is no path, and hide the slash that ends a folder's.

use std::time::SystemTime;

use hyper::Method;
use percent_encoding::{percent_decode_str, percent_encode};
use roxmltree::{Document, Node};

use super::{Bucket, BucketError};
use crate::format::{MIB, TreePath};
use crate::source::SourceError;
use crate::source::location::ESCAPED;

/// A page has up to 1,000 keys of 1,024 bytes, which encoding can triple.
const MAX_PAGE_LEN: u64 = 16 * MIB;
const MAX_KEYS: usize = 10_000_000;
const MAX_PAGES: usize = 100_000;
const MALFORMED: SourceError = SourceError::Protocol("sent a listing that cannot be read");
const TOO_MANY: SourceError =
    SourceError::Protocol("has more keys there than the limit of 10,000,000");

/// An object, as a listing shows it.
pub(crate) struct Listed {
    /// Without the prefix. It need not be a path.
    pub(crate) key: Vec<u8>,
    pub(crate) len: u64,
    pub(crate) modified: SystemTime,
    pub(crate) etag: String,
}

pub(in crate::source) struct Page {
    pub(in crate::source) objects: Vec<Listed>,
    next_token: Option<String>,
}

impl Listed {
    /// `None` unless the key is a path, spelled in the one way.
    pub(crate) fn path(&self) -> Option<TreePath> {
        TreePath::parse(&self.key).ok().filter(|path| path.as_bytes() == self.key && !path.is_top())
    }
}

impl Bucket {
    /// Calls `visit` for each object below `folder`.
    pub(crate) async fn list(
        &self,
        folder: &TreePath,
        mut visit: impl FnMut(Listed),
    ) -> Result<(), BucketError> {
        let failed = |cause| self.error("list", folder, cause);
        let own_prefix = self.prefix_of(&TreePath::default());
        let prefix = self.prefix_of(folder);
        let mut token = None;
        let mut count = 0;
        for _ in 0..MAX_PAGES {
            let page = self.page(&prefix, token.as_deref()).await.map_err(failed)?;
            count += page.objects.len();
            if count > MAX_KEYS {
                break;
            }
            for object in page.objects {
                let key =
                    object.key.strip_prefix(&own_prefix[..]).ok_or_else(|| failed(MALFORMED))?;
                visit(Listed { key: key.to_vec(), ..object });
            }
            match page.next_token {
                None => return Ok(()),
                next if next == token => return Err(failed(MALFORMED)),
                next => token = next,
            }
        }
        Err(failed(TOO_MANY))
    }

    fn prefix_of(&self, folder: &TreePath) -> Vec<u8> {
        let mut prefix = self.link.key_of(folder);
        while prefix.pop_if(|last| *last == b'/').is_some() {}
        if !prefix.is_empty() {
            prefix.push(b'/');
        }
        prefix
    }

    async fn page(&self, prefix: &[u8], token: Option<&str>) -> Result<Page, SourceError> {
        let mut query =
            format!("list-type=2&encoding-type=url&prefix={}", percent_encode(prefix, ESCAPED));
        if let Some(token) = token {
            query += &format!("&continuation-token={}", percent_encode(token.as_bytes(), ESCAPED));
        }
        let mut request = self.link.request(Method::GET, &TreePath::default());
        request.url.set_path("/");
        request.url.set_query(Some(&query));
        Page::parse(self.link.call(request, MAX_PAGE_LEN).await?.body()).ok_or(MALFORMED)
    }
}

impl Page {
    pub(in crate::source) fn parse(body: &[u8]) -> Option<Self> {
        let document = Document::parse(str::from_utf8(body).ok()?.trim()).ok()?;
        let root = document.root_element();
        if root.tag_name().name() != "ListBucketResult" {
            return None;
        }
        // Not every server encodes when it is asked to.
        let is_encoded = field(root, "EncodingType") == Some("url");
        let mut objects = Vec::new();
        for item in root.children().filter(|child| child.tag_name().name() == "Contents") {
            let key = field(item, "Key")?;
            objects.push(Listed {
                key: if is_encoded { decode(key) } else { key.into() },
                len: field(item, "Size")?.parse().ok()?,
                modified: humantime::parse_rfc3339_weak(field(item, "LastModified")?).ok()?,
                etag: field(item, "ETag").unwrap_or_default().to_owned(),
            });
        }
        let next_token = match field(root, "IsTruncated") {
            Some("true") => Some(field(root, "NextContinuationToken")?.to_owned()),
            _ => None,
        };
        Some(Self { objects, next_token })
    }
}

fn field<'a>(parent: Node<'a, '_>, name: &str) -> Option<&'a str> {
    parent.children().find(|child| child.tag_name().name() == name)?.text()
}

/// Amazon writes a space as `+`.
fn decode(key: &str) -> Vec<u8> {
    percent_decode_str(&key.replace('+', " ")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key_of(encoding: &str, key: &str) -> Vec<u8> {
        let body = format!(
            "<ListBucketResult>{encoding}<Contents><Key>{key}</Key><Size>1</Size>\
             <LastModified>2009-10-12T17:50:30.000Z</LastModified></Contents></ListBucketResult>"
        );
        Page::parse(body.as_bytes()).unwrap().objects.remove(0).key
    }

    #[test]
    fn a_key_is_decoded_only_if_the_server_says_that_it_is_encoded() {
        assert_eq!(key_of("<EncodingType>url</EncodingType>", "a+b%2B%0A"), b"a b+\n");
        assert_eq!(key_of("", "a+b%2B&amp;"), b"a+b%2B&");
    }

    #[test]
    fn a_cut_listing_without_a_token_is_not_taken_for_a_whole_one() {
        let body = "<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>";
        assert!(Page::parse(body.as_bytes()).is_none());
    }
}
