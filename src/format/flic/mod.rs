//! FLIC manifests, in the form of the draft, in that of ccnpy, and in our profile for NDN.
//!
//! One grammar serves all three. `docs/guides/flic.md` lists where they differ.

mod codec;
mod codes;
mod context;
mod decrypt;
mod encrypt;
mod keyring;
mod node;
mod parse;
#[cfg(test)]
mod tests;
mod write;

use super::icn::{Object, TlvError, required, set_once};
use crate::verify::Digest;
use codec::Codec;
use codes::manifest::{AUTH_TAG, ENCRYPTED_NODE, NODE, SECURITY_CONTEXT};
pub(crate) use decrypt::SecurityError;
pub(crate) use encrypt::{Protection, Recipient, Wrapping};
pub(crate) use keyring::{AesKey, BoundKey, Inherited, Keyring};
pub(crate) use node::{Annotations, Group, Locators, Naming, Node, Pointer, Schema};
pub(crate) use write::{MIN_PAD_LEN, Sealing, encode_payload, node_len};

/// Whose encoding a manifest follows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Form {
    Ccnpy,
    /// Has an outer Manifest TLV.
    Draft,
}

/// Why a manifest cannot be read.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum ManifestError {
    #[error(transparent)]
    Tlv(#[from] TlvError),
    #[error(transparent)]
    Security(#[from] SecurityError),
}

/// The payload of a manifest object, decrypted if need be.
pub(crate) struct Manifest {
    pub(crate) form: Form,
    pub(crate) node: Node,
    /// How it was encrypted, for people to read.
    pub(crate) cipher: Option<&'static str>,
    /// A key that it carried wrapped, which serves the manifests below it.
    pub(crate) unwrapped: Option<AesKey>,
    /// Those of the keyring's publishers who have signed it.
    pub(crate) publishers: Vec<Digest>,
}

impl Manifest {
    /// Parses the payload of `object`.
    pub(crate) fn parse(
        object: &Object,
        keyring: &Keyring,
        inherited: &Inherited,
    ) -> Result<Self, ManifestError> {
        let codec = Codec { dialect: object.dialect };
        let (form, fields) = strip_outer_tlv(codec, object.payload)?;
        let mut context = None;
        let mut node = None;
        let mut tag = None;
        for field in codec.fields(fields) {
            let field = field?;
            match field.kind {
                SECURITY_CONTEXT => set_once(&mut context, field, "a security context")?,
                NODE | ENCRYPTED_NODE => set_once(&mut node, field, "a node")?,
                AUTH_TAG => set_once(&mut tag, field.value, "an authentication tag")?,
                _ => return Err(codec.unknown("the manifest", &field).into()),
            }
        }
        let node = required(node, "a node")?;
        let publishers = keyring.publishers_of(object);
        // A node that was decrypted in place keeps its context and tag, and is plain all the same.
        if node.kind == NODE {
            let node = parse::node(codec, node.value)?;
            return Ok(Self { form, node, cipher: None, unwrapped: None, publishers });
        }
        let sealed = decrypt::Sealed {
            codec,
            form,
            context: required(context, "a security context")?,
            ciphertext: node.value,
            tag: required(tag, "an authentication tag")?,
            object_name: object.name.map(|name| name.whole),
            publishers: &publishers,
        };
        let opened = sealed.open(keyring, inherited)?;
        let node = parse::node(codec, &opened.plaintext)?;
        Ok(Self {
            form,
            node,
            cipher: Some(opened.cipher),
            unwrapped: opened.unwrapped,
            publishers,
        })
    }
}

/// Tells the form of a payload, and gives the fields of its manifest.
///
/// A security context has the same type as the outer TLV, but is never alone in a payload.
fn strip_outer_tlv(codec: Codec, payload: &[u8]) -> Result<(Form, &[u8]), TlvError> {
    if let Some(outer) = codec.fields(payload).next().transpose()?
        && outer.kind == codes::MANIFEST
        && outer.whole.len() == payload.len()
    {
        return Ok((Form::Draft, outer.value));
    }
    Ok((Form::Ccnpy, payload))
}
