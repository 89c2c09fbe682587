//! The one file of an index that changes: it names the current root, and may be signed.

use std::time::SystemTime;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize, Serializer};

use super::{IndexError, VERSION, at_most, ensure};
use crate::format::{KIB, Root, text};
use crate::verify::keys::{KeyKind, PublicKey, SigningKey};

const MAX_SIGNATURES: u64 = 16;
/// The end of the year 9999.
const MAX_TIME: u64 = 253_402_300_799;

/// The current root of a published tree.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Head {
    #[serde(serialize_with = "root_as_text")]
    pub(crate) root: Root,
    pub(crate) signed: Option<Revision>,
}

/// The signed part of a head. Times are seconds since 1970.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Revision {
    pub(crate) tree: String,
    pub(crate) revision: u64,
    pub(crate) time: u64,
    pub(crate) expires: Option<u64>,
    pub(crate) signatures: Vec<String>,
}

impl Head {
    pub(crate) const FILE_NAME: &str = "head";
    pub(crate) const MAX_LEN: u64 = 64 * KIB;

    pub(crate) fn unsigned(root: Root) -> Self {
        Self { root, signed: None }
    }

    pub(crate) fn sign(
        root: Root,
        mut revision: Revision,
        keys: &[SigningKey],
    ) -> Result<Self, IndexError> {
        let message = revision.message(root);
        revision.signatures =
            keys.iter().map(|key| BASE64_STANDARD.encode(key.sign(&message))).collect();
        revision.check()?;
        Ok(Self { root, signed: Some(revision) })
    }

    /// The number that it states, whoever signed it.
    pub(crate) fn revision(&self) -> Option<u64> {
        Some(self.signed.as_ref()?.revision)
    }

    /// The name of the tree that it states, whoever signed it.
    pub(crate) fn tree(&self) -> Option<&str> {
        Some(&self.signed.as_ref()?.tree)
    }

    /// Its revision, if one of `keys` has signed that.
    pub(crate) fn signed_by(&self, keys: &[PublicKey]) -> Option<&Revision> {
        let revision = self.signed.as_ref()?;
        let message = revision.message(self.root);
        for signature in revision.signatures.iter().flat_map(|text| BASE64_STANDARD.decode(text)) {
            let mut head_keys = keys.iter().filter(|key| key.kind() == KeyKind::Ed25519);
            if head_keys.any(|key| key.has_signed(&message, &signature)) {
                return Some(revision);
            }
        }
        None
    }

    /// Returns `None` for something that is no head at all, such as a server's error page.
    pub(crate) fn parse(bytes: &[u8]) -> Option<Result<Self, IndexError>> {
        #[derive(Deserialize)]
        struct Versioned {
            vouchfs: u32,
        }

        match text::from_toml(bytes) {
            Ok(Versioned { vouchfs: VERSION }) => Some(Self::parse_this_version(bytes)),
            Ok(Versioned { vouchfs }) => Some(Err(IndexError::Newer("index version", vouchfs))),
            Err(error) if bytes.starts_with(b"vouchfs =") => Some(Err(damaged(error))),
            Err(_) => None,
        }
    }

    fn parse_this_version(bytes: &[u8]) -> Result<Self, IndexError> {
        let head: Self = text::from_toml(bytes).map_err(damaged)?;
        if let Some(revision) = &head.signed {
            revision.check()?;
        }
        Ok(head)
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut text = format!("vouchfs = {VERSION}\nroot = \"{}\"\n", self.root);
        if let Some(Revision { tree, revision, time, expires, signatures }) = &self.signed {
            let tree = quoted(tree);
            text += &format!("\n[signed]\ntree = {tree}\nrevision = {revision}\ntime = {time}\n");
            if let Some(expires) = expires {
                text += &format!("expires = {expires}\n");
            }
            let signatures: Vec<String> = signatures.iter().map(|text| quoted(text)).collect();
            text += &format!("signatures = [{}]\n", signatures.join(", "));
        }
        text.into_bytes()
    }
}

impl Revision {
    pub(crate) fn has_expired(&self) -> bool {
        self.expires.is_some_and(|expires| expires <= unix_now())
    }

    /// The bytes that are signed.
    fn message(&self, root: Root) -> Vec<u8> {
        let Self { tree, revision, time, expires, .. } = self;
        let expires = expires.map_or("never".into(), |time| time.to_string());
        format!("vouchfs head 1\n{tree}\n{revision}\n{root}\n{time}\n{expires}\n").into_bytes()
    }

    fn check(&self) -> Result<(), IndexError> {
        ensure(check_tree_name(&self.tree).is_ok(), "its tree has an impossible name")?;
        at_most("a time", self.time.max(self.expires.unwrap_or(0)), MAX_TIME)?;
        at_most("the number of signatures", self.signatures.len() as u64, MAX_SIGNATURES)
    }
}

/// The time in seconds since 1970.
pub(crate) fn unix_now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

/// Returns the name without the spaces around it.
pub(crate) fn check_tree_name(name: &str) -> Result<String, &'static str> {
    let trimmed = name.trim();
    if !(1..=255).contains(&trimmed.len()) || name.contains(char::is_control) {
        return Err("a tree's name has 1 to 255 bytes, and no control characters");
    }
    Ok(trimmed.to_owned())
}

fn damaged(error: text::TextError) -> IndexError {
    IndexError::Encoding(error.to_string())
}

fn root_as_text<S: Serializer>(root: &Root, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(root)
}

/// A TOML string. Anyone can add a signature to a head, so the text may hold any character.
fn quoted(text: &str) -> String {
    let escape = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        _ if c.is_control() => format!("\\u{:04x}", u32::from(c)),
        _ => c.into(),
    };
    format!("\"{}\"", String::from_iter(text.chars().map(escape)))
}
