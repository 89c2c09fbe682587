//! The public name and the key of an item: a block or a hint as it travels within a crowd.

use std::fmt;

use aws_lc_rs::aead::{AES_128_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use bytes::Bytes;

use super::{Algorithm, Digest, SegmentSecret, random};

/// What sealing adds to an item: the nonce before it, and the tag after it.
pub(crate) const SEAL_LEN: usize = NONCE_LEN + 16;

/// The name of an item. It tells nothing about the item to one who lacks the root.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ItemId(pub(crate) [u8; 16]);

/// The name of an item, and the key that it travels under. Only those with the root can derive it.
#[derive(Clone, Copy)]
pub(crate) struct ItemKey {
    id: ItemId,
    key: [u8; 16],
}

impl ItemKey {
    /// For the block with this hash, in the segment with this secret.
    pub(crate) fn for_block(secret: &SegmentSecret, block: &Digest) -> Self {
        Self::derive(secret.expose(), &[b"vouchfs block", block.as_bytes()])
    }

    /// For a page of a revision's map, which is stored under `name`.
    pub(crate) fn for_map_page(root: &Digest, name: &Digest) -> Self {
        Self::derive(root.as_bytes(), &[b"vouchfs map", name.as_bytes()])
    }

    /// For the frame that starts at `offset` in a bundle of a revision.
    pub(crate) fn for_frame(root: &Digest, bundle: &Digest, offset: u64) -> Self {
        Self::derive(root.as_bytes(), &[b"vouchfs frame", bundle.as_bytes(), &offset.to_be_bytes()])
    }

    fn derive(secret: &[u8], parts: &[&[u8]]) -> Self {
        let output: [u8; 32] = Algorithm::Sha256.hmac(secret, parts).prefix();
        let halves = output.as_chunks().0;
        Self { id: ItemId(halves[0]), key: halves[1] }
    }

    pub(crate) fn id(&self) -> ItemId {
        self.id
    }

    /// Encrypts with AES-128-GCM under a random nonce.
    pub(crate) fn seal(&self, plaintext: &[u8]) -> Bytes {
        let nonce = random::<NONCE_LEN>();
        let mut sealed = Vec::with_capacity(plaintext.len() + SEAL_LEN);
        sealed.extend_from_slice(&nonce);
        sealed.extend_from_slice(plaintext);
        let text = &mut sealed[NONCE_LEN..];
        let tag = self
            .cipher()
            .seal_in_place_separate_tag(Nonce::assume_unique_for_key(nonce), Aad::empty(), text)
            .expect("an item is far shorter than GCM allows");
        sealed.extend_from_slice(tag.as_ref());
        sealed.into()
    }

    /// Reverses [`Self::seal`]. `None` unless the sender had the key and nothing was changed.
    pub(crate) fn open(&self, sealed: &[u8]) -> Option<Bytes> {
        let (nonce, rest) = sealed.split_first_chunk::<NONCE_LEN>()?;
        let mut text = rest.to_vec();
        let nonce = Nonce::assume_unique_for_key(*nonce);
        let len = self.cipher().open_in_place(nonce, Aad::empty(), &mut text).ok()?.len();
        text.truncate(len);
        Some(text.into())
    }

    fn cipher(&self) -> LessSafeKey {
        LessSafeKey::new(UnboundKey::new(&AES_128_GCM, &self.key).expect("the key has 16 bytes"))
    }
}

impl fmt::Debug for ItemKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ItemKey({:?}, ..)", self.id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_key_opens_an_item_and_only_unchanged() {
        let [root, other_root, bundle] =
            [b"a", b"b", b"c"].map(|seed| Algorithm::Sha256.hash(seed));
        let key = ItemKey::for_frame(&root, &bundle, 0);
        let sealed = key.seal(b"the frame");
        assert_eq!(sealed.len(), b"the frame".len() + SEAL_LEN);
        assert_eq!(key.open(&sealed).as_deref(), Some(&b"the frame"[..]));
        assert_ne!(key.seal(b"the frame"), sealed);

        let others = [
            ItemKey::for_frame(&other_root, &bundle, 0),
            ItemKey::for_frame(&root, &bundle, 1),
            ItemKey::for_map_page(&root, &bundle),
            ItemKey::for_block(&SegmentSecret::new(root), &bundle),
        ];
        for other in others {
            assert_ne!(other.id(), key.id());
            assert_eq!(other.open(&sealed), None);
        }
        for at in 0..sealed.len() {
            let mut changed = sealed.to_vec();
            changed[at] ^= 1;
            assert_eq!(key.open(&changed), None);
            assert_eq!(key.open(&sealed[..at]), None);
        }
    }
}
