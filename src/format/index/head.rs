//! The one file of an index that changes: it names the current root, and may be signed.

use std::time::SystemTime;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Deserialize;

use super::{IndexError, VERSION, at_most, ensure};
use crate::format::{KIB, Root, text};
use crate::verify::keys::{KeyKind, PublicKey, SigningKey};

const MAX_SIGNATURES: u64 = 16;
/// The end of the year 9999.
const MAX_TIME: u64 = 253_402_300_799;

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub(crate) struct Head {
    pub(crate) root: Root,
    pub(crate) signed: Option<Revision>,
}

/// Times are seconds since 1970.
#[derive(Clone, Debug, PartialEq, Deserialize)]
pub(crate) struct Revision {
    pub(crate) tree: String,
    pub(crate) revision: u64,
    pub(crate) time: u64,
    pub(crate) expires: Option<u64>,
    pub(crate) signatures: Vec<String>,
}

pub(crate) fn unix_now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

pub(crate) fn check_tree_name(name: &str) -> Result<String, &'static str> {
    let is_sound = (1..=255).contains(&name.trim().len()) && !name.contains(char::is_control);
    is_sound
        .then(|| name.trim().to_owned())
        .ok_or("a tree's name has 1 to 255 bytes, and no control characters")
}

impl Revision {
    pub(crate) fn has_expired(&self) -> bool {
        self.expires.is_some_and(|expires| expires <= unix_now())
    }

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
        revision.check().map(|()| Self { root, signed: Some(revision) })
    }

    /// Its revision, if one of `keys` has signed that.
    pub(crate) fn signed_by(&self, keys: &[PublicKey]) -> Option<&Revision> {
        self.signed.as_ref().filter(|revision| {
            let message = revision.message(self.root);
            let mut signatures =
                revision.signatures.iter().flat_map(|text| BASE64_STANDARD.decode(text));
            signatures.any(|signature| {
                keys.iter().any(|key| {
                    key.kind() == KeyKind::Ed25519 && key.has_signed(&message, &signature)
                })
            })
        })
    }

    /// Returns `None` for something that is no head at all, such as a server's error page.
    pub(crate) fn parse(bytes: &[u8]) -> Option<Result<Self, IndexError>> {
        #[derive(Deserialize)]
        struct Versioned {
            vouchfs: u32,
        }

        let damaged = |error: text::TextError| IndexError::Encoding(error.to_string());
        let checked =
            |head: Self| head.signed.as_ref().map_or(Ok(()), Revision::check).map(|()| head);
        match text::from_toml(bytes) {
            Ok(Versioned { vouchfs: VERSION }) => {
                Some(text::from_toml(bytes).map_err(damaged).and_then(checked))
            }
            Ok(Versioned { vouchfs }) => Some(Err(IndexError::Newer("index version", vouchfs))),
            Err(error) => bytes.starts_with(b"vouchfs =").then(|| Err(damaged(error))),
        }
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut text = format!("vouchfs = {VERSION}\nroot = \"{}\"\n", self.root);
        if let Some(Revision { tree, revision, time, expires, signatures }) = &self.signed {
            let tree = quoted(tree);
            text += &format!("\n[signed]\ntree = {tree}\nrevision = {revision}\ntime = {time}\n");
            text.extend(expires.map(|expires| format!("expires = {expires}\n")));
            let signatures = Vec::from_iter(signatures.iter().map(|text| quoted(text))).join(", ");
            text += &format!("signatures = [{signatures}]\n");
        }
        text.into_bytes()
    }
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
