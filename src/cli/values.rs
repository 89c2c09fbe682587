//! Reads sizes and times as people type them.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::cache;
use crate::format::MIB;

const WINDOW_RANGE: RangeInclusive<u64> = MIB..=64 * 1024 * MIB;
const TIMEOUT_RANGE: RangeInclusive<Duration> =
    Duration::from_millis(100)..=Duration::from_secs(86_400);

/// Units are powers of 1,024, however they are spelled.
pub(super) fn parse_bytes(text: &str) -> Option<u64> {
    let lower = text.trim().to_ascii_lowercase();
    let binary = match lower.trim_end_matches("ib").trim_end_matches('b') {
        scaled if scaled.ends_with(char::is_alphabetic) => format!("{scaled}ib"),
        plain => plain.to_owned(),
    };
    parse_size::parse_size(binary).ok()
}

pub(super) fn parse_quota(text: &str) -> Result<u64, &'static str> {
    match parse_bytes(text) {
        Some(size @ (0 | cache::MIN_QUOTA..)) => Ok(size),
        Some(_) => Err("the smallest cache is 1M; 0 turns it off"),
        None => Err("expected a size such as 500M or 10G"),
    }
}

pub(super) fn parse_window(text: &str) -> Result<u64, &'static str> {
    let size = parse_bytes(text).filter(|size| WINDOW_RANGE.contains(size));
    size.ok_or("expected a size from 1M to 64G")
}

/// A bare number is seconds.
pub(super) fn parse_time(text: &str) -> Result<Duration, &'static str> {
    let text = text.trim().to_ascii_lowercase();
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.or_else(|| humantime::parse_duration(&text).ok()).ok_or("expected a time such as 30s")
}

pub(super) fn parse_timeout(text: &str) -> Result<Duration, &'static str> {
    let timeout = parse_time(text).ok().filter(|time| TIMEOUT_RANGE.contains(time));
    timeout.ok_or("expected a time from 100ms to 24h, such as 30s")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_times_are_read_as_people_type_them() {
        for text in ["10G", "10g", " 10 GiB ", "10GB", "10240M", "10737418240"] {
            assert_eq!(parse_quota(text), Ok(10 << 30), "{text}");
        }
        for text in ["30s", "30", "30 S", "30000ms", "0.5m"] {
            assert_eq!(parse_timeout(text), Ok(Duration::from_secs(30)), "{text}");
        }
        for text in ["", "-1", "10X", "5K", "99999999999G"] {
            assert!(parse_quota(text).is_err(), "{text}");
        }
        for text in ["", "0", "-1", "soon", "1e300"] {
            assert!(parse_timeout(text).is_err(), "{text}");
        }
    }
}
