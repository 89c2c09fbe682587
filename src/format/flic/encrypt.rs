//! Encrypts the manifests of a file that is being published.

use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::codes::{self, kdf_data, manifest, scheme};
use super::context::{Context, KDFS, MODES, OAEP_SHA256, associated_data, code_of};
use super::{AesKey, Codec, Form};
use crate::format::icn::IcnName;
use crate::format::icn::codes::SHA256;
use crate::verify::aead::{self, IV_LEN, Mode};
use crate::verify::keys::PublicKey;
use crate::verify::{Algorithm, random};

const AES_256_KEY_LEN: usize = 32;
const OWN_CONTEXT: &str = "a context that was just written can be read";

/// Which key a tree is encrypted with.
pub(crate) enum Wrapping {
    /// One that the readers already have.
    Shared(AesKey),
    /// A new one, which the root carries for the holder of this RSA key.
    For(Recipient),
}

/// The RSA key that a tree's own key is wrapped for.
#[derive(Clone)]
pub(crate) struct Recipient {
    pub(crate) key: PublicKey,
    /// The name under which readers can fetch the private key.
    pub(crate) link: Option<IcnName>,
}

/// How the manifests of one tree are encrypted.
pub(crate) struct Protection {
    key: AesKey,
    mode: Mode,
    kdf: Option<Kdf>,
    /// `None` for a shared key.
    recipient: Option<Recipient>,
}

/// The parameters of HKDF.
struct Kdf {
    algorithm: Algorithm,
    /// Random, so that each tree has a key of its own.
    info: [u8; 16],
}

impl Protection {
    /// The mode is CCM if `is_ccm` and otherwise GCM, with the key's length. `kdf` is the hash for
    /// HKDF.
    pub(crate) fn new(wrapping: &Wrapping, is_ccm: bool, kdf: Option<Algorithm>) -> Self {
        let (key, recipient) = match wrapping {
            Wrapping::Shared(key) => (key.clone(), None),
            Wrapping::For(recipient) => (random_key(), Some(recipient.clone())),
        };
        let mode = match key.key.len() {
            AES_256_KEY_LEN if is_ccm => Mode::Aes256Ccm,
            AES_256_KEY_LEN => Mode::Aes256Gcm,
            _ if is_ccm => Mode::Aes128Ccm,
            _ => Mode::Aes128Gcm,
        };
        let kdf = kdf.map(|algorithm| Kdf { algorithm, info: random() });
        Self { key, mode, kdf, recipient }
    }

    /// The fields of a manifest whose node has this value: context, encrypted node and tag.
    pub(super) fn seal(&self, codec: Codec, form: Form, node: Vec<u8>, is_root: bool) -> Vec<u8> {
        let nonce = &unique_iv()[self.salt().len()..];
        let mut fields = self.context_fields(codec, nonce);
        if is_root && let Some(recipient) = &self.recipient {
            self.append_wrapped_key(codec, form, recipient, &mut fields);
        }
        let scheme = if self.recipient.is_some() { scheme::RSA_OAEP } else { scheme::SHARED_KEY };
        let context = codec.tlv(manifest::SECURITY_CONTEXT, &codec.tlv(scheme, &fields));

        // Reading the fields back derives the key exactly as a reader will.
        let parsed = Context::parse(codec, &fields).expect(OWN_CONTEXT);
        let derived = parsed.derive(&self.key, self.mode, None).expect(OWN_CONTEXT);
        let key = derived.as_ref().unwrap_or(&self.key.key);
        let iv = [self.salt(), nonce].concat();
        let data = associated_data(codec, form, &context, node.len());
        let sealed = aead::seal(self.mode, key, &iv, &data, node);

        let node = codec.tlv(manifest::ENCRYPTED_NODE, &sealed.ciphertext);
        let tag = codec.tlv(manifest::AUTH_TAG, &sealed.tag);
        [context, node, tag].concat()
    }

    /// The start of each IV, which may be empty. The nonce is the rest.
    fn salt(&self) -> &[u8] {
        self.key.salt.as_ref().map_or(&[], |salt| salt)
    }

    /// The fields that the context of every manifest has.
    fn context_fields(&self, codec: Codec, nonce: &[u8]) -> Vec<u8> {
        let mut fields = codec.integer(codes::context::KEY_NUMBER, Some(self.key.number));
        fields.extend(codec.tlv(codes::context::NONCE, nonce));
        fields.extend(codec.integer(codes::context::MODE, code_of(&MODES, &self.mode)));
        if let Some(Kdf { algorithm, info }) = &self.kdf {
            let mut kdf_fields = codec.integer(kdf_data::ALGORITHM, code_of(&KDFS, algorithm));
            kdf_fields.extend(codec.tlv(kdf_data::INFO, info));
            fields.extend(codec.tlv(codes::context::KDF_DATA, &kdf_fields));
        }
        fields
    }

    /// Adds to the fields of a context those by which `recipient` gets the salt and the key.
    fn append_wrapped_key(
        &self,
        codec: Codec,
        form: Form,
        recipient: &Recipient,
        fields: &mut Vec<u8>,
    ) {
        let key_id = codec.dialect.tlv(SHA256, recipient.key.id().as_bytes());
        fields.extend(codec.tlv(codes::context::KEY_ID, &key_id));
        if let Some(name) = &recipient.link {
            fields.extend(codec.tlv(codes::context::KEY_LINK, &name.encode()));
        }
        let hash_algorithm: &[u8] = match form {
            Form::Draft => &[0, OAEP_SHA256],
            Form::Ccnpy => &[OAEP_SHA256],
        };
        fields.extend(codec.tlv(codes::context::HASH_ALGORITHM, hash_algorithm));

        let label = Context::parse(codec, fields).expect(OWN_CONTEXT).oaep_label(form);
        let wrapped = recipient.key.wrap(&label, &[self.salt(), &self.key.key].concat());
        fields.extend(codec.tlv(codes::context::WRAPPED_KEY, &wrapped));
    }
}

/// Its last eight bytes count up from a random start, since a salt leaves too few for chance alone.
fn unique_iv() -> [u8; IV_LEN] {
    static NEXT: LazyLock<AtomicU64> = LazyLock::new(|| u64::from_be_bytes(random()).into());
    let mut iv = random();
    iv[IV_LEN - 8..].copy_from_slice(&NEXT.fetch_add(1, Relaxed).to_be_bytes());
    iv
}

/// A new AES-256 key, with a random number and salt.
fn random_key() -> AesKey {
    AesKey {
        number: u32::from_be_bytes(random()).into(),
        key: random::<AES_256_KEY_LEN>().to_vec(),
        salt: Some(random()),
        kdf_salt: Vec::new(),
    }
}
