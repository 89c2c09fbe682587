//! A page of a map as a crowd shares it. That a revision has no map is shared too.

use bytes::Bytes;

/// Word that there is no map is believed for so many seconds, since one may be added at any time.
const ABSENCE_SECONDS: u64 = 60;

/// What a member says of a page.
#[derive(Debug, PartialEq)]
pub(super) enum SharedPage {
    Stored(Bytes),
    Absent,
    /// It was absent too long ago, or by a clock that differs from ours.
    Outdated,
}

impl SharedPage {
    /// An absence travels as its Unix time, which is shorter than any page.
    pub(super) fn absence_at(unix_seconds: u64) -> Bytes {
        Bytes::copy_from_slice(&unix_seconds.to_be_bytes())
    }

    pub(super) fn parse(bytes: &Bytes, unix_seconds: u64) -> Self {
        match bytes[..].try_into().map(u64::from_be_bytes) {
            Ok(time) if time.abs_diff(unix_seconds) <= ABSENCE_SECONDS => Self::Absent,
            Ok(_) => Self::Outdated,
            Err(_) => Self::Stored(bytes.clone()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_absence_is_believed_for_a_minute_either_way() {
        let absence = SharedPage::absence_at(1000);
        let verdicts = [939, 940, 1060, 1061].map(|now| SharedPage::parse(&absence, now));
        use SharedPage::{Absent, Outdated};
        assert_eq!(verdicts, [Outdated, Absent, Absent, Outdated]);
    }
}
