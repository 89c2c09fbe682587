//! Encrypted manifests: AES with a shared key, or with one that the root carries under RSA-OAEP.

use super::{Codec, Form, ManifestError};
use crate::format::icn::{Tlv, TlvError, required, set_once};
use crate::verify::aead::{self, Mode};
use crate::verify::keys::{PublicKey, UnwrappingKey};
use crate::verify::{self, Algorithm};

const MODES: [Mode; 4] = [Mode::Aes128Gcm, Mode::Aes256Gcm, Mode::Aes128Ccm, Mode::Aes256Ccm];
const KDFS: [Algorithm; 3] = [Algorithm::Sha256, Algorithm::Sha384, Algorithm::Sha512];
const OAEP_PREFIX: &[u8] = b"FLIC RSA-OAEP";

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum SecurityError {
    #[error("it is encrypted with AES key number {0}; give that key with --keys")]
    MissingKey(u64),
    #[error(
        "it is encrypted with key number {0}, wrapped for the RSA key with id {1}; give that private key with --keys"
    )]
    MissingRsaKey(u64, String),
    #[error("key number {0} does not decrypt it; check the key and its salt")]
    WrongKey(u64),
    #[error("key number {0} needs its salt, which --keys does not give")]
    MissingSalt(u64),
}

#[derive(Clone, PartialEq)]
pub(crate) struct AesKey {
    pub(crate) number: u64,
    pub(crate) key: Vec<u8>,
    /// The first four bytes of each IV.
    pub(crate) salt: Option<[u8; 4]>,
    pub(crate) kdf_salt: Vec<u8>,
}

#[derive(Default)]
pub(crate) struct Keyring {
    pub(crate) aes: Vec<AesKey>,
    pub(crate) rsa: Vec<UnwrappingKey>,
}

/// A security context, with the TLVs that go into labels as they were written.
#[derive(Default)]
struct Context<'a> {
    number: Option<Tlv<'a>>,
    nonce: Option<Tlv<'a>>,
    mode: Option<Tlv<'a>>,
    kdf: Option<Tlv<'a>>,
    kdf_algorithm: Option<Tlv<'a>>,
    kdf_info: Option<Tlv<'a>>,
    key_id: Option<Tlv<'a>>,
    key_link: Option<Tlv<'a>>,
    hash_algorithm: Option<Tlv<'a>>,
    wrapped_key: Option<Tlv<'a>>,
}

fn whole(field: Option<Tlv<'_>>) -> &[u8] {
    field.map_or(&[], |field| field.whole)
}

impl<'a> Context<'a> {
    fn parse(codec: Codec, fields: &'a [u8]) -> Result<Self, TlvError> {
        let mut context = Self::default();
        for field in codec.fields(fields) {
            let field = field?;
            let slot = match field.kind {
                0 => &mut context.number,
                1 => &mut context.nonce,
                2 => &mut context.mode,
                3 => &mut context.hash_algorithm,
                4 => &mut context.wrapped_key,
                5 => &mut context.kdf,
                9 => &mut context.key_id,
                0x0e => &mut context.key_link,
                _ => return Err(codec.unknown("a security context", &field)),
            };
            set_once(slot, field, "a field of its security context")?;
        }
        for field in codec.fields(context.kdf.map_or(&[], |kdf| kdf.value)) {
            match field? {
                field @ Tlv { kind: 6, .. } => {
                    set_once(&mut context.kdf_algorithm, field, "a KDF")?
                }
                field @ Tlv { kind: 7, .. } => set_once(&mut context.kdf_info, field, "KDF info")?,
                other => return Err(codec.unknown("KDF data", &other)),
            }
        }
        Ok(context)
    }

    fn oaep_label(&self, form: Form) -> Vec<u8> {
        let (kdf, link) =
            if form == Form::Draft { (self.kdf, self.key_link) } else { (self.kdf_info, None) };
        let fields =
            [self.number, self.mode, kdf, self.key_id, self.hash_algorithm, link].map(whole);
        [OAEP_PREFIX, &fields.concat()].concat()
    }

    /// `None` without a KDF, or without anything to derive by.
    fn derive(
        &self,
        key: &AesKey,
        mode: Mode,
        object_name: Option<&[u8]>,
    ) -> Result<Option<Vec<u8>>, TlvError> {
        let label =
            self.kdf_info.map(|info| info.whole).or(object_name).filter(|_| self.kdf.is_some());
        let derive = |label: &[u8]| {
            let algorithm =
                numbered(&KDFS, required(self.kdf_algorithm, "a KDF")?, "an unknown KDF")?;
            let info = [b"FLIC", whole(self.number), whole(self.mode), label].concat();
            Ok(aead::hkdf(algorithm, &key.kdf_salt, &key.key, &info, mode.key_len()))
        };
        label.map(derive).transpose()
    }
}

/// The item that a field names by its place, from 1.
fn numbered<T: Copy>(items: &[T], field: Tlv, otherwise: &'static str) -> Result<T, TlvError> {
    let place = field.integer()?.checked_sub(1).and_then(|place| items.get(place as usize));
    place.copied().ok_or(TlvError::Invalid(otherwise))
}

fn number_of<T: PartialEq>(items: &[T], item: &T) -> Option<u64> {
    items.iter().position(|known| known == item).map(|place| place as u64 + 1)
}

/// The draft also covers the heads of the Manifest and the Node, as they are before encryption.
fn associated_data(codec: Codec, form: Form, context: &[u8], node_len: usize) -> Vec<u8> {
    let node_head = codec.head(1, node_len);
    match form {
        Form::Ccnpy => context.to_vec(),
        Form::Draft => {
            [&codec.head(0, context.len() + node_head.len() + node_len), context, &node_head]
                .concat()
        }
    }
}

pub(super) struct Sealed<'a> {
    pub(super) codec: Codec,
    pub(super) form: Form,
    pub(super) context: Tlv<'a>,
    pub(super) ciphertext: &'a [u8],
    pub(super) tag: &'a [u8],
    pub(super) object_name: Option<&'a [u8]>,
}

pub(super) struct Opened {
    pub(super) plaintext: Vec<u8>,
    pub(super) cipher: &'static str,
    pub(super) unwrapped: Option<AesKey>,
}

impl Sealed<'_> {
    pub(super) fn open(
        &self,
        keyring: &Keyring,
        inherited: &[AesKey],
    ) -> Result<Opened, ManifestError> {
        let inner = required(self.codec.fields(self.context.value).next(), "a security context")??;
        if inner.kind > 1 {
            return Err(self.codec.unknown("a security context", &inner).into());
        }
        let context = Context::parse(self.codec, inner.value)?;
        let number = required(context.number, "a key number")?.integer()?;
        let mode =
            numbered(&MODES, required(context.mode, "a cipher mode")?, "an unknown cipher mode")?;
        let nonce = required(context.nonce, "a nonce")?.value;

        let unwrapped = context
            .wrapped_key
            .map(|wrapped| self.unwrap(&context, number, wrapped.value, keyring));
        let has_number = |key: &&AesKey| key.number == number;
        // A tree's own key numbers mean nothing outside it, so a shared key is only the last resort.
        let known = inherited
            .iter()
            .filter(|_| inner.kind == 1)
            .rfind(has_number)
            .or_else(|| keyring.aes.iter().find(has_number));
        let key = match &unwrapped {
            Some(Ok(key)) => key,
            Some(Err(error)) => known.ok_or_else(|| error.clone())?,
            None => known.ok_or(SecurityError::MissingKey(number))?,
        };
        let iv = match (nonce.len(), key.salt) {
            (12, _) => nonce.to_vec(),
            (8, Some(salt)) => [&salt, nonce].concat(),
            (8, None) => return Err(SecurityError::MissingSalt(number).into()),
            _ => {
                return Err(TlvError::Invalid("a nonce that is neither 8 nor 12 bytes long").into());
            }
        };

        // ccnpy announces a KDF and never applies it. Nothing says so, and the tag decides.
        let keys = [context.derive(key, mode, self.object_name)?, Some(key.key.clone())];
        let data =
            associated_data(self.codec, self.form, self.context.whole, self.ciphertext.len());
        let plaintext = keys
            .iter()
            .flatten()
            .find_map(|key| aead::open(mode, key, &iv, &data, self.ciphertext, self.tag));
        let plaintext = plaintext.ok_or(SecurityError::WrongKey(number))?;
        Ok(Opened { plaintext, cipher: mode.name(), unwrapped: unwrapped.and_then(Result::ok) })
    }

    fn unwrap(
        &self,
        context: &Context,
        number: u64,
        wrapped: &[u8],
        keyring: &Keyring,
    ) -> Result<AesKey, SecurityError> {
        let id = context
            .key_id
            .and_then(|id| self.codec.0.first(id.value).ok())
            .map_or(&[][..], |hash| hash.value);
        let holder = keyring.rsa.iter().find(|key| key.id().as_bytes() == id);
        let holder = holder.ok_or_else(|| {
            SecurityError::MissingRsaKey(number, hex::encode(&id[..id.len().min(32)]))
        })?;
        let is_sha512 =
            context.hash_algorithm.is_some_and(|algorithm| algorithm.integer() == Ok(2));
        let algorithm = if is_sha512 { Algorithm::Sha512 } else { Algorithm::Sha256 };
        let secret = holder.unwrap(algorithm, &context.oaep_label(self.form), wrapped);
        let (salt, key) = secret
            .as_ref()
            .and_then(|secret| secret.split_first_chunk())
            .ok_or(SecurityError::WrongKey(number))?;
        Ok(AesKey { number, key: key.to_vec(), salt: Some(*salt), kdf_salt: Vec::new() })
    }
}

/// How the manifests of one tree are encrypted.
pub(crate) struct Protection {
    key: AesKey,
    mode: Mode,
    /// With this tree's own random info.
    kdf: Option<(Algorithm, [u8; 16])>,
    recipient: Option<PublicKey>,
}

/// Which key a tree is encrypted with.
pub(crate) enum Wrapping {
    Shared(AesKey),
    /// A new one, which the root carries for the holder of this RSA key.
    For(PublicKey),
}

impl Protection {
    pub(crate) fn new(wrapping: &Wrapping, is_ccm: bool, kdf: Option<Algorithm>) -> Self {
        let (key, recipient) = match wrapping {
            Wrapping::Shared(key) => (key.clone(), None),
            Wrapping::For(recipient) => {
                let (number, key) =
                    (u32::from_be_bytes(verify::random()).into(), verify::random::<32>().to_vec());
                (
                    AesKey { number, key, salt: Some(verify::random()), kdf_salt: Vec::new() },
                    Some(recipient.clone()),
                )
            }
        };
        let mode = MODES[2 * usize::from(is_ccm) + usize::from(key.key.len() == 32)];
        Self { key, mode, kdf: kdf.map(|algorithm| (algorithm, verify::random())), recipient }
    }

    /// The fields of a manifest whose node has this value.
    pub(super) fn seal(&self, codec: Codec, form: Form, node: Vec<u8>, is_root: bool) -> Vec<u8> {
        const OWN: &str = "a context that was just written can be read";
        let salt = self.key.salt.as_ref().map_or(&[][..], |salt| salt);
        let nonce = &verify::random::<12>()[salt.len()..];
        let kdf = |(algorithm, info): &(Algorithm, [u8; 16])| {
            codec.tlv(
                5,
                &[codec.integer(6, number_of(&KDFS, algorithm)), codec.tlv(7, info)].concat(),
            )
        };
        let (number, mode) = (
            codec.integer(0, Some(self.key.number)),
            codec.integer(2, number_of(&MODES, &self.mode)),
        );
        let mut fields =
            [number, codec.tlv(1, nonce), mode, self.kdf.as_ref().map(kdf).unwrap_or_default()]
                .concat();
        if let Some(recipient) = self.recipient.as_ref().filter(|_| is_root) {
            fields.extend(codec.tlv(9, &codec.0.tlv(1, recipient.id().as_bytes())));
            fields.extend(codec.tlv(3, if form == Form::Draft { &[0, 1] } else { &[1] }));
            let label = Context::parse(codec, &fields).expect(OWN).oaep_label(form);
            fields.extend(codec.tlv(4, &recipient.wrap(&label, &[salt, &self.key.key].concat())));
        }

        let derived = Context::parse(codec, &fields)
            .and_then(|context| context.derive(&self.key, self.mode, None))
            .expect(OWN);
        let context = codec.tlv(0, &codec.tlv(self.recipient.is_some().into(), &fields));
        let data = associated_data(codec, form, &context, node.len());
        let key = derived.as_ref().unwrap_or(&self.key.key);
        let (ciphertext, tag) = aead::seal(self.mode, key, &[salt, nonce].concat(), &data, node);
        [context, codec.tlv(2, &ciphertext), codec.tlv(3, &tag)].concat()
    }
}
