//! The one place that decides whether a root is accepted. `docs/reference/trust.md` has the same rules as a table.
//!
//! It reads no disk, network or clock: the rest of `open` gathers the facts, and asks [`decide`].

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::{Author, SourceSpec};
use crate::format::icn::Object;
use crate::format::index::Head;
use crate::format::{Escaped, Root};
use crate::verify::Digest;

/// Why a root is trusted. The names are part of the JSON output.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Trust {
    Pinned,
    Signed,
    Local,
    Https,
    /// The source has no valid root to give, and this is one that it gave before.
    Remembered,
    /// By `--trust-origin`.
    Unchecked,
}

/// A root that asks to be accepted, with all that is known about it.
pub(super) struct Offer<'a> {
    pub(super) root: Root,
    pub(super) channel: Channel,
    pub(super) signature: Signature<'a>,
}

/// How a root reached us.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Channel {
    /// In `--root`, in the entry of a list, or in a `tswift:` address.
    Stated,
    LocalFile,
    /// Over HTTPS at every step.
    Tls,
    /// By a way on which anyone could have changed it.
    Plain,
    /// From what this source gave before.
    Remembered,
    /// The same, as the last whole revision of a mount, which may lie below the floor.
    LastWhole,
}

/// What may carry a signature of the root.
#[derive(Clone, Copy)]
pub(super) enum Signature<'a> {
    None,
    /// The root manifest of a FLIC file, and the time in seconds since 1970.
    Manifest(&'a [u8], u64),
    Head(&'a Head, &'a History<'a>),
}

/// What a head is held against.
pub(super) struct History<'a> {
    /// The tree that this source had before.
    pub(super) tree: Option<&'a str>,
    /// The highest heads seen at this address, whoever signed them.
    pub(super) highest: &'a [Head],
    /// In seconds since 1970.
    pub(super) now: u64,
}

/// Why a root is not accepted. Each message follows the address that the root came from.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error(
        " came by a way without TLS, where anyone on the way can change it. Its root is\n  {0}\n\
         If the publisher confirms that, pass it with --root. To accept it unchecked, pass \
         --trust-origin."
    )]
    NoTls(Box<Root>),
    #[error(" does not have the root given with --root; it now has {0}")]
    WrongRoot(Box<Root>),
    #[error(
        " has a root that only the server of its list vouches for, and --trust asks for a \
         signature; pin the list with --root, or use a local copy of it"
    )]
    StatedByServer,
    #[error(" is a hash tree, so --trust does not apply")]
    HashTree,
    #[error(": the root, object {0:?}, has no valid signature by a key given with --trust")]
    NoSignature(Digest),
    #[error(" is not signed; publish it with --sign")]
    UnsignedHead,
    #[error(" has no valid signature by a key given with --trust")]
    OtherKey,
    #[error(
        " is signed for the tree \"{}\" and not \"{}\"; if that is right, say so with --tree, \
         or with \"tree\" in the entry of a list",
        Escaped(found.as_bytes()),
        Escaped(expected.as_bytes())
    )]
    OtherTree { found: String, expected: String },
    #[error(" has revision {found}, older than revision {floor}, which was seen before")]
    Older { found: u64, floor: u64 },
    #[error(" has another root than revision {0} had when it was first seen")]
    Forked(u64),
    #[error(" has a head that expired at {}; publish it again", rfc3339(*.0))]
    Expired(u64),
    #[error(" has a root that expired at {}; publish it again", rfc3339(*.0))]
    ExpiredManifest(u64),
}

/// Says why the offered root is trusted for this source, or why it is not.
pub(super) fn decide(spec: &SourceSpec, offer: &Offer) -> Result<Trust, Refusal> {
    if spec.root.is_some() || offer.channel == Channel::Stated {
        return check_stated(spec, offer.root);
    }
    // A list is not signed; the keys are for its entries.
    let needs_signature = !spec.trusted.is_empty() && !spec.is_list();
    let trust = if needs_signature {
        check_signature(spec, offer)?;
        Trust::Signed
    } else {
        check_channel(spec, offer)?
    };
    match offer.channel {
        Channel::Remembered | Channel::LastWhole => Ok(Trust::Remembered),
        _ => Ok(trust),
    }
}

fn check_stated(spec: &SourceSpec, root: Root) -> Result<Trust, Refusal> {
    if spec.author == Author::Server && !spec.trusted.is_empty() {
        return Err(Refusal::StatedByServer);
    }
    if spec.root.is_some_and(|stated| !name_same_content(stated, root)) {
        return Err(Refusal::WrongRoot(root.into()));
    }
    match root {
        // The root of a live stream is the key that signs it.
        Root::Live(_) => Ok(Trust::Signed),
        _ => Ok(Trust::Pinned),
    }
}

/// The root of a swarm may be written with or without its size, which the hash proves.
fn name_same_content(one: Root, other: Root) -> bool {
    match (one, other) {
        (Root::Swarm(one), Root::Swarm(other)) => one.hash == other.hash,
        _ => one == other,
    }
}

fn check_channel(spec: &SourceSpec, offer: &Offer) -> Result<Trust, Refusal> {
    match offer.channel {
        Channel::LocalFile => Ok(Trust::Local),
        Channel::Tls => Ok(Trust::Https),
        // A root is remembered only if it came as securely as its address promises.
        Channel::Remembered | Channel::LastWhole if spec.location.is_secure() => Ok(Trust::Https),
        _ if spec.trust_origin => Ok(Trust::Unchecked),
        _ => Err(Refusal::NoTls(offer.root.into())),
    }
}

fn check_signature(spec: &SourceSpec, offer: &Offer) -> Result<(), Refusal> {
    match (offer.signature, offer.root) {
        (Signature::Head(head, history), _) => check_head(spec, head, history, offer.channel),
        (Signature::Manifest(manifest, now), _) if is_manifest_signed(spec, manifest) => {
            check_expiry(manifest, now, offer.channel)
        }
        (_, Root::Swarm(_)) => Err(Refusal::HashTree),
        (_, Root::Flic(digest) | Root::Tree(digest) | Root::File(digest) | Root::Live(digest)) => {
            Err(Refusal::NoSignature(digest))
        }
    }
}

/// Whether one of the trusted keys has signed this manifest, under the name that was asked for.
fn is_manifest_signed(spec: &SourceSpec, manifest: &[u8]) -> bool {
    let Ok(object) = Object::parse(manifest) else { return false };
    if let Some(asked) = spec.location.icn_name()
        && object.parsed_name() != Ok(Some(asked))
    {
        return false;
    }
    spec.trusted.iter().any(|key| object.is_signed_by(key))
}

/// A remembered root was valid when it was accepted.
fn check_expiry(manifest: &[u8], now: u64, channel: Channel) -> Result<(), Refusal> {
    let is_remembered = matches!(channel, Channel::Remembered | Channel::LastWhole);
    match Object::parse(manifest) {
        Ok(object) if object.has_expired(now) && !is_remembered => {
            Err(Refusal::ExpiredManifest(object.expiry_time.unwrap_or_default() / 1000))
        }
        _ => Ok(()),
    }
}

fn check_head(
    spec: &SourceSpec,
    head: &Head,
    history: &History,
    channel: Channel,
) -> Result<(), Refusal> {
    if head.signed.is_none() || !matches!(head.root, Root::Tree(_)) {
        return Err(Refusal::UnsignedHead);
    }
    let signed = head.signed_by(&spec.trusted).ok_or(Refusal::OtherKey)?;
    if let Some(expected) = spec.tree.as_deref().or(history.tree)
        && expected != signed.tree
    {
        let found = signed.tree.clone();
        return Err(Refusal::OtherTree { found, expected: expected.to_owned() });
    }
    if channel != Channel::LastWhole {
        check_floor(spec, head, signed.revision, history.highest)?;
    }
    // A remembered head was valid when it was accepted.
    let is_remembered = matches!(channel, Channel::Remembered | Channel::LastWhole);
    match signed.expires {
        Some(expires) if expires <= history.now && !is_remembered => Err(Refusal::Expired(expires)),
        _ => Ok(()),
    }
}

/// The floor is the highest revision of the tree from any key that is trusted now, expired or not.
fn check_floor(
    spec: &SourceSpec,
    head: &Head,
    revision: u64,
    highest: &[Head],
) -> Result<(), Refusal> {
    let is_binding =
        |seen: &&Head| seen.tree() == head.tree() && seen.signed_by(&spec.trusted).is_some();
    let binding: Vec<&Head> = highest.iter().filter(is_binding).collect();
    let floor = binding.iter().filter_map(|seen| seen.revision()).max().unwrap_or(0);
    if revision < floor {
        return Err(Refusal::Older { found: revision, floor });
    }
    if binding.iter().any(|seen| seen.revision() == Some(revision) && seen.root != head.root) {
        return Err(Refusal::Forked(revision));
    }
    Ok(())
}

fn rfc3339(seconds: u64) -> humantime::Rfc3339Timestamp {
    humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds))
}

impl Offer<'_> {
    /// A root that nothing signs.
    pub(super) fn unsigned(root: Root, channel: Channel) -> Self {
        Self { root, channel, signature: Signature::None }
    }
}

impl Refusal {
    /// Whether it concerns a head that one of the trusted keys has signed for the right tree.
    pub(super) fn is_of_genuine_head(&self) -> bool {
        matches!(self, Self::Older { .. } | Self::Forked(_) | Self::Expired(_))
    }
}

#[cfg(test)]
mod tests;
