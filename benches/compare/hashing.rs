//! The product's own hashing kernels, which its library does not export, with the two names that they need.

#[path = "../../src/verify/lanes/mod.rs"]
mod lanes;

type Digest = [u8; 64];

#[derive(Clone, Copy)]
pub enum Algorithm {
    Sha256,
    Sha384,
}

impl Algorithm {
    fn cut(self, output: &Digest) -> Digest {
        *output
    }
}

/// Like the product, it hashes one by one where no kernel would gain.
pub fn sha256_batch(messages: &[&[u8]]) {
    let one_by_one =
        |message: &&[u8]| _ = std::hint::black_box(<sha2::Sha256 as sha2::Digest>::digest(message));
    if std::hint::black_box(lanes::hash_batch(Algorithm::Sha256, messages)).is_none() {
        messages.iter().for_each(one_by_one);
    }
}
