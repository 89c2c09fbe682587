//! Shortens the names in the servers' log lines.
//!
//! An index object is named by its hash, which can be the root, and a root is a capability.

use crate::format::Escaped;
use crate::verify::SegmentId;

/// A run of this many hexadecimal digits is taken for a hash.
const MIN_HASH_DIGITS: usize = 16;
/// Enough to tell objects apart in a log, and far too few to fetch one.
const SHOWN_DIGITS: usize = 8;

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
    let mut short = String::new();
    let mut rest = text;
    while let Some(start) = rest.find(|c: char| c.is_ascii_hexdigit()) {
        let (before, from_run) = rest.split_at(start);
        let run_len = from_run.bytes().take_while(u8::is_ascii_hexdigit).count();
        let (run, after) = from_run.split_at(run_len);
        short.push_str(before);
        if run_len >= MIN_HASH_DIGITS {
            short.push_str(&run[..SHOWN_DIGITS]);
            short.push('…');
        } else {
            short.push_str(run);
        }
        rest = after;
    }
    short + rest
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
