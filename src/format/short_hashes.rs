//! Shortens the hashes in text for a log or a message, since an object's name can be the root.

/// Enough to tell objects apart, and far too few to fetch one.
const SHOWN_DIGITS: usize = 8;

/// Cuts each run of at least `min_digits` hexadecimal digits down to its start.
pub(crate) fn shorten_hashes(text: &str, min_digits: usize) -> String {
    let mut short = String::new();
    let mut rest = text;
    while let Some(start) = rest.find(|c: char| c.is_ascii_hexdigit()) {
        let (before, from_run) = rest.split_at(start);
        let run_len = from_run.bytes().take_while(u8::is_ascii_hexdigit).count();
        let (run, after) = from_run.split_at(run_len);
        short.push_str(before);
        if run_len >= min_digits && run_len > SHOWN_DIGITS {
            short.push_str(&run[..SHOWN_DIGITS]);
            short.push('…');
        } else {
            short.push_str(run);
        }
        rest = after;
    }
    short + rest
}
