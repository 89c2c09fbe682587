//! Works out who can read a file, or pass through a directory, from its mode and POSIX ACL.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::io::Errno;

use super::audience::{Audience, Reader};

/// The extended attribute in which Linux keeps the access ACL.
pub(super) const ACL_ATTRIBUTE: &str = "system.posix_acl_access";
const ACL_HEADER: [u8; 4] = 2u32.to_le_bytes();
/// Room for a usual ACL, and then for the largest attribute that Linux allows.
const ACL_BUFFER_LENS: [usize; 2] = [256, 65_536];

const ACL_USER_OBJ: u16 = 0x01;
const ACL_USER: u16 = 0x02;
const ACL_GROUP_OBJ: u16 = 0x04;
const ACL_GROUP: u16 = 0x08;
const ACL_MASK: u16 = 0x10;
const ACL_OTHER: u16 = 0x20;

/// The id of an entry that names nobody.
const ACL_UNDEFINED_ID: u32 = u32::MAX;

const READ: u32 = 0o4;
const WRITE: u32 = 0o2;
const SEARCH: u32 = 0o1;

/// Those who are certain to have access, whatever other groups they are in.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::publish) enum Readers {
    Everyone,
    Only { users: Vec<u32>, groups: Vec<u32> },
}

/// One entry of an ACL, or one of the three classes of a mode, after the mask.
struct Rule {
    subject: Subject,
    permissions: u32,
}

enum Subject {
    User(u32),
    Group(u32),
    Other,
}

impl Readers {
    pub(in crate::publish) const NOBODY: Self =
        Self::Only { users: Vec::new(), groups: Vec::new() };

    /// Who can read this file, or pass through this directory, once they have reached it.
    pub(in crate::publish) fn of(file: &File) -> io::Result<Self> {
        Self::from_permissions(&file.metadata()?, read_acl(file)?)
    }

    /// Who can pass the published `folder`. `None` if `destination` lies within it, since the folder
    /// then keeps people from the copies just as it keeps them from the files.
    pub(in crate::publish) fn of_published_folder(
        folder: &Path,
        destination: &Path,
    ) -> io::Result<Option<Self>> {
        if destination.canonicalize()?.starts_with(folder.canonicalize()?) {
            return Ok(None);
        }
        let acl = fetch_acl(|buffer| rustix::fs::getxattr(folder, ACL_ATTRIBUTE, buffer))?;
        Self::from_permissions(&folder.metadata()?, acl).map(Some)
    }

    /// Who can reach a single file. The folder that holds it counts as the published one.
    pub(in crate::publish) fn above_file(file: &Path, destination: &Path) -> io::Result<Self> {
        let file = file.canonicalize()?;
        let readers = Self::of_published_folder(file.parent().unwrap_or(&file), destination)?;
        Ok(readers.unwrap_or(Self::Everyone))
    }

    /// Those who are among both.
    pub(in crate::publish) fn and(&self, other: &Self) -> Self {
        match (self, other) {
            (Self::Everyone, narrower) | (narrower, Self::Everyone) => narrower.clone(),
            (Self::Only { users, groups }, Self::Only { users: others, groups: other_groups }) => {
                Self::Only { users: common(users, others), groups: common(groups, other_groups) }
            }
        }
    }

    /// Whether all of `other` are among these.
    pub(super) fn covers(&self, other: &Self) -> bool {
        other.and(self) == *other
    }

    pub(super) fn includes(&self, reader: Reader) -> bool {
        *self == Self::Everyone || self.listed().contains(&reader)
    }

    /// The users and groups that it lists. "Everyone" lists none.
    pub(super) fn listed(&self) -> Vec<Reader> {
        let Self::Only { users, groups } = self else { return Vec::new() };
        let users = users.iter().copied().map(Reader::User);
        users.chain(groups.iter().copied().map(Reader::Group)).collect()
    }

    pub(in crate::publish) fn from_permissions(
        metadata: &Metadata,
        acl: Option<Vec<u8>>,
    ) -> io::Result<Self> {
        let rules = match acl {
            Some(acl) => acl_rules(&acl, metadata)?,
            None => mode_rules(metadata),
        };
        let needed = if metadata.is_dir() { SEARCH } else { READ };
        Ok(Self::allowed_by(&rules, needed))
    }

    fn allowed_by(rules: &[Rule], needed: u32) -> Self {
        let mut users = Vec::new();
        let mut groups = Vec::new();
        let mut denies_someone = false;
        let mut denies_a_user = false;
        for rule in rules {
            let is_allowed = rule.permissions & needed != 0;
            match rule.subject {
                // No rule binds root.
                Subject::User(0) => {}
                Subject::User(user) if is_allowed => users.push(user),
                Subject::Group(group) if is_allowed => groups.push(group),
                Subject::Other if is_allowed => {}
                Subject::User(_) => denies_a_user = true,
                Subject::Group(_) | Subject::Other => denies_someone = true,
            }
        }
        if denies_a_user {
            // That user may be a member of any of the groups.
            return Self::Only { users, groups: Vec::new() };
        }
        if denies_someone { Self::Only { users, groups } } else { Self::Everyone }
    }
}

fn common(ours: &[u32], theirs: &[u32]) -> Vec<u32> {
    ours.iter().copied().filter(|id| theirs.contains(id)).collect()
}

/// The access ACL as Linux encodes it, or `None` if the mode says everything.
pub(super) fn read_acl(file: &File) -> io::Result<Option<Vec<u8>>> {
    fetch_acl(|buffer| rustix::fs::fgetxattr(file, ACL_ATTRIBUTE, buffer))
}

/// The ACL that a copy for `audience` needs, as Linux encodes it, or `None` if a mode will do.
pub(super) fn acl_for(audience: Audience) -> Option<Vec<u8>> {
    let Audience::Only { group, named: named @ [Some(_), ..], .. } = audience else { return None };
    let group_permissions = if group.is_some() { READ } else { 0 };
    let mut entries = vec![
        (ACL_USER_OBJ, ACL_UNDEFINED_ID, READ | WRITE),
        (ACL_GROUP_OBJ, ACL_UNDEFINED_ID, group_permissions),
        (ACL_MASK, ACL_UNDEFINED_ID, READ),
        (ACL_OTHER, ACL_UNDEFINED_ID, 0),
    ];
    for reader in named.into_iter().flatten() {
        entries.push(match reader {
            Reader::User(user) => (ACL_USER, user, READ),
            Reader::Group(group) => (ACL_GROUP, group, READ),
        });
    }
    entries.sort_unstable();
    let mut acl = ACL_HEADER.to_vec();
    for (tag, id, permissions) in entries {
        acl.extend(tag.to_le_bytes());
        acl.extend((permissions as u16).to_le_bytes());
        acl.extend(id.to_le_bytes());
    }
    Some(acl)
}

fn fetch_acl(get: impl Fn(&mut [u8]) -> Result<usize, Errno>) -> io::Result<Option<Vec<u8>>> {
    for capacity in ACL_BUFFER_LENS {
        let mut buffer = vec![0; capacity];
        match get(&mut buffer) {
            Ok(len) => return Ok(Some(buffer[..len].to_vec())),
            Err(Errno::NODATA | Errno::NOTSUP) => return Ok(None),
            Err(Errno::RANGE) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Err(Errno::RANGE.into())
}

fn mode_rules(file: &Metadata) -> Vec<Rule> {
    vec![
        Rule { subject: Subject::User(file.uid()), permissions: file.mode() >> 6 },
        Rule { subject: Subject::Group(file.gid()), permissions: file.mode() >> 3 },
        Rule { subject: Subject::Other, permissions: file.mode() },
    ]
}

fn acl_rules(acl: &[u8], file: &Metadata) -> io::Result<Vec<Rule>> {
    let unknown = || io::Error::other("its ACL has an unknown form");
    let (entries, rest) = acl.strip_prefix(&ACL_HEADER).ok_or_else(unknown)?.as_chunks::<8>();
    if entries.is_empty() || !rest.is_empty() {
        return Err(unknown());
    }
    // The group bits of the mode are the ACL's mask.
    let mask = file.mode() >> 3;
    let mut rules = Vec::new();
    for entry in entries {
        let tag = u16::from_le_bytes([entry[0], entry[1]]);
        let permissions = u32::from(entry[2]);
        let id = u32::from_le_bytes([entry[4], entry[5], entry[6], entry[7]]);
        let masked = permissions & mask;
        rules.push(match tag {
            ACL_USER_OBJ => Rule { subject: Subject::User(file.uid()), permissions },
            ACL_USER => Rule { subject: Subject::User(id), permissions: masked },
            ACL_GROUP_OBJ => Rule { subject: Subject::Group(file.gid()), permissions: masked },
            ACL_GROUP => Rule { subject: Subject::Group(id), permissions: masked },
            ACL_OTHER => Rule { subject: Subject::Other, permissions },
            ACL_MASK => continue,
            _ => return Err(unknown()),
        });
    }
    Ok(rules)
}

#[cfg(test)]
mod tests {
    use super::*;

    const USERS: [u32; 3] = [1, 2, 3];
    const GROUPS: [u32; 3] = [11, 12, 13];

    /// The access check of acl(5).
    fn kernel_allows(rules: &[Rule], user: u32, groups: &[u32]) -> bool {
        let mut by_user = None;
        let mut by_group = None;
        let mut by_other = false;
        for rule in rules {
            let is_allowed = rule.permissions & READ != 0;
            match rule.subject {
                Subject::User(id) if id == user => by_user = Some(is_allowed),
                Subject::Group(id) if groups.contains(&id) => {
                    by_group = Some(is_allowed || by_group == Some(true));
                }
                Subject::Other => by_other = is_allowed,
                _ => {}
            }
        }
        by_user.or(by_group).unwrap_or(by_other)
    }

    fn random_rules(rng: &mut fastrand::Rng) -> Vec<Rule> {
        let mut subjects = vec![Subject::Other];
        for (user, group) in USERS.into_iter().zip(GROUPS) {
            if rng.bool() {
                subjects.push(Subject::User(user));
            }
            if rng.bool() {
                subjects.push(Subject::Group(group));
            }
        }
        let permissions = [0, READ, READ];
        let rule = |subject| Rule { subject, permissions: permissions[rng.usize(..3)] };
        subjects.into_iter().map(rule).collect()
    }

    #[test]
    fn whoever_counts_as_a_reader_passes_every_check_on_the_path() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut readers_seen = 0;
        for _ in 0..20_000 {
            let directory = random_rules(&mut rng);
            let file = random_rules(&mut rng);
            let readers =
                Readers::allowed_by(&directory, READ).and(&Readers::allowed_by(&file, READ));
            let user = rng.u32(1..=4);
            let member_of = Vec::from_iter(GROUPS.into_iter().filter(|_group| rng.bool()));
            let is_reader = match &readers {
                Readers::Everyone => true,
                Readers::Only { users, groups } => {
                    users.contains(&user) || !common(groups, &member_of).is_empty()
                }
            };
            if is_reader {
                readers_seen += 1;
                assert!(kernel_allows(&directory, user, &member_of));
                assert!(kernel_allows(&file, user, &member_of));
            }
        }
        assert!(readers_seen > 1000, "{readers_seen}");
    }
}
