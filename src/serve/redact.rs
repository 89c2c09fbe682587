//! Shortens the names in the servers' log lines.
//!
//! An index object is named by its hash, which can be the root, and a root is a capability.

use crate::format::{self, Escaped};
use crate::verify::SegmentId;

/// A run of this many hexadecimal digits is taken for a hash.
const MIN_HASH_DIGITS: usize = 16;

/// The path of a request, decoded, on one line, and with its hashes shortened. The query is left out.
pub(super) fn request_path(uri: &hyper::Uri) -> String {
    let decoded: Vec<u8> = percent_encoding::percent_decode_str(uri.path()).collect();
    shorten_hashes(&Escaped(&decoded).to_string())
}

/// The start of a segment id.
pub(super) fn segment_id(id: &SegmentId) -> String {
    shorten_hashes(&id.to_string())
}

/// Cuts each long run of hexadecimal digits down to its start.
pub(super) fn shorten_hashes(text: &str) -> String {
    format::shorten_hashes(text, MIN_HASH_DIGITS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_logged_path_has_no_whole_hash_query_or_line_break() {
        let hash = "0123456789abcDEF".repeat(4);
        let encoded: String = hash.bytes().map(|byte| format!("%{byte:02x}")).collect();
        for (target, expected) in [
            (format!("/_vouchfs/objects/{hash}"), "/_vouchfs/objects/01234567…"),
            (format!("/{hash}.tree/{hash}"), "/01234567….tree/01234567…"),
            (format!("/{encoded}"), "/01234567…"),
            ("http://user:password@host/face.img?token=secret".to_owned(), "/face.img"),
            ("/caf%C3%A9%0Aforged".to_owned(), "/café\\nforged"),
        ] {
            assert_eq!(request_path(&target.parse().unwrap()), expected);
        }
    }
}
