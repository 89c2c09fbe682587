//! The `Range` and `Content-Range` headers (RFC 9110, section 14).

use std::ops::Range;

/// The value of a `Range` header for a range that is not empty.
pub(crate) fn request(range: &Range<u64>) -> String {
    format!("bytes={}-{}", range.start, range.end - 1)
}

/// Where the body of a 206 response starts, by its `Content-Range` header.
pub(crate) fn response_start(header: &str) -> Option<u64> {
    let (first, _) = strip_unit(header, ' ')?.split_once('-')?;
    number(first)
}

/// What a server should send for a `Range` header.
#[derive(Debug, PartialEq)]
pub(crate) enum Selection {
    /// The header is malformed or asks for several ranges, and may be ignored.
    Whole,
    Part(Range<u64>),
    /// The range is empty, or starts past the end of the file.
    Unsatisfiable,
}

/// Applies a `Range` header to a file of `len` bytes.
pub(crate) fn select(header: &str, len: u64) -> Selection {
    match parse_range(header, len) {
        None => Selection::Whole,
        Some(range) if range.is_empty() => Selection::Unsatisfiable,
        Some(range) => Selection::Part(range),
    }
}

/// The one range that a header asks for, cut off at `len`.
fn parse_range(header: &str, len: u64) -> Option<Range<u64>> {
    let (first, last) = strip_unit(header, '=')?.split_once('-')?;
    match (first.trim(), last.trim()) {
        ("", suffix) => Some(len.saturating_sub(number(suffix)?)..len),
        (first, "") => Some(number(first)?..len),
        (first, last) => {
            let first = number(first)?;
            let last = number(last)?;
            (first <= last).then_some(first..last.saturating_add(1).min(len))
        }
    }
}

/// What follows the unit `bytes` and the separator.
fn strip_unit(header: &str, separator: char) -> Option<&str> {
    let (unit, rest) = header.trim().split_once(separator)?;
    unit.trim().eq_ignore_ascii_case("bytes").then_some(rest)
}

/// A number too large for 64 bits is past the end of any file, not malformed.
fn number(text: &str) -> Option<u64> {
    let digits = text.trim();
    let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    if !is_number {
        return None;
    }
    Some(digits.parse().unwrap_or(u64::MAX))
}

#[cfg(test)]
mod tests {
    use super::Selection::*;
    use super::*;

    #[test]
    fn ranges_are_selected_as_the_rfc_says() {
        for (header, expected) in [
            ("bytes=0-499", Part(0..500)),
            ("Bytes=9500-", Part(9500..10_000)),
            ("bytes=-500", Part(9500..10_000)),
            ("bytes=-20000", Part(0..10_000)),
            ("bytes=5-99999999999999999999999", Part(5..10_000)),
            ("bytes=10000-", Unsatisfiable),
            ("bytes=-0", Unsatisfiable),
            ("bytes=5-4", Whole),
            ("bytes=0-0,-1", Whole),
            ("bytes=+1-2", Whole),
            ("lines=1-2", Whole),
        ] {
            assert_eq!(select(header, 10_000), expected, "{header}");
        }
    }

    #[test]
    fn a_response_says_where_it_starts() {
        assert_eq!(response_start("bytes 42-1233/*"), Some(42));
        assert_eq!(response_start("bytes */1234"), None);
    }
}
