//! The security context of an encrypted manifest, and what both sides derive from it.

use super::{AesKey, Codec, Form, codes};
use crate::format::icn::{Link, Tlv, TlvError, required, set_once};
use crate::verify::Algorithm;
use crate::verify::aead::{self, Mode};

/// The cipher modes and the hashes for HKDF, in the order of their codes, which start at 1.
pub(super) const MODES: [Mode; 4] =
    [Mode::Aes128Gcm, Mode::Aes256Gcm, Mode::Aes128Ccm, Mode::Aes256Ccm];
pub(super) const KDFS: [Algorithm; 3] = [Algorithm::Sha256, Algorithm::Sha384, Algorithm::Sha512];
/// The codes of the hashes for RSA-OAEP.
pub(super) const OAEP_SHA256: u8 = 1;
const OAEP_SHA512: u64 = 2;
const OAEP_LABEL_PREFIX: &[u8] = b"FLIC RSA-OAEP";
const KDF_INFO_PREFIX: &[u8] = b"FLIC";

/// The fields of a security context. They stay TLVs, since labels repeat them as they were written.
#[derive(Default)]
pub(super) struct Context<'a> {
    key_number: Option<Tlv<'a>>,
    nonce: Option<Tlv<'a>>,
    mode: Option<Tlv<'a>>,
    /// It holds the next two.
    kdf_data: Option<Tlv<'a>>,
    kdf_algorithm: Option<Tlv<'a>>,
    kdf_info: Option<Tlv<'a>>,
    key_id: Option<Tlv<'a>>,
    key_link: Option<Tlv<'a>>,
    hash_algorithm: Option<Tlv<'a>>,
    wrapped_key: Option<Tlv<'a>>,
}

impl<'a> Context<'a> {
    pub(super) fn parse(codec: Codec, fields: &'a [u8]) -> Result<Self, TlvError> {
        let mut context = Self::default();
        for field in codec.fields(fields) {
            let field = field?;
            let slot = match field.kind {
                codes::context::KEY_NUMBER => &mut context.key_number,
                codes::context::NONCE => &mut context.nonce,
                codes::context::MODE => &mut context.mode,
                codes::context::HASH_ALGORITHM => &mut context.hash_algorithm,
                codes::context::WRAPPED_KEY => &mut context.wrapped_key,
                codes::context::KDF_DATA => &mut context.kdf_data,
                codes::context::KEY_ID => &mut context.key_id,
                codes::context::KEY_LINK => &mut context.key_link,
                _ => return Err(codec.unknown("a security context", &field)),
            };
            set_once(slot, field, "a field of its security context")?;
        }
        let Some(kdf_data) = context.kdf_data else { return Ok(context) };
        for field in codec.fields(kdf_data.value) {
            let field = field?;
            match field.kind {
                codes::kdf_data::ALGORITHM => set_once(&mut context.kdf_algorithm, field, "a KDF")?,
                codes::kdf_data::INFO => set_once(&mut context.kdf_info, field, "KDF info")?,
                _ => return Err(codec.unknown("KDF data", &field)),
            }
        }
        Ok(context)
    }

    pub(super) fn key_number(&self) -> Result<u64, TlvError> {
        required(self.key_number, "a key number")?.integer()
    }

    pub(super) fn mode(&self) -> Result<Mode, TlvError> {
        let code = required(self.mode, "a cipher mode")?.integer()?;
        by_code(&MODES, code).ok_or(TlvError::Invalid("an unknown cipher mode"))
    }

    pub(super) fn nonce(&self) -> Result<&'a [u8], TlvError> {
        Ok(required(self.nonce, "a nonce")?.value)
    }

    /// The salt and the AES key, encrypted with RSA-OAEP.
    pub(super) fn wrapped_key(&self) -> Option<&'a [u8]> {
        self.wrapped_key.map(|field| field.value)
    }

    /// The id of the RSA key that the AES key is wrapped for.
    pub(super) fn rsa_key_id(&self, codec: Codec) -> Option<&'a [u8]> {
        let hash = codec.dialect.first(self.key_id?.value).ok()?;
        Some(hash.value)
    }

    /// Where that RSA key can be had.
    pub(super) fn key_link(&self, codec: Codec) -> Option<Link> {
        Link::parse(codec.dialect, self.key_link?.value).ok()
    }

    pub(super) fn oaep_hash(&self) -> Algorithm {
        match self.hash_algorithm.map(|field| field.integer()) {
            Some(Ok(OAEP_SHA512)) => Algorithm::Sha512,
            _ => Algorithm::Sha256,
        }
    }

    /// The label that ties a wrapped key to this context.
    pub(super) fn oaep_label(&self, form: Form) -> Vec<u8> {
        let Self { key_number, mode, key_id, hash_algorithm, .. } = *self;
        let fields = match form {
            Form::Draft => [key_number, mode, self.kdf_data, key_id, hash_algorithm, self.key_link],
            Form::Ccnpy => [key_number, mode, self.kdf_info, key_id, hash_algorithm, None],
        };
        [OAEP_LABEL_PREFIX, &fields.map(whole).concat()].concat()
    }

    /// The key that the KDF makes of `key`, by the context's info or else by the object's name.
    ///
    /// `None` without a KDF, or without anything to derive by.
    pub(super) fn derive(
        &self,
        key: &AesKey,
        mode: Mode,
        object_name: Option<&[u8]>,
    ) -> Result<Option<Vec<u8>>, TlvError> {
        if self.kdf_data.is_none() {
            return Ok(None);
        }
        let Some(label) = self.kdf_info.map(|info| info.whole).or(object_name) else {
            return Ok(None);
        };
        let code = required(self.kdf_algorithm, "a KDF")?.integer()?;
        let algorithm = by_code(&KDFS, code).ok_or(TlvError::Invalid("an unknown KDF"))?;
        let info = [KDF_INFO_PREFIX, whole(self.key_number), whole(self.mode), label].concat();
        Ok(Some(aead::hkdf(algorithm, &key.kdf_salt, &key.key, &info, mode.key_len())))
    }
}

/// What the authentication tag covers besides the node. `context` is the whole TLV.
pub(super) fn associated_data(
    codec: Codec,
    form: Form,
    context: &[u8],
    node_len: usize,
) -> Vec<u8> {
    if form == Form::Ccnpy {
        return context.to_vec();
    }
    // The draft also covers the heads of the Manifest and the Node, as they are before encryption.
    let node_head = codec.head(codes::manifest::NODE, node_len);
    let manifest_head = codec.head(codes::MANIFEST, context.len() + node_head.len() + node_len);
    [&manifest_head, context, &node_head].concat()
}

/// The code of an item of [`MODES`] or [`KDFS`].
pub(super) fn code_of<T: PartialEq>(items: &[T], item: &T) -> Option<u64> {
    let index = items.iter().position(|known| known == item)?;
    Some(index as u64 + 1)
}

fn by_code<T: Copy>(items: &[T], code: u64) -> Option<T> {
    let index = code.checked_sub(1)?;
    items.get(index as usize).copied()
}

/// A field as it was written, or nothing if it is absent.
fn whole(field: Option<Tlv<'_>>) -> &[u8] {
    field.map_or(&[], |field| field.whole)
}
