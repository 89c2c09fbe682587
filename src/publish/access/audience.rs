//! Who may read a copy, in the terms that its owner, group and ACL can express.

use std::fmt;

/// An audience is kept for every copy, so it has a fixed size. Further readers are left out.
const MAX_NAMED_READERS: usize = 4;

/// A user or a group. They sort as the entries of an ACL do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(in crate::publish) enum Reader {
    User(u32),
    Group(u32),
}

/// The readers that need an ACL entry, in order.
type NamedReaders = [Option<Reader>; MAX_NAMED_READERS];

/// Who may read a copy besides the publisher.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::publish) enum Audience {
    Everyone,
    Only { user: Option<u32>, group: Option<u32>, named: NamedReaders },
}

impl Audience {
    pub(in crate::publish) const PUBLISHER: Self = Self::owner(None);

    /// The publisher, and the user who is to own the copy.
    pub(in crate::publish) const fn owner(user: Option<u32>) -> Self {
        Self::Only { user, group: None, named: [None; MAX_NAMED_READERS] }
    }

    /// `user` and `group` are to own the copy. The rest of `readers` get ACL entries.
    pub(super) fn only(user: Option<u32>, group: Option<u32>, mut readers: Vec<Reader>) -> Self {
        let owners = [user.map(Reader::User), group.map(Reader::Group)];
        readers.retain(|reader| !owners.contains(&Some(*reader)));
        readers.sort_unstable();
        readers.dedup();
        Self::Only { user, group, named: std::array::from_fn(|index| readers.get(index).copied()) }
    }

    /// The audience of bytes that two files share.
    pub(in crate::publish) fn or(self, other: Self) -> Self {
        match (self, other) {
            (
                Self::Only { user, group, .. },
                Self::Only { user: other_user, group: other_group, .. },
            ) => {
                let readers = [self.listed(), other.listed()].concat();
                Self::only(user.max(other_user), group.max(other_group), readers)
            }
            _ => Self::Everyone,
        }
    }

    /// Whether all of `other` are in this audience.
    pub(in crate::publish) fn covers(self, other: Self) -> bool {
        match (self, other) {
            (Self::Everyone, _) => true,
            (_, Self::Everyone) => false,
            _ => other.listed().iter().all(|reader| self.listed().contains(reader)),
        }
    }

    /// Without the listed readers that `keep` refuses.
    pub(super) fn retain(self, keep: impl Fn(Reader) -> bool) -> Self {
        let Self::Only { user, group, named } = self else { return self };
        Self::only(
            user.filter(|user| keep(Reader::User(*user))),
            group.filter(|group| keep(Reader::Group(*group))),
            named.into_iter().flatten().filter(|reader| keep(*reader)).collect(),
        )
    }

    /// The users and groups that it lists. "Everyone" lists none.
    pub(super) fn listed(self) -> Vec<Reader> {
        let Self::Only { user, group, named } = self else { return Vec::new() };
        let owners = [user.map(Reader::User), group.map(Reader::Group)];
        owners.into_iter().chain(named).flatten().collect()
    }
}

impl fmt::Display for Audience {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::Everyone {
            return f.write_str("everyone");
        }
        f.write_str("you")?;
        for reader in self.listed() {
            match reader {
                Reader::User(user) => write!(f, " and user {user}")?,
                Reader::Group(group) => write!(f, " and group {group}")?,
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shared_bytes_have_the_readers_of_both_files_up_to_the_limit() {
        let group = |id| Audience::only(None, Some(id), Vec::new());
        let both = group(1).or(group(2));
        assert!(both.covers(group(1)) && both.covers(group(2)));
        assert!(!group(2).covers(both) && !both.covers(Audience::Everyone));
        let many = (3..20).map(group).fold(both, Audience::or);
        assert_eq!(many.listed().len(), 1 + MAX_NAMED_READERS);
    }
}
