//! A list of paths, as `find` prints it or an editor saves it.

use super::MIB;
use super::text::{self, TextError};

/// The longest list, in bytes.
pub(crate) const MAX_LEN: u64 = 128 * MIB;
/// The most paths in a list.
pub(crate) const MAX_PATHS: usize = 2_000_000;

/// Why a list cannot be used.
#[derive(Debug, thiserror::Error)]
pub(crate) enum PathListError {
    #[error("it passes the limit of {} MiB, or of {MAX_PATHS} paths", MAX_LEN / MIB)]
    TooLong,
    #[error(transparent)]
    Text(#[from] TextError),
}

/// Paths that each end with NUL are taken as they are. Lines lose the spaces around them.
pub(crate) fn parse(bytes: &[u8]) -> Result<Vec<Vec<u8>>, PathListError> {
    if bytes.len() as u64 > MAX_LEN {
        return Err(PathListError::TooLong);
    }
    if is_utf16(bytes) {
        return lines(text::decode(bytes)?.as_bytes());
    }
    if bytes.contains(&0) {
        return collect(bytes.split(|byte| *byte == 0));
    }
    // A name need not be UTF-8.
    lines(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes))
}

/// By its byte-order mark, or by the zero bytes of four ASCII characters at its start. Fewer could
/// be the output of `find . -print0`.
fn is_utf16(bytes: &[u8]) -> bool {
    matches!(
        bytes,
        [0xff, 0xfe, ..]
            | [0xfe, 0xff, ..]
            | [1..=255, 0, 1..=255, 0, 1..=255, 0, 1..=255, 0, ..]
            | [0, 1..=255, 0, 1..=255, 0, 1..=255, 0, 1..=255, ..]
    )
}

fn lines(bytes: &[u8]) -> Result<Vec<Vec<u8>>, PathListError> {
    collect(bytes.split(|byte| matches!(byte, b'\n' | b'\r' | 0)).map(<[u8]>::trim_ascii))
}

fn collect<'a>(paths: impl Iterator<Item = &'a [u8]>) -> Result<Vec<Vec<u8>>, PathListError> {
    let paths = paths.filter(|path| !path.is_empty()).take(MAX_PATHS + 1);
    let paths = Vec::from_iter(paths.map(<[u8]>::to_vec));
    if paths.len() > MAX_PATHS { Err(PathListError::TooLong) } else { Ok(paths) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_gives_the_same_paths_however_it_was_saved() {
        let text = "dir/a b\nä\n";
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| {
            Vec::from_iter(text.encode_utf16().flat_map(order))
        };
        for saved in [
            text.into(),
            "\u{feff} dir/a b\t\r\n\r\nä".into(),
            "dir/a b\0ä\0".into(),
            utf16(text, u16::to_le_bytes),
            utf16(text, u16::to_be_bytes),
            utf16("\u{feff}dir/a b\r\nä\r\n", u16::to_le_bytes),
        ] {
            assert_eq!(parse(&saved).unwrap(), ["dir/a b".as_bytes(), "ä".as_bytes()]);
        }
    }

    #[test]
    fn any_name_can_be_listed_with_nul() {
        assert_eq!(parse(b".\0./ a\n\xff \0").unwrap(), [&b"."[..], b"./ a\n\xff "]);
        assert_eq!(parse(b"\xe4\n").unwrap(), [b"\xe4"]);
    }

    #[test]
    fn too_many_paths_are_refused() {
        assert!(matches!(parse(&b"a\n".repeat(MAX_PATHS + 1)), Err(PathListError::TooLong)));
    }
}
