//! FLIC manifests, in the form of the draft, in that of ccnpy, and in our profile for NDN.
//!
//! One grammar serves all three. `docs/flic.md` lists where they differ.

mod node;
mod security;
#[cfg(test)]
mod tests;
mod write;

use super::icn::{Dialect, IcnName, Object, Tlv, TlvError, required, set_once};
pub(crate) use node::{Annotations, Group, Node, Pointer, Schema};
pub(crate) use security::{AesKey, Keyring, Protection, SecurityError, Wrapping};
pub(crate) use write::encode_payload;

/// The draft assigns no type numbers for NDN, so ours are those of CCNx plus this.
const NDN_TYPE_OFFSET: u64 = 128;
/// Keeps NDN's own types, those of names and digests, apart from the draft's.
const NATIVE: u64 = 1 << 32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Form {
    Ccnpy,
    /// Has an outer Manifest TLV.
    Draft,
}

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum ManifestError {
    #[error(transparent)]
    Tlv(#[from] TlvError),
    #[error(transparent)]
    Security(#[from] SecurityError),
}

pub(crate) struct Manifest {
    pub(crate) form: Form,
    pub(crate) node: Node,
    /// How it was encrypted, for people to read.
    pub(crate) cipher: Option<&'static str>,
    /// A key that it carried wrapped, which serves the manifests below it.
    pub(crate) unwrapped: Option<AesKey>,
}

impl Manifest {
    /// `inherited` are the keys that manifests above this one carried.
    pub(crate) fn parse(
        object: &Object,
        keyring: &Keyring,
        inherited: &[AesKey],
    ) -> Result<Self, ManifestError> {
        let codec = Codec(object.dialect);
        let (form, fields) = match codec.fields(object.payload).next().transpose()? {
            Some(outer) if outer.kind == 0 && outer.whole.len() == object.payload.len() => {
                (Form::Draft, outer.value)
            }
            _ => (Form::Ccnpy, object.payload),
        };
        let (mut context, mut node, mut tag) = (None, None, None);
        for field in codec.fields(fields) {
            match field? {
                field @ Tlv { kind: 0, .. } => set_once(&mut context, field, "a security context")?,
                field @ Tlv { kind: 1 | 2, .. } => set_once(&mut node, field, "a node")?,
                Tlv { kind: 3, value, .. } => set_once(&mut tag, value, "an authentication tag")?,
                other => return Err(codec.unknown("the manifest", &other).into()),
            }
        }
        let node = required(node, "a node")?;
        // A node that was decrypted in place keeps its context and tag, and is plain all the same.
        if node.kind == 1 {
            return Ok(Self {
                form,
                node: Node::parse(codec, node.value)?,
                cipher: None,
                unwrapped: None,
            });
        }
        let sealed = security::Sealed {
            codec,
            form,
            context: required(context, "a security context")?,
            ciphertext: node.value,
            tag: required(tag, "an authentication tag")?,
            object_name: object.name.map(|name| name.whole),
        };
        let opened = sealed.open(keyring, inherited)?;
        Ok(Self {
            form,
            node: Node::parse(codec, &opened.plaintext)?,
            cipher: Some(opened.cipher),
            unwrapped: opened.unwrapped,
        })
    }
}

/// Reads and writes the TLVs inside a manifest by the draft's numbers.
#[derive(Clone, Copy)]
struct Codec(Dialect);

impl Codec {
    /// Leaves out padding, vendor and experimental TLVs, which may stand anywhere.
    fn fields(self, bytes: &[u8]) -> impl Iterator<Item = Result<Tlv<'_>, TlvError>> {
        let renumber = move |field: Tlv<'_>| match self.0 {
            Dialect::Ccnx => field.kind,
            Dialect::Ndn => field
                .kind
                .checked_sub(NDN_TYPE_OFFSET)
                .map_or_else(|| NATIVE + field.kind, |kind| kind.min(NATIVE - 1)),
        };
        let fields = self
            .0
            .tlvs(bytes)
            .map(move |field| field.map(|field| Tlv { kind: renumber(field), ..field }));
        fields.filter(|field| !matches!(field, Ok(Tlv { kind: 0x0ffe..=0x1fff, .. })))
    }

    fn unknown(self, container: &'static str, field: &Tlv) -> TlvError {
        TlvError::Unknown(container, self.0.first(field.whole).map_or(field.kind, |raw| raw.kind))
    }

    /// The number under which [`Self::fields`] gives a type that the network itself defines.
    fn native(self, kind: u64) -> u64 {
        if self.0 == Dialect::Ndn { NATIVE + kind } else { kind }
    }

    fn is_name(self, field: &Tlv) -> bool {
        field.kind == self.native(self.0.name_type())
    }

    fn head(self, kind: u64, len: usize) -> Vec<u8> {
        self.0.head(if self.0 == Dialect::Ndn { kind + NDN_TYPE_OFFSET } else { kind }, len)
    }

    fn tlv(self, kind: u64, value: &[u8]) -> Vec<u8> {
        [&self.head(kind, value.len()), value].concat()
    }

    /// Nothing for `None`.
    fn integer(self, kind: u64, value: Option<u64>) -> Vec<u8> {
        value.map(|value| self.tlv(kind, &self.0.integer(value))).unwrap_or_default()
    }

    /// The name in a Link. Its restrictions are of no use to us, since the pointer has the hash.
    fn link(self, value: &[u8]) -> Result<IcnName, TlvError> {
        let name = self.fields(value).next().transpose()?.filter(|field| self.is_name(field));
        IcnName::parse(self.0, required(name, "the name of a link")?.value)
    }
}
